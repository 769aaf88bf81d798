"""Is noise left in a result, and where? This is judged from the result, not from a noise model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import Mask
from napari_nlpca._estimation.field import Expected, Field
from napari_nlpca._estimation.periodogram import STEP, smoothed
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.local_noise import cells_of
from napari_nlpca._pipeline.stabilise import Array

# These constants are fitted by hand, on good and on weak results of real and simulated frames.

#: A result is noisy if this share of its area holds more noise than was removed there.
MUCH_AREA = 0.1
# Cells over which left and removed noise are compared: about 50 pixels across.
_WIDTH = 2.0
# A place with less than this share of the frame's mean noise variance has none that matters.
_SLIGHT = 0.1
# Limits between noise and what is not: `Expected.sparsity` is 0 for noise and above 1 for an edge,
# and `_density` is 2 / pi for normal noise and near 0 for a spike.
_PEAKED, _DENSE = 0.5, 0.3
_FEWEST_CELLS = 25
_PLACES = (
    ("top left", "top", "top right"),
    ("left", "centre", "right"),
    ("bottom left", "bottom", "bottom right"),
)


class Leftover(NamedTuple):
    """The share of a frame's area that is still noisy, and the pixel where it is worst."""

    area: float
    row: int
    col: int

    def where(self, origin: tuple[int, int], shape: tuple[int, ...]) -> str:
        """The place in words, if the frame that was judged lies at `origin` in one of `shape`."""
        if self.area > 0.75:
            return "all over the frame"
        row, col = self.row + origin[0], self.col + origin[1]
        place = _PLACES[3 * row // shape[0]][3 * col // shape[1]]
        return f"in {self.area:.0%} of the frame, most at the {place} (row {row}, column {col})"


def find_leftover(noisy: Array, denoised: Array, blank: Mask, estimate: NoiseModel) -> Leftover:
    """Compare the noise field of `denoised` with the power of what was removed.

    `estimate` is a blind one, and serves only as a unit for both.
    """
    result, centre, scale = cells_of(denoised, blank, estimate)
    removed, _, _ = cells_of(noisy - denoised, blank, estimate, (0.0, scale))
    if result is None or removed is None:
        return Leftover(0.0, 0, 0)
    expected = Expected.of(estimate, result, centre, scale)
    strength = Field.of(result, expected).strength
    unit = (expected.variance + expected.floor) * result.valid
    # The field counts the floor as noise. What was removed is measured without it.
    left = np.exp(0.0 if strength is None else strength) * unit - expected.floor * result.valid
    taken = expected.strength(removed) * unit - expected.floor * result.valid
    left, taken = smoothed(left, _WIDTH), smoothed(taken, _WIDTH)
    noisy_cells = (left > taken) & (left > _SLIGHT * (left + taken)[result.valid].mean())
    # Edges, gratings and spikes are kept rightly. Noise is at every frequency and in every pixel.
    noisy_cells &= smoothed(expected.sparsity(result), 1.0) < _PEAKED
    noisy_cells &= _density(denoised / scale, result.valid.shape) > _DENSE
    if np.count_nonzero(noisy_cells) < _FEWEST_CELLS:
        return Leftover(0.0, 0, 0)
    row, col = np.unravel_index(np.argmax((left - taken) * noisy_cells), left.shape[1:])
    return Leftover(
        float(noisy_cells[result.valid].mean()), STEP * int(row + 1), STEP * int(col + 1)
    )


def _density(frame: Array, grid: tuple[int, ...]) -> Array:
    """Around each cell, the squared mean over the mean square of the size of the finest detail."""
    detail = np.abs(np.diff(np.diff(frame, axis=0, prepend=frame[:1]), prepend=0.0))
    detail[:, 0] = detail[:, 1]
    rows, cols = (STEP * count for count in grid[1:])
    inner = detail[STEP // 2 :, STEP // 2 :][:rows, :cols].reshape(1, grid[1], STEP, grid[2], STEP)
    mean, square = (smoothed(each.mean(axis=(2, 4)), 1.0) for each in (inner, inner**2))
    return mean**2 / (square + 1e-30)


def may_be_wrong(noisy: NDArray[Any], denoised: NDArray[Any], model: NoiseModel) -> bool:
    """A quick look, which passes most good results and spares them a noise estimate.

    A result is suspect if it keeps half of the input's finest grain in part of the frame, or if far
    less was removed than a given model says there is. Grain is measured by its mean size, in which
    an edge counts for less than in a mean square.
    """
    rows, cols = (side // 32 * 32 for side in noisy.shape)
    if min(rows, cols) < 64:
        return False
    before, after = (np.asarray(each[1:rows:4, :cols], np.float64) for each in (noisy, denoised))
    with np.errstate(invalid="ignore", over="ignore"):
        seen, kept = (
            np.abs(np.diff(each.reshape(rows // 32, 8, -1, 32), 2)).mean(axis=(1, 3))
            for each in (before, after)
        )
        if np.mean((kept > seen / 2) & (seen > 0)) > MUCH_AREA / 2:
            return True
        removed = np.square(before - after)
        live = np.isfinite(removed)
        modelled = model.variance(after[live]).sum()
        return not model.adaptive and bool(removed[live].sum() < 0.6 * modelled)
