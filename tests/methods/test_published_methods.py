"""The methods on frames with unit white noise. What they guarantee users is in tests/guarantees."""

import dataclasses

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_nlpca._methods import METHODS, Acva, Bas, acva, block_matching, pid, windows
from napari_nlpca._methods.base import PRESETS, filled, parameters
from tests.serial import Serial

every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def with_noise(clean):
    return (clean + np.random.default_rng(0).normal(size=clean.shape)).astype(np.float32)


def error(image, clean):
    return 10 * np.log10(np.mean((image - clean) ** 2))


def best_blur(noisy, clean):
    return min(error(ndimage.gaussian_filter(noisy, w), clean) for w in np.geomspace(0.2, 4, 25))


@pytest.fixture(scope="module")
def camera():
    return data.camera()[96:224, 200:328] / 25


class Ledger(Serial):
    def __init__(self):
        self.shares = []

    def map(self, work, items, share=1.0):
        self.shares.append(share)
        return super().map(work, items)


@every_method
@pytest.mark.parametrize("preset", PRESETS)
def test_a_photograph_comes_out_well_above_the_best_blur(method, preset, camera):
    noisy, ledger = with_noise(camera), Ledger()
    result = filled(method(), preset)._denoise(noisy, ledger)
    assert result.dtype == np.float32
    assert error(result, camera) < best_blur(noisy, camera) - 1.5
    assert sum(ledger.shares) == pytest.approx(1)


@every_method
def test_the_finest_stripes_survive_at_the_noise_level(method):
    y, x = np.indices((96, 96))
    clean = np.where(x < 48, np.cos(np.pi * y), np.cos(2.5 * x + y)) * 1.5
    noisy = with_noise(clean)
    result = filled(method(), "balanced")._denoise(noisy, Serial())
    assert error(result, clean) < best_blur(noisy, clean) - 8


@every_method
@pytest.mark.parametrize("shape", [(1, 1), (2, 30), (13, 5)])
def test_any_shape_of_constant_frame_is_unchanged(method, shape):
    result = filled(method(), "fast")._denoise(np.full(shape, 7, np.float32), Serial())
    np.testing.assert_allclose(result, np.full(shape, 7), rtol=1e-5)


@every_method
@pytest.mark.parametrize("contrast", [1e3, 1e5, 1e7])
def test_a_contrast_near_float32s_limit_does_no_harm(method, contrast, camera):
    clean = camera[:48, :48] * contrast / 10
    result = filled(method(), "balanced")._denoise(with_noise(clean), Serial())
    assert np.sqrt(np.mean((result - clean) ** 2)) < 1.5 + 1e-6 * contrast


@every_method
@pytest.mark.parametrize("end", ["low", "high"])
def test_each_parameter_works_at_the_ends_of_its_range(method, end, camera):
    noisy = with_noise(camera[:40, :45])
    usual = filled(method(), "fast")._denoise(noisy, Serial())
    assert error(usual, camera[:40, :45]) < -3
    for name, declared in parameters(method).items():
        result = filled(method(**{name: getattr(declared, end)}), "fast")._denoise(noisy, Serial())
        assert error(result, camera[:40, :45]) < 3, name


@every_method
def test_parameters_are_checked_and_frozen(method):
    with pytest.raises(ValueError, match=r"patch must be a whole number from 3 to 12.*got 40"):
        method(patch=40)
    for wrong in (6.5, "6", True):
        with pytest.raises(TypeError, match="patch must be a whole number"):
            method(patch=wrong)
    with pytest.raises(dataclasses.FrozenInstanceError):
        method().patch = 5
    assert type(filled(method(patch=np.int64(5)), "best").patch) is int


def test_a_preset_fills_only_what_is_unset():
    full = filled(Acva(step=50), "best")
    assert (full.step, full.window, full.patch) == (50, 128, 8)


def test_the_suboptimal_gain_solves_equation_17():
    jump, polynomial = acva.suboptimal_gain()
    assert jump == pytest.approx(0.4853, abs=1e-3)
    alpha = np.linspace(0, 1, 20001)
    for g in (0.01, 0.1, 0.25, 0.4, 0.48):
        best = alpha[np.argmax((1 - g) ** 2 / (1 - alpha * g) ** 2 - 0.7 * alpha**2)]
        assert np.polyval(polynomial, g) == pytest.approx(1 - best * g, abs=3e-3)


def test_the_papers_sigma_is_recovered_from_an_image_like_theirs():
    clean = 50 * np.sqrt(2) * np.sin(np.arange(200 * 200).reshape(200, 200))
    for sigma in (10, 30, 60):
        found = block_matching.papers_sigma(with_noise(clean / sigma))
        assert found == pytest.approx(sigma, rel=0.03)


def test_pid_alone_beats_the_best_blur_and_improves_bas(camera):
    noisy = with_noise(camera)
    assert error(pid.progressive(noisy, Serial(), 1), camera) < best_blur(noisy, camera) - 2
    with_pid, without = (
        error(filled(Bas(pid_share=share), "fast")._denoise(noisy, Serial()), camera)
        for share in (0.5, 0)
    )
    assert with_pid < without - 0.05


@pytest.mark.parametrize("shape", [(31, 100), (33, 32), (97, 65)])
@pytest.mark.parametrize("step", [8, 29, 256])
@pytest.mark.parametrize("narrowest", [None, 16])
def test_windows_and_their_mirror_images_cover_every_pixel_in_place(shape, step, narrowest):
    frame = with_noise(np.zeros(shape))
    sizes = {"window": 32, "step": step, "patch": 4, "views": 4, "narrowest": narrowest}
    result = windows.slide(frame, lambda w: (2 * w, np.ones_like(w)), Serial(), **sizes)
    np.testing.assert_allclose(result, 2 * frame, rtol=1e-5)
