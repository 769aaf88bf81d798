"""Follow the motion between two frames without changing their noise.

The frame drifts as a whole, by any fraction of a pixel, and small cells move on top of that in
whole pixels. Among many shifts, one always fits the noise a little better than the true one, and
fusing by it would put noise back. So a shift is taken only if it is clearly better than none,
and it is the denoised frame that slides under the noisy one: the noise that is compared then
stays the same for every shift. scikit-image's registration has neither safeguard.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from napari_nlpca._joint import pyramid
from napari_nlpca._joint.pyramid import Image
from napari_nlpca._patches.motion import best_shifts, gather

#: The side of the squares that move as one.
CELL = 8
#: How far a cell may move beyond the frame's drift.
REACH = 6
#: The largest drift, in pixels. It is also held to a quarter of the frame's side.
DRIFT = 48

# What a shift must save of the mismatch. For a drift it is so many independent samples' worth;
# for a cell, a share at once and a share for each pixel that it moves.
_DRIFT_PENALTY = 700.0
_CELL_PENALTY, _STEP_PENALTY = 0.12, 0.02
# Smaller fractions of a pixel do less harm than interpolation.
_LEAST_FRACTION = 0.1
# Half the length of the Lanczos filter. A long one keeps nearly all of the noise's spectrum.
_LOBES = 6
# The shortest come first, since they win ties.
_SHIFTS = np.array(
    sorted(itertools.product(range(-REACH, REACH + 1), repeat=2), key=lambda s: math.hypot(*s))
)


def features(frame: Image) -> Image:
    """What is matched: the frame without its finest noise or any slow change in brightness."""
    return np.ascontiguousarray(pyramid.smooth(frame) - pyramid.blur(frame, 3))


def align(
    guide: Image, other: Image, blank: NDArray[np.bool_], noise_area: float = 1.0
) -> tuple[Image, bool]:
    """`other` moved onto a denoised frame, whose `features` are `guide`, and whether it drifted.

    Pixels that would come from outside `other`, or from its `blank`, are NaN. `noise_area` is the
    number of pixels that make one independent sample of the noise.
    """
    seen = features(other)
    drift = find_drift(guide, seen, noise_area)
    whole = np.rint(drift).astype(np.intp)
    if (drift != whole).any():
        other = _interpolate(other, drift - whole)
        seen = features(other)
    if whole.any():
        inside = np.pad(seen, DRIFT + 1, "reflect")[DRIFT + 1 + whole[0] :, DRIFT + 1 + whole[1] :]
        seen = np.ascontiguousarray(inside[: guide.shape[0], : guide.shape[1]])
    source = np.ascontiguousarray(np.where(blank, np.float32(np.nan), other))
    return gather(source, whole + find_shifts(guide, seen), CELL), bool(drift.any())


def find_drift(guide: Image, seen: Image, noise_area: float = 1.0) -> NDArray[np.float64]:
    """How far down and across `seen` lies from `guide`; 0 unless that is clear."""
    reach = np.minimum(DRIFT, np.floor_divide(guide.shape, 4))
    if reach.min() < 2:
        return np.zeros(2)
    size = [fft.next_fast_len(int(side), real=True) for side in guide.shape + reach]
    product = fft.irfft2(fft.rfft2(guide, size).conj() * fft.rfft2(seen, size), size)
    down, across = (np.arange(-far, far + 1) for far in reach)
    near = product[np.ix_(down, across)]
    row, col = np.unravel_index(near.argmax(), near.shape)
    whole = np.array([down[row], across[col]])

    here, there = (
        tuple(slice(max(-s, 0), n - max(s, 0)) for s, n in zip(shift, guide.shape, strict=True))
        for shift in (whole, -whole)
    )
    penalty = _DRIFT_PENALTY * noise_area / guide[here].size
    if whole.any():
        still, moved = (_energy(seen[there] - guide[part]) for part in (there, here))
        # What noise saves by chance grows with how much the shift changes the guide.
        if still - moved > math.sqrt(penalty * moved * _energy(guide[here] - guide[there])):
            guide, seen = guide[here], seen[there]
        else:
            whole *= 0
    return whole + _fraction(guide, seen, penalty)


def _fraction(guide: Image, seen: Image, penalty: float) -> NDArray[np.float64]:
    """The shift below one pixel, by least squares on the gradients (Lucas and Kanade 1981)."""
    core = slice(2, -2)
    # The five-point derivative. The three-point one would overstate the shift of fine detail.
    down, across = (
        (8 * (lines[3:-1] - lines[1:-3]) - (lines[4:] - lines[:-4]))[:, core] / 12
        for lines in (guide, guide.T)
    )
    terms = np.stack([down, across.T, guide[core, core], (guide - seen)[core, core]])
    terms = terms.reshape(4, -1)
    products = (terms @ terms.T).astype(np.float64)
    # The guide is a term too, so that a change in contrast is not taken for motion.
    fitted = np.linalg.lstsq(products[:3, :3], products[:3, 3], rcond=1e-6)[0]
    unmoved = products[3, 3] - products[2, 3] ** 2 / max(products[2, 2], 1e-30)
    moved = products[3, 3] - fitted @ products[:3, 3]
    fraction = fitted[:2] / max(1 - fitted[2], 0.5)
    clear = moved * (1 + penalty) < unmoved and np.abs(fraction).max() < 1
    return fraction * (clear & (np.abs(fraction) > _LEAST_FRACTION))


def _energy(difference: Image) -> float:
    return float(np.square(difference).sum(dtype=np.float64))


def _interpolate(frame: Image, fractions: NDArray[np.float64]) -> Image:
    """`frame` sampled `fractions` of a pixel further down and across."""
    for axis, fraction in enumerate(fractions):
        if fraction:
            offsets = np.arange(-_LOBES, _LOBES + 1) - fraction
            taps = np.sinc(offsets) * np.sinc(np.clip(offsets / _LOBES, -1, 1))
            frame = ndimage.correlate1d(frame, taps / taps.sum(), axis)
    return frame


def find_shifts(guide: Image, seen: Image) -> NDArray[np.intp]:
    """How far down and across each cell of `seen` lies from `guide`, as (row, column, 2)."""
    penalties = 1 + _CELL_PENALTY * _SHIFTS.any(axis=1) + _STEP_PENALTY * np.hypot(*_SHIFTS.T)
    padded = np.pad(guide, REACH, "reflect")
    return _SHIFTS[best_shifts(seen, padded, REACH - _SHIFTS, penalties.astype(np.float32), CELL)]
