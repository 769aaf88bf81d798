"""DeltaVision and Priism: MRC's forebear, with channels, times and a header for each plane."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path
from typing import Any

import mrc
import numpy as np

from napari_nlpca._files.acquisition import Acquisition, valid_light, valid_times
from napari_nlpca._files.errors import FileError, truncated
from napari_nlpca._files.lazy import RawArray
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import Step, finite, valid_origin, valid_steps

_HEADER_BYTES = 1024
_MULTIPOSITION = 20


def open_deltavision(path: Path) -> list[Source]:
    """The image, or one for each position. Rows are in their stored order, bottom first."""
    if path.stat().st_size < _HEADER_BYTES:
        raise truncated(path, _HEADER_BYTES)
    with mrc.DVFile(path) as file:
        header, extended, dtype = file.hdr, file.ext_hdr, file.dtype
    counts = {"T": header.nt or 1, "C": header.nc or 1, "Z": header.nz}
    sizes = {letter: counts[letter] for letter in header.sequence_order}
    if math.prod(sizes.values()) != header.n_sections:
        raise FileError(
            path,
            f"is incomplete, or its header is damaged: its {header.n_sections:,} planes do not "
            f"make {counts['T']} time points of {counts['C']} channels.",
        )
    # Other programs than softWoRx fill the planes' headers with fields of their own.
    known = header.n_ints == 8 and header.n_floats >= 14

    def along(letter: str) -> list[Any]:
        if (
            extended is None
            or not known
            or header.ext_hdr_len < 4 * (8 + header.n_floats) * header.n_sections
        ):
            return []
        numbers = np.arange(header.n_sections).reshape(*sizes.values())
        index = tuple(slice(None) if axis == letter else 0 for axis in sizes)
        return [extended.frame(int(number)) for number in numbers[index]]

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
    exciting = [finite(np.float32(p.exWavelen)) for p in along("C")] or [None] * len(waves)
    lights = [valid_light(None, *pair) for pair in zip(exciting, waves, strict=True)]
    names = [f"{wave} nm" if wave > 0 else "" for wave in waves]
    whole = Source(data, "".join(kept) + "YX", steps, names, files=[path])
    return [
        dataclasses.replace(
            image,
            acquisition=Acquisition(
                position=image.acquisition.position,
                lights=lights,
                origin=_stage(visits[number]) if visits else {},
                times=valid_times(
                    np.float32(v.timeStampSeconds) for v in visits[number::positions]
                ),
            ),
        )
        for number, image in enumerate(whole.split("P", "position"))
    ]


def _stage(plane: Any) -> dict[str, Step]:
    return valid_origin(**{a: (np.float32(getattr(plane, f"stage{a}Coord")), "µm") for a in "ZYX"})


def _count_positions(visits: list[Any]) -> int:
    places = [(plane.stageXCoord, plane.stageYCoord) for plane in visits]
    count = len(set(places)) or 1
    return count if places == places[:count] * (len(places) // count) else 1
