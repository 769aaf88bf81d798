"""Adaptive clustering of a whole image: over-cluster, merge, then give each patch its nearest.

This is Algorithm 1 of Zhao, Liu, Lv and Qin 2019 (doi:10.1109/TIP.2019.2916976). It runs on a
sample of the patches, in their leading principal components, so that learning costs the same for
any size of image and the one set of centres serves every frame.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._labels.tiles import PATCH, Tile, is_noiseless, patches
from napari_nlpca._methods import adaptive_clustering as paper
from napari_nlpca._methods.base import Runner
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._patches.clustering import kmeans, merge_clusters, nearest, split

FIRST_CLUSTERS = 8
FEWEST_PATCHES = 8
ITERATIONS = 5

# Images with less noise than this share of their range are treated as if they had that much,
# which keeps distances within what float32 resolves.
_LEAST_NOISE = 1e-3
# Values are clipped at this many times the range that holds 99% of them, or one cosmic ray would
# take every label. For noise alone that range is about 5 sigma.
_REACH, _NOISE_EXTENT = 4, 5
_STRIP_PATCHES = 8192

Points = NDArray[np.float32]


@dataclasses.dataclass(frozen=True)
class Normaliser:
    """Takes stabilised (..., channel, y, x) to float32 about 0, in units of the noise."""

    #: For each channel, as (channel, 1, 1).
    origin: NDArray[np.float64]
    sigma: NDArray[np.float64]
    reach: NDArray[np.float64]

    @classmethod
    def fit(cls, sample: NDArray[np.float64], models: Sequence[NoiseModel]) -> Self:
        levels = sample[:, :, PATCH // 2, PATCH // 2]
        low, origin, high = np.percentile(levels, [0.5, 50, 99.5], axis=0)
        noisy = np.array([not is_noiseless(model) for model in models])
        extent = np.where(noisy | (high > low), high - low, np.ptp(levels, axis=0))
        sigma = np.maximum(noisy, _LEAST_NOISE * extent)
        sigma[sigma == 0] = 1
        reach = _REACH * np.maximum(extent, _NOISE_EXTENT * sigma)
        return cls(*(each[:, None, None] for each in (origin, sigma, reach)))

    def __call__(self, stable: NDArray[np.float64]) -> Points:
        offsets = stable - self.origin
        np.minimum(offsets, self.reach, out=offsets)
        np.maximum(offsets, -self.reach, out=offsets)
        offsets /= self.sigma
        return offsets.astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Codebook:
    """The clusters' centres, and the way from stabilised pixels to the space that they lie in."""

    normalised: Normaliser
    #: For each channel, the matrix that whitens a patch's noise.
    whitening: Points
    #: From a patch of all channels to its principal components.
    basis: Points
    centres: Points

    @classmethod
    def learn(cls, sample: NDArray[np.float64], models: Sequence[NoiseModel], pixels: int) -> Self:
        """Cluster stabilised (patch, channel, y, x) that stand for an image of so many pixels."""
        normalised = Normaliser.fit(sample, models)
        whitening = np.stack([_whitening(model.correlation) for model in models])
        unit = normalised(sample).reshape(len(sample), len(models), -1)
        basis = _basis(unit, whitening)
        points = unit.reshape(len(sample), -1) @ basis

        centres, sizes = _over_cluster(points)
        sizes_in_image = sizes * max(pixels // len(sample), 1)
        return cls(normalised, whitening, basis, _merge(centres, sizes_in_image))

    def classify(self, unit: Points) -> NDArray[np.int32]:
        """The cluster, counted from 1, of each of normalised (..., channel, y, x) patches."""
        # Copying windows is several times faster along the frame's rows than along a patch's.
        columns = np.moveaxis(unit, (-3, -2, -1), (0, 1, 2)).reshape(len(self.basis), -1)
        return nearest(columns.T @ self.basis, self.centres) + np.int32(1)

    def assign(self, tile: Tile, run: Runner) -> NDArray[np.uint8]:
        """The cluster of the patch around each pixel; 0 where the tile is blank."""
        windows = patches(self.normalised(tile.stable))
        height, width = tile.live.shape
        step = max(_STRIP_PATCHES // width, 1)
        strips = [windows[top : top + step] for top in range(0, height, step)]
        found = np.concatenate(list(run.map(self.classify, strips)))
        return found.astype(np.uint8).reshape(height, width) * tile.live

    def rank(self, unit: Points) -> int:
        """Eq. 7 for one cluster's normalised patches, in the channel where it is highest."""
        channels = unit.reshape(len(unit), *self.whitening.shape[:2]).swapaxes(0, 1)
        return max(_spectrum(white)[1] for white in channels @ self.whitening)


def _whitening(correlation: NDArray[np.float64] | None) -> Points:
    """Shrink the directions in which correlated noise is strong.

    Those in which it is weak are left alone: magnifying them would magnify the model's errors.
    """
    if correlation is None:
        return np.eye(PATCH**2, dtype=np.float32)
    padded = np.pad(correlation, PATCH)
    rows, cols = (
        np.subtract.outer(place, place) + side // 2
        for place, side in zip(np.divmod(np.arange(PATCH**2), PATCH), padded.shape, strict=True)
    )
    variances, directions = np.linalg.eigh(padded[rows, cols])
    return (directions / np.sqrt(np.maximum(variances, 1))).astype(np.float32)


def _basis(unit: Points, whitening: Points) -> Points:
    """Whitening and PCA in one matrix. Each channel is reduced first, so that many stay cheap."""
    channels = unit.swapaxes(0, 1)
    own = [w @ _components(channel @ w) for channel, w in zip(channels, whitening, strict=True)]
    if len(own) == 1:
        return own[0]
    joint = _components(np.hstack([channel @ b for channel, b in zip(channels, own, strict=True)]))
    shares = np.split(joint, np.cumsum([b.shape[1] for b in own])[:-1])
    return np.vstack([b @ share for b, share in zip(own, shares, strict=True)])


def _components(white: Points) -> Points:
    """The leading directions that stand out from the noise; at least one."""
    directions, rank = _spectrum(white)
    return directions[:, : min(max(rank, 1), paper.FEATURES)].astype(np.float32)


def _spectrum(white: Points) -> tuple[NDArray[np.float64], int]:
    """Principal directions, strongest first, and how many pass the Marchenko-Pastur edge."""
    count, size = white.shape
    centred = white - white.mean(axis=0, dtype=np.float64)
    variances, directions = np.linalg.eigh(centred.T @ centred / count)
    edge = paper.EDGE_MARGIN * (1 + math.sqrt(size / count)) ** 2
    return directions[:, ::-1], int(np.count_nonzero(variances > edge))


def _over_cluster(points: Points) -> tuple[Points, NDArray[np.int64]]:
    """The centres and sizes from K-means in two stages.

    The paper shares the second stage's clusters out by size alone. Here spread counts too, or an
    empty background would use up those that a few bright structures need.
    """
    first = kmeans(points, FIRST_CLUSTERS, ITERATIONS)
    sizes = np.bincount(first)
    variances = np.array([points[first == c].var(axis=0).sum() for c in range(len(sizes))])
    needs = np.sqrt(sizes * (1 + variances))
    shares = needs / needs.sum() * len(points) / paper.PATCHES_PER_CLUSTER
    parts = np.maximum(np.minimum(shares, sizes / FEWEST_PATCHES), 1).astype(np.int64)
    return split(points, first, parts, ITERATIONS, len(points))[1:]


def _merge(centres: Points, sizes: NDArray[np.int64]) -> Points:
    """The centres that are left when all that lie within the threshold have merged."""
    merged = merge_clusters(centres, sizes, paper.THRESHOLD, paper.LARGE, paper.FACTOR)
    sums = np.column_stack([np.bincount(merged, sizes * column) for column in centres.T])
    return (sums / np.bincount(merged, sizes)[:, None]).astype(np.float32)
