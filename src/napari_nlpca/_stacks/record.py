"""The record of how a result was made, which every result layer and file carries.

It is one JSON object. Most of its keys are those of the settings file,
with nothing left to a default or a guess.

| Key | Value |
| --- | --- |
| `format` | `"napari-nlpca record"` |
| `version` | `2`, or `1`, which has no `joint`. A higher one is refused: upgrade to read it. |
| `package_version` | The version of napari-nlpca that made the result |
| `noise_estimated` | `true` if the noise was estimated from the image, `false` if it was given |
| `method`, `preset` | Their names |
| `parameters` | The method's parameters, with the preset's; not those that follow the noise level |
| `strength`, `neighbors`, `joint`, `bayer`, `hot_pixels`, `dtype` | As passed to `denoise` |
| `axes` | The axes that were used, whether given or guessed |
| `noise` | A list with the noise model of each channel, each as in its own file |
| `run` | Only in files: what the command line needs to tell that this file is already done |

The record of cluster labels has `max_clusters` instead of the keys from `method` to `dtype`.

A camera's per-pixel maps would dwarf the rest, so each is replaced by its shape and the SHA-256
digest of its pixels. Without such maps, the record and the input are enough to repeat the result.
"""

from __future__ import annotations

from typing import Any

from napari_nlpca import __version__
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import check_header

FORMAT = "napari-nlpca record"
VERSION = 2


def make_record(resolved: Settings, *, noise_estimated: bool) -> dict[str, Any]:
    """The record for settings whose parameters, axes and noise have all been filled in."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "package_version": __version__,
        "noise_estimated": noise_estimated,
        **resolved.to_dict(maps=False),
    }


def read_record(record: object) -> Settings:
    """The settings that repeat the result that `record` describes."""
    try:
        content = check_header(record, FORMAT, VERSION)
        for key in ("package_version", "noise_estimated", "run", "max_clusters"):
            content.pop(key, None)
        return Settings.from_dict(content)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Cannot use this record of a result. {error}") from None
