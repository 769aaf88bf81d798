"""Hot pixels, and the spikes of several pixels that gamma rays and cosmic rays leave in a sensor.

They are told from real spots as in van Dokkum 2001 (doi:10.1086/323894): they stand far out of
the noise and of the scene around them, and have sharper edges than optics can make.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.stabilise import Array, Stabiliser

Labels = NDArray[np.int32]

_SIGMAS = 5.5  # Derived: normal noise gets this far in one pixel of 26 million.
_SKIRT = 2.5  # Derived: in sigmas. Noise puts 0.6% of the pixels above it, too few to join up.
# Fitted, on photographs: in sigmas. A high spike is cut out here first, free of lines it touches.
_CORE = 10.0
# Derived: beside a spot 2 pixels wide the height is 0.5 of its peak; beside a fault, 0.
_SHOULDER = 0.2
# Derived: the energy of a spike's second differences over its own is 0.84 for a Gaussian spot
# 2 pixels wide, 1.33 for a square of 3 x 3 and 6 for one pixel. Light stays below this.
_SHARPEST = 1.1
_ERRORS = 3.5  # Fitted, on simulated spots: standard errors by which a spike must be sharper.
_QUARTILE = 0.6745  # Derived: half of normal noise lies within this many sigmas.
_GROUND = 7  # Derived: a median of this many pixels ignores a spike 3 pixels wide.
_LONGEST = 32  # Fitted, to the tracks in a neutron radiograph. A longer line is part of the scene.

_SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)]).T
_RING = np.array([(r, c) for r in range(-2, 3) for c in range(-2, 3) if 2 in (abs(r), abs(c))]).T
_AROUND = np.mgrid[-6:7, -6:7].reshape(2, -1)
_BATCH = 4096  # Places whose surroundings are in memory at once.


def remove_spikes(values: Array, model: NoiseModel, transform: Stabiliser) -> Array:
    """`values` with hot pixels, dead pixels and bright spikes replaced by what lies around them."""
    values = _without_single_pixels(values, transform.forward(values))
    # Rows first and then columns: quicker than a square, and it keeps the corners of the scene.
    ground = ndimage.median_filter(values, (1, _GROUND), mode="mirror")
    ground = ndimage.median_filter(ground, (_GROUND, 1), mode="mirror")
    for contour, peak in ((_CORE, 2 * _CORE), (_SKIRT, _SIGMAS)):
        sigmas = transform.forward(values) - transform.forward(ground)
        regions, count = small_regions(sigmas > contour)
        spike = _stand_out(sigmas, peak, regions, count)
        if spike.any():
            spike &= _are_sharp(values, ground, model, regions, count)
            values = np.where(spike[regions], ground, values)
    return values


def spikes_dominate(values: Array, model: NoiseModel, transform: Stabiliser) -> bool:
    """Whether bright spikes make more of a frame's finest detail than noise and scene together."""
    detail = values - side_mean(values)
    sizes = np.abs(detail)
    outlying = sizes > _SIGMAS * np.median(sizes[::3, ::3]) / _QUARTILE
    if 2 * _energy(sizes[outlying]) <= _energy(sizes):
        return False  # Most frames are cleared here, without the search.
    mended = np.minimum(remove_spikes(values, model, transform), values)
    left = mended - side_mean(mended)
    return _energy(detail - left) > _energy(left)


def _energy(values: Array) -> float:
    # Not a dot product: that would wake BLAS's threads, which then spin while ours work.
    return float(np.square(values).sum())


def small_regions(mask: Mask) -> tuple[Labels, int]:
    """Labels for the connected parts of `mask` that are no longer than a spike, and the highest."""
    regions, count = ndimage.label(mask, np.ones((3, 3)))
    sides = [
        max(rows.stop - rows.start, cols.stop - cols.start)
        for rows, cols in ndimage.find_objects(regions)
    ]
    return np.where((np.array([0, *sides]) <= _LONGEST)[regions], regions, 0), count


def side_mean(frame: Array) -> Array:
    """The mean of the four pixels beside each one."""
    padded = np.pad(frame, 1, mode="reflect")
    return (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4


def _without_single_pixels(values: Array, stable: Array) -> Array:
    """Each hot or dead pixel becomes the median of the four beside it, even on a real spot."""
    # The mean is quicker than the median, and an edge takes at most a little from it.
    detail = np.abs(stable - side_mean(stable))
    rows, cols = np.nonzero(detail > 0.7 * _SIGMAS)
    # Derived: noise of variance 1 has detail of variance 1 + 4 / 16.
    texture = np.maximum(_median(detail, rows, cols, _AROUND) / _QUARTILE / 1.25**0.5, 1)
    sides, ground = (_median(values, rows, cols, steps) for steps in (_SIDES, _RING))
    peak = values[rows, cols] - ground
    faulty = np.abs(stable[rows, cols] - _median(stable, rows, cols, _SIDES)) > _SIGMAS * texture
    faulty &= (sides - ground) * np.sign(peak) < _SHOULDER * np.abs(peak)
    mended = values.copy()
    mended[rows[faulty], cols[faulty]] = sides[faulty]
    return mended


def _stand_out(sigmas: Array, peak: float, regions: Labels, count: int) -> Mask:
    """For each region, whether it reaches `peak`, and rises far above the texture around it."""
    rows, cols = np.nonzero((sigmas > peak) & (regions > 0))
    texture = _median(np.abs(sigmas), rows, cols, _AROUND) / _QUARTILE
    return np.bincount(regions[rows, cols], sigmas[rows, cols] > _SIGMAS * texture, count + 1) > 0


def _are_sharp(
    values: Array, ground: Array, model: NoiseModel, regions: Labels, count: int
) -> Mask:
    """For each region, a z-test of whether it is sharper than light, along rows or columns."""
    heights = values - ground
    heights /= (unit := np.abs(heights).max() or 1.0)  # So that fourth powers stay in range.
    variance = model.variance(np.maximum(values, ground)) / unit**2
    wider = np.where(regions, regions, ndimage.maximum_filter(regions, 3))
    inside = wider > 0

    def total(image: Array) -> Array:
        return np.bincount(wider[inside], image[inside], count + 1).astype(np.float64)

    energy, sharp = total(heights**2 - variance), np.zeros(count + 1, bool)
    for axis in (0, 1):
        bends = ndimage.correlate1d(heights, [1, -2, 1], axis, mode="mirror")
        noise = ndimage.correlate1d(variance, [1, 4, 1], axis, mode="mirror")
        # Derived: the variance of a sum of squares, whose terms are correlated by -2/3 and 1/6.
        error = np.sqrt(total(3.9 * noise**2) + 4 * total(variance * heights**2))
        sharp |= total(bends**2 - noise) - _SHARPEST * energy > _ERRORS * error
    return sharp


def _median(
    frame: Array, rows: NDArray[np.intp], cols: NDArray[np.intp], steps: NDArray[np.intp]
) -> Array:
    """The median of the pixels that lie these `steps` from each of some places."""
    reach = steps.max()
    padded, medians = np.pad(frame, reach, mode="reflect"), np.empty(len(rows))
    down, across = reach + steps
    for start in range(0, len(rows), _BATCH):
        some = np.s_[start : start + _BATCH]
        medians[some] = np.median(padded[rows[some, None] + down, cols[some, None] + across], 1)
    return medians
