"""Colour mosaics: four planes, each of one colour, interleaved in squares of 2x2 pixels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from napari_nlpca._stacks.axes import Layout

#: The rows and columns of each plane. Which colour is where does not matter.
PLANES = tuple((slice(row, None, 2), slice(col, None, 2)) for row in (0, 1) for col in (0, 1))


def check_mosaic(layout: Layout) -> None:
    """Refuse an image that cannot be a mosaic."""
    if "S" in layout.axes and layout.shape[layout.axes.index("S")] > 1:
        raise ValueError(
            f"bayer=True is for raw mosaics, with one value a pixel, but an image of shape "
            f"{layout.shape} with axes {layout.axes} already has colours. Leave bayer off."
        )
    if min(layout.frame_shape) < 2:
        raise ValueError(
            f"A Bayer mosaic needs frames of at least 2x2 pixels; got {layout.frame_shape}."
        )


def pooled(frames: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """All the planes, cut to one shape, as frames for one estimate: they share one sensor."""
    rows, cols = (side // 2 for side in frames[0].shape)
    if not rows or not cols:
        raise ValueError(
            f"A region of {frames[0].shape} pixels lacks some of the mosaic's colours. Widen it."
        )
    return [frame[plane][:rows, :cols] for plane in PLANES for frame in frames]
