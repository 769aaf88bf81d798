"""Leica LIF: XML that lists the images, and for each a block of raw pixels with stated strides."""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import liffile
import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.acquisition import Acquisition, Light, valid_light, valid_times
from napari_nlpca._files.errors import FileError, truncated
from napari_nlpca._files.lazy import PlaneArray, RawArray
from napari_nlpca._files.source import UNNAMED, Source, distinct_axes
from napari_nlpca._files.units import Step, finite, micrometers, valid_origin, valid_steps

# By DimID. E and W are sweeps of the emission and the excitation, and P counts tiles.
_LETTERS = {"1": "X", "2": "Y", "3": "Z", "4": "T", "5": "E", "9": "W", "10": "P"}
_COLOURS = {
    **{"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"},
    **{"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"},
}
_DESCRIPTION = "Data/Image/ImageDescription"


class _Axis(NamedTuple):
    letter: str
    size: int
    stride: int
    start: float
    step: float


def open_lif(path: Path) -> list[Source]:
    """Each image of the project, and each tile or marked position of those that have several."""
    sources, others = [], []
    with liffile.LifFile(path) as lif:
        if lif.type != liffile.LifFileType.LIF:
            raise FileError(path, "is another of Leica's formats. Save it as LIF.")
        if any(b.offset + b.size > path.stat().st_size for b in lif.memory_blocks.values()):
            raise truncated(path, max(b.offset + b.size for b in lif.memory_blocks.values()))
        for name, xml in _elements(lif.xml_element.iterfind("Element")):
            name = name.split("/", 1)[-1]  # the first part is the project's
            if len(axes := _axes(xml)) < 2:
                others.append(name)
            else:
                image = liffile.LifImage(lif, xml, name)
                sources += _tiles(_image(path, image, axes), image)
    if not sources:
        raise FileError(path, "holds no image, or only photon records and single lines.")
    left = f"Photon records and single lines were left out: {', '.join(others)}."
    return [sources[0].noting(*[left] * bool(others)), *sources[1:]]


def _elements(children: Iterable[Element], folder: str = "") -> Iterator[tuple[str, Element]]:
    """Each recording and its path. Of two with one name, liffile's own list has only the last."""
    for child in children:
        name = folder + child.get("Name", "")
        kinds = ("Data/Image", "Data/SingleMoleculeDetection[@IsImage='true']")
        if any(child.find(kind) is not None for kind in kinds):
            yield name, child
        yield from _elements(child.iterfind("Children/Element"), f"{name}/")


def _axes(xml: Element) -> list[_Axis]:
    """The axes longer than 1, as they are stored. A length spans from the first to the last."""
    axes = []
    for stated in xml.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        size, stride = (int(stated.attrib[key]) for key in ("NumberOfElements", "BytesInc"))
        if size > 1:
            letter = _LETTERS.get(stated.attrib["DimID"], UNNAMED)
            known = stated.get("Unit") == ("s" if letter == "T" else "m")
            start, length = (finite(stated.get(key)) or 0 for key in ("Origin", "Length"))
            axes.append(_Axis(letter, size, stride, start, known * length / (size - 1)))
    return sorted(axes, key=lambda axis: -axis.stride)


def _image(path: Path, image: Any, axes: list[_Axis]) -> Source:
    xml = image.xml_element
    channels = xml.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    colour = sorted(channel.get("ChannelTag", "") for channel in channels) == ["1", "2", "3"]
    if colour:  # the tags stand for red, green and blue
        channels.sort(key=lambda channel: channel.get("ChannelTag"))
    *outer, rows, columns = axes
    arrays = [_channel(path, image, channel, axes) for channel in channels]
    counts = [axis.size for axis in outer]

    def read(number: int, *window: slice) -> NDArray[Any]:
        if colour:
            return np.stack([a[*np.unravel_index(number, counts), *window] for a in arrays], -1)
        plane, channel = divmod(number, len(arrays))
        return arrays[channel][*np.unravel_index(plane, counts), *window]

    letters = "".join(axis.letter for axis in outer)
    mixed = len(arrays) > 1 and not colour
    shape = (*counts, *[len(arrays)] * mixed, rows.size, columns.size, *[3] * colour)
    data = PlaneArray(path, shape, np.result_type(*(a.dtype for a in arrays)), read, 2 + colour)

    remarks = []
    if rows.letter + columns.letter != "YX":
        remarks.append(f"Its frames span {columns.letter} and {rows.letter}, taken as X and Y.")
        letters = letters.replace("Y", "Z" if rows.letter == "Z" else UNNAMED)
    steps: dict[str, Step] = {}
    for letter, axis in zip(letters + "YX", axes, strict=True):
        if axis.letter in "ZYX" and letter in "ZYX":
            steps |= valid_steps(**{letter: micrometers(abs(axis.step))})
        elif letter == "T":
            steps |= valid_steps(T=(f"{axis.step:.9g}", "s"))
    names, lights = _lights(xml, channels)
    sweeps = [axis for axis in outer if axis.letter in "EW"]
    if len(sweeps) == len(arrays) == 1:  # each wavelength is a channel, with its own noise
        (sweep,) = sweeps
        letters = letters.replace(sweep.letter, "C")
        lengths = [1e9 * (sweep.start + n * sweep.step) for n in range(sweep.size)]
        way = "emission" if sweep.letter == "E" else "excitation"
        names = [f"{nm:.4g} nm" for nm in lengths]
        lights = [valid_light(**{way: nm}) for nm in lengths]

    setting = xml.find(".//*[@StagePosX]")
    place = {} if setting is None else {a: micrometers(setting.get(f"StagePos{a}")) for a in "YX"}
    taken = Acquisition(image.path, lights=lights, origin=valid_origin(**place))
    stated = distinct_axes(letters + "C" * mixed + "YX" + "S" * colour)
    source = Source(data, stated, steps, names, remarks, [path], acquisition=taken)
    return _stamped(source, image.timestamps, outer, len(arrays) if mixed else 1)


def _channel(path: Path, image: Any, channel: Element, axes: Sequence[_Axis]) -> RawArray:
    """Channels may differ in type, which liffile's own array does not allow."""
    try:
        block = image.memory_block
    except KeyError:
        raise FileError(
            path, f"is truncated: {image.name!r} has no pixels. Copy it again."
        ) from None
    bits = int(channel.attrib["Resolution"])
    itemsize = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
    dtype = np.dtype(f"<{'f' if channel.get('DataType') == '1' else 'u'}{itemsize}")
    start = int(channel.attrib["BytesInc"])
    end = start + sum((axis.size - 1) * axis.stride for axis in axes) + itemsize
    shape, strides = [axis.size for axis in axes], [axis.stride for axis in axes]
    if (needed := max(end, math.prod(shape) * itemsize)) > block.size or start < 0:
        raise truncated(path, path.stat().st_size + needed - block.size)
    return RawArray(path, shape, dtype, block.offset + start, strides=strides)


def _lights(xml: Element, channels: Sequence[Element]) -> tuple[list[str], list[Light]]:
    """A camera's channels have names. A confocal's are its active detectors, with their dyes."""
    names = [
        info.get("UserDefName") or info.get("FluoCubeName", "")
        for info in xml.iterfind(".//WideFieldChannelInfo")
    ][: len(channels)]
    if not names:
        settings = xml.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
        main = xml.findall("Data/Image/Attachment/ATLConfocalSettingDefinition")
        for setting in settings or main:
            dyes = {
                band.get("Channel"): band.get("DyeName", "").removeprefix("Leica/")
                for owner in (*main, setting)
                for band in owner.iterfind("Spectro/MultiBand")
            }
            active = setting.iterfind("DetectorList/Detector[@IsActive='1']")
            names += [dyes.get(found.get("Channel")) or found.get("Name", "") for found in active]
    return names, [Light(_COLOURS.get(channel.get("LUTName", ""))) for channel in channels]


def _stamped(source: Source, stamps: Any, outer: Sequence[_Axis], channels: int) -> Source:
    """Each plane has a time. Those of T are known if T is outermost, as it is but for tiles."""
    if stamps is None or not len(stamps):
        return source
    date = stamps[0].item()
    source = source.at(date=date.replace(tzinfo=datetime.UTC) if hasattr(date, "year") else None)
    planes = math.prod(axis.size for axis in outer) * channels
    if not outer or outer[0].letter != "T" or len(stamps) != planes:
        return source
    seconds = (stamps[:: planes // outer[0].size] - stamps[0]) / np.timedelta64(1, "s")
    source = source.at(times=valid_times(seconds))
    # The stated step is the mean. It stands if the stamps, which are in milliseconds, bear it out.
    gaps = np.diff(source.acquisition.times)
    if np.allclose(gaps, outer[0].step, rtol=0.1, atol=0.002):
        return source
    steps = {letter: step for letter, step in source.steps.items() if letter != "T"}
    return dataclasses.replace(source, steps=steps)


def _tiles(source: Source, image: Any) -> list[Source]:
    parts = source.split("P", "position")
    tiles = image.xml_element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
    if len(tiles) != len(parts):
        return parts
    return [
        part.at(origin=valid_origin(**{a: micrometers(tile.get(f"Pos{a}")) for a in "ZYX"}))
        for part, tile in zip(parts, tiles, strict=True)
    ]
