"""What the clustering sees of an image: stabilised tiles of all its channels, and a sample."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from napari_nlpca._estimation.blanks import blank_mask, fill_blanks
from napari_nlpca._estimation.field import noise_factor
from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.pool import map_tasks
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._pipeline.local_noise import LocalNoise
from napari_nlpca._pipeline.sensor import RANGE, middle_of, remove_fixed_pattern
from napari_nlpca._pipeline.stabilise import stabiliser
from napari_nlpca._pipeline.structured import remove_structured
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.tiles import Unit, Units, tile_shape, widened, within

#: The side of a patch. It is odd, unlike the paper's 8, so that a label lies on its patch's centre.
PATCH = 7
#: How many patches the clusters are learnt from.
SAMPLE = 12288

_REACH = PATCH // 2
_ALONG_Z = (1, 3, 4, 3, 1)  # The weights of a plane and those beside it, in a volume.
# Tiles are read with a margin that is wide enough to tell padding from clipping.
_MARGIN = 16
_SAMPLED_PIXELS = 2**22
_FEWEST_TILES, _MOST_TILES = 8, 64
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclasses.dataclass(frozen=True)
class Tile:
    """Part of a frame, as (channel, y, x), with half a patch more on each side."""

    values: NDArray[np.float64]
    stable: NDArray[np.float64]
    #: Where any channel holds a measurement; (y, x), without the border.
    live: NDArray[np.bool_]

    @property
    def inner(self) -> NDArray[np.float64]:
        return self.values[:, _REACH:-_REACH, _REACH:-_REACH]


@dataclasses.dataclass(frozen=True)
class PatchSample:
    """Patches from all over an image, as (patch, channel, y, x), as recorded and stabilised."""

    values: NDArray[np.float64]
    stable: NDArray[np.float64]


def without_channels(layout: Layout) -> Layout:
    """The layout of the labels."""
    kept = [place for place, axis in enumerate(layout.axes) if axis not in "CS"]
    return Layout(tuple(layout.shape[p] for p in kept), "".join(layout.axes[p] for p in kept))


def patches(pixels: NDArray[Any]) -> NDArray[Any]:
    """A view of the patches of (channel, y, x) pixels, as (y, x, channel, patch y, patch x)."""
    return np.moveaxis(sliding_window_view(pixels, (PATCH, PATCH), axis=(1, 2)), 0, 2)


class Tiles:
    """An image, cut as its labels will be. Every tile gets the same transform."""

    def __init__(
        self,
        image: Any,
        layout: Layout,
        models: Sequence[NoiseModel],
        joint: str = "",
        *,
        streamed: bool = True,
    ) -> None:
        self._image, self._layout, self.models = image, layout, models
        self.label_layout = without_channels(layout)
        self.units = Units(self.label_layout)
        self.pixels = math.prod(self.label_layout.shape)
        self._depth = self.label_layout.outer_axes.index("Z") if "Z" in joint else None
        # A small image in memory is prepared once for all passes. In a volume, each plane serves
        # several units, which follow each other.
        small = not streamed and self.pixels * len(models) <= _SAMPLED_PIXELS
        kept = None if small else 0 if self._depth is None else len(_ALONG_Z) + 3
        self._plane = functools.lru_cache(kept)(self._plane)  # type: ignore[method-assign]

    def read(self, unit: Unit) -> Tile:
        """A unit's tile. In a volume, it is clustered with the planes beside it blended in."""
        tile = self._plane(unit.number)
        if (axis := self._depth) is None:
            return tile
        planes = self.label_layout.outer_shape[axis]
        sums, weights = np.zeros_like(tile.stable), np.zeros(tile.stable.shape[1:])
        for z, weight in enumerate(_ALONG_Z, unit.frame[axis] - len(_ALONG_Z) // 2):
            if 0 <= z < planes:
                frame = (*unit.frame[:axis], z, *unit.frame[axis + 1 :])
                other = self._plane(self.units.number(frame, unit.rows, unit.cols))
                whole = z == unit.frame[axis] or other.live.all()
                present = weight * (1 if whole else np.pad(other.live, _REACH, "reflect"))
                sums += present * other.stable
                weights += present
        return dataclasses.replace(tile, stable=sums / np.maximum(weights, 1))

    def _plane(self, number: int) -> Tile:
        unit = self.units[number]
        spans = unit.rows, unit.cols
        rows, cols = (
            widened(span, side, _MARGIN)
            for span, side in zip(spans, self._layout.frame_shape, strict=True)
        )
        inner = within(unit.rows, rows), within(unit.cols, cols)
        bordered = tuple(slice(span.start, span.stop + 2 * _REACH) for span in inner)
        height, width = (span.stop - span.start for span in spans)
        shape = len(self.models), height + 2 * _REACH, width + 2 * _REACH
        tile = Tile(np.empty(shape), np.empty(shape), np.zeros((height, width), bool))
        number = int(np.ravel_multi_index((0, *unit.frame), (1, *self.label_layout.outer_shape)))
        for channel, model in enumerate(self.models):
            index = self._layout.frame_index(number, channel)
            values = self._layout.read(self._image, index, rows, cols).astype(np.float64, order="C")
            blank = blank_mask(values)
            if blank.all() and values.min() < values.max():  # Flat shapes with no noise at all.
                blank = ~np.isfinite(values)
            if blank.all():
                values[~np.isfinite(values)] = 0
            elif blank.any():
                values = fill_blanks(values, blank)
            tile.live[...] |= ~blank[inner]
            tile.values[channel] = np.pad(values, _REACH, "reflect")[bordered]
            if not blank.all():
                own = cropped(model, rows, cols)
                values = remove_structured(remove_fixed_pattern(values, own), own, blank)
            stable = values if is_noiseless(model) else stabiliser(model).forward(values)
            if model.adaptive and not (is_noiseless(model) or blank.all()):
                stable = _evened(stable, model)
            tile.stable[channel] = np.pad(stable, _REACH, "reflect")[bordered]
        return tile

    def sample(self, *, workers: int | None, progress: Progress | None) -> PatchSample | None:
        """Patches from a bounded number of tiles, or None if the whole image is blank."""
        total = len(self.units)
        fitting = _SAMPLED_PIXELS // math.prod(tile_shape(self._layout.frame_shape))
        batch = min(max(fitting, _FEWEST_TILES), _MOST_TILES, total)
        # A stride near the golden section visits every tile once, and the first few far apart.
        stride = next(
            s for s in range(round(_GOLDEN * total), total + 1) if math.gcd(s, total) == 1
        )

        def draw(unit: Unit, _: object) -> PatchSample:
            tile = self.read(unit)
            live = np.flatnonzero(tile.live)
            count = min(SAMPLE // batch, len(live))
            chosen = live[
                np.random.default_rng(unit.number).choice(len(live), count, replace=False)
            ]
            at = np.divmod(np.sort(chosen), tile.live.shape[1])
            return PatchSample(patches(tile.values)[at], patches(tile.stable)[at])

        parts: list[PatchSample] = []
        for start in range(0, total, batch):
            units = [
                self.units[n * stride % total] for n in range(start, min(start + batch, total))
            ]
            drawn = map_tasks(draw, units, workers=workers, progress=progress)
            parts += [part for part in drawn if len(part.values)]
            if 2 * len(parts) > batch:  # Otherwise most were blank, so read on.
                break
        if not parts:
            return None
        return PatchSample(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.stable for part in parts]),
        )


def _evened(stable: NDArray[np.float64], model: NoiseModel) -> NDArray[np.float64]:
    """A stabilised frame with its detail scaled down wherever the noise is stronger than 1."""
    centre = middle_of(stable)
    unit = np.clip(stable - centre, -RANGE, RANGE).astype(np.float32)
    factor = np.maximum(noise_factor(unit, model.correlation), 1)
    if factor.max() == 1:
        return stable
    return stable + (LocalNoise(model, factor).even_out(unit) - unit)


def is_noiseless(model: NoiseModel) -> bool:
    """Whether the variance is zero at every level, which leaves nothing to stabilise."""
    if model.curve is not None:
        return not model.curve[1].any()
    return not (model.gain or model.contrast or model.intercept)
