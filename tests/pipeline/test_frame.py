"""The steps around the denoiser. Promises that hold for every method are in tests/guarantees."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats
from skimage import data

import napari_nlpca as nl
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import filled
from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.frame import denoise_frame
from napari_nlpca._pipeline.low_counts import _binned, _binned_model, _unbinned
from napari_nlpca._pipeline.photometry import keep_means, keep_spots
from napari_nlpca._pipeline.stabilise import stabiliser
from tests.serial import Serial

PHOTONS = NoiseModel.poisson_gaussian(1)
SCENE = data.camera()[::2, ::2] / 255


def acva(frame):
    return filled(METHODS["acva"](), "fast")._denoise(frame, Serial())


def blur(frame):
    return ndimage.gaussian_filter(frame, 2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def frames_denoised(frame, model):
    seen = []
    denoise_frame(frame, model, lambda unit: seen.append(unit) or unit)
    return seen


@pytest.mark.parametrize("offset", [0, 1e13])
def test_the_denoiser_gets_centred_float32_with_noise_of_variance_1(offset):
    counts = np.random.default_rng(0).poisson(np.repeat([[100], [10000]], 64, axis=0), (128, 128))
    (unit,) = frames_denoised(3.0 * counts + offset, NoiseModel.poisson_gaussian(3, offset=offset))
    assert unit.dtype == np.float32
    assert np.abs(unit).max() < 200
    np.testing.assert_allclose(unit.reshape(2, -1).std(axis=1), 1, rtol=0.03)


@pytest.mark.parametrize(("peak", "gain"), [(0.2, 2.0), (1, 1.0), (4, 0.25)])
def test_binning_beats_the_anscombe_transform_alone(peak, gain):
    clean = peak * SCENE
    counts = np.random.default_rng(1).poisson(clean).astype(float)
    transform = stabiliser(PHOTONS)
    alone = transform.inverse(acva(transform.forward(counts).astype(np.float32)))
    result = denoise_frame(counts, PHOTONS, acva)
    assert 20 * np.log10(rms(alone - clean) / rms(result - clean)) > gain
    assert rms(result - clean) < min(
        rms(ndimage.gaussian_filter(counts, width) - clean) for width in (1, 2, 3, 4, 6)
    )
    assert result.min() >= 0


def test_binning_costs_at_most_a_third_and_only_at_low_counts():
    rng = np.random.default_rng(2)
    for photons, least, most in [(30, 1, 1), (2, 1.2, 1.34)]:
        frames = frames_denoised(rng.poisson(photons, (128, 128)), PHOTONS)
        assert least <= sum(frame.size for frame in frames) / 128**2 <= most


def test_the_result_does_not_jump_where_binning_sets_in():
    noise = np.random.default_rng(3).normal(size=(64, 64))
    levels = np.geomspace(0.02, 30, 150)
    results = [denoise_frame(n + n**0.5 * noise, PHOTONS, blur) for n in levels]
    errors = [(result - n) / n**0.5 for result, n in zip(results, levels, strict=True)]
    assert max(rms(step) for step in np.diff(errors, axis=0)) < 0.015


def test_a_bright_object_leaves_a_dark_background_dark():
    clean = np.full((128, 128), 0.1)
    clean[41:62, 51:70] = 5000
    result = denoise_frame(np.random.default_rng(4).poisson(clean), PHOTONS, acva)
    outside = clean < 1
    beside = ndimage.binary_dilation(~outside, iterations=8) & outside
    assert result[~outside].mean() == pytest.approx(5000, rel=0.003)
    assert result[beside].mean() < 0.2
    assert rms(result[outside & ~beside] - 0.1) < 0.04


def test_low_counts_just_below_saturation_are_denoised():
    clean = np.kron([[1, 17]], np.ones((64, 64)))
    counts = np.minimum(np.random.default_rng(4).poisson(clean), 24).astype(float)
    result = denoise_frame(counts, dataclasses.replace(PHOTONS, clip=(None, 24)), acva)
    assert result[:, 72:].std() < 0.15 * counts[:, 72:].std()


def test_read_noise_with_long_tails_leaves_no_black_dots():
    rng = np.random.default_rng(4)
    counts = rng.poisson(1.5, (128, 128)) - 6.0 * (rng.random((128, 128)) < 0.01)
    result = denoise_frame(counts, PHOTONS, acva)
    assert result.min() > 1
    assert result.mean() == pytest.approx(counts.mean())


def test_a_wrong_offset_erases_nothing():
    clean = 10 + 60 * SCENE[:128, 64:192]
    counts = np.random.default_rng(4).poisson(clean).astype(float)
    result = denoise_frame(counts, NoiseModel.poisson_gaussian(1, offset=100), acva)
    assert rms(result - clean) < 1.02 * rms(counts - clean)


def test_unbinning_keeps_each_sum_and_a_slope():
    slope = np.add.outer(np.arange(20.0), 3 * np.arange(24.0))
    np.testing.assert_allclose(_unbinned(_binned(slope), (20, 24))[4:-4, 4:-4], slope[4:-4, 4:-4])
    sums = np.random.default_rng(5).random((10, 12))
    np.testing.assert_allclose(_binned(_unbinned(sums, (20, 24))), sums)


def test_the_binned_model_describes_binned_correlated_noise():
    white = np.random.default_rng(6).normal(size=(600, 600))
    binned = _binned(ndimage.correlate1d(white, np.ones(3) / 3**0.5))
    correlation = np.array([[1, 2, 3, 2, 1]]) / 3
    model = _binned_model(dataclasses.replace(PHOTONS, correlation=correlation))
    assert binned.var() == pytest.approx(model.variance(4), rel=0.02)
    row, col = (side // 2 for side in model.correlation.shape)
    measured = np.mean(binned[:, 1:] * binned[:, :-1]) / binned.var()
    assert measured == pytest.approx(model.correlation[row, col + 1], abs=0.01)


@pytest.mark.parametrize("side", [1, -1], ids=["low", "high"])
@pytest.mark.parametrize("distance", [-1, 0, 1, 3, 20])
def test_clipped_noise_is_stabilised_and_its_mean_kept(side, distance):
    limits = (100, None) if side > 0 else (None, 100)
    transform = stabiliser(NoiseModel(kind="gaussian", intercept=25, clip=limits))
    noise = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)
    values = np.clip(100 + side * 5 * (distance + noise), *limits)
    stable = transform.forward(values)
    assert transform.inverse(stable.mean(keepdims=True)) == pytest.approx(values.mean(), abs=0.03)
    assert values.std() / 5 - 0.03 < stable.std() < 1.03
    assert distance < 0 or stable.std() > 0.8


def test_region_means_survive_a_biased_denoiser():
    levels = np.kron([[20, 2000]], np.ones((128, 256)))
    counts = np.random.default_rng(7).poisson(levels).astype(float)
    estimate = 0.9 * levels
    estimate += keep_means(counts, estimate, PHOTONS, None)
    assert estimate.sum() == pytest.approx(counts.sum(), rel=1e-12)
    np.testing.assert_allclose(estimate[:, :160].mean(), 20, rtol=0.005)
    assert estimate[:, :160].std() < 0.03 * 20**0.5


def test_a_dimmed_spot_is_made_whole_and_nothing_else_is_touched():
    rows, cols = np.mgrid[:96, :96]
    spot = 15 * np.exp(-((rows - 30.3) ** 2 + (cols - 20.6) ** 2) / 2)
    ground = 0.2 * rows + 30 * (cols > 50) + 30 * (cols == 75)
    draws = np.random.default_rng(8).normal(ground + spot, 1, (40, 96, 96))
    each = [keep_spots(noisy, ground + 0.4 * spot, NoiseModel.gaussian(1)) for noisy in draws]
    returned = np.median(each, axis=0)
    assert returned.sum() == pytest.approx(0.6 * spot.sum(), rel=0.08)
    assert rms((returned - 0.6 * spot)[25:36, 15:26]) < 0.25
    assert np.abs(each)[:, np.hypot(rows - 30, cols - 21) > 9].max() < 1.5


def test_a_crop_comes_out_as_in_the_whole_frame():
    counts = np.random.default_rng(9).poisson(6 * SCENE).astype(float)
    whole = denoise_frame(counts, PHOTONS, blur)[128:, 128:]
    crop = denoise_frame(counts[64:, 64:], PHOTONS, blur)[64:, 64:]
    assert rms(crop - whole) < 0.01 * counts.mean() ** 0.5


MODELS = [
    lambda unit: NoiseModel.gaussian(0),
    lambda unit: NoiseModel.gaussian(unit),
    lambda unit: NoiseModel.poisson_gaussian(unit),
    lambda unit: NoiseModel.poisson_gaussian(unit, 2 * unit, 50 * unit),
    lambda unit: NoiseModel(kind="poisson-gaussian", gain=unit, correlation=[[0.4, 1, 0.4]]),
    lambda unit: NoiseModel(kind="gaussian", intercept=unit**2, clip=(0, 3 * unit)),
    lambda unit: NoiseModel(kind="speckle", contrast=1),
    lambda unit: NoiseModel(kind="speckle", contrast=0.3, gain=unit, intercept=-(unit**2)),
    lambda unit: NoiseModel(kind="curve", curve=([0, unit, 9 * unit], [0, unit**2, 0])),
    lambda unit: NoiseModel(kind="curve", curve=([0, unit], [0, 0])),
]


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(
    model=st.sampled_from(MODELS),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    unit=st.sampled_from([1e-100, 1.0, 1e100]),
    photons=st.sampled_from([0.01, 1, 1e4]),
    shift=st.sampled_from([0, -3]),
    holes=st.sampled_from([0, 0.1, 0.95]),
    strength=st.sampled_from([1e-9, 0.5, 1, 4]),
    hot_pixels=st.booleans(),
)
def test_any_frame_with_any_model_stays_finite_and_within_its_range(
    model, shape, unit, photons, shift, holes, strength, hot_pixels
):
    rng = np.random.default_rng(10)
    frame = (rng.poisson(photons, shape) + shift) * unit
    frame[rng.random(shape) < holes] = np.nan
    frame.flags.writeable = False
    result = denoise_frame(frame, model(unit), blur, strength=strength, hot_pixels=hot_pixels)
    live = np.isfinite(frame)
    np.testing.assert_array_equal(np.isfinite(result), live)
    if live.any():
        assert frame[live].min() <= result[live].min() <= result[live].max() <= frame[live].max()


def test_a_ramp_gets_few_ripples():
    """With the paper's hard edge for components, the worst place averages 0.12 sigma."""
    rng, worst = np.random.default_rng(0), []
    for across in (2, 4, 6, 8, 10):
        ramp = np.add.outer(np.linspace(0, 8, 256), np.linspace(0, across, 256))
        error = nl.denoise(rng.normal(ramp, 1), noise=1.0) - ramp
        fine = (error - ndimage.gaussian_filter(error, 1.5))[8:-8, 8:-8]
        worst.append(np.sqrt(ndimage.uniform_filter(fine**2, 16).max()))
    assert np.mean(worst) < 0.1
