"""What changes in a movie as a few fixed shapes that brighten and fade, such as firing cells.

In each of overlapping tiles, the time courses above the Marchenko-Pastur edge are kept. Their
maps are images with white noise, which the method denoises. The data are then projected on the
clean maps, and each course is filtered (after Buchanan et al. 2018, doi:10.1101/334706).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from napari_nlpca import _patches as patches
from napari_nlpca._joint.work import Floats, Span, Work, binned, faded

# Fitted, on the simulated movies of benchmarks/stacks.py.
_TILE, _FAST_STEP = 24, 18  # Tiles overlap by half, or lie this far apart in the preset fast.
_EDGE_MARGIN = 1.03
_HIGHEST_RANK = 24
_MOSAIC = 12  # So many maps along each side are denoised as one image.
_STRETCH, _THRESHOLD = 16, 3.0  # Frames in a cosine transform of a course, and its sigmas.
_UNFILTERED = 0.35  # The share of a course that is kept as it is, which keeps its peaks.
# The error of a tile over the amplitude of what changes in it, between which patches take over.
_UNFIT = (0.13, 0.22)
_SIGMAS = 2.0  # What is left in a tile counts from so many of its standard errors.
_LANES = 16

Tile = tuple[Span, Span]


class Fit(NamedTuple):
    estimate: Floats
    #: At each (Y, X), from 0 where the model holds to 1 where things move.
    unfit: Floats


def low_rank(movie: Floats, denoise: Callable[[Floats], Floats], work: Work) -> Fit:
    """Fit a (T, Z, Y, X) movie less its steady part. `denoise` cleans a (Z, Y, X) volume."""
    step = _FAST_STEP if work.preset == "fast" else _TILE // 2
    down, across = (_tiling(length, step) for length in movie.shape[2:])
    tiles = list(itertools.product(down, across))
    lots = [tiles[start : start + _LANES] for start in range(0, len(tiles), _LANES)]
    found = list(itertools.chain(*work.map(functools.partial(_maps, movie), lots, 0.3)))
    maps = _denoised([each for each, _ in found], denoise, work.part(0.4))

    def rebuild(row: int) -> Floats:
        own = maps[row * len(across) : (row + 1) * len(across)]
        return _rebuilt(movie[..., down[row].at, :], down[row].weights, across, own)

    estimate, unfit = np.zeros(movie.shape, np.float32), np.zeros(movie.shape[2:], np.float32)
    for rows, band in zip(down, work.map(rebuild, range(len(down)), 0.3), strict=True):
        estimate[..., rows.at, :] += band
    for (rows, cols), (_, misfit) in zip(tiles, found, strict=True):
        unfit[rows.at, cols.at] += misfit * np.outer(rows.weights, cols.weights)
    # Tiles are judged with their neighbours, since one alone has too few pixels to tell.
    unfit = ndimage.uniform_filter(unfit, 2 * _TILE)
    return Fit(estimate, np.interp(unfit, _UNFIT, (0, 1)).astype(np.float32))


def _tiling(length: int, step: int) -> list[Span]:
    side = min(_TILE, length)
    return faded([*range(0, length - side, step), length - side], side)


def _rebuilt(band: Floats, weights: Floats, tiles: list[Span], maps: list[Floats]) -> Floats:
    """What a row of `tiles` adds to the estimate of its `band`, whose rows have `weights`."""
    # With time last, a tile's pixels lie together, and not a whole frame apart.
    pixels = np.ascontiguousarray(np.swapaxes(band, 0, 3))
    total = np.zeros_like(pixels)
    used = [(cols, own) for cols, own in zip(tiles, maps, strict=True) if len(own)]
    if used:
        flat = (own.transpose(0, 3, 1, 2).reshape(len(own), -1) for _, own in used)
        bases = [np.linalg.svd(own, full_matrices=False)[2] for own in flat]
        noisy = [
            basis @ pixels[cols.at].reshape(-1, len(band))
            for (cols, _), basis in zip(used, bases, strict=True)
        ]
        ends = np.cumsum([len(basis) for basis in bases])[:-1]
        courses = np.split(filter_courses(np.concatenate(noisy)), ends)
        for (cols, _), basis, own in zip(used, bases, courses, strict=True):
            taper = np.outer(cols.weights, np.tile(weights, band.shape[1])).ravel()
            total[cols.at] += ((basis * taper).T @ own).reshape(-1, *total.shape[1:])
    return np.ascontiguousarray(np.swapaxes(total, 0, 3))


def _maps(movie: Floats, tiles: Sequence[Tile]) -> list[tuple[Floats, float]]:
    """Each tile's noisy (rank, Z, Y, X) maps, and how badly they will serve.

    Courses are sought in binned pixels, which hold nearly all of the signal and a quarter of the
    noise. A fit errs by the noise of its maps, and by the signal that is too weak to get one.
    """
    frames = len(movie)
    fine = np.stack([movie[..., rows.at, cols.at] for rows, cols in tiles])
    coarse = (binned(fine) if min(fine.shape[-2:]) > 1 else fine).reshape(len(tiles), frames, -1)
    pixels, bins = fine[0, 0].size, coarse.shape[2]
    edge = _EDGE_MARGIN * (math.sqrt(bins) + math.sqrt(frames)) ** 2
    grams = coarse @ coarse.transpose(0, 2, 1)
    results = []
    for tile, gram, (values, courses) in zip(
        fine, grams, patches.eigenpairs(grams, edge, _HIGHEST_RANK), strict=True
    ):
        flat, rank, total = tile.reshape(frames, -1), len(values), float(np.trace(gram))
        noise = (float(np.vdot(flat, flat)) - total) / max(pixels - bins, 1) * bins
        signal = total - noise
        missed = (
            signal - float(values.sum()) + rank * (frames + bins - rank) * noise / frames / bins
        )
        missed = max(missed - _SIGMAS * math.sqrt(2 * frames * bins), 0.0)
        error = (rank * pixels + missed) / flat.size
        misfit = error / math.sqrt(max(signal / flat.size, error, 1e-9))
        if rank == _HIGHEST_RANK:
            misfit = max(misfit, _UNFIT[1])
        results.append(((courses @ flat).reshape(rank, *tile.shape[1:]), misfit))
    return results


def _denoised(maps: list[Floats], denoise: Callable[[Floats], Floats], work: Work) -> list[Floats]:
    """Denoise all tiles' maps side by side, so that each finds patches like its own in others."""
    every = np.concatenate(maps)
    if not len(every):
        return maps
    every *= np.where(np.sum(every * np.abs(every), axis=(1, 2, 3), keepdims=True) < 0, -1, 1)

    def mosaic(some: Floats) -> Floats:
        count, planes, height, width = some.shape
        across = math.ceil(math.sqrt(count))
        down = math.ceil(count / across)
        # The last row is filled up with noise, which is what the method expects of an empty place.
        spare = (down * across - count, *some.shape[1:])
        grid = np.concatenate([some, np.random.default_rng(0).standard_normal(spare, np.float32)])
        grid = grid.reshape(down, across, planes, height, width).transpose(2, 0, 3, 1, 4)
        clean = denoise(grid.reshape(planes, down * height, across * width)).reshape(grid.shape)
        return clean.transpose(1, 3, 0, 2, 4).reshape(-1, planes, height, width)[:count]

    lots = np.array_split(every, math.ceil(len(every) / _MOSAIC**2))
    every = np.concatenate(list(work.map(mosaic, lots)))
    return np.split(every, np.cumsum([len(each) for each in maps])[:-1])


def filter_courses(courses: Floats) -> Floats:
    """Denoise (course, frame) with noise of variance 1, in sliding cosine transforms.

    A hard threshold gives a pilot, and that a Wiener gain. Stretches that need few coefficients
    count for more, so that a sudden rise does not spread into the calm before it.
    """
    length = min(_STRETCH, courses.shape[1])
    cosines = _cosines(length)

    def analysed(signals: Floats) -> Floats:
        return sliding_window_view(signals, length, axis=1) @ cosines.T

    def filtered(gains: Floats) -> Floats:
        weights = 1 / (np.float32(0.5) + np.square(gains).sum(axis=2))
        stretches = (coefficients * gains * weights[..., None]) @ cosines
        sums, totals = np.zeros((2, *courses.shape), np.float32)
        for lag in range(length):
            sums[:, lag : lag + weights.shape[1]] += stretches[..., lag]
            totals[:, lag : lag + weights.shape[1]] += weights
        return sums / totals

    coefficients = analysed(courses)
    power = np.square(analysed(filtered((np.abs(coefficients) > _THRESHOLD).astype(np.float32))))
    return _UNFILTERED * courses + (1 - _UNFILTERED) * filtered(power / (power + 1))


@functools.cache
def _cosines(length: int) -> Floats:
    return fft.dct(np.eye(length, dtype=np.float32), norm="ortho", axis=0)
