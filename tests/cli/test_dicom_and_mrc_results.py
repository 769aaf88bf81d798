"""Results that go back to CT and tomography software, as pydicom and mrcfile read them."""

import io
from pathlib import Path

import mrcfile
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

import napari_nlpca as nl
from napari_nlpca._files import open_image

QUICK = "--noise 10 --preset fast"
KEPT = ("PatientName", "StudyInstanceUID", "FrameOfReferenceUID", "PixelSpacing", "InstanceNumber")
KEPT += ("ImagePositionPatient", "ImageOrientationPatient", "RescaleSlope", "RescaleIntercept")
# mrcfile reads a header in a way that NumPy 2.5 deprecates.
read_by_mrcfile = pytest.mark.filterwarnings("ignore:Setting the dtype:DeprecationWarning")


def scan(path, stored, syntax=uid.ImplicitVRLittleEndian, **attributes):
    image = Dataset()
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.SOPClassUID, image.SeriesInstanceUID = uid.CTImageStorage, "1.2.3"
    colour = stored.shape[-1] == 3
    image.set_pixel_data(stored, "RGB" if colour else "MONOCHROME2", 8 if colour else 12)
    image.update(attributes)
    if syntax.is_compressed:
        image.compress(syntax)
    image.file_meta.TransferSyntaxUID = syntax
    Path(path).parent.mkdir(exist_ok=True)
    image.save_as(path, enforce_file_format=True)


@pytest.fixture
def ct(nlpca, noisy):
    """Three slices, named against their order, each with a rescaling of its own."""
    for z, stored in enumerate(noisy()):
        stored[:4, :4] = 0
        scan(
            f"ct/{9 - z}.dcm",
            stored,
            SpecificCharacterSet="ISO_IR 100",
            PatientName="Müller^Test",
            StudyInstanceUID="1.2",
            FrameOfReferenceUID="1.2.9",
            InstanceNumber=z + 1,
            ImageType=["ORIGINAL", "PRIMARY", "AXIAL"],
            ImagePositionPatient=[-5, 7, 2 * z],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            PixelSpacing=[0.5, 0.7],
            RescaleSlope=1 + z / 2,
            RescaleIntercept=-1024,
        )
    return [pydicom.dcmread(f"ct/{9 - z}.dcm") for z in range(3)]


def test_a_series_gives_a_derived_series(nlpca, ct):
    command = f"denoise ct -o out --format dicom {QUICK}"
    assert "carries all the patient data" in nlpca(command).err
    results = [pydicom.dcmread(path) for path in sorted(Path("out/ct").iterdir())]
    expected = nl.denoise(open_image("ct").data, noise=10, preset="fast")
    for source, result, frame in zip(ct, results, expected, strict=True):
        assert [result[key].value for key in KEPT] == [source[key].value for key in KEPT]
        assert result.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
        assert result.SourceImageSequence[0].ReferencedSOPInstanceUID == source.SOPInstanceUID
        assert result.file_meta.MediaStorageSOPInstanceUID == result.SOPInstanceUID
        assert result.SOPInstanceUID.is_valid
        values = pydicom.pixels.apply_modality_lut(result.pixel_array, result)
        assert_allclose(values[8:], frame[8:], rtol=0, atol=result.RescaleSlope / 2 + 1e-3)
    assert len({image.SOPInstanceUID for image in ct + results}) == 6
    (series,) = {result.SeriesInstanceUID for result in results}
    assert series != "1.2.3"

    assert "Skipped" in nlpca(command).out
    Path("out/ct/000003.dcm").unlink()
    assert "another number of frames" in nlpca(command, status=1).err
    nlpca(f"{command} --strength 2 --overwrite")
    assert pydicom.dcmread("out/ct/000003.dcm").SeriesInstanceUID != series
    Path("out/ct/thesis.txt").touch()
    assert "no image file" in nlpca(f"{command} --overwrite", status=1).err


@pytest.mark.parametrize("shape", [(3, 5, 7), (3, 5, 7, 3)])
def test_frames_that_were_compressed_stay_in_one_file(nlpca, rng, shape):
    stored = rng.integers(0, 250, shape, np.uint8 if len(shape) == 4 else np.uint16)
    scan("cine.dcm", stored, uid.RLELossless, FrameTime=40)
    nlpca("denoise cine.dcm -o out.dcm --strength 0 --noise 1")
    assert_array_equal(pydicom.dcmread("out.dcm").pixel_array, stored)
    assert pydicom.dcmread("out.dcm").FrameTime == 40


def test_padding_stays_padding(nlpca, noisy):
    stored = noisy(shape=(1, 40, 48))[0].astype(np.int16)
    stored[::9, ::9] = 290
    scan("a.dcm", stored)
    image = pydicom.dcmread("a.dcm")
    image.add_new("PixelPaddingValue", "SS", 290)
    image.save_as("a.dcm")
    nlpca(f"denoise a.dcm -o out.dcm {QUICK}")
    result = pydicom.dcmread("out.dcm").pixel_array
    assert_array_equal(result == 290, stored == 290)
    assert result[1:9, 1:5].std() < 5


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("in.tif -o out.dcm", "DICOM input"),
        ("ct -o out.dcm", "Give a folder"),
        ("ct -o . --format dicom --overwrite", "is an input"),
        ("ct -o out.tif --labels out.dcm", "denoised image"),
        ("ct -o out.tif --labels out.mrc", "int32"),
        ("in.tif -o out.mrc --axes CYX", "no channels"),
    ],
)
def test_what_these_formats_cannot_hold_is_refused_before_any_work(nlpca, ct, command, cause):
    assert cause in nlpca(f"denoise {command}", status=1).err
    assert not list(Path().glob("out*"))


def test_neither_format_is_written_unasked(nlpca, ct):
    mrcfile.write("map.mrc", np.ones((2, 8, 8), np.float32))
    nlpca("denoise ct map.mrc -o out --strength 0 --noise 1")
    assert sorted(path.name for path in Path("out").iterdir()) == ["ct.ome.tif", "map.ome.tif"]


@read_by_mrcfile
@pytest.mark.parametrize("order", "<>")
def test_a_tilt_series_keeps_its_header_and_its_angles(nlpca, noisy, order):
    stack, angles = noisy().astype(f"{order}i2"), np.array([-300, 0, 300], f"{order}i2")
    with mrcfile.new("tilts.st", stack) as source:
        source.set_image_stack()
        source.set_extended_header(angles)
        source.header.exttyp, source.header.origin, source.voxel_size = b"SERI", (1, 2, 3), 2.5
    command = f"denoise tilts.st -o out.st {QUICK}"
    nlpca(command)
    assert mrcfile.validate("out.st", io.StringIO())
    with mrcfile.open("out.st") as result:
        assert_array_equal(result.data, nl.denoise(stack, noise=10, preset="fast"))
        assert result.is_image_stack()
        assert (result.voxel_size.x, result.header.origin.item()) == (2.5, (1, 2, 3))
        assert result.extended_header.tobytes().startswith(angles.tobytes())
    assert "Skipped" in nlpca(command).out
    nlpca("denoise out.st -o again.st --strength 0 --noise 1")
    assert open_image("again.st").record["run"]["input"] == "out"


@read_by_mrcfile
@pytest.mark.parametrize(
    ("axes", "shape", "kind"),
    [("ZYX", (3, 8, 9), 1), ("TYX", (3, 8, 9), 0), ("ZTYX", (3, 2, 8, 9), 401), ("YX", (8, 9), 0)],
)
def test_any_image_of_one_channel_becomes_mrc(nlpca, noisy, axes, shape, kind):
    stack = noisy("in.tif", axes, shape, PhysicalSizeX=0.002, PhysicalSizeY=0.002)
    nlpca("denoise in.tif -o out --format mrc --strength 0 --noise 1 --dtype same")
    assert mrcfile.validate("out/in.mrc", io.StringIO())
    with mrcfile.open("out/in.mrc") as result:
        assert (result.header.ispg, result.data.dtype) == (kind, np.uint16)
        assert result.voxel_size.x == pytest.approx(20)
        assert_array_equal(result.data, stack.swapaxes(0, 1) if axes == "ZTYX" else stack)
