"""The leading eigenpairs of sixteen symmetric matrices at once, one matrix in each lane.

A group keeps only the few components above its noise, so a full decomposition is wasted. The
steps are the classical ones (Golub and Van Loan, Matrix Computations, sections 8.3-8.4):
Householder reduction to tridiagonal form, bisection for each eigenvalue, inverse iteration for
its vector, and the reflections applied to that vector. None of them branches on the data, which
is what lets different matrices share the instructions.

The last axis of every array is the lane. Matrices have trace 1, so that tolerances are absolute.

LAPACK finds every eigenpair of one matrix at a time, which is several times slower at these sizes.
"""

from __future__ import annotations

from .compiler import kernel
from .lanes import (
    WIDTH,
    Floats,
    Integers,
    absolute,
    bits,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where,
)

# Bisection starts from at most seven decades. This leaves an eigenvalue good to 1 part in 8000,
# enough for two inverse iterations to converge. The Rayleigh quotient then refines it.
_BISECTIONS = 16
_TINY = 1e-12

# Rows of the scratch array: the tridiagonal matrix, the reduction's vectors, and the LU factors.
_DIAGONAL, _OFF, _SCALE, _LAST_V, _LAST_W, _PRODUCT = range(6)
_PIVOT, _FIRST, _SECOND, _MULTIPLIER, _SWAPPED = range(6, 11)
SCRATCH_ROWS = 11


@kernel
def _update_and_multiply(matrix: Floats, k: int, work: Floats) -> None:
    """Apply the last step's update to the rows above `k`, and multiply them by row `k`.

    Rows go two at a time, which halves the loads and stores of everything but the matrix.
    """
    if k % 2:
        a = load(matrix, (0, 0, 0)) - load(work, (_LAST_V, 0, 0)) * load(work, (_LAST_W, 0, 0)) * 2
        store(matrix, (0, 0, 0), a)
        store(work, (_PRODUCT, 0, 0), a * load(matrix, (k, 0, 0)))
    for i in range(k % 2, k, 2):
        u0, u1 = load(matrix, (k, i, 0)), load(matrix, (k, i + 1, 0))
        v0, v1 = load(work, (_LAST_V, i, 0)), load(work, (_LAST_V, i + 1, 0))
        w0, w1 = load(work, (_LAST_W, i, 0)), load(work, (_LAST_W, i + 1, 0))
        a0 = load(matrix, (i, i, 0)) - v0 * w0 * 2
        between = load(matrix, (i + 1, i, 0)) - v0 * w1 - w0 * v1
        a1 = load(matrix, (i + 1, i + 1, 0)) - v1 * w1 * 2
        store(matrix, (i, i, 0), a0)
        store(matrix, (i + 1, i, 0), between)
        store(matrix, (i + 1, i + 1, 0), a1)
        row0, row1 = a0 * u0 + between * u1, between * u0 + a1 * u1
        for j in range(i):
            u = load(matrix, (k, j, 0))
            v, w = load(work, (_LAST_V, j, 0)), load(work, (_LAST_W, j, 0))
            a0 = load(matrix, (i, j, 0)) - v0 * w - w0 * v
            a1 = load(matrix, (i + 1, j, 0)) - v1 * w - w1 * v
            store(matrix, (i, j, 0), a0)
            store(matrix, (i + 1, j, 0), a1)
            store(work, (_PRODUCT, j, 0), load(work, (_PRODUCT, j, 0)) + a0 * u0 + a1 * u1)
            row0, row1 = row0 + a0 * u, row1 + a1 * u
        store(work, (_PRODUCT, i, 0), row0)
        store(work, (_PRODUCT, i + 1, 0), row1)


@kernel
def _tridiagonalise(matrix: Floats, size: int, work: Floats) -> None:
    """Reduce from the last row up. Row ``k`` is left holding its reflector, I - scale v v'.

    Each step's update, A - v w' - w v', is applied during the next step's product A v, so that
    the matrix passes through the cache once a step.
    """
    for i in range(size):
        store(work, (_LAST_V, i, 0), 0)
        store(work, (_LAST_W, i, 0), 0)
    for k in range(size - 1, -1, -1):
        vk, wk = load(work, (_LAST_V, k, 0)), load(work, (_LAST_W, k, 0))
        energy = splat(0)
        for j in range(k):
            a = load(matrix, (k, j, 0))
            a = a - vk * load(work, (_LAST_W, j, 0)) - wk * load(work, (_LAST_V, j, 0))
            store(matrix, (k, j, 0), a)
            energy += a * a
        store(work, (_DIAGONAL, k, 0), load(matrix, (k, k, 0)) - vk * wk * 2)
        if k == 0:
            store(work, (_OFF, 0, 0), 0)
            break
        last = load(matrix, (k, k - 1, 0))
        norm = where(last < 0, sqrt(energy) * -1, sqrt(energy))
        scale = where(energy > _TINY * _TINY, splat(1) / (energy + norm * last), 0)
        store(matrix, (k, k - 1, 0), last + norm)
        store(work, (_OFF, k, 0), norm * -1)
        store(work, (_SCALE, k, 0), scale)

        _update_and_multiply(matrix, k, work)

        along = splat(0)
        for i in range(k):
            along += load(work, (_PRODUCT, i, 0)) * load(matrix, (k, i, 0))
        along = along * scale * 0.5
        for i in range(k):
            v = load(matrix, (k, i, 0))
            store(work, (_LAST_V, i, 0), v)
            store(work, (_LAST_W, i, 0), (load(work, (_PRODUCT, i, 0)) - along * v) * scale)


@kernel
def _bisect(work: Floats, size: int, floors: Floats, first: int, values: Floats) -> None:
    """Find eigenvalues `first` and the next, from the top, or the floor for one below it.

    A Sturm sequence has one positive term for each eigenvalue above its shift. Two run side by
    side to hide the latency of division. A zero term gives an infinity, which the next absorbs.
    """
    low0 = low1 = load(floors, (0,)) * 0.99
    high0 = high1 = load(values, (first - 1, 0)) * 1.001 if first else splat(1.001)
    for _ in range(_BISECTIONS):
        shift0, shift1 = sqrt(low0 * high0), sqrt(low1 * high1)
        term0 = term1 = splat(1)
        above0 = above1 = splat(0)
        for i in range(size):
            diagonal, off = load(work, (_DIAGONAL, i, 0)), load(work, (_OFF, i, 0))
            square = off * off + _TINY * _TINY
            term0 = diagonal - shift0 - square / term0
            term1 = diagonal - shift1 - square / term1
            above0 = where(term0 < 0, above0, above0 + 1)
            above1 = where(term1 < 0, above1, above1 + 1)
        under0, under1 = above0 > first, above1 > first + 1
        low0, high0 = where(under0, shift0, low0), where(under0, high0, shift0)
        low1, high1 = where(under1, shift1, low1), where(under1, high1, shift1)
    store(values, (first, 0), (low0 + high0) * 0.5)
    store(values, (first + 1, 0), (low1 + high1) * 0.5)


@kernel
def _factorise(work: Floats, size: int, values: Floats, k: int) -> None:
    """LU factors of the tridiagonal matrix less eigenvalue `k`, with partial pivoting."""
    shift = load(values, (k, 0))
    least = shift * 1e-7
    head, beside = load(work, (_DIAGONAL, 0, 0)) - shift, load(work, (_OFF, 1, 0))
    for i in range(size):
        below = load(work, (_OFF, i + 1, 0))
        diagonal = load(work, (_DIAGONAL, i + 1, 0)) - shift
        after = load(work, (_OFF, i + 2, 0))
        swap = absolute(below) > absolute(head)
        pivot = where(swap, below, head)
        inverse = splat(1) / where(absolute(pivot) < least, least, pivot)
        multiplier = where(swap, head, below) * inverse
        first, second = where(swap, diagonal, beside), where(swap, after, 0)
        store(work, (_PIVOT, i, 0), inverse)
        store(work, (_FIRST, i, 0), first)
        store(work, (_SECOND, i, 0), second)
        store(work, (_MULTIPLIER, i, 0), multiplier)
        store(work, (_SWAPPED, i, 0), where(swap, 1, 0))
        head = where(swap, beside, diagonal) - multiplier * first
        beside = where(swap, 0, after) - multiplier * second


@kernel
def _iterate(work: Floats, size: int, values: Floats, k: int, vectors: Floats) -> None:
    """One inverse iteration on vector `k`, which is then made orthonormal to its neighbours."""
    shift = load(values, (k, 0))
    head = load(vectors, (k, 0, 0))
    for i in range(size):
        below, swap = load(vectors, (k, i + 1, 0)), load(work, (_SWAPPED, i, 0)) > 0
        top = where(swap, below, head)
        store(vectors, (k, i, 0), top * shift)
        head = where(swap, head, below) - load(work, (_MULTIPLIER, i, 0)) * top
    x1 = x2 = splat(0)
    for i in range(size - 1, -1, -1):
        x = load(vectors, (k, i, 0)) - load(work, (_SECOND, i, 0)) * x2
        x = (x - load(work, (_FIRST, i, 0)) * x1) * load(work, (_PIVOT, i, 0))
        store(vectors, (k, i, 0), x)
        x1, x2 = x, x1
    for j in range(k - 1, -1, -1):
        # Vectors of well separated eigenvalues come out orthogonal by themselves.
        if not bits(load(values, (j, 0)) < shift * 1.1 + 1e-4):
            break
        overlap = splat(0)
        for i in range(size):
            overlap += load(vectors, (j, i, 0)) * load(vectors, (k, i, 0))
        for i in range(size):
            x = load(vectors, (k, i, 0)) - overlap * load(vectors, (j, i, 0))
            store(vectors, (k, i, 0), x)
    energy = splat(0)
    for i in range(size):
        energy += load(vectors, (k, i, 0)) * load(vectors, (k, i, 0))
    scale = splat(1) / sqrt(maximum(energy, _TINY * _TINY))
    for i in range(size):
        store(vectors, (k, i, 0), load(vectors, (k, i, 0)) * scale)


@kernel
def _reflect(matrix: Floats, size: int, work: Floats, count: int, vectors: Floats) -> None:
    """Turn eigenvectors of the tridiagonal matrix into those of the original, two at a time."""
    for r in range(0, count, 2):
        for k in range(1, size):
            along0 = along1 = splat(0)
            for i in range(k):
                v = load(matrix, (k, i, 0))
                along0 += v * load(vectors, (r, i, 0))
                along1 += v * load(vectors, (r + 1, i, 0))
            scale = load(work, (_SCALE, k, 0))
            along0, along1 = along0 * scale, along1 * scale
            for i in range(k):
                v = load(matrix, (k, i, 0))
                store(vectors, (r, i, 0), load(vectors, (r, i, 0)) - along0 * v)
                store(vectors, (r + 1, i, 0), load(vectors, (r + 1, i, 0)) - along1 * v)


@kernel
def leading_eigenpairs(
    matrix: Floats,
    floors: Floats,
    tails: Floats,
    most: int,
    work: Floats,
    values: Floats,
    vectors: Floats,
    ranks: Integers,
) -> None:
    """Find eigenpairs from the top while they exceed `floors` and what is left exceeds `tails`.

    Parameters
    ----------
    matrix : (n, n or more, 16)
        Lower triangles, each of trace 1 or all zero. They are overwritten.
    floors, tails : (16,)
        Floors must be positive.
    most : int
        No more pairs than this are found.
    work : (SCRATCH_ROWS, n + 2, 16)
        Zeros, or what an earlier call with the same `n` left.
    values, vectors, ranks : (n + 1, 16), (n + 1, n + 1, 16), (16,)
        The results: a lane's first ``ranks[lane]`` values and vectors. Zeros at the first call.
    """
    size = matrix.shape[0]
    _tridiagonalise(matrix, size, work)
    for lane in range(WIDTH):
        ranks[lane] = 0
    left, wanted, seed = splat(1), (1 << WIDTH) - 1, 1
    for k in range(min(most, size)):
        if k % 2 == 0:
            _bisect(work, size, floors, k, values)
        wanted &= bits(load(values, (k, 0)) > load(floors, (0,)))
        wanted &= bits(left > load(tails, (0,)))
        if not wanted:
            break
        _factorise(work, size, values, k)
        for i in range(size):
            # Equal eigenvalues need different starts. Any fixed irregular sequence will do.
            seed = seed * 48271 % 2147483647
            store(vectors, (k, i, 0), seed / 2147483647 - 0.5)
        for _ in range(2):
            _iterate(work, size, values, k, vectors)
        quotient = before = splat(0)
        for i in range(size):
            x = load(vectors, (k, i, 0))
            row = load(work, (_DIAGONAL, i, 0)) * x + load(work, (_OFF, i, 0)) * before * 2
            quotient, before = quotient + row * x, x
        store(values, (k, 0), maximum(quotient, load(floors, (0,)) * 0.99))
        left -= quotient
        for lane in range(WIDTH):
            ranks[lane] += wanted >> lane & 1
    _reflect(matrix, size, work, ranks.max(), vectors)
