"""What holds for each format that can be read."""

import gzip
import pickle
import re
import warnings

import h5py
import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from napari_nlpca._files import FileError, open_image
from tests.files import vendors
from tests.files.seeded import seeded

OLDER = ["a.tif", "a.dcm", "a.zarr", "frames", "slices"]
NEWER = ["a.czi", "a.nd2", "a.lif", "a.dv", "a.h5", "a.nii", "a.nii.gz", "a.mrc.gz", "ndtiff"]


@pytest.fixture
def written(tmp_path, pixels, dicom, save):
    stack = pixels(5, 8, 10)

    def write(name):
        path = tmp_path / name
        match name:
            case "a.tif":
                tifffile.imwrite(path, stack, compression="zlib")
            case "a.dcm":
                save(dicom(stack, PatientName="Simulated^Patient"), path)
            case "a.zarr":
                zarr.create_array(path, data=stack)
            case "frames" | "slices":
                path.mkdir()
                for z, frame in enumerate(stack):
                    if name == "frames":
                        np.save(path / f"{z}.npy", frame)
                    else:
                        save(dicom(frame, SliceLocation=z), path / f"{z}.dcm")
            case "a.czi":
                vendors.write_czi(path, [(frame, {"Z": z}) for z, frame in enumerate(stack)], 6)
            case "a.nd2":
                vendors.write_nd2(path, stack[..., None], {"Z": 5})
            case "a.lif":
                vendors.write_lif(path, vendors.lif_image("a", stack, "ZYX"))
            case "a.dv":
                vendors.write_deltavision(path, stack[None, None], "CTZYX")
            case "a.h5":
                with h5py.File(path, "w") as file:
                    file["a"] = stack
            case "a.nii" | "a.nii.gz":
                nibabel.save(nibabel.Nifti1Image(stack.T, np.eye(4)), path)
            case "a.mrc.gz":
                mrcfile.write(tmp_path / "a.mrc", stack)
                path.write_bytes(gzip.compress((tmp_path / "a.mrc").read_bytes()))
            case "ndtiff":
                planes = [(frame, {"time": 0, "z": z}) for z, frame in enumerate(stack)]
                path = vendors.write_ndtiff(tmp_path, planes)
        return path, stack

    return write


@pytest.mark.parametrize("name", OLDER + NEWER)
def test_lazy_pixels_can_be_sent_to_a_worker_in_another_folder(written, monkeypatch, name):
    path, stack = written(name)
    monkeypatch.chdir(path.parent)
    sent = pickle.dumps(open_image(path.name).data)
    assert b"Patient" not in sent
    monkeypatch.undo()
    assert_array_equal(pickle.loads(pickle.dumps(pickle.loads(sent)))[1:, 2:5], stack[1:, 2:5])


def test_a_worker_notices_that_a_file_has_changed(written):
    path, stack = written("a.tif")
    sent = pickle.dumps(open_image(path).data)
    tifffile.imwrite(path, stack[:2])
    with pytest.raises(FileError, match="has changed"):
        pickle.loads(sent)[0]


@pytest.mark.parametrize("name", NEWER)
def test_a_file_cut_off_anywhere_is_refused_when_it_is_opened(written, name):
    path, _ = written(name)
    whole = path.read_bytes()
    for end in np.linspace(10, len(whole) - 1, 15).astype(int):
        path.write_bytes(whole[:end])
        with pytest.raises(FileError, match=f"{path.name}: .*(truncated|damaged)"):
            open_image(path)


# HDF5 is left out: its bytes are parsed in C, and none of that is ours.
@pytest.mark.parametrize("name", [name for name in NEWER if name != "a.h5"])
def test_a_damaged_file_is_read_or_refused_by_name(written, name):
    path, _ = written(name)
    whole = path.read_bytes()
    places = [found.start() for found in re.finditer(rb"[^\0]", whole)]
    refusals = []

    @seeded(40)
    @given(st.dictionaries(st.sampled_from(places), st.integers(0, 255), min_size=1, max_size=4))
    def check(changes):
        damaged = bytearray(whole)
        for place, byte in changes.items():
            damaged[place] = byte
        path.write_bytes(damaged)
        try:
            with warnings.catch_warnings(action="ignore"):
                source = open_image(path)
                assert len(source.axes) == source.data.ndim
                assert all(0 < size < np.inf for size in source.scale)
                source.data[(0,) * source.data.ndim]
        except FileError as error:
            refusals.append(str(error))

    check()
    assert refusals
    assert all(path.name in refusal for refusal in refusals)


NONSENSE = ["", "0", "-1", "nan", "inf", "1e999", "1e-320", "9" * 40, "abc", "1,5", "é"]


@pytest.mark.parametrize("dialect", ["ome", "czi", "metaseries", "scanimage"])
def test_nonsense_in_the_metadata_never_costs_the_pixels(tmp_path, pixels, dialect):
    plane = pixels(8, 10)
    template = {
        "ome": '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image Name="@">'
        '<AcquisitionDate>@</AcquisitionDate><StageLabel Name="@" X="@"/><Pixels SizeX="10" '
        'SizeY="8" SizeZ="1" SizeC="1" SizeT="1" DimensionOrder="XYZCT" Type="uint16" '
        'PhysicalSizeX="@" PhysicalSizeXUnit="@"><Channel Color="@" EmissionWavelength="@" '
        'EmissionWavelengthUnit="@"/><TiffData/><Plane TheT="@" DeltaT="@" PositionX="@"/>'
        '<Plane DeltaT="@" DeltaTUnit="@"/></Pixels></Image></OME>',
        "czi": re.sub(r">[^<\n]+</", ">@</", vendors.CZI_XML),
        "metaseries": '<MetaData><prop id="spatial-calibration-state" value="on"/>'
        + "".join(
            f'<prop id="{key}" value="@"/>'
            for key in (
                "spatial-calibration-x",
                "z-position",
                "wavelength",
                "acquisition-time-local",
            )
        )
        + "</MetaData>",
        "scanimage": "scanimage.SI.hChannels.channelSave = 1\n"
        + "".join(
            f"scanimage.SI.{key} = @\n"
            for key in (
                *("hRoiManager.scanFrameRate", "hRoiManager.imagingFovUm", "hFastZ.enable"),
                *("hStackManager.stackZStepSize", "hStackManager.numSlices"),
                *("hStackManager.framesPerSlice", "hScan2D.logAverageFactor"),
            )
        ),
    }[dialect]
    blanks = template.count("@")

    @seeded(40)
    @given(st.lists(st.sampled_from(NONSENSE), min_size=blanks, max_size=blanks))
    def check(values):
        text = template.replace("@", "{}").format(*values)
        if dialect == "czi":
            path = vendors.write_czi(tmp_path / "a.czi", [(plane, {})], xml=text)
        else:
            path = vendors.write_pages(
                tmp_path / "a.tif", [plane], description=text.encode(), software="MetaSeries"
            )
        source = open_image(path)
        assert_array_equal(source.data, plane)
        assert all(0 < size < np.inf for size in source.scale)
        assert all(np.isfinite(at.size) for at in source.acquisition.origin.values())

    check()
