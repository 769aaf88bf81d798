"""Grouping by adaptive clustering: Algorithm 1 of the ACVA paper, which AC-PT shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import _patches as patches

if TYPE_CHECKING:
    from .base import Frame

# From the paper: xi, L_T and rho of Algorithm 1, mu of Eq. 7, and the size of a small cluster.
THRESHOLD, LARGE, FACTOR, EDGE_MARGIN, PATCHES_PER_CLUSTER = 16.0, 200, 0.7, 1.1, 64

# The parameters that both methods have, as arguments of `parameter`.
CLUSTER_SIZE = int, 16, 1024, "Mean patches in a cluster before merging."
MERGE_THRESHOLD = float, 0, 200, "Clusters merge below this squared distance, in noise variances."
RANK_MARGIN = float, 0.5, 5, "A component is kept above this many times the strongest of noise."

#: What their presets have in common. The threshold is fitted.
COMMON = dict(
    patch=8, cluster_size=PATCHES_PER_CLUSTER, merge_threshold=13, rank_margin=EDGE_MARGIN
)

FEATURES = 16  # K-means sees a window's leading components. The rest is nearly all noise.
_SAMPLE = 24  # patches for each centre while the centres settle


def cluster(
    tile: Frame,
    everything: patches.Groups,
    *,
    cluster_size: int,
    iterations: int,
    threshold: float,
    large: float = np.inf,
    factor: float = 1.0,
) -> patches.Groups:
    """Over-cluster `everything` in `tile`, then merge clusters closer than `threshold`.

    The squared distance between two clusters of over `large` patches is divided by `factor`.
    Inside a group each small cluster stays together, in raster order, so that neighbours in a
    group are alike.
    """
    features, count = _features(tile, everything), len(everything.corners)

    # Lines 2-5: a few clusters, each divided into many small ones.
    first = np.array([_first_clusters(count)])
    labels = np.zeros(count, np.int32)
    labels, _, sizes = patches.split(features, labels, first, iterations + 2, 8 * _SAMPLE)
    parts = np.maximum(sizes // cluster_size, 1)
    labels, centres, sizes = patches.split(features, labels, parts, iterations, _SAMPLE)

    # Lines 7-13. The printed loop condition is inverted: merging goes on while a pair is close.
    merged = patches.merge_clusters(centres, sizes, threshold, large, factor)
    small, small_bounds = patches.sort_by_label(merged, int(merged.max()) + 1)
    places = np.argsort(small).astype(np.int32)
    order, bounds = patches.sort_by_label(places.take(labels), len(places))
    return everything._replace(
        corners=everything.corners.take(order, axis=0), bounds=bounds[small_bounds]
    )


def _first_clusters(count: int) -> int:
    """4 for the paper's window of 128. Fewer suit a smaller one; more keep a large one quick."""
    return max(min(count // 3072 + 1, 4), count // 24576)


def _features(tile: Frame, everything: patches.Groups) -> Frame:
    """Every patch's coefficients in the leading components of a sample of them."""
    components = patches.decompose(tile, everything.every(11), 0, most=FEATURES)
    if not components.ranks[0]:  # The sample is constant.
        return np.zeros((len(everything.corners), FEATURES), np.float32)
    return patches.project(tile, everything, components).coefficients[: len(everything.corners)]


def noise_edge(groups: patches.Groups) -> Frame:
    """The largest eigenvalue that noise alone gives each group (Marchenko-Pastur; Eq. 6)."""
    return np.square(1 + np.sqrt(groups.pixels) / np.sqrt(groups.sizes), dtype=np.float32)
