"""The settings file, which a widget saves and `nlpca denoise --settings` runs.

It is one JSON object. `format` and `version` are required; any other key may be left out, and
then has the default of the argument of `denoise` with the same name.

| Key | Value |
| --- | --- |
| `format` | `"napari-nlpca settings"` |
| `version` | `2`, or `1`, which has no `joint`. A higher one is refused: upgrade to read it. |
| `method` | A method's name, such as `"acva"` |
| `parameters` | An object with those of the method's parameters that override the preset |
| `preset` | `"fast"`, `"balanced"` or `"best"` |
| `strength` | A number from 0 to 100 |
| `noise` | `null` (estimate it), a sigma, a noise model as in its own file, or a list of these |
| `axes` | One letter an axis, such as `"TZCYX"`, or `null` to take them from the image |
| `neighbors` | A whole number from 0 to 16 |
| `joint` | The letters of the axes to denoise together, such as `"TZ"`; `""` is frame by frame |
| `bayer`, `hot_pixels` | `true` or `false` |
| `dtype` | `"float32"` or `"same"` |

A list in `noise` has one sigma or model for each channel. Files are written as UTF-8. A
byte-order mark, UTF-16 and Windows line endings read the same, and keys and names may be in any
case. An unknown key is refused, with the nearest known one suggested. Nothing in the file is ever
run as code.
"""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import PRESETS, Method, parameters
from napari_nlpca._noise.model import NoiseModel, from_dict, to_dict
from napari_nlpca._stacks.axes import check_axes, check_joint
from napari_nlpca._stacks.limits import MAX_NEIGHBORS, MAX_STRENGTH, check_count
from napari_nlpca._stacks.noise import Noise, check_noise
from napari_nlpca._text import check_header, choose, load_json, save_json, shown, spelt

FORMAT = "napari-nlpca settings"
VERSION = 2
DTYPES = ("float32", "same")


@dataclasses.dataclass(frozen=True, init=False)
class Settings:
    """Everything that decides a result, apart from the image. See `denoise` for the meanings.

    Arguments are checked and put in one form: `method` is always a parameter object, names are in
    their canonical case, and `noise` for several channels is a tuple.
    """

    method: Method
    preset: str
    strength: float
    noise: float | NoiseModel | tuple[float | NoiseModel, ...] | None
    axes: str | None
    neighbors: int
    joint: str
    bayer: bool
    hot_pixels: bool
    dtype: str

    def __init__(
        self,
        method: str | Method = "acva",
        *,
        preset: str = "balanced",
        strength: float = 1.0,
        noise: Noise = None,
        axes: str | None = None,
        neighbors: int = 0,
        joint: str = "",
        bayer: bool = False,
        hot_pixels: bool = False,
        dtype: str = "float32",
    ) -> None:
        vars(self).update(
            method=_method(method),
            preset=choose(preset, PRESETS, "preset"),
            strength=_strength(strength),
            noise=check_noise(noise),
            axes=None if axes is None else check_axes(axes),
            neighbors=check_count(neighbors, "neighbors", 0, MAX_NEIGHBORS),
            joint=check_joint(joint),
            bayer=_flag(bayer, "bayer"),
            hot_pixels=_flag(hot_pixels, "hot_pixels"),
            dtype=_dtype(dtype),
        )
        if self.joint and self.neighbors:
            raise ValueError(
                f"joint={joint!r} cannot be combined with neighbors={neighbors}. Keep joint to use "
                "all the frames, or neighbors to limit how far away they may be."
            )

    def keywords(self) -> dict[str, Any]:
        """The arguments for ``denoise(image, **keywords)``."""
        return dict(vars(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings file."""
        save_json(path, {"format": FORMAT, "version": VERSION, **self.to_dict()})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a settings file."""
        return load_json(
            path, lambda c: cls.from_dict(check_header(c, FORMAT, VERSION)), "settings"
        )

    def to_dict(self, *, maps: bool = True) -> dict[str, Any]:
        """The file's content below its header. Without `maps`, digests stand in for a camera's."""

        def encode(noise: object) -> object:
            if isinstance(noise, tuple):
                return [encode(each) for each in noise]
            return to_dict(noise, maps=maps) if isinstance(noise, NoiseModel) else noise

        given = dataclasses.asdict(self.method).items()
        others = {key: value for key, value in vars(self).items() if key not in ("method", "noise")}
        return {
            "method": self.method.name,
            "parameters": {name: value for name, value in given if value is not None},
            **others,
            "noise": encode(self.noise),
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""

        def decode(noise: object) -> object:
            return from_dict(noise) if isinstance(noise, Mapping) else noise

        keys = [field.name for field in dataclasses.fields(cls)]
        values = spelt(content, [*keys, "parameters"], "key")
        method = METHODS[choose(values.pop("method", "acva"), METHODS, "method")]
        given = values.pop("parameters", {})
        if not isinstance(given, Mapping):
            raise ValueError(
                f"parameters must be an object of names and values; got {shown(given)}."
            )
        noise = values.get("noise")
        values["noise"] = list(map(decode, noise)) if isinstance(noise, list) else decode(noise)
        what = f"parameter of {method.title}"
        return cls(method(**spelt(given, parameters(method), what)), **values)


def _method(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be a name or an instance; write {method.__name__}().")
    return METHODS[choose(method, METHODS, "method")]()


def _strength(strength: Any) -> float:
    wanted = f"strength must be a number from 0 to {MAX_STRENGTH:g}; got {shown(strength)}."
    if isinstance(strength, bool) or not isinstance(strength, numbers.Real):
        raise TypeError(wanted)
    if not (strength >= 0 and strength <= MAX_STRENGTH):  # type: ignore[operator]
        raise ValueError(wanted)
    return float(strength)


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {shown(value)}.")
    return bool(value)


def _dtype(dtype: object) -> str:
    if isinstance(dtype, np.dtype) or (isinstance(dtype, type) and issubclass(dtype, np.generic)):
        dtype = np.dtype(dtype).name
    return choose(dtype, DTYPES, "dtype")
