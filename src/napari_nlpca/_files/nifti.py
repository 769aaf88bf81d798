"""NIfTI-1 and NIfTI-2, perhaps gzipped. The first index runs fastest, so it is X."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import Acquisition
from napari_nlpca._files.errors import FileError, truncated
from napari_nlpca._files.geometry import own_axes, tilt_remarks
from napari_nlpca._files.gzipped import first_bytes, raw_pixels
from napari_nlpca._files.lazy import FileArray, Key
from napari_nlpca._files.source import UNNAMED, Source
from napari_nlpca._files.units import valid_origin, valid_steps


def open_nifti(path: Path) -> list[Source]:
    """The image in its stored orientation, with its slope and intercept applied.

    Only the header goes through nibabel, which would read whatever extensions a damaged one claims.
    """
    start = first_bytes(path, 540)
    kind = nibabel.Nifti2Header if start[4:7] in (b"n+2", b"ni2") else nibabel.Nifti1Header
    if len(start) < kind.sizeof_hdr:
        raise truncated(path, kind.sizeof_hdr)
    header: Any = kind(start[: kind.sizeof_hdr], check=False)
    if header["sizeof_hdr"] != kind.sizeof_hdr or not 0 < header["dim"][0] < 8:
        raise FileError(path, "is damaged, or is no NIfTI file: its header makes no sense.")
    holder, offset = path, max(header.get_data_offset(), kind.single_vox_offset)
    if header["magic"] == kind.pair_magic:
        holder, offset = path.with_suffix(".img"), header.get_data_offset()

    stored = zip(f"XYZTC{UNNAMED * 2}", header.get_data_shape(), strict=False)
    kept = [(letter, size) for letter, size in stored if size != 1 or letter in "XY"][::-1]
    dtype = header.get_data_dtype()
    if colour := dtype.names is not None:
        kept, dtype = [*kept, ("S", len(dtype.names))], np.dtype(np.uint8)
    axes, shape = "".join(letter for letter, _ in kept), [size for _, size in kept]
    data = raw_pixels(holder, shape, dtype, offset, 2 + colour)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0) and not colour:
        data = _Rescaled(data, slope, intercept)

    length, duration = header.get_xyzt_units()
    sizes = zip("XYZT", abs(header["pixdim"][1:5]), (length, length, length, duration), strict=True)
    steps = valid_steps(**{letter: (size, unit) for letter, size, unit in sizes if letter in axes})
    origin, remarks = {}, []
    if header["sform_code"] > 0 or header["qform_code"] > 0:
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # 0 stands for 1
        header["pixdim"][1:4] = abs(header["pixdim"][1:4])
        across, down, along, corner = header.get_best_affine()[:3].T
        place = own_axes(corner, across, down, along)
        origin = valid_origin(**{letter: (at, length) for letter, at in place.items()})
        remarks = tilt_remarks(across, down, along) if "Z" in axes else []
    files = list(dict.fromkeys([path, holder]))
    return [Source(data, axes, steps, (), remarks, files, acquisition=Acquisition(origin=origin))]


class _Rescaled(FileArray):
    def __init__(self, stored: FileArray, slope: float, intercept: float) -> None:
        super().__init__(stored.path, stored.shape, np.result_type(stored.dtype, np.float32))
        self._stored, self._slope, self._intercept = stored, slope, intercept

    def _read(self, key: Key) -> NDArray[Any]:
        return np.asarray(self._stored[key] * np.float64(self._slope) + self._intercept, self.dtype)
