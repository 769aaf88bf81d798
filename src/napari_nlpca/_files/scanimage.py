"""ScanImage's TIFFs, whose pages run over channels, then repeats, slices and volumes.

tifffile parses the settings, but takes the order of the pages only from newer files, and only as
that of a slow Z stack.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile, matlabstr2py, read_scanimage_metadata

from napari_nlpca._files.errors import FileError
from napari_nlpca._files.grid import whole_part
from napari_nlpca._files.lazy import PlaneArray
from napari_nlpca._files.source import UNNAMED, Source
from napari_nlpca._files.tiff_pages import PageReader, check_page
from napari_nlpca._files.units import finite, valid_steps

# Each setting's names from the newest version back to version 3, without the prefix of each.
_NAMES = {
    "channels": "hChannels.channelSave channelsSave",
    "names": "hChannels.channelName",
    "stack": "hStackManager.enable",
    "fast": "hFastZ.enable fastZEnable",
    "slices": "hStackManager.actualNumSlices hStackManager.numSlices stackNumSlices "
    "numberOfZSlices",
    "repeats": "hStackManager.framesPerSlice acqNumFrames numberOfFrames",
    "averaged": "hScan2D.logAverageFactor acqNumAveragedFrames numAvgFramesSave",
    "cycle": "hStackManager.numFramesPerVolumeWithFlyback hFastZ.numFramesPerVolume",
    "flyback": "hFastZ.numDiscardFlybackFrames fastZNumDiscardFrames",
    "step": "hStackManager.actualStackZStepSize hStackManager.stackZStepSize stackZStepSize "
    "zStepSize",
    "rate": "hRoiManager.scanFrameRate scanFrameRate frameRate",
    "field": "hRoiManager.imagingFovUm",
    "regions": "hRoiManager.mroiEnable",
}
_SETTING = re.compile(r"^(?:(?:scanimage\.)?SI[45]?|state\.acq)\.([\w.]+) ?= ?(.*)$", re.MULTILINE)


def open_scanimage(path: Path, tiff: TiffFile) -> Source | None:
    """The recording; None if the file is not ScanImage's, or has lost its settings."""
    first = tiff.pages.first
    if not first.is_scanimage:
        return None
    settings = _settings(tiff)
    channels = [int(number) for number in np.ravel(settings.get("channels", []))]
    if not channels or first.ndim != 2 or first.dtype is None:
        return None

    def count(key: str) -> int:
        return max(int(finite(settings.get(key)) or 1), 1)

    slices = count("slices") if settings.get("stack", True) else 1
    fast = bool(settings.get("fast")) and slices > 1
    repeats = max(count("repeats") // count("averaged"), 1) if slices > 1 else 1
    if fast and "stack" not in settings:  # until 2019, a fast stack took one frame of each slice
        repeats = 1
    cycle = slices * repeats
    if fast:
        flyback = int(finite(settings.get("flyback")) or 0)
        cycle = (
            max(cycle, count("cycle") // count("averaged"))
            if "cycle" in settings
            else cycle + flyback
        )

    # A long recording goes on in further files, which may begin in the middle of a volume.
    begun = re.search(r"frameNumberAcquisition = (\d{1,12})", first.description)
    skipped = -((int(begun[1]) - 1) // count("averaged")) % cycle if begun and fast else 0
    tiff.pages.useframes = True  # which share the first page's tags, and its long description
    pages = [tiff.pages[n] for n in range(skipped * len(channels), len(tiff.pages))]
    pages = [page for n, page in enumerate(pages) if n // len(channels) % cycle < slices * repeats]
    if len(pages) < len(channels):
        raise FileError(path, "is truncated: it holds no whole frame. Copy it again.")
    planned = {"T": len(pages), "Z": slices, UNNAMED: repeats, "C": len(channels)}
    sizes, remarks = whole_part(planned, len(pages))
    if cycle > slices * repeats:
        remarks.append("The frames taken while the focus flew back were left out.")
    if skipped:
        remarks.append(
            f"Its first {skipped} frames end an earlier file's volume, and were left out."
        )
    for page in pages:
        check_page(page)

    rate = finite(settings.get("rate"))
    period = count("averaged") / rate if rate else None
    if sizes["T"] == 1 and sizes[UNNAMED] > 1:
        sizes = {"Z": sizes["Z"], "T": sizes[UNNAMED], "C": sizes["C"]}
    elif slices > 1:  # the time between slow stacks depends on the motor
        period = period * cycle if period and fast else None
    sizes = {letter: size for letter, size in sizes.items() if size > 1}
    stated = {"T": (period, "s"), "Z": (abs(finite(settings.get("step")) or 0), "µm")}
    steps = valid_steps(**{letter: step for letter, step in stated.items() if letter in sizes})
    if settings.get("regions"):
        remarks.append("Its regions of interest lie one below another in each frame.")
    elif np.shape(settings.get("field", ())) == (4, 2):
        width, height = np.ptp(settings["field"], axis=0)
        steps |= valid_steps(Y=(height / first.shape[0], "µm"), X=(width / first.shape[1], "µm"))

    given = dict(enumerate(np.ravel(settings.get("names", [])), 1))
    names = [str(given.get(number, f"Channel {number}")) for number in channels]
    reader = PageReader(pages[: math.prod(sizes.values())])
    data = PlaneArray(path, (*sizes.values(), *first.shape), first.dtype, reader, 2)
    return Source(data, "".join(sizes) + "YX", steps, names, remarks, [path.resolve()])


def _settings(tiff: TiffFile) -> dict[str, Any]:
    """The settings in `_NAMES` that the file has: in its header since 2016, before in each page."""
    first = tiff.pages.first
    text = dict(_SETTING.findall(f"{first.description}\n{first.software}".replace("\r", "\n")))
    try:
        header = read_scanimage_metadata(tiff.filehandle)[0]
    except (TypeError, ValueError):
        header = {}
    settings = {}
    for key, names in _NAMES.items():
        for name in reversed(names.split()):
            if f"SI.{name}" in header:
                settings[key] = header[f"SI.{name}"]
            elif name in text:
                settings[key] = matlabstr2py(text[name].strip())
    if saved := [n for n in range(1, 5) if text.get(f"savingChannel{n}", "").strip() == "1"]:
        settings["channels"] = saved
    elif total := finite(text.get("numberOfChannelsSave")):
        settings["channels"] = list(range(1, min(int(total), 4) + 1))
    return {key: value for key, value in settings.items() if value not in ([], None)}
