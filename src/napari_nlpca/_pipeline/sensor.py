"""Sensor repair: blanks, the fixed pattern, structured noise, and hot or unusually noisy pixels."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import Mask, fill_blanks, padding_mask
from napari_nlpca._estimation.markers import is_code, marker_mask
from napari_nlpca._noise.model import STRUCTURED, NoiseModel, is_structured, map_shape
from napari_nlpca._pipeline.spikes import remove_spikes, side_mean, small_regions, spikes_dominate
from napari_nlpca._pipeline.stabilise import Array, stabiliser
from napari_nlpca._pipeline.structured import remove_structured

#: Derived: in sigmas from the frame's median. Further out, float32 cannot resolve the noise.
RANGE = 1e5
# Fitted, on simulated sCMOS frames: pixels are tamed to this many times the mean read variance.
_NOISIEST = 2.0


class Repaired(NamedTuple):
    """A frame without the sensor's faults, and its noise, which needs no per-pixel maps."""

    values: Array
    model: NoiseModel
    #: The pixels that hold no measurement. They are filled in, and must come back as they were.
    blank: Mask
    #: The lowest and the highest measurement.
    ends: tuple[float, float]


def repair(
    frame: NDArray[Any], model: NoiseModel, *, hot_pixels: bool = False, strength: float = 1.0
) -> Repaired | None:
    """Mend what belongs to the sensor and not to the scene. None if nothing was measured."""
    frame = np.asarray(frame, np.float64, order="C")
    if (blank := padding_mask(frame)).all():
        return None
    marked = marker_mask(frame, ~blank)
    values, blank = remove_fixed_pattern(frame, model), blank | marked
    blank |= _out_of_range(values, blank, model)
    if is_structured(model):
        values = remove_structured(values, model, blank, min(strength, 1.0))
        model = dataclasses.replace(model, **dict.fromkeys(STRUCTURED, cast("Any", None)))
    if blank.any():
        values = fill_blanks(values, blank)
    ends = values.min(), values.max()
    if hot_pixels and ends[0] < ends[1]:
        values = remove_spikes(values, model, stabiliser(model, middle_of(values)))
        blank &= ~_stuck(frame, marked)
    if map_shape(model) is not None:
        values = tame_noisy_pixels(values, model)
        model = dataclasses.replace(model, offset_map=None, variance_map=None)
    return Repaired(values, model, blank, ends)


def has_spikes(frame: NDArray[Any], model: NoiseModel) -> bool:
    """Whether what `hot_pixels` would remove outweighs the noise. Common fill values are none."""
    frame = np.asarray(frame, np.float64, order="C")
    blank = padding_mask(frame)
    marked = marker_mask(frame, ~blank)
    blank[marked] = is_code(frame[marked])
    if blank.all() or min(frame.shape) < 2 or not model.variance(frame[~blank]).any():
        return False
    values = remove_fixed_pattern(frame, model)
    blank |= _out_of_range(values, blank, model)
    values = fill_blanks(values, blank) if blank.any() else values
    return spikes_dominate(values, model, stabiliser(model, middle_of(values)))


def without_spikes(frame: Array, model: NoiseModel) -> Array:
    """`frame` with its hot pixels and spikes mended, and its blanks as they are."""
    mended = repair(frame, model, hot_pixels=True)
    return frame if mended is None else np.where(mended.blank, frame, mended.values)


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
    around = side_mean(values)
    ordinary = np.maximum(model.variance(around), model.read_noise**2)
    allowed = ordinary + (_NOISIEST - 1) * model.read_noise**2
    own = ordinary + model.variance_map - model.read_noise**2
    return around + (values - around) * np.sqrt(allowed / np.maximum(own, allowed))


def _stuck(frame: Array, marked: Mask) -> Mask:
    """The markers that may as well be hot or dead pixels: specks of a value that cameras record."""
    stuck = marked.copy()
    values = frame[marked]
    stuck[marked] = ((values >= 0) & (values < 2**16)) | ~is_code(values)
    return small_regions(stuck)[0] > 0 if stuck.any() else stuck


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
