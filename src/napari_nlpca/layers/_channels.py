"""Layers that are the channels of one image, and their pixels as one array."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from napari_nlpca._stacks.arrays import as_image, fetch

from ._axes import check_image_layer, find_axes
from ._geometry import pixels, same_place
from ._header import address_of, header_of
from ._roles import is_preview, sources_of

#: The blendings with which a layer is mixed into those below it, as a channel is.
MIXING = ("additive", "minimum", "multiplicative")


class Stacked:
    """Arrays of one shape as one, whose first axis counts them. Nothing is copied."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self._arrays = arrays
        self.shape = (len(arrays), *arrays[0].shape)
        self.ndim = len(self.shape)
        self.dtype = np.result_type(*(array.dtype for array in arrays))

    def __getitem__(self, key: Any) -> NDArray[Any]:
        channel, *inner = key if isinstance(key, tuple) else (key,)
        if isinstance(channel, slice):
            return np.stack([self[(c, *inner)] for c in range(self.shape[0])[channel]])
        return np.asarray(fetch(self._arrays[channel], tuple(inner)), self.dtype)


def image_of(layers: Sequence[Image]) -> Any:
    """The pixels of one layer, or of several channel layers with a leading channel axis."""
    arrays = [as_image(pixels(layer), f"The layer '{layer.name}'") for layer in layers]
    return arrays[0] if len(arrays) == 1 else Stacked(arrays)


def channel_axis(layers: Sequence[Image]) -> str:
    """What `image_of` puts before the layers' own axes."""
    return "C" * (len(layers) > 1)


def channel_title(layers: Sequence[Image], channel: int) -> str:
    """What a user calls one channel of `image_of`."""
    layer = layers[channel if len(layers) > 1 else 0]
    if len(layers) > 1 or not set(find_axes(layer).letters) & set("CS"):
        return f"'{layer.name}'"
    header = header_of(layer)
    names = (header and header.channel_names) or ("red", "green", "blue") * layer.rgb
    return f"'{layer.name}', channel {names[channel] if channel < len(names) else channel}"


def check_channel_layers(layers: Any) -> list[Image]:
    """One Image layer or several as a list, refused unless they can be channels of one image."""
    several = isinstance(layers, Iterable) and not hasattr(layers, "shape")
    checked = list(map(check_image_layer, layers if several else [layers]))
    if not checked:
        raise ValueError("There is no layer to work on: the list of layers is empty.")
    first = checked[0]
    for other in checked[1:]:
        if first.rgb or not same_place(first, other):
            cause = "are in colour" if first.rgb else "differ in shape, scale or position"
            raise ValueError(
                f"'{first.name}' and '{other.name}' cannot be channels of one image: they {cause}. "
                "Work on one at a time."
            )
    return checked


def channels_of(layer: Image, layers: Iterable[Layer]) -> list[Image]:
    """The composite that `layer` is a channel of, in its file's order; else just `layer`.

    Its layers lie in one place and come from one image of one file, if from any. Unless the file
    numbers them, all but the lowest are mixed into those below.
    """
    if sources_of(layer) or set(find_axes(layer).letters) & set("CS"):
        return [layer]
    home = _home(layer)
    groups: list[dict[int, Image]] = []
    for other in layers:
        made = not isinstance(other, Image) or is_preview(other) or sources_of(other)
        if made or other.dtype.kind == "b" or _home(other) != home or not same_place(layer, other):
            continue
        number = getattr(address_of(other), "channel", None)
        if not groups or (other.blending not in MIXING if number is None else number in groups[-1]):
            groups.append({})
        groups[-1][len(groups[-1]) if number is None else number] = other
    own = next((group for group in groups if layer in group.values()), {0: layer})
    return [own[number] for number in sorted(own)]


def _home(layer: Layer) -> object:
    address = address_of(layer)
    return address and (list(address.paths), address.entry, address.image)
