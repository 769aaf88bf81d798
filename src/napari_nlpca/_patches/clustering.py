"""K-means, and the merging of clusters whose centres are close."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .compiler import kernel
from .lanes import (
    WIDTH,
    Floats,
    Integers,
    empty,
    load,
    maximum,
    minimum,
    padded,
    product_tile,
    splat,
    store,
    transpose,
    where,
    zeros,
)

Counts = NDArray[np.int64]


def kmeans(points: Floats, k: int, iterations: int) -> Integers:
    """Label `points` (n, d) with at most `k` clusters. The result depends on nothing random."""
    everything = np.zeros(len(points), np.int32)
    return split(points, everything, np.array([k], np.int64), iterations, len(points))[0]


def split(
    points: Floats, labels: Integers, parts: Counts, iterations: int, sample: int
) -> tuple[Integers, Floats, Counts]:
    """Divide each cluster ``c`` of `labels` into ``parts[c]`` by K-means.

    The centres start at evenly spaced members, and all but the last iteration use about `sample`
    members for each centre. Returns the new labels, centres and sizes; none is empty.
    """
    new, centres, sizes = _split(_in_vectors(points), labels, parts, iterations, sample)
    return new, centres[:, : points.shape[1]], sizes


def nearest(points: Floats, centres: Floats) -> Integers:
    """The index of the centre nearest to each of `points`."""
    points, centres = _in_vectors(points), _in_vectors(centres)
    origin = centres.mean(axis=0, dtype=np.float32)
    spare = np.zeros((len(centres) + 3, centres.shape[1]), np.float32)
    spare[: len(centres)] = centres - origin
    members = np.arange(len(points), dtype=np.int32)
    return _assign(_columns(points, members, origin), spare, len(centres))[: len(points)]


def merge_clusters(
    centres: Floats, sizes: Counts, threshold: float, large: float, factor: float
) -> Integers:
    """Merge until no two centres have a squared distance below `threshold`.

    The distance between two clusters of more than `large` members is first divided by `factor`.
    Returns the index of the merged cluster that each one went into.
    """
    limits = float(threshold), float(large), float(factor)
    return _merge(_in_vectors(centres).copy(), sizes.astype(np.int64), *limits)


def _in_vectors(points: Floats) -> Floats:
    """`points` with as many more coordinates, all 0, as fill whole vectors."""
    if spare := -points.shape[1] % WIDTH:
        points = np.pad(points, ((0, 0), (0, spare)))
    return np.ascontiguousarray(points, np.float32)


@kernel
def sort_by_label(labels: Integers, count: int) -> tuple[Integers, Integers]:
    """A stable order that sorts `labels`, which are below `count`, and each label's bounds."""
    bounds, order = np.zeros(count + 2, np.int32), np.zeros(len(labels), np.int32)
    for label in labels:
        bounds[label + 2] += 1
    for label in range(count):
        bounds[label + 2] += bounds[label + 1]
    for n in range(len(labels)):
        order[bounds[labels[n] + 1]] = n
        bounds[labels[n] + 1] += 1
    return order, bounds[: count + 1]


@kernel
def _columns(points: Floats, members: Integers, origin: Floats) -> Floats:
    """``points[members] - origin``, in transposed blocks so that each point has a lane."""
    depth, blocks = points.shape[1], padded(len(members)) // WIDTH
    columns = empty(blocks * depth * WIDTH).reshape(blocks * depth, WIDTH)
    rows, spare = empty(WIDTH**2).reshape(WIDTH, WIDTH), empty(WIDTH**2).reshape(WIDTH, WIDTH)
    for block in range(blocks):
        for i in range(0, depth, WIDTH):
            for lane in range(WIDTH):
                member = members[min(block * WIDTH + lane, len(members) - 1)]
                store(rows, (lane, 0), load(points, (member, i)) - load(origin, (i,)))
            transpose(rows, spare, columns, block * depth + i)
    return columns


@kernel
def _assign(columns: Floats, centres: Floats, count: int) -> Integers:
    """The nearest of the first `count` centres, after which there must be three spare rows."""
    depth = centres.shape[1]
    halves, chosen = zeros(count + 3), zeros(WIDTH)
    for c in range(count + 3):
        for i in range(depth):
            halves[c] += centres[c, i] * centres[c, i] / 2 if c < count else np.inf
    labels = np.zeros(len(columns) // depth * WIDTH, np.int32)
    for block in range(len(columns) // depth):
        best, index, number = splat(-np.inf), splat(0), splat(0)
        for c in range(0, count, 4):
            products = product_tile(centres, c, columns, 0, block * depth, depth)
            for r in range(4):
                score = products[r] - halves[c + r]
                index, best = where(score > best, number, index), maximum(score, best)
                number += 1
        store(chosen, (0,), index)
        for lane in range(WIDTH):
            labels[block * WIDTH + lane] = chosen[lane]
    return labels


@kernel
def _recentre(
    points: Floats, members: Integers, origin: Floats, labels: Integers, centres: Floats
) -> Integers:
    """Move each centre that has members to their mean, and count them."""
    sizes = np.zeros(len(centres), np.int32)
    for n in range(len(members)):
        c = labels[n]
        for i in range(0, points.shape[1], WIDTH):
            point = load(points, (members[n], i)) - load(origin, (i,))
            store(centres, (c, i), point + load(centres, (c, i)) if sizes[c] else point)
        sizes[c] += 1
    for c in range(len(centres)):
        for i in range(0, points.shape[1], WIDTH):
            store(centres, (c, i), load(centres, (c, i)) / max(sizes[c], 1))
    return sizes


@kernel
def _spaced(members: Integers, count: int) -> Integers:
    """`count` of `members`, one from each equal stretch, at offsets that follow no pattern."""
    chosen = np.zeros(count, np.int32)
    for n in range(count):
        start, stop = n * len(members) // count, (n + 1) * len(members) // count
        chosen[n] = members[start + (((n + 1) * 40503 & 65535) * (stop - start) >> 16)]
    return chosen


@kernel
def _split(
    points: Floats, labels: Integers, parts: Counts, iterations: int, sample: int
) -> tuple[Integers, Floats, Counts]:
    depth, most = points.shape[1], 0
    for k in parts:
        most += k
    all_centres = zeros(most * depth).reshape(most, depth)
    all_sizes, new, done = np.zeros(most, np.int64), np.zeros(len(points), np.int32), 0
    order, bounds = sort_by_label(labels, len(parts))
    for cluster in range(len(parts)):
        members = order[bounds[cluster] : bounds[cluster + 1]]
        k = min(parts[cluster], len(members))
        if not k:
            continue
        # Distances come from dot products, which lose precision far from the origin.
        origin = points[members[len(members) // 2]]
        centres = zeros((k + 3) * depth).reshape(k + 3, depth)
        assigned = np.zeros(k, np.int32)
        for c in range(k):
            assigned[c] = c
        sizes = _recentre(points, _spaced(members, k), origin, assigned, centres)
        for some, repeats in (
            (_spaced(members, min(k * sample, len(members))), iterations - 1),
            (members, 1),
        ):
            columns = _columns(points, some, origin)
            for _ in range(repeats):
                assigned = _assign(columns, centres, k)
                sizes = _recentre(points, some, origin, assigned, centres)
        for c in range(k):
            if sizes[c]:
                for i in range(depth):
                    all_centres[done, i] = centres[c, i] + origin[i]
                all_sizes[done], sizes[c] = sizes[c], done  # From here on, its new label.
                done += 1
        for n in range(len(members)):
            new[members[n]] = sizes[assigned[n]]
    return new, all_centres[:done], all_sizes[:done]


@kernel
def _closest_pairs(
    centres: Floats, sizes: Counts, alive: Integers, large: float, factor: float
) -> tuple[Floats, Floats]:
    """Each living cluster's squared distance to its nearest, and that one's place in `alive`."""
    depth, lanes = centres.shape[1], padded(len(alive))
    columns = _columns(centres, alive, zeros(depth))
    distances, partners = zeros(lanes), zeros(lanes)
    stretch, places = zeros(lanes), zeros(lanes)
    for n in range(len(alive)):
        stretch[n], places[n] = 1 / factor if sizes[alive[n]] > large else 1, n
    for first in range(0, len(alive), WIDTH):
        best, partner = splat(np.inf), splat(0)
        for n in range(len(alive)):
            centre, distance = centres[alive[n]], splat(0)
            for i in range(depth):
                step = load(columns, (first // WIDTH * depth + i, 0)) - centre[i]
                distance += step * step
            if sizes[alive[n]] > large:
                distance *= load(stretch, (first,))
            apart = load(places, (first,)) - n
            distance = where(apart * apart < 0.5, np.inf, distance)
            partner, best = where(distance < best, n, partner), minimum(distance, best)
        store(distances, (first,), best)
        store(partners, (first,), partner)
    return distances, partners


@kernel
def _root(parents: Integers, cluster: int) -> int:
    while parents[cluster] != cluster:
        cluster = parents[cluster]
    return cluster


@kernel
def _merge(
    centres: Floats, sizes: Counts, threshold: float, large: float, factor: float
) -> Integers:
    """Merge in rounds, the closest pairs first, checking each pair as earlier merges left it."""
    parents, alive = np.zeros(len(centres), np.int32), np.zeros(len(centres), np.int32)
    for c in range(len(centres)):
        parents[c] = alive[c] = c
    steps = 256  # Pairs are sorted by distance to within threshold / steps.
    while True:
        distances, partners = _closest_pairs(centres, sizes, alive, large, factor)
        closeness = np.zeros(len(alive), np.int32)
        for n in range(len(alive)):
            closeness[n] = distances[n] / threshold * steps if distances[n] < threshold else steps
        order, bounds = sort_by_label(closeness, steps + 1)
        for n in order[: bounds[steps]]:
            a, b = _root(parents, alive[n]), _root(parents, alive[int(partners[n])])
            a, b = min(a, b), max(a, b)
            distance = 0.0
            for i in range(centres.shape[1]):
                distance += (centres[a, i] - centres[b, i]) * (centres[a, i] - centres[b, i])
            if a != b and distance < threshold * (factor if min(sizes[a], sizes[b]) > large else 1):
                sizes[a] += sizes[b]
                parents[b] = a
                for i in range(centres.shape[1]):
                    centres[a, i] += (centres[b, i] - centres[a, i]) * (sizes[b] / sizes[a])
        left = 0
        for cluster in alive:
            if parents[cluster] == cluster:
                alive[left] = cluster
                left += 1
        if left == len(alive):
            break
        alive = alive[:left]
    merged = np.zeros(len(centres), np.int32)
    for n in range(len(alive)):
        merged[alive[n]] = n
    for c in range(len(centres)):
        merged[c] = merged[_root(parents, parents[c])]
    return merged
