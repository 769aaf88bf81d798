"""Numbered files, one frame in each, as a stack."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files import names, yokogawa
from napari_nlpca._files.acquisition import Acquisition, Light, valid_times
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.kinds import open_file
from napari_nlpca._files.lazy import FileArray, PlaneArray
from napari_nlpca._files.source import UNNAMED, Source, distinct_axes
from napari_nlpca._files.units import even_step

_SEPARATE = "To denoise them one by one, pass --separate."


def are_frames(paths: Sequence[Path]) -> bool:
    """Whether files with like names are frames of a stack, going by the first and the last.

    One damaged frame must not turn a time-lapse into a thousand separate images.
    """
    forms = []
    for path in (paths[0], paths[-1]):
        try:
            sources = open_file(path)
        except FileError:
            continue
        if len(sources) > 1 or set(sources[0].axes) - set("CYXS") or len(sources[0].files) > 1:
            return False
        forms.append(sources[0])
    return bool(forms) and _alike(forms[0], forms[-1]) and any(map(str.isdigit, paths[0].stem))


def open_numbered(folder: Path, paths: Sequence[Path]) -> Source:
    """Stack the frames in `paths`. Names such as ``t3_c2`` give an axis for each number."""
    paths, sizes, letters, remarks = _grid(names.numbering(paths))
    first = open_file(paths[0])[0]
    stated = [(first.names, first.acquisition)]
    for path in paths[1:]:
        source, *others = open_file(path)
        if others or not _alike(source, first):
            raise FileError(
                path,
                f"is {_form(source)}, unlike {paths[0].name}, which is {_form(first)}, so they "
                f"make no stack. {_SEPARATE}",
            )
        stated.append((source.names, source.acquisition))

    @functools.lru_cache(maxsize=4)
    def frame(number: int) -> FileArray:
        return open_file(paths[number])[0].data

    plane_ndim = min(first.data.ndim - first.axes.index("Y"), 3)
    channels = first.data.shape[:-plane_ndim]

    def read(number: int, rows: slice, columns: slice) -> NDArray[Any]:
        file, channel = divmod(number, math.prod(channels))
        return frame(file)[(*[channel] * len(channels), rows, columns)]

    span = f"Its {len(paths)} files, {paths[0].name} to {paths[-1].name}, were taken as one stack."
    stack = dataclasses.replace(
        first,
        data=PlaneArray(folder, (*sizes, *first.data.shape), first.data.dtype, read, plane_ndim),
        stated_axes=distinct_axes(letters + first.stated_axes),
        remarks=(f"{span} {_SEPARATE}", *remarks, *first.remarks),
        files=paths,
        record=None,
    )
    return yokogawa.described(_gathered(stack, sizes, stated))


def _alike(one: Source, other: Source) -> bool:
    """Whether two frames are of one shape, type and, if both state it, pixel size."""
    steps = [(one.steps[a], other.steps[a]) for a in "YX" if a in one.steps and a in other.steps]
    return (one.data.shape, one.data.dtype) == (other.data.shape, other.data.dtype) and all(
        a.unit == b.unit and math.isclose(a.size, b.size, rel_tol=0.01) for a, b in steps
    )


def _form(source: Source) -> str:
    step = source.steps.get("X")
    pixels = f" with pixels of {step.size:g} {step.unit or 'units'}" if step else ""
    return f"{source.data.dtype} of shape {source.data.shape}{pixels}"


def _grid(found: names.Numbering) -> tuple[list[Path], list[int], str, list[str]]:
    """The paths, the size and letter of each axis that their numbers count, and remarks."""
    paths = found.paths
    if found.is_complete:
        gaps = "The numbers in their names have gaps, so some files may be missing."
        return paths, found.sizes, found.letters, [gaps] * found.has_gaps
    if "C" in found.letters:  # in one run of frames, the channels would share a noise model
        raise FileError(
            paths[0].parent,
            f"has {len(paths)} files, {paths[0].name} to {paths[-1].name}, of several channels, "
            f"but their numbers call for {' x '.join(map(str, found.sizes))}. Add the missing "
            f"files, or move the odd ones out. {_SEPARATE}",
        )
    remark = "The numbers in their names form no complete grid; they are in natural order."
    return paths, [len(paths)], UNNAMED, [remark]


def _gathered(
    stack: Source, sizes: Sequence[int], stated: Sequence[tuple[Sequence[str], Acquisition]]
) -> Source:
    """`stack` with what the files along each axis say: channels, times and depths."""
    numbers = np.arange(len(stated)).reshape(sizes)
    along = {
        letter: [stated[n] for n in np.moveaxis(numbers, axis, 0).reshape(sizes[axis], -1)[:, 0]]
        for axis, letter in enumerate(stack.axes[: len(sizes)])
    }
    one_name = len({taken.name for _, taken in stated}) == 1
    stack = stack.at(name=stack.acquisition.name * one_name, times=(), planes={})
    if channels := along.get("C"):
        stack = dataclasses.replace(stack, names=[(*own, "")[0] for own, _ in channels])
        stack = stack.at(lights=[(*taken.lights, Light())[0] for _, taken in channels])
    dates = [taken.date for _, taken in along.get("T", []) if taken.date]
    if len({date.tzinfo is None for date in dates}) == 1:
        stack = stack.at(times=valid_times((date - dates[0]).total_seconds() for date in dates))
    depths = [taken.origin.get("Z") for _, taken in along.get("Z", [])]
    return dataclasses.replace(stack, steps=even_step("Z", depths) | dict(stack.steps))
