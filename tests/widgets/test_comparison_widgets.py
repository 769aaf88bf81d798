import numpy as np
import pytest
from qtpy.QtWidgets import QLabel

import napari_nlpca as nl
from napari_nlpca._methods import METHODS


def scores(reference, image, data_range):
    measures = nl.metrics.psnr, nl.metrics.ssim, nl.metrics.fsim
    return pytest.approx([m(reference, image, data_range=data_range) for m in measures])


def test_layers_are_scored_against_the_reference(session, noisy, clean):
    viewer = session.viewer
    widget = session.open("Compare with reference")
    assert not widget.run.enabled
    viewer.add_image(noisy, name="noisy")
    assert widget.reference.value is None
    assert "Choose a clean image" in widget.reason.value
    viewer.add_image(clean, name="clean")
    viewer.add_image(clean[2:] + 1, name="last frame", translate=(2, 0, 0))
    viewer.add_image(noisy[:, :30], name="other shape")

    viewer.dims.set_current_step(0, 2)
    session.press(widget.run, widget)
    assert list(widget.scores) == ["noisy", "last frame"]
    assert list(widget.scores["noisy"]) == scores(clean[2], noisy[2], np.ptp(clean))
    assert widget.table.rows()[1][:2] == [
        "last frame",
        f"{20 * np.log10(np.ptp(clean)):.2f}",
    ]
    assert "Left out: 1" in widget.status.value

    widget.frames.value, widget.data_range.value = "stack", "255"
    session.press(widget.run, widget)
    assert list(widget.scores) == ["noisy"]
    assert list(widget.scores["noisy"]) == scores(clean, noisy, 255)
    widget.data_range.value = "0"
    assert not widget.run.enabled


def test_one_click_compares_every_method_and_one_more_adopts_one(session, noisy, clean):
    viewer = session.viewer
    source = viewer.add_image(noisy[0], name="cells")
    viewer.add_image(clean[0], name="reference", visible=False)
    denoise = session.open()
    denoise.form.preset.value, denoise.form.strength.value = "fast", 1.1
    denoise.compare.native.click()
    widget = viewer.window.dock_widgets["Compare methods (napari-nlpca)"]
    session.until(lambda: widget.idle)

    original = widget.tiles["Original"].trial
    for method in METHODS.values():
        tile = widget.tiles[method.title]
        expected = nl.denoise(noisy[0], method.name, preset="fast", strength=1.1)
        np.testing.assert_array_equal(tile.trial.pixels, expected)
        assert list(tile.trial.scores) == scores(clean[0], expected, np.ptp(clean))
        assert tile.trial.scores.psnr > original.scores.psnr + 5
        assert f" s, {tile.trial.check.verdict}" in tile.figures.value
        assert not tile.picture.native.icon().isNull()

    widget.enlarge.native.click()
    pictures = [label.pixmap() for label in widget.gallery.findChildren(QLabel) if not label.text()]
    assert len(pictures) == 6
    assert min(picture.width() for picture in pictures) >= 2 * noisy.shape[-1]
    widget.gallery.close()

    for title in ("ACVA", "BAS"):
        widget.tiles[title].picture.native.click()
        assert session.names == ["cells", f"cells preview ({title})", "reference"]
    widget.tiles["BAS"].adopt.native.click()
    assert len(session.names) == 2
    adopted = viewer.window.dock_widgets["Denoise (BAS) (napari-nlpca)"]
    settings = adopted.order().settings
    assert (adopted.image.value, settings.preset, settings.strength) == (source, "fast", 1.1)

    widget.image.value = viewer.layers["reference"]
    assert not widget.tiles["BAS"].adopt.enabled
