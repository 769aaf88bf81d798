"""One noise model for each channel, from what the user gave or from a sample of its frames."""

from __future__ import annotations

import dataclasses
import itertools
import math
import numbers
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import KINDS, NoiseModel, cropped, is_structured, map_shape
from napari_nlpca._parallel.pool import map_tasks, side_by_side
from napari_nlpca._parallel.progress import Progress, stage
from napari_nlpca._stacks import bayer as mosaic
from napari_nlpca._stacks.arrays import warn
from napari_nlpca._stacks.axes import FrameIndex, Layout
from napari_nlpca._text import choose, shown

Noise = float | NoiseModel | Sequence[float | NoiseModel] | None

#: Fitted, for speed: the most pixels of a channel that an estimate uses, and in how many crops.
SAMPLE_PIXELS = 2**21
SAMPLE_CROPS = 64
# Fitted likewise: the side of the crops that are cut from frames too large to use whole.
_CROP = 512
# Fitted likewise: blank crops are passed over, until this many times the sample has been read.
_PATIENCE = 4
_NOTABLE_CLIPPING = 0.01  # Fitted: a smaller share of pixels hardly changes a mean.
# Derived: the steps of the R2 sequence, which covers a square evenly however soon it stops.
_STEPS = (0.7548776662466927, 0.5698402909980532)
_GOLDEN = 0.6180339887498949


class ClippingWarning(UserWarning):
    """A notable share of a channel's pixels lies at an end of the detector's range."""

    channel = 0
    #: How much lies at the upper end, in words; nothing if it is little.
    saturated = ""


@dataclasses.dataclass(frozen=True)
class Crop:
    """A frame, or a part of one, that was read to stand for its channel."""

    frame: FrameIndex
    rows: slice
    cols: slice
    pixels: NDArray[Any]
    mask: NDArray[np.bool_] | None

    @property
    def values(self) -> NDArray[Any]:
        """The finite pixels inside the mask."""
        finite = np.isfinite(self.pixels)
        return self.pixels[finite if self.mask is None else finite & self.mask]

    @property
    def varies(self) -> bool:
        values = self.values
        return bool(values.size and values.min() < values.max())


def check_noise(noise: object) -> float | NoiseModel | tuple[float | NoiseModel, ...] | None:
    """The `noise` argument with numbers as floats and a sequence as a tuple."""
    if noise is None:
        return None
    if isinstance(noise, np.ndarray) and noise.ndim <= 1:
        noise = noise.tolist()
    if isinstance(noise, list | tuple) and noise:
        return tuple(map(_check_one, noise))
    return _check_one(noise)


def _check_one(noise: object) -> float | NoiseModel:
    if isinstance(noise, NoiseModel):
        return noise
    if isinstance(noise, bool) or not isinstance(noise, numbers.Real):
        raise TypeError(
            "noise must be None (estimate it), a Gaussian sigma, a NoiseModel, or a list with a "
            f"sigma or model for each channel; got {shown(noise)}."
        )
    NoiseModel.gaussian(noise)  # type: ignore[arg-type]  # refuses what is no sigma
    return float(noise)


def channel_models(
    image: Any,
    layout: Layout,
    noise: Noise,
    *,
    kind: str = "auto",
    mask: Any = None,
    bayer: bool = False,
    mention_spikes: bool = False,
    workers: int | None = None,
    progress: Progress | None = None,
) -> list[NoiseModel]:
    """The model of each channel: `noise` if it is given, else one of `kind` fitted inside `mask`.

    With `mention_spikes`, a warning says if they dominate. No file is read only to find that out.
    `progress` is called with ``(0, 1)`` while an estimate runs, so that it can stop it.
    """
    given = check_noise(noise)
    if given is not None:
        models = _given_models(given, layout)
        if mention_spikes and isinstance(image, np.ndarray):
            middles = (_middle(image, layout, channel) for channel in range(layout.channels))
            _warn_of_spikes(
                [_has_spikes(*each, bayer) for each in zip(middles, models, strict=True)]
            )
        return models
    kind = choose(kind, ("auto", *KINDS), "kind of noise")
    if bayer and kind == "auto":  # A mosaic is a sensor's raw counts.
        kind = "poisson-gaussian"
    reading = threading.Lock()

    def estimate(channel: int, _: object) -> tuple[NoiseModel, list[str], bool]:
        from napari_nlpca._estimation.estimate import fit_noise
        from napari_nlpca._pipeline.sensor import without_spikes
        from napari_nlpca._stacks import structured

        with reading:
            crops = sample(image, layout, channel, mask=mask)
        frames, masks = frames_of(crops, bayer=bayer)
        # Most stacks have no structured noise, so the fit does not wait to be told.
        model, structure = side_by_side(
            lambda: fit_noise(frames, kind=kind, masks=masks),
            lambda: structured.structure_of(crops, bayer=bayer),
        )
        if not bayer:
            with reading:
                structure = structured.with_steady_lines(structure, image, layout, channel)
        if is_structured(structure):
            frames = structured.without_structure(frames, structure)
            model = fit_noise(frames, kind=kind, masks=masks)
        if spiked := _has_spikes(crops[len(crops) // 2], model, bayer):
            # Spikes of several pixels would pass for correlated noise.
            model = fit_noise([without_spikes(f, model) for f in frames], kind=kind, masks=masks)
        model = structured.with_structure(model, structure)
        return model, _clipping(crops, model), spiked and mention_spikes

    channels = range(layout.channels)
    found = map_tasks(estimate, channels, workers=workers, progress=stage(progress, 0, 0, 1))
    for channel, (_, clipping, _) in enumerate(found):
        if any(clipping):
            warning = ClippingWarning(
                f"{f'Channel {channel}' if len(found) > 1 else 'The image'} is clipped: "
                f"{' and '.join(filter(None, clipping))}. The noise estimate allows for the "
                "clipping, but the intensities beyond it were not recorded, so do not measure "
                "them there."
            )
            warning.channel, warning.saturated = channel, clipping[1]
            warn(warning)
    _warn_of_spikes([spiked for _, _, spiked in found])
    return [model for model, _, _ in found]


def frames_of(
    crops: Sequence[Crop], *, bayer: bool
) -> tuple[list[NDArray[np.float64]], list[NDArray[np.bool_]] | None]:
    """The frames and the masks that an estimate takes."""
    frames = [crop.pixels.astype(np.float64, order="C") for crop in crops]
    masks = [crop.mask for crop in crops if crop.mask is not None]
    if bayer:
        frames, masks = mosaic.pooled(frames), masks and mosaic.pooled(masks)
    return frames, masks or None


def _middle(image: Any, layout: Layout, channel: int) -> Crop:
    frame = layout.frame_index(layout.frames // 2, channel)
    rows, cols = map(_central, layout.frame_shape)
    return Crop(frame, rows, cols, layout.read(image, frame, rows, cols), None)


def _central(side: int) -> slice:
    start = max(side - _CROP, 0) // 2
    return slice(start, start + _CROP)


def _has_spikes(crop: Crop, model: NoiseModel, bayer: bool) -> bool:
    from napari_nlpca._pipeline.sensor import has_spikes

    pixels, model = crop.pixels, cropped(model, crop.rows, crop.cols)
    rows, cols = map(_central, pixels.shape)
    for part in ((rows, cols), *mosaic.PLANES[:bayer]):
        pixels, model = pixels[part], cropped(model, *part)
    return has_spikes(pixels, model)


def _warn_of_spikes(spiked: Sequence[bool]) -> None:
    for channel in np.flatnonzero(spiked):
        warn(
            f"{f'Channel {channel}' if len(spiked) > 1 else 'The image'} has hot pixels or spikes "
            "that outweigh its noise, and they are kept. Unless they are real objects, remove "
            'them with hot_pixels=True (--hot-pixels, or "Remove hot pixels" in napari).'
        )


def _clipping(crops: Sequence[Crop], model: NoiseModel) -> list[str]:
    """How much of a sample is clipped at each end, in words; nothing where it is too little."""
    findings = ["", ""]
    for end, (limit, word) in enumerate(zip(model.clip, ("cut off", "saturated"), strict=True)):
        if limit is not None:
            share = np.mean([np.mean(crop.values == limit) for crop in crops if crop.varies])
            if share > _NOTABLE_CLIPPING:
                findings[end] = f"{share:.0%} of its pixels are {word} at {limit:g}"
    return findings


def _given_models(
    given: float | NoiseModel | tuple[float | NoiseModel, ...], layout: Layout
) -> list[NoiseModel]:
    each = given if isinstance(given, tuple) else (given,) * layout.channels
    if len(each) != layout.channels:
        raise ValueError(
            f"noise has {len(each)} entries, but an image of shape {layout.shape} with axes "
            f"{layout.axes} has {layout.channels} channel{'s' * (layout.channels > 1)}. Give one "
            "for each channel or a single one for all, and mark the channel axis with C in axes."
        )
    models = [one if isinstance(one, NoiseModel) else NoiseModel.gaussian(one) for one in each]
    for model in models:
        if map_shape(model) not in (None, layout.frame_shape):
            raise ValueError(
                f"The noise model has per-pixel maps of shape {map_shape(model)}, but the frames "
                f"have shape {layout.frame_shape}. Calibrate with the same region of the sensor."
            )
    return models


def sample(
    image: Any, layout: Layout, channel: int, *, mask: Any = None, most: int = SAMPLE_CROPS
) -> list[Crop]:
    """Crops of one shape from all over a channel, in pairs of consecutive frames if it has them.

    The choice depends only on the layout, the mask and which crops are blank, and the reading is
    bounded however large the image. `mask` has the shape of a frame or of the image.
    """
    area = _Area(layout, mask)
    pair = 2 if layout.frames > 1 else 1
    shape = area.shape
    if pair * math.prod(shape) > SAMPLE_PIXELS:
        rows = min(shape[0], max(_CROP, _CROP**2 // shape[1]))
        shape = rows, min(shape[1], _CROP**2 // rows)
    wanted = min(most, SAMPLE_PIXELS // math.prod(shape)) // pair
    groups: list[list[Crop]] = []
    blank: list[Crop] = []
    for frames, rows_, cols in itertools.islice(area.places(channel, shape), _PATIENCE * wanted):
        group = [
            Crop(f, rows_, cols, layout.read(image, f, rows_, cols), area.mask(f, rows_, cols))
            for f in frames
        ]
        if any(crop.varies for crop in group):
            groups.append(group)
        else:
            blank = blank or group
        if len(groups) == wanted:
            break
    groups.sort(key=lambda group: (-len(group), group[0].frame))
    return list(itertools.chain(*groups)) or blank


class _Area:
    """The frames, and the box within them, that a sample may come from."""

    def __init__(self, layout: Layout, mask: Any) -> None:
        self._layout = layout
        self._mask = None if mask is None else np.asarray(mask)
        self._marked: NDArray[np.bool_] | None = None  # for each frame, whether the mask is in it
        self._origin, self.shape = (0, 0), layout.frame_shape
        if self._mask is not None:
            self._restrict(self._mask)

    def _restrict(self, mask: NDArray[Any]) -> None:
        layout = self._layout
        inner = tuple(place for place, axis in enumerate(layout.axes) if axis in "YX")
        frame_shape = tuple(layout.shape[place] for place in inner)
        if mask.dtype.kind not in "bui":
            raise TypeError(f"mask must be boolean or integer labels; got type {mask.dtype}.")
        if mask.shape not in (frame_shape, layout.shape):
            raise ValueError(
                f"mask must have the shape of a frame, {frame_shape}, or of the image, "
                f"{layout.shape}; got {mask.shape}."
            )
        if mask.ndim > 2:
            self._marked = np.asarray(mask.any(axis=inner))
            mask = np.asarray(mask.any(axis=tuple(set(range(mask.ndim)) - set(inner))))
        rows, cols = (np.flatnonzero(layout.oriented(mask).any(axis=axis)) for axis in (1, 0))
        if not rows.size:
            raise ValueError("mask selects no pixel. Make it true where the noise is measured.")
        self._origin = int(rows[0]), int(cols[0])
        self.shape = int(rows[-1] - rows[0] + 1), int(cols[-1] - cols[0] + 1)

    def mask(self, frame: FrameIndex, rows: slice, cols: slice) -> NDArray[np.bool_] | None:
        if self._mask is None:
            return None
        if self._mask.ndim == 2:
            return self._layout.oriented(self._mask)[rows, cols] != 0
        return self._layout.read(self._mask, frame, rows, cols) != 0

    def places(
        self, channel: int, shape: tuple[int, int]
    ) -> Iterator[tuple[list[FrameIndex], slice, slice]]:
        """Places that never overlap, in an order that spreads over time and over the frame."""
        pairs: Sequence[int] = range(self._layout.pairs)
        if (marked := self._marked) is not None:
            pairs = [n for n in pairs if any(marked[f] for f in self._layout.pair(n, channel))] or [
                0
            ]
        grid = (len(pairs), self.shape[0] // shape[0], self.shape[1] // shape[1])
        for pair, *cell in _spread(grid):
            # Crops start on even pixels, where a Bayer mosaic's pattern begins.
            top, left = (
                origin + (place * (side - length) // max(count - 1, 1)) // 2 * 2
                for origin, place, side, length, count in zip(
                    self._origin, cell, self.shape, shape, grid[1:], strict=True
                )
            )
            frames = self._layout.pair(pairs[pair], channel)
            yield frames, slice(top, top + shape[0]), slice(left, left + shape[1])


def _spread(grid: tuple[int, int, int]) -> Iterator[tuple[int, ...]]:
    """The cells of a 3-D grid, each once, so that the first few already lie far apart."""
    seen: set[tuple[int, ...]] = set()
    for step in range(64 * SAMPLE_CROPS * _PATIENCE):
        cell = tuple(
            int((0.5 + step * stride) % 1 * count)
            for stride, count in zip((_GOLDEN, *_STEPS), grid, strict=True)
        )
        if cell not in seen:
            seen.add(cell)
            yield cell
        if len(seen) == math.prod(grid):
            return
