import datetime
import importlib.util

import mrc
import nd2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.catalogue import find_entries
from tests.files.vendors import lif_image, write_czi, write_deltavision, write_lif, write_nd2


def czi_planes(stack, axes, **starts):
    indices = np.ndindex(stack.shape[: len(axes)])
    return [(stack[at], dict(zip(axes, at, strict=True)) | starts) for at in indices]


@pytest.mark.parametrize("compression", [0, 4, 5, 6])
def test_czi_scenes_with_their_metadata(tmp_path, pixels, images, compression):
    stack = pixels(2, 3, 2, 2, 16, 18)
    tiles = czi_planes(stack, "STCZ", X=-40, Y=900)[::-1]
    first, second = images(write_czi(tmp_path / "a.czi", tiles, compression))
    assert_array_equal([first.data, second.data], stack)
    assert_array_equal(first.data[1, 0, 1, 3:9, 5:], stack[0, 1, 0, 1, 3:9, 5:])
    assert (first.axes, first.scale) == ("TCZYX", (2.5, 1, 0.5, 0.2, 0.1))
    assert (first.channel_names, first.notes) == (("DAPI", "mCherry"), ())
    assert first.acquisition.lights == [("0000FF", None, 461), (None, 587, None)]
    assert first.acquisition.date == datetime.datetime(2024, 5, 6, 7, 8, 9, tzinfo=datetime.UTC)
    assert [image.acquisition.position for image in (first, second)] == ["B2 P1", "scene 2"]


def test_a_czi_mosaic_is_put_together_without_its_pyramid(tmp_path, pixels):
    one, two = pixels(2, 8, 10)
    tiles = [(two, {"M": 1, "X": 7, "Y": 2}), (one, {"M": 0}), (one[::2, ::2], {"shrunk": 2})]
    source = open_image(write_czi(tmp_path / "a.czi", tiles))
    expected = np.zeros((10, 17), np.uint16)
    expected[:8, :10], expected[2:, 7:] = one, two
    assert_array_equal(source.data, expected)
    assert_array_equal(source.data[1:4, 6:12], expected[1:4, 6:12])
    assert "2 tiles" in source.notes[0]


@pytest.mark.parametrize("compression", [0, 4, 5])
def test_czi_colour_is_red_first(tmp_path, pixels, compression):
    picture = pixels(16, 18, 3, dtype=np.uint8)
    source = open_image(write_czi(tmp_path / "a.czi", [(picture, {})], compression))
    assert source.axes == "YXS"
    assert_array_equal(source.data, picture)


def test_planes_that_a_czi_lacks_are_never_blank(tmp_path, pixels, images):
    stack, path = pixels(3, 2, 8, 10), tmp_path / "a.czi"
    (stopped,) = images(write_czi(path, czi_planes(stack, "TZ")[:-1]))
    assert_array_equal(stopped.data, stack[:2])
    assert "stopped part-way; 1 of" in stopped.notes[0]

    tiles = [*czi_planes(stack[0], "Z", C=0), (stack[1, 0], {"Z": 0, "C": 1})]
    deep, flat = images(write_czi(path, tiles))
    assert (deep.axes, flat.axes, flat.channel_names) == ("ZYX", "YX", ("mCherry",))

    with pytest.raises(FileError, match="only 5 of its 6 planes"):
        images(write_czi(path, czi_planes(stack, "TZ")[1:]))


def test_czi_tiles_that_lie_kilometres_apart_are_refused(tmp_path, pixels):
    tiles = [(pixels(8, 8), {"M": m, "X": m * 10**6, "Y": m * 10**6}) for m in range(2)]
    with pytest.raises(FileError, match="claims 2 TB"):
        open_image(write_czi(tmp_path / "a.czi", tiles))


@pytest.mark.parametrize("lossless", [False, True])
def test_nd2_positions_as_the_nd2_library_reads_them(tmp_path, pixels, images, lossless):
    frames, loops = pixels(12, 8, 9, 3), {"T": 3, "P": 2, "Z": 2}  # rows are padded
    path = write_nd2(tmp_path / "a.nd2", frames, loops, lossless=lossless)
    first, second = images(path)
    assert_array_equal(np.stack([first.data, second.data], 1), nd2.imread(path))
    assert_array_equal(second.data[2, 1, 2, 3:], frames[-1, 3:, :, 2])
    assert (second.axes, second.scale) == ("TZCYX", (0.4, 0.5, 1, 0.2, 0.2))
    assert second.channel_names == ("dye 0", "dye 1", "dye 2")
    taken = second.acquisition
    assert (taken.position, taken.origin["X"].size, taken.times) == ("A2", 100, (0.2, 0.6, 1))
    assert [light.colour for light in taken.lights] == ["FF0000", "00FF00", "0000FF"]


def test_nd2_colour_is_red_first(tmp_path, pixels):
    frames = pixels(2, 8, 9, 3, dtype=np.uint8)
    source = open_image(write_nd2(tmp_path / "a.nd2", frames, {"T": 2}, colour=True))
    assert source.axes == "TYXS"
    assert_array_equal(source.data, frames[..., ::-1])


def test_an_nd2_that_was_stopped_has_no_blank_frames(tmp_path, pixels):
    frames = pixels(7, 8, 10, 1)
    source = open_image(write_nd2(tmp_path / "a.nd2", frames, {"T": 50, "Z": 3}))
    assert_array_equal(source.data, frames[:6].reshape(2, 3, 8, 10))
    assert "stopped part-way" in source.notes[0]


@pytest.mark.parametrize(
    ("loops", "claims"),
    [
        ({"T": 2}, {"uiSequenceCount": 9}),
        ({"T": 2}, {"uiWidth": 10**6, "uiHeight": 10**6}),
        ({"T": 2}, {"uiHeight": 9}),
        ({"T": 10**9}, {}),
    ],
)
def test_an_nd2_that_claims_more_than_it_holds_is_refused(tmp_path, pixels, loops, claims):
    with pytest.raises(FileError, match=r"header is (probably )?damaged"):
        open_image(write_nd2(tmp_path / "a.nd2", pixels(2, 8, 10, 1), loops, **claims))


def test_lif_images_of_one_name_and_their_tiles(tmp_path, pixels, images):
    stack, tiles = pixels(3, 2, 4, 8, 10), pixels(2, 8, 2, 10, dtype=np.uint8)
    dyes = (
        "<Attachment><ATLConfocalSettingDefinition><DetectorList>"
        '<Detector Name="PMT 1" Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>'
        '<Detector Name="HyD 3" Channel="3" IsActive="1"/></DetectorList><Spectro>'
        '<MultiBand Channel="1" DyeName="Leica/DAPI"/></Spectro>'
        "</ATLConfocalSettingDefinition></Attachment>"
    )
    places = '<Attachment Name="TileScanInfo"><Tile PosX="0"/><Tile PosX="0.001"/></Attachment>'
    both = lif_image("s", stack, "TCZYX", dyes), lif_image("s", tiles, "MYCX", places)
    series, _, tile = images(write_lif(tmp_path / "a.lif", *both))
    assert_array_equal(series.data, stack.swapaxes(1, 2))
    assert (series.axes, series.scale) == ("TZCYX", (2, 0.5, 1, 0.5, 0.5))
    assert series.channel_names == ("DAPI", "HyD 3")
    assert [light.colour for light in series.acquisition.lights] == ["0000FF", "FF0000"]
    assert_array_equal(tile.data, tiles[1].swapaxes(0, 1))
    assert (tile.acquisition.title, tile.acquisition.origin["X"].size) == ("s (position 2)", 1000)


def test_lif_colour_sections_and_pauses(tmp_path, pixels, images):
    picture, stack = pixels(8, 10, 3, dtype=np.uint8), pixels(3, 8, 10)
    stamps = " ".join(f"{133 * 10**15 + seconds * 10**7:x}" for seconds in (0, 1, 61))
    colour, section, paused = images(
        write_lif(
            tmp_path / "a.lif",
            lif_image("a", picture, "YXC", tags=[3, 2, 1]),
            lif_image("b", stack, "YZX"),
            lif_image("c", stack, "TYX", f"<TimeStampList>{stamps}</TimeStampList>"),
        )
    )
    assert_array_equal(colour.data, picture[..., ::-1])
    assert (colour.axes, section.axes, section.scale) == ("YXS", "ZYX", (0.5,) * 3)
    assert "span X and Z" in section.notes[0]
    assert (paused.acquisition.times, "T" in paused.steps) == ((0, 1, 61), False)


def test_a_lif_image_never_runs_on_into_the_next(tmp_path, pixels):
    name, stack, xml = lif_image("a", pixels(3, 8, 10), "ZYX")
    path = write_lif(tmp_path / "a.lif", (name, stack[:2], xml), (name, stack, xml))
    with pytest.raises(FileError, match="header is damaged"):
        open_image(path)


@pytest.mark.parametrize(("axes", "order"), [("CTZYX", "<"), ("TZCYX", ">"), ("TCZYX", "<")])
def test_deltavision_in_each_sequence(tmp_path, pixels, axes, order):
    stack = pixels(*({"T": 4, "Z": 3, "C": 2, "Y": 8, "X": 10}[letter] for letter in axes))
    path = write_deltavision(tmp_path / "no extension", stack, axes, order)
    source = open_image(path)
    assert_array_equal(source.data, stack)
    with mrc.DVFile(path) as peer:
        assert source.axes == peer.axes == axes
    assert {a: step.size for a, step in source.steps.items()} == dict(T=3, Z=0.3, Y=0.2, X=0.1)
    assert source.acquisition.lights == [(None, 490, 525), (None, 490, 632)]


def test_deltavision_positions_take_turns(tmp_path, pixels, images):
    stack = pixels(2, 6, 2, 8, 10)
    _, second = images(write_deltavision(tmp_path / "a.dv", stack, "CTZYX", positions=2))
    assert_array_equal(second.data, stack[:, 1::2])
    assert (second.acquisition.times, second.acquisition.origin["X"].size) == ((3, 9, 15), 50)


def test_without_the_extra_the_message_gives_the_command(tmp_path, pixels, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(FileError, match=r'CZI file.*pip install "napari-nlpca\[formats\]"'):
        open_image(write_czi(tmp_path / "a.czi", [(pixels(8, 8), {})]))


def test_in_a_folder_vendors_files_are_no_frames_and_yield_only_to_their_export(tmp_path, pixels):
    for name in ("cell1", "cell2", "cell3"):
        write_czi(tmp_path / f"{name}.czi", [(pixels(8, 8), {})])
    for name in ("cell2", "cell3_mask"):
        np.save(tmp_path / name, pixels(8, 8))
    entries = find_entries(tmp_path)
    assert [e.path.name for e in entries] == [
        "cell2.npy",
        "cell3_mask.npy",
        "cell1.czi",
        "cell3.czi",
    ]
    assert "export of cell2.czi" in entries[0].open()[0].notes[0]
