"""From layers to files, through the command line's writer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_nlpca._files import FileError, Source
from napari_nlpca._files.acquisition import Acquisition, Light
from napari_nlpca._files.draft import Draft, check_free
from napari_nlpca._files.places import Destination, Inputs
from napari_nlpca._files.target import Target
from napari_nlpca._files.units import Step, convert, valid_steps
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.arrays import fetch, warn
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.tiles import Units

from ._axes import find_axes
from ._geometry import pixels
from ._header import address_of, calibration, header_of
from ._records import Making, joined
from ._results import clustering_of


@dataclasses.dataclass(frozen=True)
class _File:
    """One file to be: an array, or one for each channel."""

    target: Target
    arrays: Sequence[Any]
    record: Mapping[str, Any] | None

    def write(self, overwrite: bool, progress: Progress) -> None:
        target = self.target
        units = Units(Layout.of(target.shape, target.axes))
        draft = Draft(target)
        try:
            draft.begin()
            for unit in units:
                progress(unit.number, len(units))
                key, array = list(unit.index), self.arrays[0]
                if len(self.arrays) > 1:
                    array = self.arrays[key.pop(target.axes.index("C"))]
                draft.pixels[unit.index] = _held(np.asarray(fetch(array, tuple(key))), target)
            draft.finish(self.record, overwrite=overwrite, tick=lambda: progress(1, 1))
        finally:
            draft.discard()


@dataclasses.dataclass(frozen=True)
class Saving:
    """Files that are to be written. They touch no layer any more, so any thread may write them."""

    files: Sequence[_File]
    overwrite: bool

    @classmethod
    def of(
        cls,
        layers: Sequence[Layer],
        path: Path,
        *,
        overwrite: bool = False,
        others: Sequence[Layer] = (),
    ) -> Self:
        """Check that `layers` can be saved at `path`, sparing their files and those of `others`."""
        layers = [getattr(layer, "__wrapped__", layer) for layer in layers]
        for layer in layers or [None]:
            if not isinstance(layer, Image | Labels):
                got = "no layer" if layer is None else f"a {type(layer).__name__}"
                raise TypeError(f"Only Image and Labels layers can be saved this way; got {got}.")
        place = Destination.of(path)
        if place.is_folder:
            raise FileError(path, "names no file to write. End it in .ome.tif, .tif or .ome.zarr.")
        images = [layer for layer in layers if isinstance(layer, Image)]
        files = [_image_file(images, place)] if images else []
        for number, layer in enumerate(layer for layer in layers if isinstance(layer, Labels)):
            beside = place.beside(f"_labels{number + 1 if number else ''}") if files else place
            files.append(_labels_file(layer, beside, images))

        inputs = Inputs()
        for layer in (*layers, *others):
            if address := address_of(layer):
                header = header_of(layer)
                # A result may lie in the folder that its source was opened from.
                inputs.add(Path(p) for p in address.paths if not Path(p).is_dir())
                inputs.add(header.files if header else map(Path, address.paths))
        for file in files:
            inputs.check(file.target.path)
            check_free(file.target.path, overwrite=overwrite)
        return cls(files, overwrite)

    def write(self, progress: Progress | None = None) -> list[Path]:
        """Write the files. One that is stopped or fails leaves nothing, and replaces nothing."""
        for number, file in enumerate(self.files):

            def report(done: int, total: int, before: int = number) -> None:
                if progress is not None:
                    progress(100 * before + 100 * done // total, 100 * len(self.files))

            file.write(self.overwrite, report)
        return [file.target.path for file in self.files]


def _image_file(layers: Sequence[Image], place: Destination) -> _File:
    first, arrays = layers[0], [pixels(layer) for layer in layers]
    own = axes = find_axes(first).letters
    shape, steps = list(arrays[0].shape), _steps(first, own)
    for layer in layers[1:]:
        _check_channels(first, layer, own)
    if len(layers) > 1:
        at = min(own.index("Y"), own.index("X"))
        axes = own[:at] + "C" + own[at:]
        shape.insert(at, len(layers))

    header = header_of(first)
    acquisition = _acquisition(first, own, steps, header)
    if set(own) & set("CS"):
        names = header.channel_names if header else ()
    else:
        channels = [_channel(layer, alone=len(layers) == 1) for layer in layers]
        names = tuple(name for name, _ in channels if name)
        lights = [light for _, light in channels if len(layers) > 1 or light != Light()]
        acquisition = dataclasses.replace(acquisition, lights=lights)
    dtype = np.result_type(*(array.dtype for array in arrays))
    dtype = np.dtype(
        {"bool": "u1", "float16": "f4", "int64": "i4", "uint64": "u4"}.get(dtype.name, dtype.name)
    )
    target = place.target("", "", tuple(shape), dtype, axes, steps, names, acquisition)
    return _File(target, arrays, joined([Making.of(layer) for layer in layers], axes))


def _labels_file(layer: Labels, place: Destination, images: Sequence[Image]) -> _File:
    array = pixels(layer)
    # Labels that were painted on an image know neither its axes nor its file.
    guide = next((i for i in images if pixels(i).shape[: i.ndim] == array.shape), layer)
    if address_of(layer) or not np.array_equal(guide.scale, layer.scale):
        guide = layer
    clustering = clustering_of(layer)
    axes = clustering.axes if clustering else find_axes(guide).letters[: layer.ndim]
    steps = _steps(guide, axes)
    acquisition = _acquisition(guide, axes, steps, header_of(guide))
    if clustering and not clustering.edited:  # they are repeated in every channel
        array = array[tuple(0 if letter in "CS" else slice(None) for letter in axes)]
        axes = axes.replace("C", "").replace("S", "")
    acquisition = dataclasses.replace(acquisition, lights=())
    target = place.target("", "", array.shape, np.dtype(np.int32), axes, steps, (), acquisition)
    return _File(target, [array], joined([Making.of(layer)], axes))


def _check_channels(first: Image, other: Image, axes: str) -> None:
    """Refuse layers that cannot be channels of one image."""
    shapes = tuple(pixels(first).shape), tuple(pixels(other).shape)
    if shapes[0] != shapes[1]:
        cause = f"their shapes are {shapes[0]} and {shapes[1]}"
    elif set(axes + find_axes(other).letters) & set("CS"):
        cause = "they have channels or colours of their own"
    elif not np.allclose([first.scale, first.translate], [other.scale, other.translate], atol=0):
        cause = "they differ in scale or position"
    else:
        return
    raise ValueError(
        f"'{first.name}' and '{other.name}' cannot be channels of one file: {cause}. Save them "
        "one at a time."
    )


def _steps(layer: Layer, axes: str) -> dict[str, Step]:
    stated = zip(axes, *calibration(layer, axes), strict=True)
    turned = (
        (layer.rotate, np.eye(layer.ndim)),
        (layer.affine.affine_matrix, np.eye(layer.ndim + 1)),
    )
    if np.any(layer.shear) or min(layer.scale) < 0 or not all(np.allclose(*m) for m in turned):
        warn(f"'{layer.name}' is saved without its rotation, shear, flip or affine transform.")
    return valid_steps(**{a: (abs(size), unit) for a, size, unit in stated if a in "TZYX"})


def _acquisition(
    layer: Layer, axes: str, steps: Mapping[str, Step], header: Source | None
) -> Acquisition:
    """What the layer's file says, with the origin moved as far as the layer is."""
    acquisition = header.acquisition if header else Acquisition()
    origin = dict(acquisition.origin)
    for letter, shift, scale in zip(axes, layer.translate, layer.scale, strict=False):
        if shift and letter in "ZYX":
            size, unit = steps.get(letter, Step(1.0, None))
            start = convert(origin.get(letter), unit) or 0.0
            origin[letter] = Step(start + float(shift / scale) * size, unit)
    sizes = dict(zip(axes, pixels(layer).shape, strict=False))
    return dataclasses.replace(acquisition, origin=origin).fitted(sizes)


def _channel(layer: Image, *, alone: bool) -> tuple[str, Light]:
    """The name and the light of a layer of one channel: its file's, in the layer's colour."""
    address, header = address_of(layer), header_of(layer)
    name, light = "" if alone else layer.name, Light()
    if address and header and (address.channel is not None or "C" not in header.axes):
        number = address.channel or 0
        name = (header.channel_names and header.channel_names[number]) or name
        light = next(iter(header.acquisition.lights[number:]), light)
    colours = layer.colormap.map(np.array([0, 0.5, 1.0]))[:, :3]
    is_ramp = np.allclose(colours, np.outer([0, 0.5, 1], colours[-1]), atol=0.01)
    if is_ramp and not (alone and colours[-1].min() == 1):
        light = light._replace(colour=bytes(np.rint(colours[-1] * 255).astype("u1")).hex().upper())
    return name, light


def _held(values: Any, target: Target) -> Any:
    """`values`, refused if the file's integers, which have 32 bits at most, would wrap them."""
    if target.dtype.kind in "iu" and not np.can_cast(values.dtype, target.dtype):
        limits = np.iinfo(target.dtype)
        if values.min() < limits.min or values.max() > limits.max:
            raise FileError(target.path, f"cannot hold values beyond the range of {target.dtype}.")
    return values
