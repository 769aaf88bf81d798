"""The one thread pool.

A run is a sequence of tasks, usually frames. Each thread takes a task of its own while there are
any; a thread with none helps with the items that another's task has handed to `Runner.map`. So
a long stack runs a frame on each thread and a single frame runs on all of them, with no switch
between the two. Results come back in order, which makes them independent of the thread count.

The calling thread does no arithmetic. It hands results on and reports progress, so it stays free
to raise, from the callback or from Ctrl-C, whatever the others are stuck in.
"""

from __future__ import annotations

import operator
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from napari_nlpca._parallel import blas
from napari_nlpca._parallel.progress import Meter, Progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# Seconds between calls of the progress callback while nothing finishes.
_TICK = 0.05
# Seconds that a stopped run waits for its threads. One that is inside numba's compiler cannot be
# interrupted; it ends by itself after its current item, and its result is dropped.
_GRACE = 0.5
# Items that may be started beyond the one that is awaited, for each thread.
_LOOK_AHEAD = 3

_here = threading.local()  # On a thread of a run, its `pool`.


class _Stopped(BaseException):
    """Unwinds a task of a run that has ended. No ``except Exception`` on the way may catch it."""


class _Batch(Generic[Item, Result]):
    """Items that any thread may start, in order, and whose results one thread takes, in order."""

    def __init__(self, work: Callable[[Item], Result], items: Sequence[Item], ahead: int) -> None:
        self.work = work
        self.items = items
        self.ahead = ahead
        self.started = 0
        self.taken = 0
        self.results: dict[int, Result] = {}

    def claim(self) -> int | None:
        if self.started >= min(len(self.items), self.taken + self.ahead):
            return None
        self.started += 1
        return self.started - 1


class _Pool:
    """The state that the threads of one run share. `changed` guards all of it."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.changed = threading.Condition()
        self.batches: list[_Batch[Any, Any]] = []
        self.stopped = False
        self.error: BaseException | None = None
        self.woken = threading.Event()  # the caller's, so that a task's items do not disturb it

    def open(
        self, work: Callable[[Item], Result], items: Sequence[Item], most: int | None = None
    ) -> _Batch[Item, Result]:
        ahead = _LOOK_AHEAD * self.workers
        batch = _Batch(work, items, min(ahead, most or ahead))
        with self.changed:
            self.batches.append(batch)
            self.changed.notify_all()
        return batch

    def close(self, batch: _Batch[Any, Any]) -> None:
        with self.changed:
            self.batches.remove(batch)

    def stop(self, error: BaseException | None = None) -> None:
        with self.changed:
            if not self.stopped:
                self.stopped, self.error = True, error
            self.changed.notify_all()
        self.woken.set()

    def serve(self) -> None:
        """The life of a thread. The run's own batch is the first, so whole tasks come first."""
        try:
            _here.pool = self
            with blas.single_threaded():
                while True:
                    self._execute(*self._claim())
        except BaseException as error:
            self.stop(error)

    def take(self, batch: _Batch[Any, Result]) -> Result:
        """The next result of `batch`. The thread that waits for it works on the batch meanwhile."""
        while True:
            with self.changed:
                if self.stopped:
                    raise _Stopped
                if batch.taken in batch.results:
                    return self.pop(batch)
                number = batch.claim()
                if number is None:
                    self.changed.wait()
                    continue
            self._execute(batch, number)

    def pop(self, batch: _Batch[Any, Result]) -> Result:
        batch.taken += 1
        self.changed.notify_all()
        return batch.results.pop(batch.taken - 1)

    def _claim(self) -> tuple[_Batch[Any, Any], int]:
        with self.changed:
            while not self.stopped:
                for batch in self.batches:
                    if (number := batch.claim()) is not None:
                        return batch, number
                self.changed.wait()
        raise _Stopped

    def _execute(self, batch: _Batch[Any, Any], number: int) -> None:
        result = batch.work(batch.items[number])
        with self.changed:
            batch.results[number] = result
            self.changed.notify_all()
        if batch is self.batches[0]:
            self.woken.set()


class Task:
    """One task's view of the pool: a `Runner` that counts the work that passes through it."""

    def __init__(self, pool: _Pool) -> None:
        self._pool = pool
        #: What a whole frame's worth of `map` calls counts for, from now on.
        self.weight = 1.0
        self.worked = 0.0

    def map(
        self, work: Callable[[Item], Result], items: Sequence[Item], share: float = 1.0
    ) -> Iterator[Result]:
        batch = self._pool.open(work, items)
        try:
            for _ in range(len(items)):
                result = self._pool.take(batch)
                self.worked += self.weight * share / len(items)
                yield result
        finally:
            self._pool.close(batch)


def side_by_side(*steps: Callable[[], Any]) -> list[Any]:
    """The results of independent `steps`. Inside a run, its idle threads take some of them."""
    if (pool := getattr(_here, "pool", None)) is None:
        return [step() for step in steps]
    return list(Task(pool).map(operator.call, steps))


def cores() -> int:
    """How many cores this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_tasks(
    work: Callable[[Item, Task], Result],
    items: Sequence[Item],
    deliver: Callable[[Item, Result], object],
    *,
    workers: int | None = None,
    progress: Progress | None = None,
    passes: float = 1.0,
    at_once: int | None = None,
) -> None:
    """Run ``work(item, runner)`` on threads, and ``deliver(item, result)`` here, in order.

    `progress` is called here too, with ``(done, STEPS * len(items))``, after each delivery and
    many times a second. `passes` is how much work a task is expected to hand to its runner, and
    `at_once` limits the tasks that are under way or waiting. The first exception, from anywhere,
    stops the run and is raised.
    """
    pool = _Pool(workers or cores())
    meter = Meter(len(items), passes, progress)

    def perform(item: Item) -> tuple[Task, Result]:
        task = Task(pool)
        meter.running.append(task)
        return task, work(item, task)

    meter.report()
    batch = pool.open(perform, items, at_once)
    threads: list[threading.Thread] = []
    patience: float | None = _GRACE
    try:
        for _ in range(pool.workers):
            thread = threading.Thread(target=pool.serve, name="nlpca-worker")
            thread.start()
            threads.append(thread)
        while batch.taken < len(items):
            pool.woken.clear()
            with pool.changed:
                outcome = pool.pop(batch) if batch.taken in batch.results else None
            if outcome is not None:
                deliver(items[batch.taken - 1], outcome[1])
                meter.finish(outcome[0])
                del outcome  # It may be large, and the next may be long in coming.
            elif pool.error is not None:
                raise pool.error
            elif pool.woken.wait(_TICK):
                continue
            meter.report()
        patience = None
    finally:
        pool.stop()
        began = time.monotonic()
        for thread in threads:
            thread.join(patience and max(began + patience - time.monotonic(), 0))


def map_tasks(
    work: Callable[[Item, Task], Result], items: Sequence[Item], **options: Any
) -> list[Result]:
    """`run_tasks` for results that are small enough to keep."""
    results: list[Result] = []
    run_tasks(work, items, lambda _, result: results.append(result), **options)
    return results
