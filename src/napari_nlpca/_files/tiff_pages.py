"""The pixels of TIFF pages: only the strips or tiles that a window touches are decoded.

tifffile reads windows only through its Zarr store, which holds files open and zeroes lost strips.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, TIFF, TiffFrame, TiffPage

from napari_nlpca._files.errors import FileError, check_block, reading, truncated

Page = TiffPage | TiffFrame


def file_of(page: Page) -> Path:
    """The file that holds `page`; an OME-TIFF may be spread over many."""
    return Path(page.parent.filehandle.path)


def key_of(page: Page) -> TiffPage:
    """The page whose tags describe `page`."""
    assert page.keyframe is not None
    return page.keyframe


def check_page(page: Page) -> None:
    """Refuse a page whose pixels are not all in its file."""
    key, path = key_of(page), file_of(page)
    if key.dtype is None:
        raise FileError(path, f"has {key.bitspersample}-bit pixels of a type that cannot be read.")
    if key.compression not in TIFF.DECOMPRESSORS:
        name = getattr(key.compression, "name", key.compression)
        raise FileError(path, f"has the compression {name}, which cannot be read. Save it without.")
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    end = max((offset + count for offset, count in segments), default=0)
    stored = sum(count for _, count in segments)
    sparse = key.is_tiled and any(count == 0 for _, count in segments)
    if key.compression == COMPRESSION.NONE and not sparse and not key.is_subsampled:
        needed = key.size * int(np.min(key.bitspersample)) // 8
        if stored < needed:
            raise truncated(path, end + needed - stored)
    if end > page.parent.filehandle.size:
        raise truncated(path, end)
    if not stored or len(segments) < math.prod(key.chunked):
        raise FileError(
            path,
            f"is truncated, or its header is damaged: the header describes a page of shape "
            f"{key.shape}, but the file holds only a part of it. Copy or export it again.",
        )
    if not key.is_final:
        check_block(path, math.prod(key.chunks) * key.dtype.itemsize)


class PageReader:
    """Reads windows of the planes in `pages`. A page holds several if its samples lie apart."""

    def __init__(self, pages: Sequence[Page], palette: NDArray[Any] | None = None) -> None:
        self._pages = pages
        self._palette = palette
        for key in {id(key_of(page)): key_of(page) for page in pages}.values():
            _ = key.decode  # made on first use, which needs the file open

    def __call__(self, number: int, rows: slice, columns: slice) -> NDArray[Any]:
        samples, depth = key_of(self._pages[0]).shaped[:2]
        page, plane = divmod(number, samples * depth)
        with reading(file_of(self._pages[page])):
            window = _read_window(self._pages[page], *divmod(plane, depth), rows, columns)
        if window.shape[-1] == 1:
            window = window[..., 0]
        return window if self._palette is None else self._palette[window]


def _read_window(page: Page, sample: int, z: int, rows: slice, columns: slice) -> NDArray[Any]:
    key = key_of(page)
    assert key.dtype is not None
    _, depth, height, width, samples = key.shaped
    if key.is_final:
        stored = key.dtype.newbyteorder(page.parent.byteorder)
        mapped = np.memmap(file_of(page), stored, "r", page.dataoffsets[0], key.shaped)
        return np.array(mapped[sample, z, rows, columns])

    deep, high, wide = (
        (key.tiledepth, key.tilelength, key.tilewidth)
        if key.is_tiled
        else (1, key.rowsperstrip, width)
    )
    layers, down, across = -(-depth // deep), -(-height // high), -(-width // wide)
    window = np.zeros((rows.stop - rows.start, columns.stop - columns.start, samples), key.dtype)
    with file_of(page).open("rb") as file:
        for top in range(rows.start // high * high, rows.stop, high):
            for left in range(columns.start // wide * wide, columns.stop, wide):
                index = ((sample * layers + z // deep) * down + top // high) * across + left // wide
                if not page.databytecounts[index]:
                    continue
                file.seek(page.dataoffsets[index])
                segment, _, _ = key.decode(
                    file.read(page.databytecounts[index]),
                    index,
                    jpegtables=page.jpegtables,
                    jpegheader=key.jpegheader,
                )
                assert segment is not None
                y, x = max(rows.start, top), max(columns.start, left)
                part = segment[z % deep, y - top : rows.stop - top, x - left : columns.stop - left]
                y, x = y - rows.start, x - columns.start
                window[y : y + part.shape[0], x : x + part.shape[1]] = part
    return window
