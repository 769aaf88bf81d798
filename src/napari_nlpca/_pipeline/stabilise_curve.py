"""Variance stabilisation by table, for noise that follows any curve and may be clipped."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.clipping import clipped_normal

Array = NDArray[np.float64]
Clip = tuple[float | None, float | None]

# Quadrature over a standard normal. Even steps cope with kinks, which upset Gauss-Hermite's.
NORMAL = np.linspace(-5.0, 5.0, 101)
WEIGHTS = np.exp(-(NORMAL**2) / 2) / np.exp(-(NORMAL**2) / 2).sum()

#: How many sigmas from a clipping limit the noise is still affected.
REACH = 8.0
_STEEPEST = 0.5


class TabulatedTransform:
    """The integral of 1 / sigma, and its mean over the noise at each level for the way back."""

    def __init__(self, levels: Array, variances: Array, clip: Clip) -> None:
        ends = np.sqrt(variances[[0, -1]])
        low = levels[0] - 4 * ends[0] if clip[0] is None else clip[0]
        high = levels[-1] + 4 * ends[1] if clip[1] is None else clip[1]
        steps = np.linspace(0, len(levels) - 1, max(4, 512 // len(levels)) * (len(levels) - 1) + 1)
        inside = np.interp(steps, np.arange(len(levels)), levels)
        tail = math.sqrt(variances.max()) * np.geomspace(1e-3, 12.0, 96)
        self.levels = np.unique(np.r_[levels[0] - tail, inside, levels[-1] + tail])
        sigmas = np.sqrt(np.interp(self.levels, levels, variances))
        noisy = _noisy_values(self.levels, sigmas, low, high)

        # The integral is right to first order. Where the curve is steep it leaves too much
        # variance, which a denoiser would take for structure; too little does no harm.
        spreads = np.maximum(_gentle(self.levels, sigmas), 1e-4 * sigmas.max())
        for _ in range(3):
            widths = 2 * np.diff(self.levels) / (spreads[1:] + spreads[:-1])
            top = (self.levels[-1] - low) / spreads[-1]
            self.stable = top - np.r_[widths[::-1].cumsum()[::-1], 0.0]
            self.end_slopes = 1 / spreads[0], 1 / spreads[-1]
            moved = self.forward(noisy) - self.stable[:, None]
            bias = (moved * WEIGHTS).sum(axis=1)
            spreads *= np.sqrt(np.maximum(((moved - bias[:, None]) ** 2 * WEIGHTS).sum(axis=1), 1))
        self.expected = np.maximum.accumulate(self.stable + bias)

    def forward(self, values: Array) -> Array:
        return _extended(values, self.levels, self.stable, *self.end_slopes)

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        knots = self.stable + removed * (self.expected - self.stable)
        return _extended(stable, knots, self.levels, *(1 / slope for slope in self.end_slopes))


@functools.lru_cache(maxsize=16)
def curve_table(levels: bytes, variances: bytes, clip: Clip) -> TabulatedTransform:
    """The table for a curve, made once for all the frames of a stack."""
    return TabulatedTransform(np.frombuffer(levels), np.frombuffer(variances), clip)


@functools.cache
def clipped_table() -> TabulatedTransform:
    """The table for noise of variance 1 that is clipped at 0. Beyond `REACH` it does nothing."""
    means, spreads = clipped_normal(np.linspace(-3.0, REACH + 4, 76))
    return TabulatedTransform(means, spreads**2, (0.0, None))


def _noisy_values(levels: Array, sigmas: Array, low: float, high: float) -> Array:
    """For each level, the quadrature's nodes of a normal that is clipped at the nearer limit and
    then has this level and sigma. Levels beyond the limits get no noise."""
    side = np.where(levels - low < high - levels, 1.0, -1.0)
    room = np.maximum(np.minimum(levels - low, high - levels), 0.0)
    grid = np.linspace(-2.0, 5.0, 141)
    ratios = np.divide(room, sigmas, out=np.full_like(room, np.inf), where=sigmas > 0)
    centres = np.interp(ratios, np.divide(*clipped_normal(grid)), grid)
    means, spreads = clipped_normal(centres)
    scales = side * np.minimum(sigmas / spreads, room / means)
    shapes = np.maximum(centres[:, None] + NORMAL, 0.0)
    shapes -= (shapes * WEIGHTS).sum(axis=1, keepdims=True)
    return levels[:, None] + scales[:, None] * shapes


def _gentle(levels: Array, sigmas: Array) -> Array:
    """The lowest curve over `sigmas` that changes by at most `_STEEPEST` of the change in level.

    Where the variance falls to nothing the integral would magnify the noise that strays in from
    nearby levels. This does for any curve what the 3/8 does in Anscombe's transform.
    """
    ramp = _STEEPEST * (levels - levels[0])
    from_below = np.maximum.accumulate(sigmas + ramp) - ramp
    from_above = np.maximum.accumulate((sigmas - ramp)[::-1])[::-1] + ramp
    return np.maximum(from_below, from_above)


def _extended(x: Array, xs: Array, ys: Array, low_slope: float, high_slope: float) -> Array:
    """Linear interpolation that goes on straight beyond the ends."""
    y = np.interp(x, xs, ys)
    if x.min() < xs[0] or x.max() > xs[-1]:
        y += low_slope * np.minimum(x - xs[0], 0) + high_slope * np.maximum(x - xs[-1], 0)
    return y
