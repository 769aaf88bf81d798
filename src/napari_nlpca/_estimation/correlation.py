"""Decide how the noise of neighbouring pixels is correlated, from the noisy image alone.

The flattest blocks show the noise's spectrum plus whatever is left of the scene. A spectrum that is
not flat need not belong to noise at all, since a fine, even texture looks much the same. Removing
a texture is worse than leaving noise, so it counts as texture until there is evidence against that.
"""

from __future__ import annotations

import dataclasses
import enum
import math

import numpy as np
from scipy import ndimage

from napari_nlpca._estimation.blocks import Blocks, Floats
from napari_nlpca._estimation.spectrum import (
    FAINT,
    SIDE,
    Spectrum,
    autocorrelation,
    rings,
    with_ramp,
)

#: With fewer blocks than this (a frame of about 64x64) the noise is taken to be white.
FEWEST_BLOCKS = 40
# `Spectrum.scene` is below 10 for even textures, and above 30 for pictures of things.
_SCENE = 12.0
# The most that `Spectrum.growth` is for noise; twice this for the uneven noise of CT.
_GROWTH = 0.33
# From this spread in the log of its local power, noise counts as uneven.
_UNEVEN = 0.22


class Evidence(enum.Enum):
    """What a correlation, or its absence, was judged by."""

    TOO_SMALL = enum.auto()
    TEXTURE = enum.auto()
    FINEST_DETAIL = enum.auto()
    FLAT_AREAS = enum.auto()
    FRAME_DIFFERENCES = enum.auto()


@dataclasses.dataclass(frozen=True)
class Finding:
    """An autocorrelation, None for white noise.

    `unevenness` is the standard deviation, across the frame, of the log of the noise's variance at
    one level. It is 0 unless it is large. `over_changes` is the most by which a fixed pattern
    multiplies the variance that frame differences show.
    """

    correlation: Floats | None
    evidence: Evidence
    unevenness: float = 0.0
    over_changes: float = math.inf


def find_correlation(
    crops: Floats, blocks: Blocks, variance: Floats, changes: Spectrum | None = None
) -> Finding:
    """Judge the `blocks` of `crops`, whose noise is about proportional to `variance`.

    `changes` is the spectrum of the differences between frames of a still scene.
    """
    spectrum = Spectrum.of(blocks, variance)
    if _is_noise(spectrum, blocks, crops):
        power, evidence = spectrum.without_scene, Evidence.FLAT_AREAS
    else:
        power, evidence = _along_axes(spectrum), Evidence.FINEST_DETAIL
    if changes is not None and _is_temporal(spectrum, changes):
        temporal = changes.without_scene
        # Frames that share noise, as overlapping slices do, have less of it in their differences
        # but of the same shape. Then single frames tell more.
        if evidence is Evidence.FINEST_DETAIL or np.log(power / temporal).std() > 0.5:
            return _from_differences(spectrum, changes, temporal)
    profile = rings(spectrum.flattest)
    if _is_white(power, spectrum):
        textured = evidence is Evidence.FINEST_DETAIL and profile[3] > 1.5 * profile[9:].mean()
        return Finding(None, Evidence.TEXTURE if textured else evidence)
    if evidence is Evidence.FINEST_DETAIL and spectrum.scene > _SCENE:
        # The noise is correlated in any case, and this little more is no texture worth keeping.
        power *= np.quantile(spectrum.without_scene / power, 0.3)
        power = np.clip(spectrum.without_scene, power, 1.3 * power)
    # The ramp filter of tomography leaves less power at low frequencies, which no scene does.
    if evidence is not Evidence.FINEST_DETAIL and any(profile[1:6] < 1.25 * profile[3:8]):
        everywhere, unevenness = spectrum.where_uneven(blocks, variance)
        if unevenness > _UNEVEN:
            power = with_ramp(everywhere.without_scene)
            return Finding(autocorrelation(power), Evidence.FLAT_AREAS, unevenness)
    return Finding(autocorrelation(power), evidence)


def _is_noise(spectrum: Spectrum, blocks: Blocks, crops: Floats) -> bool:
    """Whether what the flattest blocks hold can be taken for noise at every frequency."""
    power = ndimage.median_filter(spectrum.flattest, 3)
    floor = np.quantile(power, 0.15)
    flat = np.mean(power < floor * (1.15 + 0.8 * spectrum.std_error))
    if flat > 0.85:
        return False
    # Noise is as strong in the next flattest blocks. A scene's own grain grows with its detail.
    profile = rings(spectrum.flattest)
    ramp = profile[1:4].min() < profile[4:8].max()
    if spectrum.growth > (2 * _GROWTH if ramp else _GROWTH):
        return False
    white_share = floor / spectrum.without_scene.mean() if flat > 0.5 else 0.0
    if spectrum.scene > _SCENE:
        # A scene stands out from it. Unless it is a hump on plain white noise, it is not texture.
        return bool(white_share < 0.2)
    if white_share > 0.002:
        return False
    slopes = -np.diff(np.log(profile))
    cut_off = max(slopes[6:11].mean(), slopes[8:13].mean()) > 1.3 * abs(slopes[2:6].mean()) + 0.05
    return bool(cut_off or (spectrum.scene < 2.5 and _is_gaussian(blocks, crops, spectrum)))


def _is_gaussian(blocks: Blocks, crops: Floats, spectrum: Spectrum) -> bool:
    """Whether pixels, less their block's mean, have a normal skewness and kurtosis."""
    pixels = blocks.pixels(crops, spectrum.calm).astype(np.float64)
    pixels -= pixels.mean(axis=1, keepdims=True)
    pixels /= pixels.std() or 1.0
    squares = pixels**2
    # Hermite's polynomials, whose means are zero and hardly feel an error in the scale.
    for moment in ((squares - 3) * pixels, ((squares - 6) * squares + 3) / 2):
        excess = moment.mean(axis=1)
        if abs(excess.mean()) > 0.03 + 5 * excess.std() / np.sqrt(len(excess)):
            return False
    return True


def _is_temporal(spectrum: Spectrum, changes: Spectrum) -> bool:
    """Whether the differences hold noise alone: the scene has cancelled, and the noise has not."""
    return bool(changes.scene > _SCENE and np.median(changes.flattest / spectrum.flattest) > 0.05)


def _from_differences(spectrum: Spectrum, changes: Spectrum, temporal: Floats) -> Finding:
    """The noise that changes, plus the white noise that every frame has too."""
    excess = ndimage.median_filter(spectrum.flattest - temporal, 5)
    fixed = max(np.quantile(excess, 0.1), 0.0)
    power = temporal + fixed
    weak = np.quantile(temporal[temporal > FAINT * temporal.mean()], 0.2)
    correlation = None if _is_white(power, changes) else autocorrelation(power)
    return Finding(correlation, Evidence.FRAME_DIFFERENCES, over_changes=float(1 + fixed / weak))


def _is_white(power: Floats, source: Spectrum) -> bool:
    return bool(np.log(power).std() < 0.045 + source.std_error / 5)


def _along_axes(spectrum: Spectrum) -> Floats:
    """The correlation along rows and along columns that shows where the scene is weakest.

    Noise filtered along rows keeps its profile at the highest vertical frequencies, and has the
    same profile at lower ones. A texture's profile steepens there.
    """
    if spectrum.growth > 2 * _GROWTH:
        return np.ones_like(spectrum.flattest)
    logs = np.log(spectrum.flattest)
    waves = np.cos(np.pi * np.outer(np.arange(SIDE), np.arange(1, 4)) / SIDE)
    design = np.c_[np.ones(SIDE), waves]
    std_error = spectrum.std_error * np.sqrt(2 / SIDE)
    fits = [
        [np.linalg.lstsq(design, np.median(rows, axis=0))[0][1:] for rows in (view[10:], view[5:9])]
        for view in (logs.T, logs)
    ]
    profiles = []
    for (outer, inner), (other, _) in zip(fits, fits[::-1], strict=True):
        size = abs(outer[0])
        alone = abs(other[0]) < size / 4
        steady = abs(inner[0] - outer[0]) < (0.6 if alone else 0.15) * size + std_error
        found = size > 0.04 + 2 * std_error and steady
        profiles.append(waves @ np.where(np.abs(outer) > std_error, outer, 0.0) * found)
    return np.exp(np.add.outer(*profiles))
