"""Take row noise, column noise and ripple out of one frame, as its noise model describes them."""

from __future__ import annotations

import numpy as np

from napari_nlpca._estimation.blanks import Mask, fill_blanks
from napari_nlpca._estimation.ripple import fit_ripple, fit_row_ripple
from napari_nlpca._estimation.stripes import row_offsets
from napari_nlpca._estimation.structured import clipping_limits
from napari_nlpca._noise.model import NoiseModel, is_structured
from napari_nlpca._pipeline.stabilise import Array

_SMALLEST = 16  # Fitted, on simulated frames: with a shorter side, the scene passes for noise.


def remove_structured(values: Array, model: NoiseModel, blank: Mask, share: float = 1.0) -> Array:
    """`values` less this `share` of their structured noise. Blank and clipped pixels stay."""
    if not is_structured(model) or min(values.shape) < _SMALLEST or blank.all():
        return values
    filled = fill_blanks(values, blank) if blank.any() else values
    low, high = limits = clipping_limits(filled)
    live = ~blank & (filled > low) & (filled < high)
    if not live.any():
        return values
    cleaned = filled.copy()
    for fit, ripples in ((fit_ripple, model.ripples), (fit_row_ripple, model.row_ripples)):
        for ripple in () if ripples is None else ripples:
            cleaned -= fit((cleaned, live), ripple)
    for lines, known, sigmas, steady in (
        (cleaned, live, model.row_noise, model.steady_rows),
        (cleaned.T, live.T, model.column_noise, model.steady_columns),
    ):
        if sigmas is not None:
            fits = steady is not None and len(steady) == len(lines)
            lines -= row_offsets((lines, known), sigmas, steady if fits else None)[:, None]
    return np.where(live, np.clip(filled + share * (cleaned - filled), *limits), values)
