"""What denoising together gains, with bounds that the best blur along the stack does not reach."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._methods import METHODS
from napari_nlpca._noise.model import NoiseModel

PHOTONS = NoiseModel.poisson_gaussian(1.0)
ADAPTIVE = dataclasses.replace(NoiseModel.gaussian(15.0), adaptive=True)


def decibels(worse, better, truth):
    return 10 * np.log10(np.mean((worse - truth) ** 2) / np.mean((better - truth) ** 2))


def over_blur(noisy, result, truth):
    noisy = noisy.astype(float)
    widths = [(depth, width, width) for depth in (0, 1, 4) for width in (0.6, 1, 1.6, 2.5)]
    return min(decibels(ndimage.gaussian_filter(noisy, each), result, truth) for each in widths)


def over_frames(noisy, truth, joint, **options):
    alone, together = (nl.denoise(noisy, joint=j, preset="fast", **options) for j in ("", joint))
    return decibels(alone, together, truth)


@pytest.fixture
def still(scene):
    return np.tile(scene[100:164, 40:104], (24, 1, 1))


@pytest.fixture
def volume(rng):
    """Smooth walls and bright spots, in photons."""
    walls = ndimage.gaussian_filter(rng.normal(size=(16, 56, 56)), 3) > 0
    return ndimage.gaussian_filter(1 + 12 * walls + 400 * (rng.random(walls.shape) < 1e-3), 0.9)


def test_a_volume(volume, rng):
    noisy = rng.poisson(volume)
    result = nl.denoise(noisy, joint="Z", noise=PHOTONS)
    assert decibels(nl.denoise(noisy, noise=PHOTONS, preset="fast"), result, volume) > 1
    assert over_blur(noisy, result, volume) > 1
    peaks = volume > 28
    assert result[peaks].mean() > 0.85 * volume[peaks].mean()


def test_planes_that_jump_as_oct_scans_do(scene, rng):
    truth = np.stack([scene[top : top + 64, :64] for top in rng.integers(90, 102, 8)])
    assert over_frames(truth + rng.normal(0, 20, truth.shape), truth, "Z", noise=20) > 2.5


@pytest.mark.parametrize("method", METHODS)
def test_every_method_plays_its_part(method, still, rng):
    truth = still[:4, :40, :40]
    noisy = truth + rng.normal(0, 25, truth.shape)
    results = {j: nl.denoise(noisy, method, noise=25, joint=j, preset="fast") for j in "TZC"}
    alone = nl.denoise(noisy[0], method, noise=25, preset="fast")
    for joint, result in results.items():
        assert decibels(alone, result[0], truth[0]) > 2
        usual = nl.denoise(noisy, noise=25, joint=joint, preset="fast")
        assert np.array_equal(result, usual) == (method == "acva")


def test_a_movie_that_drifts_and_jitters_comes_back_where_it_was(scene, rng):
    path = np.linspace(0, 9, 24)[:, None] + rng.normal(0, 1, (24, 2))
    truth = np.stack([ndimage.shift(scene[80:180, :100], by)[16:80, 16:80] for by in path])
    noisy = truth + rng.normal(0, 20, truth.shape)
    assert over_blur(noisy, nl.denoise(noisy, joint="T", noise=20), truth) > 6


def test_particles_that_move_over_a_steady_scene(still, rng):
    y, x = np.indices(still.shape[1:])
    tracks = rng.uniform(0, 64, (12, 2)) + np.cumsum(rng.normal(0, 1.5, (24, 12, 2)), axis=0)
    spots = [sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / 3) for a, b in at) for at in tracks]
    truth = still / 20 + 20 * np.array(spots)
    noisy = rng.poisson(truth)
    assert over_blur(noisy, nl.denoise(noisy, joint="T", noise=PHOTONS), truth) > 3


def test_each_channel_keeps_its_own_noise_model(scene, rng):
    dyes = np.stack([scene[:64, :64], scene[100:164, 100:164]]) / 25
    photons = np.tensordot(np.linspace((1, 0.2), (0.2, 1), 12), dyes, 1)
    gains = np.geomspace(1, 1000, 12)[:, None, None]
    noisy = gains * rng.poisson(photons)
    models = [NoiseModel.poisson_gaussian(gain) for gain in gains.ravel()]
    alone, together = (nl.denoise(noisy, axes="CYX", joint=j, noise=models) for j in ("", "C"))
    assert decibels(alone / gains, together / gains, photons) > 3


def test_time_and_depth_together_beat_either(volume, rng):
    truth = volume[:6, :40, :40] * (1 + 0.5 * np.sin(np.arange(20) / 2))[:, None, None, None]
    noisy, options = rng.poisson(truth), dict(axes="TZYX", noise=PHOTONS, preset="fast")
    both, *either = (nl.denoise(noisy, joint=joint, **options) for joint in ("TZ", "T", "Z"))
    assert min(decibels(each, both, truth) for each in either) > 0.3


@pytest.mark.parametrize("joint", "TZC")
def test_unrelated_and_repeated_frames_are_denoised_alone(scene, rng, joint):
    noisy = np.stack([scene[:80, :80], scene[100:180, 150:230].T]) + rng.normal(0, 10, (2, 80, 80))
    for stack in (noisy, noisy[[0, 0, 0]]):
        np.testing.assert_array_equal(*(nl.denoise(stack, joint=j, noise=10) for j in ("", joint)))


@pytest.mark.parametrize("joint", "TZC")
@pytest.mark.parametrize("count", [2, 3])
def test_two_or_three_dim_frames_lose_nothing(scene, rng, joint, count):
    truth = np.tile(scene[:128, :128] / 400, (count, 1, 1))
    assert over_frames(rng.poisson(truth), truth, joint, noise=PHOTONS) > -0.2


def test_a_movie_is_cut_where_its_scene_changes_and_passes_over_a_blank_frame(scene, still, rng):
    truth = np.concatenate([still[:6], np.tile(scene[:64, 150:214].T, (6, 1, 1))])
    noisy = truth + rng.normal(0, 10, truth.shape)
    noisy[2] = 0
    result = nl.denoise(noisy, joint="T", noise=10)
    assert not result[2].any()
    for run in ([0, 1, 3, 4, 5], np.s_[6:]):
        np.testing.assert_allclose(result[run], nl.denoise(noisy[run], joint="T", noise=10), atol=1)


@pytest.mark.parametrize("joint", "TZ")
@pytest.mark.parametrize("kind", ["by place", "by frame", "shared by frames", "fixed"])
def test_an_adaptive_model_follows_the_noise_that_the_stack_shows(still, rng, kind, joint):
    still = ndimage.gaussian_filter(still, (0, 1, 1))
    noise = rng.normal(0, 15, still.shape)
    noise = {
        "by place": noise * np.linspace(0.6, 2, 64),
        "by frame": noise * np.geomspace(0.6, 2, 24)[:, None, None],
        "shared by frames": ndimage.uniform_filter1d(noise, 3, axis=0, mode="wrap") * 3**0.5,
        "fixed": 0.8 * noise + rng.normal(0, 9, noise.shape[1:]),
    }[kind]
    result = nl.denoise(still + noise, joint=joint, noise=ADAPTIVE, preset="fast")
    assert decibels(still + noise, result, still) > 10.5


@pytest.mark.parametrize("joint", "TC")
def test_uneven_noise_is_followed_in_a_few_frames_or_channels(scene, rng, joint):
    truth = np.tile(ndimage.gaussian_filter(scene[:128, :128], 1), (5, 1, 1))
    sigma = np.linspace(8, 30, 128) * np.geomspace(0.5, 1.2, 5)[:, None, None] ** (joint == "T")
    assert over_frames(rng.normal(truth, sigma), truth, joint, noise=ADAPTIVE) > 2


def test_noise_that_colours_share_is_not_taken_for_their_scene(scene, rng):
    truth = scene[:96, :96, None] * [1, 0.8, 0.6]
    noisy = truth + rng.normal(0, 9, truth.shape) + rng.normal(0, 12, (96, 96, 1))
    assert over_frames(noisy, truth, "S", noise=ADAPTIVE) > 0


def test_correlated_noise_few_photons_and_a_cameras_maps(still, rng):
    noise = ndimage.uniform_filter(rng.normal(0, 40, still.shape), (1, 2, 2), mode="wrap")
    model = dataclasses.replace(
        NoiseModel.gaussian(20), correlation=np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])
    )
    assert over_frames(still + noise, still, "T", noise=model) > 6
    assert over_frames(rng.poisson(still / 400), still / 400, "T", noise=PHOTONS) > 3
    offsets = rng.normal(100, 20, still.shape[1:])
    camera = dataclasses.replace(NoiseModel.poisson_gaussian(1, 2, 100), offset_map=offsets)
    frames = rng.poisson(still) + rng.normal(offsets, 2, still.shape)
    assert over_frames(frames, still + 100, "T", noise=camera) > 6


@pytest.mark.parametrize("joint", "TZC")
def test_units_and_strength(still, rng, joint):
    noisy = still[:4] + rng.normal(0, 10, (4, 64, 64))
    result = nl.denoise(noisy, joint=joint, noise=10)
    other = nl.denoise(1e-6 * noisy + 5, joint=joint, noise=1e-5, dtype="same")
    assert np.std((other - 5) * 1e6 - result) < 1
    weak = nl.denoise(noisy, joint=joint, noise=10, strength=0.2)
    assert np.std(weak - noisy) < 0.3 * np.std(result - noisy)


@pytest.mark.parametrize("shape", [(2, 1, 1), (30, 1, 9), (30, 7, 2), (3, 9, 70), (40, 17, 25)])
@pytest.mark.parametrize("joint", "TZC")
def test_tiny_frames(rng, shape, joint):
    noisy = rng.normal(50, 5, shape)
    result = nl.denoise(noisy, joint=joint, noise=ADAPTIVE, preset="fast")
    assert np.std(result - 50) <= np.std(noisy - 50) + 1e-4
