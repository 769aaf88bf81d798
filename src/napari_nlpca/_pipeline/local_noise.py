"""Follow noise that changes with place and frame, and make it the same everywhere.

An adaptive model describes the typical frame. Each frame's own correlation and noise field are
measured against it, and where they agree with it nothing at all is done.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._estimation.field import BANDS, Expected, Field, at_pixels, windows
from napari_nlpca._estimation.periodogram import STEP, Cells, smoothed
from napari_nlpca._estimation.spectrum import Spectrum
from napari_nlpca._noise.model import NoiseModel, scaled
from napari_nlpca._pipeline.sensor import RANGE, middle_of
from napari_nlpca._pipeline.stabilise import Array
from napari_nlpca._pipeline.whitening import Frame

Factor = Frame | float

# The short-time Fourier transform's windows lie on every second cell, and overlap by half.
_HOP = 2 * STEP
_WINDOW = np.sin(np.pi * (np.arange(2 * _HOP, dtype=np.float32) + 0.5) / (2 * _HOP))
# The width, in cells, of the local mean that is left undivided. Fitted; from 2 up it hardly
# matters.
_MEAN = 5.0
# A frame needs this much more evidence to leave its stack's spectrum than a stack does to leave
# white. Fitted, so that the frames of an even stack never do.
_PATIENCE = 1.5
# The nulls of log-compressed speckle stand out of normal noise of the same variance, and would be
# kept. Its sigma is raised by this factor, fitted on retinal scans.
_LONG_TAIL = 1.15
# A margin costs faint texture. Noise with bursts needs it, and even, normal noise hardly does.
# Fitted on real frames and textures: two values of `Expected.scatter`, and the caution at each.
_CAUTION = (1.1, 1.6), (0.05, 1.2)
# A tomogram's streaks are narrower than a direction, and so stronger than its mean. The log of
# an excess is raised by this factor, fitted on simulated and real CT.
_PEAKING = 1.4


@dataclasses.dataclass(frozen=True)
class LocalNoise:
    """The noise of one frame.

    Attributes
    ----------
    model : NoiseModel
        That of the frame's typical place.
    factor : frame or 1.0
        Each pixel's sigma over the model's.
    response : array or None
        For each window and frequency of a short-time Fourier transform, the noise's amplitude over
        what `model` and `factor` give it.
    caution : float
        How much of the usual margin the noise's slow frequencies get.
    adaptive : bool
        Whether this was measured in the frame, so that more may be.
    """

    model: NoiseModel
    factor: Factor = 1.0
    response: Frame | None = None
    caution: float = 1.0
    adaptive: bool = False

    @classmethod
    def of(cls, values: Array, blank: Mask, model: NoiseModel) -> Self:
        """Measure a repaired frame if its `model` is adaptive. Any other is obeyed."""
        if not model.adaptive:
            return cls(model)
        cells, centre, scale = cells_of(values, blank, model)
        if cells is None:
            return cls(model)
        expected = Expected.of(model, cells, centre, scale)
        spectrum = Spectrum.of(cells, expected.variance + expected.floor)
        expected = dataclasses.replace(
            expected, correlation=spectrum.revise(model.correlation, _PATIENCE)
        )
        speckle, caution = model.kind == "speckle" and model.curve is not None, 1.0
        if expected.correlation is not None:
            caution = 1.0 if speckle else float(np.interp(expected.scatter(cells), *_CAUTION))
            correlation, margin = spectrum.with_margin(expected.correlation, caution)
            model = dataclasses.replace(scaled(model, margin), correlation=correlation)
        if speckle:
            model = scaled(model, _LONG_TAIL**2)
        field = Field.of(cells, expected)
        factor: Factor = 1.0
        if field.strength is not None:
            # A gain also says how few the photons are, so it takes what is common to the frame.
            common = float(np.median(field.strength[cells.valid])) if model.gain else 0.0
            model = scaled(model, math.exp(common))
            factor = np.exp(at_pixels(field.strength[0] - common, values.shape) / 2)
        return cls(model, factor, _response(field, values.shape), caution, adaptive=True)

    def binned(self, model: NoiseModel) -> LocalNoise:
        """The noise of the frame's sums of 2 x 2 pixels, whose typical place has `model`."""
        factor = self.factor if isinstance(self.factor, float) else self.factor[::2, ::2]
        return LocalNoise(model, factor, None, self.caution, self.adaptive)

    def even_out(self, frame: Frame) -> Frame:
        """A stabilised `frame` whose noise is everywhere that of `model`."""
        if not isinstance(self.factor, float):
            # Were the level divided too, the field would draw itself into the scene.
            level = _local_mean(frame)
            frame = level + (frame - level) / self.factor
        return frame if self.response is None else _filtered(frame, np.reciprocal(self.response))

    def restore(self, noise: Frame) -> Frame:
        """The frame's noise, from what was removed after `even_out`."""
        return self.factor * (noise if self.response is None else _filtered(noise, self.response))


def cells_of(
    values: Array, blank: Mask, model: NoiseModel, units: tuple[float, float] | None = None
) -> tuple[Cells | None, float, float]:
    """A frame's cells, of ``(values - centre) / scale``, and those two `units`."""
    if units is None:
        centre = middle_of(values)
        units = centre, math.sqrt(model.variance(centre) + model.gain**2) or float(np.ptp(values))
    centre, scale = units
    unitless = np.clip((values - centre) / (scale or 1.0), -RANGE, RANGE).astype(np.float32)
    return Cells.of(unitless[None], blank[None]), centre, scale or 1.0


def _local_mean(frame: Frame) -> Frame:
    rows, cols = (side // STEP for side in frame.shape)
    if min(rows, cols) < 2:
        return np.full_like(frame, frame.mean())
    means = frame[: rows * STEP, : cols * STEP].reshape(rows, STEP, cols, STEP).mean(axis=(1, 3))
    cells = (means[1:, 1:] + means[1:, :-1] + means[:-1, 1:] + means[:-1, :-1]) / 4
    return at_pixels(smoothed(cells[None], _MEAN)[0], frame.shape)


def _response(field: Field, shape: tuple[int, ...]) -> Frame | None:
    logs, direction = [], field.direction
    if direction is not None:
        direction = np.maximum(direction, _PEAKING * direction)
    for part, basis in zip((field.colour, direction), _bases(), strict=True):
        if part is not None:
            # Window n is centred on pixel n * _HOP, and so on cell 2 n - 1.
            down, across = (
                np.clip(2 * np.arange(-(-side // _HOP) + 1) - 1, 0, count - 1)
                for side, count in zip(shape, part.shape[1:3], strict=True)
            )
            logs.append(np.tensordot(part[0][np.ix_(down, across)], basis, 1))
    return np.exp(sum(logs) / 2, dtype=np.float32) if logs else None


@functools.cache
def _bases() -> list[Frame]:
    """What each band, and each direction, adds to the log power of a window's frequencies."""
    down, across = np.meshgrid(fft.fftfreq(2 * _HOP), fft.rfftfreq(2 * _HOP), indexing="ij")
    # The lowest frequencies are left alone, since the scene is far stronger there than the noise.
    fade = np.interp(np.hypot(down, across), (0.03, 0.08), (0, 1))
    return np.split(
        (np.moveaxis(windows(down, across), -1, 0) * fade).astype(np.float32), [len(BANDS)]
    )


def _filtered(frame: Frame, response: Frame) -> Frame:
    """Filter each window by its own `response`, and add them up."""
    (rows, cols), window = response.shape[:2], np.outer(_WINDOW, _WINDOW)
    margins = [
        (_HOP, count * _HOP - side) for count, side in zip((rows, cols), frame.shape, strict=True)
    ]
    padded = np.pad(frame, margins, "reflect")
    patches = sliding_window_view(padded, window.shape)[::_HOP, ::_HOP]
    patches = (patches - patches.mean(axis=(2, 3), keepdims=True)) * window
    changes = fft.irfft2(fft.rfft2(patches) * (response - 1)) * window
    total = padded.reshape(rows + 1, _HOP, cols + 1, _HOP)
    halves = changes.reshape(rows, cols, 2, _HOP, 2, _HOP)
    for down, across in np.ndindex(2, 2):
        total[down : down + rows, :, across : across + cols] += halves[
            :, :, down, :, across
        ].swapaxes(1, 2)
    return np.ascontiguousarray(padded[_HOP:, _HOP:][: frame.shape[0], : frame.shape[1]])
