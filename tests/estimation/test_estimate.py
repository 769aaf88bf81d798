"""The strength and the kind of simulated noise, whose truth is known."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from napari_nlpca._estimation.estimate import fit_noise, measure_variance

SCENE = ndimage.gaussian_filter(data.camera()[::2, ::2] / 255, 0.7)  # 256x256, from 0 to 1


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sigma(model, level=0.0):
    return float(np.sqrt(model.variance(level)))


@pytest.mark.parametrize("truth", [0.01, 0.1, 1.0])
def test_gaussian_noise(rng, truth):
    model = fit_noise([SCENE + rng.normal(0, truth, SCENE.shape)])
    assert (model.kind, model.correlation, model.clip) == ("gaussian", None, (None, None))
    assert sigma(model) == pytest.approx(truth, rel=0.03)
    assert "Gaussian" in model.description
    assert "Confidence is high" in model.description


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize(("gain", "peak"), [(0.1, 1000), (1, 30), (4, 200), (20, 30)])
def test_photon_noise(rng, gain, peak, offset):
    frame = gain * rng.poisson(peak * SCENE) + rng.normal(offset, 1.5 * gain, SCENE.shape)
    model = fit_noise([frame])
    assert (model.kind, model.correlation) == ("poisson-gaussian", None)
    assert model.gain == pytest.approx(gain, rel=0.08)
    truth = gain * np.sqrt(peak * SCENE.mean() + 1.5**2)
    assert sigma(model, frame.mean()) == pytest.approx(truth, rel=0.025)


@pytest.mark.parametrize("scene", [SCENE, np.full_like(SCENE, 0.5)], ids=["picture", "flat"])
@pytest.mark.parametrize("peak", [0.2, 1, 4])
def test_very_few_photons_are_not_taken_for_clipping(rng, scene, peak):
    frame = 100.0 + 7 * rng.poisson(peak * scene)
    model = fit_noise([frame], kind="auto" if scene is SCENE else "poisson-gaussian")
    assert (model.kind, model.correlation, model.clip) == ("poisson-gaussian", None, (None, None))
    assert model.variance(frame.mean()) == pytest.approx(49 * peak * scene.mean(), rel=0.06)
    assert model.gain == pytest.approx(7, rel=0.06 if scene is SCENE else 0.2)


@pytest.mark.parametrize("kind", ["auto", "speckle"])
@pytest.mark.parametrize("looks", [1, 4, 30])
def test_linear_speckle(rng, looks, kind):
    model = fit_noise([(SCENE + 0.05) * rng.gamma(looks, 1 / looks, SCENE.shape)], kind=kind)
    assert (model.kind, model.curve) == ("speckle", None)
    assert model.contrast == pytest.approx(looks**-0.5, rel=0.06)


@pytest.mark.parametrize("kind", ["auto", "speckle"])
def test_log_compressed_speckle(rng, kind):
    model = fit_noise([30 * SCENE + 10 * np.log10(rng.exponential(size=SCENE.shape))], kind=kind)
    assert (model.kind, model.contrast) == ("speckle", 0)
    truth = 10 / np.log(10) * np.pi / np.sqrt(6)
    np.testing.assert_allclose(np.sqrt(model.variance([5, 15, 24])), truth, rtol=0.05)


@pytest.mark.parametrize(
    "shown",
    [lambda n: -np.log(n), lambda n: 3000 - n, lambda n: n**0.25],
    ids=["logarithm", "inverted", "gamma"],
)
def test_a_curve_follows_what_no_line_can(rng, shown):
    model = fit_noise([shown(rng.poisson(50 + 2000 * SCENE).astype(float))])
    assert model.kind == "curve"
    for photons in (250, 1200, 1650):
        truth = shown(rng.poisson(photons, 10**5).astype(float))
        assert sigma(model, truth.mean()) == pytest.approx(truth.std(), rel=0.08)


@pytest.mark.parametrize("kind", ["gaussian", "poisson-gaussian", "speckle", "curve"])
@pytest.mark.parametrize("shape", [(5, 5), (256, 256)])
def test_the_kind_that_is_asked_for_is_given(rng, kind, shape):
    model = fit_noise([rng.normal(-50, 3, shape)], kind=kind)
    assert model.kind == kind
    assert sigma(model, -50) == pytest.approx(3, rel=0.6 if shape == (5, 5) else 0.03)


@pytest.mark.parametrize("scene", [SCENE, np.zeros_like(SCENE)], ids=["picture", "flat"])
@pytest.mark.parametrize(("side", "share"), [(0, 0.2), (1, 0.05), (1, 0.2)])
def test_clipping_is_found_and_allowed_for(rng, scene, side, share):
    frame = np.round(1000 * scene + rng.normal(0, 80, scene.shape))
    limit = np.round(np.quantile(frame, 1 - share if side else share))
    model = fit_noise([np.minimum(frame, limit) if side else np.maximum(frame, limit)])
    assert model.clip == ((None, limit) if side else (limit, None))
    assert model.kind == "gaussian"
    assert sigma(model) == pytest.approx(80, rel=0.05)
    assert "clipped" in model.description


def test_a_saturated_area_is_not_passed_over_as_padding(rng):
    frame = rng.poisson(1000 * SCENE + 50).astype(float)
    frame[100:160, 100:160] = 4095
    model = fit_noise([frame])
    assert model.clip == (None, 4095)
    assert model.gain == pytest.approx(1, rel=0.08)


@pytest.mark.parametrize("fault", ["border", "circle", "nan", "blank frames", "hot", "sentinel"])
def test_faulty_pixels_do_not_move_the_estimate(rng, fault):
    frame = 100.0 + 2 * rng.poisson(200 * SCENE)
    before = fit_noise([frame])
    rows, cols = np.indices(frame.shape) - 128
    chance = rng.random(frame.shape)
    where, value = {
        "border": ((rows < -90) | (cols > 100), 0),
        "circle": (np.hypot(rows, cols) > 125, -2000),
        "nan": (chance < 0.05, np.nan),
        "blank frames": (chance < 0, 0),
        "hot": (chance < 0.001, rng.uniform(600, 5000, frame.shape)),
        "sentinel": (chance < 0.0002, -3e38),
    }[fault]
    frames = [np.where(where, value, frame)]
    if fault == "blank frames":
        frames = [0 * frame, frame, 0 * frame]
    after = fit_noise(frames)
    assert (after.kind, after.correlation, after.clip) == (before.kind, None, (None, None))
    for level in (150, 400):
        assert sigma(after, level) == pytest.approx(sigma(before, level), rel=0.06)


@pytest.mark.parametrize(
    ("factor", "shift"), [(1e-30, 0), (1e30, 0), (257, 0), (1, -1000), (1, 1e9)]
)
def test_units_do_not_matter(rng, factor, shift):
    frame = rng.poisson(100 * SCENE) + rng.normal(0, 2, SCENE.shape)
    plain, moved = fit_noise([frame]), fit_noise([factor * frame + shift])
    assert moved.kind == plain.kind
    for level in (10, 80):
        expected = factor * sigma(plain, level)
        assert sigma(moved, factor * level + shift) == pytest.approx(expected, rel=1e-3)


def test_values_whose_variance_no_float_holds_are_refused(rng):
    with pytest.raises(ValueError, match="Rescale"):
        fit_noise([rng.normal(0, 1e200, (32, 32))])


@pytest.mark.parametrize(
    "frame",
    [
        np.full((40, 40), 7.0),
        np.full((40, 40), np.nan),
        np.ones((1, 1)),
        np.mgrid[:64, :64][1],
        data.shepp_logan_phantom(),
        np.kron(np.arange(64).reshape(8, 8) % 7, np.ones((20, 20))),
    ],
    ids=["constant", "nan", "one pixel", "ramp", "phantom", "tiles"],
)
def test_no_noise_is_found_where_there_is_none(frame):
    model = fit_noise([frame])
    assert not model.variance(frame[np.isfinite(frame)]).any()
    assert model.clip == (None, None)
    assert "No noise" in model.description


@pytest.mark.parametrize(
    "shape", [(3, 3), (5, 5), (16, 16), (9, 4000), (1, 500), (500, 2), (127, 129)]
)
def test_any_shape(rng, shape):
    models = [fit_noise([rng.normal(10, 2, shape)]) for _ in range(9)]
    assert np.median([sigma(model, 10) for model in models]) == pytest.approx(
        2, rel=0.02 + 1.5 / np.sqrt(np.prod(shape))
    )
    assert all(model.correlation is None for model in models)


def test_hardly_any_noise_is_found_in_a_smooth_wave():
    assert sigma(fit_noise([np.sin(np.mgrid[:96, :96].sum(axis=0) / 20)])) < 0.01


def test_few_pixels_lower_the_confidence(rng):
    assert "few pixels" in fit_noise([rng.normal(size=(8, 8))]).description


def test_a_large_frame_is_sampled_from_dark_to_bright(rng):
    scene = np.full((1500, 1100), 5.0)
    scene[1300:1400, 900:1000] = 500
    frame = 3.0 * rng.poisson(scene) + rng.normal(100, 20, scene.shape)
    assert fit_noise([frame]).gain == pytest.approx(3, rel=0.1)


def test_a_mask_restricts_the_estimate(rng):
    left = np.indices(SCENE.shape)[1] < 100
    frame = SCENE + rng.normal(0, np.where(left, 0.3, 0.05))
    assert sigma(fit_noise([frame], masks=[left])) == pytest.approx(0.3, rel=0.03)
    only_second = fit_noise([frame, frame], masks=[np.zeros_like(left), ~left])
    assert sigma(only_second) == pytest.approx(0.05, rel=0.03)


def test_a_mask_of_scattered_pixels_is_refused(rng):
    with pytest.raises(ValueError, match="scattered pixels"):
        fit_noise([rng.normal(size=(32, 32))], masks=[np.indices((32, 32)).sum(axis=0) % 2 == 0])


def test_levels_found_only_on_edges_do_not_bend_the_law(rng):
    rows, cols = np.mgrid[:64, :80]
    discs = np.array([np.hypot(rows - 30, cols - 30 - 4 * t) < 14 for t in range(3)])
    models = [fit_noise(list(rng.poisson(40 + 80 * discs))) for _ in range(5)]
    assert {model.kind for model in models} == {"poisson-gaussian"}
    assert np.median([model.gain for model in models]) == pytest.approx(1, rel=0.2)


def test_a_fixed_pattern_counts_as_noise(rng):
    pattern = SCENE + rng.normal(0, 0.08, SCENE.shape)
    model = fit_noise([pattern + rng.normal(0, 0.06, SCENE.shape) for _ in range(4)])
    assert model.correlation is None
    assert sigma(model) == pytest.approx(0.1, rel=0.04)


def test_repeated_frames_give_the_estimate_of_one(rng):
    frame = rng.poisson(100 * SCENE).astype(float)
    assert fit_noise([frame] * 4).gain == pytest.approx(fit_noise([frame]).gain, rel=0.03)


def test_the_measured_points_lie_on_the_true_line(rng):
    frames = [np.minimum(2.0 * rng.poisson(100 * SCENE + 5), 190)]
    levels, variances = measure_variance(frames, fit_noise(frames))
    assert len(levels) > 10
    assert (np.diff(levels) > 0).all()
    assert np.median(np.abs(variances / (2 * levels) - 1)) < 0.06


@pytest.mark.parametrize("share", [0.001, 0.02])
@pytest.mark.parametrize("marker", [-3.4e38, -9999, 65535, 1e8])
def test_markers_of_missing_data_and_stuck_pixels_are_not_noise(rng, marker, share):
    frame = 200 * SCENE + rng.normal(0, 10, SCENE.shape)
    model = fit_noise([np.where(rng.random(SCENE.shape) < share, marker, frame)])
    assert model.kind == "gaussian"
    assert sigma(model) == pytest.approx(10, rel=0.05)


def test_wild_pixels_do_not_move_the_clipping_limit(rng):
    frame = np.maximum(200 * SCENE + rng.normal(0, 10, SCENE.shape), 30)
    frame[5, 5:7] = -3e38, -2e38
    assert fit_noise([frame]).clip == (30, None)


@pytest.mark.parametrize("share", [0.001, 0.005])
def test_hot_pixels_do_not_hide_the_gain(rng, share):
    frame = 100.0 + rng.poisson(200 * SCENE)
    hot = rng.random(SCENE.shape) < share
    frame[hot] = rng.uniform(4e3, 6e4, hot.sum())
    assert fit_noise([frame]).gain == pytest.approx(1, rel=0.08)
