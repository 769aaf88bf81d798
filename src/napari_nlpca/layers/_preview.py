"""Denoising a part of a stack: for a preview, a comparison of methods, or one frame."""

from __future__ import annotations

import dataclasses
import itertools
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import cropped
from napari_nlpca._parallel.progress import Progress, compiling
from napari_nlpca._stacks import bayer, tiles
from napari_nlpca._stacks.arrays import fetch
from napari_nlpca._stacks.axes import ALL, FrameIndex, Layout
from napari_nlpca._stacks.blocks import length
from napari_nlpca._stacks.plan import Plan, blocks_of
from napari_nlpca._stacks.settings import Settings

from ._geometry import Box, box_shape, centre, whole

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck

#: The longest side of a first picture, of a preview, and of the part that a residual check sees.
FIRST_SIDE, PREVIEW_SIDE, CHECK_SIDE = 256, 1024, 512


@dataclasses.dataclass(frozen=True)
class Picture:
    """The denoised pixels of `box`, and what they cost."""

    box: Box
    pixels: NDArray[Any]
    seconds: float
    #: The time that the same work would take for the whole image.
    seconds_for_all: float


def affordable(box: Box, settings: Settings, side: int) -> Box:
    """The middle of `box`, at most `side` wide; less if each pixel costs one of every frame."""
    return centre(box, str(settings.axes), FIRST_SIDE if set(settings.joint) & set("TZ") else side)


def timed_picture(plan: Plan, image: Any, box: Box, progress: Progress) -> Picture:
    """`Plan.block`, timed. If compiling spoilt the timing, it is done once more."""
    spoilt = False

    def watch(done: int, total: int) -> None:
        nonlocal spoilt
        spoilt = spoilt or compiling.is_set()
        progress(done, total)

    for _ in range(2):
        spoilt, start = False, time.perf_counter()
        result = plan.block(image, box, progress=watch)
        seconds = time.perf_counter() - start
        if not spoilt:
            break

    everything = whole(plan.layout.shape)
    return Picture(box, result, seconds, seconds * _work(plan, everything) / _work(plan, box))


def first_picture(plan: Plan, image: Any, box: Box, progress: Progress) -> tuple[Box, NDArray[Any]]:
    """A quick stand-in for the middle of `box`: the fastest preset, and no other frames."""
    method = type(plan.settings.method)()
    quick = dataclasses.replace(plan.settings, method=method, preset="fast", neighbors=0, joint="")
    middle = centre(box, plan.layout.axes, FIRST_SIDE)
    hasty = dataclasses.replace(plan, settings=quick)
    return middle, hasty.block(image, middle, progress=progress)


def check_box(
    plan: Plan, image: Any, box: Box, denoised: Any, covered: Box | None = None
) -> ResidualCheck:
    """Whether what was removed from the middle of `box` looks like noise.

    `denoised` covers `covered`, or else `box`. Of several channels, the worst one speaks.
    """
    from napari_nlpca._pipeline.residual import Place, check_frame, worst

    layout = plan.layout
    judged = centre(box, layout.axes, CHECK_SIDE)
    denoised = np.asarray(fetch(denoised, tuple(map(tiles.within, judged, covered or box))))
    rows, cols = _spans(layout, judged)
    # A mosaic's colours differ, which would read as structure, so judge one colour.
    colour = bayer.PLANES[0] if plan.settings.bayer else (ALL, ALL)
    checks = [
        check_frame(
            layout.read(image, index, rows, cols)[colour].astype(np.float64),
            layout.read(denoised, inside)[colour].astype(np.float64),
            cropped(cropped(plan.models[channel], rows, cols), *colour),
            place=Place((rows.start, cols.start), layout.frame_shape, 1 + plan.settings.bayer),
        )
        for index, inside in _planes(layout, judged)
        if (channel := layout.channel_of(index)) is not None
    ]
    if not checks:
        raise ValueError("Alpha is never denoised. Move the slider to a colour.")
    return worst(checks)


def in_words(seconds: float) -> str:
    """A duration, no more exact than an estimate deserves."""
    if seconds < 1:
        return "under a second"
    for unit, size, limit in (("s", 1, 90), ("min", 60, 90 * 60)):
        if seconds < limit:
            return f"about {seconds / size:.0f} {unit}"
    return f"about {seconds / 3600:.1f} h"


def _spans(layout: Layout, box: Box) -> tuple[slice, slice]:
    return box[layout.axes.index("Y")], box[layout.axes.index("X")]


def _planes(layout: Layout, box: Box) -> Iterator[tuple[FrameIndex, FrameIndex]]:
    """The index of each 2-D plane of `box`, in the image and within the box."""
    outer = [span for span, letter in zip(box, layout.axes, strict=True) if letter not in "YX"]
    in_image = itertools.product(*(range(span.start, span.stop) for span in outer))
    return zip(in_image, np.ndindex(box_shape(tuple(outer))), strict=True)


def _work(plan: Plan, box: Box) -> int:
    """About how many pixels go through the method for `box`, margins included."""
    layout, blocks = plan.layout, blocks_of(plan.layout, plan.settings)
    if blocks is None:
        around = (
            tiles.surroundings(*part, layout.frame_shape)
            for part in tiles.cover(*_spans(layout, box), layout.frame_shape)
        )
        area = sum(math.prod(box_shape(each)) for each in around)
        return area * math.prod(box_shape(box)[axis] for axis in layout.outer_places)

    def along(axis: int, span: slice) -> int:
        if layout.axes[axis] not in blocks.joint + "YX":
            return length(span)
        cores = blocks.cores(axis, span)
        if layout.axes[axis] in "YX":
            cores = [slice(max(c.start, span.start), min(c.stop, span.stop)) for c in cores]
        return sum(length(blocks.widened(axis, core)) for core in cores)

    return math.prod(along(axis, span) for axis, span in enumerate(box))
