"""What the axes of a layer mean, from its own labels or from the file that it was read from."""

from __future__ import annotations

import re
from typing import NamedTuple

from napari.layers import Image, Layer

from napari_nlpca._stacks.axes import Layout

from ._geometry import pixels
from ._header import header_of

_LETTERS = {
    "time": "T",
    "frame": "T",
    "depth": "Z",
    "plane": "Z",
    "slice": "Z",
    "ch": "C",
    "channel": "C",
    "channels": "C",
    "row": "Y",
    "col": "X",
    "column": "X",
}
GUESS = "which is a guess"
_NOUNS = {"T": "time point", "Z": "plane", "C": "channel", "S": "colour"}


class FoundAxes(NamedTuple):
    """One letter an axis, and where the letters came from, as the end of a sentence."""

    letters: str
    origin: str

    def for_joint(self, joint: str) -> str:
        """The letters. As for an array, one guessed outer axis takes the letter in `joint`."""
        named = joint.upper().replace("S", "")
        lone = self.origin == GUESS and self.letters.removesuffix("S")[1:] == "YX"
        return named + self.letters[1:] if lone and named in ("T", "Z", "C") else self.letters


def check_image_layer(layer: object) -> Image:
    """`layer` without napari's plugin proxy, refused unless it is an Image layer."""
    if isinstance(layer, Image):
        return getattr(layer, "__wrapped__", layer)
    if isinstance(layer, Layer):
        raise TypeError(
            f"layer must be an Image layer; got the {layer.__class__.__name__} layer "
            f"{layer.name!r}, which holds no intensities. Pass the image that it was made from."
        )
    raise TypeError(
        f"layer must be an Image layer, such as viewer.layers[0]; got {type(layer).__name__}. "
        "For an array, use napari_nlpca.denoise or napari_nlpca.cluster_labels."
    )


def find_axes(layer: Layer) -> FoundAxes:
    """The axes that the layer states, else those that its file states, else a guess."""
    colour = "S" * getattr(layer, "rgb", False)
    labels = [str(label).strip() for label in layer.axis_labels]
    named = "".join(_LETTERS.get(t.casefold(), t.upper() if len(t) == 1 else "?") for t in labels)
    named = "".join(letter if letter.isalpha() else "Q" for letter in named)
    # napari's own labels are numbers, so some axes may be named and the frame's not.
    if set(named) != {"Q"} and named.endswith("QQ"):
        named = named[:-2] + "YX"
    stated = layer.metadata.get("axes")
    stated = stated if isinstance(stated, str) else ""
    for letters in (stated, named + colour, _once_split(stated, layer)):
        if letters and _fits(letters, layer) and set(letters) != set("QYX"):
            return FoundAxes(letters.upper(), "as the layer says")

    leading = layer.ndim - 2
    if leading and (found := _file_axes(layer)) is not None and _fits(found.letters, layer):
        return found
    # With no T among several axes, neighbours come from the innermost, as they do for an array.
    guess = "T" if leading == 1 else "Z".rjust(leading, "Q") if leading else ""
    return FoundAxes(guess + "YX" + colour, GUESS if leading else "")


def describe(layout: Layout) -> str:
    """The layout in words, such as "8 time points, 2 channels" and the size of a frame."""
    counts = map(counted, layout.outer_shape, layout.outer_axes)
    height, width = layout.frame_shape
    return ", ".join([*counts, f"{height} \N{MULTIPLICATION SIGN} {width} pixels"])


def counted(length: int, letter: str) -> str:
    """The length of an axis in words, such as "32 planes"."""
    return f"{length:,} {_NOUNS.get(letter, 'frame')}{'s' * (length != 1)}"


def _once_split(stated: str, layer: Layer) -> str:
    """What is left of `stated` if the layer is one channel of the image that they describe."""
    if re.search(r" layer \d+$", layer.name) and stated[-1:] != "S":
        return stated[1:]  # napari's Split Stack takes the first axis, whatever it is
    return re.sub("[CS]", "", stated.upper(), count=1)


def _fits(letters: str, layer: Layer) -> bool:
    try:
        Layout.of(pixels(layer).shape, letters)
    except ValueError:
        return False
    return not getattr(layer, "rgb", False) or letters[-1].upper() in "CS"


def _file_axes(layer: Layer) -> FoundAxes | None:
    """napari's TIFF reader drops the axes, so read the header again."""
    if (source := header_of(layer)) is None:
        return None
    stated = list(zip(source.axes, source.data.shape, strict=True))
    # Readers differ on axes of length 1, and may give each channel a layer.
    long = [(letter, length) for letter, length in stated if length > 1]
    for named in (
        stated,
        long,
        *([p for p in each if p[0] not in "CS"] for each in (stated, long)),
    ):
        if tuple(length for _, length in named) == tuple(pixels(layer).shape):
            origin = GUESS if "?" in source.stated_axes else "as the file says"
            return FoundAxes("".join(letter for letter, _ in named), origin)
    return None
