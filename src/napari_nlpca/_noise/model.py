"""The description of a detector's noise that every other part of the package works from."""

from __future__ import annotations

import dataclasses
import math
import numbers
import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from napari_nlpca._noise import model_file
from napari_nlpca._text import choose, load_json, save_json, shown

KINDS = ("gaussian", "poisson-gaussian", "speckle", "curve")
MAX_CURVE_POINTS = 4096
MAX_CORRELATION_SIDE = 129
MAX_RIPPLES = 16
#: Derived: the octaves of row noise reach a period of 64 rows, and so hold 97% of white noise.
OCTAVES = 5
#: The fields that describe noise shared by whole rows, whole columns or the whole frame.
STRUCTURED = (
    "row_noise",
    "column_noise",
    "steady_rows",
    "steady_columns",
    "ripples",
    "row_ripples",
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseModel:
    """How strong the noise of one channel is at each level, and how its pixels are correlated.

    Get one from `estimate_noise`, `calibrate_camera`, `NoiseModel.load`, `NoiseModel.gaussian`
    or `NoiseModel.poisson_gaussian`. It cannot be changed; `dataclasses.replace` makes a variant.
    All values are in the image's own units. Unless there is a `curve`, the variance of a pixel is
    ``(contrast * level)**2 + gain * level + intercept``.

    Attributes
    ----------
    kind : {"gaussian", "poisson-gaussian", "speckle", "curve"}
        The family of the noise.
    gain : float
        Counts per photon; 0 for Gaussian noise.
    intercept : float
        The variance extrapolated to level 0, ``read_noise**2 - gain * offset``. A detector's
        offset usually makes it negative.
    contrast : float
        Speckle's standard deviation as a fraction of the level; 0 for other noise.
    read_noise, offset : float or None
        The standard deviation and the mean of a dark frame. None when unknown: an image
        determines only `gain` and `intercept`.
    curve : (levels, variances) or None
        The variance of the recorded values at increasing mean levels, linear in between and
        constant beyond the ends.
    correlation : 2-D array or None
        The autocorrelation of the noise, with odd sides and 1 in the centre. None if it is white.
    clip : (low, high)
        The values at which the detector clips, each None if it does not.
    offset_map, variance_map : 2-D array or None
        Each pixel's own mean and variance in the dark, as an sCMOS camera needs.
    row_noise, column_noise : array of 5 or None
        Offsets that whole rows or columns have, anew in each frame. For each octave of frequency,
        finest first, it holds the standard deviation of unrelated offsets that are as strong there.
        One number stands for all five. They are removed first, and are not part of `variance`.
    steady_rows, steady_columns : 1-D array or None
        The profile of lines that stayed in the scene, which are spared when that noise is removed.
        A frame that does not show them is not affected.
    ripples : (n, 3) array or None
        Sinusoids whose phase changes from frame to frame, and which are removed likewise. Each has
        its cycles a pixel along Y and along X, and its amplitude.
    row_ripples : (n, 2) array or None
        The same with a phase for each row, as in a scanner: cycles a pixel along X, and amplitude.
    adaptive : bool
        Whether this describes the typical place and frame, so that each frame's own noise is
        measured and followed from place to place. An estimated model is adaptive. Any other is
        obeyed as it is.
    description : str
        What was found and how sure that is, in plain words.

    Examples
    --------
    >>> model = NoiseModel.poisson_gaussian(2.0, read_noise=3.0, offset=100.0)
    >>> float(model.variance(150.0))
    109.0
    """

    kind: str
    gain: float = 0.0
    intercept: float = 0.0
    contrast: float = 0.0
    read_noise: float | None = None
    offset: float | None = None
    curve: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
    correlation: NDArray[np.float64] | None = None
    clip: tuple[float | None, float | None] = (None, None)
    offset_map: NDArray[np.float32] | None = None
    variance_map: NDArray[np.float32] | None = None
    row_noise: NDArray[np.float64] | None = None
    column_noise: NDArray[np.float64] | None = None
    steady_rows: NDArray[np.float64] | None = None
    steady_columns: NDArray[np.float64] | None = None
    ripples: NDArray[np.float64] | None = None
    row_ripples: NDArray[np.float64] | None = None
    adaptive: bool = False
    description: str = ""

    def __post_init__(self) -> None:
        checked = {
            "kind": choose(self.kind, KINDS, "kind of noise"),
            "gain": _number(self.gain, "gain", signed=False),
            "intercept": _number(self.intercept, "intercept"),
            "contrast": _number(self.contrast, "contrast", signed=False),
            "read_noise": _optional(self.read_noise, "read_noise", signed=False),
            "offset": _optional(self.offset, "offset"),
            "curve": _curve(self.curve),
            "correlation": _correlation(self.correlation),
            "clip": _clip(self.clip),
            "offset_map": _map(self.offset_map, "offset_map"),
            "variance_map": _map(self.variance_map, "variance_map"),
            "row_noise": _octaves(self.row_noise, "row_noise"),
            "column_noise": _octaves(self.column_noise, "column_noise"),
            "steady_rows": _profile(self.steady_rows, "steady_rows"),
            "steady_columns": _profile(self.steady_columns, "steady_columns"),
            "ripples": _ripples(self.ripples, "ripples", "YX"),
            "row_ripples": _ripples(self.row_ripples, "row_ripples", "X"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.description, str):
            raise TypeError(f"description must be text; got {shown(self.description)}.")
        if not isinstance(self.adaptive, bool):
            raise TypeError(f"adaptive must be True or False; got {shown(self.adaptive)}.")
        self._check_agreement()

    def _check_agreement(self) -> None:
        if self.kind == "curve" and self.curve is None:
            raise ValueError("A noise model of kind 'curve' needs curve=(levels, variances).")
        if self.kind == "gaussian" and (self.gain or self.contrast or self.curve is not None):
            raise ValueError(
                "Gaussian noise has the same variance at every level, so it takes no gain, "
                "contrast or curve. Choose another kind, or give the variance as intercept alone."
            )
        if self.curve is None and not (self.gain or self.contrast) and self.intercept < 0:
            raise ValueError(
                f"With no gain, intercept is the variance and cannot be {self.intercept:g}."
            )
        if self.read_noise is not None and self.offset is not None and self.curve is None:
            dark, shift = self.read_noise * self.read_noise, self.gain * self.offset
            if abs(self.intercept - (dark - shift)) > 1e-3 * dark + 1e-9 * abs(shift):
                raise ValueError(
                    f"intercept must be read_noise**2 - gain * offset, here {dark - shift:.12g}; "
                    f"got {self.intercept:.12g}. NoiseModel.poisson_gaussian works it out, and so "
                    "does a file that leaves intercept out."
                )
        if self.variance_map is not None and self.variance_map.min() < 0:
            raise ValueError(f"variance_map cannot be negative; got {self.variance_map.min():g}.")
        shapes = {m.shape for m in (self.offset_map, self.variance_map) if m is not None}
        if len(shapes) > 1:
            raise ValueError(f"offset_map and variance_map must have one shape; got {shapes}.")
        if shapes and (self.offset is None or self.read_noise is None):
            raise ValueError(
                "A model with per-pixel maps needs the camera's overall offset and read_noise "
                "too. calibrate_camera gives all of them."
            )

    @classmethod
    def gaussian(cls, sigma: float) -> Self:
        """White Gaussian noise of standard deviation `sigma`, in the image's units."""
        sigma = _number(sigma, "sigma", signed=False)
        return cls(
            kind="gaussian",
            intercept=_square(sigma, "sigma"),
            description=f"Gaussian noise of standard deviation {sigma:.4g}, as given.",
        )

    @classmethod
    def poisson_gaussian(cls, gain: float, read_noise: float = 0.0, offset: float = 0.0) -> Self:
        """Photon noise of `gain` counts a photon, plus `read_noise` and `offset` in counts."""
        gain = _number(gain, "gain", signed=False)
        read_noise = _number(read_noise, "read_noise", signed=False)
        offset = _number(offset, "offset")
        return cls(
            kind="poisson-gaussian",
            gain=gain,
            intercept=_square(read_noise, "read_noise") - gain * offset,
            read_noise=read_noise,
            offset=offset,
            description=(
                f"Photon noise, {gain:.4g} counts a photon, with read noise {read_noise:.4g} "
                f"and offset {offset:.6g}, as given."
            ),
        )

    def variance(self, level: ArrayLike) -> Any:
        """The variance of one pixel whose true value is `level` (a number or an array).

        It is never negative. A model without a `curve` gives the variance before any clipping.
        """
        level = np.asarray(level, dtype=np.float64)
        if self.curve is not None:
            return np.interp(level, *self.curve)
        return np.maximum((self.contrast**2 * level + self.gain) * level + self.intercept, 0.0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, maps included, as a JSON file that `load` reads back exactly."""
        save_json(path, to_dict(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> NoiseModel:
        """Read a model that `save` wrote."""
        return load_json(path, from_dict, "a noise model")

    def __eq__(self, other: object) -> bool:
        """Whether both describe the same noise, in whatever words."""
        if not isinstance(other, NoiseModel):
            return NotImplemented
        theirs = vars(other)
        return all(
            np.array_equal(value, theirs[name])
            for name, value in vars(self).items()
            if name != "description"
        )

    def __hash__(self) -> int:
        return hash((self.kind, self.gain, self.intercept, self.contrast, self.clip))

    def __repr__(self) -> str:
        parts = []
        for name, value in vars(self).items():
            if name == "curve" and value is not None:
                parts.append(f"curve=<{len(value[0])} points>")
            elif isinstance(value, np.ndarray):
                parts.append(f"{name}=<{'x'.join(map(str, value.shape))}>")
            elif name != "description" and value not in (None, 0.0, (None, None)):
                parts.append(
                    f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
                )
        return f"NoiseModel({', '.join(parts)})"


# The package's own interface to a model. As functions, they stay out of the public class.


def to_dict(model: NoiseModel, *, maps: bool = True) -> dict[str, Any]:
    """The content of the file. Without `maps`, their digests stand in for their pixels."""
    return model_file.encode(vars(model), maps=maps)


def from_dict(content: object) -> NoiseModel:
    return NoiseModel(
        **model_file.decode(content, [f.name for f in dataclasses.fields(NoiseModel)])
    )


def scaled(model: NoiseModel, factor: float) -> NoiseModel:
    """The same noise with `factor` times the variance."""
    root = math.sqrt(factor)
    return dataclasses.replace(
        model,
        gain=model.gain * factor,
        intercept=model.intercept * factor,
        contrast=model.contrast * root,
        read_noise=None if model.read_noise is None else model.read_noise * root,
        curve=None if model.curve is None else (model.curve[0], model.curve[1] * factor),
        variance_map=None if model.variance_map is None else model.variance_map * factor,
    )


def cropped(model: NoiseModel, rows: slice, cols: slice) -> NoiseModel:
    """The model for a part of the frame."""
    if map_shape(model) is None and model.steady_rows is None and model.steady_columns is None:
        return model
    return dataclasses.replace(
        model,
        offset_map=None if model.offset_map is None else model.offset_map[rows, cols],
        variance_map=None if model.variance_map is None else model.variance_map[rows, cols],
        steady_rows=None if model.steady_rows is None else model.steady_rows[rows],
        steady_columns=None if model.steady_columns is None else model.steady_columns[cols],
    )


def is_structured(model: NoiseModel) -> bool:
    """Whether the model has row noise, column noise or ripple."""
    return any(getattr(model, name) is not None for name in STRUCTURED)


def map_shape(model: NoiseModel) -> tuple[int, ...] | None:
    """The shape that frames must have, if the model has maps."""
    return next((m.shape for m in (model.offset_map, model.variance_map) if m is not None), None)


def _number(value: object, name: str, *, signed: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {shown(value)}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number) or (number < 0 and not signed):
        wanted = "a finite number" if signed else "a finite number, zero or positive"
        raise ValueError(f"{name} must be {wanted}; got {number:g}.")
    return number


def _optional(value: object, name: str, *, signed: bool = True) -> float | None:
    return None if value is None else _number(value, name, signed=signed)


def _square(value: float, name: str) -> float:
    if value and not 1e-150 <= value <= 1e150:
        raise ValueError(
            f"{name} must be 0 or from 1e-150 to 1e150, so that a float can hold its square; "
            f"got {value:g}. Rescale the image."
        )
    return value * value


def _array(value: Any, name: str, dtype: type[np.floating]) -> NDArray[Any]:
    """A read-only copy, so that neither the model nor the caller can change the other's array."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length; got {shown(value)}.") from None
    if given.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be an array of numbers; got {shown(value)}.")
    with np.errstate(over="ignore"):
        array = np.array(given, dtype=dtype, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; it holds NaN or infinite values.")
    array.flags.writeable = False
    return array


def _curve(value: object) -> tuple[NDArray[np.float64], NDArray[np.float64]] | None:
    if value is None:
        return None
    curve = _array(value, "curve", np.float64)
    if curve.ndim != 2 or len(curve) != 2 or not 2 <= curve.shape[1] <= MAX_CURVE_POINTS:
        raise ValueError(
            f"curve must be (levels, variances) with 2 to {MAX_CURVE_POINTS} points; "
            f"got shape {curve.shape}."
        )
    levels, variances = curve
    if (levels[1:] <= levels[:-1]).any():
        raise ValueError("The curve's levels must increase; sort them and drop repeats.")
    if variances.min() < 0:
        raise ValueError(f"The curve's variances cannot be negative; got {variances.min():g}.")
    return levels, variances


def _correlation(value: object) -> NDArray[np.float64] | None:
    if value is None:
        return None
    array = _array(value, "correlation", np.float64)
    if array.ndim != 2 or any(n % 2 == 0 or n > MAX_CORRELATION_SIDE for n in array.shape):
        raise ValueError(
            f"correlation must be 2-D with odd sides of at most {MAX_CORRELATION_SIDE}; "
            f"got shape {array.shape}."
        )
    centre = array[array.shape[0] // 2, array.shape[1] // 2]
    if abs(centre - 1) > 1e-5 or np.abs(array).max() > 1 + 1e-5:
        raise ValueError(
            f"correlation must be 1 in the centre and nowhere larger; got {centre:g} there and "
            f"{np.abs(array).max():g} at most. Divide the autocovariance by the variance."
        )
    return array


def _octaves(value: object, name: str) -> NDArray[np.float64] | None:
    if value is None:
        return None
    sigmas = _array(value, name, np.float64)
    if sigmas.shape not in ((), (OCTAVES,)) or sigmas.min() < 0:
        raise ValueError(
            f"{name} must be a standard deviation, or one for each of {OCTAVES} octaves, and not "
            f"negative; got {shown(value)}."
        )
    return _array(np.broadcast_to(sigmas, OCTAVES), name, np.float64) if sigmas.any() else None


def _profile(value: object, name: str) -> NDArray[np.float64] | None:
    if value is None:
        return None
    profile = _array(value, name, np.float64)
    if profile.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers; got shape {profile.shape}.")
    return profile if profile.any() else None


def _ripples(value: object, name: str, axes: str) -> NDArray[np.float64] | None:
    if value is None or not (ripples := _array(value, name, np.float64)).size:
        return None
    if (
        ripples.shape[1:] != (len(axes) + 1,)
        or len(ripples) > MAX_RIPPLES
        or ripples[:, -1].min() <= 0
        or np.abs(ripples[:, :-1]).max() > 1
    ):
        raise ValueError(
            f"{name} must be up to {MAX_RIPPLES} rows, each of the cycles a pixel along "
            f"{' and '.join(axes)}, and a positive amplitude; got {shown(value)}."
        )
    return ripples


def _clip(value: object) -> tuple[float | None, float | None]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"clip must be (low, high), each a number or None; got {shown(value)}.")
    low, high = (_optional(limit, "clip") for limit in value)
    if low is not None and high is not None and low >= high:
        raise ValueError(f"clip must be (low, high) with low below high; got {(low, high)}.")
    return low, high


def _map(value: object, name: str) -> NDArray[np.float32] | None:
    if value is None:
        return None
    array = _array(value, name, np.float32)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"{name} must be one 2-D frame; got shape {array.shape}.")
    return array
