"""AC-PT: adaptive clustering, then progressive PCA thresholding, as the ACVA paper describes it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from .. import _patches as patches
from . import adaptive_clustering as paper
from .adaptive_clustering import cluster, noise_edge
from .base import Method, Presets, parameter, presets
from .windows import slide, taper

if TYPE_CHECKING:
    from .base import Frame, Runner

_PLAIN_WIENER = 0.0, np.zeros(1, np.float32)  # The gain is 1 - g from g = 0 up.


@dataclasses.dataclass(frozen=True, kw_only=True)
class AcPt(Method):
    """Adaptive clustering and progressive PCA thresholding (Zhao, Lv, Liu and Qin, 2018).

    ACVA's predecessor. It clusters up to a whole frame, drops the components that noise could
    explain, and applies a Wiener gain from a fixed window of coefficients. Frames larger than
    `tile` are cut into overlapping tiles, which keeps the cost linear.

    Parameters left unset come from the preset.
    """

    name = "acpt"
    title = "AC-PT"
    summary = "ACVA's predecessor: clusters much larger regions."
    citation = (
        "Zhao, Lv, Liu and Qin (2018). Detail-preserving image denoising via adaptive clustering "
        "and progressive PCA thresholding. IEEE Access."
    )
    doi = "10.1109/ACCESS.2017.2780985"

    patch: int = parameter(int, 3, 12, "Side of a patch, in pixels.")
    tile: int = parameter(int, 64, 512, "Side of the largest region that is clustered as a whole.")
    views: int = parameter(int, 1, 4, "Mirror images that are clustered separately and averaged.")
    cluster_size: int = parameter(*paper.CLUSTER_SIZE)
    iterations: int = parameter(int, 1, 20, "Iterations of K-means.")
    merge_threshold: float = parameter(*paper.MERGE_THRESHOLD)
    rank_margin: float = parameter(*paper.RANK_MARGIN)
    half_width: int = parameter(
        int, 1, 20, "Coefficients on each side that give a coefficient its local power."
    )

    _presets: ClassVar[Presets] = presets(
        paper.COMMON | dict(half_width=3),
        fast=dict(tile=144, views=1, cluster_size=144, iterations=2),
        balanced=dict(tile=272, views=2, iterations=5),
        best=dict(tile=512, views=4, iterations=6),
    )

    def _denoise(self, frame: Frame, run: Runner) -> Frame:
        sizes = {"window": self.tile, "step": self.tile - 2 * self.patch, "patch": self.patch}
        return slide(frame, self._estimate, run, views=self.views, narrowest=64, **sizes)

    def _estimate(self, window: Frame) -> patches.Estimates:
        tile = patches.as_tile(window)
        groups = cluster(
            tile,
            patches.Groups.all_patches(tile, self.patch),
            cluster_size=self.cluster_size,
            iterations=self.iterations,
            threshold=self.merge_threshold,
        )
        # First a hard threshold on the eigenvalues, then a soft one on each coefficient.
        components = patches.decompose(tile, groups, self.rank_margin * noise_edge(groups))
        bands = patches.project(tile, groups, components)
        only_width = np.array([self.half_width], np.int32)
        patches.local_wiener(bands.coefficients, bands.bounds, only_width, 1.0, *_PLAIN_WIENER)
        return patches.aggregate(tile.shape, groups, components, bands, 1, taper(self.patch))
