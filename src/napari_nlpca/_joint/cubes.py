"""Nonlocal PCA on patches that span planes or frames: ACVA's scheme with more axes.

A first pass is ACVA itself, with clusters large enough for the larger patches. A second takes its
clusters, its components and each coefficient's power from a pilot, as an empirical Wiener filter
does. Only a lattice of the patches is used, since each voxel lies in hundreds of them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_nlpca import _patches as patches
from napari_nlpca._joint.work import Floats, Span, Work, spans
from napari_nlpca._methods import adaptive_clustering as paper
from napari_nlpca._methods.acva import filter_clusters
from napari_nlpca._methods.windows import BORDER, taper

# All of these are fitted, on the simulated stacks of benchmarks/stacks.py.
#: By preset: one patch in so many is used in a volume, and in a movie.
_SPACING = {"fast": (16, 16), "balanced": (5, 11), "best": (2, 4)}
_LATTICES = (1, 2, 4, 5, 7, 8, 11, 13, 16)  # The spacings whose lattices have no stripes.
_FIRST_CLUSTERS, _SECOND_CLUSTERS, _ITERATIONS = 600, 300, 4
_MERGE = 10.0  # Clusters of the first pass merge below this squared distance.
_WEAKEST = 0.1  # The least variance of a pilot's component that is kept.
_OWN_POWER = 0.9  # The weight of a pilot's coefficient, against the variance of its band.

_WINDOW, _OVERLAP = 132, 4  # Across a frame.
_DEEPEST, _DEEP_OVERLAP, _DEEP_BORDER = 36, 2, 2  # Along T or Z; along both, a third of the first.
_FEWEST_MIRRORED = 12  # In a shorter stack, mirrored planes would repeat too much of the noise.


class _Shape(NamedTuple):
    """Which patches are taken."""

    depths: tuple[int, int]
    side: int
    spacing: int

    @classmethod
    def of(cls, frames: int, planes: int, preset: str) -> _Shape:
        """Things move between frames, so patches are flatter in time."""
        depths, side = ((2, 4), 5) if min(frames, planes) > 1 else ((4, 6), 6)
        depths = min(depths[0], frames), min(depths[1], planes)
        # Voxels of a short stack lie in fewer patches, which a closer lattice makes up for.
        spacing = float(_SPACING[preset][frames > 1])
        for depth, length in zip(depths, (frames, planes), strict=True):
            spacing *= 1 if length >= _FEWEST_MIRRORED else (length - depth + 1) / length
        return cls(depths, side, max(n for n in _LATTICES if n <= max(spacing, 1)))

    def groups(self, shape: tuple[int, ...]) -> patches.Groups:
        return patches.Groups.cubes(shape, *self)


def refine(
    noisy: Floats, estimate: Floats, work: Work, *, need: Floats | None = None, guide: bool = False
) -> None:
    """Move `estimate` of a (T, Z, Y, X) array toward what patches make of `noisy`.

    It goes all the way, or by the share `need` at each (Y, X). With `guide`, `estimate` is good
    enough to be half of the pilot, or all of it for the preset fast.
    """
    shape = _Shape.of(noisy.shape[0], noisy.shape[1], work.preset)
    deepest = _DEEPEST // 3 if min(noisy.shape[:2]) > 1 else _DEEPEST
    cuts = [spans(n, deepest, _DEEP_OVERLAP) for n in noisy.shape[:2]]
    cuts += [spans(n, _WINDOW, _OVERLAP) for n in noisy.shape[2:]]
    borders = [_DEEP_BORDER * (n >= _FEWEST_MIRRORED) for n in noisy.shape[:2]] + [BORDER] * 2
    share = np.ones(noisy.shape[2:], np.float32) if need is None else need
    windows = [each for each in itertools.product(*cuts) if share[each[2].at, each[3].at].any()]
    start = estimate.copy() if len(windows) > 1 else estimate
    lots = _Lots(work, 2 if len(windows) < 4 else 1)

    def change(window: tuple[Span, ...]) -> Floats:
        at = tuple(span.at for span in window)
        data = _extended(noisy, at, borders)
        pilot = _extended(start, at, borders) if guide else None
        if pilot is None or work.preset != "fast":
            first = _first_pass(data, shape, lots)
            pilot = first if pilot is None else (first + pilot) / 2
        if guide or work.preset != "fast":
            pilot = _second_pass(data, pilot, shape, lots)
        inner = tuple(slice(b, n - b) for b, n in zip(borders, data.shape, strict=True))
        weights = functools.reduce(np.multiply.outer, (span.weights for span in window))
        return (pilot[inner] - start[at]) * weights * share[at[2:]]

    for window, step in zip(windows, work.map(change, windows), strict=True):
        estimate[tuple(span.at for span in window)] += step


def _extended(array: Floats, at: tuple[slice, ...], borders: list[int]) -> Floats:
    """A window with a border from around it, which is mirrored where the array ends."""
    wide, missing = [], []
    for span, border, length in zip(at, borders, array.shape, strict=True):
        wide.append(slice(max(span.start - border, 0), span.stop + border))
        missing.append((max(border - span.start, 0), max(span.stop + border - length, 0)))
    return np.pad(array[tuple(wide)], missing, "symmetric")


def _first_pass(data: Floats, shape: _Shape, lots: _Lots) -> Floats:
    tile = patches.as_tile(data)
    groups = paper.cluster(
        tile,
        shape.groups(data.shape),
        cluster_size=_FIRST_CLUSTERS,
        iterations=_ITERATIONS,
        threshold=_MERGE,
    )
    return lots.mean(lambda some: filter_clusters(tile, some, 1.0), groups, data)


def _second_pass(data: Floats, pilot: Floats, shape: _Shape, lots: _Lots) -> Floats:
    tile, clean = patches.as_tile(data), patches.as_tile(pilot)
    groups = paper.cluster(
        clean,
        shape.groups(data.shape),
        cluster_size=_SECOND_CLUSTERS,
        iterations=_ITERATIONS,
        threshold=0.0,
    )

    def wiener(some: patches.Groups) -> patches.Estimates:
        components = patches.decompose(clean, some, _WEAKEST)
        bands, known = (patches.project(each, some, components) for each in (tile, clean))
        patches.guided_wiener(
            bands.coefficients, known.coefficients, bands.bounds, bands.variances, _OWN_POWER
        )
        return patches.aggregate(tile.shape, some, components, bands, 1, taper(shape.side))

    return lots.mean(wiener, groups, pilot)


class _Lots(NamedTuple):
    """Shares a window's clusters among threads, where there are too few windows to share."""

    work: Work
    parts: int

    def mean(
        self,
        estimate: Callable[[patches.Groups], patches.Estimates],
        groups: patches.Groups,
        default: Floats,
    ) -> Floats:
        """The weighted mean, or `default` at the few voxels of the border that lie in no patch."""
        estimates = zip(*self.work.map(estimate, groups.divided(self.parts), 0.0), strict=True)
        sums, weights = (
            functools.reduce(np.add, each).reshape(default.shape) for each in estimates
        )
        return np.divide(sums, weights, out=default.copy(), where=weights > 0)
