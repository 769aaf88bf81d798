"""A noise model beside the measurements that it should agree with."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks import bayer as mosaic
from napari_nlpca._stacks.arrays import Watched
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.noise import channel_models, frames_of, sample

_SMALLEST_REACH = 3
_FAINTEST = 0.05


@dataclasses.dataclass(frozen=True)
class Examination:
    """One channel's model, and the variance that was measured at some levels."""

    model: NoiseModel
    levels: NDArray[np.float64]
    variances: NDArray[np.float64]

    def curve(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The model's variance, over the measured levels or else its first thousand photons."""
        dark = self.model.offset or 0.0
        ends = self.levels if len(self.levels) else [dark, dark + 1000 * (self.model.gain or 0.255)]
        levels = np.linspace(min(ends), max(ends), 100)
        return levels, self.model.variance(levels)

    def correlation(self) -> NDArray[np.float64]:
        """The noise's autocorrelation, in a square that holds all of it that can be seen."""
        own = np.ones((1, 1)) if self.model.correlation is None else self.model.correlation
        lags = np.argwhere(np.abs(own) > _FAINTEST) - np.array(own.shape) // 2
        reach = max(_SMALLEST_REACH, int(np.abs(lags).max()))
        rows, cols = (slice(side // 2, side // 2 + 2 * reach + 1) for side in own.shape)
        return np.pad(own, reach)[rows, cols]


def examine(
    image: Any,
    layout: Layout,
    given: Sequence[NoiseModel] = (),
    *,
    kind: str = "auto",
    draw_mask: Callable[[], NDArray[np.bool_]] | None = None,
    bayer: bool = False,
    progress: Progress,
) -> list[Examination]:
    """For each channel, its `given` model or else a fitted one, and what the image says to it."""
    from napari_nlpca._estimation.estimate import measure_variance
    from napari_nlpca._stacks.structured import without_structure

    mask = None if draw_mask is None else draw_mask()
    if mask is not None and not mask.any():
        raise ValueError("The region covers no pixel of the image. Draw or paint on the image.")
    if bayer:
        mosaic.check_mosaic(layout)
    models = list(given) * (layout.channels if len(given) == 1 else 1) or channel_models(
        image, layout, None, kind=kind, mask=mask, bayer=bayer, progress=progress
    )
    findings = []
    for channel, model in enumerate(models):
        progress(channel, len(models))
        frames, masks = frames_of(sample(image, layout, channel, mask=mask), bayer=bayer)
        frames = without_structure(frames, model)
        findings.append(Examination(model, *measure_variance(frames, model, masks=masks)))
    return findings


def calibrate(flats: Sequence[Any], darks: Any, progress: Progress) -> NoiseModel:
    """`calibrate_camera` for layers' arrays. A 4-D array holds one stack for each light level."""
    from napari_nlpca._estimation.calibration import calibrate_camera

    def reading() -> None:
        progress(0, 1)

    stacks = [
        Watched(array, level, reading) for array in flats for level in np.ndindex(array.shape[:-3])
    ]
    return calibrate_camera(stacks, Watched(darks, (), reading))
