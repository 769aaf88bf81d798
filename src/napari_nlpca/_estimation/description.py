"""Say in plain words what an estimate found, and how sure it is."""

from __future__ import annotations

import dataclasses
import enum
import math

import numpy as np

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.clipping import Limit
from napari_nlpca._estimation.variance import Points
from napari_nlpca._noise.model import NoiseModel

NO_NOISE = "No noise found: the image is blank, constant or free of noise, and is left as it is."
# Twice the likely error of sigma, up to which confidence is high and moderate. Fitted: a sigma that
# is too low by the first costs about 1 dB, and by the second several.
_CONFIDENT, _UNSURE = 0.08, 0.2
_NOTABLE = 0.1  # The least unevenness that is mentioned: 5% of sigma.


class Evidence(enum.Enum):
    """What a correlation, or its absence, was judged by."""

    TOO_SMALL = enum.auto()
    FLAT_AREAS = enum.auto()
    FRAME_DIFFERENCES = enum.auto()


@dataclasses.dataclass(frozen=True)
class Finding:
    """An autocorrelation, None for white noise.

    `doubt` is the likely error of the spectrum, as a fraction. `unevenness` is the standard
    deviation, over places and frames, of the log of the noise's variance at one level.
    `most_variance` is what the spectrum allows its mean to be: a texture can make the quietest
    blocks read higher.
    """

    correlation: Floats | None
    evidence: Evidence
    doubt: float = 0.0
    most_variance: float = math.inf
    unevenness: float = 0.0


def describe(
    model: NoiseModel,
    level: float,
    points: Points,
    misfit: float,
    finding: Finding,
    limits: list[Limit],
) -> str:
    """The description of `model`, fitted to `points` of an image whose typical level is `level`."""
    sentences = [_strength(model, level), _correlation(model, finding)]
    if finding.unevenness > _NOTABLE:
        sentences.append(
            f"Its strength changes by {math.expm1(finding.unevenness / 2):.0%} with place or "
            "frame, as in CT or after a correction of the light. Denoising follows that."
        )
    sentences += [f"{_clipped(limit)}." for limit in limits]
    return " ".join([*sentences, _confidence(points, misfit, finding)])


def _strength(model: NoiseModel, level: float) -> str:
    """One plain sentence on the kind of noise, and the figures after it."""
    variance = float(model.variance(level))
    typical = (
        f"Its standard deviation is {math.sqrt(variance):.3g} at the typical level of {level:.4g}"
    )
    if model.curve is not None and model.kind == "speckle":
        return f"Speckle on a compressed scale, as in most OCT files. {typical}."
    if model.curve is not None:
        low, high = np.sqrt([model.curve[1].min(), model.curve[1].max()])
        return (
            "Noise that follows the brightness along a curve, as in CT or after a logarithm, gamma "
            f"or inversion. {typical}, and from {low:.3g} to {high:.3g} overall."
        )
    if model.contrast:
        return f"Speckle on a linear scale. {typical}, and its contrast is {model.contrast:.3g}."
    if model.gain:
        photons = variance / model.gain**2
        few = f" That is very few photons, about {photons:.2g} a pixel." if photons < 2 else ""
        return (
            f"Photon noise, which grows with the brightness. {typical}, and a photon gives "
            f"{model.gain:.3g} counts.{few}"
        )
    return f"Gaussian noise of standard deviation {math.sqrt(variance):.3g} at every level."


def _correlation(model: NoiseModel, finding: Finding) -> str:
    if model.correlation is not None:
        row, col = (side // 2 for side in model.correlation.shape)
        nearest = model.correlation[row, col + 1], model.correlation[row + 1, col]
        amounts = [
            f"{value:.2f} along {lines}"
            for value, lines in zip(nearest, ("rows", "columns"), strict=True)
            if abs(value) >= 0.02
        ]
        by = f"by {' and '.join(amounts)}" if amounts else "slightly"
        evidence = finding.evidence.name.lower().replace("_", " ")
        return f"Neighbouring pixels are correlated {by}, judging by the {evidence}."
    if finding.evidence is Evidence.TOO_SMALL:
        return "The area is too small to measure a correlation, so the noise is taken as white."
    return "The noise is white."


def _clipped(limit: Limit) -> str:
    how = "saturated (clipped)" if limit.side > 0 else "clipped"
    return f"{limit.share:.1%} of the pixels are {how} at {limit.value:g}"


def _confidence(points: Points, misfit: float, finding: Finding) -> str:
    """Each source of error is a fraction of the variance, and so twice that of the sigma."""
    # The variance of white noise is measured at the finest frequencies, which are the surest.
    doubt = finding.doubt / (2 if finding.correlation is None else 1)
    errors = {
        "there are few pixels to measure": 1 / math.sqrt(np.sum(points.error**-2.0)),
        "the measured variances scatter about the model": misfit,
        "no one figure fits every place and frame": finding.unevenness,
        "the image has few flat areas": max(min(0.2 * points.typical(points.texture), 0.6), doubt),
    }
    error = math.hypot(*errors.values(), 0.02)
    if error < _CONFIDENT:
        return f"Confidence is high: the strength is known to about {error:.0%}."
    grade, reason = "moderate" if error < _UNSURE else "low", max(errors, key=errors.__getitem__)
    return f"Confidence is {grade}, since {reason}: the strength may be off by {error:.0%}."
