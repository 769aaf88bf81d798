"""Let a denoiser of white noise remove correlated noise.

Dividing the frame's cosine transform by the noise's amplitude whitens it, as a short filter with
mirrored borders would, and multiplying undoes that exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_nlpca._estimation.spectrum import FLOOR
from napari_nlpca._estimation.streaks import streak_amplitude

Frame = NDArray[np.float32]
Denoiser = Callable[[Frame], Frame]


# The methods keep whatever stands a little above the noise, and no spectrum is known exactly.
# Fitted.
_MARGIN = 1.08


class Whitened:
    """A frame whose noise has variance 1, and as `frame` the same with white noise.

    If `cautious`, correlated noise is taken to be a little stronger than that.
    """

    def __init__(
        self, original: Frame, correlation: NDArray[np.float64] | None, *, cautious: bool = True
    ) -> None:
        self.original = self.frame = original
        self.amplitude: Frame | None = None
        self.colour, self.margin = 0.0, np.float32(1)
        if correlation is not None:
            # From 0 for nearly white noise to 1 where neighbours are correlated by about a quarter.
            self.colour = min(math.sqrt(max(np.sum(correlation**2) - 1, 0.0) / 0.25), 1.0)
            self.margin = np.float32(1 + (_MARGIN - 1) * self.colour if cautious else 1)
            self._divide(noise_amplitude(correlation, original.shape))

    def whiten_streaks(self) -> None:
        """Also whiten any noise that runs further along rows or columns than a correlation does."""
        if (amplitude := streak_amplitude(self.frame)) is not None:
            self._divide(amplitude)

    def _divide(self, amplitude: Frame) -> None:
        self.amplitude = amplitude if self.amplitude is None else self.amplitude * amplitude
        self.spectrum = dct(self.original) / self.amplitude
        self.frame = idct(self.spectrum) / self.margin


def noise_amplitude(correlation: NDArray[np.float64], shape: tuple[int, ...]) -> Frame:
    """The standard deviation of each cosine coefficient of a frame of noise of variance 1.

    A cosine holds both diagonal directions. Where the noise favours one, this lies between their
    mean and the stronger.
    """
    rows, cols = (
        np.outer(np.arange(size) * (np.pi / size), np.arange(side) - side // 2)
        for size, side in zip(shape, correlation.shape, strict=True)
    )
    even, odd = (
        (wave(rows) @ correlation).astype(np.float32) @ wave(cols).astype(np.float32).T
        for wave in (np.cos, np.sin)
    )
    return np.sqrt(np.sqrt(np.maximum(even, 0) ** 2 + odd**2 + np.float32(FLOOR**2)))


def dct(frame: Frame) -> Frame:
    return fft.dctn(frame, norm="ortho")


def idct(spectrum: Frame) -> Frame:
    return fft.idctn(spectrum, norm="ortho")
