"""A press of Run: the images as each is ready, then their labels, then what was gained."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._parallel.progress import STEPS, stage
from napari_nlpca._stacks.gain import held_out_gain
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings
from napari_nlpca.layers._channels import channels_of
from napari_nlpca.layers._geometry import Box, current_frame, frame_box
from napari_nlpca.layers._names import shared_name
from napari_nlpca.layers._results import denoised_layers, labels_layer, residual_layers
from napari_nlpca.layers._run import Order, Outcome, carry_out
from napari_nlpca.layers._showing import show_results

from .controls import Note
from .jobs import BackgroundJob, Lane

if TYPE_CHECKING:
    from napari import Viewer

    from .denoise import Denoise

_NOTABLE_GAIN = 0.3  # dB; less cannot be seen


@dataclasses.dataclass(frozen=True)
class _Task:
    """One image of a run. The job's thread never looks into its layers."""

    layers: list[Image]
    order: Order
    #: The frame that the sliders showed, which gets the verdict.
    shown: Box
    #: What to put before the verdict.
    title: str


class Run:
    """The latest run of a denoising widget."""

    def __init__(self, widget: Denoise, viewer: Viewer) -> None:
        self._widget, self._viewer = widget, viewer
        self.gain = Note(
            tooltip="Measured without a clean image, against frames that were held out. 3 dB is "
            "half the squared error, as from twice the light."
        )
        self.lane = Lane(widget.native)
        self.has_labels = False
        self._plan: Plan | None = None

    def forget(self) -> None:
        """Another image is chosen now."""
        self._plan = None
        self.lane.cancel()
        self.gain.say("")

    def estimated_models(self, settings: Settings) -> tuple[NoiseModel, ...]:
        """The noise that the run found, if it had these settings."""
        return self._plan.models if self._plan and self._plan.settings == settings else ()

    def begin(
        self, runs: Sequence[tuple[list[Image], Order]]
    ) -> Callable[[BackgroundJob], tuple[_Task, Plan, str]]:
        """The work for a job, whose result goes to `finish`."""
        self.forget()
        self.has_labels = False
        tasks = []
        for layers, order in runs:
            axes = order.layout.axes
            frame = current_frame(self._viewer, layers[0], axes[order.stacked :])
            title = f"\n{shared_name([each.name for each in layers])}: " if len(runs) > 1 else " "
            title += "This frame: " * (order.layout.frames > 1)
            tasks.append(_Task(layers, order, frame_box(order.layout.shape, axes, frame), title))
        return functools.partial(self._work, tasks)

    def finish(self, result: tuple[_Task, Plan, str]) -> str:
        """What to tell the user."""
        task, plan, message = result
        if self._widget.image.value not in task.layers:
            return f"Done with '{task.layers[0].name}'."
        self._plan, order = plan, task.order
        for warning in self._widget.warnings.value.splitlines():  # so that nothing is said twice
            message = message.replace(f" {warning.rpartition(': ')[2]}", "")
        hidden = ["cluster labels"] * order.labels + ["residual"] * order.residual
        if hidden:
            message += f"\nAlso added, hidden for now: the {' and the '.join(hidden)}."
        if _is_movie(plan) and order.frame is None and plan.settings.strength:
            work = functools.partial(_gain, order.image, plan, self._widget.joint.boxes["T"].text)
            self.lane.submit(work, self.gain.say, lambda _: None)
        return message

    def _work(self, tasks: Sequence[_Task], job: BackgroundJob) -> tuple[_Task, Plan, str]:
        start, verdicts, plans = time.perf_counter(), [], []

        def show(task: _Task, outcome: Outcome) -> None:
            # One change of the layer list a turn of the event loop, since each is slow.
            job.post(setattr, self._widget.live, "value", False)
            job.post(self._add_denoised, task.layers, outcome)
            if task.order.residual:
                job.post(self._add_hidden, residual_layers, task.layers, outcome)
            verdicts.append(f"{task.title}{outcome.check(task.shown)}")
            if task.order.labels and len(tasks) == 1:
                job.post(self._widget.announce, f"{verdicts[0].strip()}\nNow the cluster labels…")

        for number, task in enumerate(tasks):
            job.subject = task.layers
            report = stage(job.progress, number * STEPS, (number + 1) * STEPS, len(tasks) * STEPS)
            outcome = carry_out(
                task.order, progress=report, before_labels=functools.partial(show, task)
            )
            plans.append(outcome.plan)
            if task.order.labels:
                job.post(self._add_labels, task.layers, outcome)
        return (
            tasks[0],
            plans[0],
            f"Done in {time.perf_counter() - start:.1f} s.{''.join(verdicts)}",
        )

    def _add_denoised(self, sources: list[Image], outcome: Outcome) -> None:
        widget, results = self._widget, denoised_layers(sources, outcome)
        show_results(self._viewer, results)
        widget.afterwards.add(results)
        layers, groups = self._viewer.layers, widget.afterwards.groups or [results]
        if len(groups) > 1 or 1 < len(sources) < len(channels_of(sources[0], layers)):
            layers.selection = {r for group in groups for r in group}  # as their sources were
        else:
            chosen = widget.image.value
            layers.selection.active = results[sources.index(chosen) if chosen in sources else -1]

    def _add_labels(self, sources: list[Image], outcome: Outcome) -> None:
        self.has_labels = True
        self._add_hidden(lambda *made: [labels_layer(*made)], sources, outcome)

    def _add_hidden(
        self,
        make: Callable[[Sequence[Image], Outcome], Sequence[Layer]],
        sources: list[Image],
        outcome: Outcome,
    ) -> None:
        layers, made = self._viewer.layers, make(sources, outcome)
        selected = list(layers.selection)
        for layer in made:
            layer.visible = False
        show_results(self._viewer, made)
        layers.selection = {layer for layer in selected if layer in layers}


def _is_movie(plan: Plan) -> bool:
    axes = plan.layout.axes
    return "T" in axes and plan.layout.shape[axes.index("T")] > 2


def _gain(image: Any, plan: Plan, tick_box: str, job: BackgroundJob) -> str:
    """What the run gained, and what it would with time joint."""
    own, settings = held_out_gain(image, plan, progress=job.progress), plan.settings
    measured = "" if own is None else f"Measured gain: {own:.1f} dB. "
    if "T" in settings.joint:
        return measured.strip()
    other = None
    if own is not None:
        together = dataclasses.replace(settings, joint=f"T{settings.joint}", neighbors=0)
        other = held_out_gain(
            image, dataclasses.replace(plan, settings=together), progress=job.progress
        )
    if own is None or other is None:
        return f"{measured}'{tick_box}' may gain more; how much cannot be measured here."
    if other - own < _NOTABLE_GAIN:
        return f"{measured}'{tick_box}' would gain no more."
    return f"{measured}'{tick_box}' would gain about {other - own:.1f} dB more."
