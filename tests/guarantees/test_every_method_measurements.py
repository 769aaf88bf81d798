"""What users measure survives every method, and the machinery leaves no trace."""

import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl

PHOTONS = nl.NoiseModel.poisson_gaussian(1)


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def test_edges_and_stripes_survive_as_under_no_blur(method, scene, rng):
    clean = 100 * scene()
    noisy = rng.normal(clean, 10)
    blur = min(rms(ndimage.gaussian_filter(noisy, s) - clean) for s in np.arange(0.3, 2, 0.1))
    fast, usual = (nl.denoise(noisy, method, noise=10, preset=p) for p in ("fast", "balanced"))
    assert rms(usual - clean) < 0.6 * blur
    assert rms(fast - clean) < 0.7 * blur
    assert rms(fast - usual) > 0.05  # The preset is not ignored.


@pytest.mark.parametrize("noise", [None, PHOTONS], ids=["blind", "given"])
@pytest.mark.parametrize("photons", [0.5, 2, 20])
def test_a_flat_field_keeps_its_mean(denoise, rng, photons, noise):
    counts = rng.poisson(photons, (64, 64))
    result = denoise(counts, noise=noise)
    assert result.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert result.std() < 0.4 * counts.std()


def test_regions_keep_their_means(denoise, rng):
    clean = np.kron([[0.5, 20], [300, 2]], np.ones((48, 48)))
    counts = rng.poisson(clean)
    result = denoise(counts, noise=PHOTONS)
    assert rms((result - clean) / np.sqrt(clean)) < 0.5
    before, after = (
        image.reshape(2, 48, 2, 48)[:, 4:-4, :, 4:-4].mean(axis=(1, 3))
        for image in (counts, result)
    )
    # Within twice the error that the noise itself puts on such a mean.
    assert (np.abs(after - before) < 2 * np.sqrt(before) / 40).all()


@pytest.mark.parametrize("width", [2, 3])
@pytest.mark.parametrize("noise", ["gaussian", "photons"])
def test_spots_keep_their_flux_and_position_by_default(rng, noise, width):
    steps = np.arange(32) - 16
    centres = rng.uniform(-0.5, 0.5, (2, 8, 1, 8, 1))
    y, x = steps[:, None, None] - centres[0], steps - centres[1]
    spots = 100 * np.exp(-(y**2 + x**2) * 4 * np.log(2) / width**2)
    noisy = rng.normal(100 + spots, 10) if noise == "gaussian" else rng.poisson(100 + spots)
    result = nl.denoise(noisy.reshape(256, 256)).reshape(spots.shape) - 100
    aperture = y**2 + x**2 < (1.5 * width) ** 2

    def measure(image):
        flux, *moments = ((image * aperture * w).sum(axis=(1, 3)) for w in (1, y, x))
        return flux, np.hypot(*moments) / flux

    flux, shift = measure(result)
    assert np.median(flux / measure(spots)[0]) == pytest.approx(1, abs=0.05)
    assert np.median(shift) < 0.2
    assert np.median(result.max(axis=(1, 3)) / spots.max(axis=(1, 3))) > 0.85
    assert rms(result[~aperture]) < 2.5


def test_faint_spots_keep_most_of_their_flux_by_default():
    y, x = np.indices((24, 24)) - 12
    radius = np.tile(np.hypot(y, x), (12, 12))
    spots = 3 * np.exp(-(radius**2) * 4 * np.log(2) / 2.5**2)
    noisy = np.array([np.random.default_rng(seed).normal(spots, 1) for seed in range(4)])
    result = nl.denoise(noisy, noise=1.0)
    assert result[:, radius < 3.75].sum() > 0.7 * 4 * spots.sum()
    assert rms(result[:, radius > 6]) < 0.08


def test_there_are_no_seams_no_grid_and_no_worse_border(denoise, rng):
    clean = np.add.outer(np.arange(160), np.arange(160)) * 0.1
    error = denoise(rng.normal(clean, 1), noise=1) - clean
    border = np.ones(clean.shape, bool)
    border[4:-4, 4:-4] = False
    assert rms(error) < 0.3
    assert rms(error[border]) < max(2 * rms(error[~border]), 0.25)
    for axis in (0, 1):
        steps = np.median(np.abs(np.diff(error, axis=axis)), axis=1 - axis)[8:-8]
        assert steps.max() < max(2 * np.median(steps), 0.05)
        for period in (2, 3, 4, 8):
            phases = [steps[phase::period].mean() for phase in range(period)]
            assert np.ptp(phases) < 0.02


def test_a_time_lapse_keeps_each_mean_and_does_not_flicker(denoise, scene, rng):
    light = np.exp(-0.06 * np.maximum(np.arange(50) - 25, 0))  # Steady at first, then bleaching.
    clean = light[:, None, None] * (5 + 30 * scene()[16:48, 16:48])
    stack = rng.poisson(clean)
    result = denoise(stack)
    np.testing.assert_allclose(result.mean(axis=(1, 2)), stack.mean(axis=(1, 2)), rtol=0.005)
    removed = ((result - stack) / np.sqrt(clean)).std(axis=(1, 2))
    assert removed.min() > 0.6
    assert np.abs(removed - ndimage.median_filter(removed, 9)).max() < 0.12


def test_a_flash_stays_in_its_frame(denoise, scene, rng):
    clean = np.repeat(50 + 50 * scene(40, 40)[None], 5, axis=0)
    flash = np.s_[30:36, 28:34]
    stack = rng.normal(clean, 5)
    stack[2][flash] += 25
    errors = denoise(stack, noise=5, neighbors=2) - clean
    assert rms(errors[0]) < 0.9 * rms(denoise(stack[0], noise=5) - clean[0])
    shown = [frame[flash].mean() / 25 for frame in errors]
    assert shown[2] > 0.8
    assert max(shown[1], shown[3]) < 0.1


def test_the_result_layer_carries_its_record(method, rng):
    from napari.layers import Image

    from napari_nlpca.layers import denoise_layer

    layer = denoise_layer(Image(rng.normal(size=(32, 32))), method, noise=1.25, preset="fast")
    record = repr(layer.metadata)
    assert all(part in record for part in (repr(method), "1.5625", nl.__version__))
