"""Which frames, planes and channels show the same thing, and so are worth denoising together.

Two images are compared at the frequencies that stand above the noise, each with the same weight.
Their likeness is then the share of the detail worth keeping that they have in common.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.sparse.csgraph import connected_components

from napari_nlpca._joint.work import Floats, Work

Spectrum = NDArray[np.complex64]
Indices = NDArray[np.intp]

#: Fitted: below this likeness, denoising together gains nothing. For channels, T and Z.
LEAST = (0.5, 0.3, 0.5)
_LONGEST_WAVE = 48  # Pixels. Longer ones are shading, which any two frames may share.
_NOISE_MARGIN = 1.5
_FAINT = 100  # With fewer useful frequencies, even equal channels would hardly prove alike.
_FLAT = 1.6  # Fitted: a scene's power falls by more than this between the two outer bands.
_SIGMAS, _PEAK_SIGMAS = 2.0, 4.0
_SMALLEST = 8


@dataclasses.dataclass(frozen=True)
class Spectra:
    """The lower half of the frequencies of (..., Y, X) images whose noise has variance 1."""

    values: Spectrum
    #: In cycles per pixel, as a column and as a row.
    down: Floats
    across: Floats

    @classmethod
    def of(cls, images: Floats, work: Work) -> Self | None:
        """None if the images are too small to compare."""
        height, width = images.shape[-2:]
        if min(height, width) < _SMALLEST:
            return None
        taper = np.outer(*(_tukey(n) for n in (height, width)))
        taper = (taper / math.sqrt(np.sum(taper**2))).astype(np.float32)
        tall, wide = (fft.next_fast_len(-(-n // 4), real=True) for n in (height, width))
        rows = np.r_[:tall, -tall:0]
        flat = images.reshape(-1, height, width)
        values = np.empty((len(flat), 2 * tall, wide + 1), np.complex64)

        def transform(number: int) -> None:
            lines = fft.rfft((flat[number] - flat[number].mean()) * taper, 4 * wide)
            values[number] = fft.fft(lines[:, : wide + 1], 4 * tall, axis=0)[rows]

        work.each(transform, len(flat))
        return cls(
            values.reshape(*images.shape[:-2], *values.shape[1:]),
            (rows[:, None] / (4 * tall)).astype(np.float32),
            np.arange(wide + 1, dtype=np.float32) / (4 * wide),
        )

    @property
    def detail(self) -> NDArray[np.bool_]:
        return np.hypot(self.down, self.across) > 1 / _LONGEST_WAVE


def _tukey(length: int) -> NDArray[np.float64]:
    """1, but for a raised cosine over a tenth at each end. SciPy's takes a second to import."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) + 1
    return np.sin(np.pi / 2 * np.minimum(10 * inward / (length + 1), 1)) ** 2


def power(spectra: Spectrum) -> Floats:
    """The mean power of (..., ky, kx) spectra, smoothed over nearby frequencies."""
    flat = spectra.reshape(-1, *spectra.shape[-2:])
    some = flat[:: len(flat) // 32 + 1]
    mean = np.mean(np.square(some.real) + np.square(some.imag), axis=0)
    return ndimage.uniform_filter(mean, 5, mode=("wrap", "reflect"))


def alike(spectra: Spectra | None, live: NDArray[np.bool_], axis: int, work: Work) -> list[Indices]:
    """Divide the channels (`axis` 0), frames (1) or planes (2) into those that belong together.

    `live` marks the (C, T, Z) images that can be used. A group's are live in the same places.
    """
    patterns = np.moveaxis(live, axis, 0).reshape(live.shape[axis], -1)
    used = np.flatnonzero(patterns.any(axis=1))
    moves = axis == 1 or live.shape[1] == 1  # The planes of a movie keep their places.

    def belong(pair: tuple[int, ...]) -> bool:
        if (patterns[pair[0]] != patterns[pair[1]]).any():
            return False
        if spectra is None:
            return True
        one, other = (
            np.moveaxis(spectra.values, axis, 0)[n][np.moveaxis(live, axis, 0)[n]] for n in pair
        )
        return _related(one, other, spectra, axis, moves)

    linked = np.zeros((len(patterns),) * 2, bool)

    def link(pairs: list[tuple[Any, Any]]) -> Indices:
        for pair, found in zip(pairs, work.map(belong, pairs, 0.0), strict=True):
            linked[pair] = found
        return connected_components(linked, directed=False)[1]

    groups = link(list(itertools.pairwise(used)))
    if axis == 0:  # Channels have no order, so those that are still apart are tried too.
        groups = link(
            [(a, b) for a, b in itertools.combinations(used, 2) if groups[a] != groups[b]]
        )
    return [used[groups[used] == group] for group in np.unique(groups[used])]


def _related(one: Spectrum, other: Spectrum, spectra: Spectra, axis: int, moves: bool) -> bool:
    """Whether two sets of images are alike, or too faint to tell. With `moves`, at any shift."""
    step = len(one) // 8 + 1
    one, other = one[::step], other[::step]
    first, second = power(one), power(other)
    floors = _floor(first, spectra), _floor(second, spectra)
    first, second, one = first / floors[0], second / floors[1], one / math.sqrt(math.prod(floors))
    scale = np.sqrt(first * second) + np.float32(1e-9)
    shared = np.sqrt(np.maximum(first - 1, 0) * np.maximum(second - 1, 0))
    weights = _useful(scale, spectra)
    whole = float(np.sum(weights * shared / scale))
    error = math.sqrt(float(np.sum(np.square(weights))) / len(one))
    cross = np.mean(one * other.conj(), axis=0) * (weights / scale)
    common = float(cross.real.sum())
    if axis == 0:
        faint = all(np.sum(_useful(each, spectra)) * len(one) < _FAINT for each in (first, second))
        return faint or abs(common) > max(LEAST[0] * whole, _PEAK_SIGMAS * error)
    if common >= LEAST[axis] * whole - _SIGMAS * error:
        return True
    if not moves:
        return False
    half = len(cross) // 2  # Higher frequencies of zero give every shift, the odd ones too.
    finer = np.pad(
        np.insert(cross, [half] * len(cross), 0, axis=0), ((0, 0), (0, cross.shape[1] - 1))
    )
    return bool(correlogram(finer).max() > max(LEAST[axis] * whole, (_PEAK_SIGMAS + 1) * error))


def _useful(powers: Floats, spectra: Spectra) -> Floats:
    """From 0 at the frequencies that hold only noise or shading, to 1 where detail is strong."""
    return spectra.detail.astype(np.float32) * np.square(
        1 - _NOISE_MARGIN / np.maximum(powers, np.float32(_NOISE_MARGIN))
    )


def _floor(powers: Floats, spectra: Spectra) -> float:
    """The noise's power: 1, or more if the spectrum ends flat above that, as no scene's does."""
    radii = np.hypot(spectra.down, spectra.across)
    inner, outer = powers[(radii > 0.125) & (radii <= 0.2)], powers[radii > 0.2]
    if not inner.size or inner.mean() > _FLAT * outer.mean():
        return 1.0
    return max(float(outer.mean()), 1.0)


def correlogram(cross: Spectrum) -> Floats:
    """The sum of the real parts of `cross` under every shift by an even number of pixels."""
    return fft.irfft2(cross, norm="forward") / 2
