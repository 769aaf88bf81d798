"""A batch's report as a row for each image, which another thread can show while it grows."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from napari_nlpca._batch.report import Report, Subject
from napari_nlpca._stacks.noise import ClippingWarning

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck


@dataclasses.dataclass
class Row:
    """What has become of one image. It has a `number` once it is sure to be listed."""

    subject: Subject
    number: int | None = None
    #: "waiting", "running", "written", "skipped" or "failed"
    state: str = "waiting"
    share: float = 0.0
    check: ResidualCheck | None = None
    error: Exception | None = None
    results: list[Path] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


class Rows(Report):
    """Keeps `rows`, and adds each to `changed` when it changes."""

    def __init__(self, progress: Callable[[float, float], object]) -> None:
        self.rows: list[Row] = []
        self.changed: collections.deque[Row] = collections.deque()
        self._progress = progress
        self._known: dict[Subject, Row] = {}
        self._row = Row(Subject(Path()))

    def begin(self, subject: Subject) -> None:
        self._row = self._known.setdefault(subject, Row(subject))

    def queued(self) -> None:
        self._update(state="waiting")

    def note(self, text: str) -> None:
        if text not in self._row.notes:
            self._update(notes=[*self._row.notes, text])

    def warning(self, warning: str | Warning) -> None:
        text = str(warning)
        if isinstance(warning, ClippingWarning) and not warning.saturated:
            self.note(
                text
            )  # a dark end that is cut off is usual, and the noise model allows for it
        elif text not in self._row.warnings:
            self._update(warnings=[*self._row.warnings, text])

    def progress(self, done: float, total: float) -> None:
        self._progress(done, total)

    def advanced(self, share: float) -> None:
        if self._row.state != "running" or int(100 * share) != int(100 * self._row.share):
            self._update(state="running", share=share)

    def judged(self, check: ResidualCheck) -> None:
        self._update(check=check)

    def written(self, path: Path) -> None:
        self._update(state="written", results=[*self._row.results, path])

    def skipped(self, path: Path, version: str | None) -> None:
        self._update(state="skipped", results=[*self._row.results, path])
        if version:
            self.note(f"It was made by version {version}.")

    def failed(self, error: Exception) -> None:
        self._update(state="failed", error=error.with_traceback(None))

    def _update(self, **changes: object) -> None:
        row = self._row
        vars(row).update(changes)
        if row.number is None:
            row.number = len(self.rows)
            self.rows.append(row)
        self.changed.append(row)
