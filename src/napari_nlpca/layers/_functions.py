"""The public functions that denoise and label layers."""

from __future__ import annotations

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from napari.layers import Image, Labels, Layer, Shapes

from napari_nlpca._methods.base import Method, filled
from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.axes import check_axes, check_joint
from napari_nlpca._stacks.noise import Noise
from napari_nlpca._stacks.record import read_record
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import shown

from ._axes import check_image_layer, find_axes
from ._channels import channel_axis, check_channel_layers
from ._geometry import Frames
from ._results import denoised_layers, labels_layer
from ._roles import RECORD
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
    joint: str = "",
    bayer: bool = False,
    hot_pixels: bool = False,
    dtype: str = "float32",
    frame: int | range | Sequence[int | range] | None = None,
    region: Shapes | None = None,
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
    method, noise, preset, strength, neighbors, joint, bayer, hot_pixels, dtype, workers, progress
        As for `napari_nlpca.denoise`.
    axes : str, optional
        One letter an axis of the layer's data. By default they come from the layer's
        ``axis_labels``, else from its file; else the last two axes are the frame, and only an RGB
        layer has channels.
    frame : int or range, or a tuple of them, optional
        Denoise only these frames, with all their channels: an index or a range for each axis that
        counts frames. The result is that part of the whole stack's result, and shows at the same
        slider positions.
    region : napari.layers.Shapes, optional
        Denoise only the rectangle around its shapes. The noise is measured in the whole image.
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
    (result,) = denoise_channels(
        [check_image_layer(layer)],
        method,
        noise=noise,
        axes=axes,
        preset=preset,
        strength=strength,
        neighbors=neighbors,
        joint=joint,
        bayer=bayer,
        hot_pixels=hot_pixels,
        dtype=dtype,
        frame=frame,
        region=region,
        out=out,
        workers=workers,
        progress=progress,
    )
    return result


def denoise_channels(
    layers: Iterable[Image],
    method: str | Method = "acva",
    *,
    axes: str | None = None,
    frame: int | range | Sequence[int | range] | None = None,
    region: Shapes | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> list[Image]:
    """Denoise the layers that are the channels of one image, into a new layer for each.

    Parameters
    ----------
    layers : list of napari.layers.Image
        Of one shape, scale and position.
    axes : str, optional
        The axes of each layer.
    method, frame, region, out, workers, progress, **settings
        As for `denoise_layer`. ``noise`` may have an entry for each layer, and ``joint="C"``
        denoises the layers together. `out` gets them all, along a first axis.

    Returns
    -------
    list of napari.layers.Image
        Pass them to `show_results`, which puts each in its source's place.
    """
    sources = check_channel_layers(layers)
    chosen = Settings(method, axes=_axes(sources, axes, settings.get("joint", "")), **settings)
    order = Order.of(sources, chosen, _region(region), frame=_frame(frame), store=_store(out))
    return denoised_layers(sources, carry_out(order, workers=workers, progress=progress))


def cluster_layer(
    layer: Image | Iterable[Image],
    *,
    noise: Noise = None,
    axes: str | None = None,
    max_clusters: int | None = None,
    joint: str = "",
    frame: int | range | Sequence[int | range] | None = None,
    region: Shapes | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Labels:
    """Label the kinds of texture in a noisy Image layer, in a new Labels layer that lies on it.

    Parameters
    ----------
    layer : napari.layers.Image, or a list of them
        An image, or the layers that are its channels.
    axes, frame, region, out, workers, progress
        As for `denoise_layer`.
    noise, max_clusters, joint
        As for `napari_nlpca.cluster_labels`.

    Returns
    -------
    napari.layers.Labels
        The labels are bytes that rise with brightness and mean the same in every frame. Channels
        are clustered together, so each shows the same labels. The ``features`` table has each
        cluster's size, mean, spread and retained rank.
    """
    sources = check_channel_layers(layer)
    order = Order.of(
        sources,
        Settings(noise=noise, axes=_axes(sources, axes, joint), joint=joint),
        _region(region),
        frame=_frame(frame),
        denoised=False,
        labels=True,
        max_clusters=max_clusters,
        labels_store=_store(out),
    )
    return labels_layer(sources, carry_out(order, workers=workers, progress=progress))


def settings_of(results: Image | Iterable[Image]) -> dict[str, Any]:
    """The settings that made a result, even one that was saved and opened again.

    Parameters
    ----------
    results : Image layer, or a list of them
        A denoised layer, or the channels of one run.

    Returns
    -------
    dict
        Keywords for `denoise_layer` or `denoise_channels`, without ``axes``, which each image has
        for itself. Noise that was measured is measured again, and noise that was given is kept.
    """
    keywords = recorded_settings(check_channel_layers(results)).keywords()
    del keywords["axes"]
    return keywords


def recorded_settings(layers: Sequence[Layer]) -> Settings:
    """The settings in the records of a result's channels."""
    records: list[Any] = [layer.metadata.get(RECORD) for layer in layers]
    for layer, record in zip(layers, records, strict=True):
        if not (isinstance(record, Mapping) and "method" in record):
            raise ValueError(f"'{layer.name}' has no record of having been denoised here.")
    return settings_in(records)


def settings_in(records: Sequence[Mapping[str, Any]]) -> Settings:
    """The settings in one record or in one for each channel, as one would have typed them."""
    record = dict(records[0])
    if record.get("noise_estimated"):
        record["noise"] = None
    elif "C" not in str(record.get("axes")):
        record["noise"] = [model for each in records for model in each.get("noise", ())]
    settings = read_record(record)
    given, method = dataclasses.asdict(settings.method), type(settings.method)
    usual = dataclasses.asdict(filled(method(), settings.preset))
    changed = {name: value for name, value in given.items() if value != usual[name]}
    noise: Any = settings.noise
    alike = isinstance(noise, tuple) and len(set(noise)) == 1
    return dataclasses.replace(
        settings, method=method(**changed), noise=noise[0] if alike else noise
    )


def _axes(sources: Sequence[Image], axes: str | None, joint: str) -> str:
    """The axes of all the sources together."""
    stacked = channel_axis(sources)
    if axes is None:
        axes = find_axes(sources[0]).for_joint(check_joint(joint).replace(stacked, ""))
    if stacked and set(check_axes(axes)) & set("CS"):
        raise ValueError(
            f"Layers with the axes {axes} have channels of their own. Pass one at a time."
        )
    return stacked + axes if stacked else axes


def _frame(frame: Any) -> Frames | None:
    if frame is None:
        return None
    indices = frame if isinstance(frame, tuple | list) else (frame,)
    if not all(
        isinstance(i, numbers.Integral | range) and not isinstance(i, bool) for i in indices
    ):
        raise TypeError(
            f"frame must be a whole number, a range or a tuple of them; got {shown(frame)}."
        )
    return tuple(index if isinstance(index, range) else int(index) for index in indices)


def _region(region: object) -> Shapes | None:
    if region is not None and not isinstance(region, Shapes):
        raise TypeError(f"region must be a Shapes layer; got {type(region).__name__}.")
    return getattr(region, "__wrapped__", region)


def _store(out: object) -> Path | None:
    if out is not None and not isinstance(out, str | os.PathLike):
        raise TypeError(
            f"out must be the path of a new Zarr store; got {type(out).__name__}. To fill an "
            "array, use napari_nlpca.denoise(layer.data, out=array)."
        )
    return None if out is None else Path(out)
