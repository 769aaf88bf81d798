"""From the images in files to what napari makes layers of."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlpca._files import FileError, Source
from napari_nlpca._files.catalogue import Entry
from napari_nlpca._stacks.arrays import warn
from napari_nlpca._stacks.limits import fits_in_memory

from ._header import Address, entries_at
from ._records import Making, parted
from ._run import PYRAMID_ABOVE, lazily, pyramid

LayerData = tuple[Any, dict[str, Any], str]

#: More channels than this, as of a spectrum, stay on a slider: added up they would be white.
MAX_CHANNEL_LAYERS = 8
#: How many of the images at one path are opened unasked. napari crawls with hundreds of layers.
MAX_IMAGES = 16
_EAGER_BYTES = 2**27  # this much is read at once, so that the sliders of small images run smoothly
_TILE = 2048
_PRIMARIES = ("red", "green", "blue")
_COLOURS = ("cyan", "magenta", "yellow", "blue", "green", "red")  # napari's own order


def layer_data(paths: Sequence[Path], images: Sequence[int] | None = None) -> list[LayerData]:
    """The layers of the images at `paths` that have these numbers, or of the first ones."""
    last = MAX_IMAGES if images is None else max(images)
    found = list(itertools.islice(_images(paths), last + 1))
    if images is None and len(found) > MAX_IMAGES:
        warn(
            f"{paths[0]} holds more than {MAX_IMAGES} images, and only those were opened. Choose "
            "others with napari_nlpca.layers.open_layers(path, image=...)."
        )
    elif images is not None and last >= len(found):
        raise FileError(paths[0], f"has no image {last}; it holds {len(found)}, counted from 0.")
    chosen = found[:MAX_IMAGES] if images is None else [found[number] for number in images]
    eager = sum(source.data.nbytes for _, _, source in chosen) <= _EAGER_BYTES
    spelt = [str(path.absolute()) for path in paths]
    return [
        layer
        for entry, image, source in chosen
        for layer in _layers(
            source, _name(entry, image, source), Address(spelt, entry.name, image), eager
        )
    ]


def _images(paths: Sequence[Path]) -> Iterator[tuple[Entry, int, Source]]:
    """Each image that can be read. Those that cannot are warned of, unless there is no other."""
    failures, any_read = [], False
    covered: set[Path] = set()
    for entry in entries_at(paths):
        if (
            entry.path.resolve() in covered
        ):  # every part of an OME-TIFF set leads to the same images
            continue
        try:
            sources = entry.open()
        except FileError as error:
            failures.append(error)
        else:
            any_read = True
            covered.update(file.resolve() for source in sources for file in source.files)
            yield from ((entry, image, source) for image, source in enumerate(sources))
        while any_read and failures:
            warn(f"Left out {failures.pop(0)}")
    if not any_read:
        raise failures[0] if failures else FileError(paths[0], "is no image.")


def _name(entry: Entry, image: int, source: Source) -> str:
    position = source.acquisition.position
    if position and position.split()[0] not in entry.name:
        return f"{entry.name} {position}"
    if image:
        return f"{entry.name} {source.acquisition.name or f'image {image + 1}'}"
    return entry.name


def _layers(source: Source, name: str, address: Address, eager: bool) -> Iterator[LayerData]:
    axes, shape = source.axes, source.data.shape
    rgb = axes.endswith("S") and shape[-1] in (3, 4)
    along = next((axes.index(a) for a in ("C" if rgb else "CS") if a in axes), None)
    if along is not None and shape[along] > MAX_CHANNEL_LAYERS:
        along = None
    count = 1 if along is None else shape[along]
    kept = [axis for axis in range(len(axes)) if axis != along]
    shown, letters = kept[: len(kept) - rgb], "".join(axes[axis] for axis in kept)

    makings = parted(source.record, count)
    # Labels can be painted only in memory.
    paintable = makings[0].is_labels and fits_in_memory(shape, source.data.dtype)
    whole = source.data[...] if eager or paintable else _lazy(source)
    for channel, making in enumerate(makings):
        data = whole if along is None else whole[(slice(None),) * along + (channel,)]
        place = address._replace(channel=None if along is None else channel)
        options: dict[str, Any] = {
            "name": name if count == 1 else f"{name} {_channel_name(source, channel)}",
            "axis_labels": tuple(axes[axis] for axis in shown),
            "scale": tuple(source.scale[axis] for axis in shown),
            "units": tuple(source.units[axis] or "pixel" for axis in shown),
            "metadata": {"axes": letters, "notes": source.notes}
            | place.as_metadata()
            | making.as_metadata(),
        }
        if making.is_labels and data.dtype.kind in "iu":
            yield data, options | {"multiscale": False}, "labels"
            continue
        levels = pyramid(data, letters)
        options |= {"rgb": rgb, "multiscale": len(levels) > 1}
        if not rgb:
            options["colormap"] = _colormap(source, channel, count, making)
        if count > 1:
            options["blending"] = "additive" if channel else "translucent_no_depth"
        if limits := _limits(levels[-1], letters):
            options["contrast_limits"] = limits
        yield (levels if len(levels) > 1 else data), options, "image"


def _lazy(source: Source) -> Any:
    sizes = dict(zip(source.axes, source.data.shape, strict=True))
    side = _TILE if max(sizes["Y"], sizes["X"]) > PYRAMID_ABOVE else -1
    return lazily(source.data, [{"Y": side, "X": side, "S": -1}.get(a, 1) for a in source.axes])


def _channel_name(source: Source, channel: int) -> str:
    if "C" not in source.axes and source.data.shape[source.axes.index("S")] in (3, 4):
        return (*_PRIMARIES, "alpha")[channel]
    return (source.channel_names and source.channel_names[channel]) or f"channel {channel + 1}"


def _colormap(source: Source, channel: int, count: int, making: Making) -> str:
    """The file's colour for the channel, else the one that napari gives when it splits channels."""
    lights = source.acquisition.lights
    if source.inverted:
        return "gray_r"
    if len(lights) == count and (colour := lights[channel].colour) and making.role != "residual":
        return "gray" if colour.upper() in ("FFFFFF", "000000") else f"#{colour.lower()}"
    if count == 1:
        return "gray"
    if (name := _channel_name(source, channel).casefold()) in _PRIMARIES:
        return name
    return ("magenta", "green")[channel] if count == 2 else _COLOURS[channel % len(_COLOURS)]


def _limits(data: Any, axes: str) -> tuple[float, float] | None:
    """The range of the middle frame, where napari would go by the first, or by the data type."""
    if data.dtype == np.uint8 or (isinstance(data, np.ndarray) and "S" not in axes):
        return None
    middle = (slice(None) if a in "YXS" else n // 2 for a, n in zip(axes, data.shape, strict=True))
    frame = np.asarray(data[tuple(middle)])
    finite = frame[np.isfinite(frame)].real
    return (
        (float(finite.min()), float(finite.max())) if finite.size and np.ptp(finite * 1.0) else None
    )
