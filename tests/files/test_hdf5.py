import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.catalogue import find_entries


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def nexus(parent, name, kind, **attributes):
    group = parent.create_group(name)
    group.attrs.update(NX_class=np.bytes_(kind), **attributes)
    return group


def test_each_image_unless_one_is_named(path, pixels, images):
    stack = pixels(5, 8, 10, dtype=">u2")
    with h5py.File(path, "w") as file:
        file.create_dataset("raw/a", data=stack, compression="gzip", chunks=(2, 4, 4))
        file["raw/b"], file["table"], file["title"] = stack[0], np.zeros((100, 3)), "text"
    assert [image.acquisition.name for image in images(path)] == ["/raw/a", "/raw/b"]
    data = open_image(f"{path}:/raw/a").data
    for key in [np.s_[...], np.s_[::-2, 5, ::3], np.s_[3, 2:2], np.s_[-1, 6:1:-1]]:
        assert_array_equal(data[key], stack.astype("=u2")[key], strict=True)
    assert [entry.name for entry in find_entries(Path(f"{path}:raw/b"))] == ["a_raw_b"]
    assert open_image(f"{path}:/table").data.shape == (100, 3)
    with pytest.raises(FileError, match=r"no data set /raw/c\. It holds /raw/a, /raw/b"):
        open_image(f"{path}:/raw/c")
    with pytest.raises(FileError, match="not the numbers of an image"):
        open_image(f"{path}:/title")


def test_dataexchange_gives_its_projections(path, pixels, images):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/data_white"] = pixels(9, 8, 3), pixels(2, 8, 9)
        file["exchange/data"].attrs["axes"] = "theta:y:x"
        file["exchange/theta"] = np.arange(9.0)
        file["exchange/theta"].attrs["units"] = "degrees"
        file["measurement/instrument/detector/actual_pixel_size_x"] = [1.4]
        file["measurement/instrument/detector/actual_pixel_size_x"].attrs["units"] = "microns"
    (source,) = images(path)
    assert (source.axes, source.steps) == ("TYX", {"X": (1.4, "micrometer")})
    assert "a.h5:/exchange/data_white" in source.notes[0]


def test_nexus_gives_the_default_signal_of_each_entry(path, pixels, images):
    with h5py.File(path, "w") as file:
        entry = nexus(file, "one", "NXentry", default="scan")
        entry["start_time"] = "2024-05-06T07:08:09"
        nexus(entry, "preview", "NXdata", signal="small")["small"] = pixels(8, 8)
        scan = nexus(entry, "scan", "NXdata", signal="counts", axes=["time", "y", "."])
        scan["counts"], scan["time"], scan["y"] = (
            pixels(3, 8, 10),
            [0, 50, 100],
            np.arange(8) / 4 + 3,
        )
        scan["time"].attrs["units"], scan["y"].attrs["units"] = "ms", "mm"
        older = nexus(nexus(file, "two", "NXentry"), "data", "NXdata")
        older["frames"], older["image_key"] = pixels(4, 8, 10), [2, 1, 0, 0]
        older["frames"].attrs["signal"] = 1
    one, two = images(path)
    assert_array_equal(one.data, pixels(3, 8, 10))
    assert (one.stated_axes, one.scale) == ("TYX", (0.05, 0.25, 1))
    assert (one.acquisition.origin, one.acquisition.date.day) == ({"Y": (3, "millimeter")}, 6)
    assert "2 frames are flats or darks" in two.notes[0]


@pytest.mark.parametrize(
    "attributes",
    [
        {"axistags": json.dumps({"axes": [{"key": key} for key in "zyxc"]})},
        {"DIMENSION_LABELS": ["z", "y", "x", "channel"]},
        {"axes": "ZYXC"},
    ],
)
def test_other_programs_name_the_axes(path, pixels, attributes):
    with h5py.File(path, "w") as file:
        file["a"] = pixels(4, 8, 10, 2)
        file["a"].attrs.update(attributes, element_size_um=np.float32([2, 0.1, 0.1]))
    source = open_image(path)
    assert (source.axes, source.scale) == ("ZYXC", (2, 0.1, 0.1, 1))


@pytest.mark.parametrize("virtual", [False, True])
def test_pixels_in_another_file_must_be_there(path, pixels, virtual):
    part = path.with_name("part.h5")
    with h5py.File(part, "w") as file:
        file["frames"] = pixels(3, 8, 10)
    with h5py.File(path, "w") as file:
        group = nexus(nexus(file, "entry", "NXentry"), "data", "NXdata", signal="data")
        if virtual:
            layout = h5py.VirtualLayout((3, 8, 10), "u2")
            layout[:] = h5py.VirtualSource("part.h5", "frames", (3, 8, 10))
            group.create_virtual_dataset("data", layout)
        else:
            group["data"] = h5py.ExternalLink("part.h5", "frames")
    source = open_image(path)
    assert_array_equal(source.data, pixels(3, 8, 10))
    assert source.files == [path, part]
    part.unlink()
    with pytest.raises(FileError, match=r"incomplete.*part\.h5"):
        open_image(path)


@pytest.mark.parametrize(
    ("options", "written", "cause"),
    [
        ({"shape": (9, 8, 8)}, False, "no pixel of /a was ever written"),
        ({"shape": (1000, 50_000, 50_000), "chunks": (1, 8, 8)}, True, "claims 5 TB"),
        ({"shape": (8, 8), "external": [("raw", 0, 128)]}, False, "outside itself"),
        (
            {"shape": (8, 8), "compression": 31_999, "allow_unknown_filter": True},
            False,
            "hdf5plugin",
        ),
    ],
)
def test_data_sets_that_would_read_as_blank_are_refused(path, options, written, cause):
    with h5py.File(path, "w") as file:
        data = file.create_dataset("a", dtype="u2", **options)
        if written:
            data[0, 0, 0] = 1
    with pytest.raises(FileError, match=cause):
        open_image(path)


def test_chunks_that_were_never_written_are_pointed_out(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (4, 8, 8), "u2", chunks=(1, 8, 8))[:3] = 1
    assert "3 of its 4 chunks" in open_image(path).notes[0]


def test_a_log_beside_images_is_clutter(path, pixels):
    with h5py.File(path, "w") as file:
        file["temperature"] = np.arange(100)
    np.save(path.with_name("b.npy"), pixels(8, 8))
    assert [entry.name for entry in find_entries(path.parent)] == ["b"]
    with pytest.raises(FileError, match="holds no image"):
        open_image(path)
