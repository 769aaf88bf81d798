"""How a joint run is cut into blocks of frames that are denoised together.

The cores of the blocks divide the array. Each is denoised with a margin around it. Across a frame
and along Z the margin is then dropped, as a tile's is. In time that would show, since all frames
of a block share the small error of their mean; so there the margins of two blocks are cross-faded.
The cuts depend on the array's shape alone.
"""

from __future__ import annotations

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.axes import Key, Layout

#: A slice for each axis of an array.
Box = tuple[slice, ...]

#: The voxels of a block, with its margins. The work takes about 25 bytes for each.
VOXELS = 48 * 2**20
#: The frames over which one block fades into the next.
FADE = 16
_MARGINS = {"T": FADE // 2, "Z": 4, "Y": 32, "X": 32}
_LONGEST = {"T": 304, "Z": 64, "C": 64}
# The limits that are tried in turn while a block is too large, the least harmful first. Few lengths
# in time are allowed, so that a long movie needs no more memory than one of 300 frames.
_LIMITS = (
    *(("T", 152), ("YX", 512), ("Z", 32), ("YX", 256), ("T", 76), ("YX", 128)),
    *(("Z", 16), ("T", 38), ("C", 16), ("YX", 64), ("Z", 8), ("C", 4), ("C", 2)),
)


@dataclasses.dataclass(frozen=True)
class Blocks:
    """The blocks of an array, as the edges of their cores along each of its axes."""

    layout: Layout
    joint: str
    #: Rows and columns of a core.
    tile: tuple[int, int]
    edges: tuple[Sequence[int], ...]

    @classmethod
    def of(cls, layout: Layout, joint: str) -> Self:
        longest, tile = dict(_LONGEST), tiles.tile_shape(layout.frame_shape)
        blocks = cls._cut(layout, joint, longest, tile)
        for axis, limit in _LIMITS:
            if blocks.voxels <= VOXELS:
                break
            if axis == "YX":
                tile = tiles.tile_shape(layout.frame_shape, limit)
            else:
                longest[axis] = limit
            blocks = cls._cut(layout, joint, longest, tile)
        return blocks

    @classmethod
    def _cut(
        cls, layout: Layout, joint: str, longest: dict[str, int], tile: tuple[int, int]
    ) -> Self:
        edges: list[Sequence[int]] = []
        for axis, length in zip(layout.axes, layout.shape, strict=True):
            if axis in "YX":
                edges.append((*range(0, length, tile["YX".index(axis)]), length))
            elif axis in joint:
                count = math.ceil(length / longest.get(axis, longest["C"]))
                edges.append(tuple(length * n // count for n in range(count + 1)))
            else:
                edges.append(range(length + 1))
        return cls(layout, joint, tile, tuple(edges))

    @property
    def time(self) -> int | None:
        """The number of the axis along which blocks are cross-faded."""
        return self.layout.axes.index("T") if "T" in self.joint else None

    @property
    def voxels(self) -> int:
        """About how many the largest block has."""
        sides = []
        for axis, edges in enumerate(self.edges):
            cores = [slice(*pair) for pair in itertools.pairwise(edges[:4])]
            sides.append(max(length(self.widened(axis, core)) for core in cores))
        return math.prod(sides)

    def widened(self, axis: int, core: slice) -> slice:
        """What is read along an axis for a core."""
        letter, side = self.layout.axes[axis], self.layout.shape[axis]
        margin = _MARGINS.get(letter, 0) if letter in self.joint + "YX" else 0
        return slice(max(core.start - margin, 0), min(core.stop + margin, side))

    def kept(self, axis: int, core: slice) -> slice:
        """What is kept along an axis of the result for a core."""
        return self.widened(axis, core) if axis == self.time else core

    def cores(self, axis: int, span: slice) -> list[slice]:
        """The cores along an axis whose blocks contribute to `span`."""
        edges, reach = self.edges[axis], self.kept(axis, span)
        first = bisect.bisect_right(edges, reach.start) - 1
        last = bisect.bisect_left(edges, reach.stop)
        return [slice(edges[n], edges[n + 1]) for n in range(first, last)]

    def touching(self, box: Box) -> Iterator[Box]:
        """The cores whose blocks contribute to `box`; those that fade into each other in a row."""
        cores = [self.cores(axis, span) for axis, span in enumerate(box)]
        if (time := self.time) is None:
            return itertools.product(*cores)
        others = itertools.product(*cores[:time], *cores[time + 1 :])
        return ((*rest[:time], core, *rest[time:]) for rest in others for core in cores[time])

    def fading(self, core: Box) -> tuple[int, int]:
        """How many frames at the start and at the end of a block's result another has too."""
        if (time := self.time) is None:
            return 0, 0
        return FADE * (core[time].start > 0), FADE * (core[time].stop < self.layout.shape[time])


def box_of(key: Key) -> Box:
    """`key` with a slice in place of each number."""
    return tuple(at if isinstance(at, slice) else slice(at, at + 1) for at in key)


def length(span: slice) -> int:
    return int(span.stop - span.start)


def cross_fade(earlier: NDArray[Any], later: NDArray[Any], axis: int) -> NDArray[Any]:
    """From one result for some frames to another. Blank pixels, equal in both, stay as they are."""
    count = earlier.shape[axis]
    share = ((np.arange(count) + 0.5) / count).astype(earlier.dtype)
    share = share.reshape(-1, *[1] * (earlier.ndim - axis - 1))
    with np.errstate(invalid="ignore"):
        return np.where(earlier == later, earlier, earlier + share * (later - earlier))
