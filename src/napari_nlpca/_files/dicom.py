"""DICOM: a multi-frame file, or a series of slices, as one image or several."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import Acquisition, valid_times
from napari_nlpca._files.dicom_file import DicomFile
from napari_nlpca._files.dicom_frame import Frame, frame_of
from napari_nlpca._files.dicom_order import Stack, by_direction, stacks_of
from napari_nlpca._files.errors import FileError, reading
from napari_nlpca._files.geometry import own_axes
from napari_nlpca._files.lazy import PlaneArray
from napari_nlpca._files.names import pattern
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import Step, usual_gap, valid_origin, valid_steps

_SERIES = ("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel", "EchoNumbers")
_ENCODING = ("BitsAllocated", "PixelRepresentation", "PhotometricInterpretation")


def group_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Sort files into stacks: the slices of one series, size, orientation and kind go together.

    A file too damaged to tell its series joins the stack that is nearest in `paths`, if its name
    is of that stack's kind. The stack is then refused, rather than read a slice short.
    """
    series: dict[Hashable, list[Frame]] = {}
    damaged = []
    for path in paths:
        try:
            file = DicomFile(path)
            if not file.is_image:
                continue
            with reading(path):
                file.check_header()
                frame = frame_of(file, 0)
                key = frame.kind, *(str(file.header.get(tag)) for tag in _SERIES)
        except FileError:
            damaged.append(path)
        else:
            series.setdefault(key if file.frames == 1 else path, []).append(frame)
            del file.header  # a folder may hold tens of thousands

    place = {path: number for number, path in enumerate(paths)}
    views = (view for frames in series.values() for view in by_direction(frames))
    stacks = sorted(([f.file.path for f in view] for view in views), key=lambda s: place[s[0]])
    stack_of = {path: stack for stack in stacks if len(stack) > 1 for path in stack}
    names = {path: pattern(path) for path in paths}
    for path in damaged:
        if alike := [other for other in stack_of if names[other] == names[path]]:
            _, nearest = min((abs(place[other] - place[path]), other) for other in alike)
            stack_of[nearest].append(path)
        else:
            stacks.append([path])
    return stacks


def open_dicom(path: Path, paths: Sequence[Path] = ()) -> list[Source]:
    """The images in the file `path`; or in the files `paths`, which the user knows as `path`."""
    paths = paths or [path]
    frames = [frame for file in map(DicomFile, paths) for frame in file.slices()]
    return [_image(path, stack, paths) for stack in stacks_of(frames)]


def _image(path: Path, stack: Stack, paths: Sequence[Path]) -> Source:
    frames, first = stack.frames, stack.frames[0]
    plane, dtype = first.read().shape, _dtype(frames)

    @functools.lru_cache(maxsize=2)  # the tiles of a large frame ask for it in turn
    def whole(number: int) -> NDArray[Any]:
        return frames[number].read().astype(dtype, copy=False)

    shape = (*stack.sizes.values(), *plane)
    data = PlaneArray(path, shape, dtype, lambda n, rows, cols: whole(n)[rows, cols], len(plane))
    interval, times = _timing(stack)
    spacing = {letter: (size, "mm") for letter, size in zip("YX", first.spacing, strict=False)}
    origin = {}
    if first.corner and first.cosines:
        place = own_axes(first.corner, first.cosines[:3], first.cosines[3:], first.normal)
        origin = valid_origin(**{letter: (at, "mm") for letter, at in place.items()})
    inverted = first.file.header.PhotometricInterpretation == "MONOCHROME1"
    white = "The file shows low values white; its values are kept as they are stored."
    return Source(
        data,
        "".join(stack.sizes) + "YXS"[: len(plane)],
        interval | stack.steps | valid_steps(**spacing),
        remarks=[*stack.remarks, *[white] * inverted],
        files=paths,
        record=first.file.record,
        inverted=inverted,
        # Dates and descriptions can identify a patient, and stay behind.
        acquisition=Acquisition(stack.name, origin=origin, times=times),
        dicom_frames=[(frame.file.path, frame.index) for frame in frames],
    )


def _timing(stack: Stack) -> tuple[dict[str, Step], tuple[float, ...]]:
    """The frame interval that a cine loop states, and the seconds to each time point."""
    if "T" not in stack.sizes:
        return {}, ()
    header = stack.frames[0].file.header
    if "Z" not in stack.sizes and stack.frames[0].file.is_cine:
        stamps = np.cumsum(np.atleast_1d(header.get("FrameTimeVector") or []).astype(float))
        interval = header.get("FrameTime") or usual_gap(stamps.tolist())[0]
        return valid_steps(T=(interval, "ms")), valid_times(stamps / 1000)
    count = stack.sizes.get("Z", 1)
    volumes = (stack.frames[at : at + count] for at in range(0, len(stack.frames), count))
    seconds = [min(frame.seconds or 0 for frame in volume) for volume in volumes]
    return {}, valid_times(round(second - seconds[0], 6) for second in seconds)


def _dtype(slices: Sequence[Frame]) -> np.dtype[Any]:
    """The smallest usual type that holds every value that decoding and rescaling can give."""
    encodings = {
        (*map(plane.file.header.get, _ENCODING), "ModalityLUTSequence" in plane.file.header): plane
        for plane in slices
    }
    stored = np.result_type(*(plane.file.read(plane.index) for plane in encodings.values()))
    rescalings = {(plane.slope, plane.intercept) for plane in slices}
    signs = {plane.file.header.get("PixelRepresentation") for plane in slices}
    if rescalings == {(1, 0)} and len(signs) == 1:
        return stored
    if stored.kind != "f" and all(n.is_integer() for pair in rescalings for n in pair):
        span = 2 ** max(plane.file.header.BitsStored for plane in slices)
        ends = [end for sign in signs for end in (-span // 2 * sign, span - 1 - span // 2 * sign)]
        values = [slope * end + intercept for slope, intercept in rescalings for end in ends]
        for kind in (np.int16, np.int32):
            if np.iinfo(kind).min <= min(values) and max(values) <= np.iinfo(kind).max:
                return np.dtype(kind)
    return np.result_type(stored, np.float32)
