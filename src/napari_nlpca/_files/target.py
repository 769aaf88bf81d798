"""A result that is to be written: its format, and where its axes go in that format."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_nlpca._files.acquisition import Acquisition
from napari_nlpca._files.errors import FileError
from napari_nlpca._files.units import Step, as_resolution


class Format(NamedTuple):
    title: str
    suffix: str


FORMATS = {
    "ome-tiff": Format("OME-TIFF", ".ome.tif"),
    "imagej": Format("ImageJ TIFF", ".tif"),
    "ome-zarr": Format("OME-Zarr", ".ome.zarr"),
    "mrc": Format("MRC", ".mrc"),
    "dicom": Format("DICOM", ".dcm"),
}
CLASSIC_TIFF_BYTES = 2**32 - 2**25
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")
_OME_TYPES = (*_IMAGEJ_TYPES, "int8", "uint32", "int32", "float64")
_MRC_TYPES = ("int8", *_IMAGEJ_TYPES, "float16")
_TYPES = {"imagej": _IMAGEJ_TYPES, "ome-tiff": _OME_TYPES, "mrc": _MRC_TYPES}


@dataclasses.dataclass(frozen=True)
class Target:
    """An array with the given `axes`, to be stored at `path` in one of `FORMATS`.

    The formats know only time, depth and channel, and most fix their order. Axes are moved as the
    format demands. One with another letter becomes T or Z if that is free, and is else merged
    into T. An MRC or DICOM result takes its header from the `template`: the source's file, and for
    DICOM the file and the number there of each frame.
    """

    path: Path
    format: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: str
    steps: Mapping[str, Step] = dataclasses.field(default_factory=dict)
    names: Sequence[str] = ()
    acquisition: Acquisition = dataclasses.field(default_factory=Acquisition)
    template: Sequence[tuple[Path, int]] = ()

    def __post_init__(self) -> None:
        allowed = _TYPES.get(self.format)
        if allowed and self.dtype.name not in allowed:
            raise FileError(
                self.path,
                f"cannot hold {self.dtype} values as {FORMATS[self.format].title}, which has only "
                f"{', '.join(allowed)}. Choose the type float32, or the format ome-zarr.",
            )
        sizes = dict(zip(self.axes, self.shape, strict=True))
        if self.format == "mrc" and max(sizes.get("C", 1), sizes.get("S", 1)) > 1:
            raise FileError(
                self.path, "cannot be MRC, which has no channels. Choose another format."
            )
        if self.format == "dicom" and not self.template:
            raise FileError(
                self.path,
                "cannot be DICOM, which is written only by the command and the Batch widget, for "
                "the denoised image of DICOM input. Choose another format.",
            )
        if self.format == "dicom" and not self.axes.endswith(("YX", "YXS", "YXC")):
            raise FileError(self.path, f"cannot be DICOM with the axes {self.axes}.")

    @classmethod
    def as_tiff(cls, path: Path, *array: Any) -> Target:
        """An ImageJ TIFF if that holds the array as it is, else an OME-TIFF."""
        target = cls(path, "ome-tiff", *array)
        if target.dtype.name in _IMAGEJ_TYPES and target.nbytes < CLASSIC_TIFF_BYTES:
            imagej = dataclasses.replace(target, format="imagej")
            if imagej.groups == target.groups and imagej.stored_axes == target.stored_axes:
                return imagej
        return target

    @property
    def nbytes(self) -> int:
        """The size of the pixels, uncompressed."""
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def frame_shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.shape[self.axes.index("Y")], self.shape[self.axes.index("X")]

    @functools.cached_property
    def groups(self) -> dict[str, list[int]]:
        """For each stored axis before Y, in order, the array's axes that it runs over."""
        samples = dict(zip(self.axes, self.shape, strict=True)).get("S")
        colour = {
            "ome-tiff": samples in (3, 4),
            "imagej": samples == 3 and self.dtype == np.uint8,
        }.get(self.format)
        free = [letter for letter in "TZ" if letter not in self.axes]
        groups: dict[str, list[int]] = {}
        for axis, letter in enumerate(self.axes):
            if letter == "S":
                letter = "S" if colour else "C"
            elif letter not in "TZCYX" or letter in self.axes[:axis]:
                letter = free.pop(0) if free else "T"
            groups.setdefault(letter, []).append(axis)
        own = "".join(letter for letter in groups if letter in "TZC")
        order = {"ome-zarr": "TCZ", "imagej": "TZC", "mrc": "CTZ"}.get(self.format, own) + "S"
        return {letter: groups[letter] for letter in order if letter in groups}

    @property
    def stored_axes(self) -> str:
        """The stored axes. Colour comes before Y here, and is interleaved when a TIFF is made."""
        return "".join(self.groups) + "YX"

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The lengths of `stored_axes`."""
        outer = (math.prod(self.shape[axis] for axis in group) for group in self.groups.values())
        return *outer, *self.frame_shape

    @property
    def stored_names(self) -> Sequence[str]:
        """A name for each stored channel, or none at all."""
        channels = dict(zip(self.stored_axes, self.stored_shape, strict=True)).get("C", 1)
        if "C" not in self.axes and channels in (3, 4):
            return ("red", "green", "blue", "alpha")[:channels]
        return self.names if len(self.names) == channels else ()

    @property
    def stored_acquisition(self) -> Acquisition:
        """What holds of the acquisition once the axes are stored."""
        moved = (a for a, group in self.groups.items() if [self.axes[n] for n in group] != [a])
        taken = self.acquisition.without(set(moved) & set("TZC"))
        return taken.fitted(dict(zip(self.stored_axes, self.stored_shape, strict=True)))

    @property
    def notes(self) -> list[str]:
        """How what is stored differs from the array, if it does."""
        if self.format == "dicom":
            return [
                "The DICOM result carries all the patient data of its source, and its values are "
                "rounded to the source's steps."
            ]
        lost = [
            f"ImageJ TIFF cannot hold the pixel size {step.size:g} along {letter}; it is left out."
            for letter, step in self.steps.items()
            if self.format == "imagej" and letter in "YX" and not as_resolution(step)
        ]
        sizes = dict(zip(self.stored_axes, self.stored_shape, strict=True))
        axes = self.stored_axes.replace("SYX", "YXS")
        if axes == self.axes:
            return lost
        return [
            *lost,
            f"{FORMATS[self.format].title} cannot hold the axes {self.axes}, so they are stored as "
            f"{axes}, with the shape {tuple(sizes[letter] for letter in axes)}.",
        ]

    def frame_keys(self) -> Iterator[tuple[int | slice, ...]]:
        """The index of each frame in the array, in the order in which they are stored."""
        outer = [axis for group in self.groups.values() for axis in group]
        for position in np.ndindex(*(self.shape[axis] for axis in outer)):
            at = dict(zip(outer, position, strict=True))
            yield tuple(at.get(axis, slice(None)) for axis in range(len(self.shape)))

    def stored_index(self, position: Mapping[int, int]) -> tuple[int, ...]:
        """Where the frame with this `position` along each of the array's axes is stored."""
        return tuple(
            int(np.ravel_multi_index([position[a] for a in group], [self.shape[a] for a in group]))
            for group in self.groups.values()
        )
