"""How every kernel is compiled: serial, without the GIL, and cached on disk where possible."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from napari_nlpca._parallel.progress import compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# numba renews a cached kernel only when the kernel's own file changes. Kernels also take code
# from these files, and a cache made without bounds checks would hide them, so both go in the name.
_SHARED = b"".join(Path(__file__).with_name(name).read_bytes() for name in ("lanes.py", "eigen.py"))
_EDITION = zlib.crc32(_SHARED) + bool(numba.config.BOUNDSCHECK)  # type: ignore[attr-defined]


def kernel(function: Function) -> Function:
    """Compile `function` on its first call. It may call its own file and the shared ones."""
    function.__qualname__ += f"_{_EDITION:x}"
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder for the cache can be written.
        return cast(Function, numba.njit(**options)(function))


class _Compilations(event.Listener):
    """Counts compilations under way. numba holds its compiler lock around both calls."""

    running = 0

    def on_start(self, event: event.Event) -> None:
        self.running += 1
        compiling.set()

    def on_end(self, event: event.Event) -> None:
        self.running = max(self.running - 1, 0)
        if not self.running:
            compiling.clear()


event.register("numba:compile", _Compilations())
