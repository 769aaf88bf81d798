import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import napari_nlpca as nl
from napari_nlpca._pipeline.residual import check_frame

VERDICTS = {0.5: "too weak", 1: "good", 2: "removes structure"}
CAMERA = data.camera()[64:320, 128:384].astype(float)
CORRELATION = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])


def correlated(rng):
    return ndimage.correlate(rng.normal(size=CAMERA.shape), np.ones((2, 2)) / 2)


CASES = {
    "white": lambda rng: (rng.normal(CAMERA, 20), nl.NoiseModel.gaussian(20)),
    "texture": lambda rng: (rng.normal(data.grass()[:256, :256], 25), nl.NoiseModel.gaussian(25)),
    "photons": lambda rng: (rng.poisson(CAMERA / 40), nl.NoiseModel.poisson_gaussian(1)),
    "speckle": lambda rng: (
        CAMERA * rng.gamma(16, 1 / 16, CAMERA.shape),
        nl.NoiseModel(kind="speckle", contrast=0.25),
    ),
    "correlated": lambda rng: (
        CAMERA + 15 * correlated(rng),
        nl.NoiseModel(kind="gaussian", intercept=225, correlation=CORRELATION),
    ),
}


@pytest.mark.parametrize("strength", VERDICTS)
@pytest.mark.parametrize("case", CASES)
def test_the_verdict_follows_the_strength(case, strength):
    noisy, model = CASES[case](np.random.default_rng(0))
    denoised = nl.denoise(noisy, noise=model, strength=strength, preset="fast")
    assert check_frame(noisy, denoised, model).verdict == VERDICTS[strength]


@pytest.mark.parametrize("case", CASES)
def test_a_blur_removes_structure(case):
    noisy, model = CASES[case](np.random.default_rng(1))
    check = check_frame(noisy, ndimage.gaussian_filter(noisy.astype(float), 3), model)
    assert check.verdict == "removes structure"
    assert check.correlation > 0 or case == "correlated"


@pytest.mark.parametrize("case", ["white", "speckle", "correlated"])
def test_the_truth_is_good_even_beside_blanks(case):
    noisy, model = CASES[case](np.random.default_rng(2))
    clean = CAMERA.copy()
    noisy[:100], clean[:100] = 0, 0
    noisy[150, 7] = clean[150, 7] = np.inf
    check = check_frame(noisy, clean, model)
    assert check.verdict == "good"
    assert check.removed == pytest.approx(1, abs=0.04)
    assert check.correlation == pytest.approx(0, abs=0.02)


def test_noise_weaker_than_the_model_is_not_called_left_behind():
    noisy = np.random.default_rng(3).normal(CAMERA, 14)
    assert check_frame(noisy, CAMERA, nl.NoiseModel.gaussian(20)).verdict == "good"


@pytest.mark.parametrize("frame", [CAMERA, np.full((9, 9), np.nan), np.ones((1, 1))])
def test_nothing_to_judge_is_said(frame):
    assert "no noise to judge" in check_frame(frame, frame, nl.NoiseModel.gaussian(0)).advice


def test_removed_streaks_are_no_lost_structure():
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(data.camera().astype(float), 6)
    smear = signal.lfilter([1], [1, -np.exp(-1 / 30)], rng.normal(size=scene.shape))
    noisy = rng.normal(scene + 8 * smear / smear.std(), 15)
    assert check_frame(noisy, scene, nl.estimate_noise(noisy)).verdict == "good"


def test_noise_that_is_stronger_than_the_model_in_busy_places_is_no_lost_structure():
    scene = np.where(np.arange(256) < 48, CAMERA, 100)
    noisy = np.random.default_rng(0).normal(scene, np.where(np.arange(256) < 48, 11.8, 10))
    assert check_frame(noisy, scene, nl.NoiseModel.gaussian(10)).verdict == "good"
