"""The few controls that magicgui lacks, or that must behave differently in a narrow dock."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Container, Label, PushButton, Select, Widget
from napari.layers import Layer
from numpy.typing import NDArray
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor, QIcon, QImage, QPainter, QPixmap, QPolygonF
from qtpy.QtWidgets import (
    QAbstractItemView,
    QComboBox,
    QFileDialog,
    QHeaderView,
    QSizePolicy,
    QTableWidget,
    QTableWidgetItem,
)
from superqt import QCollapsible

LABEL_WIDTH = 92
_GREY = "#8e959e"  # can be seen in the dark theme and in the light one
_UNBOUNDED = 2**24 - 1  # Qt's QWIDGETSIZE_MAX


class Note(Label):
    """Wrapped text that takes no room while it is empty. Names in it are never read as markup."""

    def __init__(self, text: str = "", *, tooltip: str | None = None) -> None:
        super().__init__(tooltip=tooltip)
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setWordWrap(True)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.say(text)

    def say(self, text: str) -> None:
        """Show `text`, or nothing."""
        self.value = text
        if not text:
            self.native.hide()
        elif self.native.parent() is not None:  # without a parent it would open as a window
            self.native.show()


class Choice(ComboBox):
    """A drop-down list that long entries cannot widen."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        policy = QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        self.native.setSizeAdjustPolicy(policy)
        self.native.setMinimumContentsLength(8)

    def offer(self, entries: Sequence[tuple[str, Any]], chosen: Any) -> None:
        """Replace the (text, value) entries in silence, and select `chosen` or else the first."""
        with self.changed.blocked():
            self.native.clear()
            for text, value in entries:
                self.native.addItem(text, value)
            values = [value for _, value in entries]
            self.native.setCurrentIndex(values.index(chosen) if chosen in values else 0)

    def reset_choices(self, *_: Any) -> None:
        """Keep the entries. magicgui would go back to those given at first."""
        if not self.native.count():
            super().reset_choices()


class LayerChoice(Choice):
    """The viewer's layers that `accepts` lets in. The choice survives renaming and reordering."""

    def __init__(
        self,
        layers: Sequence[Layer],
        accepts: Callable[[Layer], bool],
        *,
        nothing: str | None = None,
        **options: Any,
    ) -> None:
        self._layers, self._accepts, self._nothing = layers, accepts, nothing
        super().__init__(**options)

    def reset_choices(self, *_: Any) -> None:
        """Follow the layer list, and say so only if the chosen layer is now another."""
        before = self.value
        entries = [(layer.name, layer) for layer in self._layers if self._accepts(layer)]
        self.offer(entries if self._nothing is None else [(self._nothing, None), *entries], before)
        if self.value is not before:
            self.changed.emit(self.value)


class LayerList(Select):
    """Any number of the viewer's layers that `accepts` lets in, each chosen by a click."""

    def __init__(
        self, layers: Sequence[Layer], accepts: Callable[[Layer], bool], **options: Any
    ) -> None:
        self._layers, self._accepts = layers, accepts
        super().__init__(**options)
        self.native.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
        self.native.setFixedHeight(90)

    def reset_choices(self, *_: Any) -> None:
        """Follow the layer list, and keep what was chosen."""
        before, offered = self.value, list(filter(self._accepts, self._layers))
        with self.changed.blocked():
            self.choices = []
            self.choices = [(layer.name, layer) for layer in offered]
            self.value = [layer for layer in before if layer in offered]


class _Fold(QCollapsible):
    """Folds by hiding. superqt sets a height, which cuts off wrapped text that appears later, and
    leaves the folded controls in the way of the Tab key.
    """

    def expand(self, animate: bool = False) -> None:
        super().expand(animate=False)
        self.content().setMaximumHeight(_UNBOUNDED)
        self.content().show()

    def collapse(self, animate: bool = False) -> None:
        super().collapse(animate=False)
        self.content().hide()


def _arrow(*corners: tuple[int, int]) -> QIcon:
    """A triangle. superqt's own are black, whatever the theme."""
    picture = QPixmap(48, 48)
    picture.fill(Qt.GlobalColor.transparent)
    painter = QPainter(picture)
    painter.setPen(Qt.PenStyle.NoPen)
    painter.setBrush(QColor(_GREY))
    painter.drawPolygon(QPolygonF([QPointF(3 * x + 6, 3 * y + 6) for x, y in corners]))
    painter.end()
    return QIcon(picture)


class Section(Container[Widget]):
    """A titled group of controls, folded until its title is clicked."""

    def __init__(self, title: str, widgets: Sequence[Widget], *, tooltip: str) -> None:
        super().__init__(labels=False)
        self.margins = (0, 0, 0, 0)
        self.content = column(widgets)
        arrows = _arrow((1, 3), (11, 3), (6, 10)), _arrow((3, 1), (3, 11), (10, 6))
        self._collapsible = fold = _Fold(title, None, *arrows)
        fold.toggleButton().setToolTip(tooltip)
        fold.toggleButton().setStyleSheet(
            "text-align: left; background: transparent; font-weight: bold; padding: 3px 0;"
        )
        fold.layout().setContentsMargins(0, 0, 0, 0)
        fold.layout().setSpacing(2)
        fold.content().hide()
        fold.setContent(self.content.native)
        fold.collapse()
        self.native.layout().addWidget(fold)

    def reset_choices(self, *_: Any) -> None:
        """Pass this on, since magicgui does not know what is inside the fold."""
        self.content.reset_choices()

    def unfold(self, unfolded: bool = True) -> None:
        """Show or hide the controls."""
        (self._collapsible.expand if unfolded else self._collapsible.collapse)()


class Table(QTableWidget):  # type: ignore[misc]
    """A read-only table whose columns share the dock's width."""

    def __init__(self, columns: Sequence[tuple[str, str]], tooltip: str) -> None:
        super().__init__(0, len(columns))
        for position, (title, meaning) in enumerate(columns):
            heading = QTableWidgetItem(title)
            heading.setToolTip(meaning)
            self.setHorizontalHeaderItem(position, heading)
        self.setToolTip(tooltip)
        self.setEditTriggers(QAbstractItemView.EditTrigger.NoEditTriggers)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.verticalHeader().hide()
        self.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.setMinimumHeight(180)

    def fill(self, rows: Sequence[Sequence[str]]) -> None:
        """Show these rows and no others."""
        self.setRowCount(len(rows))
        for row, cells in enumerate(rows):
            for position, text in enumerate(cells):
                self.setItem(row, position, QTableWidgetItem(text))

    def fit_height(self) -> None:
        """Be just tall enough for all the rows."""
        heading = 0 if self.horizontalHeader().isHidden() else self.horizontalHeader().height()
        self.setFixedHeight(heading + self.verticalHeader().length() + 2 * self.frameWidth())

    def rows(self) -> list[list[str]]:
        """What is shown."""
        columns = range(self.columnCount())
        return [[self.item(row, c).text() for c in columns] for row in range(self.rowCount())]


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    """A button that calls `action`."""
    control = PushButton(text=text, tooltip=tooltip)
    control.clicked.connect(action, max_args=0)
    return control


def holding(native: Any) -> Container[Widget]:
    """A Qt widget in a form that magicgui can lay out."""
    holder = column([])
    holder.native.layout().addWidget(native)
    return holder


def column(widgets: Sequence[Widget]) -> Container[Widget]:
    """Widgets one above the other."""
    return _box(widgets, "vertical", labels=False)


def row(widgets: Sequence[Widget]) -> Container[Widget]:
    """Widgets side by side."""
    return _box(widgets, "horizontal", labels=False)


def form(widgets: Sequence[Widget]) -> Container[Widget]:
    """Widgets one above the other, each beside its label, in line with every other form."""
    box = _box(widgets, "vertical", labels=True)
    for widget in widgets:
        widget.native.setToolTip(widget.tooltip)  # a slider's own leaves out its number
        caption = widget.native.parent().layout().itemAt(0).widget()
        if widget.native.parent() is not box.native:
            caption.setMinimumWidth(max(caption.minimumWidth(), LABEL_WIDTH))
    return box


def _box(widgets: Sequence[Widget], layout: str, labels: bool) -> Container[Widget]:
    box = Container(widgets=widgets, layout=layout, labels=labels)
    box.margins = (0, 0, 0, 0)
    box.native.layout().setSpacing(4)
    return box


def swatch(colour: QColor) -> QPixmap:
    """A small, framed square of one colour, which may be clear."""
    square = QPixmap(12, 12)
    square.fill(Qt.GlobalColor.transparent)  # which gives it an alpha channel
    painter = QPainter(square)
    painter.fillRect(square.rect(), QColor(_GREY))
    painter.setCompositionMode(QPainter.CompositionMode.CompositionMode_Source)
    painter.fillRect(square.rect().adjusted(1, 1, -1, -1), colour)
    painter.end()
    return square


def pixmap(rgba: NDArray[np.uint8]) -> QPixmap:
    """A picture of an (height, width, 4) array."""
    height, width, _ = rgba.shape
    image = QImage(rgba.tobytes(), width, height, 4 * width, QImage.Format.Format_RGBA8888)
    return QPixmap.fromImage(image.copy())


def ask_path(parent: Widget, title: str, kinds: str, *, save_as: str | None = None) -> Path | None:
    """Ask for a file to open or, given a suggested name, to save. None if the user gave up."""
    if save_as is None:
        path, _ = QFileDialog.getOpenFileName(parent.native, title, "", kinds)
    else:
        path, _ = QFileDialog.getSaveFileName(parent.native, title, save_as, kinds)
    return Path(path) if path else None
