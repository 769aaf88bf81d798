"""The three scores, each pooled over the frames of a stack, one frame in memory at a time."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_nlpca._colour import frame_axes

LUMINANCE = np.array([0.299, 0.587, 0.114])
SSIM_WINDOW = 11
FSIM_SMALLEST = 8

Planes = NDArray[np.float64]


def psnr(reference: ArrayLike, image: ArrayLike, *, data_range: float) -> float:
    """Peak signal-to-noise ratio in decibels. Higher is better; equal images give infinity.

    Parameters
    ----------
    reference, image
        The clean image and the one to score, in the same shape and units.
    data_range
        The distance from black to white in those units, such as 255. It is never guessed from the
        type, since a 16-bit file seldom fills 16 bits.

    Examples
    --------
    >>> psnr([[0, 0], [0, 0]], [[1, -1], [1, -1]], data_range=100)
    40.0
    """
    squares, count = 0.0, 0
    for clean, scored, valid in _frame_pairs(reference, image, data_range, "PSNR", smallest=1):
        errors = (clean - scored)[:, valid]
        squares += float(np.square(errors).sum())
        count += errors.size
    return -10 * math.log10(squares / count) if squares else math.inf


def ssim(reference: ArrayLike, image: ArrayLike, *, data_range: float) -> float:
    """Structural similarity, at most 1, as a mean over frames and colours.

    The window is the paper's Gaussian of sigma 1.5 (Wang, Bovik, Sheikh and Simoncelli 2004,
    doi:10.1109/TIP.2003.819861), and a border of 5 pixels is not scored.

    Parameters
    ----------
    reference, image
        The clean image and the one to score, in the same shape and units; 11x11 or larger.
    data_range
        The distance from black to white in those units, such as 255.
    """
    from skimage.metrics import structural_similarity

    inner = slice(SSIM_WINDOW // 2, -(SSIM_WINDOW // 2))
    total, count = 0.0, 0
    for clean, scored, valid in _frame_pairs(reference, image, data_range, "SSIM", SSIM_WINDOW):
        _, similarity = structural_similarity(
            clean,
            scored,
            data_range=1.0,
            channel_axis=0,
            gaussian_weights=True,
            use_sample_covariance=False,
            full=True,
        )
        similarity = similarity[:, inner, inner][:, valid[inner, inner]]
        total += float(similarity.sum())
        count += similarity.size
    if not count:
        raise ValueError("SSIM leaves out a border of 5 pixels, and no finite pixel is inside it.")
    return total / count


def fsim(reference: ArrayLike, image: ArrayLike, *, data_range: float) -> float:
    """Feature similarity, from 0 to 1, as a mean over frames. Colour is scored on its luminance.

    It compares phase congruency and gradients where there are features to see (Zhang, Zhang, Mou
    and Zhang 2011, doi:10.1109/TIP.2011.2109730). As in the paper, a frame is first averaged down
    to about 256 pixels on its short side, so in large frames the finest detail does not count.

    Parameters
    ----------
    reference, image
        The clean image and the one to score, in the same shape and units; 8x8 or larger.
    data_range
        The distance from black to white in those units, such as 255.
    """
    from napari_nlpca.metrics._fsim import feature_similarity

    scores = []
    for clean, scored, valid in _frame_pairs(reference, image, data_range, "FSIM", FSIM_SMALLEST):
        weights = 255 * (LUMINANCE if len(clean) == 3 else np.ones(1))
        greys = (np.tensordot(weights, planes, axes=1) for planes in (clean, scored))
        scores.append(feature_similarity(*greys, valid=valid))
    return float(np.mean(scores))


def _frame_pairs(
    reference: ArrayLike, image: ArrayLike, data_range: float, score: str, smallest: int
) -> Iterator[tuple[Planes, Planes, NDArray[np.bool_]]]:
    """Yield both frames as (colour, y, x) in units of `data_range`, and where both are finite."""
    wanted = "data_range must be a positive number, the distance from black to white (such as 255)"
    if isinstance(data_range, bool) or not isinstance(data_range, numbers.Real):
        raise TypeError(f"{wanted}; got {data_range!r}.")
    if not 0 < data_range < math.inf:
        raise ValueError(f"{wanted}; got {data_range!r}.")
    pair = _checked(reference, "reference"), _checked(image, "image")
    shape = tuple(pair[0].shape)
    if shape != tuple(pair[1].shape):
        raise ValueError(
            f"The reference has shape {shape} and the image {tuple(pair[1].shape)}; "
            "crop or select so that they match."
        )
    colour = "S" in frame_axes(shape)
    *leading, height, width = shape[:-1] if colour else shape
    if min(height, width) < smallest:
        raise ValueError(
            f"{score} needs frames of at least {smallest}x{smallest}; got {height}x{width}."
        )

    found = False
    for index in np.ndindex(*leading):
        frames = (_pixels(array[index]) / float(data_range) for array in pair)
        clean, scored = (np.moveaxis(f[..., :3], -1, 0) if colour else f[None] for f in frames)
        valid = (np.isfinite(clean) & np.isfinite(scored)).all(axis=0)
        if valid.any():
            found = True
            filling = clean[:, valid].mean()
            yield np.where(valid, clean, filling), np.where(valid, scored, filling), valid
    if not found:
        raise ValueError(f"{score} has nothing to score: no pixel is finite in both images.")


def _pixels(frame: Any) -> Planes:
    """A frame as floats, with NaN where it is masked."""
    return np.ma.filled(np.asanyarray(frame, np.float64), np.nan)


def _checked(array: Any, name: str) -> Any:
    """`array` as something with a shape; a lazy array stays lazy."""
    if not isinstance(getattr(array, "dtype", None), np.dtype):
        array = np.asarray(array)
    if array.dtype.kind not in "uif":
        raise TypeError(f"The {name} must hold integers or floats; got {array.dtype}.")
    if len(array.shape) < 2 or 0 in array.shape:
        raise ValueError(f"The {name} must be a frame or a stack; got shape {tuple(array.shape)}.")
    return array
