import shutil
import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from tests.files.vendors import write_ndtiff, write_pages


@pytest.mark.parametrize(
    "options",
    [
        {
            "description": "state.configName='a'\rstate.acq.savingChannel1=1\r"
            "state.acq.savingChannel2=0\rstate.acq.savingChannel3=1\rstate.acq.frameRate=8\r"
            "state.acq.numberOfZSlices=1\rstate.acq.numAvgFramesSave=2\r"
        },
        {"description": "scanimage.SI4.channelsSave = [1;3]\nscanimage.SI4.scanFrameRate = 4\n"},
        {
            "software": "SI.hChannels.channelSave = [1;3]\nSI.hRoiManager.scanFrameRate = 4\n"
            "SI.hStackManager.enable = false\nSI.hStackManager.numSlices = 5\n"
            "SI.hStackManager.framesPerSlice = Inf\n"
        },
    ],
    ids=["3", "4", "2020"],
)
def test_scanimages_channels_are_not_time(tmp_path, pixels, options):
    stack = pixels(6, 2, 8, 10)
    path = write_pages(tmp_path / "a.tif", stack.reshape(-1, 8, 10), **options)
    source = open_image(path)
    assert_array_equal(source.data, stack)
    assert (source.axes, source.steps, source.notes) == ("TCYX", {"T": (0.25, "second")}, ())
    assert source.channel_names == ("Channel 1", "Channel 3")
    path.write_bytes(path.read_bytes()[:-900])
    with pytest.raises(FileError, match="truncated"):
        open_image(path)


STACK = (
    "SI.hChannels.channelSave = 2\nSI.hChannels.channelName = {'a' 'GCaMP'}\n"
    "SI.hRoiManager.scanFrameRate = 30\nSI.hRoiManager.imagingFovUm = [-10 -4;10 -4;10 4;-10 4]\n"
    "SI.hStackManager.enable = true\nSI.hStackManager.actualNumSlices = 2\n"
    "SI.hStackManager.stackZStepSize = -5\n"
)


@pytest.mark.parametrize(
    ("first", "kept"), [(1, [[0, 1], [3, 4], [6, 7]]), (3, [[1, 2], [4, 5], [7, 8]])]
)
def test_scanimages_fast_volumes_lose_their_flyback(tmp_path, pixels, first, kept):
    pages = pixels(10, 8, 10)
    fast = "SI.hFastZ.enable = true\nSI.hStackManager.numFramesPerVolumeWithFlyback = 3\n"
    options = {"software": STACK + fast, "description": f"frameNumberAcquisition = {first}\n"}
    source = open_image(write_pages(tmp_path / "a.tif", pages, **options))
    assert_array_equal(source.data, pages[kept])
    assert (source.axes, source.scale, source.names) == ("TZYX", (0.1, 5, 1, 2), ["GCaMP"])
    assert any("flew back" in note for note in source.notes)


def test_scanimages_slow_stack_repeats_each_slice(tmp_path, pixels):
    slow = STACK + "SI.hStackManager.framesPerSlice = 6\nSI.hScan2D.logAverageFactor = 2\n"
    source = open_image(write_pages(tmp_path / "a.tif", pixels(6, 8, 10), software=slow))
    assert (source.axes, source.data.shape, source.scale[1]) == ("ZTYX", (2, 3, 8, 10), 2 / 30)


def metaseries(state="on", **properties):
    properties |= {"spatial-calibration-state": state, "spatial-calibration-units": "um"}
    properties |= {"spatial-calibration-x": 0.65, "spatial-calibration-y": 0.65}
    listed = "".join(f'<prop id="{k}" type="string" value="{v}"/>' for k, v in properties.items())
    return f"<MetaData><PlaneInfo>{listed}</PlaneInfo></MetaData>"


def test_metaseries_pages_are_depths_or_times(tmp_path, pixels):
    path, pages = tmp_path / "a.tif", pixels(3, 8, 10)
    depths = [metaseries(**{"z-position": 90 - 2 * z}) for z in range(3)]
    source = open_image(write_pages(path, pages, description=depths, software="MetaSeries"))
    assert (source.stated_axes, source.scale) == ("ZYX", (2, 0.65, 0.65))
    stamp = "acquisition-time-local"
    times = [metaseries("off", **{stamp: f"20240709 13:15:0{3 * t}.37"}) for t in range(3)]
    source = open_image(write_pages(path, pages, description=times, software="MetaSeries"))
    assert (source.stated_axes, source.steps) == ("TYX", {"T": (3, "second")})


def test_a_folder_of_metaseries_planes_has_their_channels(tmp_path, pixels):
    for w, name in enumerate(["DAPI", "FITC"], 1):
        text = metaseries(_IllumSetting_=name, wavelength=400 + 60 * w)
        write_pages(
            tmp_path / f"a_w{w}.tif", pixels(1, 8, 10), description=text, software="MetaSeries"
        )
    source = open_image(tmp_path)
    assert source.channel_names == ("DAPI", "FITC")
    assert [light.emission for light in source.acquisition.lights] == [460, 520]


def test_stk_has_its_calibration(tmp_path, pixels):
    stack, path = pixels(3, 8, 10), tmp_path / "a.stk"
    tags = [(33628, 5, 4, [0] * 8), (33629, 5, 3, [0] * 6)]
    tifffile.imwrite(path, stack[0], extratags=tags, metadata=None)
    with tifffile.TiffFile(path) as tiff:
        first, second = (tiff.pages.first.tags[code].offset for code in (33628, 33629))
    content = bytearray(path.read_bytes() + stack[1:].tobytes())
    at = len(content)
    content += struct.pack("<2II3s", 13, 20, 3, b"um\0") + bytes(1)
    content += struct.pack("<8I", 3, 1, 4, at, 5, at, 6, at + 8)
    content += struct.pack("<6I", 3, 2, 2_460_000, 0, 2_460_000, 0) * 3
    struct.pack_into("<HII", content, first + 2, 4, 4, at + 16)
    struct.pack_into("<I", content, second + 8, at + 48)
    path.write_bytes(content)
    source = open_image(path)
    assert_array_equal(source.data, stack)
    assert (source.axes, source.scale) == ("ZYX", (1.5, 0.65, 0.65))


def test_ndtiff_positions_have_their_channels_and_steps(tmp_path, pixels, images):
    stack = pixels(3, 2, 2, 2, 8, 10)
    planes = [
        (stack[t, p, c, z], {"time": t, "position": p, "channel": ["GFP", "DAPI"][c], "z": z - 1})
        for t, p, c, z in np.ndindex(3, 2, 2, 2)
    ]
    path = write_ndtiff(tmp_path, planes[:-1])
    whole, stopped = images(path)
    assert_array_equal(whole.data, stack[:, 0])
    assert_array_equal(stopped.data, stack[:2, 1])
    assert (whole.axes, whole.scale) == ("TCZYX", (0.5, 1, 0.4, 0.3, 0.3))
    assert (whole.channel_names, stopped.acquisition.position) == (("GFP", "DAPI"), "position 1")
    index = tmp_path / "NDTiff.index"
    index.write_bytes(index.read_bytes()[:500])
    with pytest.raises(FileError, match="truncated"):
        open_image(path)


@pytest.mark.parametrize(
    "metadata",
    [
        [{"PhysicalSizeX": 0.65}, {"PhysicalSizeX": 0.108}],
        [{"Name": "control"}, {"Name": "treated"}],
        [{"Channel": {"Name": "DAPI"}}, {"Channel": {"Name": "GFP"}}],
        [{"Plane": {"PositionX": 0}}, {"Plane": {"PositionX": 500}}],
    ],
)
def test_unlike_single_planes_in_an_ome_tiff_are_no_movie(tmp_path, pixels, images, metadata):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for plane, stated in zip(pixels(2, 8, 10), metadata, strict=True):
            tiff.write(plane, metadata=stated)
    found = images(tmp_path / "a.ome.tif")
    assert_array_equal([image.data for image in found], pixels(2, 8, 10))
    assert [image.scale[1] for image in found] == [m.get("PhysicalSizeX", 1) for m in metadata]


def test_plain_pages_of_unlike_resolution_are_no_movie(tmp_path, pixels, images):
    options = {"resolution": [(n, n) for n in (5000, 5000, 20_000)], "resolutionunit": 3}
    coarse, fine = images(write_pages(tmp_path / "a.tif", pixels(3, 8, 10), **options))
    assert (coarse.scale, fine.scale) == ((1, 2, 2), (0.5, 0.5))


def write_ome_set(folder, stack, own_identifier):
    """A file for each time point, all with the whole XML."""
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0"><UUID FileName="p{t}.ome.tif">urn:uuid:{t}</UUID>'
        "</TiffData>"
        for t in range(len(stack))
    )
    for t, frame in enumerate(stack):
        xml = (
            '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
            + f' UUID="urn:uuid:{t}"' * own_identifier
            + '><Image ID="Image:0"><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="10" '
            f'SizeY="8" SizeZ="1" SizeC="1" SizeT="{len(stack)}" PhysicalSizeX="4">{planes}'
            "</Pixels></Image></OME>"
        )
        tifffile.imwrite(folder / f"p{t}.ome.tif", frame, description=xml, metadata=None)


@pytest.mark.parametrize(
    ("files", "renamed", "own_identifier"),
    [(1, 1, False), (1, 1, True), (3, 1, False), (3, 3, True)],
)
def test_renamed_ome_tiffs_are_whole(tmp_path, pixels, files, renamed, own_identifier):
    stack = pixels(files, 8, 10)
    write_ome_set(tmp_path, stack, own_identifier)
    for t in range(renamed):
        (tmp_path / f"p{t}.ome.tif").rename(tmp_path / f"new {t}.tif")
    source = open_image(tmp_path / "new 0.tif")
    assert_array_equal(source.data, stack.squeeze())
    assert source.scale[-1] == 4


def test_a_copy_of_an_ome_tiff_gives_its_own_pixels(tmp_path, pixels):
    write_ome_set(tmp_path, pixels(1, 8, 10), own_identifier=False)
    shutil.copy(tmp_path / "p0.ome.tif", tmp_path / "copy.ome.tif")
    write_ome_set(tmp_path, np.zeros((1, 8, 10), np.uint16), own_identifier=False)
    assert_array_equal(open_image(tmp_path / "copy.ome.tif").data, pixels(1, 8, 10)[0])


def test_scanimages_bigtiff_has_its_settings_in_the_header(tmp_path, pixels):
    settings = b"SI.hChannels.channelSave = [1 2]\nSI.hRoiManager.scanFrameRate = 4\n\0"
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as tiff:
        tiff.filehandle.write(struct.pack("<4I", 117637889, 3, len(settings), 0) + settings)
        for page in pixels(6, 8, 10):
            tiff.write(page, software="SI.VERSION_MAJOR = 2020", metadata=None)
    source = open_image(tmp_path / "a.tif")
    assert (source.axes, source.data.shape, source.scale[0]) == ("TCYX", (3, 2, 8, 10), 0.25)
