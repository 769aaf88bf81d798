"""An order in words: as Python, as a command, and as a paragraph for a paper."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import platformdirs

from napari_nlpca import __version__
from napari_nlpca._methods.base import Method, filled
from napari_nlpca._noise.model import NoiseModel, map_shape, to_dict
from napari_nlpca._stacks.settings import Settings

from ._run import Order

_ESTIMATOR = "Foi et al., doi:10.1109/TIP.2008.2001399"
_INVERSE = "Mäkitalo and Foi, doi:10.1109/TIP.2012.2202675"


def models_folder() -> Path:
    """Where noise models that copied text refers to are kept, each named after its content."""
    return platformdirs.user_data_path("napari-nlpca", appauthor=False) / "noise-models"


def as_python(order: Order, name: str) -> str:
    """Lines for napari's console that add the same layers, for the layer called `name`."""
    settings = order.settings
    noise = [_python_noise(each) for each in _each(settings.noise)]
    shared = [f"axes={order.layout.axes!r}"]
    if noise:
        shared.append("noise=noise")
    if order.frame:
        shared.append(f"frame={order.frame[0] if len(order.frame) == 1 else order.frame!r}")

    given = _given(settings.method)
    method = f"nl.{type(settings.method).__name__}({', '.join(_pairs(given))})"
    own = [method if given else repr(settings.method.name), *_pairs(_chosen(settings))]
    if order.store is not None:
        own.append(f"out={str(order.store)!r}")
    labelling = [] if order.max_clusters is None else [f"max_clusters={order.max_clusters}"]
    if order.labels_store is not None:
        labelling.append(f"out={str(order.labels_store)!r}")

    body = ["viewer = napari.current_viewer()", f"layer = viewer.layers[{name!r}]"]
    if noise:
        body.append(f"noise = {noise[0] if len(noise) == 1 else '[' + ', '.join(noise) + ']'}")
    body.append(f"denoised = viewer.add_layer(denoise_layer(layer, {', '.join(own + shared)}))")
    if order.labels:
        arguments = ", ".join(labelling + shared)
        body.append(f"clusters = viewer.add_layer(cluster_layer(layer, {arguments}))")

    head = ["import napari"]
    if given or any(text.startswith("nl.") for text in noise):
        head.append("import napari_nlpca as nl")
    head.append(f"from napari_nlpca.layers import {'cluster_layer, ' * order.labels}denoise_layer")
    return "\n".join([*head, "", *body, ""])


def as_command(order: Order, path: Path) -> str:
    """The command that does the same to every frame of the file at `path`, writing beside it."""
    settings = order.settings
    stem = re.sub(r"(\.ome)?\.\w+$", "", path.name)
    suffix = ".ome.tif" if order.store is None else ".ome.zarr"
    words = ["nlpca", "denoise", _operand(path)]
    words += ["-o", _operand(path.with_name(f"{stem}_denoised{suffix}"))]
    words += ["--method", settings.method.name, "--axes", order.layout.axes]
    for name, value in _chosen(settings).items():
        flag = f"--{name.replace('_', '-')}"
        words += [flag] if value is True else [flag, str(value)]
    for name, value in _given(settings.method).items():
        words += ["--set", f"{name}={value!r}"]
    for noise in _each(settings.noise):
        words += ["--noise", str(_kept(noise)) if isinstance(noise, NoiseModel) else repr(noise)]
    if order.labels:
        words += ["--labels", _operand(path.with_name(f"{stem}_clusters{suffix}"))]
        if order.max_clusters is not None:
            words += ["--max-clusters", str(order.max_clusters)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def as_methods_text(order: Order, estimated: Sequence[NoiseModel] = ()) -> str:
    """A paragraph for a paper. `estimated` are the models that a run of `order` found."""
    settings = order.settings
    method = settings.method
    values = _given(filled(method, settings.preset)).items()
    listed = ", ".join(f"{name.replace('_', ' ')} {value:g}" for name, value in values)
    sentences = [
        f"Images were denoised with {method.title} ({method.citation.rstrip('.')}, "
        f"doi:{method.doi}) as implemented in napari-nlpca {__version__}, with the "
        f"'{settings.preset}' preset ({listed}) and a strength of {settings.strength:g}."
    ]

    models = [
        each if isinstance(each, NoiseModel) else NoiseModel.gaussian(each)
        for each in _each(settings.noise)
    ] or list(estimated)
    how = "estimated from the images" if settings.noise is None else "set beforehand"
    apart = ", for each channel," if order.layout.channels > 1 else ""
    found = "; ".join(map(_noise_in_words, models))
    sentences.append(
        f"The noise model was {how}{apart}".rstrip(",") + (f": {found}." if found else ".")
    )
    if any(model.kind == "poisson-gaussian" for model in models):
        fitted = f"The fit followed {_ESTIMATOR}. " if settings.noise is None else ""
        sentences.append(
            f"{fitted}The variance was stabilised with the generalised Anscombe transform and "
            f"restored with its unbiased inverse ({_INVERSE})."
        )
    if settings.neighbors:
        sentences.append(
            f"Each frame was fused with up to {settings.neighbors} frame(s) on each side."
        )
    elif order.layout.frames > 1:
        sentences.append("Each frame was processed on its own.")
    if settings.bayer:
        sentences.append("The four planes of the colour mosaic were denoised separately.")
    if settings.hot_pixels:
        sentences.append("Hot pixels were replaced before denoising.")
    rounded = ", in the input's data type" if settings.dtype == "same" else ""
    sentences.append(f"Intensities were kept in their original units{rounded}.")
    return " ".join(sentences)


def noise_figures(model: NoiseModel) -> list[tuple[str, str]]:
    """The numbers of a model, each with its name."""
    figures: dict[str, float | None] = {"gain": model.gain or None}
    if model.kind == "gaussian":
        figures["standard deviation"] = model.intercept**0.5
    elif model.read_noise is not None:
        figures |= {"read noise": model.read_noise, "offset": model.offset}
    elif model.curve is None:
        figures |= {"speckle contrast": model.contrast or None, "intercept": model.intercept}
    return [(name, f"{value:.4g}") for name, value in figures.items() if value is not None]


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


def _given(method: Method) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(method).items() if value is not None}


def _chosen(settings: Settings) -> dict[str, Any]:
    """The preset and the strength, and those of the other plain settings that were changed."""
    usual = Settings().keywords()
    return {
        name: value
        for name, value in settings.keywords().items()
        if name in ("preset", "strength")
        or (name not in ("method", "noise", "axes") and value != usual[name])
    }


def _pairs(values: dict[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in values.items()]


def _each(noise: Any) -> tuple[float | NoiseModel, ...]:
    return () if noise is None else noise if isinstance(noise, tuple) else (noise,)


def _python_noise(noise: float | NoiseModel) -> str:
    if not isinstance(noise, NoiseModel):
        return repr(noise)
    if noise.read_noise is not None and noise.offset is not None:
        numbers = {"gain": noise.gain, "read_noise": noise.read_noise, "offset": noise.offset}
        if noise == NoiseModel.poisson_gaussian(**numbers):
            return f"nl.NoiseModel.poisson_gaussian({', '.join(_pairs(numbers))})"
    return f"nl.NoiseModel.load({str(_kept(noise))!r})"


def _kept(model: NoiseModel) -> Path:
    """The file that holds `model`, written now if need be."""
    digest = hashlib.sha256(json.dumps(to_dict(model, maps=False)).encode()).hexdigest()
    path = models_folder() / f"{digest[:16]}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        model.save(path)
    return path


def _operand(path: Path) -> str:
    """`path`, kept from being read as an option."""
    return f"./{path}" if str(path).startswith("-") else str(path)
