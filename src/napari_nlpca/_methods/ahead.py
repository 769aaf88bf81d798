"""A program that compiles ACVA's kernels into numba's cache, all but the eigensolver.

That one comes first in a run and takes as long to compile as the rest, and numba compiles one
kernel at a time. A process that is busy with it finds the others ready if this runs beside it.
"""

from __future__ import annotations

from typing import Any
from unittest import mock

import numpy as np

from napari_nlpca import _patches as patches
from napari_nlpca._methods import acva
from napari_nlpca._methods.adaptive_clustering import PATCHES_PER_CLUSTER, THRESHOLD, cluster
from napari_nlpca._patches.lanes import WIDTH, Floats, padded

_SIDE, _PATCH = 32, 8


def rehearse() -> None:
    """Filter and cluster one window of noise, with made-up components.

    That is a run's order backwards, so that the two processes meet in the middle.
    """
    tile = patches.as_tile(np.random.default_rng(0).normal(size=(_SIDE, _SIDE)).astype(np.float32))
    everything = patches.Groups.all_patches(tile, _PATCH)
    with mock.patch.object(patches, "decompose", _any_component):
        acva.filter_clusters(tile, everything, 1.0)
        cluster(
            tile, everything, cluster_size=PATCHES_PER_CLUSTER, iterations=1, threshold=THRESHOLD
        )


def _any_component(tile: Floats, groups: patches.Groups, *_: Any, **__: Any) -> patches.Components:
    count, width = len(groups.bounds) - 1, padded(groups.pixels)
    return patches.Components(
        means=np.zeros((count, width + WIDTH), np.float32),
        vectors=np.eye(1, width, dtype=np.float32).repeat(count, axis=0),
        variances=np.ones(count, np.float32),
        bounds=np.arange(count + 1, dtype=np.int32),
    )


if __name__ == "__main__":
    rehearse()
