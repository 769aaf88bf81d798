"""The controls that say what a run works on: which layers, which axes together, and which part."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image, Shapes

from napari_nlpca._stacks.axes import JOINT, Layout
from napari_nlpca.layers._axes import counted
from napari_nlpca.layers._channels import channels_of
from napari_nlpca.layers._geometry import Frames, current_frame, pixels
from napari_nlpca.layers._roles import role, sources_of

from .controls import Choice, LayerChoice
from .image_panel import Facts, facts_of, update_facts
from .panel import is_image

if TYPE_CHECKING:
    from napari import Viewer

_JOINT_HELP = {
    "T": "Much cleaner where a movie changes slowly. A brief, faint event can come out weaker.",
    "Z": "Cleaner than plane by plane, since structures go on from one plane to the next",
    "C": "Cleaner if the channels show the same structures, as in a spectrum",
    "S": "Cleaner than colour by colour",
}


class Companions:
    """The tick box that extends the work to all the image's channels, or to all selected layers."""

    def __init__(self, viewer: Viewer, image: LayerChoice, verb: str) -> None:
        self._layers, self._image, self._verb = viewer.layers, image, verb
        self.box = CheckBox(
            value=True,
            tooltip="Untick for the chosen layer alone. Select several layers in the layer list to "
            "do those.",
        )

    def selected(self) -> list[Image]:
        """The images that are selected in the layer list, where a result stands for its source."""
        chosen, marked = self._image.value, set()
        for layer in filter(is_image, self._layers.selection):
            own = layer is chosen or role(layer) is None
            marked.update([layer] if own else sources_of(layer) or [layer])
        return [layer for layer in self._layers if layer in marked]

    def groups(self) -> list[list[Image]]:
        """The layers to work on. Each group is one image, and the chosen layer is in the first."""
        return self._offered() if self.box.value else [[self._image.value]]

    def refresh(self) -> None:
        """Show the box if it has something to offer."""
        groups = [] if self._image.value is None else self._offered()
        count = sum(map(len, groups))
        self.box.visible = count > 1
        if count > 1:
            composite = groups == [channels_of(self._image.value, self._layers)]
            self.box.text = (
                f"{self._verb} all {count} {'channels' if composite else 'selected layers'}"
            )

    def _offered(self) -> list[list[Image]]:
        chosen, left = self._image.value, self.selected()
        if len(left) < 2 or chosen not in left:
            return [channels_of(chosen, self._layers)]
        groups = []
        for layer in (chosen, *left):
            if layer in left:
                groups.append([each for each in channels_of(layer, self._layers) if each in left])
                left = [each for each in left if each not in groups[-1]]
        return groups


class JointBoxes:
    """A tick box for each axis along which an image can be denoised as a whole."""

    def __init__(self, image: LayerChoice, neighbors: Any) -> None:
        """`neighbors` controls the other way to use several frames, which excludes this one."""
        self._image, self._neighbors = image, neighbors
        self.boxes = {letter: CheckBox(tooltip=_JOINT_HELP[letter]) for letter in JOINT}
        for letter, box in self.boxes.items():
            box.changed.connect(self._ticker(letter))

    def letters(self, layout: Layout, facts: Facts) -> str:
        """The `joint` setting for an image: as ticked, or else as its axes suggest."""
        ticks = facts_of(self._image.value).joint
        return "" if self._neighbors.value else joint_letters(layout, facts, ticks)

    def show(self, layout: Layout | None, facts: Facts | None) -> None:
        """Offer the axes that `layout` has."""
        for letter, box in self.boxes.items():
            length = 0 if layout is None else _length(layout, letter)
            box.visible = length > 1
            if layout is not None and facts is not None and length > 1:
                noun = "Q" if facts.guessed and letter == "T" else letter
                box.text = f"Use all {counted(length, noun)} together"
                with box.changed.blocked():
                    box.value = letter in self.letters(layout, facts)

    def _ticker(self, letter: str) -> Callable[[bool], None]:
        def tick(ticked: bool) -> None:
            layer = self._image.value
            if layer is not None:
                update_facts(layer, joint=facts_of(layer).joint | {letter: ticked})
                self._neighbors.value = 0

        return tick


class Limits:
    """The controls that limit a run to some frames and to a region."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.frames = Choice(
            label="Frames",
            choices=[("Whole stack", "stack"), ("Current frame", "frame"), ("A range", "range")],
            tooltip="Do every frame, only the one that the sliders show, or a range",
        )
        self.range = LineEdit(
            label="Range",
            tooltip="The first and last frame, as the slider counts them. With several sliders, "
            "give a range for each, with commas between; an empty one means all.",
        )
        self.range.native.setPlaceholderText("such as 10-19")
        self.range.changed.connect(self._use_range)
        self.region = LayerChoice(
            viewer.layers,
            lambda layer: isinstance(layer, Shapes),
            nothing="Whole image",
            label="Region",
            tooltip="Do only the rectangle around the shapes of a Shapes layer, and see the mean "
            "and the standard deviation inside them, before and after",
        )

    @property
    def controls(self) -> list[Any]:
        """All of them, to listen to."""
        return [self.frames, self.range, self.region]

    def frames_of(self, layer: Image, axes: str) -> Frames | None:
        """The `frame` argument for `layer`."""
        if self.frames.value == "frame":
            return current_frame(self._viewer, layer, axes) or None
        lengths = [n for n, a in zip(pixels(layer).shape, axes, strict=True) if a not in "YXCS"]
        return (
            _ranges(self.range.value, lengths) if self.frames.value == "range" and lengths else None
        )

    def _use_range(self, text: str) -> None:
        if text:
            self.frames.value = "range"


def joint_letters(layout: Layout, facts: Facts, ticks: dict[str, bool]) -> str:
    """The axes to use together. Colour is, and planes that are known to be, unless unticked."""
    usual = {"Z": not facts.guessed, "S": True}
    return "".join(a for a in JOINT if (usual | ticks).get(a) and _length(layout, a) > 1)


def _length(layout: Layout, letter: str) -> int:
    if layout.axes.count(letter) != 1:
        return 0
    return layout.shape[layout.axes.index(letter)] - (letter == "S" and layout.has_alpha)


def _ranges(text: str, lengths: Sequence[int]) -> Frames:
    parts = text.split(",")
    if not text.strip() or len(parts) > len(lengths):
        whole = ", ".join(f"0-{length - 1}" for length in lengths)
        raise ValueError(f"Type the range of frames under Axes, frames and region, within {whole}.")
    ranges = []
    for part, length in zip([*parts, *[""] * len(lengths)], lengths, strict=False):
        ends = re.fullmatch(
            r"(\d{1,9})(?:\s*(?:[-:\u2013]|to)\s*(\d{1,9}))?", part.strip() or f"0-{length - 1}"
        )
        if not (ends and int(ends[1]) <= int(ends[2] or ends[1]) < length):
            raise ValueError(
                f"Range must be a first and last frame in 0-{length - 1}; got {part.strip()!r}."
            )
        ranges.append(range(int(ends[1]), int(ends[2] or ends[1]) + 1))
    return tuple(ranges)
