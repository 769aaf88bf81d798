"""Keep a batch within its memory, by working on fewer frames at once."""

from __future__ import annotations

import contextlib
import math
import threading
from collections.abc import Iterator

from napari_nlpca._batch.jobs import Job
from napari_nlpca._batch.report import Report
from napari_nlpca._files.errors import in_bytes
from napari_nlpca._parallel.memory import available_memory
from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.limits import worker_count
from napari_nlpca._stacks.plan import blocks_of

# Fitted to the peak resident memory on frames of 1024 x 1024, and rounded up: bytes for each pixel
# of a frame or tile, and more for each step of `neighbors`.
_FRAME_BYTES, _NEIGHBOR_BYTES = 250, 120
_VOXEL_BYTES = 25  # for each voxel of a block that is denoised jointly
_LIBRARIES = 300 * 10**6  # measured likewise: SciPy, numba and the compiled kernels


def thread_bytes(job: Job) -> int:
    """About how much memory a thread needs while it works on `job`."""
    if blocks := blocks_of(job.layout, job.settings):
        return blocks.voxels * _VOXEL_BYTES
    shape = job.layout.frame_shape
    tile = zip(tiles.tile_shape(shape), shape, strict=True)
    pixels = math.prod(min(side + 2 * tiles.GRID, whole) for side, whole in tile)
    return pixels * (_FRAME_BYTES + _NEIGHBOR_BYTES * job.settings.neighbors)


def threads_that_fit(job: Job, workers: int | None, report: Report) -> int:
    """`workers`, or as many as there is memory for. The result does not depend on it."""
    wanted, room = worker_count(workers), available_memory()
    each = thread_bytes(job)
    fitting = (room - _LIBRARIES) // each
    # Threads beyond the frames share those frames' memory, and all share a block's.
    if fitting >= min(wanted, 1 if blocks_of(job.layout, job.settings) else job.units):
        return wanted
    if fitting < 1:
        report.warning(
            f"This needs about {in_bytes(each + _LIBRARIES)} of memory, but only {in_bytes(room)} "
            "are left. If the run is killed, ask for more and run it again."
        )
    else:
        report.note(
            f"Using {fitting} of {wanted} threads, since {in_bytes(room)} of memory are left."
        )
    return max(fitting, 1)


class Budget:
    """The `limit` of a process, whose threads wait until their share of it is free."""

    def __init__(self, limit: int) -> None:
        self._room = limit - _LIBRARIES
        self._taken = 0
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def share(self, size: int) -> Iterator[None]:
        """Hold `size` bytes. A thread that is alone may take any amount."""
        with self._changed:
            self._changed.wait_for(lambda: not self._taken or self._taken + size <= self._room)
            self._taken += size
        try:
            yield
        finally:
            with self._changed:
                self._taken -= size
                self._changed.notify_all()
