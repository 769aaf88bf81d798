"""How an image was taken: what a result keeps of its input, beyond axes, steps and channel names.

OME-XML has a place for all of it. OME-Zarr and ImageJ TIFF have one only for colours and origins,
so they also hold this JSON object under the key `napari-nlpca acquisition`: among the group's
attributes, or among ImageJ's properties. It is left out if nothing is known.

| Key | Value |
| --- | --- |
| `format`, `version` | `"napari-nlpca acquisition"`, 1 |
| `name` | The image's name in its input |
| `position` | Its well, site or stage position |
| `channels` | For each channel, its `colour` as `RRGGBB`, and `excitation` and `emission` in nm |
| `origin` | By axis letter, a coordinate and its unit |
| `date` | When it was begun, in ISO 8601 |
| `times` | The seconds to each time point |
"""

from __future__ import annotations

import dataclasses
import datetime
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from napari_nlpca._files.units import Step, finite, valid_origin
from napari_nlpca._text import check_header

FORMAT = "napari-nlpca acquisition"
VERSION = 1


class Light(NamedTuple):
    """A channel's display colour as ``RRGGBB``, and its wavelengths in nanometres."""

    colour: str | None = None
    excitation: float | None = None
    emission: float | None = None


@dataclasses.dataclass(frozen=True)
class Acquisition:
    """Whatever is not known is empty.

    Attributes
    ----------
    name
        The image's own name in its file.
    position
        Its well, site or stage position, such as ``"B02 site 1"``.
    lights
        One for each channel.
    origin
        Where the file places it, by axis letter: its first pixel or, for a microscope, the stage.
    date
        When it was begun.
    times
        The seconds from then to each index of T.
    planes
        The times and places that OME-XML gives single planes, by their indices of T, C and Z.
    """

    name: str = ""
    position: str = ""
    lights: Sequence[Light] = ()
    origin: Mapping[str, Step] = dataclasses.field(default_factory=dict)
    date: datetime.datetime | None = None
    times: Sequence[float] = ()
    planes: Mapping[tuple[int, ...], Mapping[str, str]] = dataclasses.field(default_factory=dict)

    @property
    def title(self) -> str:
        """The name and the position in one, for a format or a list that has room for only one."""
        if self.position in self.name:
            return self.name
        return f"{self.name} ({self.position})" if self.name else self.position

    def fitted(self, sizes: Mapping[str, int]) -> Acquisition:
        """The part that still holds for an array with these `sizes`, by axis letter."""
        lit = len(self.lights) == sizes.get("C", 1) and any(map(any, self.lights))
        return dataclasses.replace(
            self,
            lights=self.lights if lit else (),
            times=self.times if len(self.times) == sizes.get("T", 1) else (),
        )

    def without(self, letters: Iterable[str]) -> Acquisition:
        """The part that still holds when the axes `letters` turn out to be something else."""
        letters = set(letters)
        return dataclasses.replace(
            self,
            lights=() if "C" in letters else self.lights,
            origin={letter: at for letter, at in self.origin.items() if letter not in letters},
            times=() if "T" in letters else self.times,
            planes={} if letters else self.planes,
        )

    def to_dict(self) -> dict[str, Any] | None:
        """The JSON object, or None if it would say nothing."""
        content = {
            "name": self.name,
            "position": self.position,
            "channels": [light._asdict() for light in self.lights],
            "origin": {letter: list(at) for letter, at in self.origin.items()},
            "date": self.date and self.date.isoformat(),
            "times": list(self.times),
        }
        return {"format": FORMAT, "version": VERSION} | content if any(content.values()) else None

    @classmethod
    def from_dict(cls, content: Any) -> Acquisition | None:
        """Read the JSON object. One that is damaged or newer is no reason to refuse the pixels."""
        try:
            stated = check_header(content, FORMAT, VERSION)
            return cls(
                str(stated["name"]),
                str(stated["position"]),
                [valid_light(**channel) for channel in stated["channels"]],
                valid_origin(**stated["origin"]),
                valid_date(stated["date"]),
                valid_times(stated["times"]),
            )
        except (ValueError, TypeError, KeyError):
            return None


def valid_light(colour: Any = None, excitation: Any = None, emission: Any = None) -> Light:
    """What makes sense of a header's wavelengths and colour: six hex digits, or three bytes."""
    if isinstance(colour, tuple) and all(part in range(256) for part in colour):
        colour = bytes(map(int, colour)).hex()
    digits = re.fullmatch("#?([0-9A-Fa-f]{6})", str(colour))
    lengths = (round(finite(length) or 0, 6) for length in (excitation, emission))
    return Light(digits[1].upper() if digits else None, *(nm if nm > 0 else None for nm in lengths))


def valid_date(stated: Any) -> datetime.datetime | None:
    """The moment that a header gives in ISO 8601, if it does."""
    try:
        return datetime.datetime.fromisoformat(str(stated).strip())
    except ValueError:
        return None


def valid_times(stated: Iterable[Any]) -> tuple[float, ...]:
    """A header's times if each is a number, and later than the last. Else they are no times."""
    times = [-math.inf]
    for time in map(finite, stated):
        if time is None or round(time, 9) <= times[-1]:
            return ()
        times.append(round(time, 9))
    return tuple(times[1:])
