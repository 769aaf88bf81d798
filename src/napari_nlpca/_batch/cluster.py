"""Run the units of a result on a dask.distributed cluster.

No pixel passes through the scheduler. A task is a few paths and the numbers of some units; the
worker opens the input, reads the settings from the draft's folder, and stores the units there.
Storing a unit twice does no harm, so dask may repeat the tasks of a worker that it has lost.
"""

from __future__ import annotations

import concurrent.futures
import contextlib
import dataclasses
import functools
import logging
import math
import queue
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca import __version__
from napari_nlpca._batch.jobs import Job, Report
from napari_nlpca._files.catalogue import Entry
from napari_nlpca._files.draft import Draft, Pixels, draft_folder, draft_pixels
from napari_nlpca._files.errors import FileError, writing
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._files.target import Target
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

_CONNECT_SECONDS = 10
_TASK_PIXELS = 2**18  # small frames travel together, or scheduling would cost more than they do
_TASKS_FOR_EACH_THREAD = 4  # in flight; the rest wait here, so a long stack burdens no scheduler


class ClusterError(ConnectionError):
    """The cluster cannot be used, for any file."""


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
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
        yield Cluster(client)


def _check_address(address: str) -> None:
    """Refuse what a Client would refuse, since it would then hang when the process ends."""
    from distributed.comm.addressing import get_address_host_port
    from distributed.security import Security

    get_address_host_port(address, strict=False)
    certified = Security().get_connection_args("client")["ssl_context"] is not None
    if address.startswith(("tls:", "wss:")) and not certified:
        raise ValueError("dask's configuration has no certificates under distributed.comm.tls")


@dataclasses.dataclass(frozen=True)
class Assignment:
    """What a worker needs to know of a result. Its paths are absolute."""

    token: str
    version: str = dataclasses.field(compare=False)
    entry: Entry = dataclasses.field(compare=False)
    image: int = dataclasses.field(compare=False)
    target: Target = dataclasses.field(compare=False)

    @property
    def settings(self) -> Path:
        """The settings file. It goes when the draft is finished, dropped or begun afresh."""
        return draft_folder(self.target.path) / f"settings-{self.token}.json"


@dataclasses.dataclass(frozen=True)
class Cluster:
    """A connection to a scheduler."""

    client: Any

    def run(
        self,
        job: Job,
        plan: Plan,
        draft: Draft,
        units: NDArray[np.intp],
        progress: Callable[[int, int], object],
        finished: Callable[[int], object],
        report: Report,
    ) -> None:
        """Have the workers store `units` in `draft`, and call `finished` with each."""
        members = tuple(member.absolute() for member in job.entry.members)
        order = Assignment(
            secrets.token_hex(8),
            __version__,
            dataclasses.replace(job.entry, path=job.entry.path.absolute(), members=members),
            job.image,
            dataclasses.replace(draft.target, path=draft.target.path.absolute()),
        )
        with writing(draft.target.path):
            dataclasses.replace(plan.settings, noise=plan.models).save(order.settings)
        size = max(_TASK_PIXELS // math.prod(plan.chunks), 1)
        size = min(size, math.ceil(len(units) / self._window(report)) or 1)
        tasks = (units[start : start + size].tolist() for start in range(0, len(units), size))
        done = 0
        for stored in self._results(order, tasks, report):
            for unit in stored:
                finished(unit)
            done += len(stored)
            progress(done, len(units))

    def _results(
        self, order: Assignment, tasks: Iterator[list[int]], report: Report
    ) -> Iterator[Sequence[int]]:
        """The units of each task as it ends, and none several times a second meanwhile."""
        from distributed import KilledWorker

        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        flying: set[Any] = set()
        window, asked = 0, -math.inf
        try:
            while True:
                if time.monotonic() > asked + 2:  # workers come and go
                    window, asked = self._window(report), time.monotonic()
                while len(flying) < window and (task := next(tasks, None)):
                    key = f"nlpca-{order.token}-{task[0]}"
                    if self.client.status != "running":
                        raise self._lost()
                    future = self.client.submit(store_units, order, task, key=key)
                    future.add_done_callback(ended.put)
                    flying.add(future)
                if not flying:
                    return
                try:
                    future = ended.get(timeout=0.2)
                except queue.Empty:
                    yield ()
                    continue
                flying.remove(future)
                yield future.result()
        except KilledWorker:
            raise FileError(
                order.entry.path, "killed every worker that tried it. Give them more memory."
            ) from None
        except concurrent.futures.CancelledError:
            raise self._lost() from None
        finally:
            for future in flying:
                future.release()

    def _window(self, report: Report) -> int:
        try:
            threads = sum(self.client.nthreads().values())
        except Exception:
            raise self._lost() from None
        if not threads:
            report.note("The cluster has no workers at the moment; waiting for one.")
        return _TASKS_FOR_EACH_THREAD * max(threads, 1)

    @staticmethod
    def _lost() -> ClusterError:
        return ClusterError("The connection to the dask scheduler was lost.")


def store_units(order: Assignment, numbers: list[int]) -> list[int]:
    """A worker's task. It uses one thread, since dask runs a task on each of the worker's."""
    image, plan, pixels = _prepared(order)
    # dask cannot stop a running task. One left over from a stopped run must not write into the
    # next run's draft, so it fails as soon as its settings are gone.
    plan.run(image, pixels, numbers=numbers, workers=1, progress=lambda *_: order.settings.stat())
    return numbers


@functools.lru_cache(maxsize=2)
def _prepared(order: Assignment) -> tuple[FileArray, Plan, Pixels]:
    if order.version != __version__:
        raise ClusterError(
            f"A worker has napari-nlpca {__version__}, but this machine has {order.version}. "
            "Install the same version everywhere."
        )
    for path in (order.entry.path, order.settings):
        if not path.exists():
            raise FileError(
                path, "cannot be seen by a worker. All machines must share it under this path."
            )
    image = order.entry.open()[order.image].data
    return image, Plan.of(image, Settings.load(order.settings)), draft_pixels(order.target)
