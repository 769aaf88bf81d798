"""The live preview: one layer over the visible part of the image, kept up to date."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari.layers import Image
from numpy.typing import NDArray
from qtpy.QtCore import QObject, QTimer

from napari_nlpca._parallel.progress import compiling
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._geometry import Box, centre, contains, pixels, visible_box
from napari_nlpca.layers._preview import (
    PREVIEW_SIDE,
    Picture,
    check_box,
    first_picture,
    in_words,
    timed_picture,
)
from napari_nlpca.layers._results import match_appearance, move_preview, preview_layer

from .controls import Note
from .jobs import BackgroundJob, Lane, notify_error
from .panel import FIRST_USE

if TYPE_CHECKING:
    from napari import Viewer

# A drag sends many events; this long after the first, the view is looked at once.
SETTLE_MILLISECONDS = 40


class Overlay:
    """One layer that lies on a part of its source and follows the source's contrast."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._source: Image | None = None
        self.layer: Image | None = None

    @property
    def orphaned(self) -> bool:
        """Whether the user has removed the layer or its source."""
        pair = self.layer, self._source
        return self.layer is not None and any(each not in self._viewer.layers for each in pair)

    def show(self, source: Image, box: Box, block: NDArray[Any], record: dict[str, Any]) -> None:
        """Cover `box` of `source` with `block`."""
        if self.layer is not None and self.covers(source):
            move_preview(self.layer, source, box, block, record)
            return
        self.remove()
        self._source, self.layer = source, preview_layer(source, box, block, record)
        selected = self._viewer.layers.selection.active
        self._viewer.add_layer(self.layer)
        self._viewer.layers.selection.active = selected or source
        for emitter in self._looks(source):
            emitter.connect(self._match)

    def release(self) -> Image | None:
        """Let go of the layer, and return it if it is still in the viewer."""
        layer, source, self.layer, self._source = self.layer, self._source, None, None
        if source is not None:
            for emitter in self._looks(source):
                emitter.disconnect(self._match)
        return layer if layer in self._viewer.layers else None

    def covers(self, source: Image) -> bool:
        """Whether there is a layer, and it lies on `source`."""
        return self.layer is not None and source is self._source and not self.orphaned

    def remove(self) -> None:
        """Take the layer away."""
        if (layer := self.release()) is not None:
            self._viewer.layers.remove(layer)

    def _match(self) -> None:
        if self.layer is not None and self._source is not None:
            match_appearance(self.layer, self._source)

    @staticmethod
    def _looks(source: Image) -> list[Any]:
        events = source.events
        return [events.contrast_limits, events.colormap, events.gamma, events.interpolation2d]


class Preview:
    """Denoises what is in view: roughly at once, then as the full run will."""

    def __init__(
        self, viewer: Viewer, parent: QObject, wanted: Callable[[], tuple[Image, Settings]]
    ) -> None:
        """`wanted` gives the layer and the settings, or raises the reason why there are none."""
        self._viewer, self._wanted = viewer, wanted
        self.note = Note(tooltip="What the preview shows, and how long the full run should take")
        self.overlay = Overlay(viewer)
        self.lane = Lane(parent, self._show_compiling)
        self.on = False
        self._refined = False
        self._asked: tuple[Image, Settings, Box] | None = None
        self._plan: Plan | None = None
        self._doing = ""
        self._timer = QTimer(parent)
        self._timer.setSingleShot(True)
        self._timer.setInterval(SETTLE_MILLISECONDS)
        self._timer.timeout.connect(self._update)

    def switch(self, on: bool) -> None:
        """Begin, or end and take the layer away."""
        self.on = on
        self._drop("")
        if on:
            self._update()

    @property
    def refined(self) -> bool:
        """Whether the layer shows what the full run will give, for this view and form."""
        return self._refined and not self._timer.isActive()

    def invalidate(self) -> None:
        """The view or the form may have changed."""
        if self.on and not self._timer.isActive():
            self._timer.start()

    def forget(self) -> None:
        """The pixels are others now, so the noise must be measured again."""
        self.lane.cancel()
        self._plan = self._asked = None
        self.invalidate()

    def _drop(self, message: str) -> None:
        self.lane.cancel()
        self._asked, self._refined = None, False
        self.overlay.remove()
        self._say(message)

    def _say(self, text: str, *, working: bool = False) -> None:
        self._doing = text if working else ""
        self.note.say(text)

    def _show_compiling(self) -> None:
        if self._doing:
            self.note.say(FIRST_USE if compiling.is_set() else self._doing)

    def _update(self) -> None:
        if not self.on:
            return
        try:
            layer, settings = self._wanted()
            seen = visible_box(self._viewer, layer, str(settings.axes))
        except (ValueError, TypeError) as error:
            self._drop(f"No preview. {error}")
            return
        box = centre(seen, str(settings.axes), PREVIEW_SIDE)
        asked = self._asked
        if asked and asked[:2] == (layer, settings) and contains(asked[2], box):
            return
        self._asked, self._refined = (layer, settings, box), False
        self._say("Preview: working…", working=True)
        work = functools.partial(self._work, pixels(layer), settings, box, self._plan)
        self.lane.submit(work, functools.partial(self._finish, box != seen), self._fail)

    def _work(
        self, image: Any, settings: Settings, box: Box, known: Plan | None, job: BackgroundJob
    ) -> Any:
        if known is not None and _same_noise(known.settings, settings):
            given = dataclasses.replace(settings, noise=known.models)
            plan = dataclasses.replace(Plan.of(image, given), settings=settings)
        else:
            plan = Plan.of(image, settings, progress=job.progress)
            job.post(setattr, self, "_plan", plan)
        job.post(self._show, *first_picture(plan, image, box, job.progress), plan.record())
        picture = timed_picture(plan, image, box, job.progress)
        job.post(self._show, box, picture.pixels, plan.record())
        check = check_box(plan, image, box, picture.pixels)
        return plan, picture, check

    def _show(self, box: Box, block: NDArray[Any], record: dict[str, Any]) -> None:
        if self._asked is not None and self._asked[0] in self._viewer.layers:
            self.overlay.show(self._asked[0], box, block, record)
            self._say("Preview: refining…", working=True)

    def _finish(self, cut: bool, result: tuple[Plan, Picture, Any]) -> None:
        plan, picture, check = result
        layout = plan.layout
        frame = picture.seconds_per_frame * layout.channels
        times = f"The run should take {in_words(frame)}"
        if layout.frames > 1:
            times = f"All {layout.frames:,} frames should take {in_words(frame * layout.frames)}"
        part = " Only the middle is previewed; zoom in to see another part." if cut else ""
        self._say(f"Preview: {check}\n{times}.{part}")
        self._refined = True

    def _fail(self, reason: str) -> None:
        asked = self._asked
        self._drop(f"No preview. {reason}")
        self._asked = asked  # the same request would only fail again
        notify_error(reason)


def _same_noise(first: Settings, second: Settings) -> bool:
    return all(getattr(first, name) == getattr(second, name) for name in ("noise", "axes", "bayer"))
