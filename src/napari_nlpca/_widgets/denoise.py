"""The denoising widget. Every method gets this same one, filled from its parameter object."""

from __future__ import annotations

import contextlib
import dataclasses
import html
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from magicgui.widgets import CheckBox, LineEdit
from napari.layers import Image
from qtpy.QtCore import Qt

from napari_nlpca._methods.base import Method, cited_doi
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.axes import JOINT, Layout
from napari_nlpca._stacks.limits import TooLargeError
from napari_nlpca._stacks.noise import channel_models
from napari_nlpca._stacks.plan import checked_layout
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._channels import channel_axis, image_of
from napari_nlpca.layers._files import Saving
from napari_nlpca.layers._geometry import camera_of
from napari_nlpca.layers._run import Order

from .afterwards import Afterwards
from .controls import Note, Section, ask_path, button, form, row
from .form import ESTIMATE, MODEL, SIGMA, SettingsForm, number, number_field
from .image_panel import Facts, ImagePanel, facts_of, update_facts
from .preview import Preview
from .run import Run
from .scope import Companions, JointBoxes, Limits
from .sharing import Sharing
from .warmup import Warmup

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
        self.companions = Companions(self._viewer, self.image, "Denoise")
        self.joint = JointBoxes(self.image, self.form.neighbors)
        self.limits = Limits(self._viewer)
        self.frames = self.limits.frames
        self.preview = Preview(self._viewer, self.native, lambda: self._wanted()[0], self._warn)
        self.afterwards = Afterwards(self, self._viewer)
        self.last = Run(self, self._viewer)
        self._warmup = Warmup(self.method, self.native)
        self._lanes += [self.preview.lane, self.afterwards.lane, self.last.lane, self._warmup.lane]
        self._region: Any = None
        self.sharing = Sharing(self, self._viewer.layers)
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
            "Axes, frames and region": (
                "What the axes mean, and which part of the image to do",
                [self.axes, *self.limits.controls, fields.neighbors, self.bayer],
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
            self.companions.box,
            *self.joint.boxes.values(),
            self.about,
            form([fields.preset, fields.strength]),
            self.noise_note,
            row([self.live, self.compare]),
            self.run,
            self.reason,
            self.offer_store,
            self._activity,
            self.last.gain,
            self.preview.note,
            self.afterwards.box,
            self.explore,
            *self.sections.values(),
            _citation(self.method),
        ]

    def _connect(self) -> None:
        self.form.noise.changed.connect(self._use_models)
        others = self.with_labels, self.max_clusters, self.with_residual, self.store
        for control in (*self.form.controls, *self.limits.controls, self.companions.box, *others):
            control.changed.connect(self._refresh, max_args=0)
        self.limits.region.changed.connect(self._region_changed)
        self.live.changed.connect(self._switch_preview)
        viewer = self._viewer
        camera, dims = camera_of(viewer).events, viewer.dims.events
        resized = [viewer.canvas.events.size] if hasattr(viewer, "canvas") else []  # napari 0.9
        for emitter in (camera.center, camera.zoom, *resized):
            self._follow(emitter, self.preview.invalidate)
        for emitter in (dims.point, dims.order, dims.ndisplay):
            self._follow(emitter, self.preview.invalidate)
        self._follow(dims.point, self.afterwards.measure)
        self._follow(viewer.layers.selection.events.changed, self._selection_changed)

    def adopt(self, layer: Image | None, settings: Settings) -> None:
        """Take over `settings`, for `layer`; in the widget of their method, if that is another."""
        if not isinstance(settings.method, self.method):
            self._open(widget_name(settings.method)).adopt(layer, settings)
            return
        if layer is not None:
            self.image.value = layer
        self.form.write(settings)
        if (chosen := self.image.value) is None:
            return
        channels = self.companions.groups()[0]
        axes = settings.axes or facts_of(chosen).axes
        if len(axes) == len(facts_of(chosen).axes) + 1:  # the channels are layers here
            axes = axes.replace("C", "") if "C" in axes else axes.replace("S", "")
        if settings.axes is None and axes == facts_of(chosen).found.letters:
            axes = facts_of(chosen).found.for_joint(settings.joint.replace("C", ""))
        ticks = {letter: letter in settings.joint for letter in JOINT}
        self._correct(bayer=settings.bayer, axes=axes, joint=ticks)
        if isinstance(settings.noise, NoiseModel | tuple):
            each = settings.noise if isinstance(settings.noise, tuple) else (settings.noise,)
            models = tuple(m if isinstance(m, NoiseModel) else NoiseModel.gaussian(m) for m in each)
            for place, channel in enumerate(channels):
                own = models[place : place + 1] if len(models) == len(channels) else models
                known = facts_of(channel)
                origin = known.origin if known.models == own else "Model from the settings"
                update_facts(channel, models=own, origin=origin, use_models=True)
        else:
            for channel in channels:
                update_facts(channel, use_models=False)

    def order(self) -> Order:
        """What Run would now do to the chosen image, or an error that says why it cannot."""
        return self.orders()[0][1]

    def orders(self) -> list[tuple[list[Image], Order]]:
        """The same for every image that Run would do, each with its layers."""
        wanted, text = self._wanted(), self.store.value.strip()
        store = Path(text).expanduser().absolute() if text else None
        if store is not None and store.suffix.lower() != ".zarr":
            store = store.with_name(f"{store.name}.zarr")
        labels = self.with_labels.value
        max_clusters = number(self.max_clusters, int) if labels else None
        if max_clusters is not None and max_clusters < 1:
            raise ValueError(f"Clusters must be 1 or more; got {max_clusters}.")
        orders = []
        for count, (layers, settings) in enumerate(wanted, 1):
            own = store and (_beside(store, str(count)) if count > 1 else store)
            order = Order.of(
                layers,
                settings,
                self.limits.region.value,
                frame=self.limits.frames_of(layers[0], str(settings.axes)[len(layers) > 1 :]),
                residual=self.with_residual.value,
                labels=labels,
                max_clusters=max_clusters,
                store=own,
                labels_store=_beside(own, "clusters") if own and labels else None,
            )
            orders.append((layers, order))
        return orders

    def write(self, savings: Sequence[Saving]) -> None:
        """Write these files in the background."""
        self._start(
            "Saving…",
            (),
            lambda job: [path for saving in savings for path in saving.write(job.progress)],
            lambda paths: f"Saved {', '.join(map(str, paths))}.",
        )

    def _wanted(self) -> list[tuple[list[Image], Settings]]:
        """The layers and the settings of each image, the chosen one first."""
        self._axes_layout()
        wanted = []
        for group in self.companions.groups():
            typed = self.form.noise.value == SIGMA
            known = {facts_of(layer).use_models for layer in group}
            if typed or len(known) == 1:
                wanted.append((group, self._settings(group)))
            elif "C" in self.joint.letters(self._layout_of(group), self._facts(group)):
                raise ValueError("To use channels together, give each a noise model, or none.")
            else:  # some are measured and some are not, which no one run can do
                group = sorted(group, key=lambda layer: layer is not self.image.value)
                wanted += [([layer], self._settings([layer])) for layer in group]
        return wanted

    def _settings(self, layers: list[Image]) -> Settings:
        facts = self._facts(layers)
        settings = self.form.read(facts)
        noise: Any = settings.noise
        if len(layers) > 1 and facts.use_models and self.form.noise.value != SIGMA:
            noise = [facts_of(layer).models[0] for layer in layers]
        layout = self._layout_of(layers)
        joint = self.joint.letters(layout, facts)
        settings = dataclasses.replace(settings, axes=layout.axes, joint=joint, noise=noise)
        checked_layout(image_of(layers), settings)
        if noise is not None:
            channel_models(image_of(layers), layout, noise)  # refuses models that do not fit
        return settings

    def _facts(self, layers: list[Image]) -> Facts:
        """What is known of `layers`. A correction of the chosen image holds for others like it."""
        chosen, own = facts_of(self.image.value), facts_of(layers[0])
        alike = own.found == chosen.found and own.axes == own.found.letters
        if self.image.value in layers or alike:
            return dataclasses.replace(
                own, found=chosen.found, axes=chosen.axes, bayer=chosen.bayer
            )
        return own

    def _layout_of(self, layers: list[Image]) -> Layout:
        return Layout.of(image_of(layers).shape, channel_axis(layers) + self._facts(layers).axes)

    def _check(self) -> None:
        too_large = False
        try:
            self.orders()
        except TooLargeError as error:
            too_large = True
            raise ValueError(error.cause) from None
        finally:
            self.offer_store.visible = too_large

    def _refresh(self) -> None:
        self.companions.refresh()
        layout, facts = None, None
        with contextlib.suppress(ValueError, TypeError):  # which `_ready` is about to explain
            self._axes_layout()
            own = self.companions.groups()[0]
            layout, facts = self._layout_of(own), self._facts(own)
        self.joint.show(layout, facts)
        self.run.enabled = self._ready()
        self.compare.enabled = self.run.enabled or self.offer_store.visible
        self.sharing.enable(not self.reason.value)
        self.max_clusters.enabled = self.with_labels.value
        self.explore.visible = self.last.has_labels and bool(self.afterwards.groups)
        way = self.form.noise
        self.noise_note.say("" if way.value == ESTIMATE else f"Noise: {self._noise_in_use()}")
        self.afterwards.refresh()
        self.preview.invalidate()
        self._warmup.prepare(self.joint.letters(layout, facts) if layout and facts else "")

    def _noise_in_use(self) -> str:
        if self.form.noise.value == SIGMA:
            return f"sigma {self.form.sigma.value}"
        return self.form.noise.current_choice

    def _use_models(self, way: str) -> None:
        for layer in self.companions.groups()[0] if self.image.value is not None else ():
            update_facts(layer, use_models=way == MODEL and bool(facts_of(layer).models))

    def _show_facts(self) -> None:
        self.form.offer_noise(None if self.image.value is None else facts_of(self.image.value))
        super()._show_facts()

    def _data_changed(self) -> None:
        self.last.forget()
        self.preview.forget()
        if self.afterwards.compare.value:
            self._soon(self._end_wipe)
        super()._data_changed()

    def _region_changed(self, region: Any) -> None:
        if self._region is not None:
            self._unfollow(self._region.events.data, self._refresh)
        self._region = region
        if region is not None:
            self._follow(region.events.data, self._refresh)

    def _selection_changed(self) -> None:
        # napari changes the selection in the middle of adding and removing layers.
        self._soon(self._follow_selection)

    def _follow_selection(self) -> None:
        selected = self.companions.selected()
        if len(selected) > 1 and self.image.value not in selected and not self.busy:
            self.image.value = selected[0]
        self._refresh()

    def _layers_changed(self) -> None:
        if self.preview.overlay.orphaned:
            self.preview.lane.cancel()
            self.preview.on = False
            self._soon(self._end_preview)
        if self.afterwards.wipe_is_broken:
            self._soon(self._end_wipe)
        super()._layers_changed()

    def _switch_preview(self, on: bool) -> None:
        if on:
            self._end_wipe()
        self.preview.switch(on)

    def _end_preview(self) -> None:
        self.live.value = False

    def _end_wipe(self) -> None:
        self.afterwards.compare.value = False

    def on_hidden(self) -> None:
        if self.preview.on:
            self._soon(self._end_preview)

    def on_closed(self) -> None:
        self._end_preview()
        self._end_wipe()
        super().on_closed()

    def _choose_store(self) -> None:
        name = "result" if self.image.value is None else self.image.value.name
        path = ask_path(self, "New Zarr store", "Zarr (*.zarr)", save_as=f"{name} denoised.zarr")
        if path is not None:
            self.store.value = str(path)
            self.sections["Results"].unfold()

    def _compare(self) -> None:
        layer = self.image.value
        self._open("Compare methods").compare(layer, self._settings([layer]))

    def _run(self) -> None:
        if self._ready():
            runs = self.orders()
            self._warmup.lane.cancel()
            self.afterwards.clear()
            inputs = [layer for layers, _ in runs for layer in layers]
            what = f"'{inputs[0].name}'" if len(inputs) == 1 else f"{len(inputs)} layers"
            self._start(f"Denoising {what}…", inputs, self.last.begin(runs), self.last.finish)

    def announce(self, doing: str) -> None:
        """Say what the running job has gone on to."""
        self._doing = doing
        self._refresh()


def _beside(store: Path, what: str) -> Path:
    """The store for something that goes with the result in `store`."""
    stem = store.stem.removesuffix(".ome")
    return store.with_name(f"{stem}_{what}{store.name[len(stem) :]}")


def _citation(method: type[Method]) -> Note:
    summary, citation, doi = map(html.escape, (method.summary, method.citation, cited_doi(method)))
    link = f'<a href="https://doi.org/{doi}" style="color: #3d8fd6">doi:{doi}</a>' if doi else ""
    note = Note(
        f"<p><b>{html.escape(method.title)}.</b> {summary}</p><p>{citation} {link}</p>",
        tooltip="The paper that describes this method. Please cite it.",
    )
    note.native.setTextFormat(Qt.TextFormat.RichText)
    note.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextBrowserInteraction)
    note.native.setOpenExternalLinks(True)
    note.native.setStyleSheet("font-size: 8pt; margin-top: 6px;")
    return note
