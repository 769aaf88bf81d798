"""Streaks: noise that runs along the rows for tens of pixels, and is unrelated from row to row.

A scanner's amplifier makes it. Its spectrum is a ridge at the slowest horizontal frequencies, too
narrow for a cell to resolve, and as high at the fastest vertical frequency as at any other. A
scene's spectrum falls there, so that is where the ridge is measured.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from scipy import fft

from napari_nlpca._estimation.blocks import Floats

# The edges of octaves, in cycles a pixel. The last octave is the plain beside the ridge. Below the
# first lie the lines that cross the whole frame, which may be the scene's.
_EDGES = 2.0 ** np.arange(-8, -2)
_SMALLEST = 128  # Derived: the shortest side that has a cosine in every octave.
# Fitted: the ridge's height over the plain at which it starts to count, and the standard errors
# beyond that at which it starts to and does in full. Photographs and textures stay below.
_LEAST, _SURE = 1.5, (2.0, 4.0)
_HIGHEST = 30.0  # Fitted: what is higher than this is the scene's, such as the grain of wood.
# Fitted: the ridge's mean power over its robust one, between which it stops counting. Noise has 1,
# and the lines of print or brickwork, which few rows hold, have more.
_SPARSE = (1.25, 1.45)


def streak_amplitude(frame: Floats) -> Floats | None:
    """The noise's amplitude in a cosine transform, by streaks either way. None if there are none.

    It broadcasts to the frame's shape.
    """
    powers = [
        np.expand_dims(power, axis)
        for axis, lines in enumerate((frame, frame.T))
        if (power := streak_power(lines)) is not None
    ]
    return np.sqrt(functools.reduce(np.multiply, powers)) if powers else None


def streak_power(frame: Floats) -> Floats | None:
    """For each cosine along the rows, the power of noise that should be 1. None if it is."""
    rows, cols = frame.shape
    if min(rows, cols) < _SMALLEST:
        return None
    edges = np.ceil(2 * cols * _EDGES).astype(int)
    slow = fft.dct(fft.dct(frame, norm="ortho")[:, : edges[-1]], axis=0, norm="ortho")
    # Derived: the median of n squares has a relative error of 2.3 / sqrt(n).
    error = 2.3 / math.sqrt(rows / 2 * (edges[2] - edges[0]))
    ridge = np.full(len(edges) - 2, np.inf)
    for band in (slow[rows // 2 :], slow[rows // 4 : rows // 2]):
        *powers, plain = (_power(band[:, start:stop]) for start, stop in itertools.pairwise(edges))
        ridge = np.minimum(ridge, np.maximum(np.array(powers) / plain, 1))
        weight = np.interp(np.log(ridge[:2] / _LEAST).mean() / error, _SURE, (0, 1))
        if not weight or ridge[0] > _HIGHEST:
            return None
    crest = slow[rows // 2 :, edges[0] : edges[2]]
    weight *= np.interp(np.mean(crest**2) / _power(crest), _SPARSE, (1, 0))
    if not weight:
        return None
    middles = np.log(_EDGES[:-1] * math.sqrt(2))
    logs = np.interp(np.log((np.arange(cols) + 0.5) / (2 * cols)), middles, [*np.log(ridge), 0])
    return np.exp(weight * logs).astype(np.float32)


def _power(cosines: Floats) -> float:
    """Their variance, without gratings, which have few frequencies, or lines, which few rows."""
    places = fft.idct(cosines, axis=0, norm="ortho")
    # Derived: the median square of normal noise is 0.455 of its variance.
    return min(float(np.median(each**2)) for each in (cosines, places)) / 0.455 + 1e-20
