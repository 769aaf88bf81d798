"""The two public functions on layers."""

from __future__ import annotations

import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari.layers import Image, Labels

from napari_nlpca._methods.base import Method
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.noise import Noise
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import shown

from ._axes import check_image_layer, find_axes
from ._results import denoised_layer, labels_layer
from ._run import Order, carry_out


def denoise_layer(
    layer: Image,
    method: str | Method = "acva",
    *,
    noise: Noise = None,
    axes: str | None = None,
    preset: str = "balanced",
    strength: float = 1.0,
    neighbors: int = 0,
    bayer: bool = False,
    hot_pixels: bool = False,
    dtype: str = "float32",
    frame: int | Sequence[int] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Image:
    """Denoise an Image layer into a new one, which lies on it and is drawn like it.

    Parameters
    ----------
    layer : napari.layers.Image
        It is never changed. Of a multiscale layer, the full resolution is processed. A lazy layer
        is computed now, a frame at a time, so that the sliders stay quick.
    method, noise, preset, strength, neighbors, bayer, hot_pixels, dtype, workers, progress
        As for `napari_nlpca.denoise`.
    axes : str, optional
        One letter an axis of the layer's data. By default they come from the layer's
        ``axis_labels``, else from its file; else the last two axes are the frame, and only an RGB
        layer has channels.
    frame : int or tuple of int, optional
        Denoise only this frame, with all its channels: one index for each axis that counts frames.
        The result is that frame of the whole stack's result, and shows at the same slider position.
    out : path, optional
        A new OME-Zarr store, such as ``"denoised.zarr"``, for a result too large for memory.

    Returns
    -------
    napari.layers.Image
        Not yet in any viewer; pass it to ``viewer.add_layer``.

    Raises
    ------
    MemoryError
        At once, if the result would not fit in memory and there is no `out`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> counts = np.random.default_rng(0).poisson(20, (2, 64, 64))
    >>> denoised = denoise_layer(Image(counts, name="cells", scale=(1, 0.2, 0.2)))
    >>> denoised.name, denoised.scale.tolist()
    ('cells denoised (ACVA)', [1.0, 0.2, 0.2])
    """
    layer = check_image_layer(layer)
    settings = Settings(
        method,
        preset=preset,
        strength=strength,
        noise=noise,
        axes=find_axes(layer).letters if axes is None else axes,
        neighbors=neighbors,
        bayer=bayer,
        hot_pixels=hot_pixels,
        dtype=dtype,
    )
    order = Order.of(layer, settings, frame=_frame(frame), store=_store(out))
    return denoised_layer(layer, carry_out(order, workers=workers, progress=progress))


def cluster_layer(
    layer: Image,
    *,
    noise: Noise = None,
    axes: str | None = None,
    max_clusters: int | None = None,
    frame: int | Sequence[int] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Labels:
    """Label the kinds of texture in a noisy Image layer, in a new Labels layer that lies on it.

    Parameters
    ----------
    layer, axes, frame, out, workers, progress
        As for `denoise_layer`.
    noise, max_clusters
        As for `napari_nlpca.cluster_labels`.

    Returns
    -------
    napari.layers.Labels
        The labels are bytes that rise with brightness and mean the same in every frame. Channels
        are clustered together, so each shows the same labels. The ``features`` table has each
        cluster's size, mean, spread and retained rank.
    """
    layer = check_image_layer(layer)
    settings = Settings(noise=noise, axes=find_axes(layer).letters if axes is None else axes)
    order = Order.of(
        layer,
        settings,
        frame=_frame(frame),
        denoised=False,
        labels=True,
        max_clusters=max_clusters,
        labels_store=_store(out),
    )
    return labels_layer(layer, carry_out(order, workers=workers, progress=progress))


def _frame(frame: Any) -> tuple[int, ...] | None:
    if frame is None:
        return None
    indices = frame if isinstance(frame, tuple | list) else (frame,)
    if not all(isinstance(i, numbers.Integral) and not isinstance(i, bool) for i in indices):
        raise TypeError(f"frame must be a whole number or a tuple of them; got {shown(frame)}.")
    return tuple(map(int, indices))


def _store(out: object) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(
            f"out must be the path of a new Zarr store; got {type(out).__name__}. To fill an "
            "array, use napari_nlpca.denoise(layer.data, out=array)."
        )
    return None if out is None else Path(out)
