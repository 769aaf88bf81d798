"""Find the noise that is shared by whole rows, whole columns or the whole frame."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.blanks import Mask, blank_mask, fill_blanks
from napari_nlpca._estimation.ripple import find_ripples
from napari_nlpca._estimation.stripes import (
    SMALLEST,
    Array,
    Frame,
    find_row_noise,
    scene_lines,
    steady_profile,
)
from napari_nlpca._noise.model import NoiseModel

# Fitted, for speed: the search takes at most this many frames and pixels, and no longer side.
_MOST_FRAMES, _MOST_PIXELS, _SIDE = 8, 2**20, 512
# Fitted, on simulated frames: in a lone frame, stripes count as noise between these multiples of
# a pixel's noise. Weaker ones are in any CT slice, and stronger ones may be the picture.
_FAINT = (0.15, 1.5)
_WHITE = 2.0  # Fitted likewise: nor may any octave be this many times stronger than the finest.
# Fitted, on simulated layers that move: they leave less than this share of theirs in a difference.
_CHANGING = 0.4
_PILE = 8  # Derived: the tail of rounded noise rarely has this many pixels at its last value.
_NO_NOISE = 1e-5  # Derived: below this share of the image's range, a sigma is float32's rounding.


def find_structured(
    frames: Sequence[NDArray[Any]], masks: Sequence[Mask] | None = None
) -> dict[str, Array]:
    """A model's fields for the structured noise that frames of one place have.

    They come in consecutive pairs, and only what changes between them counts. A lone frame cannot
    tell ripple from a grating, but no optics make faint lines that are unrelated from row to row.
    """
    part = tuple(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in frames[0].shape)
    shape = frames[0][part].shape
    if min(shape) < SMALLEST:
        return {}
    pairs = max(len(frames) // 2, 1)
    wanted = min(pairs, _MOST_FRAMES // 2, _MOST_PIXELS // math.prod(shape) // 2)
    groups = []
    for first in 2 * np.linspace(0, pairs - 1, wanted).round().astype(int):
        numbers = range(len(frames))[first : first + 2]
        group = [
            prepared(frames[n][part], None if masks is None else masks[n][part]) for n in numbers
        ]
        if None not in group:
            groups.append([frame for frame in group if frame is not None])
    if not groups:
        return {}
    unit = max(np.ptp(values) for group in groups for values, _ in group)
    groups = [[(values / unit, live) for values, live in group] for group in groups]
    turned = [[(values.T, live.T) for values, live in group] for group in groups]
    found = {}
    for name, each in (("row_noise", groups), ("column_noise", turned)):
        sigmas = _row_noise(each)
        if sigmas is not None and sigmas[0] > _NO_NOISE:
            found[name] = unit * sigmas
    if len(frames) > 1:
        ripples, row_ripples = find_ripples([frame for group in groups for frame in group])
        for name, waves in (("ripples", ripples), ("row_ripples", row_ripples)):
            if waves := [wave for wave in waves if wave[-1] > _NO_NOISE]:
                found[name] = np.array(waves)
                found[name][:, -1] *= unit
    return found


def find_steady(strips: Iterable[NDArray[Any]], sigmas: Array) -> Array | None:
    """The profile of the lines that stay, from strips of many frames that cross all their rows."""
    profile = steady_profile(filter(None, map(prepared, strips)), sigmas)
    # A hundredth of the noise is precise enough, and keeps a result's record short.
    return None if profile is None else profile.round(2 - math.floor(math.log10(sigmas[0])))


def prepared(pixels: NDArray[Any], mask: Mask | None = None) -> Frame | None:
    """A frame with its blanks filled in, and its live pixels. None if it shows nothing."""
    values = np.asarray(pixels, np.float64)
    blank = blank_mask(values) if mask is None else blank_mask(values) | ~mask
    if blank.all():
        return None
    values = fill_blanks(values, blank) if blank.any() else values
    low, high = clipping_limits(values)
    if (clipped := (values <= low) | (values >= high)).any():
        blank |= ndimage.maximum_filter(clipped, 3)  # Beside them, only the noise's dips are left.
    return None if blank.all() else (values, ~blank)


def clipping_limits(values: Array) -> tuple[float, float]:
    """The lowest and the highest value if pixels pile up there, and else infinities."""
    low, high = values.min(), values.max()
    piles = np.count_nonzero(values == low), np.count_nonzero(values == high)
    return low if piles[0] >= _PILE else -np.inf, high if piles[1] >= _PILE else np.inf


def describe(model: NoiseModel) -> str:
    """A sentence about the structured noise in `model`; nothing if it has none."""
    parts = [
        f"{name} noise of standard deviation {_total(sigmas):.3g}"
        for name, sigmas in (("row", model.row_noise), ("column", model.column_noise))
        if sigmas is not None
    ]
    waves = [
        wave for each in (model.ripples, model.row_ripples) if each is not None for wave in each
    ]
    if waves:
        *frequency, amplitude = max(waves, key=lambda wave: wave[-1])
        period = 1 / math.hypot(*frequency)
        parts.append(f"ripple of amplitude {amplitude:.3g} and period {period:.3g} pixels")
    return f" There is also {' and '.join(parts)}, to be taken out of each frame." if parts else ""


def _total(sigmas: Array) -> float:
    """The sigma of all octaves together. Each holds half as many frequencies as the last."""
    return math.sqrt(np.average(sigmas**2, weights=0.5 ** np.arange(len(sigmas))))


def _row_noise(groups: Sequence[Sequence[Frame]]) -> Array | None:
    """Row noise that is still there without the scene's lines, and is not what is left of them."""
    if (rough := find_row_noise(groups)) is None:
        return None
    lone = len(groups[0]) == 1
    whole = None if lone else find_row_noise([group[:1] for group in groups])
    if whole is not None and rough[0] < _CHANGING * whole[0]:
        return None
    groups = [
        [(values - scene_lines((values, live), rough)[:, None], live) for values, live in group]
        for group in groups
    ]
    if (sigmas := find_row_noise(groups)) is None or not lone:
        return sigmas
    noise = _pixel_noise(groups[0][0])
    if _FAINT[0] * noise < sigmas[0] < _FAINT[1] * noise and sigmas.max() < _WHITE * sigmas[0]:
        return np.full_like(sigmas, sigmas[0])
    return None


def _pixel_noise(frame: Frame) -> float:
    """The sigma of a pixel, from differences along the rows, which row noise has no part in."""
    values, live = frame
    steps = (values[:, 2:] - values[:, :-2])[live[:, 2:] & live[:, :-2]]
    # Derived: the mean size of a difference of normal noise is 2 sigma / sqrt(pi).
    return float(np.abs(steps).mean() * math.sqrt(math.pi) / 2) if steps.size else 0.0
