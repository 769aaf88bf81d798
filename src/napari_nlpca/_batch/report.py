"""What a batch tells of its course, to a terminal, to a widget, or from a worker to the command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck


class Subject(NamedTuple):
    """An input, and where it holds several images, the well, position or name of one."""

    path: Path
    part: str = ""

    def __str__(self) -> str:
        return f"{self.path} ({self.part})" if self.part else str(self.path)

    @property
    def name(self) -> str:
        """The same without the folders."""
        return str(self._replace(path=Path(self.path.absolute().name)))


class Report:
    """Hears what happens, always on the thread that runs the batch. This one ignores it all."""

    def begin(self, subject: Subject) -> None:
        """All that follows is about `subject`, which may come up more than once."""

    def queued(self) -> None:
        """It has results to be made."""

    def note(self, text: str) -> None:
        """Something was assumed or decided."""

    def warning(self, warning: str | Warning) -> None:
        """Something is doubtful about the image or its result."""

    def progress(self, done: float, total: float) -> None:
        """How far the whole batch is. Called many times a second; may raise `Stop`."""

    def advanced(self, share: float) -> None:
        """How far the subject is, from 0 to 1."""

    def judged(self, check: ResidualCheck) -> None:
        """The verdict on its denoised image."""

    def written(self, path: Path) -> None:
        """A result is whole."""

    def skipped(self, path: Path, version: str | None) -> None:
        """A result was whole already. If another version of the package made it, which."""

    def failed(self, error: Exception) -> None:
        """The subject is given up. The batch goes on."""


class Stop(BaseException):
    """Ends a batch as Ctrl-C does, keeping the work so far."""
