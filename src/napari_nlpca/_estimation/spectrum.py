"""The noise's power spectrum, and from it the correlation of neighbouring pixels.

The flattest cells show the noise plus whatever is left of the scene. Noise is the same in flat and
in busy cells, is Gaussian at each frequency, and has a smooth spectrum; a scene grows, is sparse
and has peaks. No one of these signs is safe, so a fitted network weighs them all, and gives the
power at each frequency with its standard error.

A spectrum here is a 9 x 9 array from zero frequency to the highest, down and across, and is the
mean of the two diagonal directions.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from typing import Self

import numpy as np
from scipy import fft, ndimage

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.network import fitted
from napari_nlpca._estimation.periodogram import (
    ACROSS,
    DOWN,
    RADIUS,
    SIDE,
    STEP,
    Cells,
    expected_power,
    smoothed,
)

#: How many pixels an estimated correlation reaches.
REACH = 12
#: No frequency is taken to have less than this of the noise's mean power. It bounds the gain and
#: the length of the whitening filter. Fitted on real frames.
FLOOR = 0.025
# The root mean square departure, in standard errors, between which a spectrum that was assumed
# gives way to the measured one. Fitted: see `benchmarks/fit_estimator.py thresholds`.
_DEPARTURE = (0.85, 1.15)
# The margin in standard errors, and the largest error that counts. Fitted by hand on real frames.
_CAUTION, _MOST_ERROR = 2.0, 0.3
_SLOW = (3, 5)  # Fitted likewise: the frequencies of a cell between which they stop being slow.

_SHAPE = (STEP + 1, STEP + 1)
_ROWS, _COLS = np.indices(_SHAPE)
_RADII = np.hypot(_ROWS, _COLS)
# How many of a cell's frequencies each entry of a spectrum stands for, as a share of all.
_SHARES = np.outer(*[np.r_[1, [2] * (STEP - 1), 1]] * 2) / SIDE**2


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The log of the noise's power, relative to a rough variance, and its standard error."""

    log_power: Floats
    std_error: Floats

    @classmethod
    def of(cls, cells: Cells, variance: Floats) -> Self:
        """Measure `cells`, in which the noise is about proportional to `variance`."""
        signs, start = features(cells, variance)
        correction, log_error = fitted("spectrum")(signs[None])[0].T.reshape(2, *_SHAPE)
        return cls(start + correction, np.exp(log_error))

    def with_temporal(self, temporal: Spectrum) -> Spectrum:
        """This and the spectrum of frame differences, each weighted by its precision.

        Differences are free of texture, but miss a fixed pattern and whatever noise the frames
        share, so they are a lower bound. They are first raised to the level that single frames
        show.
        """
        own, other = self.std_error**-2, temporal.std_error**-2
        excess = self.log_power - temporal.log_power
        shared = max(np.average(excess, weights=_SHARES / (1 / own + 1 / other)), 0.0)
        mean = temporal.log_power + (own * excess + other * shared) / (own + other)
        error = np.minimum(self.std_error, temporal.std_error)
        return Spectrum(np.maximum(mean, temporal.log_power), error)

    def departure(self, correlation: Floats | None) -> float:
        """How far this is from the shape that `correlation` gives, in standard errors.

        It is the root of the reduced chi-squared of the difference in the logarithms, less their
        mean. Slow frequencies, where the scene is, count as much as fast ones, which are more.
        """
        difference = self.log_power - _log_power(correlation)
        weights = _SHARES / np.maximum(_RADII, 1)
        difference -= np.average(difference, weights=weights / self.std_error**2)
        return float(np.sqrt(np.average((difference / self.std_error) ** 2, weights=weights)))

    def revise(self, correlation: Floats | None, patience: float = 1.0) -> Floats | None:
        """`correlation` itself while this agrees with it, and by degrees its own as it does not.

        `patience` widens the limits.
        """
        weight = np.interp(self.departure(correlation) / patience, _DEPARTURE, (0, 1))
        if not weight:
            return correlation
        return autocorrelation(weight * self.log_power + (1 - weight) * _log_power(correlation))

    def with_margin(self, correlation: Floats, caution: float = 1.0) -> tuple[Floats, float]:
        """`correlation` raised where this spectrum is unsure, and the factor of its variance.

        Too little power at a frequency costs far more than too much. `caution` scales the margin
        of the slow frequencies, where the scene is.
        """
        log_power = _log_power(correlation)
        margin = _CAUTION * np.minimum(self.std_error, _MOST_ERROR)
        margin *= np.interp(_RADII, _SLOW, (caution, 1))
        shares = _SHARES * np.exp(log_power)
        margin = np.maximum(margin - np.average(margin, weights=shares * _RADII**4), 0)
        return autocorrelation(log_power + margin), float(
            np.average(np.exp(margin), weights=shares)
        )

    @property
    def variance(self) -> float:
        """The mean power, which is the noise's variance over the rough one."""
        return float(np.sum(_SHARES * np.exp(self.log_power)))

    @property
    def doubt(self) -> float:
        """The likely error of the noise's variance, as a fraction of it."""
        return float(np.average(self.std_error, weights=_SHARES * np.exp(self.log_power)))


def fold(power: Floats) -> Floats:
    """Spectra from the powers of cells, which lie along the last axis."""
    return (power @ _folding()).reshape(*power.shape[:-1], *_SHAPE)


def floored(spectrum: Floats) -> Floats:
    """The log of spectra whose faintest frequencies, which do not matter, are all alike."""
    mean = np.sum(spectrum * _SHARES * (_RADII > 1.5), axis=(-2, -1), keepdims=True)
    return np.log(spectrum + FLOOR / 5 * mean + 1e-30)


def autocorrelation(log_power: Floats) -> Floats:
    """The autocorrelation, out to `REACH` pixels, of noise that gives cells this spectrum."""
    taper = np.cos(np.pi / 2 * np.maximum(np.arange(REACH + 1) / (REACH + 1) * 2 - 1, 0)) ** 2

    def through(logs: Floats) -> Floats:
        spectrum = np.exp(_refining() @ logs @ _refining().T)
        lags = fft.idctn(spectrum, type=1)[: REACH + 1, : REACH + 1] * np.outer(taper, taper)
        # Cutting the lags short must not make any frequency's power negative.
        lowest = fft.dctn(np.pad(lags, (0, 4 * SIDE - REACH)), type=1).min()
        lags[0, 0] += max(spectrum.min() / 2 - lowest, 0.0)
        return np.pad(lags, (REACH, 0), "reflect")

    # The window blurs a cell's spectrum. One step of Van Cittert's iteration undoes most of that.
    log_power = log_power - log_power.max()
    covariance = through(2 * log_power - np.log(fold(expected_power(through(log_power)))))
    return covariance / covariance[REACH, REACH]


def features(cells: Cells, variance: Floats) -> tuple[Floats, Floats]:
    """What the network sees of each frequency, and the log spectrum that it corrects.

    Cells are ranked twice: by how quiet they are, which finds flat areas in even noise, and by the
    shape of their spectrum, which finds them in uneven noise. The numbers here only lay out what
    is measured; the fit gives them their meaning.
    """
    scene = (RADIUS > 0) / (RADIUS**2 + 0.15**2)

    def nearby(weights: Floats, width: float) -> Floats:
        own = cells.power @ (weights / weights.sum()).astype(np.float32) / variance * cells.valid
        return smoothed(own, width)[cells.valid] / smoothed(cells.valid, width)[cells.valid] + 1e-20

    power = cells.power.reshape(-1, len(RADIUS)) if cells.valid.all() else cells.power[cells.valid]
    scale = 1 / variance[cells.valid]
    typical = _strata(power, scale, nearby(scene, 0.8), (0, 0.4))[0] + 1e-20
    audible = np.minimum(1 / typical, 10 / typical[RADIUS > 0.1].mean())
    coarse, fine = nearby(scene * audible, 0.8), nearby(RADIUS**2 * audible, 1.2)
    quiet = _strata(power, scale, coarse, (0, 0.08, 0.3, 0.65, 0.95))
    flat = _strata(power, scale / fine, coarse / fine, (0, 0.15, 0.45, 0.8)) * np.median(fine)
    loud = _strata(power, scale / fine, fine, (0, 0.33, 0.67, 1)) * np.median(fine)
    calm = np.argsort(coarse / fine)[: len(fine) // 2 : len(fine) // 1000 + 1]
    evened = power[calm] * (scale / fine)[calm, None].astype(np.float32) + 1e-20
    sparsity = fold(np.log(evened.mean(axis=0)) - np.log(evened).mean(axis=0))
    slant = np.abs(
        fold(np.log(flat[0] + 1e-20) * np.sign(DOWN) * (ACROSS % 0.5 > 0) * (DOWN < 0.5))
    )

    spectra = fold(np.concatenate([quiet, flat, loud]))
    spectra[:, 0, 0] = (spectra[:, 0, 1] + spectra[:, 1, 0]) / 2
    logs = floored(spectra)
    smooth = ndimage.gaussian_filter(logs, (0, 0.8, 0.8), mode="mirror")
    start = (logs[0] + logs[1] + logs[4]) / 3
    level = np.sum(start * _SHARES)
    radial = [np.sum(start * _ring(radius)) for radius in range(12)]
    beside = [
        ndimage.map_coordinates(smooth[0], [_ROWS * by, _COLS * by], order=1, mode="nearest")
        for by in (0.6, 1.4, 2.0)
    ]
    spread = np.log(np.quantile(fine, (0.03, 0.2, 0.5, 0.8, 0.97)))
    contrast = np.var(cells.level[cells.valid]) * np.median(scale) / np.exp(radial[3])
    signs = [
        start - level,
        *(3 * (each - start) for each in (logs[0], logs[4], smooth[0], smooth[4])),
        *(3 * (smooth[n + 1] - smooth[n]) for n in (0, 1, 2, 4, 5, 7, 8)),
        *(each - start for each in beside),
        ndimage.median_filter(start, 3, mode="mirror") - start,
        np.interp(_RADII, range(12), radial) - start,
        start[6:].mean(axis=0) + start[:, 6:].mean(axis=1)[:, None] - start[6:, 6:].mean() - start,
        ndimage.minimum_filter(start, 3, mode="mirror") - start,
        ndimage.grey_opening(start, 4, mode="mirror") - start,
        np.quantile(start, 0.15) - start,
        np.quantile(start, 0.4) - start,
        3 * ndimage.gaussian_filter(sparsity, 0.6, mode="mirror"),
        3 * sparsity,
        3 * slant,
        *(np.exp(-_RADII / 2), _RADII / 8, np.minimum(_ROWS, _COLS) / 8),
        *np.diff(np.take(radial, (1, 2, 3, 4, 6, 8, 10))),
        *np.diff(spread),
        np.log(contrast + 1e-3) / 2,
        np.log(scale).std(),
        *_moments(cells),
        10 / np.sqrt(len(fine)),
    ]
    table = np.stack(np.broadcast_arrays(*signs), axis=-1).reshape(start.size, -1)
    return np.arcsinh(table).astype(np.float32), start


def _moments(cells: Cells) -> tuple[float, float]:
    """The size of the skewness, and the log of the kurtosis, of small blocks about their cell."""
    quarters = cells.quarters[:, 1:-1:2, 1:-1:2][:, : cells.valid.shape[1], : cells.valid.shape[2]]
    steps = (quarters - cells.level)[cells.valid].astype(np.float64)
    steps /= steps.std() + 1e-30
    squares = steps**2
    return abs(float(np.mean(squares * steps))), np.log(np.mean(squares**2) / 3 + 0.1)


def _strata(power: Floats, scale: Floats, scores: Floats, quantiles: tuple[float, ...]) -> Floats:
    """The mean of `scale` times `power` between neighbouring `quantiles` of `scores`."""
    order = np.argsort(scores)
    weights = np.zeros((len(quantiles) - 1, len(order)), np.float32)
    for row, (low, high) in zip(weights, itertools.pairwise(quantiles), strict=True):
        members = order[int(low * len(order)) : max(int(high * len(order)), 12)]
        row[members] = scale[members] / len(members)
    return (weights @ power).astype(np.float64)


def _log_power(correlation: Floats | None) -> Floats:
    return floored(np.maximum(fold(expected_power(correlation)), 0))


@functools.cache
def _ring(radius: int) -> Floats:
    weights = np.maximum(1 - np.abs(_RADII - radius), 0) * _SHARES
    return weights / weights.sum()


@functools.cache
def _folding() -> Floats:
    entry = np.rint(np.abs(DOWN) * SIDE * _SHAPE[1] + ACROSS * SIDE)
    members = entry[:, None] == np.arange(_SHARES.size)
    return members / members.sum(axis=0)


@functools.cache
def _refining() -> Floats:
    """Cubic interpolation of a spectrum's side to four times as many frequencies."""
    places = [np.arange(4 * STEP + 1) / 4]
    units = np.eye(STEP + 1)
    return np.array([ndimage.map_coordinates(unit, places, mode="mirror") for unit in units]).T
