"""Measure the noise's variance at each level of brightness.

This follows Foi, Trimeche, Katkovnik and Egiazarian (2008, doi:10.1109/TIP.2008.2001399): leave
out edges, bin a fine band of detail by the local mean, and take a spread for each bin. The spread
is a plain mean of squares, since a median reads low when photons are few. Edges, texture and hot
pixels are kept out of it by choosing blocks on their coarser frequencies.
"""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blocks import Blocks, Floats, Indices, expected_power, frequencies

# These constants are fitted. `benchmarks/fit_estimator.py constants` gives the error to each side.
_BINS = 16
_FEWEST_IN_A_BIN = 48
# The flattest blocks of a bin are always used; the rest if they look like noise alone.
_ALWAYS = 0.15
# Fine detail this much stronger than in the flattest blocks is a hot pixel, or texture.
_STRONGEST = 2.5
# Texture's power falls with frequency: this much of it in the middle band is left in the fine one.
_LEAK = 0.25
# Correlated noise is measured at frequencies where it has at least this of its mean power.
_STRONG = 0.3


@dataclasses.dataclass(frozen=True)
class Points:
    """The measured variance in bins of increasing level.

    Attributes
    ----------
    error : array
        The likely error of each variance, as a fraction of it.
    texture : array
        By what fraction the blocks that were used exceed noise where texture shows best.
    share : array
        The share of all blocks that lies in each bin.
    level_error : array
        The standard error of a block's level, by which noise alone spreads blocks over the bins.
    used : tuple of arrays
        The blocks that each variance was taken from.
    """

    level: Floats
    variance: Floats
    error: Floats
    texture: Floats
    share: Floats
    level_error: Floats
    used: tuple[Indices, ...]

    def only(self, keep: NDArray[np.bool_]) -> Points:
        """The points for which `keep` is true."""
        measured = self.level[keep], self.variance[keep], self.error[keep], self.texture[keep]
        share = self.share[keep] / self.share[keep].sum()
        return Points(
            *measured, share, self.level_error[keep], tuple(itertools.compress(self.used, keep))
        )

    def typical(self, values: Floats, quantile: float = 0.5) -> float:
        """The median over the image, or another quantile, of one value for each point."""
        order = np.argsort(values)
        return float(values[order[np.searchsorted(np.cumsum(self.share[order]), quantile)]])


def measure(blocks: Blocks, correlation: Floats | None) -> Points:
    """The variance of one pixel at each level, for noise of a known correlation."""
    expected = expected_power(correlation, blocks.shape)
    order = np.argsort(frequencies(blocks.shape), kind="stable")[1:]
    strong = expected[order] >= min(_STRONG, expected[order].max())
    order, weak, count = order[strong], order[~strong], int(strong.sum())
    few = len(blocks) < _FEWEST_IN_A_BIN
    typical = blocks.power[:: len(blocks) // 2000 + 1].mean(axis=0, dtype=np.float64) / expected

    def without_peaks(band: Indices) -> Indices:
        """A periodic pattern can be in every block, but is at few frequencies."""
        limit = (1.2 + 6 / np.sqrt(len(blocks))) * np.median(typical[band])
        return band if few else band[typical[band] <= limit]

    def power(band: Indices) -> Floats:
        weights = np.zeros_like(expected)
        weights[band] = 1 / (expected[band] * len(band))
        return blocks.band(weights)

    finest = without_peaks(order[count // 2 if few else count * 2 // 3 :])
    # Texture shows where it is strongest beside the noise: at middle frequencies if that is white.
    coloured = len(weak) > count // 2
    witness = weak if coloured else without_peaks(order[count // 3 : count * 3 // 5 + 1])
    bands = (
        power(finest),
        power(witness),
        power(order[: count // 2 + 1]),
        power(order[count // 6 : count // 2 + 1]),
    )
    points = _points(blocks, *bands, len(finest), max(expected[0], 1.0))
    if coloured or few:
        return points
    noise = np.maximum(1 - _LEAK / (1 - _LEAK) * points.texture, 0.4)
    return dataclasses.replace(points, variance=points.variance * noise)


def measure_roughly(blocks: Blocks) -> Points:
    """Variances that are only proportional to the true ones, whatever the correlation."""
    frequency = frequencies(blocks.shape)
    split = np.quantile(frequency, 0.15)
    bands = frequency > split, (frequency > 0) & (frequency <= max(split, np.sort(frequency)[1]))
    fine, coarse = (blocks.band(band / band.sum()) for band in bands)
    return _points(blocks, fine, fine, coarse, coarse, bands[0].sum() // 4 + 1, 1.0)


def _points(
    blocks: Blocks,
    fine: Floats,
    witness: Floats,
    coarse: Floats,
    sharp: Floats,
    count: int,
    slow: float,
) -> Points:
    """Bin the powers of four bands, the finest of which has `count` coefficients a block.

    `sharp` is `coarse` without the frequencies of smooth slopes. `slow` is the power of a block's
    mean in noise of variance 1.
    """
    busy, strength = ((band + 2 * blocks.around(band, 1)) / 3 for band in (coarse, fine))
    apart, tolerance = blocks.around(coarse, 2), 1 + 1.2 / np.sqrt(count)
    rows, used = [], []
    for members in _bins(blocks.level):
        flat = members[_quiet(busy[members], apart[members], strength[members], tolerance)]
        variance = fine[flat].mean()
        std_error = np.sqrt(5 / (count * len(flat)))  # Overlap repeats about 2.5 times each square.
        texture = max(witness[flat].mean() / variance - 1 - std_error, 0.0) if variance else 0.0
        error = np.hypot(std_error, 0.02 + min(_LEAK * texture, 1.0))
        edges = max(sharp[flat].mean() / variance, 1.0) if variance else 1.0
        rows.append((blocks.level[flat].mean(), variance, error, texture, edges, len(members)))
        used.append(flat)
    level, variances, errors, textures, edginess, sizes = np.array(rows).T
    # Levels that occur only on the way from dark to bright have no flat blocks at all.
    errors += np.clip(0.4 * (edginess / np.median(edginess) - 1.25), 0, 1)
    level_error = np.sqrt(variances * slow / blocks.power.shape[1])
    return Points(level, variances, errors, textures, sizes / sizes.sum(), level_error, tuple(used))


def _quiet(busy: Floats, apart: Floats, strength: Floats, tolerance: float) -> Indices:
    """The blocks with least coarse detail, and any others within the factor `tolerance` of noise.

    Noise with long tails is strong in all bands at once, so leaving out every busy block would
    read low. One that is only a little busy stays in if the blocks `apart` from it are flat.
    """
    order = np.argsort(busy)
    busy, apart, strength = busy[order], apart[order], strength[order]
    always = max(int(_ALWAYS * len(order)), min(len(order) // 2 + 1, 12))
    quiet = np.sort(strength[:always])[always // 2]
    keep = busy <= quiet * np.where(apart <= tolerance * quiet, tolerance**4, tolerance)
    keep[:always] = True
    return order[keep & (strength <= max(_STRONGEST, tolerance**3) * quiet)]


def _bins(level: Floats) -> list[Indices]:
    """Bins of equal counts, cut finer where levels are rare: bright spots have most noise."""
    order = np.argsort(level)
    ranked = level[order]
    most = max(_FEWEST_IN_A_BIN, len(level) // _BINS)
    widest = (ranked[-1] - ranked[0]) / _BINS
    cuts = [0]
    while True:
        start = cuts[-1]
        stop = int(np.searchsorted(ranked, ranked[start] + widest, "right"))
        stop = min(max(stop, start + _FEWEST_IN_A_BIN), start + most)
        if stop + _FEWEST_IN_A_BIN > len(level):
            return np.split(order, cuts[1:])
        cuts.append(stop)
