"""Refusals name their cause, and come before any work."""

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_nlpca as nl
from napari_nlpca._stacks.arrays import cast

IMAGE = np.random.default_rng(0).normal(100, 5, (2, 16, 16)).astype(np.float32)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros(9), "1-D"),
        (3.0, "0-D"),
        (np.zeros((0, 9)), "empty"),
        (np.zeros((9, 9), complex), "complex"),
        (np.zeros((9, 9), bool), "boolean"),
        (np.full((9, 9), "a"), "text"),
        (np.zeros((9, 9), "datetime64[s]"), "datetime64"),
        (None, "object"),
        ("cells.tif", "Read the file first"),
        ([[1, 2], [3]], "does not convert"),
        (np.ma.masked_less(IMAGE, 100), "masked array"),
        (da.ones((9, 9))[da.ones(9) > 0], "compute_chunk_sizes"),
        (IMAGE.astype(float) * 1e60, 'dtype="same"'),
        (IMAGE.astype(float) * 1e-60, 'dtype="same"'),
    ],
)
def test_bad_images(image, cause, lopsided):
    with pytest.raises((TypeError, ValueError), match=cause):
        nl.denoise(image, lopsided, noise=1)


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"method": "avca"}, ValueError, "Did you mean 'acva'"),
        ({"method": 25}, TypeError, "method must be one of"),
        ({"method": nl.Acva}, TypeError, r"write Acva\(\)"),
        ({"preset": "balnced"}, ValueError, "Did you mean 'balanced'"),
        ({"noise": -1}, ValueError, "sigma.*-1"),
        ({"noise": np.nan}, ValueError, "sigma.*nan"),
        ({"noise": "auto"}, TypeError, "noise must be None"),
        ({"noise": IMAGE}, TypeError, "noise must be None"),
        ({"noise": [1, 2]}, ValueError, "2 entries.*1 channel"),
        ({"axes": "YX"}, ValueError, "names 2 axes"),
        ({"axes": (1, 2)}, TypeError, "axes must be text"),
        ({"strength": -1}, ValueError, "strength.*-1"),
        ({"strength": np.nan}, ValueError, "strength.*nan"),
        ({"strength": "1"}, TypeError, "strength"),
        ({"neighbors": 1.5}, TypeError, "neighbors.*whole number"),
        ({"neighbors": 17}, ValueError, "neighbors.*0 to 16"),
        ({"bayer": "RGGB"}, TypeError, "True or False"),
        ({"bayer": True, "axes": "SYX"}, ValueError, "already has colours"),
        ({"dtype": np.uint8}, ValueError, "uint8.*'same'"),
        ({"workers": 0}, ValueError, "workers"),
        ({"progress": True}, TypeError, "progress"),
        ({"out": "result.zarr"}, TypeError, "out must be an array"),
        ({"out": da.zeros(IMAGE.shape)}, TypeError, "dask"),
        ({"out": np.zeros((16, 16))}, ValueError, "shape"),
        ({"out": np.zeros(IMAGE.shape, np.uint16)}, TypeError, "uint16.*cannot hold"),
        ({"out": np.broadcast_to(0.0, IMAGE.shape)}, ValueError, "read-only"),
    ],
)
def test_bad_arguments(keywords, error, cause, recorder):
    image = recorder(IMAGE.shape)
    with pytest.raises(error, match=cause):
        nl.denoise(image, **keywords)
    assert image.pixels_read == 0


def test_maps_must_fit_the_frames():
    model = nl.NoiseModel(
        kind="gaussian", intercept=1, read_noise=1, offset=0, offset_map=np.zeros((8, 8))
    )
    with pytest.raises(ValueError, match=r"maps of shape \(8, 8\)"):
        nl.denoise(IMAGE, noise=model)


def test_out_may_not_be_the_input_by_any_route(tmp_path):
    memory = IMAGE.copy()
    np.save(tmp_path / "image.npy", IMAGE)
    stored = zarr.create_array(tmp_path / "image.zarr", data=IMAGE)
    for image, out in [
        (memory, memory),
        (memory, memory[::-1]),
        (np.load(tmp_path / "image.npy", "r"), np.load(tmp_path / "image.npy", "r+")),
        (stored, zarr.open_array(tmp_path / "image.zarr")),
        (da.from_zarr(tmp_path / "image.zarr") + 1, stored),
    ]:
        with pytest.raises(ValueError, match="input is never changed"):
            nl.denoise(image, out=out)


def test_out_may_be_interleaved_with_the_input(lopsided):
    both = np.stack([IMAGE, 0 * IMAGE], axis=-1)
    nl.denoise(both[..., 0], lopsided, noise=5, out=both[..., 1])
    np.testing.assert_array_equal(both[..., 0], IMAGE)
    np.testing.assert_array_equal(both[..., 1], nl.denoise(IMAGE, lopsided, noise=5))


def test_a_result_too_large_for_memory_is_refused_before_reading(recorder):
    image = recorder((10**6, 4096, 4096))
    with pytest.raises(MemoryError, match=r"67,108\.9 GB.*Zarr array as out="):
        nl.denoise(image)
    assert image.pixels_read == 0


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "i8", "u8"])
def test_integers_are_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    low, down, up, high = cast(np.array([-1e30, 2.4, 2.6, 1e30]), np.dtype(dtype)).tolist()
    assert (low, down, up) == (limits.min, 2, 3)
    assert high == pytest.approx(limits.max, rel=1e-15)


def test_half_floats_do_not_overflow_but_keep_their_infinities():
    result = cast(np.array([7e4, np.inf, np.nan]), np.dtype("f2"))
    np.testing.assert_array_equal(result, [65504, np.inf, np.nan])
