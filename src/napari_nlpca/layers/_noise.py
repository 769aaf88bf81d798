"""A noise model beside the measurements that it should agree with."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._noise.model import NoiseModel, cropped
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks import bayer as mosaic
from napari_nlpca._stacks.arrays import Watched
from napari_nlpca._stacks.axes import ALL, Layout
from napari_nlpca._stacks.noise import channel_models, frames_of, sample

from ._geometry import Box, centre

# The longest side of the middle of a frame whose noise is mapped, and of the picture of that.
_FIELD_SIDE, _FIELD_PICTURE = 2048, 256
_SMALLEST_REACH = 3
_FAINTEST = 0.05


@dataclasses.dataclass(frozen=True)
class Examination:
    """One channel's model, the variance that was measured at some levels, and where it is noisy."""

    model: NoiseModel
    levels: NDArray[np.float64]
    variances: NDArray[np.float64]
    #: The noise's standard deviation across the frame that was shown, at a reduced size.
    field: NDArray[np.float64]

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

    def table(self) -> list[tuple[str, str]]:
        """What a user would want to know of the noise, as names and figures."""
        model = self.model
        rows = [(n.capitalize(), value) for n, value in noise_figures(model) if n != "intercept"]
        if model.kind != "gaussian":
            levels, variances = self.curve()
            for word, end in (("dark", 0), ("bright", -1)):
                rows.append(
                    (f"Noise where {word} ({levels[end]:.4g})", f"{variances[end] ** 0.5:.3g}")
                )
        picture = self.correlation()
        middle = len(picture) // 2
        for way, value in (
            ("across", picture[middle, middle + 1]),
            ("down", picture[middle + 1, middle]),
        ):
            if abs(value) > _FAINTEST:
                rows.append((f"Correlation {way}", f"{value:.2f}"))
        for name, octaves in (("Row noise", model.row_noise), ("Column noise", model.column_noise)):
            if octaves is not None:  # each octave has half the frequencies of the one before
                shares = 0.5 ** np.arange(len(octaves))
                rows.append((name, f"{np.average(octaves**2, weights=shares) ** 0.5:.3g}"))
        amplitudes = [r[:, -1].max() for r in (model.ripples, model.row_ripples) if r is not None]
        if amplitudes:
            rows.append(("Ripple's amplitude", f"{max(amplitudes):.3g}"))
        ends = zip(("Cut off at", "Saturated at"), model.clip, strict=True)
        return rows + [(name, f"{limit:g}") for name, limit in ends if limit is not None]


def examine(
    image: Any,
    layout: Layout,
    given: Sequence[NoiseModel] = (),
    *,
    kind: str = "auto",
    draw_mask: Callable[[], NDArray[np.bool_]] | None = None,
    bayer: bool = False,
    shown: Box,
    progress: Progress,
) -> list[Examination]:
    """For each channel, its `given` model or else a fitted one, and what the image says to it.

    `shown` is the frame whose noise is mapped.
    """
    from napari_nlpca._estimation.estimate import measure_variance
    from napari_nlpca._stacks.structured import without_structure

    mask = None if draw_mask is None else draw_mask()
    if mask is not None and 2 < mask.ndim < len(layout.shape):  # it is for each channel's layer
        mask = np.broadcast_to(mask, layout.shape)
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
        field = _field(image, layout, channel, shown, model, bayer)
        findings.append(Examination(model, *measure_variance(frames, model, masks=masks), field))
    return findings


def _field(
    image: Any, layout: Layout, channel: int, shown: Box, model: NoiseModel, bayer: bool
) -> NDArray[np.float64]:
    from napari_nlpca._pipeline.frame import noise_map

    box, own = centre(shown, layout.axes, _FIELD_SIDE), layout.frame_index(0, channel)
    index = tuple(
        of_channel if layout.axes[place] in "CS" else box[place].start
        for place, of_channel in zip(layout.outer_places, own, strict=True)
    )
    rows, cols = (box[layout.axes.index(letter)] for letter in "YX")
    colour = mosaic.PLANES[0] if bayer else (ALL, ALL)
    frame = layout.read(image, index, rows, cols)[colour]
    sigma = noise_map(frame, cropped(cropped(model, rows, cols), *colour))
    step = -(-max(sigma.shape) // _FIELD_PICTURE)
    return sigma[::step, ::step].copy()


def calibrate(flats: Sequence[Any], darks: Any, progress: Progress) -> NoiseModel:
    """`calibrate_camera` for layers' arrays. A 4-D array holds one stack for each light level."""
    from napari_nlpca._estimation.calibration import calibrate_camera

    def reading() -> None:
        progress(0, 1)

    stacks = [
        Watched(array, level, reading) for array in flats for level in np.ndindex(array.shape[:-3])
    ]
    return calibrate_camera(stacks, Watched(darks, (), reading))


def noise_figures(model: NoiseModel) -> list[tuple[str, str]]:
    """The numbers that define a model, each with its name."""
    figures: dict[str, float | None] = {"gain": model.gain or None}
    if model.kind == "gaussian":
        figures["standard deviation"] = model.intercept**0.5
    elif model.read_noise is not None:
        figures |= {"read noise": model.read_noise, "offset": model.offset}
    elif model.curve is None:
        figures |= {"speckle contrast": model.contrast or None, "intercept": model.intercept}
    return [(name, f"{value:.4g}") for name, value in figures.items() if value is not None]
