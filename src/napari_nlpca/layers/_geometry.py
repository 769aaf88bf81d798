"""Where a layer lies, what part of it is in view, and how to lay a result exactly on it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.transforms import CompositeAffine

if TYPE_CHECKING:
    from napari.components import ViewerModel

# One slice for every axis of a layer's data, each with its start and stop spelt out.
Box = tuple[slice, ...]
# An index or a range of them for each axis that counts frames.
Frames = tuple[int | range, ...]


def pixels(layer: Layer) -> Any:
    """The layer's array at full resolution, still lazy if it is lazy."""
    return layer.data[0] if layer.multiscale else layer.data


def placement(layer: Layer, box: Box | None = None) -> dict[str, Any]:
    """Keywords that lay an array exactly on `layer`, or on the part `box` of it."""
    inner = {name: np.array(getattr(layer, name)) for name in ("scale", "rotate", "shear")}
    translate = np.array(layer.translate)
    if box is not None:
        corner = [span.start for span in box[: layer.ndim]]
        translate = CompositeAffine(translate=translate, **inner)(corner)
    return inner | {
        "translate": translate,
        "affine": layer.affine.affine_matrix.copy(),
        "axis_labels": layer.axis_labels,
        "units": layer.units,
    }


def appearance(layer: Image) -> dict[str, Any]:
    """Keywords that draw an array in the same units just as `layer` is drawn."""
    names = ("rgb", "colormap", "contrast_limits", "gamma", "blending", "opacity", "rendering")
    return {name: getattr(layer, name) for name in (*names, "interpolation2d", "interpolation3d")}


def whole(shape: Sequence[int]) -> Box:
    """The box that holds everything."""
    return tuple(slice(0, length) for length in shape)


def frame_box(shape: Sequence[int], axes: str, frames: Frames) -> Box:
    """The box of some frames, with all their channels."""
    stepped = [axis for axis, letter in enumerate(axes) if letter not in "YXCS"]
    lengths = tuple(shape[axis] for axis in stepped)

    def fits(index: int | range, length: int) -> bool:
        if isinstance(index, range):
            return index.step == 1 and 0 <= index.start < index.stop <= length
        return -length <= index < length

    if len(frames) != len(stepped) or not all(map(fits, frames, lengths)):
        raise ValueError(
            "frame must be one index, or a range in steps of 1, for each of the axes "
            f"{''.join(axes[a] for a in stepped)!r}, whose lengths are {lengths}; got {frames}."
        )
    box = list(whole(shape))
    for axis, index in zip(stepped, frames, strict=True):
        if not isinstance(index, range):
            index = range(shape[axis])[index:][:1]
        box[axis] = slice(index.start, index.stop)
    return tuple(box)


def same_place(first: Layer, second: Layer) -> bool:
    """Whether two layers have the same shape and lie on each other pixel for pixel."""
    if pixels(first).shape != pixels(second).shape or first.ndim != second.ndim:
        return False
    return np.allclose(_landmarks(first), _landmarks(second), rtol=1e-12, atol=0)


def box_on(part: Layer, image: Layer) -> Box:
    """The box of `image` that `part` covers pixel for pixel, in all frames if it has fewer axes."""
    extra = image.ndim - part.ndim
    if extra >= 0:
        world = np.pad(_landmarks(part), ((0, 0), (extra, 0)))
        corner, *ends = np.array([image.world_to_data(point) for point in world])[:, extra:]
        start, box = np.rint(corner).astype(int).tolist(), list(whole(pixels(image).shape))
        box[extra : image.ndim] = map(
            slice, start, np.add(start, pixels(part).shape[: part.ndim]).tolist()
        )
        aligned = np.allclose([corner - start, *(ends - corner - np.eye(part.ndim))], 0, atol=1e-4)
        if aligned and contains(whole(pixels(image).shape), tuple(box)):
            return tuple(box)
    raise ValueError(
        f"'{part.name}' does not lie on '{image.name}' pixel for pixel. Give them the same scale "
        "and position."
    )


def _landmarks(layer: Layer) -> Any:
    """Where the first pixel lies in the world, and the next one along each axis."""
    return np.array(
        [layer.data_to_world(index) for index in np.eye(layer.ndim + 1, layer.ndim, -1)]
    )


def position(viewer: ViewerModel, layer: Layer) -> list[int]:
    """The index along each axis of `layer` at which the sliders stand. It may be outside."""
    return [int(np.round(index)) for index in layer.world_to_data(viewer.dims.point)]


def current_frame(viewer: ViewerModel, layer: Layer, axes: str) -> tuple[int, ...]:
    """The frame that the sliders point at, or the nearest one."""
    # An RGB layer has no position along its last axis, and `zip` leaves that out.
    along = zip(position(viewer, layer), pixels(layer).shape, axes, strict=False)
    return tuple(min(max(i, 0), length - 1) for i, length, letter in along if letter not in "YXCS")


def plane_box(viewer: ViewerModel, layer: Layer, axes: str) -> Box:
    """The current frame of the channel that is shown; of an RGB layer, of all its colours."""
    box = list(whole(pixels(layer).shape))
    for axis, index in enumerate(position(viewer, layer)):
        if axes[axis] not in "YX":
            nearest = min(max(index, 0), box[axis].stop - 1)
            box[axis] = slice(nearest, nearest + 1)
    return tuple(box)


def visible_box(viewer: ViewerModel, layer: Image, axes: str) -> Box:
    """The part of the current frame that is on the canvas.

    This asks the camera, since a layer's own ``corner_pixels`` lags until the next draw and
    counts the pixels of whichever pyramid level is shown.
    """
    extra = viewer.dims.ndim - layer.ndim
    plane = [axes.index("Y"), axes.index("X")]
    shown = list(viewer.dims.displayed)
    if sorted(shown) != sorted(axis + extra for axis in plane):
        raise ValueError("Switch the viewer to a 2-D view of the Y and X axes.")

    camera = camera_of(viewer)
    half = np.array(_view_size(viewer)) / (2 * camera.zoom)
    to_layer_units = [_unit_ratio(viewer, layer, axis) for axis in shown]
    corners = []
    for signs in itertools.product((-1, 1), repeat=2):
        point = np.array(viewer.dims.point, float)
        point[shown] = (np.array(camera.center[-2:]) + half * signs) * to_layer_units
        corners.append(layer.world_to_data(point))

    shape = pixels(layer).shape
    box = list(plane_box(viewer, layer, axes))
    for axis in plane:
        along = [corner[axis] + 0.5 for corner in corners]  # pixel i reaches from i - ½ to i + ½
        box[axis] = slice(max(math.floor(min(along)), 0), min(math.ceil(max(along)), shape[axis]))
        if box[axis].start >= box[axis].stop:
            raise ValueError("The image is out of view. Pan back to it.")
    return tuple(box)


def camera_of(viewer: ViewerModel) -> Any:
    """The viewer's camera, which napari 0.9 moved to its scene."""
    return getattr(viewer, "scene", viewer).camera


def _view_size(viewer: ViewerModel) -> Any:
    if hasattr(viewer, "canvas"):
        return viewer.canvas.viewbox_size(viewer.layers)
    # Before 0.9 it was private, and so hidden from plugins by a proxy.
    return getattr(viewer, "__wrapped__", viewer)._get_viewbox_size()  # noqa: SLF001


def _unit_ratio(viewer: ViewerModel, layer: Layer, axis: int) -> float:
    """How many of the layer's units make one of the canvas's, which follow all layers."""
    units, from_end = getattr(viewer.layers.extent, "units", None), axis - viewer.dims.ndim
    if units is None:
        return 1.0
    return float((1 * units[from_end]).to(layer.units[from_end]).magnitude)


def centre(box: Box, axes: str, side: int) -> Box:
    """The middle of `box`, at most `side` pixels high and wide."""

    def middle(span: slice) -> slice:
        start = span.start + max(span.stop - span.start - side, 0) // 2
        return slice(start, min(start + side, span.stop))

    return tuple(middle(s) if letter in "YX" else s for s, letter in zip(box, axes, strict=True))


def nearest_frame(box: Box, axes: str, frame: Box) -> Box:
    """The frame of `box` that is nearest to `frame`, with all its channels."""

    def nearest(span: slice, wanted: slice) -> slice:
        start = min(max(wanted.start, span.start), span.stop - 1)
        return slice(start, start + 1)

    spans = zip(box, frame, axes, strict=True)
    return tuple(span if letter in "YXCS" else nearest(span, at) for span, at, letter in spans)


def contains(outer: Box, inner: Box) -> bool:
    """Whether all of `inner` is in `outer`."""
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def box_shape(box: Box) -> tuple[int, ...]:
    """The shape of the array that fills `box`."""
    return tuple(span.stop - span.start for span in box)
