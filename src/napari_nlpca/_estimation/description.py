"""Say in plain words what an estimate found, and how sure it is."""

from __future__ import annotations

import dataclasses
import enum
import math

import numpy as np

from napari_nlpca._estimation.blocks import Floats
from napari_nlpca._estimation.clipping import Limit
from napari_nlpca._estimation.level_function import POOR
from napari_nlpca._estimation.variance import Points
from napari_nlpca._noise.model import NoiseModel

NO_NOISE = "No noise found: the image is blank, constant or free of noise, and is left as it is."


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
    """

    correlation: Floats | None
    evidence: Evidence
    doubt: float = 0.0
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
    if finding.unevenness:
        sentences.append(
            "The strength changes across the frame, as in CT; that of the noisier parts is given."
        )
    sentences += [f"{_clipped(limit)}." for limit in limits]
    return " ".join([*sentences, _confidence(points, misfit, finding)])


def _strength(model: NoiseModel, level: float) -> str:
    variance = float(model.variance(level))
    typical = f"standard deviation {math.sqrt(variance):.3g} at the typical level of {level:.4g}"
    if model.curve is not None and model.kind == "speckle":
        return f"Speckle on a compressed scale, as in most OCT files: {typical}."
    if model.curve is not None:
        low, high = np.sqrt([model.curve[1].min(), model.curve[1].max()])
        return (
            "Noise whose variance is no straight line in the level, as in CT or after a "
            f"logarithm, gamma or inversion: {typical}, and from {low:.3g} to {high:.3g} overall."
        )
    if model.contrast:
        return f"Speckle on a linear scale, of contrast {model.contrast:.3g}: {typical}."
    if model.gain:
        photons = variance / model.gain**2
        few = f" That is very few photons, about {photons:.2g} a pixel." if photons < 2 else ""
        return f"Photon noise of {model.gain:.3g} counts a photon: {typical}.{few}"
    return f"Gaussian noise of standard deviation {math.sqrt(variance):.3g} at every level."


def _correlation(model: NoiseModel, finding: Finding) -> str:
    if model.correlation is not None:
        row, col = (side // 2 for side in model.correlation.shape)
        across, down = model.correlation[row, col + 1], model.correlation[row + 1, col]
        evidence = finding.evidence.name.lower().replace("_", " ")
        return (
            f"Neighbouring pixels are correlated, by {across:.2f} along rows and {down:.2f} along "
            f"columns, judging by the {evidence}."
        )
    if finding.evidence is Evidence.TOO_SMALL:
        return "The area is too small to measure a correlation, so the noise is taken as white."
    return "The noise is white."


def _clipped(limit: Limit) -> str:
    how = "saturated (clipped)" if limit.side > 0 else "clipped"
    return f"{limit.share:.1%} of the pixels are {how} at {limit.value:g}"


def _confidence(points: Points, misfit: float, finding: Finding) -> str:
    std_error = 1 / math.sqrt(np.sum(points.error**-2.0))
    texture = points.typical(points.texture)
    # A standard deviation is off by half as much as its variance; this is twice the likely error.
    error = math.hypot(std_error, misfit, min(0.2 * texture, 0.6), 0.02)
    if error < 0.08:
        return f"Confidence is high: the strength is known to about {error:.0%}."
    if finding.unevenness:
        reason = "no one figure fits every place"
    elif misfit > max(POOR / 2, std_error, 0.2 * texture):
        reason = "the measured variances scatter about the model"
    elif std_error > 0.2 * texture:
        reason = "there are few pixels to measure"
    else:
        reason = "the image has few flat areas"
    grade = "moderate" if error < 0.2 else "low"
    return f"Confidence is {grade}, since {reason}: the strength may be off by {error:.0%}."
