"""OME-XML: what it says of each image, and which files hold the planes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import tiffcomment

from napari_nlpca._files.acquisition import Acquisition, Light, valid_date, valid_light, valid_times
from napari_nlpca._files.errors import FileError, check_planes
from napari_nlpca._files.source import Stated, record_from_text
from napari_nlpca._files.units import Step, convert, valid_origin, valid_steps

_PLANE_FACTS = re.compile("(DeltaT|ExposureTime|Position[XYZ])(Unit)?")


def parse_ome(path: Path, xml: str) -> Element:
    """Parse OME-XML, and refuse absurd sizes before tifffile makes lists of that length."""
    if "<!ENTITY" in xml:
        raise FileError(path, "is damaged: its OME-XML declares entities.")
    root = ElementTree.fromstring(xml)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "TZC")
        listed = sum(
            int(data.get("PlaneCount", data.get("NumPlanes", 0)))
            for data in pixels.iterfind("{*}TiffData")
        )
        check_planes(path, max(planes, listed))
    return root


def follow_renaming(path: Path, root: Element, *, is_own: bool) -> str | None:
    """The XML with the names that its files have now, if they differ from those that it gives.

    `is_own` says that the XML is from the file `path` itself.
    """
    links = list(root.iterfind("{*}Image/{*}Pixels/{*}TiffData/{*}UUID"))
    named = {link.text: link.get("FileName", path.name) for link in links}
    if is_own and root.get("UUID") in named:
        named[root.get("UUID")] = path.name
    lost = {uuid for uuid, name in named.items() if not (path.parent / name).is_file()}
    found = files_with(path.parent, lost) if lost and len(named) > 1 else {}
    if is_own and path.name not in (named | found).values():
        # Without an identifier that tells, the file is the only one named, or the only one lost.
        alone = len(named) == 1 and (lost or root.get("UUID") is None)
        candidates = set(named) if alone else lost - found.keys()
        if len(candidates) == 1:
            found[candidates.pop()] = path.name
    if not found:
        return None
    for link in links:
        link.set("FileName", found.get(link.text, named[link.text]))
    return ElementTree.tostring(root, encoding="unicode")


def files_with(folder: Path, uuids: set[str | None]) -> dict[str | None, str]:
    """The names of the OME-TIFFs in `folder` that have these identifiers, which outlast names."""
    found: dict[str | None, str] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in (".tif", ".tiff", ".btf", ".tf2", ".tf8") and path.is_file():
            try:
                own = re.search(r'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]*)"', str(tiffcomment(path)))
            except Exception:  # a damaged neighbour is not this file's fault
                continue
            if own and own[1] in uuids:
                found.setdefault(own[1], path.name)
    return found


def ome_images(root: Element, *, in_tiff: bool = True) -> list[Stated]:
    """What a document says of each image; with `in_tiff`, of each with pixels in TIFF pages."""
    wells = {}
    for well in root.iterfind("{*}Plate/{*}Well"):
        row, column = well.get("Row", ""), well.get("Column", "")
        if row.isdecimal() and column.isdecimal():
            for field, sample in enumerate(well.iterfind("{*}WellSample/{*}ImageRef"), 1):
                wells[sample.get("ID")] = f"{_row_name(int(row))}{int(column) + 1:02} field {field}"
    return [
        _stated(image, pixels, wells.get(image.get("ID")))
        for image in root.iterfind("{*}Image")
        if (pixels := image.find("{*}Pixels")) is not None
        if not in_tiff or pixels.find("{*}TiffData") is not None
    ]


def _row_name(row: int) -> str:
    return chr(ord("A") + row // 26 % 27 - 1) * (row >= 26) + chr(ord("A") + row % 26)


def _stated(image: Element, pixels: Element, well: str | None) -> Stated:
    """The schema's default units are micrometres and seconds."""
    steps = valid_steps(
        T=_quantity(pixels.attrib, "TimeIncrement", "s"),
        **{axis: _quantity(pixels.attrib, f"PhysicalSize{axis}", "µm") for axis in "ZYX"},
    )
    planes = {
        tuple(map(int, index)): {k: v for k, v in plane.items() if _PLANE_FACTS.fullmatch(k)}
        for plane in pixels.iterfind("{*}Plane")
        if all(map(str.isdecimal, index := [plane.get(f"The{axis}", "0") for axis in "TCZ"]))
    }
    stamps = [facts for (_, *others), facts in sorted(planes.items()) if not any(others)]
    seconds = (valid_origin(T=_quantity(facts, "DeltaT", "s")).get("T") for facts in stamps)
    label = image.find("{*}StageLabel")
    stage = {} if label is None else label.attrib
    channels, name = pixels.findall("{*}Channel"), image.get("Name", "")
    taken = Acquisition(
        "" if re.fullmatch(r"Image:?\d+", name) else name,  # as libraries number unnamed images
        well or stage.get("Name", ""),
        [_light(channel.attrib) for channel in channels],
        _place(stage, "") | _place(planes.get((0, 0, 0), {}), "Position"),
        valid_date(image.findtext("{*}AcquisitionDate")),
        valid_times(convert(time, "second") for time in seconds),
        planes,
    )
    names = [channel.get("Name", "") for channel in channels]
    return Stated(steps, names, record_from_text(image.findtext("{*}Description")), taken)


def _quantity(stated: Mapping[str, str], key: str, unit: str) -> tuple[str | None, str]:
    return stated.get(key), stated.get(f"{key}Unit", unit)


def _place(stated: Mapping[str, str], prefix: str) -> dict[str, Step]:
    return valid_origin(**{a: _quantity(stated, prefix + a, "reference frame") for a in "ZYX"})


def _light(channel: Mapping[str, str]) -> Light:
    """A colour is red, green, blue and alpha in one signed integer."""
    packed = re.fullmatch("-?[0-9]{1,10}", channel.get("Color", ""))
    lengths = (
        valid_steps(X=_quantity(channel, f"{way}Wavelength", "nm")).get("X")
        for way in ("Excitation", "Emission")
    )
    colour = f"{int(packed[0]) % 2**32 >> 8:06X}" if packed else None
    return valid_light(colour, *(convert(length, "nanometer") for length in lengths))
