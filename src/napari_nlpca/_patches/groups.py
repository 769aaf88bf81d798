"""Groups of patches, named by position so that no patch is copied before it is needed."""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .compiler import kernel
from .lanes import WIDTH, Floats, Integers, load, splat, store, zeros


class Groups(NamedTuple):
    """Group ``g`` is the patches with the corners ``corners[bounds[g] : bounds[g + 1]]``.

    A patch is `patch` pixels from each of the rows that lie `lines` below its corner. The planes
    of a volume are stacked below one another in its tile, so a cube only has more lines.
    """

    corners: Integers  # (patches, 2): the top row and the left column
    bounds: Integers
    patch: int  # the side of a patch, at most 16
    lines: Integers

    @classmethod
    def of_equal_size(cls, corners: Integers, patch: int) -> Groups:
        """Groups from corners of shape (groups, patches in each, 2)."""
        count, size, _ = corners.shape
        bounds = np.arange(0, count * size + 1, size, dtype=np.int32)
        return cls(np.ascontiguousarray(corners).reshape(-1, 2), bounds, patch, _square(patch))

    @classmethod
    def all_patches(cls, tile: Floats, patch: int) -> Groups:
        """One group of every patch in `tile`, in raster order."""
        rows, columns = tile.shape[0] - patch + 1, tile.shape[1] - WIDTH - patch + 1
        return cls.of_equal_size(_raster(rows, columns), patch)

    @classmethod
    def cubes(
        cls, shape: tuple[int, ...], depths: tuple[int, int], patch: int, spacing: int
    ) -> Groups:
        """A group of every `spacing`-th patch of a (T, Z, Y, X) array, `depths` deep in T and Z.

        They lie on a skew lattice, so that no row, column or plane is favoured. Up to a `spacing`
        of 17, each plane has a corner in every square of 5 x 5.
        """
        corners = _lattice(shape, (*depths, patch, patch), spacing)
        lines = np.ravel_multi_index(tuple(np.indices((*depths, patch))), shape[:3]).ravel()
        return cls(corners, np.array([0, len(corners)], np.int32), patch, lines.astype(np.int32))

    def every(self, step: int) -> Groups:
        """One group with every `step`-th patch."""
        corners = self.corners[::step].copy()
        return self._replace(corners=corners, bounds=np.array([0, len(corners)], np.int32))

    def thinned(self, most: int) -> Groups:
        """The same groups, with `most` evenly spaced patches in place of any more."""
        corners, bounds = _thinned(self.corners, self.bounds, most)
        return self._replace(corners=corners, bounds=bounds)

    def divided(self, parts: int) -> list[Groups]:
        """The same groups, in up to so many lots with about as many patches each."""
        cuts = np.unique(np.searchsorted(self.bounds, np.linspace(0, len(self.corners), parts + 1)))
        return [
            self._replace(
                corners=self.corners[self.bounds[first] : self.bounds[last]],
                bounds=self.bounds[first : last + 1] - self.bounds[first],
            )
            for first, last in itertools.pairwise(cuts)
        ]

    @property
    def pixels(self) -> int:
        """How many pixels a patch has."""
        return self.patch * len(self.lines)

    @property
    def sizes(self) -> Integers:
        return self.bounds[1:] - self.bounds[:-1]


def as_tile(pixels: Floats) -> Floats:
    """Copy a frame or a volume with spare columns, so that kernels can load 16 pixels anywhere."""
    tile = np.zeros((*pixels.shape[:-1], pixels.shape[-1] + WIDTH), np.float32)
    tile[..., :-WIDTH] = pixels
    return tile.reshape(-1, tile.shape[-1])


def _square(patch: int) -> Integers:
    return np.arange(patch, dtype=np.int32)


@functools.lru_cache(maxsize=16)
def _lattice(shape: tuple[int, ...], sides: tuple[int, ...], spacing: int) -> Integers:
    t, z, y, x = np.ix_(*(range(n - side + 1) for n, side in zip(shape, sides, strict=True)))
    *line, column = np.nonzero(x % spacing == -(3 * y + 5 * z + 7 * t) % spacing)
    return np.column_stack([np.ravel_multi_index(line, shape[:3]), column]).astype(np.int32)


@functools.lru_cache(maxsize=16)
def _raster(rows: int, columns: int) -> Integers:
    return np.indices((rows, columns), np.int32).reshape(2, 1, -1).transpose(1, 2, 0).copy()


@kernel
def _thinned(corners: Integers, bounds: Integers, most: int) -> tuple[Integers, Integers]:
    kept, ends = np.empty((len(corners), 2), np.int32), np.zeros(len(bounds), np.int32)
    for g in range(len(bounds) - 1):
        size = bounds[g + 1] - bounds[g]
        ends[g + 1] = ends[g] + min(size, most)
        for n in range(min(size, most)):
            chosen = bounds[g] + (n * size // most if size > most else n)
            kept[ends[g] + n, 0], kept[ends[g] + n, 1] = corners[chosen, 0], corners[chosen, 1]
    return kept[: ends[-1]], ends


def group_levels(tile: Floats, groups: Groups) -> Floats:
    """The mean of all the pixels of each group's patches."""
    return _levels(tile, *groups)


@kernel
def _levels(
    tile: Floats, corners: Integers, bounds: Integers, patch: int, lines: Integers
) -> Floats:
    levels, columns = zeros(len(bounds) - 1), zeros(WIDTH)
    for g in range(len(levels)):
        sums = splat(0)
        for n in range(bounds[g], bounds[g + 1]):
            for i in lines:
                sums += load(tile, (corners[n, 0] + i, corners[n, 1]))
        store(columns, (0,), sums / ((bounds[g + 1] - bounds[g]) * patch * len(lines)))
        for j in range(patch):
            levels[g] += columns[j]
    return levels
