"""The Explore clusters widget: find them, merge them, and turn them into masks and tables."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, Slider
from napari.layers import Labels
from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtGui import QColor, QIcon
from qtpy.QtWidgets import QAbstractItemView

from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._channels import channel_axis
from napari_nlpca.layers._clusters import (
    mark,
    marked_layer,
    merge_clusters,
    recolour,
    set_cluster_count,
)
from napari_nlpca.layers._files import suggested_path
from napari_nlpca.layers._geometry import pixels
from napari_nlpca.layers._measure import Survey, tabulate, write_csv
from napari_nlpca.layers._pictures import patch_pictures
from napari_nlpca.layers._results import clustering_of, labels_layer
from napari_nlpca.layers._roles import sources_of
from napari_nlpca.layers._run import Order, Outcome, carry_out
from napari_nlpca.layers._showing import show_results

from .controls import LayerChoice, Table, ask_path, button, form, holding, pixmap, row, swatch
from .image_panel import ImagePanel, facts_of
from .jobs import BackgroundJob
from .scope import Companions, joint_letters

if TYPE_CHECKING:
    from napari import Viewer

PATCH = QSize(28, 28)
COLUMNS = [
    ("Label", "The cluster's number and colour in the Labels layer. Numbers rise with brightness."),
    ("Patch", "What the surroundings of its pixels look like on average, with the contrast raised"),
    ("Pixels", "How many pixels carry the label, in all frames"),
    ("Mean", "Their mean brightness"),
    ("Spread", "The standard deviation of their brightness"),
    ("Rank", "How many patterns in the cluster stand above the noise. 0 is flat."),
]


class ExploreClusters(ImagePanel):
    """Choosing a row selects its label, and picking a label selects its row."""

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer, "The noisy image in which to find kinds of texture")
        self._clusters: Labels | None = None
        self.companions = Companions(self._viewer, self.image, "Use")
        self.find = self._button(
            "Find clusters", "Label the image, without denoising it", self._find
        )
        self.layer = LayerChoice(
            self._viewer.layers,
            lambda layer: clustering_of(layer) is not None,
            label="Labels",
            tooltip="A layer of clusters, from here or from one of the Denoise widgets",
        )
        self.number = Slider(
            label="Clusters",
            min=1,
            max=2,
            value=1,
            tooltip="How many kinds of texture to tell apart. The most alike are merged first. "
            "Moving this undoes your own merges.",
        )
        self.alone = CheckBox(
            text="Show only the selected cluster", tooltip="Hide the other labels on the image"
        )
        self.table = Table(COLUMNS, "Click a row to select its label. Ctrl or Shift adds more.")
        self.table.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.table.setIconSize(PATCH)
        self.table.setMinimumHeight(290)
        self.table.setStyleSheet("font-size: 8pt;")
        self.table.verticalHeader().setDefaultSectionSize(PATCH.height() + 4)
        self.merge = self._button("Merge", "Give the selected rows one label", self._merge)
        self.mask = self._button(
            "Make mask",
            "Add a layer that marks the selected rows",
            functools.partial(self._mark, False),
        )
        self.objects = self._button(
            "Split into objects",
            "Add a layer in which each connected part of the selected rows has its own number",
            functools.partial(self._mark, True),
        )
        self.measured = LayerChoice(
            self._viewer.layers,
            lambda layer: isinstance(layer, Labels),
            label="Measure",
            tooltip="The clusters, mask, objects or other labels to export a table of",
        )
        self.export = self._button(
            "Export table…",
            "Write each label's area, and its intensities in the original image, to a CSV file",
            self._export,
        )

        self.layer.changed.connect(self._layer_changed, max_args=0)
        self.number.changed.connect(self._recount)
        self.alone.changed.connect(self._isolate)
        self.table.itemSelectionChanged.connect(self._row_chosen)
        self._follow(self._viewer.layers.selection.events.changed, self._changed_elsewhere)
        self._assemble(
            [
                form([self.image]),
                self.companions.box,
                self.find,
                form([self.layer, self.number]),
                self.alone,
                self.reason,
                holding(self.table),
                row([self.merge, self.mask, self.objects]),
                form([self.measured]),
                self.export,
                self._activity,
            ]
        )
        self._layer_changed()
        self.show_latest()

    def _button(self, text: str, tooltip: str, action: Callable[[], str | None]) -> Any:
        return button(text, tooltip, functools.partial(self.attempt, action))

    def show_latest(self) -> None:
        """Take the topmost layer of clusters, and make it visible."""
        if self.layer.choices:
            self.layer.value = self.layer.choices[-1]
            self.layer.value.visible = True
            for source in sources_of(self.layer.value)[:1]:
                if source in self.image.choices:
                    self.image.value = source

    def _layer_changed(self) -> None:
        for layer, change in ((self._clusters, self._unfollow), (self.layer.value, self._follow)):
            if layer is not None:
                change(layer.events.selected_label, self._label_picked)
                change(layer.events.show_selected_label, self._label_picked)
                change(layer.events.colormap, self._recolour)
                change(layer.events.paint, self._changed_elsewhere)
        self._clusters = self.layer.value
        if self._clusters is not None and (clustering := clustering_of(self._clusters)):
            with self.number.changed.blocked():
                self.number.max = max(clustering.clusters.most, 1)
                self.number.value = max(clustering.clusters.count, 1)
        if self._clusters is not None:
            self.measured.reset_choices()
            self.measured.value = self._clusters
        self._fill()

    def _changed_elsewhere(self) -> None:
        self._soon(self._refresh)  # once napari has finished the change

    def _refresh(self) -> None:
        clustering = None if self.layer.value is None else clustering_of(self.layer.value)
        reason = ""
        if clustering is None:
            reason = "No clusters yet. Press Find clusters, or run one of the Denoise widgets."
        elif clustering.edited:
            reason = "You have painted on this layer, and another number would undo that."
        self.reason.say(reason)
        self.number.enabled = not reason
        self.alone.enabled = clustering is not None
        self.companions.refresh()
        chosen = 0 if self.busy else len(self._chosen())
        self.find.enabled = self.image.value is not None and not self.busy
        self.merge.enabled = chosen > 1
        self.mask.enabled = self.objects.enabled = chosen > 0
        self.export.enabled = self.measured.value is not None and not self.busy

    def _fill(self) -> None:
        clustering = None if self._clusters is None else clustering_of(self._clusters)
        with QSignalBlocker(self.table):
            if self._clusters is None or clustering is None:
                self.table.fill([])
                self._refresh()
                return
            self.table.clearSelection()
            features = self._clusters.features
            columns = (features[name] for name in ("index", "size", "mean", "spread", "rank"))
            self.table.fill(
                [
                    [str(label), "", _short(size), f"{mean:.4g}", f"{spread:.3g}", str(rank)]
                    for label, size, mean, spread, rank in zip(*columns, strict=True)
                ]
            )
            fit = Qt.AspectRatioMode.KeepAspectRatio, Qt.TransformationMode.FastTransformation
            patches = clustering.clusters.mean_patches[features["index"].to_numpy(int) - 1]
            for place, rgba in enumerate(patch_pictures(patches)):
                picture = pixmap(rgba).scaled(PATCH, *fit)
                icon = QIcon(picture)
                icon.addPixmap(picture, QIcon.Mode.Selected)  # which Qt would tint
                self.table.item(place, 1).setIcon(icon)
        self._recolour()
        self._label_picked()

    def _recolour(self) -> None:
        if self._clusters is None:
            return
        colours = self._clusters.colormap.model_copy(update={"use_selection": False})
        for place in range(self.table.rowCount()):
            item = self.table.item(place, 0)
            colour: QColor = QColor.fromRgbF(*map(float, colours.map(int(item.text()))))
            item.setData(Qt.ItemDataRole.DecorationRole, swatch(colour))
            item.setToolTip("" if colour.alpha() else "The background, which is left clear")

    def _recount(self, count: int) -> None:
        if self._clusters is not None:
            set_cluster_count(self._clusters, count)
            self._clusters.visible = True
            self._fill()

    def _isolate(self, alone: bool) -> None:
        if self._clusters is not None:
            self._clusters.show_selected_label = alone
            recolour(self._clusters)
            self._clusters.visible = True

    def _chosen(self) -> list[int]:
        """The labels of the selected rows."""
        rows = self.table.selectionModel().selectedRows()
        return [int(self.table.item(index.row(), 0).text()) for index in rows]

    def _row_chosen(self) -> None:
        if self._clusters is not None and (chosen := self._chosen()):
            self._clusters.selected_label = chosen[-1]
            self._clusters.visible = True
        self._refresh()

    def _label_picked(self) -> None:
        if self._clusters is None:
            return
        labels, picked = (
            [int(cells[0]) for cells in self.table.rows()],
            self._clusters.selected_label,
        )
        with QSignalBlocker(self.table), self.alone.changed.blocked():
            self.alone.value = self._clusters.show_selected_label
            if picked not in self._chosen():
                self.table.clearSelection()
                if picked in labels:
                    self.table.selectRow(labels.index(picked))
        self._refresh()

    def _find(self) -> None:
        facts, layers = facts_of(self.image.value), self.companions.groups()[0]
        given: Any = facts.noise
        if len(layers) > 1:
            each = [facts_of(layer).noise for layer in layers]
            given = None if None in each else each
        joint = joint_letters(self._axes_layout(), facts, facts.joint)
        settings = Settings(noise=given, axes=channel_axis(layers) + facts.axes, joint=joint)
        order = Order.of(layers, settings, denoised=False, labels=True)

        def work(job: BackgroundJob) -> Outcome:
            job.subject = layers
            return carry_out(order, progress=job.progress)

        def done(outcome: Outcome) -> str:
            show_results(self._viewer, labels_layer(layers, outcome))
            self.show_latest()
            return ""

        self._start("Finding clusters…", layers, work, done)

    def _merge(self) -> str:
        chosen, layer = sorted(self._chosen()), self.layer.value
        merge_clusters(layer, chosen)
        layer.selected_label, layer.visible = chosen[0], True
        self._fill()
        return f"Merged {', '.join(map(str, chosen))} as label {chosen[0]}."

    def _mark(self, objects: bool) -> None:
        chosen, layer = sorted(self._chosen()), self.layer.value
        labels, axes = pixels(layer), layer.metadata["axes"]

        def done(marked: Any) -> str:
            made = self._viewer.add_layer(marked_layer(layer, marked, chosen, objects))
            layer.visible, self.measured.value = False, made
            return f"Added '{made.name}'" + (f": {marked.max():,} objects." if objects else ".")

        self._start(
            "Marking…", [layer], lambda job: mark(labels, axes, chosen, objects, job.progress), done
        )

    def _export(self) -> None:
        layer = self.measured.value
        if not (images := sources_of(layer)):
            self._check()
            images = self.companions.groups()[0]
        surveys = [Survey.of(layer, image, facts_of(image).axes) for image in images]
        name = suggested_path([layer])
        name = name.with_name(name.name.removesuffix(".ome.tif") + ".csv")
        if (asked := ask_path(self, "Export the table", "CSV (*.csv)", save_as=str(name))) is None:
            return
        # So it is never an image. The dialog has asked about replacing only the name as typed.
        path = asked if asked.suffix.lower() == ".csv" else asked.with_name(f"{asked.name}.csv")
        if path != asked and path.exists():
            raise FileExistsError(f"{path} exists already. Choose another name.")

        def work(job: BackgroundJob) -> int:
            table = tabulate(surveys, job.progress)
            write_csv(table, path)
            return len(table)

        names = " and ".join(f"'{image.name}'" for image in images)
        self._start(
            "Measuring…",
            [layer],
            work,
            lambda rows: f"Wrote {rows:,} rows to {path}, measured in {names}.",
        )


def _short(count: int) -> str:
    """A count that fits a narrow column."""
    for unit, size in (("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if count >= 10 * size:
            return f"{count / size:.0f} {unit}"
    return str(count)
