"""Does what was removed look like the noise? A check that needs no ground truth.

The residual is cut into blocks and each block's power is split into bands of spatial frequency.
Noise alone puts a known power into each. Clearly more than that must have been structure;
clearly less than a Wiener filter would remove means that noise was left behind.

The model that was used is not believed: a blind estimate overrules one that the data contradict,
and the result itself is searched for noise.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from napari_nlpca._estimation.blanks import Mask, blank_mask, fill_blanks
from napari_nlpca._estimation.blocks import Shape, expected_power
from napari_nlpca._estimation.estimate import fit_noise
from napari_nlpca._estimation.periodogram import FEWEST_CELLS, STEP
from napari_nlpca._estimation.streaks import streak_amplitude
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.leftover import MUCH_AREA, find_leftover
from napari_nlpca._pipeline.local_noise import LocalNoise
from napari_nlpca._pipeline.sensor import (
    RANGE,
    middle_of,
    remove_fixed_pattern,
    repair,
    without_spikes,
)
from napari_nlpca._pipeline.stabilise import Array, stabiliser
from napari_nlpca._pipeline.whitening import Whitened

BLOCK = 8
# Fitted, so that strengths of 0.5, 1 and 2 get the three verdicts on real and simulated frames.
TOO_WEAK = 0.75
TOO_MUCH_STRUCTURE = 0.1
# The factor in sigma by which an estimate must differ from the given noise to overrule it. Fitted:
# on textures with no flat place, estimates err by up to this much.
_FAR = 1.5
_SPIKE = 5.0  # Derived: in sigmas. `hot_pixels` removes nothing lower.

_ADVICE = {
    "too weak": "Much of the noise is still there{}. Raise the strength, or check the noise model.",
    "good": "What was removed looks like the noise.",
    "removes structure": (
        "More was removed than the noise explains. Lower the strength, or check the noise model, "
        "and look at the residual."
    ),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResidualCheck:
    """How the residual, the noisy image less the denoised one, compares with the noise model.

    Attributes
    ----------
    verdict : {"too weak", "good", "removes structure"}
    advice : str
        What the verdict means and what to do, in plain words.
    removed : float
        The residual's variance over the noise's: near 1 in flat regions, less on textures.
    expected : float
        What `removed` would be for a local Wiener filter on this image.
    structure : float
        The residual's power beyond what noise explains, as a share of the noise's, where the
        image has the most detail. 0 is good.
    correlation : float
        The residual's correlation between adjacent pixels, less the noise's. Well above 0 means
        that structure was removed; below 0, that coarse noise was left.
    gain : float or None
        For a movie, the gain in dB, measured on frames that were held out. None if it cannot be.
    """

    verdict: str
    advice: str
    removed: float
    expected: float
    structure: float
    correlation: float
    gain: float | None = None

    def __str__(self) -> str:
        return f"{self.verdict.capitalize()}. {self.advice}"


_NOTHING = ResidualCheck(
    verdict="good",
    advice="This frame has no noise to judge: it is blank, noise-free or too small.",
    **dict.fromkeys(("removed", "expected", "structure", "correlation"), 0.0),
)


class Place(NamedTuple):
    """Where a crop starts in a frame of `shape`, and the `step` between its pixels."""

    origin: tuple[int, int]
    shape: tuple[int, ...]
    step: int = 1


def median(checks: Iterable[ResidualCheck]) -> ResidualCheck:
    """The middle one, from the weakest filtering to the strongest."""
    ranked = sorted(checks, key=lambda check: (list(_ADVICE).index(check.verdict), check.removed))
    return ranked[len(ranked) // 2]


def worst(checks: Iterable[ResidualCheck]) -> ResidualCheck:
    """The most harmful one. Lost structure is worse than noise that is left."""
    return max(
        checks, key=lambda c: (c.verdict == "removes structure", c.verdict != "good", c.removed)
    )


def check_frame(
    noisy: NDArray[np.number],
    denoised: NDArray[np.number],
    model: NoiseModel,
    *,
    estimate: NoiseModel | None = None,
    place: Place | None = None,
) -> ResidualCheck:
    """Judge one denoised frame. Blank and clipped parts are left out.

    `estimate` is the `second_opinion` on the frame's stack, if there is one.
    """
    estimate = estimate or second_opinion([noisy], model)
    repaired = repair(np.where(np.isfinite(denoised), noisy, np.nan), model)
    if repaired is None or repaired.blank.all():
        return _NOTHING
    before, after, blank = repaired.values, np.asarray(denoised, np.float64), repaired.blank
    if blank.any():
        after = fill_blanks(after, blank)
    # Spikes that were removed on request are no lost structure.
    if np.any(np.square(before - after) > _SPIKE**2 * repaired.model.variance(after)):
        mended = without_spikes(before, repaired.model)
        before = np.where(np.abs(after - mended) < np.abs(after - before), mended, before)
    remark = mismatch(noisy, model, estimate)
    check = _against(
        before, after, blank, LocalNoise.of(before, blank, estimate if remark else model)
    )
    where = ""
    if (
        estimate.adaptive
        and (left := find_leftover(before, after, blank, estimate)).area > MUCH_AREA
    ):
        origin, shape, step = place or Place((0, 0), noisy.shape)
        where = ", " + left._replace(row=step * left.row, col=step * left.col).where(origin, shape)
        if check.verdict == "good":
            check = dataclasses.replace(check, verdict="too weak", advice=_ADVICE["too weak"])
    return dataclasses.replace(check, advice=f"{check.advice.format(where)} {remark}".strip())


def _against(before: Array, after: Array, blank: Mask, local: LocalNoise) -> ResidualCheck:
    """Compare the residual with the `local` noise."""
    model = local.model
    variance = _blocks(model.variance(after) * local.factor**2).mean(axis=(1, 2))
    usable = _usable(_blocks(blank), _blocks(after).mean(axis=(1, 2)), variance, model)
    if not usable.any():
        return _NOTHING
    if local.adaptive:
        before = _without_streaks(before, after, local)
    sigma = np.sqrt(variance[usable])[:, None, None]
    residual = _blocks(before - after)[usable] / sigma
    noise = _noise_powers(model.correlation, residual.shape[1:])
    taken = _powers(residual)
    seen, kept = (_powers(_centred(_blocks(image)[usable]) / sigma) for image in (before, after))

    removed = float(taken.sum(axis=1).mean())
    # Where the noise is weaker than the model says, there is less to remove.
    expected = float(np.minimum(seen, noise**2 / np.maximum(seen, noise)).sum(axis=1).mean())
    structure = _structure(taken, kept, noise)
    if structure > TOO_MUCH_STRUCTURE:
        verdict = "removes structure"
    else:
        verdict = "too weak" if removed < TOO_WEAK * expected - 0.02 else "good"
    return ResidualCheck(
        verdict=verdict,
        advice=_ADVICE[verdict],
        removed=removed,
        expected=expected,
        structure=structure,
        correlation=_excess_correlation(residual, model.correlation),
    )


def _without_streaks(before: Array, after: Array, local: LocalNoise) -> Array:
    """`before` with any streaks in its residual brought down to the noise that the model holds."""
    stable = stabiliser(local.model, middle_of(before)).forward(before)
    unit = np.clip(stable - middle_of(stable), -RANGE, RANGE).astype(np.float32)
    white = Whitened(local.even_out(unit), local.model.correlation, cautious=False)
    if (streaks := streak_amplitude(white.frame)) is None:
        return before
    return after + fft.idctn(fft.dctn(before - after) / streaks)


def second_opinion(frames: Sequence[NDArray[Any]], model: NoiseModel) -> NoiseModel:
    """A blind estimate of the noise. `model` itself if it is one, or if none is to be had."""
    if model.adaptive or min(frames[0].shape) < STEP * (math.sqrt(FEWEST_CELLS) + 1):
        return model
    try:
        estimate = fit_noise(
            [remove_fixed_pattern(np.asarray(f, np.float64), model) for f in frames]
        )
    except ValueError:  # too few pixels, or values too large
        return model
    return estimate if estimate.adaptive else model


def mismatch(noisy: NDArray[Any], model: NoiseModel, estimate: NoiseModel) -> str:
    """A sentence if the noise that was given is far from the `estimate`, else nothing."""
    if estimate is model:
        return ""
    values = np.asarray(noisy[::4, ::4], np.float64)[~blank_mask(noisy)[::4, ::4]]
    if not values.size:
        return ""
    given, found = (math.sqrt(np.mean(each.variance(values))) for each in (model, estimate))
    if not given or found / _FAR < given < found * _FAR:
        return ""
    return (
        f"The noise that was given, of standard deviation {given:.3g}, is far "
        f"{'below' if given < found else 'above'} the image's own, estimated at {found:.3g}."
    )


def _blocks(frame: NDArray[Any]) -> NDArray[Any]:
    """The frame's whole blocks, as (block, row, column)."""
    height, width = (min(BLOCK, side) for side in frame.shape)
    rows, cols = frame.shape[0] // height, frame.shape[1] // width
    tiled = frame[: rows * height, : cols * width].reshape(rows, height, cols, width)
    return tiled.swapaxes(1, 2).reshape(-1, height, width)


def _centred(blocks: Array) -> Array:
    return blocks - blocks.mean(axis=(1, 2), keepdims=True)


def _usable(blank: Mask, level: Array, variance: Array, model: NoiseModel) -> Mask:
    """The blocks whose noise the model describes: not blank, not dark, not cut by clipping."""
    live = ~blank.any(axis=(1, 2)) & (variance > 0.02 * model.gain**2) & (min(blank.shape[1:]) > 1)
    clear = live.copy()
    for limit in model.clip:
        if limit is not None:
            clear &= np.abs(level - limit) > np.sqrt(variance)
    return clear if clear.sum() > live.sum() / 10 else live


def _bands(powers: Array) -> Array:
    """Sum the last two axes' frequencies into four bands, the lowest first."""
    rows, cols = (np.arange(0, side, (side + 1) // 2) for side in powers.shape[-2:])
    summed = np.add.reduceat(np.add.reduceat(powers, rows, axis=-2), cols, axis=-1)
    return summed.reshape(*powers.shape[:-2], 4) / (powers.shape[-2] * powers.shape[-1])


def _powers(blocks: Array) -> Array:
    return _bands(fft.dctn(blocks, axes=(1, 2), norm="ortho") ** 2)


def _noise_powers(correlation: Array | None, shape: Shape) -> Array:
    """The power that noise of variance 1 puts into each band of a block."""
    return _bands(np.maximum(expected_power(correlation, shape), 1e-6).reshape(shape))


def _structure(taken: Array, kept: Array, noise: Array) -> float:
    """The residual's excess power at low frequencies, where structure lives, less its error.

    A strong filter leaves a trace of what it flattens, so the blocks where most detail was kept
    are where most was lost; but if their finest band has the same excess, they are only noisier
    than the model says. The whole frame and all bands are tried too, for a filter that leaves
    nothing and for fine textures.
    """
    excess = taken[:, 0] / noise[0] - 1
    busiest = taken[np.argsort(kept.sum(axis=1), kind="stable")[-(len(taken) // 4 + 1) :]] / noise
    parts = busiest[:, 0] / max(busiest[:, -1].mean(), 1) - 1, excess, taken.sum(axis=1) - 1
    return max(0.0, *(float(part.mean() - 0.75 / np.sqrt(len(part))) for part in parts))


def _excess_correlation(residual: Array, correlation: Array | None) -> float:
    power = np.mean(residual**2)
    if power == 0:
        return 0.0
    across = np.mean(residual[:, :, 1:] * residual[:, :, :-1])
    down = np.mean(residual[:, 1:] * residual[:, :-1])
    own = np.pad(np.ones((1, 1)) if correlation is None else correlation, 1)
    row, col = own.shape[0] // 2, own.shape[1] // 2
    return float((across + down) / power - own[row, col + 1] - own[row + 1, col]) / 2
