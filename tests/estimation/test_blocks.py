"""Block spectra against direct, slow calculations."""

import itertools

import numpy as np
from scipy import fft, signal

from napari_nlpca._estimation import periodogram
from napari_nlpca._estimation.blocks import Blocks, expected_power
from napari_nlpca._estimation.spectrum import autocorrelation, floored, fold


def test_blocks_are_the_transforms_of_windows_without_nan():
    crops = np.random.default_rng(0).normal(size=(2, 21, 17)).astype(np.float32)
    crops[1, 9, 3] = np.nan
    corners = itertools.product(range(2), range(0, 14, 4), range(0, 14, 2))
    windows = np.array([crops[n, row : row + 8, col : col + 4] for n, row, col in corners])
    windows = windows[~np.isnan(windows).any(axis=(1, 2))]
    power = fft.dctn(windows, axes=(1, 2), norm="ortho").reshape(-1, 32) ** 2

    blocks = Blocks.of(crops, (8, 4))

    np.testing.assert_allclose(blocks.power[:, 1:], power[:, 1:], atol=1e-4)
    np.testing.assert_allclose(blocks.level, windows.mean(axis=(1, 2)), atol=1e-6)
    np.testing.assert_allclose(blocks.means(crops), blocks.level, atol=1e-6)
    np.testing.assert_array_equal(blocks.pixels(crops), windows.reshape(-1, 32))


def test_around_is_the_mean_of_the_neighbours_that_exist():
    rng = np.random.default_rng(1)
    crops = rng.normal(size=(2, 20, 24))
    crops[0, 7, 7] = np.nan
    blocks = Blocks.of(crops, (4, 4))
    values = dict(zip(map(tuple, np.argwhere(blocks.valid)), blocks.level, strict=True))
    steps = set(itertools.product((-2, 0, 2), repeat=2)) - {(0, 0)}
    expected = [
        np.mean([values[k] for down, over in steps if (k := (n, row + down, col + over)) in values])
        for n, row, col in values
    ]
    np.testing.assert_allclose(blocks.around(blocks.level, 2), expected)


def test_expected_power_is_what_filtered_noise_has():
    kernel = np.array([[1.0, 2, 0], [0, 3, 1]])
    kernel /= np.linalg.norm(kernel)
    noise = signal.convolve2d(np.random.default_rng(2).normal(size=(600, 600)), kernel, "valid")
    measured = Blocks.of(noise[None], (8, 8)).power.mean(axis=0)
    expected = expected_power(signal.correlate(kernel, kernel), (8, 8))
    np.testing.assert_allclose(measured[1:], expected[1:], rtol=0.06)


def test_autocorrelation_undoes_expected_power():
    kernel = np.outer([1.0, 3, 1], [2, 3, 2, 1])
    truth = signal.correlate(kernel, kernel) / np.sum(kernel**2)
    found = autocorrelation(floored(fold(periodogram.expected_power(truth))))
    widths = [((found.shape[0] - side) // 2,) * 2 for side in truth.shape]
    np.testing.assert_allclose(found, np.pad(truth, widths), atol=0.015)
