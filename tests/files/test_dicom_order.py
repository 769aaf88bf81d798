import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pydicom.dataset import Dataset

from napari_nlpca._files import open_image

AXIAL, SAGITTAL, CORONAL = [1, 0, 0, 0, 1, 0], [0, 1, 0, 0, 0, -1], [1, 0, 0, 0, 0, -1]


def item(**attributes):
    dataset = Dataset()
    dataset.update(attributes)
    return [dataset]


def at(corner, cosines=AXIAL):
    return {"ImagePositionPatient": list(corner), "ImageOrientationPatient": cosines}


def groups(corner=None, cosines=AXIAL, **sequences):
    if corner is not None:
        sequences["PlanePositionSequence"] = item(ImagePositionPatient=list(corner))
        sequences["PlaneOrientationSequence"] = item(ImageOrientationPatient=cosines)
    return item(**sequences)[0]


@pytest.fixture
def enhanced(tmp_path, dicom, save):
    def write(frames, own):
        shared = item(PixelMeasuresSequence=item(SliceThickness=2))
        dataset = dicom(frames, PerFrameFunctionalGroupsSequence=own)
        dataset.SharedFunctionalGroupsSequence = shared
        return save(dataset, tmp_path / "a.dcm")

    return write


@pytest.mark.parametrize(
    "when",
    [
        lambda t: {"TemporalPositionIdentifier": t + 1},
        lambda t: {"AcquisitionNumber": t + 1},
        lambda t: {
            "AcquisitionDate": f"2024010{1 + (t > 0)}",
            "AcquisitionTime": ["235959", "000001", "000003"][t],
        },
        lambda t: {"TriggerTime": 40 * t},
    ],
)
def test_volumes_whose_instance_numbers_start_again(tmp_path, pixels, dicom, save, when):
    stack = pixels(3, 3, 8, 10)
    for name, number in enumerate(np.random.default_rng(0).permutation(9).tolist()):
        t, z = divmod(number, 3)
        dataset = dicom(stack[t, z], InstanceNumber=z + 1, **at([0, 0, 2 * z]), **when(t))
        save(dataset, tmp_path / f"{name}.dcm")
    source = open_image(tmp_path)
    assert_array_equal(source.data, stack)
    assert (source.axes, source.notes) == ("TZYX", ())
    assert source.steps.get("T") == ((2, "second") if "AcquisitionTime" in when(0) else None)


@pytest.mark.parametrize("slices", [1, 2])
@pytest.mark.parametrize("placed", [False, True])
@pytest.mark.parametrize("by_dimensions", [False, True])
def test_enhanced_frames_stored_in_any_order(pixels, enhanced, slices, placed, by_dimensions):
    stack = pixels(3, slices, 8, 10)
    order = [divmod(n, slices) for n in np.random.default_rng(1).permutation(3 * slices).tolist()]
    own = []
    for t, z in order:
        content = item(DimensionIndexValues=[z + 1, t + 1], TemporalPositionIndex=t + 1)
        if by_dimensions and placed:
            del content[0].TemporalPositionIndex
        own.append(groups([0, 0, z] if placed else None, FrameContentSequence=content))
    source = open_image(enhanced(np.array([stack[index] for index in order]), own))
    assert_array_equal(source.data, stack.squeeze())
    assert source.stated_axes == ("TZYX" if slices > 1 else "TYX")


@pytest.mark.parametrize("count", [6, 400])
@pytest.mark.parametrize("on_photograph", [False, True])
def test_radial_scans_keep_their_order_and_get_no_step(pixels, enhanced, count, on_photograph):
    own = []
    for angle in np.linspace(0, np.pi, count, endpoint=False):
        x, y = round(float(np.cos(angle)), 6), round(float(np.sin(angle)), 6)
        line = item(ReferenceCoordinates=[50 - 9 * y, 50 - 9 * x, 50 + 9 * y, 50 + 9 * x])
        own.append(
            groups(OphthalmicFrameLocationSequence=line)
            if on_photograph
            else groups([round(5 - 3 * x, 5), round(7 - 3 * y, 5), 0], [x, y, 0, 0, 0, 1])
        )
    source = open_image(enhanced(pixels(count, 8, 10), own))
    assert_array_equal(source.data, pixels(count, 8, 10))
    assert "Z" not in source.steps


@pytest.mark.parametrize("slices", [1, 2])
def test_orientations_in_one_file_are_apart(pixels, enhanced, images, slices):
    stack = pixels(slices, 3, 8, 10)
    views = [([0, 0, 1], AXIAL), ([-1, 0, 0], SAGITTAL), ([0, 1, 0], CORONAL)]
    own = [groups([3 * z * n for n in to], cos) for z in range(slices) for to, cos in views]
    found = images(enhanced(stack.reshape(-1, 8, 10), own))
    assert_array_equal([image.data for image in found], stack.swapaxes(0, 1).squeeze())
    assert [image.acquisition.name for image in found] == ["axial", "sagittal", "coronal"]


@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("PixelSpacing", ([0.5, 0.5], [0.2, 0.2])),
        ("ImagerPixelSpacing", ([0.5, 0.5], [0.2, 0.2])),
        ("ImageType", (["ORIGINAL", "PRIMARY", "M"], ["ORIGINAL", "PRIMARY", "P"])),
        ("ComplexImageComponent", ("MAGNITUDE", "PHASE")),
        ("EchoTime", (10, 80)),
        ("ViewPosition", ("PA", "LL")),
        ("PhotometricInterpretation", ("MONOCHROME2", "MONOCHROME1")),
    ],
)
def test_unlike_slices_of_a_series_are_not_time(
    tmp_path, pixels, dicom, save, images, keyword, values
):
    stack = pixels(2, 2, 8, 10)
    for n, z in np.ndindex(2, 2):
        save(dicom(stack[n, z], **at([0, 0, z]), **{keyword: values[n]}), tmp_path / f"{n}{z}.dcm")
    found = images(tmp_path)
    assert_array_equal([image.data for image in found], stack)
    if "Spacing" in keyword:
        assert [image.scale[-1] for image in found] == [0.5, 0.2]


def test_cosines_that_differ_only_by_rounding_are_one_stack(tmp_path, pixels, dicom, save):
    for z, tilt in enumerate([0.00499, 0.00501]):
        save(dicom(pixels(8, 10), **at([0, 0, z], [1, 0, tilt, 0, 1, 0])), tmp_path / f"{z}.dcm")
    assert open_image(tmp_path).axes == "ZYX"


def test_slices_of_8_and_16_bits_keep_their_values(tmp_path, dicom, save):
    for z, value in enumerate([np.uint8(200), np.uint16(1000), np.uint8(7)]):
        save(dicom(np.full((8, 10), value), **at([0, 0, z])), tmp_path / f"{z}.dcm")
    assert open_image(tmp_path).data[:, 0, 0].tolist() == [200, 1000, 7]


def test_a_gantry_tilt_is_pointed_out(tmp_path, pixels, dicom, save):
    tilted = [1, 0, 0, 0, 0.939693, -0.342020]
    for z in range(3):
        save(dicom(pixels(8, 10), **at([-4, 0, 5 * z], tilted)), tmp_path / f"{z}.dcm")
    source = open_image(tmp_path)
    assert "sheared by 20°" in source.notes[0]
    assert source.scale[0] == pytest.approx(5 * 0.939693)
    assert source.acquisition.origin["X"] == (-4, "millimeter")


def test_uneven_frame_times_give_no_interval(tmp_path, pixels, dicom, save):
    dataset = dicom(pixels(3, 8, 10), FrameTimeVector=[0, 1000, 60_000])
    source = open_image(save(dataset, tmp_path / "a.dcm"))
    assert (source.stated_axes, source.steps, source.acquisition.times) == ("TYX", {}, (0, 1, 61))


@pytest.mark.parametrize(("implicit", "meta"), [(True, False), (False, False), (False, True)])
def test_slices_with_neither_preamble_nor_extension(tmp_path, pixels, dicom, save, implicit, meta):
    stack = pixels(2, 8, 10)
    for z, frame in enumerate(stack):
        dataset, path = dicom(frame, **at([0, 0, z])), tmp_path / f"IM{z}"
        if meta:
            path.write_bytes(save(dataset, path).read_bytes()[132:])
        else:
            del dataset.file_meta
            dataset.save_as(path, implicit_vr=implicit, little_endian=True)
    (tmp_path / "README").write_text("Exported as 1.2.840.10008.1.2")
    assert_array_equal(open_image(tmp_path).data, stack)
