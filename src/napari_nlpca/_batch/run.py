"""Carry out a batch: stream each image from its file, through the driver, into its result."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_nlpca._batch.cluster import Cluster, ClusterError, connect
from napari_nlpca._batch.jobs import Batch, Job, Output, Planner, Report
from napari_nlpca._batch.resume import Journal, fingerprint
from napari_nlpca._files import FileError, Source
from napari_nlpca._files.draft import Draft
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.tiles import tile_shape


def run_batch(batch: Batch, report: Report) -> None:
    """Make every result that is not there yet. A bad input is reported, and the rest go on."""
    planner = Planner(batch, report)
    jobs = planner.jobs()
    if not jobs:
        return
    workload = _Workload(sum(output.work for job in jobs for output in job.outputs), report)
    with connect(batch.scheduler) if batch.scheduler else contextlib.nullcontext() as cluster:
        for job in jobs:
            report.begin(job.entry.path)
            workload.allotted = sum(output.work for output in job.outputs)
            try:
                source = planner.open(job.entry)[job.image].with_axes(batch.settings.axes)
                _Run(batch, job, source, cluster, workload, report).make_outputs()
            except ClusterError:
                raise
            except Exception as error:  # whatever it was, it must not cost the other files
                report.failed(error)
            workload.forgo(workload.allotted)


class _Workload:
    """The work of a batch. Work that need not be done leaves the total, to keep the rate true."""

    def __init__(self, total: float, report: Report) -> None:
        self._total = total
        self._report = report
        self._done = 0.0
        self.allotted = 0.0

    def forgo(self, work: float) -> None:
        self.allotted -= work
        self._total -= work

    def tick(self, *_: int) -> None:
        self._report.progress(self._done, self._total)

    def counting(self, work: float) -> Callable[[int, int], None]:
        """A progress callback for a step of this much `work`."""
        start = self._done

        def progress(done: int, total: int) -> None:
            now = start + work * done / max(total, 1)
            self.allotted -= now - self._done
            self._done = now
            self.tick()

        return progress


class _Run:
    """One job, from its opened `source` to its results."""

    def __init__(
        self,
        batch: Batch,
        job: Job,
        source: Source,
        cluster: Cluster | None,
        workload: _Workload,
        report: Report,
    ) -> None:
        self._batch = batch
        self._job = job
        self._source = source
        self._cluster = cluster
        self._workload = workload
        self._report = report
        self._plan: Plan | None = None

    def make_outputs(self) -> None:
        for note in (*self._source.notes, *self._job.outputs[0].target.notes):
            self._report.note(note)
        for output in self._job.outputs:
            draft = Draft(output.target)
            journal = Journal(draft.folder)
            try:
                journal.read()
            except FileError:  # a newer version's, and not ours to clear away
                draft.release()
                raise
            try:
                if not draft.resume():
                    draft.check_room()
                record = self._planned().record() | {"run": output.run}
                if output.is_labels:
                    self._label(output, draft)
                else:
                    self._denoise(output, draft, journal, record)
                if fingerprint(self._source.files, self._job.image) != output.run["fingerprint"]:
                    draft.discard()
                    raise FileError(
                        self._job.entry.path,
                        "changed while it was being denoised. Run again once it is complete.",
                    )
                draft.finish(record, overwrite=self._batch.overwrite, tick=self._workload.tick)
            except BaseException:
                if journal.finished().any():
                    draft.release()
                    self._report.note(
                        f"The work so far is kept in {draft.folder}; the same command continues it."
                    )
                else:
                    draft.discard()
                raise
            self._report.written(output.target.path)

    def _planned(self) -> Plan:
        if self._plan is None:
            self._plan = Plan.of(
                self._source.data,
                self._job.settings,
                workers=self._batch.workers,
                progress=self._workload.tick,
            )
        return self._plan

    def _denoise(
        self, output: Output, draft: Draft, journal: Journal, record: dict[str, Any]
    ) -> None:
        plan = self._planned()
        if self._job.settings.neighbors and plan.layout.neighbor_axis is None:
            self._report.note(
                f"With the axes {self._source.axes} each channel has one frame, so there are no "
                "neighbours to use. Give the axes if that is wrong."
            )
        units, tile = len(plan.units), tile_shape(plan.layout.frame_shape)
        begun = journal.read() is not None
        obstacle = journal.obstacle(record, tile) if begun else None
        if obstacle:
            self._report.note(f"Starting {output.target.path} afresh, because {obstacle}.")
        finished = journal.finished()
        if begun and not obstacle and len(finished) == units and draft.resume():
            self._report.note(
                f"Continuing: {finished.sum()} of {units} frames or tiles were finished."
            )
        else:
            draft.begin()
            journal.begin(record, tile, units)

        left = np.flatnonzero(~journal.finished())
        work = output.work * len(left) / units
        self._workload.forgo(output.work - work)
        progress = self._workload.counting(work)
        if self._cluster:
            self._cluster.run(self._job, plan, draft, left, progress, journal.mark, self._report)
        else:
            plan.run(
                self._source.data,
                draft.pixels,
                numbers=left,
                workers=self._batch.workers,
                progress=progress,
                finished=journal.mark,
            )

    def _label(self, output: Output, draft: Draft) -> None:
        from napari_nlpca._api.functions import cluster_labels

        draft.begin()
        cluster_labels(
            self._source.data,
            noise=self._planned().models,
            axes=self._source.axes,
            max_clusters=self._batch.max_clusters,
            out=draft.pixels,
            workers=self._batch.workers,
            progress=self._workload.counting(output.work),
        )
