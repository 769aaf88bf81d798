"""Remove noise that is coarser than a patch.

A patch of 8 pixels cannot tell slow noise from the scene, and leaves it as blotches. So reduced
frames are denoised too, and each supplies the lowest frequencies of the next larger one. They are
cut from the cosine transform: unlike binning or a pyramid, that leaves white noise white.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from napari_nlpca._pipeline.whitening import Denoiser, Frame, Whitened, dct, idct

# These constants are fitted by hand, on the `real_noise` and `estimation` benchmarks.

# Correlated noise has more power at the lowest frequencies than can be measured beside a scene.
_COARSE_MARGIN, _WHITE_MARGIN = 1.15, 1.05
_COLOURED = 0.4  # From this `Whitened.colour` on, reduced frames always count in full.
# The width in pixels of a blob in the removed noise, and the sigmas between which it counts.
_BLOB, _SIGNIFICANT = 1.0, (3.2, 4.5)
_REDUCTIONS = 3
_SMALLEST = 64  # The shortest side that is reduced.
# The power of a result's finest detail, in noise variances, between which reduced frames lose
# their weight. Where white noise leaves more detail than this, they only cost time.
_DETAIL = (0.01, 0.025)


def with_coarse_scales(
    white: Whitened, filtered: Frame, denoiser: Denoiser, weight: float, caution: float = 1.0
) -> Frame:
    """The estimate of `white.original`, from that of `white.frame` and of up to three reductions.

    Those have a third of its pixels together. They are skipped if their `weight` is 0, or if the
    noise is white and the scene has fine detail. `caution` scales the margin of correlated noise.
    """
    if white.amplitude is not None:
        # Nearly white noise is treated nearly as white noise is.
        colour = min(white.colour / _COLOURED, 1.0)
        if colour < 1 and min(filtered.shape) >= _SMALLEST:
            weight *= max(colour, _smoothness(filtered))
        margin = _WHITE_MARGIN + caution * colour * (_COARSE_MARGIN - _WHITE_MARGIN)
        noise = dct(white.frame - filtered) * white.margin
        noise = _with_coarse(white.spectrum, noise, denoiser, weight, margin)
        return white.original - idct(noise * white.amplitude)
    if not (
        weight and min(filtered.shape) >= _SMALLEST and (weight := weight * _smoothness(filtered))
    ):
        return filtered
    noisy, noise = dct(white.frame), dct(white.frame - filtered)
    return white.original - idct(_with_coarse(noisy, noise, denoiser, weight, _WHITE_MARGIN))


def _noise_in(noisy: Frame, denoiser: Denoiser, margin: float) -> Frame:
    """The transform of what `denoiser` removes from the frame whose transform is `noisy`."""
    frame = idct(noisy) / np.float32(margin)
    return dct(frame - denoiser(frame)) * np.float32(margin)


def _with_coarse(
    noisy: Frame,
    noise: Frame,
    denoiser: Denoiser,
    share: float,
    margin: float,
    reductions: int = _REDUCTIONS,
) -> Frame:
    """Improve the low frequencies of `noise` in place, from the frame at half the size."""
    if not (reductions and share) or min(noisy.shape) < _SMALLEST:
        return noise
    rows, cols = (side // 2 for side in noisy.shape)
    half = noisy[:rows, :cols]
    slow = _noise_in(half, denoiser, margin)
    slow = _with_coarse(half, slow, denoiser, 1.0, margin, reductions - 1)
    # The reduced frame rings near its highest frequency, so its weight is gone by then.
    squares = np.add.outer(*((np.arange(n, dtype=np.float32) / n) ** 2 for n in (rows, cols)))
    weight = np.clip((1 - np.sqrt(squares)) / 0.8, 0, 1) * np.float32(0.9 * share)
    change = idct(weight * (slow - noise[:rows, :cols]))
    noise[:rows, :cols] += dct(change * _blob_free(slow, squares))
    return noise


def _blob_free(noise: Frame, squares: Frame) -> Frame:
    """1, but 0 around any blob in the removed `noise` that is too strong to be noise.

    An object that spans many patches shrinks to a lone spot in a reduced frame, and patch methods
    dim those. `squares` are the squared frequencies, 1 at the highest.
    """
    blur = np.exp(squares * np.float32(-((math.pi * _BLOB) ** 2) / 2))
    score = np.abs(idct(noise * blur)) * np.float32(2 * math.sqrt(math.pi) * _BLOB)
    low, high = _SIGNIFICANT
    lost = np.clip((score - low) / (high - low), 0, 1)
    return 1 - ndimage.uniform_filter(ndimage.maximum_filter(lost, 7), 3)


def _smoothness(result: Frame) -> float:
    """1 if a denoised frame has hardly any fine detail, falling to 0 if it has much."""
    rows = result[:-2:3] + result[1:-1:3] + result[2::3]
    means = (rows[:, :-2:3] + rows[:, 1:-1:3] + rows[:, 2::3]) / 9
    detail = np.mean(np.square(result[1:-1:3, 1:-1:3] - means), dtype=np.float64)
    low, high = _DETAIL
    return math.log(high / min(max(detail, low), high)) / math.log(high / low)
