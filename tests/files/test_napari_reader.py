import mrcfile
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from npe2 import PluginManager
from numpy.testing import assert_array_equal

from napari_nlpca import _reader
from napari_nlpca._files.catalogue import SUFFIXES
from napari_nlpca.layers import _opening


@pytest.fixture
def viewer():
    PluginManager.instance().discover()
    return ViewerModel()


@pytest.mark.parametrize("as_list", [False, True])
def test_ct_slices_open_as_one_volume(tmp_path, viewer, pixels, dicom, save, as_list):
    stack = pixels(3, 8, 10)
    for z in range(3):
        where = {
            "ImagePositionPatient": [0, 0, 2 * z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        }
        save(dicom(stack[z], PixelSpacing=[0.5, 0.5], **where), tmp_path / f"{9 - z}.dcm")
    path = sorted(tmp_path.iterdir()) if as_list else tmp_path
    (layer,) = viewer.open(path, stack=as_list, plugin="napari-nlpca")
    assert_array_equal(layer.data, stack)
    assert (tuple(layer.scale), layer.axis_labels) == ((2, 0.5, 0.5), ("Z", "Y", "X"))
    assert [str(unit) for unit in layer.units] == ["millimeter"] * 3


def test_a_radiograph_is_shown_as_its_file_asks(tmp_path, viewer, pixels, dicom, save):
    path = save(dicom(pixels(8, 10), PhotometricInterpretation="MONOCHROME1"), tmp_path / "a.dcm")
    (layer,) = viewer.open(path, plugin="napari-nlpca")
    assert layer.colormap.name == "gray_r"


def test_a_large_mrc_volume_stays_on_disk(tmp_path, viewer, pixels, monkeypatch):
    monkeypatch.setattr(_opening, "_EAGER_BYTES", 0)
    mrcfile.write(tmp_path / "a.mrc", pixels(5, 8, 10), voxel_size=2.0)
    (layer,) = viewer.open(tmp_path / "a.mrc", plugin="napari-nlpca")
    assert not isinstance(layer.data, np.ndarray)
    assert_array_equal(layer.data[3], pixels(5, 8, 10)[3])
    assert tuple(layer.scale) == (2, 2, 2)


def test_tiff_is_left_to_napari(tmp_path, viewer, pixels):
    tifffile.imwrite(tmp_path / "a.tif", pixels(8, 8))
    readers = PluginManager.instance().iter_compatible_readers([str(tmp_path / "a.tif")])
    assert "napari-nlpca" not in {reader.plugin_name for reader in readers}


def test_a_dropped_folder_of_tiffs_opens(tmp_path, viewer, pixels):
    (tmp_path / "notes.txt").write_text("no image")
    assert _reader.get_reader(str(tmp_path)) is None
    for t, frame in enumerate(pixels(3, 8, 10)):
        tifffile.imwrite(tmp_path / f"t{t}.tif", frame)
    (layer,) = viewer.open(tmp_path, plugin="napari-nlpca")
    assert_array_equal(layer.data, pixels(3, 8, 10))
    assert layer.axis_labels == ("T", "Y", "X")


@pytest.mark.parametrize(
    "name", ["I", "IM0001", "CT000001", "a long name", "1.2.840.7", "1.2.9876"]
)
def test_dicom_without_an_extension_opens_unasked(tmp_path, viewer, pixels, dicom, save, name):
    (layer,) = viewer.open(save(dicom(pixels(8, 10)), tmp_path / name), plugin=None)
    assert_array_equal(layer.data, pixels(8, 10))


def test_every_format_that_napari_lacks_is_claimed_and_none_of_its_usual_ones(viewer):
    def is_claimed(name):
        readers = PluginManager.instance().iter_compatible_readers([name])
        return "napari-nlpca" in {reader.plugin_name for reader in readers}

    for kind, suffixes in SUFFIXES.items():
        ours = kind not in ("tiff", "picture", "npy", "zarr")
        assert [s for s in suffixes if is_claimed(f"day 1_cell10{s}") != ours] == []
    assert not any(map(is_claimed, ["a.mp4", "a.jp2", "a.csv", "a.py"]))
