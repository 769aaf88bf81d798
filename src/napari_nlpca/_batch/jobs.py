"""Turn a command's inputs into jobs, so that bad files and taken names show before any work."""

from __future__ import annotations

import collections
import dataclasses
import functools
import itertools
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlpca import __version__
from napari_nlpca._batch.report import Report, Subject
from napari_nlpca._batch.resume import difference, fingerprint
from napari_nlpca._files import FileError, Source, open_image
from napari_nlpca._files.catalogue import Entry, find_entries, kind_of
from napari_nlpca._files.draft import Draft, check_free, draft_folder
from napari_nlpca._files.places import Destination, Inputs
from napari_nlpca._files.source import UNNAMED
from napari_nlpca._files.target import Target
from napari_nlpca._stacks import record
from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.plan import checked_layout, result_dtype, units_of
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import check_header


@dataclasses.dataclass(frozen=True)
class Batch:
    """What a command asks for.

    With `separate`, a folder's files make no stacks. With `joint_where_present`, an image that
    lacks an axis of `joint` is denoised without it, and not refused.
    """

    inputs: Sequence[Path]
    output: Destination
    settings: Settings
    labels: Destination | None = None
    max_clusters: int | None = None
    overwrite: bool = False
    workers: int | None = None
    scheduler: str | None = None
    separate: bool = False
    joint_where_present: bool = False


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
    subject: Subject
    #: The axes, unless they are left as the file has them.
    stated_axes: str | None
    settings: Settings
    layout: Layout
    outputs: Sequence[Output]
    overwrite: bool

    @property
    def work(self) -> float:
        """Its share of the batch's time."""
        return sum(output.work for output in self.outputs)

    @property
    def units(self) -> int:
        """How many frames, or tiles of very large ones, its image has."""
        return len(units_of(self.layout, self.settings))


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
            self._report.begin(job.subject)
            try:
                outputs = [output for output in job.outputs if self._is_due(output)]
            except (ValueError, OSError) as error:
                self._report.failed(error)
                continue
            if outputs:
                self._report.queued()
                jobs.append(dataclasses.replace(job, outputs=outputs))
        return jobs

    def _entries(self) -> Iterator[Entry]:
        for path in self._batch.inputs:
            self._report.begin(Subject(path))
            try:
                self._inputs.add([path])
                yield from find_entries(path, separate=self._batch.separate)
            except (ValueError, OSError) as error:
                self._report.failed(error)

    def _survey(self, entries: Sequence[Entry]) -> Iterator[Job]:
        """A job for each image, once, though every part of an OME-TIFF set leads to it."""
        covered: dict[Path, Entry] = {}
        stacks = collections.Counter(entry.path for entry in entries)
        for entry, name in zip(entries, _distinct_names(entries), strict=True):
            subject = Subject(entry.path, entry.name if stacks[entry.path] > 1 else "")
            self._report.begin(subject)
            self._report.progress(0, 0)
            self._inputs.add(entry.members or [entry.path])
            owner = None if entry.members else covered.get(entry.path.resolve())
            if owner is not None and owner.path != entry.path:
                continue
            try:
                sources = self.open(entry)
            except (ValueError, TypeError, OSError) as error:
                self._report.failed(error)
                continue
            parts, tags = _parts(subject, sources), _tags(entry, sources)
            for image, source in enumerate(sources):
                self._inputs.add(source.files)
                owners = (covered.setdefault(file.resolve(), entry) for file in source.files)
                if entry.path not in {owner.path for owner in owners}:
                    continue
                self._report.begin(parts[image])
                try:
                    yield self._job(entry, image, source, parts[image], name, tags[image])
                except (ValueError, TypeError, OSError) as error:
                    self._report.failed(error)

    def _job(
        self, entry: Entry, image: int, source: Source, subject: Subject, name: str, tag: str
    ) -> Job:
        batch, joint = self._batch, self._batch.settings.joint
        if batch.joint_where_present:
            joint = "".join(a for a in joint if a in (batch.settings.axes or source.axes))
        stated_axes = batch.settings.axes or _named_by(joint, source)
        source = source.with_axes(stated_axes)
        settings = dataclasses.replace(batch.settings, axes=source.axes, joint=joint)
        data, axes = as_image(source.data, "The image"), source.axes
        layout = checked_layout(data, settings)
        run = {
            "input": entry.name,
            "fingerprint": fingerprint(source.files, image),
            "request": settings.to_dict(maps=False),
        }
        outputs = [Output(batch.output.like(source, name, tag, result_dtype(data, settings)), run)]
        if batch.labels:
            kept = [axis for axis, letter in enumerate(axes) if letter not in "CS"]
            shape, axes = tuple(data.shape[a] for a in kept), "".join(axes[a] for a in kept)
            array = shape, np.dtype(np.int32), axes, source.steps, (), source.acquisition
            request = settings.to_dict(maps=False) | {"max_clusters": batch.max_clusters}
            target = batch.labels.target(f"{name}_labels", tag, *array)
            outputs.append(Output(target, run | {"request": request}, is_labels=True))
        return Job(entry, image, subject, stated_axes, settings, layout, outputs, batch.overwrite)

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
        reason, version = _compare(output)
        if self._batch.overwrite and (reason or version != __version__):
            return True
        if reason:
            raise FileError(
                path,
                f"exists, and {reason}. Pass --overwrite to replace it, or choose another name.",
            )
        if draft_folder(path).is_dir():  # the run was killed just as it cleared up
            Draft(output.target).discard()
        self._report.skipped(path, None if version == __version__ else version)
        return False


def is_made(output: Output) -> bool:
    """Whether this version of the package has made `output`."""
    return os.path.lexists(output.target.path) and _compare(output) == (None, __version__)


def _compare(output: Output) -> tuple[str | None, str]:
    """Why the file that has the name of `output` is not that result, and what version made it."""
    path = output.target.path
    try:
        earlier = open_image(path)
    except FileError:
        return "it is no whole result", ""
    if earlier.record is None or "run" not in earlier.record:
        return "it was not made by this command", ""
    try:
        check_header(earlier.record, record.FORMAT, record.VERSION)
    except ValueError as error:
        return f"its record cannot be read ({str(error).rstrip('.')})", ""
    reason = difference(earlier.record, output.run)
    if reason is None and kind_of(path) == "zarr":
        from napari_nlpca._files.ome_zarr import has_every_chunk

        reason = None if has_every_chunk(path) else "some of its chunks are missing"
    elif reason is None and earlier.data.size != math.prod(output.target.shape):
        reason = "it has another number of frames"
    return reason, str(earlier.record.get("package_version"))


def _named_by(joint: str, source: Source) -> str | None:
    """The axes, if the file leaves just one unnamed that the letter missing from them can mean."""
    missing = [letter for letter in joint if letter not in source.axes]
    free = [
        axis
        for axis, (stated, taken) in enumerate(zip(source.stated_axes, source.axes, strict=True))
        if stated == UNNAMED and taken not in joint
    ]
    if len(missing) != 1 or len(free) != 1:
        return None
    return source.axes[: free[0]] + missing[0] + source.axes[free[0] + 1 :]


def _parts(subject: Subject, sources: Sequence[Source]) -> list[Subject]:
    """What to call each of an entry's images: by its well, position or name, else by number."""
    if len(sources) == 1:
        position = sources[0].acquisition.position
        return [subject._replace(part=position or subject.part)]
    titles = [source.acquisition.title for source in sources]
    counts = collections.Counter(titles)
    for image, title in enumerate(titles):
        if not title or counts[title] > 1:
            titles[image] = f"{title} image {image + 1}"
    return [subject._replace(part=f"{subject.part} {title.strip()}".strip()) for title in titles]


def _tags(entry: Entry, sources: Sequence[Source]) -> list[str]:
    """What the name of each image's result ends in: its well or position, else its number.

    Results of TIFF, Zarr and DICOM are always numbered, since scripts look for them by those names.
    """
    stated = (source.acquisition.position or source.acquisition.name for source in sources)
    tags = [re.sub(r"[^\w+-]+", "_", text)[-60:].strip("_") for text in stated]
    numbered = kind_of((*entry.members, entry.path)[0]) in ("tiff", "zarr", "dicom")
    if numbered or len(tags) == 1 or len({tag.casefold() for tag in tags if tag}) < len(tags):
        return [f"_image{image + 1}" if image else "" for image in range(len(sources))]
    return [f"_{tag}" for tag in tags]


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
