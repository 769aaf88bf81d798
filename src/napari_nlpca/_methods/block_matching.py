"""Grouping by block matching, which LPG-PCA, LRA-SVD and BAS share."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _patches as patches
from .windows import Window, average

if TYPE_CHECKING:
    from .base import Frame, Runner

_REFERENCES = 16  # A item of work has up to this many reference patches along each axis.

# The papers choose sizes by sigma on a 0-255 scale. Their test images have about this standard
# deviation on that scale, which turns a signal-to-noise ratio into their sigma.
_PAPERS_CONTRAST = 50


def papers_sigma(frame: Frame) -> float:
    """The sigma that gives the papers' 0-255 images the signal-to-noise ratio of `frame`."""
    return _PAPERS_CONTRAST / math.sqrt(max(float(frame.var(dtype=np.float64)) - 1, 1e-6))


class Search(NamedTuple):
    """Each reference patch, on a grid `step` apart, is grouped with its nearest within `radius`."""

    patch: int
    step: int
    radius: int
    group: int


def filter_groups(
    guide: Frame,
    search: Search,
    estimate: Callable[[Window, patches.Groups], patches.Estimates],
    run: Runner,
    share: float,
) -> Frame:
    """Match patches in `guide`, and average what `estimate` makes of the groups.

    `estimate` gets a window of the frame and groups whose corners count from that window's.
    """
    patch, step, radius, group = search

    def stretches(length: int) -> list[tuple[slice, NDArray[np.int32]]]:
        last = length - patch
        starts = np.array([*range(0, last, min(step, patch)), last], np.int32)
        return [
            (slice(low := max(some[0] - radius, 0), some[-1] + radius + patch), some - low)
            for some in np.split(starts, range(_REFERENCES, len(starts), _REFERENCES))
        ]

    def work(
        item: tuple[tuple[slice, NDArray[np.int32]], ...],
    ) -> tuple[Window, patches.Estimates]:
        (down, rows), (across, columns) = item
        corners = patches.match(guide[down, across], rows, columns, patch, radius, group)
        return (down, across), estimate(
            (down, across), patches.Groups.of_equal_size(corners, patch)
        )

    items = list(itertools.product(*map(stretches, guide.shape)))
    return average(guide.shape, run.map(work, items, share))
