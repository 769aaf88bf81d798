"""From a file with two channels to a saved result, through napari's own menus."""

import re

import numpy as np
import pytest
import tifffile
from napari.layers._layer_actions import _split_stack

import napari_nlpca as nl
from napari_nlpca._files import open_image


@pytest.fixture
def stack(noisy):
    return np.stack([noisy, 3 * noisy[:, ::-1]], axis=1)


def test_open_denoise_and_save_in_four_clicks_then_reuse_the_record(session, stack, tmp_path):
    path, sizes = tmp_path / "cell.ome.tif", {"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
    names = {"Channel": {"Name": ["DNA", "actin"]}}
    tifffile.imwrite(path, stack, metadata={"axes": "ZCYX", "PhysicalSizeZ": 2, **sizes, **names})
    session.answer(path)
    session.choose("File", "IO Utilities", "image")
    widget = session.choose("Layers", "Filter", "(ACVA)")
    boxes = [widget.companions.box, *widget.joint.boxes.values()]
    assert {box.text: box.value for box in boxes if not box.native.isHidden()} == {
        "Denoise all 2 channels": True,
        "Use all 3 planes together": True,
        "Use all 2 channels together": False,
    }
    widget.form.preset.value, widget.form.strength.value = "fast", 1.2
    busy = {}
    session.viewer.layers.events.inserted.connect(
        lambda event: busy.update({event.value.name: widget.last.has_labels})
    )
    session.press(widget.run, widget)
    assert list(busy.values()) == [False, False, True]
    assert session.shown == [
        f"cell {name} denoised (ACVA) fast \xd71.2" for name in ("DNA", "actin")
    ]

    session.accept()
    session.press(widget.afterwards.save, widget)
    saved = open_image(tmp_path / "cell_denoised.ome.tif")
    expected = nl.denoise(stack, axes="ZCYX", joint="Z", preset="fast", strength=1.2)
    np.testing.assert_allclose(saved.data[...], expected, atol=1e-3)
    assert (saved.axes, saved.scale, saved.channel_names) == (
        "ZCYX",
        (2, 1, 0.2, 0.2),
        ("DNA", "actin"),
    )
    session.answer(path)
    widget.afterwards.save.native.click()
    np.testing.assert_array_equal(tifffile.imread(path), stack)
    assert len(session.notifications) == 1

    used = widget.order().settings
    session.answer(tmp_path / "cell_denoised.ome.tif")
    session.choose("File", "IO Utilities", "image")
    for button in (widget.sharing.reuse, widget.sharing.load):
        widget.form.preset.value, widget.joint.boxes["Z"].value = "best", False
        session.press(button, widget)
        assert widget.order().settings == used


def test_widgets_from_the_menus_are_tabs_and_are_not_opened_twice(session, noisy):
    session.viewer.add_image(noisy)
    denoise = session.choose("Layers", "Filter", "(ACVA)")
    noise = session.choose("Layers", "Measure", "Estimate noise")
    window = session.viewer.window
    assert window._qt_window.tabifiedDockWidgets(denoise.native.parent()) == [noise.native.parent()]
    assert denoise._open("Estimate noise") is noise
    explorer = noise._open("Explore clusters")
    assert session.choose("Layers", "Segment", "Explore clusters") is explorer
    assert len(window.dock_widgets) == 3


def test_a_composite_keeps_its_brightness_in_preview_result_and_wipe(session, stack):
    viewer = session.viewer
    viewer.window.show()
    viewer.add_image(stack[0], channel_axis=0, contrast_limits=[(0, 200), (0, 600)])
    widget = session.open()
    widget.with_labels.value, widget.form.preset.value = False, "fast"

    def seen():
        """The mean of each colour on the canvas, and the grain in its left and right part."""
        session.until(lambda: widget.idle)
        picture = viewer.screenshot(flash=False)[..., :2].astype(float)
        grain = np.abs(np.diff(picture, axis=0)).mean(axis=(0, 2))
        return picture.mean(axis=(0, 1)), np.array(
            [part.sum() for part in np.array_split(grain, 2)]
        )

    session.settle()
    viewer.reset_view()
    colours, grain = seen()

    def check(clean):
        now, left = seen()
        np.testing.assert_allclose(now, colours, rtol=0.02)
        assert list(left < 0.75 * grain) == clean

    widget.live.value = True
    session.until(lambda: widget.preview.refined)
    check([True, True])
    widget.preview.overlay.layer.visible = False
    check([False, False])
    session.press(widget.run, widget)
    check([True, True])
    widget.afterwards.compare.native.click()
    check([False, True])
    widget.afterwards.edge.value = 100
    check([False, False])
    del viewer.layers[-1]
    session.until(lambda: not widget.afterwards.compare.value)
    assert len(viewer.layers) == 4


def test_selected_layers_are_done_within_a_region_and_a_range(session, noisy):
    viewer = session.viewer
    images = [viewer.add_image(noisy, name="a"), viewer.add_image(2 * noisy[:, :60], name="b")]
    region = viewer.add_shapes([[[10, 20], [49, 59]]], name="box")
    widget = session.open()
    viewer.layers.selection = set(images)
    session.settle()
    assert widget.companions.box.text == "Denoise all 2 selected layers"
    assert (widget.joint.boxes["T"].text, widget.joint.boxes["T"].value) == (
        "Use all 3 frames together",
        False,
    )
    widget.limits.region.value, widget.limits.range.value = region, "1-2"
    widget.with_labels.value = False
    session.press(widget.run, widget)
    assert session.names[:4:2] == ["a", "b"]
    result = viewer.layers["b denoised (ACVA) frames 1-2 in box"]
    assert (result.data.shape, list(result.translate)) == ((2, 40, 40), [1, 10, 20])
    assert len(widget.orders()) == 2

    before, after = images[1].data[1, 10:50, 20:60], result.data[0]
    session.until(lambda: widget.afterwards.figures.value)
    assert (
        f"mean {before.mean():.5g} → {after.mean(dtype=float):.5g}"
        in widget.afterwards.figures.value
    )
    assert f"SD {before.std():.3g} → {after.std():.3g}" in widget.afterwards.figures.value
    viewer.dims.set_current_step(0, 0)  # which was not denoised
    assert not widget.afterwards.figures.value

    widget.joint.boxes["T"].value = True
    assert [order.settings.joint for _, order in widget.orders()] == ["T", "T"]
    widget.form.neighbors.value = 1
    assert (widget.joint.boxes["T"].value, widget.order().settings.joint) == (False, "")


def test_after_a_run_on_a_movie_the_widget_says_what_time_would_gain(session):
    still = np.kron(np.random.default_rng(1).uniform(20, 90, (16, 16)), np.ones((60, 5, 5)))
    movie = np.random.default_rng(0).poisson(still)
    session.viewer.add_image(movie, axis_labels=tuple("TYX"))
    widget = session.open()
    widget.with_labels.value, widget.form.preset.value = False, "fast"
    gains, texts = [], []
    for together in (False, True):
        widget.joint.boxes["T"].value = together
        session.press(widget.run, widget)
        errors = (np.mean((each - still) ** 2) for each in (movie, session.viewer.layers[1].data))
        gains.append(10 * np.log10(np.divide(*errors)))
        texts.append(widget.last.gain.value)
    assert "'Use all 60 time points together' would gain about" in texts[0]
    (own, more), (joint,) = (map(float, re.findall(r"([\d.]+) dB", text)) for text in texts)
    assert own == pytest.approx(gains[0], abs=1)
    assert own + more == pytest.approx(joint, abs=0.2)
    assert gains[0] + 1 < joint < gains[1] + 1


def test_split_channels_keep_their_axes(session, stack, tmp_path):
    stated = {"axes": "CZYX", "PhysicalSizeZ": 2}
    tifffile.imwrite(tmp_path / "a.ome.tif", stack.swapaxes(0, 1), metadata=stated)
    session.viewer.open(tmp_path / "a.ome.tif", plugin="napari")
    widget = session.open()
    _split_stack(session.viewer.layers)
    session.settle()
    assert (widget.axes.value, widget.order().settings.axes) == ("ZYX", "CZYX")
    assert (widget.order().settings.joint, widget.order().scale) == ("Z", (1, 2, 1, 1))
