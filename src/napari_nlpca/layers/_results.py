"""New layers for results: named after their source, lying on it, and carrying their record."""

from __future__ import annotations

import dataclasses
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image, Labels, Layer
from numpy.typing import NDArray

from ._geometry import Box, appearance, placement
from ._header import inherited
from ._run import Outcome, label_levels, labels_record

if TYPE_CHECKING:
    from napari_nlpca._labels.table import Clusters

RECORD = "napari-nlpca"
ROLE = "napari-nlpca role"
LABELS_OPACITY = 0.4


@dataclasses.dataclass
class Clustering:
    """What a Labels layer was made from, so that it can show another number of clusters."""

    clusters: Clusters
    #: The shape and the axes of the layer.
    shape: tuple[int, ...]
    axes: str
    #: Whether the user has painted on the layer, which another number of clusters would undo.
    edited: bool = False

    def note_edit(self) -> None:
        self.edited = True


_CLUSTERINGS: weakref.WeakKeyDictionary[Layer, Clustering] = weakref.WeakKeyDictionary()


def is_result(layer: Layer) -> bool:
    """Whether we made `layer`."""
    return RECORD in layer.metadata


def role(layer: Layer) -> str | None:
    """What `layer` is, if we made it: "denoised", "residual", "clusters" or "preview"."""
    return layer.metadata.get(ROLE) if is_result(layer) else None


def is_preview(layer: Layer) -> bool:
    """Whether `layer` is one of our passing previews."""
    return role(layer) == "preview"


def clustering_of(layer: Layer) -> Clustering | None:
    """The clusters behind a Labels layer that we made."""
    return _CLUSTERINGS.get(layer)


def denoised_layer(source: Image, outcome: Outcome) -> Image:
    """The denoised image, drawn like its source."""
    what = f"denoised ({outcome.plan.settings.method.title})"
    keywords = _keywords(source, outcome, what, "denoised", outcome.plan.record())
    layer = Image(**_data(outcome.denoised), **keywords, **appearance(source))
    layer.contrast_limits_range = source.contrast_limits_range
    return layer


def residual_layer(source: Image, outcome: Outcome) -> Image:
    """What was removed, in greys about zero that span three times the noise each way."""
    what = f"residual ({outcome.plan.settings.method.title})"
    level = float(np.mean(source.contrast_limits))
    reach = 3 * max(float(model.variance(level)) for model in outcome.plan.models) ** 0.5 or 1.0
    layer = Image(
        **_data(
            [_without_alpha(level) for level in outcome.residual]
            if source.rgb
            else outcome.residual
        ),
        **_keywords(source, outcome, what, "residual", outcome.plan.record()),
        rgb=source.rgb,
        contrast_limits=(-reach, reach),
    )
    layer.contrast_limits_range = (-4 * reach, 4 * reach)
    return layer


def labels_layer(source: Image, outcome: Outcome) -> Labels:
    """The clusters, faint enough for the image to show through."""
    order = outcome.order
    assert outcome.clusters is not None
    clustering = Clustering(outcome.clusters, *order.sliced)
    record = labels_record(outcome.plan, order.max_clusters)
    layer = Labels(
        **_data(outcome.labels),
        **_keywords(source, outcome, "clusters", "clusters", record),
        features=outcome.clusters.features,
        opacity=LABELS_OPACITY,
    )
    layer.events.paint.connect(clustering.note_edit)
    _CLUSTERINGS[layer] = clustering
    return layer


def set_cluster_count(layer: Labels, count: int) -> None:
    """Show `count` clusters in a layer that `labels_layer` made."""
    clustering = _CLUSTERINGS[layer]
    clustering.clusters = clustering.clusters.merged(count)
    layer.data = _data(label_levels(clustering.clusters, clustering.shape, clustering.axes))["data"]
    layer.features = clustering.clusters.features
    layer.metadata[RECORD] = layer.metadata[RECORD] | {"max_clusters": count}


def preview_layer(source: Image, box: Box, block: NDArray[Any], record: dict[str, Any]) -> Image:
    """A layer that covers `box` of `source` with `block`."""
    return Image(
        block,
        name=f"{source.name} preview",
        metadata={RECORD: record, ROLE: "preview"},
        multiscale=False,
        **placement(source, box),
        **appearance(source),
    )


def move_preview(
    preview: Image, source: Image, box: Box, block: NDArray[Any], record: dict[str, Any]
) -> None:
    """Make a layer from `preview_layer` cover another part of its source."""
    preview.data = block
    preview.metadata[RECORD] = record
    _place(preview, placement(source, box))


def become(preview: Image, result: Image) -> None:
    """Turn `preview` into a twin of `result`, a single-scale layer on the same source."""
    preview.data = result.data
    _place(preview, placement(result))
    match_appearance(preview, result)
    preview.contrast_limits_range = result.contrast_limits_range
    preview.metadata, preview.visible = result.metadata, True
    preview.name = result.name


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


def _data(levels: list[Any]) -> dict[str, Any]:
    return {"data": levels if len(levels) > 1 else levels[0], "multiscale": len(levels) > 1}


def _without_alpha(colours: Any) -> Any:
    """Nothing is removed from alpha, and an alpha of 0 would hide the rest."""
    return colours[..., :3]


def _keywords(
    source: Image, outcome: Outcome, what: str, kind: str, record: dict[str, Any]
) -> dict[str, Any]:
    order = outcome.order
    metadata: dict[str, Any] = {RECORD: record, ROLE: kind, "source": source.name}
    metadata |= inherited(source)
    name = f"{source.name} {what}"
    if kind != "clusters":
        metadata["axes"] = order.layout.axes
    if order.frame:
        metadata["frame"] = order.frame
        name += f" frame {', '.join(map(str, order.frame))}"
    return {"name": name, "metadata": metadata, **placement(source, order.box)}
