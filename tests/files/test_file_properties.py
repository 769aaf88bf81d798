import math
import warnings
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, basic_indices
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.draft import Draft
from napari_nlpca._files.lazy import PlaneArray
from napari_nlpca._files.names import natural_key
from napari_nlpca._files.source import record_from_text
from napari_nlpca._files.target import FORMATS, Target
from napari_nlpca._files.units import DURATIONS, LENGTHS, UNITS, valid_steps
from tests.files.seeded import seeded


@seeded(150)
@given(st.data(), array_shapes(min_dims=3, max_dims=5, max_side=4), st.sampled_from([2, 3]))
def test_planes_are_indexed_as_numpy_does(data, shape, plane_ndim):
    array = np.arange(math.prod(shape)).reshape(shape)
    planes = array.reshape(-1, *shape[-plane_ndim:])
    lazy = PlaneArray(Path("a"), shape, array.dtype, lambda *key: planes[key], plane_ndim)
    key = data.draw(basic_indices(shape))
    assert_array_equal(lazy[key], array[key], strict=True)


@seeded(40)
@given(
    st.data(),
    st.sampled_from(["ome-tiff", "imagej", "ome-zarr"]),
    st.sets(st.sampled_from("TZCSP"), max_size=4),
)
def test_any_order_of_axes_is_stored_frame_for_frame(tmp_path_factory, data, format, others):
    axes = "".join(data.draw(st.permutations([*sorted(others), "Y", "X"])))
    shape = tuple({"Y": 5, "X": 6}.get(a) or data.draw(st.integers(1, 3)) for a in axes)
    array = np.arange(math.prod(shape), dtype=np.float32).reshape(shape)
    path = tmp_path_factory.mktemp("stored") / f"a{FORMATS[format].suffix}"
    target = Target(path, format, shape, array.dtype, axes)
    draft = Draft(target)
    draft.begin()
    draft.pixels[...] = array
    draft.finish({})

    source = open_image(path)
    letters = [letter for letter in target.stored_axes if letter in source.axes]
    found = source.data[...].transpose([source.axes.index(letter) for letter in letters])
    order = [*(a for group in target.groups.values() for a in group), *map(axes.index, "YX")]
    assert_array_equal(found.ravel(), array.transpose(order).ravel())
    assert all(axes[a] in (key, "P", "S") for key, group in target.groups.items() for a in group)


@seeded(100)
@given(st.lists(st.integers(0, 10**6), unique=True), st.integers(0, 4))
def test_names_sort_by_their_numbers(numbers, width):
    paths = {Path(f"{'tT'[n % 2]}{n:0{width}}.tif"): n for n in numbers}
    assert [paths[path] for path in sorted(paths, key=natural_key)] == sorted(numbers)


@seeded(100)
@given(
    st.floats() | st.text() | st.none() | st.integers(),
    st.sampled_from([*UNITS, None]) | st.text(),
)
def test_only_sensible_steps_survive(size, unit):
    for letter, step in valid_steps(T=(size, unit), X=(size, unit)).items():
        assert 0 < step.size < math.inf
        assert step.unit in (None, *(DURATIONS if letter == "T" else LENGTHS))


@pytest.mark.parametrize("name", UNITS)
def test_every_unit_that_is_written_is_read_back(name):
    letter = "T" if name in DURATIONS else "X"
    for spelling in UNITS[name][:2]:
        assert valid_steps(**{letter: (2, spelling)})[letter] == (2, name)


@seeded(50)
@given(st.text() | st.sampled_from(["[]", "3", '{"napari-nlpca": 3}', "[" * 10**5]) | st.none())
def test_other_programs_descriptions_are_no_records(text):
    assert record_from_text(text) is None


@pytest.mark.parametrize("name", ["ij.tif", "a.ome.tif", "lzw.tif", "a.dcm", "a.mrc", "a.npy"])
def test_a_damaged_file_is_read_or_refused_by_name(tmp_path, pixels, dicom, save, name):
    stack, path = pixels(5, 6, 7), tmp_path / name
    {
        "ij.tif": lambda: tifffile.imwrite(path, stack, imagej=True),
        "a.ome.tif": lambda: tifffile.imwrite(path, stack, metadata={"UUID": "1"}),
        "lzw.tif": lambda: tifffile.imwrite(path, stack, compression="lzw"),
        "a.dcm": lambda: save(dicom(stack, SOPInstanceUID="1.2"), path),
        "a.mrc": lambda: mrcfile.write(path, stack),
        "a.npy": lambda: np.save(path, stack),
    }[name]()
    whole = path.read_bytes()
    places = st.integers(0, len(whole) - 1)
    refusals = []

    @seeded(80)
    @given(st.dictionaries(places, st.integers(0, 255), max_size=4), places | st.none())
    def check(changes, end):
        path.write_bytes(bytes(changes.get(i, byte) for i, byte in enumerate(whole))[:end])
        try:
            with warnings.catch_warnings(action="ignore"):
                found = open_image(path).data[...]
        except FileError as error:
            refusals.append(str(error))
        else:
            if not changes:  # losing the last bytes may be harmless, but never changes the image
                assert_array_equal(found, stack)

    check()
    assert refusals
    assert all(name in refusal for refusal in refusals)
