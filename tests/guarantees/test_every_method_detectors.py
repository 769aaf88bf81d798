"""What real detectors and pipelines do to pixels, and how every method copes."""

import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl

PHOTONS = nl.NoiseModel.poisson_gaussian(1)
ROWS, COLS = np.mgrid[:192, :192]
BLANKS = {
    "registration": ((ROWS < 14) | (COLS > 189), 0),
    "circle": (np.hypot(ROWS - 95.5, COLS - 95.5) > 95, -2000),
}


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def sigma(model, level):
    return np.sqrt(model.variance(level))


def test_non_finite_pixels_stay_and_spread_nowhere(denoise, scene, rng):
    clean = 50 + 100 * scene()
    image = rng.normal(clean, 5).astype(np.float32)
    image[:3] = image[34] = image[:, -5:] = image[12, 12] = np.nan
    image[20, 45], image[50, 9] = np.inf, -np.inf
    bad = ~np.isfinite(image)
    result = denoise(image)
    np.testing.assert_array_equal(result[bad], image[bad])
    assert rms((result - clean)[~bad]) < 3
    assert rms((result - clean)[ndimage.binary_dilation(bad) & ~bad]) < 3.5


def test_a_huge_value_spreads_nowhere(denoise, scene, rng):
    clean = 50 + 100 * scene()
    image = rng.normal(clean, 5).astype(np.float32)
    image[33, 50], image[8, 40] = np.finfo(np.float32).min, -7e12
    result = denoise(image, noise=5)
    np.testing.assert_array_equal(result[image < 0], image[image < 0])
    assert rms((result - clean)[image > 0]) < 3


@pytest.mark.parametrize("name", BLANKS)
def test_padding_stays_blank_and_darkens_nothing(denoise, rng, name):
    blank, value = BLANKS[name][0][::3, ::3], BLANKS[name][1]
    stack = np.full((2, 64, 64), value)
    stack[0] = np.where(blank, value, rng.poisson(100, blank.shape))
    result = denoise(stack, noise=PHOTONS)
    assert (result[0, blank] == value).all()
    assert (result[1] == value).all()
    assert rms(result[0, ndimage.binary_dilation(blank) & ~blank] - 100) < 4


@pytest.mark.parametrize("name", [*BLANKS, "frames"])
def test_blanks_do_not_move_the_estimate(cells, rng, name):
    stack = rng.poisson(30 + 200 * cells(), (4, 192, 192))
    whole = nl.estimate_noise(stack)
    blank, value = BLANKS.get(name, (None, 0))
    stack[np.s_[1:3] if blank is None else np.s_[:, blank]] = value
    levels = [60, 130, 200]
    np.testing.assert_allclose(
        sigma(nl.estimate_noise(stack), levels), sigma(whole, levels), rtol=0.05
    )


@pytest.mark.parametrize("noise", [None, 3, PHOTONS], ids=["blind", "sigma", "photons"])
@pytest.mark.parametrize("value", [0, 0.3, 1e9])
def test_a_constant_stays(denoise, value, noise):
    image = np.full((32, 32), value, np.float32)
    np.testing.assert_array_equal(denoise(image, noise=noise), image)


def test_a_noise_free_image_stays(denoise, scene, cells):
    for image in (scene(), ndimage.gaussian_filter(cells(64), 1), scene() > 0.5, COLS[:64, :64]):
        image = image.astype(np.float32)
        assert np.abs(denoise(image) - image).max() < 0.01 * np.ptp(image)


@pytest.fixture(scope="module", params=["zero", "saturation"])
def clipped(request, cells):
    """A frame, the mean of many like it, a level clear of the clipping and the sigma there."""
    rng = np.random.default_rng(1)
    if request.param == "zero":
        frames, truth = rng.normal(200 * cells() - 40, 15, (20, 192, 192)), (80, 15)
    else:
        frames, truth = 4 * rng.poisson(100 + 970 * cells(), (20, 192, 192)), (2500, 100)
    frames = np.clip(frames.round(), 0, 4095).astype(np.uint16)
    return frames[0], frames[1:].mean(axis=0), *truth


def test_clipping_is_named_and_the_estimate_holds(denoise, clipped):
    frame, mean, level, truth = clipped
    assert np.mean(frame == 0) > 0.19 or np.mean(frame == 4095) > 0.045
    with pytest.warns(UserWarning, match="clip|saturat"):
        model = nl.estimate_noise(frame)
    assert sigma(model, level) == pytest.approx(truth, rel=0.15)
    part = np.s_[48:144, 48:144]
    result = denoise(frame[part], noise=model)
    assert 0 <= result.min() <= result.max() <= 4095
    assert rms(result - mean[part]) < 0.55 * rms(frame[part] - mean[part])


def test_denoise_itself_warns_of_clipping(clipped):
    with pytest.warns(UserWarning, match="clip|saturat"):
        nl.denoise(clipped[0], preset="fast")


def test_speckle_with_zeros_and_negatives(denoise, scene, rng):
    clean = 10 + 200 * scene()
    image = clean * rng.exponential(size=clean.shape)
    image[rng.random(clean.shape) < 0.02] = 0
    image[rng.random(clean.shape) < 0.02] = -3
    result = denoise(image, noise=nl.NoiseModel(kind="speckle", contrast=1))
    assert rms(result - clean) < 0.55 * rms(image - clean)
    assert result.mean() == pytest.approx(image.mean(), rel=0.01)


def test_hot_pixels_go_on_request_and_spots_stay(denoise, rng):
    centres = np.s_[8::16, 8::16]
    points = np.zeros((64, 64))
    points[centres] = 1
    spots = ndimage.gaussian_filter(points, 2 / 2.355)
    clean = 100 + 100 * spots / spots.max()
    image = rng.poisson(clean)
    hot = ([0, 17, 33, 41], [30, 49, 2, 42])
    image[hot] += [150, 400, 3000, 60000]
    mended = denoise(image, noise=PHOTONS, hot_pixels=True)
    assert np.abs(mended - clean)[hot].max() < 20
    assert np.median(mended[centres] - 100) > 75
    assert mended[centres].min() > 150
    with pytest.warns(UserWarning, match="hot_pixels=True"):
        assert (denoise(image, noise=PHOTONS) - clean)[hot][1:].min() > 250


def test_each_channel_has_its_own_model(denoise, scene, rng):
    first, second = 20 + 200 * scene(), 20 + 200 * scene().T
    image = np.stack([rng.poisson(first), 20 * rng.poisson(second), 0 * first])
    result = denoise(image, axes="CYX")
    np.testing.assert_array_equal(result[0], denoise(image[0]))
    assert rms(result[0] - first) < 0.7 * rms(image[0] - first)
    assert rms(result[1] - 20 * second) < 0.7 * rms(image[1] - 20 * second)
    assert not result[2].any()
