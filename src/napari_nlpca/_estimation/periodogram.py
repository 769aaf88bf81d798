"""Local power spectra: Welch's periodograms, kept apart for each place in the frame.

A cell is 16 x 16 pixels under a sine window, and overlaps the next by half. Its mean and slope are
taken off first, or shading would leak into every frequency. Unlike cosines, Fourier's waves tell
the two diagonals apart, which the streaks of a tomogram need.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._parallel.pool import side_by_side

SIDE = 16
STEP = SIDE // 2
#: With fewer cells than this (a frame of about 56 x 56) the noise is taken as white and even.
FEWEST_CELLS = 36
# Filled-in pixels repeat their neighbours. Derived: this share of them changes no power by over 6%.
_MOST_BLANK = 0.03
_LOBE = 3  # Derived: frequencies so many apart share nothing under the window.
_PEAK = (0.5, 1.0)  # Derived: 2 and 4 standard errors of a mean log power, in the fewest cells.
_BATCH = 512  # Fitted, for speed: the cells that are transformed at once.

_WAVES = np.array(
    [(y, x) for x in range(STEP + 1) for y in range(1 - STEP, STEP + 1) if x % STEP or y >= 0]
)
#: The cycles a pixel of each frequency. A wave and its opposite count once, and zero is the first.
DOWN, ACROSS = _WAVES.T / SIDE
RADIUS = np.hypot(DOWN, ACROSS)
_WINDOW = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE)


@dataclasses.dataclass(frozen=True)
class Cells:
    """The cells of some frames. Each array starts with the axes (frames, rows, columns).

    Attributes
    ----------
    power : array
        Along a last axis of frequencies. White noise gives each its variance.
    quarters : array
        The means of 4 x 4 pixels, on a grid twice as fine as that of the cells.
    valid : array of bool
        The cells that hold measurements.
    """

    power: Floats
    quarters: Floats
    valid: NDArray[np.bool_]

    @classmethod
    def of(cls, frames: Floats, blank: NDArray[np.bool_] | None = None) -> Self | None:
        """Cut up finite `frames`, whose values are near 1. None if too few cells are valid."""
        if min(frames.shape[1:]) < SIDE:
            return None
        frames = frames.astype(np.float32, copy=False)
        windows = sliding_window_view(frames, (SIDE, SIDE), axis=(1, 2))[:, ::STEP, ::STEP]
        valid = np.ones(windows.shape[:3], bool)
        if blank is not None and blank.any():
            valid = _windowed(_quarters(blank.astype(np.float32))) <= _MOST_BLANK
        if np.count_nonzero(valid) < FEWEST_CELLS:
            return None
        power = np.empty((*valid.shape, len(RADIUS)), np.float32)

        def measure(rows: slice) -> None:
            some = windows[:, rows]
            parts = (some.reshape(-1, SIDE**2) @ _basis()).reshape(*some.shape[:3], -1)
            np.square(parts, out=parts)
            np.add(parts[..., : len(RADIUS)], parts[..., len(RADIUS) :], out=power[:, rows])

        step = max(_BATCH // valid[:, 0].size, 1)
        starts = range(0, windows.shape[1], step)
        side_by_side(*(functools.partial(measure, np.s_[n : n + step]) for n in starts))
        return cls(power, _quarters(frames), valid)

    @functools.cached_property
    def level(self) -> Floats:
        """The mean of each cell."""
        return _windowed(self.quarters)

    def without_gratings(self, expected: Floats) -> Self:
        """The same, less any narrow peak that most cells have above the `expected` power.

        Noise may favour a direction or a band, but only a grating is strong at one frequency and
        weak a little nearer to zero and a little further out.
        """
        power, live = self.power.reshape(-1, len(RADIUS)), np.flatnonzero(self.valid)
        some = power[live[:: len(live) // _BATCH | 1]]
        logs = np.log(some + np.float32(1e-20)).mean(axis=0) - np.log(expected)
        heights = (logs - logs[_along_the_radius()].max(axis=0)) * (RADIUS * SIDE > _LOBE)
        if not (excess := heights * np.interp(heights, _PEAK, (0, 1))).any():
            return self
        return dataclasses.replace(self, power=self.power * np.exp(-excess, dtype=np.float32))

    def mean_of(self, function: Callable[[Floats], Floats]) -> Floats:
        """The mean in each cell of a function of the level, such as the noise's variance."""
        return _windowed(function(self.quarters).astype(np.float32))


def expected_power(correlation: Floats | None) -> Floats:
    """The mean power at each frequency of a cell, for noise of variance 1."""
    if correlation is None:
        return np.ones(len(RADIUS))
    padded = np.pad(correlation, SIDE)
    rows, cols = (slice(side // 2 + 1 - SIDE, side // 2 + SIDE) for side in padded.shape)
    return _overlaps() @ padded[rows, cols].ravel()


def smoothed(grid: NDArray[Any], width: float) -> Floats:
    """Gaussian means over `width` cells, of an array (frames, rows, columns, ...)."""
    frames, rows, cols = grid.shape[:3]
    down = _gaussian(rows, width) @ grid.reshape(frames, rows, -1)
    return (_gaussian(cols, width) @ down.reshape(frames * rows, cols, -1)).reshape(grid.shape)


@functools.lru_cache(maxsize=64)
def _gaussian(count: int, width: float) -> Floats:
    distance = np.abs(np.subtract.outer(np.arange(count), np.arange(count))) / width
    weights = np.where(distance < 4, np.exp(-(distance**2) / 2), 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def _quarters(frames: Floats) -> Floats:
    rows, cols = (side // STEP * STEP for side in frames.shape[1:])
    lines = frames[:, :rows, :cols].reshape(len(frames), rows // 4, 4, cols).sum(axis=2)
    return (lines[..., 0::4] + lines[..., 1::4] + lines[..., 2::4] + lines[..., 3::4]) / 16


def _windowed(quarters: Floats) -> Floats:
    """Each cell's mean under the squared window."""
    outer, inner = map(float, (_WINDOW[:STEP] ** 2).reshape(2, -1).sum(axis=1) / STEP)
    for _ in range(2):
        lines = quarters.swapaxes(1, 2)
        quarters = outer * (lines[:, :-3:2] + lines[:, 3::2])
        quarters += inner * (lines[:, 1:-2:2] + lines[:, 2:-1:2])
    return quarters


@functools.cache
def _along_the_radius() -> NDArray[np.intp]:
    """For each frequency, those a lobe nearer to zero and a lobe further out."""
    numbers = np.zeros((SIDE, SIDE), np.intp)
    for waves in (-_WAVES, _WAVES):
        numbers[tuple(waves.T % SIDE)] = np.arange(len(_WAVES))
    steps = np.rint(_LOBE * _WAVES / np.maximum(RADIUS * SIDE, 1)[:, None]).astype(int)
    return np.stack([numbers[tuple((_WAVES + way * steps).T % SIDE)] for way in (-1, 1)])


@functools.cache
def _basis() -> Floats:
    """The real parts of the windowed waves, then the imaginary ones, as (pixels, parts)."""
    rows, cols = np.indices((SIDE, SIDE)).reshape(2, -1, 1)
    window = np.outer(_WINDOW, _WINDOW).reshape(-1, 1)
    waves = window * np.exp(2j * np.pi * (rows * DOWN + cols * ACROSS))
    planes = np.hstack([np.ones_like(rows), rows, cols])
    fit = np.linalg.solve(planes.T @ (window * planes), planes.T @ waves[:, 1:])
    waves[:, 1:] -= window * planes @ fit
    waves /= np.linalg.norm(waves, axis=0)
    return np.hstack([waves.real, waves.imag]).astype(np.float32)


@functools.cache
def _overlaps() -> Floats:
    """The autocorrelation of each wave, as (frequencies, lags)."""
    size = (2 * SIDE - 1,) * 2
    power = np.abs(fft.rfft2(_basis().T.reshape(2, -1, SIDE, SIDE).astype(float), size)) ** 2
    return fft.fftshift(fft.irfft2(power.sum(axis=0), size), axes=(1, 2)).reshape(len(RADIUS), -1)
