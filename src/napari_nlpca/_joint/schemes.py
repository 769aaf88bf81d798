"""The joint filters, for (C, T, Z, Y, X) arrays whose noise is white in each frame.

Channels are rotated to their principal components. A movie is made to stand still, and loses first
what is steady and then what is of low rank. Patches that span frames or planes take the rest.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._estimation.field import noise_factor
from napari_nlpca._joint import cubes, levels
from napari_nlpca._joint.components import across, are_close, component, principal, slabs
from napari_nlpca._joint.drift import Drift
from napari_nlpca._joint.events import lost_events, refit_channels, refit_frames
from napari_nlpca._joint.levels import Levels, Matrix
from napari_nlpca._joint.likeness import Spectra
from napari_nlpca._joint.low_rank import low_rank
from napari_nlpca._joint.work import Floats, Work

_SHORT = 18  # Fitted: up to so many frames have their components taken whole, and not in tiles.
_COLOURS = 4  # The components of channels that a patch spans.
_SLAB = 8  # Planes that share their time courses.
_BEST_PATCHES = 0.25  # Fitted: the share that patches have in the preset best, even at low rank.
# Fitted on widefield frames: what changes is mostly noise, so its margin is this much wider.
_DOUBT = 2.5
_SHADING = 8.0  # The width in pixels of the blur that is taken off before dividing by a sigma.


@dataclasses.dataclass(frozen=True)
class Noise:
    """How far the noise may differ from variance 1, and by what the user multiplies its sigma."""

    #: For each channel, whether the model leaves it to the stack to say.
    adaptive: NDArray[np.bool_]
    #: For each channel, the (Y, X) where too few photons fall for their noise to reach variance 1.
    dark: NDArray[np.bool_]
    #: For each channel, what whitening divided by beyond the model, since no spectrum is exact.
    margins: Floats
    strength: float


def denoise_together(block: Floats, spectra: Spectra | None, noise: Noise, work: Work) -> None:
    """Replace `block` by its estimate. Its frames, planes and channels must be alike."""
    channels, frames, planes = block.shape[:3]
    axis = 1 if frames > 1 else 2
    mixing = levels.between_channels(block) if noise.adaptive.all() else None
    lags = levels.lag_correlations(np.moveaxis(block, axis, 0))
    shared = levels.along(lags, block.shape[axis])
    own = [
        _levels(block[c], axis - 1, len(lags), noise, c, work.part(0.1 / channels))
        for c in range(channels)
    ]
    of_frames, of_places = (np.stack(each) for each in zip(*own, strict=True))
    for c in np.flatnonzero(noise.adaptive):
        block[c] -= _fixed_pattern(block[c], of_places[c], noise.strength, work)
    # An estimated spectrum is less sure than a given one, so it gets its margin twice.
    margins = np.where(noise.adaptive, noise.margins, 1) * noise.strength
    of_places *= margins.astype(np.float32)[:, None, None, None, None]

    if frames > 1:
        doubt = 1 + _DOUBT * (noise.margins[:, None, None, None] - 1)
        drift = Drift.find(spectra, block.shape, work.part(0.1))
        estimate = _movie(block, of_frames, of_places, doubt, drift, mixing, shared, work.part(0.7))
    else:
        jumps = Drift.of_planes(spectra, block.shape, work.part(0.05))
        placed, sigmas = (jumps.mirrored(each) for each in (block, of_frames * of_places))
        estimate = _still(placed, sigmas, mixing, shared, work.part(0.75))
        for z in range(planes):
            estimate[:, :, z, : block.shape[3], : block.shape[4]] = jumps.covered(
                estimate[:, :, z], z
            )
        estimate = estimate[..., : block.shape[3], : block.shape[4]]

    def finish(number: int) -> None:
        at = c, _, z = np.unravel_index(number, block.shape[:3])
        sigma = of_frames[at] * of_places[c, 0, min(z, of_places.shape[2] - 1)]
        lost = lost_events((block[at] - estimate[at]) / sigma)
        block[at] = estimate[at] if lost is None else estimate[at] + lost * sigma

    work.each(finish, channels * frames * planes, 0.1)


def _levels(
    stack: Floats, axis: int, lag: int, noise: Noise, channel: int, work: Work
) -> tuple[Floats, Floats]:
    """The factors of the sigma of a (T, Z, Y, X) channel: (T, Z, 1, 1) and (1, Z or 1, Y, X)."""
    frames = np.moveaxis(stack, axis, 0)
    found = Levels.even(frames.shape)
    if noise.adaptive[channel] and len(frames) < 3 * lag:  # Too few to tell by their differences.
        factor = noise_factor(frames * noise.margins[channel], None)
        found = Levels(found.frames, found.places * factor.astype(np.float32))
    elif noise.adaptive[channel]:
        found = Levels.measure(frames, lag, noise.margins[channel], work)
    elif noise.dark[channel].any():
        measured = np.minimum(Levels.measure(frames, lag, noise.margins[channel], work).places, 1)
        dark = ndimage.gaussian_filter(noise.dark[channel].astype(np.float32), levels.CELL / 2)
        found = Levels(found.frames, 1 + dark * (measured - 1))
    of_frames = np.broadcast_to(np.expand_dims(found.frames, 1 - axis), stack.shape[:2])
    return of_frames[..., None, None], found.places[None]


def _fixed_pattern(stack: Floats, sigma: Floats, strength: float, work: Work) -> Floats | float:
    """The noise that all frames of a (T, Z, Y, X) channel share, which averaging leaves."""
    if sigma.min() >= 1 or math.prod(stack.shape[:2]) < 3:
        return 0.0
    mean, count = stack.mean(axis=(0, 1)), math.prod(stack.shape[:2])
    if not (fixed := levels.fixed_variance(mean, sigma, count)):
        return 0.0
    whole = fixed + float(np.median(sigma)) ** 2 / count
    unit = np.float32(strength * math.sqrt(whole))
    return (mean - unit * work.image(mean / unit)) * np.float32(fixed / whole)


def _still(
    block: Floats, sigma: Floats, mixing: Matrix | None, shared: Matrix | None, work: Work
) -> Floats:
    """The estimate of a block with one frame in time, whose noise has `sigma` at each voxel."""
    shading = np.float32(0)
    if (sigma != sigma.flat[0]).any():
        shading = ndimage.gaussian_filter(block.mean(axis=2, keepdims=True), _SHADING, axes=(3, 4))
    estimate = _independent((block - shading) / sigma, _volume, {0: mixing, 2: shared}, work)
    estimate *= sigma
    estimate += shading
    return estimate


def _independent(
    block: Floats,
    denoise: Callable[[Floats, Work], Floats],
    correlations: dict[int, Matrix | None],
    work: Work,
) -> Floats:
    """`denoise` on each component of the channels, with noise made independent along each axis."""
    pairs = {a: levels.whitening(m) for a, m in correlations.items() if m is not None}

    def transformed(array: Floats, way: int) -> Floats:
        for axis, pair in pairs.items():
            array = np.moveaxis(np.tensordot(pair[way], array, (1, axis)), 0, axis)
        return array

    white = transformed(block, 0)
    if len(block) > 1 and block.shape[1:3] == (1, 1):
        estimate = _channels(white[:, 0, 0], work)[:, None, None]
    else:
        part = work.part(1 / len(block))
        estimate = across(white, lambda each: denoise(each, part), work, sparse=True)
    if len(block) > 1:
        refit_channels(white, estimate, work.part(0))
    return transformed(estimate, 1)


def _channels(noisy: Floats, work: Work) -> Floats:
    """The estimate of (C, Y, X): the method on each component, then patches across a few."""
    estimate = across(noisy, lambda each: component(each, work), work.part(0.7), sparse=True)
    directions, rank = principal(noisy)
    if rank > 1 and work.preset != "fast":
        leading = directions[: min(rank, _COLOURS)]
        data, before = (np.tensordot(leading, each, 1)[None] for each in (noisy, estimate))
        after = before.copy()
        cubes.refine(data, after, work.part(0.3), guide=True)
        estimate += np.tensordot(leading.T / 2, (after - before)[0], 1)
    return estimate


def _volume(noisy: Floats, work: Work) -> Floats:
    """The estimate of a few frames of (T, Z, Y, X): components across them, then patches."""
    if noisy.shape[:2] == (1, 1):
        return next(work.map(work.image, [noisy[0, 0]]))[None, None]
    if len(noisy) > 1:
        estimate = slabs(noisy, work.part(0.5))
    elif are_close(noisy[0]):
        if work.preset == "fast":
            return slabs(noisy, work)
        # As a guide to the patches, a rougher estimate does as well.
        rough = work if work.preset == "best" else dataclasses.replace(work, preset="fast")
        estimate = slabs(noisy, rough.part(0.5))
    else:  # Planes that lie far apart would only clutter each other's components.
        estimate = np.stack(list(work.map(work.image, list(noisy[0]), 0.5)))[None]
    if np.ptp(estimate, axis=(2, 3)).any():  # Otherwise every component was only noise.
        cubes.refine(noisy, estimate, work.part(0.5), guide=True)
    return estimate


def _movie(
    block: Floats,
    of_frames: Floats,
    of_places: Floats,
    doubt: Floats,
    drift: Drift,
    mixing: Matrix | None,
    shared: Matrix | None,
    work: Work,
) -> Floats:
    """The estimate of a block with several frames in time."""
    frames = block.shape[1]
    canvas = np.zeros((*block.shape[:3], *drift.canvas), np.float32)

    def sigma(t: int) -> Floats:
        return of_places[:, 0] * of_frames[:, t]

    def bring(t: int) -> None:
        drift.covered(canvas[:, t], t)[...] = drift.forward(block[:, t], t)

    work.each(bring, frames, 0.05)
    counts, variance = np.zeros((2, *canvas[:, 0].shape), np.float32)
    for t in range(frames):
        drift.covered(counts, t)[...] += 1
        drift.covered(variance, t)[...] += np.square(sigma(t))
    if shared is not None:
        variance *= shared.sum() / frames
    sums = np.stack([canvas.sum(axis=1), np.sqrt(variance)]) / np.maximum(counts, 1)
    if not counts.all():  # The corners of the canvas, which no frame covers.
        nearest = ndimage.distance_transform_edt(counts[0, 0] == 0, None, False, True)
        sums = sums[..., nearest[0], nearest[1]]
    mean, error = sums[:, :, None]
    steady = _still(mean, error, mixing, None, work.part(0.1))[:, 0]

    def subtract(t: int) -> None:
        pixels = drift.covered(canvas[:, t], t)
        pixels -= drift.covered(steady, t)
        pixels /= sigma(t) * doubt

    work.each(subtract, frames, 0.05)
    changes = _independent(canvas, _changes, {0: mixing, 1: shared}, work.part(0.75))
    estimate = canvas[..., : block.shape[3], : block.shape[4]]

    def restore(t: int) -> None:
        pixels = drift.covered(changes[:, t], t) * (sigma(t) * doubt) + drift.covered(steady, t)
        estimate[:, t] = drift.back(pixels, t)

    work.each(restore, frames, 0.05)
    return estimate


def _changes(noisy: Floats, work: Work) -> Floats:
    """The estimate of what changes in a (T, Z, Y, X) movie."""
    estimate = (_volume if len(noisy) <= _SHORT else _long_movie)(noisy, work.part(0.95))
    refit_frames(noisy, estimate, work.part(0.05))
    return estimate


def _long_movie(noisy: Floats, work: Work) -> Floats:
    planes = noisy.shape[1]

    def denoise(maps: Floats) -> Floats:
        return _volume(maps[None], work.part(0))[0]

    cuts = np.array_split(noisy, math.ceil(planes / _SLAB), axis=1)
    fits = [low_rank(slab, denoise, work.part(0.7 / len(cuts))) for slab in cuts]
    estimate = fits[0].estimate if len(fits) == 1 else np.hstack([fit.estimate for fit in fits])
    need = np.max([fit.unfit for fit in fits], axis=0)
    del fits
    if work.preset == "best":
        need = np.maximum(need, _BEST_PATCHES)
    cubes.refine(noisy, estimate, work.part(0.3), need=need)
    return estimate
