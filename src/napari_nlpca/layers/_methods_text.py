"""A run as a paragraph for a paper, which names the steps that it took.

It follows `_pipeline.frame.denoise_frame` and `_joint.block.denoise_block`. A step that the noise
models rule out is left out, and one that each frame decides for itself is given with its condition.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from napari_nlpca import __version__
from napari_nlpca._methods.base import cited_doi, filled
from napari_nlpca._noise.model import NoiseModel, map_shape
from napari_nlpca._stacks.plan import blocks_of

from ._noise import noise_figures
from ._reproduce import each_noise
from ._run import Order

_ESTIMATOR = "Foi et al., doi:10.1109/TIP.2008.2001399"
_INVERSE = "Mäkitalo and Foi, doi:10.1109/TIP.2012.2202675"
_BINNING = "Azzari and Foi, doi:10.1109/LSP.2016.2580600"
_SPIKES = "van Dokkum, doi:10.1086/323894"
_COMPONENTS = "Zhuang and Bioucas-Dias, doi:10.1109/JSTARS.2018.2796570"
_LOW_RANK = "Buchanan et al., doi:10.1101/334706"
_AXES = {"T": "time points", "Z": "planes", "C": "channels", "S": "colours"}


def as_methods_text(order: Order, estimated: Sequence[NoiseModel] = ()) -> str:
    """`estimated` are the models that a run of `order` found."""
    settings = order.settings
    method = settings.method
    values = dataclasses.asdict(filled(method, settings.preset)).items()
    listed = ", ".join(f"{name.replace('_', ' ')} {v:g}" for name, v in values if v is not None)
    models = [
        each if isinstance(each, NoiseModel) else NoiseModel.gaussian(each)
        for each in each_noise(settings)
    ] or list(estimated)
    paper = method.citation.rstrip(".") + (f", doi:{doi}" if (doi := cited_doi(method)) else "")
    opening = (
        f"Images were denoised with {method.title} ({paper}) "
        f"as implemented in napari-nlpca {__version__}, with the "
        f"'{settings.preset}' preset ({listed}) and a strength of {settings.strength:g}."
    )
    if not settings.strength:
        return f"{opening} That leaves them as they were."
    blocks = blocks_of(order.layout, settings)
    rounded = ", rounded to the input's data type" if settings.dtype == "same" else ""
    sentences = [
        opening,
        *_noise(order, models, together=blocks is not None),
        *_preparation(order, models),
        *(
            _frame_by_frame(order, models)
            if blocks is None
            else _together(order, models, blocks.joint)
        ),
        f"Intensities were kept in their original units{rounded}.",
    ]
    return " ".join(sentences)


def _noise(order: Order, models: Sequence[NoiseModel], together: bool) -> Iterator[str]:
    measured = order.settings.noise is None or all(model.adaptive for model in models)
    how = f"estimated from the images (after {_ESTIMATOR})" if measured else "set beforehand"
    apart = " for each channel" * (len(models) > 1 or (measured and order.layout.channels > 1))
    found = "; ".join(map(_noise_in_words, models))
    yield f"The noise model was {how}{apart}" + (f": {found}." if found else ".")
    if measured or any(model.adaptive for model in models):
        source = "differences along the stack" if together else "each frame"
        yield f"Its changes with place and frame were measured in {source} and evened out."
        if not together:
            yield "Any streaks of noise along rows or columns were whitened."


def _preparation(order: Order, models: Sequence[NoiseModel]) -> Iterator[str]:
    """The steps before the filter. Without `models`, those that may have been needed."""

    def step(needed: Callable[[NoiseModel], object], sentence: str) -> Iterator[str]:
        count = sum(bool(needed(model)) for model in models)
        if count == len(models) > 0:
            yield sentence
        elif count or not models:
            yield f"Where the noise called for it, {sentence[0].lower()}{sentence[1:]}"

    if order.settings.bayer:
        yield "The four planes of the colour mosaic were denoised separately."
    if any(map(map_shape, models)):
        yield "The camera's fixed pattern was subtracted, and its noisiest pixels were damped."
    yield from step(
        lambda m: m.row_noise is not None or m.column_noise is not None,
        "Offsets of whole rows or columns were estimated in each frame and subtracted.",
    )
    yield from step(
        lambda m: m.ripples is not None or m.row_ripples is not None,
        "Periodic ripple was fitted in each frame and subtracted.",
    )
    if order.settings.hot_pixels:
        yield f"Hot pixels and small spikes were replaced (after {_SPIKES})."
    yield from step(
        _counts_photons,
        "The variance was stabilised with the generalised Anscombe transform, which was later "
        f"undone by its unbiased inverse ({_INVERSE}).",
    )
    if any(model.curve is not None or model.contrast for model in models):
        yield from step(
            lambda m: m.curve is not None or m.contrast,
            "The variance was stabilised with a transform derived from the noise model, which was "
            "later undone with a correction for bias.",
        )
    yield from step(
        lambda m: m.correlation is not None,
        "Spatially correlated noise was whitened in the cosine transform domain.",
    )


def _frame_by_frame(order: Order, models: Sequence[NoiseModel]) -> Iterator[str]:
    if not models or any(map(_counts_photons, models)):
        yield (
            "Frames with few photons a pixel were also denoised after 2 x 2 binning, up to three "
            f"times over, and that estimate guided the finer one (after {_BINNING})."
        )
    yield (
        "Similar patches within a frame were grouped and filtered by their principal components, "
        "and fine detail far fainter than the noise was smoothed away. "
        "Where the noise was correlated or the scene smooth, up to three coarser scales were "
        "denoised too and supplied the lowest frequencies."
    )
    yield "The flux of isolated spots and the means of large regions were restored from the data."
    if order.settings.neighbors and order.layout.frames > 1:
        yield (
            f"Up to {order.settings.neighbors} frame(s) on each side were then registered to each "
            "frame and averaged with it where they agreed within the noise, and that average was "
            "denoised in the same way."
        )
    elif order.layout.frames > 1:
        yield "Each frame was processed on its own."


def _together(order: Order, models: Sequence[NoiseModel], joint: str) -> Iterator[str]:
    title = order.settings.method.title
    yield (
        f"The {' and '.join(_AXES[letter] for letter in joint)} were denoised together as far as "
        "they showed the same structures. Others were denoised singly; for a mere pair, or very "
        "few photons, the two results were mixed."
    )
    if any(model.adaptive for model in models) or order.settings.noise is None:
        yield "Any noise pattern that they all shared was estimated from their mean and subtracted."
    if "Z" in joint and "T" not in joint:
        yield "Jumps between planes were compensated for the filter, and undone afterwards."
    if "T" in joint:
        yield (
            "Drift and jitter were compensated, the mean over time was denoised, and each frame "
            "was later returned to where it was recorded."
        )
    low_rank = f" and, for long movies, in local tiles after {_LOW_RANK}" * ("T" in joint)
    yield (
        "The data were decomposed into principal components across those axes (after "
        f"{_COMPONENTS}{low_rank}), whose images were denoised with {title}."
    )
    if set(joint) & set("TZ"):
        yield (
            "Where structure remained, the estimate was refined by clustering three-dimensional "
            "patches and filtering each cluster by its principal components."
        )
    yield (
        "Significant spots and events that the filter had dimmed, and the means of large regions, "
        "were restored from the data."
    )


def _counts_photons(model: NoiseModel) -> bool:
    return bool(model.gain) and model.curve is None and not model.contrast


def _noise_in_words(model: NoiseModel) -> str:
    kind = {
        "gaussian": "Gaussian noise",
        "poisson-gaussian": "Poisson-Gaussian noise",
        "speckle": "speckle",
    }.get(model.kind, "noise whose variance is a smooth function of the intensity")
    figures = ", ".join(" ".join(pair) for pair in noise_figures(model))
    correlated = "" if model.correlation is None else "spatially correlated "
    maps = "" if map_shape(model) is None else " with per-pixel calibration maps"
    return f"{correlated}{kind}{f' ({figures})' if figures else ''}{maps}"
