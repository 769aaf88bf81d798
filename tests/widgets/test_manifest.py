"""What napari finds. Users' scripts and shortcuts rely on these names, so they never change."""

import gc
import weakref

import npe2
import pytest
from magicgui.widgets import Container
from qtpy import QtWidgets

from napari_nlpca import _widgets
from napari_nlpca._methods import METHODS, Acva

WIDGETS = {
    "Denoise (ACVA)": "napari-nlpca.denoise_acva",
    "Denoise (AC-PT)": "napari-nlpca.denoise_acpt",
    "Denoise (LPG-PCA)": "napari-nlpca.denoise_lpg_pca",
    "Denoise (LRA-SVD)": "napari-nlpca.denoise_lra_svd",
    "Denoise (BAS)": "napari-nlpca.denoise_bas",
    "Estimate noise": "napari-nlpca.estimate_noise",
    "Compare methods": "napari-nlpca.compare_methods",
    "Compare with reference": "napari-nlpca.compare_with_reference",
    "Explore clusters": "napari-nlpca.explore_clusters",
    "Batch": "napari-nlpca.batch",
}
SAMPLES = {
    "fluorescence": "napari-nlpca.sample_fluorescence",
    "oct_scan": "napari-nlpca.sample_oct_scan",
    "xray": "napari-nlpca.sample_xray",
}
CONTROLS = (
    QtWidgets.QAbstractButton,
    QtWidgets.QAbstractSpinBox,
    QtWidgets.QComboBox,
    QtWidgets.QLineEdit,
    QtWidgets.QSlider,
    QtWidgets.QTableWidget,
    QtWidgets.QListWidget,
)


@pytest.fixture(scope="module")
def contributions():
    manifest = npe2.PluginManifest.from_distribution("napari-nlpca")
    manifest.validate_imports()
    return manifest.contributions


def test_released_names_and_command_ids_are_kept(contributions):
    assert WIDGETS.items() <= {w.display_name: w.command for w in contributions.widgets}.items()
    assert SAMPLES.items() <= {s.key: s.command for s in contributions.sample_data}.items()
    assert [reader.command for reader in contributions.readers] == ["napari-nlpca.read"]


def test_the_reader_leaves_tiff_to_napari(contributions):
    patterns = contributions.readers[0].filename_patterns
    assert {"*.dcm", "*.mrc"} <= set(patterns)
    assert not any("tif" in pattern or pattern == "*" for pattern in patterns)


def test_every_method_has_a_widget_in_the_filter_menu(contributions):
    widgets = {widget.display_name: widget.command for widget in contributions.widgets}
    commands = {command.id: command.python_name for command in contributions.commands}
    menu = [item.command for item in contributions.menus["napari/layers/filter"]]
    for method in METHODS.values():
        command = widgets[f"Denoise ({method.title})"]
        assert command in menu
        assert getattr(_widgets, commands[command].partition(":")[2]).method is method


def test_a_new_method_needs_no_widget_code(session, monkeypatch, noisy):
    novel = type("Novel", (Acva,), {"name": "novel", "title": "Novel"})
    monkeypatch.setitem(METHODS, "novel", novel)
    session.viewer.add_image(noisy[0], name="cells")
    widget = _widgets.DenoiseNovel(session.viewer)
    session.viewer.window.add_dock_widget(widget)
    session.press(widget.run, widget)
    assert "cells denoised (Novel)" in session.names


def test_one_menu_choice_and_one_click_give_both_layers(session, mock_app_model, noisy):
    session.viewer.add_image(noisy, name="cells")
    menu = mock_app_model.menus.get_menu("napari/layers/filter")
    (item,) = (item for item in menu if "(ACVA)" in getattr(item, "command", item).title)
    mock_app_model.commands.execute_command(item.command.id).result()
    (widget,) = session.viewer.window.dock_widgets.values()
    session.press(widget.run, widget)
    assert session.names == ["cells", "cells denoised (ACVA)", "cells clusters"]


def test_samples_open_with_their_references(session):
    for key in SAMPLES:
        session.viewer.layers.clear()
        noisy, reference = session.viewer.open_sample("napari-nlpca", key)
        assert noisy.data.shape == reference.data.shape
        assert "simulated" in noisy.name
        assert noisy.units[-1] != "pixel"
    assert session.open().image.value is noisy


@pytest.mark.parametrize("theme", ["dark", "light"])
def test_every_widget_has_tooltips_and_fits_a_small_dock(session, qtbot, noisy, theme):
    session.viewer.theme = theme
    session.viewer.add_image(noisy, name="a very long name " * 12)
    for name in WIDGETS:
        widget = session.open(name)
        assert isinstance(widget, Container)
        scroll = widget.native.findChild(QtWidgets.QScrollArea)
        body = scroll.widget()
        body.ensurePolished()
        # A 768-pixel screen leaves about 680 to a dock. Unfolded sections may scroll.
        assert max(body.heightForWidth(330), body.minimumSizeHint().height()) <= 680, name
        for section in getattr(widget, "sections", {}).values():
            section.unfold()
        body.layout().activate()
        assert body.minimumSizeHint().width() <= 330, name
        assert widget.native.minimumSizeHint().width() <= 350, name
        assert widget.native.minimumSizeHint().height() <= 200, name
        for control in body.findChildren(QtWidgets.QWidget):
            if isinstance(control, CONTROLS):
                holder = control
                while holder is not body and not holder.toolTip():
                    holder = holder.parent()
                assert holder.toolTip(), (name, control)
        session.viewer.window.remove_dock_widget(widget.native)


def test_a_closed_widget_is_freed_and_the_viewer_goes_on(session, qtbot, noisy):
    session.viewer.add_image(noisy)
    closed = [weakref.ref(session.open(name)) for name in list(WIDGETS)[4:]]
    session.viewer.window.remove_dock_widget("all")
    qtbot.wait(100)
    session.viewer.add_image(noisy)
    for _ in range(2):  # Qt lets go of some of it only when the rest is gone
        gc.collect()
        qtbot.wait(100)
    session.viewer.layers.clear()
    assert [widget() for widget in closed] == [None] * len(closed)
