"""Raw pixels in a file that may be gzipped, read a frame at a time in any order.

A gzip stream can only be decoded from its start, so the decoder's state is kept at a few places
along it. The standard library's reader would start again for each step back.
"""

from __future__ import annotations

import bisect
import functools
import gzip
import math
import threading
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_nlpca._files.errors import FileError, check_block, check_shape, in_bytes
from napari_nlpca._files.lazy import FileArray, PlaneArray, RawArray

SIGNATURE = b"\x1f\x8b"
_GZIP_BITS = zlib.MAX_WBITS + 16
_BEST_RATIO = 1032  # of Deflate: two bits for a run of 258 bytes
_PIECE_BYTES = 2**18
_PLACES = 128  # each costs about 100 kB
_FIRST_MEMBER_BYTES = 2**28  # takes about two seconds to decode


def first_bytes(path: Path, count: int) -> bytes:
    """The first `count` bytes of a file's content, or as many as there are."""
    with gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
        return file.read(count)


def raw_pixels(
    path: Path, shape: Sequence[int], dtype: DTypeLike, offset: int, plane_ndim: int = 2
) -> FileArray:
    """Pixels that lie one after another from byte `offset` of the file's content on."""
    if not _is_gzipped(path):
        return RawArray(path, shape, dtype, offset)
    check_shape(path, shape)
    itemsize, plane = np.dtype(dtype).itemsize, shape[-plane_ndim:]
    size = math.prod(plane) * itemsize
    stream = _Stream(path, offset + math.prod(shape) * itemsize)
    check_block(path, size)

    @functools.lru_cache(maxsize=2)  # the tiles of a large frame ask for it in turn
    def whole(number: int) -> NDArray[Any]:
        return np.frombuffer(stream.read(offset + number * size, size), dtype).reshape(plane)

    return PlaneArray(path, shape, dtype, lambda n, rows, cols: whole(n)[rows, cols], plane_ndim)


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == SIGNATURE + b"\x08"


class _Place(NamedTuple):
    decoded: int
    consumed: int
    decoder: Any


class _Stream:
    """The content of a gzip file, which must be `length` bytes or more."""

    def __init__(self, path: Path, length: int) -> None:
        self._path, self._length = path, length
        self._places = [_Place(0, 0, zlib.decompressobj(_GZIP_BITS))]
        self._latest = self._places[0]
        self._lock = threading.Lock()
        if length > _BEST_RATIO * path.stat().st_size or not self._is_whole():
            raise self._truncated()

    def read(self, offset: int, count: int) -> bytearray:
        """`count` bytes from `offset` on. With the last of all, the checksum is checked."""
        found, end = bytearray(), offset + count
        with self._lock:
            start = self._places[bisect.bisect(self._places, offset, key=lambda p: p.decoded) - 1]
            if start.decoded < self._latest.decoded <= offset:
                start = self._latest
            for place, piece in self._pieces(start):
                found += piece[max(offset - place.decoded, 0) : max(end - place.decoded, 0)]
                if place.decoded >= self._places[-1].decoded + self._length / _PLACES:
                    self._places.append(place)
                self._latest = place
                if len(found) == count and (end < self._length or place.decoded > end):
                    break
        if len(found) < count:
            raise self._truncated()
        return found

    def _is_whole(self) -> bool:
        """A file ends with its length. Only if that differs is it worth decoding, to count."""
        with self._path.open("rb") as file:
            file.seek(-4, 2)
            padding = (int.from_bytes(file.read(4), "little") - self._length) % 2**32
        if not padding:
            return True
        # Some programs pad the pixels, and some write many short streams, one after another.
        joined, decoded = False, 0
        for place, piece in self._pieces(self._places[0]):
            joined |= place.decoder.eof
            decoded = place.decoded + len(piece)
            if decoded > _FIRST_MEMBER_BYTES and not joined:
                return padding < _PIECE_BYTES  # the last bytes of a cut file are as good as random
        return decoded >= self._length

    def _pieces(self, place: _Place) -> Iterator[tuple[_Place, bytes]]:
        """The content from `place` on, each piece with the place at which it begins."""
        with self._path.open("rb") as file:
            while True:
                file.seek(place.consumed)
                encoded = file.read(_PIECE_BYTES // 4)
                if place.decoder.eof and not encoded.startswith(SIGNATURE):
                    return
                fresh = place.decoder.eof
                decoder = zlib.decompressobj(_GZIP_BITS) if fresh else place.decoder.copy()
                piece = decoder.decompress(encoded, _PIECE_BYTES)
                if not encoded and not piece and not decoder.eof:
                    raise self._truncated()
                yield place, piece
                left = len(decoder.unused_data if decoder.eof else decoder.unconsumed_tail)
                consumed = place.consumed + len(encoded) - left
                place = _Place(place.decoded + len(piece), consumed, decoder)

    def _truncated(self) -> FileError:
        return FileError(
            self._path,
            f"is truncated, or its header is damaged: it does not unpack to the "
            f"{in_bytes(self._length)} that the header describes. Copy or export it again.",
        )
