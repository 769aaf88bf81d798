"""What can be done with the results of a run: save them, wipe between before and after, measure."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from magicgui.widgets import CheckBox, Slider
from napari.layers import Image

from napari_nlpca.layers._channels import channels_of
from napari_nlpca.layers._files import SAVE_FILTER, Saving, suggested_path
from napari_nlpca.layers._geometry import box_on, pixels, plane_box, visible_box
from napari_nlpca.layers._measure import Survey
from napari_nlpca.layers._names import shared_name
from napari_nlpca.layers._results import match_appearance
from napari_nlpca.layers._roles import sources_of
from napari_nlpca.layers._showing import is_shown, left_part, wipe_layers

from .controls import Note, ask_path, button, column, form, row
from .jobs import BackgroundJob, Lane
from .preview import looks_of

if TYPE_CHECKING:
    from napari import Viewer

    from .denoise import Denoise

_WIPE_STEPS = 100


class Wipe:
    """The noisy image over the left part of its result."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self.covers: list[Image] = []
        self._results: Sequence[Image] = ()

    def begin(self, results: Sequence[Image], position: float) -> None:
        """Cover `results`, and any other channels that are seen with them."""
        layers, own = self._viewer.layers, [sources_of(result)[0] for result in results]
        composite = sorted({*own, *channels_of(own[0], layers)}, key=layers.index)
        shown = [source for source in composite if is_shown(layers, source)] or own
        self._results, selected = results, list(layers.selection)
        covers = wipe_layers(shown, share=self._share(position))
        layers.extend(covers)
        self.covers = covers
        self._match()
        layers.selection = set(selected)
        for emitter in looks_of(results):
            emitter.connect(self._match)

    def move(self, position: float) -> None:
        """Put the edge at `position`, from 0 to 1 across what is in view."""
        for cover in self.covers:
            cover.data = left_part(sources_of(cover)[0], self._share(position))

    def end(self) -> None:
        """Take the covers away."""
        covers, results, self.covers, self._results = self.covers, self._results, [], ()
        for emitter in looks_of(results):
            emitter.disconnect(self._match)
        for cover in covers:
            if cover in self._viewer.layers:
                self._viewer.layers.remove(cover)

    def _share(self, position: float) -> float:
        result = self._results[0]
        source, axes = sources_of(result)[0], result.metadata["axes"]
        across = axes.index("X")
        start, seen = box_on(result, source)[across].start, slice(0, pixels(result).shape[across])
        with contextlib.suppress(ValueError):  # it is out of view, or shown in 3-D
            seen = visible_box(self._viewer, result, axes)[across]
        edge = start + seen.start + position * (seen.stop - seen.start)
        return float(edge / pixels(source).shape[across])

    def _match(self) -> None:
        for result in self._results:
            for cover in self.covers:
                if sources_of(cover) == sources_of(result):
                    match_appearance(cover, result)


class Afterwards:
    """The controls for the last run's results. They show while one of its images is chosen."""

    def __init__(self, widget: Denoise, viewer: Viewer) -> None:
        self._widget, self._viewer = widget, viewer
        self._made: list[list[weakref.ref[Image]]] = []
        self.wipe = Wipe(viewer)
        self.lane = Lane(widget.native)
        self.save = button(
            "Save result…",
            "Write the result to a file, with all its channels, its pixel size and its record",
            lambda: widget.attempt(self._save),
        )
        self.compare = CheckBox(
            text="Before | after",
            tooltip="Show the noisy image on the left and the result on the right",
        )
        self.edge = Slider(
            label="Edge",
            max=_WIPE_STEPS,
            value=_WIPE_STEPS // 2,
            readout=False,
            tooltip="Move the edge between before and after across the view",
        )
        self.figures = Note(tooltip="Inside the shapes of the region, in the frame that is shown")
        self._edge = form([self.edge])
        self._edge.visible = False
        self.box = column([row([self.compare, self.save]), self._edge, self.figures])
        self.compare.changed.connect(lambda on: widget.attempt(lambda: self._switch(on)))
        self.edge.changed.connect(
            lambda step: widget.attempt(lambda: self.wipe.move(step / _WIPE_STEPS))
        )

    def clear(self) -> None:
        """Forget the last run."""
        self.compare.value = False
        self._made = []

    def add(self, results: Sequence[Image]) -> None:
        """Take on the channels of one image."""
        self._made.append([weakref.ref(result) for result in results])

    @property
    def groups(self) -> list[list[Image]]:
        """The results that are left, if the chosen image has one among them: its own first."""
        chosen, layers = self._widget.image.value, self._viewer.layers
        groups = [[r for ref in group if (r := ref()) in layers] for group in self._made]
        own = [g for g in groups if any(chosen in (r, *sources_of(r)) for r in g)]
        return own and own + [group for group in groups if group and group not in own]

    @property
    def wipe_is_broken(self) -> bool:
        """Whether a layer that the wipe needs has gone."""
        return bool(self.wipe.covers) and not (
            self._paired() and all(cover in self._viewer.layers for cover in self.wipe.covers)
        )

    def refresh(self) -> None:
        """Show what can be done now."""
        self.box.visible = bool(self.groups)
        self.save.enabled = not self._widget.busy
        self.compare.enabled = bool(self._paired())
        self.measure()

    def measure(self) -> None:
        """Say what the run did to the pixels inside the region."""
        region, surveys = self._widget.limits.region.value, []
        for result in self._paired() if region is not None else ():
            with contextlib.suppress(ValueError):  # nothing is drawn, or not on this result
                source, axes = sources_of(result)[0], result.metadata["axes"]
                pair = [Survey.of(region, layer, axes) for layer in (source, result)]
                here = [plane_box(self._viewer, layer, axes) for layer in (source, result)]
                if _same_pixels(pair, here, box_on(result, source)):
                    surveys.append([s.in_frame(box) for s, box in zip(pair, here, strict=True)])
        if surveys:
            name = region.name
            self.lane.submit(
                lambda job: _figures(name, surveys, job), self.figures.say, self.figures.say
            )
        else:
            self.lane.cancel()
            self.figures.say("")

    def _paired(self) -> list[Image]:
        """The chosen image's results, if their sources are there to compare them with."""
        own = next(iter(self.groups), [])
        there = all(sources_of(r) and sources_of(r)[0] in self._viewer.layers for r in own)
        return own if there else []

    def _switch(self, on: bool) -> None:
        self.wipe.end()
        self._edge.visible = on
        if on and (results := self._paired()):
            self._widget.live.value = False
            self.wipe.begin(results, self.edge.value / _WIPE_STEPS)

    def _save(self) -> None:
        savings = []
        for group in self.groups:
            title, suggested = f"Save '{group[0].name}'", str(suggested_path(group))
            if (path := ask_path(self.box, title, SAVE_FILTER, save_as=suggested)) is None:
                return
            # The dialog has asked about replacing the name as it was typed, and no other.
            named = path if path.suffix else path.with_name(f"{path.name}.ome.tif")
            savings.append(
                Saving.of(group, named, overwrite=named == path, others=self._viewer.layers)
            )
        self._widget.write(savings)


def _same_pixels(pair: Sequence[Survey], here: Sequence[Any], covered: Any) -> bool:
    """Whether the result holds all of the region, in the frame that the source shows."""
    before, after = (survey.in_frame(box).box for survey, box in zip(pair, here, strict=True))
    moved = [
        slice(s.start + c.start, s.stop + c.start) for s, c in zip(after, covered, strict=True)
    ]
    return list(before) == moved


def _figures(region: str, surveys: Sequence[Sequence[Survey]], job: BackgroundJob) -> str:
    lines = [f"In '{region}', before \N{RIGHTWARDS ARROW} after:"]
    stem = shared_name([before.name for before, _ in surveys])
    for before, after in surveys:
        places = list(zip(before.places(), after.places(), strict=True))
        for number, (there, here) in enumerate(places):
            job.progress(0, 1)
            old, new = before.measure(there), after.measure(here)
            if not len(old["label"]):
                return f"'{region}' covers no pixel."
            mean, std = (
                " \N{RIGHTWARDS ARROW} ".join(
                    f"{each[name].iloc[0]:.{digits}g}" for each in (old, new)
                )
                for name, digits in (("mean", 5), ("std", 3))
            )
            which = f"{before.name.removeprefix(stem).strip()}: " * (
                len(surveys) > 1
            ) + f"Colour {number + 1}: " * (len(places) > 1)
            lines.append(f"{which}mean {mean}, SD {std}")
    return "\n".join(lines)
