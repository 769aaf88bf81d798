"""A channel's structured noise, which is found first, so that the rest is measured without it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import blank_mask
from napari_nlpca._estimation.structured import describe, find_steady, find_structured
from napari_nlpca._noise.model import STRUCTURED, NoiseModel, is_structured
from napari_nlpca._pipeline.structured import remove_structured
from napari_nlpca._stacks import bayer as mosaic
from napari_nlpca._stacks.axes import ALL, Layout

if TYPE_CHECKING:
    from napari_nlpca._stacks.noise import Crop

# Derived: in the mean of this many frames, a line as strong as the noise stands out by 5 sigmas.
_FRAMES = 24
_STRIP = 2**19  # Fitted, for speed: the most pixels that are read from each of them.


def structure_of(crops: Sequence[Crop], *, bayer: bool) -> NoiseModel:
    """A model with nothing but the structured noise of a sample."""
    place = crops[0].rows, crops[0].cols
    crops = [crop for crop in crops if (crop.rows, crop.cols) == place]
    plane = mosaic.PLANES[0] if bayer else (ALL, ALL)
    masks = [crop.mask[plane] for crop in crops if crop.mask is not None]
    found: dict[str, Any] = find_structured([crop.pixels[plane] for crop in crops], masks or None)
    return NoiseModel(kind="gaussian", **found)


def with_steady_lines(model: NoiseModel, image: Any, layout: Layout, channel: int) -> NoiseModel:
    """`model` with the lines of the scene that could be taken for its row or column noise."""
    numbers = np.unique(np.linspace(0, layout.frames - 1, _FRAMES).round().astype(int))

    def strips(turned: bool) -> Iterator[NDArray[Any]]:
        length, side = layout.frame_shape[:: -1 if turned else 1]
        width = max(_STRIP // length, 1)
        middle = slice(max(side - width, 0) // 2, (side + width) // 2)
        for number in numbers:
            index = layout.frame_index(int(number), channel)
            yield (
                layout.read(image, index, middle, ALL).T
                if turned
                else layout.read(image, index, ALL, middle)
            )

    rows, columns = (
        None if sigmas is None or len(numbers) < 2 else find_steady(strips(turned), sigmas)
        for sigmas, turned in ((model.row_noise, False), (model.column_noise, True))
    )
    return dataclasses.replace(model, steady_rows=rows, steady_columns=columns)


def without_structure(
    frames: list[NDArray[np.float64]], model: NoiseModel
) -> list[NDArray[np.float64]]:
    """`frames` less the structured noise of `model`."""
    if not is_structured(model):
        return frames
    return [remove_structured(frame, model, blank_mask(frame)) for frame in frames]


def with_structure(model: NoiseModel, structure: NoiseModel) -> NoiseModel:
    """`model` with the structured noise of another."""
    fields = {name: getattr(structure, name) for name in STRUCTURED}
    return dataclasses.replace(model, description=model.description + describe(structure), **fields)
