"""A run on a layer's pixels. Once it is ordered it touches no layer, so any thread may do it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from napari.layers import Image, Shapes

from napari_nlpca._labels.run import check_channels, find_clusters
from napari_nlpca._labels.table import Clusters
from napari_nlpca._noise.model import cropped
from napari_nlpca._parallel.progress import Progress, stage
from napari_nlpca._stacks.arrays import fetch
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.limits import TooLargeError, fits_in_memory
from napari_nlpca._stacks.plan import Plan, checked_layout, result_dtype
from napari_nlpca._stacks.settings import Settings

from ._channels import image_of
from ._geometry import Box, Frames, box_shape, frame_box, nearest_frame, whole
from ._header import calibration
from ._preview import check_box
from ._regions import Outlines

if TYPE_CHECKING:
    from napari_nlpca._files.draft import Draft
    from napari_nlpca._pipeline.residual import ResidualCheck

#: Frames with a longer side get coarser levels, so that napari need not load them whole.
PYRAMID_ABOVE = 8192
_COARSEST = 2048
#: More labels than this are looked up a frame at a time, so that another count shows at once.
_EAGER_LABELS = 2**25
_STEPS = 1000
_LABELS_SHARE = 0.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Order:
    """What to make of an image."""

    image: Any
    settings: Settings
    layout: Layout
    #: The pixel sizes and units of the image's axes, for a store.
    scale: tuple[float, ...]
    units: tuple[str | None, ...]
    rgb: bool
    #: Whether the first axis counts layers, each of which is one channel.
    stacked: bool = False
    frame: Frames | None = None
    region: Outlines | None = None
    denoised: bool = True
    residual: bool = False
    labels: bool = False
    max_clusters: int | None = None
    store: Path | None = None
    labels_store: Path | None = None

    @classmethod
    def of(
        cls,
        layers: Sequence[Image],
        settings: Settings,
        region: Shapes | None = None,
        **wishes: Any,
    ) -> Self:
        """Check, without reading a pixel, that this can be done to a layer or to channel layers."""
        image, first, stacked = image_of(layers), layers[0], len(layers) > 1
        layout = checked_layout(image, settings)
        scale, units = calibration(first, layout.axes[stacked:])
        order = cls(
            image=image,
            settings=settings,
            layout=layout,
            scale=(1.0,) * stacked + scale,
            units=(None,) * stacked + units,
            rgb=first.rgb,
            stacked=stacked,
            region=None if region is None else Outlines.of(region, first, layout.axes[stacked:]),
            **wishes,
        )
        if order.labels:
            check_channels(order.layout)
        order.check_memory()
        return order

    @property
    def box(self) -> Box:
        """The part of the image that the results cover."""
        shape, axes = self.layout.shape, self.layout.axes
        box = whole(shape) if self.frame is None else frame_box(shape, axes, self.frame)
        if self.region is None:
            return box
        return box[: self.stacked] + self.region.within(box[self.stacked :])

    @property
    def is_whole(self) -> bool:
        """Whether the results cover all of the image."""
        return self.box == whole(self.layout.shape)

    @property
    def sliced(self) -> tuple[tuple[int, ...], str]:
        """The shape and the axes of each result layer as napari counts them: RGB is no axis."""
        own = slice(self.stacked, len(self.layout.axes) - self.rgb)
        return box_shape(self.box)[own], self.layout.axes[own]

    def check_memory(self) -> None:
        """Refuse results that would not fit in memory."""
        size = 0
        if self.denoised and self.store is None:
            size += result_dtype(self.image, self.settings).itemsize + 4 * self.residual
        if self.labels and self.labels_store is None:
            size += 5  # the label, and the finest cluster, from which other counts are made
        size *= math.prod(box_shape(self.box))
        if not fits_in_memory((size,), np.uint8):
            raise TooLargeError(
                f"The results need {size / 1e9:,.1f} GB and would not fit in memory. Write them "
                "to a Zarr store instead.",
                "In a script, pass out='name.zarr'.",
            )


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The arrays that were ordered. Each image is a list of levels, most often of one."""

    order: Order
    plan: Plan
    denoised: list[Any]
    residual: list[Any]
    labels: list[Any] = dataclasses.field(default_factory=list)
    clusters: Clusters | None = None

    def check(self, frame: Box) -> ResidualCheck:
        """The verdict on what was removed from the frame that is nearest to `frame`."""
        order = self.order
        judged = nearest_frame(order.box, order.layout.axes, frame)
        return check_box(self.plan, order.image, judged, self.denoised[0], order.box)


def carry_out(
    order: Order,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
    before_labels: Callable[[Outcome], object] | None = None,
) -> Outcome:
    """Make what was ordered. What fails or is stopped leaves no store behind.

    `before_labels` is given the images as soon as they are ready.
    """
    split = _STEPS * (1 - _LABELS_SHARE * order.labels) * order.denoised
    denoising, labelling = stage(progress, 0, split, _STEPS), stage(progress, split, _STEPS, _STEPS)
    axes = order.layout.axes
    label_axes = [axis for axis, letter in enumerate(axes) if letter not in "CS"]
    dtype = result_dtype(order.image, order.settings)

    with (
        _draft(order, order.store, list(range(len(axes))), dtype) as draft,
        _draft(order, order.labels_store, label_axes, np.dtype(np.int32)) as labels_draft,
    ):
        waiting = stage(progress, 0, 0, _STEPS)
        plan = Plan.of(order.image, order.settings, workers=workers, progress=waiting)
        denoised = _denoised(order, plan, draft, workers, denoising) if order.denoised else None
        noisy = order.image if order.is_whole else lazily(order.image, axes=axes)[order.box]
        residual = _residual(noisy, denoised, plan) if order.residual else None
        outcome = Outcome(order, plan, pyramid(denoised, axes), pyramid(residual, axes))
        if before_labels is not None:
            before_labels(outcome)
        if not order.labels:
            return outcome

        # napari imports these for its first Labels layer, which would stall the window.
        import pandas  # noqa: F401
        import skimage.color.colorconv  # noqa: F401

        rows, cols = (order.box[axes.index(letter)] for letter in "YX")
        clusters = find_clusters(
            noisy,
            noise=[cropped(model, rows, cols) for model in plan.models],
            axes=axes,
            max_clusters=order.max_clusters,
            joint=order.settings.joint,
            out=None if labels_draft is None else labels_draft.pixels,
            workers=workers,
            progress=labelling,
        )
        if labels_draft is not None:
            clusters = clusters.stored_in(
                labels_draft.finish(labels_record(plan, order.max_clusters))
            )
    return dataclasses.replace(
        outcome, labels=label_levels(clusters, *order.sliced), clusters=clusters
    )


def _denoised(
    order: Order, plan: Plan, draft: Draft | None, workers: int | None, progress: Progress
) -> Any:
    out = np.empty(box_shape(order.box), plan.dtype) if draft is None else draft.pixels
    if order.is_whole:
        plan.run(order.image, out, workers=workers, progress=progress)
    else:
        plan.block(order.image, order.box, out=out, workers=workers, progress=progress)
    return out if draft is None else lazily(draft.finish(plan.record()), plan.chunks)


def label_levels(clusters: Clusters, shape: tuple[int, ...], axes: str) -> list[Any]:
    """The labels, repeated along any channel axes of `shape`.

    napari matches axes from the right, so labels without the channel axis would be misplaced.
    They are bytes, which always suffice: to draw wider integers, napari compiles a kernel on the
    window's thread.
    """
    lookup = math.prod(shape) > _EAGER_LABELS
    labels = clusters.lazy_labels if lookup else clusters.labels
    if not isinstance(labels, np.ndarray):
        labels = lazily(labels, axes="".join(letter for letter in axes if letter not in "CS"))
    labels = labels.astype(np.uint8)
    if labels.shape != shape:
        spread = labels[tuple(None if letter in "CS" else slice(None) for letter in axes)]
        labels = np.broadcast_to(spread, shape).copy()
    return pyramid(labels, axes)


def labels_record(plan: Plan, max_clusters: int | None) -> dict[str, Any]:
    """How labels were made: of the settings, only the noise and the axes bear on them."""
    kept = ("format", "version", "package_version", "noise_estimated", "axes", "noise")
    record = plan.record()
    return {key: record[key] for key in kept} | {"max_clusters": max_clusters}


def lazily(array: Any, chunks: Any = None, *, axes: str = "") -> Any:
    """`array` as a dask array, of which napari reads only what it shows.

    Given `axes` and no `chunks`, it is only made fit to be cut without being read.
    """
    import dask.array as da

    if isinstance(array, da.Array) or (chunks is None and isinstance(array, np.ndarray)):
        return array
    if chunks is None:
        chunks = [{"Y": _COARSEST, "X": _COARSEST, "S": -1}.get(letter, 1) for letter in axes]
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, chunks, name=False, fancy=False, meta=meta)


def pyramid(array: Any, axes: str) -> list[Any]:
    """`array`, and if its frames are huge, every second, fourth, ... pixel of it."""
    if array is None:
        return []

    def side(level: Any) -> int:
        return max(n for n, letter in zip(level.shape, axes, strict=True) if letter in "YX")

    levels = [array]
    halved = tuple(slice(None, None, 2 if letter in "YX" else 1) for letter in axes)
    while side(array) > PYRAMID_ABOVE and side(levels[-1]) > _COARSEST:
        levels.append(levels[-1][halved])
    if len(levels) > 1 and fits_in_memory((8, *levels[-1].shape), array.dtype):
        levels[-1] = np.asarray(levels[-1])  # it is drawn first, and a lazy one reads every chunk
    return levels


def _residual(noisy: Any, denoised: Any, plan: Plan) -> Any:
    """What was removed. It is lazy if the result is."""
    if not isinstance(denoised, np.ndarray):
        before = lazily(noisy, denoised.chunks).rechunk(denoised.chunks)
        return before.map_blocks(_removed, denoised, dtype=np.float32)
    residual = np.empty(denoised.shape, np.float32)
    layout = Layout.of(denoised.shape, plan.layout.axes)
    for key in map(layout.key, layout.frame_indices()):
        residual[key] = _removed(np.asarray(fetch(noisy, key)), denoised[key])
    return residual


def _removed(before: Any, after: Any) -> Any:
    """The difference, with no wrap-around; 0 at non-finite pixels, which were left alone."""
    difference = np.zeros(before.shape)
    np.subtract(before, after, out=difference, where=np.isfinite(before), dtype=np.float64)
    return difference.astype(np.float32)


@contextlib.contextmanager
def _draft(
    order: Order, path: Path | None, kept: list[int], dtype: np.dtype[Any]
) -> Iterator[Draft | None]:
    """A store at `path` for the image's axes `kept`. Unless it is finished, nothing stays."""
    if path is None:
        yield None
        return
    from napari_nlpca._files import create_zarr

    def own(values: Sequence[Any]) -> list[Any]:
        return [values[axis] for axis in kept]

    shape, axes = own(box_shape(order.box)), "".join(own(order.layout.axes))
    draft = create_zarr(path, shape, dtype, axes, scale=own(order.scale), units=own(order.units))
    try:
        yield draft
    finally:
        draft.discard()
