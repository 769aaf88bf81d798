"""An image in a file: its pixels, and what the file says about them."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from napari_nlpca._colour import frame_axes
from napari_nlpca._files.acquisition import Acquisition
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._files.units import Step
from napari_nlpca._stacks.axes import check_axes

UNNAMED = "?"
RECORD_KEY = "napari-nlpca"


@dataclasses.dataclass(frozen=True)
class Source:
    """An opened image.

    Attributes
    ----------
    data
        The pixels, read when they are indexed.
    stated_axes
        A letter for each axis that the file names, and ``?`` for each that it does not.
    steps
        The pixel size, slice distance and frame interval that are known, by axis letter.
    names
        The file's names for its channels.
    remarks
        What the user should know of how the pixels were read.
    files
        Every file that holds a part of the image.
    record
        How the image was made, if it is one of our results.
    inverted
        Whether the file asks for low values to be shown white.
    acquisition
        Its name, position, colours, wavelengths, origin and times.
    dicom_frames
        If it is DICOM, the file of each frame and its number there, in C order of the outer axes.
    """

    data: FileArray
    stated_axes: str
    steps: Mapping[str, Step] = dataclasses.field(default_factory=dict)
    names: Sequence[str] = ()
    remarks: Sequence[str] = ()
    files: Sequence[Path] = ()
    record: Mapping[str, Any] | None = None
    inverted: bool = False
    acquisition: Acquisition = dataclasses.field(default_factory=Acquisition)
    dicom_frames: Sequence[tuple[Path, int]] = ()

    @property
    def axes(self) -> str:
        """A letter for each axis. Unnamed ones are taken as time, then depth."""
        spare = (letter for letter in "TZ" if letter not in self.stated_axes)
        return "".join(next(spare, "Q") if a == UNNAMED else a for a in self.stated_axes)

    @property
    def scale(self) -> tuple[float, ...]:
        """The step along each axis; 1 where it is unknown."""
        return tuple(self.steps[a].size if a in self.steps else 1.0 for a in self.axes)

    @property
    def units(self) -> tuple[str | None, ...]:
        """The unit of each step, or None."""
        return tuple(self.steps[a].unit if a in self.steps else None for a in self.axes)

    @property
    def channel_names(self) -> tuple[str, ...]:
        """A name for each channel, or none at all."""
        sizes = dict(zip(self.axes, self.data.shape, strict=True))
        channels = sizes.get("C", sizes.get("S", 1))
        return tuple(self.names) if len(self.names) == channels and any(self.names) else ()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed."""
        if UNNAMED not in self.stated_axes:
            return tuple(self.remarks)
        assumed = (
            f"The file does not name all the axes of its shape {self.data.shape}; assumed "
            f"{self.axes}. Give the axes if that is wrong."
        )
        return (*self.remarks, assumed)

    def with_axes(self, axes: str | None) -> Source:
        """The same image with the user's letters for its axes."""
        if axes is None:
            return self
        letters = check_axes(axes)
        if len(letters) != self.data.ndim:
            raise FileError(
                self.data.path,
                f"has the shape {self.data.shape}, read as {self.axes}, but the axes {axes!r} have "
                f"{len(letters)} letters. Give one letter for each axis.",
            )
        return dataclasses.replace(self, stated_axes=letters)


def distinct_axes(axes: str) -> str:
    """`axes` with all but the last use of each letter marked as unnamed."""
    return "".join(UNNAMED if a in axes[i + 1 :] else a for i, a in enumerate(axes))


def array_axes(shape: Sequence[int]) -> str:
    """The axes of a bare array: a last axis of length 3 or 4 is colour, as in napari."""
    return frame_axes(shape).rjust(len(shape), UNNAMED)


def record_to_text(record: Mapping[str, Any]) -> str:
    """A result's record as one line of ASCII, which every format can hold."""
    return json.dumps({RECORD_KEY: record})


def record_from_text(text: Any) -> dict[str, Any] | None:
    """The record in a description, which is most often some other program's text."""
    try:
        record = json.loads(text)[RECORD_KEY]
    except (TypeError, ValueError, KeyError, RecursionError):
        return None
    return record if isinstance(record, dict) else None
