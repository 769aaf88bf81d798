"""The formats that are little more than an array: MRC, NumPy, and pictures such as PNG."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import Acquisition
from napari_nlpca._files.errors import FileError, check_block, truncated
from napari_nlpca._files.gzipped import first_bytes, raw_pixels
from napari_nlpca._files.lazy import HeldArray, RawArray
from napari_nlpca._files.source import RECORD_KEY, Source, array_axes, record_from_text
from napari_nlpca._files.units import valid_origin, valid_steps

_IMOD_STAMP = 1146047817
_MAX_EXTENDED_BYTES = 2**26


def open_mrc(path: Path) -> list[Source]:
    """An MRC2014 or CCP4 file, perhaps gzipped (Cheng et al. 2015, doi:10.1016/j.jsb.2015.04.002).

    Only the header goes through mrcfile, which would allocate whatever a damaged one claims.
    """
    from mrcfile import dtypes, utils

    size = dtypes.HEADER_DTYPE.itemsize
    start = first_bytes(path, size)
    if len(start) < size:
        raise truncated(path, size)
    # Many programs leave the machine stamp out; the small mode and axis numbers tell as surely.
    for order in ("<", ">"):
        header = np.rec.array(start, dtypes.HEADER_DTYPE.newbyteorder(order), shape=())
        if 0 <= header.mode <= 101 and 0 <= header.mapc <= 3:
            break
    else:
        raise FileError(path, "is damaged, or is no MRC file: its header makes no sense.")
    try:
        dtype = utils.data_dtype_from_header(header)
    except ValueError:
        raise FileError(path, f"has MRC mode {header.mode}, which cannot be read.") from None
    stamp, flags = np.frombuffer(start, f"{order}i4", 2, offset=152)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)  # IMOD's bytes are unsigned unless it says otherwise

    shape = tuple(map(int, utils.data_shape_from_header(header)))
    axes = "?YX" if len(shape) == 3 and header.ispg == 0 else "TZYX"[-len(shape) :]
    cell = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    voxel = [length / int(count) if count > 0 else 0 for length, count in cell]
    along = [int(header.mapc), int(header.mapr), int(header.maps)]
    corner = header.origin.item()
    if sorted(along) == [1, 2, 3]:
        voxel, corner = ([values[axis - 1] for axis in along] for values in (voxel, corner))
    if not any(corner):  # CCP4 maps give the index of their first voxel instead
        first = header.nxstart, header.nystart, header.nzstart
        corner = [int(index) * step for index, step in zip(first, voxel, strict=True)]
    placed = {a: (f"{v:.7g}", "Å") for a, v in zip("XYZ", corner, strict=True) if any(corner)}
    steps = valid_steps(**{a: (f"{v:.7g}", "Å") for a, v in zip("XYZ", voxel, strict=True)})
    data = raw_pixels(path, shape, dtype, size + max(int(header.nsymbt), 0))
    taken = Acquisition(origin=valid_origin(**placed))
    _, record = extended_header(path, header)
    return [Source(data, axes, steps, files=[path], record=record, acquisition=taken)]


def extended_header(path: Path, header: Any) -> tuple[bytes, dict[str, Any] | None]:
    """What follows the `header` of an MRC file, and apart from it the record at its end."""
    length = min(max(int(header.nsymbt), 0), _MAX_EXTENDED_BYTES)
    extended = first_bytes(path, header.nbytes + length)[header.nbytes :]
    before, *text = extended.partition(f'{{"{RECORD_KEY}"'.encode())
    return before, record_from_text(b"".join(text))


def open_npy(path: Path) -> list[Source]:
    """A NumPy file of numbers. Pickled objects are never loaded."""
    with path.open("rb") as file:
        version = npy.read_magic(file)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    data = RawArray(path, shape, dtype, offset, "F" if fortran else "C")
    return [Source(data, array_axes(shape), files=[path])]


def open_picture(path: Path) -> list[Source]:
    """A PNG, JPEG, BMP or GIF picture, in the orientation in which it is stored."""
    import imagecodecs
    import imageio.v3 as iio
    from PIL import Image

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            with Image.open(path) as picture:
                kind, mode = picture.format, picture.mode
                frames = getattr(picture, "n_frames", 1) if kind in ("GIF", "PNG") else 1
                check_block(path, frames * picture.width * picture.height)
                picture.verify()
        except Image.DecompressionBombError:
            raise FileError(
                path, "claims more pixels than a picture may have. If it is whole, use TIFF."
            ) from None
        pixels: NDArray[Any]
        if kind == "PNG" and frames == 1:  # Pillow would cut 16-bit colour down to 8 bits
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            options: dict[str, Any] = {"mode": "RGB"} if mode == "CMYK" else {}
            options["index"] = ... if frames > 1 else 0
            pixels = iio.imread(path, plugin="pillow", **options)

    remarks = []
    samples = pixels.shape[-1] if pixels.ndim > 2 + (frames > 1) else 1
    if samples == 2:
        remarks.append("Its transparency was left out.")
    if samples == 2 or (mode == "P" and samples == 3 and (pixels == pixels[..., :1]).all()):
        pixels, samples = pixels[..., 0], 1
    axes = "T" * (frames > 1) + "YX" + "S" * (samples > 1)
    return [Source(HeldArray(path, pixels), axes, remarks=remarks, files=[path])]
