"""One job: stream its image from the file, through the driver, into its results."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._batch.jobs import Job, Output
from napari_nlpca._batch.report import Report
from napari_nlpca._batch.resume import Journal, fingerprint
from napari_nlpca._files import FileError, Source
from napari_nlpca._files.draft import Draft
from napari_nlpca._stacks.arrays import listening
from napari_nlpca._stacks.gain import held_out_gain
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.verdict import review

if TYPE_CHECKING:
    from napari_nlpca._batch.cluster import Cluster


class Workload:
    """The work of a batch. Work that need not be done leaves the total, to keep the rate true."""

    def __init__(self, total: float, report: Report) -> None:
        self._total = total
        self._report = report
        self._done = 0.0
        self._job = self._left = 0.0

    def begin(self, job: Job) -> None:
        """Work from now on is that of `job`."""
        self._job = self._left = job.work

    def end(self) -> None:
        """Drop what is left of the job."""
        self.forgo(self._left)

    def forgo(self, work: float) -> None:
        self._left -= work
        self._total -= work

    def tick(self, *_: int) -> None:
        self._report.progress(self._done, self._total)

    def counting(self, work: float) -> Callable[[int, int], None]:
        """A progress callback for a step of this much `work`."""
        start = self._done

        def progress(done: int, total: int) -> None:
            now = start + work * done / max(total, 1)
            self._left -= now - self._done
            self._done = now
            self._report.advanced(1 - self._left / self._job)
            self.tick()

        return progress


@dataclasses.dataclass
class Maker:
    """Makes the results of `job` from its opened `source`: on `workers` threads, or a cluster."""

    job: Job
    source: Source
    report: Report
    workload: Workload
    workers: int | None
    cluster: Cluster | None = None
    _plan: Plan | None = None

    def make_outputs(self) -> None:
        """Make them in turn. If one fails, the frames that it has stored are kept."""
        self.report.advanced(0)
        self.source = self.source.with_axes(self.job.stated_axes)
        for note in (*self.source.notes, *self.job.outputs[0].target.notes):
            self.report.note(note)
        with listening(self.report.warning):
            for output in self.job.outputs:
                self._make(output)
                self.report.written(output.target.path)

    def _make(self, output: Output) -> None:
        draft = Draft(output.target)
        journal = Journal(draft.folder)
        try:
            begun = journal.read() is not None
        except FileError:  # a newer version's, and not ours to clear away
            draft.release()
            raise
        try:
            if not begun:
                draft.check_room()
            record = self._planned().record() | {"run": output.run}
            if output.is_labels:
                self._label(output, draft)
            else:
                self._denoise(output, draft, journal, record)
            if fingerprint(self.source.files, self.job.image) != output.run["fingerprint"]:
                draft.discard()
                raise FileError(
                    self.job.entry.path,
                    "changed while it was being denoised. Run again once it is complete.",
                )
            draft.finish(
                record,
                overwrite=self.job.overwrite,
                tick=self.workload.tick,
                meanwhile=lambda: None if output.is_labels else self._judge(draft),
            )
        except BaseException:
            if journal.finished().any():
                draft.release()
                self.report.note(
                    f"The work so far is kept in {draft.folder}; the same command continues it."
                )
            else:
                draft.discard()
            raise

    def _planned(self) -> Plan:
        if self._plan is None:
            self._plan = Plan.of(
                self.source.data,
                self.job.settings,
                workers=self.workers,
                progress=self.workload.tick,
            )
        return self._plan

    def _denoise(
        self, output: Output, draft: Draft, journal: Journal, record: dict[str, Any]
    ) -> None:
        plan = self._planned()
        if self.job.settings.neighbors and plan.layout.neighbor_axis is None:
            self.report.note(
                f"With the axes {self.source.axes} each channel has one frame, so there are no "
                "neighbours to use. Give the axes if that is wrong."
            )
        left = self._take_up(draft, journal, record)
        work = output.work * len(left) / len(plan.units)
        self.workload.forgo(output.work - work)
        self._store(draft, journal, left, self.workload.counting(work))

        def absent() -> NDArray[np.intp]:
            return np.flatnonzero([not draft.pixels.has(unit.index) for unit in plan.units])

        if len(lost := absent()):  # a cleaner of scratch disks may have been at work
            self._say_lost(len(lost))
            self._store(draft, journal, lost, self.workload.tick)
            if len(absent()):
                raise FileError(draft.folder, "loses what is stored in it. Choose another disk.")

    def _take_up(self, draft: Draft, journal: Journal, record: dict[str, Any]) -> NDArray[np.intp]:
        """Continue the draft if that is safe, else begin it. Gives the units that are left."""
        plan = self._planned()
        units = plan.units
        tile = [plan.chunks[plan.layout.axes.index(letter)] for letter in "YX"]
        finished = journal.finished()
        if journal.read() is not None:
            obstacle = journal.obstacle(record, tile)
            if not obstacle and len(finished) == len(units) and draft.resume(tile):
                marked = finished.sum()
                for number in np.flatnonzero(finished).tolist():
                    self.workload.tick()
                    finished[number] = draft.pixels.is_intact(units[number].index)
                self.report.note(
                    f"Continuing: {finished.sum()} of {len(units)} frames or tiles were finished."
                )
                if marked > finished.sum():
                    self._say_lost(marked - finished.sum())
                return np.flatnonzero(~finished)
            because = obstacle or "its state is damaged"
            self.report.note(f"Starting {draft.target.path} afresh, because {because}.")
        draft.begin(tile)
        journal.begin(record, tile, len(units))
        return np.arange(len(units))

    def _say_lost(self, count: int) -> None:
        self.report.note(f"Frames or tiles that were lost or damaged are made again: {count}.")

    def _store(
        self,
        draft: Draft,
        journal: Journal,
        units: NDArray[np.intp],
        progress: Callable[[int, int], object],
    ) -> None:
        plan = self._planned()
        if self.cluster:
            self.cluster.store(self.job, plan, draft, units, progress, journal.mark)
            return
        plan.run(
            self.source.data,
            draft.pixels,
            numbers=units,
            workers=self.workers,
            progress=progress,
            finished=journal.mark,
        )

    def _judge(self, draft: Draft) -> None:
        """Report the verdict, once all is stored, so that it is the same however that was done."""
        plan, image = self._planned(), self.source.data
        if not plan.settings.strength:
            return
        try:
            check = review(plan, image, draft.pixels, self.workers)
            gain = held_out_gain(image, plan, workers=self.workers, progress=self.workload.tick)
        except (ValueError, ArithmeticError) as error:  # no reason to withhold the result
            self.report.warning(f"The result could not be judged: {error}")
        else:
            self.report.judged(dataclasses.replace(check, gain=gain))

    def _label(self, output: Output, draft: Draft) -> None:
        from napari_nlpca._api.functions import cluster_labels

        draft.begin()
        cluster_labels(
            self.source.data,
            noise=self._planned().models,
            axes=self.source.axes,
            joint=self.job.settings.joint,
            max_clusters=output.run["request"]["max_clusters"],
            out=draft.pixels,
            workers=self.workers,
            progress=self.workload.counting(output.work),
        )
