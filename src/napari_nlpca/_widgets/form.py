"""The controls for a method's settings, made from the declarations of its parameters."""

from __future__ import annotations

import dataclasses
from typing import Any

from magicgui.widgets import CheckBox, FloatSlider, LineEdit, SpinBox

from napari_nlpca._methods.base import PRESETS, Method, Parameter, filled, parameters
from napari_nlpca._stacks.limits import MAX_NEIGHBORS
from napari_nlpca._stacks.settings import Settings

from .controls import Choice
from .image_panel import Facts

ESTIMATE, SIGMA, MODEL = "estimate", "sigma", "model"
STRENGTH_REACH = 3.0


def number(field: LineEdit, kind: type[int] | type[float] = float) -> Any:
    """What is typed in `field`, or None if it is empty. A decimal comma is a point."""
    text = field.value.strip()
    if not text:
        return None
    try:
        return kind(text.replace(",", "."))
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise ValueError(f"{field.label} must be {wanted}; got {text!r}.") from None


def number_field(label: str, tooltip: str, hint: str = "") -> LineEdit:
    """A field for a number of any magnitude, which a spin box would round."""
    field = LineEdit(label=label, tooltip=tooltip)
    field.native.setPlaceholderText(hint)
    return field


class SettingsForm:
    """Every control that bears on the denoised pixels, but for those that describe the image."""

    def __init__(self, method: type[Method]) -> None:
        self._method = method
        self._loaded_strength = 1.0
        self.preset = Choice(
            label="Preset",
            choices=[(name.capitalize(), name) for name in PRESETS],
            value=Settings().preset,
            tooltip="Fast is for a first look or a very long stack. Balanced suits most work. "
            "Best is the slowest, and reaches the quality that the method's paper reports.",
        )
        self.strength = FloatSlider(
            label="Strength",
            value=1.0,
            min=0.0,
            max=STRENGTH_REACH,
            step=0.05,
            tooltip="1 removes the noise that was measured. Less keeps more faint detail and more "
            "noise; more gives a smoother image and can remove real structure.",
        )
        self.neighbors = SpinBox(
            label="Neighbours",
            max=MAX_NEIGHBORS,
            tooltip="How many frames on each side help to denoise each frame. 0 is frame by frame; "
            "1 to 3 give a cleaner result where the scene changes slowly, and take longer.",
        )
        self.noise = Choice(
            label="Noise",
            tooltip="How strong the noise is. It is measured from the image, unless you type it "
            "or make a model in the Estimate noise widget.",
        )
        self.sigma = number_field(
            "Sigma", "The standard deviation of the noise, in the image's own units"
        )
        self.hot_pixels = CheckBox(
            text="Remove hot pixels",
            tooltip="Replace hot pixels and spikes of a few pixels. Leave it off if real spots "
            "can be narrower than 2 pixels.",
        )
        self.same_type = CheckBox(
            text="Keep the image's data type",
            tooltip="Round the result to the input's type, such as 16 bits. Otherwise it is "
            "32-bit floating point, which keeps fractions of a count.",
        )
        self.parameters = {
            name: _parameter_field(name, declared) for name, declared in parameters(method).items()
        }
        self.preset.changed.connect(self._hint_at_preset, max_args=0)
        self._hint_at_preset()
        self.sigma.changed.connect(self._use_sigma)

    @property
    def controls(self) -> list[Any]:
        """All of them, to listen to."""
        plain = self.preset, self.strength, self.neighbors, self.noise, self.sigma
        return [*plain, self.hot_pixels, self.same_type, *self.parameters.values()]

    def offer_noise(self, facts: Facts | None) -> None:
        """List the ways to know the noise, with the image's own model if it has one."""
        entries = [("Measure from the image", ESTIMATE), ("Type a sigma", SIGMA)]
        chosen = SIGMA if self.noise.value == SIGMA else ESTIMATE
        if facts is not None and facts.models:
            entries.append((facts.origin, MODEL))
            chosen = MODEL if facts.use_models else chosen
        self.noise.offer(entries, chosen)

    def read(self, facts: Facts) -> Settings:
        """The settings but for `joint`, or an error that names the control at fault."""
        declared = parameters(self._method)
        given = {name: number(f, declared[name].kind) for name, f in self.parameters.items()}
        noise: Any = facts.noise
        if self.noise.value == SIGMA and (noise := number(self.sigma)) is None:
            raise ValueError("Type the noise's sigma under Noise, or have it measured.")
        # The slider is finer than its two shown decimals, and coarser than a file's value.
        loaded = abs(self.strength.value - self._loaded_strength) < 1e-5
        return Settings(
            self._method(**given),
            preset=self.preset.value,
            strength=self._loaded_strength if loaded else round(self.strength.value, 2),
            noise=noise,
            axes=facts.axes,
            neighbors=self.neighbors.value,
            bayer=facts.bayer,
            hot_pixels=self.hot_pixels.value,
            dtype="same" if self.same_type.value else "float32",
        )

    def write(self, settings: Settings) -> None:
        """Show `settings`, but for noise models and what else describes the image."""
        self.preset.value = settings.preset
        self._loaded_strength = settings.strength
        self.strength.max = max(STRENGTH_REACH, settings.strength)
        self.strength.value = settings.strength
        self.neighbors.value = settings.neighbors
        self.hot_pixels.value = settings.hot_pixels
        self.same_type.value = settings.dtype == "same"
        for name, value in dataclasses.asdict(settings.method).items():
            self.parameters[name].value = "" if value is None else repr(value)
        if isinstance(settings.noise, float):
            self.sigma.value = repr(settings.noise)
        self.noise.value = SIGMA if isinstance(settings.noise, float) else ESTIMATE

    def _use_sigma(self, text: str) -> None:
        if text:
            self.noise.value = SIGMA

    def _hint_at_preset(self) -> None:
        preset = filled(self._method(), self.preset.value)
        for name, field in self.parameters.items():
            value = getattr(preset, name)
            hint = "follows the noise" if value is None else f"{value:g} (preset)"
            field.native.setPlaceholderText(hint)


def _parameter_field(name: str, declared: Parameter) -> LineEdit:
    return number_field(
        name.replace("_", " ").capitalize(),
        f"{declared.help} From {declared.low:g} to {declared.high:g}; leave it empty for the "
        "preset's value.",
    )
