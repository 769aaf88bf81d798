"""Fill values in single pixels, such as 2**32 - 1 or -9999 where a detector has dead ones.

A marker is a lowest or highest value that neither the scene nor the noise leads up to. Saturation
and clipping have many values just short of the limit, and a real spot has a slope around it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

# Derived: the ends of the integer types, and the nines that formats use for "no data".
_CODES = np.array(
    [2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1, 2)]
    + [10.0**digits - 1 for digits in range(3, 10)]
)
# Derived: the usual fill values of floats, among them NumPy's, netCDF's and the types' own ends.
_FLOAT_CODES = np.array([1e20, 1e30, 9.969e36, 1e38, 3.401e38, 1.797e308])
_MOST_VALUES = 3  # Derived: detectors mark gaps, dead pixels and overflows, each in its own way.
# Derived: a tenth of a frame is at 0 with 2.3 photons a pixel. With more, counts of 1 rule it out.
_MOST_SHARE = 0.1
# Derived: a clipped exponential tail has fewer pixels than this in the upper half of its range,
# for each one at the limit, only if two thirds of its pulses are clipped.
_NEAR_SHARE = 0.25
_STEPS = 3  # Derived: rounded noise whose commonest value has 90% does not get this far from it.
_SHOULDER = 0.01  # Derived: the height beside a Gaussian spot 0.8 pixel wide at half height.
_Z = 3.0  # Standard errors, for a one-sided test at 0.1%.
_SAMPLE = 4096  # Derived: the median of this many pixels is good to 2% of their spread.


def marker_mask(frame: NDArray[Any], live: Mask) -> Mask:
    """True at those `live` pixels of a 2-D frame that hold a fill value."""
    marked = np.zeros(frame.shape, bool)
    for side in (1, -1):
        for _ in range(_MOST_VALUES):
            found = _outermost(frame, live & ~marked, side)
            if found is None:
                break
            marked |= found
    return marked


def is_code(values: Any) -> Any:
    """Whether each value is one that programs commonly write where they have no measurement."""
    size = np.abs(np.asarray(values, np.float64))
    floats = np.abs(size[..., None] / _FLOAT_CODES - 1) < 1e-3
    return (np.isin(size, _CODES) if size.ndim else size in _CODES) | floats.any(axis=-1)


def _outermost(frame: NDArray[Any], live: Mask, side: int) -> Mask | None:
    """The pixels of the highest value (`side` 1) or the lowest (-1), if that is a marker."""
    values = frame.ravel() if live.all() else frame[live]
    if not values.size:
        return None
    end = values.max() if side > 0 else values.min()
    at_end = values == end
    count, code = np.count_nonzero(at_end), is_code(end)
    if not code and not 2 <= count <= _MOST_SHARE * values.size:
        return None
    others = values[~at_end]
    levels = np.sort(others[:: others.size // _SAMPLE | 1]).astype(np.float64)
    if not levels.size:
        return None
    middle, steps = levels[levels.size // 2], np.diff(np.unique(levels))
    if not steps.size and others.min() == others.max():  # A drawing, or a few photons.
        return None
    height = abs(float(end) - middle)
    reach = max(height / 2, _STEPS * steps.min() if steps.size else 0.0)
    limit = np.float64(float(end) - side * reach)
    near = others[others >= limit if side > 0 else others <= limit]
    if code and near.size <= _MOST_SHARE * values.size:  # Codes may lie side by side.
        near = near[~is_code(near)]
    if near.size >= _NEAR_SHARE * count:
        return None
    marked = live & (frame == end)
    return None if _has_shoulders(frame, marked, live, side, height) else marked


def _has_shoulders(frame: NDArray[Any], marked: Mask, live: Mask, side: int, height: float) -> bool:
    """A z-test of whether the pixels beside the `marked` ones lean toward them."""
    usable, rises, steps = live & ~marked, [], []
    for lines, marks, known in ((frame, marked, usable), (frame.T, marked.T, usable.T)):
        for way in (np.s_[:], np.s_[::-1]):
            pairs = known[way][1:-2] & known[way][3:]
            beside, beyond = lines[way][1:-2], lines[way][3:]
            at = pairs & marks[way][:-3]
            rises.append(beside[at].astype(np.float64) - beyond[at])
        every = np.s_[:: pairs.size // _SAMPLE + 1]
        steps.append(beside[every][pairs[every]].astype(np.float64) - beyond[every][pairs[every]])
    rise, step = np.concatenate(rises), np.concatenate(steps)
    if not rise.size or not step.size:
        return False
    # Derived: for normal noise, the median of n has an error of 1.86 median deviations / sqrt(n).
    error = 1.86 * np.median(np.abs(step)) / math.sqrt(rise.size)
    return bool(side * np.median(rise) > max(_SHOULDER * height, _Z * error))
