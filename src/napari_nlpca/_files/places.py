"""Where each result goes, and the guarantee that it is never where an input is."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from napari_nlpca._files.catalogue import FOREIGN_SUFFIXES, SUFFIXES, bare_name, kind_of
from napari_nlpca._files.draft import draft_folder
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.source import Source
from napari_nlpca._files.target import FORMATS, Target
from napari_nlpca._text import choose

_BY_SUFFIX = (
    ((".tif", ".tiff"), ("ome-tiff", "imagej")),
    ((".zarr",), ("ome-zarr",)),
    ((".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"), ("mrc",)),
    ((".dcm",), ("dicom",)),
)
_UNWRITTEN = {".h5", ".gz", ".npz", ".json"}.union(FOREIGN_SUFFIXES, *SUFFIXES.values())


@dataclasses.dataclass(frozen=True)
class Destination:
    """What the user gave for results: the name of one, or a folder for many.

    A `format` of None is a TIFF of the kind that suits the image.
    """

    path: Path
    format: str | None
    is_folder: bool

    @classmethod
    def of(cls, path: Path, format: str | None = None) -> Self:
        """Tell a file from a folder, and its format, by its extension."""
        format = None if format is None else choose(format, FORMATS, "format")
        suffix = path.suffix.lower()
        named = next((formats for ends, formats in _BY_SUFFIX if suffix in ends), None)
        if named and (suffix == ".zarr" or not path.is_dir()):
            if format and format not in named:
                raise FileError(
                    path,
                    f"is no name for {FORMATS[format].title}, which ends in "
                    f"{FORMATS[format].suffix}. Change the name or the format.",
                )
            is_plain_tiff = len(named) > 1 and not path.stem.lower().endswith(".ome")
            return cls(path, format or (None if is_plain_tiff else named[0]), False)
        if not path.is_dir() and (suffix in _UNWRITTEN or os.path.lexists(path)):
            raise FileError(
                path,
                "cannot be written. Give a name that ends in .tif or .zarr (or .mrc or .dcm), "
                "or a folder.",
            )
        return cls(path, format or "ome-tiff", True)

    def for_labels(self, path: Path) -> Destination:
        """Where the labels go. In a folder they are OME-TIFF, or OME-Zarr if the results are."""
        labels = Destination.of(path)
        follows = labels.is_folder and self.format == "ome-zarr"
        return dataclasses.replace(labels, format=self.format) if follows else labels

    def beside(self, tag: str) -> Destination:
        """The file whose name is this one's with `tag` before its extensions."""
        stem = bare_name(self.path)
        path = self.path.with_name(stem + tag + self.path.name.removeprefix(stem))
        return dataclasses.replace(self, path=path)

    def target(self, name: str, tag: str, *array: Any) -> Target:
        """The result for the input called `name`, with the `tag` of one of its images."""
        if self.is_folder:
            assert self.format is not None
            path = self.path / f"{name}{tag}{FORMATS[self.format].suffix}"
        else:
            path = self.beside(tag).path
        return Target(path, self.format, *array) if self.format else Target.as_tiff(path, *array)

    def like(self, source: Source, name: str, tag: str, dtype: np.dtype[Any]) -> Target:
        """The result that stands for `source`, with all that its file states."""
        stated = source.steps, source.channel_names, source.acquisition
        template: Sequence[tuple[Path, int]] = ()
        if self.format == "dicom":
            template = [(file.absolute(), frame) for file, frame in source.dicom_frames]
        elif self.format == "mrc" and [kind_of(file) for file in source.files] == ["mrc"]:
            template = [(source.files[0].absolute(), 0)]
        target = self.target(name, tag, source.data.shape, dtype, source.axes, *stated, template)
        if self.format != "dicom":
            return target
        from napari_nlpca._files.dicom_writer import check_dicom

        check_dicom(target)
        if len(dict(template)) == 1:
            return target
        if not self.is_folder:
            raise FileError(self.path, "is one file, but the series has several. Give a folder.")
        return dataclasses.replace(target, path=self.path / f"{name}{tag}")


class Inputs:
    """The files and folders that a batch reads, however they are spelt or linked."""

    def __init__(self) -> None:
        self._own: set[object] = set()
        self._stores: set[object] = set()
        self._holders: set[object] = set()

    def add(self, paths: Iterable[Path]) -> None:
        """Protect `paths`."""
        parents: set[Path] = set()
        for path in paths:
            self._own.add(_identity(path))
            if path.is_dir() and kind_of(path) == "zarr":
                self._stores.add(_identity(path))
            parents.update(_real(path).parents, _real(path.parent).parents, [path.parent])
        self._holders.update(map(_identity, parents))

    def check(self, output: Path) -> None:
        """Refuse an `output` whose writing would replace an input, or add to one."""
        for path in (output, draft_folder(output)):
            if _identity(path) in self._own:
                raise FileError(output, "is an input, and no input is ever overwritten.")
            if _identity(path) in self._holders:
                raise FileError(output, "holds an input, and no input is ever overwritten.")
        folder = _real(output.parent)
        above = set(map(_identity, (folder, *folder.parents)))
        if _identity(folder) in self._own or above & self._stores:
            raise FileError(output, "would lie among the files of an input. Choose another folder.")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # unlike Path.resolve, this survives a loop of links


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return _real(path)
    return (status.st_dev, status.st_ino) if status.st_ino else _real(path)
