"""Carry out a batch, here or on a cluster."""

from __future__ import annotations

import contextlib

from napari_nlpca._batch.cluster import connect, goes_whole
from napari_nlpca._batch.jobs import Batch, Planner
from napari_nlpca._batch.making import Maker, Workload
from napari_nlpca._batch.memory import threads_that_fit
from napari_nlpca._batch.report import Report
from napari_nlpca._batch.worker import ClusterError


def run_batch(batch: Batch, report: Report) -> None:
    """Make every result that is not there yet. A bad input is reported, and the rest go on."""
    planner = Planner(batch, report)
    jobs = planner.jobs()
    if not jobs:
        return
    workload = Workload(sum(job.work for job in jobs), report)
    joining = connect(batch.scheduler, report) if batch.scheduler else contextlib.nullcontext()
    with joining as cluster:
        if cluster:
            whole = goes_whole(jobs)
            cluster.make(
                [j for j, w in zip(jobs, whole, strict=True) if w], batch.settings, workload
            )
            jobs = [job for job, done in zip(jobs, whole, strict=True) if not done]
        for job in jobs:
            report.begin(job.subject)
            workload.begin(job)
            try:
                source = planner.open(job.entry)[job.image]
                workers = threads_that_fit(job, batch.workers, report)
                Maker(job, source, report, workload, workers, cluster).make_outputs()
            except ClusterError:
                raise
            except Exception as error:  # whatever it was, it must not cost the other files
                report.failed(error)
            workload.end()
