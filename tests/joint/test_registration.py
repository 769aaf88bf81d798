"""The kernels and filters under `neighbors`, against slow references and known motion."""

import numpy as np
import pytest
from scipy import ndimage

from napari_nlpca._joint import pyramid, registration
from napari_nlpca._joint.agreement import BANDS, Agreement


def noise(rng, shape):
    return rng.standard_normal(shape, np.float32)


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (33, 20)])
def test_the_pyramid_against_scipy(rng, shape):
    image = noise(rng, shape)
    blurred = ndimage.correlate(image, np.outer([1, 2, 1], [1, 2, 1]) / 16, mode="nearest")
    np.testing.assert_allclose(pyramid.smooth(image), blurred, atol=1e-6)
    taps = np.array([0, 1, 3, 3, 1]) / 8
    halved = ndimage.correlate(image, np.outer(taps, taps), mode="nearest")[::2, ::2]
    np.testing.assert_allclose(pyramid.reduce(image), halved, atol=1e-6)
    doubled = ndimage.zoom(halved, 2, order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(
        pyramid.expand(halved, shape), doubled[: shape[0], : shape[1]], atol=1e-6
    )
    whole = pyramid.join(pyramid.split(image, 3)) + pyramid.blur(image, 3)
    np.testing.assert_allclose(whole, image, atol=1e-5)


def test_best_shifts_against_a_slow_reference(rng):
    fixed, sliding = noise(rng, (45, 61)), noise(rng, (49, 65))
    shifts = np.array(list(np.ndindex(5, 5)))
    penalties = rng.uniform(1, 1.02, len(shifts)).astype(np.float32)
    costs = []
    for (down, across), penalty in zip(shifts, penalties, strict=True):
        squares = (fixed - sliding[down : down + 45, across : across + 61]) ** 2
        cells = np.pad(squares, [(0, 3), (0, 3)])[::2].reshape(6, 4, 8, 8).sum(axis=(1, 3))
        weights = np.outer([1, 2, 3, 2, 1], [1, 2, 3, 2, 1])
        costs.append(penalty * ndimage.correlate(cells, weights, mode="constant"))
    found = registration.best_shifts(fixed, sliding, shifts, penalties, 8)
    np.testing.assert_array_equal(found, np.argmin(costs, axis=0))


def test_gather_against_a_slow_reference(rng):
    frame, shifts = noise(rng, (21, 30)), rng.integers(-9, 10, (3, 4, 2))
    padded = np.pad(frame, 9, constant_values=np.nan)
    expected = [
        padded[tuple(shifts[y // 8, x // 8] + (y + 9, x + 9))] for y, x in np.ndindex(21, 30)
    ]
    np.testing.assert_array_equal(registration.gather(frame, shifts, 8).ravel(), expected)


@pytest.mark.parametrize("drift", [(0, 0), (0, 2), (-17, 30), (0.4, -2.7)])
def test_the_drift_is_found(scene, rng, drift):
    guide = (scene / 20).astype(np.float32)
    other = ndimage.shift(guide, drift, mode="reflect") + noise(rng, guide.shape)
    found = registration.find_drift(registration.features(guide), registration.features(other))
    np.testing.assert_allclose(found, drift, atol=0.1 if drift[0] % 1 else 0)


def test_halves_that_move_apart_are_both_followed(scene):
    guide = (scene / 20).astype(np.float32)
    other = np.vstack([np.roll(guide[:128], 3, axis=1), np.roll(guide[128:], -2, axis=1)])
    moved, _ = registration.align(registration.features(guide), other, np.zeros(guide.shape, bool))
    assert np.nanmean(np.abs(moved - guide)) < np.mean(np.abs(other - guide)) / 4


def test_noise_is_not_matched(rng):
    guide = ndimage.gaussian_filter(noise(rng, (192, 192)), 2)  # what a denoiser leaves of it
    other = noise(rng, guide.shape)
    moved, drifted = registration.align(
        registration.features(guide), other, np.zeros(guide.shape, bool)
    )
    assert not drifted
    assert np.mean(moved == other) > 0.99


@pytest.mark.parametrize("taps", [[1.0], [0.6, 0.8]])
def test_noise_is_trusted_and_a_change_is_not(rng, taps):
    lags = np.correlate(taps, taps, "full")
    agreement = Agreement(np.full((192, 192), 4, np.float32), 1, np.outer(lags, lags))
    difference = ndimage.correlate(noise(rng, (192, 192)) * 8**0.5, np.outer(taps, taps))
    bands = pyramid.split(difference, BANDS)
    assert min(weights.mean() for weights in agreement.weights(bands)) > 0.97
    assert agreement.shared(bands) == 0
    assert agreement.shared([band / 2 for band in bands]) == pytest.approx(0.75, abs=0.06)
    difference[60:68, 60:68] += 12
    weights = agreement.weights(pyramid.split(difference, BANDS))[2]
    assert weights[16, 16] == 0
    assert weights[32:, 32:].mean() > 0.97
