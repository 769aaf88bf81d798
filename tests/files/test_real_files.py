"""Files as instruments write them, against each format's own library. They are not in the project.

NLPCA_DATA names the folder of public data that the benchmarks use.
"""

import os
from pathlib import Path

import czifile
import h5py
import liffile
import mrc
import nd2
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

DATA = Path(os.environ.get("NLPCA_DATA", Path(__file__).parents[3] / "shared" / "data")) / "formats"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the public data are not here")


def projections(path):
    with h5py.File(path) as file:
        return file["exchange/data"][...]


def voxels(path):
    return nibabel.load(path).get_fdata().T


def planes(path):
    with mrc.DVFile(path) as file:
        return file.asarray()


@pytest.mark.parametrize(
    ("name", "peer", "axes", "scale", "channels"),
    [
        ("zeiss_single.czi", czifile.imread, "YX", [1.0833] * 2, ["Bright"]),
        ("zeiss_mosaic.czi", czifile.imread, "YX", [1.0833] * 2, ["EGFP"]),
        (
            "nikon_cluster.nd2",
            nd2.imread,
            "TZCYX",
            [10.648, 0.5, 1, 0.16781, 0.16781],
            ["5-FAM/pH 9.0", "FM 4-64/2% CHAPS"],
        ),
        ("deltavision_toxo.dv", planes, "CZYX", [1, 0.3, 0.13262, 0.13262], ["525 nm", "632 nm"]),
        ("aps_tooth.h5", projections, "TYX", [1, 1, 1], []),
        ("siemens.nii", voxels, "TZYX", [0.5, 2.4, 3.375, 3.375], []),
        ("scanimage3.tif", tifffile.imread, "TYX", [0.12288, 1, 1], ["Channel 2"]),
        ("metamorph_metaseries.tif", tifffile.imread, "YX", [1.3668] * 2, ["FITC_05"]),
        (
            "ndtiff_multichannel/NDTiff3.2_multichannel_NDTiffStack.tif",
            tifffile.imread,
            "TCZYX",
            [0.378, 1, 0.4, 1, 1],
            ["DAPI", "FITC"],
        ),
    ],
)
def test_one_image(images, name, peer, axes, scale, channels):
    (source,) = images(DATA / name)
    assert_array_equal(source.data, np.squeeze(peer(str(DATA / name))))
    assert (source.stated_axes, list(source.channel_names)) == (axes, channels)
    assert_allclose(source.scale, scale, rtol=1e-3)


def test_leicas_sweeps_are_channels(images):
    found = images(DATA / "leica_lambda.lif")
    for number, source in enumerate(found):
        assert_array_equal(source.data, liffile.imread(DATA / "leica_lambda.lif", number))
    assert [source.axes for source in found] == ["CYX", "CYX", "TCZYX"]
    assert_allclose(found[2].scale, [80.91, 1, 0.5002, 0.10481, 0.10481], rtol=1e-4)
    assert found[1].acquisition.lights[1].excitation == 495


def test_philips_magnitude_and_field_map(images):
    dataset = pydicom.dcmread(DATA / "enhanced_philips_fmap.dcm")
    found = images(DATA / "enhanced_philips_fmap.dcm")
    assert [source.data.shape for source in found] == [(32, 64, 64)] * 2
    assert "FIELD_MAP" in found[1].acquisition.name
    values = dataset.PerFrameFunctionalGroupsSequence[32].PixelValueTransformationSequence[0]
    expected = dataset.pixel_array[32:] * values.RescaleSlope + values.RescaleIntercept
    assert_allclose(found[1].data, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("folder", "last", "axes", "scale"),
    [
        ("imagexpress_plate", "B03 site 2", "CYX", (1, 1.3672, 1.3672)),
        ("yokogawa_cv8000", "D08 field 4", "ZCYX", (3, 1, 0.325, 0.325)),
    ],
)
def test_plates(images, folder, last, axes, scale):
    found = images(DATA / folder)
    assert [(source.stated_axes, source.scale) for source in found] == [(axes, scale)] * 4
    assert found[-1].acquisition.position == last
