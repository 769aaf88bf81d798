"""A camera's noise from flat and dark frames, by the photon transfer method of EMVA 1288."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._text import shown

#: Derived: from this many frames on, a pixel's offset is known to a quarter of its read noise.
DARKS_FOR_MAPS = 20
_CLIPPED_SHARE = 0.005  # Derived: clipping this share of normal noise takes 1% of its variance.
_LAGS = 3  # Fitted: pixels over which a sensor's noise is correlated at most.
_CROOKED = 0.15  # Fitted: a camera whose variance is this far off a line is not linear.
_LINEAR = 0.01  # Fitted: how far off a line the variance of a good camera is.
_DARK_CLIPPED = 0.05  # Derived: with this share of the darks at 0, the read noise reads 4% low.
_FULL_WELL = 0.8  # Fitted: a brighter flat with less of the peak variance than this is saturated.
_FAINTEST = 0.04  # Fitted: a weaker correlation makes no difference to the result.


def calibrate_camera(flats: Iterable[Any], darks: Any) -> NoiseModel:
    """Measure a camera's gain, read noise and offset from flat and dark frames.

    Only differences between frames count as noise, so uneven illumination, dust, the fixed
    pattern and a flickering lamp do no harm. Frames are read one at a time.

    Parameters
    ----------
    flats : list of arrays, each (frames, Y, X)
        For each light level, two or more frames of a still scene. One level is enough; five
        or more, up to the brightness of your images, also check that the camera is linear.
        Saturated levels are left out, with a warning.
    darks : array (frames, Y, X)
        Two or more frames with no light, and the camera set as for the experiment. From 20
        frames on, the model also holds each pixel's offset and variance, and then fits only
        frames of this shape from the same part of the sensor. A few hundred frames are better.

    Returns
    -------
    NoiseModel
        With `gain`, `read_noise` and `offset`, in counts.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> def expose(photons):
    ...     return 2.0 * rng.poisson(photons, (4, 128, 128)) + rng.normal(100, 3, (4, 128, 128))
    >>> model = calibrate_camera([expose(50), expose(400)], expose(0))
    >>> round(model.gain, 1), round(model.read_noise), round(model.offset)
    (2.0, 3, 100)
    """
    if isinstance(flats, str | bytes) or not isinstance(flats, Iterable):
        raise TypeError(f"flats must be a list of stacks, one a light level; got {shown(flats)}.")
    dark = _measure_dark(darks)
    levels = [_measure_flat(stack, f"flats[{n}]", dark) for n, stack in enumerate(flats)]
    usable = _usable(levels, dark)
    gain, misfit = _fit_gain(usable, dark.read_variance)
    read_noise = dark.read_variance**0.5
    found = (
        f"Calibrated from {len(usable)} light level{'s' * (len(usable) > 1)} and {dark.count} "
        f"dark frames: {gain:.4g} counts a photon, read noise {read_noise:.4g}, "
        f"offset {dark.offset:.6g}."
    )
    if len(usable) > 1:
        found += f" Every level's variance is within {misfit:.1%} of that line."
    if misfit > _CROOKED:
        warnings.warn(
            f"The flats' variance is up to {misfit:.0%} off a straight line. Check that the scene "
            "was still, that the camera's settings were the same throughout, and that its "
            "gamma and noise reduction were off.",
            stacklevel=2,
        )
    offset_map = variance_map = None
    if dark.count >= DARKS_FOR_MAPS:
        offset_map, variance_map = _offset_map(dark), _variance_map(dark)
        found += " Each pixel has its own offset and variance."
    return dataclasses.replace(
        NoiseModel.poisson_gaussian(gain, read_noise, dark.offset),
        correlation=_correlation(usable),
        offset_map=offset_map,
        variance_map=variance_map,
        description=found,
    )


@dataclasses.dataclass(frozen=True)
class _Dark:
    """Each pixel's mean and variance over `count` dark frames, and the means of both."""

    count: int
    means: Floats
    variances: Floats
    offset: float
    read_variance: float


@dataclasses.dataclass(frozen=True)
class _Level:
    """One point of the photon transfer curve."""

    name: str
    signal: float
    variance: float
    samples: int
    saturated: bool
    covariance: Floats


def _frames(stack: Any, name: str) -> Iterator[Floats]:
    """The frames of a stack, which may be lazy or a list, checked and as float64."""
    if isinstance(stack, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be an array; got the path {shown(stack)}. Read it first.")
    shape = stack.shape if hasattr(stack, "shape") else _list_shape(stack, name)
    if len(shape) != 3 or shape[0] < 2 or shape[1] * shape[2] < 16:
        raise ValueError(
            f"{name} must be a stack (frames, Y, X) of two or more frames of one channel, each of "
            f"16 pixels or more; got shape {tuple(shape)}."
            + (" For one light level, pass flats=[stack]." if name != "darks" else "")
        )
    for index in range(shape[0]):
        frame = np.asarray(stack[index])
        if frame.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold integers or floats; got {frame.dtype}.")
        if not np.isfinite(frame).all():
            raise ValueError(f"{name} has NaN or infinite pixels. Use the camera's raw frames.")
        yield frame.astype(np.float64)


def _list_shape(stack: Any, name: str) -> tuple[int, ...]:
    if not isinstance(stack, list | tuple):
        raise TypeError(f"{name} must be an array (frames, Y, X); got {shown(stack)}.")
    shapes = {np.shape(frame) for frame in stack}
    if len(shapes) > 1:
        raise ValueError(f"The frames of {name} must have one shape; got {sorted(shapes)}.")
    return (len(stack), *next(iter(shapes), ()))


def _measure_dark(darks: Any) -> _Dark:
    frames = _frames(darks, "darks")
    first = next(frames)
    count, at_zero = 1, np.count_nonzero(first == 0)
    sums, squares = np.zeros_like(first), np.zeros_like(first)
    for frame in frames:
        count += 1
        at_zero += np.count_nonzero(frame == 0)
        frame -= first  # So that a large offset costs the squares no digits.
        sums += frame
        squares += frame**2
    means = first + sums / count
    variances = np.maximum(squares - sums**2 / count, 0) / (count - 1)
    if variances.any() and first.min() == 0 and at_zero > _DARK_CLIPPED * count * first.size:
        warnings.warn(
            f"{at_zero / (count * first.size):.0%} of the dark pixels are clipped at 0, so the "
            "read noise will read low and the offset high. Raise the camera's black level.",
            stacklevel=3,
        )
    return _Dark(count, means, variances, float(means.mean()), float(variances.mean()))


def _measure_flat(stack: Any, name: str, dark: _Dark) -> _Level:
    signals, variances, covariances = [], [], []
    saturated, previous = False, None
    for frame in _frames(stack, name):
        if frame.shape != dark.means.shape:
            raise ValueError(
                f"{name} has frames of shape {frame.shape} and darks of {dark.means.shape}. "
                "Record both with the same region and binning."
            )
        saturated |= _piles_up(frame)
        signal = frame - dark.offset
        signals.append(signal.mean())
        if previous is not None:
            change = signal - previous
            # A flicker of the lamp scales the whole scene, so it follows the frames' sum.
            scene = signal + previous - signals[-1] - signals[-2]
            change -= change.mean()
            if signals[-1] ** 2 > signal.var() / 4 > 0:
                change -= scene * (signals[-1] - signals[-2]) / abs(signals[-1] + signals[-2])
            variances.append(change.var(ddof=1) / 2)
            covariances.append(_covariance(change) / 2)
        previous = signal
    return _Level(
        name,
        float(np.mean(signals)),
        float(np.mean(variances)),
        len(variances) * dark.means.size,
        saturated,
        np.mean(covariances, axis=0),
    )


def _piles_up(frame: Floats) -> bool:
    """Whether the top value is commoner than the tail of any noise would make it."""
    top = frame == frame.max()
    count = np.count_nonzero(top)
    if count < max(_CLIPPED_SHARE * frame.size, 10):
        return False
    return bool(count > np.count_nonzero(frame == frame.max(where=~top, initial=-np.inf)))


def _covariance(noise: Floats) -> Floats:
    """The autocovariance at small lags, from the middle of the frame."""
    rows, cols = (slice(max(side // 2 - 128, 0), side // 2 + 128) for side in noise.shape)
    middle = noise[rows, cols]
    shape = [side + 2 * _LAGS for side in middle.shape]
    wrapped = np.fft.irfft2(np.abs(np.fft.rfft2(middle, shape)) ** 2, shape, axes=(0, 1))
    lags = np.arange(-_LAGS, _LAGS + 1)
    return wrapped[np.ix_(lags, lags)] / middle.size


def _usable(levels: list[_Level], dark: _Dark) -> list[_Level]:
    """The levels that are lit, below saturation, and before the full well's fall in variance."""
    if not levels:
        raise ValueError("flats is empty. Give at least one stack of evenly lit frames.")
    for level in levels:
        if level.variance == 0 and not level.saturated:
            raise ValueError(f"The frames of {level.name} are identical. Record each separately.")
    lit = [level for level in levels if level.signal > 0.5 * dark.read_variance**0.5]
    if not lit:
        raise ValueError(
            f"The flats are no brighter than the darks, whose mean is {dark.offset:.6g}. "
            "Check that they were not swapped, and that the light was on."
        )
    peak = max(lit, key=lambda level: level.variance)
    full = [
        level.name
        for level in lit
        if level.saturated
        or (level.signal > peak.signal and level.variance < _FULL_WELL * peak.variance)
    ]
    if len(full) == len(lit):
        raise ValueError("Every flat is saturated. Record them with less light.")
    if full:
        warnings.warn(f"Left out as saturated: {', '.join(full)}.", stacklevel=3)
    return [level for level in lit if level.name not in full]


def _fit_gain(levels: list[_Level], read_variance: float) -> tuple[float, float]:
    """The slope of variance against signal through the dark point, and the worst misfit."""
    signal, variance, samples = np.array([(v.signal, v.variance, v.samples) for v in levels]).T
    # A variance is known to a fraction of itself, and to no better than a camera is linear.
    weights = 1 / (variance**2 * (2 / samples + _LINEAR**2))
    gain = np.sum(weights * signal * (variance - read_variance)) / np.sum(weights * signal**2)
    if gain <= 0:
        raise ValueError(
            "The flats are no noisier than the darks, so they show no photon noise. Use raw, "
            "brighter flats, recorded with the same settings as the darks."
        )
    return float(gain), float(np.abs(variance / (gain * signal + read_variance) - 1).max())


def _correlation(levels: list[_Level]) -> Floats | None:
    correlation = np.mean([v.covariance / v.covariance[_LAGS, _LAGS] for v in levels], axis=0)
    std_error = 5 / np.sqrt(sum(level.samples for level in levels))
    if np.count_nonzero(np.abs(correlation) > max(std_error, _FAINTEST)) == 1:
        return None
    return correlation


def _offset_map(dark: _Dark) -> NDArray[np.float32]:
    """Each pixel's offset. Whole columns and rows share amplifiers, and are known far better."""
    lines = dark.means.mean(axis=0) + dark.means.mean(axis=1, keepdims=True) - dark.offset
    errors = (dark.variances + dark.read_variance) / (2 * dark.count)
    own = _shrunk(dark.means - lines, errors)
    return (lines + own - own.mean()).astype(np.float32)


def _variance_map(dark: _Dark) -> NDArray[np.float32]:
    if dark.read_variance == 0:
        return dark.variances.astype(np.float32)
    logs = np.log(np.maximum(dark.variances / dark.read_variance, 1e-2))
    error = special.polygamma(1, (dark.count - 1) / 2)
    variances = np.exp(_shrunk(logs - logs.mean(), error))
    return (variances * dark.read_variance / variances.mean()).astype(np.float32)


def _shrunk(deviations: Floats, errors: Floats) -> Floats:
    """Measured `deviations` less the part that their error variances explain.

    Without this, the maps of a uniform sensor would print the darks' own noise into every frame.
    No pixel moves by more than three errors, so the rare very bad pixel keeps its value.
    """
    real = max(deviations.var() - errors.mean(), 0.0)
    explained = errors / np.maximum(real + errors, np.finfo(float).tiny)
    limit = 3 * np.sqrt(errors)
    return deviations - np.clip(explained * deviations, -limit, limit)
