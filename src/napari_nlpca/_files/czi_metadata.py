"""What the XML in a CZI file says of its images."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from xml.etree.ElementTree import Element

from napari_nlpca._files.acquisition import Acquisition, valid_date, valid_light, valid_times
from napari_nlpca._files.grid import Grid
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import Step, micrometers, valid_origin, valid_steps

#: The dimensions of which each index is an image of its own.
IMAGES = {"S": "scene", "B": "block", "V": "view", "R": "rotation", "I": "illumination"}
_IMAGE = "Metadata/Information/Image"
_STAGE = {"Z": "FocusPosition", "Y": "StageYPosition", "X": "StageXPosition"}


def described(image: Source, xml: Element, grid: Grid, stamps: Sequence[float]) -> Source:
    """`image` with its steps, channels and times. `stamps` has the seconds to each index of T."""
    steps = valid_steps(
        **{
            a: micrometers(xml.findtext(f"Metadata/Scaling/Items/Distance[@Id='{a}']/Value"))
            for a in "ZYX"
            if a in image.axes
        }
    )
    listed = (xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets") or "").split()
    seconds = dict(enumerate(stamps if len(stamps) else listed))
    times = valid_times(seconds.get(index) for index in grid.indices["T"])
    if "T" in image.axes and not times:
        interval = xml.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment")
        steps |= valid_steps(T=(interval, "s"))

    taken, shown = (
        [found.get(index, Element("Channel")) for index in grid.indices["C"]]
        for where in (f"{_IMAGE}/Dimensions", "Metadata/DisplaySetting")
        for found in [dict(enumerate(xml.iterfind(f"{where}/Channels/Channel")))]
    )
    names, lights = [], []
    for channel, display in zip(taken, shown, strict=True):
        names.append(channel.get("Name") or display.get("Name", ""))
        colour = (display.findtext("Color") or channel.findtext("Color") or "")[-6:]  # after alpha
        lengths = (channel.findtext(f"{way}Wavelength") for way in ("Excitation", "Emission"))
        lights.append(valid_light(colour, *lengths))
    date = valid_date(xml.findtext(f"{_IMAGE}/AcquisitionDateAndTime"))
    # Some microscopes count from when they were switched on.
    times = valid_times(time - times[0] for time in times)
    acquisition = Acquisition(lights=lights, date=date, times=times)
    return dataclasses.replace(image, steps=steps, names=names, acquisition=acquisition)


def position(xml: Element, indices: Mapping[str, int]) -> str:
    """Names the image at these `indices` of `IMAGES`: a scene by its well and name, if any."""
    words = {letter: f"{IMAGES[letter]} {index + 1}" for letter, index in indices.items()}
    scene = xml.find(f"{_IMAGE}/Dimensions/S/Scenes/Scene[@Index='{indices.get('S')}']")
    if scene is not None:
        well = scene.find("Shape")
        names = ["" if well is None else well.get("Name"), scene.get("Name") or words["S"]]
        words["S"] = " ".join(dict.fromkeys(filter(None, names)))
    return " ".join(words.values())


def stage(notes: str) -> dict[str, Step]:
    """Where the stage was, by the XML of a subblock, which is often not well formed."""
    found = {letter: re.search(f"<{tag}>([^<]*)", notes) for letter, tag in _STAGE.items()}
    return valid_origin(**{letter: (at[1], "µm") for letter, at in found.items() if at})
