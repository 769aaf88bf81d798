"""What the commands print. Results go to standard output, and all else to standard error."""

from __future__ import annotations

import contextlib
import datetime
import math
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column
from rich.text import Text

from napari_nlpca._batch.report import Report, Subject
from napari_nlpca._parallel.progress import compiling

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck

_LOG_SECONDS = 10  # between lines of progress where there is no terminal to draw a bar on
_DRAW_SECONDS = 0.1  # working out the time left costs more than storing a small frame
_COMPILING = "Compiling for this processor. This happens on the first run only; please wait."


def printable(text: object) -> str:
    """`text` on one line, with nothing in it that a terminal would obey or could not encode."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def emit(line: str) -> None:
    """Print a line of a command's result."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def explain(error: Exception) -> str:
    """An exception as a sentence."""
    if sys.flags.dev_mode:
        traceback.print_exception(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Try fewer --workers."
    return (
        f"Unexpected {type(error).__name__}: {error}. Please report it; with PYTHONDEVMODE=1 in "
        "the environment the command shows where it happened."
    )


class Terminal(Report):
    """A batch's report, as plain lines and a progress bar."""

    def __init__(self) -> None:
        self.made = self.kept = self.failures = 0
        self._console = Console(stderr=True, soft_wrap=True)
        self._subject: Subject | None = None
        self._said: set[str] = set()
        self._logged, self._drawn = time.monotonic(), -math.inf
        self._bar = Progress(
            TextColumn(
                "{task.description}", markup=False, table_column=Column(max_width=40, no_wrap=True)
            ),
            BarColumn(),
            TextColumn("{task.fields[state]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
            disable=not self._console.is_interactive,
            refresh_per_second=4,
            speed_estimate_period=600,
        )
        self._task = self._bar.add_task("", total=None, state="", visible=False)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Show the bar, and warnings as plain lines."""

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            self.warning(message)

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            try:
                yield
            finally:
                self.hide_bar()

    def begin(self, subject: Subject) -> None:
        self._subject = subject

    def note(self, text: str) -> None:
        self._once("note", text, "cyan")

    def warning(self, warning: str | Warning) -> None:
        self._once("warning", " ".join(str(warning).split()), "yellow")

    def judged(self, check: ResidualCheck) -> None:
        if check.gain is not None:
            self.note(f"The gain is {check.gain:.1f} dB, measured on frames that were held out.")

    def progress(self, done: float, total: float) -> None:
        if compiling.is_set() and _COMPILING not in self._said:
            self._said.add(_COMPILING)
            self.say("note", _COMPILING, "cyan")
        if not done == total > 0 and time.monotonic() < self._drawn + _DRAW_SECONDS:
            return
        self._drawn = time.monotonic()
        name = printable(self._subject.name if self._subject else "")
        self._bar.update(self._task, completed=done, total=total or None, description=name)
        left = self._bar.tasks[0].time_remaining
        state = f"{done / total:.0%}" if total else ""
        if left is not None and done:
            state += f", {datetime.timedelta(seconds=round(left))} left"
        self._bar.update(self._task, state=state, visible=True)
        if not self._bar.disable:
            self._bar.start()
        elif total and time.monotonic() > self._logged + _LOG_SECONDS:
            self._logged = time.monotonic()
            self.say("progress", f"{name}: {state}")

    def written(self, path: Path) -> None:
        self.made += 1
        self.hide_bar()
        emit(f"Wrote {self._with_part(path)}")

    def skipped(self, path: Path, version: str | None) -> None:
        self.kept += 1
        self.hide_bar()
        older = f", by version {version}; --overwrite makes it again" if version else ""
        made = f"it is already made from this input with these settings{older}"
        emit(f"Skipped {self._with_part(path)}: {made}")

    def _with_part(self, path: Path) -> Subject:
        return Subject(path, self._subject.part if self._subject else "")

    def failed(self, error: Exception) -> None:
        self.failures += 1
        text = explain(error)
        named = self._subject is None or self._subject.name in text
        self.say("error", text if named else f"{self._subject}: {text}", "red")

    def say(self, kind: str, text: str, colour: str = "") -> None:
        """Print one line on standard error."""
        self._console.print(Text.assemble((f"{kind}: ", colour), printable(text)))

    def _once(self, kind: str, text: str, colour: str) -> None:
        line = text if self._subject is None else f"{self._subject}: {text}"
        if line not in self._said:
            self._said.add(line)
            self.say(kind, line, colour)

    def hide_bar(self) -> None:
        """Clear the bar away before a result is printed; progress brings it back."""
        if not self._bar.disable:
            self._bar.stop()
