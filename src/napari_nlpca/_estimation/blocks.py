"""The cosine spectra of small overlapping blocks, from which every noise estimate is made."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

Floats = NDArray[Any]  # single precision for pixels and powers, double for all else
Indices = NDArray[np.intp]
Shape = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks of a stack of crops that hold no NaN, each overlapping the next by half.

    Attributes
    ----------
    shape : (rows, columns)
        The size of a block.
    valid : (crops, rows, columns) array of bool
        Which places on the grid of blocks are in use. Other arrays have one row for each.
    level : (blocks,) array
        The mean of each block.
    power : (blocks, frequencies) array
        The squared orthonormal cosine coefficients, with that of the mean set to zero. White
        noise gives each of the others its variance.
    """

    shape: Shape
    valid: NDArray[np.bool_]
    level: Floats
    power: Floats

    @classmethod
    def of(cls, crops: Floats, shape: Shape) -> Self:
        """Cut `crops` into blocks of `shape`."""
        windows = _windows(crops, shape)
        rows, cols = (cosines(n).astype(crops.dtype) for n in shape)
        coefficients = rows @ (windows.reshape(-1, shape[1]) @ cols.T).reshape(-1, *shape)
        coefficients = coefficients.reshape(-1, shape[0] * shape[1])
        valid = ~np.isnan(coefficients[:, 0])
        if not valid.all():
            coefficients = coefficients[valid]
        level = coefficients[:, 0].astype(np.float64) / np.sqrt(shape[0] * shape[1])
        coefficients[:, 0] = 0
        power = np.square(coefficients, out=coefficients)
        return cls(shape, valid.reshape(windows.shape[:3]), level, power)

    def __len__(self) -> int:
        return len(self.level)

    def pixels(self, crops: NDArray[Any], which: Indices | slice = slice(None)) -> NDArray[Any]:
        """The pixels of some blocks, as (blocks, pixels), from an array shaped like the crops."""
        places = tuple(place[which] for place in np.nonzero(self.valid))
        return _windows(crops, self.shape)[places].reshape(-1, self.power.shape[1])

    def means(self, crops: NDArray[Any]) -> Floats:
        """The mean of each block, from an array shaped like the crops."""
        total = crops.astype(np.float32)
        for axis, side in enumerate(self.shape, 1):
            windows = np.moveaxis(sliding_window_view(total, side, axis=axis), (-1, axis), (0, 1))
            total = np.moveaxis(functools.reduce(np.add, windows[:, :: max(1, side // 2)]), 0, axis)
        return total[self.valid].astype(np.float64) / self.power.shape[1]

    def band(self, weights: Floats) -> Floats:
        """Each block's weighted sum of powers."""
        return np.einsum("bk,k->b", self.power, weights.astype(self.power.dtype)).astype(np.float64)

    def around(self, values: Floats, distance: int) -> Floats:
        """The mean of `values` over the eight blocks that lie `distance` half blocks away.

        A block that has no such neighbour gets its own value.
        """
        counts = _ring_sums(self.valid.astype(np.float32), distance)[self.valid]
        grid = np.zeros(self.valid.shape)
        grid[self.valid] = values
        sums = _ring_sums(grid, distance)[self.valid]
        return np.where(counts > 0, sums / np.maximum(counts, 1), values)


@functools.cache
def cosines(size: int) -> Floats:
    """The orthonormal cosine basis, one vector a row. Row k has k / (2 size) cycles a pixel."""
    return fft.dct(np.eye(size), axis=0, norm="ortho")


def frequencies(shape: Shape) -> Floats:
    """How far each coefficient of a block lies from zero frequency, in cycles a pixel."""
    return np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in shape))).ravel()


def expected_power(correlation: Floats | None, shape: Shape) -> Floats:
    """The mean power of each coefficient of a block, for noise of variance 1."""
    if correlation is None:
        return np.ones(shape[0] * shape[1])
    rows, cols = (overlaps(n, side // 2) for n, side in zip(shape, correlation.shape, strict=True))
    return (rows @ correlation @ cols.T).ravel()


@functools.lru_cache(maxsize=16)
def overlaps(size: int, reach: int) -> Floats:
    """The autocorrelation of each cosine of length `size`, at lags from -`reach` to `reach`."""
    basis = cosines(size)
    shifted = sliding_window_view(np.pad(basis, ((0, 0), (reach, reach))), size, axis=1)
    return np.einsum("kn,kln->kl", basis, shifted)


def _ring_sums(grid: Floats, distance: int) -> Floats:
    beside = np.zeros_like(grid)
    beside[..., distance:] = grid[..., :-distance]
    beside[..., :-distance] += grid[..., distance:]
    across = beside + grid
    beside[:, distance:] += across[:, :-distance]
    beside[:, :-distance] += across[:, distance:]
    return beside


def _windows(crops: NDArray[Any], shape: Shape) -> NDArray[Any]:
    rows, cols = (max(1, n // 2) for n in shape)
    return sliding_window_view(crops, shape, axis=(1, 2))[:, ::rows, ::cols]
