"""The pixels that an estimate is made from: bounded in number, free of blanks and of units."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import blank_mask
from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.markers import is_code, marker_mask

Masks = Sequence[NDArray[np.bool_] | None] | None

# But for `_WILD`, which is derived, these constants are fitted by hand on simulated faults.

#: More pixels than this make an estimate slower but hardly better.
MOST_PIXELS = 3 * 2**18
_ENOUGH = 2**18  # With so many, the second frame of a pair only serves for their difference.
_CROP = 128
# Single precision loses the noise beside values this many times the spread of the image.
_WILD = 1e9
# A hot pixel lies this many times the image's spread out, and as many times further than its sides.
_HOT = 10
# A pair of frames has moved if shifting one explains this share of their difference.
_MOVED = 0.02


@dataclasses.dataclass(frozen=True)
class Sample:
    """Crops of a channel's frames, with ``value = centre + scale * crop``.

    Attributes
    ----------
    crops : (crops, rows, columns) array
        NaN where a pixel is blank or masked out.
    pairs : (array, array) or None
        Crops, and the same places in the next frame, if there are several frames.
    ends : (float, float)
        The smallest and the largest value of the crops, in the image's units.
    peak, peak_share : float
        The largest value, in the image's units, and the share of pixels that have it. Padding
        counts here, since a saturated area can look like padding.
    """

    crops: Floats
    pairs: tuple[Floats, Floats] | None
    centre: float
    scale: float
    ends: tuple[float, float]
    peak: float
    peak_share: float

    @classmethod
    def of(cls, frames: Sequence[NDArray[Any]], masks: Masks = None) -> Self | None:
        """Sample frames that come in consecutive pairs. None if they are blank or constant."""
        live, peaks = [], []
        for frame, mask in zip(frames, masks or [None] * len(frames), strict=True):
            values = np.asarray(frame, dtype=np.float64)
            chosen = np.isfinite(values) if mask is None else np.isfinite(values) & mask
            peak = values.max(where=chosen, initial=-np.inf)
            if is_code(peak):  # A fill value is no sign of saturation.
                chosen &= ~marker_mask(values, np.isfinite(values))
                peak = values.max(where=chosen, initial=-np.inf)
            peaks.append((peak, np.count_nonzero(chosen & (values == peak)), chosen.sum()))
            live.append(np.where(chosen & ~blank_mask(values), values, np.nan))
        for first in range(0, len(live) - 1, 2):  # The frame with more to measure leads its pair.
            live[first : first + 2] = sorted(live[first : first + 2], key=_blanks)
        leading, following = _choose(live[::2], live[1::2])
        few = leading.size < _ENOUGH
        crops = np.concatenate([leading, following]) if few else leading
        centre, scale = _units(crops)
        if not scale:
            return None
        peak = max(peak for peak, _, _ in peaks)
        share = sum(n for value, n, _ in peaks if value == peak) / sum(n for _, _, n in peaks)

        def unitless(values: Floats) -> Floats:
            values = (values - centre) / scale
            values[np.abs(values) > _WILD] = np.nan
            return _without_hot_pixels(values.astype(np.float32))

        pairs = (unitless(leading), unitless(following)) if len(following) else None
        scaled = unitless(crops)
        kept = crops[~np.isnan(scaled)]
        ends = float(kept.min()), float(kept.max())
        return cls(scaled, pairs, centre, scale, ends, float(peak), float(share))

    def changes(self) -> tuple[Floats, Floats] | None:
        """The means of pairs of frames, and their differences scaled to the noise of one frame.

        None if most differences look like a shift of the scene, or frames are repeated.
        """
        if self.pairs is None:
            return None
        leading, following = self.pairs
        means, changes = (leading + following) / 2, (leading - following) * math.sqrt(0.5)
        still = np.array([_is_still(*pair) for pair in zip(means, changes, strict=True)])
        return (means[still], changes[still]) if still.mean() >= 0.5 else None


def _blanks(frame: Floats) -> int:
    return int(np.count_nonzero(np.isnan(frame)))


def _choose(frames: list[Floats], following: list[Floats]) -> tuple[Floats, Floats]:
    """Whole frames if they are few and small, or else crops from dark to bright."""
    rows, cols = (max(frame.shape[axis] for frame in frames + following) for axis in (0, 1))
    whole = len(frames) * rows * cols <= MOST_PIXELS
    if not whole:
        rows = min(rows, max(_CROP, _CROP**2 // cols))
        cols = min(cols, _CROP**2 // rows)
    places = [
        (number, np.s_[top : top + rows, left : left + cols])
        for number, frame in enumerate(frames)
        for top in range(0, frame.shape[0], rows)
        for left in range(0, frame.shape[1], cols)
    ]
    if not whole:
        glimpses = [frames[number][place][::4, ::4] for number, place in places]
        counts = np.array([np.count_nonzero(~np.isnan(glimpse)) for glimpse in glimpses])
        means = np.array([np.nansum(glimpse) for glimpse in glimpses]) / np.maximum(counts, 1)
        full = np.flatnonzero(counts >= counts.max() / 4)
        ranked = full[np.argsort(means[full], kind="stable")]
        picks = np.linspace(0, len(ranked) - 1, min(len(ranked), MOST_PIXELS // (rows * cols)))
        places = [places[index] for index in np.sort(ranked[picks.round().astype(int)])]

    def gather(source: list[Floats]) -> Floats:
        crops = np.full((len(places) if source else 0, rows, cols), np.nan)
        for crop, (number, place) in zip(crops, places, strict=False):
            if number < len(source):
                part = source[number][place]
                crop[: part.shape[0], : part.shape[1]] = part
        return crops

    return gather(frames), gather(following)


def _without_hot_pixels(crops: Floats) -> Floats:
    """Blank them in unitless `crops`, in place. Their blocks would pass for a very noisy level."""
    crop, row, col = np.unravel_index(np.flatnonzero(np.abs(crops) > _HOT), crops.shape)
    if len(crop):
        padded = np.pad(np.nan_to_num(np.abs(crops)), ((0, 0), (1, 1), (1, 1)), "reflect")
        sides = [padded[crop, row + y, col + x] for y, x in ((0, 1), (2, 1), (1, 0), (1, 2))]
        hot = np.abs(crops[crop, row, col]) > _HOT * np.median(sides, axis=0)
        crops[crop[hot], row[hot], col[hot]] = np.nan
    return crops


def _units(crops: Floats) -> tuple[float, float]:
    """A typical value and a typical spread, which is zero only if all values are the same."""
    values = crops[~np.isnan(crops)]
    if not values.size:
        return 0.0, 0.0
    some = np.sort(values[:: values.size // 4096 | 1])
    low, centre, high = (float(some[int(share * len(some))]) for share in (0.01, 0.5, 0.99))
    return centre, high - low or float(np.ptp(values))


def _is_still(mean: Floats, change: Floats) -> bool:
    slopes = mean[2:, 1:-1] - mean[:-2, 1:-1], mean[1:-1, 2:] - mean[1:-1, :-2]
    change = change[1:-1, 1:-1]
    live = ~np.isnan(slopes[0] + slopes[1] + change)
    change = change[live].astype(np.float64)
    if not change.size or not (spread := change.var()):
        return False
    shifted = sum(
        np.mean(change * slope) ** 2 / power
        for slope in (slopes[0][live], slopes[1][live])
        if (power := np.mean(slope**2))
    )
    return bool(shifted < _MOVED * spread)
