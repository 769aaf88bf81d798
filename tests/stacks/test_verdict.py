"""A run that leaves much noise says so, and where, whatever its noise model claims."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_nlpca as nl

CLEAN = ndimage.gaussian_filter(data.camera()[64:256, 160:352].astype(float), 0.8)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("width", [0, 1])
def test_a_quarter_of_the_true_sigma_is_too_weak(rng, width):
    noise = ndimage.gaussian_filter(rng.normal(size=CLEAN.shape), width)
    noisy = CLEAN + 12 * noise / noise.std()
    with pytest.warns(UserWarning, match=r"still there.*deviation 3, is far below.* 1[12]"):
        weak = nl.denoise(noisy, noise=3, preset="fast")
    assert nl.check_residual(noisy, weak, noise=3).verdict == "too weak"
    assert nl.check_residual(noisy, nl.denoise(noisy, preset="fast")).verdict == "good"


def test_a_sigma_far_too_high_is_pointed_out(rng):
    noisy = rng.normal(CLEAN, 5)
    with pytest.warns(UserWarning, match="deviation 30, is far above"):
        flat = nl.denoise(noisy, noise=30, preset="fast")
    assert nl.check_residual(noisy, flat, noise=30).verdict == "removes structure"


def test_the_place_is_named(rng):
    sigma = np.full(CLEAN.shape, 8.0)
    sigma[120:, :80] = 18
    noisy = rng.normal(CLEAN, sigma)
    with pytest.warns(UserWarning, match="bottom left"):
        nl.denoise(noisy, noise=8, preset="fast")
    assert nl.check_residual(noisy, nl.denoise(noisy, preset="fast")).verdict == "good"


def test_the_frames_and_the_channel_are_named(rng):
    sigma = np.full((4, 2, 1, 1), 8.0)
    sigma[2, 1] = 25
    noisy = rng.normal(CLEAN[:96, :96], sigma)
    with pytest.warns(UserWarning, match="^Channel 1: In the frame at T=2 C=1: Much of the noise"):
        nl.denoise(noisy, noise=8, axes="TCYX", preset="fast")


def test_a_low_strength_is_a_choice_and_gets_no_warning(rng):
    noisy = rng.normal(CLEAN, 12)
    assert (
        nl.check_residual(noisy, nl.denoise(noisy, strength=0.3, preset="fast")).verdict
        == "too weak"
    )


def test_an_output_that_cannot_be_read_back_is_still_filled(rng):
    class Sink:
        shape, dtype, written = CLEAN.shape, np.dtype("f4"), 0

        def __setitem__(self, key, pixels):
            self.written += pixels.size

    sink = Sink()
    nl.denoise(rng.normal(CLEAN, 12), noise=12, out=sink, preset="fast")
    assert sink.written == CLEAN.size
