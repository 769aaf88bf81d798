"""The entries of File > IO Utilities, which open even TIFF our way without asking for a reader."""

import napari
from napari.utils.history import get_open_history, update_open_history
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_nlpca.layers import open_layers

from .jobs import explain, notify_error


def open_files(viewer: napari.Viewer) -> None:
    """Ask for files, and add their layers."""
    paths, _ = QFileDialog.getOpenFileNames(
        QApplication.activeWindow(), "Open calibrated images", get_open_history()[0]
    )
    for path in paths:
        _add(viewer, path)


def open_folder(viewer: napari.Viewer) -> None:
    """Ask for a folder or a Zarr store, and add its layers."""
    path = QFileDialog.getExistingDirectory(
        QApplication.activeWindow(), "Open a calibrated folder", get_open_history()[0]
    )
    if path:
        _add(viewer, path)


def _add(viewer: napari.Viewer, path: str) -> None:
    viewer = getattr(viewer, "__wrapped__", viewer)
    try:
        layers = open_layers(path)
    except (ValueError, OSError, MemoryError) as error:
        notify_error(explain(error))
        return
    update_open_history(path)
    for layer in layers:
        viewer.add_layer(layer)
