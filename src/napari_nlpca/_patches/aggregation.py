"""Rebuilding patches from their filtered coefficients and adding them up where they came from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .compiler import kernel
from .groups import Groups
from .lanes import WIDTH, Floats, Integers, load, padded, product_tile, store, zeros
from .pca import Bands, Components

_CHUNK = 32  # patches rebuilt at a time


class Estimates(NamedTuple):
    """The weighted sum of the estimates of each pixel, and the sum of their weights."""

    sums: Floats
    weights: Floats


def aggregate(
    shape: tuple[int, ...],
    groups: Groups,
    components: Components,
    bands: Bands,
    weight: ArrayLike,
    taper: Floats,
) -> Estimates:
    """Add up the patches of a tile of `shape`, which includes its spare columns.

    A pixel of a patch counts with its group's `weight` (one, or one a group), times `taper` at
    its row in the patch, times `taper` at its column. The planes of a cube count alike.
    """
    weights = np.empty(len(groups.bounds) - 1, np.float32)
    weights[:] = weight
    sums, totals = _aggregate(
        shape[0],
        shape[1],
        *groups,
        components.means,
        components.vectors,
        components.bounds,
        bands.coefficients,
        weights,
        taper,
    )
    return Estimates(sums[:, :-WIDTH], totals[:, :-WIDTH])


@kernel
def _spread(at_corners: Floats, lines: Integers, taper: Floats) -> Floats:
    """Turn weights noted at the patches' corners into weights of their pixels."""
    height, width = at_corners.shape
    across, spread = zeros(width + WIDTH), zeros(height * width).reshape(height, width)
    for y in range(height - lines[-1]):
        for x in range(0, width, WIDTH):
            store(across, (x,), 0)
        for j in range(len(taper)):
            for x in range(0, width - WIDTH, WIDTH):
                store(
                    across, (x + j,), load(at_corners, (y, x)) * taper[j] + load(across, (x + j,))
                )
        for i in range(len(lines)):
            row, weight = y + lines[i], taper[i % len(taper)]
            for x in range(0, width - WIDTH, WIDTH):
                store(spread, (row, x), load(across, (x,)) * weight + load(spread, (row, x)))
    return spread


@kernel
def _aggregate(
    height: int,
    width: int,
    corners: Integers,
    bounds: Integers,
    patch: int,
    lines: Integers,
    means: Floats,
    vectors: Floats,
    ends: Integers,
    coefficients: Floats,
    weights: Floats,
    taper: Floats,
) -> tuple[Floats, Floats]:
    sums = zeros(height * width).reshape(height, width)
    at_corners = zeros(height * width).reshape(height, width)
    chunk = zeros(_CHUNK * means.shape[1]).reshape(_CHUNK, means.shape[1])
    window = zeros(WIDTH)  # Zero beyond the patch, where a load takes in the next line.
    for j in range(patch):
        window[j] = taper[j]
    down = zeros(len(lines))
    for i in range(len(lines)):
        down[i] = taper[i % patch]

    row = 0
    for g in range(len(means)):
        count, rank = bounds[g + 1] - bounds[g], ends[g + 1] - ends[g]
        for start in range(0, count, _CHUNK):
            some = corners[bounds[g] + start : min(bounds[g] + start + _CHUNK, bounds[g + 1])]
            for j in range(0, patch * len(lines), WIDTH):
                for n in range(_CHUNK):
                    store(chunk, (n, j), load(means, (g, j)))
                for k in range(0, rank, WIDTH):
                    first, depth = row + k // WIDTH * count + start, min(WIDTH, rank - k)
                    for n in range(0, len(some), 4):
                        rows = product_tile(coefficients, first + n, vectors, j, ends[g] + k, depth)
                        for r in range(4):
                            store(chunk, (n + r, j), rows[r] + load(chunk, (n + r, j)))
            for n in range(len(some)):
                y, x = some[n, 0], some[n, 1]
                at_corners[y, x] += weights[g]
                line = load(window, (0,)) * weights[g]
                for i in range(len(lines)):
                    weighted = load(chunk, (n, i * patch)) * (line * down[i])
                    store(sums, (y + lines[i], x), weighted + load(sums, (y + lines[i], x)))
        row += padded(rank) // WIDTH * count
    return sums, _spread(at_corners, lines, taper)
