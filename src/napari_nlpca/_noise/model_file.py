"""The noise model file, which `NoiseModel.save` writes and `NoiseModel.load` reads.

It is one JSON object, with all values in the image's own units. `format`, `version` and `kind`
are required; any other key may be left out.

| Key | Value |
| --- | --- |
| `format` | `"napari-nlpca noise model"` |
| `version` | `2`. Version 1 lacks the keys marked (2). A higher version is refused. |
| `kind` | `"gaussian"`, `"poisson-gaussian"`, `"speckle"` or `"curve"` |
| `gain`, `intercept`, `contrast` | variance = (contrast x level)² + gain x level + intercept |
| `read_noise`, `offset` | The standard deviation and mean of a dark frame, or `null` if unknown |
| `curve` | `[levels, variances]`, two lists that replace the formula above, or `null` |
| `correlation` | The autocorrelation as a list of rows, with 1 in the centre, or `null` |
| `clip` | `[low, high]`, each `null` if the detector does not clip there |
| `offset_map`, `variance_map` | `{"shape": [rows, columns], "data": "..."}`, or `null` |
| `row_noise`, `column_noise` | (2) A standard deviation, or one for each of 5 octaves, or `null` |
| `steady_rows`, `steady_columns` | (2) A number for each row or column: lines to spare, or `null` |
| `ripples` | (2) Up to 16 of `[cycles a pixel along Y, along X, amplitude]`, or `null` |
| `row_ripples` | (2) Up to 16 of `[cycles a pixel along X, amplitude]`, or `null` |
| `adaptive` | (2) `true` if the noise is followed by place and frame; by default `false` |
| `description` | What was found, in plain words |

`gain` and `contrast` default to 0. `intercept` defaults to read_noise² - gain x offset. A map's
`data` is its pixels, row by row, as little-endian float32 in Base64. Numbers are written with all
their digits, so a model loads back exactly.

Files are written as UTF-8. A byte-order mark, UTF-16 and Windows line endings read the same, and
keys may be in any case. A file may be up to 512 MiB, a curve 4096 points, and a correlation
129 x 129. Nothing in the file is ever run as code.
"""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._text import check_header, shown, spelt

FORMAT = "napari-nlpca noise model"
VERSION = 2
_MAPS = ("offset_map", "variance_map")


def encode(values: Mapping[str, Any], *, maps: bool) -> dict[str, Any]:
    """The file's content for a model's fields."""
    content: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    for name, value in values.items():
        if name not in _MAPS:
            content[name] = np.asarray(value).tolist() if name != "description" else value
    for name in _MAPS:  # Last, because they are long.
        content[name] = None if values[name] is None else _encode_map(values[name], whole=maps)
    return content


def decode(content: object, fields: Sequence[str]) -> dict[str, Any]:
    """A model's fields from the file's content. The model checks their values."""
    values = spelt(check_header(content, FORMAT, VERSION), fields, "key")
    if "kind" not in values:
        raise ValueError("The key 'kind' is missing; save the model again.")
    for name in _MAPS:
        if values.get(name) is not None:
            values[name] = _decode_map(values[name], name)
    if "intercept" not in values:
        values["intercept"] = _implied_intercept(values)
    return values


def _implied_intercept(values: Mapping[str, Any]) -> float:
    gain, read_noise, offset = (values.get(key) or 0.0 for key in ("gain", "read_noise", "offset"))
    try:
        return read_noise * read_noise - gain * offset
    except (TypeError, OverflowError):
        return 0.0  # The model names the value that is no number.


def _encode_map(pixels: NDArray[np.float32], *, whole: bool) -> dict[str, Any]:
    raw = pixels.astype("<f4").tobytes()
    if whole:
        return {"shape": list(pixels.shape), "data": base64.b64encode(raw).decode("ascii")}
    return {"shape": list(pixels.shape), "sha256": hashlib.sha256(raw).hexdigest()}


def _decode_map(content: object, name: str) -> NDArray[np.float32]:
    if isinstance(content, Mapping) and "sha256" in content:
        raise ValueError(f"It has only the digest of its {name}; load the calibration's own file.")
    if not isinstance(content, Mapping) or set(content) != {"shape", "data"}:
        raise ValueError(f"{name} must have the keys 'shape' and 'data'; got {shown(content)}.")
    shape = content["shape"]
    if not (isinstance(shape, list) and [type(n) for n in shape] == [int, int] and min(shape) > 0):
        raise ValueError(f"The shape of {name} must be [rows, columns]; got {shown(shape)}.")
    try:
        raw = base64.b64decode(content["data"], validate=True)
    except (TypeError, ValueError):
        raise ValueError(f"The data of {name} is not Base64; the file is damaged.") from None
    if len(raw) != 4 * shape[0] * shape[1]:
        raise ValueError(
            f"{name} has {len(raw) // 4} pixels, which does not fit its shape {shown(shape)}; "
            "the file is damaged."
        )
    return np.frombuffer(raw, "<f4").reshape(shape)
