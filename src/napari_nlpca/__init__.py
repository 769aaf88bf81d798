"""Nonlocal PCA denoising of microscopy, OCT and X-ray stacks.

`denoise` does the main job and needs nothing but the image. `napari_nlpca.layers` does the same
for napari layers. Names are imported on first use, so importing the package costs nothing.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import metrics as metrics
    from ._api.functions import cluster_labels as cluster_labels
    from ._api.functions import denoise as denoise
    from ._api.functions import estimate_noise as estimate_noise
    from ._api.verdict import check_residual as check_residual
    from ._estimation.calibration import calibrate_camera as calibrate_camera
    from ._methods import *  # noqa: F403
    from ._noise.model import NoiseModel as NoiseModel

    __version__: str

_HOMES = {
    "NoiseModel": "._noise.model",
    "calibrate_camera": "._estimation.calibration",
    "check_residual": "._api.verdict",
    **dict.fromkeys(["cluster_labels", "denoise", "estimate_noise"], "._api.functions"),
}


def _method_classes() -> dict[str, type]:
    from ._methods import METHODS

    return {method.__name__: method for method in METHODS.values()}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    if name == "metrics":
        return importlib.import_module(".metrics", __name__)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("napari-nlpca")
    if name == "__all__":
        return sorted([*_HOMES, *_method_classes(), "metrics"])
    if name[:1].isupper() and name in _method_classes():
        return _method_classes()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "__version__"]
