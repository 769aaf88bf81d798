"""Split a frame into octave bands (Burt and Adelson 1983, doi:10.1109/TCOM.1983.1095851).

The filters are sums of shifted slices, which run several times faster than SciPy's general ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: A 2-D array of float32. NumPy's annotations lose track of that in arithmetic with numbers.
Image = NDArray[Any]


def _edged(image: Image, before: int, after: int) -> Image:
    return np.concatenate([image[:1]] * before + [image] + [image[-1:]] * after)


def smooth(image: Image) -> Image:
    """Blur by (1, 2, 1) / 4 along both axes."""
    for _ in range(2):
        padded = _edged(image, 1, 1)
        pairs = padded[:-1] + padded[1:]
        image = (pairs[:-1] + pairs[1:]).T
    return image / 16


def reduce(image: Image) -> Image:
    """Halve both sides, rounding up, after a blur by (1, 3, 3, 1) / 8."""
    for _ in range(2):
        padded = _edged(image, 1, 1 + len(image) % 2)
        image = (padded[:-3:2] + padded[3::2] + 3 * (padded[1:-2:2] + padded[2:-1:2])).T
    return image / 64


def expand(image: Image, shape: Sequence[int]) -> Image:
    """Undo the halving of `reduce`, to `shape`, by linear interpolation."""
    image = image / 16
    for axis in (1, 0):
        padded = _edged(image.swapaxes(0, axis), 1, 1)
        near = 3 * padded[1:-1]
        image = np.empty((shape[0] if axis == 0 else len(image), shape[1]), np.float32)
        lines = image.swapaxes(0, axis)
        np.add(near, padded[:-2], out=lines[::2])
        np.add(near[: len(lines) // 2], padded[2:][: len(lines) // 2], out=lines[1::2])
    return image


def blur(image: Image, octaves: int) -> Image:
    """What is left of `image` without its `octaves` finest bands."""
    return expand(blur(reduce(image), octaves - 1), image.shape) if octaves else image


def split(image: Image, count: int) -> list[Image]:
    """The `count` finest bands of `image`, the finest first. What is coarser is left out."""
    bands = []
    for _ in range(count):
        coarse = reduce(image)
        bands.append(image - expand(coarse, image.shape))
        image = coarse
    return bands


def join(bands: Sequence[Image]) -> Image:
    """The sum of `bands` at full size."""
    image = bands[-1]
    for band in reversed(bands[:-1]):
        image = band + expand(image, band.shape)
    return image
