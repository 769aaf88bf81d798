"""Where, and at which scales, two aligned frames differ by no more than their noise."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_nlpca._joint import pyramid
from napari_nlpca._joint.pyramid import Image

#: Octaves that are compared and fused. Anything coarser always comes from the frame itself.
BANDS = 6

# A weight falls from 1 to 0 between these excesses of energy, in standard deviations.
_DOUBT, _REFUSAL = 2.5, 5.0
# How far the noise model may be off in each band, as a share of the energy.
_TOLERANCES = (0.05, 0.09, 0.16, 0.27, 0.4, 0.5)
# Correlation is measured over a few pixels, so at coarse scales its power is an extrapolation.
# There the tolerance grows by this much for each doubling of the power over white noise's.
_COLOUR_TOLERANCES = (0.0, 0.0, 0.02, 0.06, 0.12, 0.18)
# A smaller lack of energy in a difference is put down to the model, not to a fixed pattern.
_SURELY_SHARED = 0.15
# The side of the simulated noise on which the tests are calibrated.
_TRIAL_SIDE = 512


class Agreement:
    """Tests the differences between one frame and each of its neighbours."""

    def __init__(
        self, variance: Image, least: float, correlation: NDArray[np.float64] | None
    ) -> None:
        """`variance` is that of the frame's noise at each pixel, and is raised to `least`."""
        self._lit = _windows((variance >= least).astype(np.float32))[-1] > 0.95
        key = None if correlation is None else (correlation.tobytes(), correlation.shape)
        self._calibration = _calibrate(key)
        self._tolerances = [
            base + growth * max(math.log2(power / white), 0)
            for base, growth, (power, _), (white, _) in zip(
                _TOLERANCES, _COLOUR_TOLERANCES, self._calibration, _calibrate(None), strict=True
            )
        ]
        self._precisions = []
        variance = np.maximum(pyramid.smooth(variance), least)
        for power, _ in self._calibration:
            self._precisions.append(1 / (2 * power * variance))
            variance = pyramid.reduce(variance)

    def weights(self, difference: Sequence[Image]) -> list[Image]:
        """For each band of a difference, a map from 1 (only noise) to 0 (the scene has changed)."""
        maps = []
        for number, band in enumerate(difference):
            energies = _windows(band * band * self._precisions[number])
            spreads = self._calibration[number][1]
            weights = np.ones_like(energies[-1])
            for width in reversed(range(len(energies))):
                spread = math.hypot(spreads[width], self._tolerances[number])
                excess = (energies[width] - 1) / spread
                weights = np.minimum(weights, (_REFUSAL - excess) / (_REFUSAL - _DOUBT)).clip(0)
                weights = pyramid.expand(weights, (energies[width - 1] if width else band).shape)
            maps.append(weights)
        # Fine detail is too faint for its own test to notice that it belongs to another scene.
        # So the finest band is also refused wherever all from the third on are.
        related = maps[-1]
        for number in reversed(range(BANDS - 1)):
            related = pyramid.expand(related, maps[number].shape)
            if number >= 2:
                related = np.maximum(related, maps[number])
        np.minimum(maps[0], related, out=maps[0])
        return maps

    def shared(self, difference: Sequence[Image]) -> float:
        """The share of the noise that is missing from a difference: both frames have it."""
        energy = _windows(difference[0] ** 2 * self._precisions[0])[-1][self._lit]
        missing = 1 - float(np.median(energy)) if energy.size else 0.0
        return max(missing - _SURELY_SHARED, 0.0) / (1 - _SURELY_SHARED)


def _windows(energy: Image) -> list[Image]:
    """Local means of `energy` over three widths, each on a grid half as fine as the one before."""
    means = []
    for _ in range(3):
        energy = pyramid.smooth(pyramid.reduce(energy))
        means.append(energy)
    return means


@functools.lru_cache(maxsize=16)
def _calibrate(key: tuple[bytes, tuple[int, ...]] | None) -> list[tuple[float, list[float]]]:
    """For noise of variance 1: each band's power, and the relative spread of its `_windows`.

    The filters, the decimation and the noise's correlation all bear on these, so they are
    measured, on a fixed draw of such noise.
    """
    noise = np.random.default_rng(0).standard_normal((_TRIAL_SIDE, _TRIAL_SIDE))
    if key is not None:
        spectrum = np.abs(fft.rfft2(np.frombuffer(key[0]).reshape(key[1]), noise.shape))
        noise = fft.irfft2(fft.rfft2(noise) * np.sqrt(spectrum + 1e-3))
    calibration = []
    for band in pyramid.split(noise.astype(np.float32), BANDS):
        power = float(np.mean(band * band))
        # The widest windows of the coarsest bands are too few to show their spread, which
        # about halves from one width to the next.
        spreads = [float(mean.std()) / power for mean in _windows(band * band)]
        calibration.append((power, [max(s, spreads[0] / 2.5**n) for n, s in enumerate(spreads)]))
    return calibration
