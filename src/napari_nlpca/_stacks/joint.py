"""Carrying out a joint run: blocks are read, denoised, cross-faded and handed on."""

from __future__ import annotations

import dataclasses
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.pool import Task, run_tasks
from napari_nlpca._parallel.progress import STEPS, Progress, stage
from napari_nlpca._stacks import bayer
from napari_nlpca._stacks.arrays import cast, check_range
from napari_nlpca._stacks.axes import ALL, FrameIndex
from napari_nlpca._stacks.blocks import VOXELS, Blocks, Box, box_of, cross_fade, length
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._stacks.tiles import Units, within

_RUN = 4  # Blocks that follow each other in time in one lot of a cluster's work.


@dataclasses.dataclass(frozen=True)
class JointRun:
    """The part of a plan that works on blocks."""

    blocks: Blocks
    settings: Settings
    models: tuple[NoiseModel, ...]
    dtype: np.dtype[Any]

    @property
    def float_dtype(self) -> np.dtype[Any]:
        """The type of a block's result, which is rounded only after it has been cross-faded."""
        return np.result_type(self.dtype, np.float32)

    def batches(self, pixels: int) -> Iterator[Sequence[int]]:
        """The numbers of all units, in lots of whole blocks with `pixels` or more.

        In time a lot also needs the block before it, so it has several for that to count little.
        """
        blocks, layout = self.blocks, self.blocks.layout
        units = Units(layout, blocks.tile)
        y, x = (layout.axes.index(axis) for axis in "YX")
        lot: list[int] = []
        run = 0
        for core in blocks.touching(tuple(slice(0, side) for side in layout.shape)):
            box, tail = core, blocks.fading(core)[1]
            if (time := blocks.time) is not None:
                kept = blocks.kept(time, core[time])
                box = _with(core, time, slice(kept.start, kept.stop - tail))
            lot += [units.number(f, box[y], box[x]) for f, _ in frames_in(box, layout.outer_places)]
            run += 1
            if len(lot) * math.prod(blocks.tile) >= pixels and (run >= _RUN or not tail):
                yield lot
                lot, run = [], 0
        if lot:
            yield lot

    def units(
        self,
        image: Any,
        numbers: Iterable[int] | None,
        write: Callable[[int, NDArray[Any]], object],
        *,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        """Call ``write(number, pixels)`` for these units, or for all."""
        blocks, units = self.blocks, Units(self.blocks.layout, self.blocks.tile)
        wanted = range(len(units)) if numbers is None else set(map(int, numbers))
        if numbers is None:
            cores = list(blocks.touching(tuple(slice(0, side) for side in blocks.layout.shape)))
        else:
            time = blocks.time or 0
            needed = {
                tuple(span.start for span in (*core[:time], *core[time + 1 :], core[time])): core
                for number in wanted
                for core in blocks.touching(box_of(units[number].index))
            }
            cores = [needed[start] for start in sorted(needed)]

        def deliver(frame: FrameIndex, rows: slice, cols: slice, pixels: NDArray[Any]) -> None:
            if (number := units.number(frame, rows, cols)) in wanted:
                write(number, pixels)

        total = STEPS * len(wanted)
        self._stream(image, cores, deliver, workers, stage(progress, 0, total, total))

    def box(
        self, image: Any, box: Box, out: Any, *, workers: int | None, progress: Progress | None
    ) -> None:
        """Fill `out` with the result in `box`. A tile that is mostly outside is cut down."""
        layout = self.blocks.layout
        y, x = (layout.axes.index(axis) for axis in "YX")
        targets = dict(frames_in(box, layout.outer_places))

        def narrowed(core: Box) -> Box:
            rows, cols = (_common(core[axis], box[axis]) for axis in (y, x))
            if 2 * length(rows) * length(cols) > length(core[y]) * length(core[x]):
                return core
            rows, cols = (slice(span.start // 2 * 2, span.stop) for span in (rows, cols))
            return _with(_with(core, y, rows), x, cols)

        def deliver(frame: FrameIndex, rows: slice, cols: slice, pixels: NDArray[Any]) -> None:
            if frame in targets:
                down, across = _common(rows, box[y]), _common(cols, box[x])
                part = layout.oriented(pixels)[within(down, rows), within(across, cols)]
                place = layout.key(targets[frame], within(down, box[y]), within(across, box[x]))
                out[place] = layout.oriented(part)

        cores = [narrowed(core) for core in self.blocks.touching(box)]
        self._stream(
            image,
            cores,
            deliver,
            workers,
            stage(progress, 0, STEPS * len(targets), STEPS * len(targets)),
        )

    def _stream(
        self,
        image: Any,
        cores: Sequence[Box],
        deliver: Callable[[FrameIndex, slice, slice, NDArray[Any]], object],
        workers: int | None,
        progress: Progress,
    ) -> None:
        """Call ``deliver(frame, rows, cols, pixels)`` here for all that these cores settle.

        Frames that two blocks share are settled if one of their cores directly follows the other.
        """
        layout, time = self.blocks.layout, self.blocks.time or 0
        reading, reported = threading.Lock(), [0, 1]
        waiting: dict[str, NDArray[Any]] = {}

        def report(done: int, total: int) -> None:
            reported[:] = done, total
            progress(done, total)

        def hand_on(box: Box, pixels: NDArray[Any]) -> None:
            rows, cols = (box[layout.axes.index(axis)] for axis in "YX")
            for frame, inside in frames_in(box, layout.outer_places):
                deliver(frame, rows, cols, cast(pixels[layout.key(inside)], self.dtype))
                report(*reported)  # Writing a block takes long enough to be worth stopping.

        def settle(core: Box, pixels: NDArray[Any]) -> None:
            box = tuple(self.blocks.kept(axis, span) for axis, span in enumerate(core))
            head, tail = self.blocks.fading(core)
            start, count = box[time].start, length(box[time])

            def part(first: int, last: int) -> tuple[Box, NDArray[Any]]:
                span = slice(start + first, start + last)
                return _with(box, time, span), pixels[(*[ALL] * time, slice(first, last))]

            shared, later = part(0, head)
            if (earlier := waiting.pop(str(shared), None)) is not None:
                hand_on(shared, cross_fade(earlier, later, time))
            hand_on(*part(head, count - tail))
            waiting.clear()
            if tail:
                shared, earlier = part(count - tail, count)
                waiting[str(shared)] = earlier.copy()

        run_tasks(
            lambda core, task: self.denoise(image, core, task, reading),
            cores,
            settle,
            workers=workers,
            progress=report,
            at_once=max(VOXELS // 4 // self.blocks.voxels, 1),
        )

    def denoise(self, image: Any, core: Box, task: Task, reading: threading.Lock) -> NDArray[Any]:
        """What is kept of one block's result, in the array's order of axes."""
        from napari_nlpca._joint.block import denoise_block  # It imports SciPy.
        from napari_nlpca._joint.work import Work

        layout, settings = self.blocks.layout, self.settings
        wide = tuple(self.blocks.widened(axis, span) for axis, span in enumerate(core))
        kept = tuple(self.blocks.kept(axis, span) for axis, span in enumerate(core))
        y, x = (layout.axes.index(axis) for axis in "YX")
        result = np.empty([length(span) for span in kept], self.float_dtype)
        inner = within(kept[y], wide[y]), within(kept[x], wide[x])
        targets = dict(frames_in(kept, layout.outer_places))

        def store(frame: FrameIndex, pixels: NDArray[Any], plane: tuple[slice, slice]) -> None:
            if frame in targets:
                # Cores start on even pixels, so a mosaic's planes are cut alike.
                part = tuple(map(_in_plane, inner, plane))
                target = layout.oriented(result[layout.key(targets[frame])])
                target[plane] = cast(pixels[part], result.dtype)

        channels, places = self._arranged(wide)
        grid = tuple(max(n) + 1 for n in zip(*places, strict=True)) if places else (0, 0, 0)
        frames = np.empty((*grid, length(wide[y]), length(wide[x])), image.dtype)
        spots = {frame: place for place, frame in places.items()}

        def read(frame: FrameIndex) -> None:
            with reading:  # Few readers of files promise to work from several threads at once.
                pixels = layout.read(image, frame, wide[y], wide[x])
            check_range(pixels, self.dtype)
            if frame in spots:
                frames[spots[frame]] = pixels
            else:
                store(frame, pixels, (ALL, ALL))

        list(task.map(read, [frame for frame, _ in frames_in(wide, layout.outer_places)], 0.02))
        planes = bayer.PLANES if settings.bayer else [(ALL, ALL)]
        work = Work(settings.method, settings.preset, task)
        for plane in planes if places else []:
            denoise_block(
                frames[(..., *plane)],
                [cropped(cropped(self.models[c], wide[y], wide[x]), *plane) for c in channels],
                work.part(1 / len(planes)),
                lambda place, pixels, plane=plane: store(places[place], pixels, plane),  # type: ignore[misc]
                strength=settings.strength,
                hot_pixels=settings.hot_pixels,
            )
        return result

    def _arranged(self, box: Box) -> tuple[list[int], dict[tuple[int, int, int], FrameIndex]]:
        """The channels in a box, and their frames by their place in (channel, T, Z)."""
        layout = self.blocks.layout
        along = [layout.outer_axes.index(a) if a in self.blocks.joint else None for a in "TZ"]
        channels: dict[int, int] = {}
        places = {}
        for frame, inside in frames_in(box, layout.outer_places):
            if (channel := layout.channel_of(frame)) is not None:
                t, z = (0 if place is None else inside[place] for place in along)
                places[channels.setdefault(channel, len(channels)), t, z] = frame
        return list(channels), places


def frames_in(box: Box, outer_places: Sequence[int]) -> Iterator[tuple[FrameIndex, FrameIndex]]:
    """Each frame of a box: its index in the array, and in the box."""
    spans = [box[place] for place in outer_places]
    in_array = itertools.product(*(range(span.start, span.stop) for span in spans))
    return zip(in_array, itertools.product(*(range(length(span)) for span in spans)), strict=True)


def _with(box: Box, axis: int, span: slice) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])


def _common(one: slice, other: slice) -> slice:
    return slice(max(one.start, other.start), min(one.stop, other.stop))


def _in_plane(span: slice, plane: slice) -> slice:
    """Where the pixels of `span`, which starts on an even one, lie in a mosaic's `plane`."""
    first, step = plane.start or 0, plane.step or 1
    return slice(span.start // step, -(-(span.stop - first) // step))
