"""DeltaVision and Priism: MRC's forebear, with channels, times and a header for each plane."""

from __future__ import annotations

import math
import struct
from pathlib import Path
from typing import Any

import mrc
import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import valid_light, valid_times
from napari_nlpca._files.errors import FileError, check_planes
from napari_nlpca._files.lazy import RawArray
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import valid_origin, valid_steps

_HEADER_BYTES = 1024
_MULTIPOSITION = 20
_TIME, _STAGE, _EXCITATION = 1, {"Z": 4, "Y": 3, "X": 2}, 10  # among the floats of a plane


def open_deltavision(path: Path) -> list[Source]:
    """The image, or one for each position. Rows are in their stored order, bottom first."""
    try:
        with mrc.DVFile(path) as file:
            header, dtype = file.hdr, file.dtype
    except (ValueError, struct.error):  # it maps the pixels as it opens the file
        raise FileError(
            path, "is truncated, or its header is damaged: it holds less than the header describes."
        ) from None
    counts = {"T": header.nt or 1, "C": header.nc or 1, "Z": header.nz}
    sizes = {letter: counts[letter] for letter in header.sequence_order}
    check_planes(path, header.n_sections)
    if math.prod(sizes.values()) != header.n_sections:
        raise FileError(
            path,
            f"is incomplete, or its header is damaged: its {header.n_sections:,} planes do not "
            f"make {counts['T']} time points of {counts['C']} channels.",
        )
    planes = _plane_headers(path, header, dtype).reshape(*sizes.values(), -1)

    def along(letter: str) -> NDArray[np.float32]:
        return planes[*(slice(None) if axis == letter else 0 for axis in sizes)]

    visits = along("T")
    positions = _count_positions(visits) if header.img_type == _MULTIPOSITION else 1
    kept: dict[str, int] = {}
    for letter, size in sizes.items():  # the positions take turns along T
        kept |= {"T": size // positions, "P": positions} if letter == "T" else {letter: size}
    kept = {letter: size for letter, size in kept.items() if size > 1}
    shape = (*kept.values(), header.height, header.width)
    data = RawArray(path, shape, dtype, _HEADER_BYTES + header.ext_hdr_len)

    stated = {"Z": header.dz * ("Z" in kept), "Y": header.dy, "X": header.dx}
    steps = valid_steps(**{letter: (np.float32(size), "µm") for letter, size in stated.items()})
    waves = [getattr(header, f"wave{number}", 0) for number in range(1, counts["C"] + 1)]
    lights = [
        valid_light(None, p[_EXCITATION], nm) for p, nm in zip(along("C"), waves, strict=True)
    ]
    names = [f"{wave} nm" if wave > 0 else "" for wave in waves]
    whole = Source(data, "".join(kept) + "YX", steps, names, files=[path])
    return [
        image.at(
            lights=lights,
            origin=valid_origin(**{a: (visits[number, n], "µm") for a, n in _STAGE.items()}),
            times=valid_times(visits[number::positions, _TIME]),
        )
        for number, image in enumerate(whole.split("P", "position"))
    ]


def _plane_headers(path: Path, header: Any, dtype: np.dtype[Any]) -> NDArray[np.float32]:
    """The floats of each plane's header, or NaN. The mrc library overlooks their byte order."""
    count, fields = header.n_sections, header.n_ints + header.n_floats
    # Other programs than softWoRx fill them with fields of their own.
    if header.n_ints != 8 or header.n_floats < 14 or header.ext_hdr_len < 4 * fields * count:
        return np.broadcast_to(np.float32("nan"), (count, 14))
    stored = np.dtype("f4").newbyteorder(dtype.byteorder)
    return RawArray(path, (count, fields), stored, _HEADER_BYTES)[:, header.n_ints :]


def _count_positions(visits: NDArray[np.float32]) -> int:
    places = [tuple(place) for place in np.nan_to_num(visits[:, [_STAGE["X"], _STAGE["Y"]]])]
    count = len(set(places))
    return count if places == places[:count] * (len(places) // count) else 1
