"""What is known of each cluster, and `Clusters`, which shows it at any number of labels."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_nlpca._labels.tiles import PATCH, PatchSample, Tile
from napari_nlpca._labels.tree import Tree
from napari_nlpca._stacks.arrays import Watched
from napari_nlpca._stacks.limits import check_count

if TYPE_CHECKING:
    from napari_nlpca._labels.codebook import Codebook

MAX_CLUSTERS = 2**31 - 1


class Census:
    """Counts, over every pixel, the size of each adaptive cluster and its values' moments."""

    def __init__(self, codebook: Codebook, sample: PatchSample) -> None:
        # Moments are taken about a typical value and in a typical unit, so that they neither
        # cancel nor overflow.
        levels = sample.values[:, :, PATCH // 2, PATCH // 2]
        self._origin = np.median(levels, axis=0)
        self._unit = float(np.ptp(levels, axis=0).max()) or 1.0
        self._bins = len(codebook.centres) + 1
        self._totals = np.zeros((3, self._bins, levels.shape[1]))

    def count(self, tile: Tile, clusters: NDArray[np.uint8]) -> NDArray[np.float64]:
        """One tile's share, to `add`. Any thread may call this."""
        bins, share = clusters.ravel().astype(np.intp), np.empty_like(self._totals)
        share[0] = np.bincount(bins, minlength=self._bins)[:, None]
        for channel, (values, origin) in enumerate(zip(tile.inner, self._origin, strict=True)):
            offsets = ((values - origin) / self._unit).ravel()
            share[1, :, channel] = np.bincount(bins, offsets, self._bins)
            share[2, :, channel] = np.bincount(bins, offsets**2, self._bins)
        return share

    def add(self, share: NDArray[np.float64]) -> None:
        self._totals += share

    @property
    def sizes(self) -> NDArray[np.float64]:
        return self._totals[0, :, 0]

    def means(self, clusters: NDArray[np.intp]) -> NDArray[np.float64]:
        """Each channel's mean over the pixels of `clusters`."""
        size, sums, _ = self._totals[:, clusters].sum(axis=1)
        return self._origin + self._unit * sums / size

    def spread(self, clusters: NDArray[np.intp]) -> float:
        """The standard deviation of those pixels, as an RMS over the channels."""
        size, sums, squares = self._totals[:, clusters].sum(axis=1)
        return self._unit * max(np.mean(squares / size - (sums / size) ** 2), 0) ** 0.5


@dataclasses.dataclass(frozen=True)
class Kind:
    """One label: the adaptive clusters that it joins, and the most typical of them."""

    members: NDArray[np.intp]
    typical: int


class Catalogue:
    """The adaptive clusters that have pixels, and how they join into kinds."""

    def __init__(self, codebook: Codebook, sample: PatchSample, census: Census) -> None:
        self.census, self.codebook = census, codebook
        self._unit = codebook.normalised(sample.stable)
        self._of_sample = codebook.classify(self._unit)
        self.clusters = np.flatnonzero(census.sizes[1:]) + 1
        self.mean_patches = np.zeros((len(census.sizes), PATCH, PATCH))
        unit_patches = []
        for cluster in self.clusters:
            chosen = np.flatnonzero(self._of_sample == cluster)
            if not len(chosen):  # Its neighbours took all of the sample, but not all the pixels.
                points = self._unit.reshape(len(self._unit), -1) @ codebook.basis
                chosen = np.square(points - codebook.centres[cluster - 1]).sum(1).argsort()[:1]
            self.mean_patches[cluster] = sample.values[chosen].mean(axis=(0, 1))
            unit_patches.append(self._unit[chosen].mean(axis=0, dtype=np.float64))
        self._tree = Tree.grow(np.stack(unit_patches), census.sizes[self.clusters])

    def kinds(self, count: int) -> list[Kind]:
        """At most `count` kinds, darkest first."""
        kinds = [
            Kind(self.clusters[members], self.clusters[self._tree.typical(members)])
            for members in self._tree.cut(count)
        ]
        return sorted(kinds, key=lambda kind: self.census.means(kind.members).mean())

    def lookup(self, kinds: list[Kind]) -> NDArray[np.int32]:
        """The label of each adaptive cluster."""
        table = np.zeros(len(self.mean_patches), np.int32)
        for label, kind in enumerate(kinds, 1):
            table[kind.members] = label
        return table

    def rank(self, kind: Kind) -> int:
        unit = self._unit[np.isin(self._of_sample, kind.members)]
        return self.codebook.rank(unit) if len(unit) else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Clusters:
    """An image's labels, with a row of features and a mean patch for each of 1 to `count`."""

    #: None if the image is blank.
    _catalogue: Catalogue | None
    #: What each pixel holds: its adaptive cluster, or its label if `_written` is set.
    _pixels: Any
    _limit: int
    #: The limit under which labels were written to the caller's array.
    _written: int | None = None

    def merged(self, count: int) -> Self:
        """The same clusters as at most `count` labels; it may be more than now, up to `most`."""
        count = check_count(count, "The number of clusters", 1, MAX_CLUSTERS)
        return dataclasses.replace(self, _limit=min(count, max(self.most, 1)))

    def stored_in(self, labels: Any) -> Self:
        """The same clusters, after the array that they were written to has moved to `labels`."""
        return dataclasses.replace(self, _pixels=labels)

    @property
    def count(self) -> int:
        """How many labels there are, besides 0."""
        return len(self._kinds)

    @property
    def most(self) -> int:
        """The most labels that `merged` can give."""
        found = len(self._catalogue.clusters) if self._catalogue else 0
        return min(found, self._written or found)

    @functools.cached_property
    def labels(self) -> Any:
        """int32, without channel axes. Merging labels that went to `out` gives `lazy_labels`."""
        if self._written is None:
            return self._lookup()[self._pixels]
        return self._pixels if self.count == self.most else self.lazy_labels

    @property
    def lazy_labels(self) -> Any:
        """`labels` as a dask array, which costs nothing until a frame of it is read."""
        import dask.array as da

        frame = (1,) * (len(self._pixels.shape) - 2) + (-1, -1)
        chunks = getattr(self._pixels, "chunks", None) or frame
        # from_array copies an array that it can copy; a view that is only sliced stays one.
        pixels = da.from_array(Watched(self._pixels), chunks, name=False, fancy=False)
        return pixels.map_blocks(self._lookup().take, dtype=np.int32)

    @functools.cached_property
    def features(self) -> dict[str, NDArray[Any]]:
        """The columns index, size, mean, spread and rank, and each channel's mean if several."""
        if self._catalogue is None:
            kinds = {"index": int, "size": int, "mean": float, "spread": float, "rank": int}
            return {name: np.zeros(0, kind) for name, kind in kinds.items()}
        census, members = self._catalogue.census, [kind.members for kind in self._kinds]
        means = np.array([census.means(each) for each in members])
        columns = {
            "index": np.arange(1, self.count + 1),
            "size": np.array([census.sizes[each].sum() for each in members], np.int64),
            "mean": means.mean(axis=1),
            "spread": np.array([census.spread(each) for each in members]),
            "rank": np.array([self._catalogue.rank(kind) for kind in self._kinds]),
        }
        if means.shape[1] > 1:
            columns |= {f"mean_{channel}": column for channel, column in enumerate(means.T)}
        return columns

    @property
    def mean_patches(self) -> NDArray[np.float64]:
        """(count, 7, 7) in the image's units, averaged over channels.

        Each is the mean of the label's most typical adaptive cluster. The mean of all its patches
        would be a blur, since they show the texture at every shift.
        """
        if self._catalogue is None:
            return np.zeros((0, PATCH, PATCH))
        return self._catalogue.mean_patches[[kind.typical for kind in self._kinds]]

    @functools.cached_property
    def _kinds(self) -> list[Kind]:
        return self._catalogue.kinds(self._limit) if self._catalogue else []

    def _lookup(self) -> NDArray[np.int32]:
        """The label for each value in `_pixels`."""
        if self._catalogue is None:
            return np.zeros(1, np.int32)
        table = self._catalogue.lookup(self._kinds)
        if self._written is None:
            return table
        return table[[0, *(kind.typical for kind in self._catalogue.kinds(self._written))]]
