"""Steps along axes, in units named as OME-Zarr names them, which napari understands too."""

from __future__ import annotations

import math
from typing import Any, NamedTuple


class Spellings(NamedTuple):
    ome: str
    imagej: str
    aliases: tuple[str, ...] = ()


LENGTHS = {
    "picometer": Spellings("pm", "pm"),
    "angstrom": Spellings("Å", "angstrom", ("\\u00c5", "\\u212b", "a")),
    "nanometer": Spellings("nm", "nm", ("nanometre",)),
    "micrometer": Spellings("µm", "micron", ("um", "\\u00b5m", "\\u03bcm", "micrometre")),
    "millimeter": Spellings("mm", "mm", ("millimetre",)),
    "centimeter": Spellings("cm", "cm", ("centimetre",)),
    "meter": Spellings("m", "meter", ("metre",)),
    "inch": Spellings("in", "inch", ("inches",)),
}
DURATIONS = {
    "nanosecond": Spellings("ns", "ns"),
    "microsecond": Spellings("µs", "us", ("usec", "\\u00b5s")),
    "millisecond": Spellings("ms", "ms", ("msec",)),
    "second": Spellings("s", "sec"),
    "minute": Spellings("min", "min"),
    "hour": Spellings("h", "hour", ("hr",)),
    "day": Spellings("d", "day"),
}
UNITS = LENGTHS | DURATIONS

_NAMES = {
    spelling.casefold(): name
    for name, unit in UNITS.items()
    for spelling in (name, f"{name}s", unit.ome, unit.imagej, f"{unit.imagej}s", *unit.aliases)
}


class Step(NamedTuple):
    """The distance or the time from one index of an axis to the next."""

    size: float
    unit: str | None


def valid_steps(**stated: tuple[Any, Any]) -> dict[str, Step]:
    """Of the ``(size, unit)`` that a header states for each axis letter, those that make sense.

    Programs write 0, nothing or nonsense where they know no size. A unit that is unknown, or of
    the wrong kind for its axis, is dropped.
    """
    steps = {}
    for letter, (size, unit) in stated.items():
        try:
            size = float(size)
        except (TypeError, ValueError, OverflowError):
            continue
        name = _NAMES.get(str(unit).strip().casefold())
        if name not in (DURATIONS if letter == "T" else LENGTHS):
            name = None
        if math.isfinite(size) and size > 0 and (size, name) != (1, None):
            steps[letter] = Step(size, name)
    return steps
