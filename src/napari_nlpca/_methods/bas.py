"""BAS: band-wise adaptive soft-thresholding, iterated. Equations are the paper's."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from .. import _patches as patches
from .acva import Acva
from .base import Method, Part, Presets, apply, filled, parameter, presets
from .block_matching import Search, filter_groups, papers_sigma
from .pid import progressive
from .windows import Window, crop, extend, taper

if TYPE_CHECKING:
    from .base import Frame, Runner

_CONSTANT = 2 * math.sqrt(2)  # of the threshold in Eq. 21, as the authors' program has it
_FLOOR = 1.8  # noise variances. A weaker band's threshold is over twice its spread: nothing passes.
_RANK_OFFSET = 2  # A group's estimates count as 1 / (rank + this).

# Up to this sigma, this side of a patch and this many in a group. The steps are Table I's. The
# sizes are smaller, which measures better and is faster when the iterations start from a pilot.
_SIZES = [(20, 6, 60), (40, 7, 70), (80, 8, 100), (math.inf, 9, 130)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bas(Method):
    """Band-wise adaptive soft-thresholding (Xiong et al., 2016).

    Starts from a pilot estimate. Each iteration learns a PCA for every group of similar patches,
    shrinks each band toward its median by a threshold that suits the band, and feeds a little of
    the noisy frame back. Slow, and the most accurate method on edges and smooth regions.
    The cost grows as ``iterations / step ** 2``.

    Parameters left unset come from the preset, and `patch` and `group` from the noise level.
    """

    name = "bas"
    title = "BAS"
    summary = "Slow, and the most accurate on edges and smooth regions."
    citation = (
        "Xiong et al. (2016). Image denoising via bandwise adaptive modeling and regularization "
        "exploiting nonlocal similarity. IEEE Transactions on Image Processing."
    )
    doi = "10.1109/TIP.2016.2614160"
    _doi_confirmed = False  # so the paper is cited by its title, journal and year

    patch: int | None = parameter(int, 3, 12, "Side of a patch. Unset, it follows the noise level.")
    group: int | None = parameter(
        int, 8, 300, "Patches in a group. Unset, it follows the noise level."
    )
    step: int = parameter(int, 1, 12, "Distance between reference patches. Smaller is slower.")
    radius: int = parameter(int, 2, 64, "How far to search for similar patches, in pixels.")
    iterations: int = parameter(int, 1, 30, "Rounds of grouping and thresholding.")
    feedback: float = parameter(
        float, 0.01, 1, "Share of what was removed that the next iteration gets back."
    )
    residual_factor: float = parameter(
        float, 0.05, 1, "Scales the noise level that each iteration assumes."
    )
    pid_share: float = parameter(
        float, 0, 1, "Share of PID in the pilot estimate; the rest is ACVA. Any but 0 is slow."
    )

    _presets: ClassVar[Presets] = presets(
        dict(feedback=0.12, residual_factor=0.31),
        fast=dict(step=6, radius=15, iterations=2, pid_share=0),
        balanced=dict(step=5, radius=31, iterations=3, pid_share=0),
        best=dict(step=3, radius=39, iterations=2, pid_share=0.5),
    )

    def _denoise(self, frame: Frame, run: Runner) -> Frame:
        sigma = papers_sigma(frame)
        patch, group = next(sizes for limit, *sizes in _SIZES if sigma <= limit)
        search = Search(self.patch or patch, self.step, self.radius, self.group or group)

        pilot_share = 0.6 if self.pid_share else 0.1
        noisy = extend(frame, search.patch)
        estimate = extend(self._pilot(frame, run, pilot_share), search.patch)
        for _ in range(self.iterations):  # Algorithm 1
            observed = estimate + self.feedback * (noisy - estimate)  # Eq. 30
            estimate = filter_groups(
                observed,
                search,  # Eqs. 25-27
                functools.partial(self._estimate, noisy, observed),
                run,
                (1 - pilot_share) / self.iterations,
            )
        return crop(estimate, frame.shape)

    def _pilot(self, frame: Frame, run: Runner, share: float) -> Frame:
        """ACVA and PID err in different places, so that their mean is better than either."""
        own = 0.03 * share if self.pid_share else share
        pilot = apply(filled(Acva(), "balanced"), frame, Part(run, own))
        if not self.pid_share:
            return pilot
        return pilot + self.pid_share * (progressive(frame, run, 0.97 * share) - pilot)

    def _estimate(
        self, noisy: Frame, observed: Frame, window: Window, groups: patches.Groups
    ) -> patches.Estimates:
        tile = patches.as_tile(observed[window])
        # The noise left in a group is what its patches have not yet lost.
        squares = patches.as_tile(np.square(noisy[window] - observed[window]))
        removed = patches.group_levels(squares, groups)
        noise = np.multiply(self.residual_factor**2, np.abs(1 - removed).clip(0.01))

        components = patches.decompose(tile, groups, _FLOOR * noise)
        bands = patches.project(tile, groups, components)
        patches.soft_threshold(  # Eqs. 21-22 and 28-29
            bands.coefficients, bands.bounds, noise[bands.groups], _CONSTANT
        )
        weights = 1 / (components.ranks + _RANK_OFFSET)
        return patches.aggregate(  # Eqs. 23-24
            tile.shape, groups, components, bands, weights, taper(groups.patch)
        )
