import imagecodecs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import encapsulate

from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.catalogue import find_entries

AXIAL = [1, 0, 0, 0, 1, 0]
CODECS = {
    uid.JPEGLosslessSV1: lambda a: imagecodecs.jpeg8_encode(a, lossless=True, bitspersample=16),
    uid.JPEGLSLossless: imagecodecs.jpegls_encode,
    uid.JPEG2000Lossless: lambda a: imagecodecs.jpeg2k_encode(a, codecformat="j2k"),
}


def encoded(dataset, syntax, frames):
    dataset.PixelData = encapsulate([bytes(frame) for frame in frames])
    dataset["PixelData"].VR = "OB"
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


def item(**attributes):
    dataset = Dataset()
    for keyword, value in attributes.items():
        setattr(dataset, keyword, value)
    return [dataset]


def test_slices_are_sorted_by_position_and_rescaled_each_by_its_own(tmp_path, pixels, dicom, save):
    stack = pixels(4, 8, 10)
    sagittal = [0, 1, 0, 0, 0, 1]
    for name, z in enumerate([2, 0, 3, 1]):
        geometry = {
            "ImagePositionPatient": [2.5 * z - 4, 9, 0],
            "ImageOrientationPatient": sagittal,
            "PixelSpacing": [0.7, 0.6],
        }
        values = {"RescaleSlope": 1 + z, "RescaleIntercept": -1024, "BitsStored": 12}
        save(dicom(stack[z], InstanceNumber=name, **geometry, **values), tmp_path / f"IM{name}")
    report = dicom(stack[0], SOPClassUID=uid.BasicTextSRStorage)
    del report.PixelData, report.Rows
    save(report, tmp_path / "report.dcm")

    source = open_image(tmp_path)
    assert_array_equal(source.data, stack * np.arange(1, 5)[:, None, None] - 1024)
    assert (source.axes, source.scale, source.data.dtype) == ("ZYX", (2.5, 0.7, 0.6), np.int16)
    assert (source.units, source.notes) == (("millimeter",) * 3, ())


def test_series_are_kept_apart_and_gaps_and_repeats_are_seen(tmp_path, pixels, dicom, save):
    stack = pixels(6, 8, 10)
    for series, depths in {"1.1": [0, 1, 0, 1, 0, 1], "1.2": [0, 1, 2, 4]}.items():
        for n, z in enumerate(depths):
            where = {"ImagePositionPatient": [0, 0, z], "ImageOrientationPatient": AXIAL}
            dataset = dicom(stack[n], SeriesInstanceUID=series, InstanceNumber=n, **where)
            save(dataset, tmp_path / f"{series}_{n}.dcm")
    (repeated,), (gappy,) = (entry.open() for entry in find_entries(tmp_path))
    assert repeated.axes == "TZYX"
    assert_array_equal(repeated.data, stack.reshape(3, 2, 8, 10))
    assert "may be missing" in gappy.notes[0]


def test_an_enhanced_file_keeps_its_geometry_in_functional_groups(tmp_path, pixels, dicom, save):
    stack = pixels(3, 8, 10, dtype=np.int16)
    shared = item(
        PixelMeasuresSequence=item(PixelSpacing=[0.4, 0.5]),
        PlaneOrientationSequence=item(ImageOrientationPatient=AXIAL),
        PixelValueTransformationSequence=item(RescaleSlope=0.5, RescaleIntercept=-10),
    )
    own = [item(PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]))[0] for z in (6, 3, 0)]
    dataset = dicom(
        stack, SharedFunctionalGroupsSequence=shared, PerFrameFunctionalGroupsSequence=own
    )
    source = open_image(save(dataset, tmp_path / "a.dcm"))
    assert_array_equal(source.data, stack[::-1] * 0.5 - 10)
    assert (source.axes, source.scale) == ("ZYX", (3, 0.4, 0.5))


@pytest.mark.parametrize("syntax", CODECS, ids=lambda syntax: syntax.keyword)
@pytest.mark.parametrize("signed", [False, True])
def test_lossless_codecs_need_no_other_plugin(tmp_path, pixels, dicom, save, syntax, signed):
    stack = pixels(3, 16, 20, dtype=np.int16) - 1000 if signed else pixels(3, 16, 20)
    # Only JPEG 2000 knows of signs; the others are given the bits.
    bits = stack if syntax == uid.JPEG2000Lossless else stack.view(np.uint16)
    dataset = encoded(dicom(stack, FrameTime=40), syntax, map(CODECS[syntax], bits))
    source = open_image(save(dataset, tmp_path / "a.dcm"))
    assert_array_equal(source.data[...], stack, strict=True)
    assert (source.axes, source.scale[0], source.units[0]) == ("TYX", 40, "millisecond")


def test_lossy_jpeg_of_twelve_bits_and_of_colour(tmp_path, dicom, save):
    grey = np.full((16, 16), 3000, np.uint16)
    frame = imagecodecs.jpeg8_encode(grey, level=95, bitspersample=12)
    dataset = encoded(dicom(grey, BitsStored=12), uid.JPEGExtended12Bit, [frame])
    assert_allclose(open_image(save(dataset, tmp_path / "a.dcm")).data, grey, atol=2)

    colour = np.tile(np.uint8([200, 90, 30]), (16, 16, 1))
    dataset = dicom(colour, PhotometricInterpretation="YBR_FULL_422")
    dataset = encoded(dataset, uid.JPEGBaseline8Bit, [imagecodecs.jpeg8_encode(colour, level=95)])
    assert_allclose(open_image(save(dataset, tmp_path / "b.dcm")).data, colour, atol=2)


@pytest.mark.parametrize(
    "syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, uid.RLELossless]
)
def test_pydicoms_own_encodings(tmp_path, pixels, dicom, save, syntax):
    stack = pixels(2, 8, 10)
    dataset = dicom(stack)
    if syntax.is_compressed:
        dataset.compress(syntax)
    dataset.file_meta.TransferSyntaxUID = syntax
    assert_array_equal(open_image(save(dataset, tmp_path / "a.dcm")).data, stack)


def test_monochrome1_keeps_its_values_and_says_so(tmp_path, pixels, dicom, save):
    dataset = dicom(pixels(8, 10), PhotometricInterpretation="MONOCHROME1")
    source = open_image(save(dataset, tmp_path / "a.dcm"))
    assert_array_equal(source.data, pixels(8, 10))
    assert source.inverted
    assert "white" in source.notes[0]


@pytest.mark.parametrize("kept", [0.03, 0.5, 0.97])
@pytest.mark.parametrize("compressed", [False, True])
def test_a_file_cut_off_is_refused(tmp_path, pixels, dicom, save, compressed, kept):
    stack = pixels(4, 40, 40)
    dataset = dicom(stack)
    if compressed:
        dataset = encoded(dataset, uid.JPEGLSLossless, map(imagecodecs.jpegls_encode, stack))
    path = save(dataset, tmp_path / "cut.dcm")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(FileError, match=r"cut\.dcm: .*truncated"):
        open_image(path)


def test_a_header_that_claims_terabytes_is_refused(tmp_path, pixels, dicom, save):
    dataset = dicom(pixels(2, 8, 8), Rows=50_000, Columns=50_000, NumberOfFrames=1000)
    with pytest.raises(FileError, match=r"huge\.dcm: .*5 TB"):
        open_image(save(dataset, tmp_path / "huge.dcm"))


@pytest.mark.parametrize("name", ["IM{}", "{}.dcm", "1.2.840.{}"])
@pytest.mark.parametrize("kept", [0, 100, 200, 420, -162])
@pytest.mark.parametrize("cut", [0, 3])
def test_a_series_is_never_read_a_slice_short(tmp_path, pixels, dicom, save, name, kept, cut):
    for z, frame in enumerate(pixels(4, 8, 10)):
        save(dicom(frame, SliceLocation=z), tmp_path / name.format(z))
    path = tmp_path / name.format(cut)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(FileError) as refusal:
        open_image(tmp_path)
    assert refusal.value.path == path


def test_a_damaged_file_of_another_name_spares_the_series(tmp_path, pixels, dicom, save):
    stack = pixels(3, 8, 10)
    for z, frame in enumerate(stack):
        save(dicom(frame, SliceLocation=z), tmp_path / f"IM{z}")
    (tmp_path / "scout.dcm").touch()
    (tmp_path / "IM1.txt").write_text("moved")
    series, scout = find_entries(tmp_path)
    assert_array_equal(series.open()[0].data, stack)
    assert scout.name == "scout"


@pytest.mark.filterwarnings("ignore:Expected explicit VR")
def test_a_file_may_leave_out_the_types_that_its_syntax_promises(tmp_path, pixels, dicom):
    frame = pixels(8, 10)
    dataset = dicom(frame)
    dataset.preamble = bytes(128)
    dataset.save_as(tmp_path / "a.dcm", implicit_vr=True, little_endian=True, force_encoding=True)
    assert_array_equal(open_image(tmp_path / "a.dcm").data, frame)
