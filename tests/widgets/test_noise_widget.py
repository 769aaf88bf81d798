import numpy as np
import pytest
from matplotlib.colors import to_hex
from napari.utils.theme import get_theme
from scipy.ndimage import gaussian_filter

import napari_nlpca as nl

RAMP = np.tile(np.linspace(10, 300, 128), (128, 1))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_fit_is_plotted_in_the_theme_and_used_by_denoise(session, rng):
    image = 3.0 * rng.poisson(RAMP) + 100
    session.viewer.add_image(image)
    widget = session.open("Estimate noise")
    session.press(widget.run, widget)
    assert widget.model == nl.estimate_noise(image)
    assert ["Gain", f"{widget.model.gain:.4g}"] in widget.figures.rows()
    assert "ntercept" not in str(widget.figures.rows())
    assert widget.words.value.count(". ") == 0
    field = widget.plot.figure.axes[2].images[0].get_array().filled()
    assert np.median(field / np.sqrt(9 * RAMP)) == pytest.approx(1, abs=0.08)
    assert "photon noise" in widget.words.value.lower()

    curve, measured = widget.plot.figure.axes[0].lines
    for line in (curve, measured):
        levels, variances = line.get_data()
        assert np.median(np.abs(variances / (3 * (levels - 100)) - 1)) < 0.15
    for theme in ("light", "dark"):
        session.viewer.theme = theme
        paper = get_theme(theme).background.as_rgb_tuple()
        assert to_hex(widget.plot.figure.get_facecolor()) == to_hex(np.divide(paper, 255))

    denoise = session.open()
    assert denoise.order().settings.noise is widget.model
    assert "Measured in Estimate noise" in denoise.noise_note.value
    denoise.form.noise.value = "estimate"
    assert denoise.order().settings.noise is None
    widget.use.native.click()
    assert denoise.order().settings.noise is widget.model

    denoise.image.value = session.viewer.add_image(image / 7)
    assert denoise.order().settings.noise is None
    widget.image.value = denoise.image.value
    assert not widget.plot.isVisibleTo(widget.native)
    assert not widget.status.value
    widget.use.native.click()
    assert denoise.order().settings.noise is widget.model


def test_the_picture_shows_noise_that_changes_with_place(session, rng):
    sigma = np.linspace(4, 16, 192)
    session.viewer.add_image(500 + sigma * rng.normal(size=(192, 192)))
    widget = session.open("Estimate noise")
    widget.kind.value = "gaussian"
    session.press(widget.run, widget)
    field = widget.plot.figure.axes[2].images[0].get_array().filled()
    np.testing.assert_allclose(field.mean(axis=0)[30:-30], sigma[30:-30], rtol=0.2)


def test_correlation_shows_in_the_small_picture(session, rng):
    session.viewer.add_image(RAMP + 30 * gaussian_filter(rng.normal(size=(4, 128, 128)), (0, 0, 1)))
    widget = session.open("Estimate noise")
    session.press(widget.run, widget)
    picture = widget.plot.figure.axes[1].images[0].get_array()
    middle = len(picture) // 2
    assert picture[middle, middle] == pytest.approx(1)
    assert picture[middle, middle + 1] > 0.6 > 0.1 > picture[middle + 1, middle]


def test_a_region_restricts_the_estimate(session, rng):
    image = 500 + rng.normal(size=(128, 256)) * np.repeat([2, 20], 128)
    viewer = session.viewer
    viewer.add_image(image, scale=(0.5, 0.5), translate=(100, 0))
    left = viewer.add_shapes([[[100, 0], [164, 60]]], shape_type="rectangle")
    right = viewer.add_labels(np.ones((64, 60), np.uint8), translate=(100, 68))
    away = viewer.add_shapes([[[0, 0], [9, 9]]], shape_type="rectangle")
    widget = session.open("Estimate noise")
    widget.kind.value = "gaussian"
    for region, sigma in ((left, 2), (right, 20)):
        widget.region.value = region
        session.press(widget.run, widget)
        assert widget.model.variance(500) ** 0.5 == pytest.approx(sigma, rel=0.1)
    widget.region.value = away
    session.press(widget.run, widget)
    assert "covers no pixel" in session.notifications[0].message


@pytest.mark.parametrize("channels", [{"axis_labels": ("channel", "y", "x")}, {"channel_axis": 0}])
def test_each_channel_has_its_own_model(session, rng, channels):
    image = np.stack([rng.poisson(RAMP), 20 * rng.poisson(RAMP)])
    session.viewer.add_image(image, **channels)
    widget, denoise = session.open("Estimate noise"), session.open()
    session.press(widget.run, widget)
    assert [m.gain for m in denoise.order().settings.noise] == pytest.approx([1, 20], rel=0.15)
    widget.channel.value = 1
    widget.gain.value = "21"
    session.press(widget.use_typed, widget)
    assert [m.gain for m in denoise.order().settings.noise] == [pytest.approx(1, rel=0.15), 21]
    if "axis_labels" in channels:
        denoise.axes.value = "TYX"
        assert "noise has 2 entries" in denoise.reason.value


def test_a_mosaic_is_measured_with_the_chosen_kind_and_inside_the_shape(session, rng):
    rows, cols = np.mgrid[:128, :128]
    colours = 400 + 200 * (rows % 2) + 100 * (cols % 2)
    session.viewer.add_image(colours + rng.normal(size=(128, 128)) * np.where(rows > cols, 2, 20))
    triangle = session.viewer.add_shapes([[[4, 0], [127, 0], [127, 123]]], shape_type="polygon")
    widget = session.open("Estimate noise")
    widget.bayer.value, widget.kind.value, widget.region.value = True, "gaussian", triangle
    session.press(widget.run, widget)
    assert widget.model.kind == "gaussian"
    assert widget.model.variance(500) ** 0.5 == pytest.approx(2, rel=0.15)


def test_models_are_typed_saved_and_loaded(session, noisy, tmp_path):
    session.viewer.add_image(noisy)
    widget = session.open("Estimate noise")
    assert not widget.save.enabled
    widget.gain.value, widget.read_noise.value, widget.offset.value = "1,5", "2", "10"
    session.press(widget.use_typed, widget)
    typed = nl.NoiseModel.poisson_gaussian(1.5, 2, 10)
    assert widget.model == typed
    session.answer(tmp_path / "camera.json")
    widget.save.native.click()
    assert nl.NoiseModel.load(tmp_path / "camera.json") == typed

    nl.NoiseModel.gaussian(7).save(tmp_path / "camera.json")
    session.press(widget.load, widget)
    assert session.open().order().settings.noise == nl.NoiseModel.gaussian(7)

    (tmp_path / "camera.json").write_text("not a model")
    session.press(widget.load, widget)
    widget.gain.value = "-1"
    session.press(widget.use_typed, widget)
    broken, negative = (notification.message for notification in session.notifications)
    assert "camera.json" in broken
    assert "gain must be" in negative
    assert widget.model == nl.NoiseModel.gaussian(7)


def test_a_camera_is_calibrated_from_layers(session, rng):
    def expose(photons):
        return 2.0 * rng.poisson(photons, (4, 64, 64)) + rng.normal(100, 3, (4, 64, 64))

    viewer, widget = session.viewer, session.open("Estimate noise")  # before the layers come
    levels, bright = np.stack([expose(50), expose(200)]), expose(800)
    flats = [viewer.add_image(levels), viewer.add_image(bright)]
    darks = viewer.add_image(expose(0))
    widget.image.value = viewer.add_image(expose(30), name="cells")
    assert not widget.calibrate.enabled
    widget.flats.value, widget.darks.value = [*flats, darks], darks
    assert "cannot be flat frames too" in widget.calibration_reason.value
    widget.flats.value = flats
    flats[0].name = "renamed"
    session.press(widget.calibrate, widget)
    model = widget.model
    assert model == nl.calibrate_camera([*levels, bright], darks.data)
    assert (model.gain, model.read_noise, model.offset) == pytest.approx((2, 3, 100), rel=0.05)
    assert "for 'cells'" in widget.status.value
