import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._estimation.blanks import blank_mask

ROWS, COLS = np.mgrid[:96, :96]
SCENE = 60 + 50 * np.sin(ROWS / 7) * np.cos(COLS / 5)


def spots(rng, width, peak, count=12):
    points = np.zeros(SCENE.shape)
    points[tuple(rng.integers(4, 92, (2, count)))] = 1
    blurred = ndimage.gaussian_filter(points, width / 2.355)
    return peak * blurred / blurred.max()


@pytest.mark.parametrize("share", [0.002, 0.05])
@pytest.mark.parametrize(
    ("dtype", "value"),
    [("u4", 2**32 - 1), ("u2", 65535), ("u2", 4095), ("i2", -9999), ("f4", -3.4e38), ("f8", -777)],
)
def test_fill_values_are_found_exactly(rng, dtype, value, share):
    frame = rng.poisson(SCENE).astype(dtype)
    marked = (rng.random(frame.shape) < share) | (COLS == 40) | (ROWS + COLS == 0)
    frame[marked] = value
    np.testing.assert_array_equal(blank_mask(frame), marked)


def test_one_pixel_is_enough_for_a_common_code_and_several_codes_may_meet(rng):
    frame = rng.poisson(SCENE).astype(float)
    frame[3, 3], frame[9, 50], frame[70, 8], frame[80, 80] = 2**32 - 1, 2**32 - 2, -9999, 5000
    assert np.argwhere(blank_mask(frame)).tolist() == [[3, 3], [9, 50], [70, 8]]


def test_markers_are_found_among_sparse_photons_and_beside_bright_spots(rng):
    marked = rng.random(SCENE.shape) < 0.01
    for light in (0.02 + 0 * SCENE, SCENE + spots(rng, 3, 50000, count=1)):
        frame = np.where(marked, 65535, rng.poisson(light))
        np.testing.assert_array_equal(blank_mask(frame), marked)


@pytest.mark.parametrize("width", [1, 1.5, 3])
@pytest.mark.parametrize("limit", [4095, 65535])
def test_saturated_spots_are_no_markers(rng, width, limit):
    frame = np.minimum(rng.poisson(SCENE + spots(rng, width, 1.2 * limit)), limit)
    assert np.count_nonzero(frame == limit) > 1
    assert not blank_mask(frame).any()


@pytest.mark.parametrize("photons", [0.003, 0.05, 1, 2.5, 6])
def test_counts_and_clipped_pulses_are_no_markers(rng, photons):
    for counts in rng.poisson(photons, (10, 96, 96)):
        assert not blank_mask(counts).any()
        assert not blank_mask(np.minimum(rng.gamma(counts, 40).round(), 255)).any()


def test_noise_of_less_than_a_count_is_no_marker(rng):
    assert not blank_mask(rng.normal(7, 0.3, SCENE.shape).round()).any()


def test_markers_are_neither_noise_nor_saturation(rng):
    frame = rng.poisson(SCENE).astype(np.uint16)
    plain = nl.estimate_noise(frame)
    frame[(rng.random(frame.shape) < 0.002) | (abs(ROWS - 40) < 4)] = 65535
    model = nl.estimate_noise(frame)
    assert model.clip == (None, None)
    assert model.variance(60) == pytest.approx(plain.variance(60), rel=0.05)


@pytest.mark.parametrize("dtype", ["u4", "i8", "u8"])
def test_the_largest_integer_comes_back_exactly(rng, lopsided, dtype):
    frame = rng.poisson(SCENE).astype(dtype)
    frame[5, 5] = np.iinfo(dtype).max
    result = nl.denoise(frame, lopsided, noise=8, dtype="same")
    assert result[5, 5] == frame[5, 5]
    assert np.sort(result, axis=None)[-2] < 150
