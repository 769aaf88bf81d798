"""The design, for one frame: `denoise_frame`, and at its heart `_remove_noise`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.clipping import recorded_variance
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.local_noise import LocalNoise
from napari_nlpca._pipeline.low_counts import BINNINGS, FewPhotons
from napari_nlpca._pipeline.photometry import keep_photometry
from napari_nlpca._pipeline.ripples import without_ripples
from napari_nlpca._pipeline.scales import with_coarse_scales
from napari_nlpca._pipeline.sensor import RANGE, middle_of, repair
from napari_nlpca._pipeline.stabilise import Array, stabiliser
from napari_nlpca._pipeline.whitening import Denoiser, Whitened


def denoise_frame(
    frame: NDArray[Any],
    model: NoiseModel,
    denoiser: Denoiser,
    *,
    strength: float = 1.0,
    hot_pixels: bool = False,
) -> Array:
    """Denoise a 2-D frame, in its own units. Blank pixels come back as they were.

    `denoiser` removes white noise of variance 1. It is also called on reduced frames.
    """
    if (
        not strength
        or (repaired := repair(frame, model, hot_pixels=hot_pixels, strength=strength)) is None
    ):
        return frame.astype(np.float64)
    estimate, model, blank, (lowest, highest) = repaired
    if lowest < highest:
        noise = LocalNoise.of(estimate, blank, model)
        estimate = _remove_noise(estimate, noise, denoiser, strength)
        estimate = keep_photometry(repaired._replace(model=noise.model), estimate, noise.factor)
    return np.where(blank, frame, estimate) if blank.any() else estimate


def noise_map(frame: NDArray[Any], model: NoiseModel) -> Array:
    """The sigma that `denoise_frame` takes each pixel's noise to have. NaN where it is blank."""
    if (repaired := repair(frame, model)) is None:
        return np.full(frame.shape, np.nan)
    noise = LocalNoise.of(repaired.values, repaired.blank, repaired.model)
    level = ndimage.gaussian_filter(repaired.values, 2.0)
    sigma = np.sqrt(recorded_variance(noise.model, level)) * noise.factor
    return np.where(repaired.blank, np.nan, sigma)


def _remove_noise(
    values: Array, noise: LocalNoise, denoiser: Denoiser, strength: float, binnings: int = BINNINGS
) -> Array:
    model = noise.model

    # Where photons are too few for the Anscombe transform, mix in the denoised, binned frame.
    if few := FewPhotons.find(values, model, min(strength, 1.0) ** 2, binnings):
        binned = noise.binned(few.binned_model)
        few.guide(_remove_noise(few.binned, binned, denoiser, strength, binnings - 1))
        if few.too_few:
            return few.pilot
        values, model = few.mix()

    # Make the noise even at all levels, with a variance-stabilising transform.
    transform = stabiliser(model, middle_of(values))
    stable = transform.forward(values)
    reach = RANGE * strength
    unit = (np.clip(stable - middle_of(stable), -reach, reach) / strength).astype(np.float32)

    # Make it the same at all places, and white. An adaptive model has its own margin of error.
    even = noise.even_out(unit)
    white = Whitened(even, model.correlation, cautious=not model.adaptive)
    if noise.adaptive:
        white.whiten_streaks()

    # Group similar patches, filter each group by its principal components, put the patches back.
    filtered, weight = denoiser(white.frame), 1 - few.weight if few else 1.0
    if binnings == BINNINGS:  # A binned frame's faint detail is coarse, and true.
        filtered = without_ripples(filtered, weight)
    filtered = with_coarse_scales(white, filtered, denoiser, weight, noise.caution)

    # Undo the transforms. Only the noise passed through float32, so the signal keeps its digits.
    removed = noise.restore(even - filtered)
    estimate = transform.inverse(stable - strength * removed, min(strength, 1.0) ** 2)
    if strength < 1:  # What the transform itself alters fades too, so that 0 is the input.
        estimate -= (1 - strength**2) * (transform.inverse(stable, 0.0) - values)
    return few.unmix(estimate) if few else estimate
