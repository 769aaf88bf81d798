"""Widgets that work on one image, and what they tell each other about it."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, LineEdit, Widget
from napari.layers import Image
from psygnal import SignalInstance

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.axes import Layout
from napari_nlpca.layers._axes import GUESS, FoundAxes, describe, find_axes
from napari_nlpca.layers._geometry import pixels
from napari_nlpca.layers._header import SPLIT_OFF, Address, address_of
from napari_nlpca.layers._roles import is_result

from .controls import LayerChoice, Note
from .panel import Panel, is_image

if TYPE_CHECKING:
    from napari import Viewer


@dataclasses.dataclass
class Facts:
    """What is known of a layer. It is kept beside the layer, which is never changed."""

    found: FoundAxes
    axes: str
    bayer: bool = False
    #: The axes that the user has ticked or unticked for denoising together.
    joint: dict[str, bool] = dataclasses.field(default_factory=dict)
    #: A model for each channel, or one for all, from the noise widget or a settings file.
    models: tuple[NoiseModel, ...] = ()
    #: Where `models` came from, in a few words.
    origin: str = ""
    use_models: bool = False

    @property
    def guessed(self) -> bool:
        """Whether neither the layer, its file nor the user has named the axes."""
        return self.found.origin == GUESS and self.axes == self.found.letters

    @property
    def noise(self) -> NoiseModel | tuple[NoiseModel, ...] | None:
        """The `noise` argument for this layer."""
        if not self.use_models:
            return None
        return self.models if len(self.models) > 1 else self.models[0]


_FACTS: weakref.WeakKeyDictionary[Image, Facts] = weakref.WeakKeyDictionary()
_facts_changed = SignalInstance()


def facts_of(layer: Image) -> Facts:
    """The facts of `layer`, found anew if it was given data with other axes."""
    facts = _FACTS.get(layer)
    if facts is None or len(facts.found.letters) != len(pixels(layer).shape):
        found = find_axes(layer)
        facts = _FACTS[layer] = Facts(found, found.letters)
    return facts


def update_facts(layer: Image, **changes: Any) -> None:
    """Change some facts of `layer`, in every open widget."""
    vars(facts_of(layer)).update(changes)
    _facts_changed.emit()


class ImagePanel(Panel):
    """A widget with a choice of image, whose axes are shown and can be corrected."""

    def __init__(self, viewer: Viewer, tooltip: str) -> None:
        super().__init__(viewer)
        self.image = LayerChoice(self._viewer.layers, is_image, label="Image", tooltip=tooltip)
        self.about = Note(tooltip="How the image's axes are understood. Correct them under Axes.")
        self.axes = LineEdit(
            label="Axes",
            tooltip="One letter an axis: T for time, Z for depth, C for channels, Y and X for "
            "the frame, S for red, green and blue. Each channel gets its own noise model.",
        )
        self.bayer = CheckBox(
            text="Raw colour mosaic (Bayer)",
            tooltip="Tick for the raw frames of a colour camera, whose pixels alternate in colour.",
        )
        self.reason = Note(tooltip="Why this cannot run yet")
        self._watched: Image | None = None
        self._parent: tuple[str, tuple[int, ...], Facts, Address | None] | None = None
        self._choose_likely_image()

    def _assemble(self, widgets: Sequence[Widget]) -> None:
        self.image.changed.connect(self._image_changed, max_args=0)
        self.axes.changed.connect(lambda text: self._correct(axes=text.strip().upper()))
        self.bayer.changed.connect(lambda ticked: self._correct(bayer=ticked))
        self._follow(_facts_changed, self._show_facts)
        self._follow(self._viewer.layers.events.removed, self._note_removal)
        self._follow(self._viewer.layers.events.inserted, self._recognise_part)
        super()._assemble(widgets)
        self._image_changed()

    def _choose_likely_image(self) -> None:
        """The selected image, if it can be seen; else the topmost that is not one of our own."""
        active = self._viewer.layers.selection.active
        offered = [layer for layer in reversed(self._viewer.layers) if is_image(layer)]
        if offered:
            self.image.value = max(
                offered, key=lambda layer: (not is_result(layer), layer.visible, layer is active)
            )

    def _image_changed(self) -> None:
        if self._watched is not None:
            self._unfollow(self._watched.events.data, self._data_changed)
        self._watched = self.image.value
        if self._watched is not None:
            self._follow(self._watched.events.data, self._data_changed)
        self._data_changed()

    def _data_changed(self) -> None:
        """Another image was chosen, or the chosen one was given other pixels."""
        self.warnings.say("")
        if not self.busy:
            self.status.say("")
        self._show_facts()

    def _note_removal(self, event: Any) -> None:
        if is_image(layer := event.value):
            self._parent = (
                layer.name,
                tuple(pixels(layer).shape),
                facts_of(layer),
                address_of(layer),
            )

    def _recognise_part(self, event: Any) -> None:
        """napari's Split Stack removes an image, and adds its parts without their axes or file."""
        if self._parent is None or not is_image(layer := event.value):
            return
        name, shape, known, address = self._parent
        number = layer.name.removeprefix(f"{name} layer ")
        if not (number.isdecimal() and tuple(pixels(layer).shape) == shape[1:]) or known.guessed:
            return
        if address is not None and known.axes[0] == "C" and int(number) < shape[0]:
            SPLIT_OFF[layer] = address._replace(channel=int(number))
        if known.axes[0] not in "YX":
            origin = known.found.origin if known.axes == known.found.letters else "as you typed"
            update_facts(layer, found=FoundAxes(known.axes[1:], origin), axes=known.axes[1:])

    def _correct(self, **changes: Any) -> None:
        if self.image.value is not None:
            update_facts(self.image.value, **changes)

    def _show_facts(self) -> None:
        layer = self.image.value
        facts = None if layer is None else facts_of(layer)
        with self.axes.changed.blocked(), self.bayer.changed.blocked():
            if facts is None or self.axes.value.strip().upper() != facts.axes:
                self.axes.value = "" if facts is None else facts.axes
            self.bayer.value = facts is not None and facts.bayer
        try:
            text = describe(self._axes_layout())
        except (ValueError, TypeError):
            text = ""
        if text and facts is not None and len(facts.axes) > 2:
            origin = facts.found.origin if facts.axes == facts.found.letters else "as you typed"
            text += f"\nAxes {', '.join(filter(None, [facts.axes, origin]))}"
        self.about.say(text)
        self._refresh()

    def _axes_layout(self) -> Layout:
        """The chosen image's layout, or an error that says why there is none."""
        layer = self.image.value
        if layer is None:
            raise ValueError("Open an image first, or try one from File > Open Sample.")
        layout = Layout.of(as_image(pixels(layer), f"'{layer.name}'").shape, facts_of(layer).axes)
        if layer.rgb and layout.axes[-1] not in "CS":
            raise ValueError("This image is shown in colour, so its last axis must be S or C.")
        return layout

    def _check(self) -> None:
        """Raise the reason why the widget's work cannot start, if there is one."""
        self._axes_layout()

    def _ready(self) -> bool:
        """Whether the work can start. If not, the reason is shown."""
        try:
            self._check()
        except (ValueError, TypeError) as error:
            self.reason.say(str(error))
            return False
        self.reason.say("")
        return not self.busy
