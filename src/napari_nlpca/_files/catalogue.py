"""Which images a path holds: a file's own, or those that the files in a folder make together."""

from __future__ import annotations

import dataclasses
import functools
import os
import re
import uuid
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from napari_nlpca._files import names
from napari_nlpca._files.errors import FileError, NoImageError, reading
from napari_nlpca._files.kinds import (
    FOREIGN_SUFFIXES,
    KINDS,
    SUFFIXES,
    bare_name,
    is_installed,
    kind_of,
    open_file,
)
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._files.numbered import are_frames, open_numbered
from napari_nlpca._files.source import Source

__all__ = [
    "DRAFT_SUFFIX",
    "FOREIGN_SUFFIXES",
    "SUFFIXES",
    "Entry",
    "bare_name",
    "entries_among",
    "find_entries",
    "kind_of",
    "open_image",
]

DRAFT_SUFFIX = ".unfinished"


@dataclasses.dataclass(frozen=True)
class Entry:
    """Something that can be opened: a file, a store, or files in a folder that make one stack.

    `position` is the well or site that the files' names give, and `inner` a path in an HDF5 file.
    """

    path: Path
    name: str
    members: tuple[Path, ...] = ()
    position: str = ""
    inner: str = ""
    remarks: tuple[str, ...] = ()

    def open(self) -> list[Source]:
        """Its images. There are several in, say, a file of several stage positions."""
        with reading(self.path):
            if not self.members:
                sources = open_file(self.path, *filter(None, [self.inner]))
            elif kind_of(self.members[0]) == "dicom":
                from napari_nlpca._files.dicom import open_dicom

                sources = open_dicom(self.path, self.members)
            else:
                sources = [open_numbered(self.path, self.members)]
        members = tuple(member.absolute() for member in self.members)
        anywhere = dataclasses.replace(self, path=self.path.absolute(), members=members)
        opening = uuid.uuid4()
        for image, source in enumerate(sources):
            source.data.reopen = functools.partial(_reopen, anywhere, image, opening)
        if self.position and len(sources) == 1:
            sources = [sources[0].at(position=self.position)]
        return [source.noting(*self.remarks).timed() for source in sources]


@functools.lru_cache(maxsize=4)
def _reopen(entry: Entry, image: int, opening: uuid.UUID) -> FileArray:
    """The pixels for a worker. Its tasks share them, unless the file was opened anew since."""
    return entry.open()[image].data


def open_image(path: str | os.PathLike[str], *, axes: str | None = None) -> Source:
    """Open the image in a file, a Zarr store, or a folder of slices or numbered frames.

    No pixel is read until ``data`` is indexed, but a truncated file is refused here. Of several
    images, the first is opened and a note says so. `axes` overrides the file's axes.
    """
    entries = find_entries(Path(path))
    first, *others = entries[0].open()
    if others or entries[1:]:
        first = first.noting(
            f"It holds more than one image; this is the first, in {entries[0].name}."
        )
    return first.with_axes(axes)


def find_entries(path: Path, *, separate: bool = False) -> list[Entry]:
    """What there is to open at `path`, which may be ``file.h5:/data``: at least one entry.

    With `separate`, the files of a folder make no stacks.
    """
    with reading(path):
        if entry := _data_set(path):
            return [entry]
        path.stat()
        if path.name.endswith(DRAFT_SUFFIX):
            raise FileError(path, "is an unfinished result. Run its command again to finish it.")
        if not path.is_dir() or kind_of(path) == "zarr":
            return [Entry(path, bare_name(path))]
        listed = [p for p in path.iterdir() if not p.name.startswith(".")]
        entries = entries_among(path, listed, separate=separate)
    if not entries:
        raise FileError(path, "holds no image files. Folders inside it are not searched.")
    return entries


def _data_set(path: Path) -> Entry | None:
    """The entry that ``file.h5:/group/data`` names, unless a file has that very name."""
    text = path.as_posix()
    if os.path.lexists(path):
        return None
    for colon in re.finditer(":", text):
        file, inner = Path(text[: colon.start()]), text[colon.end() :].strip("/")
        if file.is_file():
            if kind_of(file) != "hdf5":
                raise FileError(file, f"is no HDF5 file, so it has no data set /{inner}.")
            name = "_".join([bare_name(file), *re.findall(r"[\w.-]+", inner)])
            return Entry(file, name, inner=f"/{inner}")
    return None


def entries_among(folder: Path, paths: Sequence[Path], *, separate: bool = False) -> list[Entry]:
    """Group the images among `paths`, which are in `folder`, into stacks and single files."""
    kinds = {path: kind_of(path) for path in sorted(paths, key=names.natural_key)}
    slices = {_naming(path) for path, kind in kinds.items() if kind == "dicom"}
    groups: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    originals = {}
    for path, found in kinds.items():
        # A slice that was cut off before its signature is known only by its name.
        kind = found or ("dicom" if _naming(path) in slices and _is_stub(path) else None)
        if kind is None or KINDS[kind].library:
            originals[path] = kind
        elif not names.is_thumbnail(path):
            groups[(kind,) if kind == "dicom" else (kind, *names.pattern(path))].append(path)

    stacks: list[tuple[str, list[Path]]] = []
    for (kind, *_), members in groups.items():
        if kind == "dicom":
            from napari_nlpca._files.dicom import group_series

            stacks += [("", series) for series in group_series(members)]
            continue
        for position, part in names.by_position(members):
            frames = not separate and len(part) > 1 and are_frames(part)
            stacks += [(position, part)] if frames else [(position, [path]) for path in part]
    if separate:
        stacks = [(position, [path]) for position, stack in stacks for path in stack]
    entries = [
        Entry(folder, bare_name(folder if len(stacks) == 1 else stack[0]), tuple(stack), position)
        if len(stack) > 1
        else Entry(stack[0], bare_name(stack[0]), position=position)
        for position, stack in stacks
    ]
    return _with_originals(entries, originals)


def _naming(path: Path) -> tuple[str, ...]:
    """What the names of one series share. Their extensions may be numbers, as in a UID."""
    return *names.pattern(path), path.suffix.casefold().strip(".0123456789")


def _is_stub(path: Path) -> bool:
    """Whether `path` is a broken link, or a file too short to hold DICOM's signature."""
    return not path.exists() or (path.is_file() and path.stat().st_size < 132)


def _with_originals(entries: list[Entry], kinds: dict[Path, str | None]) -> list[Entry]:
    """Add the vendors' files, which never make stacks, but for those that an export stands for."""
    exports = {entry.name: number for number, entry in enumerate(entries) if not entry.members}
    files = [path.name for entry in entries for path in entry.members or [entry.path]]
    for path, kind in kinds.items():
        if kind is None and not path.name.lower().endswith(FOREIGN_SUFFIXES):
            continue
        name = bare_name(path) if kind else path.stem
        if kind is None or not is_installed(kind):
            if not any(map(re.compile(re.escape(name) + "[^0-9A-Za-z]").match, files)):
                entries.append(Entry(path, name))
        elif name in exports:
            export = entries[exports[name]]
            remark = f"It was taken for an export of {path.name}, which was passed over."
            entries[exports[name]] = dataclasses.replace(export, remarks=(remark,))
        elif kind != "hdf5" or _holds_images(path):
            entries.append(Entry(path, name))
    return entries


def _holds_images(path: Path) -> bool:
    """Whether an HDF5 file is for us. Programs keep their logs, tables and models in such files."""
    try:
        return path.suffix.lower() in SUFFIXES["hdf5"] and bool(open_file(path))
    except FileError as error:
        return not isinstance(error, NoImageError)
