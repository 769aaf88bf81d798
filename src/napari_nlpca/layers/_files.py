"""Files to layers and back, with their calibration and their record."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from napari.layers import Image, Labels, Layer

from napari_nlpca._files.catalogue import bare_name
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.limits import MAX_FRAMES, check_count

from ._header import address_of
from ._opening import layer_data
from ._results import keep_thumbnail
from ._roles import role
from ._saving import Saving

__all__ = ["SAVE_FILTER", "Saving", "open_layers", "save_layers", "suggested_path"]

SAVE_FILTER = "OME-TIFF (*.ome.tif);;ImageJ TIFF (*.tif);;OME-Zarr (*.ome.zarr)"


def open_layers(path: str | os.PathLike[str], *, image: int | None = None) -> list[Image | Labels]:
    """Open whatever the ``nlpca`` command reads, as layers with scale, units and axis names.

    Parameters
    ----------
    path : path
        A file, a Zarr store, or a folder of slices, frames or files.
    image : int, optional
        Which of several images to open, such as wells or stage positions, counted from 0. By
        default all are opened, up to 16.

    Returns
    -------
    list of napari.layers.Image or napari.layers.Labels
        A coloured layer for each channel; more than 8 channels stay on a slider. They are not yet
        in any viewer. Beyond 128 MB the pixels stay on disk until they are needed. A result of
        this package has its record again, and its labels are a Labels layer.
    """
    images = None if image is None else [check_count(image, "image", 0, MAX_FRAMES)]
    layers = [
        Labels(data, **options) if kind == "labels" else Image(data, **options)
        for data, options, kind in layer_data([Path(path)], images)
    ]
    for layer in layers:
        if isinstance(layer, Image):
            keep_thumbnail(layer)
    return layers


def save_layers(
    layers: Layer | Iterable[Layer],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Save layers with their axes, pixel size, channel names, colours and record.

    Parameters
    ----------
    layers : layer or list of layers
        Several Image layers become the channels of one file. Where a layer has no scale of its
        own, that of the file from which it or its source was read is used.
    path : path
        Its ending chooses the format, as for the ``nlpca`` command: ``.ome.tif``, ``.tif``,
        ``.ome.zarr`` or ``.mrc``. Labels that are saved with other layers go beside it, into
        ``NAME_labels``, ``NAME_labels2`` and so on.
    overwrite : bool
        Replace files that exist. The file that a layer came from is never replaced.
    progress : callable, optional
        As for `napari_nlpca.denoise`.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> place = dict(scale=(2, 0.1, 0.1), units=["um"] * 3, axis_labels=list("ZYX"))
    >>> channels = [Image(np.ones((5, 8, 8)), name=name, **place) for name in ("DNA", "actin")]
    >>> (path,) = save_layers(channels, "cell.ome.tif")
    >>> [(layer.name, layer.scale.tolist()) for layer in open_layers(path)]
    [('cell DNA', [2.0, 0.1, 0.1]), ('cell actin', [2.0, 0.1, 0.1])]
    """
    several = isinstance(layers, Iterable) and not hasattr(layers, "shape")
    chosen = list(layers) if several else [layers]
    return Saving.of(chosen, Path(path), overwrite=overwrite).write(progress)


def suggested_path(layers: Sequence[Layer]) -> Path:
    """A free name to save `layers` under, beside their source's file and never that file's."""
    first = next((layer for layer in layers if isinstance(layer, Image)), layers[0])
    what = role(first) or ("labels" if isinstance(first, Labels) else "copy")
    address = address_of(first)
    if address is not None and Path(address.paths[0]).absolute().parent.is_dir():
        source = Path(address.paths[0]).absolute()
        if len(address.paths) > 1:  # among the frames, it would be taken for one of them
            source = source.parent
        folder, name = source.parent, address.entry or bare_name(source)
    else:
        folder, name = Path.cwd(), str(first.metadata.get("source", first.name))
    stem = re.sub(r'[\x00-\x1f<>:"/\\|?*]', "_", name)[:120].lstrip(".") + f"_{what}"
    names = (f"{stem}{f'_{n}' if n > 1 else ''}.ome.tif" for n in itertools.count(1))
    return next(folder / name for name in names if not os.path.lexists(folder / name))
