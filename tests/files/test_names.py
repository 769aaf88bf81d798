import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from napari_nlpca._files import names, open_image
from napari_nlpca._files.catalogue import find_entries
from tests.files.seeded import seeded


def stacks(stems):
    """The position, axes and sizes of each stack that the names make."""
    paths = sorted((Path(f"{stem}.tif") for stem in stems), key=names.pattern)
    return [
        (position, found.letters, found.sizes)
        for _, alike in itertools.groupby(paths, names.pattern)
        for position, part in names.by_position(list(alike))
        for found in [names.numbering(part)]
    ]


def spelt(template, *values):
    return [template.format(*row) for row in itertools.product(*values)]


@pytest.mark.parametrize(
    ("stems", "positions", "letters", "sizes"),
    [
        (
            spelt("9987_{}_s{}_w{}", ["B02", "C03"], "1", "12"),
            ["B02 site 1", "C03 site 1"],
            "C",
            [2],
        ),
        (spelt("p_C0{}_w{}", "12", "12"), ["C01", "C02"], "C", [2]),
        (spelt("{}_t{}", ["A1", "A2"], "123"), ["A1", "A2"], "T", [3]),
        (spelt("plate_{}", ["A01", "A02", "B01"]), ["A01", "A02", "B01"], "", []),
        (spelt("Well{}_Seq1", ["A01", "B01"]), ["A01", "B01"], "", []),
        (spelt("A - 01(fld {} z {})", "12", "12"), ["A01 field 1", "A01 field 2"], "Z", [2]),
        (
            spelt("r02c03f0{}p0{}-ch{}sk1fk1fl1", "12", "123", "12"),
            ["B03 field 1", "B03 field 2"],
            "ZC",
            [3, 2],
        ),
        (spelt("D08_T0001F001L01A0{0}Z0{1}C0{0}", "12", "123"), ["D08 field 1"], "ZC", [3, 2]),
        (
            spelt("D08_T0001F001L01{}", ["A01Z01C01", "A01Z01C02", "A02Z01C03"]),
            ["D08 field 1"],
            "C",
            [3],
        ),
        (
            spelt("a_B02_s1_w{0}0A1B2C3{0}-1111-2222-3333-444455556666", "12"),
            ["B02 site 1"],
            "C",
            [2],
        ),
        (spelt("exp_s{}_t{}", "12", "123"), ["site 1", "site 2"], "T", [3]),
        (spelt("pos{}_{}", "12", "123"), ["position 1", "position 2"], "?", [3]),
        # These only look like positions.
        (spelt("img_C0{}_Z0{}", "01", "123"), [""], "CZ", [2, 3]),
        (spelt("F{}", range(1, 40)), [""], "?", [39]),
        (spelt("{}{}", "AB", "123"), ["", ""], "?", [3]),
        (spelt("E14_t{}", "123"), [""], "T", [3]),
        (spelt("flat_field_{}", "123"), [""], "?", [3]),
        (spelt("section_s{}", "123"), [""], "?", [3]),
        ([f"{n}_t{n // 2}_c{n % 2}" for n in range(6)], [""], "TC", [3, 2]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) and value and value[0] else "",
)
def test_wells_and_sites_are_images_and_the_rest_are_axes(stems, positions, letters, sizes):
    assert stacks(stems) == [(position, letters, sizes) for position in positions]


def test_a_yokogawa_action_of_one_plane_is_apart_from_the_stack():
    stems = spelt("D08_T0001F001L01{}", ["A01Z01C01", "A01Z02C01", "A02Z01C02"])
    assert stacks(stems) == [("D08 field 1", "Z", [2]), ("D08 field 1", "", [])]


@pytest.mark.parametrize(
    "stems",
    [
        ["z0", "z0.25", "z0.5", "z0.75", "z1"],
        ["a_z-1", "a_z-0.5", "a_z0", "a_z0.5"],
        ["z-1", "z-2", "z-3"],
        ["at 0.25um", "at 0.5um", "at 0.75um"],
    ],
)
def test_decimals_and_signs_are_in_order(tmp_path, pixels, stems):
    stack = pixels(len(stems), 8, 9)
    for stem, frame in zip(stems, stack, strict=True):
        np.save(tmp_path / f"{stem}.npy", frame)
    source = open_image(tmp_path)
    assert_array_equal(source.data, stack)
    assert not any("gaps" in note for note in source.notes)


def test_a_plate_gives_an_image_for_each_site_that_names_it(tmp_path, pixels, images):
    stack = pixels(2, 2, 2, 8, 9)
    for well, site, c in np.ndindex(2, 2, 2):
        np.save(tmp_path / f"p_B0{well + 2}_s{site + 1}_w{c + 1}", stack[well, site, c])
    np.save(tmp_path / "p_B02_s1_w1_thumb", pixels(4, 4))
    found = images(tmp_path)
    assert_array_equal([image.data for image in found], stack.reshape(4, 2, 8, 9))
    assert (found[2].axes, found[2].acquisition.position) == ("CYX", "B03 site 1")
    assert find_entries(tmp_path)[2].name == "p_B03_s1_w1"


def test_yokogawas_own_files_give_the_steps(tmp_path, pixels):
    space, records = 'xmlns:b="http://www.yokogawa.co.jp/BTS/BTSSchema/1.0"', ""
    for t, z in np.ndindex(2, 3):
        name = f"a_D08_T000{t + 1}F001L01A01Z0{z + 1}C02.tif"
        tifffile.imwrite(tmp_path / name, pixels(8, 9))
        time = f"2023-09-18T13:0{5 * t}:0{z}+02:00"
        records += f'<b:Record b:Ch="2" b:Z="{3 * z}" b:Time="{time}">{name}</b:Record>'
    (tmp_path / "MeasurementData.mlf").write_text(f"<b:Data {space}>{records}</b:Data>")
    channels = "".join(
        f'<b:MeasurementChannel b:Ch="{c}" b:HorizontalPixelDimension="{c / 4}"/>' for c in (2, 3)
    )
    (tmp_path / "MeasurementDetail.mrf").write_text(f"<b:Detail {space}>{channels}</b:Detail>")
    source = open_image(tmp_path)
    assert (source.axes, source.scale) == ("TZYX", (300, 3, 1, 0.5))


def test_numbered_scenes_are_separate_when_asked_or_of_unlike_scale(tmp_path, pixels):
    def write(number, size):
        metadata = {"PhysicalSizeX": size}
        tifffile.imwrite(tmp_path / f"cell{number}.tif", pixels(8, 9), ome=True, metadata=metadata)

    write(1, 0.65), write(2, 0.65)
    assert "--separate" in open_image(tmp_path).notes[0]
    assert [entry.name for entry in find_entries(tmp_path, separate=True)] == ["cell1", "cell2"]
    write(2, 0.108)
    assert len(find_entries(tmp_path)) == 2


PARTS = [*"_-. ()tzcswfpABCP0129²é", "well", "ch", "um", "01", "B02", " - ", "r02c03f01p", "9" * 30]


@seeded(200)
@given(st.data(), st.lists(st.sampled_from([*PARTS, None, None]), min_size=1, max_size=8))
def test_any_names_lose_no_file_and_make_only_true_grids(data, template):
    fields = st.sampled_from(["0", "1", "01", "2", "-1", "0.5", "A01", "B1", "C02"])
    stems = st.tuples(*(st.just(part) if part else fields for part in template)).map("".join)
    paths = [Path(f"{stem}.tif") for stem in data.draw(st.sets(stems, min_size=1, max_size=8))]
    found = []
    for _, alike in itertools.groupby(sorted(paths, key=names.pattern), names.pattern):
        for _, part in names.by_position(list(alike)):
            numbering = names.numbering(part)
            assert not numbering.is_complete or np.prod(numbering.sizes) == len(part)
            assert numbering == names.numbering(part[::-1])
            found += numbering.paths
    assert sorted(found) == sorted(paths)
