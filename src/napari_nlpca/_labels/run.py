"""Cluster labels: which kind of texture surrounds each pixel."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._labels.table import MAX_CLUSTERS, Catalogue, Census, Clusters
from napari_nlpca._labels.tiles import Tiles, without_channels
from napari_nlpca._parallel.pool import Task, map_tasks, run_tasks
from napari_nlpca._parallel.progress import STEPS, Progress, stage
from napari_nlpca._stacks.arrays import as_image, check_out
from napari_nlpca._stacks.axes import Layout, check_joint
from napari_nlpca._stacks.limits import TooLargeError, check_count, fits_in_memory, worker_count
from napari_nlpca._stacks.noise import Noise, channel_models
from napari_nlpca._stacks.tiles import Unit

if TYPE_CHECKING:
    from napari_nlpca._labels.codebook import Codebook

#: About as many colours as the eye can tell apart in a picture.
DEFAULT_CLUSTERS = 8
MAX_LABELLED_CHANNELS = 64


def find_clusters(
    image: Any,
    *,
    noise: Noise = None,
    axes: str | None = None,
    max_clusters: int | None = None,
    joint: str = "",
    out: Any = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Clusters:
    """`cluster_labels`, with the clusters' features and a way to change their number."""
    limit = DEFAULT_CLUSTERS if max_clusters is None else max_clusters
    limit = check_count(limit, "max_clusters", 1, MAX_CLUSTERS)
    workers = worker_count(workers)
    image, joint = as_image(image), check_joint(joint)
    layout = Layout.of(image.shape, axes, joint)
    _check_room(image, layout, out)
    models = channel_models(image, layout, noise, workers=workers, progress=progress)
    tiles = Tiles(image, layout, models, joint, streamed=out is not None)
    run = _Passes(tiles, 1 if out is None else 2, workers, progress)
    if out is None:
        pixels = np.zeros(tiles.label_layout.shape, np.uint8)
        return Clusters(run.survey(pixels), pixels, limit)
    # A label is a rank in brightness, which is known only once every pixel has been seen.
    catalogue = run.survey(None)
    run.write(catalogue, limit, out)
    return Clusters(catalogue, out, limit, limit)


def check_channels(layout: Layout) -> None:
    """Refuse more channels than can be clustered together."""
    if layout.channels > MAX_LABELLED_CHANNELS:
        raise ValueError(
            f"Cluster labels take at most {MAX_LABELLED_CHANNELS} channels; an image of shape "
            f"{layout.shape} with axes {layout.axes} has {layout.channels}. Select some of them."
        )


def _check_room(image: Any, layout: Layout, out: Any) -> None:
    check_channels(layout)
    shape = without_channels(layout).shape
    if out is None:
        if not fits_in_memory((*shape, 5), np.uint8):  # A byte for the cluster, four for the label.
            raise TooLargeError(
                f"Labels of shape {shape} need {5 * math.prod(shape) / 1e9:,.1f} GB and would not "
                "fit in memory. Write them to disk as they are made: pass a Zarr array as out=, "
                f"such as zarr.create_array('labels.zarr', shape={shape}, dtype='int32')."
            )
    else:
        check_out(out, image, np.dtype(np.int32), shape)


@dataclasses.dataclass(frozen=True)
class _Passes:
    """The passes over an image, on the thread pool."""

    tiles: Tiles
    passes: int
    workers: int
    progress: Progress | None

    def survey(self, pixels: NDArray[np.uint8] | None) -> Catalogue | None:
        """Learn the clusters and count their pixels, noting each one's cluster in `pixels`."""
        tiles, steps = self.tiles, STEPS * len(self.tiles.units)
        waiting = stage(self.progress, 0, 0, self.passes * steps)
        sample = tiles.sample(workers=self.workers, progress=waiting)
        if sample is None:
            self._report(0)(steps, steps)
            return None

        def learn(*_: object) -> Codebook:
            from napari_nlpca._labels.codebook import Codebook

            return Codebook.learn(sample.stable, tiles.models, tiles.pixels)

        def count(unit: Unit, task: Task) -> tuple[NDArray[np.uint8], NDArray[np.float64]]:
            tile = tiles.read(unit)
            clusters = codebook.assign(tile, task)
            return clusters, census.count(tile, clusters)

        def keep(unit: Unit, counted: tuple[NDArray[np.uint8], NDArray[np.float64]]) -> None:
            census.add(counted[1])
            if pixels is not None:
                pixels[unit.index] = tiles.label_layout.oriented(counted[0])

        # Single tasks go to the pool too: there they can be cancelled, and BLAS is repeatable.
        (codebook,) = map_tasks(learn, [None], workers=1, progress=waiting)
        census = Census(codebook, sample)
        run_tasks(count, tiles.units, keep, workers=self.workers, progress=self._report(0))
        return map_tasks(lambda *_: Catalogue(codebook, sample, census), [None], workers=1)[0]

    def write(self, catalogue: Catalogue | None, limit: int, out: Any) -> None:
        """Go over the image again, and put its labels in `out`."""
        table = catalogue.lookup(catalogue.kinds(limit)) if catalogue else np.zeros(1, np.int32)

        def label(unit: Unit, task: Task) -> NDArray[np.int32]:
            tile = self.tiles.read(unit)
            if catalogue is None:
                return np.zeros(tile.live.shape, np.int32)
            return table[catalogue.codebook.assign(tile, task)]

        def store(unit: Unit, labels: NDArray[np.int32]) -> None:
            out[unit.index] = self.tiles.label_layout.oriented(labels)

        run_tasks(label, self.tiles.units, store, workers=self.workers, progress=self._report(1))

    def _report(self, passed: int) -> Progress:
        steps = STEPS * len(self.tiles.units)
        return stage(self.progress, passed * steps, (passed + 1) * steps, self.passes * steps)
