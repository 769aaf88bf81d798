"""Scoring layers against a clean one, and methods against each other."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from napari.layers import Image
from numpy.typing import NDArray

from napari_nlpca import metrics
from napari_nlpca._colour import frame_axes
from napari_nlpca._methods import METHODS
from napari_nlpca._parallel.progress import STEPS, Progress, stage
from napari_nlpca._stacks.arrays import Watched, fetch
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

from ._geometry import Box, centre, pixels, position
from ._preview import check_box, first_picture, timed_picture

if TYPE_CHECKING:
    from napari.components import ViewerModel

    from napari_nlpca._pipeline.residual import ResidualCheck


class Scores(NamedTuple):
    """How near an image is to a clean one. For each, higher is better."""

    psnr: float
    ssim: float
    fsim: float

    def texts(self) -> tuple[str, str, str]:
        """The three, with the digits that papers give."""
        return f"{self.psnr:.2f}", f"{self.ssim:.4f}", f"{self.fsim:.4f}"


@dataclasses.dataclass(frozen=True)
class Trial:
    """One method on a part of a frame. Without a `plan`, it is that part as it was."""

    box: Box
    pixels: NDArray[Any]
    #: The same pixels as (Y, X) or (Y, X, colour).
    frame: NDArray[Any]
    scores: Scores | None
    plan: Plan | None = None
    seconds: float = 0.0
    check: ResidualCheck | None = None


def shown_index(viewer: ViewerModel, layer: Image) -> tuple[int, ...] | None:
    """The index of the layer's frame at the sliders, or None if it has no frame there."""
    index = tuple(position(viewer, layer)[:-2])
    inside = all(0 <= i < n for i, n in zip(index, pixels(layer).shape, strict=False))
    return index if inside else None


def score_layers(
    reference: tuple[Any, tuple[int, ...]],
    images: Sequence[tuple[Any, tuple[int, ...]]],
    data_range: float | None,
    progress: Progress,
) -> tuple[float, list[Scores]]:
    """The range that was used, and each image's scores. Each is an array and an index into it."""
    clean = Watched(*reference, lambda: progress(0, 1))
    data_range = data_range or value_range(clean)
    reads, total = itertools.count(), 3 * len(images) * math.prod(_leading(clean.shape))
    clean = Watched(*reference, lambda: progress(next(reads), total))
    scored = (Watched(*image) for image in images)
    return data_range, [score(clean, image, data_range) for image in scored]


def try_methods(
    image: Any, settings: Settings, box: Box, reference: Any, progress: Progress
) -> Iterator[Trial]:
    """`box` as it is, then as each method makes it. `reference` may lack the first axes."""
    axes = str(settings.axes)

    def scores(frame: NDArray[Any]) -> Scores | None:
        return None if reference is None else score(clean, frame, value_range(clean))

    if reference is not None:
        own = slice(-len(reference.shape), None)
        clean = as_frame(np.asarray(fetch(reference, box[own])), axes[own])
    noisy = np.asarray(fetch(image, box))
    yield Trial(box, noisy, as_frame(noisy, axes), scores(as_frame(noisy, axes)))

    shared = Plan.of(image, settings, progress=stage(progress, 0, 0, 1))
    for number, method in enumerate(METHODS.values()):
        report = stage(progress, number * STEPS, (number + 1) * STEPS, len(METHODS) * STEPS)
        chosen = settings.method if isinstance(settings.method, method) else method()
        plan = dataclasses.replace(shared, settings=dataclasses.replace(settings, method=chosen))
        # A small region first, so that loading the method's code is not counted in its time.
        first_picture(plan, image, centre(box, axes, 1), stage(report, 0, 0, 1))
        picture = timed_picture(plan, image, box, report)
        frame = as_frame(picture.pixels, axes)
        check = check_box(plan, image, box, picture.pixels)
        yield Trial(box, picture.pixels, frame, scores(frame), plan, picture.seconds, check)


def value_range(reference: Watched | NDArray[Any]) -> float:
    """255 for an 8-bit reference, as in the papers; else from its lowest value to its highest."""
    if reference.dtype == np.uint8:
        return 255.0
    low, high = math.inf, -math.inf
    for index in np.ndindex(_leading(reference.shape)):
        frame = np.asarray(reference[index], np.float64)
        finite = np.isfinite(frame)
        low, high = frame.min(where=finite, initial=low), frame.max(where=finite, initial=high)
    if not low < high:
        raise ValueError("The reference is blank here, so it has no range. Type the range in.")
    return float(high - low)


def score(reference: Any, image: Any, data_range: float) -> Scores:
    """PSNR, SSIM and FSIM of `image`."""
    measures = metrics.psnr, metrics.ssim, metrics.fsim
    return Scores(*(measure(reference, image, data_range=data_range) for measure in measures))


def as_frame(block: NDArray[Any], axes: str) -> NDArray[Any]:
    """The pixels of a box that holds one frame, as (Y, X) or (Y, X, colour)."""
    turned = np.moveaxis(block, (axes.index("Y"), axes.index("X")), (0, 1))
    frame = turned.reshape(*turned.shape[:2], -1)
    return frame[..., 0] if frame.shape[-1] == 1 else frame


def _leading(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[: -len(frame_axes(shape))]
