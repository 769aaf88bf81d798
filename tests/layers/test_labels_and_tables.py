import csv
import itertools

import numpy as np
import pytest
from napari.layers import Image, Labels, Shapes
from skimage.color import rgb2lab

from napari_nlpca.layers import cluster_layer, mask_layer, measure_layer, merge_clusters


@pytest.fixture(scope="module")
def steps():
    """Eight grey levels in two channels, of which the darkest takes the most room."""
    levels = np.repeat(np.arange(8) * 50.0, [40] + [12] * 7) * np.ones((2, 32, 1))
    return levels * [[[1]], [[2]]] + np.random.default_rng(0).normal(0, 2, levels.shape)


@pytest.mark.parametrize(("sign", "clear"), [(1, 1), (-1, 8)])
def test_colours_are_distinct_and_the_background_is_clear(steps, sign, clear):
    colours = cluster_layer(Image(sign * steps[0]), noise=2).colormap.map(np.arange(1, 9))
    assert list(np.flatnonzero(colours[:, 3] == 0) + 1) == [clear]
    pairs = itertools.combinations(rgb2lab(colours[colours[:, 3] > 0, :3]), 2)
    assert min(np.linalg.norm(a - b) for a, b in pairs) > 30


@pytest.mark.parametrize("stored", [False, True])
def test_merged_features_are_those_of_the_merged_pixels(steps, stored, tmp_path):
    out = tmp_path / "labels.zarr" if stored else None
    labels = cluster_layer([Image(channel) for channel in steps], noise=2, out=out)
    before = np.array(labels.data)
    merge_clusters(labels, [5, 2, 7])
    merged = np.isin(before, [2, 5, 7])
    np.testing.assert_array_equal(labels.data, np.where(merged, 2, before))
    row = labels.features.set_index("index").loc[2]
    assert list(labels.features["index"]) == [1, 2, 3, 4, 6, 8]
    assert (row["size"], row["mean_1"]) == pytest.approx((merged.sum(), steps[1, merged].mean()))
    assert row["spread"] == pytest.approx(steps[:, merged].var(axis=1).mean() ** 0.5)
    with pytest.raises(ValueError, match="two or more of the labels"):
        merge_clusters(labels, [2, 5])


@pytest.mark.parametrize(("axes", "count"), [("ZYX", 2), ("TYX", 4), ("CYX", 2)])
def test_objects_are_connected_in_depth_but_not_in_time(axes, count):
    kinds = np.zeros((2, 6, 6), np.uint8)
    kinds[:, :2, :2], kinds[:, 2:4, 2:4], kinds[:, 4:, 2:4], kinds[:, 0, 5] = 3, 3, 4, 1
    layer = Labels(kinds, axis_labels=tuple(axes), scale=(1, 2, 2), translate=(0, 5, 5))
    np.testing.assert_array_equal(mask_layer(layer, [3, 4]).data, kinds > 2)
    objects = mask_layer(layer, [3, 4], objects=True)
    np.testing.assert_array_equal(np.unique(objects.data), range(count + 1))
    np.testing.assert_array_equal(objects.extent.world, layer.extent.world)


def test_volumes_and_intensities_come_from_the_image_under_the_labels():
    image = np.random.default_rng(0).uniform(0, 9, (2, 3, 8, 8))
    image[1, 0, 2, 3] = np.nan
    place = {"scale": (1, 2000, 0.5, 0.5), "units": ("s", "nm", "um", "um")}
    kinds = np.zeros((1, 3, 4, 4), np.uint8)
    kinds[0, :2, :2], kinds[0, 2, 3, 3] = 7, 9
    labels = Labels(kinds, translate=(1, 0, 1, 1.5), **place)
    table = measure_layer(labels, Image(image, axis_labels=tuple("TZYX"), **place))
    assert table[["time point", "label", "pixels"]].to_numpy().tolist() == [[1, 7, 16], [1, 9, 1]]
    assert (list(table["size"]), set(table["unit"])) == (pytest.approx([8, 0.5]), {"µm³"})
    under = image[1, :2, 2:4, 3:7]
    expected = [f(under) for f in (np.nanmean, np.nanstd, np.nanmin, np.nanmax, np.nansum)]
    assert list(table.loc[0, ["mean", "std", "min", "max", "sum"]]) == pytest.approx(expected)
    assert measure_layer(Labels(np.zeros((8, 8), int)), Image(image)).empty
    outline = measure_layer(Labels(np.ones((8, 8), int)), Image(image[0], axis_labels=tuple("ZYX")))
    assert list(outline["sum"]) == pytest.approx([image[0].sum()])
    with pytest.raises(ValueError, match="pixel for pixel"):
        measure_layer(labels, Image(image))
    with pytest.raises(ValueError, match="Give the images"):
        measure_layer(labels)


def test_shapes_are_measured_in_every_colour():
    image = np.random.default_rng(0).integers(0, 255, (20, 20, 3), np.uint8)
    triangle = Shapes([[[1.5, 1.5], [12.2, 1.5], [1.5, 12.2]]], shape_type="polygon")
    rows, cols = np.mgrid[:20, :20]
    inside = (rows > 1) & (cols > 1) & (rows + cols < 13.7)
    table = measure_layer(triangle, Image(image, rgb=True))
    assert list(table["mean"]) == pytest.approx(image[inside].mean(axis=0))
    assert (list(table["channel"]), set(table["unit"])) == ([0, 1, 2], {"pixel"})


def test_names_stay_text_in_the_file(tmp_path):
    names = ["=1+1", " @SUM(A1)", "-2", "\tx", 'a "b", c\nd', "007", "\N{GREEK SMALL LETTER BETA}"]
    images = [Image(np.full((2, 2), -1.5), name=name) for name in names]
    labels, path = Labels(np.ones((2, 2), int)), tmp_path / "table.csv"
    measure_layer(labels, images, out=path)
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["image"] for row in rows] == [f"'{name}" for name in names[:4]] + names[4:]
    assert {row["mean"] for row in rows} == {-1.5}
    with pytest.raises(FileExistsError):
        measure_layer(labels, images, out=path)
