"""The Estimate noise widget: measure, type, load or calibrate a model, and see how it fits."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtWidgets import QHeaderView

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.axes import Layout
from napari_nlpca.layers._channels import channel_axis, channels_of, image_of
from napari_nlpca.layers._geometry import pixels, plane_box
from napari_nlpca.layers._names import shared_name
from napari_nlpca.layers._noise import Examination, calibrate, examine
from napari_nlpca.layers._regions import region_mask

from .controls import (
    Choice,
    LayerChoice,
    LayerList,
    Note,
    Section,
    Table,
    ask_path,
    button,
    column,
    form,
    holding,
    row,
)
from .form import number, number_field
from .image_panel import ImagePanel, facts_of, update_facts
from .jobs import BackgroundJob
from .noise_plot import NoisePlot
from .panel import is_image
from .sharing import JSON

if TYPE_CHECKING:
    from napari import Viewer

KINDS = [
    ("Find out", "auto"),
    ("Photon noise (Poisson-Gaussian)", "poisson-gaussian"),
    ("The same everywhere (Gaussian)", "gaussian"),
    ("Speckle (OCT, ultrasound)", "speckle"),
]


class EstimateNoise(ImagePanel):
    """Whatever model is made here, the denoising widgets use for the same image."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, "The noisy image, as the detector recorded it")
        self.findings: Sequence[Examination] = ()
        self._origin = ""
        #: The layer, or the channel layers, that `findings` are about.
        self._examined: list[weakref.ref[Image]] = []
        self.kind = Choice(
            label="Kind", choices=KINDS, tooltip="Leave it at Find out, unless you know better"
        )
        self.region = LayerChoice(
            self._viewer.layers,
            lambda layer: isinstance(layer, Shapes | Labels),
            nothing="Whole image",
            label="Region",
            tooltip="Measure only inside the shapes of a Shapes layer, or where a Labels layer is "
            "painted. Include both dark and bright parts.",
        )
        self.run = button("Estimate", "Measure the noise in the image", self._estimate)
        self.run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self.channel = Choice(label="Channel", tooltip="Each channel has its own noise model")
        self.plot = NoisePlot()
        self.words = Note(tooltip="What was found")
        self.figures = Table(
            [("Figure", ""), ("Value", "")],
            "In the image's own units. Noise is a standard deviation, and gain is counts a photon.",
        )
        self.figures.horizontalHeader().hide()
        self.figures.horizontalHeader().setSectionResizeMode(
            1, QHeaderView.ResizeMode.ResizeToContents
        )
        self.figures.verticalHeader().setDefaultSectionSize(20)
        self.details = Note(tooltip="What else was found")
        self.confidence = Note(tooltip="How well the model is known")
        more = Section("More about this noise", [self.details], tooltip="The findings in words")
        self.use = button(
            "Use this model for this image",
            "Have the Denoise widgets use the last model that was made here",
            self._use,
        )
        self.save = self._quick("Save model…", "Write the model to a file", self._save)
        self.load = self._quick("Load model…", "Use a model from a file", self._load_model)
        self._channels = form([self.channel])
        shown = [self.words, holding(self.plot), holding(self.figures), self.confidence, more]
        self._result = column([self._channels, *shown])

        for control in (self.region, self.channel):
            control.changed.connect(self._refresh, max_args=0)
        self.channel.changed.connect(self._show, max_args=0)
        self._follow(self._viewer.events.theme, self._show)
        self.sections = {
            "Axes": Section("Axes", [form([self.axes, self.bayer])], tooltip="What the axes mean"),
            "Type a model": self._typing(),
            "Calibrate a camera": self._calibration(),
        }
        head = [form([self.image]), self.about, form([self.kind, self.region]), self.run]
        tail = [row([self.save, self.load]), *self.sections.values()]
        self._assemble([*head, self.reason, self._result, self.use, self._activity, *tail])
        self._show()

    def _quick(self, text: str, tooltip: str, action: Callable[[], str | None]) -> Any:
        return button(text, tooltip, functools.partial(self.attempt, action))

    def _typing(self) -> Section:
        self.gain = number_field(
            "Gain", "Counts for each photon. 0 if the noise is the same at any brightness.", "0"
        )
        self.read_noise = number_field(
            "Read noise", "The standard deviation of a dark frame, in counts", "0"
        )
        self.offset = number_field("Offset", "The mean of a dark frame, in counts", "0")
        self.use_typed = self._quick("Use these numbers", "Make a model of them", self._type)
        return Section(
            "Type a model",
            [form([self.gain, self.read_noise, self.offset]), self.use_typed],
            tooltip="Enter numbers from a data sheet or an earlier calibration",
        )

    def _calibration(self) -> Section:
        def is_stack(layer: Layer) -> bool:
            return is_image(layer) and layer.ndim >= 3

        self.flats = LayerList(
            self._viewer.layers,
            is_stack,
            label="Flat frames",
            tooltip="Click a stack for each light level: two or more frames of a still scene. A "
            "4-D layer holds several levels.",
        )
        self.darks = LayerChoice(
            self._viewer.layers,
            is_stack,
            nothing="Choose a stack",
            label="Dark frames",
            tooltip="Two or more frames with no light. With many, each pixel's own offset and "
            "noise are measured too, which an sCMOS camera needs.",
        )
        self.calibrate = button("Calibrate", "Measure gain, read noise and offset", self._calibrate)
        self.calibration_reason = Note(tooltip="Why this cannot run yet")
        for control in (self.flats, self.darks):
            control.changed.connect(self._refresh, max_args=0)
        return Section(
            "Calibrate a camera",
            [form([self.flats, self.darks]), self.calibrate, self.calibration_reason],
            tooltip="Measure a camera from stacks of flat and dark frames",
        )

    def take(self, layer: Image | None) -> None:
        """Work on `layer`."""
        if layer is not None:
            self.image.value = layer

    @property
    def model(self) -> NoiseModel:
        """The model on show."""
        return self.findings[self.channel.value or 0].model

    def _models(self) -> tuple[NoiseModel, ...]:
        models = tuple(finding.model for finding in self.findings)
        return models[:1] if all(model is models[0] for model in models) else models

    def _channel_layers(self) -> list[Image]:
        return channels_of(self.image.value, self._viewer.layers)

    def _whole_layout(self) -> Layout:
        """That of the chosen image, with the other layers of its composite as channels."""
        axes, layers = self._axes_layout().axes, self._channel_layers()
        return Layout.of(image_of(layers).shape, channel_axis(layers) + axes)

    def _models_in_use(self, *, only_if_used: bool = False) -> tuple[NoiseModel, ...]:
        facts = map(facts_of, self._channel_layers())
        models = tuple(m for f in facts if f.use_models or not only_if_used for m in f.models)
        return models[:1] if all(model is models[0] for model in models) else models

    def _is_examined(self) -> bool:
        return self.image.value in [layer for ref in self._examined if (layer := ref()) is not None]

    def _refresh(self) -> None:
        ready = self._ready()
        self.run.enabled = self.load.enabled = self.use_typed.enabled = ready
        self.save.enabled = bool(self.findings)
        usable = bool(self.findings) and self.image.value is not None
        self.use.visible = usable and self._models_in_use(only_if_used=True) != self._models()
        self.use.text = f"Use {'this' if self._is_examined() else 'the last'} model for this image"

        reason = ""
        if not self.flats.value or self.darks.value is None:
            reason = "Open the flat and the dark frames as stacks, and choose them here."
        elif self.darks.value in self.flats.value:
            reason = "The dark frames cannot be flat frames too."
        self.calibration_reason.say(reason)
        self.calibrate.enabled = ready and not reason

    def _data_changed(self) -> None:
        super()._data_changed()
        layers = [ref() for ref in self._examined]
        if len(layers) > 1 and self._is_examined():
            self.channel.value = layers.index(self.image.value)
        self._show()

    def _show(self) -> None:
        shown = bool(self.findings) and self._is_examined()
        self._result.visible = shown
        self._channels.visible = len(self.findings) > 1
        if shown:
            finding = self.findings[self.channel.value or 0]
            self.plot.show_finding(finding, self._viewer.theme)
            lead, stop, rest = finding.model.description.partition(". ")
            self.words.say(lead + stop.strip())
            rest, word, sureness = rest.partition("Confidence is")
            self.details.say(rest.strip() or "Nothing more was found.")
            self.confidence.say(word + sureness)
            self.figures.fill(finding.table())
            self.figures.fit_height()

    def _estimate(self) -> None:
        self.attempt(self._begin_estimate)

    def _begin_estimate(self) -> None:
        layer, region, layout = self.image.value, self.region.value, self._axes_layout()
        point = self._viewer.dims.point
        draw_mask = None if region is None else region_mask(region, layer, layout.axes, point)
        origin = "Measured in Estimate noise" if region is None else f"Measured in '{region.name}'"
        options = {"kind": self.kind.value, "draw_mask": draw_mask}
        self._examine("Measuring the noise…", origin, lambda _: (), **options)

    def _type(self) -> None:
        gain, read_noise, offset = (
            number(f) or 0.0 for f in (self.gain, self.read_noise, self.offset)
        )
        if not gain and not read_noise:
            raise ValueError("Type a gain or a read noise: with neither there is no noise.")
        model = (
            NoiseModel.poisson_gaussian(gain, read_noise, offset)
            if gain
            else NoiseModel.gaussian(read_noise)
        )
        self._take_model("Checking the model…", "Typed model", lambda _: model)

    def _load_model(self) -> None:
        path = ask_path(self, "Load a noise model", JSON)
        if path is not None:
            self._take_model("Loading…", f"Model from {path.name}", lambda _: NoiseModel.load(path))

    def _calibrate(self) -> None:
        layers = [*self.flats.value, self.darks.value]
        *flats, darks = map(pixels, layers)
        self._take_model(
            "Calibrating…",
            "Camera calibration",
            lambda job: calibrate(flats, darks, job.progress),
            inputs=layers,
        )

    def _take_model(
        self, doing: str, origin: str, make: Callable[[BackgroundJob], NoiseModel], **options: Any
    ) -> None:
        """Use one model: for the channel on show if each has its own, else for all."""
        own, shown = self._models_in_use(), self.channel.value or 0
        if not 1 < len(own) == self._whole_layout().channels:
            own, shown = (), 0
        self._examine(
            doing, origin, lambda job: (*own[:shown], make(job), *own[shown + 1 :]), **options
        )

    def _examine(
        self,
        doing: str,
        origin: str,
        given: Callable[[BackgroundJob], Sequence[NoiseModel]],
        inputs: Sequence[Layer] = (),
        **options: Any,
    ) -> None:
        layer, layers, layout = self.image.value, self._channel_layers(), self._whole_layout()
        image, bayer, stacked = image_of(layers), facts_of(layer).bayer, len(layers) > 1
        frame = plane_box(self._viewer, layer, layout.axes[stacked:])
        options |= {"bayer": bayer, "shown": (slice(0, 1),) * stacked + frame}

        def work(job: BackgroundJob) -> list[Examination]:
            job.subject = layers
            return examine(image, layout, given(job), progress=job.progress, **options)

        def done(findings: list[Examination]) -> str:
            self.findings, self._origin = findings, origin
            self._examined = [weakref.ref(each) for each in layers]
            stem = shared_name([each.name for each in layers])
            channels = [
                (layers[n].name.removeprefix(stem).strip() if stacked else f"Channel {n}", n)
                for n in range(len(findings))
            ]
            again = self.channel.native.count() == len(findings)
            self.channel.offer(channels, self.channel.value if again else layers.index(layer))
            self._show()
            return self._attach(layers)

        self._start(doing, [*layers, *inputs], work, done)

    def _attach(self, layers: Sequence[Image]) -> str:
        models = self._models()
        if len(layers) > 1 and len(models) not in (1, len(layers)):
            raise ValueError(f"That is {len(models)} models, for {len(layers)} channels.")
        for place, layer in enumerate(layers):
            own = models[place : place + 1] if len(models) == len(layers) else models
            update_facts(layer, models=own, origin=self._origin, use_models=True)
        name = shared_name([layer.name for layer in layers])
        return f"The Denoise widgets now use this model for '{name}'."

    def _use(self) -> None:
        self.attempt(lambda: self._attach(self._channel_layers()))

    def _save(self) -> str | None:
        path: Path | None = ask_path(self, "Save the noise model", JSON, save_as="noise.json")
        if path is None:
            return None
        self.model.save(path)
        return f"Saved {path.name}."
