"""What can be done with cluster labels: another number of them, merging, masks and objects."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from napari.layers import Labels, Layer
from numpy.typing import NDArray

from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.arrays import fetch
from napari_nlpca._stacks.limits import TooLargeError, fits_in_memory
from napari_nlpca._text import shown

from ._axes import find_axes
from ._colours import label_colours
from ._geometry import pixels, placement
from ._header import inherited
from ._results import LABELS_OPACITY, clustering_of, levels_data
from ._roles import RECORD, ROLE, note_sources, sources_of
from ._run import label_levels


def merge_clusters(layer: Labels, labels: Iterable[int]) -> None:
    """Give some clusters one label, the lowest of theirs, in the layer itself.

    Parameters
    ----------
    layer : napari.layers.Labels
        From `cluster_layer` or a widget. Its ``features`` get one row for the merged clusters.
    labels : list of int
        Two or more of its labels. The others keep their numbers.
    """
    layer = check_labels_layer(layer)
    clustering = clustering_of(layer)
    if clustering is None:
        raise ValueError(f"'{layer.name}' was not made by cluster_layer or a widget just now.")
    chosen, table = _chosen(labels), layer.features
    if len(chosen) < 2 or not set(chosen) <= set(table["index"]):
        raise ValueError(f"Choose two or more of the labels {list(table['index'])}; got {chosen}.")

    lookup = np.arange(256, dtype=np.uint8)
    lookup[chosen] = chosen[0]
    layer.data = levels_data(
        [
            lookup[level] if isinstance(level, np.ndarray) else level.map_blocks(lookup.take)
            for level in (layer.data if layer.multiscale else [layer.data])
        ]
    )["data"]
    layer.features = _pooled(table, chosen)
    clustering.adjusted = True
    layer.metadata["merged"] = [*layer.metadata.get("merged", []), chosen]
    recolour(layer)


def mask_layer(
    layer: Labels, labels: Iterable[int], *, objects: bool = False, progress: Progress | None = None
) -> Labels:
    """A new Labels layer that marks where `layer` has one of `labels`.

    Parameters
    ----------
    layer : napari.layers.Labels
    labels : list of int
    objects : bool
        Give each connected part a number of its own, where a plain mask is 1 everywhere. Pixels
        that share a side are connected, within a frame and along Z, but not along time.
    progress : callable, optional
        As for `napari_nlpca.denoise`.
    """
    layer, chosen = check_labels_layer(layer), _chosen(labels)
    marked = mark(pixels(layer), find_axes(layer).letters, chosen, objects, progress)
    return marked_layer(layer, marked, chosen, objects)


def mark(
    labels: Any, axes: str, chosen: list[int], objects: bool, progress: Progress | None
) -> NDArray[np.unsignedinteger]:
    """The pixels of `mask_layer`, read one frame or volume at a time."""
    from scipy import ndimage

    if not fits_in_memory(labels.shape, np.uint32 if objects else np.uint8):
        raise TooLargeError(
            f"A mask of shape {labels.shape} would not fit in memory. Take fewer frames."
        )
    marked = np.zeros(labels.shape, np.uint32 if objects else np.uint8)
    outer = [
        1 if letter in "ZYX" else length for letter, length in zip(axes, labels.shape, strict=True)
    ]
    count = 0
    before: dict[tuple[int, ...], Any] = {}
    for done, index in enumerate(np.ndindex(*outer)):
        if progress is not None:
            progress(done, int(np.prod(outer)))
        key = tuple(slice(None) if a in "ZYX" else i for a, i in zip(axes, index, strict=True))
        mask = np.isin(fetch(labels, key), chosen)
        if not objects:
            marked[key] = mask
            continue
        numbered, found = ndimage.label(mask)
        # Clusters are the same in every channel, and so should their objects' numbers be.
        frame = tuple(i for a, i in zip(axes, index, strict=True) if a not in "CS")
        first = before.get(frame)
        if first is not None and np.array_equal(marked[first] > 0, mask):
            marked[key] = marked[first]
        else:
            marked[key], before[frame] = (numbered + count) * mask, key
            count += found
    return marked.astype(np.min_scalar_type(count), copy=False)


def marked_layer(layer: Labels, marked: NDArray[Any], chosen: list[int], objects: bool) -> Labels:
    """The layer for what `mark` made of `layer`."""
    kind = "objects" if objects else "mask"
    stem = layer.name.replace(" clusters", "")
    metadata = {key: layer.metadata[key] for key in (RECORD, "source") if key in layer.metadata}
    result = Labels(
        marked,
        name=f"{stem} {kind} {'+'.join(map(str, chosen))}",
        metadata=metadata | inherited(layer) | {ROLE: kind, "axes": find_axes(layer).letters},
        multiscale=False,
        opacity=LABELS_OPACITY,
        colormap=label_colours(),
        **placement(layer),
    )
    note_sources(result, sources_of(layer))
    return result


def set_cluster_count(layer: Labels, count: int) -> None:
    """Show `count` clusters in a layer that `labels_layer` made. Merges are undone."""
    clustering = clustering_of(layer)
    assert clustering is not None
    clustering.clusters, clustering.adjusted = clustering.clusters.merged(count), True
    levels = label_levels(clustering.clusters, clustering.shape, clustering.axes)
    layer.data = levels_data(levels)["data"]
    layer.features = clustering.clusters.features
    layer.metadata.pop("merged", None)
    layer.metadata[RECORD] = layer.metadata[RECORD] | {"max_clusters": count}
    recolour(layer)


def recolour(layer: Labels) -> None:
    """Colour the clusters afresh. The background is clear, unless it may be all that is shown."""
    alone = layer.show_selected_label
    layer.colormap = label_colours(None if alone else layer.features)
    if alone:  # a new colormap knows nothing of the selection
        layer.show_selected_label = True


def check_labels_layer(layer: object) -> Labels:
    """`layer` without napari's plugin proxy, refused unless it is a Labels layer."""
    if not isinstance(layer, Labels):
        got = f"the {type(layer).__name__} layer {layer.name!r}" if isinstance(layer, Layer) else ""
        raise TypeError(f"layer must be a Labels layer; got {got or type(layer).__name__}.")
    return getattr(layer, "__wrapped__", layer)


def _chosen(labels: Iterable[int]) -> list[int]:
    given = list(labels) if isinstance(labels, Iterable) else [labels]
    if not all(isinstance(n, numbers.Integral) and not isinstance(n, bool) for n in given):
        raise TypeError(f"labels must be whole numbers, such as [2, 3]; got {shown(labels)}.")
    if not given:
        raise ValueError("Choose at least one label.")
    return sorted(set(map(int, given)))


def _pooled(table: Any, chosen: list[int]) -> Any:
    """The features with one row for the `chosen` labels, as if their pixels were counted anew."""
    rows = table[table["index"].isin(chosen)]
    first, weights = rows.index[0], rows["size"] / rows["size"].sum()
    pooled = table.drop(rows.index[1:])
    channels = [name for name in table if name.startswith("mean_")]
    for name in ("mean", *channels):
        pooled.loc[first, name] = weights @ rows[name]
    means = rows[channels or ["mean"]]
    between = ((means - weights @ means) ** 2).mean(axis=1)
    pooled.loc[first, "spread"] = (weights @ (rows["spread"] ** 2 + between)) ** 0.5
    pooled.loc[first, "size"], pooled.loc[first, "rank"] = rows["size"].sum(), rows["rank"].max()
    return pooled.reset_index(drop=True)
