"""Arrays that stay in their files, and read only the pixels that are asked for.

None keeps a file open or mapped between reads. They are therefore safe in threads, need no
closing, and take no more memory at the end of a long stack than at its start.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, SupportsIndex

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_nlpca._files.errors import FileError, check_shape, reading, truncated

Key = tuple[int | slice, ...]
PlaneReader = Callable[[int, slice, slice], NDArray[Any]]


def full_key(key: Any, shape: Sequence[int]) -> Key:
    """`key` as one slice, or one non-negative integer, for each axis."""
    parts = list(key) if isinstance(key, tuple) else [key]
    at = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[at : at + 1] = [slice(None)] * (len(shape) - len(parts) + (at < len(parts)))
    if len(parts) != len(shape):
        raise IndexError(f"Too many indices for an array of shape {tuple(shape)}.")
    return tuple(
        part if isinstance(part, slice) else range(size)[operator.index(part)]
        for part, size in zip(parts, shape, strict=True)
    )


def selected(key: Key, shape: Sequence[int]) -> list[range]:
    """The indices that a full `key` selects along each axis."""
    return [
        range(size)[part] if isinstance(part, slice) else range(part, part + 1)
        for part, size in zip(key, shape, strict=True)
    ]


class FileArray(ABC):
    """A read-only array in the file or folder `path`, indexed with integers and slices.

    One that can be opened again by calling `reopen` is pickled as that call. Libraries' objects
    and patients' headers thus stay behind, and the process that gets it reads the file itself.
    """

    reopen: Callable[[], FileArray] | None = None

    def __init__(self, path: Path, shape: Sequence[int], dtype: DTypeLike) -> None:
        self.path = path
        self.shape = tuple(int(size) for size in shape)
        if np.dtype(dtype).kind not in "buifc":
            raise FileError(path, f"holds values of type {dtype}, not the numbers of an image.")
        self.dtype: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize
        check_shape(path, self.shape)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if self.reopen is None:
            return super().__reduce_ex__(protocol)
        return _Reopened, (self.path, self.shape, self.dtype, self.reopen)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = full_key(key, self.shape)
        with reading(self.path):
            return self._read(key)

    @abstractmethod
    def _read(self, key: Key) -> NDArray[Any]: ...


class _Reopened(FileArray):
    """An unpickled array. Its file is opened on the first read, so a scheduler needs no access."""

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, reopen: Callable[[], FileArray]
    ) -> None:
        super().__init__(path, shape, dtype)
        self.reopen = reopen
        self._open = functools.cache(reopen)

    def _read(self, key: Key) -> NDArray[Any]:
        data = self._open()
        if (data.shape, data.dtype) != (self.shape, self.dtype):
            raise FileError(self.path, "has changed since it was opened. Open it again.")
        return data[key]


class RawArray(FileArray):
    """Uncompressed pixels from byte `offset` on: one after another, or `strides` bytes apart."""

    def __init__(
        self,
        path: Path,
        shape: Sequence[int],
        dtype: DTypeLike,
        offset: int,
        order: Literal["C", "F"] = "C",
        strides: Sequence[int] | None = None,
    ) -> None:
        end = offset + math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        if strides is not None:
            last = sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
            end = max(end, offset + last + np.dtype(dtype).itemsize)
        if end > path.stat().st_size and not np.dtype(dtype).hasobject:
            raise truncated(path, end)
        super().__init__(path, shape, dtype)
        self._stored = np.dtype(dtype)
        self._offset, self._length = offset, end - offset
        self._order, self._strides = order, strides

    def _read(self, key: Key) -> NDArray[Any]:
        mapped = np.memmap(self.path, np.uint8, "r", self._offset, self._length)
        pixels = np.ndarray(self.shape, self._stored, mapped, 0, self._strides, self._order)
        return np.array(pixels[key], self.dtype, order="C")


class PlaneArray(FileArray):
    """Planes that ``read(number, rows, columns)`` gives one at a time, numbered in C order.

    A plane is the last `plane_ndim` axes: rows, columns and, if there are three, samples.
    """

    def __init__(
        self, path: Path, shape: Sequence[int], dtype: DTypeLike, read: PlaneReader, plane_ndim: int
    ) -> None:
        super().__init__(path, shape, dtype)
        self._read_plane = read
        self._outer = self.ndim - plane_ndim

    def _read(self, key: Key) -> NDArray[Any]:
        outer = self._outer
        indices = selected(key, self.shape)
        block = np.empty([len(along) for along in indices], self.dtype)
        if block.size:
            rows, columns = indices[outer : outer + 2]
            spans = [slice(min(a[0], a[-1]), max(a[0], a[-1]) + 1) for a in (rows, columns)]
            within: list[slice] = [slice(None, None, rows.step), slice(None, None, columns.step)]
            within += [p if isinstance(p, slice) else slice(p, p + 1) for p in key[outer + 2 :]]
            planes = block.reshape(-1, *block.shape[outer:])
            for plane, index in zip(planes, itertools.product(*indices[:outer]), strict=True):
                number = int(np.ravel_multi_index(index, self.shape[:outer])) if outer else 0
                plane[...] = self._read_plane(number, *spans)[tuple(within)]
        return block[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]


class PartArray(FileArray):
    """The part of `whole` at one `index` of its axis number `axis`."""

    def __init__(self, whole: FileArray, axis: int, index: int) -> None:
        super().__init__(whole.path, whole.shape[:axis] + whole.shape[axis + 1 :], whole.dtype)
        self._whole, self._axis, self._index = whole, axis, index

    def _read(self, key: Key) -> NDArray[Any]:
        return self._whole[(*key[: self._axis], self._index, *key[self._axis :])]


class HeldArray(FileArray):
    """Another library's array, whose failures are blamed on `path`."""

    def __init__(self, path: Path, array: Any) -> None:
        super().__init__(path, array.shape, array.dtype)
        self._array = array

    def _read(self, key: Key) -> NDArray[Any]:
        return np.array(self._array[key], self.dtype)
