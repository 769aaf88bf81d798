"""The noise report, which `nlpca noise --json` and `nlpca calibrate --json` print.

| Key | Value |
| --- | --- |
| `format` | `"napari-nlpca noise report"` |
| `version` | `1` |
| `shape`, `axes`, `scale`, `units` | The image as it was read (`nlpca noise` only) |
| `channels` | A list with one object for each channel, as below |

| Key of a channel | Value |
| --- | --- |
| `name` | The channel's name in the file, or `null` |
| `level` | The channel's mean, or for a camera its offset |
| `sigma` | The noise's standard deviation at that level |
| `model` | The noise model as in its own file, with digests in place of a camera's maps |
"""

from __future__ import annotations

import glob
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_nlpca._batch.report import Subject
from napari_nlpca._cli.terminal import Terminal, emit
from napari_nlpca._files import FileError, Source, open_image
from napari_nlpca._files.catalogue import entries_among, find_entries, kind_of
from napari_nlpca._files.errors import writing
from napari_nlpca._files.places import Inputs
from napari_nlpca._noise.model import NoiseModel, to_dict
from napari_nlpca._stacks.arrays import as_image
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.limits import fits_in_memory
from napari_nlpca._stacks.noise import channel_models, sample

FORMAT = "napari-nlpca noise report"
VERSION = 1


def report_noise(
    path: Path,
    axes: str | None,
    kind: str,
    terminal: Terminal,
    *,
    as_json: bool,
    save: Path | None,
    overwrite: bool,
) -> None:
    """Estimate, print and perhaps save the noise model of each channel of the image at `path`."""
    terminal.begin(Subject(path))
    source = open_image(path, axes=axes)
    for note in source.notes:
        terminal.note(note)
    image = as_image(source.data, str(path))
    layout = Layout.of(image.shape, source.axes)
    files = [] if save is None else [save]
    if save is not None and layout.channels > 1:
        files = [save.with_stem(f"{save.stem}_c{n + 1}") for n in range(layout.channels)]
    _check_free(files, source.files, overwrite=overwrite)

    models = channel_models(
        image, layout, None, kind=kind, progress=lambda *_: terminal.progress(0, 0)
    )
    names = source.channel_names if len(source.channel_names) == len(models) else ()
    channels = [
        _channel(names[n] if names else None, _mean(image, layout, n), model)
        for n, model in enumerate(models)
    ]
    read = {"shape": image.shape, "axes": source.axes, "scale": source.scale, "units": source.units}
    _deliver(models, channels, read, files, terminal, as_json=as_json)


def report_camera(
    flats: Sequence[Path],
    darks: Sequence[Path],
    terminal: Terminal,
    *,
    as_json: bool,
    save: Path | None,
    overwrite: bool,
) -> None:
    """Calibrate a camera, and print and perhaps save its noise model."""
    from napari_nlpca._estimation.calibration import calibrate_camera

    lit, dark = _stacks(flats), _stacks(darks)
    files = [] if save is None else [save]
    _check_free(files, [file for s in (*lit, *dark) for file in s.files], overwrite=overwrite)
    if not fits_in_memory([sum(source.data.nbytes for source in (*lit, *dark))], np.uint16):
        raise ValueError("The flat and dark frames do not fit in memory together. Give fewer.")
    levels = [level for source in lit for level in _levels(source)]
    frames = [frame for source in dark for level in _levels(source) for frame in level]
    if len({frame.shape for frame in frames}) > 1:
        raise ValueError("The dark frames differ in size. Give frames of one region of the sensor.")
    model = calibrate_camera(levels, np.stack(frames))
    channel = _channel(None, model.offset or 0.0, model)
    _deliver([model], [channel], {}, files, terminal, as_json=as_json)


def _stacks(paths: Sequence[Path]) -> list[Source]:
    """The images in `paths`, which may be patterns. Numbered frames among them make stacks."""
    named = [
        Path(match)
        for path in paths
        for match in ([] if path.exists() else glob.glob(str(path))) or [str(path)]  # noqa: PTH207
    ]
    loose = [path for path in named if path.is_file() and kind_of(path)]
    entries = [entry for path in named if path not in loose for entry in find_entries(path)]
    for folder in dict.fromkeys(path.parent for path in loose):
        entries += entries_among(folder, [path for path in loose if path.parent == folder])
    sources = [source for entry in entries for source in entry.open()]
    for source in sources:
        # Three or four frames saved as an array may have been stored as colour planes.
        if source.axes[-2:] != "YX" or ("C" in source.axes and source.data.ndim > 3):
            raise FileError(
                source.data.path, f"has the axes {source.axes}; calibrate one channel at a time."
            )
    return sources


def _levels(source: Source) -> Any:
    """The image as (light levels, frames, rows, columns)."""
    pixels = np.asarray(source.data)
    return pixels.reshape(-1, *(1, *pixels.shape)[-3:])


def _check_free(files: Sequence[Path], read: Sequence[Path], *, overwrite: bool) -> None:
    inputs = Inputs()
    inputs.add(read)
    for file in files:
        inputs.check(file)
        if kind_of(file) or file.is_dir():
            raise FileError(
                file, "is the name of an image or a folder. Give one such as noise.json."
            )
        if file.exists() and not overwrite:
            raise FileError(file, "exists. Pass --overwrite to replace it, or choose another name.")


def _mean(image: Any, layout: Layout, channel: int) -> float:
    pixels = np.concatenate([crop.pixels.ravel() for crop in sample(image, layout, channel)])
    finite = pixels[np.isfinite(pixels)]
    return float(finite.mean(dtype=np.float64)) if finite.size else 0.0


def _channel(name: str | None, level: float, model: NoiseModel) -> dict[str, Any]:
    sigma = math.sqrt(model.variance(level))
    return {"name": name, "level": level, "sigma": sigma, "model": to_dict(model, maps=False)}


def _deliver(
    models: Sequence[NoiseModel],
    channels: Sequence[dict[str, Any]],
    read: dict[str, Any],
    files: Sequence[Path],
    terminal: Terminal,
    *,
    as_json: bool,
) -> None:
    for model, file in zip(models, files, strict=False):
        with writing(file):
            file.parent.mkdir(parents=True, exist_ok=True)
            model.save(file)
        terminal.say("saved", str(file))
    terminal.hide_bar()
    if as_json:
        emit(json.dumps({"format": FORMAT, "version": VERSION, **read, "channels": channels}))
        return
    for number, (model, channel) in enumerate(zip(models, channels, strict=True), 1):
        name = f" ({channel['name']})" if channel["name"] else ""
        emit(f"Channel {number}{name}: {model.description}" if read else model.description)
        figures = {
            "gain": model.gain or None,
            "intercept": model.intercept if model.gain else None,
            "contrast": model.contrast or None,
            "read noise": model.read_noise,
            "offset": model.offset,
        }
        emit(f"  {'kind':12}{model.kind}")
        for label, value in figures.items():
            if value is not None:
                emit(f"  {label:12}{value:.4g}")
        emit(f"  {'sigma':12}{channel['sigma']:.4g} at the level {channel['level']:.4g}")
