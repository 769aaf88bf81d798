"""Zeiss CZI: a directory of subblocks, each a tile of one plane, and XML.

czifile walks the file, and only what its releases for Python 3.11 and for 3.12 share is used.
The older decodes no Zstandard, which ZEN now writes, and assembles only whole files.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import czifile
import imagecodecs
import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.czi_metadata import IMAGES, described, position, stage
from napari_nlpca._files.errors import FileError, check_block, check_shape, check_stored, truncated
from napari_nlpca._files.grid import Grid, Index, whole_grids
from napari_nlpca._files.lazy import PlaneArray, RawArray
from napari_nlpca._files.source import Source

_AXES = "TCZH"  # H counts the phases of structured light, or the elements of an Airyscan detector
_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6


class _Block(NamedTuple):
    """A subblock: the indices that it spans, in the order in which it is stored."""

    spans: dict[str, range]
    dtype: np.dtype[Any]
    samples: int
    compression: int
    offset: int
    size: int
    notes: Callable[[], str]  # its own XML, while the file is open


Tile = tuple[_Block, dict[str, int]]  # and which of its planes is meant


def open_czi(path: Path) -> list[Source]:
    """An image for each scene and view, at full resolution, with a mosaic's tiles in place."""
    with czifile.CziFile(str(path)) as czi:
        header = czi.header
        if not header.directory_position or not header.metadata_position or header.file_part:
            raise FileError(path, "is unfinished, or one part of several. Save it again in ZEN.")
        blocks = [block for segment in czi.subblocks() if (block := _block(path, segment))]
        if not blocks:
            raise FileError(path, "holds no image at full resolution.")
        xml = ElementTree.fromstring(czi.metadata())
        stamps: Sequence[float] = ()
        for attachment in czi.attachments() if header.attachment_directory_position else ():
            if (end := attachment.data_offset + attachment.data_size) > path.stat().st_size:
                raise truncated(path, end)
            if attachment.attachment_entry.name == "TimeStamps":
                stamps = attachment.data()

        images: dict[Any, dict[Index, list[Tile]]] = defaultdict(lambda: defaultdict(list))
        for block in sorted(blocks, key=lambda block: _span(block, "M").start):
            key = tuple(_span(block, letter).start for letter in IMAGES)
            for index in itertools.product(*(_span(block, letter) for letter in _AXES)):
                tile = block, dict(zip(_AXES, index, strict=True))
                images[key, block.dtype.str, block.samples][index].append(tile)
        varying = [len(set(along)) > 1 for along in zip(*(key for key, *_ in images), strict=True)]
        return [
            described(_image(path, planes, grid), xml, grid, stamps).at(
                position=position(xml, {a: key[n] for n, a in enumerate(IMAGES) if varying[n]}),
                origin=stage(planes[grid.planes[0]][0][0].notes()),
            )
            for (key, *_), planes in sorted(images.items(), key=lambda i: (i[0][0], min(i[1])))
            for grid in whole_grids(path, _AXES, planes)
        ]


def _span(block: _Block, letter: str) -> range:
    return block.spans.get(letter, range(1))


def _block(path: Path, segment: Any) -> _Block | None:
    """A subblock that is all there; None for one of the reduced copies in a pyramid."""
    entry = segment.directory_entry
    if entry.shape != entry.stored_shape:
        return None
    letters = getattr(entry, "dims", None) or entry.axes  # the last counts samples
    extents = zip(letters[:-1], entry.start, entry.shape, strict=False)
    spans = {letter: range(start, start + size) for letter, start, size in extents}
    for letter, index in (("S", getattr(entry, "scene_index", None)), ("M", entry.mosaic_index)):
        if index is not None and index >= 0:
            spans = {letter: range(index, index + 1)} | spans
    dtype, compression = np.dtype(entry.dtype).base, int(entry.compression)
    check_shape(path, entry.shape)
    if math.prod(len(span) for a, span in spans.items() if a not in "YX") > max(
        segment.data_size, 1
    ):
        raise FileError(path, "is damaged: a subblock claims more planes than it has bytes.")
    needed = math.prod(entry.shape) * dtype.itemsize
    if compression not in (_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
        raise FileError(path, f"has the compression {compression}, which cannot be read.")
    end = segment.data_offset + max(segment.data_size, needed * (compression == _RAW))
    if end > path.stat().st_size or (compression == _RAW and segment.data_size < needed):
        raise truncated(path, max(end, path.stat().st_size + needed - segment.data_size))
    if compression != _RAW:
        check_block(path, needed)
    place = segment.data_offset, segment.data_size

    def notes() -> str:
        return segment.metadata(**({} if hasattr(entry, "dims") else {"raw": True}))

    return _Block(spans, dtype, entry.shape[-1], compression, *place, notes)


def _image(path: Path, planes: dict[Index, list[Tile]], grid: Grid) -> Source:
    ordered = [planes[index] for index in grid.planes]
    blocks = [block for tiles in ordered for block, _ in tiles]
    top, left = (min(block.spans[letter].start for block in blocks) for letter in "YX")
    bottom, right = (max(block.spans[letter].stop for block in blocks) for letter in "YX")
    dtype, samples = blocks[0].dtype, blocks[0].samples

    @functools.lru_cache(maxsize=4)  # the windows of a large frame ask for it in turn
    def stored(offset: int, size: int, compression: int, shape: tuple[int, ...]) -> Any:
        if compression == _RAW:
            return RawArray(path, shape, dtype, offset)
        with path.open("rb") as file:
            file.seek(offset)
            return _decode(file.read(size), compression, shape, dtype)

    def read(number: int, rows: slice, columns: slice) -> NDArray[Any]:
        ys = range(top + rows.start, top + rows.stop)
        xs = range(left + columns.start, left + columns.stop)
        window = np.zeros((len(ys), len(xs), samples), dtype)
        for block, plane in ordered[number]:
            y, x = _shared(ys, block.spans["Y"]), _shared(xs, block.spans["X"])
            if y and x:
                key = {a: plane.get(a, span.start) - span.start for a, span in block.spans.items()}
                within = key | {
                    "Y": _within(y, block.spans["Y"]),
                    "X": _within(x, block.spans["X"]),
                }
                shape = (*map(len, block.spans.values()), samples)
                part = stored(block.offset, block.size, block.compression, shape)[*within.values()]
                # Colour is stored blue first, but the JPEG decoders turn it round themselves.
                if samples > 1 and block.compression not in (_JPEG, _JPEG_XR):
                    part = part[..., [2, 1, 0, 3][:samples]]
                window[_within(y, ys), _within(x, xs)] = part
        return window[..., :3] if samples > 1 else window[..., 0]  # ZEN leaves alpha unset

    frame = (bottom - top, right - left, *[3] * (samples > 1))
    data = PlaneArray(path, (*grid.sizes.values(), *frame), dtype, read, len(frame))
    covered = sum(len(block.spans["Y"]) * len(block.spans["X"]) for block in blocks)
    check_stored(path, data.nbytes, covered * samples * dtype.itemsize)
    remarks = list(grid.remarks)
    if (tiles := max(map(len, ordered))) > 1:
        remarks.append(
            f"Its {tiles} tiles were put together where the file places them. Where they overlap "
            "the later one is kept, and gaps are 0."
        )
    axes = "".join(grid.sizes) + "YXS"[: len(frame)]
    return Source(data, axes, remarks=remarks, files=[path])


def _shared(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _decode(
    encoded: bytes, compression: int, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> NDArray[Any]:
    size = math.prod(shape) * dtype.itemsize
    if compression in (_JPEG, _JPEG_XR):
        decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
        return decode(encoded).reshape(shape)
    if compression == _LZW:
        return np.frombuffer(imagecodecs.lzw_decode(encoded, out=size), dtype).reshape(shape)
    # The header's first byte is its length. Its one field says that all low bytes come first.
    header = encoded[: encoded[0]] if compression == _ZSTD_WITH_HEADER else b""
    decoded = np.frombuffer(imagecodecs.zstd_decode(encoded[len(header) :], out=size), np.uint8)
    if header[1:2] == b"\1" and header[2] & 1 and dtype.itemsize == 2:
        decoded = decoded.reshape(2, -1).T.ravel()
    return decoded.view(dtype).reshape(shape)
