"""How much denoising gains on a movie, measured with no ground truth.

Every third frame is denoised, and the others are held out. If noise is independent from frame to
frame and the scene is slow, the mean of (result - frame before) x (result - frame after) is the
result's squared error. The frames two away must give the same figure, which tests both assumptions.
A pattern that is fixed to the sensor counts as part of the scene.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.blocks import Box, length
from napari_nlpca._stacks.joint import frames_in
from napari_nlpca._stacks.plan import Plan

FEWEST_FRAMES = 24
_MOST_FRAMES, _MOST_PLANES, _SIDE, _VOXELS = 300, 8, 256, 2**23
_SINGLY = 12  # So many frames are enough where each is denoised alone.
# Fitted, on the movies of benchmarks/stacks.py, for figures within 1 dB. As shares of the error:
# how far the two distances may disagree beyond chance, and its largest standard error.
_DISAGREEMENT, _UNCERTAINTY = 0.25, 0.25
_EXCESS = 1.5  # Frames that differ by so many times the model's variance show a changing scene.
_WHITE = 0.6  # The share of a result's fine changes that is new in each frame, if made one by one.
_LEAST_FLICKER = 5e-4  # Of the noise's variance. Keeping each frame's local means causes less.

Array = NDArray[np.float64]


def held_out_gain(
    image: Any, plan: Plan, *, workers: int | None = None, progress: Progress | None = None
) -> float | None:
    """The dB by which `plan` lowers the error in the middle of a movie; None if that is unknown.

    With frames denoised together it is somewhat low, since only a third of them take part.
    """
    if (trial := _Trial.of(as_image(image), plan)) is None:
        return None
    return trial.gain(trial.denoised(workers, progress))


def gain_of_result(image: Any, denoised: Any, plan: Plan) -> float | None:
    """The same for a finished result, however it was made. `plan` supplies the noise and axes.

    A result made frame by frame is scored as it is. Any other has seen the frames that should be
    held out. It gets the figure of `plan` with time joint, if it lies near that result.
    """
    settings = dataclasses.replace(plan.settings, joint="T", neighbors=0)
    if (trial := _Trial.of(image, dataclasses.replace(plan, settings=settings))) is None:
        return None
    result = trial.read(denoised)
    steps = np.diff(np.nan_to_num(result[:_MOST_PLANES], posinf=0, neginf=0), axis=-1)
    steps = np.diff(steps, axis=0)
    # Changes that are independent from frame to frame undo half of each other, and drifts none.
    flicker, change = -2 * np.mean(steps[1:] * steps[:-1]), np.mean(np.square(steps))
    if flicker > _WHITE * change > _LEAST_FLICKER * trial.variance:
        return trial.gain(result[trial.chosen])
    again = trial.denoised(None, None)
    gain = trial.gain(again)
    apart = trial.means(
        np.square(trial.centred(again) - trial.centred(result[trial.chosen]))
    ).mean()
    return gain if gain is not None and apart < 2 * trial.variance / 10 ** (gain / 10) else None


@dataclasses.dataclass(frozen=True)
class _Trial:
    """The middle of a movie, as (T, other joint axes, Y, X), and a plan for every third frame."""

    layout: Layout
    box: Box
    #: The letters of the axes of `frames`.
    axes: str
    frames: Array
    live: NDArray[np.bool_]
    chosen: slice
    plan: Plan

    @classmethod
    def of(cls, image: Any, plan: Plan) -> Self | None:
        layout, joint = plan.layout, plan.settings.joint
        if "T" not in layout.axes or layout.shape[layout.axes.index("T")] < FEWEST_FRAMES:
            return None
        together = "T" in joint or plan.settings.neighbors
        box = _middle(layout, joint, _MOST_FRAMES if together else 3 * _SINGLY + 2)
        axes = "T" + "".join(a for a in layout.axes if a in joint and a != "T") + "YX"
        frames = _read(image, layout, box, axes)
        chosen = slice(2, len(frames) - 2, 3)
        rows, cols = (box[layout.axes.index(axis)] for axis in "YX")
        channels = {layout.channel_of(frame) for frame, _ in frames_in(box, layout.outer_places)}
        models = [cropped(plan.models[c], rows, cols) for c in sorted(c or 0 for c in channels)]
        part = Plan(plan.settings, Layout(frames[chosen].shape, axes), tuple(models), frames.dtype)
        trial = cls(layout, box, axes, frames, _live(frames), chosen, part)
        return trial if trial.live.any() and trial._is_still(models) else None

    def read(self, image: Any) -> Array:
        return _read(image, self.layout, self.box, self.axes)

    def denoised(self, workers: int | None, progress: Progress | None) -> Array:
        some = self.frames[self.chosen]
        box = tuple(slice(0, side) for side in some.shape)
        return self.plan.block(some, box, workers=workers, progress=progress)

    @functools.cached_property
    def variance(self) -> float:
        """That of the noise."""
        return float(self._errors(self.frames[self.chosen], 1).mean())

    def gain(self, result: Array) -> float | None:
        near, far = (self._errors(result, distance) for distance in (1, 2))
        error, root = float(near.mean()), math.sqrt(len(near))
        certain = near.std() / root < _UNCERTAINTY * error
        # The noisy frames show noise that is shared; the result shows a scene that is too quick.
        shared = np.subtract(*(self._errors(self.frames[self.chosen], d) for d in (1, 2)))
        # What the result lost of a quick scene is more like the near frames than the far ones.
        lost = self.centred(self.frames[self.chosen] - np.where(self.live, result, 0))
        quick = self.means(lost * (sum(self._around(1)) - sum(self._around(2))))
        agree = all(
            abs(gap.mean()) < _DISAGREEMENT * error + 2 * gap.std() / root
            for gap in (near - far, shared, quick)
        )
        return 10 * math.log10(self.variance / error) if certain and agree else None

    def centred(self, frames: Array) -> Array:
        """The live pixels less each frame's mean, so that flicker is no change of the scene."""
        values = np.where(self.live, frames, 0)
        count = np.maximum(self.live.sum(axis=(-2, -1), keepdims=True), 1)
        return self.live * (values - values.sum(axis=(-2, -1), keepdims=True) / count)

    def means(self, frames: Array) -> Array:
        return frames.reshape(len(frames), -1).sum(axis=1) / self.live.sum()

    def _errors(self, result: Array, distance: int) -> Array:
        """The squared error of each frame of `result`, by the frames so far before and after it."""
        (before, after), result = self._around(distance), self.centred(result)
        return self.means((result - before) * (result - after))

    def _around(self, distance: int) -> list[Array]:
        at = np.arange(len(self.frames))[self.chosen]
        return [self.centred(self.frames[at + step]) for step in (-distance, distance)]

    def _is_still(self, models: list[NoiseModel]) -> bool:
        """Whether frames differ by their noise, and by not much more."""
        level = np.where(self.live, self.frames[self.chosen], 0).mean(axis=0)
        layout = dataclasses.replace(self.plan.layout, shape=(1, *level.shape))
        expected = sum(
            models[layout.channel_of(index) or 0]
            .variance(level[index[1:]][self.live[index[1:]]])
            .sum()
            for index in layout.frame_indices()
        )
        return bool(0 < self.variance < _EXCESS * expected / self.live.sum())


def _middle(layout: Layout, joint: str, frames: int) -> Box:
    """A box of bounded size. It has one place along each axis that is not joint."""
    sizes = {"T": frames, "S": 3} | dict.fromkeys("ZC", _MOST_PLANES)
    lengths = [
        min(sizes[axis], side) if axis in joint + "T" else 1
        for axis, side in zip(layout.axes, layout.shape, strict=True)
    ]
    side = min(max(math.isqrt(_VOXELS // math.prod(lengths)), 48), _SIDE)
    box = []
    for axis, size, whole in zip(layout.axes, lengths, layout.shape, strict=True):
        size = min(side, whole) if axis in "YX" else size
        start = 0 if axis == "S" else (whole - size) // 4 * 2  # Even, for a mosaic.
        box.append(slice(start, start + size))
    return tuple(box)


def _read(image: Any, layout: Layout, box: Box, axes: str) -> Array:
    rows, cols = (box[layout.axes.index(axis)] for axis in "YX")
    pixels = np.empty([length(box[layout.axes.index(axis)]) for axis in axes])
    for frame, inside in frames_in(box, layout.outer_places):
        place = tuple(inside[layout.outer_axes.index(axis)] for axis in axes[:-2])
        pixels[place] = layout.read(image, frame, rows, cols)
    return pixels


def _live(frames: Array) -> NDArray[np.bool_]:
    """The pixels that hold a measurement in every frame."""
    from napari_nlpca._estimation.blanks import blank_mask  # It imports SciPy.

    live = np.array(np.isfinite(frames).all(axis=0))
    for frame in frames[:: len(frames) // 4]:
        for index in np.ndindex(frame.shape[:-2]):
            live[index] &= ~blank_mask(frame[index])
    return live
