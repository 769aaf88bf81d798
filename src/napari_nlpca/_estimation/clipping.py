"""Find where a detector clips, and recover the variance that the noise had before."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import special

from napari_nlpca._estimation.blocks import Blocks, Floats
from napari_nlpca._estimation.sampling import Sample
from napari_nlpca._estimation.variance import Points
from napari_nlpca._noise.model import NoiseModel

# These constants are fitted by hand, on simulated clipping.
_FEWEST_SHARE = 0.001
_FEWEST_PIXELS = 16
# With noise this faint beside the image's spread, a pile of equal values is part of the scene.
_NO_NOISE = 1e-4
# Too little is left of the noise in a bin with more of its pixels clipped than this.
_HOPELESS = 0.6


@dataclasses.dataclass(frozen=True)
class Limit:
    """A value at which pixels pile up: from below if `side` is 1, from above if it is -1.

    `value` is in the image's units. `share` is of all pixels, `shares` of each point's.
    """

    side: int
    value: float
    share: float
    shares: Floats


def find_limits(sample: Sample, blocks: Blocks, points: Points) -> list[Limit]:
    """The ends of the range, if any, at which the image is clipped."""
    if points.typical(points.variance, 0.3) < _NO_NOISE**2:
        return []
    values = sample.crops[~np.isnan(sample.crops)]
    limits = []
    for side, end in ((-1, values.min()), (1, values.max())):
        piled = np.count_nonzero(values == end)
        if piled < max(_FEWEST_PIXELS, _FEWEST_SHARE * values.size) or piled == values.size:
            continue
        inside = values[values != end]
        nearest = inside.max() if side > 0 else inside.min()
        in_blocks = blocks.means(sample.crops == end)
        shares = np.array([in_blocks[used].mean() for used in points.used])
        # Counts of photons end at zero by themselves, and there the step between values is the
        # variance over the mean. Clipped noise has values far closer together than that.
        weights = shares * points.share
        step, means = abs(end - nearest), np.abs(points.level - end)
        if step * np.sum(weights * means) > 0.6 * np.sum(weights * points.variance) > 0:
            continue
        if piled > np.count_nonzero(values == nearest) / 2:
            limits.append(Limit(side, sample.ends[side > 0], piled / values.size, shares))
    return _with_saturated_areas(limits, sample, points)


def before_clipping(points: Points, limits: list[Limit]) -> Points:
    """The levels and variances that normal noise had, if clipping left it with `points`.

    The share of clipped pixels says how many standard deviations away the limit lies.
    """
    kept, shift = np.ones_like(points.level), np.zeros_like(points.level)
    clipped = np.zeros_like(points.level)
    for limit in limits:
        inside = -special.ndtri(np.clip(limit.shares, 1e-12, 0.9))
        mean, spread = clipped_normal(inside)
        kept *= spread**2
        shift += limit.side * (mean - inside)
        clipped += limit.shares
    variance = points.variance / kept
    restored = dataclasses.replace(
        points,
        level=points.level + shift * np.sqrt(variance),
        variance=variance,
        error=np.hypot(points.error, 0.2 * (1 - kept)),
    )
    return restored.only(clipped <= max(_HOPELESS, clipped.min()))


def recorded_variance(model: NoiseModel, level: Floats) -> Floats:
    """The variance of the recorded values whose mean is `level`: what clipping leaves of it."""
    variance = model.variance(level)
    if model.curve is None:
        means, spreads = clipped_normal(np.linspace(-3.0, 5.0, 65))
        sigma = np.sqrt(variance) + 1e-150
        for limit, side in zip(model.clip, (1, -1), strict=True):
            if limit is not None:
                variance = variance * np.interp(side * (level - limit) / sigma, means, spreads**2)
    return variance


def clipped_normal(centres: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of max(0, x), for x normal with variance 1."""
    share, density = special.ndtr(centres), np.exp(-(centres**2) / 2) / math.sqrt(2 * math.pi)
    means = centres * share + density
    return means, np.sqrt(centres * means + share - means**2)


def _with_saturated_areas(limits: list[Limit], sample: Sample, points: Points) -> list[Limit]:
    """Count the flat areas at the top of the range too, which the sample left out as padding."""
    for index, limit in enumerate(limits):
        if limit.side > 0 and limit.value == sample.peak:
            limits[index] = dataclasses.replace(limit, share=max(limit.share, sample.peak_share))
            return limits
    full_scale = sample.peak in {2.0**bits - 1 for bits in range(8, 17)}
    if full_scale and sample.peak_share >= _FEWEST_SHARE:
        low = [limit for limit in limits if limit.side < 0]
        return [*low, Limit(1, sample.peak, sample.peak_share, np.zeros_like(points.level))]
    return limits
