"""Turn a command's inputs into jobs, so that bad files and taken names show before any work."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from napari_nlpca import __version__
from napari_nlpca._batch.resume import difference, fingerprint
from napari_nlpca._files import FileError, Source, open_image
from napari_nlpca._files.catalogue import Entry, find_entries
from napari_nlpca._files.draft import Draft, check_free, draft_folder
from napari_nlpca._files.places import Destination, Inputs
from napari_nlpca._files.target import Target
from napari_nlpca._stacks import record
from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.plan import checked_layout, result_dtype
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import check_header


class Report(Protocol):
    """Where a batch tells what happens."""

    def begin(self, subject: Path) -> None:
        """Notes, warnings and progress from now on are about the input `subject`."""

    def note(self, text: str) -> None:
        """Something was assumed or decided."""

    def progress(self, done: float, total: float) -> None:
        """How far the whole batch is. Called many times a second."""

    def written(self, path: Path) -> None:
        """A result is whole."""

    def skipped(self, path: Path) -> None:
        """A result was whole already."""

    def failed(self, error: Exception) -> None:
        """The current input is given up. The batch goes on."""


@dataclasses.dataclass(frozen=True)
class Batch:
    """What a command asks for."""

    inputs: Sequence[Path]
    output: Destination
    settings: Settings
    labels: Destination | None = None
    max_clusters: int | None = None
    overwrite: bool = False
    workers: int | None = None
    scheduler: str | None = None


@dataclasses.dataclass(frozen=True)
class Output:
    """A result to be made, and the `run` of its record."""

    target: Target
    run: dict[str, Any]
    is_labels: bool = False

    @property
    def work(self) -> float:
        """Its share of the batch's time."""
        return math.prod(self.target.shape) * (0.5 if self.is_labels else 1)


@dataclasses.dataclass(frozen=True)
class Job:
    """Image number `image` of `entry`, and the results that are still to be made from it."""

    entry: Entry
    image: int
    settings: Settings
    outputs: Sequence[Output]


class Planner:
    """Finds the jobs of a batch. Whatever fails is reported, and left out."""

    def __init__(self, batch: Batch, report: Report) -> None:
        self._batch = batch
        self._report = report
        self._inputs = Inputs()
        self._taken: set[str] = set()
        # The entry planned last is often the only one, and may be slow to open.
        self.open = functools.lru_cache(maxsize=1)(Entry.open)

    def jobs(self) -> list[Job]:
        """The jobs with results left to make."""
        entries = list(dict.fromkeys(self._entries()))
        found = list(self._survey(entries))
        places = [self._batch.output, *([self._batch.labels] if self._batch.labels else [])]
        distinct = {job.entry for job in found}
        for place in places:
            if len(distinct) > 1 and not place.is_folder:
                names = ", ".join(entry.name for entry in entries[:3])
                raise FileError(
                    place.path,
                    f"is one file, but there are {len(distinct)} separate inputs ({names}"
                    f"{', ...' * (len(entries) > 3)}). Give a folder instead. Numbered frames are "
                    "one input if you name their folder and they are of one size and type.",
                )
        jobs = []
        for job in found:
            self._report.begin(job.entry.path)
            try:
                outputs = [output for output in job.outputs if self._is_due(output)]
            except (ValueError, OSError) as error:
                self._report.failed(error)
                continue
            if outputs:
                jobs.append(dataclasses.replace(job, outputs=outputs))
        return jobs

    def _entries(self) -> Iterator[Entry]:
        for path in self._batch.inputs:
            self._report.begin(path)
            try:
                self._inputs.add([path])
                yield from find_entries(path)
            except (ValueError, OSError) as error:
                self._report.failed(error)

    def _survey(self, entries: Sequence[Entry]) -> Iterator[Job]:
        """A job for each image, once, though every part of an OME-TIFF set leads to it."""
        covered: dict[Path, Entry] = {}
        for entry, name in zip(entries, _distinct_names(entries), strict=True):
            self._report.begin(entry.path)
            self._report.progress(0, 0)
            self._inputs.add(entry.members or [entry.path])
            if not entry.members and entry.path.resolve() in covered:
                continue
            try:
                for image, source in enumerate(self.open(entry)):
                    self._inputs.add(source.files)
                    owners = {covered.setdefault(file.resolve(), entry) for file in source.files}
                    if entry in owners:
                        yield self._job(entry, name, image, source)
            except (ValueError, TypeError, OSError) as error:
                self._report.failed(error)

    def _job(self, entry: Entry, name: str, image: int, source: Source) -> Job:
        batch = self._batch
        source = source.with_axes(batch.settings.axes)
        settings = dataclasses.replace(batch.settings, axes=source.axes)
        data, axes = as_image(source.data, "The image"), source.axes
        checked_layout(data, settings)
        run = {
            "input": entry.name,
            "fingerprint": fingerprint(source.files, image),
            "request": settings.to_dict(maps=False),
        }
        dtype = result_dtype(data, settings)
        names = source.channel_names
        stated = source.steps, names, source.acquisition
        target = batch.output.target(name, image, data.shape, dtype, axes, *stated)
        outputs = [Output(target, run)]
        if batch.labels:
            kept = [axis for axis, letter in enumerate(axes) if letter not in "CS"]
            shape, axes = tuple(data.shape[a] for a in kept), "".join(axes[a] for a in kept)
            array = shape, np.dtype(np.int32), axes, source.steps, (), source.acquisition
            request = settings.to_dict(maps=False) | {"max_clusters": batch.max_clusters}
            target = batch.labels.target(f"{name}_labels", image, *array)
            outputs.append(Output(target, run | {"request": request}, is_labels=True))
        return Job(entry, image, settings, outputs)

    def _is_due(self, output: Output) -> bool:
        """Whether `output` has yet to be made. Refuses a name that it may not take."""
        path = output.target.path
        self._inputs.check(path)
        key = os.path.realpath(path).casefold()
        if key in self._taken:
            raise FileError(path, "would be written twice. Give each result a name of its own.")
        self._taken.add(key)
        if not os.path.lexists(path):
            return True
        check_free(path, overwrite=True)
        if reason := _why_stale(output):
            if self._batch.overwrite:
                return True
            raise FileError(
                path,
                f"exists, and {reason}. Pass --overwrite to replace it, or choose another name.",
            )
        if draft_folder(path).is_dir():  # the run was killed just as it cleared up
            Draft(output.target).discard()
        self._report.skipped(path)
        return False


def _why_stale(output: Output) -> str | None:
    """Why the file that has the name of `output` is not that result, or None if it is."""
    path = output.target.path
    try:
        earlier = open_image(path)
    except FileError:
        return "it is no whole result"
    if earlier.record is None:
        return "it was not made by this command"
    try:
        check_header(earlier.record, record.FORMAT, record.VERSION)
    except ValueError as error:
        return f"its record cannot be read ({str(error).rstrip('.')})"
    reason = difference(earlier.record, {"run": output.run, "package_version": __version__})
    if reason is None and path.is_dir():
        from napari_nlpca._files.ome_zarr import has_every_chunk

        return None if has_every_chunk(path) else "some of its chunks are missing"
    return reason


def _distinct_names(entries: Sequence[Entry]) -> list[str]:
    """The entries' names. Those that are alike gain their folders, or else their extensions."""
    alike = collections.defaultdict(list)
    for entry in entries:
        alike[entry.name.casefold()].append(entry)
    names = {}
    for group in alike.values():
        folders = [Path(os.path.realpath(entry.path.parent)).parts[1:] for entry in group]
        agreed = (len(set(level)) == 1 for level in zip(*folders, strict=False))
        shared = sum(itertools.takewhile(bool, agreed))
        for entry, folder in zip(group, folders, strict=True):
            kinds = {e.path.suffix for e, f in zip(group, folders, strict=True) if f == folder}
            extension = entry.path.suffix.replace(".", "_") if len(kinds) > 1 else ""
            names[entry] = "_".join([*folder[shared:], entry.name]) + extension
    return [names[entry] for entry in entries]
