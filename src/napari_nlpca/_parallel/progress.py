"""Progress, as a plain callback that is given ``(done, total)`` and may raise to stop the work."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

Progress = Callable[[int, int], object]

#: Steps of progress in one task.
STEPS = 100
#: Set while numba compiles, which is why progress then stands still.
compiling = threading.Event()


def stage(progress: Progress | None, start: float, stop: float, total: int) -> Progress:
    """A callback for one stage of a job, which takes `progress` from `start` to `stop` of `total`.

    With `start` equal to `stop`, it keeps `progress` called, so that the stage can be cancelled.
    """
    report = progress or (lambda *_: None)
    return lambda done, of: report(int(start + (stop - start) * done / (of or 1)), total)


class Meter:
    """Turns finished tasks, and the work done inside the others, into steps that never go back."""

    def __init__(self, tasks: int, expected: float, progress: Progress | None) -> None:
        self.progress, self.total, self.expected = progress, tasks * STEPS, expected
        self.running: list[Any] = []
        self.finished = self.done = 0

    def finish(self, task: Any) -> None:
        self.running.remove(task)
        self.finished += 1
        # How often a frame goes through the method depends on its noise, so learn it as we go.
        self.expected = task.worked or self.expected

    def report(self) -> None:
        if self.progress is not None:
            inside = sum(_fraction(task.worked / self.expected) for task in tuple(self.running))
            self.done = max(self.done, self.finished * STEPS + int(inside * STEPS))
            self.progress(self.done, self.total)


def _fraction(ratio: float) -> float:
    """Follow `ratio` up to 0.8, then approach 0.99 smoothly, however far it overshoots."""
    return ratio if ratio <= 0.8 else 0.99 - 0.19**2 / (ratio - 0.8 + 0.19)
