"""A block of frames' way: each is stabilised and whitened, those alike are filtered together."""

from __future__ import annotations

import dataclasses
import itertools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._joint.levels import CELL
from napari_nlpca._joint.likeness import Indices, Spectra, alike
from napari_nlpca._joint.schemes import Noise, denoise_together
from napari_nlpca._joint.work import Floats, Work
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._patches.pixels import box_mean, local_maximum
from napari_nlpca._pipeline.frame import denoise_frame
from napari_nlpca._pipeline.photometry import keep_means, keep_spots
from napari_nlpca._pipeline.sensor import RANGE, Repaired, middle_of, repair
from napari_nlpca._pipeline.stabilise import Array, Stabiliser, stabiliser
from napari_nlpca._pipeline.whitening import Whitened, dct, idct

#: The channel, the frame in time and the plane.
Place = tuple[int, int, int]

_SPOT, _SPOT_NOISE = 9, 2.0  # Fitted: a spot's side, and the variances its correction must exceed.
# Fitted: the photons a pixel, over all frames, between which the joint result fades in; and its
# share for a mere pair, which with quick motion is no better than the mean of both results.
_PHOTONS_TOGETHER, _PAIR_SHARE = (1.0, 4.0), 0.5
_PLENTY = 100.0
_FEW_FRAMES = 3
_FEW_PHOTONS = 2.0  # Below this, the Anscombe transform leaves noise of a variance under 0.85.


def denoise_block(
    frames: NDArray[Any],
    models: Sequence[NoiseModel],
    work: Work,
    store: Callable[[Place, Array], object],
    *,
    strength: float = 1.0,
    hot_pixels: bool = False,
) -> None:
    """Denoise (C, T, Z, Y, X) `frames` with a model for each channel, and `store` each result.

    Results are in the frames' units, with blank pixels as they were. A frame that is like no other
    is denoised alone.
    """
    places: list[Place] = list(itertools.product(*map(range, frames.shape[:3])))  # type: ignore[arg-type]
    options: dict[str, Any] = dict(strength=strength, hot_pixels=hot_pixels)
    stack = _Stack(frames, models, options)
    originals = _originals(frames, places, models)
    distinct = [place for place in places if originals[place] == place]
    stack.fill(distinct, work.part(0.15))

    spectra = Spectra.of(stack.white, work.part(0.05))
    together, dimmed = np.zeros(stack.live.shape), np.zeros_like(stack.live)
    for group in itertools.product(*(alike(spectra, stack.live, axis, work) for axis in range(3))):
        chosen = _key(group)
        count = math.prod(map(len, group))
        if count == 1 or not stack.live[chosen].all():
            continue
        photons = stack.photons(group)
        if share := _share(count, photons):
            block = stack.white[chosen]
            adaptive = np.array([models[channel].adaptive for channel in group[0]])
            noise = Noise(adaptive, photons < _FEW_PHOTONS, stack.margins[group[0]], strength)
            own = spectra and dataclasses.replace(spectra, values=spectra.values[chosen])
            denoise_together(block, own, noise, work.part(0.65 * count / len(places)))
            if not np.shares_memory(block, stack.white):
                stack.white[chosen] = block
            together[chosen] = share
            dimmed[chosen] = len(group[1]) <= _FEW_FRAMES and count > len(group[0])

    copies: dict[Place, list[Place]] = {place: [] for place in distinct}
    for place in places:
        copies[originals[place]].append(place)

    def finish(number: int) -> None:
        place = distinct[number]
        if share := together[place]:
            result = stack.restored(place, strength, spots=dimmed[place])
        if share < 1:
            alone = denoise_frame(frames[place], models[place[0]], work.denoiser, **options)
            with np.errstate(invalid="ignore"):  # Blank pixels are the same in both.
                result = (
                    np.where(alone == result, alone, alone + share * (result - alone))
                    if share
                    else alone
                )
        for copy in copies[place]:
            store(copy, result)

    work.each(finish, len(distinct), 0.8 - 0.65 * together.mean())


def _share(count: int, photons: Array) -> float:
    """The weight of the joint result of so many frames, against that of each frame alone.

    A single frame is binned where photons are rare, which does more than a few other frames can.
    """
    where_lit = np.sum(np.square(photons)) / max(np.sum(photons), 1e-9)
    if count >= 3 * len(photons):  # Then the stack shows how weak such noise is, and far fewer do.
        where_lit *= 3
    return float(
        np.interp(count * where_lit, _PHOTONS_TOGETHER, (0, _PAIR_SHARE if count == 2 else 1))
    )


def _originals(
    frames: NDArray[Any], places: Sequence[Place], models: Sequence[NoiseModel]
) -> dict[Place, Place]:
    """For each frame, the first with the same pixels: a copy has nothing more to tell."""
    seen: dict[int, list[Place]] = {}
    originals = {}
    for place in places:
        known = seen.setdefault(zlib.crc32(frames[place][::8].tobytes()), [])
        equal = (
            other
            for other in known
            if (other[0] == place[0] or models[other[0]] == models[place[0]])
            and frames[other].tobytes() == frames[place].tobytes()
        )
        originals[place] = next(equal, place)
        if originals[place] == place:
            known.append(place)
    return originals


def _key(group: Sequence[Indices]) -> tuple[Any, ...]:
    """The index of a group of channels, frames and planes, which gives a view if it can."""
    if all(each[-1] - each[0] + 1 == len(each) for each in group):
        return tuple(slice(each[0], each[-1] + 1) for each in group)
    return np.ix_(*group)


class _Channel(NamedTuple):
    """The one transform of a channel's frames, and the level that it takes to `centre`."""

    model: NoiseModel
    transform: Stabiliser
    level: float
    centre: float


class _Stack:
    """Frames with white noise of variance 1, and what is needed to take them back."""

    def __init__(
        self, frames: NDArray[Any], models: Sequence[NoiseModel], options: dict[str, Any]
    ) -> None:
        self._frames, self._models, self._options = frames, models, options
        self.white = np.zeros(frames.shape, np.float32)
        #: Which frames hold noise that can be removed together with others'.
        self.live = np.zeros(frames.shape[:3], bool)
        self.margins = np.ones(len(frames), np.float32)
        self._values = np.zeros(frames.shape, np.float32)  # Repaired, less the channel's level.
        self._blanks: dict[Place, NDArray[np.uint8]] = {}
        self._ends = np.zeros((*frames.shape[:3], 2))
        self._channels: dict[int, _Channel] = {}
        self._colours: dict[int, Floats] = {}

    def fill(self, places: Sequence[Place], work: Work) -> None:
        # A channel's first frame with a measurement sets its transform.
        later = []
        for place in work.map(lambda place: place, places, 0.0):
            if place[0] in self._channels:
                later.append(place)
            else:
                self._add(place)
        work.each(lambda number: self._add(later[number]), len(later))

    def _add(self, place: Place) -> None:
        repaired = repair(self._frames[place], self._models[place[0]], **self._options)
        if repaired is None or not repaired.ends[0] < repaired.ends[1]:
            return
        if place[0] not in self._channels:
            self._channels[place[0]] = _channel(repaired)
        model, transform, level, centre = self._channels[place[0]]
        stable = transform.forward(_without_pits(repaired.values, model)) - centre
        if not max(stable.max(), -stable.min()) < RANGE:
            return
        white = Whitened(stable.astype(np.float32), model.correlation)
        if white.amplitude is not None:
            self._colours[place[0]] = white.amplitude * white.margin
            self.margins[place[0]] = white.margin
        self.white[place], self._values[place] = white.frame, repaired.values - level
        self.live[place], self._ends[place] = True, repaired.ends
        if repaired.blank.any():
            self._blanks[place] = np.packbits(repaired.blank)

    def photons(self, group: Sequence[Indices]) -> Array:
        """The photons a pixel in each of a group's channels, smoothed, as (C, Y, X).

        Read noise counts as photons, and noise without any as plenty of them.
        """
        photons = np.full((len(group[0]), *self.white.shape[3:]), _PLENTY)
        for pixels, channel in zip(photons, group[0], strict=True):
            model, _, level, _ = self._channels[channel]
            if model.gain and model.curve is None and not model.contrast:
                mean = self._values[_key([np.array([channel]), *group[1:]])].mean(axis=(0, 1, 2))
                mean = ndimage.uniform_filter(mean, CELL).astype(np.float64) + level
                pixels[...] = np.minimum(model.variance(mean) / model.gain / model.gain, _PLENTY)
        return photons

    def restored(self, place: Place, strength: float, *, spots: bool) -> Array:
        """The frame whose white form is now an estimate, with the local means of the data.

        With `spots`, lone spots get the data's height too. In a longer movie they would flicker.
        """
        model, transform, level, centre = self._channels[place[0]]
        estimate, values = self.white[place], self._values[place] + np.float64(level)
        if place[0] in self._colours:
            estimate = idct(dct(estimate) * self._colours[place[0]])
        result = transform.inverse(estimate + np.float64(centre), min(strength, 1.0) ** 2)
        if strength < 1:  # What the transform itself alters fades too, so that 0 is the input.
            result -= (1 - strength**2) * (transform.inverse(transform.forward(values), 0) - values)
        if spots:
            result += _lost_spots(values, result, model)
        blank = None
        if place in self._blanks:
            blank = np.unpackbits(self._blanks[place], count=values.size).view(bool)
            blank = blank.reshape(values.shape)
        ends = self._ends[place[0]][self.live[place[0]]]
        lowest, highest = ends[:, 0].min(), ends[:, 1].max()
        np.clip(result, lowest, highest, out=result)
        result += keep_means(values, result, model, None if blank is None else ~blank)
        np.clip(result, lowest, highest, out=result)
        return result if blank is None else np.where(blank, self._frames[place], result)


def _lost_spots(values: Array, estimate: Array, model: NoiseModel) -> Array | float:
    """`keep_spots`, less the corrections that are no stronger than the noise that they bring."""
    change = keep_spots(values, estimate, model)
    if isinstance(change, float) or not change.any():
        return 0.0
    energy = box_mean(np.square(change), _SPOT) * _SPOT**2
    noise = _SPOT_NOISE * model.variance(local_maximum(estimate))
    return change * (
        1 - np.divide(noise, energy, out=np.ones_like(noise), where=energy > np.abs(noise))
    )


def _without_pits(values: Array, model: NoiseModel) -> Array:
    """`values` held at about zero photons, below which read noise makes deep pits in the transform.

    Where whole regions lie lower, the model's offset is wrong, and their detail has to stay.
    """
    if model.curve is not None or model.contrast or not model.gain:
        return values
    dark = -model.intercept / model.gain
    if values.min() >= dark - model.gain / 4:
        return values
    darkest = ndimage.uniform_filter(values, CELL).min() - dark
    return np.maximum(values, dark + 4 * min(darkest + model.gain / 2, 0.0) - model.gain / 4)


def _channel(repaired: Repaired) -> _Channel:
    level = middle_of(repaired.values)
    transform = stabiliser(repaired.model, level)
    return _Channel(repaired.model, transform, level, middle_of(transform.forward(repaired.values)))
