"""Write MRC2014 (Cheng et al. 2015, doi:10.1016/j.jsb.2015.04.002), a section at a time.

The result of an MRC file keeps its header: the cell, origin, order of axes and labels, and the
extended header with its tilt angles. The record of how a result was made is the JSON object
``{"napari-nlpca": RECORD}`` at the end of the extended header, since the labels are too short.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import dtypes, utils

from napari_nlpca import __version__
from napari_nlpca._files.arrays import extended_header
from napari_nlpca._files.errors import reading
from napari_nlpca._files.gzipped import first_bytes
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._files.source import RECORD_KEY, record_to_text
from napari_nlpca._files.target import Target
from napari_nlpca._files.units import convert

_IMAGE_STACK, _VOLUME, _VOLUME_STACK = 0, 1, 401  # the space groups that say so
_PER_SECTION = (b"SERI", b"AGAR", b"FEI1", b"FEI2")  # extended headers that describe each section
_LINE = 80


def write_mrc(
    path: Path,
    target: Target,
    pixels: FileArray,
    record: Mapping[str, Any] | None,
    tick: Callable[[], object],
) -> None:
    """Write `pixels`, which have the target's axes, calling `tick` as it goes."""
    header, extended = _copied(target.template[0][0]) if target.template else (_fresh(target), b"")
    order = header.mode.dtype.byteorder
    header.mode = utils.mode_from_dtype(target.dtype)  # unsigned bytes take 16 bits
    dtype = utils.dtype_from_mode(header.mode).newbyteorder(order)
    if record is not None:
        text = record_to_text(record).encode()
        header.exttyp = header.exttyp if extended else b"MRCO"
        extended += text.ljust(math.ceil(len(text) / _LINE) * _LINE)
    header.nsymbt = len(extended)
    header.map, header.nversion = b"MAP ", 20141
    header.machst = utils.machine_stamp_from_byte_order(order)
    labels = [label for label in header.label if label.strip()][:9]
    labels.append(f"Written by {RECORD_KEY} {__version__}".encode())
    header.label, header.nlabl = labels + [b""] * (10 - len(labels)), len(labels)

    moments = []
    with path.open("wb") as file:
        file.seek(header.nbytes)
        file.write(extended)
        for section in map(pixels.__getitem__, target.frame_keys()):
            section = section.T if target.axes.index("Y") > target.axes.index("X") else section
            file.write(np.ascontiguousarray(section, dtype).data)
            values = section.astype(np.float64)
            with np.errstate(invalid="ignore", over="ignore"):
                moments.append((values.min(), values.max(), values.mean(), values.var()))
            tick()
        low, high, means, variances = np.array(moments).T
        if np.isfinite(moments).all():
            header.dmin, header.dmax, header.dmean = low.min(), high.max(), means.mean()
            header.rms = math.sqrt(variances.mean() + means.var())
        else:  # the format's way to say that they are unknown
            header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
        file.seek(0)
        file.write(header.tobytes())
        file.flush()
        os.fsync(file.fileno())


def _fresh(target: Target) -> Any:
    header = np.zeros((), dtypes.HEADER_DTYPE.newbyteorder("<")).view(np.recarray)
    sizes = dict(zip(target.stored_axes, target.stored_shape, strict=True))
    header.nx, header.ny, header.nz = sizes["X"], sizes["Y"], math.prod(target.stored_shape[:-2])
    header.mx, header.my, header.mz = sizes["X"], sizes["Y"], sizes.get("Z", 1)
    several = _VOLUME_STACK if header.nz > header.mz else _VOLUME
    header.ispg = several if "Z" in sizes else _IMAGE_STACK
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb = (90, 90, 90)

    def in_angstrom(steps: Mapping[str, Any]) -> list[float]:
        return [convert(steps.get(a), "angstrom") or 0.0 for a in "XYZ"]

    header.cella = tuple(np.multiply(in_angstrom(target.steps), (header.mx, header.my, header.mz)))
    header.origin = tuple(in_angstrom(target.acquisition.origin))
    return header


def _copied(source: Path) -> tuple[Any, bytes]:
    """The header of `source`, and its extended header without symmetry operators or a record."""
    size = dtypes.HEADER_DTYPE.itemsize
    with reading(source):
        start = bytearray(first_bytes(source, size))
        either = (np.ndarray((), dtypes.HEADER_DTYPE.newbyteorder(o), start) for o in "<>")
        header: Any = next(h for h in either if 0 <= h["mode"] <= 101 and 0 <= h["mapc"] <= 3)
        header = header.view(np.recarray)
        kind = header.exttyp.item().strip(b" \0")
        if kind not in _PER_SECTION and (kind or header.ispg > _VOLUME):
            return header, b""
        return header, extended_header(source, header)[0]
