"""A run on a layer's pixels. Once it is ordered it touches no layer, so any thread may do it."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from napari.layers import Image

from napari_nlpca._labels.run import check_channels, find_clusters
from napari_nlpca._labels.table import Clusters
from napari_nlpca._parallel.progress import Progress, stage
from napari_nlpca._stacks.arrays import as_image, fetch
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.limits import TooLargeError, fits_in_memory
from napari_nlpca._stacks.plan import Plan, checked_layout, result_dtype
from napari_nlpca._stacks.settings import Settings

from ._geometry import Box, box_shape, frame_box, pixels, whole
from ._header import calibration
from ._preview import check_box, denoise_box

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
    frame: tuple[int, ...] | None = None
    denoised: bool = True
    residual: bool = False
    labels: bool = False
    max_clusters: int | None = None
    store: Path | None = None
    labels_store: Path | None = None

    @classmethod
    def of(cls, layer: Image, settings: Settings, **wishes: Any) -> Self:
        """Check, without reading a pixel, that this can be done to `layer`."""
        image = as_image(pixels(layer), f"The layer '{layer.name}'")
        layout = checked_layout(image, settings)
        scale, units = calibration(layer, layout.axes)
        order = cls(
            image=image,
            settings=settings,
            layout=layout,
            scale=scale,
            units=units,
            rgb=layer.rgb,
            **wishes,
        )
        if order.labels:
            check_channels(order.layout)
        order.check_memory()
        return order

    @property
    def box(self) -> Box:
        """The part of the image that the results cover."""
        shape = self.layout.shape
        return (
            whole(shape) if self.frame is None else frame_box(shape, self.layout.axes, self.frame)
        )

    @property
    def sliced(self) -> tuple[tuple[int, ...], str]:
        """The shape and the axes of the results as napari counts them: RGB is no axis."""
        count = len(self.layout.axes) - self.rgb
        return box_shape(self.box)[:count], self.layout.axes[:count]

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
    labels: list[Any]
    clusters: Clusters | None

    def check(self, frame: Box) -> ResidualCheck:
        """The verdict on what was removed from one of the frames."""
        return check_box(self.plan, self.order.image, frame, self.denoised[0], self.order.box)


def carry_out(
    order: Order, *, workers: int | None = None, progress: Progress | None = None
) -> Outcome:
    """Make what was ordered. If that fails or is stopped, no store is left behind."""
    split = _STEPS * (1 - _LABELS_SHARE * order.labels) * order.denoised
    denoising, labelling = stage(progress, 0, split, _STEPS), stage(progress, split, _STEPS, _STEPS)
    box, axes = order.box, order.layout.axes
    label_axes = [axis for axis, letter in enumerate(axes) if letter not in "CS"]
    dtype = result_dtype(order.image, order.settings)
    denoised: Any = None
    clusters = None

    with (
        _draft(order, order.store, list(range(len(axes))), dtype) as draft,
        _draft(order, order.labels_store, label_axes, np.dtype(np.int32)) as labels_draft,
    ):
        waiting = stage(progress, 0, 0, _STEPS)
        plan = Plan.of(order.image, order.settings, workers=workers, progress=waiting)
        if order.denoised:
            denoised = np.empty(box_shape(box), dtype) if draft is None else draft.pixels
            if order.frame is None:
                plan.run(order.image, denoised, workers=workers, progress=denoising)
            else:
                denoised[...] = denoise_box(
                    plan, order.image, box, workers=workers, progress=denoising
                )
        noisy = order.image if order.frame is None else np.asarray(fetch(order.image, box))
        if order.labels:
            # napari imports these for its first Labels layer, which would stall the window.
            import pandas  # noqa: F401
            import skimage.color.colorconv  # noqa: F401

            clusters = find_clusters(
                noisy,
                noise=plan.models,
                axes=axes,
                max_clusters=order.max_clusters,
                out=None if labels_draft is None else labels_draft.pixels,
                workers=workers,
                progress=labelling,
            )
            if labels_draft is not None:
                stored = labels_draft.finish(labels_record(plan, order.max_clusters))
                clusters = clusters.stored_in(stored)
        if draft is not None:
            denoised = lazily(draft.finish(plan.record()), plan.chunks)

    residual = _residual(noisy, denoised, plan) if order.residual else None
    labels = [] if clusters is None else label_levels(clusters, *order.sliced)
    return Outcome(order, plan, pyramid(denoised, axes), pyramid(residual, axes), labels, clusters)


def label_levels(clusters: Clusters, shape: tuple[int, ...], axes: str) -> list[Any]:
    """The labels, repeated along any channel axes of `shape`.

    napari matches axes from the right, so labels without the channel axis would be misplaced.
    They are bytes, which always suffice: to draw wider integers, napari compiles a kernel on the
    window's thread.
    """
    lookup = math.prod(shape) > _EAGER_LABELS
    labels = clusters.lazy_labels if lookup else clusters.labels
    if not isinstance(labels, np.ndarray):
        labels = lazily(labels, [_COARSEST if a in "YX" else 1 for a in axes if a not in "CS"])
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


def lazily(array: Any, chunks: Any) -> Any:
    """`array` as a dask array, of which napari reads only what it shows."""
    import dask.array as da

    if isinstance(array, da.Array):
        return array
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
