"""Steps along axes, in units named as OME-Zarr names them, which napari understands too."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Unit(NamedTuple):
    """How OME-XML and ImageJ spell a unit, its size in metres or seconds, and other spellings."""

    ome: str
    imagej: str
    size: float
    aliases: tuple[str, ...] = ()


LENGTHS = {
    "picometer": Unit("pm", "pm", 1e-12),
    "angstrom": Unit("Å", "angstrom", 1e-10, ("\\u00c5", "\\u212b", "a")),
    "nanometer": Unit("nm", "nm", 1e-9, ("nanometre",)),
    "micrometer": Unit("µm", "micron", 1e-6, ("um", "\\u00b5m", "\\u03bcm", "micrometre")),
    "millimeter": Unit("mm", "mm", 1e-3, ("millimetre",)),
    "centimeter": Unit("cm", "cm", 1e-2, ("centimetre",)),
    "meter": Unit("m", "meter", 1, ("metre",)),
    "inch": Unit("in", "inch", 0.0254, ("inches",)),
}
DURATIONS = {
    "nanosecond": Unit("ns", "ns", 1e-9),
    "microsecond": Unit("µs", "us", 1e-6, ("usec", "\\u00b5s")),
    "millisecond": Unit("ms", "ms", 1e-3, ("msec",)),
    "second": Unit("s", "sec", 1),
    "minute": Unit("min", "min", 60),
    "hour": Unit("h", "hour", 3600, ("hr",)),
    "day": Unit("d", "day", 86_400),
}
UNITS = LENGTHS | DURATIONS
# How far from their median gaps may be, to count as even or as usual. Both are chosen.
_EVEN, _USUAL = 0.1, 0.25

_NAMES = {
    spelling.casefold(): name
    for name, unit in UNITS.items()
    for spelling in (name, f"{name}s", unit.ome, unit.imagej, f"{unit.imagej}s", *unit.aliases)
}


class Step(NamedTuple):
    """The distance or the time from one index of an axis to the next."""

    size: float
    unit: str | None


def finite(stated: Any) -> float | None:
    """The number that a header states, if it is one."""
    try:
        # Seven digits of a 32-bit float are the file's; the others would come from widening it.
        number = float(f"{stated:.7g}" if isinstance(stated, np.float32) else stated)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def valid_origin(**stated: tuple[Any, Any]) -> dict[str, Step]:
    """Of the ``(coordinate, unit)`` that a header states for each axis letter, the numbers.

    A unit that is unknown, or of the wrong kind for its axis, is dropped.
    """
    origin = {}
    for letter, (value, unit) in stated.items():
        name = _NAMES.get(str(unit).strip().casefold())
        if (number := finite(value)) is not None:
            fits = name in (DURATIONS if letter == "T" else LENGTHS)
            origin[letter] = Step(number, name if fits else None)
    return origin


def valid_steps(**stated: tuple[Any, Any]) -> dict[str, Step]:
    """Of the ``(size, unit)`` that a header states for each axis letter, those that make sense.

    Programs write 0, nothing or nonsense where they know no size.
    """
    steps = valid_origin(**stated).items()
    return {letter: step for letter, step in steps if step.size > 0 and step != (1, None)}


def micrometers(meters: Any) -> tuple[str | None, str]:
    """A length that a header states in metres, as a size and a unit for `valid_steps`."""
    number = finite(meters)
    return None if number is None else f"{number * 1e6:.15g}", "µm"


def convert(step: Step | None, unit: str | None) -> float | None:
    """The size of `step` in `unit`; None if only one of them has a unit."""
    if step is None or step.unit == unit:
        return None if step is None else step.size
    if step.unit is None or unit is None:
        return None
    return finite(f"{step.size * UNITS[step.unit].size / UNITS[unit].size:.15g}")


def as_resolution(step: Step) -> Step | None:
    """`step` in a unit in which TIFF's ratio of 32-bit integers holds it, if there is one."""
    for unit in (step.unit, "micrometer", "nanometer", "picometer", "meter"):
        if 2**-31 < (size := convert(step, unit) or 0) < 2**31:
            return Step(size, unit)
    return None


def usual_gap(places: Sequence[float]) -> tuple[float | None, bool]:
    """The gap that three in four of successive `places` roughly have, and whether all are even."""
    with np.errstate(all="ignore"):
        gaps = np.diff(places)
        if not gaps.size:
            return None, True
        median = float(np.median(gaps))
        usual = gaps[abs(gaps - median) <= _USUAL * abs(median)]
        if usual.size < 0.75 * gaps.size:
            return None, False
        # The median has the file's own digits, but a coarse clock rounds it off.
        gap = median if math.isclose(median, usual.mean(), rel_tol=1e-3) else float(usual.mean())
        return round(abs(gap), 9), bool((abs(gaps - median) <= _EVEN * abs(median)).all())


def even_step(letter: str, places: Sequence[Step | None]) -> dict[str, Step]:
    """The step along the axis `letter`, if its `places` are all known and evenly spaced."""
    known = [place for place in places if place]
    if len(known) < len(places) or len({place.unit for place in known}) != 1:
        return {}
    # Rounding is to a billionth of the unit, which in metres would be coarse.
    scale = abs(known[-1].size - known[0].size) or 1
    gap, even = usual_gap([place.size / scale for place in known])
    return valid_steps(**{letter: (f"{gap * scale:.7g}", known[0].unit)}) if gap and even else {}
