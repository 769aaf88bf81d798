"""Keep what one frame or channel alone holds, such as a flash, where it belongs.

A joint estimate may lose such a thing, which then stands out of the residual. Or it keeps most of
it and spreads some to the others, by too little to stand out; but the shape is then known, and its
height in each frame or channel can be fitted to the data, at the price of one number's noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._joint.components import detail_covariance
from napari_nlpca._joint.work import Floats, Work, binned, enlarged
from napari_nlpca._patches.pixels import local_maximum

# Derived: noise passes the first in one box of 500,000, and the second in one of 10^9.
_SIGNIFICANT = (4.75, 6.0)
_SCALES = 4
# Fitted, in sigmas, on moving particles and spots in one channel. A fit fades in for a shape that
# is strong in the estimate; or that is clear in the data, and which the estimate has dimmed.
_STRONG, _CLEAR, _DIMMED = (8.0, 12.0), (3.5, 5.0), (1.5, 3.0)
# Fitted on photographs, whose texture only gains noise by a fit: the second kind of shape must also
# have so many times the mean energy of so many cells around it.
_LONE, _AROUND = (1.5, 2.5), 11
_TRACE = 0.7  # Fitted: an estimate with fewer sigmas of a shape has none.
_CELL, _REACH, _DEEP_REACH = 4, 1.2, 1.5  # A fit's Gaussian window: in cells, and in planes.
_SURROUND = 25  # Pixels. A channel's own shapes are what differs from a mean this wide.


def refit_frames(noisy: Floats, estimate: Floats, work: Work) -> None:
    """Give what is brief in the `estimate` of a (T, Z, Y, X) movie its height in the data."""
    last = len(noisy) - 1

    def change(t: int) -> Floats | None:
        brief = estimate[t] - (estimate[abs(t - 1)] + estimate[last - abs(last - t - 1)]) / 2
        residual = noisy[t] - estimate[t]
        fit = _Fit.of(brief, residual)
        return None if fit is None else fit(residual)

    # A frame is changed only when the one after it has been looked at.
    waiting = None
    for t, step in enumerate(work.map(change, range(len(noisy)))):
        if waiting is not None:
            estimate[t - 1] += waiting
        waiting = step
    if waiting is not None:
        estimate[last] += waiting


def refit_channels(noisy: Floats, estimate: Floats, work: Work) -> None:
    """Give what one channel of a (C, ..., Y, X) `estimate` alone holds its height in every one."""
    precision = np.linalg.inv(detail_covariance(estimate)[0] + np.eye(len(noisy)))
    unexplained = (precision / np.diag(precision)[:, None]).astype(np.float32)
    for channel in work.map(int, range(len(noisy))):
        own = np.tensordot(unexplained[channel], estimate, 1)
        own -= ndimage.uniform_filter(own, _SURROUND, axes=(-2, -1))
        if (fit := _Fit.of(own, noisy[channel] - estimate[channel])) is not None:
            for other in range(len(noisy)):
                estimate[other] += fit(noisy[other] - estimate[other])


class _Fit(NamedTuple):
    """Local least squares on one (..., Y, X) shape, wherever that is worth its noise."""

    shape: Floats
    weights: Floats

    @classmethod
    def of(cls, shape: Floats, residual: Floats) -> _Fit | None:
        """`residual` is that of the frame or channel whose estimate holds the `shape`."""
        if min(shape.shape[-2:]) < _CELL:
            return None
        energy = _pooled(np.square(shape))
        if not energy.max() > _TRACE**2:
            return None
        # The whole of a shape follows its strongest part.
        strongest, missed = local_maximum(energy), _pooled(residual * shape)
        seen = local_maximum((energy + missed) / np.sqrt(np.maximum(energy, _TRACE**2)))
        around = ndimage.uniform_filter(energy, _AROUND, axes=(-2, -1))
        energy = np.maximum(energy, strongest / 4 + np.float32(1e-9))
        share = _ramp(seen, _CLEAR) * _ramp(missed / np.sqrt(energy), _DIMMED)
        share *= _ramp(strongest / np.maximum(around, 1e-9), _LONE)
        share = np.maximum(share, _ramp(np.sqrt(strongest), _STRONG))
        return cls(shape, share / energy) if share.any() else None

    def __call__(self, residual: Floats) -> Floats:
        heights = _pooled(residual * self.shape) * self.weights
        return self.shape * enlarged(heights, residual.shape[-2:], _CELL)


def _ramp(values: NDArray[np.floating], ends: tuple[float, float]) -> Floats:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _pooled(products: Floats) -> Floats:
    """Sums under a Gaussian window of height 1 about each cell."""
    widths = [_DEEP_REACH * (n > 1) for n in products.shape[:-2]] + [_REACH] * 2
    volume = math.prod(math.sqrt(2 * math.pi) * width for width in widths if width)
    cells = binned(binned(products)) * np.float32(4 * volume)
    return ndimage.gaussian_filter(cells, widths, mode="constant", truncate=3)


def lost_events(removed: Floats) -> Floats | None:
    """The part of what was `removed` from a frame that white noise of variance 1 cannot explain.

    Boxes of 2 to 16 pixels are tested, each half a side from the next. Around those that stand
    out, the residual is returned at that scale, as far as its local power exceeds the noise's.
    """
    lost = None
    level = removed
    for scale in range(_SCALES):
        if min(level.shape) < 2:
            break
        pairs = level[:-1] + level[1:]
        score: Floats = np.abs(pairs[:, :-1] + pairs[:, 1:]) * np.float32(0.5)
        if score.max() > _SIGNIFICANT[0]:
            found = _returned(removed if lost is None else removed - lost, score, scale)
            lost = found if lost is None else lost + found
            level = removed - lost
            for _ in range(scale):
                level = binned(level)
        level = binned(level)
    return lost


def _returned(residual: Floats, score: Floats, scale: int) -> Floats:
    low, high = _SIGNIFICANT
    found = np.zeros_like(residual)
    regions, _ = ndimage.label(ndimage.maximum_filter(score > low, 5))
    side = 2**scale
    for number, (rows, cols) in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[rows, cols] == number
        weight = min((float(score[rows, cols][inside].max()) - low) / (high - low), 1.0)
        cells = ndimage.maximum_filter(np.pad(inside, ((0, 1), (0, 1))), 2)
        mask = np.kron(cells, np.ones((side, side), np.float32))
        at = np.s_[
            rows.start * side : (rows.stop + 1) * side, cols.start * side : (cols.stop + 1) * side
        ]
        part = residual[at]
        # A box mean of white noise has the variance 1 / width**2.
        width = max(side - 1, 1)
        smooth = ndimage.uniform_filter(part, width)
        power = ndimage.uniform_filter(np.square(smooth), 2 * side + 1) * width**2
        gain = 1 - 1 / np.maximum(np.square(power / 1.5), 1)
        found[at] += weight * mask * gain * smooth
    return found
