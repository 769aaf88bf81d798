"""napari's reader, for every format that the command reads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_nlpca.layers._opening import LayerData

Paths = str | Sequence[str]


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """`read`, if `path` is an image, a list of them, or a folder that holds some."""
    from napari_nlpca._files.catalogue import kind_of

    paths = _as_paths(path)
    if len(paths) == 1 and paths[0].is_dir():
        ours = bool(kind_of(paths[0])) or any(map(kind_of, paths[0].iterdir()))
    else:
        ours = bool(paths) and all(map(kind_of, paths))
    return read if ours else None


def read(path: Paths) -> list[LayerData]:
    """A layer for each channel of each image, as `napari_nlpca.layers.open_layers` gives them."""
    from napari_nlpca.layers._opening import layer_data

    return layer_data(_as_paths(path))


def _as_paths(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | Path) else [Path(member) for member in path]
