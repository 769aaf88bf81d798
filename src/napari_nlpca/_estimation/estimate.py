"""Estimate the noise of one channel from its frames alone.

First comes the correlation of neighbouring pixels, then the variance at each level in the quietest
blocks. Where the noise is uneven those are not typical, so the noise field is measured, and the
variance is scaled to that of the typical place.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation import description
from napari_nlpca._estimation import level_function as nlfs
from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.clipping import Limit, before_clipping, find_limits
from napari_nlpca._estimation.description import Evidence, Finding
from napari_nlpca._estimation.field import Expected, Field
from napari_nlpca._estimation.level_function import LevelFunction
from napari_nlpca._estimation.sampling import Masks, Sample
from napari_nlpca._estimation.scene import NO_NOISE, Scene
from napari_nlpca._estimation.variance import Points, measure
from napari_nlpca._noise.model import KINDS, NoiseModel, scaled
from napari_nlpca._parallel.pool import side_by_side
from napari_nlpca._text import choose

# The logarithm of speckle has a long tail towards the dark. Derived: its skewness is -1.1 for one
# look, and this for 16.
_LOG_SPECKLE_SKEW = -0.25
# The unevenness between which the field takes over from the quietest blocks, which measure even
# white noise better. Fitted on photographs with photon noise.
_UNEVEN = (0.15, 0.3)
# With more doubt than this about the spectrum, a skew may be that of a texture. Fitted.
_TEXTURED = 0.12


def fit_noise(
    frames: Sequence[NDArray[Any]], *, kind: str = "auto", masks: Masks = None
) -> NoiseModel:
    """The noise model of one channel.

    `frames` are 2-D and come in consecutive pairs where the stack has them. Only pixels where
    `masks` are true are used.
    """
    kind = choose(kind, ("auto", *KINDS), "kind of noise")
    scene = Scene.of(frames, masks)
    if scene is None or (fit := first_fit(scene, kind)) is None:
        return NoiseModel(kind="gaussian", description=description.NO_NOISE)
    factor, unevenness = _typical_place(scene, fit)
    if (
        kind == "auto"
        and unevenness > _UNEVEN[1]
        and (fit.model.contrast or fit.model.kind == "curve")
    ):
        # The level does not explain the noise, so a bend in the fit is an accident of what lies
        # where. A steep transform for it would distort the noise, and the field can do without.
        fit = first_fit(scene, "poisson-gaussian") or fit
        factor, unevenness = _typical_place(scene, fit)
    model = scaled(fit.model, factor)
    finding = dataclasses.replace(fit.finding, unevenness=unevenness)
    level = scene.sample.centre + scene.sample.scale * fit.points.typical(fit.points.level)
    text = description.describe(model, level, fit.points, fit.misfit, finding, fit.limits)
    return dataclasses.replace(model, description=text, adaptive=True)


def measure_variance(
    frames: Sequence[NDArray[Any]], model: NoiseModel, *, masks: Masks = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Increasing levels and the variance measured at each, to be compared with `model`'s."""
    scene = Scene.of(frames, masks)
    if scene is None:
        return np.empty(0), np.empty(0)
    points = measure(scene.blocks, model.correlation)
    if model.curve is None and model.clip != (None, None):
        points = before_clipping(points, find_limits(scene.sample, scene.blocks, points))
    order = np.argsort(points.level)
    centre, scale = scene.sample.centre, scene.sample.scale
    return centre + scale * points.level[order], scale**2 * points.variance[order]


class Fit(NamedTuple):
    """A model, and what it rests on."""

    model: NoiseModel
    finding: Finding
    points: Points
    misfit: float
    limits: list[Limit]


def first_fit(scene: Scene, kind: str) -> Fit | None:
    """The fit to the quietest blocks. None if there is no noise."""
    finding = _correlation(scene)
    recorded = measure(scene.blocks, finding.correlation)
    # All that was measured may be rounding, or the faint tail of a smooth scene's spectrum.
    smooth = finding.correlation is not None or recorded.typical(recorded.texture) > 1
    if np.sum(recorded.share * recorded.variance) < (1e-3 if smooth else NO_NOISE) ** 2:
        return None
    limits = find_limits(scene.sample, scene.blocks, recorded)
    nlf, points, allowed_for = _fit_nlf(scene, recorded, limits, kind, finding.doubt)
    model = _in_units(nlf, scene.sample, finding.correlation, allowed_for)
    return Fit(model, finding, points, nlf.misfit, limits)


def _typical_place(scene: Scene, fit: Fit) -> tuple[float, float]:
    """The typical place's variance over the model's, and the standard deviation of its log.

    The noisier a place, the more it counts, so that the air in a CT slice does not outvote the
    body.
    """
    if (cells := scene.cells) is None:
        return 1.0, 0.0
    expected = Expected.of(fit.model, cells, scene.sample.centre, scene.sample.scale)
    most = fit.finding.most_variance / (float(expected.variance[cells.valid].mean()) or 1.0)
    if (strength := Field.of(cells, expected).strength) is None:
        return min(1.0, most), 0.0
    logs = strength[cells.valid].astype(np.float64)
    weights = np.sqrt(expected.variance[cells.valid] + expected.floor) * np.exp(logs / 2)
    mean = np.average(logs, weights=weights)
    unevenness = math.sqrt(np.average((logs - mean) ** 2, weights=weights))
    if fit.finding.correlation is None:
        mean *= np.interp(unevenness, _UNEVEN, (0, 1))
    return min(math.exp(mean), most), unevenness


def _correlation(scene: Scene) -> Finding:
    spectrum, temporal = side_by_side(scene.spectrum, scene.temporal_spectrum)
    if scene.cells is None or spectrum is None:
        return Finding(None, Evidence.TOO_SMALL)
    evidence = Evidence.FLAT_AREAS
    if temporal is not None:
        spectrum, evidence = spectrum.with_temporal(temporal), Evidence.FRAME_DIFFERENCES
    correlation, most = spectrum.revise(None), math.inf
    if correlation is not None or temporal is not None:
        rough = scene.cells.mean_of(scene.rough_variance)[scene.cells.valid].mean()
        most = float(rough) * spectrum.variance * math.exp(spectrum.doubt)
    return Finding(correlation, evidence, spectrum.doubt, most)


def _fit_nlf(
    scene: Scene, recorded: Points, limits: list[Limit], kind: str, doubt: float
) -> tuple[LevelFunction, Points, list[Limit]]:
    """The NLF of `kind`, the points it was fitted to, and the limits that it knows of."""
    points = before_clipping(recorded, limits)
    if kind == "gaussian":
        return nlfs.constant(points), points, limits
    if kind == "curve":
        return nlfs.curve(recorded), recorded, limits
    if kind == "speckle":
        nlf = nlfs.speckle(points, scene.zero)
        fits = nlf.misfit < min(2 * nlfs.POOR, nlfs.constant(points).misfit) or (
            nlf.misfit < nlfs.POOR and scene.skewness(recorded) > 0
        )
        if fits and points.typical(points.level) > scene.zero:
            return nlf, points, limits
        return nlfs.log_speckle(recorded), recorded, limits
    nlf = nlfs.choose(points, scene.zero) if kind == "auto" else nlfs.line(points)
    if nlf.kind == "curve" or nlf.misfit > nlfs.POOR:
        # A photomultiplier's dark pixels pile up at zero, yet its recorded variance is a line.
        above = [limit for limit in limits if limit.side > 0]
        counted = before_clipping(recorded, above)
        if (
            len(above) < len(limits)
            and (line := nlfs.line(counted)).misfit < nlfs.POOR
            and line.gain
        ):
            return line, counted, above
    if kind == "auto" and doubt < _TEXTURED and _is_log_speckle(scene, recorded, limits):
        return nlfs.log_speckle(recorded), recorded, limits
    if nlf.kind == "curve":
        return nlfs.curve(recorded), recorded, limits
    return nlf, points, limits


def _is_log_speckle(scene: Scene, points: Points, limits: list[Limit]) -> bool:
    return (
        nlfs.constant(points).misfit < 0.25
        and points.typical(points.texture) < 0.25
        and not any(limit.side > 0 and limit.share > 0.02 for limit in limits)
        and scene.skewness(points) < _LOG_SPECKLE_SKEW
    )


def _in_units(
    nlf: LevelFunction, sample: Sample, correlation: Floats | None, limits: list[Limit]
) -> NoiseModel:
    centre, scale = sample.centre, sample.scale
    clip = {limit.side: limit.value for limit in limits}
    zero = np.array(-centre / scale)
    if nlf.curve is not None:
        terms: dict[str, Any] = {"curve": (centre + scale * nlf.curve[0], scale**2 * nlf.curve[1])}
    elif nlf.quadratic:
        floor = max(nlf.intercept - nlf.quadratic * zero**2, 0.0)
        terms = {"contrast": math.sqrt(nlf.quadratic), "intercept": scale**2 * floor}
    else:
        terms = {"gain": scale * nlf.gain, "intercept": scale**2 * float(nlf.variance(zero))}
    return NoiseModel(
        kind=nlf.kind, correlation=correlation, clip=(clip.get(-1), clip.get(1)), **terms
    )
