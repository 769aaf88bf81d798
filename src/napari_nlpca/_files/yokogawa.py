"""Yokogawa's CellVoyager, which keeps pixel sizes, depths and times beside its plain TIFFs."""

from __future__ import annotations

import dataclasses
import functools
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from napari_nlpca._files.acquisition import valid_date, valid_times
from napari_nlpca._files.source import Source
from napari_nlpca._files.units import even_step, valid_origin, valid_steps

_SPACE = "{http://www.yokogawa.co.jp/BTS/BTSSchema/1.0}"
_KEPT = ("Ch", "Z", "Time")


def described(stack: Source) -> Source:
    """A stack of numbered files, with what the measurement's own files say of it, if they do."""
    log = stack.files[0].with_name("MeasurementData.mlf")
    try:
        records = _records(log, log.stat().st_mtime_ns)
        detail = ElementTree.parse(log.with_name("MeasurementDetail.mrf"))
        own = np.array([records[path.name] for path in stack.files]).reshape(
            *stack.data.shape[:-2], len(_KEPT)
        )
    except (OSError, LookupError, ValueError, ElementTree.ParseError):
        return stack

    def along(letter: str, key: str) -> list[str]:
        index = tuple(slice(None) if axis == letter else 0 for axis in stack.axes[:-2])
        return np.atleast_1d(own[(*index, _KEPT.index(key))]).tolist()

    steps = even_step("Z", [valid_origin(Z=(z, "µm")).get("Z") for z in along("Z", "Z")])
    for channel in detail.iterfind(f"{_SPACE}MeasurementChannel"):
        if channel.get(f"{_SPACE}Ch") == along("C", "Ch")[0]:
            steps |= valid_steps(
                X=(channel.get(f"{_SPACE}HorizontalPixelDimension"), "µm"),
                Y=(channel.get(f"{_SPACE}VerticalPixelDimension"), "µm"),
            )
    stack = dataclasses.replace(stack, steps={**stack.steps, **steps})
    dates = [date for date in map(valid_date, along("T", "Time")) if date and date.tzinfo]
    times = valid_times((date - dates[0]).total_seconds() for date in dates)
    return stack.at(date=dates[0], times=times) if dates else stack


@functools.lru_cache(maxsize=1)  # every well and field of a plate asks
def _records(log: Path, changed: int) -> dict[str | None, tuple[str, ...]]:
    records = {}
    with log.open("rb") as file:
        for _, record in ElementTree.iterparse(file):
            records[record.text] = tuple(record.get(_SPACE + key, "") for key in _KEPT)
            record.clear()
    return records
