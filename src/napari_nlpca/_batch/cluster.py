"""Spread a batch over a dask.distributed cluster.

No pixel passes through the scheduler. A task is a few paths, and perhaps the numbers of some units;
the worker opens the input and writes the result itself.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import dataclasses
import heapq
import logging
import math
import queue
import secrets
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca import __version__
from napari_nlpca._batch.jobs import Job
from napari_nlpca._batch.making import Workload
from napari_nlpca._batch.report import Report
from napari_nlpca._batch.worker import Assignment, ClusterError, Event, make_whole, store_units
from napari_nlpca._files.draft import Draft
from napari_nlpca._files.errors import FileError, writing
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

_CONNECT_SECONDS = 10
_TASK_PIXELS = 2**18  # small frames travel together, or scheduling would cost more than they do
_TASKS_FOR_EACH_THREAD = 4
#: Tasks in flight beyond those. An adaptive cluster grows only by the work that its scheduler sees,
#: a thread for each 5 s of it. The rest wait here, so that a long stack burdens no scheduler.
_BACKLOG = 2048
_RETRY_SECONDS = (1, 4)  # before a task's second and third try
_WHOLE_UNITS = 256  # a longer job would keep one thread busy for minutes, with no progress to show


@contextlib.contextmanager
def connect(address: str, report: Report) -> Iterator[Cluster]:
    """Join the cluster whose scheduler listens at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise ClusterError("A cluster needs dask.distributed: pip install distributed.") from None
    with contextlib.ExitStack() as stack:
        # The client logs tracebacks for a lost connection, which is reported here in a sentence.
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        try:
            _check_address(address)
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise ClusterError(
                f"Cannot reach a dask scheduler at {address!r} ({error}). Give the address that "
                "`dask scheduler` printed, such as tcp://HOST:8786."
            ) from error
        stack.callback(client.close)
        yield Cluster(client, report)


def _check_address(address: str) -> None:
    """Refuse what a Client would refuse, since it would then hang when the process ends."""
    from distributed.comm.addressing import get_address_host_port
    from distributed.security import Security

    get_address_host_port(address, strict=False)
    certified = Security().get_connection_args("client")["ssl_context"] is not None
    if address.startswith(("tls:", "wss:")) and not certified:
        raise ValueError("dask's configuration has no certificates under distributed.comm.tls")


def goes_whole(jobs: Sequence[Job]) -> list[bool]:
    """For each job, whether one worker does it all: if such jobs outnumber its frames and tiles."""
    units = np.array([job.units for job in jobs])
    as_short = np.searchsorted(np.sort(units), units, side="right")
    longest = units[(as_short > units) & (units <= _WHOLE_UNITS)].max(initial=0)
    return list(units <= longest)


@dataclasses.dataclass(order=True)
class _Task:
    """A call on a worker, which is not to be tried before the time `due`."""

    due: float
    number: int
    arguments: tuple[Any, ...] = dataclasses.field(compare=False)
    tries: int = dataclasses.field(default=0, compare=False)


@dataclasses.dataclass(frozen=True)
class Cluster:
    """A connection to a scheduler."""

    client: Any
    report: Report

    def store(
        self,
        job: Job,
        plan: Plan,
        draft: Draft,
        units: NDArray[np.intp],
        progress: Callable[[int, int], object],
        finished: Callable[[int], object],
    ) -> None:
        """Have the workers store `units` in `draft`, and call `finished` with each."""
        share = len(units) * math.prod(plan.chunks) // (_TASKS_FOR_EACH_THREAD * self._threads())
        due = set(units.tolist())
        lots = ([n for n in lot if n in due] for lot in plan.batches(min(_TASK_PIXELS, share)))
        groups = filter(None, lots)
        done = 0
        with _shared(Settings(noise=plan.models), draft.folder, "settings") as settings:
            order = _assignment(job, settings)
            calls = ((order, group) for group in groups)
            with contextlib.closing(self._results(store_units, calls)) as results:
                for task, outcome in results:
                    if isinstance(outcome, Exception):
                        raise outcome
                    self._replay(outcome)
                    for unit in task.arguments[1] if task else ():
                        finished(unit)
                        done += 1
                    progress(done, len(units))

    def make(self, jobs: Sequence[Job], settings: Settings, workload: Workload) -> None:
        """Have a worker make the results of each job, its noise estimate and its labels too."""
        if not jobs:
            return
        with _shared(settings, jobs[0].outputs[0].target.path.parent, ".nlpca") as file:
            calls = ((_assignment(job, file),) for job in jobs)
            with contextlib.closing(self._results(make_whole, calls)) as results:
                for task, outcome in results:
                    if task is not None:
                        self._conclude(jobs[task.number], outcome, workload)
                    workload.tick()

    def _conclude(self, job: Job, outcome: list[Event] | Exception, workload: Workload) -> None:
        self.report.begin(job.subject)
        workload.begin(job)
        if isinstance(outcome, Exception):
            self.report.failed(outcome)
        else:
            self._replay(outcome)
            workload.counting(job.work)(1, 1)
            for output in job.outputs:
                self.report.written(output.target.path)
        workload.end()

    def _replay(self, events: Sequence[Event]) -> None:
        for method, argument in events:
            getattr(self.report, method)(argument)

    def _results(
        self, function: Callable[..., list[Event]], calls: Iterator[tuple[Any, ...]]
    ) -> Generator[tuple[_Task | None, list[Event] | Exception], None, None]:
        """Each task as it ends, with its result or its last error; and none, often, meanwhile."""
        fresh = (_Task(0, number, arguments) for number, arguments in enumerate(calls))
        name = f"{function.__name__}-{secrets.token_hex(8)}"
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        flying: dict[Any, _Task] = {}
        resting: list[_Task] = []
        window, asked = 0, -math.inf

        def next_task() -> _Task | None:
            rested = resting and resting[0].due <= time.monotonic()
            return heapq.heappop(resting) if rested else next(fresh, None)

        try:
            while True:
                if time.monotonic() > asked + 2:  # workers come and go
                    window = _BACKLOG + _TASKS_FOR_EACH_THREAD * self._threads()
                    asked = time.monotonic()
                while len(flying) < window and (task := next_task()):
                    if self.client.status != "running":
                        raise _lost()
                    key = (name, task.number, task.tries)
                    future = self.client.submit(function, *task.arguments, key=key)
                    future.add_done_callback(ended.put)
                    flying[future] = task
                if not flying and not resting:
                    return
                try:
                    future = ended.get(timeout=0.2)
                except queue.Empty:
                    yield None, []
                    continue
                task = flying.pop(future)
                outcome = _outcome(future, task)
                if isinstance(outcome, Exception) and task.tries < len(_RETRY_SECONDS):
                    task.due = time.monotonic() + _RETRY_SECONDS[task.tries]
                    task.tries += 1
                    heapq.heappush(resting, task)
                else:
                    yield task, outcome
        finally:
            for future in flying:
                future.release()

    def _threads(self) -> int:
        try:
            threads: int = sum(self.client.nthreads().values())
        except Exception:
            raise _lost() from None
        if not threads:
            self.report.note("The cluster has no workers at the moment; waiting for one.")
        return max(threads, 1)


def _outcome(future: Any, task: _Task) -> list[Event] | Exception:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        task.tries = len(_RETRY_SECONDS)  # dask has tried it on several already
        path = task.arguments[0].job.entry.path
        return FileError(path, "killed every worker that tried it. Give them more memory.")
    except concurrent.futures.CancelledError:
        raise _lost() from None
    except ClusterError:
        raise
    except Exception as error:
        return error


def _lost() -> ClusterError:
    return ClusterError("The connection to the dask scheduler was lost.")


@contextlib.contextmanager
def _shared(settings: Settings, folder: Path, stem: str) -> Iterator[Path]:
    """A file with `settings`, for as long as the workers are to work with them."""
    path = folder.absolute() / f"{stem}-{secrets.token_hex(8)}.json"
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        settings.save(path)
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def _assignment(job: Job, settings: Path) -> Assignment:
    members = tuple(member.absolute() for member in job.entry.members)
    entry = dataclasses.replace(job.entry, path=job.entry.path.absolute(), members=members)
    outputs = [
        dataclasses.replace(o, target=dataclasses.replace(o.target, path=o.target.path.absolute()))
        for o in job.outputs
    ]
    light = dataclasses.replace(job.settings, noise=None)  # a camera's maps are as large as frames
    job = dataclasses.replace(job, entry=entry, outputs=outputs, settings=light)
    return Assignment(settings, __version__, job)
