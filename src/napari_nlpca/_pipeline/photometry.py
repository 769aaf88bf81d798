"""Put back the light that a denoiser moved, so that intensities can still be measured."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._patches.pixels import box_mean, weighted_mean
from napari_nlpca._pipeline.local_noise import Factor
from napari_nlpca._pipeline.sensor import Repaired
from napari_nlpca._pipeline.stabilise import Array

# These constants are fitted by hand, on the `photometry` benchmark.
_SPACING = 32
_SIGNIFICANT = (5.0, 6.5)  # Sigmas between which a spot fades in.
_CROWDED = (0.1, 0.2)  # Unevenness around a spot, over its height, between which it fades out.

_REACH = 5
_ROWS, _COLS = np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1].reshape(2, -1)
_RADII = np.hypot(_ROWS, _COLS)
_RING = (_RADII >= 4) & (_RADII <= 5)  # Closed, so that no thin line slips through.
_PLANES = np.linalg.qr(np.c_[np.ones_like(_ROWS), _ROWS, _COLS][_RING])[0]
_CORE = np.outer([1, 3, 1], [1, 3, 1]) / 25
_HEIGHT = np.pad(_CORE, 2) - 1 / 49


def keep_photometry(frame: Repaired, estimate: Array, factor: Factor = 1.0) -> Array:
    """`estimate`, changed in place to have the spots and the local means of `frame`.

    `factor` is each pixel's sigma over the model's.
    """
    estimate += keep_spots(frame.values, estimate, frame.model, factor)
    # A mean of the data cannot lie outside their range; below zero photons, for one.
    np.clip(estimate, *frame.ends, out=estimate)
    live = ~frame.blank if frame.blank.any() else None
    estimate += keep_means(frame.values, estimate, frame.model, live)
    return np.clip(estimate, *frame.ends, out=estimate)


def keep_spots(
    values: Array, estimate: Array, model: NoiseModel, factor: Factor = 1.0
) -> Array | float:
    """What to add to `estimate` so that lone spots have the flux and position of the data.

    Patch methods learn from repetition, so they dim a small spot with no similar one near, by too
    little to show in the residual. But the spot itself stands far out of the noise. Around each,
    the part of the residual that changes its height, width or place is returned: five numbers'
    worth of noise for each spot.
    """
    padded = np.pad(values, _REACH, mode="reflect")
    heights = weighted_mean(padded, _CORE[1]) - box_mean(padded, len(_HEIGHT))
    heights = heights[_REACH:-_REACH, _REACH:-_REACH]
    size = np.abs(heights)
    # A few photons in the dark are no spot, hence the 3/8, as in Anscombe's transform.
    floor, noisiness = 3 / 8 * model.gain**2, _height_variance(model.correlation)
    least = model.variance(values.min()) if model.curve is None else model.curve[1].min()
    rows, cols = _peaks(size / factor, _SIGNIFICANT[0] * math.sqrt((least + floor) * noisiness))

    def around(frame: Array, chosen: Mask) -> Array:
        """The `chosen` pixels near each spot."""
        down = np.minimum(np.abs(rows[:, None] + _ROWS[chosen]), frame.shape[0] - 1)
        across = np.minimum(np.abs(cols[:, None] + _COLS[chosen]), frame.shape[1] - 1)
        return frame[down, across]

    level = around(values, _RADII < 1.5) @ _CORE.ravel()
    variance = model.variance([level, level - heights[rows, cols]]).max(axis=0)
    noise = np.sqrt((variance + floor) * noisiness) / size[rows, cols]
    noise *= np.broadcast_to(factor, values.shape)[rows, cols]
    noise[heights[rows, cols] < 0] *= 1.5  # Dark spots are rare in scenes, and common in sensors.
    weights = np.interp(noise, 1 / np.flip(_SIGNIFICANT), (1, 0))
    rows, cols, level, weights = (each[weights > 0] for each in (rows, cols, level, weights))
    if not len(rows):
        return 0.0

    ring = around(estimate, _RING) - level[:, None]
    unevenness = (ring - ring @ _PLANES @ _PLANES.T).std(axis=1)
    weights *= np.interp(unevenness / size[rows, cols], _CROWDED, (1, 0))
    weights *= around(size, _RADII < 3).max(axis=1) == size[rows, cols]
    rows, cols, weights = (each[weights > 0] for each in (rows, cols, weights))

    residual, shapes = around(values, _RADII >= 0) - around(estimate, _RADII >= 0), _spot_shapes()
    returned = np.zeros_like(padded)
    places = rows[:, None] + _ROWS + _REACH, cols[:, None] + _COLS + _REACH
    np.add.at(returned, places, (residual @ shapes * weights[:, None]) @ shapes.T)
    return returned[_REACH:-_REACH, _REACH:-_REACH]


def _peaks(size: Array, threshold: float) -> tuple[NDArray[np.intp], ...]:
    """The local maxima above `threshold`. Of two equal neighbours, the first counts."""
    found = size > threshold
    for lines, marks in ((size, found), (size.T, found.T)):
        rising = lines[1:] > lines[:-1]
        marks[1:] &= rising
        marks[:-1] &= ~rising
    return np.unravel_index(np.flatnonzero(found), size.shape)


def _height_variance(correlation: Array | None) -> float:
    """The variance of a spot's height in noise of variance 1."""
    if correlation is None:
        return float(np.sum(_HEIGHT**2))
    return max(np.sum(_HEIGHT * ndimage.correlate(_HEIGHT, correlation, mode="constant")), 1e-3)


@functools.cache
def _spot_shapes() -> Array:
    """An orthonormal basis (pixel, shape): one pixel, a narrow spot, a wide one, and two shifts."""
    narrow, middling, wide = (np.exp(-((_RADII / sigma) ** 2) / 2) for sigma in (0.9, 1.3, 2.0))
    return np.linalg.qr(np.c_[_RADII == 0, narrow, wide, _ROWS * middling, _COLS * middling])[0]


def keep_means(values: Array, estimate: Array, model: NoiseModel, live: Mask | None) -> Array:
    """What to add to `estimate` so that every large region has the mean it had in the data.

    Under each of a grid of overlapping tents, the residual's sum is shared out in proportion to
    the noise's variance, so the errors of bright pixels stay out of dark ones. The tents add up
    to 1 everywhere, which makes the frame's total exact. Each spans thousands of pixels, so
    little noise returns.
    """
    residual, room = values - estimate, model.variance(estimate) + 0.05 * model.gain**2
    if model.contrast:
        room = np.sqrt(room)  # Speckle's errors are a factor on the level.
    if live is not None:
        residual, room = residual * live, room * live
    down, across = (_tents(side) for side in residual.shape)
    missing, weight = (down @ image @ across.T for image in (residual, room))
    share = np.divide(missing, weight, out=np.zeros_like(weight), where=weight > 0)
    return room * (down.T @ share @ across)


@functools.lru_cache(maxsize=32)
def _tents(side: int) -> Array:
    """Weights (tent, pixel). The tents at both ends are joined to the next, for enough pixels."""
    count = max(round(side / _SPACING) - 1, 1)
    places = np.clip((np.arange(side) + 0.5) / _SPACING - 1, 0, count - 1)
    return np.maximum(1 - np.abs(places - np.arange(count)[:, None]), 0.0)
