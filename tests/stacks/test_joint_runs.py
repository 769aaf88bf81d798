"""The driver of a joint run: blocks, cross-fades, units, dask, progress and stopping."""

import itertools
import time

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_nlpca as nl
from napari_nlpca._stacks import blocks
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.blocks import Blocks
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings

FAST = dict(noise=2.0, preset="fast")


@pytest.fixture
def short_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_LONGEST", {"T": 36, "Z": 6, "C": 64})


@pytest.fixture
def movie(scene, rng):
    return (scene[:40, :48] + rng.normal(0, 2, (100, 40, 48))).astype(np.float32)


def stack_of(scene, rng, axes, **lengths):
    """A still scene with noise of sigma 2, and its truth."""
    outer = [lengths[axis] for axis in axes if axis not in "YX"]
    truth = np.broadcast_to(scene[:40, :48], (*outer, 40, 48))
    truth = np.einsum(f"{axes.replace('Y', '').replace('X', '')}YX->{axes}", truth)
    return truth + rng.normal(0, 2, truth.shape), truth


@pytest.mark.parametrize(
    ("axes", "joint"),
    [("ZYX", "Z"), ("XYT", "T"), ("YXS", "S"), ("TZYX", "TZ"), ("ZCYX", "ZC"), ("YCXTS", "CST")],
)
def test_any_axes_in_any_order_beat_frame_by_frame(scene, rng, axes, joint):
    noisy, truth = stack_of(scene, rng, axes, T=4, Z=4, C=2, S=3)
    together, alone = (nl.denoise(noisy, axes=axes, joint=each, **FAST) for each in (joint, ""))
    assert np.std(together - truth) < 0.85 * np.std(alone - truth)


def test_axes_that_are_not_joint_stay_apart(scene, rng):
    noisy, _ = stack_of(scene, rng, "TZYX", T=2, Z=4)
    whole = nl.denoise(noisy, axes="TZYX", joint="Z", **FAST)
    np.testing.assert_array_equal(whole[1], nl.denoise(noisy[1], joint="z", **FAST))


def test_an_axis_of_one_frame_and_a_strength_of_zero_change_nothing(movie):
    np.testing.assert_array_equal(
        nl.denoise(movie[:1], joint="T", **FAST), nl.denoise(movie[:1], **FAST)
    )
    np.testing.assert_array_equal(nl.denoise(movie, joint="T", strength=0, **FAST), movie)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((4, 8, 8), dict(joint="Z", axes="TYX"), "needs one Z axis.*has the axes TYX"),
        ((8, 8), dict(joint="T"), "was taken to have the axes YX"),
        ((8, 8, 3), dict(joint="Z"), "axes YXS"),
        ((2, 2, 8, 8), dict(joint="TZ"), "Name its axes"),
        ((4, 8, 8), dict(joint="T", neighbors=1), "cannot be combined"),
    ],
)
def test_refusals(shape, options, cause):
    with pytest.raises(ValueError, match=cause):
        nl.denoise(np.zeros(shape), **options)


def test_alpha_and_blanks_are_copied_and_integers_rounded(scene, rng):
    noisy, _ = stack_of(scene, rng, "TYXS", T=3, S=4)
    noisy[1, 5:9, 5:9, 0], noisy[2, ..., 1] = np.nan, np.inf
    options = dict(axes="TYXS", joint="TS", **FAST)
    result = nl.denoise(noisy, dtype="same", **options)
    np.testing.assert_array_equal(result[..., 3], noisy[..., 3])
    blank = ~np.isfinite(noisy)
    np.testing.assert_array_equal(~np.isfinite(result), blank)
    whole = np.where(blank, 0, noisy).round().astype(np.int16)[:1]
    rounded = nl.denoise(whole, dtype="same", **options)
    np.testing.assert_array_equal(rounded, nl.denoise(whole, **options).round())


def test_a_mosaic_is_its_four_planes(scene, rng):
    noisy = stack_of(scene, rng, "TYX", T=3)[0][:, :39, :47]
    result = nl.denoise(noisy, joint="T", bayer=True, **FAST)
    np.testing.assert_array_equal(
        result[:, 1::2, ::2], nl.denoise(noisy[:, 1::2, ::2], joint="T", **FAST)
    )


@pytest.mark.usefixtures("short_blocks")
def test_the_same_bits_from_workers_dask_units_and_boxes(movie):
    movie[34, 3, 3] = np.inf
    whole = nl.denoise(movie, joint="T", workers=1, **FAST)
    assert whole[34, 3, 3] == np.inf
    out = zarr.create_array({}, shape=movie.shape, dtype="f4")
    np.testing.assert_array_equal(nl.denoise(movie, joint="T", workers=3, out=out, **FAST), whole)
    lazy = nl.denoise(da.from_array(movie, (7, 16, 48)), joint="T", **FAST)
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), whole)

    plan, some, finished = Plan.of(movie, Settings(joint="T", **FAST)), [99, 2, 30], []
    resumed = np.zeros_like(whole)
    plan.run(movie, resumed, numbers=some, finished=finished.append)
    assert finished == sorted(some) == np.flatnonzero(resumed.any(axis=(1, 2))).tolist()
    np.testing.assert_array_equal(resumed[some], whole[some])
    np.testing.assert_array_equal(plan.block(movie, np.s_[60:70, 1:, :]), whole[60:70, 1:])


@pytest.mark.usefixtures("short_blocks")
def test_the_error_takes_no_step_between_blocks(movie, scene):
    error = nl.denoise(movie, joint="T", **FAST) - scene[:40, :48]
    steps, size = np.diff(error, axis=0).std(axis=(1, 2)), error.std(axis=(1, 2))
    assert steps.max() < 0.35 * size.min()  # Two blocks' errors differ by more than either.
    assert np.abs(np.diff(size)).max() < 0.06 * size.min()


@pytest.mark.usefixtures("short_blocks")
def test_tiles_and_slabs_of_a_volume_leave_no_seam(scene, rng, monkeypatch):
    monkeypatch.setattr(blocks, "VOXELS", 0)
    monkeypatch.setattr(blocks, "_LIMITS", [("YX", 64)])
    truth = np.tile(scene[:24, :64], (12, 1, 2))
    noisy = truth + rng.normal(0, 2, truth.shape)
    plan = Plan.of(noisy, Settings(joint="Z", **FAST))
    assert (plan.chunks, len(plan.units)) == ((1, 24, 64), 24)
    result = nl.denoise(noisy, joint="Z", **FAST)
    lazy = nl.denoise(da.from_array(noisy), joint="Z", **FAST)
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), result)
    error = np.square(result - truth)
    assert error[5:7].mean() < 1.2 * error.mean() < 0.8
    assert error[..., 62:66].mean() < 1.5 * error.mean()


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.tuples(*map(st.integers, [1, 1, 1, 1, 1], [5000, 500, 100, 5000, 5000])),
    st.sampled_from(["T", "Z", "C", "TZ", "ZC", "TZC"]),
)
def test_a_block_is_bounded_whatever_the_stack(shape, joint):
    cut = Blocks.of(Layout.of(shape, "TZCYX"), joint)
    assert cut.voxels <= blocks.VOXELS
    frames = np.diff(cut.edges[0])
    assert "T" not in joint or len(frames) == 1 or frames.min() >= blocks.FADE


def test_a_long_movie_has_blocks_no_larger_than_a_short_one():
    for side in (128, 400, 512, 2048):
        short, long = (Blocks.of(Layout.of((n, side, side)), "T").voxels for n in (300, 3000))
        assert long <= 1.1 * short


def test_batches_hold_every_unit_once_and_keep_blocks_together():
    image = np.broadcast_to(0.0, (2000, 2, 64, 64))
    plan = Plan.of(image, Settings(joint="T", axes="TCYX", noise=1))
    lots = list(plan.batches(1))
    assert sorted(itertools.chain(*lots)) == list(range(4000))
    assert len(lots) == 4


def test_progress_rises_to_its_one_total_and_can_stop_the_run(movie):
    calls = []
    nl.denoise(movie, joint="T", progress=lambda *call: calls.append(call), **FAST)
    done, totals = zip(*calls, strict=True)
    assert list(done) == sorted(done)
    assert set(totals) == {done[-1]}

    def stop(done, total):
        if done:
            calls[:] = [time.monotonic()]
            raise KeyboardInterrupt

    out = np.zeros((3000, 40, 48), np.float32)
    with pytest.raises(KeyboardInterrupt):
        nl.denoise(np.tile(movie, (30, 1, 1)), joint="T", out=out, progress=stop, **FAST)
    assert not out[1000:].any()
