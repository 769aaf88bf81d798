"""A checked run, with its noise models, that can be carried out here or unit by unit anywhere."""

from __future__ import annotations

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._methods.base import apply, filled
from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.pool import Task, run_tasks
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks import bayer, tiles
from napari_nlpca._stacks.arrays import as_image, cast, check_out, check_range, warn
from napari_nlpca._stacks.axes import ALL, FrameIndex, Layout
from napari_nlpca._stacks.blocks import Blocks, Box, box_of, length
from napari_nlpca._stacks.joint import JointRun, frames_in
from napari_nlpca._stacks.noise import channel_models
from napari_nlpca._stacks.record import make_record
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._stacks.verdict import review_if_suspect


def result_dtype(image: Any, settings: Settings) -> np.dtype[Any]:
    """The type of the result, in this machine's byte order."""
    return np.dtype(image.dtype).newbyteorder("=") if settings.dtype == "same" else np.dtype("f4")


def checked_layout(image: Any, settings: Settings) -> Layout:
    """The layout of `image`, refused if `settings` cannot apply to it. No pixel is read."""
    layout = Layout.of(image.shape, settings.axes, settings.joint)
    if settings.bayer:
        bayer.check_mosaic(layout)
    return layout


def units_of(layout: Layout, settings: Settings) -> tiles.Units:
    """The units of a run, which are known before its noise is."""
    blocks = blocks_of(layout, settings)
    return tiles.Units(layout, blocks.tile if blocks else None)


def blocks_of(layout: Layout, settings: Settings) -> Blocks | None:
    """The blocks of a joint run; None if its frames are denoised one by one, or not at all."""
    joint = "".join(a for a in settings.joint if layout.shape[layout.axes.index(a)] > 1)
    return Blocks.of(layout, joint) if joint and settings.strength else None


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to do to an image. It holds no pixels, so it is cheap to send to other processes."""

    settings: Settings
    layout: Layout
    #: The noise model of each channel.
    models: tuple[NoiseModel, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(
        cls,
        image: Any,
        settings: Settings,
        *,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Self:
        """Check `image` and estimate its noise, calling ``progress(0, 1)`` meanwhile."""
        image = as_image(image)
        layout = checked_layout(image, settings)
        if layout.guessed and layout.has_alpha:
            _warn_if_alpha_varies(image, layout)
        if layout.guessed and layout.shape[-1] <= 2 and min((1, *layout.shape)[-3:-1]) >= 32:
            warn(
                f"The frames of this image, of shape {layout.shape}, were taken to be its last two "
                "axes, which makes them very narrow. If the last axis holds channels, pass "
                f"axes={layout.axes[1:] + 'C'!r}."
            )
        models = channel_models(
            image,
            layout,
            settings.noise,
            bayer=settings.bayer,
            mention_spikes=bool(settings.strength) and not settings.hot_pixels,
            workers=workers,
            progress=progress,
        )
        return cls(settings, layout, tuple(models), result_dtype(image, settings))

    @property
    def joint(self) -> JointRun | None:
        """What works on blocks of frames, if they are denoised together."""
        blocks = blocks_of(self.layout, self.settings)
        return JointRun(blocks, self.settings, self.models, self.dtype) if blocks else None

    @property
    def units(self) -> tiles.Units:
        """The units of the output, in the order of its frames. Any of them can be made alone."""
        return units_of(self.layout, self.settings)

    def batches(self, pixels: int) -> Iterator[Sequence[int]]:
        """The numbers of all units, in lots of `pixels` or more that share little work."""
        if joint := self.joint:
            return joint.batches(pixels)
        size, numbers = max(pixels // math.prod(self.chunks), 1), range(len(self.units))
        return (numbers[start : start + size] for start in numbers[::size])

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of a unit in the output. With these chunks, no two units share one."""
        sides = dict(zip("YX", self.units.tile, strict=True))
        return tuple(sides.get(axis, 1) for axis in self.layout.axes)

    @property
    def passes(self) -> float:
        """How many times the method is expected to go over a unit."""
        return 2.0 if self.settings.neighbors and self.layout.frames > 1 else 1.0

    def record(self) -> dict[str, Any]:
        """How the result is made, as JSON-able data."""
        resolved = dataclasses.replace(
            self.settings,
            method=filled(self.settings.method, self.settings.preset),
            axes=self.layout.axes,
            noise=self.models,
        )
        return make_record(resolved, noise_estimated=self.settings.noise is None)

    def run(
        self,
        image: Any,
        out: Any,
        *,
        numbers: Any = None,
        workers: int | None = None,
        progress: Progress | None = None,
        finished: Callable[[int], object] | None = None,
    ) -> None:
        """Fill `out`, or only the units with these `numbers`.

        Units are written, and `finished` and `progress` are called, on this thread: in order, or
        in a joint run block by block. A whole run ends with a warning if it left much noise.
        """
        image = self._checked(image)
        check_out(out, image, self.dtype)
        reading = threading.Lock()
        units = self.units

        def work(number: int, task: Task) -> NDArray[Any]:
            unit = units[number]
            return self._denoise(image, unit.frame, unit.rows, unit.cols, task, reading)

        def write(number: int, pixels: NDArray[Any]) -> None:
            out[units[number].index] = pixels
            if finished is not None:
                finished(int(number))

        chosen = range(len(units)) if numbers is None else numbers
        if joint := self.joint:
            joint.units(image, numbers, write, workers=workers, progress=progress)
        else:
            run_tasks(work, chosen, write, workers=workers, progress=progress, passes=self.passes)
        if numbers is None:
            review_if_suspect(self, image, out, workers)

    def block(
        self,
        image: Any,
        box: Box,
        out: Any = None,
        *,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Any:
        """What the full run would put in `box`, a slice for each axis, reading only around it.

        Whole frames or units come out as in the full run, and any other region nearly so.
        """
        image, layout = self._checked(image), self.layout
        box = tuple(_span(span, side) for span, side in zip(box, layout.shape, strict=True))
        out = np.empty([length(span) for span in box], self.dtype) if out is None else out
        if joint := self.joint:
            joint.box(image, box, out, workers=workers, progress=progress)
            return out
        rows, cols = (box[layout.axes.index(axis)] for axis in "YX")
        reading = threading.Lock()

        def work(item: tuple[Any, ...], task: Task) -> NDArray[Any]:
            (frame, _), (down, across) = item
            return self._denoise(image, frame, down, across, task, reading)

        def write(item: tuple[Any, ...], pixels: NDArray[Any]) -> None:
            (_, inside), (down, across) = item
            out[layout.key(inside, tiles.within(down, rows), tiles.within(across, cols))] = pixels

        parts = tiles.cover(rows, cols, layout.frame_shape)
        items = list(itertools.product(frames_in(box, layout.outer_places), parts))
        run_tasks(work, items, write, workers=workers, progress=progress, passes=self.passes)
        return out

    def region(
        self,
        image: Any,
        frame_index: FrameIndex,
        rows: slice = ALL,
        cols: slice = ALL,
        *,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> NDArray[Any]:
        """`block` for some rows and columns of one frame, without the other axes."""
        lengths = self.layout.outer_shape
        index = tuple(range(n)[i] for n, i in zip(lengths, frame_index, strict=True))
        box = box_of(self.layout.key(index, rows, cols))
        pixels = self.block(image, box, workers=workers, progress=progress)
        return pixels[self.layout.key((0,) * len(index))]

    def _checked(self, image: Any) -> Any:
        image = as_image(image)
        if tuple(image.shape) != self.layout.shape:
            raise ValueError(
                f"The run was planned for an image of shape {self.layout.shape}; got "
                f"{tuple(image.shape)}."
            )
        return image

    def _denoise(
        self,
        image: Any,
        index: FrameIndex,
        rows: slice,
        cols: slice,
        task: Task,
        reading: threading.Lock,
    ) -> NDArray[Any]:
        """Part of one frame, in the output's type and order of axes."""
        layout = self.layout
        channel = layout.channel_of(index)
        untouched = channel is None or self.settings.strength == 0
        wide = tiles.surroundings(rows, cols, layout.frame_shape)
        near = [] if untouched else layout.around(index, self.settings.neighbors)
        with reading:  # Few readers of files promise to work from several threads at once.
            frames = [layout.read(image, each, *wide) for each in (index, *near)]
        check_range(frames[0], self.dtype)
        if channel is None or untouched:
            result = frames[0]
        else:
            result = self._restore(frames, cropped(self.models[channel], *wide), task)
        core = tiles.within(rows, wide[0]), tiles.within(cols, wide[1])
        return layout.oriented(cast(result[core], self.dtype))

    def _restore(
        self, frames: Sequence[NDArray[Any]], model: NoiseModel, task: Task
    ) -> NDArray[np.float64]:
        """Denoise the first of `frames` with the help of the others."""
        from napari_nlpca._pipeline.frame import denoise_frame  # It imports SciPy.

        settings = self.settings
        method = filled(settings.method, settings.preset)
        result = np.empty(frames[0].shape)

        def denoiser(frame: NDArray[np.float32]) -> NDArray[np.float32]:
            task.weight = frame.size / math.prod(result.shape)
            return apply(method, frame, task)

        options: dict[str, Any] = dict(strength=settings.strength, hot_pixels=settings.hot_pixels)
        for plane in bayer.PLANES if settings.bayer else [(ALL, ALL)]:
            planes, noise = [frame[plane] for frame in frames], cropped(model, *plane)
            result[plane] = denoise_frame(planes[0], noise, denoiser, **options)
            if len(planes) > 1:
                from napari_nlpca._joint.fusion import fuse

                result[plane] = fuse(planes, result[plane], noise, denoiser, **options)
        return result


def _span(span: slice, side: int) -> slice:
    start, stop, step = span.indices(side)
    if step != 1 or start >= stop:
        raise ValueError(
            f"A region needs a step of 1 and a pixel of the {side} there are; got {span}."
        )
    return slice(start, stop)


def _warn_if_alpha_varies(image: Any, layout: Layout) -> None:
    middle = (*(length // 2 for length in layout.outer_shape[:-1]), 3)
    rows, cols = (slice(max(side // 2 - 512, 0), side // 2 + 512) for side in layout.frame_shape)
    alpha = layout.read(image, middle, rows, cols)
    if (alpha != alpha[0, 0]).any():
        warn(
            f"The last axis of this image, of shape {layout.shape}, was taken for RGBA, so its "
            "fourth sample is left as it is, although it is not constant. If it is a fourth "
            f"channel, pass axes={layout.axes.replace('S', 'C')!r}."
        )
