"""The demo: the simulated fluorescence time-lapse in napari, or denoised into files."""

from __future__ import annotations

import io
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlpca._batch.jobs import Batch
from napari_nlpca._batch.run import run_batch
from napari_nlpca._cli.terminal import Terminal, emit
from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.draft import Draft
from napari_nlpca._files.errors import writing
from napari_nlpca._files.places import Destination
from napari_nlpca._files.target import Target
from napari_nlpca._files.units import valid_steps
from napari_nlpca._samples import fluorescence
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import write_atomically

_NO_QT = 3
_PROBE = f"""
try:
    from qtpy.QtWidgets import QApplication
except ImportError:
    raise SystemExit({_NO_QT})
QApplication([])
"""


def why_no_window() -> str | None:
    """What keeps napari from opening here, or None if nothing does."""
    screens = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    offscreen = os.environ.get("QT_QPA_PLATFORM") in ("offscreen", "minimal")
    if offscreen or (sys.platform == "linux" and not screens):
        return "There is no display"
    # Qt aborts the whole process if it cannot start, so another process tries first.
    status = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode
    if status == _NO_QT:
        return "Qt is not installed (pip install 'napari[pyqt6]' brings it)"
    return "Qt cannot open a window on this display" if status else None


def open_window() -> None:
    """Open napari on the sample, with the widget docked, until the user closes it."""
    import napari

    noisy, options, _ = fluorescence()[0]
    viewer = napari.Viewer()
    viewer.add_image(noisy, **options)
    viewer.window.add_plugin_dock_widget("napari-nlpca", "Denoise (ACVA)")
    napari.run()


def write_files(folder: Path, terminal: Terminal, *, overwrite: bool) -> None:
    """Write the sample, denoise it as `nlpca denoise` would, and draw the outcome."""
    noisy, denoised, labels = (folder / f"{name}.tif" for name in ("noisy", "denoised", "labels"))
    _write_sample(noisy, terminal, overwrite=overwrite)
    batch = Batch(
        [noisy], Destination.of(denoised), Settings(), Destination.of(labels), overwrite=overwrite
    )
    run_batch(batch, terminal)
    if terminal.failures:
        return
    picture = folder / "comparison.png"
    if overwrite or not picture.exists():
        frames = [open_image(path).data[0] for path in (noisy, denoised, labels)]
        with writing(picture):
            write_atomically(picture, _comparison(*frames))
        terminal.written(picture)
    emit(f"Open {picture.absolute()} to see the first frame before and after, and its clusters.")


def _write_sample(path: Path, terminal: Terminal, *, overwrite: bool) -> None:
    pixels, options, _ = fluorescence()[0]
    if path.exists():
        try:
            earlier = open_image(path).data
            if earlier.shape == pixels.shape and np.array_equal(earlier, pixels):
                return
        except FileError:
            pass  # someone else's file, as below
        if not overwrite:
            raise FileError(
                path, "exists, and is not the sample. Pass --overwrite, or choose another folder."
            )
    axes = "TYX"
    stated = zip(axes, options["scale"], options["units"], strict=True)
    steps = valid_steps(**{letter: (size, unit) for letter, size, unit in stated})
    draft = Draft(Target.as_tiff(path, pixels.shape, pixels.dtype, axes, steps))
    try:
        draft.begin()
        draft.pixels[...] = pixels
        draft.finish(None, overwrite=overwrite)
    finally:
        draft.discard()
    terminal.written(path)


def _comparison(noisy: Any, denoised: Any, labels: Any) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.3), layout="constrained")
    low, high = np.percentile(noisy, [0.5, 99.9])
    intensities = {"cmap": "magma", "vmin": low, "vmax": high}
    panels = {
        "Before (simulated)": (noisy, intensities),
        "After": (denoised, intensities),
        "Cluster labels": (labels, {"cmap": "turbo"}),
    }
    for axes, (title, (frame, style)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(frame, interpolation="nearest", **style)
        axes.set_title(title)
        axes.set_axis_off()
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", dpi=130)
    return encoded.getvalue()
