import dataclasses
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from scipy.cluster import hierarchy

import napari_nlpca as nl
from napari_nlpca._labels import tiles as label_tiles
from napari_nlpca._labels.run import DEFAULT_CLUSTERS, find_clusters
from napari_nlpca._labels.tree import Tree
from napari_nlpca._samples import fluorescence
from napari_nlpca._stacks import tiles

Y, X = np.indices((144, 144))
BANDS = X // 48
QUADRANTS = 2 * (Y // 72) + X // 72


def noisy(clean, seed=0):
    return np.random.default_rng(seed).normal(clean, 1)


def textures(amplitude=2):
    down, across = (np.where(place % 4 < 2, 1, -1) for place in (X, Y))
    return amplitude * np.choose(QUADRANTS, [0, down, across, down * across])


def main_labels(labels, regions):
    """Each region's commonest label, and the share of all pixels that carry their region's."""
    main = np.array([np.bincount(labels[regions == r]).argmax() for r in range(regions.max() + 1)])
    return main.tolist(), np.mean(labels == main[regions])


def agreement(first, second):
    return np.mean(np.asarray(first) == np.asarray(second))


@pytest.fixture(scope="module")
def cell():
    return fluorescence()[0][0][:3, 40:200, 60:220], nl.NoiseModel.poisson_gaussian(2, 3, 100)


@pytest.mark.parametrize("noise", [1, None])
def test_flat_regions_get_one_label_each_in_order_of_brightness(noise):
    labels = nl.cluster_labels(noisy(np.choose(BANDS, [5, 0, 10])), noise=noise)
    (middle, dark, bright), share = main_labels(labels, BANDS)
    assert labels.dtype == np.int32
    assert dark < middle < bright
    assert share > 0.9


def test_regions_closer_than_the_noise_of_a_pixel_are_told_apart():
    main, share = main_labels(nl.cluster_labels(noisy(0.9 * BANDS), noise=1), BANDS)
    assert len(set(main)) == 3
    assert share > 0.85


def test_textures_of_equal_mean_get_one_label_each_whatever_their_phase():
    labels = nl.cluster_labels(noisy(textures()), noise=1, max_clusters=4)
    main, share = main_labels(labels, QUADRANTS)
    assert sorted(main) == [1, 2, 3, 4]
    assert share > 0.93


def test_labels_lie_on_the_structure_and_not_beside_it():
    disc = np.hypot(Y - 60, X - 81) < 20
    found = sum(
        nl.cluster_labels(noisy(8 * disc, n), noise=1, max_clusters=2) - 1 for n in range(8)
    )
    np.testing.assert_allclose(ndimage.center_of_mass(found), (60, 81), atol=0.25)


def test_a_few_spots_in_a_large_background_are_found():
    spots = np.zeros((400, 400))
    spots[50::100, 50::100] = 150
    labels = nl.cluster_labels(noisy(ndimage.gaussian_filter(spots, 1.5)), noise=1)
    assert np.mean(labels == 1) > 0.98
    assert labels[spots > 0].min() > 1


def test_hot_pixels_do_not_take_the_labels():
    image = noisy(5 * BANDS)
    image[20::50, 20::50], image[40, 100] = 65535, 1e30
    main, share = main_labels(nl.cluster_labels(image, noise=1), BANDS)
    assert len(set(main)) == 3
    assert share > 0.88


def test_flat_shapes_without_noise_are_not_taken_for_padding():
    labels = nl.cluster_labels((50 + 50 * BANDS).astype(np.uint8), max_clusters=3)
    assert labels[72, 24::48].tolist() == [1, 2, 3]


@pytest.mark.parametrize("side", [24, 200])
def test_pure_noise_is_one_cluster(side):
    assert find_clusters(noisy(np.zeros((side, side))), noise=1).most == 1


def test_correlated_noise_does_not_shatter_a_region():
    blur = np.outer([1, 2, 1], [1, 3, 4, 3, 1])
    blur = blur / np.linalg.norm(blur)
    image = 5 * BANDS + ndimage.convolve(noisy(np.zeros(BANDS.shape)), blur, mode="wrap")
    white = nl.NoiseModel.gaussian(1)
    model = dataclasses.replace(white, correlation=signal.correlate(blur, blur))
    assert main_labels(nl.cluster_labels(image, noise=model), BANDS)[1] > 0.88
    assert main_labels(nl.cluster_labels(image, noise=white), BANDS)[1] < 0.8


def test_photon_noise_does_not_shatter_a_bright_region():
    image = 3 * np.random.default_rng(0).poisson(np.choose(BANDS, [5, 20, 200])) + 100
    labels = nl.cluster_labels(image, noise=nl.NoiseModel.poisson_gaussian(3, offset=100))
    main, share = main_labels(labels, BANDS)
    assert len(set(main)) == 3
    assert share > 0.88


def test_a_cameras_fixed_pattern_is_no_texture():
    offsets = 100 + textures(5).astype(np.float32)
    model = dataclasses.replace(
        nl.NoiseModel.gaussian(1), offset=100, read_noise=1, offset_map=offsets
    )
    assert find_clusters(noisy(offsets), noise=model).most == 1


def test_a_label_means_the_same_in_every_frame():
    regions = np.stack([BANDS, BANDS.T[::-1], np.minimum(BANDS, 1), np.full_like(BANDS, 2)])
    main, share = main_labels(nl.cluster_labels(noisy(5 * regions), noise=1), regions)
    assert main == sorted(set(main))
    assert share > 0.93


def test_features_describe_the_pixels_under_each_label(cell):
    image, model = cell
    clusters = find_clusters(image, noise=model)
    features, index = clusters.features, np.arange(1, DEFAULT_CLUSTERS + 1)
    assert list(features) == ["index", "size", "mean", "spread", "rank"]
    np.testing.assert_array_equal(features["index"], index)
    np.testing.assert_array_equal(features["size"], np.bincount(clusters.labels.ravel())[1:])
    under = [image[clusters.labels == label] for label in index]
    np.testing.assert_allclose(features["mean"], [pixels.mean() for pixels in under])
    np.testing.assert_allclose(features["spread"], [pixels.std() for pixels in under])
    assert (np.diff(features["mean"]) > 0).all()
    np.testing.assert_allclose(clusters.mean_patches[:, 3, 3], features["mean"], rtol=0.15)


def test_rank_and_mean_patch_show_the_texture():
    waves = 3 * np.cos(80 * np.pi * X / X.max())  # Mirroring at the border continues it.
    clusters = find_clusters(noisy(np.stack([0 * waves, 20 + waves])), noise=1, max_clusters=2)
    assert clusters.features["rank"].tolist() == [0, 2]  # A sine and a cosine.
    flat, striped = clusters.mean_patches
    assert flat.std() < 0.1
    assert striped.std(axis=1).mean() > 1.7
    assert striped.std(axis=0).mean() < 0.3


def test_merging_gives_what_max_clusters_gives_and_only_joins(cell):
    image, model = cell
    clusters = find_clusters(image, noise=model)
    for count in (1, 3, 30):
        labels = nl.cluster_labels(image, noise=model, max_clusters=count)
        assert np.unique(labels).tolist() == list(range(1, count + 1))
        np.testing.assert_array_equal(clusters.merged(count).labels, labels)
        np.testing.assert_array_equal(clusters.merged(count).lazy_labels.compute(), labels)
    pairs = np.stack([clusters.merged(30).labels.ravel(), clusters.labels.ravel()])
    assert np.unique(pairs, axis=1).shape[1] == 30
    assert clusters.merged(10**6).count == clusters.most <= 200


def test_the_tree_is_wards():
    sizes = np.tile([1.0, 4.0, 9.0], 8)
    tree = Tree.grow(noisy(np.zeros((24, 2, 7, 7))), sizes)
    repeated = np.repeat(np.arange(24), np.sqrt(sizes).astype(int))
    linkage = hierarchy.ward(tree.signatures[repeated])
    for count in (2, 5, 11):
        flat = hierarchy.fcluster(linkage, count, "maxclust")
        expected = {frozenset(repeated[flat == group]) for group in set(flat)}
        assert {frozenset(members) for members in tree.cut(count)} == expected


def test_labels_do_not_depend_on_workers_and_the_input_is_untouched(cell):
    image, model = cell[0].astype(np.float64), cell[1]
    image[0, :5] = np.nan
    image.flags.writeable = False
    one, three = (nl.cluster_labels(image, noise=model, workers=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize(("factor", "offset"), [(1e-12, 0), (257, -1000), (1, 1e9), (1e100, 0)])
def test_units_do_not_matter(factor, offset):
    image = noisy(5 * BANDS + textures())
    moved = nl.cluster_labels(image * factor + offset, noise=factor, max_clusters=12)
    assert agreement(moved, nl.cluster_labels(image, noise=1, max_clusters=12)) > 0.99


@pytest.mark.parametrize("noise", [0, 1e-9, None])
def test_an_image_without_noise_is_labelled_too(noise):
    labels = nl.cluster_labels(1e-3 * (X + 0.01 * Y), noise=noise)
    assert np.unique(labels).tolist() == list(range(1, DEFAULT_CLUSTERS + 1))
    assert (np.diff(labels[:, 4:-4], axis=1) >= 0).all()


def test_blank_pixels_get_zero_and_disturb_no_neighbour():
    stack = noisy(np.stack([100 + 5 * (X >= 72)] * 3))
    blank = np.zeros(stack.shape, bool)
    blank[0, 30], blank[0, 90, 20], blank[1, :, :12], blank[2] = True, True, True, True
    stack[blank] = 0
    stack[0, 30], stack[0, 90, 20] = np.nan, np.inf
    clusters = find_clusters(stack, noise=1)
    np.testing.assert_array_equal(clusters.labels == 0, blank)
    left = clusters.labels[:, :, :68][~blank[:, :, :68]]
    assert np.bincount(left).max() > 0.999 * left.size
    assert clusters.features["mean"][np.bincount(left).argmax() - 1] == pytest.approx(100, abs=0.05)


@pytest.mark.parametrize("out", [None, np.ones((2, 20, 20), np.int32)])
def test_a_blank_image_has_no_clusters(out):
    clusters = find_clusters(np.full((2, 20, 20), np.nan), noise=1, out=out).merged(3)
    np.testing.assert_array_equal(clusters.labels, np.zeros((2, 20, 20), np.int32), strict=True)
    assert clusters.count == len(clusters.features["index"]) == len(clusters.mean_patches) == 0


def test_one_live_frame_among_many_blank_ones_is_found():
    stack = np.zeros((300, 24, 24))
    stack[211] = noisy(9.0 * (X[:24, :24] >= 12))
    labels = nl.cluster_labels(stack, noise=1, max_clusters=2)
    assert np.flatnonzero(labels.any(axis=(1, 2))).tolist() == [211]
    assert labels[211, 12, [0, -1]].tolist() == [1, 2]


def test_channels_are_clustered_together_each_with_its_own_noise():
    channels = [noisy(5 * (X >= 72)), 20 * noisy(5 * (Y >= 72), seed=1), 0 * X]
    clusters = find_clusters(np.stack(channels), axes="CYX", noise=[1, 20, 0], max_clusters=4)
    main, share = main_labels(clusters.labels, QUADRANTS)
    assert main == [1, 2, 3, 4]
    assert share > 0.93
    np.testing.assert_allclose(clusters.features["mean_1"], [0, 0, 100, 100], atol=5)


def test_colours_of_equal_brightness_differ_and_alpha_is_ignored():
    rgb = noisy(6 * np.eye(3)[BANDS])
    labels = nl.cluster_labels(rgb, noise=1, max_clusters=3)
    assert sorted(main_labels(labels, BANDS)[0]) == [1, 2, 3]
    rgba = np.dstack([rgb, 50 * textures()])
    np.testing.assert_array_equal(nl.cluster_labels(rgba, noise=1, max_clusters=3), labels)


def test_the_order_of_axes_does_not_matter(cell):
    image, model = cell
    np.testing.assert_array_equal(
        nl.cluster_labels(image.T[:, None], axes="XCYT", noise=model).T,
        nl.cluster_labels(image, noise=model),
    )


def test_tiles_leave_no_seam(cell, monkeypatch):
    image, model = cell[0][0], cell[1]
    whole = label_tiles.Tiles(image, label_tiles.Layout.of(image.shape), [model])
    expected = whole.read(whole.units[0]).stable
    monkeypatch.setattr(tiles, "WHOLE", 64**2)
    monkeypatch.setattr(tiles, "TILE", 64)
    cut = label_tiles.Tiles(image, label_tiles.Layout.of(image.shape), [model])
    assert len(cut.units) == 9
    for unit in cut.units:
        rows, cols = (slice(span.start, span.stop + 6) for span in (unit.rows, unit.cols))
        np.testing.assert_array_equal(cut.read(unit).stable, expected[:, rows, cols])
    assert main_labels(nl.cluster_labels(noisy(5 * BANDS), noise=1), BANDS)[1] > 0.9


def test_streaming_from_dask_to_zarr_gives_the_same_labels(cell, tmp_path):
    image, model = cell
    out = zarr.create_array(tmp_path / "labels", shape=image.shape, dtype="int32")
    streamed = find_clusters(da.from_array(image, (1, -1, -1)), noise=model, out=out)
    held = find_clusters(image, noise=model)
    assert streamed.labels is out
    np.testing.assert_array_equal(out[:], held.labels)
    np.testing.assert_array_equal(streamed.merged(3).labels.compute(), held.merged(3).labels)
    assert streamed.merged(50).count == DEFAULT_CLUSTERS


def test_memory_does_not_grow_with_a_streamed_stack():
    frame = noisy(5 * BANDS)[:64]

    def peak(frames):
        out = np.empty((frames, *frame.shape), np.int32)
        tracemalloc.start()
        try:
            nl.cluster_labels(np.broadcast_to(frame, out.shape), noise=1, out=out, workers=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(256) < 1.1 * peak(64)


@pytest.mark.parametrize("streamed", [False, True])
def test_progress_rises_to_its_total_and_can_stop_the_work(cell, streamed):
    image, model = cell
    calls, out = [], np.zeros(image.shape, np.int32) if streamed else None
    nl.cluster_labels(image, noise=model, out=out, progress=lambda *call: calls.append(call))
    assert calls == sorted(calls)
    assert {total for _, total in calls} == {calls[-1][0]}

    def cancel(done, total):
        if done:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        nl.cluster_labels(image, noise=model, out=out, progress=cancel)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(1, 20), min_size=2, max_size=3),
    st.sampled_from(["uint8", ">i2", "float16", "float64"]),
    st.integers(1, 9),
)
def test_any_shape_and_type_gives_labels_without_gaps(shape, dtype, most):
    image = np.random.default_rng(0).uniform(0, 200, shape).astype(dtype)
    labels = nl.cluster_labels(image, noise=3, axes="TYX"[-len(shape) :], max_clusters=most)
    found = np.unique(labels[labels > 0])
    assert labels.shape == image.shape
    assert found.tolist() == list(range(1, len(found) + 1))
    assert len(found) <= most
    assert (np.diff([image[labels == n].mean(dtype=float) for n in found]) > -1e-9).all()


INTEGERS = np.arange(400, dtype=np.int32).reshape(20, 20)


@pytest.mark.parametrize(
    ("image", "keywords", "error", "cause"),
    [
        (INTEGERS, {"max_clusters": 0}, ValueError, "max_clusters .* got 0"),
        (INTEGERS, {"max_clusters": 2.5}, TypeError, "max_clusters .* got 2.5"),
        (INTEGERS, {"noise": -1}, ValueError, "sigma"),
        (INTEGERS > 5, {}, TypeError, "boolean"),
        (INTEGERS, {"out": INTEGERS}, ValueError, "never changed"),
        (INTEGERS[None], {"axes": "CYX", "out": INTEGERS}, ValueError, "never changed"),
        (INTEGERS, {"out": np.zeros((5, 5), np.int32)}, ValueError, r"got \(5, 5\)"),
        (INTEGERS, {"out": np.zeros((20, 20), np.uint8)}, TypeError, "int32"),
        (np.zeros((65, 8, 8)), {"axes": "CYX"}, ValueError, "at most 64 channels"),
        (np.broadcast_to(0.0, (10**6, 2048, 2048)), {}, MemoryError, "Zarr"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(image, keywords, error, cause):
    with pytest.raises(error, match=cause):
        nl.cluster_labels(image, **keywords)


def test_labels_are_continuous_along_a_joint_z(rng):
    z, y, x = np.indices((14, 48, 48))
    ball = np.hypot(np.hypot(y - 24, x - 24), 2 * (z - 7)) < 17
    volume = rng.normal(100 + 8 * ball, 5)
    alone, joint = (nl.cluster_labels(volume, noise=5, max_clusters=3, joint=j) for j in ("", "Z"))

    def flickers(labels):
        return np.mean((labels[1:-1] != labels[2:]) & (labels[2:] == labels[:-2]))

    assert flickers(joint) < flickers(alone) / 3
    assert (joint[7, 24, 24], joint[7, 2, 2]) == (joint.max(), 1)
    out = np.zeros_like(joint)
    nl.cluster_labels(volume, noise=5, max_clusters=3, joint="Z", out=out, workers=3)
    np.testing.assert_array_equal(out, joint)


def test_noise_that_changes_with_place_is_no_texture(rng):
    image = rng.normal(100, np.linspace(3, 15, 160), (160, 160))
    assert nl.cluster_labels(image).max() == 1 < nl.cluster_labels(image, noise=6).max()
