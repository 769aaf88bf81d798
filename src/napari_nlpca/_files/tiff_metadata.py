"""What ImageJ, LSM and plain TIFFs say of their images."""

from __future__ import annotations

import json
import math
from typing import Any

from tifffile import RESUNIT, TiffFile, TiffPage, TiffPageSeries

from napari_nlpca._files import acquisition
from napari_nlpca._files.acquisition import Acquisition, valid_light, valid_times
from napari_nlpca._files.source import Stated, record_from_text
from napari_nlpca._files.units import Step, finite, micrometers, valid_steps

# Dots per inch that programs write for a screen or a printer, and that say nothing of the sample.
_PRINT_RESOLUTIONS = (1, 72, 96, 100, 150, 300, 600)
_MICROMETERS = {
    RESUNIT.INCH: 25_400,
    RESUNIT.CENTIMETER: 10_000,
    RESUNIT.MILLIMETER: 1000,
    RESUNIT.MICROMETER: 1,
}


def from_imagej(tiff: TiffFile) -> Stated:
    """Read ImageJ's description. Without a unit, ImageJ itself ignores the resolution."""
    stated = tiff.imagej_metadata or {}
    steps = valid_steps(T=(stated.get("finterval"), stated.get("tunit", "s")))
    if unit := stated.get("unit"):
        x, y = _pixel_sizes(tiff.pages.first)
        steps |= valid_steps(
            X=(x, unit),
            Y=(y, stated.get("yunit", unit)),
            # ImageJ leaves out a spacing of 1.
            Z=(stated.get("spacing", int(stated.get("slices", 1) > 1)), stated.get("zunit", unit)),
        )
    else:
        steps |= from_resolution(tiff.pages.first).steps
    labels, channels = stated.get("Labels", []), stated.get("channels", 1)
    labels = [labels] if isinstance(labels, str) else labels
    # Labels belong to planes. They name the channels only if they repeat with them.
    repeating = all(label == labels[i % channels] for i, label in enumerate(labels))
    names = labels[:channels] if repeating else []
    return Stated(steps, names, record_from_text(stated.get("Info")), _taken(stated, steps))


def _taken(stated: dict[str, Any], steps: dict[str, Step]) -> Acquisition:
    """What a result of ours carries; else ImageJ's colours, and its origin, which is in pixels."""
    try:
        own = Acquisition.from_dict(json.loads(stated["Properties"][acquisition.FORMAT]))
    except (LookupError, TypeError, ValueError, RecursionError):
        own = None
    tables = stated.get("LUTs", [])
    tables = tables if isinstance(tables, list) else [tables]
    origin = {
        letter: Step(-pixels * step.size, step.unit)
        for letter, step in steps.items()
        if (pixels := finite(stated.get(f"{letter.lower()}origin")))
    }
    lights = [valid_light(tuple(table[:, -1].tolist())) for table in tables]
    return own or Acquisition(lights=lights, origin=origin)


def from_lsm(tiff: TiffFile) -> Stated:
    """Read Zeiss's header, whose lengths are in metres."""
    stated = tiff.lsm_metadata or {}
    steps = valid_steps(
        T=(stated.get("TimeIntervall"), "s"),
        **{
            axis: micrometers(stated.get(f"VoxelSize{axis}"))
            for axis in "ZYX"
            if stated.get(f"Dimension{axis}", 1) > 1
        },
    )
    channels, stamps = stated.get("ChannelColors", {}), stated.get("TimeStamps", ())
    taken = Acquisition(
        lights=[valid_light(tuple(colour[:3])) for colour in channels.get("Colors", ())],
        times=valid_times(stamp - stamps[0] for stamp in stamps),
    )
    return Stated(steps, channels.get("ColorNames", ()), acquisition=taken)


def from_resolution(page: TiffPage) -> Stated:
    """Read the resolution tags of a plain TIFF."""
    x, y = _pixel_sizes(page)
    unit = page.resolutionunit
    if not x or not y or unit not in _MICROMETERS:
        return Stated({})
    to_micrometers = _MICROMETERS[RESUNIT(unit)]
    dots = _MICROMETERS[RESUNIT.INCH] / to_micrometers / x
    if any(math.isclose(dots, usual, rel_tol=2e-3) for usual in _PRINT_RESOLUTIONS):
        return Stated({})
    return Stated(valid_steps(X=(x * to_micrometers, "µm"), Y=(y * to_micrometers, "µm")))


def from_bounding_box(series: TiffPageSeries) -> Stated | None:
    """Read the box that Amira puts around the voxels' centres; it states no unit."""
    words = series.keyframe.description.split()
    if len(words) != 7 or words[0] != "BoundingBox" or len(series.shape) != 3:
        return None
    try:
        edges = [float(word) for word in words[1:]]
    except ValueError:
        return None
    spans = zip("XYZ", edges[::2], edges[1::2], series.shape[::-1], strict=True)
    return Stated(
        valid_steps(**{a: ((high - low) / max(n - 1, 1), None) for a, low, high, n in spans})
    )


def _pixel_sizes(page: TiffPage) -> tuple[float | None, float | None]:
    def size(tag: str) -> float | None:
        value = page.tags.valueof(tag)
        valid = isinstance(value, tuple) and len(value) == 2 and value[0]
        return value[1] / value[0] if valid else None

    return size("XResolution"), size("YResolution")
