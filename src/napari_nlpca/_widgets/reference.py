"""The Compare with reference widget: PSNR, SSIM and FSIM of any layers against a clean one."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer
from qtpy.QtWidgets import QHeaderView

from napari_nlpca.layers._geometry import pixels
from napari_nlpca.layers._roles import role
from napari_nlpca.layers._scores import Scores, score_layers, shown_index

from .controls import Choice, LayerChoice, Note, Table, button, form, holding
from .form import number, number_field
from .jobs import BackgroundJob
from .panel import Panel, is_image

if TYPE_CHECKING:
    from napari import Viewer

COLUMNS = [
    ("Layer", "The layer that is scored"),
    ("PSNR", "Peak signal-to-noise ratio in decibels. 3 dB more is half the squared error."),
    ("SSIM", "Structural similarity: 1 is identical"),
    ("FSIM", "Feature similarity, which weighs edges most: 1 is identical"),
]


def looks_like_reference(layer: Layer) -> bool:
    """Whether the layer's name says that it is clean, and it is no result of ours."""
    return role(layer) is None and any(
        word in layer.name.casefold() for word in ("reference", "clean", "truth")
    )


class CompareWithReference(Panel):
    """Scores every image that has the reference's frames."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.scores: dict[str, Scores] = {}
        self.reference = LayerChoice(
            self._viewer.layers,
            is_image,
            nothing="Choose a clean image",
            label="Reference",
            tooltip="A clean image of the same scene in the same units, such as the mean of many "
            "frames. All other images of its size are scored against it.",
        )
        self._suggest()
        self.frames = Choice(
            label="Frames",
            choices=[("Current frame", "frame"), ("Whole stack", "stack")],
            tooltip="Score the frame that the sliders show, or all frames together",
        )
        self.data_range = number_field(
            "Range",
            "The distance from black to white. Left empty, it is 255 for an 8-bit reference and "
            "otherwise the distance from its lowest value to its highest.",
            "automatic",
        )
        self.run = button("Compare", "Score the layers against the reference", self._run)
        self.run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self.reason = Note(tooltip="Why this cannot run yet")
        self.table = Table(COLUMNS, "For all three scores, higher is better")
        for position in range(1, len(COLUMNS)):
            mode = QHeaderView.ResizeMode.ResizeToContents
            self.table.horizontalHeader().setSectionResizeMode(position, mode)

        for control in (self.reference, self.frames, self.data_range):
            control.changed.connect(self._refresh, max_args=0)
        self.reference.changed.connect(self._forget, max_args=0)
        self._follow(self._viewer.dims.events.point, self._refresh)
        fields = form([self.reference, self.frames, self.data_range])
        self._assemble([fields, self.run, self.reason, holding(self.table), self._activity])

    def _suggest(self) -> None:
        """Take an image whose name says that it is clean. Any other may be the noisy one."""
        if self.reference.value is None:
            named = filter(looks_like_reference, self.reference.choices[:0:-1])
            self.reference.value = next(named, None)

    def _layers_changed(self) -> None:
        super()._layers_changed()
        self._suggest()

    def _forget(self) -> None:
        if not self.busy:
            self.scores = {}
            self.table.fill([])
            self.status.say("")

    def _parts(self) -> dict[Image, tuple[int, ...]]:
        """The reference and the layers that can be scored, each with the index of its part."""
        reference = self.reference.value
        if reference is None:
            raise ValueError("Choose a clean image of the same scene as the reference.")
        data_range = number(self.data_range)
        if data_range is not None and not 0 < data_range < math.inf:
            raise ValueError(f"Range must be above 0; got {data_range:g}.")
        others = (each for each in self.reference.choices[1:] if role(each) != "residual")
        whole = self.frames.value == "stack"
        indices = {
            layer: () if whole else shown_index(self._viewer, layer)
            for layer in (reference, *others)
        }
        own = indices[reference]
        if own is None:
            raise ValueError("The reference has no frame here. Move the sliders.")
        shape = tuple(pixels(reference).shape[len(own) :])
        parts = {
            layer: index
            for layer, index in indices.items()
            if index is not None and tuple(pixels(layer).shape[len(index) :]) == shape
        }
        if len(parts) < 2:
            raise ValueError(f"No other image has the reference's shape, {shape}.")
        return parts

    def _refresh(self) -> None:
        try:
            self._parts()
            self.reason.say("")
        except ValueError as error:
            self.reason.say(str(error))
        self.run.enabled = not self.reason.value and not self.busy

    def _run(self) -> None:
        parts = self._parts()
        names = [layer.name for layer in parts]
        arrays = [(pixels(layer), index) for layer, index in parts.items()]
        data_range = number(self.data_range)
        left_out = len(self.reference.choices[1:]) - len(parts)

        def work(job: BackgroundJob) -> Any:
            return score_layers(arrays[0], arrays[1:], data_range, job.progress)

        def done(result: tuple[float, list[Scores]]) -> str:
            used, scores = result
            self.scores = dict(zip(names[1:], scores, strict=True))
            self.table.fill([[name, *each.texts()] for name, each in self.scores.items()])
            self.table.resizeRowsToContents()
            message = f"Against '{names[0]}', with a range of {used:.6g}. Higher is better."
            return message + f" Left out: {left_out} of another shape or kind." * bool(left_out)

        self._start("Scoring…", list(parts), work, done)
