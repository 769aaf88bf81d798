import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.catalogue import find_entries


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "lzw", "rowsperstrip": 7},
        {"compression": "zlib", "predictor": True, "byteorder": ">"},
        {"compression": "packbits"},
        {"compression": "zstd", "tile": (16, 32)},
        {"compression": "jpeg2000", "compressionargs": {"reversible": True}},
        {"tile": (16, 16)},
        {"tile": (2, 16, 16), "volumetric": True},
        {"truncate": True},
        {"metadata": None},
    ],
    ids=str,
)
def test_every_layout_gives_the_same_windows(tmp_path, pixels, options):
    stack = pixels(5, 45, 50)
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    data = open_image(tmp_path / "a.tif").data
    assert data.dtype == np.uint16
    for key in [np.s_[...], np.s_[3, 15:33, 31:], np.s_[::-2, 5, ::7], np.s_[-1, :, 49]]:
        assert_array_equal(data[key], stack[key], strict=True)


def test_jpeg_colour_is_read_as_rgb(tmp_path):
    flat = np.broadcast_to(np.uint8([200, 90, 30]), (32, 32, 3))
    tifffile.imwrite(tmp_path / "a.tif", flat, compression="jpeg")
    source = open_image(tmp_path / "a.tif")
    assert source.axes == "YXS"
    np.testing.assert_allclose(source.data[...], flat, atol=2)


def test_ome_metadata_come_with_the_data(tmp_path, pixels):
    stack = pixels(2, 3, 2, 20, 24)
    metadata = {
        "axes": "TZCYX",
        "PhysicalSizeX": 108,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeY": 0.11,
        "PhysicalSizeZ": 0.5,
        "Plane": {"DeltaT": [0.0] * 6 + [2.5] * 6},
        "Channel": {"Name": ["DAPI", "<GFP> & é"]},
    }
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata=metadata)
    source = open_image(tmp_path / "a.ome.tif")
    assert_array_equal(source.data, stack)
    assert (source.axes, source.scale) == ("TZCYX", (2.5, 0.5, 1, 0.11, 108))
    assert source.units == ("second", "micrometer", None, "micrometer", "nanometer")
    assert (source.channel_names, source.notes) == (("DAPI", "<GFP> & é"), ())


@pytest.mark.parametrize("unit", ["um", "micron", "\\u00B5m"])
def test_imagej_metadata_come_with_the_data(tmp_path, pixels, unit):
    stack = pixels(2, 3, 2, 20, 24)
    metadata = {"axes": "TZCYX", "unit": unit, "spacing": 2, "finterval": 30, "tunit": "ms"}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 2), metadata=metadata)
    source = open_image(tmp_path / "a.tif")
    assert_array_equal(source.data, stack)
    assert (source.axes, source.scale) == ("TZCYX", (30, 2, 1, 0.5, 0.25))
    assert source.units == ("millisecond", "micrometer", None, "micrometer", "micrometer")


@pytest.mark.parametrize(
    ("resolution", "unit", "size"), [(72, "inch", None), (20_000, "centimeter", 0.5)]
)
def test_a_printers_resolution_is_no_pixel_size(tmp_path, pixels, resolution, unit, size):
    tifffile.imwrite(
        tmp_path / "a.tif", pixels(8, 8), resolution=(resolution,) * 2, resolutionunit=unit
    )
    source = open_image(tmp_path / "a.tif")
    assert (source.scale[1], source.units[1]) == ((size, "micrometer") if size else (1, None))


def test_unnamed_axes_are_said_to_be_assumed_and_can_be_overridden(tmp_path, pixels):
    tifffile.imwrite(tmp_path / "a.tif", pixels(5, 2, 8, 8), photometric="minisblack")
    assumed = open_image(tmp_path / "a.tif")
    assert assumed.axes == "TZYX"
    assert "assumed TZYX" in assumed.notes[0]
    given = open_image(tmp_path / "a.tif", axes="zcyx")
    assert (given.axes, given.notes) == ("ZCYX", ())
    with pytest.raises(FileError, match=r"a\.tif.*\(5, 2, 8, 8\).*3 letters"):
        open_image(tmp_path / "a.tif", axes="TYX")


def test_four_planes_stored_as_colour_do_not_lose_one_to_alpha(tmp_path, pixels):
    stack = pixels(4, 8, 9)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="rgb", planarconfig="separate")
    source = open_image(tmp_path / "a.tif")
    assert source.axes == "CYX"
    assert_array_equal(source.data, stack)


def test_a_pictures_palette_is_applied_but_a_display_ramp_is_not(tmp_path, pixels):
    indices = pixels(8, 9, dtype=np.uint8)
    colours = pixels(3, 256, dtype=np.uint8)
    ramp = np.outer([0, 257, 0], np.arange(256))
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=colours.astype(np.uint16) * 257)
    tifffile.imwrite(tmp_path / "b.tif", indices, colormap=ramp.astype(np.uint16))
    assert_array_equal(open_image(tmp_path / "a.tif").data, colours.T[indices])
    assert_array_equal(open_image(tmp_path / "b.tif").data, indices)


@pytest.mark.parametrize(("name", "pages"), [("a.tif", 6), ("a.tif", 120), ("a.ome.tif", 6)])
def test_a_file_written_a_page_at_a_time_is_one_stack(tmp_path, pixels, name, pages):
    stack = pixels(pages, 8, 9)
    with tifffile.TiffWriter(tmp_path / name) as tiff:
        for frame in stack:
            tiff.write(frame)
    with tifffile.TiffFile(tmp_path / name) as tiff:
        assert len(tiff.series) == pages
    assert_array_equal(open_image(tmp_path / name).data, stack)


def test_positions_stay_separate_images_and_thumbnails_are_none(tmp_path, pixels):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for size in (0.1, 0.2):
            tiff.write(pixels(5, 8, 9), metadata={"axes": "TYX", "PhysicalSizeX": size})
    (entry,) = find_entries(tmp_path / "a.ome.tif")
    assert [source.scale[-1] for source in entry.open()] == [0.1, 0.2]
    assert "more than one image" in open_image(tmp_path / "a.ome.tif").notes[0]

    with tifffile.TiffWriter(tmp_path / "b.tif") as tiff:
        tiff.write(pixels(5, 7), subfiletype=1)
        tiff.write(pixels(40, 40))
    assert open_image(tmp_path / "b.tif").data.shape == (40, 40)


@pytest.fixture
def ome_set(tmp_path, pixels):
    """Three time points in three files, of which only the first has the metadata."""
    stack = pixels(3, 8, 9)
    start = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0"><UUID FileName="p{t}.ome.tif">urn:uuid:{t}</UUID>'
        "</TiffData>"
        for t in range(3)
    )
    image = (
        '<Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="9" SizeY="8" '
        f'SizeZ="1" SizeC="1" SizeT="3" PhysicalSizeX="4">{planes}</Pixels></Image>'
    )
    for t, frame in enumerate(stack):
        body = '<BinaryOnly MetadataFile="p0.ome.tif" UUID="urn:uuid:0"/>' if t else image
        xml = f"{start.format(t)}{body}</OME>"
        tifffile.imwrite(tmp_path / f"p{t}.ome.tif", frame, description=xml, metadata=None)
    return stack


@pytest.mark.parametrize("part", ["p0.ome.tif", "p2.ome.tif", "."])
def test_any_part_of_an_ome_set_opens_the_whole(tmp_path, ome_set, part):
    source = open_image(tmp_path / part)
    assert_array_equal(source.data, ome_set)
    assert (source.axes, source.scale[-1], len(source.files)) == ("TYX", 4, 3)


def test_a_part_finds_its_renamed_master(tmp_path, ome_set):
    (tmp_path / "p0.ome.tif").rename(tmp_path / "first.ome.tif")
    assert_array_equal(open_image(tmp_path / "p2.ome.tif").data, ome_set)


def test_an_ome_set_with_a_part_missing_is_refused_not_filled_with_zeros(tmp_path, ome_set):
    (tmp_path / "p1.ome.tif").unlink()
    with pytest.raises(FileError, match="only 2 of its 3 planes"):
        open_image(tmp_path / "p0.ome.tif")


@pytest.mark.parametrize("kept", [0.02, 0.5, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"imagej": True, "compression": "zlib"},
        {"ome": True},
        {"compression": "lzw"},
        {"truncate": True},
        {"metadata": None},
    ],
    ids=str,
)
def test_a_stack_cut_off_is_refused_as_truncated(tmp_path, pixels, caplog, options, kept):
    path = tmp_path / "cut.tif"
    tifffile.imwrite(path, pixels(5, 2, 40, 40), **options)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(FileError, match=r"cut\.tif: .*truncated"):
        open_image(path)
    assert not caplog.records


@pytest.mark.parametrize("pages", [5, 150])
def test_a_chain_of_pages_that_loops_is_refused(tmp_path, pixels, pages):
    path = tmp_path / "loop.tif"
    tifffile.imwrite(path, pixels(pages, 8, 8), metadata=None)
    with tifffile.TiffFile(path) as tiff, path.open("r+b") as file:
        file.seek(tiff.pages.next_page_offset)
        file.write(struct.pack("<I", tiff.pages.first.offset))
    with pytest.raises(FileError, match=r"loop\.tif: is (damaged|truncated)"):
        open_image(path)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_page_that_claims_terabytes_is_refused(tmp_path, pixels, compression):
    path = tmp_path / "huge.tif"
    tifffile.imwrite(path, pixels(8, 8), compression=compression, metadata=None)
    with tifffile.TiffFile(path) as tiff:
        tags = tiff.pages.first.tags
        places = [tags[name].valueoffset for name in ("ImageWidth", "ImageLength", "RowsPerStrip")]
    with path.open("r+b") as file:
        for place in places:
            file.seek(place)
            file.write(struct.pack("<I", 2_000_000))
    with pytest.raises(FileError, match=r"huge\.tif: .*8 TB"):
        open_image(path)


@pytest.mark.parametrize(
    ("options", "true", "false"),
    [
        ({"ome": True, "metadata": {"axes": "TYX"}}, 'SizeT="5"', 'SizeT="5000000000"'),
        ({"ome": True, "metadata": {"axes": "TYX"}}, 'PlaneCount="5"', 'PlaneCount="5000000000"'),
        ({"imagej": True, "metadata": {"axes": "TYX"}}, "frames=5", "frames=5000000000"),
        ({}, "[5,", "[5000000000,"),
        ({"compression": "zlib"}, "[5,", "[5000000000,"),
    ],
)
def test_a_description_that_claims_billions_of_frames_is_refused(
    tmp_path, pixels, options, true, false
):
    path = tmp_path / "huge.tif"
    tifffile.imwrite(path, pixels(5, 40, 40), **options)
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace(true, false))
    with pytest.raises(FileError, match=r"huge\.tif: .*header .*damaged"):
        open_image(path)


def test_imagejs_calibration_of_values_is_not_dropped_in_silence(tmp_path, pixels):
    signed = {"cf": 0, "c0": -32768, "c1": 1, "vunit": "HU"}
    tifffile.imwrite(tmp_path / "ct.tif", pixels(8, 9), imagej=True, metadata=signed)
    (note,) = open_image(tmp_path / "ct.tif").notes
    assert "calibration (in HU)" in note


@pytest.mark.parametrize("odd", [{"compression": "lzw"}, {"rowsperstrip": 2}])
@pytest.mark.parametrize("count", [5, 12])
def test_pages_that_are_encoded_differently_keep_their_order(tmp_path, pixels, odd, count):
    stack = pixels(count, 8, 9)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for number, frame in enumerate(stack):
            tiff.write(frame, metadata=None, **(odd if number in (1, 3) else {}))
    assert_array_equal(open_image(tmp_path / "a.tif").data, stack)


def test_one_odd_page_among_many_is_decoded_by_its_own_tags(tmp_path, pixels):
    stack = pixels(12, 8, 9)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for number, frame in enumerate(stack):
            tiff.write(frame, metadata=None, compression="zlib", predictor=number == 3)
    assert_array_equal(open_image(tmp_path / "a.tif").data, stack)


def test_pages_that_the_metadata_leave_out_are_pointed_out(tmp_path, pixels):
    for frame in pixels(5, 8, 9):
        tifffile.imwrite(tmp_path / "a.ome.tif", frame, append="force")
    assert any("1 of its 5 pages" in note for note in open_image(tmp_path / "a.ome.tif").notes)
