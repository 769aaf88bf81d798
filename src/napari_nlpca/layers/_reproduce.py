"""An order as lines of Python, and as a command."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import json
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import platformdirs
from napari.layers import Image

from napari_nlpca._methods.base import Method
from napari_nlpca._noise.model import NoiseModel, to_dict
from napari_nlpca._stacks.settings import Settings

from ._geometry import pixels
from ._header import address_of, header_of
from ._roles import sources_of
from ._run import Order

# What neither cmd nor PowerShell reads as anything but text.
_PLAIN_ON_WINDOWS = re.compile(r"--[a-z-]+|-o|[\w.][\w.:\\/+-]*", re.ASCII)
# What PowerShell still reads between double quotes, of which it knows the typographic ones too.
_LIVE_IN_POWERSHELL = re.compile('[$`"\u201c\u201d\u201e]')


def models_folder() -> Path:
    """Where noise models that copied text refers to are kept, each named after its content."""
    return platformdirs.user_data_path("napari-nlpca", appauthor=False) / "noise-models"


def as_python(runs: Sequence[tuple[Sequence[str], Order]]) -> str:
    """Lines for napari's console that add the same layers, for the layers with these names."""
    body = ["viewer = napari.current_viewer()"]
    for names, order in runs:
        body += _python_run(names, order)
    head = ["import napari"]
    if any(_given(o.settings.method) or _has_model(o.settings) for _, o in runs):
        head.append("import napari_nlpca as nl")
    used = {"show_results"} | {
        "denoise_channels" if o.stacked else "denoise_layer" for _, o in runs
    }
    used |= {"cluster_layer" for _, order in runs if order.labels}
    head.append(f"from napari_nlpca.layers import {', '.join(sorted(used))}")
    return "\n".join([*head, "", *body, ""])


def _python_run(names: Sequence[str], order: Order) -> list[str]:
    settings = order.settings
    noise = [_python_noise(each) for each in each_noise(settings)]
    shared = [f"axes={order.layout.axes[order.stacked :]!r}"]
    if noise:
        shared.append("noise=noise")
    if order.frame:
        shared.append(f"frame={order.frame[0] if len(order.frame) == 1 else order.frame!r}")
    if order.region:
        shared.append(f"region=viewer.layers[{order.region.name!r}]")

    given = _given(settings.method)
    method = f"nl.{type(settings.method).__name__}({', '.join(_pairs(given))})"
    own = [method if given else repr(settings.method.name), *_pairs(_chosen(settings))]
    if order.store is not None:
        own.append(f"out={str(order.store)!r}")
    labelling = [] if order.max_clusters is None else [f"max_clusters={order.max_clusters}"]
    if "Z" in settings.joint:
        labelling.append("joint='Z'")
    if order.labels_store is not None:
        labelling.append(f"out={str(order.labels_store)!r}")

    found = ", ".join(f"viewer.layers[{name!r}]" for name in names)
    source, function = (
        ("layers", "denoise_channels") if order.stacked else ("layer", "denoise_layer")
    )
    lines = [f"{source} = [{found}]" if order.stacked else f"{source} = {found}"]
    if noise:
        lines.append(f"noise = {noise[0] if len(noise) == 1 else '[' + ', '.join(noise) + ']'}")
    lines += [f"denoised = {function}({source}, {', '.join(own + shared)})"]
    lines += ["show_results(viewer, denoised)"]
    if order.labels:
        lines += [f"clusters = cluster_layer({source}, {', '.join(labelling + shared)})"]
        lines += ["show_results(viewer, clusters)"]
    return lines


def source_file(layers: Sequence[Image], axes: str) -> tuple[Path, str] | None:
    """The file in which the command finds just these pixels, and `axes` in that file's order."""
    first = layers[0]
    address, header = address_of(first), header_of(first)
    if sources_of(first) or address is None or header is None or len(address.paths) > 1:
        return None
    shape, letters = list(pixels(first).shape), list(axes)
    if len(layers) > 1 and (along := re.search("[CS]", header.axes)):
        shape.insert(along.start(), len(layers))
        letters.insert(along.start(), letters.pop(0))
    if tuple(shape) != header.data.shape or len(letters) != len(shape):
        return None
    from napari_nlpca._files import FileError, open_image

    try:
        alone = open_image(address.paths[0]).files == header.files and not address.image
    except FileError:  # it holds several images
        return None
    return (Path(address.paths[0]).resolve(), "".join(letters)) if alone else None


def as_command(order: Order, path: Path, axes: str | None) -> str:
    """The command that does the same to all of the file at `path`, writing new files beside it."""
    suffix = ".ome.tif" if order.store is None else ".ome.zarr"
    words = ["nlpca", "denoise", _operand(path), "-o", _free_name(path, "denoised", suffix)]
    words += settings_words(dataclasses.replace(order.settings, axes=axes))
    if order.labels:
        words += ["--labels", _free_name(path, "clusters", suffix)]
        if order.max_clusters is not None:
            words += ["--max-clusters", str(order.max_clusters)]
    return command_line(words)


def settings_words(settings: Settings) -> list[str]:
    """The options of `nlpca denoise` that stand for `settings`."""
    words = [
        "--method",
        settings.method.name,
        *(["--axes", settings.axes] if settings.axes else []),
    ]
    for name, value in _chosen(settings).items():
        flag = f"--{name.replace('_', '-')}"
        words += [flag] if value is True else [flag, str(value)]
    for name, value in _given(settings.method).items():
        words += ["--set", f"{name}={value!r}"]
    for noise in each_noise(settings):
        words += ["--noise", str(_kept(noise)) if isinstance(noise, NoiseModel) else repr(noise)]
    return words


def command_line(words: Sequence[str]) -> str:
    """`words`, quoted for this system's shell."""
    return " ".join(map(_quoted_for_windows if sys.platform == "win32" else shlex.quote, words))


def shell_for(command: str) -> str:
    """Where `command` can be pasted."""
    return "PowerShell" if sys.platform == "win32" and re.search("[`%]", command) else "a terminal"


def _quoted_for_windows(word: str) -> str:
    """`word` as both cmd and PowerShell read it, where there is such a spelling.

    For $, ` and % there is none. PowerShell's is given, which cmd misreads but does not run.
    """
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    escaped = _LIVE_IN_POWERSHELL.sub(r"`\g<0>", word)
    return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", escaped) + '"'  # else \" would be a quote


def _free_name(source: Path, what: str, suffix: str) -> str:
    stem = re.sub(r"(\.ome)?\.\w+$", "", source.name)
    names = (f"{stem}_{what}{f'_{n}' if n > 1 else ''}{suffix}" for n in itertools.count(1))
    return _operand(next(p for p in map(source.with_name, names) if not os.path.lexists(p)))


def each_noise(settings: Settings) -> tuple[float | NoiseModel, ...]:
    """The sigmas or models that were given."""
    noise = settings.noise
    return () if noise is None else noise if isinstance(noise, tuple) else (noise,)


def _has_model(settings: Settings) -> bool:
    return any(isinstance(each, NoiseModel) for each in each_noise(settings))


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
