import numpy as np
import pytest
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from napari_nlpca._files.catalogue import find_entries


@pytest.fixture
def pixels():
    """Makes arrays in which no two frames are alike."""

    def make(*shape, dtype=np.uint16):
        top = 250 if np.dtype(dtype).itemsize == 1 else 4000
        return np.random.default_rng(shape).integers(0, top, shape).astype(dtype)

    return make


@pytest.fixture
def images():
    """Opens every image at a path."""
    return lambda path: [source for entry in find_entries(path) for source in entry.open()]


@pytest.fixture
def dicom():
    """Makes a CT dataset of the given pixels, with the given attributes."""

    def make(array, **attributes):
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.SOPClassUID = uid.CTImageStorage
        dataset.SeriesInstanceUID = "1.2.3"
        colour = array.shape[-1] == 3
        dataset.set_pixel_data(array, "RGB" if colour else "MONOCHROME2", 8 * array.itemsize)
        for keyword, value in attributes.items():
            setattr(dataset, keyword, value)
        return dataset

    return make


@pytest.fixture
def save():
    def write(dataset, path):
        dataset.save_as(path, enforce_file_format=True)
        return path

    return write
