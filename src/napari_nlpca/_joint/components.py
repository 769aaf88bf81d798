"""Principal components across an axis: what its images share gathers in a few of them.

The rotation leaves white noise white, so each component is denoised like any other image (Zhuang
and Bioucas-Dias 2018, doi:10.1109/JSTARS.2018.2796570).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from napari_nlpca._joint.work import Floats, Work, binned, spans

_SLAB, _SLAB_OVERLAP = 18, 2  # Fitted: the planes of a volume that are taken together.
_EDGE_MARGIN = 1.05  # Fitted: a component counts above so many times the Marchenko-Pastur edge.
_SAMPLE, _SMALLEST = 2**22, 16
_CLOSE = 0.85  # Fitted: the least correlation at which components beat single planes.
_SCALES = 4
# Derived from the chi-squared distribution: noise passes these in about 1% of images of any size.
_OVERALL_SIGMAS, _CELL, _CELL_POWER, _PER_E_FOLD = 3.5, 4, 3.6, 0.165


def across(
    images: Floats, denoise: Callable[[Floats], Floats], work: Work, *, sparse: bool = False
) -> Floats:
    """`images`, with `denoise` applied to each of their components along the first axis.

    Where few components stand above the noise, the others point anywhere, and would spread what
    one image alone holds too thin to be seen. With `sparse`, what is left is then denoised image
    by image.
    """
    count = len(images)
    if count == 1:
        return denoise(images[0])[None]
    levels = images.mean(axis=tuple(range(1, images.ndim)), keepdims=True, dtype=np.float32)
    rotation, rank = principal(images)
    if sparse and 3 * rank <= count:
        leading = rotation[:rank]
        rest = np.eye(count, dtype=np.float32) - leading.T @ leading
        spread = np.sqrt(np.maximum(np.diag(rest), np.float32(1e-6)))
        rotation, back = (
            np.vstack([leading, rest / spread[:, None]]),
            np.hstack([leading.T, rest * spread]),
        )
    else:
        back = rotation.T
    components = np.tensordot(rotation, images - levels, 1)

    def clean(number: int) -> None:
        components[number] = denoise(components[number])

    if images.ndim == 3:
        work.each(clean, len(components))
    else:  # Each is a stack, which keeps the threads busy and fills the memory by itself.
        for number in range(len(components)):
            clean(number)
    result = np.tensordot(back, components, 1)
    result += levels
    return result


def slabs(noisy: Floats, work: Work) -> Floats:
    """The method on the components of each few frames and planes of a (T, Z, Y, X) array."""
    denoise = functools.partial(component, work=work)
    frames, planes = noisy.shape[:2]
    cuts = spans(planes, max(_SLAB // frames, 2 * _SLAB_OVERLAP), _SLAB_OVERLAP)
    result = np.zeros_like(noisy)
    for at, weights in cuts:
        slab = noisy[:, at]
        clean = across(slab.reshape(-1, *slab.shape[2:]), denoise, work.part(1 / len(cuts)))
        result[:, at] += clean.reshape(slab.shape) * weights[:, None, None]
    return result


def are_close(planes: Floats) -> bool:
    """Whether the scene's detail is much the same from one plane to the next, or too faint."""
    covariance = detail_covariance(planes)[0]
    signal = np.diag(covariance).mean() - 1
    return bool(signal <= 1 or np.diag(covariance, 1).mean() >= _CLOSE * signal)


def component(image: Floats, work: Work) -> Floats:
    """The method's estimate of an image about 0, which costs nothing if it is only noise."""
    return work.image(image) if has_structure(image) else np.zeros_like(image)


def has_structure(image: Floats) -> bool:
    """Whether an image has more power than noise about 0, at some scale, overall or somewhere."""
    for _ in range(_SCALES):
        power = np.square(image)
        if power.mean() > 1 + _OVERALL_SIGMAS * math.sqrt(2 / power.size):
            return True
        if min(image.shape) < 2 * _CELL:
            break
        limit = _CELL_POWER + _PER_E_FOLD * math.log(max(power.size / 128**2, 1))
        if ndimage.uniform_filter(power, _CELL, mode="wrap").max() > limit:
            return True
        image = binned(image)
    return False


def principal(images: Floats) -> tuple[Floats, int]:
    """The principal directions as rows, the strongest first, and how many stand above the noise."""
    covariance, samples = detail_covariance(images)
    powers, directions = np.linalg.eigh(covariance)
    edge = _EDGE_MARGIN * (1 + math.sqrt(len(images) / samples)) ** 2
    return directions.T[::-1].astype(np.float32), max(int(np.count_nonzero(powers > edge)), 1)


def detail_covariance(images: Floats) -> tuple[NDArray[np.float64], float]:
    """The covariance of the steps between bins of 2 to 8 pixels, and its number of samples.

    Coarser structure is easy to denoise in any basis, and finer is mostly noise. White noise of
    variance 1 adds the identity.
    """
    level = images.reshape(len(images), -1, *images.shape[-2:])
    level = level[:, :: level[0].size // _SAMPLE + 1]
    covariances: list[NDArray[np.float64]] = []
    rarity = []
    while not covariances or (len(covariances) < 3 and min(level.shape[-2:]) >= _SMALLEST):
        level = binned(level) if min(level.shape[-2:]) >= 4 else level
        steps = np.hstack([np.diff(level, axis=axis).reshape(len(images), -1) for axis in (-2, -1)])
        rarity.append(1 / level[0].size)
        covariances.append((steps @ steps.T).astype(np.float64) * rarity[-1] / 4)
    return np.mean(covariances, axis=0), len(rarity) ** 2 / sum(rarity)
