"""From clicks to scripts: settings files, and text for the clipboard."""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from magicgui.widgets import PushButton
from qtpy.QtWidgets import QApplication

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._axes import source_file
from napari_nlpca.layers._reproduce import as_command, as_methods_text, as_python
from napari_nlpca.layers._run import Order

from .controls import Section, ask_path, button, row

JSON = "JSON (*.json)"


class Shared(Protocol):
    """What the buttons need of a denoising widget."""

    image: Any

    def order(self) -> Order: ...
    def estimated_models(self, settings: Settings) -> tuple[NoiseModel, ...]: ...
    def adopt(self, layer: Any, settings: Settings) -> None: ...
    def attempt(self, action: Callable[[], str | None]) -> None: ...


class Sharing:
    """The buttons that turn the form of a denoising widget into text, and back."""

    def __init__(self, widget: Shared) -> None:
        self._widget = widget
        self.python = self._button(
            "Copy as Python", "Lines for napari's console that give the same layers", self._python
        )
        self.command = self._button(
            "Copy as command", "A command that does the same to the image's file", self._command
        )
        self.methods = self._button(
            "Copy methods text",
            "A paragraph for a paper, with the parameters, the version and the citations",
            self._methods,
        )
        self.save = self._button(
            "Save settings…",
            "Write these settings to a file, to load later or to run with nlpca denoise --settings",
            self._save,
        )
        self.load = self._button("Load settings…", "Fill the form from a file", self._load)
        self.section = Section(
            "Save, script and cite",
            [row([self.python, self.command]), self.methods, row([self.save, self.load])],
            tooltip="Repeat this work elsewhere, or describe it in a paper",
        )

    def enable(self, usable: bool) -> None:
        """Offer to copy and save only a form that could run."""
        for control in (self.python, self.command, self.methods, self.save):
            control.enabled = usable
        self.load.enabled = self._widget.image.value is not None

    def _button(self, text: str, tooltip: str, action: Callable[[], str | None]) -> PushButton:
        return button(text, tooltip, functools.partial(self._widget.attempt, action))

    def _python(self) -> str:
        _copy(as_python(self._widget.order(), self._widget.image.value.name))
        return "Copied. Paste it into napari's console or a script."

    def _command(self) -> str:
        order, layer = self._widget.order(), self._widget.image.value
        path = source_file(layer)
        stand_in = Path(f"{layer.name.replace('/', '_')}.tif")
        _copy(as_command(order, path or stand_in))
        message = "Copied. Paste it into a terminal."
        if path is None:
            message = f"Copied. This layer has no file of its own: save it as '{stand_in}' first."
        return message + (" The command does every frame." if order.frame else "")

    def _methods(self) -> str:
        order = self._widget.order()
        models = self._widget.estimated_models(order.settings)
        _copy(as_methods_text(order, models))
        if order.settings.noise is None and not models:
            return "Copied. After a run with these settings it also gives the measured noise."
        return "Copied."

    def _save(self) -> str | None:
        path = ask_path(self.section, "Save settings", JSON, save_as="settings.json")
        if path is None:
            return None
        self._widget.order().settings.save(path)
        return f"Saved {path.name}."

    def _load(self) -> str | None:
        path = ask_path(self.section, "Load settings", JSON)
        if path is None:
            return None
        self._widget.adopt(self._widget.image.value, Settings.load(path))
        return f"Loaded {path.name}."


def _copy(text: str) -> None:
    QApplication.clipboard().setText(text)
