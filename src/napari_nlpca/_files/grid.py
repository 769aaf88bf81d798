"""Planes that a file lists one by one, as arrays without holes.

An acquisition that was stopped lacks its last planes, and one channel may be taken in fewer planes
than the others. Vendors' libraries fill such holes with zeros, which would pass for data.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple

from napari_nlpca._files.errors import FileError

Index = tuple[int, ...]


class Grid(NamedTuple):
    """For each axis letter, the indices at which every plane is there."""

    indices: dict[str, list[int]]
    remarks: list[str]

    @property
    def sizes(self) -> dict[str, int]:
        """The lengths of the axes that are longer than 1."""
        return {letter: len(along) for letter, along in self.indices.items() if len(along) > 1}

    @property
    def planes(self) -> list[Index]:
        """The index of each plane, in C order."""
        return list(itertools.product(*self.indices.values()))


def whole_grids(path: Path, letters: str, planes: Collection[Index]) -> list[Grid]:
    """One grid if it can hold the `planes`; else one for each set of channels taken alike."""
    if grid := _whole_grid(letters, planes):
        return [grid]
    if "C" in letters:
        at = letters.index("C")
        taken: dict[int, set[Index]] = defaultdict(set)
        for plane in sorted(planes, key=lambda plane: plane[at]):
            taken[plane[at]].add(plane[:at] + plane[at + 1 :])
        alike: dict[frozenset[Index], list[Index]] = defaultdict(list)
        for channel, others in taken.items():
            alike[frozenset(others)] += [(*o[:at], channel, *o[at:]) for o in others]
        grids = [_whole_grid(letters, part) for part in alike.values()]
        if all(grids):
            apart = "Its channels were not all taken in the same planes, so they are kept apart."
            return [Grid(grid.indices, [apart, *grid.remarks]) for grid in grids if grid]
    needed = math.prod(len(set(along)) for along in zip(*planes, strict=True))
    raise FileError(
        path,
        f"is truncated or incomplete: only {len(planes):,} of its {needed:,} planes are there.",
    )


def _whole_grid(letters: str, planes: Collection[Index]) -> Grid | None:
    def spanned(part: Collection[Index]) -> dict[str, list[int]] | None:
        indices = [sorted(set(along)) for along in zip(*part, strict=True)]
        whole = math.prod(map(len, indices)) == len(part)
        return dict(zip(letters, indices, strict=True)) if part and whole else None

    if (indices := spanned(planes)) is not None:
        return Grid(indices, [])
    if "T" in letters:
        at = letters.index("T")
        last = max(plane[at] for plane in planes)
        earlier = [plane for plane in planes if plane[at] < last]
        if indices := spanned(earlier):
            grid = Grid(indices, [stopped_early(len(planes) - len(earlier))])
            # In a last time point that has more than the others, it is they that lack something.
            if len(planes) - len(earlier) < len(earlier) // len(indices["T"]):
                return grid
    return None


def whole_part(sizes: Mapping[str, int], count: int) -> tuple[dict[str, int], list[str]]:
    """The `sizes` that the first `count` planes in C order fill, and a remark if any are left."""
    kept = dict(sizes)
    for letter in sizes:
        inner = math.prod(kept.values()) // kept[letter]
        kept[letter] = min(max(count // inner, 1), kept[letter])
    left = count - math.prod(kept.values())
    return kept, [stopped_early(left)] if left else []


def stopped_early(left: int) -> str:
    """The remark for an acquisition of which `left` planes make no whole time point or stack."""
    return f"It was stopped part-way; {left:,} of its planes complete no stack, and were left out."
