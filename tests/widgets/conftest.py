"""A real viewer, widgets opened through the manifest, and real threads."""

import gc
import threading

import numpy as np
import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu

from napari_nlpca.layers import _reproduce

PATIENCE = 600_000  # milliseconds: the first use of a method compiles it


class Gated:
    """A lazy stack whose readers in other threads wait at a gate, to hold a run midway."""

    def __init__(self, array):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.ndim, self.size = array.ndim, array.size
        self.open, self.reached = threading.Event(), threading.Event()
        self.reads = []

    def __getitem__(self, key):
        if threading.current_thread() is not threading.main_thread():
            self.reads.append(key)
            self.reached.set()
            assert self.open.wait(PATIENCE / 1000)
        return self.array[key]


class Session:
    """What a user does in the window."""

    def __init__(self, viewer, qtbot, monkeypatch):
        self.viewer, self._qtbot, self._monkeypatch = viewer, qtbot, monkeypatch
        self.notifications, self.gates = [], []

    def open(self, name="Denoise (ACVA)"):
        return self.viewer.window.add_plugin_dock_widget("napari-nlpca", name)[1]

    def choose(self, *titles):
        """Go through napari's menus, and return the newest widget."""
        menu = self.viewer.window._qt_window.menuBar()
        for title in titles:
            if isinstance(menu, QMenu):
                menu.aboutToShow.emit()
            action = next(a for a in menu.actions() if title in a.text().replace("&", ""))
            menu = action.menu()
        action.trigger()
        self.settle()
        return next(reversed(list(self.viewer.window.dock_widgets.values())), None)

    def settle(self):
        """Let what was put off until the next turn of the event loop happen."""
        self._qtbot.wait(5)

    def until(self, condition):
        self._qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE)

    def press(self, button, widget):
        """Click `button`, which must be enabled, and wait for `widget` to finish."""
        assert button.enabled
        button.native.click()
        self.until(lambda: widget.idle)

    def answer(self, path):
        """Choose `path` in the next file dialog."""
        for dialog in ("getOpenFileName", "getSaveFileName"):
            self._monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(path), ""))
        self._monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(path)], ""))

    def accept(self):
        """Take the name that the next dialog for saving suggests."""
        self._monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *given: (given[2], ""))

    def gated(self, array):
        self.gates.append(Gated(array))
        return self.gates[-1]

    @property
    def names(self):
        return [layer.name for layer in self.viewer.layers]

    @property
    def shown(self):
        return [layer.name for layer in self.viewer.layers if layer.visible]

    @property
    def clipboard(self):
        return QApplication.clipboard().text()


def working_threads():
    return [thread for thread in threading.enumerate() if thread.name.startswith("nlpca")]


@pytest.fixture(autouse=True)
def _quick_collections():
    """napari's fixture collects garbage several times a test. Spare it the older objects."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def session(make_napari_viewer, qtbot, monkeypatch, tmp_path):
    monkeypatch.setattr(_reproduce, "models_folder", lambda: tmp_path / "kept 'models'")
    session = Session(make_napari_viewer(), qtbot, monkeypatch)
    session.threads = working_threads
    monkeypatch.setattr(notification_manager, "dispatch", session.notifications.append)
    yield session
    for gate in session.gates:
        gate.open.set()
    session.viewer.layers.clear()
    session.until(lambda: not working_threads())
    qtbot.wait(20)
    del session.viewer


@pytest.fixture
def clean():
    """Three frames of a moving disc on fine stripes, which a blur would wipe out, in photons."""
    rows, cols = np.mgrid[:64, :80]
    discs = [np.hypot(rows - 30, cols - 30 - 4 * t) < 14 for t in range(3)]
    return 40.0 + 12 * (cols // 2 % 2) + 80 * np.array(discs)


@pytest.fixture
def noisy(clean):
    return np.random.default_rng(0).poisson(clean).astype(np.uint16)
