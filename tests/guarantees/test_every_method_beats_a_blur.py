"""Faults that are not noise of single pixels. Every method, run blind, beats the best blur."""

import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def best_blur(noisy, clean, live=True, scored=True):
    """The least error of a Gaussian blur, whose width is chosen with the truth, around blanks."""
    live, scored = (np.broadcast_to(mask, noisy.shape) for mask in (live, scored))
    errors = []
    for width in np.geomspace(0.4, 4, 9):
        sums, weights = (
            ndimage.gaussian_filter(np.where(live, each, 0.0), width, axes=(-2, -1))
            for each in (noisy, 1)
        )
        errors.append(rms((sums / np.maximum(weights, 1e-9) - clean)[live & scored]))
    return min(errors)


@pytest.mark.parametrize(("dtype", "fill"), [("u4", 2**32 - 1), ("u2", 65535), ("i2", -9999)])
def test_markers_stay_and_leave_no_halo(denoise, scene, rng, dtype, fill):
    clean = 50 + 150 * scene()
    marked = rng.random(clean.shape) < 0.005
    marked[34], marked[:, 50:52] = True, True
    image = np.where(marked, fill, rng.poisson(clean)).astype(dtype)
    result = denoise(image, dtype="same")
    np.testing.assert_array_equal(result == fill, marked)
    for scored in (~marked, ndimage.binary_dilation(marked) & ~marked):
        assert rms((result - clean)[scored]) < 0.8 * best_blur(image, clean, ~marked, scored)


def test_spikes_of_several_pixels_go_on_request(denoise, scene, rng):
    clean = 200 + 150 * scene()
    spikes = np.zeros(clean.shape, bool)
    spikes[5:7, 40:42] = spikes[33, 10:17] = spikes[14:17, 18:20] = spikes[36:38, 55] = True
    spikes[range(18, 24), range(45, 51)] = True
    image = rng.poisson(clean + spikes * rng.uniform(500, 3000, clean.shape))
    error = denoise(image, hot_pixels=True) - clean
    assert np.abs(error[spikes]).max() < 35
    assert rms(error) < 0.7 * best_blur(image, clean, ~spikes)
    with pytest.warns(UserWarning, match="hot_pixels=True"):
        assert (denoise(image) - clean)[spikes].min() > 400


@pytest.fixture(scope="module", params=["rows", "ripple"])
def interference(request, scene):
    """Frames with it, their scene, what was added, and the noise model that they give."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:128, :96]
    clean = 100 + 60 * scene(128, 96) + 30 * (y == 100)
    if request.param == "rows":
        added = rng.normal(0, 6, (4, 128, 1)) + 0 * x
    else:
        added = 9 * np.sin(0.8 * x + 0.13 * y + rng.uniform(0, 2 * np.pi, (4, 1, 1)))
    stack = rng.normal(clean + added, 6)
    return stack[:1], clean, added[:1], nl.estimate_noise(stack)


def test_row_noise_and_ripple_go_and_the_scenes_lines_stay(denoise, interference):
    frames, clean, added, model = interference
    error = denoise(frames, noise=model) - clean
    assert rms(error) < 0.6 * best_blur(frames, clean)
    assert np.mean(error * added) < 0.25 * np.mean(added**2)
    assert error[:, 100].mean() > -6
    stripes = np.sin(1.2 * np.arange(96))
    assert np.mean(error[:, 44:60] * stripes) > -0.1 * np.mean(clean[44:60] * stripes)


def test_log_compressed_speckle(denoise, rng):
    """As in an OCT scan: sharp layers in decibels, with noise that is skewed and correlated."""
    y, x = np.mgrid[:96, :96]
    depth = (y + 5 * np.sin(x / 15)) // 8
    decibels = 30 + 20 * (depth % 2) + 6 * (depth % 3)
    field = ndimage.gaussian_filter(rng.normal(size=(2, 96, 96)), (0, 0.4, 0.5))
    speckle = 10 * np.log10((field**2).sum(axis=0))
    image = decibels + speckle - speckle.mean()
    result = denoise(image)
    assert rms(result - decibels) < 0.85 * best_blur(image, decibels)
    assert result.mean() == pytest.approx(image.mean(), abs=0.05)


def test_tiles_leave_no_seam(denoise, scene, rng, request):
    clean = 20 + 100 * scene(72, 360)[:, 20:]
    image = rng.poisson(clean)
    model = nl.estimate_noise(image)
    whole = denoise(image, noise=model)
    request.getfixturevalue("small_tiles")
    tiled = denoise(image, noise=model)
    assert not np.array_equal(tiled, whole)
    seams = np.s_[:, np.r_[126:130, 254:258]]
    assert rms((tiled - clean)[seams]) < 1.15 * rms((whole - clean)[seams])
    steps = [np.diff(result - clean)[:, [127, 255]] for result in (tiled, whole)]
    assert rms(steps[0]) < 1.25 * rms(steps[1])
    assert rms(tiled - clean) < 0.7 * best_blur(image, clean)
