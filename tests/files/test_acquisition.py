import datetime
import json
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import yaozarrs
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from napari_nlpca._files import open_image
from napari_nlpca._files.acquisition import Acquisition, Light
from napari_nlpca._files.draft import Draft
from napari_nlpca._files.target import FORMATS, Target
from napari_nlpca._files.units import convert, valid_origin, valid_steps
from tests.files.seeded import seeded

STEPS = valid_steps(Z=(2, "um"), Y=(0.5, "um"), X=(0.25, "um"))
TAKEN = Acquisition(
    "cell <1> é",
    "B02 site 1",
    [Light("0000FF", 405, 461), Light("FF0000", None, 610)],
    valid_origin(Z=(-3, "um"), Y=(1.5, "mm"), X=(40, "um")),
    datetime.datetime(2024, 5, 6, 7, 8, 9, tzinfo=datetime.UTC),
    (0, 1, 61),
)
OURS = ["ome-tiff", "imagej", "ome-zarr"]


def write(folder, format, array, axes, steps=STEPS, names=(), taken=TAKEN):
    path = folder / f"result{FORMATS[format].suffix}"
    draft = Draft(Target(path, format, array.shape, array.dtype, axes, steps, names, taken))
    draft.begin()
    draft.pixels[...] = array
    draft.finish({})
    return path


def copied(source, format):
    stated = source.axes, source.steps, source.channel_names, source.acquisition
    return write(source.data.path.parent, format, source.data[...], *stated)


@pytest.mark.parametrize("format", OURS)
def test_every_format_keeps_the_acquisition(tmp_path, pixels, format):
    source = open_image(write(tmp_path, format, pixels(3, 2, 2, 8, 9), "TZCYX"))
    taken = source.acquisition
    assert (taken.title, taken.date) == ("cell <1> é (B02 site 1)", TAKEN.date)
    assert (taken.lights, taken.origin, taken.times) == (TAKEN.lights, TAKEN.origin, TAKEN.times)
    assert "T" not in source.steps
    assert "1 to 60 s apart" in source.notes[0]


def test_the_stand_ins_that_ome_zarr_needs_are_not_read_back(tmp_path, pixels):
    taken = Acquisition(lights=[Light(emission=500)] * 2, origin=valid_origin(X=(4, "um")))
    found = open_image(write(tmp_path, "ome-zarr", pixels(2, 8, 9), "CYX", taken=taken))
    assert (found.acquisition.lights, found.acquisition.origin) == (taken.lights, taken.origin)


def test_ome_tiff_as_the_schemas_own_model_reads_it(tmp_path, pixels):
    path = write(tmp_path, "ome-tiff", pixels(2, 3, 2, 8, 9), "CTZYX")
    (image,) = ome_types.from_xml(tifffile.tiffcomment(path), validate=True).images
    channels, planes = image.pixels.channels, image.pixels.planes
    assert [channel.color.as_rgb_tuple() for channel in channels] == [(0, 0, 255), (255, 0, 0)]
    assert [channel.emission_wavelength for channel in channels] == [461, 610]
    assert {p.the_t: p.delta_t for p in planes if p.delta_t is not None} == {0: 0, 1: 1, 2: 61}
    assert {(p.position_y, p.position_y_unit.value) for p in planes} == {(1.5, "mm")}
    assert image.acquisition_date == TAKEN.date


def test_viewers_find_colours_and_origins_where_they_look(tmp_path, pixels):
    path = write(tmp_path, "ome-zarr", pixels(2, 8, 9), "CYX")
    yaozarrs.validate_zarr_store(path)
    ome = zarr.open_group(path).attrs["ome"]
    assert [channel["color"] for channel in ome["omero"]["channels"]] == ["0000FF", "FF0000"]
    _, shift = ome["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert shift["translation"] == [0, 1500, 40]
    with tifffile.TiffFile(write(tmp_path, "imagej", pixels(2, 8, 9), "CYX")) as tiff:
        stated = tiff.imagej_metadata
    assert [table[:, -1].tolist() for table in stated["LUTs"]] == [[0, 0, 255], [255, 0, 0]]
    assert (stated["xorigin"], stated["yorigin"]) == (-160, -3000)


def test_each_plane_of_an_ome_tiff_keeps_its_own_time_and_place(tmp_path, pixels):
    planes = {"DeltaT": [0, 7, 900, 908], "DeltaTUnit": ["ms"] * 4, "PositionZ": [5, 4, 6, 5]}
    metadata = {"axes": "TZYX", "Plane": planes}
    tifffile.imwrite(tmp_path / "a.ome.tif", pixels(2, 2, 8, 9), metadata=metadata)
    source = open_image(tmp_path / "a.ome.tif")
    result = open_image(copied(source, "ome-tiff"))
    assert (result.acquisition.planes, result.scale[0]) == (source.acquisition.planes, 0.9)
    turned = source.with_axes("ZTYX").acquisition
    assert (turned.times, turned.planes, turned.origin) == ((), {}, {})


@pytest.mark.parametrize(
    ("times", "interval", "noted"),
    [
        ([0, 1, 61], None, True),
        ([0, 1, 2, 3, 4, 64], 1, True),
        ([0, 1.02, 2, 2.99], 0.99666667, False),
        ([0, 0, 0], None, False),
    ],
)
def test_an_interval_is_given_only_if_the_frames_have_one(tmp_path, pixels, times, interval, noted):
    metadata = {"axes": "TYX", "Plane": {"DeltaT": times}}
    stack, path = pixels(len(times), 8, 9), tmp_path / "a.ome.tif"
    tifffile.imwrite(path, stack, photometric="minisblack", metadata=metadata)
    source = open_image(path)
    assert convert(source.steps.get("T"), "second") == pytest.approx(interval)
    assert bool(source.notes) == noted


@pytest.mark.parametrize(("axes", "depth"), [("TCYX", None), ("ZCYX", (1, "micrometer"))])
def test_imagej_gives_a_slice_distance_only_to_slices(tmp_path, pixels, axes, depth):
    metadata = {"axes": axes, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", pixels(3, 2, 8, 9), imagej=True, metadata=metadata)
    source = open_image(tmp_path / "a.tif")
    assert source.steps.get("Z") == depth
    assert "Z" not in source.with_axes("TCYX").steps


@pytest.mark.parametrize("format", OURS)
@pytest.mark.parametrize("size", [1e-10, 7.3e-10, 1e-6])
def test_a_scale_of_atoms_in_metres_is_written(tmp_path, pixels, format, size):
    steps = valid_steps(Y=(size, "m"), X=(size, "m"))
    source = open_image(write(tmp_path, format, pixels(8, 9), "YX", steps))
    assert convert(source.steps["X"], "meter") == pytest.approx(size, rel=1e-6, abs=0)


def test_a_scale_that_imagej_cannot_hold_is_told_before_any_work(tmp_path, pixels):
    steps = valid_steps(X=(1e-10, None))
    assert "cannot hold" in Target(tmp_path, "imagej", (8, 9), np.dtype("u2"), "YX", steps).notes[0]
    assert open_image(write(tmp_path, "imagej", pixels(8, 9), "YX", steps)).steps == {}


def write_store(group, array, multiscale, **attributes):
    encoding = {"name": "v2", "separator": "/"}
    group.create_array("0", data=array, chunks=(1, 1, 1, 4, 9), chunk_key_encoding=encoding)
    group.attrs.update(multiscales=[{"datasets": [{"path": "0"}]} | multiscale], **attributes)


def test_ome_zarr_02_has_nested_chunks_and_does_not_say_so(tmp_path, pixels):
    stack, header = pixels(2, 2, 1, 8, 9), tmp_path / "a.zarr" / "0" / ".zarray"
    channels = [{"label": "DAPI", "color": "0000ff"}, {"label": "mCherry", "color": "FF0000"}]
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    write_store(group, stack, {"version": "0.2", "name": "embryo"}, omero={"channels": channels})
    stated = json.loads(header.read_text())
    del stated["dimension_separator"]
    header.write_text(json.dumps(stated))
    source = open_image(tmp_path / "a.zarr")
    assert_array_equal(source.data, stack)
    taken = open_image(copied(source, "ome-zarr")).acquisition
    assert (taken.name, [light.colour for light in taken.lights]) == (
        "embryo",
        ["0000FF", "FF0000"],
    )


def test_a_zarr_plate_names_its_wells_and_translations_add_up(tmp_path, pixels, images):
    plate = zarr.create_group(tmp_path / "a.zarr", zarr_format=2, attributes={"plate": {}})
    well = plate.create_group("B").create_group("3", attributes={"well": {}})
    own = [
        {"type": "scale", "scale": [1] * 5},
        {"type": "translation", "translation": [0, 0, 0, 0, 5]},
    ]
    multiscale = {
        "datasets": [{"path": "0", "coordinateTransformations": own}],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 1, 2]}],
    }
    write_store(well.create_group("0"), pixels(1, 1, 1, 8, 9), multiscale)
    (source,) = images(tmp_path / "a.zarr")
    assert (source.acquisition.position, source.acquisition.origin["X"].size) == (
        "well B3 field 0",
        10,
    )


def test_a_converted_store_has_its_wavelengths_in_ome_xml(tmp_path, pixels):
    root = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    write_store(root.create_group("0"), pixels(3, 2, 1, 8, 9), {})
    xml = tifffile.tiffcomment(write(tmp_path, "ome-tiff", pixels(3, 2, 8, 9), "TCYX"))
    (tmp_path / "a.zarr" / "OME").mkdir()
    (tmp_path / "a.zarr" / "OME" / "METADATA.ome.xml").write_text(xml, "utf-8")
    assert open_image(tmp_path / "a.zarr").acquisition.lights == TAKEN.lights


def test_version_1_is_read_and_is_what_is_written():
    stored = json.loads((Path(__file__).parents[1] / "stored" / "acquisition-v1.json").read_bytes())
    assert Acquisition.from_dict(stored) == TAKEN
    assert TAKEN.to_dict() == stored
    assert Acquisition.from_dict(stored | {"version": 2}) is None


JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["X", "colour", "emission"]), inner)
    ),
    max_leaves=6,
)


@seeded(150)
@given(st.dictionaries(st.sampled_from(list(TAKEN.to_dict())), JSON, max_size=2))
def test_whatever_is_stored_gives_an_acquisition_that_can_be_stored_again(changes):
    if taken := Acquisition.from_dict(TAKEN.to_dict() | changes):
        assert (
            Acquisition.from_dict(json.loads(json.dumps(taken.to_dict(), allow_nan=False))) == taken
        )
