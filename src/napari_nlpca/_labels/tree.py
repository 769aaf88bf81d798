"""From adaptive clusters to kinds of texture.

Adaptive clustering tells a stripe from the same stripe a pixel further on, as a filter needs. A
person sees one texture. So clusters are joined further by what does not change with a shift: their
brightness and the amplitudes of their spatial frequencies.
"""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import distance

from napari_nlpca._labels.tiles import PATCH

# The Gaussian windows, in pixels, under which brightness and texture are measured. The narrow one
# lets labels follow thin structures.
_BRIGHTNESS_SIGMA = 1.3
_TEXTURE_SIGMA = 2.0
_TEXTURE_WEIGHT = 0.7


@dataclasses.dataclass(frozen=True)
class Tree:
    """The order in which clusters join."""

    #: One row for each cluster; similar kinds lie close together.
    signatures: NDArray[np.float64]
    weights: NDArray[np.float64]
    #: The pairs that join, first to last. The first of a pair stands for both from then on.
    joins: list[tuple[int, int]]

    @classmethod
    def grow(cls, mean_patches: NDArray[np.float64], sizes: NDArray[np.float64]) -> Self:
        """Ward's method on (cluster, channel, y, x) patches, in units of the noise.

        A cluster weighs the root of its area: by area itself, labels would go to slight shades of
        the background before small structures. SciPy's linkage cannot weight its points.
        """
        signatures, weights = _signatures(mean_patches), np.sqrt(sizes)
        squares = distance.squareform(distance.pdist(signatures, "sqeuclidean"))
        costs = squares / np.add.outer(1 / weights, 1 / weights)
        np.fill_diagonal(costs, np.inf)
        joins, held = [], weights.copy()
        for _ in range(len(sizes) - 1):
            a, b = divmod(int(costs.argmin()), len(costs))
            joins.append((a, b))
            # The Lance-Williams update; it keeps the infinities of clusters that are gone.
            joined = (held[a] + held) * costs[a] + (held[b] + held) * costs[b] - held * costs[a, b]
            held[a] += held[b]
            costs[a] = costs[:, a] = joined / (held[a] + held)
            costs[b] = costs[:, b] = np.inf
        return cls(signatures, weights, joins)

    def cut(self, count: int) -> list[NDArray[np.intp]]:
        """The members of each group when `count` are left, or all if there are no more."""
        groups = {cluster: [cluster] for cluster in range(len(self.weights))}
        for a, b in self.joins[: max(len(groups) - count, 0)]:
            groups[a] += groups.pop(b)
        return [np.array(members) for members in groups.values()]

    def typical(self, members: NDArray[np.intp]) -> int:
        """The member that is most like its group as a whole."""
        signatures = self.signatures[members]
        centre = np.average(signatures, axis=0, weights=self.weights[members])
        return int(members[np.square(signatures - centre).sum(axis=1).argmin()])


def _signatures(patches: NDArray[np.float64]) -> NDArray[np.float64]:
    """Brightness and Fourier amplitudes, scaled so that both compare as RMS differences."""
    narrow, wide = _window(_BRIGHTNESS_SIGMA), _window(_TEXTURE_SIGMA)
    brightness = (patches * narrow).sum(axis=(2, 3))
    texture = (patches - (patches * wide).sum(axis=(2, 3), keepdims=True)) * np.sqrt(wide)
    amplitudes = np.abs(np.fft.fft2(texture, norm="ortho")).reshape(len(patches), -1)
    return np.hstack([brightness, _TEXTURE_WEIGHT * amplitudes])


def _window(sigma: float) -> NDArray[np.float64]:
    profile = np.exp(-(((np.arange(PATCH) - PATCH // 2) / sigma) ** 2) / 2)
    return np.outer(profile, profile) / profile.sum() ** 2
