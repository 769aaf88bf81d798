"""Nikon ND2: a map of chunks, one for each frame with all its channels.

The nd2 library parses the metadata. Frames are read here, since it gives zeros for any that are
missing or cut off, and would parse the whole map again for each read.
"""

from __future__ import annotations

import datetime
import functools
import math
import re
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import nd2
import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import Acquisition, valid_light, valid_times
from napari_nlpca._files.errors import FileError, check_block, check_planes, truncated
from napari_nlpca._files.grid import whole_part
from napari_nlpca._files.lazy import PlaneArray, RawArray
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import valid_origin, valid_steps

_MAGIC = b"\xda\xce\xbe\x0a"
_LAST_CHUNK = b"ND2 CHUNK MAP SIGNATURE 0000001!"
_LETTERS = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z", "XYPosLoop": "P"}
_JULIAN_DAY_OF_1970 = 2_440_587.5
_MANY_FRAMES = 100_000  # to tell one frame's place and date, nd2 makes a dictionary for each


class _Frame(NamedTuple):
    offset: int
    size: int
    milliseconds: float


def open_nd2(path: Path) -> list[Source]:
    """An image for each stage position."""
    frames = _frames(path)
    with nd2.ND2File(path) as file, warnings.catch_warnings(action="ignore"):
        stated, loops = file.attributes, file.experiment
        planned = {_LETTERS.get(loop.type, "Q"): loop.count for loop in loops}
        if len(planned) < len(loops) and math.prod(planned.values()) != len(frames):
            raise FileError(path, "has loops of one kind within another. Export it as OME-TIFF.")
        check_planes(path, math.prod(planned.values()))
        if len(frames) < max(stated.sequenceCount, 1):
            raise FileError(
                path,
                f"is truncated, or its header is damaged: it holds {len(frames):,} of its "
                f"{stated.sequenceCount:,} frames. Copy or export it again.",
            )
        sizes, remarks = whole_part(planned or {"T": len(frames)}, len(frames))
        sizes = {letter: size for letter, size in sizes.items() if size > 1}
        if len(frames) < math.prod(planned.values()) and not remarks:
            remarks = [f"It was stopped after {len(frames):,} of the frames that were planned."]
        channels = file.metadata.channels or []
        few = math.prod(planned.values()) <= _MANY_FRAMES
        first = _first_plane(file) if few and channels else None
        data, plane_axes = _pixels(path, frames, sizes, stated, file.dtype)

    steps = {}
    if channels:
        volume = channels[0].volume
        calibrated = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
        steps = valid_steps(**{a: (size, "µm") for a, size, known in calibrated if known})
        # A line scan's rows are times.
        meanings = zip("XYZ", volume.axesInterpretation, strict=True)
        lengths = {a for a, meaning in meanings if meaning == "distance"} & {*sizes, *"YX"}
        steps = {letter: step for letter, step in steps.items() if letter in lengths}
    lights = [
        valid_light(tuple(about.color[:3]), about.excitationLambdaNm, about.emissionLambdaNm)
        for about in (channel.channel for channel in channels)
        if "S" not in plane_axes  # for colour, nd2 gives wavelengths of its own choosing
    ]
    names = [channel.channel.name for channel in channels]
    taken = Acquisition(lights=lights, date=first and _begun(first.time))
    whole = Source(
        data, "".join(sizes) + plane_axes, steps, names, remarks, [path], acquisition=taken
    )

    stamps = np.reshape(
        [f.milliseconds for f in frames][: math.prod(sizes.values())], [*sizes.values()]
    )
    points = next((loop.parameters.points for loop in loops if loop.type == "XYPosLoop"), None)
    images = []
    for number, image in enumerate(whole.split("P", "position")):
        index: Any = tuple({"T": slice(None), "P": number}.get(letter, 0) for letter in sizes)
        image = image.at(times=valid_times(np.atleast_1d(stamps[index]) / 1000))
        if point := (points[number] if points else first and first.position):
            place = zip("XYZ", point.stagePositionUm, strict=True)
            image = image.at(
                position=point.name or image.acquisition.position,
                origin=valid_origin(**{letter: (at, "µm") for letter, at in place}),
            )
        images.append(image)
    return images


def _first_plane(file: nd2.ND2File) -> Any:
    try:
        return file.frame_metadata(0).channels[0]  # type: ignore[union-attr]
    except IndexError:  # it has no table of times
        return None


def _begun(stamp: Any) -> datetime.datetime | None:
    seconds = (stamp.absoluteJulianDayNumber - _JULIAN_DAY_OF_1970) * 86_400
    if not 0 < seconds < 2**33:
        return None
    seconds = round(seconds - stamp.relativeTimeMs / 1000, 3)
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)


def _frames(path: Path) -> list[_Frame]:
    """The frames from the first on, up to any that the map lacks. Each begins with its time."""
    with path.open("rb") as file:
        if file.read(4) != _MAGIC:
            raise FileError(
                path, "is damaged, or is ND2 of the old JPEG 2000 kind. Export it as OME-TIFF."
            )
        file.seek(max(path.stat().st_size - 40, 0))
        if file.read(32) != _LAST_CHUNK:
            raise FileError(path, "is truncated: it lacks its map of frames. Copy it again.")
        entries = file.read(_enter(path, file, int.from_bytes(file.read(8), "little")))
        offsets = {
            name: struct.unpack("<Q", offset)[0]
            for name, offset in re.findall(rb"([^!]{0,256})!(.{8}).{8}", entries, re.DOTALL)
        }
        frames: list[_Frame] = []
        while (offset := offsets.get(b"ImageDataSeq|%d" % len(frames))) is not None:
            size = _enter(path, file, offset) - 8
            (milliseconds,) = struct.unpack("<d", file.read(8))
            frames.append(_Frame(file.tell(), size, milliseconds))
    return frames


def _enter(path: Path, file: BinaryIO, offset: int) -> int:
    """Go to the content of the chunk at `offset`, and give its length."""
    file.seek(offset)
    magic, name, length = struct.unpack("<4sIQ", file.read(16))
    if magic != _MAGIC:
        raise FileError(path, "is damaged: a chunk is not where its map says.")
    if (end := file.seek(name, 1) + length) > path.stat().st_size:
        raise truncated(path, end)
    return length


def _pixels(
    path: Path, frames: list[_Frame], sizes: dict[str, int], stated: Any, dtype: np.dtype[Any]
) -> tuple[PlaneArray, str]:
    """The array, and the axes of a frame. A pixel's channels lie together, and rows are padded."""
    colour = stated.componentCount == 3 * (stated.channelCount or 1)
    samples = 3 if colour else 1
    channels = stated.componentCount // samples
    shape = (stated.heightPx, stated.widthPx, channels, samples)
    pixel = stated.componentCount * dtype.itemsize
    strides = (stated.widthBytes, pixel, samples * dtype.itemsize, dtype.itemsize)
    needed = stated.heightPx * max(stated.widthBytes, stated.widthPx * pixel)
    if stated.compressionType == "lossy":
        raise FileError(path, "has lossy compression, which cannot be read. Export it as OME-TIFF.")
    if stated.compressionType == "lossless":
        check_block(path, needed)
    elif (short := min(frame.size for frame in frames)) < needed:
        raise truncated(path, path.stat().st_size + (needed - short) * len(frames))

    @functools.lru_cache(maxsize=2)  # its channels and tiles ask for it in turn
    def stored(number: int) -> Any:
        if stated.compressionType != "lossless":
            return RawArray(path, shape, dtype, frames[number].offset, strides=strides)
        with path.open("rb") as file:
            file.seek(frames[number].offset)
            decoded = zlib.decompressobj().decompress(file.read(frames[number].size), needed + 1)
        return np.ndarray(shape, dtype, decoded, strides=strides)

    def read(number: int, rows: slice, columns: slice) -> NDArray[Any]:
        frame, channel = divmod(number, channels)
        window = stored(frame)[rows, columns, channel]
        return window[..., ::-1] if colour else window[..., 0]  # colour is stored blue first

    plane = {"C": channels, "Y": stated.heightPx, "X": stated.widthPx, "S": samples}
    plane = {letter: size for letter, size in plane.items() if size > 1 or letter in "YX"}
    data = PlaneArray(path, (*sizes.values(), *plane.values()), dtype, read, 2 + colour)
    return data, "".join(plane)
