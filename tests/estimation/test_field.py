"""The local spectra against slow references, and the noise field against known answers."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import napari_nlpca as nl
from napari_nlpca._estimation.field import Expected
from napari_nlpca._estimation.periodogram import ACROSS, DOWN, RADIUS, Cells, expected_power
from napari_nlpca._estimation.streaks import streak_power
from napari_nlpca._pipeline.frame import noise_map
from napari_nlpca._pipeline.local_noise import LocalNoise

SCENE = ndimage.gaussian_filter(data.camera()[::2, ::2].astype(float), 0.8)
ROWS, COLS = np.indices(SCENE.shape) / 128 - 1
LIVE = np.zeros(SCENE.shape, bool)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_cell_holds_the_periodogram_of_its_pixels_less_their_plane(rng):
    frame = rng.normal(size=(64, 72))
    window = np.outer(*[np.sin(np.pi * (np.arange(16) + 0.5) / 16)] * 2)
    rows, cols = np.indices((16, 16))
    pixels = frame[16:32, 24:40]
    planes = np.c_[np.ones(256), rows.ravel(), cols.ravel()]
    root = np.sqrt(window.ravel())
    flat = pixels - (
        planes @ np.linalg.lstsq(planes * root[:, None], pixels.ravel() * root)[0]
    ).reshape(16, 16)
    power = np.abs(np.fft.fft2(flat * window)) ** 2 / np.sum(window**2)
    expected = power[np.rint(16 * DOWN).astype(int), np.rint(16 * ACROSS).astype(int)]
    cells = Cells.of(frame[None] + 3 * np.arange(72))
    np.testing.assert_allclose(
        cells.power[0, 2, 3][RADIUS > 0.2], expected[RADIUS > 0.2], 0.02, 1e-3
    )


def test_the_expected_power_is_that_of_drawn_noise(rng):
    kernel = np.array([[1.0, 0.5, 0], [0, 1, 0.7]])
    kernel /= np.linalg.norm(kernel)
    noise = ndimage.convolve(rng.normal(size=(4, 400, 400)), kernel[None])
    correlation = signal.correlate(kernel, kernel)
    measured = Cells.of(noise).power.mean(axis=(0, 1, 2))
    np.testing.assert_allclose(measured, expected_power(correlation), rtol=0.06)


SIGMAS = {
    "vignetting": 5 * np.exp(0.7 * (ROWS**2 + COLS**2)),
    "a glow": 4 + 16 * np.exp(-3 * (ROWS**2 + COLS**2)),
    "a mosaic": np.where((ROWS > 0.2) ^ (COLS > -0.1), 14.0, 7.0),
}


@pytest.mark.parametrize("name", SIGMAS)
def test_the_map_follows_the_noise_and_not_the_scene(rng, name):
    frame = rng.normal(SCENE, SIGMAS[name])
    model = nl.estimate_noise(frame)
    assert np.quantile(np.abs(np.log(noise_map(frame, model) / SIGMAS[name])), 0.8) < 0.17
    assert "Confidence is high" not in model.description


@pytest.mark.parametrize("sigma", [10, 30])
def test_even_noise_gets_the_single_model_exactly(rng, sigma):
    stack = rng.normal(SCENE[:160, 64:224], sigma, (3, 160, 160))
    model = nl.estimate_noise(stack)
    fixed = dataclasses.replace(model, adaptive=False)
    np.testing.assert_array_equal(
        *(nl.denoise(stack, noise=each, preset="fast") for each in (model, fixed))
    )


def test_a_typed_model_is_obeyed_and_an_estimated_one_adapts(rng):
    frame = rng.normal(SCENE, SIGMAS["a glow"])
    np.testing.assert_array_equal(noise_map(frame, nl.NoiseModel.gaussian(3)), 3.0)
    given = nl.denoise(frame, noise=nl.estimate_noise(frame), preset="fast")
    np.testing.assert_array_equal(given, nl.denoise(frame, preset="fast"))


def test_streaks_that_turn_across_the_frame_are_whitened_in_each_place(rng):
    def streaks(axis):
        noise = ndimage.gaussian_filter1d(rng.normal(size=SCENE.shape), 1.0, axis)
        return noise - ndimage.gaussian_filter(noise, 2)

    share = np.clip(0.5 + COLS, 0, 1)
    frame = np.sqrt(share) * streaks(0) + np.sqrt(1 - share) * streaks(1)
    local = LocalNoise.of(frame, LIVE, nl.estimate_noise(frame))
    even = local.even_out(frame.astype(np.float32))

    def combing(image, side):
        return abs(np.log(np.diff(image[:, side], axis=0).var() / np.diff(image[:, side]).var()))

    for side in (np.s_[:64], np.s_[-64:]):
        assert combing(even, side) < 0.5 * combing(frame, side)
    assert np.std(local.restore(even) - frame) < 0.1 * frame.std()


def test_a_few_bright_cells_give_the_gain(rng):
    photons = np.zeros((384, 384))
    photons[tuple(rng.integers(30, 350, (2, 5)))] = 8000
    photons = 0.02 + ndimage.gaussian_filter(photons, 5)
    frame = 30 * rng.poisson(photons) + rng.normal(400, 15, photons.shape)
    assert nl.estimate_noise(frame + rng.normal(0, 3, (384, 1))).gain == pytest.approx(30, rel=0.2)


def test_noise_that_frames_share_is_not_read_low(rng):
    noise = ndimage.uniform_filter1d(rng.normal(0, 20, (8, 256, 256)), 5, axis=0, mode="wrap")
    model = nl.estimate_noise(SCENE + noise)
    assert np.sqrt(model.variance(128)) == pytest.approx(noise.std(), rel=0.05)


def test_scatter_tells_noise_with_bursts_from_normal_noise(rng):
    def scatter(noise):
        return Expected(np.ones(1), None).scatter(Cells.of(noise[None]))

    normal = rng.normal(size=(256, 256))
    assert scatter(normal) == pytest.approx(1, abs=0.07)
    assert scatter(normal * SIGMAS["vignetting"] + SCENE / 20) == pytest.approx(1, abs=0.1)
    assert scatter(normal * np.where(rng.random(normal.shape) < 0.01, 8, 1)) > 1.6


def smeared(rng, shape, length=20):
    """Noise of variance 1 that an amplifier has smeared along the rows."""
    noise = signal.lfilter([1], [1, -np.exp(-1 / length)], rng.normal(size=shape))
    return noise / noise.std()


def test_streaks_are_measured_and_lines_of_the_scene_are_none(rng):
    white = rng.normal(size=(512, 512))
    power = streak_power(white + 0.3 * smeared(rng, white.shape))
    frequencies = np.arange(512) / 1024
    expected = 1 + 0.3**2 * 40 / (1 + (2 * np.pi * 20 * frequencies) ** 2)
    np.testing.assert_allclose(power[4:], expected[4:], rtol=0.25)
    lines, grating = rng.normal(size=(512, 1)), np.sin(np.arange(512)[:, None] * 2)
    text = np.pad(data.page(), ((0, 321), (0, 128)), "reflect") / 10
    for scene in (0, lines, grating * data.camera() / 50, data.brick() / 2, data.grass() / 9, text):
        assert streak_power(white + scene) is None
        assert streak_power((white + scene).T) is None


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_streaks_are_removed(rng, turn):
    scene = ndimage.gaussian_filter(SCENE, 3)
    smear = 5 * smeared(rng, scene.shape)
    error = turn(nl.denoise(turn(rng.normal(scene + smear, 12)))) - scene
    assert np.diff(error, axis=0).std() < 0.25 * np.diff(smear, axis=0).std()


@pytest.mark.parametrize("period", [3, 4, 4.6])
def test_a_grating_is_not_taken_for_directed_noise(rng, period):
    frame = rng.normal(ndimage.gaussian_filter(SCENE, 3) / 25)
    cells = Cells.of(frame[None])
    assert cells.without_gratings(np.ones(len(RADIUS))) is cells
    striped = Cells.of(frame[None] + np.sin(2 * np.pi * np.arange(frame.shape[1]) / period))
    fine = RADIUS >= 0.2
    assert striped.power.mean(axis=(0, 1, 2))[fine].max() > 15
    left = striped.without_gratings(np.ones(len(RADIUS))).power.mean(axis=(0, 1, 2))
    assert left[fine].max() < 2.5
