"""The Batch widget: the command's engine, from a folder to a folder."""

from __future__ import annotations

import collections
import dataclasses
import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, LineEdit
from qtpy.QtWidgets import QApplication, QFileDialog

from napari_nlpca._batch import jobs
from napari_nlpca._batch.report import Stop
from napari_nlpca._batch.rows import Row, Rows
from napari_nlpca._batch.run import run_batch
from napari_nlpca._files.places import Destination
from napari_nlpca._files.target import FORMATS
from napari_nlpca._methods import METHODS, Acva
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers import open_layers
from napari_nlpca.layers._axes import FoundAxes
from napari_nlpca.layers._reproduce import command_line, each_noise, settings_words, shell_for

from .batch_table import BatchTable, details, doubts, title
from .controls import Choice, Note, Section, ask_path, button, form, holding, row
from .form import MODEL, SettingsForm
from .image_panel import Facts
from .jobs import BackgroundJob, Cancelled
from .panel import Panel

if TYPE_CHECKING:
    from napari import Viewer

_TOGETHER = {"Z": "Planes", "T": "Time", "CS": "Channels"}
_WARNINGS_SHOWN = 3


class Batch(Panel):
    """Two folders, the settings, Run, and a row for each image."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.form = SettingsForm(Acva)
        # The method's parameters and the noise models come with settings, and have no controls.
        self._adopted = Settings()
        self._rows = Rows(lambda *_: None)
        self._suggested = ""
        self._interrupted: jobs.Batch | None = None
        self._make_controls()
        self.form.offer_noise(None)
        self._assemble(self._arrangement())
        self.source.changed.connect(self._suggest_output, max_args=0)
        for control in (*self.form.controls, *self._controls):
            control.changed.connect(self._refresh, max_args=0)
        self.table.itemSelectionChanged.connect(self._show_details)
        self.table.cellDoubleClicked.connect(self._open_result)
        if self._denoise_widget() is not None:
            self.attempt(self._take_settings)

    def _make_controls(self) -> None:
        self.source = LineEdit(tooltip="The folder of images. They are never changed.")
        self.output = LineEdit(tooltip="The folder for the results. It is made if need be.")
        self.method = Choice(
            label="Method",
            choices=[(method.title, name) for name, method in METHODS.items()],
            value=Acva.name,
            tooltip="ACVA suits most images",
        )
        self.together = {
            letters: CheckBox(
                text=text,
                value=letters == "Z",
                tooltip="In the images that have this axis, denoise along it too. That is cleaner "
                "than frame by frame.",
            )
            for letters, text in _TOGETHER.items()
        }
        self.format = Choice(
            label="Format",
            choices=[(format.title, name) for name, format in FORMATS.items()],
            tooltip="The format of the results. DICOM is for DICOM input, and keeps patient data.",
        )
        self.axes = LineEdit(label="Axes", tooltip="One letter an axis, such as TZCYX")
        self.axes.native.setPlaceholderText("as each file says")
        self.bayer = CheckBox(text="Raw colour mosaic", tooltip="The frames have a Bayer pattern")
        self.separate = CheckBox(
            text="Numbered files are separate images",
            tooltip="Otherwise cell1.tif, cell2.tif and so on are the frames of one stack",
        )
        self.with_labels = CheckBox(
            text="Write cluster labels", tooltip="Also write NAME_labels for each image"
        )
        self.overwrite = CheckBox(
            text="Replace results",
            tooltip="Replace results that were made with other settings or by an older version",
        )
        self._controls = [
            *(self.source, self.output, self.method, *self.together.values(), self.format),
            *(self.axes, self.bayer, self.separate, self.with_labels, self.overwrite),
        ]
        self.run = button("Run", "Denoise every image that has no result yet", self._run)
        self.run.native.setStyleSheet("font-weight: bold; padding: 6px;")
        self.cancel.tooltip = "Stop. What is finished is kept, and Run continues from there."
        self.take = self._button(
            "From Denoise", "Take the settings of the open Denoise widget", self._take_settings
        )
        self.load = self._button("Load settings…", "Fill the form from a file", self._load_settings)
        self.command = self._button("Copy as command", "The command that does this", self._copy)
        self.reason, self.doubts, self.details = Note(), Note(), Note()
        self.table = BatchTable()

    def _button(self, text: str, tooltip: str, action: Any) -> Any:
        return button(text, tooltip, functools.partial(self.attempt, action))

    def _arrangement(self) -> list[Any]:
        def labelled(label: str, widgets: list[Any]) -> Any:
            box = row(widgets)
            box.label, box.tooltip = label, widgets[0].tooltip
            return box

        folders = []
        for label, field in (("Folder in", self.source), ("Folder out", self.output)):
            browse = button("…", "Choose the folder", functools.partial(self._browse, field, label))
            browse.max_width = 32
            folders.append(labelled(label, [field, browse]))
        self.browse_source, self.browse_output = (box[1] for box in folders)
        fields = self.form
        noise = [fields.noise, fields.sigma, fields.hot_pixels]
        files = [self.format, fields.same_type, self.with_labels, self.overwrite]
        more = [form([*noise, self.axes, fields.neighbors, self.bayer, *files]), self.command]
        self.sections = {"More": Section("More settings", more, tooltip="Noise, axes and results")}
        return [
            form([*folders, self.method, fields.preset, fields.strength]),
            row([Note("Together:"), *self.together.values()]),
            self.separate,
            row([self.take, self.load]),
            *self.sections.values(),
            self.run,
            self.reason,
            self._activity,
            holding(self.table),
            self.details,
            self.doubts,
        ]

    def adopt(self, settings: Settings) -> None:
        """Take over `settings`."""
        self._adopted = settings
        self.method.value = settings.method.name
        self.form.write(dataclasses.replace(settings, method=Acva()))
        self.form.offer_noise(self._facts())
        self.axes.value, self.bayer.value = settings.axes or "", settings.bayer
        for letters, box in self.together.items():
            box.value = bool(set(letters) & set(settings.joint))
        self._refresh()

    def settings(self) -> Settings:
        """The settings as they stand, or an error that names the control at fault."""
        method = self._adopted.method
        if method.name != self.method.value:
            method = METHODS[self.method.value]()
        joint = "".join(letters for letters, box in self.together.items() if box.value)
        settings = self.form.read(self._facts(use=self.form.noise.value == MODEL))
        return dataclasses.replace(
            settings,
            method=method,
            axes=self.axes.value.strip() or None,
            joint="" if settings.neighbors else joint,
        )

    def batch(self) -> jobs.Batch:
        """What Run would do now, or an error that says why it cannot."""
        if not self.source.value.strip() or not self.output.value.strip():
            raise ValueError("Choose the folder of images, and one for the results.")
        source, output = _path(self.source), _path(self.output)
        if not source.exists():
            raise ValueError(f"There is no folder {source}.")
        if output.exists() and (not output.is_dir() or output.samefile(source)):
            raise ValueError("The results need a folder of their own.")
        results = Destination(output, self.format.value, is_folder=True)
        return jobs.Batch(
            [source],
            results,
            self.settings(),
            labels=results.for_labels(output) if self.with_labels.value else None,
            overwrite=self.overwrite.value,
            separate=self.separate.value,
            joint_where_present=True,
        )

    def _facts(self, *, use: bool = True) -> Facts:
        noise = self._adopted.noise
        given = () if isinstance(noise, float) else each_noise(self._adopted)
        models = tuple(m if isinstance(m, NoiseModel) else NoiseModel.gaussian(m) for m in given)
        return Facts(
            FoundAxes("YX", ""),
            "YX",  # each file has its own
            bayer=self.bayer.value,
            models=models,
            origin="Model from the settings",
            use_models=use,
        )

    def _refresh(self) -> None:
        try:
            batch, reason = self.batch(), ""
        except (ValueError, TypeError, OSError) as error:
            batch, reason = None, str(error)
        self.reason.say(reason)
        self.run.enabled = not reason and not self.busy
        self.run.text = (
            "Resume" if batch and batch == self._interrupted and not self.busy else "Run"
        )
        self.command.enabled = not reason
        for box in self.together.values():
            box.enabled = not self.form.neighbors.value

    def _browse(self, field: LineEdit, label: str) -> None:
        if path := QFileDialog.getExistingDirectory(self.native, label, field.value):
            field.value = path

    def _suggest_output(self) -> None:
        if self.output.value == self._suggested:
            source = _path(self.source)
            named = self.source.value.strip() and source.name
            self._suggested = str(source.with_name(f"{source.name}_denoised")) if named else ""
            self.output.value = self._suggested

    def _denoise_widget(self) -> Any:
        """The Denoise widget that is in view, else the one that was opened last."""
        from .denoise import Denoise

        docked = [w for w in self._viewer.window.dock_widgets.values() if isinstance(w, Denoise)]
        return max(reversed(docked), key=lambda widget: widget.native.isVisible(), default=None)

    def _take_settings(self) -> str:
        widget = self._denoise_widget()
        if widget is None:
            return "Open a Denoise widget first, and try its settings on one of the images."
        if widget.image.value is None:
            return "The Denoise widget has no image yet."
        # A layer's axes are not its file's, which may have channels too.
        self.adopt(dataclasses.replace(widget.order().settings, axes=None))
        return f"These are the settings of Denoise ({widget.method.title})."

    def _load_settings(self) -> str | None:
        path = ask_path(self, "Load settings", "JSON (*.json)")
        if path is not None:
            self.adopt(Settings.load(path))
        return None if path is None else f"Loaded {path.name}."

    def _copy(self) -> str:
        batch = self.batch()
        output = str(batch.output.path)
        words = ["nlpca", "denoise", str(batch.inputs[0]), "-o", output]
        words += ["--format", self.format.value, *settings_words(batch.settings)]
        words += ["--where-present"] * bool(batch.settings.joint)
        words += ["--labels", output] * bool(batch.labels)
        words += ["--separate"] * batch.separate + ["--overwrite"] * batch.overwrite
        QApplication.clipboard().setText(line := command_line(words))
        return f"Copied. Paste it into {shell_for(line)}."

    def _run(self) -> None:
        self._refresh()
        if not self.run.enabled:
            return
        batch = self._interrupted = self.batch()
        running: list[BackgroundJob] = []

        def progress(done: float, total: float) -> None:
            try:
                running[0].progress(done, total)
            except Cancelled:  # an Exception would be taken for the failure of one file
                raise Stop from None

        def work(job: BackgroundJob) -> None:
            running.append(job)
            try:
                run_batch(batch, rows)
            except Stop:
                raise Cancelled from None

        rows = self._rows = Rows(progress)
        self.table.setRowCount(0)
        self.doubts.say("")
        self._start(f"Denoising {batch.inputs[0].name}…", [], work, self._finish)

    def _finish(self, _: None) -> str:
        self._interrupted = None
        counts = collections.Counter(row.state for row in self._rows.rows)
        said = f"{counts['written']} written, {counts['skipped']} done before"
        return f"{said}, {counts['failed']} failed."

    def _cancel(self) -> None:
        self._stop("Stopped. What is finished is kept.")
        self._rows.changed.extend(row for row in self._rows.rows if row.state == "running")

    def _show_progress(self) -> None:
        super()._show_progress()
        waiting = self._rows.changed
        changed = {id(row): row for row in (waiting.popleft() for _ in range(len(waiting)))}
        for each in changed.values():
            self.table.show_row(each, stopped=not self.busy)
        if changed:
            self._show_details()
        if any(row.warnings or row.error for row in changed.values()):
            self._show_doubts()

    def _show_doubts(self) -> None:
        lines = [f"{title(row)}: {text}" for row in self._rows.rows for text in doubts(row)]
        if len(lines) > _WARNINGS_SHOWN:
            lines[_WARNINGS_SHOWN:] = [f"Click the rows for {len(lines) - _WARNINGS_SHOWN} more."]
        self.doubts.say("\n".join(lines))

    def _selected(self) -> Row | None:
        chosen = self.table.selectionModel().selectedRows()
        return self._rows.rows[chosen[0].row()] if chosen else None

    def _show_details(self) -> None:
        chosen = self._selected()
        self.details.say(details(chosen) if chosen else "")

    def _open_result(self, number: int, _: int) -> None:
        def add() -> None:
            for path in self._rows.rows[number].results:
                for layer in open_layers(path):
                    self._viewer.add_layer(layer)

        self.attempt(add)


def _path(field: LineEdit) -> Path:
    return Path(field.value.strip()).expanduser().absolute()
