import numpy as np
import pytest

import napari_nlpca as nl
from napari_nlpca._pipeline.sensor import has_spikes, repair

PHOTONS = nl.NoiseModel.poisson_gaussian(1)
CELLS = (8, 16, 8, 16)  # One object in each of 8 x 8 squares.


def removed(objects, rng):
    """The share of each object's flux that `hot_pixels` takes."""
    frame = rng.poisson(100 + objects).reshape(128, 128)
    taken = frame - repair(frame, PHOTONS, hot_pixels=True).values
    return taken.reshape(CELLS).sum(axis=(1, 3)) / objects.sum(axis=(1, 3))


def spots(width, peak, rng):
    centres, steps = rng.uniform(-0.5, 0.5, (2, 8, 1, 8, 1)), np.arange(16) - 8
    squares = (steps[:, None, None] - centres[0]) ** 2 + (steps - centres[1]) ** 2
    return peak * 0.5 ** (4 * squares / width**2)


@pytest.mark.parametrize("height", [400, 30000])
@pytest.mark.parametrize(
    "shape", [np.ones((1, 1)), np.ones((2, 2)), np.ones((3, 2)), np.ones((1, 8)), np.eye(6)]
)
def test_spikes_and_tracks_go(rng, shape, height):
    spikes = np.zeros(CELLS)
    spikes[:, 4 : 4 + shape.shape[0], :, 4 : 4 + shape.shape[1]] = shape[:, None]
    shares = removed(height * spikes * rng.uniform(0.6, 1.4, CELLS), rng)
    assert np.abs(shares - 1).max() < 0.3
    assert np.median(shares) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("peak", [100, 1000, 30000])
@pytest.mark.parametrize("width", [2, 3, 5])
def test_spots_stay(rng, width, peak):
    assert np.mean(removed(spots(width, peak, rng), rng) > 0.05) < 0.04


def test_a_thin_line_and_sharp_corners_stay(rng):
    clean = np.full((64, 64), 100)
    clean[10:12], clean[30:40, 20:30] = 1000, 1000
    frame = rng.poisson(clean)
    np.testing.assert_array_equal(repair(frame, PHOTONS, hot_pixels=True).values, frame)


def test_a_spike_on_a_thin_line_goes_and_the_line_stays(rng):
    clean = np.full((64, 64), 100)
    clean[30:32] = 180
    frame = rng.poisson(clean)
    frame[31:33, 20:22] += 3000
    mended = repair(frame, PHOTONS, hot_pixels=True).values
    assert np.argwhere(mended != frame).tolist() == [[31, 20], [31, 21], [32, 20], [32, 21]]


def test_spikes_are_not_taken_for_correlated_noise(rng):
    hits = np.kron(rng.random((96, 96)) < 0.006, np.ones((2, 2)))
    frame = rng.normal(100 + hits * rng.uniform(300, 1500, hits.shape), 15)
    model = nl.estimate_noise(np.roll(frame, 1, axis=(0, 1)))
    assert (model.correlation, model.variance(100)) == (None, pytest.approx(225, rel=0.06))


def test_noise_above_the_model_is_not_taken_for_spikes(rng):
    frame = rng.normal(100, 60, (96, 96))
    mended = repair(frame, nl.NoiseModel.gaussian(10), hot_pixels=True).values
    assert np.mean(mended != frame) < 0.001
    assert not has_spikes(frame, nl.NoiseModel.gaussian(10))


@pytest.mark.parametrize(
    ("value", "stays"), [(0, 0), (4095, 0), (65535, 0), (-9999, 1), (2**32, 1)]
)
def test_a_stuck_pixel_is_mended_but_a_fill_value_that_no_camera_records_stays(rng, value, stays):
    frame = rng.poisson(100, (64, 64))
    frame[10::20, 10::20] = value
    repaired = repair(frame, PHOTONS, hot_pixels=True)
    assert repaired.blank.sum() == 9 * stays
    assert np.abs(repaired.values - 100).max() < 50


def test_only_spikes_that_dominate_are_mentioned(rng):
    frame = rng.poisson(100, (128, 128))
    assert not has_spikes(frame + spots(2, 3000, rng).reshape(128, 128), PHOTONS)
    assert not has_spikes(rng.gamma(rng.poisson(0.01, frame.shape), 1), PHOTONS)
    for value, expected in (200, False), (4095, True), (65535, False):
        frame[10::20, 10::20] = value
        assert has_spikes(frame, PHOTONS) == expected


@pytest.mark.parametrize("noise", [None, 10])
def test_the_warning_names_the_channel_and_the_remedy(rng, lopsided, noise):
    image = rng.normal(100, 10, (2, 64, 64))
    image[1, 10::20, 10::20] += rng.uniform(500, 2000, (3, 3))
    with pytest.warns(UserWarning, match="Channel 1 has hot pixels.*hot_pixels=True"):
        nl.denoise(image, lopsided, noise=noise, axes="CYX")
    assert nl.denoise(image, lopsided, noise=noise, axes="CYX", hot_pixels=True).max() < 150
