"""The file behind a layer, whose header knows what napari's reader dropped.

A layer that we open names its file in its metadata, and a result inherits that from its source.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from napari.layers import Layer

from ._geometry import pixels

if TYPE_CHECKING:
    from napari_nlpca._files import Source
    from napari_nlpca._files.catalogue import Entry

FILE = "napari-nlpca file"


class Address(NamedTuple):
    """Image number `image` of the entry with this name at `paths`, or one channel of it."""

    paths: Sequence[str]
    entry: str | None = None
    image: int = 0
    channel: int | None = None

    def as_metadata(self) -> dict[str, Any]:
        """Plain data, as all of a result's metadata is."""
        return {FILE: self._asdict() | {"paths": list(self.paths)}}


#: The addresses of layers that napari made of another one, which it does not note.
SPLIT_OFF: weakref.WeakKeyDictionary[Layer, Address] = weakref.WeakKeyDictionary()


def entries_at(paths: Sequence[Path]) -> list[Entry]:
    """What there is to open at one path, or among several files of one folder."""
    from napari_nlpca._files.catalogue import entries_among, find_entries

    return find_entries(paths[0]) if len(paths) == 1 else entries_among(paths[0].parent, paths)


def address_of(layer: Layer) -> Address | None:
    """Where the pixels of `layer`, or of the layer that it was made from, were read."""
    try:
        return Address(**layer.metadata[FILE])
    except (KeyError, TypeError):
        return SPLIT_OFF.get(layer) if layer.source.path is None else Address([layer.source.path])


def header_of(layer: Layer) -> Source | None:
    """The image in the file behind `layer`, if that can still be read and is the same one."""
    address = address_of(layer)
    source = None if address is None else _open(address)
    if source is None or FILE in layer.metadata:
        return source
    # Another reader may have taken another image, dropped axes of length 1 or split the channels.
    lengths = [n for n in pixels(layer).shape if n > 1]
    stated = [(a, n) for a, n in zip(source.axes, source.data.shape, strict=True) if n > 1]
    alike = lengths in ([n for _, n in stated], [n for a, n in stated if a not in "CS"])
    return source if alike else None


def inherited(layer: Layer) -> dict[str, Any]:
    """The metadata by which a layer made from `layer` finds the same file."""
    address = address_of(layer)
    if address is None or (FILE not in layer.metadata and header_of(layer) is None):
        return {}
    paths = [str(Path(path).absolute()) for path in address.paths]
    return address._replace(paths=paths).as_metadata()


def calibration(layer: Layer, axes: str) -> tuple[tuple[float, ...], tuple[str | None, ...]]:
    """The step and its unit along each of `axes`: the layer's own, else those of its file."""
    colour = len(axes) - layer.ndim
    sizes = [*map(float, layer.scale), *[1.0] * colour]
    units = [None if str(unit) == "pixel" else str(unit) for unit in layer.units] + [None] * colour
    header = header_of(layer)
    for axis, letter in enumerate(axes):
        if header and letter in header.steps and (sizes[axis], units[axis]) == (1, None):
            sizes[axis], units[axis] = header.steps[letter]
    return tuple(sizes), tuple(units)


def _open(address: Address) -> Source | None:
    paths = tuple(Path(path).absolute() for path in address.paths)
    try:
        changed = paths[0].stat().st_mtime_ns
    except OSError:  # a URL, a data set within a file, or a file that has gone
        changed = None
    return _opened(paths, address.entry, address.image, changed)


@functools.lru_cache(maxsize=8)  # a form asks at every change
def _opened(paths: tuple[Path, ...], name: str | None, image: int, _: object) -> Source | None:
    try:
        entry = next(entry for entry in entries_at(paths) if name in (None, entry.name))
        return entry.open()[image]
    except (ValueError, LookupError, StopIteration):  # another plugin's format, or gone
        return None
