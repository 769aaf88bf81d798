"""Whatever the array's type, layout, units or shape, every method gives the same result."""

import numpy as np
import pytest

import napari_nlpca as nl

SIGMA = 8.0


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


@pytest.fixture(scope="module")
def plain(scene):
    """Whole numbers that every type holds exactly."""
    return np.random.default_rng(0).normal(50 + 150 * scene(), SIGMA).round()


@pytest.fixture(scope="module")
def blind(denoise, plain, scene):
    result = denoise(plain)
    assert rms(result - (50 + 150 * scene())) < 0.6 * SIGMA
    return result


@pytest.mark.parametrize(
    ("dtype", "factor", "shift"),
    [
        ("uint8", 1, 0),
        ("uint16", 257, 0),
        ("int16", 4, -1000),
        ("float32", 1e-30, 0),
        ("float32", 1e30, 0),
        ("float64", 1e-100, 0),
        ("float64", 1e100, 0),
        ("float64", 1, 1e12),
    ],
)
def test_units(denoise, plain, blind, dtype, factor, shift):
    image = (plain * factor + shift).astype(dtype)
    result = denoise(image, dtype="same" if dtype == "float64" else "float32")
    assert rms((result.astype(float) - shift) / factor - blind) < 0.1 * SIGMA


@pytest.mark.parametrize("peak", [2, 200])
def test_units_of_photon_counts(denoise, scene, rng, peak):
    clean = peak * (0.1 + scene())
    counts = rng.poisson(clean)
    photons = denoise(counts, noise=nl.NoiseModel.poisson_gaussian(1))
    camera = nl.NoiseModel.poisson_gaussian(0.37, offset=5000)
    scaled = (denoise(0.37 * counts + 5000, noise=camera) - 5000) / 0.37
    assert rms(scaled - photons) < 0.1 * np.sqrt(counts.mean())
    assert rms(scaled - clean) < 0.55 * rms(counts - clean)


class Labelled:
    """What xarray's DataArray offers, without depending on xarray."""

    dims = ("y", "x")

    def __init__(self, data):
        self.data, self.shape, self.dtype, self.ndim = data, data.shape, data.dtype, data.ndim

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.data, dtype)

    def __getitem__(self, key):
        return Labelled(self.data[key])


def mapped(image, folder):
    np.save(folder / "image.npy", image)
    return np.load(folder / "image.npy", mmap_mode="r+")


LAYOUTS = {
    "big-endian": lambda image, _: image.astype(">u2"),
    "read-only": lambda image, _: np.broadcast_to(image, image.shape),
    "Fortran": lambda image, _: np.asfortranarray(image),
    "strided": lambda image, _: np.repeat(image[::-1], 2, axis=1)[::-1, ::2],
    "memory-mapped": mapped,
    "float16": lambda image, _: image.astype(np.float16),
    "labelled": lambda image, _: Labelled(image),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_bits_and_is_not_changed(denoise, plain, blind, layout, tmp_path):
    image = LAYOUTS[layout](plain.copy(), tmp_path)
    np.testing.assert_array_equal(denoise(image), blind)
    np.testing.assert_array_equal(image, plain)


def test_the_number_of_workers_changes_no_bit(denoise, scene, rng):
    clean = 3 + 20 * scene(40, 260)
    stack = rng.poisson(clean, (2, 40, 260))
    result = denoise(stack, workers=3)
    np.testing.assert_array_equal(result, denoise(stack))
    assert rms(result - clean) < 0.55 * rms(stack - clean)


def test_strength_runs_from_the_input_to_smooth(denoise, scene, rng):
    counts = rng.poisson(1 + 30 * scene())
    model = nl.NoiseModel.poisson_gaussian(1)
    np.testing.assert_array_equal(denoise(counts, noise=model, strength=0), counts)
    removed = [rms(denoise(counts, noise=model, strength=s) - counts) for s in (0.02, 0.6, 1.5)]
    assert removed[0] < removed[1] < 0.9 * removed[2]
    assert removed[0] < 0.05 * removed[2]


def test_the_full_range_of_uint16_does_not_wrap_around(denoise, rng):
    image = rng.poisson(1, (64, 64)).astype(np.uint16)
    spots = np.zeros(image.shape, bool)
    spots[10:12, 20:22] = spots[40, 33] = spots[52:55, 5:8] = True
    image[spots] = 65535
    exact, same = denoise(image), denoise(image, dtype="same")
    assert same.dtype == np.uint16
    assert np.abs(same - np.clip(exact, 0, 65535)).max() <= 0.505
    assert same[spots].min() > 64000
    assert same[~spots].max() < 65535 / 1000
    assert exact[~spots].mean() == pytest.approx(image[~spots].mean(), abs=0.1)
    assert np.median(np.abs(exact[~spots] - 1)) < 0.25


@pytest.mark.parametrize(
    "shape",
    [(1, 32, 32), (3, 32, 32), (32, 32, 3), (5, 5), (1, 40), (9, 4000), (127, 129)],
    ids=str,
)
def test_any_shape_is_kept_and_denoised(denoise, rng, shape):
    noisy = rng.normal(100, 5, shape)
    result = denoise(noisy, noise=5)
    assert result.shape == shape
    assert result.std() < (0.5 if min(shape[-2:]) > 8 or len(shape) > 2 else 0.95) * noisy.std()
    assert result.mean() == pytest.approx(noisy.mean(), abs=0.1)


def test_a_tiny_frame_needs_no_noise_given(denoise, rng):
    noisy = rng.normal(100, 5, (5, 5))
    result = denoise(noisy)
    assert result.std() < 0.95 * noisy.std()
    assert result.mean() == pytest.approx(noisy.mean(), abs=0.1)


def test_alpha_is_untouched(denoise, rng):
    image = rng.normal(100, 5, (32, 32, 4)).astype(np.float32)
    with pytest.warns(UserWarning, match="RGBA|alpha"):
        result = denoise(image, noise=5)
    np.testing.assert_array_equal(result[..., 3], image[..., 3])
    assert result[..., :3].std() < 2.5


@pytest.mark.parametrize(
    ("image", "arguments", "cause"),
    [
        (np.zeros(9), {}, r"\(9,\)|1-D"),
        (np.zeros((0, 9)), {}, "empty"),
        (np.zeros((9, 9), complex), {}, "complex"),
        (np.zeros((9, 9), bool), {}, "boolean"),
        (np.full((9, 9), "a"), {}, "text"),
        (np.zeros((9, 9)), {"noise": -1}, "sigma.*-1"),
        (np.zeros((9, 9)), {"axes": "TYX"}, "TYX"),
    ],
)
def test_a_refusal_names_the_cause(denoise, image, arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        denoise(image, **arguments)
