"""What the workers of a cluster do: store some units of a result, or make a job's results whole.

A task uses one thread, since dask runs a task on each of the worker's. Doing one twice does no
harm, so dask may repeat the tasks of a worker that it has lost. dask cannot stop a running task,
so each reads its settings from a file, and fails as soon as the command has removed that.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_nlpca import __version__
from napari_nlpca._batch.jobs import Job, is_made
from napari_nlpca._batch.making import Maker, Workload
from napari_nlpca._batch.memory import Budget, thread_bytes
from napari_nlpca._batch.report import Report
from napari_nlpca._files.draft import Pixels, draft_pixels
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._stacks.arrays import listening
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck

#: The name of a method of `Report`, and its argument.
Event = tuple[str, Any]

_PAUSE = 0.8  # the share of its memory at which dask pauses a worker; at 0.95 it is killed
_BUDGETS: dict[str, Budget] = {}


class ClusterError(ConnectionError):
    """The cluster cannot be used, for any file."""


@dataclasses.dataclass(frozen=True)
class Assignment:
    """What a worker needs to know of a job. Its paths are absolute; its noise is in the file."""

    settings: Path
    version: str = dataclasses.field(compare=False)
    job: Job = dataclasses.field(compare=False)

    def checked_settings(self) -> Settings:
        """The job's settings, once this worker is seen to be able to do it."""
        if self.version != __version__:
            raise ClusterError(
                f"A worker has napari-nlpca {__version__}, but this machine has {self.version}. "
                "Install the same version everywhere."
            )
        for path in (self.job.entry.path, self.settings):
            if not path.exists():
                raise FileError(
                    path, "cannot be seen by a worker. All machines must share it under this path."
                )
        return dataclasses.replace(self.job.settings, noise=_noise(self.settings))


class _Recorder(Report):
    """Keeps what the command is to report."""

    def __init__(self, order: Assignment) -> None:
        self.events: list[Event] = []
        self._order = order

    def note(self, text: str) -> None:
        self.events.append(("note", text))

    def warning(self, warning: str | Warning) -> None:
        self.events.append(("warning", str(warning)))

    def judged(self, check: ResidualCheck) -> None:
        self.events.append(("judged", check))

    def progress(self, done: float, total: float) -> None:
        self._order.settings.stat()


def store_units(order: Assignment, numbers: list[int]) -> list[Event]:
    """Store these units of the job's denoised image in its draft."""
    report = _Recorder(order)
    with _memory_for(order.job), listening(report.warning):
        image, plan, pixels = _prepared(order)
        plan.run(image, pixels, numbers=numbers, workers=1, progress=report.progress)
    return report.events


def make_whole(order: Assignment) -> list[Event]:
    """Make the job's results, but for those that an earlier try has made."""
    report, settings = _Recorder(order), order.checked_settings()
    due = [output for output in order.job.outputs if not is_made(output)]
    if due:
        job = dataclasses.replace(order.job, settings=settings, outputs=due)
        workload = Workload(job.work, report)
        workload.begin(job)
        with _memory_for(job):
            Maker(job, job.entry.open()[job.image], report, workload, workers=1).make_outputs()
    return report.events


def _memory_for(job: Job) -> contextlib.AbstractContextManager[None]:
    """Wait until this worker's other threads leave room for `job`."""
    from distributed import get_worker

    worker = get_worker()
    limit = _PAUSE * (worker.memory_manager.memory_limit or sys.maxsize)
    return _BUDGETS.setdefault(worker.address, Budget(int(limit))).share(thread_bytes(job))


@functools.lru_cache(maxsize=2)
def _noise(settings: Path) -> Any:
    return Settings.load(settings).noise


@functools.lru_cache(maxsize=2)
def _prepared(order: Assignment) -> tuple[FileArray, Plan, Pixels]:
    settings, job = order.checked_settings(), order.job
    image = job.entry.open()[job.image].data
    return image, Plan.of(image, settings), draft_pixels(job.outputs[0].target)
