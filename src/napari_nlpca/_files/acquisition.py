"""What a file says of how an image was taken, beyond its axes and steps. Results keep it."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from napari_nlpca._files.units import Step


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
        Where its first pixel lies, by axis letter. Each has its own unit, and may be negative.
    date
        When it was begun.
    times
        The seconds from then to each index of T.
    """

    name: str = ""
    position: str = ""
    lights: Sequence[Light] = ()
    origin: Mapping[str, Step] = dataclasses.field(default_factory=dict)
    date: datetime.datetime | None = None
    times: Sequence[float] = ()

    @property
    def title(self) -> str:
        """The name and the position in one, for a format or a list that has room for only one."""
        if self.position in self.name:
            return self.name
        return f"{self.name} ({self.position})" if self.name else self.position

    def fitted(self, sizes: Mapping[str, int]) -> Acquisition:
        """The part that still holds for an array with these `sizes`, by axis letter."""
        return dataclasses.replace(
            self,
            lights=self.lights if len(self.lights) == sizes.get("C", 1) else (),
            origin={letter: at for letter, at in self.origin.items() if letter in "ZYX"},
            times=self.times if len(self.times) == sizes.get("T", 1) else (),
        )
