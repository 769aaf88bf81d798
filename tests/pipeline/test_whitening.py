"""Whitening and coarse scales: what the denoiser is shown, and what comes back."""

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

from napari_nlpca._estimation.blocks import Blocks
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import filled
from napari_nlpca._pipeline.scales import with_coarse_scales
from napari_nlpca._pipeline.whitening import Whitened, noise_amplitude
from tests.serial import Serial

KERNEL = np.outer([1.0, 4, 1], [1, 3, 0.5])
KERNEL /= np.linalg.norm(KERNEL)
CORRELATION = signal.correlate(KERNEL, KERNEL)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def acva(frame):
    return filled(METHODS["acva"](), "fast")._denoise(frame, Serial())


def remove_noise(frame, correlation, denoiser, coarse=1.0):
    white = Whitened(frame, correlation)
    return with_coarse_scales(white, denoiser(white.frame), denoiser, coarse)


def correlated(rng, shape):
    return ndimage.convolve(rng.normal(size=shape), KERNEL, mode="wrap").astype(np.float32)


def error(result, clean):
    return np.sqrt(np.mean((result - clean) ** 2))


def frames_shown(frame, correlation, **keywords):
    shown = []
    remove_noise(frame, correlation, lambda f: shown.append(f) or 0 * f, **keywords)
    return shown


def test_the_amplitude_is_the_gain_of_the_filter_that_made_the_noise():
    gain = np.abs(np.fft.fft2(KERNEL, (40, 60)))[:20, :30]
    strong = gain > 0.4
    found = noise_amplitude(CORRELATION, (20, 30))
    np.testing.assert_allclose(found[strong], gain[strong], rtol=0.01)


def test_the_denoiser_is_shown_white_noise_at_every_scale(rng):
    shown = frames_shown(correlated(rng, (512, 384)), CORRELATION)
    assert [frame.shape for frame in shown] == [(512, 384), (256, 192), (128, 96), (64, 48)]
    assert all(frame.dtype == np.float32 for frame in shown)
    assert all(0.8 < frame.std() < 1 for frame in shown)
    for frame in shown[:2]:
        power = Blocks.of(frame[None], (4, 4)).power.mean(axis=0)[1:]
        assert power.max() < 1.15 * power.min()


@pytest.mark.parametrize("correlation", [None, CORRELATION], ids=["white", "correlated"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (9, 400), (127, 129)])
def test_what_the_denoiser_keeps_comes_back_exactly(rng, correlation, shape):
    frame = rng.normal(50, 0.01, shape).astype(np.float32)
    np.testing.assert_array_equal(remove_noise(frame, correlation, np.copy), frame)


def test_white_noise_on_a_detailed_scene_costs_one_call(rng):
    frame = (data.camera()[::4, ::4] / 25 + rng.normal(size=(128, 128))).astype(np.float32)
    calls = []
    result = remove_noise(frame, None, lambda f: calls.append(f) or acva(f))
    assert len(calls) == 1
    np.testing.assert_array_equal(result, acva(frame))


def test_coarse_scales_can_be_left_out(rng):
    assert len(frames_shown(correlated(rng, (128, 128)), CORRELATION, coarse=0)) == 1


def test_whitening_beats_both_ignoring_the_correlation_and_the_best_blur(rng):
    clean = data.camera()[::2, ::2] / 20
    frame = (clean + correlated(rng, clean.shape)).astype(np.float32)
    result = remove_noise(frame, CORRELATION, acva)
    blur = min(error(ndimage.gaussian_filter(frame, w), clean) for w in np.arange(0.4, 2, 0.1))
    assert error(result, clean) < 0.8 * min(blur, error(acva(frame), clean))
    assert result.mean() == pytest.approx(frame.mean(), abs=0.005)


@pytest.mark.parametrize("correlation", [None, CORRELATION], ids=["white", "correlated"])
def test_coarse_scales_remove_blotches_from_a_faint_scene(rng, correlation):
    rows, cols = np.indices((256, 256))
    clean = np.sin(rows / 25) * np.cos(cols / 35)
    noise = rng.normal(size=clean.shape) if correlation is None else correlated(rng, clean.shape)
    frame = (clean + noise).astype(np.float32)
    alone = remove_noise(frame, correlation, acva, coarse=0)
    assert error(remove_noise(frame, correlation, acva), clean) < 0.8 * error(alone, clean)


def test_borders_are_no_worse(rng):
    left = np.array([remove_noise(correlated(rng, (96, 96)), CORRELATION, acva) for _ in range(6)])
    border = np.concatenate([left[:, [0, -1]].ravel(), left[:, :, [0, -1]].ravel()])
    assert border.std() < 0.15


def test_whitening_reaches_only_a_few_pixels():
    spike = np.zeros((129, 129), np.float32)
    spike[64, 64] = 1
    kernel = np.outer(*[signal.windows.gaussian(9, 1.0)] * 2)
    white = frames_shown(spike, signal.correlate(kernel, kernel) / np.sum(kernel**2))[0]
    assert np.sum(white[52:77, 52:77] ** 2) > 0.9999 * np.sum(white**2)


@pytest.mark.parametrize("correlation", [None, CORRELATION], ids=["white", "correlated"])
def test_coarse_scales_keep_the_flux_of_spots(rng, correlation):
    points = np.zeros((256, 256))
    places = np.mgrid[25:250:50, 25:250:50].reshape(2, -1) + rng.integers(-9, 9, (2, 25))
    points[tuple(places)] = 10 * 2 * np.pi * 1.1**2
    noise = rng.normal(size=points.shape) if correlation is None else correlated(rng, points.shape)
    frame = (ndimage.gaussian_filter(points, 1.1) + noise).astype(np.float32)

    def flux(result):
        return np.median(49 * ndimage.uniform_filter(result, 7)[tuple(places)]) / points.max()

    alone = flux(remove_noise(frame, correlation, acva, coarse=0))
    assert flux(remove_noise(frame, correlation, acva)) > alone - 0.015
