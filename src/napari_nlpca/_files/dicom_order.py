"""Which DICOM frames make an image, and in what order: by place, then by time."""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np

from napari_nlpca._files.dicom_frame import Frame
from napari_nlpca._files.geometry import tilt_remarks
from napari_nlpca._files.source import UNNAMED
from napari_nlpca._files.units import Step, valid_steps

_SAME_DIRECTION = 0.01  # the most by which cosines differ within a stack; scanners round them
_PLANES = ("sagittal", "coronal", "axial")


@dataclasses.dataclass(frozen=True)
class Stack:
    """Frames in C order of the axes before Y, which have these `sizes`."""

    frames: list[Frame]
    sizes: dict[str, int]
    steps: dict[str, Step] = dataclasses.field(default_factory=dict)
    remarks: Sequence[str] = ()
    name: str = ""


def stacks_of(frames: Sequence[Frame]) -> list[Stack]:
    """A stack for each contrast, pixel size and orientation, named by what sets it apart."""
    stacks = []
    for alike in _grouped(frames, lambda frame: frame.kind):
        if _is_radial(alike):
            radial = "Its frames turn about one axis. They are in order, with no slice distance."
            stacks.append(Stack(_in_order(alike), {UNNAMED: len(alike)}, {}, [radial]))
            continue
        for view in by_direction(alike):
            slabs = _grouped(view, lambda frame: frame.slab)
            for slab in slabs if min(map(len, slabs)) > 1 else [view]:
                stacks += _arranged(slab)
    words = [_words(stack.frames[0]) for stack in stacks]
    shared = set.intersection(*map(set, words))
    return [
        dataclasses.replace(stack, name=" ".join(word for word in own if word not in shared))
        for stack, own in zip(stacks, words, strict=True)
    ]


def by_direction(frames: Iterable[Frame]) -> list[list[Frame]]:
    """The frames of each orientation. Rounding the cosines would part those beside a boundary."""
    views: list[list[Frame]] = []
    for frame in frames:
        for view in reversed(views):
            own, other = frame.cosines, view[0].cosines
            if len(own) == len(other) and all(
                abs(a - b) <= _SAME_DIRECTION for a, b in zip(own, other, strict=True)
            ):
                view.append(frame)
                break
        else:
            views.append([frame])
    return views


def _grouped(frames: Iterable[Frame], key: Callable[[Frame], Hashable]) -> list[list[Frame]]:
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return list(groups.values())


def _words(frame: Frame) -> list[str]:
    plane = [_PLANES[np.argmax(abs(frame.normal))]] if frame.cosines else []
    return [*dict.fromkeys(filter(None, frame.kind)), *plane]


def _in_order(frames: Iterable[Frame]) -> list[Frame]:
    """By indices and numbers, not by the clock: a scanner may take slices in any order."""
    return sorted(frames, key=lambda frame: (frame.time_point, frame.indices, frame.instance))


def _is_radial(frames: Sequence[Frame]) -> bool:
    """Whether there are three or more orientations about one axis, each of a single plane."""
    lines = [frame.line for frame in frames]
    if all(map(any, lines)):  # as an OCT scanner draws them on its photograph of the eye
        turns = np.array(lines) @ [-lines[0][1], lines[0][0]]
        return bool(abs(turns).max() > 10 * _SAME_DIRECTION)
    if not all(frame.cosines for frame in frames):
        return False
    views = _grouped(frames, lambda frame: tuple(round(c, 4) for c in frame.cosines))
    if len(views) < 3 or any(np.ptp([f.depth or 0 for f in view]) > 0.01 for view in views):
        return False
    normals = np.array([view[0].normal for view in views])
    _, second, third = np.linalg.svd(normals / np.sqrt(len(views)), compute_uv=False)
    return bool(third < _SAME_DIRECTION < second)


def _arranged(frames: list[Frame]) -> list[Stack]:
    if len(frames) == 1:
        return [Stack(frames, {})]
    placed = all(frame.depth is not None for frame in frames)
    volumes = _grouped(_in_order(frames), lambda frame: frame.time_point)
    if placed:
        ordered = sorted(frames, key=lambda frame: (round(frame.depth or 0, 3), frame.moment))
        visits = _grouped(ordered, lambda frame: round(frame.depth or 0, 3))
        if len({len(same) for same in visits}) > 1 and len(volumes) > 1:
            apart = "Its time points have unlike slices, so each is an image of its own."
            return [
                dataclasses.replace(stack, remarks=[apart, *stack.remarks])
                for volume in volumes
                for stack in _arranged(volume)
            ]
        if len(visits) > 1:
            return [_volumes(visits)]

    file = frames[0].file
    gap = file.find("SpacingBetweenSlices", "PixelMeasuresSequence", frames[0].index)
    gap = gap or file.find("SliceThickness", "PixelMeasuresSequence", frames[0].index)
    steps = valid_steps(Z=(abs(gap or 0), "mm"))
    if len(volumes) > 1 and not placed and len({*map(len, volumes)}) == 1 < len(volumes[0]):
        return [Stack(_in_order(frames), {"T": len(volumes), "Z": len(volumes[0])}, steps)]
    # An older multi-frame file gives one position, which is that of its first frame.
    still = placed and (len(frames) > file.frames or file.is_enhanced)
    if still or len(volumes) > 1 or file.is_cine:
        return [Stack(ordered if placed else _in_order(frames), {"T": len(frames)})]
    return [Stack(_in_order(frames), {"Z" if steps else UNNAMED: len(frames)}, steps)]


def _volumes(visits: list[list[Frame]]) -> Stack:
    """One or more volumes, from the frames at each depth in the order of their times."""
    first, last = visits[0][0], visits[-1][0]
    gaps = np.diff([same[0].depth or 0 for same in visits])
    gap = float(np.median(gaps))
    remarks = []
    if np.ptp(gaps) > 0.05 * gap:
        remarks.append(
            f"Its slices are {gaps.min():g} to {gaps.max():g} mm apart, so some may be "
            f"missing; assumed {gap:g} mm."
        )
    if first.cosines and first.corner and last.corner:
        along = np.subtract(last.corner, first.corner)
        remarks += tilt_remarks(first.cosines[:3], first.cosines[3:], along)
    if len({len(same) for same in visits}) > 1:
        remarks.append("Some positions occur more often than others; all were stacked.")
        visits = [[frame] for same in visits for frame in same]
    elif any(a.moment == b.moment for same in visits for a, b in itertools.pairwise(same)):
        remarks.append("Nothing tells the order of its time points; they are as they are stored.")
    sizes = {"T": len(visits[0])} if len(visits[0]) > 1 else {}
    ordered = [frame for volume in zip(*visits, strict=True) for frame in volume]
    return Stack(ordered, sizes | {"Z": len(visits)}, valid_steps(Z=(gap, "mm")), remarks)
