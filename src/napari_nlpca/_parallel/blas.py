"""Hold BLAS to one thread while any of our threads is at work.

The parallelism is ours: a BLAS that adds its own is slower on small matrices, and its sums would
depend on the number of cores.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator, Sequence
from typing import Any

_lock = threading.Lock()
_holders = 0
_original: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 - SciPy has a BLAS of its own, which must be loaded
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.num_threads is not None]


def _set(counts: Sequence[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        if library.num_threads != count:
            library.set_num_threads(count)


def _set_for_process(counts: Sequence[int]) -> None:
    # threadpoolctl lets only one living thread change OpenBLAS's process-wide limit, and the last
    # holder is seldom the first. A thread that ends at once leaves the next one free to do so.
    thread = threading.Thread(target=_set, args=(counts,), name="nlpca-blas")
    thread.start()
    thread.join()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS for a thread of our own. The last one out puts the process's limit back."""
    global _holders
    with _lock:
        ones = [1] * len(_libraries())
        if _holders == 0:
            _original[:] = [library.num_threads for library in _libraries()]
            _set_for_process(ones)
        _holders += 1
    try:
        _set(ones)  # MKL and OpenMP builds keep a limit for each thread, which ends with it
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set_for_process(_original)
