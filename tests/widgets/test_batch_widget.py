"""The Batch widget, and opening and saving through napari's menus."""

import shlex
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from qtpy.QtWidgets import QFileDialog

import napari_nlpca as nl
from napari_nlpca._batch.resume import Journal
from napari_nlpca._cli import main
from napari_nlpca._files import open_image


@pytest.fixture
def raw(tmp_path, noisy):
    """A folder with two calibrated movies."""
    (tmp_path / "raw").mkdir()
    for name, stack in (("a", noisy), ("b", noisy[::-1])):
        metadata = {"axes": "TYX", "PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2}
        tifffile.imwrite(tmp_path / f"raw/{name}.ome.tif", stack, metadata=metadata)
    return tmp_path / "raw"


def test_a_folder_is_done_with_the_forms_settings(session, raw, noisy, monkeypatch, capsys):
    (raw / "bad.tif").write_bytes((raw / "a.ome.tif").read_bytes()[:3000])
    tifffile.imwrite(raw / "loud.tif", np.random.default_rng(0).normal(500, 60, (64, 80)))
    session.viewer.add_image(noisy)
    denoise = session.open()
    denoise.form.preset.value, denoise.form.sigma.value = "fast", "8"
    widget = session.open("Batch")
    assert not widget.run.enabled
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(raw))
    widget.browse_source.native.click()
    session.press(widget.run, widget)

    assert widget.status.value == "3 written, 0 done before, 1 failed."
    rows = {name: rest for name, *rest in widget.table.rows()}
    assert (rows["a.ome.tif"], rows["bad.tif"]) == (["Done", "Good"], ["Failed", ""])
    assert rows["loud.tif"] == ["Done", "\N{WARNING SIGN} Too weak"]
    assert "bad.tif: is " in widget.doubts.value
    assert "\nloud.tif: " in widget.doubts.value
    result = open_image(raw.with_name("raw_denoised") / "a.ome.tif")
    assert_array_equal(result.data, nl.denoise(noisy, noise=8, preset="fast"))

    widget.table.cellDoubleClicked.emit(list(rows).index("a.ome.tif"), 0)
    assert tuple(session.viewer.layers["a"].scale) == (1, 0.2, 0.2)

    widget.together["Z"].value = True
    widget.command.native.click()
    with pytest.raises(SystemExit):
        main(shlex.split(session.clipboard)[1:])
    assert capsys.readouterr().out.count("Skipped") == 3


def test_a_cancelled_batch_resumes(session, raw, noisy, monkeypatch):
    widget = session.open("Batch")
    widget.source.value, widget.form.preset.value = str(raw), "fast"
    mark, reached, go_on = Journal.mark, threading.Event(), threading.Event()

    def held(journal, unit):
        mark(journal, unit)
        if "b.ome" in str(journal._marks) and not reached.is_set():
            reached.set()
            assert go_on.wait(60)

    monkeypatch.setattr(Journal, "mark", held)
    widget.run.native.click()
    session.until(reached.is_set)
    widget.cancel.native.click()
    go_on.set()
    session.until(lambda: widget.idle)
    assert [row[1] for row in widget.table.rows()] == ["Done", "Stopped"]

    assert widget.run.text == "Resume"
    session.press(widget.run, widget)
    assert [row[1] for row in widget.table.rows()] == ["Done before", "Done"]
    widget.table.selectRow(1)
    assert "1 of 3 frames or tiles were finished" in widget.details.value
    result = open_image(Path(widget.output.value, "b.ome.tif"))
    assert_array_equal(result.data, nl.denoise(noisy[::-1], preset="fast"))

    widget.output.value = str(raw)
    assert not widget.run.enabled


def test_a_tiff_opens_and_saves_through_the_file_menu(session, mock_app_model, raw, monkeypatch):
    source, viewer = raw / "a.ome.tif", session.viewer
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([str(source)], ""))
    menu = mock_app_model.menus.get_menu("napari/file/io_utilities")
    (item,) = (i for i in menu if "calibrated images" in getattr(i, "command", i).title)
    mock_app_model.commands.execute_command(item.command.id).result()
    assert (tuple(viewer.layers["a"].scale), viewer.layers["a"].axis_labels[0]) == (
        (1, 0.2, 0.2),
        "T",
    )

    def save(path):
        def choose(*_, filter, **__):
            return str(path), next(each for each in filter.split(";;") if "calibrated" in each)

        monkeypatch.setattr(QFileDialog, "getSaveFileName", choose)
        mock_app_model.commands.execute_command(
            "napari.window.file.save_layers_dialog.selected"
        ).result()

    viewer.open(raw / "b.ome.tif")  # napari's own reader, which drops the calibration
    save(raw.parent / "copy")
    saved = open_image(raw.parent / "copy.ome.tif")
    assert (saved.axes, saved.scale) == ("TYX", (1, 0.2, 0.2))
    with pytest.raises(ValueError, match="is an input"):
        save(source)
