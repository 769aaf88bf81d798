"""The rows of the Batch widget."""

from __future__ import annotations

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QHeaderView, QTableWidgetItem

from napari_nlpca._batch.rows import Row

from .controls import Table
from .jobs import explain

_STATES = {"waiting": "Waiting", "written": "Done", "skipped": "Done before", "failed": "Failed"}
_RED, _AMBER = "#e0554d", "#c98500"  # can be read in the dark theme and in the light one
_COLUMNS = (
    ("Image", "A file, a stack of files, or one well or position"),
    ("Progress", "How far it is"),
    ("Verdict", "Whether what was removed looks like the noise; for a movie, the measured gain"),
)


class BatchTable(Table):
    """An image, its progress and its verdict in each row."""

    def __init__(self) -> None:
        super().__init__(_COLUMNS, "Click a row for its details, and twice to open its result")
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setWordWrap(False)
        self.setMinimumHeight(150)
        for column in (1, 2):
            self.horizontalHeader().setSectionResizeMode(column, QHeaderView.ResizeMode.Fixed)
            self.setColumnWidth(column, 88)

    def show_row(self, row: Row, *, stopped: bool) -> None:
        """Add `row`, or bring it up to date."""
        assert row.number is not None
        self.setRowCount(max(self.rowCount(), row.number + 1))
        progress = _STATES.get(row.state, f"{row.share:.0%}")
        if stopped and row.state == "running":
            progress = "Stopped"
        verdict = row.check.verdict.capitalize() if row.check else ""
        if row.check and row.check.verdict == "good" and row.check.gain is not None:
            verdict += f", {row.check.gain:+.0f} dB"
        doubtful = row.warnings or (row.check and row.check.verdict != "good")
        cells = title(row), progress, f"\N{WARNING SIGN} {verdict}" if row.warnings else verdict
        for column, text in enumerate(cells):
            item = QTableWidgetItem(text)
            if row.error or (doubtful and column == 2):
                item.setForeground(QColor(_RED if row.error else _AMBER))
            self.setItem(row.number, column, item)


def title(row: Row) -> str:
    """What the table calls `row`. All are in one folder, so a well needs no folder's name."""
    path, part = row.subject
    return part if part and path.is_dir() and path.suffix != ".zarr" else row.subject.name


def doubts(row: Row) -> list[str]:
    """Why it failed, and its warnings."""
    if row.error is None:
        return row.warnings
    cause = explain(row.error).removeprefix(f"{row.subject.path}: ")
    return [cause.replace("Pass --overwrite", "Tick 'Replace results'"), *row.warnings]


def details(row: Row) -> str:
    """All that is known of `row`, in sentences."""
    lines = [f"{title(row)}: {row.check or ''}", *doubts(row), *row.notes]
    lines += [f"Result: {path.name}" for path in row.results]
    return "\n".join(lines)
