import gzip
import tracemalloc

import mrcfile
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_nlpca._files import FileError, gzipped, open_image
from napari_nlpca._files.catalogue import find_entries


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nibabel.Nifti1Image, "a.nii"),
        (nibabel.Nifti1Image, "a.nii.gz"),
        (nibabel.Nifti2Image, "a.nii"),
        (nibabel.Nifti1Pair, "a.hdr"),
    ],
)
def test_nifti_as_nibabel_reads_it(tmp_path, pixels, kind, name):
    affine = np.array([[0.7, 0, 0, 10], [0, 0.8, 0, -20], [0, 0, 3, 30], [0, 0, 0, 1]])
    image = kind(pixels(10, 8, 3, 2) / 7 - 100, affine, dtype=np.int16)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 500
    nibabel.save(image, tmp_path / name)
    source = open_image(tmp_path / name)
    assert_allclose(source.data, nibabel.load(tmp_path / name).get_fdata().T, rtol=1e-6)
    assert (source.axes, source.scale, source.notes) == ("TZYX", (500, 3, 0.8, 0.7), ())
    assert source.units == ("millisecond", *["millimeter"] * 3)
    assert {a: at.size for a, at in source.acquisition.origin.items()} == dict(X=10, Y=-20, Z=30)


def test_a_sheared_nifti_is_pointed_out(tmp_path, pixels):
    affine = np.eye(4)
    affine[1, 2] = np.tan(np.radians(20))
    nibabel.save(nibabel.Nifti1Image(pixels(10, 8, 3), affine), tmp_path / "a.nii")
    assert "sheared by 20°" in open_image(tmp_path / "a.nii").notes[0]


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_nifti_that_claims_terabytes_is_refused(tmp_path, name):
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000, 30_000, 1000))
    content = header.binaryblock + bytes(999)
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    with pytest.raises(FileError, match=r"3\.6 TB"):
        open_image(tmp_path / name)


@pytest.fixture
def mrc(tmp_path, pixels):
    volume = pixels(40, 30, 32)
    mrcfile.write(tmp_path / "plain.mrc", volume, voxel_size=2)
    return volume, (tmp_path / "plain.mrc").read_bytes()


@pytest.mark.parametrize("packing", ["whole", "padded", "joined"])
def test_gzipped_frames_are_read_in_any_order(tmp_path, mrc, monkeypatch, packing):
    monkeypatch.setattr(gzipped, "_PIECE_BYTES", 700)
    (volume, content), path = mrc, tmp_path / "a.mrc.gz"
    parts = {"whole": [content], "padded": [content + bytes(5000)]}.get(packing)
    path.write_bytes(b"".join(map(gzip.compress, parts or [content[:9999], content[9999:], b""])))
    source = open_image(path)
    assert (source.scale, find_entries(path)[0].name) == ((2, 2, 2), "a")
    for z in np.random.default_rng(0).permutation(np.arange(80) % 40):
        assert_array_equal(source.data[z], volume[z])


def test_a_long_gzipped_file_is_judged_by_its_last_bytes(tmp_path, mrc, monkeypatch):
    monkeypatch.setattr(gzipped, "_FIRST_MEMBER_BYTES", 100)
    packed, path = gzip.compress(mrc[1] + bytes(500)), tmp_path / "a.mrc.gz"
    path.write_bytes(packed)
    assert_array_equal(open_image(path).data, mrc[0])
    path.write_bytes(packed[:-1000])
    with pytest.raises(FileError, match="truncated"):
        open_image(path)


def test_a_gzipped_file_with_a_wrong_checksum_is_never_read_whole(tmp_path, mrc):
    packed = bytearray(gzip.compress(mrc[1], compresslevel=0))
    packed[len(packed) // 3] ^= 1
    (tmp_path / "a.mrc.gz").write_bytes(packed)
    with pytest.raises(FileError, match="incorrect data check"):
        open_image(tmp_path / "a.mrc.gz").data[...]


def test_gzip_takes_no_more_memory_for_a_longer_stack(tmp_path, monkeypatch):
    monkeypatch.setattr(gzipped, "_PLACES", 4)
    path = tmp_path / "a.mrc.gz"
    with mrcfile.new(path, np.ones((300, 256, 256), np.int8), compression="gzip"):
        pass
    data = open_image(path).data
    tracemalloc.start()
    total = sum(int(frame.sum()) for frame in data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == data.size
    assert peak < data.nbytes / 5
