import csv

import numpy as np
import pytest
from qtpy.QtWidgets import QTableWidgetSelectionRange

import napari_nlpca as nl
from napari_nlpca.layers import cluster_layer


def test_the_table_and_the_slider_are_linked_to_the_labels(session, noisy):
    session.viewer.add_image(noisy)
    denoise = session.open()
    session.press(denoise.run, denoise)
    labels = session.viewer.layers[-1]
    denoise.explore.native.click()
    widget = session.viewer.window.dock_widgets["Explore clusters (napari-nlpca)"]
    assert labels.visible
    assert widget.table.rowCount() == widget.number.value == labels.data.max()

    for count in (2, 4):
        widget.number.value = count  # with no turn of the event loop after it
        np.testing.assert_array_equal(labels.data, nl.cluster_labels(noisy, max_clusters=count))
        assert len(labels.features) == widget.table.rowCount() == count
        assert labels.metadata["napari-nlpca"]["max_clusters"] == count
    for row, cells in enumerate(widget.table.rows()):
        assert abs(float(cells[3]) - noisy[labels.data == row + 1].mean()) < 0.1
        assert not widget.table.item(row, 1).icon().isNull()

    widget.table.selectRow(2)
    assert labels.selected_label == 3
    widget.alone.value = True
    assert labels.show_selected_label
    labels.selected_label = 2
    assert {item.row() for item in widget.table.selectedItems()} == {1}

    labels.paint((0, 5, 5), 9)
    session.until(lambda: not widget.number.enabled)
    assert "painted" in widget.reason.value


def test_from_an_image_to_a_table_of_objects_without_denoising(session, tmp_path):
    scene = np.full((64, 96), 10.0)
    scene[10:30, 10:30], scene[36:56, 50:80] = 200, 90
    image = np.random.default_rng(0).poisson(scene)
    session.viewer.add_image(image, name="=cells", scale=(0.5, 0.5), units=["um"] * 2)
    widget = session.open("Explore clusters")
    for _ in range(2):
        session.press(widget.find, widget)
    assert session.names == ["=cells", "=cells clusters"]

    widget.number.value = 4
    assert not widget.merge.enabled
    widget.table.clearSelection()
    widget.table.setRangeSelected(QTableWidgetSelectionRange(1, 0, 3, 5), True)
    session.press(widget.merge, widget)
    assert [cells[0] for cells in widget.table.rows()] == ["1", "2"]
    session.press(widget.mask, widget)
    np.testing.assert_array_equal(session.viewer.layers[-1].data, widget.layer.value.data == 2)
    session.press(widget.objects, widget)
    session.answer(tmp_path / "objects")
    session.press(widget.export, widget)
    with (tmp_path / "objects.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    objects = session.viewer.layers[-1].data
    assert [(row["image"], row["unit"]) for row in rows] == [("'=cells", "µm²")] * 2
    for row, place in zip(rows, [(20, 20), (46, 65)], strict=True):
        inside = objects == objects[place]
        assert float(row["size"]) == inside.sum() / 4
        assert float(row["mean"]) == pytest.approx(image[inside].mean())
    assert not session.notifications


def test_it_follows_the_layer_list(session, noisy):
    widget = session.open("Explore clusters")
    source = session.viewer.add_image(noisy)
    session.viewer.add_labels(noisy)
    assert "No clusters yet" in widget.reason.value
    labels = session.viewer.add_layer(cluster_layer(source, max_clusters=3))
    assert (widget.table.rowCount(), widget.number.enabled) == (3, True)
    session.viewer.layers.remove(labels)
    assert (widget.table.rowCount(), widget.number.enabled) == (0, False)


def test_a_blank_image_has_no_clusters(session):
    session.viewer.add_image(np.zeros((40, 40)))
    denoise = session.open()
    session.press(denoise.run, denoise)
    assert not session.viewer.layers[-1].data.any()
    assert session.open("Explore clusters").table.rowCount() == 0
    assert not session.notifications
