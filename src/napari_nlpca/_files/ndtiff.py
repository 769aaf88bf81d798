"""NDTiff, of Micro-Manager and Pycro-Manager: an index gives each plane's axes, file and offset.

tifffile parses the index. Its own series would fill missing planes with zeros, and drop the names.
"""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile, read_ndtiff_index

from napari_nlpca._files.acquisition import Acquisition, Light, valid_light, valid_times
from napari_nlpca._files.errors import FileError, truncated
from napari_nlpca._files.grid import Grid, Index, whole_grids
from napari_nlpca._files.lazy import PlaneArray, RawArray
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import even_step, finite, valid_origin, valid_steps

INDEX = "NDTiff.index"
_LETTERS = {"time": "T", "channel": "C", "z": "Z"}
_GREY8, _RGB = 0, 2  # the other types of pixel are grey, in 16 bits


class _Plane(NamedTuple):
    file: Path
    offset: int
    shape: tuple[int, ...]
    dtype: str
    notes: range  # where its JSON lies in the file


def open_ndtiff(path: Path, tiff: TiffFile) -> list[Source]:
    """An image for each position, and for each value of any axis but time, channel and Z."""
    entries = list(read_ndtiff_index(path.with_name(INDEX)))
    names = dict.fromkeys(entry[1] for entry in entries)
    files = {name: (path.with_name(name) if len(names) > 1 else path).resolve() for name in names}
    lengths = {file: file.stat().st_size if file.is_file() else None for file in files.values()}
    if sum(files[entry[1]] == path.resolve() for entry in entries) < len(tiff.pages):
        raise FileError(path, f"has planes that {INDEX} lacks: that is truncated, or another's.")

    channels: dict[Any, int] = {}
    images: dict[str, dict[Index, _Plane]] = defaultdict(dict)
    for axes, name, offset, width, height, kind, compression, at, count, _ in entries:
        shape = (height, width, 3) if kind == _RGB else (height, width)
        dtype = tiff.byteorder + ("u1" if kind in (_GREY8, _RGB) else "u2")
        if (length := lengths[files[name]]) is None:
            raise FileError(path, f"is incomplete: {name} is not in its folder.")
        if compression:
            raise FileError(path, "is a compressed NDTiff, which cannot be read.")
        if at + count > length:
            raise truncated(files[name], at + count)
        channel = channels.setdefault(axes.get("channel"), len(channels))
        position = " ".join(f"{k} {v}" for k, v in sorted(axes.items()) if k not in _LETTERS)
        plane = _Plane(files[name], offset, shape, dtype, range(at, at + max(count, 0)))
        images[position][int(axes.get("time", 0)), channel, int(axes.get("z", 0))] = plane

    summary = (tiff.micromanager_metadata or {}).get("Summary", {})
    return [
        _image(path, planes, grid, list(channels), summary, list(lengths)).at(position=position)
        for position, planes in images.items()
        for grid in whole_grids(path, "TCZ", planes)
    ]


def _image(
    path: Path,
    planes: dict[Index, _Plane],
    grid: Grid,
    channels: list[Any],
    summary: dict[str, Any],
    files: list[Path],
) -> Source:
    ordered = [planes[index] for index in grid.planes]
    first = ordered[0]
    if any((plane.shape, plane.dtype) != (first.shape, first.dtype) for plane in ordered):
        raise FileError(path, "has planes of unlike sizes or types in one image.")
    arrays = [RawArray(plane.file, plane.shape, plane.dtype, plane.offset) for plane in ordered]

    def read(number: int, rows: slice, columns: slice) -> NDArray[Any]:
        return arrays[number][rows, columns]

    t, c, z = grid.indices.values()
    slices = [_notes(planes[t[0], c[0], index]) for index in z]
    places = [
        valid_origin(**{a: (notes.get(f"{a}Position_um_Intended"), "µm") for a in "ZYX"})
        for notes in slices
    ]
    size = slices[0].get("PixelSizeUm", summary.get("PixelSize_um"))
    steps = valid_steps(Z=(abs(finite(summary.get("z-step_um")) or 0) * (len(z) > 1), "µm"))
    steps |= even_step("Z", [place.get("Z") for place in places])
    steps |= valid_steps(Y=(size, "µm"), X=(size, "µm"))
    elapsed = (finite(_notes(planes[index, c[0], z[0]]).get("ElapsedTime-ms")) for index in t)
    names = [channels[index] if isinstance(channels[index], str) else "" for index in c]
    taken = Acquisition(
        lights=[_light(path, name) for name in names],
        origin=places[0],
        times=valid_times(ms and ms / 1000 for ms in elapsed),
    )
    shape = (*grid.sizes.values(), *first.shape)
    data = PlaneArray(path, shape, np.dtype(first.dtype), read, len(first.shape))
    axes = "".join(grid.sizes) + "YXS"[: len(first.shape)]
    return Source(data, axes, steps, names, grid.remarks, files, acquisition=taken)


def _notes(plane: _Plane) -> dict[str, Any]:
    with plane.file.open("rb") as file:
        file.seek(plane.notes.start)
        return json.loads(file.read(len(plane.notes)).decode(errors="replace").strip("\0") or "{}")


def _light(path: Path, channel: str) -> Light:
    """The viewer saves a colour as alpha, red, green and blue in one signed integer."""
    try:
        display = json.loads(path.with_name("display_settings.txt").read_bytes())
        return valid_light(f"{display[channel]['Color'] % 2**24:06X}")
    except (OSError, ValueError, LookupError, TypeError):
        return Light()
