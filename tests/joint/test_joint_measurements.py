"""What is measured in a stack survives being denoised together."""

import numpy as np
import pytest
from scipy import ndimage, signal

import napari_nlpca as nl

PHOTONS = nl.NoiseModel.poisson_gaussian(1.0)


@pytest.fixture(scope="module")
def calcium(scene):
    """Two touching cells, of which one fires at frames 30, 90 and 150; and the movie, denoised."""
    y, x = np.indices((48, 48))
    cells = [np.hypot(y - 20, x - centre) < 4.5 for centre in (18, 27)]
    trace = signal.lfilter([1], [1, -0.88], np.isin(np.arange(200), (30, 90, 150)) * 6.0)
    truth = 1 + scene[:48, :48] / 100 + 2 * sum(cells) + trace[:, None, None] * cells[0]
    noisy = np.random.default_rng(0).poisson(truth)
    return cells, truth, nl.denoise(noisy, joint="T", noise=PHOTONS)


def test_transients_keep_their_peak_and_onset(calcium):
    (cell, _), truth, result = calcium
    true, found = (movie[:, cell].mean(axis=1) - truth[0, cell].mean() for movie in (truth, result))
    onsets = np.array([30, 90, 150])
    assert np.median(found[onsets] / true[onsets]) == pytest.approx(1, abs=0.1)
    assert np.abs(found[onsets - 1]).max() < 0.15 * 6
    assert np.std(result - truth) < 0.12 * np.sqrt(truth.mean())


def test_a_silent_neighbour_has_no_echo(calcium):
    (cell, silent), truth, result = calcium
    trace = truth[:, cell].mean(axis=1)
    assert abs(np.polyfit(trace, result[:, silent].mean(axis=1), 1)[0]) < 0.03


def test_a_flash_stays_in_its_frame(calcium, rng):
    noisy = rng.normal(calcium[1], 1)
    flashed = noisy.copy()
    flashed[100, 22:26, 14:18] += 5
    plain, result = (nl.denoise(movie, joint="T", noise=1) for movie in (noisy, flashed))
    before, own, after = (result - plain)[99:102, 22:26, 14:18].mean(axis=(1, 2)) / 5
    assert own > 0.8
    assert max(abs(before), abs(after)) < 0.1


@pytest.mark.parametrize("channels", [2, 3, 12])
def test_a_structure_stays_in_its_channel(scene, rng, channels):
    truth = scene[100:164, 40:104] * np.linspace(2, 1, channels)[:, None, None]
    ring = np.abs(np.hypot(*np.indices((64, 64)) - 32) - 9) < 3
    noisy = rng.normal(truth, 10)
    noisy[1, ring] += 80
    result = nl.denoise(noisy, joint="C", noise=10)
    heights = (result - truth)[:, ring].mean(axis=1) / 80
    assert heights[1] > 0.97
    assert np.abs(np.delete(heights, 1)).max() < 0.02
    alone = nl.denoise(noisy[0], noise=10)
    assert np.std(result[0] - alone) > 1  # The channels were indeed taken together.


@pytest.mark.parametrize("joint", "TZ")
def test_each_frame_keeps_its_mean_while_it_bleaches(scene, rng, joint):
    noisy = rng.poisson(scene[:48, :48] / 50 * np.geomspace(1, 0.1, 24)[:, None, None])
    result = nl.denoise(noisy, joint=joint, noise=PHOTONS, preset="fast")
    np.testing.assert_allclose(result.mean(axis=(1, 2)), noisy.mean(axis=(1, 2)), rtol=0.005)


def test_dim_particles_that_move_keep_their_height():
    rng = np.random.default_rng(1)
    tracks = (rng.uniform(0, 128, (2, 14)) + rng.normal(0, 2.5, (12, 2, 14)).cumsum(axis=0)) % 128
    profiles = np.exp(-np.square(np.arange(128) - tracks[..., None]) / 3.4)
    particles = 4 * profiles[:, 0].transpose(0, 2, 1) @ profiles[:, 1]
    ground = 20 * ndimage.gaussian_filter(rng.normal(size=(128, 128)), 3)
    found = nl.denoise(rng.normal(ground + particles), joint="T") - ground
    assert found[particles > 2].sum() > 0.72 * particles[particles > 2].sum()
    assert np.std(found - particles) < 0.22
