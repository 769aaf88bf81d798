"""Write an OME-TIFF or an ImageJ TIFF, a band of rows at a time.

Pixels are uncompressed, so that other programs can map them. The record of how a result was made
is the JSON object ``{"napari-nlpca": RECORD}``: in an OME-TIFF as the ``Description`` of the
``Image``, and in an ImageJ TIFF as the ``Info`` property (Image > Show Info).
"""

from __future__ import annotations

import itertools
import json
import math
import os
import re
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_nlpca._files import acquisition
from napari_nlpca._files.acquisition import Acquisition, Light
from napari_nlpca._files.source import record_to_text
from napari_nlpca._files.target import CLASSIC_TIFF_BYTES, Target
from napari_nlpca._files.units import UNITS, Step, as_resolution, convert

_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_PAGE_HEADER_BYTES = 512


def write_tiff(
    path: Path,
    target: Target,
    planes: Any,
    record: Mapping[str, Any] | None,
    tick: Callable[[], object],
) -> None:
    """Write `planes`, a Zarr array with the target's stored axes, calling `tick` as it goes."""
    colour = "S" in target.stored_axes
    outer = target.stored_shape[: -3 if colour else -2]
    axes = target.stored_axes.replace("SYX", "YXS")
    shape = (*outer, *target.frame_shape, *target.stored_shape[len(outer) : -2])
    text = "" if record is None else record_to_text(record)
    imagej = target.format == "imagej"
    options = _imagej_options(target, text) if imagej else _ome_options(target, text)
    options["metadata"]["axes"] = axes
    large = target.nbytes + _PAGE_HEADER_BYTES * math.prod(outer) + len(text) > CLASSIC_TIFF_BYTES

    # ImageJ reads no BigTIFF. Like ImageJ, list only the first page of a large stack.
    with tifffile.TiffWriter(
        path, bigtiff=large and not imagej, byteorder="<", imagej=imagej, ome=not imagej
    ) as tiff:
        placed = tiff.write(
            shape=shape,
            dtype=target.dtype,
            photometric="rgb" if colour else "minisblack",
            returnoffset=True,
            truncate=large and imagej,
            **options,
        )
    assert placed is not None
    band = planes.chunks[-2]
    with path.open("r+b") as file:
        file.seek(placed[0])
        for index in np.ndindex(*outer):
            for top in range(0, target.frame_shape[0], band):
                rows = planes[(*index, ..., slice(top, top + band), slice(None))]
                rows = np.moveaxis(rows, 0, -1) if colour else rows
                file.write(np.ascontiguousarray(rows, target.dtype.newbyteorder("<")).data)
                tick()
        file.flush()
        os.fsync(file.fileno())


def _ome_options(target: Target, record: str) -> dict[str, Any]:
    # The identifier follows from the record, so that equal runs give equal files.
    identifier = str(uuid.uuid5(uuid.NAMESPACE_OID, record))
    metadata: dict[str, Any] = {"UUID": identifier, "Description": record}
    for letter, step in target.steps.items():
        if letter != "T":
            metadata |= _quantity(f"PhysicalSize{letter}", step)
        elif step.unit:
            metadata |= _quantity("TimeIncrement", step)
    taken = target.stored_acquisition
    if taken.title:
        metadata["Name"] = _NOT_IN_XML.sub(" ", taken.title)
    if taken.date:
        metadata["AcquisitionDate"] = taken.date.isoformat()
    channels = itertools.zip_longest(target.stored_names, taken.lights)
    metadata["Channel"] = [_ome_channel(name, light or Light()) for name, light in channels]
    if taken.planes or taken.origin or taken.times:
        sizes = dict(zip(target.stored_axes[:-2], target.stored_shape, strict=False))
        sizes.pop("S", None)
        indices = (dict(zip(sizes, at, strict=True)) for at in np.ndindex(*sizes.values()))
        metadata["Plane"] = [_ome_plane(taken, *(i.get(a, 0) for a in "TCZ")) for i in indices]
    return {"metadata": metadata}


def _quantity(key: str, step: Step) -> dict[str, Any]:
    return {key: step.size, f"{key}Unit": UNITS[step.unit].ome if step.unit else "reference frame"}


def _ome_channel(name: str | None, light: Light) -> dict[str, Any]:
    """A colour is red, green, blue and alpha in one signed integer. Wavelengths are in nm."""
    colour = light.colour and int.from_bytes(bytes.fromhex(f"{light.colour}FF"), signed=True)
    return {
        "Name": name and _NOT_IN_XML.sub(" ", name),
        "Color": colour,
        "ExcitationWavelength": light.excitation,
        "EmissionWavelength": light.emission,
    }


def _ome_plane(taken: Acquisition, t: int, c: int, z: int) -> dict[str, Any]:
    """What is known of a plane. A time point's time and a stack's depth are of its first."""
    plane: dict[str, Any] = {}
    for letter in "XYZ"[: 2 if z else 3]:
        if letter in taken.origin and not (taken.planes and any((t, c, z))):
            plane |= _quantity(f"Position{letter}", taken.origin[letter])
    if own := taken.planes.get((t, c, z)):
        # A value without its unit has the schema's, not that of the origin.
        return {k: v for k, v in plane.items() if k.removesuffix("Unit") not in own} | dict(own)
    return plane | ({"DeltaT": taken.times[t]} if taken.times and not c and not z else {})


def _imagej_options(target: Target, record: str) -> dict[str, Any]:
    sizes = dict(zip(target.stored_axes, target.stored_shape, strict=True))
    steps, taken = target.steps, target.stored_acquisition
    metadata: dict[str, Any] = {"Info": record} if record else {}
    options: dict[str, Any] = {"metadata": metadata}
    if steps.keys() & set("ZYX"):
        x, y, z = (steps.get(letter, Step(1.0, None)) for letter in "XYZ")
        x, y = (as_resolution(step) or Step(1.0, None) for step in (x, y))
        options["resolution"] = (1 / x.size, 1 / y.size)
        unit, y_unit, z_unit = (UNITS[u].imagej if u else "pixel" for _, u in (x, y, z))
        metadata["unit"] = unit
        if y_unit != unit:
            metadata["yunit"] = y_unit
        if "Z" in sizes:
            metadata |= {"spacing": z.size} | ({"zunit": z_unit} if z_unit != unit else {})
        for key, letter, step in (("xorigin", "X", x), ("yorigin", "Y", y), ("zorigin", "Z", z)):
            if letter in steps and (at := convert(taken.origin.get(letter), step.unit)):
                metadata[key] = -at / step.size
    if "T" in steps and (time_unit := steps["T"].unit):
        metadata |= {"finterval": steps["T"].size, "tunit": UNITS[time_unit].imagej}
    if names := [_NOT_IN_XML.sub(" ", name) for name in target.stored_names]:
        metadata["Labels"] = names * (sizes.get("T", 1) * sizes.get("Z", 1))
    if sizes.get("C", 1) > 1:
        metadata["mode"] = "composite"
    if any(light.colour for light in taken.lights):
        tops = (bytes.fromhex(light.colour or "FFFFFF") for light in taken.lights)
        metadata["LUTs"] = [np.linspace(0, [*top], 256).T.round().astype("u1") for top in tops]
    if content := taken.to_dict():
        metadata["Properties"] = {acquisition.FORMAT: json.dumps(content)}
    return options
