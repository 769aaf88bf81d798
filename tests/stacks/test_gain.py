"""The gain that is measured on held-out frames, against the gain that the truth gives."""

import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._stacks.gain import held_out_gain
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

FAST = dict(noise=20.0, preset="fast")


@pytest.fixture
def truth(scene):
    return scene[:112, :112] * np.linspace(1, 0.9, 36)[:, None, None]


def decibels(noisy, result, truth):
    return 10 * np.log10(np.nanmean((noisy - truth) ** 2) / np.nanmean((result - truth) ** 2))


def measured(movie, **options):
    return held_out_gain(movie, Plan.of(movie, Settings(**FAST | options)))


@pytest.mark.parametrize("joint", ["", "T"])
def test_it_is_the_true_gain_of_every_third_frame(truth, rng, joint):
    noisy = truth + rng.normal(0, 20, truth.shape)
    noisy[:, 5, 5] = np.nan
    third = np.s_[2:-2:3]
    true = decibels(noisy[third], nl.denoise(noisy[third], joint=joint, **FAST), truth[third])
    assert measured(noisy, joint=joint) == pytest.approx(true, abs=0.5)


def test_check_residual_finds_it_however_the_result_was_made(truth, rng):
    noisy = truth + rng.normal(0, 20, truth.shape)
    alone, together = (nl.denoise(noisy, joint=joint, **FAST) for joint in ("", "T"))
    found = [nl.check_residual(noisy, each, noise=20).gain for each in (alone, together)]
    assert found[0] == pytest.approx(decibels(noisy, alone, truth), abs=0.5)
    assert found[0] + 3 < found[1] < decibels(noisy, together, truth)
    # A blur along time has seen the held-out frames, and is not ours to repeat.
    blurred = ndimage.gaussian_filter(noisy, (2, 3, 3))
    assert nl.check_residual(noisy, blurred, noise=20).gain is None


def test_other_axes_may_come_along(truth, rng):
    noisy = np.stack([truth.T, truth.T]) + rng.normal(0, 20, (2, 112, 112, 36))
    gains = [measured(noisy, axes="CXYT", joint=joint) for joint in ("", "C", "TC")]
    assert 3 < gains[0] < gains[1] < gains[2]


def test_no_figure_where_the_assumptions_fail(truth, scene, rng):
    noise = rng.normal(0, 20, truth.shape)
    shared = ndimage.uniform_filter1d(noise, 3, axis=0) * 3**0.5
    panning = np.stack([scene[t : t + 112, 2 * t : 2 * t + 112] for t in range(36)])
    assert measured(truth + shared) is None
    assert measured(panning + noise) is None
    assert measured(rng.permutation(panning) + noise) is None
    assert measured((truth + noise)[:20]) is None
    assert measured(truth + noise, axes="ZYX") is None
    assert measured(np.zeros_like(truth)) is None
