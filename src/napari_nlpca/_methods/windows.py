"""Cutting a frame into overlapping windows, and averaging the estimates that come back."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from .. import _patches as patches

if TYPE_CHECKING:
    from .base import Frame, Runner

Window = tuple[slice, slice]

# Mirrored pixels around a frame. Without them a corner pixel would lie in a single patch.
BORDER = 4

_MIRRORS = np.s_[:, :], np.s_[::-1, ::-1], np.s_[:, ::-1], np.s_[::-1, :]


def extend(frame: Frame, patch: int) -> Frame:
    """`frame` with its mirrored border, and more below and to the right if a patch needs it."""
    widths = [(BORDER, max(BORDER, patch + BORDER - length)) for length in frame.shape]
    return np.pad(frame, widths, mode="symmetric")


def crop(extended: Frame, shape: tuple[int, ...]) -> Frame:
    """Undo `extend` for a frame of `shape`."""
    return extended[BORDER : BORDER + shape[0], BORDER : BORDER + shape[1]]


@functools.cache
def taper(patch: int) -> Frame:
    """Weights along a patch's side. Its edge pixels are the least well estimated."""
    return np.kaiser(patch, 2.0).astype(np.float32)


def average(shape: tuple[int, ...], parts: Iterable[tuple[Window, patches.Estimates]]) -> Frame:
    """The weighted mean of all estimates, added in the order given so that the bits repeat."""
    sums, weights = np.zeros((2, *shape), np.float32)
    for window, estimates in parts:
        sums[window] += estimates.sums
        weights[window] += estimates.weights
    return np.divide(sums, weights, out=sums)


def slide(
    frame: Frame,
    estimate: Callable[[Frame], patches.Estimates],
    run: Runner,
    window: int,
    step: int,
    patch: int,
    *,
    views: int = 1,
    narrowest: int | None = None,
) -> Frame:
    """Average `estimate` over windows `step` apart, the last one flush with the frame's edge.

    With `narrowest`, the last may instead be cut down to that size, so that it repeats less work.
    Each window is estimated in as many mirror images as `views`, which cluster differently.
    """
    extended = extend(frame, patch)
    step = min(step, window - patch + 1)  # Any further, and some patches would be in no window.

    def spans(length: int) -> list[slice]:
        last = max(length - 2 * BORDER - window, 0)
        starts = range(0, last, step)
        if last and narrowest:
            last = min(starts[-1] + step, length - 2 * BORDER - narrowest)
        return [
            slice(start + BORDER if start else 0, start + BORDER + window if start < last else None)
            for start in [*starts, last]
        ]

    def work(item: tuple[slice, slice, Window]) -> tuple[Window, patches.Estimates]:
        rows, columns, mirror = item
        sums, weights = estimate(extended[rows, columns][mirror])
        return (rows, columns), patches.Estimates(sums[mirror], weights[mirror])

    height, width = extended.shape
    items = list(itertools.product(spans(height), spans(width), _MIRRORS[:views]))
    return crop(average(extended.shape, run.map(work, items)), frame.shape)
