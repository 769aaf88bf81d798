"""napari's writer, for File > Save and ``viewer.layers.save``."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import napari
from napari.layers import Layer

from napari_nlpca._files import FileError

from ._opening import LayerData
from ._saving import Saving


def write_tiff(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Save as OME-TIFF or, with a name that ends in plain ``.tif``, as ImageJ's."""
    return _write(path, layers, (".ome.tif", ".tif", ".tiff"))


def write_zarr(path: str, layers: Sequence[LayerData]) -> list[str]:
    """Save as OME-Zarr."""
    return _write(path, layers, (".ome.zarr", ".zarr"))


def _write(name: str, described: Sequence[LayerData], endings: tuple[str, ...]) -> list[str]:
    viewer = napari.current_viewer()
    shown = [] if viewer is None else list(viewer.layers)
    # napari hands over no layer, and so no file of origin, but it shares the layer's metadata.
    by_metadata = {id(layer.metadata): layer for layer in shown}
    layers = [
        by_metadata[id(state["metadata"])]
        if id(state.get("metadata")) in by_metadata
        else Layer.create(data, state, kind)
        for data, state, kind in described
    ]
    path = Path(name if name.lower().endswith(endings) else name + endings[0])
    saving = Saving.of(layers, path, overwrite=True, others=shown)
    # The dialog has asked before replacing the file that was named in it, and about no other.
    for file in saving.files:
        if file.target.path != Path(name) and os.path.lexists(file.target.path):
            raise FileError(file.target.path, "exists already. Choose another name, or remove it.")
    return [str(written) for written in saving.write()]
