"""Compiling a method's kernels while the user is still looking at the form."""

from __future__ import annotations

import contextlib
import functools
import subprocess
import sys
import threading

import numpy as np
from qtpy.QtCore import QObject

from napari_nlpca._labels.run import find_clusters
from napari_nlpca._methods.base import Method
from napari_nlpca._parallel.progress import compiling
from napari_nlpca._stacks.limits import worker_count
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

from .jobs import BackgroundJob, Lane

_SIDE, _FRAMES = 48, 8
_READY: set[tuple[type[Method], str]] = set()


class Warmup:
    """Denoises a made-up image, once for each method and way of joining frames."""

    def __init__(self, method: type[Method], parent: QObject) -> None:
        self._method, self._asked = method, set[str]()
        self.lane = Lane(parent)

    def prepare(self, joint: str) -> None:
        """Begin, unless that was done before."""
        key = self._method, joint
        if key not in _READY and joint not in self._asked:
            self._asked.add(joint)
            work = functools.partial(
                _rehearse, Settings(self._method(), joint=joint, axes=f"{joint}YX")
            )
            # A fault here is the real run's to report.
            self.lane.submit(work, lambda _: _READY.add(key), lambda _: None)


def _rehearse(settings: Settings, job: BackgroundJob) -> None:
    """Take the way of a first run, in its order."""

    def progress(done: int, total: int) -> None:
        if compiling.is_set():
            _use_another_core()
        job.progress(done, total)

    outer = [3 if letter in "CS" else _FRAMES for letter in settings.joint]
    scene = 40 + 30 * (np.arange(_SIDE) // 3 % 2) * np.ones((*outer, _SIDE, 1))
    image = np.random.default_rng(0).poisson(scene).astype(np.uint16)
    plan = Plan.of(image, settings, workers=1, progress=progress)
    plan.run(image, np.empty(image.shape, plan.dtype), workers=1, progress=progress)
    find_clusters(
        image,
        noise=plan.models,
        axes=settings.axes,
        joint=settings.joint,
        workers=1,
        progress=progress,
    )


@functools.cache
def _use_another_core() -> None:
    """Start `_methods.ahead`, once. It ends by itself, and if it fails only time is lost."""

    def run() -> None:
        with contextlib.suppress(OSError):
            subprocess.run(
                [sys.executable, "-P", "-m", "napari_nlpca._methods.ahead"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                check=False,
            )

    if worker_count(None) > 1 and not getattr(sys, "frozen", False):
        threading.Thread(target=run, daemon=True).start()
