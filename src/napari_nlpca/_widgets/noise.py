"""The Estimate noise widget: measure, type, load or calibrate a model, and see how it fits."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Labels, Layer, Shapes

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca.layers._geometry import pixels
from napari_nlpca.layers._noise import Examination, calibrate, examine
from napari_nlpca.layers._regions import region_mask
from napari_nlpca.layers._reproduce import noise_figures

from .controls import (
    Choice,
    LayerChoice,
    LayerList,
    Note,
    Section,
    ask_path,
    button,
    column,
    form,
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
        self.words = Note(tooltip="What was found, and how sure that is")
        self.figures = Note(
            tooltip="In the image's own units. The variance is gain x brightness + intercept."
        )
        self.use = button(
            "Use this model for this image", "Have the Denoise widgets use it", self._use
        )
        self.save = self._quick("Save model…", "Write the model to a file", self._save)
        self.load = self._quick("Load model…", "Use a model from a file", self._load_model)
        self._channels = form([self.channel])
        self._result = column([self._channels, self.words, self.figures, self.use])
        self._result.native.layout().insertWidget(1, self.plot)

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
        self._assemble([*head, self.reason, self._result, self._activity, *tail])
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

    def _refresh(self) -> None:
        ready = self._ready()
        self.run.enabled = self.load.enabled = self.use_typed.enabled = ready
        self.save.enabled = bool(self.findings)
        facts = None if self.image.value is None else facts_of(self.image.value)
        in_use = facts is None or (facts.use_models and facts.models == self._models())
        self.use.visible = not in_use

        reason = ""
        if not self.flats.value or self.darks.value is None:
            reason = "Open the flat and the dark frames as stacks, and choose them here."
        elif self.darks.value in self.flats.value:
            reason = "The dark frames cannot be flat frames too."
        self.calibration_reason.say(reason)
        self.calibrate.enabled = ready and not reason

    def _show(self) -> None:
        self._result.visible = bool(self.findings)
        self._channels.visible = len(self.findings) > 1
        if self.findings:
            self.plot.show_finding(self.findings[self.channel.value or 0], self._viewer.theme)
            self.words.say(self.model.description)
            figures = (f"{name.capitalize()} {value}" for name, value in noise_figures(self.model))
            self.figures.say("   ·   ".join(figures))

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
        own, shown = facts_of(self.image.value).models, self.channel.value or 0
        if not 1 < len(own) == self._axes_layout().channels:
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
        layer, layout = self.image.value, self._axes_layout()
        image, bayer = pixels(layer), facts_of(layer).bayer

        def work(job: BackgroundJob) -> list[Examination]:
            return examine(image, layout, given(job), bayer=bayer, progress=job.progress, **options)

        def done(findings: list[Examination]) -> str:
            self.findings, self._origin = findings, origin
            channels = [(f"Channel {n}", n) for n in range(len(findings))]
            self.channel.offer(channels, self.channel.value)
            self._show()
            return self._attach(layer)

        self._start(doing, [layer, *inputs], work, done)

    def _attach(self, layer: Image) -> str:
        update_facts(layer, models=self._models(), origin=self._origin, use_models=True)
        return f"The Denoise widgets now use this model for '{layer.name}'."

    def _use(self) -> None:
        self.attempt(lambda: self._attach(self.image.value))

    def _save(self) -> str | None:
        path: Path | None = ask_path(self, "Save the noise model", JSON, save_as="noise.json")
        if path is None:
            return None
        self.model.save(path)
        return f"Saved {path.name}."
