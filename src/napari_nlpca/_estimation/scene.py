"""A sample of a channel, cut into the blocks and cells that its noise is measured in."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._estimation import level_function as nlfs
from napari_nlpca._estimation.blanks import fill_blanks
from napari_nlpca._estimation.blocks import Blocks, Floats
from napari_nlpca._estimation.periodogram import Cells
from napari_nlpca._estimation.sampling import Masks, Sample
from napari_nlpca._estimation.spectrum import Spectrum
from napari_nlpca._estimation.variance import Points, measure_roughly
from napari_nlpca._parallel.pool import side_by_side

#: Noise below this share of the image's spread is rounding in single precision. Derived.
NO_NOISE = 1e-5
# Frames whose differences keep this share of the variance of their cells' means show different
# things, as planes far apart do. Fitted by hand, on simulated stacks.
_UNRELATED = 0.1


@dataclasses.dataclass(frozen=True)
class Scene:
    """A sample, with small `blocks` for the variance and larger `cells` for the spectrum."""

    sample: Sample
    blocks: Blocks
    cells: Cells | None

    @classmethod
    def of(cls, frames: Sequence[NDArray[Any]], masks: Masks = None) -> Self | None:
        """None if the frames are blank or constant."""
        sample = Sample.of(frames, masks)
        if sample is None:
            return None
        if not 1e-140 < sample.scale < 1e140:
            raise ValueError(
                f"The image's values spread over {sample.scale:.3g}, and a float cannot hold the "
                "variance of that. Rescale the image."
            )
        return cls(
            sample, *side_by_side(lambda: _blocks(sample.crops), lambda: _cells(sample.crops))
        )

    @property
    def zero(self) -> float:
        """The level that is 0 in the image's units."""
        return -self.sample.centre / self.sample.scale

    def rough_variance(self, level: Floats) -> Floats:
        """A variance that is about proportional to the true one, whatever the correlation."""
        nlf, least = self._rough
        return np.maximum(nlf.variance(level), least)

    def spectrum(self) -> Spectrum | None:
        """The noise's spectrum as single frames show it. None if they are too small."""
        if self.cells is None:
            return None
        return Spectrum.of(self.cells, self.cells.mean_of(self.rough_variance))

    def temporal_spectrum(self) -> Spectrum | None:
        """The same from differences between frames. None unless the scene cancels in them."""
        if self.cells is None or (pairs := self.sample.changes()) is None:
            return None
        means, changes = map(_cells, pairs)
        if means is None or changes is None:
            return None
        if changes.level[changes.valid].var() > _UNRELATED * means.level[means.valid].var():
            return None
        return Spectrum.of(changes, means.mean_of(self.rough_variance))

    def skewness(self, points: Points) -> float:
        """That of the noise, from flat blocks."""
        flat = np.concatenate(points.used)
        pixels = self.blocks.pixels(self.sample.crops, flat[:: len(flat) // 1000 + 1])
        pixels = pixels - pixels.mean(axis=1, keepdims=True, dtype=np.float64)
        pixels /= pixels.std(axis=1, keepdims=True) + NO_NOISE
        return float(np.mean(pixels**2 * pixels)) if pixels.size >= 4096 else 0.0

    @functools.cached_property
    def _rough(self) -> tuple[nlfs.LevelFunction, float]:
        points = measure_roughly(self.blocks)
        lowest = float(np.quantile(points.variance, 0.1))
        least = max(lowest / 2, 0.01 * points.typical(points.variance), NO_NOISE**2)
        return nlfs.choose(points, self.zero), least


def _blocks(crops: Floats) -> Blocks:
    # Scattered NaN or a thin mask may leave room only for smaller blocks.
    live = np.count_nonzero(~np.isnan(crops))
    rows, cols = crops.shape[1:]
    for side in (8, 4, 2):
        blocks = Blocks.of(crops, (min(side, rows), min(side, cols)))
        if len(blocks) * blocks.power.shape[1] > live / 4 and blocks.power.shape[1] > 1:
            return blocks
    raise ValueError(
        f"The noise cannot be estimated from {live} scattered pixels: too few of them form "
        "squares of 2x2 outside the NaN, the padding and the masked-out area. Choose a wider "
        "region, or give the noise."
    )


def _cells(crops: Floats) -> Cells | None:
    blank = np.isnan(crops)
    if blank.any():
        crops = np.nan_to_num(crops)
        for crop, holes in zip(crops, blank, strict=True):
            if holes.any() and not holes.all():
                crop[:] = fill_blanks(crop, holes)
    return Cells.of(crops, blank)
