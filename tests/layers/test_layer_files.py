"""Layers to files and back."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Labels, Points
from npe2 import PluginManager
from numpy.testing import assert_array_equal

import napari_nlpca as nl
from napari_nlpca._files import open_image
from napari_nlpca._stacks.record import read_record
from napari_nlpca.layers import _opening, cluster_layer, denoise_layer, open_layers, save_layers
from napari_nlpca.layers._files import suggested_path
from napari_nlpca.layers._records import parted

RECORD = "napari-nlpca"
STORED = Path(__file__).parents[1] / "stored"
SIZES = {"PhysicalSizeZ": 2.0, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.25}


@pytest.fixture
def viewer():
    PluginManager.instance().discover()
    return ViewerModel()


@pytest.fixture
def cell(tmp_path, monkeypatch, rng):
    """The pixels of cell.ome.tif, a two-channel z-stack in the current folder."""
    monkeypatch.chdir(tmp_path)
    stack = rng.poisson(50 + 80 * (np.arange(40) // 8 % 2), (3, 2, 32, 40)).astype(np.uint16)
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "GFP"]}, **SIZES}
    tifffile.imwrite("cell.ome.tif", stack, metadata=metadata)
    return stack


@pytest.mark.parametrize("lazy", [False, True])
def test_each_channel_opens_as_a_calibrated_coloured_layer(cell, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr(_opening, "_EAGER_BYTES", 0)
    layers = open_layers("cell.ome.tif")
    assert [layer.name for layer in layers] == ["cell DAPI", "cell GFP"]
    assert [layer.colormap.name for layer in layers] == ["magenta", "green"]
    assert layers[1].blending == "additive"
    for channel, layer in enumerate(layers):
        assert isinstance(layer.data, np.ndarray) != lazy
        assert_array_equal(layer.data, cell[:, channel])
        assert (tuple(layer.scale), layer.axis_labels) == ((2, 0.25, 0.25), ("Z", "Y", "X"))
        assert set(map(str, layer.units)) == {"micrometer"}
        assert layer.contrast_limits[1] < 200


@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif", "out.ome.zarr"])
def test_denoised_channels_make_one_file_whose_record_repeats_it(cell, name):
    layers = open_layers("cell.ome.tif")
    results = [denoise_layer(layer, noise=9 + c, preset="fast") for c, layer in enumerate(layers)]
    json.dumps(results[0].metadata)
    assert save_layers(results, name) == [Path(name)]

    saved = open_image(name)
    assert (saved.channel_names, saved.steps["X"]) == (("DAPI", "GFP"), (0.25, "micrometer"))
    stored = saved.data[...].transpose([saved.axes.index(letter) for letter in "ZCYX"])
    assert_array_equal(stored, nl.denoise(cell, **read_record(saved.record).keywords()))
    for result, again in zip(results, open_layers(name), strict=True):
        assert_array_equal(again.data, result.data)
        assert again.metadata[RECORD] == json.loads(json.dumps(result.metadata[RECORD]))
        assert tuple(again.scale) == (2, 0.25, 0.25)


def test_layers_that_were_made_in_different_ways_keep_their_own_records(cell):
    dapi, gfp = open_layers("cell.ome.tif")
    save_layers([dapi, denoise_layer(gfp, noise=9, strength=0)], "mixed.ome.tif")
    raw, denoised = open_layers("mixed.ome.tif")
    assert RECORD not in raw.metadata
    assert read_record(denoised.metadata[RECORD]).strength == 0


def test_the_stored_list_of_layers_of_version_1_opens():
    stored = json.loads((STORED / "layers-v1.json").read_text())
    raw, denoised = parted(stored, 2)
    assert (raw, denoised.role) == ((None, None), "denoised")
    assert read_record(denoised.record).strength == 0
    for damaged in ({"version": 2}, {"layers": 3}, {"layers": [{"record": 1}] * 2}, {"format": 0}):
        assert parted(stored | damaged, 2) == [(None, None)] * 2


def test_the_pixel_size_that_naparis_reader_dropped_comes_from_the_file(tmp_path, viewer, rng):
    movie = rng.poisson(50, (20, 16, 24)).astype(np.uint16)
    metadata = {"axes": "TYX", "unit": "um", "finterval": 0.5}
    tifffile.imwrite(tmp_path / "m.tif", movie, imagej=True, resolution=(4, 4), metadata=metadata)
    (layer,) = viewer.open(tmp_path / "m.tif")
    assert tuple(layer.scale) == (1, 1, 1)
    viewer.add_layer(denoise_layer(layer, noise=7, strength=0, out=tmp_path / "direct.zarr"))
    viewer.layers.save(str(tmp_path / "saved.ome.tif"), selected=True)
    viewer.layers.save(str(tmp_path / "saved.tif"), selected=True, plugin="napari-nlpca")
    for name in ("direct.zarr", "saved.ome.tif", "saved.tif"):
        saved = open_image(tmp_path / name)
        assert (saved.axes, saved.scale) == ("TYX", (0.5, 0.25, 0.25))
        assert (saved.units[-1], saved.record["strength"]) == ("micrometer", 0)
        assert_array_equal(saved.data, movie)

    layer.scale = (1, 3, 3)
    assert open_image(*save_layers(layer, tmp_path / "own.ome.tif")).scale == (0.5, 3, 3)


def test_labels_go_beside_the_image_and_open_as_labels(cell, viewer):
    (layer,) = viewer.open("cell.ome.tif")
    clusters = cluster_layer(layer, noise=9, max_clusters=2)
    painted = Labels((cell > 100).astype(np.int64) * 70_000)
    names = [path.name for path in save_layers([layer, clusters, painted], "all.ome.tif")]
    assert names == ["all.ome.tif", "all_labels.ome.tif", "all_labels2.ome.tif"]
    (again,) = open_layers(names[1])
    assert isinstance(again, Labels)
    assert (again.metadata[RECORD]["max_clusters"], tuple(again.scale)) == (2, (2, 0.25, 0.25))
    assert_array_equal(again.data, clusters.data[:, 0])
    assert {type(layer) for layer in open_layers(names[2])} == {Labels}
    assert open_image(names[2]).axes == "ZCYX"
    assert_array_equal(open_image(names[2]).data, painted.data)


def test_colour_survives(tmp_path, rng):
    picture = rng.integers(0, 256, (16, 24, 3), np.uint8)
    (layer,) = open_layers(*save_layers(Image(picture, rgb=True), tmp_path / "a.ome.tif"))
    assert layer.rgb
    assert_array_equal(layer.data, picture)


def test_no_input_is_replaced_or_suggested(cell):
    results = [denoise_layer(layer, strength=0, noise=1) for layer in open_layers("cell.ome.tif")]
    before = Path("cell.ome.tif").read_bytes()
    with pytest.raises(ValueError, match="is an input"):
        save_layers(results, "cell.ome.tif", overwrite=True)
    assert Path("cell.ome.tif").read_bytes() == before

    (path,) = save_layers(results, suggested_path(results))
    assert path == Path("cell_denoised.ome.tif").absolute()
    assert suggested_path(results).name == "cell_denoised_2.ome.tif"
    assert suggested_path([Image(cell, name="../a:b")]).name == "_a_b_copy.ome.tif"
    with pytest.raises(ValueError, match="exists already"):
        save_layers(results[0], path)
    save_layers(results[0], path, overwrite=True)
    assert open_image(path).axes == "ZYX"


@pytest.mark.parametrize(
    ("layers", "name", "cause"),
    [
        (lambda a: [Image(a), Image(a[1:])], "a.tif", "their shapes"),
        (lambda a: [Image(a), Image(a, scale=(2, 2))], "a.tif", "differ in scale"),
        (lambda a: [Image(a.astype(int) + 2**40)], "a.tif", "beyond the range"),
        (lambda a: [Image(a)], "a", "names no file"),
        (lambda a: [Image(a)], "a.png", "cannot be written"),
        (lambda a: [Points()], "a.tif", "got a Points"),
        (lambda a: a, "a.tif", "got a ndarray"),
        (lambda a: [], "a.tif", "no layer"),
    ],
)
def test_what_cannot_be_saved_is_refused_and_leaves_nothing(tmp_path, layers, name, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        save_layers(layers(np.ones((8, 8))), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_folder_of_many_images_opens_its_first_and_says_so(cell, monkeypatch):
    monkeypatch.setattr(_opening, "MAX_IMAGES", 2)
    for name in "ab":
        tifffile.imwrite(f"{name}.tif", cell[0, 0] + ord(name))
    Path("bad.tif").write_bytes(b"II*\0")
    with pytest.warns(UserWarning, match="Left out|more than 2") as warned:
        assert [layer.name for layer in open_layers(".")] == ["a", "b"]
    assert len(warned) == 2
    Path("bad.tif").unlink()
    assert [layer.name for layer in open_layers(".", image=2)] == ["cell DAPI", "cell GFP"]
    with pytest.raises(ValueError, match="holds 3"):
        open_layers(".", image=3)


def test_the_parts_of_an_ome_tiff_set_open_once(tmp_path, cell):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}.ome.tif">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z, name in enumerate("ab")
    )
    Path("set").mkdir()
    for z, name in enumerate("ab"):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            'DimensionOrder="XYZCT" SizeX="40" SizeY="32" SizeZ="2" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"set/{name}.ome.tif", cell[z, 0], description=xml, metadata=None)
    (layer,) = open_layers("set")
    assert_array_equal(layer.data, cell[:2, 0])
