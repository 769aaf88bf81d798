"""Names that tell results apart in the layer list, which leaves out the middle of a long one."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from napari.layers import Layer

from ._roles import RECORD, is_preview, role, sources_of

# About as many letters of a long name's beginning as the list shows, at its default width.
_SHOWN = 10
_USUAL = {"preset": "balanced", "strength": 1.0}


def distinct_name(result: Layer, layers: Sequence[Layer]) -> str:
    """The name of `result`, followed by whatever sets it apart from the results among `layers`."""
    sources, record = sources_of(result), result.metadata[RECORD]
    peers = [
        layer
        for layer in layers
        if layer is not result and role(layer) == role(result) and not is_preview(layer)
    ]
    rivals = {source.name for layer in peers for source in sources_of(layer)}
    words = [differing_words(sources[0].name, rivals)] if len(sources) == 1 else []
    name = result.name
    if any(words):  # they are moved, if they end the source's name
        stem = sources[0].name.removesuffix(f" {words[0]}")
        name = name.replace(sources[0].name, stem, 1)
    if "method" in record:
        earlier = [
            layer.metadata[RECORD]
            for layer in peers
            if sources_of(layer) == sources and layer.metadata[RECORD]["method"] == record["method"]
        ]
        words += _differing_settings(record, earlier)
    return " ".join(filter(None, [name, *words]))


def differing_words(name: str, others: set[str]) -> str:
    """The words of `name` that differ from the most alike of `others`, if they begin too late."""
    rival = max(others - {name}, key=lambda other: len(_shared(name, other)), default="")
    if len(_shared(name, rival)) < _SHOWN:
        return ""
    own, theirs = (re.split(r"[\s_:]+", text) for text in (name, rival))
    return " ".join([word for word in own if word not in theirs][:2])


def shared_name(names: Sequence[str]) -> str:
    """What to call the image whose channels have these names."""
    stem = re.sub(r"(?i)[\s_:-]+(channel |layer )?[^\s_:-]*$", "", _shared(*names))
    return names[0] if len(names) == 1 else stem or " + ".join(names)


def _shared(*names: str) -> str:
    return os.path.commonprefix(names)  # noqa: RUF071 (these are no paths)


def _differing_settings(record: Mapping[str, Any], earlier: list[Mapping[str, Any]]) -> list[str]:
    """A word or two for each setting that is unusual, or was another in an earlier result."""

    def differs(key: str) -> bool:
        value = record[key]
        return value != _USUAL.get(key, value) or any(each[key] != value for each in earlier)

    words = {
        "bayer": "Bayer" if record["bayer"] else "not Bayer",
        "hot_pixels": "hot pixels removed" if record["hot_pixels"] else "hot pixels kept",
        "dtype": "rounded" if record["dtype"] == "same" else "float",
        "noise_estimated": "noise measured" if record["noise_estimated"] else "noise given",
        "neighbors": f"\N{PLUS-MINUS SIGN}{record['neighbors']} frames",
        "joint": f"joint {record['joint']}" if record["joint"] else "frame by frame",
        "preset": record["preset"],
        "strength": f"\N{MULTIPLICATION SIGN}{record['strength']:g}",
    }
    parameters = [
        f"{name} {value:g}"
        for name, value in record["parameters"].items()
        if any(
            e["preset"] == record["preset"] and e["parameters"].get(name) != value for e in earlier
        )
    ]
    return parameters + [text for key, text in words.items() if differs(key)]
