"""Measure the noise's power at each frequency, in the blocks that hold least of the scene.

Choosing blocks for their low power would bias that power. But the parts of a block that are even
and odd about its centre are independent in any stationary Gaussian noise, so each part is measured
in blocks that were chosen by the other part, and by the blocks around.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Self

import numpy as np
from scipy import fft, ndimage

from napari_nlpca._estimation.blocks import Blocks, Floats, Indices, expected_power, frequencies

SIDE = 16
SHAPE = (SIDE, SIDE)
#: How many pixels an estimated correlation reaches.
REACH = 12
#: Correlated noise is not measured at frequencies where it has less than this of its mean power.
FAINT = 0.15

_FREQUENCY = frequencies(SHAPE).reshape(SHAPE)
_RING = np.rint(_FREQUENCY * 24).astype(np.intp)
_EVEN = np.add.outer(np.arange(SIDE), np.arange(SIDE)) % 2 == 0
# A scene has most of its power at low frequencies, so that is where to look for it.
_SCENE = np.where(_FREQUENCY > 0, 1 / (_FREQUENCY**2 + 0.15**2), 0.0)
_FLATTEST, _NEXT = 0.12, 0.35
_STIFFNESS = 10.0
_SHADING = 0.04


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """The mean powers of the flattest blocks and of the next flattest, over rough variances.

    Attributes
    ----------
    count : int
        How many blocks `flattest` is the mean of.
    calm : array
        Blocks that lie among flat ones, whatever they hold themselves.
    scene : float
        The variance of the blocks' means, over what the flattest blocks' spectrum would give it.
        About 1 for pure noise, a few for an even texture, and tens to thousands for a scene.
    """

    flattest: Floats
    next_flattest: Floats
    count: int
    calm: Indices
    scene: float

    @classmethod
    def of(cls, blocks: Blocks, variance: Floats) -> Self:
        """Measure `blocks`, in which the noise is about proportional to `variance`."""
        order = np.argsort(blocks.band(_SCENE.ravel()) / variance)
        typical = ndimage.gaussian_filter(_mean(blocks, variance, order[: len(order) // 4]), 0.7)
        halves = _halves(blocks, variance, _SCENE / typical)
        around = blocks.around(halves.mean(axis=0), 2)
        flattest, following, count = _ranked_means(blocks, variance, halves + around, _FLATTEST)
        calm = np.argsort(around)[: np.clip(3 * count, 400, 1000)]
        slowest = rings(flattest)[1] * np.median(variance[calm]) / SIDE**2
        return cls(flattest, following, count, calm, float(blocks.level.var() / slowest))

    def where_uneven(self, blocks: Blocks, variance: Floats) -> tuple[Self, float]:
        """The spectrum of noise whose strength changes across the frame, and how much it does.

        The quietest blocks of a CT slice lie in the air, and are nothing like the rest. Here
        blocks are chosen by the shape of their spectrum instead. The figure is the standard
        deviation of the log of the local power.
        """
        power = self.without_scene
        strong = (power > FAINT * power.mean()) & (_FREQUENCY > 0)
        split = np.quantile(_FREQUENCY[strong], 0.15)
        low, high = (
            _halves(blocks, variance, band / power / np.sum(band)) + 1e-3
            for band in (_SCENE * strong * (split >= _FREQUENCY), strong & (split < _FREQUENCY))
        )
        low_around, high_around = (blocks.around(band.mean(axis=0), 2) for band in (low, high))
        scores = (low + low_around) / (high + high_around)
        scores[high > 3 * high_around] = np.inf  # hot pixels and sharp spots
        # The noisier a place, the more its streaks matter.
        divisor = (high_around * variance) ** -0.5
        flattest, following, count = _ranked_means(blocks, divisor, scores, 2 * _FLATTEST)
        # Even noise shows as a floor that many blocks share, however many others hold texture.
        lowest, lower = np.log(np.quantile(high_around, [0.05, 0.35]))
        spread = (lower - lowest) / 1.26
        changed = dataclasses.replace(self, flattest=flattest, next_flattest=following, count=count)
        return changed, float(spread)

    @functools.cached_property
    def without_scene(self) -> Floats:
        """A smooth spectrum that follows the flattest blocks wherever they are free of the scene.

        Noise is the same in flat and in busier blocks, while the scene grows. So the rise from
        the flattest to the next flattest says how much of the scene is left, and how little to
        weight the frequency. Those of least weight, the lowest, are filled in by smoothness alone.
        """
        rise = np.log(self.next_flattest / self.flattest)
        strength = np.minimum(self.flattest / np.median(self.flattest), 1.0)
        rise -= np.average(rise, weights=(_FREQUENCY > 0.25) * strength)
        rise = np.maximum(ndimage.gaussian_filter(rise, 1.0), 0.0)
        # Slow shading can be in every block alike, and so show no rise.
        doubt = rise**2 + (_SHADING / np.maximum(_FREQUENCY, 0.01)) ** 4
        logs = np.log(self.flattest)
        target = (logs - np.minimum(rise, 1.0)).ravel()
        weights = prior = 1 / (self.std_error**2 + 0.03**2 + doubt).ravel()
        for _ in range(2):
            fitted = np.linalg.solve(np.diag(weights) + _STIFFNESS * _roughness(), weights * target)
            # Peaks are periodic patterns of the scene.
            weights = prior / (1 + np.maximum(target - fitted, 0) ** 2 * prior / 9)
        return np.exp(np.minimum(fitted.reshape(SHAPE), logs + 3 * self.std_error))

    @property
    def growth(self) -> float:
        """The log of the rise from the flattest blocks to the next, where the noise is strong."""
        strong = (self.without_scene > 2 * FAINT * self.without_scene.mean()) & (_FREQUENCY > 0.12)
        return float(np.log(self.next_flattest / self.flattest)[strong].sum() / (strong.sum() or 1))

    @property
    def std_error(self) -> float:
        """The sampling error of one frequency's power, as a fraction of it."""
        return float(np.sqrt(3.5 / self.count))


def autocorrelation(power: Floats) -> Floats:
    """The autocorrelation, out to `REACH` pixels, of noise that gives blocks the `power`."""
    taper = np.cos(np.pi / 2 * np.maximum(np.arange(REACH + 1) / (REACH + 1) * 2 - 1, 0)) ** 2

    def through(spectrum: Floats) -> Floats:
        lags = fft.idctn(np.pad(spectrum, (0, 1), "edge"), type=1)[: REACH + 1, : REACH + 1]
        lags *= np.outer(taper, taper)
        # Cutting the lags short must not make any frequency's power negative.
        lowest = fft.dctn(np.pad(lags, (0, 8 * SIDE - REACH)), type=1).min()
        lags[0, 0] += max(spectrum.min() / 2 - lowest, 0.0)
        return np.pad(lags, (REACH, 0), "reflect")

    # A block's frequencies are blurred by its small size; one correction undoes most of that.
    blurred = expected_power(through(power), SHAPE).reshape(SHAPE)
    covariance = through(power * power / blurred)
    return covariance / covariance[REACH, REACH]


def with_ramp(power: Floats) -> Floats:
    """`power` falling on towards zero frequency, as CT noise does, where the scene hides that."""
    profile = rings(power)
    dip = 1 + int(np.argmin(profile[1:5] / np.sqrt(np.arange(2, 6))))
    ramp = profile[dip] * (24 * _FREQUENCY + 1) / (dip + 1)
    radial = np.interp(24 * _FREQUENCY, np.arange(len(profile)), profile)
    return np.where(dip > 24 * _FREQUENCY, power * np.minimum(ramp / radial, 1.0), power)


def rings(power: Floats) -> Floats:
    """The mean power in rings 1/24 of a cycle a pixel apart."""
    return np.bincount(_RING.ravel(), power.ravel()) / np.bincount(_RING.ravel())


def _halves(blocks: Blocks, variance: Floats, weights: Floats) -> Floats:
    """The weighted power of each block's even part and of its odd part."""
    return np.array([2 * blocks.band((weights * h).ravel()) for h in (_EVEN, ~_EVEN)]) / variance


def _ranked_means(
    blocks: Blocks, variance: Floats, scores: Floats, share: float
) -> tuple[Floats, Floats, int]:
    """The mean power in the `share` of lowest scores, and in the next, by the other half's."""
    count = max(int(share * len(blocks)), min(len(blocks) // 3, 100))
    stop = max(int(_NEXT * len(blocks)), 2 * count)
    by_even, by_odd = np.argsort(scores, axis=1)
    first, second = (
        np.where(
            _EVEN, _mean(blocks, variance, by_odd[part]), _mean(blocks, variance, by_even[part])
        )
        for part in (np.s_[:count], np.s_[count:stop])
    )
    return first, second, count


def _mean(blocks: Blocks, variance: Floats, members: Indices) -> Floats:
    scale = (1 / variance[members]).astype(blocks.power.dtype)
    total = np.einsum("b,bk->k", scale, blocks.power[members])
    power = total.astype(np.float64).reshape(SHAPE) / len(members)
    power[0, 0] = (power[0, 1] + power[1, 0]) / 2
    return np.maximum(power, 1e-6 * power.mean() + 1e-30)


@functools.cache
def _roughness() -> Floats:
    """The squared Laplacian of a spectrum that is mirrored at zero frequency and at the top."""
    bend = np.eye(SIDE, k=1) + np.eye(SIDE, k=-1) - 2 * np.eye(SIDE)
    bend[0, 1], bend[-1, -1] = 2, -1
    laplacian = np.kron(bend, np.eye(SIDE)) + np.kron(np.eye(SIDE), bend)
    return laplacian.T @ laplacian
