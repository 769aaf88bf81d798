import json

import imagecodecs
import mrcfile
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from napari_nlpca._files import FileError, open_image


@pytest.mark.parametrize("dtype", ["i1", "<i2", ">i2", "u2", "f2", ">f4"])
def test_mrc_volumes_have_their_voxel_size(tmp_path, pixels, dtype):
    volume = pixels(5, 8, 10, dtype=dtype)
    with mrcfile.new(tmp_path / "a.mrc", volume.astype(volume.dtype.newbyteorder("="))) as mrc:
        mrc.voxel_size = (1.1, 1.2, 3.0)
        mrc.set_extended_header(np.zeros(96, "V1"))
        # mrcfile turns its header round in a way that NumPy 2.5 deprecates.
        header = mrc.header.astype(mrc.header.dtype.newbyteorder(volume.dtype.byteorder))
    header.machst = mrcfile.utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    (tmp_path / "a.mrc").write_bytes(header.tobytes() + bytes(96) + volume.tobytes())
    source = open_image(tmp_path / "a.mrc")
    assert_array_equal(source.data, volume)
    assert (source.axes, source.scale, source.units) == ("ZYX", (3, 1.2, 1.1), ("angstrom",) * 3)


def test_an_mrc_image_stack_is_no_volume(tmp_path, pixels):
    with mrcfile.new(tmp_path / "a.mrcs", pixels(5, 8, 10)) as mrc:
        mrc.set_image_stack()
    assert open_image(tmp_path / "a.mrcs").axes == "TYX"


def test_mrc_that_is_cut_off_or_claims_terabytes_is_refused(tmp_path, pixels):
    path = tmp_path / "bad.mrc"
    mrcfile.write(path, pixels(5, 8, 10))
    whole = path.read_bytes()
    for content in (whole[:-1], whole[:500], np.int32([10_000] * 3).tobytes() + whole[12:]):
        path.write_bytes(content)
        with pytest.raises(FileError, match=r"bad\.mrc: is truncated"):
            open_image(path)


@pytest.mark.parametrize(
    ("shape", "axes"), [((8, 9), "YX"), ((8, 9, 3), "YXS"), ((3, 8, 9), "TYX")]
)
@pytest.mark.parametrize("order", ["C", "F"])
def test_numpy_files(tmp_path, pixels, shape, axes, order):
    array = np.asarray(pixels(*shape, dtype=">f4"), order=order)
    np.save(tmp_path / "a.npy", array)
    source = open_image(tmp_path / "a.npy")
    assert_array_equal(source.data[1:], array[1:])
    assert source.axes == axes


@pytest.mark.parametrize(
    ("array", "cause"),
    [(np.array([[{}]]), "type object"), (np.zeros(5), "no image"), (np.zeros((0, 4)), "no image")],
)
def test_numpy_files_of_other_things_are_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(FileError, match=cause):
        open_image(tmp_path / "a.npy")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(8, 9), (8, 9, 3), (8, 9, 4), (8, 3)])
def test_png_keeps_all_its_bits(tmp_path, pixels, shape, dtype):
    picture = pixels(*shape, dtype=dtype)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(picture))
    source = open_image(tmp_path / "a.png")
    assert_array_equal(source.data[...], picture, strict=True)
    assert source.axes == "YXS"[: len(shape)]


def test_jpeg_and_a_file_with_the_wrong_extension(tmp_path):
    Image.new("RGB", (20, 16), (200, 90, 30)).save(tmp_path / "a.tif", format="JPEG")
    assert_allclose(
        open_image(tmp_path / "a.tif").data, np.tile([200, 90, 30], (16, 20, 1)), atol=2
    )


@pytest.mark.parametrize("name", ["cut.png", "cut.jpg", "cut.bmp"])
def test_a_picture_cut_off_is_refused(tmp_path, pixels, name):
    path = tmp_path / name
    Image.fromarray(pixels(64, 64, dtype=np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:1500])
    with pytest.raises(FileError, match=f"{name}: .*truncated"):
        open_image(path)


def test_ome_zarr_04_gives_its_finest_level_with_both_scales(tmp_path, pixels):
    stack = pixels(2, 3, 8, 10)
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2).create_group("0")
    group.create_array("fine", data=stack)
    group.create_array("coarse", data=stack[..., ::2, ::2])
    space = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    group.attrs["omero"] = {"channels": [{"label": "a"}, {"label": "b"}]}
    group.attrs["multiscales"] = [
        {
            "axes": [{"name": "stain", "type": "channel"}, *space],
            "coordinateTransformations": [{"type": "scale", "scale": [1, 3, 1, 1]}],
            "datasets": [
                {"path": path, "coordinateTransformations": [{"type": "scale", "scale": scale}]}
                for path, scale in {"fine": [1, 1, 0.5, 0.25], "coarse": [1, 1, 1, 0.5]}.items()
            ],
        }
    ]
    source = open_image(tmp_path / "a.zarr")
    assert_array_equal(source.data, stack)
    assert (source.axes, source.scale) == ("CZYX", (1, 3, 0.5, 0.25))
    assert source.channel_names == ("a", "b")


def test_a_zarr_array_that_would_unpickle_is_refused(tmp_path, pixels):
    zarr.create_array(tmp_path / "a.zarr", data=pixels(8, 8), zarr_format=2)
    assert_array_equal(open_image(tmp_path / "a.zarr").data, pixels(8, 8))
    header = tmp_path / "a.zarr" / ".zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(FileError, match="pickle"):
        open_image(tmp_path / "a.zarr")


def test_a_zarr_header_that_claims_terabytes_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(1000, 50_000, 50_000), dtype="u2")
    with pytest.raises(FileError, match=r"a\.zarr: claims 5 TB"):
        open_image(tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.tif", None, "No such file"),
        ("a.tif", b"", "is empty"),
        ("a.tif", b"not an image", "not a TIFF"),
        ("a.dcm", b"not an image", "truncated"),
        ("a.oir", b"OLYMPUSRAWFORMAT", "no format that can be read"),
    ],
)
def test_files_that_are_no_images(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(FileError, match=f"{name}: .*{cause}"):
        open_image(tmp_path / name)


def test_coordinates_beside_a_zarr_array_are_no_images(tmp_path, pixels):
    group = zarr.create_group(tmp_path / "a.zarr")
    group["t"] = np.arange(5)
    with pytest.raises(FileError, match="holds no image"):
        open_image(tmp_path / "a.zarr")
    group["raw"] = pixels(5, 8, 9)
    assert_array_equal(open_image(tmp_path / "a.zarr").data, pixels(5, 8, 9))
