"""Results in the layer list: each in its source's place, so that a composite looks as it did."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from napari.layers import Image, Layer

from ._axes import find_axes
from ._channels import MIXING, channels_of, check_channel_layers
from ._geometry import appearance, placement, same_place
from ._names import distinct_name
from ._results import clustering_of, keep_thumbnail, match_appearance
from ._roles import RECORD, ROLE, note_sources, role, sources_of
from ._run import lazily

if TYPE_CHECKING:
    from napari.components import LayerList, ViewerModel

_COVERING = "translucent_no_depth"
#: The layers for whose sake their source was hidden.
_STAND_INS: weakref.WeakSet[Layer] = weakref.WeakSet()


def show_results(viewer: ViewerModel, results: Layer | Iterable[Layer]) -> None:
    """Add results to a viewer as the widgets do.

    A denoised image goes just above its source and hides earlier results of it. In a composite it
    hides the source too, until it is removed. Results for a region or some frames cover the
    composite there instead. Cluster labels replace earlier ones of the same image, unless those
    were changed or renamed. What tells a result from the others is added to the end of its name.

    Parameters
    ----------
    viewer : napari.Viewer or napari.components.ViewerModel
    results : layer or list of layers
        From the other functions of this module. Pass the channels of one run together.
    """
    layers = getattr(viewer, "__wrapped__", viewer).layers
    results = list(results) if isinstance(results, Iterable) else [results]
    placed = [r for r in results if sources_of(r) and all(s in layers for s in sources_of(r))]
    for result in placed:
        result.name = distinct_name(result, [*layers, *results])
    denoised = [result for result in placed if role(result) == "denoised"]
    match_display(layers, denoised)
    lay_over(layers, [r for r in denoised if not same_place(r, _source(r))])
    for result in results:
        if result in layers:
            continue
        if result in denoised:
            _stand_in(layers, result)
        elif result in placed and (earlier := _untouched_twin(layers, result)) is not None:
            result.visible, name = earlier.visible, earlier.name
            layers.remove(earlier)
            result.name = name
            _add_labels(layers, result)
        elif clustering_of(result):
            _add_labels(layers, result)
        else:
            layers.append(result)


def wipe_layers(layers: Image | Iterable[Image], *, share: float = 0.5) -> list[Image]:
    """The left part of noisy layers, to lay over their results as the "before" of a wipe.

    Parameters
    ----------
    layers : Image layer or list of them
        One image, or its channels.
    share : float
        How much of the width is covered, from 0 to 1.

    Returns
    -------
    list of napari.layers.Image
        Views of the same pixels, to add on top with ``viewer.layers.extend``.
    """
    if not 0 <= share <= 1:
        raise ValueError(f"share must be from 0 to 1; got {share!r}.")
    covers = []
    for source in check_channel_layers(layers):
        cover = Image(
            left_part(source, share),
            name=f"Before: {source.name}",
            metadata={RECORD: {}, ROLE: "preview"},
            multiscale=source.multiscale,
            **placement(source),
            **appearance(source),
        )
        note_sources(cover, [source])
        keep_thumbnail(cover)
        covers.append(cover)
    _make_opaque(covers[0])
    return covers


def left_part(layer: Image, share: float) -> Any:
    """The layer's data up to `share` of its width, without reading it."""
    axes = find_axes(layer).letters
    parts = []
    for level in layer.data if layer.multiscale else [layer.data]:
        columns = slice(max(round(share * level.shape[axes.index("X")]), 1))
        parts.append(
            lazily(level, axes=axes)[tuple(columns if a == "X" else slice(None) for a in axes)]
        )
    return parts if layer.multiscale else parts[0]


def lay_over(layers: LayerList, parts: Sequence[Image]) -> None:
    """Insert layers that each show a part of their source, so that they show there in its stead.

    Where they make up all that is seen of a composite, they go above it, and the lowest is opaque.
    """
    for_sources = {_source(part): part for part in parts}
    while for_sources:
        composite = sorted(channels_of(next(iter(for_sources)), layers), key=layers.index)
        own = [for_sources.pop(source) for source in composite if source in for_sources]
        others = [source for source in composite if source not in map(_source, own)]
        if any(each.visible for source in others for each in _family(layers, source)):
            for part in own:
                family = _family(layers, _source(part))
                layers.insert(layers.index(family[-1]) + 1, part)
                if _sees_through(part):
                    _hide(layers, family, part)
            continue
        top = max(layers.index(each) for source in composite for each in _family(layers, source))
        _make_opaque(next((part for part in own if part.visible), own[0]))
        for offset, part in enumerate(own, 1):
            layers.insert(top + offset, part)


def match_display(layers: LayerList, results: Sequence[Image]) -> None:
    """Draw each result like the version of its source that is seen now.

    A channel that the user has switched off stays so, unless that leaves nothing to see.
    """
    seen = [[each for each in _family(layers, _source(r)) if each.visible] for r in results]
    for result, versions in zip(results, seen, strict=True):
        result.visible = bool(versions) or not any(seen)
        if versions:
            match_appearance(result, versions[-1])


def is_shown(layers: LayerList, source: Image) -> bool:
    """Whether `source` can be seen, itself or denoised."""
    return any(each.visible for each in _family(layers, source))


def _stand_in(layers: LayerList, result: Image) -> None:
    source = _source(result)
    family = _family(layers, source)
    # A lone, opaque image is covered anyway, and shows again when its result is hidden.
    covered = not _sees_through(source) and len(channels_of(source, layers)) == 1
    layers.insert(layers.index(source) + 1, result)
    _hide(layers, [each for each in family if not (covered and each is source)], result)


def _hide(layers: LayerList, hidden: Iterable[Layer], stand_in: Image) -> None:
    for layer in hidden:
        layer.visible = False
    _STAND_INS.add(stand_in)
    layers.events.removed.connect(_bring_back)  # which napari does only once


def _bring_back(event: Any) -> None:
    """When a layer goes, show what it stood in for: the latest whole result, else the source."""
    gone, layers = event.value, event.source
    if gone in _STAND_INS and gone.visible and (source := _source(gone)) in layers:
        whole = [each for each in _family(layers, source) if same_place(each, source)]
        if not any(each.visible for each in whole):
            next((each for each in whole if each is not source), source).visible = True


def _add_labels(layers: LayerList, labels: Layer) -> None:
    layers.append(labels)
    if clustering := clustering_of(labels):
        clustering.name = labels.name  # napari may have numbered it


def _untouched_twin(layers: LayerList, labels: Layer) -> Layer | None:
    """Earlier clusters of the same pixels, in which the user has put no work."""
    for other in layers if clustering_of(labels) else ():
        earlier = clustering_of(other)
        untouched = (
            earlier and not (earlier.edited or earlier.adjusted) and earlier.name == other.name
        )
        if untouched and sources_of(other) == sources_of(labels) and same_place(other, labels):
            return other
    return None


def _family(layers: LayerList, source: Image) -> list[Image]:
    """`source` and its denoised versions, from the lowest up."""
    return [
        layer
        for layer in layers
        if layer is source or (role(layer) == "denoised" and source in sources_of(layer))
    ]


def _source(layer: Layer) -> Any:
    return next(iter(sources_of(layer)), None)


def _sees_through(layer: Image) -> bool:
    return bool(layer.blending in MIXING or layer.opacity < 1)


def _make_opaque(layer: Image) -> None:
    if _sees_through(layer):
        layer.blending, layer.opacity = _COVERING, 1.0
