"""Correlated noise of many shapes is found, and textures are not taken for it."""

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data, transform

import napari_nlpca as nl
from napari_nlpca._estimation.blocks import Blocks, expected_power, frequencies
from napari_nlpca._estimation.estimate import fit_noise

SCENE = ndimage.gaussian_filter(data.camera()[::2, ::2].astype(float), 0.7)
ROWS, COLS = np.indices(SCENE.shape)
KERNELS = {
    "slightly blurred": np.outer(*[signal.windows.gaussian(5, 0.5)] * 2),
    "blurred": np.outer(*[signal.windows.gaussian(9, 1.0)] * 2),
    "much blurred": np.outer(*[signal.windows.gaussian(13, 1.5)] * 2),
    "along rows": 0.6 ** np.arange(11.0)[None],
    "along columns": np.array([[1.0], [0.4]]),
    "interpolated": np.outer([1.0, 2, 1], [1, 2, 1]),
    "sharpened": np.array([[0.0, -1, 0], [-1, 7, -1], [0, -1, 0]]),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def filtered(rng, name, sigma=1.0):
    kernel = KERNELS[name] / np.linalg.norm(KERNELS[name])
    return ndimage.convolve(rng.normal(0, sigma, SCENE.shape), kernel, mode="wrap")


def spectrum_error(model, level, noise):
    """How far the model's power is from that of `noise`, where that is not faint, as a fraction."""
    truth = Blocks.of(noise[None], (8, 8)).power.mean(axis=0)
    found = expected_power(model.correlation, (8, 8)) * model.variance(level)
    strong = (truth > 0.2 * truth.mean()) & (frequencies((8, 8)) > 0)
    return np.sqrt(np.mean(np.log(found[strong] / truth[strong]) ** 2))


@pytest.mark.parametrize("scene", [SCENE, 0 * SCENE], ids=["picture", "flat"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_spectrum_is_found(rng, name, scene):
    noise = filtered(rng, name, 15)
    model = fit_noise([scene + noise])
    # Blurred noise looks most like the picture, part of which is counted with it.
    alike = scene.any() and name in ("blurred", "much blurred")
    assert spectrum_error(model, scene.mean(), noise) < (0.5 if alike else 0.17)
    assert "correlated" in model.description


def test_correlated_photon_noise(rng):
    noise = filtered(rng, "blurred")
    model = fit_noise([SCENE + 10 + np.sqrt(2 * (SCENE + 10)) * noise])
    assert model.kind == "poisson-gaussian"
    assert model.gain == pytest.approx(2, rel=0.15)
    assert spectrum_error(model, 150, np.sqrt(300) * noise) < 0.17


def test_correlated_speckle(rng):
    grains = (filtered(rng, "blurred") ** 2 + filtered(rng, "blurred") ** 2) / 2
    model = fit_noise([(SCENE + 10) * grains])
    assert model.kind == "speckle"
    assert spectrum_error(model, 100, 100 * grains) < 0.3


def even_field(rng, width):
    field = ndimage.gaussian_filter(rng.normal(size=SCENE.shape), width)
    return 30 * field / field.std()


TEXTURES = {
    "grass": lambda rng: data.grass()[:256, :256],
    "gravel": lambda rng: data.gravel()[:256, :256],
    "brick": lambda rng: data.brick()[:256, :256],
    "stripes": lambda rng: 60.0 * (COLS // 3 % 2),
    "slanted stripes": lambda rng: 40 * np.sin(0.9 * ROWS + 0.5 * COLS),
    "checks": lambda rng: 60.0 * ((ROWS // 4 + COLS // 4) % 2),
    "random, fine": lambda rng: even_field(rng, 1.2),
    "random, coarse": lambda rng: even_field(rng, 4.0),
    "textured picture": lambda rng: SCENE + even_field(rng, 1.5) / 2,
}


@pytest.mark.parametrize("sigma", [10, 30])
@pytest.mark.parametrize("name", TEXTURES)
def test_white_noise_on_a_texture_stays_white(rng, name, sigma):
    frame = TEXTURES[name](rng) + rng.normal(0, sigma, SCENE.shape)
    model = fit_noise([frame])
    if (name, sigma) == ("random, fine", 10):
        # A strong, even, Gaussian grain with nothing else in the frame is an empty field's noise.
        assert model.correlation is not None
        return
    assert np.std(np.log(expected_power(model.correlation, (8, 8)))) <= 0.25 * (name == "checks")
    # The photograph of grass has a grain of its own, and strong checks leave no block flat.
    allowed = {("grass", 10): 0.5, ("checks", 10): 0.25}.get((name, sigma), 0.1)
    assert np.sqrt(model.variance(frame.mean())) == pytest.approx(sigma, rel=allowed)


def test_checks_come_out_nearly_as_well_blind_as_with_the_noise_given(rng):
    clean = TEXTURES["checks"](rng)
    noisy = rng.normal(clean, 10)
    blind, given = (np.std(nl.denoise(noisy, noise=noise) - clean) for noise in (None, 10))
    assert blind < 1.35 * given < 1.2


@pytest.mark.parametrize("sigma", [2, 5])
def test_a_photographs_own_grain_is_not_correlated_noise(rng, sigma):
    frame = data.coins() + rng.normal(0, sigma, data.coins().shape)
    assert fit_noise([frame]).correlation is None


@pytest.mark.parametrize("side", [64, 96, 160])
def test_chance_alone_makes_no_correlation(rng, side):
    frames = [rng.poisson(rng.uniform(0.5, 50), (side, side)) for _ in range(20)]
    assert all(fit_noise([frame]).correlation is None for frame in frames)


def test_correlation_along_lines_is_found_under_a_texture(rng):
    noise = filtered(rng, "along rows", 25)
    assert spectrum_error(fit_noise([data.gravel()[:256, :256] + noise]), 120, noise) < 0.25


def test_a_still_stack_tells_noise_from_a_texture_that_one_frame_cannot(rng):
    texture = data.gravel()[:256, :256]
    noises = [filtered(rng, "blurred", 15) for _ in range(2)]
    alone = fit_noise([texture + noises[0]])
    together = fit_noise([texture + noise for noise in noises])
    assert spectrum_error(alone, 120, noises[0]) > 0.5
    assert spectrum_error(together, 120, noises[0]) < 0.3
    assert "frame differences" in together.description


@pytest.mark.parametrize("shift", [0.5, 2, 40])
def test_a_moving_texture_is_not_noise(rng, shift):
    texture = data.gravel()[:256, :256].astype(float)
    moved = ndimage.shift(texture, (shift, shift / 3), mode="mirror")
    model = fit_noise([each + rng.normal(0, 15, SCENE.shape) for each in (texture, moved)])
    assert model.correlation is None
    assert np.sqrt(model.variance(120)) == pytest.approx(15, rel=0.1)


def test_the_noise_of_a_simulated_ct_slice_is_taken_from_the_body(rng):
    body = np.hypot((ROWS - 128) / 80, (COLS - 128) / 115) < 1
    angles = np.arange(0, 180, 0.75)
    paths = transform.radon(0.024 * body, angles)
    errors = -np.log(rng.poisson(3e4 * np.exp(-paths)) / 3e4) - paths
    noise = transform.iradon(errors, angles) / 0.024 * 1000
    model = fit_noise([1000.0 * body - 1000 + noise])
    assert np.sqrt(model.variance(0)) == pytest.approx(noise[body].std(), rel=0.12)
    power = expected_power(model.correlation, (16, 16))
    assert power[1] < power[8]  # The ramp filter leaves little at low frequencies.
    assert "CT" in model.description
