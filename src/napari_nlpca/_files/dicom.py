"""DICOM: a multi-frame file, or a series of slices in the order of their positions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.dicom_file import DicomFile, Slice
from napari_nlpca._files.errors import FileError, reading
from napari_nlpca._files.lazy import PlaneArray
from napari_nlpca._files.numbered import pattern
from napari_nlpca._files.source import UNNAMED, Source
from napari_nlpca._files.units import Step, valid_steps

_MEASURES = "PixelMeasuresSequence"


def group_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Sort files into stacks: the slices of one series, size, orientation and echo go together.

    A file too damaged to tell its series joins the stack that is nearest in `paths`, if its name
    is of that stack's kind. The stack is then refused, rather than read a slice short.
    """
    stacks: dict[Hashable, list[Path]] = {}
    damaged = []
    for path in paths:
        try:
            file = DicomFile(path)
            if not file.is_image:
                continue
            with reading(path):
                file.check_header()
                key = _stack_key(file) if file.frames == 1 else path
        except FileError:
            damaged.append(path)
        else:
            stacks.setdefault(key, []).append(path)

    place = {path: number for number, path in enumerate(paths)}
    stack_of = {path: stack for stack in stacks.values() if len(stack) > 1 for path in stack}
    names = {path: pattern(path) for path in paths}
    for path in damaged:
        if alike := [other for other in stack_of if names[other] == names[path]]:
            _, nearest = min((abs(place[other] - place[path]), other) for other in alike)
            stack_of[nearest].append(path)
        else:
            stacks[path] = [path]
    return list(stacks.values())


def _stack_key(file: DicomFile) -> Hashable:
    cosines = file.find("ImageOrientationPatient", "PlaneOrientationSequence") or ()
    tags = ("SeriesInstanceUID", "Rows", "Columns", "SamplesPerPixel", "EchoNumbers")
    return *(str(file.header.get(tag)) for tag in tags), *(round(float(c), 2) for c in cosines)


def open_dicom(path: Path, paths: Sequence[Path]) -> Source:
    """The one stack that the files `paths` hold, which the user knows as `path`."""
    files = sorted(map(DicomFile, paths), key=lambda f: int(f.header.get("InstanceNumber") or 0))
    slices = [plane for file in files for plane in file.slices()]
    slices, sizes, steps, remarks = _arrange(files[0], slices)
    first, header = slices[0].read(), files[0].header
    dtype = _dtype(slices)

    @functools.lru_cache(maxsize=2)  # the tiles of a large frame ask for it in turn
    def whole(number: int) -> NDArray[Any]:
        return slices[number].read().astype(dtype, copy=False)

    shape = (*sizes.values(), *first.shape)
    data = PlaneArray(path, shape, dtype, lambda n, rows, cols: whole(n)[rows, cols], first.ndim)
    spacing = files[0].find("PixelSpacing", _MEASURES) or header.get("ImagerPixelSpacing")
    if np.size(spacing) == 2:
        steps |= valid_steps(Y=(spacing[0], "mm"), X=(spacing[1], "mm"))
    inverted = header.PhotometricInterpretation == "MONOCHROME1"
    if inverted:
        remarks.append("The file shows low values white; its values are kept as they are stored.")
    axes = "".join(sizes) + "YXS"[: first.ndim]
    frames = [(plane.file.path, plane.index) for plane in slices]
    return Source(data, axes, steps, (), remarks, paths, inverted=inverted, dicom_frames=frames)


def _arrange(
    file: DicomFile, slices: list[Slice]
) -> tuple[list[Slice], dict[str, int], dict[str, Step], list[str]]:
    """Put slices in order. Also gives the sizes of the axes before Y, their steps and remarks."""
    if len(slices) == 1:
        return slices, {}, {}, []
    if all(plane.depth is not None for plane in slices):
        # Sorting is stable, so the visits to one position stay in the order of acquisition.
        def depth(plane: Slice) -> float:
            return round(plane.depth or 0, 3)

        visits = [list(same) for _, same in itertools.groupby(sorted(slices, key=depth), depth)]
        if len(visits) > 1:
            gaps = np.diff([same[0].depth or 0 for same in visits])
            gap = float(np.median(gaps))
            remarks = []
            if np.ptp(gaps) > 0.05 * gap:
                remarks.append(
                    f"Its slices are {gaps.min():g} to {gaps.max():g} mm apart, so some may be "
                    f"missing; assumed {gap:g} mm."
                )
            if len({len(same) for same in visits}) > 1:
                remarks.append("Some positions occur more often than others; all were stacked.")
                visits = [[plane] for same in visits for plane in same]
            sizes = {"T": len(visits[0])} if len(visits[0]) > 1 else {}
            ordered = [plane for volume in zip(*visits, strict=True) for plane in volume]
            return ordered, sizes | {"Z": len(visits)}, valid_steps(Z=(gap, "mm")), remarks

    header = file.header
    intervals = np.atleast_1d(header.get("FrameTimeVector") or [])[1:].astype(float)
    interval = header.get("FrameTime") or (np.median(intervals) if intervals.size else None)
    if steps := valid_steps(T=(interval, "ms")):
        return slices, {"T": len(slices)}, steps, []
    if len(slices) > file.frames and slices[0].depth is not None:
        return slices, {"T": len(slices)}, {}, []
    gap = file.find("SpacingBetweenSlices", _MEASURES) or file.find("SliceThickness", _MEASURES)
    steps = valid_steps(Z=(abs(gap or 0), "mm"))
    return slices, {"Z" if steps else UNNAMED: len(slices)}, steps, []


def _dtype(slices: Sequence[Slice]) -> np.dtype[Any]:
    """The smallest usual type that holds every value that rescaling can give."""
    file = slices[0].file
    stored = file.read(slices[0].index).dtype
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
