"""Patches that span frames and planes, against plain slicing and LAPACK."""

import numpy as np
import pytest

from napari_nlpca import _patches as patches

SHAPE, DEPTHS, SIDE = (3, 5, 12, 14), (2, 3), 4


def windows(groups):
    for row, column in groups.corners:
        corner = (*np.unravel_index(row, SHAPE[:3]), column)
        yield tuple(slice(at, at + n) for at, n in zip(corner, (*DEPTHS, SIDE, SIDE), strict=True))


def test_cubes_are_decomposed_projected_and_put_back(rng):
    array = rng.normal(size=SHAPE).astype(np.float32)
    tile, groups = patches.as_tile(array), patches.Groups.cubes(SHAPE, DEPTHS, SIDE, 2)
    matrix = np.array([array[at].ravel() for at in windows(groups)], float)
    centred = matrix - matrix.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(matrix))
    components = patches.decompose(tile, groups, 0, most=5)
    np.testing.assert_allclose(components.variances, values[:-6:-1], rtol=1e-3)

    taper = np.array([1, 2, 3, 4], np.float32)
    bands = patches.project(tile, groups, components)
    found = patches.aggregate(tile.shape, groups, components, bands, 1, taper)
    sums, weights = np.zeros((2, *SHAPE))
    rebuilt = matrix.mean(axis=0) + centred @ vectors[:, -5:] @ vectors[:, -5:].T
    for at, patch in zip(windows(groups), rebuilt, strict=True):
        sums[at] += patch.reshape(sums[at].shape) * np.outer(taper, taper)
        weights[at] += np.outer(taper, taper)
    np.testing.assert_allclose(found.weights.reshape(SHAPE), weights, rtol=1e-5)
    np.testing.assert_allclose(found.sums.reshape(SHAPE), sums, atol=0.2)


@pytest.mark.parametrize("spacing", [1, 5, 11, 16])
def test_a_lattice_has_its_share_of_the_patches_and_leaves_no_gap(spacing):
    corners = patches.Groups.cubes((1, 1, 45, 45), (1, 1), 6, spacing).corners
    assert len(corners) == pytest.approx(1600 / spacing, rel=0.02)
    taken = np.zeros((40, 40), bool)
    taken[tuple(corners.T)] = True
    assert np.lib.stride_tricks.sliding_window_view(taken, (5, 5)).any(axis=(2, 3)).all()


def test_eigenpairs_above_a_floor_are_lapacks(rng):
    data = rng.normal(size=(3, 40, 60)) * np.array([0, 1, 2])[:, None, None]
    matrices = (data @ data.transpose(0, 2, 1)).astype(np.float32)
    for matrix, (values, vectors) in zip(
        matrices, patches.eigenpairs(matrices, 120, 9), strict=True
    ):
        expected = np.linalg.eigvalsh(matrix.astype(float))[::-1]
        np.testing.assert_allclose(values, expected[expected > 120][:9], rtol=1e-3)
        np.testing.assert_allclose(vectors @ matrix, values[:, None] * vectors, atol=0.2)


def test_the_guided_wiener_gain(rng):
    noisy, pilot = rng.normal(size=(2, 7, 16)).astype(np.float32)
    variances = rng.random((2, 16)).astype(np.float32)
    power = 0.75 * pilot**2 + 0.25 * variances.repeat([3, 4], axis=0)
    expected = noisy * power / (power + 1)
    patches.guided_wiener(noisy, pilot, np.array([0, 3, 7], np.int32), variances, 0.75)
    np.testing.assert_allclose(noisy, expected, rtol=1e-5)
