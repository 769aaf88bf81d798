"""The stated limits, all well above what instruments produce, and the check on memory."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from napari_nlpca._parallel.memory import available_memory
from napari_nlpca._parallel.pool import cores

MAX_AXES = 16
MAX_SIDE = 2**21
MAX_CHANNELS = 4096
MAX_FRAMES = 2**28
MAX_NEIGHBORS = 16
MAX_STRENGTH = 100.0
MAX_WORKERS = 1024

# Results smaller than this are not worth a look at the state of the machine.
_SMALL = 2**26


class TooLargeError(MemoryError, ValueError):
    """A result would not fit in memory. `remedy` is for a script; a widget has its own."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".strip())
        self.cause = cause


def check_count(value: object, name: str, low: int, high: int) -> int:
    """`value` as an int, refused unless it is a whole number from `low` to `high`."""
    wanted = f"{name} must be a whole number from {low} to {high}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(wanted)
    if not low <= int(value) <= high:
        raise ValueError(wanted)
    return int(value)


def worker_count(workers: int | None) -> int:
    """How many threads to use: `workers`, or one for each core that this process may run on."""
    return cores() if workers is None else check_count(workers, "workers", 1, MAX_WORKERS)


def fits_in_memory(shape: Sequence[int], dtype: DTypeLike) -> bool:
    """Whether such an array would leave a fifth of the free memory for the work itself."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    return size < _SMALL or size <= 0.8 * available_memory()


def allocate(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    """An empty array for a result, or a refusal that says how to do without one."""
    if fits_in_memory(shape, dtype):
        try:
            return np.empty(shape, dtype)
        except MemoryError:  # a cap on the address space, which the count above cannot see
            pass
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raise TooLargeError(
        f"The result, of shape {tuple(shape)} and type {np.dtype(dtype)}, needs "
        f"{size / 1e9:,.1f} GB and would not fit in memory. Write it to disk as it is made: pass "
        "a Zarr array as out=, such as zarr.create_array('denoised.zarr', "
        f"shape={tuple(shape)}, dtype='{np.dtype(dtype)}'), or pass a dask array for a lazy result."
    )
