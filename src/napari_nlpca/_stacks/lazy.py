"""A dask array in, a dask array out."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from numpy.typing import NDArray

from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.axes import Key
from napari_nlpca._stacks.plan import Plan


def denoise_lazily(image: da.Array, plan: Plan) -> da.Array:
    """The result of `plan`, in chunks that each read only their units' pixels and margins."""
    layout = plan.layout
    depths = [
        tiles.GRID if axis in "YX" and chunk < side else 0
        for axis, chunk, side in zip(layout.axes, plan.chunks, layout.shape, strict=True)
    ]
    if layout.neighbor_axis is not None:
        place = layout.outer_places[layout.neighbor_axis]
        depths[place] = min(plan.settings.neighbors, layout.shape[place] - 1)
    chunks = tuple(map(_chunk_lengths, layout.shape, plan.chunks, depths))
    blocks = overlap(
        image.rechunk(chunks), dict(enumerate(depths)), boundary="none", allow_rechunk=False
    )
    edges = tuple(tuple(itertools.accumulate(lengths, initial=0)) for lengths in chunks)
    return da.map_blocks(
        _Chunks(plan, edges, tuple(depths)),
        blocks,
        chunks=chunks,
        meta=np.empty((0,) * image.ndim, plan.dtype),
        token="denoise",
    )


def _chunk_lengths(side: int, unit: int, depth: int) -> tuple[int, ...]:
    """Whole units, and none thinner than `depth`: dask takes a margin from one chunk alone."""
    length = max(unit, depth)
    count, rest = divmod(side, length)
    if rest >= max(depth, 1):
        return (*[length] * count, rest)
    return (*[length] * (count - 1), length + rest)


@dataclasses.dataclass(frozen=True)
class _Window:
    """A block of an image, indexed by positions in the whole image."""

    block: NDArray[Any]
    origin: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.block.dtype

    def local(self, key: Key) -> Key:
        return tuple(
            slice(at.start - start, at.stop - start) if isinstance(at, slice) else at - start
            for at, start in zip(key, self.origin, strict=True)
        )

    def __getitem__(self, key: Key) -> NDArray[Any]:
        return self.block[self.local(key)]


@dataclasses.dataclass(frozen=True)
class _Chunks:
    """Computes one chunk of the result from the same chunk of the image with its margins."""

    plan: Plan
    edges: tuple[tuple[int, ...], ...]
    depths: tuple[int, ...]

    def __call__(self, block: NDArray[Any], block_id: tuple[int, ...]) -> NDArray[Any]:
        layout = self.plan.layout
        spans = [range(at[n], at[n + 1]) for at, n in zip(self.edges, block_id, strict=True)]
        origin = (max(span.start - d, 0) for span, d in zip(spans, self.depths, strict=True))
        image = _Window(np.asarray(block), tuple(origin), layout.shape)
        result = np.empty([len(span) for span in spans], self.plan.dtype)
        out = _Window(result, tuple(span.start for span in spans), layout.shape)
        rows, cols = (
            slice(span.start, span.stop) for span in (spans[layout.axes.index(a)] for a in "YX")
        )
        for frame in itertools.product(*(spans[place] for place in layout.outer_places)):
            pixels = self.plan.region(image, frame, rows, cols, workers=1)
            result[out.local(layout.key(frame, rows, cols))] = pixels
        return result
