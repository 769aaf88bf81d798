"""Work done off the window's thread, with progress, cancelling and no stale results.

The work runs on Python's threads because Qt's pool has small stacks on macOS and may have as few
as two threads. All that it reports passes through a queue which the window's thread drains, so
nothing of a cancelled job can arrive late.
"""

from __future__ import annotations

import contextlib
import queue
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from napari.utils.notifications import show_error
from qtpy.QtCore import QObject, QTimer

POLL_MILLISECONDS = 15

#: Takes a job's warning, and the layers that the job was then working on.
Warned = Callable[[Warning, Sequence[Any]], None]


class Cancelled(Exception):
    """Raised in a job's thread to unwind work that nobody wants any more."""


class _Warnings:
    """Hands each job the warnings of its own thread.

    Python's warning filters belong to the whole process, so jobs that overlap share one change
    to them, which the last one undoes.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners: dict[int, Callable[[Warning], None]] = {}
        self._change = contextlib.ExitStack()
        self._usual = warnings.showwarning

    @contextlib.contextmanager
    def sent_to(self, listener: Callable[[Warning], None]) -> Iterator[None]:
        with self._lock:
            if not self._listeners:
                self._change.enter_context(warnings.catch_warnings())
                for category in (UserWarning, RuntimeWarning):
                    warnings.simplefilter("always", category)
                self._usual, warnings.showwarning = warnings.showwarning, self._show
            self._listeners[threading.get_ident()] = listener
        try:
            yield
        finally:
            with self._lock:
                del self._listeners[threading.get_ident()]
                if not self._listeners:
                    self._change.close()

    def _show(self, message: Any, *where: Any, **more: Any) -> None:
        listener = self._listeners.get(threading.get_ident())
        if listener is None:
            self._usual(message, *where, **more)
        elif isinstance(message, UserWarning | RuntimeWarning):
            listener(message)


_WARNINGS = _Warnings()


class BackgroundJob:
    """One piece of work. Its thread is given this object, to report through."""

    def __init__(
        self,
        work: Callable[[BackgroundJob], Any],
        done: Callable[[Any], None],
        failed: Callable[[str], None],
        warned: Warned,
    ) -> None:
        self.fraction: float | None = None
        #: The layers that a warning would be about. The job's thread never looks into them.
        self.subject: Sequence[Any] = ()
        self.cancelled = False
        self.mail: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._task: tuple[Any, ...] = (work, done, failed, warned)

    def progress(self, done: float, total: float) -> None:
        """Note how far the work is, and stop it if it was cancelled or Python is exiting."""
        if self.cancelled or not threading.main_thread().is_alive():
            raise Cancelled
        self.fraction = done / total if total else None

    def post(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Have the window's thread call `callback`, unless the job is cancelled first."""
        self.mail.put(partial(callback, *arguments))

    def run(self) -> None:
        """Do the work, and post its result or the reason why there is none."""
        (work, done, failed, warned), self._task = self._task, ()
        try:
            with _WARNINGS.sent_to(lambda warning: self.post(warned, warning, self.subject)):
                self.post(done, work(self))
        except Cancelled:
            pass
        except Exception as error:  # whatever it is, the user must hear of it
            self.post(failed, explain(error))


class Lane:
    """Runs one job at a time. A new job cancels the one before, and starts when that has ended."""

    def __init__(
        self,
        parent: QObject,
        tick: Callable[[], None] | None = None,
        warned: Warned = lambda *_: None,
    ) -> None:
        self._tick, self._warned = tick, warned
        self._waiting: BackgroundJob | None = None
        self._job: BackgroundJob | None = None
        self._thread: threading.Thread | None = None
        self._timer = QTimer(parent)
        self._timer.setInterval(POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    @property
    def wanted(self) -> BackgroundJob | None:
        """The job whose result is awaited, if any."""
        if self._waiting is not None:
            return self._waiting
        return None if self._job is None or self._job.cancelled else self._job

    @property
    def idle(self) -> bool:
        """Whether all work has ended, cancelled work too."""
        return self._job is None and self._waiting is None

    def submit(
        self,
        work: Callable[[BackgroundJob], Any],
        done: Callable[[Any], None],
        failed: Callable[[str], None],
    ) -> None:
        """Call ``work(job)`` in a thread, then `done` with its result or `failed` with a reason."""
        self.cancel()
        self._waiting = BackgroundJob(work, done, failed, self._warned)
        self._start_waiting()
        self._timer.start()

    def cancel(self) -> None:
        """Drop the wanted job. This touches no Qt object, so it is safe while they are deleted."""
        self._waiting = None
        if self._job is not None:
            self._job.cancelled = True

    def _start_waiting(self) -> None:
        if self._job is not None or self._waiting is None:
            return
        job, self._waiting = self._waiting, None
        self._job = job
        self._thread = threading.Thread(target=job.run, name="nlpca-job")
        self._thread.start()

    def _poll(self) -> None:
        """Deliver one message a turn, so that the window can repaint between two of them."""
        job = self._job
        if job is not None and self._thread is not None:
            ended = not self._thread.is_alive()
            if not job.cancelled and not job.mail.empty():
                job.mail.get()()
            elif ended:
                self._job = self._thread = None
        self._start_waiting()
        if self.idle:
            self._timer.stop()
        if self._tick is not None:
            self._tick()


def explain(error: Exception) -> str:
    """The cause of `error` in a sentence. Those we raise ourselves already are one."""
    if isinstance(error, ValueError | TypeError | OSError | MemoryError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error}"


def notify_error(message: str) -> None:
    """Show `message` as one of napari's error notifications."""
    show_error(_as_text(message))


def _as_text(message: str) -> str:
    """Keep Qt from reading a name like ``<b>`` as markup, with a zero-width space."""
    return re.sub(r"<(?=[A-Za-z/!])", "<\u200b", message)
