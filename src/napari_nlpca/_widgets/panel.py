"""What all our widgets share: a scrolling body, one job with its progress, and a clean end."""

from __future__ import annotations

import re
import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import npe2
from magicgui.widgets import Container, ProgressBar, Widget
from napari.layers import Image, Layer
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QFrame, QMainWindow, QScrollArea

from napari_nlpca._parallel.progress import compiling
from napari_nlpca._stacks.noise import ClippingWarning
from napari_nlpca.layers._channels import channel_title
from napari_nlpca.layers._roles import is_preview

from .controls import Note, button, column, row
from .jobs import BackgroundJob, Lane, explain, notify_error

if TYPE_CHECKING:
    from napari import Viewer

PLUGIN = "napari-nlpca"
DOCK_WIDTH = 340
FIRST_USE = "Compiling for this computer. Only the first use takes this long."

_FAREWELLS: set[Callable[[], None]] = set()


def is_image(layer: Layer) -> bool:
    """Whether `layer` is an image that a user could want to work on."""
    return isinstance(layer, Image) and not is_preview(layer)


class _Scroll(QScrollArea):  # type: ignore[misc]
    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 600)


class _Watcher(QObject):  # type: ignore[misc]
    """Tells a panel that it was hidden, docked, or undocked, which is how napari closes it."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel.native)
        panel.native.installEventFilter(self)

    def eventFilter(self, watched: QObject, event: QEvent) -> bool:
        panel = getattr(watched, "_magic_widget", None)
        if panel is None:
            return False
        if event.type() == QEvent.Type.Hide and not event.spontaneous():
            panel.on_hidden()
        elif event.type() == QEvent.Type.ParentChange:
            (panel.on_closed if watched.parent() is None else panel.on_docked)()
        return False


class Panel(Container[Widget]):
    """A dock widget that runs one job at a time, on layers that may be removed at any moment."""

    _closed = False

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(labels=False)
        # napari's proxy swaps the process's warning filters at every attribute that is read,
        # which loses the warnings of running jobs, and its layers cannot be compared with `is`.
        self._viewer: Viewer = getattr(viewer, "__wrapped__", viewer)
        self._connections: list[tuple[Any, Callable[..., None]]] = []
        self._lane = Lane(self.native, self._show_progress, self._warn)
        self._lanes = [self._lane]
        self._inputs: Sequence[Layer] = ()
        self._doing = ""

        self.status = Note()
        self.warnings = Note(tooltip="What to keep in mind when you use this image or its result")
        self.warnings.native.setStyleSheet("border-left: 3px solid #e0a020; padding-left: 2px;")
        self.progress = ProgressBar(tooltip="How far the work is")
        self.cancel = button("Cancel", "Stop the work. No further layer is added.", self._cancel)
        self._running = row([self.progress, self.cancel])
        self._running.visible = False
        self._activity = column([self._running, self.status, self.warnings])

    def _assemble(self, widgets: Sequence[Widget]) -> None:
        """Lay out `widgets`, and begin to follow the viewer."""
        body = column(widgets)
        body.margins = (6, 4, 6, 4)
        body.native.layout().addStretch()
        self.append(body)
        self.margins = (0, 0, 0, 0)
        # napari docks the `native` of a scrollable Container, which leaves its scroll area behind.
        scroll = _Scroll()
        scroll.setWidgetResizable(True)
        scroll.setFrameShape(QFrame.Shape.NoFrame)
        scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        scroll.setWidget(body.native)
        scroll.setMinimumWidth(DOCK_WIDTH - 20)
        self.native.layout().addWidget(scroll)

        events = self._viewer.layers.events
        for emitter in (events.inserted, events.removed, events.reordered, events.renamed):
            self._follow(emitter, self._layers_changed)
        self._watcher = _Watcher(self)
        _let_go_when_destroyed(self)
        self._refresh()

    @property
    def busy(self) -> bool:
        """Whether a result is awaited."""
        return bool(self._doing)

    @property
    def idle(self) -> bool:
        """Whether all of this widget's work has ended, cancelled work too."""
        return all(lane.idle for lane in self._lanes)

    def _refresh(self) -> None:
        """Bring what is enabled, and the notes, up to date."""

    def on_hidden(self) -> None:
        """The widget went out of sight."""

    def on_docked(self) -> None:
        self._soon(self._become_tab)

    def _become_tab(self) -> None:
        """Share one place with our other widgets, which napari would squeeze above this one."""
        dock = self.native.parent()
        window = dock.parent() if isinstance(dock, QDockWidget) else None
        if not isinstance(window, QMainWindow) or window.tabifiedDockWidgets(dock):
            return
        for widget in self._viewer.window.dock_widgets.values():
            other = widget.native.parent() if isinstance(widget, Panel) else dock
            beside = other is not dock and not (other.isHidden() or other.isFloating())
            if beside and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
                window.tabifyDockWidget(other, dock)
                dock.show()
                dock.raise_()
                return

    def on_closed(self) -> None:
        self.let_go()
        # napari only drops it, which would leave its deletion to whichever thread collects next.
        self.native.deleteLater()

    def let_go(self) -> None:
        """Stop working and following the viewer. Qt's objects may be gone, so none is touched."""
        self._closed = True
        for lane in self._lanes:
            lane.cancel()
        while self._connections:
            emitter, callback = self._connections.pop()
            emitter.disconnect(callback)

    def reset_choices(self, *_: Any) -> None:
        """Follow the layer list. napari goes on calling this after the widget is closed."""
        if not self._closed:
            super().reset_choices()

    def _follow(self, emitter: Any, callback: Callable[..., None]) -> None:
        """Connect `callback` for as long as the widget is open."""
        emitter.connect(callback)
        self._connections.append((emitter, callback))

    def _unfollow(self, emitter: Any, callback: Callable[..., None]) -> None:
        emitter.disconnect(callback)
        self._connections[:] = [pair for pair in self._connections if pair != (emitter, callback)]

    def _soon(self, action: Callable[[], None]) -> None:
        """Do `action` once Qt or napari has finished what it is doing, if the widget is still open.

        Removing a layer in the middle of another's removal, for one, upsets the layer list.
        """
        QTimer.singleShot(0, lambda: None if self._closed else action())

    def _open(self, name: str) -> Any:
        """Bring up another of our widgets, as a tab beside this one.

        napari knows a dock by its title, and its menus give other titles than scripts get.
        """
        window, plugins = self._viewer.window, npe2.PluginManager.instance()
        in_menus = f"({plugins.get_manifest(PLUGIN).display_name})"
        docked = window.dock_widgets
        widget = docked.get(f"{name} {in_menus}", docked.get(f"{name} ({PLUGIN})"))
        if widget is None and any(w is self and t.endswith(in_menus) for t, w in docked.items()):
            offered = plugins.get_manifest(PLUGIN).contributions.widgets or ()
            widget = next(w for w in offered if w.display_name == name).get_callable()(self._viewer)
            window.add_dock_widget(widget, name=f"{name} {in_menus}")
        elif widget is None:
            widget = window.add_plugin_dock_widget(PLUGIN, name)[1]
        dock = widget.native.parent()
        dock.show()
        dock.raise_()
        return widget

    def _layers_changed(self) -> None:
        gone = [layer.name for layer in self._inputs if layer not in self._viewer.layers]
        self.reset_choices()
        if gone:
            self._stop(f"Stopped, because '{gone[0]}' was removed.")
        self._refresh()

    def _start(
        self,
        doing: str,
        inputs: Sequence[Layer],
        work: Callable[[BackgroundJob], Any],
        done: Callable[[Any], str],
    ) -> None:
        """Run `work` in a thread. `done` takes its result and returns what to tell the user."""

        def finish(result: Any) -> None:
            try:
                self._stop(done(result))
            except (ValueError, TypeError, OSError, MemoryError) as error:
                self._fail(explain(error))

        self._doing, self._inputs = doing, inputs
        self.progress.value = 0
        self.warnings.say("")
        self._lane.submit(work, finish, self._fail)
        self.cancel.enabled = self._running.visible = True
        self._show_progress()
        self._refresh()

    def _show_progress(self) -> None:
        job = self._lane.wanted
        if job is None or not self.busy:
            return
        self.status.say(FIRST_USE if compiling.is_set() else self._doing)
        self.progress.max = 1000 if job.fraction else 0  # with no maximum, Qt shows "busy"
        if job.fraction:
            self.progress.value = min(round(1000 * job.fraction), 1000)

    def _stop(self, message: str) -> None:
        self._lane.cancel()
        self._doing, self._inputs = "", ()
        self._running.visible = False
        self.status.say(message)
        self._refresh()

    def _warn(self, warning: Warning, subject: Sequence[Layer]) -> None:
        """Add a job's warning to the note, once."""
        text, layers = str(warning), subject or self._inputs[:1]
        if isinstance(warning, ClippingWarning) and layers:
            # The noise model allows for a dark end that is cut off, and no structure is lost there.
            text = warning.saturated and (
                f"{channel_title(layers, warning.channel)}: {warning.saturated}. What was brighter "
                "is lost, so do not measure intensities there."
            )
        elif layers and (numbered := re.match(r"Channel (\d+)\b", text)):
            text = channel_title(layers, int(numbered[1])) + text[numbered.end() :]
        if text not in self.warnings.value:
            self.warnings.say("\n".join(filter(None, [self.warnings.value, text])))

    def _cancel(self) -> None:
        self._stop("Cancelled.")

    def _fail(self, reason: str) -> None:
        self._stop(reason)
        notify_error(reason)

    def attempt(self, action: Callable[[], str | None]) -> None:
        """Do something quick, and tell the user what it returns or why it failed."""
        try:
            message = action()
        except (ValueError, TypeError, OSError) as error:
            message = explain(error)
            notify_error(message)
        if message is not None and not self.busy:
            self.status.say(message)


def _let_go_when_destroyed(panel: Panel) -> None:
    """Stop the panel's work when Qt deletes it, as happens when the window is closed.

    The garbage collector may be what deletes it. A callback that belonged to the panel would then
    be half dismantled when Qt calls it, and crash; so this one is kept apart, in `_FAREWELLS`.
    """
    reference = weakref.ref(panel)

    def farewell() -> None:
        _FAREWELLS.discard(farewell)
        if (alive := reference()) is not None:
            alive.let_go()

    _FAREWELLS.add(farewell)
    panel.native.destroyed.connect(farewell)
