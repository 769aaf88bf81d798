"""Transforms that give noise a variance of 1 at every level, and inverses that keep the mean.

Each is the integral of 1 / (standard deviation) over the level. A denoiser estimates the mean of
the transformed values, which is not the transform of the mean, so the way back is never the
algebraic inverse alone (Mäkitalo and Foi 2013, doi:10.1109/TIP.2012.2202675).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._patches.pixels import anscombe, inverse_anscombe
from napari_nlpca._pipeline.stabilise_curve import (
    NORMAL,
    REACH,
    WEIGHTS,
    clipped_table,
    curve_table,
)

Array = NDArray[np.float64]

_BIAS_STEPS = 8192


class Stabiliser(Protocol):
    """A transform to noise of variance 1, and the way back."""

    def forward(self, values: Array) -> Array:
        """Stabilise the noisy values of a frame."""

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        """The mean level, from values that have lost the share `removed` of their variance."""


def stabiliser(model: NoiseModel, centre: float = 0.0) -> Stabiliser:
    """The transform for a model that has some noise, most precise at levels near `centre`."""
    if model.curve is not None:
        return curve_table(model.curve[0].tobytes(), model.curve[1].tobytes(), model.clip)
    if model.contrast > 1e-6:
        return Logarithm(model.contrast, model.gain, model.intercept)
    transform: Stabiliser
    if model.gain > 1e-100 * math.sqrt(abs(model.intercept)):
        transform = Anscombe(model.gain, model.intercept, centre, model.read_noise or 0.0)
    else:
        transform = Scaling(math.sqrt(float(model.variance(centre))) or 1.0, centre)
    for limit, side in zip(model.clip, (1, -1), strict=True):
        # Where there are hardly any photons, the noise already has a floor that Anscombe knows.
        if limit is not None and model.variance(limit) > 2 * model.gain**2:
            transform = Clipped(transform, limit, side)
    return transform


class Clipped:
    """`inner`, then a stretch near a clipping limit, where the noise has lost one of its tails.

    `side` is 1 if the values lie above `limit`, and -1 if below. The inverse returns the mean of
    the clipped values, as an average of many frames would; it does not guess what lay beyond.
    """

    def __init__(self, inner: Stabiliser, limit: float, side: int) -> None:
        self.inner, self.side = inner, side
        self.limit = float(inner.forward(np.array([limit]))[0])

    def forward(self, values: Array) -> Array:
        return self._near_limit(self.inner.forward(values), clipped_table().forward)

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        stable = self._near_limit(stable.copy(), lambda z: clipped_table().inverse(z, removed))
        return self.inner.inverse(stable, removed)

    def _near_limit(self, stable: Array, change: Callable[[Array], Array]) -> Array:
        near = stable < self.limit + REACH if self.side > 0 else stable > self.limit - REACH
        if near.any():
            stable[near] = self.limit + self.side * change(self.side * (stable[near] - self.limit))
        return stable


class Scaling:
    """Gaussian noise only has to be divided by its standard deviation."""

    def __init__(self, sigma: float, centre: float) -> None:
        self.sigma, self.centre = sigma, centre

    def forward(self, values: Array) -> Array:
        return (values - self.centre) / self.sigma

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        return stable * self.sigma + self.centre


class Anscombe:
    """The generalised Anscombe transform, 2 sqrt(photons + 3/8), less its value at `centre`.

    The difference of roots is written as a quotient, which loses no digits and becomes `Scaling`
    as the gain goes to 0. Below zero photons, where only read noise or a poor model leads, the
    transform goes on as a straight line, so that it discards nothing.
    """

    def __init__(
        self, gain: float, intercept: float, centre: float, read_noise: float = 0.0
    ) -> None:
        self.gain = float(gain)
        self.dark = -intercept / self.gain  # The level whose variance is zero.
        self.centre = float(max(centre, self.dark))
        self.root = math.sqrt(max(gain * self.centre + intercept, 0.0) + 3 / 8 * gain**2)
        # Beyond a few photons of read noise the bias is a quarter of a photon at every level.
        self.read_photons = round(min(read_noise / gain, 4.0), 2)

    def forward(self, values: Array) -> Array:
        stable = np.empty(np.shape(values))
        anscombe(_flat(values), self.gain, self.dark, self.centre, self.root, stable.reshape(-1))
        return stable

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        bias = removed * self.gain * _anscombe_bias(self.read_photons)
        values = np.empty(np.shape(stable))
        inverse_anscombe(_flat(stable), self.gain, self.centre, self.root, bias, values.reshape(-1))
        return values


def _flat(values: Array) -> Array:
    """In the one layout that the kernels are compiled for."""
    return np.require(values, np.float64, ["C", "W"]).reshape(-1)


@functools.lru_cache(maxsize=16)
def _anscombe_bias(read_noise: float) -> Array:
    """The exact unbiased inverse less the algebraic one, in photons.

    It is tabulated against sqrt(3/8) / sqrt(photons + 3/8), from 0 (bright) to 1 (dark).
    """
    means = np.linspace(0.0, 8.0, 161) ** 2
    counts = np.arange(130.0)
    probabilities = np.exp(special.xlogy(counts, means[:, None]) - special.gammaln(counts + 1))
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    photons = counts[:, None] + read_noise * NORMAL + read_noise**2
    dark_root = math.sqrt(3 / 8)
    roots = np.sqrt(np.maximum(photons, 0) + 3 / 8) + np.minimum(photons, 0) / (2 * dark_root)
    expected = (probabilities * (roots * WEIGHTS).sum(axis=1)).sum(axis=1)
    bias = means + read_noise**2 - (expected**2 - 3 / 8)
    return np.interp(
        np.linspace(0.0, 1.0, _BIAS_STEPS + 1),
        np.r_[0.0, dark_root / expected[::-1]],
        np.r_[0.25, bias[::-1]],
    )


class Logarithm:
    """For speckle: the logarithm, which turns into asinh where there is added noise as well.

    With u = level + gain / (2 contrast²), the variance is contrast² (u² - gap), and the integral
    of 1 / sqrt(u² - gap) is log(u + sqrt(u² - gap)).
    """

    def __init__(self, contrast: float, gain: float, intercept: float) -> None:
        self.contrast = contrast
        self.shift = gain / (2 * contrast**2)
        self.gap = self.shift**2 - intercept / contrast**2
        self.spread, self.shortfall = _log_speckle_moments(contrast)

    def forward(self, values: Array) -> Array:
        u = values + self.shift
        if self.gap < 0:
            knee = math.sqrt(-self.gap)
            return (
                np.arcsinh(_lifted(u, self.contrast, knee) / knee) + math.log(knee)
            ) / self.spread
        dark = math.sqrt(self.gap)
        lit = _lifted(u - dark, self.contrast)
        return np.log(lit + dark + np.sqrt(lit) * np.sqrt(lit + 2 * dark)) / self.spread

    def inverse(self, stable: Array, removed: float = 1.0) -> Array:
        grown = np.exp(np.clip(stable * self.spread, -700.0, 700.0))
        u = (grown + self.gap / grown) / 2
        return u * math.exp(removed * self.shortfall) - self.shift


def _lifted(values: Array, contrast: float, added_noise: float = 0.0) -> Array:
    """`values` held above a fraction of their surroundings.

    Speckle's nulls, let alone zeros and negatives, would be deep pits in the logarithm, which a
    denoiser takes for structure. At an edge, the darker side sets the floor.
    """
    size = np.abs(values)
    around = ndimage.correlate1d(ndimage.correlate1d(size, np.ones(3), 0), np.ones(3), -1)
    floor = ndimage.minimum_filter(around, 3) / 9 * 0.25 * min(contrast, 1.0) ** 2
    if added_noise:
        return np.maximum(values, floor - 4 * added_noise)
    return np.maximum(values, np.maximum(floor, 1e-9 * size.max() or 1.0))


@functools.lru_cache(maxsize=16)
def _log_speckle_moments(contrast: float) -> tuple[float, float]:
    """The spread of lifted log speckle, and how far its mean lies below the log of the level.

    The floor depends on the neighbours, so there is no closed form: this measures a flat field
    made of the gamma distribution's quantiles in a fixed shuffled order.
    """
    looks, side = contrast**-2, 96
    shares = np.random.default_rng(0).permutation((np.arange(side**2) + 0.5) / side**2)
    field = special.gammaincinv(looks, shares).reshape(side, side) / looks
    logs = np.log(_lifted(field, contrast))
    return float(logs.std()), -float(logs.mean())
