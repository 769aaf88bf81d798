"""One error for whatever can be wrong with a file, and the limits on what a file may claim."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from napari_nlpca._stacks.limits import MAX_AXES, MAX_SIDE

MAX_PLANES = 5_000_000
MAX_BLANK_BYTES = 2**30  # of an image of which next to nothing is stored
MAX_BLOCK_BYTES = 2**31  # of a strip, tile or chunk, which can only be decompressed whole


class FileError(ValueError):
    """A file that cannot be read or written. The message names the file and the cause."""

    def __init__(self, path: Path | str, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class NoImageError(FileError):
    """A file that is whole, but holds other things than images."""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame `path` for any failure: given damaged bytes, a parser may raise anything."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror:
            raise FileError(path, f"cannot be read: {error.strerror}.") from error
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(path, f"is damaged or truncated ({detail}).") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Blame `path` for a failure of the file system, such as a full disk."""
    try:
        yield
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}.") from error


def truncated(path: Path, needed: int) -> FileError:
    """The error for a file shorter than the `needed` bytes that its header describes."""
    return FileError(
        path,
        f"is truncated, or its header is damaged: the header describes {in_bytes(needed)}, but "
        f"the file has {in_bytes(path.stat().st_size)}. Copy or export it again.",
    )


def check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse a shape that is no image, or that no instrument records."""
    shape = tuple(shape)
    if len(shape) < 2 or min(shape) < 1:
        raise FileError(path, f"holds no image: its array has the shape {shape}.")
    planes = math.prod(sorted(shape)[:-2])
    if len(shape) > MAX_AXES or planes > MAX_PLANES or sorted(shape)[-2] > MAX_SIDE:
        raise FileError(
            path,
            f"claims the shape {shape}, beyond the limits of {MAX_AXES} axes, {MAX_PLANES:,} "
            f"planes and {MAX_SIDE:,} pixels a side. Its header is probably damaged.",
        )


def check_planes(path: Path, count: int) -> None:
    """Refuse an absurd number of planes before a list of that length is made."""
    if count > MAX_PLANES:
        raise FileError(
            path,
            f"claims {count:,} planes, beyond the limit of {MAX_PLANES:,}. "
            "Its header is probably damaged.",
        )


def check_block(path: Path, size: int) -> None:
    """Refuse a compressed block that would take `size` bytes of memory."""
    if size > MAX_BLOCK_BYTES:
        raise FileError(
            path,
            f"claims a single compressed block of {in_bytes(size)}, beyond the limit of "
            f"{in_bytes(MAX_BLOCK_BYTES)}. Its header is damaged, or it must be saved in tiles.",
        )


def check_stored(path: Path, claimed: int, stored: int) -> None:
    """Refuse a vast image with hardly any pixels, in a format that may leave blank ones out."""
    if claimed > max(MAX_BLANK_BYTES, 1000 * stored):
        held = f"only {in_bytes(stored)} of them" if stored else "none at all"
        raise FileError(
            path,
            f"claims {in_bytes(claimed)} of pixels, but holds {held}. It is incomplete, or its "
            "header is damaged.",
        )


def in_bytes(size: float) -> str:
    """A size as people write it."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.4g} {unit}"
        size /= 1000
    return f"{size:.4g} PB"
