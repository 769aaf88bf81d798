"""A Shapes or Labels layer as a mask on the frames of an image."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes
from numpy.typing import NDArray

from ._geometry import Box, box_shape, pixels

Mask = NDArray[np.bool_]

_ELLIPSE_CORNERS = 64


@dataclasses.dataclass(frozen=True)
class Outlines:
    """The shapes of a layer as polygons on the frames of an image."""

    name: str
    polygons: Sequence[NDArray[Any]]
    #: The two axes of a frame in the array's order, and the part of them that holds the shapes.
    plane: Sequence[int]
    bounds: Box

    @classmethod
    def of(cls, shapes: Shapes, image: Image, axes: str) -> Self:
        """Note where `shapes` lie now. A shape marks the same place in every frame."""
        plane = sorted(axes.index(letter) for letter in "YX")
        point = [0.0] * max(shapes.ndim, image.ndim)
        polygons = [
            _outline(np.array([_carried(v, shapes, image, point)[plane] for v in vertices]), kind)
            for vertices, kind in zip(shapes.data, shapes.shape_type, strict=True)
            if kind not in ("line", "path")
        ]
        if not polygons:
            raise ValueError(f"Draw a rectangle, an ellipse or a polygon in '{shapes.name}'.")
        corners = np.vstack(polygons).round(6)
        bounds = tuple(
            slice(max(math.ceil(along.min()), 0), min(math.floor(along.max()) + 1, length))
            for along, length in zip(
                corners.T, np.take(pixels(image).shape, plane).tolist(), strict=True
            )
        )
        if min(box_shape(bounds)) < 1:
            raise ValueError(f"'{shapes.name}' covers no pixel of the image. Draw on the image.")
        return cls(shapes.name, polygons, plane, bounds)

    def within(self, box: Box) -> Box:
        """The frames of `box`, cut to the rectangle around the shapes."""
        spans = dict(zip(self.plane, self.bounds, strict=True))
        return tuple(spans.get(axis, span) for axis, span in enumerate(box))

    @cached_property
    def mask(self) -> Mask:
        """Which pixels of that rectangle are inside a shape."""
        corner = [span.start for span in self.bounds]
        return _filled([polygon - corner for polygon in self.polygons], box_shape(self.bounds))


def region_mask(
    region: Shapes | Labels, image: Image, axes: str, point: Sequence[float]
) -> Callable[[], Mask]:
    """Note where `region` lies on `image` now, and return the slower job of drawing the mask.

    A shape marks the same place in every frame. So do labels, as they are at the sliders'
    position `point`, unless they lie on the image pixel for pixel.
    """
    plane = sorted(axes.index(letter) for letter in "YX")
    shape = tuple(pixels(image).shape)
    frame_shape = shape[plane[0]], shape[plane[1]]

    if isinstance(region, Shapes):
        return partial(_filled, Outlines.of(region, image, axes).polygons, frame_shape)

    labels, corners = pixels(region), np.vstack([np.zeros(image.ndim), np.eye(image.ndim)])
    if tuple(labels.shape) == shape and all(
        np.allclose(region.data_to_world(corner), image.data_to_world(corner)) for corner in corners
    ):
        return lambda: np.asarray(labels) != 0

    origin = np.array(image.world_to_data(point))
    origin[plane] = 0
    start, *ends = (
        _carried(origin + step, image, region, point) for step in corners[[0, *np.add(plane, 1)]]
    )
    return partial(_resampled, labels, start, np.array(ends) - start, frame_shape)


def _carried(index: Any, source: Layer, target: Layer, point: Sequence[float]) -> NDArray[Any]:
    """A position in the data of `source`, in that of `target`. `point` gives any missing axes."""
    world = np.array(point, float)
    world[-source.ndim :] = source.data_to_world(index)
    return np.array(target.world_to_data(world))


def _outline(vertices: NDArray[Any], kind: str) -> NDArray[Any]:
    """A shape as a polygon. napari stores an ellipse as the four corners of its box."""
    if kind != "ellipse":
        return vertices
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)
    radii = (vertices[[1, 3]] - vertices[0]) / 2
    return vertices.mean(axis=0) + np.column_stack([np.cos(angles), np.sin(angles)]) @ radii


def _filled(outlines: Sequence[NDArray[Any]], shape: tuple[int, ...]) -> Mask:
    from skimage.draw import polygon

    mask = np.zeros(shape, bool)
    for outline in outlines:
        mask[polygon(outline[:, 0], outline[:, 1], shape)] = True
    return mask


def _resampled(
    labels: Any, start: NDArray[Any], steps: NDArray[Any], shape: tuple[int, int]
) -> Mask:
    """Where `labels` is not 0, at ``start + (row, column) @ steps``."""
    from scipy.ndimage import affine_transform

    moving = np.abs(steps).max(axis=0) > 1e-9
    key = [slice(None) if moves else round(at) for moves, at in zip(moving, start, strict=True)]
    if not all(isinstance(k, slice) or 0 <= k < n for k, n in zip(key, labels.shape, strict=True)):
        return np.zeros(shape, bool)
    marked = (np.asarray(labels[tuple(key)]) != 0).view(np.uint8)
    matrix, offset = steps[:, moving].T, start[moving]
    return affine_transform(marked, matrix, offset, shape, order=0, mode="grid-constant") != 0
