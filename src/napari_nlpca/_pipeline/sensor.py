"""Sensor repair: blanks, the fixed pattern, and pixels that are hot or unusually noisy."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import Mask, blank_mask, fill_blanks
from napari_nlpca._noise.model import NoiseModel, map_shape
from napari_nlpca._pipeline.stabilise import Array, stabiliser

#: In sigmas from the frame's median. Further out, float32 cannot resolve the noise.
RANGE = 1e5
_SIGMAS = 5.5
_SHOULDER = 0.2  # Beside a spot 2 pixels wide the height is 0.5 of its peak; beside a fault, 0.
_NOISIEST = 2.0  # Pixels are tamed to this many times the camera's mean read variance.

_SIDES = np.array([(-1, 0), (1, 0), (0, -1), (0, 1)]).T
_RING = np.array([(r, c) for r in range(-2, 3) for c in range(-2, 3) if 2 in (abs(r), abs(c))]).T


class Repaired(NamedTuple):
    """A frame without the sensor's faults, and its noise, which needs no per-pixel maps."""

    values: Array
    model: NoiseModel
    #: The pixels that hold no measurement. They are filled in, and must come back as they were.
    blank: Mask
    #: The lowest and the highest measurement.
    ends: tuple[float, float]


def repair(frame: NDArray[Any], model: NoiseModel, *, hot_pixels: bool = False) -> Repaired | None:
    """Mend what belongs to the sensor and not to the scene. None if nothing was measured."""
    frame = np.asarray(frame, np.float64, order="C")
    if (blank := blank_mask(frame)).all():
        return None
    values = remove_fixed_pattern(frame, model)
    blank |= _out_of_range(values, blank, model)
    if blank.any():
        values = fill_blanks(values, blank)
    ends = values.min(), values.max()
    if hot_pixels and ends[0] < ends[1]:
        values = remove_hot_pixels(values, stabiliser(model, middle_of(values)).forward(values))
    if map_shape(model) is not None:
        values = tame_noisy_pixels(values, model)
        model = dataclasses.replace(model, offset_map=None, variance_map=None)
    return Repaired(values, model, blank, ends)


def remove_hot_pixels(values: Array, stable: Array) -> Array:
    """`values` with each hot or dead pixel replaced by the median of the four beside it.

    Such a pixel stands far out of the noise in `stable`, the stabilised frame, and is sharper
    than optics can make a spot.
    """
    rows, cols = np.nonzero(np.abs(stable - _side_mean(stable)) > 0.7 * _SIGMAS)

    def median(frame: Array, steps: NDArray[np.intp]) -> Array:
        padded = np.pad(frame, 2, mode="reflect")
        return np.median(padded[rows + 2 + steps[0, :, None], cols + 2 + steps[1, :, None]], axis=0)

    sides, ground = median(values, _SIDES), median(values, _RING)
    peak = values[rows, cols] - ground
    faulty = (np.abs(stable[rows, cols] - median(stable, _SIDES)) > _SIGMAS) & (
        (sides - ground) * np.sign(peak) < _SHOULDER * np.abs(peak)
    )
    mended = values.copy()
    mended[rows[faulty], cols[faulty]] = sides[faulty]
    return mended


def remove_fixed_pattern(frame: Array, model: NoiseModel) -> Array:
    """`frame` as it would be if every pixel had the camera's mean offset."""
    if model.offset_map is None or model.offset is None:
        return frame
    return frame - (model.offset_map.astype(np.float64) - model.offset)


def tame_noisy_pixels(values: Array, model: NoiseModel) -> Array:
    """Draw an sCMOS camera's noisiest pixels toward their neighbours, until they are ordinary.

    Left alone, they would pass for small spots. Where photon noise rules, nothing changes.
    """
    if model.variance_map is None or not model.read_noise:
        return values
    around = _side_mean(values)
    ordinary = np.maximum(model.variance(around), model.read_noise**2)
    allowed = ordinary + (_NOISIEST - 1) * model.read_noise**2
    own = ordinary + model.variance_map - model.read_noise**2
    return around + (values - around) * np.sqrt(allowed / np.maximum(own, allowed))


def _side_mean(frame: Array) -> Array:
    padded = np.pad(frame, 1, mode="reflect")
    return (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]) / 4


def _out_of_range(values: Array, blank: Mask, model: NoiseModel) -> Mask | bool:
    """The pixels to leave alone because their noise is nothing beside their distance from the rest.

    Such are fill values like -3.4e38, and nearly all pixels of a noise-free image.
    """
    live = values[~blank] if blank.any() else values
    middle = middle_of(live)
    least = math.sqrt(model.variance(middle) + model.gain**2)
    if model.curve is not None:
        least = math.sqrt(model.curve[1].max())
    if max(live.max() - middle, middle - live.min()) <= RANGE * least:
        return False
    values = np.where(blank, middle, values)
    with np.errstate(over="ignore"):
        return np.abs(values - middle) > RANGE * np.maximum(np.sqrt(model.variance(values)), least)


def middle_of(values: Array) -> float:
    """The median of a few hundred pixels. It only serves to keep the numbers small."""
    sample = np.sort(values.flat[:: values.size // 300 | 1])
    return float(sample[len(sample) // 2])
