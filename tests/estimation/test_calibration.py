import numpy as np
import pytest
from scipy import ndimage

import napari_nlpca as nl
from napari_nlpca._estimation.calibration import calibrate_camera
from napari_nlpca._pipeline.sensor import remove_fixed_pattern, tame_noisy_pixels

SHAPE = (96, 96)


class Camera:
    """A simulated sensor with 2 counts a photon, under a lamp that is uneven and flickers."""

    def __init__(self, pattern=0.0):
        self.rng = rng = np.random.default_rng(0)
        self.offsets = 100 + pattern * (rng.normal(size=SHAPE) + rng.normal(size=SHAPE[1]))
        self.sigmas = 3 * rng.lognormal(0, 0.15 * pattern, SHAPE)
        self.light = np.linspace(0.6, 1.4, SHAPE[1]) * rng.normal(1, 0.02, SHAPE)

    def expose(self, photons, count=2):
        lamp = self.rng.normal(photons, 0.03 * photons, (count, 1, 1))
        counts = 2 * self.rng.poisson(lamp * self.light)
        counts = counts + self.rng.normal(self.offsets, self.sigmas, counts.shape)
        return np.minimum(counts.round(), 16383).astype(np.uint16)

    def flats(self):
        return [self.expose(photons) for photons in (20, 200, 1000, 4000)]


def test_gain_read_noise_and_offset_are_found():
    camera = Camera()
    model = calibrate_camera(camera.flats(), camera.expose(0, 4))
    assert model.gain == pytest.approx(2, rel=0.02)
    assert model.read_noise == pytest.approx(3, rel=0.02)
    assert model.offset == pytest.approx(100, abs=0.05)
    assert model.offset_map is None
    assert model.correlation is None


def test_a_saturated_level_is_left_out():
    camera = Camera()
    with pytest.warns(UserWarning, match=r"saturated: flats\[1\]"):
        model = calibrate_camera([camera.expose(500, 4), camera.expose(8000)], camera.expose(0))
    assert model.gain == pytest.approx(2, rel=0.03)


def test_a_camera_with_gamma_is_reported():
    camera = Camera()
    with pytest.warns(UserWarning, match="off a straight line"):
        calibrate_camera([flat**0.7 for flat in camera.flats()], camera.expose(0) ** 0.7)


def test_correlation_between_pixels_is_measured():
    camera = Camera()
    *flats, darks = (
        ndimage.correlate1d(stack / 2, [1, 1], axis=2)
        for stack in (*camera.flats(), camera.expose(0))
    )
    correlation = calibrate_camera(flats, darks).correlation
    np.testing.assert_allclose(correlation[2:4, 2:5], [[0, 0, 0], [0.5, 1, 0.5]], atol=0.03)


def test_the_maps_remove_the_fixed_pattern_and_tame_noisy_pixels():
    camera = Camera(pattern=3)
    model = calibrate_camera(camera.flats(), camera.expose(0, 100))
    assert remove_fixed_pattern(camera.offsets, model).std() < 0.12 * camera.offsets.std()
    frames = [remove_fixed_pattern(frame, model) for frame in camera.expose(0, 50)]
    worst = camera.sigmas > 8
    assert np.std(frames, axis=0)[worst].mean() > 9
    assert np.std([tame_noisy_pixels(f, model) for f in frames], axis=0)[worst].mean() < 6


def test_the_maps_of_a_uniform_sensor_add_no_pattern():
    camera = Camera()
    darks = camera.expose(0, 20)
    model = calibrate_camera(camera.flats(), darks)
    assert model.offset_map.std() < darks.mean(axis=0).std() / 3
    assert model.variance_map.std() < darks.var(axis=0).std() / 3


def test_maps_of_another_shape_are_refused():
    camera = Camera()
    model = calibrate_camera(camera.flats(), camera.expose(0, 20))
    with pytest.raises(ValueError, match=r"\(96, 96\).*\(50, 96\)"):
        nl.denoise(np.zeros((50, 96)), noise=model)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda flat, dark: ([], dark), "empty"),
        (lambda flat, dark: (flat, dark), r"flats=\[stack\]"),
        (lambda flat, dark: ([flat], dark[:1]), "two or more"),
        (lambda flat, dark: ([flat[:, :50]], dark), "same region"),
        (lambda flat, dark: ([dark], flat), "swapped"),
        (lambda flat, dark: ([[flat[0], flat[0]]], dark), "identical"),
        (lambda flat, dark: ([flat * np.nan], dark), "NaN"),
        (lambda flat, dark: ([flat * 0 + 4095], dark), "saturated"),
        (lambda flat, dark: (["flat.tif"], dark), "path"),
        (lambda flat, dark: (None, dark), "list of stacks"),
    ],
)
def test_bad_frames_are_refused_with_the_cause(arguments, cause):
    camera = Camera()
    with pytest.raises((TypeError, ValueError), match=cause):
        calibrate_camera(*arguments(camera.expose(100), camera.expose(0)))
