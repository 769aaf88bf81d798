"""The independent units of a run: whole frames, or tiles of very large ones."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import overload

import numpy as np

from napari_nlpca._stacks.axes import FrameIndex, Key, Layout, unravel

#: Tiles and their margins start on multiples of this, so that all of them see the same colours of
#: a Bayer mosaic, the same bins at coarse scales and the same blocks in neighbouring frames.
GRID = 64
#: Pixels beyond a tile that are denoised with it and then dropped: enough for the default method's
#: last window. Before a tile, the grid makes it 64.
MARGIN = 40
#: The longest side of a tile, without its margins.
TILE = 1024
#: Frames with up to this many pixels are not cut.
WHOLE = 1536**2
# A method whose windows hardly overlap gives a slightly different result when they lie elsewhere.
# A preview starts a multiple of this step after its tile, and ends a window after its region, so
# that the fast presets, which differ most, see the same windows as in the full run.
_STEP, _WINDOW = 128, 144


@dataclasses.dataclass(frozen=True)
class Unit:
    """One part of the output, which depends on no other."""

    number: int
    frame: FrameIndex
    rows: slice = dataclasses.field(hash=False)
    cols: slice = dataclasses.field(hash=False)
    #: Where the unit goes in the output.
    index: Key = dataclasses.field(hash=False)


def tile_shape(frame_shape: tuple[int, int], longest: int | None = None) -> tuple[int, int]:
    """Rows and columns of the tiles of such a frame; those at its far edges may be smaller."""
    if longest is None and math.prod(frame_shape) <= WHOLE:
        return frame_shape
    rows, cols = (
        min(side, GRID * math.ceil(side / math.ceil(side / (longest or TILE)) / GRID))
        for side in frame_shape
    )
    return rows, cols


def cover(rows: slice, cols: slice, frame_shape: tuple[int, int]) -> list[tuple[slice, slice]]:
    """A region of a frame, cut where the frame's tiles meet."""
    down, across = (
        [
            slice(max(start, span.start), min(start + tile, span.stop))
            for start in range(span.start // tile * tile, span.stop, tile)
        ]
        for span, tile in zip((rows, cols), tile_shape(frame_shape), strict=True)
    )
    return list(itertools.product(down, across))


def widened(span: slice, side: int, margin: int = MARGIN) -> slice:
    """`span` with a margin at each end, as far as the frame's `side` allows, begun on the grid."""
    return slice(max(span.start - margin, 0) // GRID * GRID, min(span.stop + margin, side))


def surroundings(rows: slice, cols: slice, frame_shape: tuple[int, int]) -> tuple[slice, slice]:
    """What has to be denoised to get a region that lies within one tile.

    That is the region with its margins; or, if that is most of the tile anyway, the tile with its
    margins, which gives the very pixels of the full run.
    """
    near, whole = [], []
    for span, tile, side in zip((rows, cols), tile_shape(frame_shape), frame_shape, strict=True):
        corner = span.start // tile * tile
        full = widened(slice(corner, corner + tile), side)
        skipped = max(span.start - MARGIN - full.start, 0) // _STEP * _STEP
        near.append(slice(full.start + skipped, min(span.stop + _WINDOW, full.stop)))
        whole.append(full)
    share = math.prod(
        (n.stop - n.start) / (w.stop - w.start) for n, w in zip(near, whole, strict=True)
    )
    down, across = whole if share > 0.5 else near
    return down, across


def within(span: slice, outer: slice) -> slice:
    """`span`, counted from the start of `outer`."""
    return slice(span.start - outer.start, span.stop - outer.start)


class Units(Sequence[Unit]):
    """All the units of an array, frame after frame, made only when they are asked for."""

    def __init__(self, layout: Layout, tile: tuple[int, int] | None = None) -> None:
        self._layout = layout
        self.tile = tile or tile_shape(layout.frame_shape)
        across = (math.ceil(n / t) for n, t in zip(layout.frame_shape, self.tile, strict=True))
        self._grid = (*layout.outer_shape, *across)

    def __len__(self) -> int:
        return math.prod(self._grid)

    def number(self, frame: FrameIndex, rows: slice, cols: slice) -> int:
        """The number of the unit that these rows and columns of a frame begin in."""
        position = *frame, rows.start // self.tile[0], cols.start // self.tile[1]
        return int(np.ravel_multi_index(position, self._grid))

    @overload
    def __getitem__(self, number: int) -> Unit: ...
    @overload
    def __getitem__(self, number: slice) -> list[Unit]: ...
    def __getitem__(self, number: int | slice) -> Unit | list[Unit]:
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        number = range(len(self))[number]
        position = unravel(number, self._grid)
        rows, cols = (
            slice(place * tile, min((place + 1) * tile, side))
            for place, tile, side in zip(
                position[-2:], self.tile, self._layout.frame_shape, strict=True
            )
        )
        return Unit(number, position[:-2], rows, cols, self._layout.key(position[:-2], rows, cols))
