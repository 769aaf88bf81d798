"""What the axes of a layer mean, from its own labels or from the file that it was read from."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from napari.layers import Image, Layer

from napari_nlpca._stacks.axes import Layout

from ._geometry import pixels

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
_NOUNS = {"T": "time point", "Z": "plane", "C": "channel", "S": "colour"}


class FoundAxes(NamedTuple):
    """One letter an axis, and where the letters came from, as the end of a sentence."""

    letters: str
    origin: str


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
    for letters in (layer.metadata.get("axes"), named + colour):
        if _fits(letters, layer) and set(letters) != set("QYX"):
            return FoundAxes(letters.upper(), "as the layer says")

    leading = layer.ndim - 2
    if leading and (found := _file_axes(layer)) is not None and _fits(found.letters, layer):
        return found
    # With no T among several axes, neighbours come from the innermost, as they do for an array.
    guess = "T" if leading == 1 else "Z".rjust(leading, "Q") if leading else ""
    return FoundAxes(guess + "YX" + colour, "which is a guess" if leading else "")


def source_file(layer: Image) -> Path | None:
    """The file from which the command line would read pixels of the layer's shape, if any."""
    from napari_nlpca._files import FileError, open_image

    if layer.source.path is None:
        return None
    try:
        shape = open_image(layer.source.path).data.shape
    except FileError:
        return None
    return Path(layer.source.path).resolve() if shape == tuple(pixels(layer).shape) else None


def describe(layout: Layout) -> str:
    """The layout in words, such as "8 time points, 2 channels" and the size of a frame."""
    counts = [
        f"{length:,} {_NOUNS.get(letter, 'frame')}{'s' * (length != 1)}"
        for letter, length in zip(layout.outer_axes, layout.outer_shape, strict=True)
    ]
    height, width = layout.frame_shape
    return ", ".join([*counts, f"{height} \N{MULTIPLICATION SIGN} {width} pixels"])


def _fits(letters: object, layer: Layer) -> bool:
    if not isinstance(letters, str):
        return False
    try:
        Layout.of(pixels(layer).shape, letters)
    except ValueError:
        return False
    return not getattr(layer, "rgb", False) or letters[-1].upper() in "CS"


def _file_axes(layer: Layer) -> FoundAxes | None:
    """napari's TIFF reader drops the axes, so read the header again."""
    from napari_nlpca._files import FileError, open_image

    if layer.source.path is None:
        return None
    try:
        source = open_image(layer.source.path)
    except FileError:  # another plugin's format, or the file has gone
        return None
    named = list(zip(source.axes, source.data.shape, strict=True))
    shape = tuple(pixels(layer).shape)
    if source.data.shape != shape:  # readers differ on axes of length 1
        named = [(letter, length) for letter, length in named if length > 1]
    if tuple(length for _, length in named) != shape:
        return None
    origin = "which is a guess" if "?" in source.stated_axes else "as the file says"
    return FoundAxes("".join(letter for letter, _ in named), origin)
