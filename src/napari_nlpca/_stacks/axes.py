"""Which axes of an array are the frame, which are channels and which count frames."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._colour import frame_axes
from napari_nlpca._stacks.arrays import fetch
from napari_nlpca._stacks.limits import MAX_AXES, MAX_CHANNELS, MAX_FRAMES, MAX_SIDE
from napari_nlpca._text import shown

#: The position of a frame along every axis but Y and X, in the array's order.
FrameIndex = tuple[int, ...]
#: An index into the whole array.
Key = tuple[int | slice, ...]

ALL = slice(None)
#: The axes that can be denoised together.
JOINT = "TZCS"


def check_axes(axes: object) -> str:
    """`axes` in upper case, refused unless it could describe some image."""
    if not isinstance(axes, str):
        raise TypeError(f"axes must be text with one letter an axis, such as 'TYX'; got {axes!r}.")
    letters = axes.upper()
    if not (axes.isascii() and axes.isalpha()):
        raise ValueError(f"axes must be one letter an axis, such as 'TYX'; got {axes!r}.")
    if "Y" not in letters or "X" not in letters:
        raise ValueError(
            f"axes must include Y and X, the rows and columns of a frame; got {axes!r}."
        )
    for letter in "YXCST":
        if letters.count(letter) > 1:
            raise ValueError(f"axes may name {letter} only once; got {axes!r}.")
    return letters


def check_joint(joint: object) -> str:
    """`joint` in upper case and in the order of `JOINT`, refused unless it has only its letters."""
    wanted = (
        "joint must be the letters of the axes to denoise together, from T, Z, C and S, each at "
        f"most once, such as 'Z' or 'TC'; or '' for frame by frame. Got {shown(joint)}."
    )
    if not isinstance(joint, str):
        raise TypeError(wanted)
    letters = "".join(letter for letter in JOINT if letter in joint.upper())
    if len(letters) != len(joint) or not joint.isascii():
        raise ValueError(wanted)
    return letters


def _guess(shape: tuple[int, ...], joint: str = "") -> str:
    frame = frame_axes(shape)
    leading = len(shape) - len(frame)
    if len(shape) == 3 and len(joint) == 1 and (leading or joint == "C"):
        return joint + frame if leading else "YXC"
    return ("T" if leading == 1 else "Q" * leading) + frame


@dataclasses.dataclass(frozen=True)
class Layout:
    """An array seen as channels, each a run of 2-D frames.

    Channels are numbered over the ``C`` and ``S`` axes, and the frames of a channel over all the
    others, both in the array's order. Alpha is no channel.
    """

    shape: tuple[int, ...]
    axes: str
    guessed: bool = False

    @classmethod
    def of(cls, shape: Sequence[int], axes: str | None = None, joint: str = "") -> Self:
        """Check `axes` against `shape`, or guess them as napari does. They must include `joint`."""
        shape = tuple(int(length) for length in shape)
        if len(shape) < 2:
            raise ValueError(
                f"An image needs at least 2 dimensions; got a {len(shape)}-D array of shape "
                f"{shape}. Reshape it to (rows, columns)."
            )
        if 0 in shape:
            raise ValueError(f"The image is empty: its shape is {shape}.")
        letters = _guess(shape, joint) if axes is None else check_axes(axes)
        if len(letters) != len(shape):
            raise ValueError(
                f"axes={axes!r} names {len(letters)} axes, but the image has {len(shape)}, with "
                f"shape {shape}. Give one letter an axis, such as {_guess(shape)!r}."
            )
        for letter in joint:
            if letters.count(letter) != 1:
                raise ValueError(
                    f"joint={joint!r} needs one {letter} axis, but the image, of shape {shape}, "
                    f"{'was taken to have' if axes is None else 'has'} the axes {letters}. Name "
                    "its axes, one letter each, or choose from those it has."
                )
        layout = cls(shape, letters, axes is None)
        for what, count, limit in (
            ("axes", len(shape), MAX_AXES),
            ("pixels along one side of a frame", max(layout.frame_shape), MAX_SIDE),
            ("channels", layout.channels, MAX_CHANNELS),
            ("frames", layout.planes, MAX_FRAMES),
        ):
            if count > limit:
                raise ValueError(
                    f"An image of shape {shape} with axes {letters} has {count:,} {what}; the "
                    f"limit is {limit:,}. Check the axes, or work on a part at a time."
                )
        return layout

    @property
    def frame_shape(self) -> tuple[int, int]:
        """Rows and columns of a frame."""
        return self.shape[self.axes.index("Y")], self.shape[self.axes.index("X")]

    @property
    def outer_axes(self) -> str:
        """The letters of the axes that a frame index runs over."""
        return self.axes.replace("Y", "").replace("X", "")

    @property
    def outer_places(self) -> tuple[int, ...]:
        """The numbers of the axes that a frame index runs over."""
        return tuple(place for place, axis in enumerate(self.axes) if axis not in "YX")

    @property
    def outer_shape(self) -> tuple[int, ...]:
        """The lengths of the axes that a frame index runs over."""
        return tuple(self.shape[place] for place in self.outer_places)

    @property
    def has_alpha(self) -> bool:
        """Whether there is a fourth colour sample, which is left alone."""
        return "S" in self.axes and self.shape[self.axes.index("S")] == 4

    @property
    def channels(self) -> int:
        """How many channels are denoised."""
        return math.prod(self._lengths(channels=True))

    @property
    def frames(self) -> int:
        """How many frames each channel has."""
        return math.prod(self._lengths(channels=False))

    @property
    def planes(self) -> int:
        """How many frames there are in all, those of alpha included."""
        return math.prod(self.outer_shape)

    @property
    def neighbor_axis(self) -> int | None:
        """The place in a frame index of ``T``, else of the innermost axis that counts frames.

        Axes of length 1 are passed over: formats with fixed axes give a volume a ``T`` of one.
        """
        letters, lengths = self.outer_axes, self.outer_shape
        places = [p for p, axis in enumerate(letters) if axis not in "CS" and lengths[p] > 1]
        return max(places, key=lambda place: (letters[place] == "T", place), default=None)

    def frame_index(self, number: int, channel: int = 0) -> FrameIndex:
        """The index of frame `number` of `channel`."""
        of_frame = iter(unravel(number, self._lengths(channels=False)))
        of_channel = iter(unravel(channel, self._lengths(channels=True)))
        return tuple(next(of_channel if axis in "CS" else of_frame) for axis in self.outer_axes)

    def frame_indices(self) -> Iterator[FrameIndex]:
        """Every frame in order, those of alpha included."""
        return itertools.product(*map(range, self.outer_shape))

    def channel_of(self, index: FrameIndex) -> int | None:
        """The channel that a frame belongs to, or None for alpha."""
        positions = [p for p, axis in zip(index, self.outer_axes, strict=True) if axis in "CS"]
        channel = 0
        for position, length in zip(positions, self._lengths(channels=True), strict=True):
            if position >= length:
                return None
            channel = channel * length + position
        return channel

    def around(self, index: FrameIndex, reach: int) -> list[FrameIndex]:
        """The frames up to `reach` away on each side of a frame, without that frame."""
        place = self.neighbor_axis
        if place is None:
            return []
        here = index[place]
        near = range(max(here - reach, 0), min(here + reach + 1, self.outer_shape[place]))
        return [(*index[:place], other, *index[place + 1 :]) for other in near if other != here]

    @property
    def pairs(self) -> int:
        """Into how many pairs of neighbours a channel divides. An odd frame out counts as one."""
        return self._halved().frames

    def pair(self, number: int, channel: int = 0) -> list[FrameIndex]:
        """The one or two frames of a pair."""
        index, place = self._halved().frame_index(number, channel), self.neighbor_axis
        if place is None:
            return [index]
        both = range(self.outer_shape[place])[2 * index[place] :][:2]
        return [(*index[:place], position, *index[place + 1 :]) for position in both]

    def key(self, index: FrameIndex, rows: slice = ALL, cols: slice = ALL) -> Key:
        """The index into the array of a frame, or of a part of it."""
        outer = iter(index)
        return tuple(
            rows if axis == "Y" else cols if axis == "X" else next(outer) for axis in self.axes
        )

    def oriented(self, frame: NDArray[Any]) -> NDArray[Any]:
        """Turn a frame from the array's order of axes to (Y, X), or back."""
        return frame.T if self.axes.index("X") < self.axes.index("Y") else frame

    def read(
        self, image: Any, index: FrameIndex, rows: slice = ALL, cols: slice = ALL
    ) -> NDArray[Any]:
        """A frame or a part of it, as (Y, X) in the image's own type. It may be a view."""
        return self.oriented(np.asarray(fetch(image, self.key(index, rows, cols))))

    def _halved(self) -> Self:
        shape = list(self.shape)
        if self.neighbor_axis is not None:
            axis = self.outer_places[self.neighbor_axis]
            shape[axis] = (shape[axis] + 1) // 2
        return dataclasses.replace(self, shape=tuple(shape))

    def _lengths(self, *, channels: bool) -> list[int]:
        return [
            3 if axis == "S" and length == 4 else length
            for length, axis in zip(self.outer_shape, self.outer_axes, strict=True)
            if (axis in "CS") == channels
        ]


def unravel(number: int, lengths: Sequence[int]) -> tuple[int, ...]:
    """The position of item `number` in a row-major grid."""
    return tuple(map(int, np.unravel_index(number, lengths)))
