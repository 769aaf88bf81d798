"""Pixels that hold no measurement: NaN, infinities, constant padding and markers.

Padding is told from sparse photon counts and from clipping, which also give runs of one value,
by what lies beside it: that value is rare next to padding, and common next to the others.
"""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.markers import marker_mask

Mask = NDArray[np.bool_]
Pixel = TypeVar("Pixel", bound=np.generic)

# Fitted, on simulated borders and sparse counts: padding holds flat squares that reach this far
# from their centre, this many of them, in at most this many values.
_REACH, _FEWEST_SQUARES, _MOST_VALUES = 2, 16, 4
# Fitted likewise: with more of its value than this beside it, a flat area is no padding; with less
# than this, it is followed into slivers.
_COMMON, _RARE = 0.5, 0.15
# Derived: blank lines at the edge are padding if photons would make them this rarely, which is
# never in the largest stack.
_CHANCE = 1e-12


def blank_mask(frame: NDArray[Any]) -> Mask:
    """True at the pixels of a 2-D frame that hold no measurement."""
    blank = padding_mask(frame)
    return blank | marker_mask(frame, ~blank)


def padding_mask(frame: NDArray[Any]) -> Mask:
    """True at the non-finite pixels and the constant padding of a 2-D frame."""
    blank = ~np.isfinite(frame)
    if blank.all():
        return blank
    for value in _flat_values(frame):
        blank |= _padding(frame == value)
    for lines, marks in ((frame, blank), (frame.T, blank.T)):
        marks[: _blank_lines(lines)] = True
        marks[len(lines) - _blank_lines(lines[::-1]) :] = True
    return blank


def fill_blanks(frame: NDArray[Pixel], blank: Mask) -> NDArray[Pixel]:
    """`frame` with its live pixels mirrored into the blanks, so that the noise carries on."""
    nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    rows, cols = np.nonzero(blank)
    near_rows, near_cols = nearest[:, rows, cols]
    far_rows = np.clip(2 * near_rows - rows, 0, frame.shape[0] - 1)
    far_cols = np.clip(2 * near_cols - cols, 0, frame.shape[1] - 1)
    filled = frame.copy()
    filled[rows, cols] = np.where(
        blank[far_rows, far_cols], frame[near_rows, near_cols], frame[far_rows, far_cols]
    )
    return filled


def _flat_values(frame: NDArray[Any]) -> NDArray[Any]:
    """The values that fill the most flat squares."""
    corner = frame[:-1, :-1]
    flat = (corner == frame[1:, :-1]) & (corner == frame[:-1, 1:]) & (corner == frame[1:, 1:])
    if np.count_nonzero(flat) >= _FEWEST_SQUARES:
        flat = ~_grown(~flat, _REACH)
    values, counts = np.unique(corner[flat], return_counts=True)
    most = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    return values[most[counts[most] >= _FEWEST_SQUARES]]


def _padding(same: Mask) -> Mask:
    """Those pixels of one value that are padding."""
    flat = _grown(~_grown(~same, _REACH), _REACH)
    beside = _grown(flat, 3) & ~_grown(flat, 1)
    if not beside.any():  # Hardly anything else in the frame: stray photons, if anything.
        return same if same.all() else np.zeros_like(same)
    share = same[beside].mean()
    if share > _COMMON:
        return np.zeros_like(same)
    if share > _RARE:
        return flat
    # Follow the padding into slivers, such as the corners of a rotated frame leave.
    regions, count = ndimage.label(same)
    padded = np.zeros(count + 1, bool)
    padded[regions[flat]] = True
    return padded[regions]


def _blank_lines(lines: NDArray[Any]) -> int:
    """How many of the first lines are padding, however few."""
    value = lines[0, 0]
    if value != lines[0, -1] or (lines[0] != value).any():
        return 0
    same = lines == value
    whole = same.all(axis=1)
    if whole.all():
        return len(lines)
    count = int(whole.argmin())
    beside = same[count : count + 4]
    share = (np.count_nonzero(beside) + 1) / (beside.size + 2)
    return count if count * lines.shape[1] * math.log(share) < math.log(_CHANCE) else 0


def _grown(mask: Mask, reach: int) -> Mask:
    """Dilation by a square. Shifted slices are far faster than SciPy's morphology."""
    grown = mask.copy()
    for lines in (grown, grown.T):
        before = lines.copy(order="K")
        for step in range(1, reach + 1):
            lines[step:] |= before[:-step]
            lines[:-step] |= before[step:]
    return grown
