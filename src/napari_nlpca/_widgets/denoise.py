"""The denoising widget. Every method gets this same one, filled from its parameter object."""

from __future__ import annotations

import functools
import html
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image, Layer
from qtpy.QtCore import Qt

from napari_nlpca._methods.base import Method
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.limits import TooLargeError
from napari_nlpca._stacks.noise import channel_models
from napari_nlpca._stacks.plan import checked_layout
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._geometry import Box, current_frame, frame_box, pixels
from napari_nlpca.layers._results import become, denoised_layer, labels_layer, residual_layer
from napari_nlpca.layers._run import Order, Outcome, carry_out

from .controls import Choice, Note, Section, ask_path, button, form, row
from .form import ESTIMATE, MODEL, SIGMA, SettingsForm, number, number_field
from .image_panel import ImagePanel, facts_of, update_facts
from .jobs import BackgroundJob
from .preview import Preview
from .sharing import Sharing

if TYPE_CHECKING:
    from napari import Viewer


def widget_name(method: type[Method] | Method) -> str:
    """The name of a method's widget in napari.yaml."""
    return f"Denoise ({method.title})"


class Denoise(ImagePanel):
    """A layer, a preset, a strength and Run; all else is folded away."""

    method: ClassVar[type[Method]]

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, "The noisy image. It is never changed.")
        self.form = SettingsForm(self.method)
        self.preview = Preview(self._viewer, self.native, self._wanted)
        self._lanes.append(self.preview.lane)
        self._last: tuple[Settings, tuple[NoiseModel, ...]] | None = None
        self.sharing = Sharing(self)
        self._make_controls()
        self._connect()
        self._assemble(self._arrangement())

    def _make_controls(self) -> None:
        self.live = CheckBox(
            text="Live preview",
            tooltip="Denoise just what is in view, as you move and change settings. Hide and show "
            "the preview layer to compare it with the original.",
        )
        # The Noise section is folded, so anything but a plain measurement is said in the open.
        self.noise_note = Note(tooltip="Change this under Noise")
        self.run = button("Run", "Denoise, and add the result as a new layer", self._run)
        self.run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self.offer_store = button(
            "Write to a Zarr store…", "Choose where on disk the results go", self._choose_store
        )
        self.explore = button(
            "Explore the clusters",
            "Show the kinds of texture that were found, with a table of them",
            lambda: self._open("Explore clusters").show_latest(),
        )
        self.explore.visible = False
        self.compare = button(
            "Compare methods",
            "Try every method on the part in view, with these settings",
            self._compare,
        )
        self.frames = Choice(
            label="Frames",
            choices=[("Whole stack", "stack"), ("Current frame", "frame")],
            tooltip="Denoise every frame, or only the one that the sliders show",
        )
        self.with_labels = CheckBox(
            text="Add cluster labels",
            value=True,
            tooltip="Also add a Labels layer that marks each kind of texture. It starts hidden.",
        )
        self.max_clusters = number_field(
            "Clusters", "The most labels to make. Explore clusters changes it later.", "automatic"
        )
        self.with_residual = CheckBox(
            text="Add what was removed",
            tooltip="Also add the residual, the image less the result. It should look like pure "
            "noise; if you can see your sample in it, lower the strength.",
        )
        self.store = LineEdit(
            label="Zarr store",
            tooltip="For results too large for memory: the path of a new OME-Zarr store. Leave it "
            "empty to keep the results in memory.",
        )
        self.store.native.setPlaceholderText("none: keep in memory")

    def _arrangement(self) -> list[Any]:
        fields = self.form
        browse = button(
            "Choose a store…", "Choose where on disk the results go", self._choose_store
        )
        measure = button(
            "Open Estimate noise",
            "See the noise, measure it in a region, or use a camera's calibration",
            lambda: self._open("Estimate noise").take(self.image.value),
        )
        groups: dict[str, tuple[str, list[Any]]] = {
            "Axes and frames": (
                "What the axes mean, and which frames to use",
                [self.axes, self.frames, fields.neighbors, self.bayer],
            ),
            "Noise": (
                "How the strength of the noise is found",
                [fields.noise, fields.sigma, fields.hot_pixels, measure],
            ),
            "Results": (
                "Which layers to add, and where to keep them",
                [
                    self.with_residual,
                    self.with_labels,
                    self.max_clusters,
                    fields.same_type,
                    self.store,
                    browse,
                ],
            ),
            "Parameters of the paper": (
                "For experts: override the preset's values",
                list(fields.parameters.values()),
            ),
        }
        self.sections = {
            title: Section(title, [form(widgets)], tooltip=tooltip)
            for title, (tooltip, widgets) in groups.items()
        }
        self.sections["Save, script and cite"] = self.sharing.section
        return [
            form([self.image]),
            self.about,
            form([fields.preset, fields.strength]),
            self.noise_note,
            row([self.live, self.compare]),
            self.run,
            self.reason,
            self.offer_store,
            self._activity,
            self.preview.note,
            self.explore,
            *self.sections.values(),
            _citation(self.method),
        ]

    def _connect(self) -> None:
        self.form.noise.changed.connect(lambda way: self._correct(use_models=way == MODEL))
        others = self.frames, self.with_labels, self.max_clusters, self.with_residual, self.store
        for control in (*self.form.controls, *others):
            control.changed.connect(self._refresh, max_args=0)
        self.live.changed.connect(self.preview.switch)
        viewer = self._viewer
        camera, dims = viewer.scene.camera.events, viewer.dims.events
        for emitter in (camera.center, camera.zoom, viewer.canvas.events.size):
            self._follow(emitter, self.preview.invalidate)
        for emitter in (dims.point, dims.order, dims.ndisplay):
            self._follow(emitter, self.preview.invalidate)

    def adopt(self, layer: Image | None, settings: Settings) -> None:
        """Take over `settings`, for `layer`; in the widget of their method, if that is another."""
        if not isinstance(settings.method, self.method):
            self._open(widget_name(settings.method)).adopt(layer, settings)
            return
        if layer is not None:
            self.image.value = layer
        self.form.write(settings)
        self._correct(bayer=settings.bayer, **({"axes": settings.axes} if settings.axes else {}))
        if isinstance(settings.noise, NoiseModel | tuple) and self.image.value is not None:
            each = settings.noise if isinstance(settings.noise, tuple) else (settings.noise,)
            models = tuple(m if isinstance(m, NoiseModel) else NoiseModel.gaussian(m) for m in each)
            known = facts_of(self.image.value)
            origin = known.origin if known.models == models else "Model from the settings"
            update_facts(self.image.value, models=models, origin=origin, use_models=True)

    def order(self) -> Order:
        """What Run would do now, or an error that says why it cannot."""
        layer, settings = self._wanted()
        text = self.store.value.strip()
        store = Path(text).expanduser().absolute() if text else None
        if store is not None and store.suffix.lower() != ".zarr":
            store = store.with_name(f"{store.name}.zarr")
        labels = self.with_labels.value
        max_clusters = number(self.max_clusters, int) if labels else None
        if max_clusters is not None and max_clusters < 1:
            raise ValueError(f"Clusters must be 1 or more; got {max_clusters}.")
        one = self.frames.value == "frame"
        return Order.of(
            layer,
            settings,
            frame=(current_frame(self._viewer, layer, str(settings.axes)) or None) if one else None,
            residual=self.with_residual.value,
            labels=labels,
            max_clusters=max_clusters,
            store=store,
            labels_store=_beside(store) if store and labels else None,
        )

    def estimated_models(self, settings: Settings) -> tuple[NoiseModel, ...]:
        """The noise that the last run found, if it had these settings."""
        return self._last[1] if self._last and self._last[0] == settings else ()

    def _wanted(self) -> tuple[Image, Settings]:
        self._axes_layout()
        layer = self.image.value
        settings = self.form.read(facts_of(layer))
        layout = checked_layout(pixels(layer), settings)
        if settings.noise is not None:
            channel_models(pixels(layer), layout, settings.noise)  # refuses models that do not fit
        return layer, settings

    def _check(self) -> None:
        too_large = False
        try:
            self.order()
        except TooLargeError as error:
            too_large = True
            raise ValueError(error.cause) from None
        finally:
            self.offer_store.visible = too_large

    def _refresh(self) -> None:
        self.run.enabled = self._ready()
        self.compare.enabled = self.run.enabled or self.offer_store.visible
        self.sharing.enable(not self.reason.value)
        self.max_clusters.enabled = self.with_labels.value
        way = self.form.noise
        self.noise_note.say("" if way.value == ESTIMATE else f"Noise: {self._noise_in_use()}")
        self.preview.invalidate()

    def _noise_in_use(self) -> str:
        if self.form.noise.value == SIGMA:
            return f"sigma {self.form.sigma.value}"
        return self.form.noise.current_choice

    def _show_facts(self) -> None:
        self.form.offer_noise(None if self.image.value is None else facts_of(self.image.value))
        super()._show_facts()

    def _data_changed(self) -> None:
        self._last = None
        self.preview.forget()
        super()._data_changed()

    def _layers_changed(self) -> None:
        if self.preview.overlay.orphaned:
            self.preview.lane.cancel()
            self.preview.on = False
            self._soon(self._end_preview)
        super()._layers_changed()

    def _end_preview(self) -> None:
        self.live.value = False

    def on_hidden(self) -> None:
        if self.preview.on:
            self._soon(self._end_preview)

    def on_closed(self) -> None:
        self.live.value = False
        super().on_closed()

    def _choose_store(self) -> None:
        name = "result" if self.image.value is None else self.image.value.name
        path = ask_path(self, "New Zarr store", "Zarr (*.zarr)", save_as=f"{name} denoised.zarr")
        if path is not None:
            self.store.value = str(path)
            self.sections["Results"].unfold()

    def _compare(self) -> None:
        layer, settings = self._wanted()
        self._open("Compare methods").compare(layer, settings)

    def _run(self) -> None:
        if self._ready():
            layer, order = self.image.value, self.order()
            axes = order.layout.axes
            shown = frame_box(order.layout.shape, axes, current_frame(self._viewer, layer, axes))
            work = functools.partial(self._work, layer, order, shown)
            self.explore.visible = False
            self._start(f"Denoising '{layer.name}'…", [layer], work, self._finish)

    def _work(
        self, layer: Image, order: Order, shown: Box, job: BackgroundJob
    ) -> tuple[Outcome, str]:
        """On the job's thread, which never looks into `layer`."""
        start = time.perf_counter()
        outcome = carry_out(order, progress=job.progress)
        verdict = outcome.check(shown)
        message = f"Done in {time.perf_counter() - start:.1f} s. {verdict}"
        # One layer a turn of the event loop.
        job.post(self._add_denoised, layer, outcome)
        if order.residual:
            job.post(self._add_hidden, residual_layer, layer, outcome)
        if order.labels:
            job.post(self._add_hidden, labels_layer, layer, outcome)
        return outcome, message

    def _add_denoised(self, source: Image, outcome: Outcome) -> None:
        self.cancel.enabled = False  # too late: it would leave some of the layers
        layers, result = self._viewer.layers, denoised_layer(source, outcome)
        # Taking over the preview's layer spares the window napari's slow removal and insertion.
        reusable = self.preview.overlay.covers(source) and not result.multiscale
        preview = self.preview.overlay.release() if reusable else None
        self.live.value = False
        if preview is None:
            layers.append(result)
            return
        become(preview, result)
        layers.move(layers.index(preview), len(layers))
        layers.selection.active = preview

    def _add_hidden(
        self, make: Callable[[Image, Outcome], Layer], source: Image, outcome: Outcome
    ) -> None:
        layer, selected = make(source, outcome), self._viewer.layers.selection.active
        layer.visible = False
        self._viewer.layers.append(layer)
        self._viewer.layers.selection.active = selected

    def _finish(self, result: tuple[Outcome, str]) -> str:
        outcome, message = result
        order = outcome.order
        self._last = order.settings, outcome.plan.models
        self.explore.visible = order.labels
        hidden = ["cluster labels"] * order.labels + ["residual"] * order.residual
        if hidden:
            message += f"\nAlso added, hidden for now: the {' and the '.join(hidden)}."
        return message


def _beside(store: Path) -> Path:
    """The store for the labels of the result in `store`."""
    stem = store.stem.removesuffix(".ome")
    return store.with_name(f"{stem}_clusters{store.name[len(stem) :]}")


def _citation(method: type[Method]) -> Note:
    summary, citation, doi = map(html.escape, (method.summary, method.citation, method.doi))
    link = f'<a href="https://doi.org/{doi}" style="color: #3d8fd6">doi:{doi}</a>'
    note = Note(
        f"<p><b>{html.escape(method.title)}.</b> {summary}</p><p>{citation} {link}</p>",
        tooltip="The paper that describes this method. Please cite it.",
    )
    note.native.setTextFormat(Qt.TextFormat.RichText)
    note.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextBrowserInteraction)
    note.native.setOpenExternalLinks(True)
    note.native.setStyleSheet("font-size: 8pt; margin-top: 6px;")
    return note
