import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._methods import METHODS
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

SIGMA = 20


def middle(stack, neighbors=2, noise=SIGMA, method="acva", **keywords):
    settings = Settings(method, noise=noise, neighbors=neighbors, preset="fast", **keywords)
    return Plan.of(stack, settings).region(stack, (len(stack) // 2,))


def gain(stack, clean, **keywords):
    """In dB, of the middle frame with its neighbours over the same frame alone."""
    alone, helped = (np.mean((middle(stack, n, **keywords) - clean) ** 2) for n in (0, 2))
    return 10 * np.log10(alone / helped)


def drifting(scene, speed=(0, 0), side=112):
    frames = (ndimage.shift(scene, np.multiply(speed, t)) for t in range(-2, 3))
    return np.array([frame[40 : 40 + side, 40 : 40 + side] for frame in frames])


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gains_on_a_drifting_scene(scene, rng, method):
    clean = drifting(scene, (0, 2), side=80)
    assert gain(rng.normal(clean, SIGMA), clean[2], method=method) > 2


@pytest.mark.parametrize(("speed", "least"), [((0, 0), 3), ((0.7, -1.3), 2), ((9, 5), 2)])
def test_gains_at_any_speed(scene, rng, speed, least):
    clean = drifting(scene, speed)
    assert gain(rng.normal(clean, SIGMA), clean[2]) > least


@pytest.mark.parametrize("sigma", [10, 50])
def test_unrelated_frames_do_no_harm(scene, rng, sigma):
    clean = np.array([np.rot90(scene, n)[9 * n :, :112][:112] for n in range(5)])
    assert gain(rng.normal(clean, sigma), clean[2], noise=sigma) > -0.1


def test_a_frame_keeps_its_own_brightness_under_bleaching(scene, rng):
    clean = drifting(scene) * np.array([1.25, 1.2, 1, 0.97, 0.95])[:, None, None]
    stack = rng.normal(clean, SIGMA)
    assert gain(stack, clean[2]) > 2.5
    assert middle(stack).mean() == pytest.approx(stack[2].mean(), rel=0.002)


@pytest.mark.parametrize(("side", "height"), [(3, 10), (10, 3)])
def test_a_flash_stays_in_its_frame(scene, rng, side, height):
    stack = rng.normal(drifting(scene, side=80), SIGMA)
    flash = np.zeros(stack.shape)
    flash[2, 41 : 41 + side, 30 : 30 + side] = height * SIGMA
    lit, dark = (
        nl.denoise(s, noise=SIGMA, neighbors=2, preset="fast") for s in (stack + flash, stack)
    )
    shares = (lit - dark)[:, flash[2] > 0].mean(axis=1) / (height * SIGMA)
    assert shares[2] > 0.8
    assert np.abs(np.delete(shares, 2)).max() < 0.1


def test_few_photons(scene, rng):
    clean = drifting(scene) / 200
    stack, photons = rng.poisson(clean), nl.NoiseModel.poisson_gaussian(1)
    assert gain(stack, clean[2], noise=photons) > 1.5
    result = middle(stack, noise=photons)
    assert result.min() >= 0
    assert result.mean() == pytest.approx(stack[2].mean(), rel=0.01)


def test_a_fixed_pattern_is_not_taken_for_structure(scene, rng):
    clean = drifting(scene)
    stack = rng.normal(clean, 0.6 * SIGMA) + rng.normal(0, 0.8 * SIGMA, clean[0].shape)
    assert gain(stack, clean[2]) > 0.3


def test_a_calibrated_pattern_does_not_move_with_the_scene(scene, rng):
    clean, pattern = drifting(scene, (0, 2)), rng.normal(0, 2 * SIGMA, (112, 112))
    camera = nl.NoiseModel(
        kind="gaussian", intercept=SIGMA**2, read_noise=SIGMA, offset=0, offset_map=pattern
    )
    assert gain(rng.normal(clean + pattern, SIGMA), clean[2], noise=camera) > 2.5


def test_hot_pixels_are_not_lent_back(scene, rng):
    clean = drifting(scene)
    stack = rng.normal(clean, SIGMA)
    stack[:, 10::23, 10::23] += 12 * SIGMA
    error = middle(stack, hot_pixels=True) - clean[2]
    assert error[10::23, 10::23].mean() < SIGMA


def test_repeated_and_blank_frames_lend_nothing(scene, rng):
    frame = rng.normal(scene[:48, :48], SIGMA)
    stack = np.array([0 * frame, frame, frame, frame, np.nan * frame])
    np.testing.assert_array_equal(middle(stack), middle(stack, 0))


def test_blanks_stay_and_spread_to_no_other_frame(scene, rng):
    clean = drifting(scene)
    stack = rng.normal(clean, SIGMA)
    stack[1, 50:70], stack[3, :, :30], stack[2, 5, 7], stack[2, -12:] = np.inf, 0, np.nan, 0
    result = middle(stack)
    assert np.argwhere(~np.isfinite(result)).tolist() == [[5, 7]]
    assert not result[-12:].any()
    alone, helped = (np.std((each - clean[2])[6:-12]) for each in (middle(stack, 0), result))
    assert helped < 0.8 * alone


def test_channels_lend_nothing_to_each_other(scene, rng):
    stack = rng.normal(drifting(scene, side=40), SIGMA)
    np.testing.assert_array_equal(middle(stack, axes="CYX"), middle(stack, 0))


@pytest.mark.parametrize("frames", [2, 1, slice(None)])
def test_a_huge_fill_value_does_not_blind_the_comparison(scene, rng, frames):
    clean = drifting(scene) + 20
    clean[1, 70:90, 70:90] += 80
    stack = rng.poisson(clean).astype(np.float32)
    stack[frames, 3, 3] = 3e38
    results = (middle(stack, n, noise=nl.NoiseModel.poisson_gaussian(1)) for n in (0, 2))
    alone, helped = (np.std((result - clean[2])[8:, 8:]) for result in results)
    assert helped <= alone * 1.01
