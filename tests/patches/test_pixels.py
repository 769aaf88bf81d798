"""The fused passes agree with SciPy and with the plain formulas."""

import numpy as np
import pytest
from scipy import ndimage

from napari_nlpca._patches.pixels import box_mean, gaussian_mean, local_maximum
from napari_nlpca._pipeline.stabilise import Anscombe

SHAPES = [(1, 1), (1, 9), (7, 2), (45, 53)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", SHAPES)
def test_means_are_scipys(shape, dtype):
    frame = np.random.default_rng(0).normal(size=shape[::-1]).astype(dtype).T
    frame.flags.writeable = False
    for found, expected in (
        (gaussian_mean(frame, 1.3, 4), ndimage.gaussian_filter(frame, 1.3, radius=4)),
        (box_mean(frame, 7), ndimage.uniform_filter(frame, 7)),
    ):
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [*SHAPES, (3, 8, 5)])
def test_the_local_maximum_is_scipys(shape):
    array = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_array_equal(local_maximum(array), ndimage.maximum_filter(array, 3))


def test_anscombe_is_the_formula_and_its_inverse_undoes_it():
    photons = np.linspace(-3, 400, 600).reshape(20, 30).T
    transform = Anscombe(gain=2.5, intercept=-250, centre=100 + 2.5 * 9)
    stable, lit = transform.forward(100 + 2.5 * photons), photons >= 0
    expected = 2 * (np.sqrt(photons[lit] + 3 / 8) - np.sqrt(9 + 3 / 8))
    np.testing.assert_allclose(stable[lit], expected, atol=1e-12)
    np.testing.assert_allclose(transform.inverse(stable, 0), 100 + 2.5 * photons)
    assert np.isnan(transform.inverse(transform.forward(np.array([np.nan])))).all()
