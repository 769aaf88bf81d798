"""Tiles, previews, lazy results and the order of work."""

import copy
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr

import napari_nlpca as nl
from napari_nlpca._methods import METHODS
from napari_nlpca._stacks import tiles
from napari_nlpca._stacks.axes import Layout
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.settings import Settings


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("shape", [(1536, 1536), (2048, 2048), (2049, 1201), (9, 300001)])
def test_units_cover_each_pixel_once(shape):
    covered = np.zeros((2, *shape), np.uint8)
    units = tiles.Units(Layout.of(covered.shape))
    for unit in units:
        covered[unit.index] += 1
        assert unit.rows.start % tiles.GRID == unit.cols.start % tiles.GRID == 0
    assert (covered == 1).all()
    assert len(set(units)) == len(units)
    assert units[-1] == units[len(units) - 1 :][0]


@pytest.mark.parametrize("bayer", [False, True])
def test_tiles_of_a_local_method_join_exactly(lopsided, rng, request, bayer):
    image = rng.normal(100, 5, (301, 2, 203))
    model = nl.NoiseModel(
        kind="gaussian",
        intercept=25,
        read_noise=5,
        offset=0,
        offset_map=rng.normal(0, 5, (203, 301)),
    )
    whole = nl.denoise(image, lopsided, noise=model, axes="XTY", bayer=bayer)
    request.getfixturevalue("small_tiles")
    tiled = nl.denoise(image, lopsided, noise=model, axes="XTY", bayer=bayer)
    np.testing.assert_allclose(tiled, whole, atol=0.05)


def test_tiles_leave_no_seam(scene, rng, small_tiles):
    clean = np.tile(scene[:, :64], 4) * 0.3
    error = nl.denoise(clean + rng.normal(0, 20, clean.shape), noise=20, preset="fast") - clean
    steps = np.mean(np.diff(error, axis=1) ** 2, axis=0)
    assert steps[127] < 1.3 * max(steps[63], steps[191])  # the same edge, where no tiles meet


@pytest.mark.parametrize(("method", "neighbors"), [("acva", 1), *((name, 0) for name in METHODS)])
def test_a_preview_is_close_to_the_full_run(scene, rng, method, neighbors):
    image = np.tile(scene[:48], 4) + rng.normal(0, 8, (2, 48, 1024))
    plan = Plan.of(image, Settings(method, preset="fast", noise=8, neighbors=neighbors))
    rows, cols = slice(5, 40), slice(530, 630)
    assert tiles.surroundings(rows, cols, (48, 1024))[1].start > 0
    preview = plan.region(image, (1,), rows, cols)
    assert rms(preview - plan.region(image, (1,))[rows, cols]) < 0.1 * 8


def test_a_preview_of_a_huge_stack_reads_little(lopsided, recorder):
    image = recorder((4000, 30000, 30000))
    plan = Plan.of(image, Settings(lopsided))
    assert 0 < image.pixels_read <= 2**21
    assert plan.models[0].variance(100) == pytest.approx(25, rel=0.1)
    image.pixels_read = 0
    assert plan.region(image, (77,), slice(5200, 5400), slice(-100, None)).shape == (200, 100)
    assert image.pixels_read < 550 * 300


def test_units_computed_anywhere_equal_the_run(lopsided, rng, small_tiles):
    image = rng.normal(100, 5, (3, 150, 200))
    plan = Plan.of(image, Settings(lopsided, neighbors=1))
    out, order = np.zeros(image.shape, np.float32), []

    def finished(number):
        order.append((unit := plan.units[number]).number)
        np.testing.assert_array_equal(
            out[unit.index],
            copy.deepcopy(plan).region(image, unit.frame, unit.rows, unit.cols, workers=1),
        )

    plan.run(image, out, numbers=range(4, 12), workers=3, finished=finished)
    assert order == list(range(4, 12))
    assert not out[0].any()


@pytest.mark.parametrize("shape", [(5, 150, 270), (2, 257, 129)])
def test_lazy_tiles_and_neighbours_equal_the_eager_run(lopsided, rng, small_tiles, shape):
    image = rng.normal(100, 5, shape)
    lazy = nl.denoise(da.from_array(image, chunks=(2, 100, 77)), lopsided, neighbors=2)
    assert isinstance(lazy, da.Array)
    np.testing.assert_array_equal(lazy.compute(), nl.denoise(image, lopsided, neighbors=2))


def test_a_lazy_result_reads_only_what_is_asked_for(lopsided, recorder):
    source = recorder((500, 32, 32))
    image = da.from_array(source, chunks=(1, 32, 32), meta=np.empty((0, 0, 0), "f4"), name=False)
    lazy = nl.denoise(image, lopsided, noise=5, neighbors=1)
    assert source.pixels_read == 0
    assert lazy[250].compute(scheduler="synchronous").std() < 2.5
    assert source.pixels_read == 3 * 32 * 32


def test_lazy_results_with_other_settings_are_not_confused(rng):
    image = da.from_array(rng.normal(100, 5, (16, 16)))
    assert len({nl.denoise(image, noise=sigma).name for sigma in (5, 6, 5)}) == 2


def test_zarr_to_zarr(lopsided, rng, tmp_path):
    image = rng.poisson(50, (5, 40, 30)).astype(np.uint16)
    source = zarr.create_array(tmp_path / "in.zarr", data=image, chunks=(2, 16, 16))
    out = zarr.create_array(tmp_path / "out.zarr", shape=image.shape, dtype="u2", chunks=(3, 9, 9))
    assert nl.denoise(da.from_zarr(source), lopsided, dtype="same", out=out, workers=3) is out
    np.testing.assert_array_equal(out[:], nl.denoise(image, lopsided, dtype="same"))


@pytest.mark.parametrize("neighbors", [0, 2])
def test_memory_does_not_grow_with_the_stack(lopsided, recorder, neighbors):
    class Sink(recorder):
        def __setitem__(self, key, pixels):
            pass

    def peak(frames):
        shape = (frames, 96, 96)
        tracemalloc.start()
        nl.denoise(
            recorder(shape), lopsided, noise=5, neighbors=neighbors, out=Sink(shape), workers=1
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)  # compiles
    assert peak(30) < 1.2 * peak(6)


def test_progress_has_one_total_from_the_estimate_to_the_end(lopsided, rng, no_threads_left):
    calls = []
    nl.denoise(rng.normal(size=(4, 32, 32)), lopsided, progress=lambda *call: calls.append(call))
    assert calls == sorted(calls)
    assert {total for _, total in calls} == {calls[-1][0]}
    assert calls[0][0] == 0


@pytest.mark.parametrize("keywords", [{}, {"neighbors": 1}, {"bayer": True}])
def test_the_number_of_workers_changes_no_bit(scene, rng, keywords):
    image = rng.poisson(scene[:70, :200], (2, 70, 200))
    one, three = (nl.denoise(image, preset="fast", workers=n, **keywords) for n in (1, 3))
    np.testing.assert_array_equal(one, three)
