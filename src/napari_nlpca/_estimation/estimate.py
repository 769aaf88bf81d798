"""Estimate the noise of one channel from its frames alone."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation import description, spectrum
from napari_nlpca._estimation import level_function as nlfs
from napari_nlpca._estimation.blocks import Blocks, Floats
from napari_nlpca._estimation.clipping import Limit, before_clipping, find_limits
from napari_nlpca._estimation.correlation import FEWEST_BLOCKS, Evidence, Finding, find_correlation
from napari_nlpca._estimation.level_function import LevelFunction
from napari_nlpca._estimation.sampling import Masks, Sample
from napari_nlpca._estimation.variance import Points, measure, measure_roughly
from napari_nlpca._noise.model import KINDS, NoiseModel
from napari_nlpca._text import choose

# Noise below this share of the image's spread is rounding in single precision.
_NO_NOISE = 1e-5
# Uneven noise is described at this many standard deviations above its mean.
_MARGIN = 0.5
# The logarithm of speckle has a long tail towards the dark: its skewness is -1.1 for one look.
_LOG_SPECKLE_SKEW = -0.25


def fit_noise(
    frames: Sequence[NDArray[Any]], *, kind: str = "auto", masks: Masks = None
) -> NoiseModel:
    """The noise model of one channel.

    `frames` are 2-D and come in consecutive pairs where the stack has them. Only pixels where
    `masks` are true are used.
    """
    kind = choose(kind, ("auto", *KINDS), "kind of noise")
    scene = _Scene.of(frames, masks)
    if scene is None:
        return NoiseModel(kind="gaussian", description=description.NO_NOISE)
    finding = scene.correlation()
    recorded = scene.points(finding)
    if _is_noise_free(recorded, finding):
        return NoiseModel(kind="gaussian", description=description.NO_NOISE)
    limits = find_limits(scene.sample, scene.blocks, recorded)
    if finding.unevenness and kind in ("auto", "gaussian"):
        # The noise of a reconstruction depends on the place, and on the level only by accident.
        points, allowed_for = before_clipping(recorded, limits), limits
        nlf = LevelFunction(
            "gaussian", points.typical(points.variance, 0.7), misfit=finding.unevenness / 2
        )
    else:
        nlf, points, allowed_for = _fit_nlf(scene, recorded, limits, kind)
    model = _in_units(nlf, scene.sample, finding.correlation, allowed_for)
    level = scene.sample.centre + scene.sample.scale * points.typical(points.level)
    text = description.describe(model, level, points, nlf.misfit, finding, limits)
    return dataclasses.replace(model, description=text, adaptive=True)


def measure_variance(
    frames: Sequence[NDArray[Any]], model: NoiseModel, *, masks: Masks = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Increasing levels and the variance measured at each, to be compared with `model`'s."""
    scene = _Scene.of(frames, masks)
    if scene is None:
        return np.empty(0), np.empty(0)
    points = scene.points(dataclasses.replace(scene.correlation(), correlation=model.correlation))
    if model.curve is None and model.clip != (None, None):
        points = before_clipping(points, find_limits(scene.sample, scene.blocks, points))
    order = np.argsort(points.level)
    centre, scale = scene.sample.centre, scene.sample.scale
    return centre + scale * points.level[order], scale**2 * points.variance[order]


@dataclasses.dataclass(frozen=True)
class _Scene:
    """A sample with its small blocks and, if it is a still stack, the changes between frames."""

    sample: Sample
    blocks: Blocks
    changes: tuple[Floats, Floats] | None

    @classmethod
    def of(cls, frames: Sequence[NDArray[Any]], masks: Masks) -> _Scene | None:
        sample = Sample.of(frames, masks)
        if sample is None:
            return None
        if not 1e-140 < sample.scale < 1e140:
            raise ValueError(
                f"The image's values spread over {sample.scale:.3g}, and a float cannot hold the "
                "variance of that. Rescale the image."
            )
        # Scattered NaN or a thin mask may leave room only for smaller blocks.
        live = np.count_nonzero(~np.isnan(sample.crops))
        rows, cols = sample.crops.shape[1:]
        for side in (8, 4, 2):
            blocks = Blocks.of(sample.crops, (min(side, rows), min(side, cols)))
            if len(blocks) * blocks.power.shape[1] > live / 4 and blocks.power.shape[1] > 1:
                return cls(sample, blocks, sample.changes())
        raise ValueError(
            f"The noise cannot be estimated from {live} scattered pixels: too few of them form "
            "squares of 2x2 outside the NaN, the padding and the masked-out area. Choose a wider "
            "region, or give the noise."
        )

    @property
    def zero(self) -> float:
        """The level that is 0 in the image's units."""
        return -self.sample.centre / self.sample.scale

    def correlation(self) -> Finding:
        crops = self.sample.crops
        if min(crops.shape[1:]) < spectrum.SIDE:
            return Finding(None, Evidence.TOO_SMALL)
        blocks = Blocks.of(crops, spectrum.SHAPE)
        if len(blocks) < FEWEST_BLOCKS:
            return Finding(None, Evidence.TOO_SMALL)
        rough = measure_roughly(self.blocks)
        nlf = nlfs.choose(rough, self.zero)
        lowest = float(np.quantile(rough.variance, 0.1))
        least = max(lowest / 2, 0.01 * rough.typical(rough.variance))

        def variance(blocks: Blocks) -> Floats:
            return np.maximum(nlf.variance(blocks.level), max(least, _NO_NOISE**2))

        changed = self._changed(spectrum.SHAPE, FEWEST_BLOCKS)
        temporal = None if changed is None else spectrum.Spectrum.of(changed, variance(changed))
        return find_correlation(crops, blocks, variance(blocks), temporal)

    def points(self, finding: Finding) -> Points:
        """The variance at each level, held down to what frame differences allow.

        Differences are free of texture, but miss a fixed pattern, which is noise to the user.
        They are raised by what single frames show in excess of them at all levels alike.
        """
        correlation, unevenness = finding.correlation, finding.unevenness
        points = measure(self.blocks, correlation, uneven=unevenness > 0)
        if unevenness:
            # Too low a variance leaves all the noise, while too high a one blurs only a little.
            margin = min(math.exp(_MARGIN * unevenness), 2.0)
            return dataclasses.replace(points, variance=margin * points.variance)
        if finding.evidence is not Evidence.FRAME_DIFFERENCES:
            return points
        changed = self._changed(self.blocks.shape, len(self.blocks) // 4 + 1)
        if changed is None:
            return points
        temporal = measure(changed, correlation)
        changing = nlfs.choose(temporal, self.zero).variance(points.level)
        if changing.min() <= 0:
            return points
        added = np.quantile(points.variance - changing, 0.2)
        factor = np.quantile(points.variance / changing, 0.2)
        allowed = np.maximum(changing + max(added, 0), changing * max(factor, 1))
        allowed = 1.03 * np.minimum(allowed, changing * finding.over_changes)
        return dataclasses.replace(points, variance=np.minimum(points.variance, allowed))

    def skewness(self, points: Points) -> float:
        """That of the noise, from flat blocks."""
        flat = np.concatenate(points.used)
        pixels = self.blocks.pixels(self.sample.crops, flat[:: len(flat) // 1000 + 1])
        pixels = pixels - pixels.mean(axis=1, keepdims=True, dtype=np.float64)
        pixels /= pixels.std(axis=1, keepdims=True) + _NO_NOISE
        return float(np.mean(pixels**2 * pixels)) if pixels.size >= 4096 else 0.0

    def _changed(self, shape: tuple[int, int], fewest: int) -> Blocks | None:
        """Blocks of the differences, each at the level of the scene there."""
        if self.changes is None:
            return None
        means, changes = self.changes
        blocks = Blocks.of(changes, shape)
        if len(blocks) < fewest:
            return None
        level = blocks.means(means)
        # Unrelated frames, or planes far apart, differ about as much as they vary.
        if blocks.level.var() > 0.1 * level.var():
            return None
        return dataclasses.replace(blocks, level=level)


def _is_noise_free(points: Points, finding: Finding) -> bool:
    """Whether all that was measured is rounding, or the faint tail of a smooth scene's spectrum."""
    smooth = finding.correlation is not None or points.typical(points.texture) > 1
    return bool(np.sum(points.share * points.variance) < (1e-3 if smooth else _NO_NOISE) ** 2)


def _fit_nlf(
    scene: _Scene, recorded: Points, limits: list[Limit], kind: str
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
    if kind == "auto" and _is_log_speckle(scene, recorded, limits):
        return nlfs.log_speckle(recorded), recorded, limits
    if nlf.kind == "curve":
        return nlfs.curve(recorded), recorded, limits
    return nlf, points, limits


def _is_log_speckle(scene: _Scene, points: Points, limits: list[Limit]) -> bool:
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
