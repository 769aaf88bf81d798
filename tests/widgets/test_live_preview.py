import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from skimage.data import camera

import napari_nlpca as nl
from napari_nlpca.layers._geometry import _view_size, camera_of

SIGMA = 15


@pytest.fixture
def stack():
    scene = camera()[40:360, 100:420].astype(np.float32)
    return scene + np.random.default_rng(0).normal(0, SIGMA, (2, 320, 320)).astype(np.float32)


def look_at(viewer, layer, index, side):
    """Put `index` of `layer` in the middle of the canvas, with `side` pixels across its length."""
    camera_of(viewer).center = layer.data_to_world(index)[-2:]
    camera_of(viewer).zoom = max(_view_size(viewer)) / (side * layer.scale[-1])


def refined(session, widget):
    """The preview layer, once it has caught up."""
    session.until(lambda: widget.preview.refined and widget.idle)
    return widget.preview.overlay.layer


def covered(preview, source):
    corner = np.rint(source.world_to_data(preview.data_to_world([0] * source.ndim))).astype(int)
    return tuple(slice(at, at + n) for at, n in zip(corner, preview.data.shape, strict=False))


def test_one_layer_follows_the_view_the_slider_and_the_form(session, stack):
    viewer = session.viewer
    source = viewer.add_image(stack, scale=(3, 0.5, 0.5), translate=(0, 10, 20))
    widget = session.open()
    viewer.dims.set_current_step(0, 0)
    look_at(viewer, source, (0, 200, 220), 60)
    widget.live.value = True
    preview = refined(session, widget)
    box = covered(preview, source)
    assert box[0] == slice(0, 1)
    assert box[1].start < 200 < box[1].stop <= box[1].start + 62
    assert box[2].start < 220 < box[2].stop <= box[2].start + 62
    assert np.sqrt(np.mean((preview.data - nl.denoise(stack)[box]) ** 2)) < 0.1 * SIGMA
    assert "All 2 frames should take" in widget.preview.note.value
    assert widget.image.choices == (source,)
    assert viewer.layers.selection.active is source

    for strength in (0.5, 1.5, 0.0):  # only the last may be shown
        widget.form.strength.value = strength
    viewer.dims.set_current_step(0, 1)
    look_at(viewer, source, (0, 50, 50), 40)
    assert refined(session, widget) is preview
    box = covered(preview, source)
    assert (box[0], box[1].stop < 80) == (slice(1, 2), True)
    np.testing.assert_array_equal(preview.data, stack[box])

    source.contrast_limits = 20, 90
    assert preview.contrast_limits == [20, 90]
    assert len(viewer.layers) == 2
    widget.live.value = False
    assert list(viewer.layers) == [source]


def test_a_quick_picture_comes_before_the_refined_one(session, noisy):
    session.viewer.add_image(noisy[0])
    widget = session.open()
    widget.form.preset.value = "best"
    pictures = []
    session.viewer.layers.events.inserted.connect(lambda event: pictures.append(event.value.data))
    widget.live.value = True
    preview = refined(session, widget)
    np.testing.assert_array_equal(pictures[0], nl.denoise(noisy[0], preset="fast"))
    np.testing.assert_array_equal(preview.data, nl.denoise(noisy[0], preset="best"))


def test_stale_work_never_shows(session, noisy):
    stack = session.gated(noisy)
    session.viewer.add_image(stack, contrast_limits=(0, 200))
    widget = session.open()
    pictures = []
    session.viewer.layers.events.inserted.connect(lambda event: pictures.append(event.value.data))
    widget.live.value = True
    session.until(stack.reached.is_set)
    held = widget.preview.lane.wanted
    widget.form.strength.value = 0
    session.until(lambda: held.cancelled)
    stack.open.set()
    refined(session, widget)
    np.testing.assert_array_equal(pictures, [noisy[1:2]])


def test_a_preview_of_a_huge_lazy_stack_reads_only_around_the_view(session, stack):
    frame = np.tile(stack[0], (4, 4))
    huge = session.gated(np.broadcast_to(frame, (2000, *frame.shape)))
    huge.open.set()
    assert huge.size > 2**31
    source = session.viewer.add_image(huge, contrast_limits=(0, 255))
    widget = session.open()
    widget.form.noise.value, widget.form.sigma.value = "sigma", str(SIGMA)
    session.viewer.dims.set_current_step(0, 1234)
    look_at(session.viewer, source, (0, 670, 670), 50)
    widget.live.value = True
    refined(session, widget)
    assert huge.reads
    for key in huge.reads:
        assert np.arange(2000)[key[0]] == 1234
        assert huge.array[key].size < frame.size / 10


def test_the_preview_says_why_it_cannot_show_and_ends_with_its_layers(session, noisy):
    viewer = session.viewer
    source = viewer.add_image(noisy)
    widget = session.open()
    widget.live.value = True
    refined(session, widget)
    viewer.dims.order = (1, 0, 2)
    session.until(lambda: "2-D view of the Y and X axes" in widget.preview.note.value)
    assert list(viewer.layers) == [source]
    viewer.dims.order = (0, 1, 2)
    viewer.reset_view()

    viewer.layers.remove(refined(session, widget))
    session.until(lambda: not widget.live.value)
    widget.live.value = True
    refined(session, widget)
    viewer.layers.remove(source)
    session.until(lambda: not widget.live.value and widget.idle)
    assert not viewer.layers


def test_colour_and_multiscale_layers_are_previewed_at_full_resolution(session, noisy):
    colour = np.moveaxis(noisy, 0, -1).astype(np.uint8)
    session.viewer.add_image([colour, colour[::2, ::2]], multiscale=True, rgb=True)
    widget = session.open()
    widget.live.value = True
    preview = refined(session, widget)
    assert preview.rgb
    np.testing.assert_array_equal(preview.data, nl.denoise(colour, joint="S"))


def test_a_run_replaces_the_preview_with_the_whole_result(session, noisy):
    viewer = session.viewer
    source = viewer.add_image(noisy, name="cells", scale=(2, 1, 1), translate=(0, 5, 5))
    widget = session.open()
    look_at(viewer, source, (0, 40, 50), 20)
    widget.live.value = True
    refined(session, widget).visible = False
    viewer.add_points(name="spots")
    session.press(widget.run, widget)
    assert session.names == ["cells", "cells denoised (ACVA)", "spots", "cells clusters"]
    result = viewer.layers[1]
    np.testing.assert_array_equal(result.data, nl.denoise(noisy))
    np.testing.assert_array_equal(result.extent.world, source.extent.world)
    assert (result.visible, result.metadata["napari-nlpca role"]) == (True, "denoised")
    assert widget.image.choices == (source, result)
    source.gamma = 0.5
    assert result.gamma == 1


def test_previews_and_runs_leave_no_threads_or_layers(session, noisy):
    source = session.viewer.add_image(noisy[0])
    widget = session.open()
    widget.live.value = True
    for step in range(3):
        widget.form.strength.value = 1 + step / 10
        refined(session, widget)
        assert len(session.viewer.layers) == 2
        assert not session.threads()
    session.press(widget.run, widget)
    assert not widget.live.value
    assert len(session.viewer.layers) == 3
    widget.live.value = True
    refined(session, widget)
    widget.native.parent().destroyOnClose()
    assert len(session.viewer.layers) == 3
    assert source in session.viewer.layers
    assert not session.threads()


def test_a_preview_during_a_run_under_the_workqueue_layer_then_exit_during_a_run(qapp, tmp_path):
    """In its own process: numba fixes its threading layer once, and a clash would abort it."""
    script = """
        import threading, napari.settings, numpy as np
        from qtpy.QtCore import QEventLoop, QTimer

        def until(condition):
            while not condition():
                loop = QEventLoop()
                QTimer.singleShot(10, loop.quit)
                loop.exec()

        frames = np.random.default_rng(0).poisson(30, (12, 96, 96)).astype("u2")
        # Before 0.9, napari's own status thread aborts a script that ends with a viewer open.
        napari.settings.get_settings().appearance.update_status_based_on_layer = False
        viewer = napari.Viewer()
        viewer.add_image(frames)
        widget = viewer.window.add_plugin_dock_widget("napari-nlpca", "Denoise (ACVA)")[1]
        widget.with_labels.value = False
        other = viewer.window.add_plugin_dock_widget("napari-nlpca", "Denoise (AC-PT)")[1]
        widget.run.native.click()
        other.live.value = True
        assert widget.busy
        until(lambda: widget.idle and other.preview.refined)
        print(len(viewer.layers), "layers")

        widget.image.value = viewer.add_image(np.broadcast_to(frames[0], (9000, 96, 96)))
        widget.form.preset.value = "best"
        widget.run.native.click()
        until(lambda: (widget.progress.value > 0) or not widget.busy)
        print("exiting", widget.busy)
    """
    settings = {"NUMBA_THREADING_LAYER": "workqueue", "NAPARI_CONFIG": str(tmp_path / "n.yaml")}
    finished = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)],
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (finished.returncode, finished.stdout) == (0, "3 layers\nexiting True\n"), (
        finished.stderr
    )
    assert "Traceback" not in finished.stderr
