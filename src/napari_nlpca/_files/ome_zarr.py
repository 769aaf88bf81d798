"""OME-Zarr: versions 0.1 to 0.5 and bare Zarr arrays are read, version 0.5 is written."""

from __future__ import annotations

import dataclasses
import itertools
import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import zarr
from zarr.core.metadata import ArrayV2Metadata

from napari_nlpca._files import acquisition
from napari_nlpca._files.acquisition import Acquisition, valid_light
from napari_nlpca._files.errors import FileError, check_block, check_stored, reading
from napari_nlpca._files.lazy import HeldArray
from napari_nlpca._files.source import RECORD_KEY, UNNAMED, Source, array_axes, distinct_axes
from napari_nlpca._files.target import Target
from napari_nlpca._files.units import Step, convert, valid_origin, valid_steps

_LETTERS = {"time": "T", "channel": "C"}
_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs", ".zgroup")
_PALETTE = ("FF0000", "00FF00", "0000FF", "FF00FF", "00FFFF", "FFFF00")


def open_zarr(path: Path) -> list[Source]:
    """The images in a store, at full resolution. A plate or a converted file holds several."""
    if sources := _images(path):
        return sources
    raise FileError(path, "is a Zarr store that holds no image: no array of two or more axes.")


def _images(path: Path, position: str = "") -> list[Source]:
    node = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        if node.ndim < 2:  # such as the coordinates that xarray stores beside an image
            return []
        return [Source(_pixels(path, node), array_axes(node.shape), files=[path])]
    attributes: dict[str, Any] = node.attrs.asdict()
    ome = attributes.get("ome", attributes)
    if "multiscales" in ome:
        image = _image(path, node, ome, attributes)
        return [image.at(position=position) if position else image]
    members = sorted(
        (len(member.name), member)
        for member in path.iterdir()
        if member.name not in ("labels", "OME") and not member.is_symlink()
        if any((member / name).is_file() for name in _METADATA_FILES)
    )
    if "plate" in ome:
        position = "well "  # a row's name follows, then a column's and a field's
    joint = " field " if "well" in ome else ""
    return [
        source
        for _, member in members
        for source in _images(member, position and position + joint + member.name)
    ]


def _pixels(path: Path, array: zarr.Array[Any]) -> HeldArray:
    if re.search(
        r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps(array.metadata.to_dict(), default=str)
    ):
        raise FileError(path, "is stored with the pickle codec, which can run code; not read.")
    folder = path / array.path
    stored = (f for f in folder.rglob("[!.]*") if f.name not in _METADATA_FILES and f.is_file())
    first = next(stored, None)
    if first is not None and isinstance(array.metadata, ArrayV2Metadata):
        # Version 0.2 nests its chunks, but came before Zarr had a key to say so.
        separator: Literal[".", "/"] = "/" if any(map(Path.is_dir, folder.glob("[0-9]*"))) else "."
        metadata = dataclasses.replace(array.metadata, dimension_separator=separator)
        array = zarr.Array(zarr.AsyncArray(metadata, array.store_path))
    data = HeldArray(path, array)
    chunk = data.dtype.itemsize
    for size in array.chunks:
        chunk *= size
    check_block(path, chunk)
    # Chunks that are absent stand for blank pixels, so a header alone is a valid array.
    if first is None:
        check_stored(path, data.nbytes, 0)
    return data


def _image(
    path: Path, group: zarr.Group, ome: Mapping[str, Any], attributes: Mapping[str, Any]
) -> Source:
    # Read by hand: validation would refuse the many stores that bend the specification.
    multiscale = ome["multiscales"][0]
    level = multiscale["datasets"][0]
    array = group.get(level["path"])
    if not isinstance(array, zarr.Array):
        raise FileError(path, f"is incomplete: its array {level['path']!r} is missing.")
    data = _pixels(path, array)

    stated = multiscale.get("axes") or list("tczyx"[-data.ndim :])
    axes = [{"name": axis} if isinstance(axis, str) else axis for axis in stated]
    if len(axes) != data.ndim:
        raise FileError(path, f"is damaged: it names {len(axes)} axes for the shape {data.shape}.")
    letters = distinct_axes("".join(map(_letter, axes)))
    if not {"Y", "X"} <= set(letters):
        letters = array_axes(data.shape)

    scale, shift = [1.0] * data.ndim, [0.0] * data.ndim
    for owner in (level, multiscale):
        for transform in owner.get("coordinateTransformations") or []:
            if "scale" in transform:
                scale, shift = (
                    [a * b for a, b in zip(values, transform["scale"], strict=True)]
                    for values in (scale, shift)
                )
            if "translation" in transform:
                shift = [a + b for a, b in zip(shift, transform["translation"], strict=True)]
    units = {a: (n, axes[n].get("unit")) for n, a in enumerate(letters) if a in "TZYX"}
    steps = valid_steps(**{a: (scale[n], unit) for a, (n, unit) in units.items()})
    origin = valid_origin(
        **{
            a: (shift[n], unit)
            for a, (n, unit) in units.items()
            if shift[n] or (any(shift) and a != "T")
        }
    )

    omero = ome.get("omero") or {}
    channels = omero.get("channels") or []
    names = [str(channel.get("label") or "") for channel in channels]
    name = str(multiscale.get("name") or omero.get("name") or "").strip("/")
    shown = [valid_light(channel.get("color")) for channel in channels]
    if (taken := Acquisition.from_dict(attributes.get(acquisition.FORMAT))) is not None:
        # In a result of ours, an origin or a colour that was not known has a stand-in.
        origin = {letter: at for letter, at in origin.items() if at.size}
    elif (taken := _converted(path)) is None:
        taken = Acquisition(name, lights=shown)
    elif len(shown) == len(taken.lights):
        pairs = zip(taken.lights, shown, strict=True)
        lights = [own._replace(colour=other.colour or own.colour) for own, other in pairs]
        taken = dataclasses.replace(taken, lights=lights)
    record = attributes.get(RECORD_KEY)
    record = record if isinstance(record, dict) else None
    taken = dataclasses.replace(taken, origin=origin | dict(taken.origin))
    return Source(data, letters, steps, names, files=[path], record=record, acquisition=taken)


def _converted(path: Path) -> Acquisition | None:
    """What bioformats2raw keeps, as OME-XML, of the image that it has numbered `path`."""
    xml = path.parent / "OME" / "METADATA.ome.xml"
    if not path.name.isdecimal() or not xml.is_file():
        return None
    from napari_nlpca._files.ome_xml import ome_images, parse_ome

    images = ome_images(parse_ome(xml, xml.read_text("utf-8-sig")), in_tiff=False)
    return images[int(path.name)].acquisition if int(path.name) < len(images) else None


def _letter(axis: Mapping[str, Any]) -> str:
    name = str(axis.get("name")).upper()
    return _LETTERS.get(axis.get("type", ""), name if name in tuple("TCZYX") else UNNAMED)


def has_every_chunk(path: Path) -> bool:
    """Whether a store of ours is complete. Ours hold even their blank chunks."""
    with reading(path):
        array = zarr.open_array(path / "0", mode="r")
        return array.nchunks_initialized == array.nchunks


def write_group(
    folder: Path,
    target: Target,
    range_of: Callable[[int], tuple[float, float]],
    record: Mapping[str, Any] | None,
) -> None:
    """Make `folder`, which holds the array ``0``, an OME-Zarr image.

    A channel's name and colour can be stored only together, and beside a display window. For that,
    `range_of` gives its lowest and highest value.
    """
    from yaozarrs import v05

    axes, taken = target.stored_axes, target.stored_acquisition
    kinds = {letter: kind for kind, letter in _LETTERS.items()}
    known = [target.steps.get(letter, Step(1.0, None)) for letter in axes]
    transforms = [{"type": "scale", "scale": [step.size for step in known]}]
    shift = [
        convert(taken.origin.get(a), step.unit) or 0 for a, step in zip(axes, known, strict=True)
    ]
    if any(shift):
        transforms.append({"type": "translation", "translation": shift})
    multiscale = {
        "name": taken.title or None,
        "axes": [
            {"name": letter.lower(), "type": kinds.get(letter, "space"), "unit": step.unit}
            for letter, step in zip(axes, known, strict=True)
        ],
        "datasets": [{"path": "0", "coordinateTransformations": transforms}],
    }
    described = list(itertools.zip_longest(target.stored_names, taken.lights))
    channels = []
    for index, (name, light) in enumerate(described):
        low, high = range_of(index)
        spare = _PALETTE[index % len(_PALETTE)] if len(described) > 1 else "FFFFFF"
        window = {"start": low, "end": high, "min": low, "max": high}
        colour = (light and light.colour) or spare
        channels.append({"label": name, "color": colour, "active": True, "window": window})
    image = v05.Image.model_validate(
        {"multiscales": [multiscale], "omero": {"channels": channels} if channels else None}
    )
    attributes = {"ome": image.model_dump(mode="json", exclude_none=True)}
    if content := taken.to_dict():
        attributes[acquisition.FORMAT] = content
    zarr.open_group(folder, mode="a", zarr_format=3).attrs.put(
        attributes | {RECORD_KEY: record and dict(record)}
    )
