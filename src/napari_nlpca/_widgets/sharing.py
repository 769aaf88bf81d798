"""From clicks to scripts: settings files, and text for the clipboard."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from magicgui.widgets import PushButton
from napari.layers import Image
from qtpy.QtWidgets import QApplication

from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._channels import channels_of
from napari_nlpca.layers._files import suggested_path
from napari_nlpca.layers._functions import recorded_settings, settings_in
from napari_nlpca.layers._methods_text import as_methods_text
from napari_nlpca.layers._reproduce import as_command, as_python, shell_for, source_file
from napari_nlpca.layers._roles import role

from .controls import Section, ask_path, button, row

if TYPE_CHECKING:
    from napari.components import LayerList

    from .denoise import Denoise

JSON = "JSON (*.json)"
SETTINGS = f"{JSON};;Results (*.tif *.tiff)"


class Sharing:
    """The buttons that turn the form of a denoising widget into text, and back."""

    def __init__(self, widget: Denoise, layers: LayerList) -> None:
        self._widget, self._layers = widget, layers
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
        self.load = self._button(
            "Load settings…",
            "Fill the form from a settings file, or from a result's file",
            self._load,
        )
        self.reuse = self._button(
            "Use the selected result's settings",
            "Fill the form from the record of the denoised layer that is selected in the layer "
            "list, also of one that was saved and opened again",
            self._reuse,
        )
        self.section = Section(
            "Save, script and cite",
            [
                row([self.python, self.command]),
                self.methods,
                row([self.save, self.load]),
                self.reuse,
            ],
            tooltip="Repeat this work elsewhere, or describe it in a paper",
        )

    def enable(self, usable: bool) -> None:
        """Offer to copy and save only a form that could run."""
        for control in (self.python, self.command, self.methods, self.save):
            control.enabled = usable
        self.load.enabled = self._widget.image.value is not None
        self.reuse.enabled = self.load.enabled and self._result() is not None

    def _button(self, text: str, tooltip: str, action: Callable[[], str | None]) -> PushButton:
        return button(text, tooltip, functools.partial(self._widget.attempt, action))

    def _python(self) -> str:
        runs = self._widget.orders()
        _copy(as_python([([layer.name for layer in layers], order) for layers, order in runs]))
        return "Copied. Paste it into napari's console or a script."

    def _command(self) -> str:
        commands: list[str] = []
        advice = []
        for layers, order in self._widget.orders():
            path, axes = source_file(layers, order.layout.axes) or (None, None)
            if path is None:
                # A file of several channels will name its own axes.
                path, axes = suggested_path(layers), None if order.stacked else order.layout.axes
                path = path.with_name(f"{len(commands) + 1}_" * bool(commands) + path.name)
                names = " and ".join(f"'{layer.name}'" for layer in layers)
                advice.append(f"No file holds just {names}: save that as '{path}' first.")
            commands.append(as_command(order, path, axes))
        _copy("\n".join(commands))
        if not order.is_whole:
            advice.append("The command does the whole image.")
        return " ".join([f"Copied. Paste it into {shell_for(''.join(commands))}.", *advice])

    def _methods(self) -> str:
        order = self._widget.order()
        models = self._widget.last.estimated_models(order.settings)
        _copy(as_methods_text(order, models))
        if order.settings.noise is None and not models:
            return "Copied. After a run with these settings it names just the steps that ran."
        return "Copied."

    def _save(self) -> str | None:
        path = ask_path(self.section, "Save settings", JSON, save_as="settings.json")
        if path is None:
            return None
        layers, order = self._widget.orders()[0]
        settings = order.settings
        if order.stacked:  # a file has its channels along another axis than the layers do
            _, axes = source_file(layers, order.layout.axes) or (None, None)
            settings = dataclasses.replace(settings, axes=axes)
        settings.save(path)
        return f"Saved {path.name}."

    def _load(self) -> str | None:
        path = ask_path(self.section, "Load settings", SETTINGS)
        if path is None:
            return None
        self._widget.adopt(self._widget.image.value, _settings_in(path))
        return f"Loaded {path.name}."

    def _result(self) -> Image | None:
        return next((each for each in self._layers.selection if role(each) == "denoised"), None)

    def _reuse(self) -> str | None:
        if (result := self._result()) is None:
            return None
        settings = recorded_settings(channels_of(result, self._layers))
        self._widget.adopt(self._widget.image.value, dataclasses.replace(settings, axes=None))
        return f"Loaded the settings of '{result.name}'."


def _settings_in(path: Path) -> Settings:
    """Those in a settings file, or in the record of a result."""
    from napari_nlpca._files import FileError, open_image
    from napari_nlpca._files.catalogue import kind_of

    if kind_of(path) is None:
        return Settings.load(path)
    record = open_image(path).record
    if record is None or "method" not in record:
        raise FileError(path, "has no record of having been denoised here.")
    return dataclasses.replace(settings_in([record]), axes=None)


def _copy(text: str) -> None:
    QApplication.clipboard().setText(text)
