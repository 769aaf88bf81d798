"""Colours for labels that can be told apart."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
from napari.utils.colormaps import CyclicLabelColormap
from numpy.typing import NDArray

# Labels are bytes, and each gets a colour of its own.
_COUNT = 255
# Yellow, blue, red, green, magenta, cyan, orange, white: no two share a name.
_FIRST = ("ffe119", "2f6bff", "f01e1e", "1fb838", "f032e6", "30e0e8", "ff8c1a", "f5f5f5")
_DIMMEST = 40  # the CIELAB lightness below which a colour is lost on a dark image


def label_colours(features: Any = None) -> CyclicLabelColormap:
    """A colour for each label, and none for the background among the clusters in `features`."""
    colours = np.ones((_COUNT + 1, 4))
    colours[0], colours[1:, :3] = 0, _palette()
    if features is not None and len(features["index"]) > 1:
        colours[background(features), 3] = 0
    return CyclicLabelColormap(colors=colours)


def background(features: Any) -> int:
    """The darkest cluster, as in fluorescence; or the brightest if that is the larger."""
    labels, sizes, means = (np.asarray(features[name]) for name in ("index", "size", "mean"))
    return int(labels[max(means.argmin(), means.argmax(), key=sizes.__getitem__)])


@functools.cache
def _palette() -> NDArray[np.float64]:
    """Each colour is as far in CIELAB as can be from all before it.

    After Glasbey, van der Heijden, Toh and Gray (2007), doi:10.1002/col.20327.
    """
    from skimage.color import rgb2lab

    grid = np.array(list(itertools.product(np.linspace(0, 1, 10), repeat=3)))
    first = np.array([list(bytes.fromhex(colour)) for colour in _FIRST]) / 255
    rgb = np.vstack([first, grid[rgb2lab(grid)[:, 0] > _DIMMEST]])
    lab, nearest, chosen = rgb2lab(rgb), np.full(len(rgb), np.inf), []
    for number in range(_COUNT):
        chosen.append(number if number < len(first) else int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(lab - lab[chosen[-1]], axis=1))
    return rgb[chosen]
