"""What every joint filter is given, and how it cuts its work into overlapping parts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._methods.base import Method, Part, Runner, apply, filled

Floats = NDArray[np.float32]
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class Work:
    """The user's method, their preset, and the threads."""

    method: Method
    preset: str
    run: Runner

    def part(self, share: float) -> Self:
        """The same, for a step that is `share` of this one."""
        return dataclasses.replace(self, run=Part(self.run, share))

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], share: float = 1.0
    ) -> Iterator[Result]:
        return self.run.map(work, items, share)

    def each(self, work: Callable[[int], object], count: int, share: float = 1.0) -> None:
        """Call ``work(n)`` for every n below `count`."""
        for _ in self.map(work, range(count), share):
            pass

    def denoiser(self, frame: Floats) -> Floats:
        """The method alone. It counts for no progress: the item that calls it does."""
        return apply(filled(self.method, self.preset), frame, Part(self.run, 0.0))

    def image(self, frame: Floats) -> Floats:
        """The method with all that surrounds it, for an image with white noise of variance 1."""
        from napari_nlpca._noise.model import NoiseModel
        from napari_nlpca._pipeline.frame import denoise_frame

        return denoise_frame(frame, NoiseModel.gaussian(1.0), self.denoiser).astype(np.float32)


class Span(NamedTuple):
    """A stretch of an axis, and its weight at each place. The weights of all add up to 1."""

    at: slice
    weights: Floats


def spans(length: int, size: int, overlap: int) -> list[Span]:
    """The fewest stretches of one size, at most `size`, that share `overlap` or more."""
    count = max(math.ceil((length - overlap) / (size - overlap)), 1)
    size = math.ceil((length + (count - 1) * overlap) / count)
    return faded(np.linspace(0, length - size, count).round().astype(int).tolist(), size)


def faded(starts: Sequence[int], size: int) -> list[Span]:
    """Stretches of `size` from `starts`, which fade into one another where they overlap."""
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    total = np.zeros(starts[-1] + size)
    for start in starts:
        total[start : start + size] += window
    places = [slice(start, start + size) for start in starts]
    return [Span(at, (window / total[at]).astype(np.float32)) for at in places]


def binned(frames: Floats) -> Floats:
    """Halve the last two axes, so that white noise keeps its variance. An odd line is dropped."""
    rows = frames[..., :-1:2, :] + frames[..., 1::2, :]
    return (rows[..., :-1:2] + rows[..., 1::2]) * np.float32(0.5)


def enlarged(cells: Floats, shape: tuple[int, ...], cell: int) -> Floats:
    """Linear interpolation from the cells' centres to the pixels."""
    for axis, side in zip((-2, -1), shape, strict=True):
        places = np.clip((np.arange(side) + 0.5) / cell - 0.5, 0, cells.shape[axis] - 1)
        low, high = (cells.take(to(places).astype(int), axis) for to in (np.floor, np.ceil))
        cells = low + (high - low) * (places % 1).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
    return cells
