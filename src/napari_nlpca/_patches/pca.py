"""Each group's principal components, and its patches' coefficients in them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .compiler import kernel
from .eigen import SCRATCH_ROWS, leading_eigenpairs
from .groups import Groups
from .lanes import WIDTH, Floats, Integers, load, padded, product_tile, splat, store, zeros

_CHUNK = 64  # patches copied at a time: they stay in the first-level cache

# Below this share of a group's variance, float32 cannot tell an eigenvalue from rounding.
_RESOLUTION = 2e-7


class Components(NamedTuple):
    """Group ``g`` has the components ``bounds[g] : bounds[g + 1]``, the strongest first."""

    means: Floats  # (groups, pixels and spare columns): what was subtracted from each patch
    vectors: Floats  # (components, pixels and spare columns)
    variances: Floats  # (components,)
    bounds: Integers

    @property
    def ranks(self) -> Integers:
        return self.bounds[1:] - self.bounds[:-1]


class Bands(NamedTuple):
    """Coefficients, in runs that a filter can take one by one without knowing about groups.

    A run is 16 components (the columns) of one group's patches (the rows, in their order). A
    group has as many runs as its rank needs, and columns beyond its rank are zero.
    """

    coefficients: Floats  # (rows, 16)
    bounds: Integers  # run r is the rows bounds[r] : bounds[r + 1]
    variances: Floats  # (runs, 16): the components' eigenvalues
    groups: Integers  # (runs,): whose run it is


def decompose(
    tile: Floats,
    groups: Groups,
    floor: ArrayLike,
    *,
    tail: float = -np.inf,
    most: int = WIDTH * WIDTH,
    level_only: bool = False,
) -> Components:
    """Find the leading eigenvectors of each group's covariance.

    Components are taken while their variance exceeds `floor` (one, or one a group), the variance
    not yet taken exceeds `tail`, and there are fewer than `most`. With `level_only` the patches
    lose their common level, one number, instead of their mean patch.

    A group so far above a positive `floor` that float32 cannot resolve it gets the pixels
    themselves as components, each with the group's whole variance: any filter leaves it alone.
    """
    floors = np.empty(len(groups.bounds) - 1, np.float32)
    floors[:] = floor
    return Components(*_decompose(tile, *groups, floors, float(tail), most, level_only))


def eigenpairs(matrices: Floats, floor: float, most: int) -> list[tuple[Floats, Floats]]:
    """The eigenvalues above `floor`, and their vectors as rows, of up to 16 symmetric matrices."""
    count, size, _ = matrices.shape
    traces = np.trace(matrices, axis1=1, axis2=2) + np.float32(1e-20)
    lanes = np.zeros((size, size + 1, WIDTH), np.float32)
    np.divide(matrices.transpose(1, 2, 0), traces, out=lanes[:, :size, :count])
    floors = np.full(WIDTH, 2, np.float32)
    floors[:count] = np.clip(floor / traces, _RESOLUTION, 2)
    work = np.zeros((SCRATCH_ROWS, size + 2, WIDTH), np.float32)
    values = np.zeros((size + 1, WIDTH), np.float32)
    vectors = np.zeros((min(most, size) + 1, size + 1, WIDTH), np.float32)
    tails, ranks = np.full(WIDTH, -np.inf, np.float32), np.zeros(WIDTH, np.int32)
    leading_eigenpairs(lanes, floors, tails, most, work, values, vectors, ranks)
    return [
        (values[:rank, lane] * traces[lane], vectors[:rank, :size, lane].copy())
        for lane, rank in enumerate(ranks[:count])
    ]


def project(tile: Floats, groups: Groups, components: Components) -> Bands:
    """The coefficients of each group's patches, less its mean, in its components."""
    return Bands(*_project(tile, *groups, *components))


@kernel
def _mean(
    tile: Floats, corners: Integers, patch: int, lines: Integers, level_only: bool, mean: Floats
) -> None:
    size = patch * len(lines)
    for i, down in enumerate(lines):
        # Summing differences from the first patch keeps the precision under a large level.
        origin, offsets = load(tile, (corners[0, 0] + down, corners[0, 1])), splat(0)
        for n in range(len(corners)):
            offsets += load(tile, (corners[n, 0] + down, corners[n, 1])) - origin
        store(mean, (i * patch,), origin + offsets / len(corners))
    if level_only:
        level = 0.0
        for k in range(size):
            level += mean[k]
        for k in range(size):
            mean[k] = level / size


@kernel
def _gather(
    tile: Floats, corners: Integers, patch: int, lines: Integers, mean: Floats, chunk: Floats
) -> None:
    """Copy centred patches into rows. A line of a patch overwrites the last one's excess."""
    for i, down in enumerate(lines):
        line = load(mean, (i * patch,))
        for n in range(len(corners)):
            store(chunk, (n, i * patch), load(tile, (corners[n, 0] + down, corners[n, 1])) - line)


@kernel
def _gram(
    tile: Floats,
    corners: Integers,
    patch: int,
    lines: Integers,
    mean: Floats,
    chunk: Floats,
    gram: Floats,
) -> None:
    """The lower triangle of the sum of the centred patches' outer products."""
    for start in range(0, len(corners), _CHUNK):
        some = corners[start : start + _CHUNK]
        _gather(tile, some, patch, lines, mean, chunk)
        for i in range(0, patch * len(lines), 4):
            for j in range(0, i + 4, WIDTH):
                rows = product_tile(chunk.T, i, chunk, j, 0, len(some))
                for r in range(4):
                    store(gram, (i + r, j), rows[r] + load(gram, (i + r, j)) if start else rows[r])


@kernel
def _decompose(
    tile: Floats,
    corners: Integers,
    bounds: Integers,
    patch: int,
    lines: Integers,
    floors: Floats,
    tail: float,
    most: int,
    level_only: bool,
) -> tuple[Floats, Floats, Floats, Integers]:
    count, size = len(bounds) - 1, patch * len(lines)
    width = padded(size) + WIDTH
    means = zeros(count * width).reshape(count, width)
    vectors = np.empty((count * size, padded(size)), np.float32)
    variances = np.empty(count * size, np.float32)
    ends = np.zeros(count + 1, np.int32)

    chunk = zeros(_CHUNK * width).reshape(_CHUNK, width)
    gram = zeros(width * width).reshape(width, width)
    matrices = zeros(size * (size + 1) * WIDTH).reshape(size, size + 1, WIDTH)
    work = zeros(SCRATCH_ROWS * (size + 2) * WIDTH).reshape(SCRATCH_ROWS, size + 2, WIDTH)
    values = zeros((size + 1) * WIDTH).reshape(size + 1, WIDTH)
    found = zeros((size + 1) * (size + 1) * WIDTH).reshape(size + 1, size + 1, WIDTH)
    energies, lane_floors, lane_tails = zeros(WIDTH), zeros(WIDTH), zeros(WIDTH)
    ranks = np.zeros(WIDTH, np.int32)

    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        store(lane_floors, (0,), 2)  # Above every eigenvalue, for lanes with nothing to find.
        for lane in range(lanes):
            g = first + lane
            members = corners[bounds[g] : bounds[g + 1]]
            _mean(tile, members, patch, lines, level_only, means[g])
            _gram(tile, members, patch, lines, means[g], chunk, gram)
            trace = 1e-20
            for i in range(size):
                trace += gram[i, i]
            scale = np.float32(1 / trace)
            for i in range(size):
                for j in range(i + 1):
                    matrices[i, j, lane] = gram[i, j] * scale
            energies[lane] = trace / len(members)
            lane_floors[lane] = min(max(floors[g] / energies[lane], _RESOLUTION), 2)
            lane_tails[lane] = tail / energies[lane]

        leading_eigenpairs(matrices, lane_floors, lane_tails, most, work, values, found, ranks)

        for lane in range(lanes):
            g = first + lane
            unresolved = floors[g] > 0 and not floors[g] > _RESOLUTION * energies[lane]
            ends[g + 1] = ends[g] + (size if unresolved else ranks[lane])
            for k in range(ends[g + 1] - ends[g]):
                variances[ends[g] + k] = energies[lane] * (1 if unresolved else values[k, lane])
                vector = vectors[ends[g] + k]
                store(vector, (len(vector) - WIDTH,), 0)
                for i in range(size):
                    vector[i] = i == k if unresolved else found[k, i, lane]
    return means, vectors[: ends[count]], variances[: ends[count]], ends


@kernel
def _project(
    tile: Floats,
    corners: Integers,
    bounds: Integers,
    patch: int,
    lines: Integers,
    means: Floats,
    vectors: Floats,
    variances: Floats,
    ends: Integers,
) -> tuple[Floats, Integers, Floats, Integers]:
    size, runs, rows = patch * len(lines), 0, 0
    for g in range(len(means)):
        needed = padded(ends[g + 1] - ends[g]) // WIDTH
        runs, rows = runs + needed, rows + needed * (bounds[g + 1] - bounds[g])
    # Three spare rows let products run four rows at a time.
    coefficients = zeros((rows + 3) * WIDTH).reshape(rows + 3, WIDTH)
    run_variances = zeros(runs * WIDTH).reshape(runs, WIDTH)
    run_bounds, run_groups = np.zeros(runs + 1, np.int32), np.zeros(runs, np.int32)
    chunk = zeros(_CHUNK * means.shape[1]).reshape(_CHUNK, means.shape[1])
    basis = zeros(size * padded(size)).reshape(size, padded(size))

    run = 0
    for g in range(len(means)):
        members, rank = corners[bounds[g] : bounds[g + 1]], ends[g + 1] - ends[g]
        needed = padded(rank) // WIDTH
        if not needed:
            continue
        for r in range(run, run + needed):
            run_bounds[r + 1], run_groups[r] = run_bounds[r] + len(members), g
        for i in range(size):
            store(basis, (i, padded(rank) - WIDTH), 0)
        for k in range(rank):
            run_variances[run + k // WIDTH, k % WIDTH] = variances[ends[g] + k]
            vector = vectors[ends[g] + k]
            for i in range(size):
                basis[i, k] = vector[i]
        for start in range(0, len(members), _CHUNK):
            some = members[start : start + _CHUNK]
            _gather(tile, some, patch, lines, means[g], chunk)
            for r in range(needed):
                for n in range(0, len(some), 4):
                    products = product_tile(chunk, n, basis, r * WIDTH, 0, size)
                    for i in range(min(4, len(some) - n)):
                        store(coefficients, (run_bounds[run + r] + start + n + i, 0), products[i])
        run += needed
    return coefficients, run_bounds, run_variances, run_groups
