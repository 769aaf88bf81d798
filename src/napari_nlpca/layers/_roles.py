"""Which layers are ours, what each is, and what it was made from."""

from __future__ import annotations

import weakref
from collections.abc import Sequence

from napari.layers import Image, Layer

RECORD = "napari-nlpca"
ROLE = "napari-nlpca role"

_SOURCES: weakref.WeakKeyDictionary[Layer, list[weakref.ref[Image]]] = weakref.WeakKeyDictionary()


def is_result(layer: Layer) -> bool:
    """Whether we made `layer`."""
    return RECORD in layer.metadata


def role(layer: Layer) -> str | None:
    """What `layer` is, if we made it.

    That is "denoised", "residual", "clusters", "mask", "objects" or "preview".
    """
    return layer.metadata.get(ROLE) if is_result(layer) else None


def is_preview(layer: Layer) -> bool:
    """Whether `layer` is only for looking at, and will pass."""
    return role(layer) == "preview"


def note_sources(layer: Layer, sources: Sequence[Image]) -> None:
    """Remember what `layer` was made from, whatever those are renamed to."""
    _SOURCES[layer] = [weakref.ref(source) for source in sources]


def sources_of(layer: Layer) -> list[Image]:
    """The layers that `layer` was made from, as far as they still exist."""
    return [source for each in _SOURCES.get(layer, ()) if (source := each()) is not None]
