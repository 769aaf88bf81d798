"""Judge a whole result from a sample of its frames, and warn if it is still noisy."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.pool import map_tasks
from napari_nlpca._stacks.arrays import warn
from napari_nlpca._stacks.axes import ALL, Layout
from napari_nlpca._stacks.bayer import PLANES
from napari_nlpca._stacks.noise import SAMPLE_CROPS, Crop, sample

if TYPE_CHECKING:
    from napari_nlpca._pipeline.residual import ResidualCheck
    from napari_nlpca._stacks.plan import Plan

# A stack is too weakly filtered if this share of its frames is.
_MANY_FRAMES = 0.15
_NAMED_FRAMES = _QUICK_CROPS = 6


class _Pair(NamedTuple):
    """A crop before and after denoising, and its noise. Of a mosaic, one colour."""

    crop: Crop
    noisy: NDArray[Any]
    denoised: NDArray[Any]
    model: NoiseModel


class Verdict(NamedTuple):
    """A channel's check, and what is wrong with the noise that was given, if anything."""

    check: ResidualCheck
    mismatch: str


def judge(
    image: Any,
    denoised: Any,
    layout: Layout,
    models: Sequence[NoiseModel],
    *,
    bayer: bool,
    workers: int | None = None,
) -> list[Verdict]:
    """The verdict on each channel."""
    return [
        _judge(list(_pairs(image, denoised, layout, channel, model, bayer)), layout, bayer, workers)
        for channel, model in enumerate(models)
    ]


def review(plan: Plan, image: Any, denoised: Any, workers: int | None) -> ResidualCheck:
    """Judge all that `plan` made, and warn of what the user should know."""
    from napari_nlpca._pipeline.residual import worst

    verdicts = judge(
        image, denoised, plan.layout, plan.models, bayer=plan.settings.bayer, workers=workers
    )
    for channel, verdict in enumerate(verdicts):
        _warn(plan, channel, verdict)
    return worst(verdict.check for verdict in verdicts)


def review_if_suspect(plan: Plan, image: Any, denoised: Any, workers: int | None) -> None:
    """The warnings of `review`, at almost no cost where a quick look finds nothing."""
    from napari_nlpca._pipeline.leftover import may_be_wrong

    if plan.settings.strength < 1 or not hasattr(denoised, "__getitem__"):
        return
    layout, bayer = plan.layout, plan.settings.bayer
    for channel, model in enumerate(plan.models):
        pairs = list(_pairs(image, denoised, layout, channel, model, bayer, _QUICK_CROPS))
        if np.mean([may_be_wrong(*pair[1:]) for pair in pairs]) >= _MANY_FRAMES:
            _warn(plan, channel, _judge(pairs, layout, bayer, workers))


def _pairs(
    image: Any,
    denoised: Any,
    layout: Layout,
    channel: int,
    model: NoiseModel,
    bayer: bool,
    most: int = SAMPLE_CROPS,
) -> Iterator[_Pair]:
    colour = PLANES[0] if bayer else (ALL, ALL)
    for crop in sample(image, layout, channel, most=most):
        after = layout.read(denoised, crop.frame, crop.rows, crop.cols)
        own = cropped(cropped(model, crop.rows, crop.cols), *colour)
        yield _Pair(crop, crop.pixels[colour], after[colour], own)


def _judge(pairs: list[_Pair], layout: Layout, bayer: bool, workers: int | None) -> Verdict:
    from napari_nlpca._pipeline import residual

    middle = pairs[len(pairs) // 2]
    estimate = residual.second_opinion([pair.noisy for pair in pairs], middle.model)

    def check_pair(pair: _Pair, _: object) -> ResidualCheck:
        return residual.check_frame(
            pair.noisy,
            pair.denoised,
            pair.model,
            estimate=estimate,
            place=residual.Place(
                (pair.crop.rows.start or 0, pair.crop.cols.start or 0),
                layout.frame_shape,
                1 + bayer,
            ),
        )

    checks = map_tasks(check_pair, pairs, workers=workers)
    check = residual.median(checks)
    weak = [number for number, each in enumerate(checks) if each.verdict == "too weak"]
    if len(weak) >= _MANY_FRAMES * len(checks) and check.verdict != "removes structure":
        check = residual.median(checks[number] for number in weak)
        frames = sorted({pairs[number].crop.frame for number in weak})
        if len(frames) < len({pair.crop.frame for pair in pairs}):
            check = dataclasses.replace(check, advice=f"{_named(frames, layout)}: {check.advice}")
    return Verdict(check, residual.mismatch(middle.noisy, middle.model, estimate))


def _named(frames: Sequence[tuple[int, ...]], layout: Layout) -> str:
    letters = [axis for axis in layout.axes if axis not in "YX"]
    names = [
        " ".join(f"{axis}={n}" for axis, n in zip(letters, frame, strict=True))
        for frame in frames[:_NAMED_FRAMES]
    ]
    more = " and others" if len(frames) > _NAMED_FRAMES else ""
    return f"In the frame{'s' * (len(frames) > 1)} at {', '.join(names)}{more}"


def _warn(plan: Plan, channel: int, verdict: Verdict) -> None:
    # A strength below 1 asks for noise to be left.
    weak = verdict.check.verdict == "too weak" and plan.settings.strength >= 1
    if message := verdict.check.advice if weak else verdict.mismatch:
        warn(f"Channel {channel}: {message}" if len(plan.models) > 1 else message)
