"""An image in a file: its pixels, and what the file says about them."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlpca._colour import frame_axes
from napari_nlpca._files.acquisition import Acquisition
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.lazy import FileArray, PartArray
from napari_nlpca._files.units import Step, usual_gap, valid_steps
from napari_nlpca._stacks.axes import check_axes

UNNAMED = "?"
RECORD_KEY = "napari-nlpca"
#: The group, the creator and the offset of the private DICOM element that holds a record.
DICOM_RECORD = 0x7777, RECORD_KEY, 0x01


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
        renamed = {old for old, new in zip(self.axes, letters, strict=True) if old != new}
        return dataclasses.replace(
            self,
            stated_axes=letters,
            steps={a: step for a, step in self.steps.items() if a in letters or a not in renamed},
            acquisition=self.acquisition.without(renamed),
        )

    def noting(self, *remarks: str) -> Source:
        """The same image with further remarks."""
        return dataclasses.replace(self, remarks=(*self.remarks, *remarks))

    def at(self, **facts: Any) -> Source:
        """The same image with other `facts` in its acquisition."""
        return dataclasses.replace(self, acquisition=dataclasses.replace(self.acquisition, **facts))

    def timed(self) -> Source:
        """The same image with the frame interval that its times show, if it states none."""
        taken = self.acquisition.fitted(dict(zip(self.axes, self.data.shape, strict=True)))
        interval, even = usual_gap(taken.times)
        steps = valid_steps(T=(interval, "s")) | dict(self.steps)
        source = dataclasses.replace(self, steps=steps, acquisition=taken)
        if even:
            return source
        gaps = np.diff(taken.times)
        given = "the usual interval" if "T" in steps else "no interval"
        return source.noting(
            f"Its frames are {gaps.min():.4g} to {gaps.max():.4g} s apart. A result has their "
            f"times, and {given}."
        )

    def split(self, letter: str, noun: str) -> list[Source]:
        """An image for each index of the axis `letter`, which counts positions called `noun`."""
        if letter not in self.stated_axes:
            return [self]
        axis, axes = self.stated_axes.index(letter), self.stated_axes.replace(letter, "", 1)
        return [
            dataclasses.replace(self, data=PartArray(self.data, axis, index), stated_axes=axes).at(
                position=f"{self.acquisition.position} {noun} {index + 1}".strip(), origin={}
            )
            for index in range(self.data.shape[axis])
        ]


@dataclasses.dataclass(frozen=True)
class Stated:
    """What a file's metadata say about one of its images, for a reader to make a `Source` of."""

    steps: Mapping[str, Step]
    names: Sequence[str] = ()
    record: Mapping[str, Any] | None = None
    acquisition: Acquisition = dataclasses.field(default_factory=Acquisition)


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
