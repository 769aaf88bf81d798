"""The noise field: how the noise at each place in a frame differs from the frame's model.

Each cell's power is divided by what the model expects there, and summed in four bands of frequency
and eight directions. Means of these over several distances, over flat cells and over cells of the
same brightness go to a fitted network, which gives the noise's share of each band, and says how far
the measured directions are the noise's own. Where it finds nothing, the field is exactly 1.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.clipping import recorded_variance
from napari_nlpca._estimation.network import fitted
from napari_nlpca._estimation.periodogram import (
    ACROSS,
    DOWN,
    RADIUS,
    STEP,
    Cells,
    expected_power,
    smoothed,
)
from napari_nlpca._estimation.spectrum import FLOOR
from napari_nlpca._noise.model import NoiseModel

#: The middle of each band, in cycles a pixel.
BANDS = (0.09, 0.2, 0.33, 0.48)
DIRECTIONS = 8
# Root mean squares over a frame, of the log of the variance, between which a field fades in: its
# strength, its colour and its directions. Fitted: see `benchmarks/fit_estimator.py thresholds`.
_UNEVEN, _COLOURED, _DIRECTED = (0.06, 0.12), (0.1, 0.2), (0.08, 0.16)
# A place with less than this of the model's variance is taken to have this much. It keeps a scene
# that is free of noise within the range of single precision.
_QUIETEST = 0.01
_SCATTER = 0.25  # Derived, by simulation: what `Expected.scatter` measures in white noise.


@dataclasses.dataclass(frozen=True)
class Field:
    """The log of the noise's power over the model's, on the grid of `Cells`.

    It is the sum of three parts, each None where the model holds: `strength`, `colour` with a last
    axis of `BANDS`, and `direction` with one of `DIRECTIONS`.
    """

    strength: Floats | None = None
    colour: Floats | None = None
    direction: Floats | None = None

    @classmethod
    def of(cls, cells: Cells, expected: Expected) -> Self:
        """Measure the field of `cells`."""
        strength, colour, direction = parts(cells, expected)

        def faded(part: Floats, limits: tuple[float, float]) -> Floats | None:
            weight = np.interp(np.sqrt(np.mean(part[cells.valid] ** 2)), limits, (0, 1))
            return float(weight) * part if weight else None

        return cls(faded(strength, _UNEVEN), faded(colour, _COLOURED), faded(direction, _DIRECTED))


@dataclasses.dataclass(frozen=True)
class Expected:
    """What a model expects of some cells.

    Attributes
    ----------
    variance : array
        That of each cell.
    correlation : array or None
        As in the model.
    floor : float
        Added to both the measured and the expected variance, which keeps their ratio steady where
        there is hardly a photon.
    """

    variance: Floats
    correlation: Floats | None
    floor: float = 0.0

    @classmethod
    def of(cls, model: NoiseModel, cells: Cells, centre: float, scale: float) -> Self:
        """What `model` expects of cells whose values are ``(value - centre) / scale``."""
        variance = cells.mean_of(
            lambda level: recorded_variance(model, centre + scale * level.astype(float)) / scale**2
        )
        # 3/8 of a photon, as in Anscombe's transform.
        floor = 3 / 8 * (model.gain / scale) ** 2 + _QUIETEST * float(variance[cells.valid].mean())
        return cls(variance, model.correlation, floor + 1e-20)

    @functools.cached_property
    def power(self) -> Floats:
        """At each frequency, for a variance of 1."""
        return np.maximum(expected_power(self.correlation), FLOOR / 5)

    @functools.cached_property
    def audible(self) -> Floats:
        """For each band, the share of its frequencies at which whitening does not hit its floor."""
        windows = _windows()[:, : len(BANDS)]
        audible = self.power / np.hypot(self.power, FLOOR) @ windows / windows.sum(axis=0)
        return audible.astype(np.float32)

    @functools.cached_property
    def weights(self) -> Floats:
        """How much each band counts toward the strength: by its mean power."""
        windows = _windows()[:, : len(BANDS)]
        power = self.power @ windows / windows.sum(axis=0)
        return (power / power.sum()).astype(np.float32)

    @functools.cached_property
    def _means(self) -> Floats:
        """Weights (frequency, band or direction) of means that are 1 for the expected power."""
        weights = _windows() / np.hypot(self.power, FLOOR)[:, None]
        return (weights / (self.power @ weights)).astype(np.float32)

    def ratios(self, cells: Cells) -> Floats:
        """Measured over expected power, along a last axis of the bands and then the directions."""
        floor = np.float32(self.floor)
        ratios = cells.power @ self._means + floor
        return ratios / (self.variance[..., None] + floor) + np.float32(_QUIETEST / 10)

    def strength(self, cells: Cells) -> Floats:
        """Each cell's power over the expected, whether it is noise's or the scene's."""
        return self.ratios(cells)[..., : len(BANDS)] @ self.weights

    def scatter(self, cells: Cells) -> float:
        """How much the finest power differs between nearby cells: 1 for even, normal noise.

        Noise with a long tail has more, and so has noise that changes faster than its field.
        """
        fine = np.log(cells.power @ self._means[:, 2 : len(BANDS)] + np.float32(1e-20))
        corners = [np.s_[:, 2:, 2:], np.s_[:, :-2, :-2], np.s_[:, 2:, :-2], np.s_[:, :-2, 2:]]
        valid = np.logical_and.reduce([cells.valid[corner] for corner in corners])
        one, two, three, four = (fine[corner] for corner in corners)
        sizes = np.abs(one + two - three - four)[valid]
        return float(np.median(sizes, axis=0).mean()) / _SCATTER if len(sizes) else 1.0

    def sparsity(self, cells: Cells) -> Floats:
        """How much less flat than noise's each cell's spectrum is, once it is whitened.

        It is the log of the mean over the geometric mean, less Euler's constant.
        """
        chosen = (RADIUS > 0.15) & (self.power >= min(FLOOR, np.median(self.power)))
        power = cells.power[..., chosen] / self.power[chosen].astype(np.float32) + np.float32(1e-20)
        mean = np.full(chosen.sum(), 1 / chosen.sum(), np.float32)
        return np.log(power @ mean) - np.log(power) @ mean - np.float32(np.euler_gamma)


def parts(cells: Cells, expected: Expected) -> tuple[Floats, Floats, Floats]:
    """The strength, the colour and the direction of a `Field`, however slight they are."""
    seen = features(cells, expected)
    outputs = fitted("field")(seen.signs.reshape(len(seen.signs), -1, seen.signs.shape[-1]))
    bands, _, gates = np.split(outputs.reshape(*cells.valid.shape, -1), 3, axis=-1)
    bands = np.maximum(bands + seen.start, np.float32(np.log(_QUIETEST)))
    strength = bands @ expected.weights
    colour = smoothed((bands - strength[..., None]) * expected.audible, 1.0)
    # Too little is the costly error, so the model stands unless some band holds less than it says.
    strength = np.maximum(strength, np.minimum(seen.weakest, 0))
    return strength, colour, smoothed(directed(gates, seen.profiles), 1.0)


class Features(NamedTuple):
    """What the network sees, the logs that it corrects, and the profiles that it weights."""

    signs: Floats
    start: Floats
    profiles: Floats
    #: The log of the ratio in the weakest band, scene and all.
    weakest: Floats


def features(cells: Cells, expected: Expected) -> Features:
    """Describe every cell. The numbers here only lay out what is measured."""
    cells = cells.without_gratings(expected.power)
    ratios = expected.ratios(cells)
    valid = cells.valid.astype(np.float32)
    bands, sectors = ratios[..., : len(BANDS)], ratios[..., len(BANDS) :]
    importance = expected.audible * np.array([0, 0.1, 0.5, 1], np.float32)
    importance /= importance.sum()

    near = _pooled(bands, valid, 0.7)
    fine = near @ importance
    roughness = (near[..., 0] + near[..., 1]) / (2 * fine)
    flat = valid / np.maximum(roughness, 1) ** 2
    logs = np.log(bands)
    flat_logs = _pooled(logs, flat, 4.0)
    start = flat_logs @ importance
    start = start[..., None]
    overall = _pooled(logs, flat, np.inf)
    ranked = np.quantile(np.log(fine[cells.valid]), (0.05, 0.3, 0.7, 0.95)).astype(np.float32)

    shares = sectors / _pooled(sectors.mean(axis=-1, keepdims=True), valid, 0.5)
    lobes = [np.log(_pooled(shares, flat, width)) for width in (1.5, 4.0)]
    lobes = [each - each.mean(axis=-1, keepdims=True) for each in lobes]
    profiles = np.stack([part for each in lobes for part in _split(each)], axis=-2)

    around = np.log(_pooled(bands, valid, 2.0))
    levels = [
        logs,
        np.log(near),
        around,
        _pooled(logs, valid, 2.0),
        np.log(_pooled(bands, flat, 1.5)),
        np.log(_pooled(bands, flat, 4.0)),
        flat_logs,
        _pooled(logs, flat, 10.0),
        overall,
        _at_same_level(logs, flat, cells.level),
        -np.log(_pooled(near[..., 2:] ** -2, valid, 3.0)) / 2,
        np.log(_pooled(sectors, valid, 1.2).min(axis=-1, keepdims=True)),
        ranked,
    ]
    variance = expected.variance[..., None] + np.float32(expected.floor)
    sparsity = expected.sparsity(cells)[..., None]
    others = [
        start,
        overall @ importance[:, None],
        np.log(np.stack([smoothed(flat, width) for width in (1.5, 4.0)], axis=-1) + 1e-4) / 2,
        2 * profiles.std(axis=-1),
        sparsity,
        *(4 * _pooled(sparsity, valid, width) for width in (1.0, 3.0)),
        np.log(variance) - _pooled(np.log(variance), valid, 3.0),
        np.float32(expected.floor) / variance,
        expected.audible,
    ]
    columns = [*(2 * (each - start) for each in levels), *others]
    signs = [np.broadcast_to(each, (*valid.shape, each.shape[-1])) for each in columns]
    return Features(
        np.arcsinh(np.concatenate(signs, axis=-1, dtype=np.float32)),
        start,
        profiles,
        np.minimum(around, np.log(near)).min(axis=-1),
    )


def directed(gates: Floats, profiles: Floats) -> Floats:
    """The log of each direction's power over the mean of all, from a weight for each profile."""
    logs = np.einsum("...p,...pd->...d", gates, profiles)
    return logs - np.log(np.exp(logs).mean(axis=-1, keepdims=True))


def windows(down: Floats, across: Floats) -> Floats:
    """How much each frequency belongs to each band, then to each direction. Both add up to 1."""
    radius = np.hypot(down, across)[..., None]
    bands = [np.interp(radius, BANDS, unit) for unit in np.eye(len(BANDS))]
    turns = np.arctan2(down, across)[..., None] / np.pi * DIRECTIONS - np.arange(DIRECTIONS)
    away = np.abs((turns + DIRECTIONS / 2) % DIRECTIONS - DIRECTIONS / 2)
    return np.concatenate([*bands, np.maximum(1 - away, 0)], axis=-1)


def at_pixels(grid: Floats, shape: tuple[int, ...]) -> Floats:
    """A smooth frame of this `shape` from a value for each of its cells."""
    down, across = (_spline(side, count) for side, count in zip(shape, grid.shape, strict=True))
    return down @ grid.astype(np.float32) @ across.T


def noise_factor(stable: Floats, correlation: Floats | None) -> Floats:
    """The noise's sigma at each pixel of a frame, or stack, in which it should be 1 everywhere."""
    frames = stable.reshape(-1, *stable.shape[-2:])
    frames = frames[:: len(frames) // 4 + 1]
    cells = Cells.of(frames - frames.mean())
    if cells is not None:
        field = Field.of(cells, Expected(np.ones_like(cells.level), correlation))
        if field.strength is not None:
            return np.exp(at_pixels(field.strength.mean(axis=0), stable.shape[-2:]) / 2)
    return np.ones(stable.shape[-2:], np.float32)


@functools.cache
def _windows() -> Floats:
    """`windows` for a cell. Its mean is left out, and the lowest frequencies have no direction."""
    weights = windows(DOWN, ACROSS) * (RADIUS > 0)[:, None]
    weights[:, len(BANDS) :] *= np.interp(RADIUS, (0.1, 0.2), (0, 1))[:, None]
    return weights


def _pooled(values: Floats, weights: Floats, width: float) -> Floats:
    """Weighted means over `width` cells. Where no cell has weight, the mean of all."""
    weighted = values * weights[..., None]
    mean = weighted.sum(axis=(0, 1, 2)) / weights.sum()
    if width == np.inf:
        return mean
    least = np.float32(1e-4) * weights.mean()
    return (smoothed(weighted, width) + least * mean) / (smoothed(weights, width) + least)[
        ..., None
    ]


def _at_same_level(values: Floats, weights: Floats, level: Floats) -> Floats:
    """Weighted means over the cells of about the same level, wherever they are."""
    knots = np.quantile(level[weights > 0], (0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99, 1))
    place = np.interp(level, knots, np.arange(len(knots))).reshape(-1, 1)
    tents = np.maximum(1 - np.abs(place - np.arange(len(knots))), 1e-6).astype(np.float32)
    members = tents * weights.reshape(-1, 1)
    means = members.T @ values.reshape(len(tents), -1) / members.sum(axis=0)[:, None]
    return (tents @ means).reshape(values.shape)


def _split(profile: Floats) -> tuple[Floats, Floats]:
    """A profile over the directions as one broad lobe, and the rest."""
    steps = np.subtract.outer(np.arange(DIRECTIONS), np.arange(DIRECTIONS))
    lobe = profile @ (2 / DIRECTIONS * np.cos(2 * np.pi * steps / DIRECTIONS)).astype(np.float32)
    return lobe, profile - lobe


@functools.lru_cache(maxsize=32)
def _spline(side: int, count: int) -> Floats:
    """Weights (pixel, cell) of the quadratic B-spline, which has neither kinks nor overshoot."""
    place = np.clip((np.arange(side) + 0.5) / STEP - 1, -0.5, count - 0.5)
    away = np.abs(place[:, None] - np.arange(count))
    weights = np.where(away < 0.5, 0.75 - away**2, np.maximum(1.5 - away, 0) ** 2 / 2)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
