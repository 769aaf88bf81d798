"""Copied text is run, and must give the widget's own result."""

import dataclasses
import os
import shlex
import subprocess
import sysconfig

import numpy as np
import pytest
import tifffile

import napari_nlpca as nl
from napari_nlpca._stacks.settings import Settings

NAME = """-my "best" cell's $HOME; é"""


@pytest.fixture
def widget(session, noisy, tmp_path):
    """A widget on a file with an awkward name, with nothing left at its default."""
    path = tmp_path / f"{NAME}.tif"
    stack = np.stack([noisy, noisy * 5], axis=1)
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "TCYX"})
    session.viewer.open(path)
    widget = session.open()
    form = widget.form
    form.preset.value, form.strength.value, form.neighbors.value = "fast", 1.234, 1
    form.hot_pixels.value = form.same_type.value = True
    form.parameters["patch"].value, widget.max_clusters.value = "6", "3"
    return widget


def use_noise(session, widget, way):
    if way == "sigma":
        widget.form.noise.value, widget.form.sigma.value = "sigma", "7.123456789"
    elif way != "automatic":
        other = session.open("Estimate noise")
        other.gain.value = "1.1"
        session.press(other.run if way == "measured" else other.use_typed, other)


@pytest.mark.parametrize(
    ("way", "frames"), [("automatic", "frame"), ("sigma", "range"), ("typed", "stack")]
)
@pytest.mark.filterwarnings("ignore:.*The noise that was given")  # one figure, for two channels
def test_copied_python_reproduces_the_layers(session, widget, way, frames):
    use_noise(session, widget, way)
    widget.limits.range.value, widget.frames.value = "1-2", frames
    if frames == "range":
        widget.limits.region.value = session.viewer.add_shapes([[[5, 8], [50, 60]]], name="it's")
    before = list(session.viewer.layers)
    session.press(widget.run, widget)
    widget.sharing.python.native.click()
    made = [layer for layer in session.viewer.layers if layer not in before]
    for layer in made:
        session.viewer.layers.remove(layer)
    exec(session.clipboard, {})
    again = [layer for layer in session.viewer.layers if layer not in before]
    assert len(again) == 2
    for first, second in zip(made, again, strict=True):
        np.testing.assert_array_equal(first.data, second.data, strict=True)
        np.testing.assert_array_equal(first.translate, second.translate)
        assert (first.name, first.metadata) == (second.name, second.metadata)


def test_the_copied_command_reproduces_the_layers(session, widget, tmp_path):
    """With a layer for each channel, which the file has along its second axis."""
    path, taken = tmp_path / f"{NAME}.tif", tmp_path / f"{NAME}_denoised.ome.tif"
    taken.write_text("an earlier result")
    session.viewer.layers.clear()
    session.viewer.open(path, plugin="napari", channel_axis=1)
    use_noise(session, widget, "measured")
    session.press(widget.run, widget)
    widget.sharing.command.native.click()
    assert "--axes TCYX" in session.clipboard
    scripts = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    subprocess.run(session.clipboard, shell=True, check=True, env=os.environ | {"PATH": scripts})
    _, first, _, second, labels = session.viewer.layers
    written = tifffile.imread(tmp_path / f"{NAME}_denoised_2.ome.tif")
    np.testing.assert_array_equal(written, np.stack([first.data, second.data], 1), strict=True)
    np.testing.assert_array_equal(
        tifffile.imread(tmp_path / f"{NAME}_clusters.ome.tif"), labels.data
    )

    widget.companions.box.value = False  # no file holds just one of the channels
    widget.sharing.command.native.click()
    assert str(path) not in shlex.split(session.clipboard)
    assert "_copy.ome.tif' first" in widget.status.value


def test_the_methods_text_has_parameters_version_citation_and_noise(session, widget):
    photons = np.random.default_rng(0).poisson(np.linspace(5, 300, 128), (128, 128))
    widget.image.value = session.viewer.add_image(3 * photons)
    session.press(widget.run, widget)
    widget.sharing.methods.native.click()
    (model,) = session.viewer.layers[2].metadata["napari-nlpca"]["noise"]
    assert model["gain"] == pytest.approx(3, rel=0.1)
    expected = [nl.Acva.doi, nl.__version__, "'fast' preset", "patch 6", "strength of 1.23", "Hot"]
    for words in (*expected, f"gain {model['gain']:.4g}"):
        assert words in session.clipboard


def test_settings_are_saved_and_loaded(session, widget, tmp_path):
    use_noise(session, widget, "measured")
    saved = widget.order().settings
    session.answer(tmp_path / "settings.json")
    widget.sharing.save.native.click()
    assert Settings.load(tmp_path / "settings.json") == saved

    other = Settings(nl.Bas(patch=5), strength=4.56789, noise=3.0, axes="ZTYX", bayer=True)
    other.save(tmp_path / "other.json")
    session.answer(tmp_path / "other.json")
    widget.sharing.load.native.click()
    bas = session.viewer.window.dock_widgets["Denoise (BAS) (napari-nlpca)"]
    assert bas.order().settings == other

    session.answer(tmp_path / "settings.json")
    bas.sharing.load.native.click()
    assert widget.order().settings == saved

    dataclasses.replace(saved, noise=None).save(tmp_path / "settings.json")
    widget.sharing.load.native.click()
    assert widget.order().settings.noise is None

    (tmp_path / "settings.json").write_text('{"format": "napari-nlpca settings", "version": 99}')
    widget.sharing.load.native.click()
    assert "newer" in session.notifications[0].message
