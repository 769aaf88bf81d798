"""Passes over a whole frame, each fused into one loop.

NumPy would make a temporary frame for every operation, and SciPy's filters are several times slower
since they do not vectorise.
"""

from __future__ import annotations

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .compiler import kernel

Float = TypeVar("Float", np.float32, np.float64)
Doubles = NDArray[np.float64]


def gaussian_mean(frame: NDArray[Float], sigma: float, reach: int) -> NDArray[Float]:
    """SciPy's ``gaussian_filter(frame, sigma, radius=reach)``."""
    return weighted_mean(frame, np.exp(-np.square(np.arange(-reach, reach + 1) / sigma) / 2))


def box_mean(frame: NDArray[Float], side: int) -> NDArray[Float]:
    """SciPy's ``uniform_filter(frame, side)``, for an odd side."""
    return weighted_mean(frame, np.ones(side))


def weighted_mean(frame: NDArray[Float], weights: Doubles) -> NDArray[Float]:
    """Means under an odd number of symmetric `weights` along both axes, with mirrored borders."""
    reach = len(weights) // 2
    rows, cols = (_mirrored(side, reach) for side in frame.shape)
    half = (weights / weights.sum())[reach:].astype(frame.dtype)
    result = np.empty(frame.shape, frame.dtype)
    line = np.empty(len(cols), frame.dtype)
    _weighted_mean(np.require(frame, requirements=["C", "W"]), half, rows, cols, line, result)
    return result


def local_maximum(array: NDArray[Float]) -> NDArray[Float]:
    """SciPy's ``maximum_filter(array, 3)``, by shifted slices."""
    result = array.copy()
    for axis in range(array.ndim):
        lines = result.swapaxes(0, axis)
        pairs = np.maximum(lines[1:], lines[:-1])
        lines[:-1] = pairs
        np.maximum(lines[1:], pairs, out=lines[1:])
    return result


def _mirrored(side: int, reach: int) -> NDArray[np.intp]:
    places = np.arange(-reach, side + reach) % (2 * side)
    return np.minimum(places, 2 * side - 1 - places)


@kernel
def _weighted_mean(
    frame: NDArray[Float],
    half: NDArray[Float],
    rows: NDArray[np.intp],
    cols: NDArray[np.intp],
    line: NDArray[Float],
    result: NDArray[Float],
) -> None:
    reach, width = len(half) - 1, frame.shape[1]
    middle = line[reach:]
    for y in range(len(frame)):
        own, target = frame[y], result[y]
        for x in range(width):
            middle[x] = half[0] * own[x]
        for k in range(1, reach + 1):
            above, below, weight = frame[rows[reach + y - k]], frame[rows[reach + y + k]], half[k]
            for x in range(width):
                middle[x] += weight * (above[x] + below[x])
        for k in range(reach):
            line[k], middle[width + k] = middle[cols[k]], middle[cols[reach + width + k]]
        for x in range(width):
            target[x] = half[0] * middle[x]
        for k in range(1, reach + 1):
            left, right, weight = line[reach - k :], line[reach + k :], half[k]
            for x in range(width):
                target[x] += weight * (left[x] + right[x])


@kernel
def anscombe(
    values: Doubles, gain: float, dark: float, centre: float, root: float, stable: Doubles
) -> None:
    """Fill `stable` with the transform of flat `values`. The terms are those of `Anscombe`."""
    slope = 1 / (math.sqrt(3 / 8) * gain)
    for n in range(len(values)):
        lit = max(values[n], dark)
        own_root = math.sqrt(max(gain * (lit - centre) + root * root, 0.0))
        stable[n] = 2 * (lit - centre) / (own_root + root) + (values[n] - lit) * slope


@kernel
def inverse_anscombe(
    stable: Doubles, gain: float, centre: float, root: float, bias: Doubles, values: Doubles
) -> None:
    """Fill `values` with the algebraic inverse of `anscombe`, plus the tabulated `bias`."""
    dark_root, last = math.sqrt(3 / 8) * gain, len(bias) - 1
    darkest = 2 * (dark_root - root) / gain
    for n in range(len(stable)):
        lit = max(stable[n], darkest)
        level = lit * (root + gain / 4 * lit) + (stable[n] - lit) * dark_root
        nearness = dark_root / (root + gain / 2 * lit)
        step = int(nearness * last + 0.5) if 0 <= nearness < 1 else last  # NaN too takes the last.
        values[n] = level + bias[step] + centre
