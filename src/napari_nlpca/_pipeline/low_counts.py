"""Below about ten photons a pixel, where the Anscombe transform stops stabilising.

After Azzari and Foi (2016, doi:10.1109/LSP.2016.2580600): binned pixels hold more photons, so the
binned frame is denoised first, and mixed into the data it fills the gaps between single photons.
Here the binning is recursive, which costs a third more than one pass, and the mixed-in estimate is
taken out again afterwards, so that it blurs nothing.

Each step fades in with the number of photons, and is skipped only when its weight is zero
everywhere. So no decision jumps between frames, or between a crop and the whole.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import numpy as np
from scipy import ndimage

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._patches.pixels import gaussian_mean, local_maximum
from napari_nlpca._pipeline.stabilise import Array

# These constants are fitted by hand, on the `low_counts` benchmark.

# Photons a pixel between which the binned estimate fades out: of the mixture, of the result's large
# scales, and of all its scales.
_MIXING = (1.0, 48.0)
_LARGE_SCALES = (1.0, 16.0)
_ALL_SCALES = (0.2, 2.0)
# Photons a pixel, in a frame's darkest 8 x 8 block, between which binning is given up.
_DARKEST = (8.0, 16.0)
BINNINGS = 3
_SMALLEST = 12
_COUNTS = NoiseModel(kind="poisson-gaussian", gain=1.0)


class FewPhotons:
    """A frame in photons, in which read noise counts as photons that are always there."""

    def __init__(self, values: Array, model: NoiseModel, weight: float) -> None:
        self._model, self._dark = model, -model.intercept / model.gain
        self._photons = (values - self._dark) / model.gain
        self.binned, self.binned_model = _binned(self._photons), _binned_model(model)
        self._darkest = _binned(_binned(self.binned)).min() / 64
        self.weight = weight * (1 - float(_ramp(self._darkest, *_DARKEST)))

    @classmethod
    def find(cls, values: Array, model: NoiseModel, weight: float, binnings: int) -> Self | None:
        """The frame, if it is dark enough for binning to help with up to `weight`."""
        if model.curve is not None or model.contrast or not (model.gain and binnings):
            return None
        if (
            min(values.shape) < _SMALLEST
            or model.variance(values.min()) > _DARKEST[1] * model.gain**2
        ):
            return None
        few = cls(values, model, weight)
        return few if few.weight else None

    def guide(self, coarse: Array) -> None:
        """Take the estimate of `binned`, which all that follows needs."""
        self._coarse, self._pilot = coarse, _unbinned(coarse, self._photons.shape)
        # Levels far below zero photons mean a wrong offset, not darkness: their detail has to stay.
        around = local_maximum(np.abs(coarse) / 4)
        self._around = gaussian_mean(around, 1.5, 3)

    @property
    def too_few(self) -> bool:
        """Whether single pixels have nothing to add to `pilot`."""
        return bool(self.weight == 1 and self._around.max() <= _ALL_SCALES[0])

    @property
    def pilot(self) -> Array:
        return self._dark + self._model.gain * self._pilot

    def mix(self) -> tuple[Array, NoiseModel]:
        """The data with the pilot mixed in, and their noise, which the detector no longer clips."""
        # Read noise below zero photons would make deep pits in the transform: black dots.
        pits = np.maximum(4 * min(self._darkest + 0.5, 0.0) - self._photons, 0.0)
        # The share follows each pixel's own level: one that varied otherwise would draw halos. With
        # the last factor, the mixture's variance still equals its mean.
        self._share = share = self.weight * (1 - _ramp(np.abs(self._pilot), *_MIXING))
        mixed = (self._photons + self.weight * pits + share * self._pilot) * (1 + share)
        unclipped = dataclasses.replace(self._model, clip=(None, None))
        return self._dark + self._model.gain * mixed, unclipped

    def unmix(self, estimate: Array) -> Array:
        """The frame's estimate, from that of the mixture."""
        shape, share, pilot = estimate.shape, self._share, self._pilot
        estimate = (estimate - self._dark) / self._model.gain / (1 + share) - share * pilot
        # The binned estimate is the better one at large scales, and at all when photons are rare.
        need = self.weight * _spread(1 - _ramp(self._around, *_LARGE_SCALES), shape)
        missed = gaussian_mean(self._coarse - _binned(estimate), 0.8, 2)
        estimate += need * _unbinned(missed, shape)
        if self._around.min() < _ALL_SCALES[1]:
            sparse = _spread(1 - _ramp(self._around, *_ALL_SCALES), shape)
            estimate += need * sparse * (pilot - estimate)
        return self._dark + self._model.gain * estimate


def _ramp(photons: Array, start: float, stop: float) -> Array:
    """0 up to `start` and 1 from `stop`, even in the logarithm between."""
    return np.minimum(np.log(np.maximum(photons / start, 1.0)) / math.log(stop / start), 1.0)


def _binned(frame: Array) -> Array:
    """Sums of 2 x 2 pixels. An odd side repeats the line before its last, which has other noise."""
    if frame.shape[0] % 2 or frame.shape[1] % 2:
        frame = np.pad(frame, [(0, side % 2) for side in frame.shape], mode="reflect")
    pairs = frame[::2] + frame[1::2]
    return pairs[:, ::2] + pairs[:, 1::2]


def _unbinned(sums: Array, shape: tuple[int, ...]) -> Array:
    """A smooth frame with these sums: each is shared out along a quartic through its neighbours."""
    lines = sums / 4
    for _ in range(2):
        wide = np.concatenate([lines.T[1::-1], lines.T, lines.T[:-3:-1]])
        tilt = (wide[3:-1] - wide[1:-3]) * (22 / 128) - (wide[4:] - wide[:-4]) * (3 / 128)
        # No steeper than the step to either neighbour, or bright edges would ring in the dark.
        steps = np.abs(wide[2:-1] - wide[1:-2])
        limit = np.minimum(steps[1:], steps[:-1])
        tilt = np.minimum(np.maximum(tilt, -limit), limit)
        lines = _interleaved(wide[2:-2] - tilt, wide[2:-2] + tilt)
    return lines[: shape[0], : shape[1]]


def _spread(weights: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation to twice the size."""
    for _ in range(2):
        wide = np.concatenate([weights.T[:1], weights.T, weights.T[-1:]])
        steps = (wide[1:] - wide[:-1]) / 4
        weights = _interleaved(wide[1:-1] - steps[:-1], wide[1:-1] + steps[1:])
    return weights[: shape[0], : shape[1]]


def _interleaved(even: Array, odd: Array) -> Array:
    lines = np.empty_like(even, shape=(2 * len(even), even.shape[1]))  # Transposed, if they are.
    lines[::2], lines[1::2] = even, odd
    return lines


def _binned_model(model: NoiseModel) -> NoiseModel:
    """The noise of binned photon counts. Correlated pixels add up to more than their variances."""
    if model.correlation is None:
        return _COUNTS
    widths = [(1 + (side // 2 + 1) % 2,) * 2 for side in model.correlation.shape]
    overlaps = np.outer([1, 2, 1], [1, 2, 1]) / 4
    summed = ndimage.correlate(np.pad(model.correlation, widths), overlaps, mode="constant")
    covariance = summed[::2, ::2]
    gain = max(covariance.max(), 0.05)
    covariance[covariance.shape[0] // 2, covariance.shape[1] // 2] = gain
    return dataclasses.replace(_COUNTS, gain=gain, correlation=np.clip(covariance / gain, -1, 1))
