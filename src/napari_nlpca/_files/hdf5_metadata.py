"""What NeXus, DataExchange, ilastik, Fiji and xarray say of an HDF5 data set."""

from __future__ import annotations

import dataclasses
import json
import re
from typing import Any

import h5py
import numpy as np

from napari_nlpca._files.acquisition import Acquisition, valid_date, valid_times
from napari_nlpca._files.source import UNNAMED, Source, array_axes, distinct_axes
from napari_nlpca._files.units import Step, convert, even_step, valid_origin, valid_steps

_LETTERS = {
    **{letter.lower(): letter for letter in "TZCYX"},
    # Projections follow one another in time.
    **dict.fromkeys(("time", "theta", "theta_dark", "theta_white", "rotation_angle"), "T"),
    **dict.fromkeys(("channel", "channels"), "C"),
}
_PIXEL_SIZES = (
    "{entry}/instrument/detector/{axis}_pixel_size",
    "/measurement/instrument/detector/{axis}_actual_pixel_size",
    "/measurement/instrument/detector/actual_pixel_size_{axis}",
)


def texts(stated: Any) -> list[str]:
    """An attribute as a list of strings, whichever of HDF5's many kinds of string it has."""
    items = [] if stated is None or isinstance(stated, h5py.Empty) else np.ravel(stated).tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


def described(source: Source, name: str, data: h5py.Dataset) -> Source:
    """`source`, which is the data set `data` at the path `name`, with what its file says."""
    group = data.parent
    words = _axis_names(data)
    letters = distinct_axes("".join(_LETTERS.get(word.lower(), UNNAMED) for word in words))
    if not {"Y", "X"} <= set(letters):
        frame = array_axes(data.shape).lstrip(UNNAMED)
        outer = re.sub("[YX]", UNNAMED, letters[: -len(frame)])
        letters = outer + frame

    steps: dict[str, Step] = {}
    entry = "/" + name.split("/")[1]
    for pattern in _PIXEL_SIZES:
        for letter in "YX":
            size = data.file.get(pattern.format(entry=entry, axis=letter.lower()))
            if isinstance(size, h5py.Dataset) and size.size == 1:
                steps |= valid_steps(**{letter: (np.ravel(size)[0], _unit(size))})
    sizes = np.ravel(data.attrs.get("element_size_um", []))[::-1]
    stated = zip("XYZ", sizes, strict=False)
    steps |= valid_steps(**{letter: (size, "µm") for letter, size in stated if letter in letters})

    origin = {}
    times: tuple[float, ...] = ()
    for letter, word, length in zip(letters, words, data.shape, strict=True):
        scale: Any = group.get(word) if re.fullmatch(r"\w+", word) else None
        if letter in "TZYX" and getattr(scale, "shape", None) in ((length,), (length + 1,)):
            unit = _unit(scale)
            places = [valid_origin(**{letter: (at, unit)}).get(letter) for at in scale[:length]]
            if letter == "T":  # angles have no unit of time, and so give no times
                times = valid_times(convert(place, "second") for place in places)
            elif places[0] and places[0].unit:
                steps |= even_step(letter, places)
                origin[letter] = places[0]

    remarks = list(source.remarks)
    keys = group.get("image_key", data.file.get(f"{entry}/instrument/detector/image_key"))
    if getattr(keys, "shape", None) == data.shape[:1] and (blanks := np.count_nonzero(keys)):
        remarks.append(f"By its image_key, {blanks:,} frames are flats or darks; they are kept.")
    begun = data.file.get(f"{entry}/start_time")
    date = valid_date(*texts(begun[()])) if getattr(begun, "size", 0) == 1 else None
    taken = Acquisition(name, origin=origin, date=date, times=times)
    return dataclasses.replace(
        source, stated_axes=letters, steps=steps, remarks=remarks, acquisition=taken
    )


def _axis_names(data: h5py.Dataset) -> list[str]:
    """A name for each axis, empty where there is none."""
    try:
        tagged = [str(a["key"]) for a in json.loads(texts(data.attrs["axistags"])[0])["axes"]]
    except (LookupError, ValueError, TypeError):
        tagged = []
    candidates = [tagged, texts(data.attrs.get("DIMENSION_LABELS"))]
    for owner in (data, data.parent):
        words = re.split("[:,]", ",".join(texts(owner.attrs.get("axes"))))
        candidates += [[word.strip() for word in words], list(words[0])]
    candidates.append([axis[0].name.rpartition("/")[2] if axis else "" for axis in data.dims])
    return next(names for names in candidates if len(names) == data.ndim)


def _unit(data: h5py.Dataset) -> str | None:
    return next(iter(texts(data.attrs.get("units"))), None)
