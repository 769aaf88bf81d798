from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_nlpca import _patches as patches


def pairs(components, group, patch):
    rows = slice(*components.bounds[group : group + 2])
    return components.variances[rows], components.vectors[rows, : patch * patch].astype(float)


def spectrum(centred):
    values, vectors = np.linalg.eigh(centred.T @ centred / len(centred))
    return values[::-1], vectors.T[::-1]


@pytest.mark.parametrize("patch", [3, 5, 8, 11, 12])
def test_components_above_the_floor_are_lapacks(pixels, scattered, matrices, patch):
    groups = scattered(patch)
    floors = np.linspace(1.5, 6, len(groups.sizes))
    components = patches.decompose(patches.as_tile(pixels), groups, floors)
    assert components.ranks.max() > 3
    for g, matrix in enumerate(matrices(pixels, groups)):
        np.testing.assert_allclose(components.means[g, : patch**2], matrix.mean(0), rtol=1e-6)
        expected, _ = spectrum(centred := matrix - matrix.mean(0))
        values, vectors = pairs(components, g, patch)
        assert np.sum(expected > floors[g] * 1.001) <= len(values)
        assert len(values) <= np.sum(expected > floors[g] * 0.999)
        np.testing.assert_allclose(values, expected[: len(values)], rtol=1e-3)
        np.testing.assert_allclose(vectors @ vectors.T, np.eye(len(values)), atol=2e-4)
        mapped = vectors @ centred.T @ centred / len(matrix)
        np.testing.assert_allclose(mapped, values[:, None] * vectors, atol=2e-4 * expected[0])


def test_tail_stops_at_the_rank_that_leaves_that_much_out(pixels, scattered, matrices):
    groups = scattered(9)
    components = patches.decompose(patches.as_tile(pixels), groups, 0.1, tail=81, level_only=True)
    for rank, matrix in zip(components.ranks, matrices(pixels, groups), strict=True):
        energies = np.linalg.svd(matrix - matrix.mean(), compute_uv=False) ** 2 / len(matrix)
        assert energies[rank:].sum() <= 81.01
        assert rank == 0 or energies[rank - 1 :].sum() > 80.99


def test_most_caps_the_rank(pixels, scattered):
    components = patches.decompose(patches.as_tile(pixels), scattered(8), 0, most=5)
    assert list(components.ranks[:4]) == [0, 1, 2, 5]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 8), st.integers(1, 8), st.integers(3, 10), st.floats(-8, 8))
def test_repeated_eigenvalues_still_give_a_whole_basis(period, other, patch, decades):
    """Noise-free lattices have exactly equal eigenvalues and exactly singular covariances."""
    y, x = np.indices((period * other + patch - 1,) * 2)
    amplitude = 10.0**decades
    pixels = (amplitude * ((x % period == 0) ^ (y % other == 0))).astype(np.float32)
    tile = patches.as_tile(pixels)
    groups = patches.Groups.all_patches(tile, patch)
    components = patches.decompose(tile, groups, 1e-4 * amplitude**2)
    bands = patches.project(tile, groups, components)
    rebuilt = patches.aggregate(tile.shape, groups, components, bands, 1, np.ones(patch, "f4"))
    np.testing.assert_allclose(rebuilt.sums / rebuilt.weights, pixels, atol=2e-3 * amplitude)


def test_a_group_beyond_float32s_reach_keeps_every_pixel(pixels):
    pixels[20, 20] = 1e7
    tile = patches.as_tile(pixels)
    components = patches.decompose(tile, patches.Groups.all_patches(tile, 4), 1)
    np.testing.assert_array_equal(components.vectors, np.eye(16))


@pytest.mark.parametrize("patch", [4, 7, 10])
def test_projection_is_a_matrix_product(pixels, scattered, matrices, patch):
    tile, groups = patches.as_tile(pixels), scattered(patch)
    components = patches.decompose(tile, groups, 0.5)
    bands = patches.project(tile, groups, components)
    runs = np.split(bands.coefficients, bands.bounds[1:])
    for g, matrix in enumerate(matrices(pixels, groups)):
        values, vectors = pairs(components, g, patch)
        own = np.flatnonzero(bands.groups == g)
        assert len(own) == -(-len(values) // 16)
        if len(own):
            found = np.hstack([runs[run] for run in own])
            expected = (matrix - matrix.mean(0)) @ vectors.T
            np.testing.assert_allclose(found[:, : len(values)], expected, atol=1e-3)
            assert not found[:, len(values) :].any()
            np.testing.assert_array_equal(bands.variances[own].ravel()[: len(values)], values)


@pytest.mark.parametrize("patch", [3, 8, 11])
def test_aggregation_adds_weighted_patches_in_place(pixels, scattered, matrices, patch):
    tile, groups = patches.as_tile(pixels), scattered(patch)
    components = patches.decompose(tile, groups, 1)
    weights = np.linspace(0.5, 2, len(groups.sizes))
    taper = np.linspace(0.3, 1, patch, dtype=np.float32)
    bands = patches.project(tile, groups, components)
    found = patches.aggregate(tile.shape, groups, components, bands, weights, taper)

    sums, totals = np.zeros((2, *pixels.shape))
    corners = iter(groups.corners)
    for g, matrix in enumerate(matrices(pixels, groups)):
        _, vectors = pairs(components, g, patch)
        for row in matrix.mean(0) + (matrix - matrix.mean(0)) @ vectors.T @ vectors:
            y, x = next(corners)
            window = weights[g] * np.outer(taper, taper)
            sums[y : y + patch, x : x + patch] += window * row.reshape(patch, patch)
            totals[y : y + patch, x : x + patch] += window
    np.testing.assert_allclose(found.sums, sums, rtol=1e-5)
    np.testing.assert_allclose(found.weights, totals, rtol=1e-5)


def test_group_levels(pixels, scattered, matrices):
    groups = scattered(7)
    expected = [matrix.mean() for matrix in matrices(pixels, groups)]
    found = patches.group_levels(patches.as_tile(pixels), groups)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_threads_get_the_same_bits(pixels, scattered):
    tile, groups = patches.as_tile(pixels), scattered(8)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: patches.decompose(tile, groups, 1).vectors, range(12)))
    assert len({result.tobytes() for result in results}) == 1


def test_thinned_groups_keep_evenly_spaced_patches_of_their_own(scattered):
    groups = scattered(5)
    thinned = groups.thinned(64)
    np.testing.assert_array_equal(thinned.sizes, np.minimum(groups.sizes, 64))
    whole, kept = (np.split(each.corners, each.bounds[1:-1]) for each in (groups, thinned))
    for every, some in zip(whole, kept, strict=True):
        np.testing.assert_array_equal(some, every[np.arange(len(some)) * len(every) // len(some)])
