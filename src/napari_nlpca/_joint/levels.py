"""What a stack tells of its own noise: its strength by place and frame, and what frames share.

The scene cancels in the differences between frames, and their finest detail is nearly all noise.
"""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage

from napari_nlpca._joint.work import Floats, Work, binned, enlarged

CELL = 8  # The side of the squares in which the noise is measured.
_LONGEST_LAG = 8
# Fitted: correlations and departures from the model below these are taken for its own error.
_LEAST_CORRELATION, _TOLERANCE = 0.15, 0.06
_LEAST_POWER = 0.1  # Of the mean: whitening magnifies no pattern along an axis more than this does.
_WEAKEST = 0.4  # The least sigma. At a tenth of a photon, one photon is then still under 3 sigma.
_COARSE_EXCESS = 4.0  # The most that coarser noise is believed to exceed the finest, in variance.
_SAMPLES = 1500  # Values that a place's variance is the mean of, for an error of 2% in its sigma.

Matrix = NDArray[np.float64]


def details(frames: Floats) -> Floats:
    """The three finest Haar bands of (..., Y, X), as (..., band, Y / 2, X / 2)."""
    top, bottom = frames[..., :-1:2, :], frames[..., 1::2, :]
    sums, steps = top + bottom, top - bottom
    left, right = np.s_[..., :-1:2], np.s_[..., 1::2]
    bands = sums[left] - sums[right], steps[left] + steps[right], steps[left] - steps[right]
    return np.stack(bands, axis=-3) * np.float32(0.5)


def _cells(products: Floats) -> Floats:
    """The means of products of `details` in each cell."""
    return binned(binned(products.sum(axis=-3))) / np.float32(12)


def lag_correlations(frames: Floats) -> Matrix:
    """The noise's correlation between (frame, ..., Y, X) that lie 0, 1, ... apart.

    Differences grow with the lag until they hold all of the noise. The scene only adds to them, so
    it cannot pass for shared noise as long as they are counted no higher than the model's variance.
    """
    reach = min(_LONGEST_LAG, len(frames) // 2)
    if reach < 2 or min(frames.shape[-2:]) < CELL:
        return np.ones(1)
    starts = np.unique(np.linspace(0, len(frames) - reach - 1, 6).astype(int))
    middle = tuple(slice(max(n // 2 - 128, 0), n // 2 + 128) for n in frames.shape[-2:])
    powers, shares = [], []
    for start in starts:
        some = frames[start : start + reach + 1, ..., middle[0], middle[1]]
        some = some.reshape(reach + 1, -1, *some.shape[-2:])
        bands = details(some[:, some.shape[1] // 2])
        own = _cells(np.square(bands)).reshape(reach + 1, -1)
        powers.append(_cells(np.square(bands[1:] - bands[0])).reshape(reach, -1) / 2)
        shares.append(powers[-1] / (own[1:] + own[0] + np.float32(1e-9)))
    power, share = (np.median(np.concatenate(each, axis=1), axis=1) for each in (powers, shares))
    # Noise that grows from frame to frame raises the differences too, but not their share.
    correlations = 1 - np.maximum(
        power / max(min(power[-1], 1.0), 1e-12), share / max(share[-1], 1e-12)
    )
    if correlations[0] < _LEAST_CORRELATION or not power[-1]:
        return np.ones(1)
    return np.r_[1.0, correlations[np.minimum.accumulate(correlations) > _LEAST_CORRELATION / 3]]


def along(correlations: Matrix, length: int) -> Matrix | None:
    """The correlation matrix of `length` frames, or None if they are independent."""
    if len(correlations) == 1:
        return None
    return linalg.toeplitz(np.pad(correlations, (0, length))[:length])


def between_channels(images: Floats) -> Matrix | None:
    """The correlation matrix of the noise of (channel, ..., Y, X), as demosaicing leaves it.

    It is taken from the finest diagonal band, in the cells where coarser detail is the weakest.
    """
    if len(images) < 2 or min(images.shape[-2:]) < 4 * CELL:
        return None
    flat = images.reshape(len(images), -1, *images.shape[-2:])
    some = flat[:, :: flat[0].size // 2**19 + 1]
    busy = binned(np.square(details(binned(some))).sum(axis=(0, -3)))
    calm = np.kron(busy <= np.quantile(busy, 0.25), np.ones((4, 4), bool))
    finest = details(some)[:, :, 2, : calm.shape[1], : calm.shape[2]][:, calm].astype(np.float64)
    covariance = finest @ finest.T
    spread = np.sqrt(np.diag(covariance)) + 1e-12
    matrix = covariance / np.outer(spread, spread)
    matrix[np.abs(matrix) < max(_LEAST_CORRELATION, 5 / np.sqrt(finest.shape[1]))] = 0
    np.fill_diagonal(matrix, 1)
    return matrix if np.count_nonzero(matrix) > len(matrix) else None


def whitening(matrix: Matrix) -> tuple[Floats, Floats]:
    """The matrix that makes noise with this correlation matrix independent, and its inverse."""
    powers, directions = np.linalg.eigh(matrix)
    spread = np.sqrt(np.hypot(np.maximum(powers, 0), _LEAST_POWER))
    forward, back = ((directions * spread**sign) @ directions.T for sign in (-1, 1))
    return forward.astype(np.float32), back.astype(np.float32)


def fixed_variance(mean: Floats, varying: Floats, count: int) -> float:
    """The variance of a pattern that is in all of `count` frames, such as an sCMOS camera has.

    It is what the model expects beyond the `varying` sigma, as far as the frames' (Y, X) `mean`
    bears that out with a grain as strong in its finest diagonal band.
    """
    if min(mean.shape) < 4 * CELL:
        return 0.0
    own = float(np.median(np.square(varying)))
    grain = float(np.median(binned(binned(np.square(details(mean)[2]))))) / 4
    fixed = min(1 - own, grain - own / count)
    return fixed if fixed > _TOLERANCE else 0.0


@dataclasses.dataclass(frozen=True)
class Levels:
    """The noise's sigma in a stack, as a factor for each frame times one for each place."""

    frames: Floats
    #: As (..., Y, X).
    places: Floats

    @classmethod
    def even(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.ones(shape[0], np.float32), np.ones(shape[1:], np.float32))

    @classmethod
    def measure(cls, frames: Floats, lag: int, margin: float, work: Work) -> Self:
        """From (frame, ..., Y, X), whose noise is independent between frames `lag` apart.

        The product of a frame's differences from two others has that frame's variance as its mean.
        Whitening has divided the frames by `margin`, which stays a margin.
        """
        count = len(frames)
        if count < 3 * lag or min(frames.shape[-2:]) < CELL:
            return cls.even(frames.shape)

        def differences(frame: int) -> list[Floats]:
            before = frame - lag if frame >= lag else frame + 2 * lag
            after = frame + lag if frame + lag < count else frame - 2 * lag
            return [frames[frame] - frames[other] for other in (before, after)]

        def variances(frame: int) -> Floats:
            return _cells(np.multiply(*map(details, differences(frame))))

        def coarser(frame: int) -> float:
            one, other = (details(binned(each)) for each in differences(frame))
            return float(np.median(_cells(one * other)))

        cells = np.stack(list(work.map(variances, range(count)))) * np.float32(margin**2)
        flat = cells.reshape(count, -1)
        # Cells where something moved are held to a few times what is usual there.
        usual = np.maximum(np.median(flat, axis=0), _WEAKEST**2)
        ratios = np.clip(flat / usual, -2, 4).mean(axis=1)
        ratios = np.maximum(ratios / max(np.median(ratios), 1e-6), _WEAKEST**2)
        places = np.minimum(flat / ratios[:, None], 3 * usual).mean(axis=0).reshape(cells.shape[1:])
        width = np.sqrt(_SAMPLES / (48 * count) / (4 * np.pi))
        places = ndimage.gaussian_filter(places, width, axes=(-2, -1))
        # Too low a sigma costs far more than too high a one, so a border takes the higher side's.
        places = ndimage.uniform_filter(
            ndimage.maximum_filter(places, 2, axes=(-2, -1)), 2, origin=-1, axes=(-2, -1)
        )
        places = _toward_one(np.maximum(places, _WEAKEST**2), _TOLERANCE)
        if margin > 1 and min(frames.shape[-2:]) >= 2 * CELL:
            # Interpolation weakens the finest detail of some frames, and leaves them coarser noise.
            coarse = np.array(list(work.map(coarser, range(count), 0.0))) * margin**2
            ratios = np.clip(coarse / np.median(places) ** 2, ratios, _COARSE_EXCESS * ratios)
        error = np.sqrt(1.25 / (48 * flat.shape[1]))
        return cls(
            _toward_one(ratios, _TOLERANCE / 2 + error), enlarged(places, frames.shape[-2:], CELL)
        )


def _toward_one(variances: Floats, tolerance: float) -> Floats:
    """Sigmas that are exactly 1 within `tolerance` of it, and as measured from twice as far."""
    logs = np.log(variances) / 2
    return np.exp(logs * np.clip(np.abs(logs) / tolerance - 1, 0, 1)).astype(np.float32)
