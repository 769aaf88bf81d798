import json
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence

from napari_nlpca._files import FileError, create_zarr, open_image, tiff_writer
from napari_nlpca._files.draft import Draft
from napari_nlpca._files.target import FORMATS, Target
from napari_nlpca._files.units import valid_steps

STEPS = valid_steps(T=(30, "ms"), Z=(2, "um"), Y=(0.5, "um"), X=(0.25, "um"))
NAMES = ('<b>"GFP" & é</b>', "[red]\x07µ")
RECORD = {"method": "acva", "input": "a <&> é.tif"}


def write(path, format, array, axes, names=NAMES):
    draft = Draft(Target(path, format, array.shape, array.dtype, axes, STEPS, names))
    draft.begin()
    draft.pixels[...] = array
    assert not path.exists()
    draft.finish(RECORD)
    assert list(path.parent.iterdir()) == [path]
    return path


def pages(path):
    """The pages and the description, as a reader that shares no code with tifffile sees them."""
    with Image.open(path) as tiff:
        description = tiff.tag_v2[270].encode("latin-1").decode()
        return np.array([np.array(page) for page in ImageSequence.Iterator(tiff)]), description


def test_ome_tiff_as_pillow_and_an_xml_parser_read_it(tmp_path, pixels):
    stack = pixels(3, 2, 4, 8, 9, dtype=np.float32)
    planes, description = pages(write(tmp_path / "a.ome.tif", "ome-tiff", stack, "ZCTYX"))
    assert_array_equal(planes, stack.reshape(-1, 8, 9))
    root = ElementTree.fromstring(description)
    expected = {"DimensionOrder": "XYTCZ", "SizeT": "4", "SizeC": "2", "SizeZ": "3"}
    expected |= {"PhysicalSizeX": "0.25", "PhysicalSizeXUnit": "µm", "PhysicalSizeZ": "2.0"}
    expected |= {"TimeIncrement": "30.0", "TimeIncrementUnit": "ms", "Type": "float"}
    assert root.find(".//{*}Pixels").attrib.items() >= expected.items()
    assert [c.get("Name") for c in root.iterfind(".//{*}Channel")] == [NAMES[0], "[red] µ"]
    assert json.loads(root.findtext(".//{*}Description")) == {"napari-nlpca": RECORD}


def test_imagej_tiff_as_pillow_reads_it(tmp_path, pixels):
    stack = pixels(3, 2, 4, 8, 9)
    path = write(tmp_path / "a.tif", "imagej", stack, "ZCTYX")
    planes, description = pages(path)
    assert_array_equal(planes, stack.transpose(2, 0, 1, 3, 4).reshape(-1, 8, 9))
    expected = "frames=4 slices=3 channels=2 unit=micron spacing=2.0 finterval=30.0 tunit=ms"
    assert set(description.split()) >= set(expected.split())
    with Image.open(path) as tiff:
        assert (tiff.tag_v2[282], tiff.tag_v2[283]) == (4, 2)


def test_ome_zarr_follows_the_specification(tmp_path, pixels):
    stack = pixels(3, 2, 4, 8, 9)
    path = write(tmp_path / "a.ome.zarr", "ome-zarr", stack, "ZCTYX")
    yaozarrs.validate_zarr_store(path)
    assert_array_equal(zarr.open_array(path / "0"), stack.transpose(2, 1, 0, 3, 4))
    attributes = json.loads((path / "zarr.json").read_text())["attributes"]
    (multiscale,) = attributes["ome"]["multiscales"]
    assert multiscale["axes"][0] == {"name": "t", "type": "time", "unit": "millisecond"}
    assert multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] == [
        30,
        1,
        2,
        0.5,
        0.25,
    ]
    assert tuple(c["label"] for c in attributes["ome"]["omero"]["channels"]) == NAMES
    assert attributes["napari-nlpca"] == RECORD


@pytest.mark.parametrize("format", ["ome-tiff", "imagej", "ome-zarr"])
def test_what_is_written_reads_back(tmp_path, pixels, format):
    stack = pixels(3, 2, 8, 9, dtype=np.float32)
    source = open_image(write(tmp_path / f"a{FORMATS[format].suffix}", format, stack, "TCYX"))
    assert_array_equal(source.data[...], stack, strict=True)
    assert (source.axes, source.scale) == ("TCYX", (30, 1, 0.5, 0.25))
    assert source.units == ("millisecond", None, "micrometer", "micrometer")
    assert (source.channel_names[0], source.record) == (NAMES[0], RECORD)


@pytest.mark.parametrize(
    ("axes", "dtype", "format"),
    [
        ("TZYX", "f4", "imagej"),
        ("TYXS", "u1", "imagej"),
        ("ZTYX", "f4", "ome-tiff"),
        ("TYXS", "f4", "ome-tiff"),
        ("TZYX", "i4", "ome-tiff"),
    ],
)
def test_a_plain_tif_keeps_the_shape_in_whichever_dialect_can(
    tmp_path, pixels, axes, dtype, format
):
    stack = pixels(2, 5, 8, 3, dtype=dtype)
    assert Target.as_tiff(tmp_path / "a.tif", stack.shape, stack.dtype, axes).format == format
    assert_array_equal(tifffile.imread(write(tmp_path / "a.tif", format, stack, axes)), stack)


@pytest.mark.parametrize("format", ["imagej", "ome-tiff"])
def test_stacks_too_large_for_a_classic_tiff(tmp_path, pixels, monkeypatch, format):
    monkeypatch.setattr(tiff_writer, "CLASSIC_TIFF_BYTES", 100)
    path = write(tmp_path / "a.tif", format, pixels(5, 8, 9), "TYX")
    with tifffile.TiffFile(path) as tiff:
        assert (tiff.is_bigtiff, len(tiff.pages)) == (
            (False, 1) if format == "imagej" else (True, 5)
        )
    assert_array_equal(open_image(path).data, pixels(5, 8, 9))


def test_a_type_that_a_format_lacks_is_refused_before_any_work(tmp_path):
    with pytest.raises(FileError, match="cannot hold float64 values as ImageJ TIFF"):
        Target(tmp_path / "a.tif", "imagej", (8, 8), np.dtype(float), "YX")


def test_create_zarr_gives_the_pixels_back_in_the_callers_order(tmp_path, pixels):
    picture = pixels(2, 8, 9, 3)
    draft = create_zarr(tmp_path / "a.zarr", picture.shape, "u2", "ZYXS", scale=[2, 1, 1, 1])
    draft.pixels[0] = picture[0]
    draft.pixels[1, :, :4] = picture[1, :, :4]
    draft.pixels[1, :, 4:] = picture[1, :, 4:]
    assert_array_equal(draft.finish(RECORD), picture)
    assert open_image(tmp_path / "a.zarr").axes == "CZYX"
    with pytest.raises(FileError, match="exists"):
        create_zarr(tmp_path / "a.zarr", (8, 8), "u2", "YX")


def test_a_draft_is_exclusive_is_no_input_and_leaves_nothing(tmp_path):
    draft = create_zarr(tmp_path / "a.zarr", (8, 8), "u2", "YX")
    with pytest.raises(FileError, match="another run"):
        create_zarr(tmp_path / "a.zarr", (8, 8), "u2", "YX")
    with pytest.raises(FileError, match="unfinished"):
        open_image(draft.folder)
    draft.discard()
    with pytest.raises(FileError, match="PB of disk"):
        create_zarr(tmp_path / "a.zarr", (10**5,) * 3, "f4", "ZYX")
    assert not list(tmp_path.iterdir())


def test_a_users_folder_with_a_drafts_name_is_left_alone(tmp_path):
    (tmp_path / "a.zarr.unfinished").mkdir()
    (tmp_path / "a.zarr.unfinished" / "thesis.txt").write_text("mine")
    with pytest.raises(FileError, match="in the way"):
        create_zarr(tmp_path / "a.zarr", (8, 8), "u2", "YX")
    assert (tmp_path / "a.zarr.unfinished" / "thesis.txt").read_text() == "mine"
