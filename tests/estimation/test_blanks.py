import numpy as np
import pytest
from scipy import ndimage

from napari_nlpca._estimation.blanks import blank_mask, fill_blanks

ROWS, COLS = np.mgrid[:128, :128]
PADDINGS = {
    "one row": ROWS < 1,
    "two sides": (ROWS > 124) | (COLS < 20),
    "outside a circle": np.hypot(ROWS - 63.5, COLS - 63.5) > 63,
    "rotated": ndimage.rotate(np.ones((128, 128)), 7, reshape=False, order=0) == 0,
    "a hole": (abs(ROWS - 60) < 10) & (abs(COLS - 50) < 10),
    "everything": ROWS >= 0,
}


@pytest.mark.parametrize("value", [0, -2000, np.nan, -np.inf])
@pytest.mark.parametrize("name", PADDINGS)
def test_padding_is_found_exactly(name, value):
    frame = np.random.default_rng(0).poisson(30, ROWS.shape).astype(float)
    frame[PADDINGS[name]] = value
    np.testing.assert_array_equal(blank_mask(frame), PADDINGS[name])


@pytest.mark.parametrize("photons", [0.002, 0.02, 0.1, 0.5, 2])
def test_sparse_photons_are_not_padding(photons):
    cell = 20 * np.exp(-((ROWS - 64) ** 2 + (COLS - 64) ** 2) / 200)
    rng = np.random.default_rng(1)
    for scene in (photons + 0 * cell, photons + cell):
        assert not any(blank_mask(rng.poisson(scene)).any() for _ in range(10))


def test_a_border_is_found_beside_sparse_photons():
    frame = np.random.default_rng(2).poisson(0.2, ROWS.shape)
    frame[:, :6] = 0
    np.testing.assert_array_equal(blank_mask(frame), COLS < 6)


def test_clipped_noise_is_not_padding():
    frame = np.maximum(np.random.default_rng(3).normal(COLS / 16 - 3, 1), 0)
    assert not blank_mask(frame).any()


def test_the_filling_carries_the_noise_on():
    frame = np.random.default_rng(4).normal(50, 1, ROWS.shape)
    blank = (ROWS < 20) | (ROWS == 70)
    filled = fill_blanks(np.where(blank, np.nan, frame), blank)
    np.testing.assert_array_equal(filled[~blank], frame[~blank])
    assert np.diff(filled[:20], axis=0).std() == pytest.approx(2**0.5, rel=0.1)
    assert filled[blank].mean() == pytest.approx(50, abs=0.1)
