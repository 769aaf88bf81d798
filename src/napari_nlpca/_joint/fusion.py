"""Temporal fusion: average a frame with its neighbours where they agree, whatever the method.

Each neighbour is registered to the frame's own estimate and weighted, octave by octave, by whether
it differs from the frame by no more than the noise. The weighted mean, whose noise is weaker, is
denoised in turn. Where nothing agrees the first estimate stands, so a brief event stays in its
frame and unrelated frames do no harm. The method runs twice, however many neighbours there are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import fill_blanks
from napari_nlpca._joint import pyramid, registration
from napari_nlpca._joint.agreement import BANDS, Agreement
from napari_nlpca._joint.pyramid import Image
from napari_nlpca._noise.model import NoiseModel, scaled
from napari_nlpca._pipeline.frame import denoise_frame
from napari_nlpca._pipeline.local_noise import LocalNoise
from napari_nlpca._pipeline.sensor import repair
from napari_nlpca._pipeline.stabilise import Array
from napari_nlpca._pipeline.whitening import Denoiser

# Values are held within this many standard deviations, so that their squares fit in float32.
_RANGE = 1e7
# In the dark a single photon would pass for a change, so the tests assume at least this many.
_FEWEST_PHOTONS = 0.5
# And, for noise without photons, at least this share of the frame's typical variance.
_LEAST_VARIANCE = 1e-4
# The largest change in contrast between neighbours that is made up for.
_MOST_FLICKER = 1.5


def fuse(
    frames: Sequence[NDArray[Any]],
    alone: Array,
    model: NoiseModel,
    denoiser: Denoiser,
    *,
    strength: float = 1.0,
    hot_pixels: bool = False,
) -> Array:
    """Improve `alone`, the estimate of the first of `frames`, with the others."""
    # A frame that was recorded twice has nothing more to tell the second time.
    others = [f for n, f in enumerate(frames) if n and not any(_same(f, g) for g in frames[:n])]
    if (
        not others
        or (own := repair(frames[0], model, hot_pixels=hot_pixels, strength=strength)) is None
    ):
        return alone
    estimate = fill_blanks(alone, own.blank) if own.blank.any() else alone
    if not model.variance(estimate).any():
        return alone

    # With the margin that denoising gives the noise, or slow noise would pass for a change.
    fusion = _Fusion(
        own.values, estimate, own.blank, LocalNoise.of(own.values, own.blank, own.model).model
    )
    for other in others:
        if (repaired := repair(other, model, hot_pixels=hot_pixels, strength=strength)) is not None:
            fusion.add(repaired.values, repaired.blank)
    if not fusion.has_fused:
        return alone
    together = denoise_frame(
        fusion.mean(), scaled(own.model, fusion.left), denoiser, strength=strength
    )
    return np.where(
        own.blank, alone, fusion.blend(together).clip(own.values.min(), own.values.max())
    )


def _same(first: NDArray[Any], second: NDArray[Any]) -> bool:
    glance = np.s_[::16, ::16]  # settles nearly every case
    return all(np.array_equal(first[at], second[at], equal_nan=True) for at in (glance, ...))


class _Fusion:
    """The running sums over a frame's neighbours, as bands of their excess over its `estimate`.

    They are in single precision and in units of the noise, whatever the image's units.
    """

    def __init__(
        self, frame: Array, estimate: Array, blank: NDArray[np.bool_], model: NoiseModel
    ) -> None:
        variance = model.variance(estimate)
        self._frame, self._estimate, self._blank = frame, estimate, blank
        self._centre = float(np.median(estimate[::4, ::4]))
        typical = float(np.median(variance[variance > 0][::16])) + _FEWEST_PHOTONS * model.gain**2
        self._unit = math.sqrt(typical)
        self._agreement = Agreement(
            (np.minimum(variance, _RANGE**2 * typical) / typical).astype(np.float32),
            max(_FEWEST_PHOTONS * model.gain**2 / typical, _LEAST_VARIANCE),
            model.correlation,
        )
        self._noise_area = 1.0 if model.correlation is None else float(np.sum(model.correlation**2))
        self._base = self._scaled(estimate)
        self._guide = registration.features(self._base)
        self._outline = _outline(self._scaled(frame))
        self._own = pyramid.split(self._scaled(frame) - self._base, BANDS)
        self._sums = [band.copy() for band in self._own]
        self._weights = [np.zeros_like(band) for band in self._own]
        self._squares = [np.ones_like(band) for band in self._own]
        self._count, self._shared = 1, 0.0

    def add(self, other: Array, blank: NDArray[np.bool_]) -> None:
        """Add what agrees with the frame in a neighbour."""
        moved, drifted = registration.align(
            self._guide, self._scaled(other), blank, self._noise_area
        )
        present = ~(np.isnan(moved) | self._blank)
        if not present.any():
            return
        moved = np.where(present, moved, self._base)
        excess = _flicker(self._outline, _outline(moved)) * moved - self._base
        excess -= np.float32(excess.mean(where=present))
        bands = pyramid.split(excess * present, BANDS)
        difference = [band - own for band, own in zip(bands, self._own, strict=True)]
        covered = present.astype(np.float32)
        for number, weights in enumerate(self._agreement.weights(difference)):
            weights *= covered
            self._sums[number] += weights * bands[number]
            self._weights[number] += weights
            self._squares[number] += weights * weights
            covered = pyramid.reduce(covered)
        self._count += 1
        if not drifted and present.mean() > 0.75:
            self._shared += self._agreement.shared(difference)

    @property
    def has_fused(self) -> bool:
        return any(weights.any() for weights in self._weights)

    @property
    def left(self) -> float:
        """The share of the noise's variance that is left in `mean`. A fixed pattern stays whole."""
        return (1 + self._shared) / self._count

    def mean(self) -> Array:
        """The mean of the frame and all that agrees with it.

        A denoiser needs noise of one strength. Where fewer frames agree, their mean is therefore
        drawn toward the estimate until it is no noisier than that of all of them.
        """
        bands = zip(self._sums, self._squares, self._own, strict=True)
        change = [total / np.sqrt(self._count * squares) - own for total, squares, own in bands]
        return self._frame + self._unit * pyramid.join(change).astype(np.float64)

    def blend(self, together: Array) -> Array:
        """The denoised mean where a whole neighbour was bands, and the estimate where none was."""
        bands = pyramid.split(self._scaled(together) - self._base, BANDS)
        change = [band * np.minimum(t, 1) for band, t in zip(bands, self._weights, strict=True)]
        return self._estimate + self._unit * pyramid.join(change).astype(np.float64)

    def _scaled(self, frame: Array) -> Image:
        return np.clip((frame - self._centre) / self._unit, -_RANGE, _RANGE).astype(np.float32)


def _outline(frame: Image) -> Image:
    """The structure that is 8 to 32 pixels across, where little of the noise is."""
    coarse = pyramid.reduce(pyramid.reduce(pyramid.reduce(frame)))
    return coarse - pyramid.blur(coarse, 2)


def _flicker(ours: Image, theirs: Image) -> float:
    """The factor that gives a neighbour the frame's contrast, despite bleaching or flicker.

    Medians keep a flash or a moving object from setting it.
    """
    strength = np.minimum(np.abs(ours), np.abs(theirs))
    strong = strength > np.quantile(strength, 0.75)
    if np.count_nonzero(strong) < 8:
        return 1.0
    ours, theirs = ours[strong], theirs[strong]
    factor = float(np.median(ours / theirs))
    helps = np.median(np.abs(ours - factor * theirs)) < 0.9 * np.median(np.abs(ours - theirs))
    return factor if helps and 1 / _MOST_FLICKER < factor < _MOST_FLICKER else 1.0
