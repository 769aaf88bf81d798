"""The arrays that users hand in: what is accepted, how it is read, and the type of the result."""

from __future__ import annotations

import contextlib
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NOT_INTENSITIES = {
    "b": "boolean: a mask holds no intensities to denoise. Pass the image that it was made from",
    "c": "complex. Pass its magnitude, np.abs(image), or its real and imaginary parts in turn",
    "U": "text. Pass an array of integers or floats",
    "S": "text. Pass an array of integers or floats",
}


_listener: ContextVar[Callable[[str | Warning], object] | None] = ContextVar(
    "listener", default=None
)


@contextlib.contextmanager
def listening(listener: Callable[[str | Warning], object]) -> Iterator[None]:
    """Give this thread's warnings to `listener`. Python's own filters are shared by all threads."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str | Warning) -> None:
    """Warn about the user's data, at the line of the user's code that passed it in."""
    if (listener := _listener.get()) is not None:
        listener(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("napari_nlpca."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def is_dask(array: object) -> bool:
    """Whether `array` is a dask array, found out without importing dask."""
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def as_image(image: Any, name: str = "image") -> Any:
    """`image` as an array of real numbers that can be sliced. Lazy arrays stay unread."""
    if isinstance(image, str | bytes | os.PathLike):
        raise TypeError(
            f"{name} must be an array; got the text or path {image!r}. Read the file first, for "
            "instance with tifffile.imread, or use the nlpca command."
        )
    if hasattr(image, "as_layer_data_tuple"):
        raise TypeError(
            f"{name} must be an array; got a napari {type(image).__name__} layer. For an Image "
            "layer, pass layer.data or use the functions in napari_nlpca.layers."
        )
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Pass "
            f"{name}.astype(float).filled(np.nan): NaN pixels are left as they are."
        )
    if hasattr(image, "shapes"):  # napari's multiscale data, which converts to its smallest level
        image = image[0]
    if hasattr(image, "dims") and hasattr(image, "data"):  # xarray
        image = image.data
    sliceable = hasattr(image, "shape") and hasattr(image, "__getitem__")
    if isinstance(image, np.ndarray) or not (
        sliceable and isinstance(getattr(image, "dtype", None), np.dtype)
    ):
        try:
            image = np.asarray(image)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be an array; got a {type(image).__name__} that does not convert to "
                f"one: {error}"
            ) from error
    if image.dtype.kind not in "uif":
        cause = _NOT_INTENSITIES.get(
            image.dtype.kind, f"of type {image.dtype}. Pass an array of integers or floats"
        )
        raise TypeError(f"{name} is {cause}.")
    if any(length != length for length in image.shape):
        raise ValueError(
            f"{name} has the unknown shape {image.shape}. Call its compute_chunk_sizes() first."
        )
    return image


def fetch(image: Any, key: tuple[int | slice, ...]) -> Any:
    """``image[key]``, computed if it is lazy."""
    part = image[key]
    if not is_dask(part):
        return part
    from dask.base import get_scheduler

    # dask's default would leave a pool of threads behind for each of ours. A scheduler that the
    # user has set up is respected, since it may be the only one that can reach the data.
    return part.compute(scheduler=get_scheduler() or "synchronous")


class Watched:
    """The part of `array` at `index`. A call before each read lets a long job be stopped."""

    def __init__(
        self, array: Any, index: tuple[int, ...] = (), reading: Callable[[], object] = bool
    ) -> None:
        self._array, self._index, self._reading = array, index, reading
        self.shape = tuple(array.shape[len(index) :])
        self.dtype, self.ndim = np.dtype(array.dtype), len(self.shape)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        self._reading()
        key = key if isinstance(key, tuple) else (key,)
        return np.asarray(fetch(self._array, (*self._index, *key)))


def cast(values: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A copy of `values` as `dtype`: rounded and clipped for integers, never wrapped around."""
    if np.can_cast(values.dtype, dtype) or values.dtype.kind != "f":
        return values.astype(dtype)
    if dtype.kind == "f":
        largest = np.finfo(dtype).max
        finite = np.isfinite(values)
        return np.where(finite, np.clip(values, -largest, largest), values).astype(dtype)
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up, out of range, when they are made floats.
    high = float(limits.max) if float(limits.max) <= limits.max else np.nextafter(limits.max, 0)
    whole = np.clip(np.rint(values), limits.min, high).astype(dtype)
    whole[values > high] = limits.max
    return whole


def check_range(values: NDArray[Any], dtype: np.dtype[Any]) -> None:
    """Refuse pixels so large that the float type `dtype` would clip them."""
    if values.dtype.kind != "f" or values.dtype.itemsize <= dtype.itemsize:
        return
    peak = np.abs(values).max(where=np.isfinite(values), initial=0)
    if peak > np.finfo(dtype).max or 0 < peak < np.finfo(dtype).tiny:
        raise ValueError(
            f"The image has values of the order of {peak:.1e}, which {dtype} cannot hold. "
            'Pass dtype="same".'
        )


def check_out(
    out: Any, image: Any, dtype: np.dtype[Any], shape: tuple[int, ...] | None = None
) -> None:
    """Refuse an `out` that cannot take the result whole, or whose writing would change `image`."""
    if is_dask(out) or not (hasattr(out, "shape") and hasattr(out, "__setitem__")):
        raise TypeError(
            "out must be an array that stores what is assigned to it (NumPy, memmap, Zarr); got "
            f"{'a dask array' if is_dask(out) else type(out).__name__}."
        )
    shape = tuple(image.shape) if shape is None else shape
    if tuple(out.shape) != shape:
        raise ValueError(f"out must have the result's shape, {shape}; got {tuple(out.shape)}.")
    if not np.can_cast(dtype, getattr(out, "dtype", dtype)):
        same = dtype.kind == "f" and out.dtype == image.dtype
        raise TypeError(
            f"out has type {out.dtype}, which cannot hold a result of type {dtype}. Make out "
            + (f'{dtype}, or pass dtype="same".' if same else f"{dtype}.")
        )
    if getattr(out, "read_only", False) or (
        isinstance(out, np.ndarray) and not out.flags.writeable
    ):
        raise ValueError("out is read-only. Open it for writing.")
    targets = list(_storage(out))
    if any(_overlap(source, target) for source in _storage(image) for target in targets):
        raise ValueError(
            "out shares memory or a file with the image, and the input is never changed. "
            "Pass a separate array."
        )


def _storage(array: Any) -> Iterator[Any]:
    """The arrays that hold the pixels of `array`."""
    if hasattr(array, "dims") and hasattr(array, "data"):
        array = array.data
    if not is_dask(array):
        yield array
        return
    for name, layer in array.dask.layers.items():
        if name.startswith("original-"):  # where from_array and from_zarr keep their source
            yield from (getattr(source, "value", source) for source in layer.values())


def _overlap(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        try:
            if np.shares_memory(first, second, max_work=10**6):  # type: ignore[arg-type]
                return True
        except np.exceptions.TooHardError:
            return True
    place = _location(first)
    return place is not None and place == _location(second)


def _location(array: Any) -> object:
    """The file, folder or place in a store where an array lives, if it is not just in memory."""
    if hasattr(array, "store_path"):  # Zarr
        store, path = array.store_path.store, array.store_path.path
        root = getattr(store, "root", None) or getattr(store, "path", None)
        return Path(root, path).resolve() if root else (str(store), path)
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            return Path(array.filename).resolve()
        array = array.base
    return None
