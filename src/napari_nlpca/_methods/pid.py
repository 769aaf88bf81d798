"""Progressive image denoising (Knaus and Zwicker, IEEE TIP 2014), the pilot estimate of BAS."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .. import _patches as patches

if TYPE_CHECKING:
    from .base import Frame, Runner

_ITERATIONS = 30
_COOLING = 1.533  # Each iteration narrows the range kernel by this, and widens the spatial one.
_RATE = 0.567 * math.log(_COOLING)
_PIXELS = 4096  # in one item of work
_GUIDED_SHARE = 0.25  # of the time


def progressive(frame: Frame, run: Runner, share: float) -> Frame:
    """Denoise `frame` by deterministic annealing, then once more with the result as a guide."""
    estimate, each = frame, share * (1 - _GUIDED_SHARE) / _ITERATIONS
    for i in range(1, _ITERATIONS + 1):
        tolerance, reach = 988.5 * _COOLING**-i, 49 * 2 / 9 * _COOLING ** (i / 2)
        estimate = estimate - _RATE * _noise(estimate, None, 15, (tolerance, reach, 1.0), run, each)
    return frame - _noise(estimate, frame, 31, (0.6, 512.0, 2.16), run, share * _GUIDED_SHARE)


def _noise(
    guide: Frame,
    noisy: Frame | None,
    radius: int,
    widths: tuple[float, float, float],
    run: Runner,
    share: float,
) -> Frame:
    """One pass of the kernel over the whole frame, in strips."""
    height, rows = len(guide), max(_PIXELS // guide.shape[1], 1)
    guide = np.pad(guide, radius, mode="symmetric")
    noisy = None if noisy is None else np.pad(noisy, radius, mode="symmetric")

    def strip(top: int) -> Frame:
        lines = slice(top, top + rows + 2 * radius)
        source = None if noisy is None else noisy[lines]
        return patches.dual_domain_noise(guide[lines], source, radius, *widths)

    return np.concatenate(list(run.map(strip, range(0, height, rows), share)))
