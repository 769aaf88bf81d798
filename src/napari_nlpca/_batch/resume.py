"""The unfinished run, which the same command continues after Ctrl-C, a crash or `kill -9`.

While the result `NAME` is being made, there is only the folder `NAME.unfinished`. Deleting it
loses nothing but the work done so far.

| In the folder | Content |
| --- | --- |
| `run.json` | What is being made: the JSON object below |
| `finished` | A character for each unit (a frame, or a tile of one): `1` once it is on the disk |
| `image/0` | The pixels: a Zarr array with one chunk, and its checksum, for each unit |
| `lock` | Locked by the operating system while a run is at work |
| `owner` | Instead, on a file system without locks: the run's `host`, `pid` and start, as JSON |
| `settings-*.json` | On a cluster, the settings file that the workers read |

| Key of `run.json` | Value |
| --- | --- |
| `format` | `"napari-nlpca unfinished run"` |
| `version` | `1`. A higher version is left alone, with a message that says to upgrade. |
| `record` | The record that the result will carry |
| `chunks` | The rows and columns of a unit |

The record in a result file has one more key, `run`, by which a command knows its own results:

| Key of `run` | Value |
| --- | --- |
| `input` | The name of the input |
| `fingerprint` | SHA-256 of the input files' names, sizes, times of change and middle bytes |
| `request` | The settings asked for, as in a settings file; for labels also `max_clusters` |
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._files.errors import FileError, reading, writing
from napari_nlpca._noise.model import NoiseModel, to_dict
from napari_nlpca._stacks.settings import Settings
from napari_nlpca._text import check_header, read_json, shown, write_atomically

FORMAT = "napari-nlpca unfinished run"
VERSION = 1
_SAMPLE_BYTES = 4096


def fingerprint(files: Sequence[Path], image: int) -> str:
    """A digest that changes when image number `image` of `files` does, without reading it all."""
    digest = hashlib.sha256(str(image).encode())
    for path in files:
        with reading(path):
            stored = sorted(path.rglob("*")) if path.is_dir() else [path]
            for member in (m for m in stored if m.is_file() and m.name != ".DS_Store"):
                status = member.stat()
                digest.update(os.fsencode(member.relative_to(path.parent).as_posix()))
                digest.update(f" {status.st_size} {status.st_mtime_ns} ".encode())
                with member.open("rb") as file:
                    file.seek(status.st_size // 2)
                    digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()


def difference(earlier: Mapping[str, Any], asked: Mapping[str, Any]) -> str | None:
    """Why the result with the record `earlier` is not of the run that is `asked`, if it is not."""
    run, wanted = earlier.get("run"), json.loads(json.dumps(asked))
    if not isinstance(run, dict) or not isinstance(run.get("request"), dict):
        return "it was not made by this command"
    if run.get("input") != wanted["input"]:
        return f"it was made from another input, {shown(run.get('input'))}"
    if run.get("fingerprint") != wanted["fingerprint"]:
        return "the input has changed"
    before, after = _completed(run["request"]), _completed(wanted["request"])
    changes = [
        f"{key} was {shown(before.get(key))}, is {shown(after.get(key))}"
        for key in before | after
        if before.get(key, ...) != after.get(key, ...)
    ]
    return f"the settings have changed ({'; '.join(changes)})" if changes else None


def _completed(request: Mapping[str, Any]) -> dict[str, Any]:
    """`request` as this version would write it: what its own version lacked has the default."""
    usual = to_dict(NoiseModel.gaussian(1.0))

    def completed(noise: object) -> object:
        if isinstance(noise, dict):
            return usual | noise | {"version": usual["version"]}
        return list(map(completed, noise)) if isinstance(noise, list) else noise

    return {**Settings().to_dict(), **request, "noise": completed(request.get("noise"))}


class Journal:
    """Which units of the unfinished result in `folder` are stored."""

    def __init__(self, folder: Path) -> None:
        self._state = folder / "run.json"
        self._marks = folder / "finished"

    def read(self) -> dict[str, Any] | None:
        """The content of `run.json`: None if there is none, and empty if it is damaged."""
        try:
            content = read_json(self._state)
        except (OSError, ValueError):
            return {} if self._state.exists() else None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            return {}
        if type(version := content.get("version")) is not int or version < 1:
            return {}
        try:
            return check_header(content, FORMAT, VERSION)
        except ValueError as error:
            raise FileError(self._state.parent, f"cannot be continued. {error}") from None

    def obstacle(self, record: Mapping[str, Any], chunks: Sequence[int]) -> str | None:
        """Why the earlier run's pixels cannot be used for this result, or None if they can."""
        state = self.read() or {}
        earlier = state.get("record")
        if not isinstance(earlier, dict):
            return "its state is damaged"
        if reason := difference(earlier, record["run"]):
            return reason
        if earlier.get("package_version") != record["package_version"]:
            return f"it was begun by version {shown(earlier.get('package_version'))}"
        if earlier != json.loads(json.dumps(record)) or state.get("chunks") != list(chunks):
            return "the noise estimate comes out differently here"
        return None

    def begin(self, record: Mapping[str, Any], chunks: Sequence[int], units: int) -> None:
        """Note that a run has begun. The state comes last, so that it vouches for the rest."""
        content = {"format": FORMAT, "version": VERSION, "record": record, "chunks": list(chunks)}
        with writing(self._state.parent):
            self._marks.write_bytes(b"0" * units)
            write_atomically(self._state, json.dumps(content, indent=1) + "\n")

    def finished(self) -> NDArray[np.bool_]:
        """For each unit, whether it is stored."""
        marks = self._marks.read_bytes() if self._marks.is_file() else b""
        return np.frombuffer(marks, np.uint8) == ord("1")

    def mark(self, unit: int) -> None:
        """Note that `unit` is on the disk. One byte is written whole or not at all."""
        with writing(self._state.parent), self._marks.open("r+b") as file:
            file.seek(unit)
            file.write(b"1")
