import numpy as np
import pytest
from scipy import stats

from napari_nlpca._noise.model import NoiseModel
from napari_nlpca._pipeline.stabilise import stabiliser

SHAPE = (400, 400)


def spread_and_mean(model, noisy):
    """The stabilised spread, and the level that a perfect denoiser would return."""
    transform = stabiliser(model, float(noisy.mean()))
    stable = transform.forward(noisy)
    return stable.std(), transform.inverse(stable.mean(keepdims=True)).item()


def test_anscombe_is_the_published_formula():
    values = np.linspace(100, 4000, 50)
    model = NoiseModel.poisson_gaussian(2.5, 4, 100)
    published = 2 * np.sqrt(values / 2.5 + 3 / 8 + model.intercept / 2.5**2)
    stable = stabiliser(model, 700.0).forward(values)
    np.testing.assert_allclose(stable - stable[0], published - published[0], atol=1e-10)


@pytest.mark.parametrize("photons", [0, 0.01, 0.1, 0.5, 2, 20, 300])
def test_the_inverse_is_exact_for_poisson_counts(photons):
    counts = np.arange(600.0)
    transform = stabiliser(NoiseModel.poisson_gaussian(3, offset=50), 80.0)
    expected = stats.poisson.pmf(counts, photons) @ transform.forward(3 * counts + 50)
    assert (transform.inverse(np.array([expected]))[0] - 50) / 3 == pytest.approx(photons, abs=5e-4)


@pytest.mark.parametrize("read_noise", [0.3, 1, 6])
@pytest.mark.parametrize("photons", [0.2, 3, 40])
def test_the_inverse_is_unbiased_with_read_noise(photons, read_noise):
    rng = np.random.default_rng(0)
    noisy = rng.poisson(photons, SHAPE) + rng.normal(0, read_noise, SHAPE)
    spread, mean = spread_and_mean(NoiseModel.poisson_gaussian(1, read_noise), noisy)
    assert mean == pytest.approx(noisy.mean(), abs=0.005)
    assert photons < 3 or spread == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("gain", [1e-6, 1e-14, 1e-200, 0])
def test_anscombe_tends_to_the_gaussian_case(gain):
    values = np.linspace(-50, 250, 31)
    transform = stabiliser(NoiseModel.poisson_gaussian(gain, read_noise=5), 100.0)
    np.testing.assert_allclose(transform.forward(values), (values - 100) / 5, atol=1e-3)
    np.testing.assert_allclose(transform.inverse((values - 100) / 5), values, atol=1e-2)


@pytest.mark.parametrize("looks", [1, 4, 100])
@pytest.mark.parametrize("level", [1e-6, 3e4])
def test_speckle_is_stabilised_and_its_mean_kept(looks, level):
    noisy = level * np.random.default_rng(1).gamma(looks, 1 / looks, SHAPE)
    spread, mean = spread_and_mean(NoiseModel(kind="speckle", contrast=looks**-0.5), noisy)
    assert spread == pytest.approx(1, abs=0.02)
    assert mean == pytest.approx(noisy.mean(), rel=0.005)


@pytest.mark.parametrize("looks", [1, 9])
@pytest.mark.parametrize("level", [0, 5, 30, 1000])
def test_speckle_over_added_noise(looks, level):
    rng = np.random.default_rng(2)
    noisy = level * rng.gamma(looks, 1 / looks, SHAPE) + rng.normal(0, 5, SHAPE)
    model = NoiseModel(kind="speckle", contrast=looks**-0.5, intercept=25)
    spread, mean = spread_and_mean(model, noisy)
    assert spread == pytest.approx(1, abs=0.25)
    assert mean == pytest.approx(noisy.mean(), abs=0.15 * noisy.std())


@pytest.mark.parametrize("level", [20, 100, 220])
def test_any_curve_is_stabilised_and_its_mean_kept(level):
    levels = np.linspace(-50, 300, 40)
    model = NoiseModel(kind="curve", curve=(levels, (12 + 8 * np.sin(levels / 35)) ** 2))
    noisy = np.random.default_rng(3).normal(level, np.sqrt(model.variance(level)), SHAPE)
    spread, mean = spread_and_mean(model, noisy)
    assert spread == pytest.approx(1, abs=0.06)
    assert mean == pytest.approx(noisy.mean(), abs=0.03)


@pytest.mark.parametrize(
    "model",
    [
        NoiseModel.gaussian(2),
        NoiseModel.poisson_gaussian(2, 1, 10),
        NoiseModel(kind="curve", curve=([0, 50, 100], [0, 30, 4])),
    ],
    ids=lambda model: model.kind,
)
def test_values_outside_the_model_are_not_lost(model):
    values = np.linspace(-500, 5000, 999)
    transform = stabiliser(model, 40.0)
    np.testing.assert_allclose(transform.inverse(transform.forward(values), 0), values, atol=1e-6)
