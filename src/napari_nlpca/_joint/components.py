"""Principal components across an axis: what its images share gathers in a few of them.

The rotation leaves white noise white, so each component is denoised like any other image (Zhuang
and Bioucas-Dias 2018, doi:10.1109/JSTARS.2018.2796570).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from napari_nlpca._joint.work import Floats, Work, binned, spans

_SLAB, _SLAB_OVERLAP = 18, 2  # Fitted: the planes of a volume that are taken together.
_SCALES = 4
# Derived from the chi-squared distribution: noise alone passes these in under 1% of images.
_OVERALL_SIGMAS, _CELL, _CELL_POWER = 3.5, 4, 3.6


def across(images: Floats, denoise: Callable[[Floats], Floats], work: Work) -> Floats:
    """`images`, with `denoise` applied to each of their components along the first axis."""
    count = len(images)
    if count == 1:
        return denoise(images[0])[None]
    levels = images.mean(axis=tuple(range(1, images.ndim)), keepdims=True, dtype=np.float32)
    rotation = _rotation(images)
    components = np.tensordot(rotation, images - levels, 1)

    def clean(number: int) -> None:
        components[number] = denoise(components[number])

    if images.ndim == 3:
        work.each(clean, count)
    else:  # Each is a stack, which keeps the threads busy and fills the memory by itself.
        for number in range(count):
            clean(number)
    result = np.tensordot(rotation.T, components, 1)
    result += levels
    return result


def slabs(noisy: Floats, work: Work) -> Floats:
    """The method on the components of each few frames and planes of a (T, Z, Y, X) array."""

    def denoise(image: Floats) -> Floats:
        return work.image(image) if has_structure(image) else np.zeros_like(image)

    frames, planes = noisy.shape[:2]
    cuts = spans(planes, max(_SLAB // frames, 2 * _SLAB_OVERLAP), _SLAB_OVERLAP)
    result = np.zeros_like(noisy)
    for at, weights in cuts:
        slab = noisy[:, at]
        clean = across(slab.reshape(-1, *slab.shape[2:]), denoise, work.part(1 / len(cuts)))
        result[:, at] += clean.reshape(slab.shape) * weights[:, None, None]
    return result


def has_structure(image: Floats) -> bool:
    """Whether an image has more power than noise about 0, at some scale, overall or somewhere."""
    for _ in range(_SCALES):
        power = np.square(image)
        if power.mean() > 1 + _OVERALL_SIGMAS * math.sqrt(2 / power.size):
            return True
        if min(image.shape) < 2 * _CELL:
            break
        if ndimage.uniform_filter(power, _CELL, mode="wrap").max() > _CELL_POWER:
            return True
        image = binned(image)
    return False


def _rotation(images: Floats) -> Floats:
    """The principal directions, as rows, of the detail that is a few pixels across.

    Coarser structure is easy to denoise in any basis, and finer is mostly noise.
    """
    detail = binned(images) if min(images.shape[-2:]) >= 4 else images
    steps = [np.diff(detail, axis=axis).reshape(len(images), -1) for axis in (-2, -1)]
    covariance = sum((each @ each.T).astype(np.float64) for each in steps)
    return np.linalg.eigh(covariance)[1].T[::-1].astype(np.float32)
