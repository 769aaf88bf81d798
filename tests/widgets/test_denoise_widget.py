import gc
import weakref

import dask.array as da
import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QLabel

import napari_nlpca as nl
from napari_nlpca._files import open_image
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import parameters


def test_run_adds_the_librarys_result_and_hidden_labels_on_the_source(session, noisy, clean):
    before = noisy.copy()
    looks = {"colormap": "magma", "contrast_limits": (10, 150), "gamma": 0.8}
    source = session.viewer.add_image(noisy, scale=(2, 0.5, 0.5), translate=(0, 7, -3), **looks)
    widget = session.open()
    session.press(widget.run, widget)

    _, denoised, labels = session.viewer.layers
    np.testing.assert_array_equal(denoised.data, nl.denoise(noisy))
    np.testing.assert_array_equal(labels.data, nl.cluster_labels(noisy))
    np.testing.assert_array_equal(noisy, before)
    assert np.std(denoised.data - clean) < np.std(noisy - clean) / 2
    for layer in (denoised, labels):
        np.testing.assert_allclose(layer.extent.world, source.extent.world)
    assert (denoised.colormap.name, denoised.contrast_limits) == ("magma", [10, 150])
    assert (denoised.visible, labels.visible) == (True, False)
    assert session.viewer.layers.selection.active is denoised
    assert widget.image.value is source
    assert "Good" in widget.status.value
    assert not session.notifications


@pytest.mark.parametrize("method", METHODS.values())
def test_each_widget_runs_its_own_method_with_its_own_parameters(session, noisy, method):
    session.viewer.add_image(noisy[0])
    widget = session.open(f"Denoise ({method.title})")
    assert list(widget.form.parameters) == list(parameters(method))
    assert not widget.sections["Parameters of the paper"]._collapsible.isExpanded()
    labels = widget.native.findChildren(QLabel)
    shown = " ".join(label.text() for label in labels if label.isVisibleTo(widget.native))
    assert method.citation in shown
    assert (method.doi in shown) == (method is not nl.Bas)  # its DOI is not confirmed

    widget.form.preset.value = "fast"
    widget.form.parameters["patch"].value = "6"
    session.press(widget.run, widget)
    expected = nl.denoise(noisy[0], method(patch=6), preset="fast")
    np.testing.assert_array_equal(session.viewer.layers[1].data, expected)
    assert widget.form.parameters["patch"].value == "6"


def test_the_current_frame_is_that_frame_of_the_whole_run(session, noisy):
    source = session.viewer.add_image(noisy, scale=(5, 1, 1))
    session.viewer.dims.set_current_step(0, 2)
    widget = session.open()
    widget.frames.value = "frame"
    widget.form.neighbors.value = 1
    session.press(widget.run, widget)
    _, denoised, labels = session.viewer.layers
    np.testing.assert_array_equal(denoised.data, nl.denoise(noisy, neighbors=1)[2:])
    for layer in (denoised, labels):
        assert layer.data_to_world((0, 3, 4)) == source.data_to_world((2, 3, 4))


@pytest.mark.parametrize(("strength", "verdict"), [(0.4, "Too weak"), (3, "Removes structure")])
def test_the_residual_comes_with_a_verdict_and_advice(session, strength, verdict):
    from skimage.data import camera

    image = camera()[60:188, 170:298] + np.random.default_rng(0).normal(0, 10, (128, 128))
    session.viewer.add_image(image, name="scene")
    widget = session.open()
    widget.with_residual.value, widget.with_labels.value = True, False
    widget.form.strength.value = strength
    session.press(widget.run, widget)
    _, denoised, residual = session.viewer.layers
    np.testing.assert_allclose(residual.data + denoised.data, image, atol=1e-3)
    assert sum(residual.contrast_limits) == 0
    assert verdict in widget.status.value
    assert "the strength" in widget.status.value


def test_run_is_disabled_with_the_reason(session, noisy):
    widget = session.open()
    assert not widget.run.enabled
    assert "Open an image" in widget.reason.value
    session.viewer.add_labels(noisy)
    assert not widget.run.enabled
    session.viewer.add_image(noisy)
    assert widget.run.enabled

    for control, wrong, reason in [
        (widget.axes, "YX", "names 2 axes"),
        (widget.axes, "TZX", "must include Y and X"),
        (widget.form.parameters["patch"], "99", "patch must be"),
        (widget.form.parameters["patch"], "big", "Patch must be a whole number; got 'big'"),
        (widget.form.noise, "sigma", "Type the noise's sigma"),
        (widget.max_clusters, "0", "Clusters must be 1 or more"),
        (widget.frames, "range", "within 0-2"),
    ]:
        right, control.value = control.value, wrong
        assert not widget.run.enabled
        assert reason in widget.reason.value
        control.value = right
        assert widget.run.enabled
        assert not widget.reason.value

    for wrong in ("2-1", "0-3", "a", "-1", "0-1, 0"):
        widget.limits.range.value = wrong
        assert "0-2" in widget.reason.value
    widget.frames.value = "stack"
    widget.form.sigma.value = "-1"  # typing one chooses it
    assert "sigma must be" in widget.reason.value
    widget.image.value = session.viewer.add_image(noisy > 50, name="mask")
    assert "'mask' is boolean" in widget.reason.value
    widget.form.noise.value = "estimate"
    widget.image.value = session.viewer.add_image(np.zeros((70, 8, 8)), axis_labels=tuple("cyx"))
    assert "at most 64 channels" in widget.reason.value


def test_the_layer_list_stays_right(session, noisy):
    viewer = session.viewer
    first, second = (viewer.add_image(noisy, name=name) for name in ("first", "second"))
    widget = session.open()
    assert widget.image.value is second
    second.name = "renamed"
    viewer.layers.reverse()
    viewer.add_points()
    third = viewer.add_image(noisy[0], name="third")
    assert widget.image.choices == (second, first, third)
    assert (widget.image.value, widget.image.current_choice) == (second, "renamed")
    viewer.layers.remove(second)
    assert widget.image.value is first
    viewer.layers.remove(first)
    assert (widget.image.value, widget.axes.value) == (third, "YX")
    third.data = noisy
    assert widget.axes.value == "TYX"


def test_axes_come_from_the_file_and_a_correction_reaches_every_widget(session, noisy, tmp_path):
    stack = np.stack([noisy, noisy * 20], axis=1)
    tifffile.imwrite(tmp_path / "two.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    (layer,) = session.viewer.open(tmp_path / "two.tif")
    widget, other = session.open(), session.open("Estimate noise")
    assert widget.axes.value == "ZCYX"
    assert "3 planes, 2 channels" in widget.about.value
    assert "as the file says" in widget.about.value
    session.press(widget.run, widget)
    _, denoised, labels = session.viewer.layers
    np.testing.assert_array_equal(denoised.data, nl.denoise(stack, axes="ZCYX", joint="Z"))
    np.testing.assert_array_equal(labels.extent.world, layer.extent.world)

    widget.axes.value = "tcyx"
    assert other.axes.value == "TCYX"
    assert "3 time points" in other.about.value


def start_and_hold(session, noisy, **options):
    stack = session.gated(np.tile(noisy, (14, 1, 1)))
    layer = session.viewer.add_image(stack, name="cells", contrast_limits=(0, 200))
    widget = session.open()
    widget.form.noise.value, widget.form.sigma.value = "sigma", "8"
    for name, value in options.items():
        getattr(widget, name).value = value
    frozen = gc.get_freeze_count()
    widget.run.native.click()
    session.until(stack.reached.is_set)  # the event loop turns while the work is held up
    assert gc.get_freeze_count() <= frozen  # a run leaves the garbage collector alone
    assert widget.busy
    assert not widget.run.enabled
    return widget, layer, stack


@pytest.mark.parametrize("how", ["cancel", "remove layer", "close dock", "close viewer"])
def test_the_work_stops_and_leaves_nothing(session, noisy, tmp_path, qtbot, how):
    folder = tmp_path / "results"
    widget, layer, stack = start_and_hold(session, noisy, store=str(folder / "out.zarr"))
    if how == "cancel":
        widget.cancel.native.click()
        assert widget.run.enabled
    elif how == "remove layer":
        session.viewer.layers.remove(layer)
        assert "'cells' was removed" in widget.status.value
    elif how == "close dock":
        widget.native.parent().destroyOnClose()
    else:
        session.viewer.window.close()  # as with the window's own button, the layers stay
    session.until(lambda: not any(thread.name == "nlpca-job" for thread in session.threads()))
    stack.open.set()
    session.until(lambda: not session.threads())
    qtbot.wait(50)
    assert len(stack.reads) < 20
    assert set(session.names) <= {"cells"}
    assert not list(folder.iterdir())
    assert not session.notifications


def test_progress_is_shown_and_a_run_after_a_cancel_is_whole(session, noisy):
    widget, _, stack = start_and_hold(session, noisy, with_labels=False)
    widget.cancel.native.click()
    stack.open.set()
    shown = set()
    widget.progress.changed.connect(lambda value: shown.add(value))
    session.press(widget.run, widget)
    assert session.names == ["cells", "cells denoised (ACVA)"]
    assert any(0 < value < widget.progress.max for value in shown)
    np.testing.assert_array_equal(session.viewer.layers[1].data[-3:], nl.denoise(noisy, noise=8))


@pytest.mark.parametrize("error", [OSError, RuntimeError])
def test_an_error_arrives_as_a_notification_and_the_widget_recovers(session, noisy, error):
    stack = session.gated(noisy)
    session.viewer.add_image(stack, contrast_limits=(0, 200))
    widget = session.open()

    def fail(_):
        raise error("the disk has gone")

    stack.open.wait = fail
    session.press(widget.run, widget)
    (notification,) = session.notifications
    assert notification.severity == "error"
    assert "the disk has gone" in notification.message
    assert "the disk has gone" in widget.status.value
    assert widget.run.enabled
    assert len(session.names) == 1


def test_only_saturation_is_warned_of_once_and_in_the_widget(session):
    ramp = np.linspace(-20, 60, 128) + np.random.default_rng(0).normal(0, 10, (2, 128, 128))
    channels = [ramp[0].clip(0).astype(np.uint8), (ramp[1] + 215).clip(0, 255).astype(np.uint8)]
    session.viewer.add_image(np.stack(channels), channel_axis=0, name=["DNA", "actin"])
    widget = session.open()
    widget.with_labels.value, widget.form.preset.value = False, "fast"
    for _ in range(2):
        session.press(widget.run, widget)
        assert widget.warnings.value.count("saturated at 255") == 1
    assert widget.warnings.value.startswith("'actin': ")
    assert "DNA" not in widget.warnings.value
    assert not session.notifications

    assert "Done" in widget.status.value
    widget.image.value = session.viewer.add_image(ramp[0, :40])
    assert (widget.status.value, widget.warnings.value) == ("", "")
    assert widget.afterwards.box.native.isHidden()


def test_a_sigma_that_leaves_the_noise_in_is_pointed_out_once(session):
    session.viewer.add_image(np.random.default_rng(0).normal(100, 10, (160, 160)))
    widget = session.open()
    widget.with_labels.value, widget.form.sigma.value = False, "2"
    session.press(widget.run, widget)
    assert "Too weak" in widget.status.value
    assert "far below" in widget.warnings.value
    assert "far below" not in widget.status.value
    assert not session.notifications


def test_names_stay_text(session, noisy):
    stack = session.gated(noisy)
    session.viewer.add_image(stack, name="<b>bold</b>", contrast_limits=(0, 200))
    widget = session.open()
    widget.run.native.click()
    assert widget.status.native.textFormat() == Qt.TextFormat.PlainText
    widget.cancel.native.click()
    session.viewer.add_shapes(name="<b>empty</b>")
    noise = session.open("Estimate noise")
    noise.region.value = session.viewer.layers[-1]
    noise.run.native.click()
    assert "<\u200bb>empty" in session.notifications[0].message


def test_a_run_too_large_for_memory_is_refused_and_offers_zarr(session, tmp_path):
    huge = da.zeros((2**20, 512, 512), chunks=(2**10, 512, 512), dtype=np.uint8)
    session.viewer.add_image(huge, contrast_limits=(0, 1), visible=False)
    widget = session.open()
    assert not widget.run.enabled
    assert "would not fit in memory" in widget.reason.value
    assert not widget.offer_store.native.isHidden()
    widget.frames.value = "frame"
    assert widget.run.enabled
    widget.frames.value = "stack"
    session.answer(tmp_path / "big.zarr")
    widget.offer_store.native.click()
    assert widget.run.enabled


def test_results_go_to_zarr_stores_which_are_never_overwritten(session, noisy, tmp_path):
    lazy = da.from_array(noisy, chunks=(1, 32, 32))
    session.viewer.add_image(lazy, scale=(2, 0.5, 0.5), units=("s", "um", "um"))
    widget = session.open()
    widget.store.value, widget.with_residual.value = str(tmp_path / "out"), True
    session.press(widget.run, widget)
    _, denoised, residual, labels = session.viewer.layers
    assert all(isinstance(layer.data, da.Array) for layer in (residual, denoised, labels))
    expected = nl.denoise(noisy)
    np.testing.assert_array_equal(denoised.data, expected)
    np.testing.assert_allclose(residual.data, noisy - expected, atol=1e-4)
    stored = open_image(tmp_path / "out.zarr")
    assert (stored.axes, stored.scale) == ("TYX", (2, 0.5, 0.5))
    assert stored.record == denoised.metadata["napari-nlpca"]
    stored_labels = open_image(tmp_path / "out_clusters.zarr").data[...]
    np.testing.assert_array_equal(stored_labels, nl.cluster_labels(noisy))

    explorer = session.open("Explore clusters")
    explorer.number.value = 2
    np.testing.assert_array_equal(labels.data, nl.cluster_labels(noisy, max_clusters=2))

    widget.form.strength.value = 2
    session.press(widget.run, widget)
    assert "exists already" in session.notifications[0].message
    np.testing.assert_array_equal(denoised.data, expected)


def test_removed_results_are_freed(session, qtbot, noisy):
    session.viewer.add_image(noisy)
    widget = session.open()
    session.press(widget.run, widget)
    results = [weakref.ref(layer.data) for layer in session.viewer.layers[1:]]
    while len(session.viewer.layers) > 1:
        session.viewer.layers.pop()
    qtbot.wait(300)  # napari deletes a layer's controls on a later turn of the event loop
    gc.collect()
    assert [result() is None for result in results] == [True, True]
