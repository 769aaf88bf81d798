"""Noise level functions (NLF), the variance at each level: fit them, and choose the simplest."""

from __future__ import annotations

import dataclasses

import numpy as np

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.variance import Points

# These constants are fitted. `benchmarks/fit_estimator.py constants` gives the error to each side.

#: A fit whose variances are off by this fraction (its sigmas by half of it) is as good as exact.
CLOSE = 0.05
#: Beyond this a straight line gives way to a curve.
POOR = 0.12
_CURVE_POINTS = 33
# Rows and fixed patterns spread the levels of a real sensor's dark blocks this many times further
# than their noise does. Fitted on frames of an electron-multiplying camera.
_PATTERN = 2.5


@dataclasses.dataclass(frozen=True)
class LevelFunction:
    """Variance as ``quadratic * level**2 + gain * level + intercept``, or as a curve.

    `misfit` is the fraction by which the points differ from it, beyond their own errors.
    """

    kind: str
    intercept: float = 0.0
    gain: float = 0.0
    quadratic: float = 0.0
    curve: tuple[Floats, Floats] | None = None
    misfit: float = 0.0

    def variance(self, level: Floats) -> Floats:
        if self.curve is not None:
            return np.interp(level, *self.curve)
        return (self.quadratic * level + self.gain) * level + self.intercept


def choose(points: Points, zero: float) -> LevelFunction:
    """The simplest NLF that describes `points`. Speckle vanishes at the level `zero`."""
    nlf = constant(points)
    if nlf.misfit < CLOSE or len(points.level) < 3:
        return nlf
    uneven = nlf.misfit
    if (straight := line(points)).misfit < 0.7 * uneven:
        nlf = straight
    if uneven > POOR and points.typical(points.level, 0.05) > zero:
        grainy = speckle(points, zero)
        # Photons above an offset can mimic faint speckle, so that must fit clearly better.
        strong = grainy.quadratic > 0.3**2 and not _has_floor(grainy, zero)
        other = _judged(nlf, points).misfit
        needed = other + 0.01 if strong else 0.5 * other - 0.01
        if grainy.misfit < min(needed, 2 * POOR, 0.7 * uneven):
            nlf = grainy
    if nlf.misfit > 0.75 * POOR:
        bent = curve(points)
        if bent.misfit < (0.6 if nlf.misfit > POOR else 0.25) * nlf.misfit:
            return bent
    return nlf


def constant(points: Points) -> LevelFunction:
    """Gaussian noise."""
    (variance,) = _regress(points, np.ones((1, len(points.level))))
    return _judged(LevelFunction("gaussian", variance), points)


def line(points: Points) -> LevelFunction:
    """Photon noise. The intercept may be negative, as a detector's offset makes it."""
    terms = np.array([np.ones_like(points.level), points.level])
    gain = max(points.variance[-1] - points.variance[0], 0) / (np.ptp(points.level) or 1)
    for _ in range(2):
        intercept, gain = _regress(_with_level_error(points, gain), terms)
    if gain <= 0 or len(points.level) < 2:
        return dataclasses.replace(constant(points), kind="poisson-gaussian")
    return _judged(
        LevelFunction("poisson-gaussian", intercept, gain), _with_level_error(points, gain)
    )


def speckle(points: Points, zero: float) -> LevelFunction:
    """Noise in proportion to the level, with a floor of added noise if that fits far better."""
    squares = (points.level - zero) ** 2

    def nlf(quadratic: float, floor: float = 0.0) -> LevelFunction:
        fitted = LevelFunction(
            "speckle", quadratic * zero**2 + floor, -2 * quadratic * zero, quadratic
        )
        return _judged(fitted, points)

    pure = nlf(*_regress(points, squares[None]))
    if pure.misfit < CLOSE:
        return pure
    quadratic, floor = _regress(points, np.array([squares, np.ones_like(squares)]))
    if min(quadratic, floor) > 0 and (floored := nlf(quadratic, floor)).misfit < 0.7 * pure.misfit:
        return floored
    return pure


def curve(points: Points) -> LevelFunction:
    """A smooth curve through the logarithms of the variances, robust to stray points."""
    count = len(points.level)
    if count < 3 or not np.ptp(points.level):
        return _as_curve(constant(points))
    # Knots lie closer where there are more points.
    spread = np.linspace(points.level.min(), points.level.max(), count)
    knots = np.interp(
        np.linspace(0, count - 1, _CURVE_POINTS),
        np.arange(count),
        0.7 * np.sort(points.level) + 0.3 * spread,
    )
    design = np.array([np.interp(points.level, knots, unit) for unit in np.eye(len(knots))]).T
    bends = np.diff(np.eye(len(knots)), 2, axis=0)
    logs = np.log(points.variance + _negligible(points))
    weights = prior = 1 / (points.error**2 + CLOSE**2)
    for _ in range(4):
        normal = design.T * weights
        fitted = np.linalg.solve(normal @ design + 2000 * bends.T @ bends, normal @ logs)
        weights = prior * _robust_weights((logs - design @ fitted) * np.sqrt(prior))
    return _judged(LevelFunction("curve", curve=(knots, np.exp(fitted))), points)


def log_speckle(points: Points) -> LevelFunction:
    """Speckle after a logarithm: a curve, and a level one unless the points clearly bend.

    Its deep nulls make flat blocks a little quieter than the rest, so the higher points count.
    """
    flat = constant(points)
    flat = dataclasses.replace(flat, intercept=points.typical(points.variance, 0.8))
    nlf = curve(points) if flat.misfit > POOR else _as_curve(flat)
    return dataclasses.replace(nlf, kind="speckle")


def _as_curve(flat: LevelFunction) -> LevelFunction:
    level = np.array([-1.0, 1.0]), np.full(2, flat.intercept)
    return LevelFunction("curve", curve=level, misfit=flat.misfit)


def _has_floor(nlf: LevelFunction, zero: float) -> bool:
    return nlf.intercept > nlf.quadratic * zero**2


def _with_level_error(points: Points, gain: float) -> Points:
    """Allow for the error of the levels, by effective variances (Orear 1982, doi:10.1119/1.12972).

    Or else a dark field, whose many bins differ in level by noise alone, would hold the slope at 0.
    """
    added = _PATTERN * gain * points.level_error / (points.variance + _negligible(points))
    return dataclasses.replace(points, error=np.hypot(points.error, added))


def _regress(points: Points, terms: Floats) -> list[float]:
    """Robust least squares of the variances on the rows of `terms`, by relative error."""
    small = _negligible(points)
    fitted, robustness = points.variance, np.ones_like(points.variance)
    for _ in range(6):
        errors = points.error * (np.maximum(fitted, points.variance / 2) + small)
        weights = np.sqrt(robustness) / errors
        solution = np.linalg.lstsq((terms * weights).T, points.variance * weights)[0]
        fitted = solution @ terms
        robustness = _robust_weights((points.variance - fitted) / errors)
    return list(map(float, solution))


def _robust_weights(deviations: Floats) -> Floats:
    """Cauchy's weights, harder on points that read high, since the scene only ever adds power."""
    return 1 / (1 + (deviations / np.where(deviations > 0, 2.0, 3.0)) ** 2)


def _negligible(points: Points) -> float:
    """A variance too small to matter, which keeps ratios finite where there is no noise."""
    return 0.01 * float(np.sum(points.share * points.variance)) or 1e-30


def _judged(nlf: LevelFunction, points: Points) -> LevelFunction:
    small = _negligible(points)
    fitted = np.maximum(nlf.variance(points.level), 0)
    off = np.minimum(np.abs(np.log((points.variance + small) / (fitted + small))), 1.0)
    # A level counts by its share of the pixels and by its share of the noise.
    energy = points.share * (points.variance + small)
    weights = (points.share + energy / energy.sum() + 1 / len(off)) / (points.error**2 + CLOSE**2)
    excess = np.average(np.maximum(off - points.error, 0) ** 2, weights=weights)
    return dataclasses.replace(nlf, misfit=float(np.sqrt(excess)))
