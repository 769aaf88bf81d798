"""How the layers that are saved in one file were made.

Where one record describes them all, as for the channels of one run, the file carries that record.
Otherwise this JSON object takes the record's place:

| Key | Value |
| --- | --- |
| `format` | `"napari-nlpca layers"` |
| `version` | `1`. With a higher version the pixels open, and the records are left out. |
| `layers` | For each layer, in the order of the channels, an object with `role` and `record` |

`role` is `"denoised"`, `"residual"`, `"clusters"`, `"labels"` (any other Labels layer) or `null`.
`record` is the layer's record, or `null` if it is no result.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from napari.layers import Labels, Layer

from napari_nlpca._stacks import record as records
from napari_nlpca._text import check_header

from ._results import channel_record
from ._roles import RECORD, ROLE, is_preview, role

FORMAT = "napari-nlpca layers"
VERSION = 1


class Making(NamedTuple):
    """What a layer is, and how it was made."""

    role: str | None = None
    record: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, layer: Layer) -> Making:
        """The making of `layer`. Once saved, a result is no longer the command's own."""
        record = layer.metadata.get(RECORD)
        if isinstance(record, Mapping):
            record = {key: value for key, value in record.items() if key != "run"}
        if isinstance(layer, Labels) and role(layer) != "clusters":
            return cls("labels", record)
        return cls("denoised" if is_preview(layer) else role(layer), record)

    @property
    def is_labels(self) -> bool:
        """Whether its pixels are labels."""
        return self.role in ("clusters", "labels")

    def as_metadata(self) -> dict[str, Any]:
        """What the layer's metadata holds of it."""
        return {} if self.record is None else {RECORD: dict(self.record), ROLE: self.role}


def joined(makings: Sequence[Making], axes: str) -> dict[str, Any] | None:
    """What a file with these `axes` carries, if it has a channel for each of several `makings`."""
    if not any(making.role for making in makings):
        return None
    if all(making.record and making.role == _role_in(making.record) for making in makings):
        first, *others = (dict(making.record or {}) for making in makings)
        if not others or ("C" in first["axes"] and all(other == first for other in others)):
            return first
        if "C" not in first["axes"] and all(o | {"noise": first["noise"]} == first for o in others):
            noise = [model for record in (first, *others) for model in record["noise"]]
            return first | {"axes": axes, "noise": noise}
    return {"format": FORMAT, "version": VERSION, "layers": [m._asdict() for m in makings]}


def parted(stored: Mapping[str, Any] | None, count: int) -> list[Making]:
    """The making of each of `count` layers, from what their file carries, which may be anything."""
    try:
        if stored is not None and stored.get("format") == FORMAT:
            makings = [Making(**each) for each in check_header(stored, FORMAT, VERSION)["layers"]]
            if len(makings) in (1, count) and all(isinstance(r or {}, dict) for _, r in makings):
                return makings * (count // len(makings))
        elif stored is not None:
            check_header(stored, records.FORMAT, records.VERSION)
            return [
                Making(_role_in(stored), channel_record(stored, n, count)) for n in range(count)
            ]
    except (ValueError, TypeError, LookupError, AttributeError):
        pass
    return [Making()] * count


def _role_in(record: Mapping[str, Any]) -> str:
    asked = record.get("run", {}).get("request", {})
    return "clusters" if "max_clusters" in {*record, *asked} else "denoised"
