"""A dask array in, a dask array out."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import threading
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import overlap
from numpy.typing import NDArray

from napari_nlpca._parallel.pool import map_tasks
from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.arrays import cast
from napari_nlpca._stacks.axes import ALL, Key
from napari_nlpca._stacks.blocks import FADE, VOXELS, cross_fade, length
from napari_nlpca._stacks.joint import JointRun
from napari_nlpca._stacks.plan import Plan

_ONE_LARGE_BLOCK = threading.Lock()


def denoise_lazily(image: da.Array, plan: Plan) -> da.Array:
    """The result of `plan`, in chunks that each read only their units' pixels and margins."""
    if joint := plan.joint:
        return _jointly(image, joint)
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
        box = tuple(slice(span.start, span.stop) for span in spans)
        return self.plan.block(image, box, workers=1)


def _jointly(image: da.Array, joint: JointRun) -> da.Array:
    """One chunk for each block with its margins, then the cross-fades between them."""
    blocks = joint.blocks
    chunks = []
    for axis, side in enumerate(image.shape):
        cores = blocks.cores(axis, slice(0, side))
        wide = [blocks.widened(axis, core) for core in cores]
        if wide != cores:
            image = da.concatenate([_along(image, axis, span) for span in wide], axis)
        image = image.rechunk({axis: tuple(map(length, wide))})
        chunks.append(tuple(length(blocks.kept(axis, core)) for core in cores))
    meta = np.empty((0,) * image.ndim, joint.float_dtype)
    result = da.map_blocks(_Blocks(joint), image, chunks=tuple(chunks), meta=meta, token="denoise")
    if (time := blocks.time) is not None:
        parts, start = [], 0
        for end in itertools.accumulate(chunks[time][:-1]):
            earlier = _along(result, time, slice(end - FADE, end))
            later = _along(result, time, slice(end, end + FADE))
            parts.append(_along(result, time, slice(start, end - FADE)))
            parts.append(da.map_blocks(cross_fade, earlier, later, time, meta=meta))
            start = end + FADE
        result = da.concatenate([*parts, _along(result, time, slice(start, None))], time)
    return result.map_blocks(_rounded, joint.dtype, meta=meta.astype(joint.dtype))


def _along(array: da.Array, axis: int, span: slice) -> da.Array:
    return array[(*[ALL] * axis, span)]


def _rounded(pixels: NDArray[Any], result: np.dtype[Any]) -> NDArray[Any]:
    return pixels if pixels.dtype == result else cast(pixels, result)


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """Computes what is kept of a block from the chunk that holds it with its margins."""

    joint: JointRun

    def __call__(self, block: NDArray[Any], block_id: tuple[int, ...]) -> NDArray[Any]:
        blocks = self.joint.blocks
        core = tuple(slice(at[n], at[n + 1]) for at, n in zip(blocks.edges, block_id, strict=True))
        origin = tuple(blocks.widened(axis, span).start for axis, span in enumerate(core))
        image = _Window(np.asarray(block), origin, blocks.layout.shape)
        # A large block's memory is better shared by all cores than taken once for each.
        large = blocks.voxels > VOXELS // 4
        with _ONE_LARGE_BLOCK if large else contextlib.nullcontext():
            return map_tasks(
                lambda core, task: self.joint.denoise(image, core, task, threading.Lock()),
                [core],
                workers=None if large else 1,
            )[0]
