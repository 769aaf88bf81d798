"""New layers for results: named after their source, lying on it, and carrying their record."""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Labels, Layer
from numpy.typing import NDArray

from ._colours import label_colours
from ._geometry import Box, appearance, placement
from ._header import inherited
from ._names import shared_name
from ._pictures import drawn_as
from ._roles import RECORD, ROLE, note_sources
from ._run import Outcome, labels_record

if TYPE_CHECKING:
    from napari_nlpca._labels.table import Clusters

LABELS_OPACITY = 0.4
_THUMBNAIL = 32  # napari's, in pixels


@dataclasses.dataclass
class Clustering:
    """What a Labels layer was made from, so that it can show another number of clusters."""

    clusters: Clusters
    #: The shape and the axes of the layer.
    shape: tuple[int, ...]
    axes: str
    #: Whether the user has painted on the layer, which another number of clusters would undo.
    edited: bool = False
    #: Whether the user has merged clusters or chosen another number of them.
    adjusted: bool = False
    #: The name under which we showed the layer.
    name: str = ""

    def note_edit(self) -> None:
        self.edited = True


_CLUSTERINGS: weakref.WeakKeyDictionary[Layer, Clustering] = weakref.WeakKeyDictionary()


def clustering_of(layer: Layer) -> Clustering | None:
    """The clusters behind a Labels layer that we made."""
    return _CLUSTERINGS.get(layer)


def channel_record(record: Mapping[str, Any], number: int, count: int) -> Mapping[str, Any]:
    """The record that repeats one of `count` channels, unless they were denoised together."""
    apart = "C" in record["axes"] and "C" not in record.get("joint", "")
    if count == 1 or not apart or len(record["noise"]) != count:
        return record
    return {**record, "axes": record["axes"].replace("C", ""), "noise": [record["noise"][number]]}


def denoised_layers(sources: Sequence[Image], outcome: Outcome) -> list[Image]:
    """The denoised image for each of its sources, drawn like it."""
    what, layers = f"denoised ({outcome.plan.settings.method.title})", []
    for number, source in enumerate(sources):
        record = channel_record(outcome.plan.record(), number, len(sources))
        levels = [level[number] if outcome.order.stacked else level for level in outcome.denoised]
        keywords = _keywords([source], outcome, what, "denoised", record)
        layer = Image(**levels_data(levels), **keywords, **appearance(source))
        layer.contrast_limits_range = source.contrast_limits_range
        note_sources(layer, [source])
        keep_thumbnail(layer)
        layers.append(layer)
    return layers


def residual_layers(sources: Sequence[Image], outcome: Outcome) -> list[Image]:
    """What was removed, in greys about zero that span three times the noise each way."""
    what, layers = f"residual ({outcome.plan.settings.method.title})", []
    for number, source in enumerate(sources):
        record = channel_record(outcome.plan.record(), number, len(sources))
        levels, models = outcome.residual, outcome.plan.models
        if outcome.order.stacked:
            levels, models = [level[number] for level in levels], models[number : number + 1]
        elif source.rgb:  # Nothing is removed from alpha, and an alpha of 0 would hide the rest.
            levels = [level[..., :3] for level in levels]
        middle = float(np.mean(source.contrast_limits))
        reach = 3 * max(float(model.variance(middle)) for model in models) ** 0.5 or 1.0
        layer = Image(
            **levels_data(levels),
            **_keywords([source], outcome, what, "residual", record),
            rgb=source.rgb,
            contrast_limits=(-reach, reach),
        )
        layer.contrast_limits_range = (-4 * reach, 4 * reach)
        note_sources(layer, [source])
        keep_thumbnail(layer)
        layers.append(layer)
    return layers


def labels_layer(sources: Sequence[Image], outcome: Outcome) -> Labels:
    """The clusters, faint enough for the image to show through."""
    order = outcome.order
    assert outcome.clusters is not None
    clustering = Clustering(outcome.clusters, *order.sliced)
    record = labels_record(outcome.plan, order.max_clusters)
    layer = Labels(
        **levels_data(outcome.labels),
        **_keywords(sources, outcome, "clusters", "clusters", record),
        features=outcome.clusters.features,
        opacity=LABELS_OPACITY,
        colormap=label_colours(outcome.clusters.features),
    )
    layer.metadata["axes"] = clustering.axes
    layer.events.paint.connect(clustering.note_edit)
    note_sources(layer, sources)
    _CLUSTERINGS[layer] = clustering
    return layer


def preview_layer(source: Image, box: Box, block: NDArray[Any], record: dict[str, Any]) -> Image:
    """A layer that covers `box` of `source` with `block`."""
    layer = Image(
        block,
        name=f"{source.name} preview",
        metadata={RECORD: record, ROLE: "preview"},
        multiscale=False,
        **placement(source, box),
        **appearance(source),
    )
    note_sources(layer, [source])
    keep_thumbnail(layer)
    return layer


def keep_thumbnail(layer: Image) -> None:
    """Draw the thumbnail of a colour layer, which napari leaves white unless it holds bytes."""
    if layer.rgb and layer.dtype != np.uint8:
        layer.events.thumbnail.connect(_draw_thumbnail, position="first")
        layer.events.thumbnail()


def _draw_thumbnail(event: Any) -> None:
    layer = event.source
    level = layer.data[-1] if layer.multiscale else layer.data
    step = max(max(level.shape[-3:-1]) // _THUMBNAIL, 1)
    small = np.asarray(level[(*[0] * (len(level.shape) - 3), *[slice(None, None, step)] * 2)])
    rows, cols = (np.arange(0, n, max(small.shape[:2]) / _THUMBNAIL) for n in small.shape[:2])
    with layer.events.thumbnail.blocker():
        layer.thumbnail = drawn_as(layer, small[np.ix_(rows.astype(int), cols.astype(int))])


def move_preview(
    preview: Image, source: Image, box: Box, block: NDArray[Any], record: dict[str, Any]
) -> None:
    """Make a layer from `preview_layer` cover another part of its source."""
    preview.data = block
    preview.metadata[RECORD] = record
    _place(preview, placement(source, box))


def _place(layer: Image, keywords: dict[str, Any]) -> None:
    """Set only what differs, since each setting makes napari slice and draw again."""
    for name, value in keywords.items():
        now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
        if not np.array_equal(now, value):
            setattr(layer, name, value)


def match_appearance(preview: Image, source: Image) -> None:
    """Draw `preview` as `source` is drawn now."""
    for name in ("contrast_limits", "colormap", "gamma", "interpolation2d"):
        if getattr(preview, name) != getattr(source, name):
            setattr(preview, name, getattr(source, name))


def levels_data(levels: list[Any]) -> dict[str, Any]:
    """A layer's keywords for one array, or for the levels of a pyramid."""
    return {"data": levels if len(levels) > 1 else levels[0], "multiscale": len(levels) > 1}


def _keywords(
    sources: Sequence[Image], outcome: Outcome, what: str, kind: str, record: Mapping[str, Any]
) -> dict[str, Any]:
    order, origin = outcome.order, shared_name([source.name for source in sources])
    metadata: dict[str, Any] = {RECORD: record, ROLE: kind, "source": origin}
    metadata |= inherited(sources[0]) | {"axes": order.layout.axes[order.stacked :]}
    name = f"{origin} {what}"
    if order.frame:
        ends = [(i.start, i.stop - 1) if isinstance(i, range) else i for i in order.frame]
        texts = ("{}-{}".format(*each) if isinstance(each, tuple) else str(each) for each in ends)
        metadata["frame"] = tuple(ends)
        name += f" frame{'s' * any(isinstance(i, range) for i in order.frame)} {', '.join(texts)}"
    if order.region:
        name += f" in {order.region.name}"
    box = order.box[order.stacked :]
    return {"name": name, "metadata": metadata, **placement(sources[0], box)}
