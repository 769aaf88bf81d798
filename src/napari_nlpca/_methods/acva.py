"""ACVA: adaptive clustering, then variation-adaptive filtering. Equations are the paper's."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from .. import _patches as patches
from . import adaptive_clustering as paper
from .adaptive_clustering import cluster, noise_edge
from .base import Method, Presets, parameter, presets
from .windows import slide, taper

if TYPE_CHECKING:
    from .base import Frame, Runner

_HALF_WIDTHS = np.array([2, 4, 7], np.int32)  # H of the ICI rule
_CONFIDENCE = 1.0  # Gamma of Eq. 11
_BETA = 0.7  # of Eq. 17
# Fitted: a cluster's covariance is that of at most so many patches. Fewer are quicker, but raise
# the edge of Eq. 7 above the components of faint spots.
_SAMPLE = 3072
# Fitted on ramps and textures, in place of the paper's margin: rough components fade in over this
# many edges above the edge, and over e times fewer for every so many that the cluster has. A smooth
# cluster's weakest component is often noise, and a textured one's seldom.
_FADE, _FADE_RANK = 2.0, 4.0
# Fitted on ramps and at low counts: the roughness between which a component comes to count as
# rough. Noise has 1 on average, and faint structure mostly far less.
_ROUGH = (0.4, 0.8)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Acva(Method):
    """Texture variation adaptive denoising (Zhao, Liu, Lv and Qin, 2019).

    Clusters all the patches of each sliding window, keeps the principal components that stand
    above the noise, and filters each coefficient by the power around it. The default method: it is
    the fastest, and keeps irregular texture best. The cost grows as ``(window / step) ** 2``.

    Parameters left unset come from the preset.

    Examples
    --------
    >>> Acva(step=32).step
    32
    """

    name = "acva"
    title = "ACVA"
    summary = "Fast, and keeps irregular texture best. Start here."
    citation = (
        "Zhao, Liu, Lv and Qin (2019). Texture variation adaptive image denoising with nonlocal "
        "PCA. IEEE Transactions on Image Processing."
    )
    doi = "10.1109/TIP.2019.2916976"

    patch: int = parameter(int, 3, 12, "Side of a patch, in pixels.")
    window: int = parameter(
        int, 32, 256, "Side of the window whose patches are clustered together."
    )
    step: int = parameter(
        int, 8, 256, "Distance between windows. Smaller is slower and a little cleaner."
    )
    cluster_size: int = parameter(*paper.CLUSTER_SIZE)
    iterations: int = parameter(int, 1, 50, "Iterations of K-means.")
    merge_threshold: float = parameter(*paper.MERGE_THRESHOLD)
    rank_margin: float = parameter(*paper.RANK_MARGIN)

    _presets: ClassVar[Presets] = presets(
        paper.COMMON | dict(rank_margin=1.0),
        fast=dict(patch=7, window=134, step=128, cluster_size=144, iterations=3),
        balanced=dict(window=112, step=80, cluster_size=80, iterations=6),
        best=dict(window=128, step=32, iterations=10, merge_threshold=paper.THRESHOLD),
    )

    def _denoise(self, frame: Frame, run: Runner) -> Frame:
        return slide(frame, self._estimate, run, self.window, self.step, self.patch)

    def _estimate(self, window: Frame) -> patches.Estimates:
        """Algorithm 2, for one window."""
        tile = patches.as_tile(window)
        groups = cluster(
            tile,
            patches.Groups.all_patches(tile, self.patch),
            cluster_size=self.cluster_size,
            iterations=self.iterations,
            threshold=self.merge_threshold,
            large=paper.LARGE,
            factor=paper.FACTOR,
        )
        return filter_clusters(tile, groups, self.rank_margin)


def filter_clusters(tile: Frame, groups: patches.Groups, rank_margin: float) -> patches.Estimates:
    """The paper's filter, for clusters of patches of any shape."""
    sample = groups.thinned(_SAMPLE)
    edges = np.maximum(noise_edge(groups), noise_edge(sample) / np.float32(paper.EDGE_MARGIN))
    edges *= np.float32(rank_margin)
    components = patches.decompose(tile, sample, edges)  # Eq. 7
    bands = patches.project(tile, groups, components)  # Eq. 9
    patches.local_wiener(  # Eqs. 11-16
        bands.coefficients, bands.bounds, _HALF_WIDTHS, _CONFIDENCE, *suboptimal_gain()
    )
    widths = np.zeros_like(bands.variances)
    used = bands.variances != 0  # The columns that hold a component, in the components' order.
    widths[used] = np.interp(_roughness(components, groups), _ROUGH, (0, _FADE))
    widths *= np.exp(components.ranks / -_FADE_RANK)[bands.groups, None]
    heights = bands.variances / edges[bands.groups, None] - 1
    gains = np.clip(heights / np.maximum(widths, 1e-6), 0, 1)
    patches.scale(bands.coefficients, bands.bounds, gains)
    return patches.aggregate(tile.shape, groups, components, bands, 1, taper(groups.patch))


def _roughness(components: patches.Components, groups: patches.Groups) -> Frame:
    """Half the mean square step between a component's neighbouring pixels, over its mean square."""
    side = groups.patch
    squares = components.vectors[:, : groups.pixels].reshape(
        -1, groups.pixels // side**2, side, side
    )
    steps = squares[:, :, 1:] - squares[:, :, :-1], squares[..., 1:] - squares[..., :-1]
    down, across = (np.einsum("ijkl,ijkl->i", step, step) for step in steps)
    return np.asarray((down + across) * (side / (side - 1) / 4))


@functools.cache
def suboptimal_gain() -> tuple[float, Frame]:
    """Solve Eq. 17 for every noise share g: where the solution jumps, and the gain below that.

    From the jump up the best alpha is 1, which is the plain Wiener gain. Below it the gain of
    Eq. 15 is smooth, and is returned as a polynomial, which vectorises where a table would not.
    """
    g, alpha = np.linspace(0, 0.5, 501), np.linspace(0, 1, 1001)[:, None]
    best = alpha[np.argmax((1 - g) ** 2 / (1 - alpha * g) ** 2 - _BETA * alpha**2, axis=0), 0]
    below = best < 1
    jump = (g[below].max() + g[~below].min()) / 2
    gain = np.append(-np.polyfit(g[below], best[below], 5), 1)  # 1 - alpha(g) g
    return float(jump), gain.astype(np.float32)
