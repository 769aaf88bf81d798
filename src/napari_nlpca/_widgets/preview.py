"""The live preview: a layer over the visible part of the image, kept up to date."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from napari.layers import Image
from numpy.typing import NDArray
from qtpy.QtCore import QObject, QTimer

from napari_nlpca._parallel.progress import compiling
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._channels import image_of
from napari_nlpca.layers._geometry import Box, contains, visible_box
from napari_nlpca.layers._preview import (
    PREVIEW_SIDE,
    Picture,
    affordable,
    check_box,
    first_picture,
    in_words,
    timed_picture,
)
from napari_nlpca.layers._results import match_appearance, move_preview, preview_layer
from napari_nlpca.layers._showing import lay_over, match_display

from .controls import Note
from .jobs import BackgroundJob, Lane, Warned, notify_error
from .panel import FIRST_USE

if TYPE_CHECKING:
    from napari import Viewer

# A drag sends many events; this long after the first, the view is looked at once.
SETTLE_MILLISECONDS = 40


def looks_of(layers: Sequence[Image]) -> list[Any]:
    """The events by which `layers` say that they are drawn otherwise."""
    names = "contrast_limits", "colormap", "gamma", "interpolation2d"
    return [getattr(layer.events, name) for layer in layers for name in names]


class Overlay:
    """A layer on a part of each channel of an image, which follows that channel's contrast."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._sources: list[Image] = []
        self.layers: list[Image] = []
        #: What had to be hidden, because it would have been added to the overlay.
        self._hidden: list[Image] = []

    @property
    def layer(self) -> Image | None:
        """That of the first channel."""
        return next(iter(self.layers), None)

    @property
    def orphaned(self) -> bool:
        """Whether the user has removed a layer or its source."""
        return any(each not in self._viewer.layers for each in self.layers + self._sources)

    def show(
        self, sources: list[Image], box: Box, block: NDArray[Any], record: dict[str, Any]
    ) -> None:
        """Cover `box` of `sources` with `block`. Several sources are the first axis of both."""
        blocks, box = (list(block), box[1:]) if len(sources) > 1 else ([block], box)
        if sources == self._sources and not self.orphaned:
            for layer, source, own in zip(self.layers, sources, blocks, strict=True):
                move_preview(layer, source, box, own, record)
            return
        self.remove()
        layers = self._viewer.layers
        selected, shown = set(layers.selection), [layer for layer in layers if layer.visible]
        made = [preview_layer(s, box, own, record) for s, own in zip(sources, blocks, strict=True)]
        match_display(layers, made)
        lay_over(layers, made)
        layers.selection = selected or {sources[0]}
        self._sources, self.layers = sources, made
        self._hidden = [layer for layer in shown if not layer.visible]
        for emitter in looks_of(sources):
            emitter.connect(self._match)
        for layer in made:
            layer.events.visible.connect(self._toggle)

    def remove(self) -> None:
        """Take the layers away."""
        made, sources, self.layers, self._sources = self.layers, self._sources, [], []
        for emitter in looks_of(sources):
            emitter.disconnect(self._match)
        while self._hidden:
            self._hidden.pop().visible = True
        for layer in made:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)

    def _match(self) -> None:
        for layer, source in zip(self.layers, self._sources, strict=True):
            match_appearance(layer, source)

    def _toggle(self, event: Any) -> None:
        """One click on an eye compares the whole overlay with what is under it."""
        wanted = event.source.visible
        for layer in self.layers:
            if layer.visible != wanted:
                layer.visible = wanted
        for layer in self._hidden:
            layer.visible = not wanted


class Preview:
    """Denoises what is in view: roughly at once, then as the full run will."""

    def __init__(
        self,
        viewer: Viewer,
        parent: QObject,
        wanted: Callable[[], tuple[list[Image], Settings]],
        warned: Warned,
    ) -> None:
        """`wanted` gives the layers and the settings, or raises the reason why there are none."""
        self._viewer, self._wanted = viewer, wanted
        self.note = Note(tooltip="What the preview shows, and how long the full run should take")
        self.overlay = Overlay(viewer)
        self.lane = Lane(parent, self._show_compiling, warned)
        self.on = False
        self._refined = False
        self._asked: tuple[list[Image], Settings, Box] | None = None
        self._plan: Plan | None = None
        self._planned: list[Image] = []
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
        self._planned = []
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
            layers, settings = self._wanted()
            stacked = len(layers) > 1
            seen = visible_box(self._viewer, layers[0], str(settings.axes)[stacked:])
        except (ValueError, TypeError) as error:
            self._drop(f"No preview. {error}")
            return
        seen = (slice(0, len(layers)),) * stacked + seen
        box = affordable(seen, settings, PREVIEW_SIDE)
        asked = self._asked
        if asked and asked[:2] == (layers, settings) and contains(asked[2], box):
            return
        self._asked, self._refined = (layers, settings, box), False
        self._say("Preview: working…", working=True)
        if layers != self._planned:
            self._plan, self._planned = None, layers
        work = functools.partial(self._work, layers, image_of(layers), settings, box, self._plan)
        self.lane.submit(work, functools.partial(self._finish, box != seen), self._fail)

    def _work(
        self,
        layers: list[Image],
        image: Any,
        settings: Settings,
        box: Box,
        known: Plan | None,
        job: BackgroundJob,
    ) -> Any:
        job.subject = layers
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
        if self._asked is not None and all(each in self._viewer.layers for each in self._asked[0]):
            self.overlay.show(self._asked[0], box, block, record)
            self._say("Preview: refining…", working=True)

    def _finish(self, cut: bool, result: tuple[Plan, Picture, Any]) -> None:
        plan, picture, check = result
        frames = plan.layout.frames
        what = f"All {frames:,} frames" if frames > 1 else "The run"
        times = f"{what} should take {in_words(picture.seconds_for_all)}"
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
