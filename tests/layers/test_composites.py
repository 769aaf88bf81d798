"""Channels as layers, and how their results are shown."""

import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Shapes
from napari.layers.utils.stack_utils import stack_to_images

import napari_nlpca as nl
from napari_nlpca.layers import (
    cluster_layer,
    denoise_channels,
    denoise_layer,
    merge_clusters,
    open_layers,
    save_layers,
    settings_of,
    show_results,
    wipe_layers,
)
from napari_nlpca.layers._axes import find_axes
from napari_nlpca.layers._channels import channels_of

QUICK = {"noise": 6.0, "preset": "fast"}


@pytest.fixture
def stack():
    photons = 30 + 60 * (np.arange(40) // 10 % 2) * np.ones((2, 3, 32, 1))
    return np.random.default_rng(0).poisson(photons).astype(np.uint16)


@pytest.fixture
def viewer(stack):
    viewer = ViewerModel()
    viewer.add_image(stack, channel_axis=0, name=["DNA", "actin"])
    return viewer


def listed(viewer):
    """The layers from the lowest up, the hidden ones in brackets."""
    names = [layer.name.replace(" denoised (ACVA) fast", "'") for layer in viewer.layers]
    return [n if layer.visible else f"[{n}]" for n, layer in zip(names, viewer.layers, strict=True)]


@pytest.mark.parametrize("joint", ["", "C"])
def test_channel_layers_are_denoised_as_the_channels_of_an_array(stack, joint):
    layers = [Image(stack[0]), Image(da.from_array(stack[1] * 2.0))]
    results = denoise_channels(layers, noise=[6, 12], preset="fast", joint=joint)
    whole = np.stack([stack[0], stack[1] * 2.0])
    expected = nl.denoise(whole, axes="CTYX", noise=[6, 12], preset="fast", joint=joint)
    np.testing.assert_array_equal([result.data for result in results], expected)
    again = denoise_channels(layers, **settings_of(results))
    np.testing.assert_array_equal([result.data for result in again], expected)
    labels = cluster_layer(layers, noise=[6, 12])
    np.testing.assert_array_equal(labels.data, nl.cluster_labels(whole, axes="CTYX", noise=[6, 12]))


def test_layers_that_are_no_channels_are_refused(stack):
    with pytest.raises(ValueError, match="differ in shape, scale or position"):
        denoise_channels([Image(stack[0]), Image(stack[1], translate=(0, 0, 1))])
    with pytest.raises(ValueError, match="channels of their own"):
        denoise_channels([Image(stack), Image(stack)], axes="CTYX")
    with pytest.raises(ValueError, match="empty"):
        denoise_channels([])
    with pytest.raises(ValueError, match="no record"):
        settings_of(Image(stack))


def test_a_reopened_result_gives_its_settings(stack, tmp_path):
    source = Image(stack[0])
    result = denoise_layer(source, nl.Acva(patch=6), preset="fast", strength=1.5, joint="Z")
    assert result.metadata["axes"] == "ZYX"
    (reopened,) = open_layers(*save_layers(result, tmp_path / "result.ome.tif"))
    settings = settings_of(reopened)
    assert (settings["method"], settings["noise"]) == (nl.Acva(patch=6), None)
    np.testing.assert_array_equal(denoise_layer(source, **settings).data, result.data)


def test_a_composite_is_told_from_images_that_only_have_one_size(viewer, stack, tmp_path):
    first = list(viewer.layers)
    viewer.add_image(stack[0] > 50, blending="additive")  # a mask
    lone = viewer.add_image(stack[0])
    elsewhere = viewer.add_image(stack[0], blending="additive", translate=(0, 5, 0))
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "CZYX"})
    opened = [[viewer.add_layer(x) for x in open_layers(tmp_path / "a.ome.tif")] for _ in range(2)]
    for group in (first, [lone], [elsewhere], *opened):
        assert [channels_of(layer, viewer.layers) for layer in group] == [group] * len(group)


def test_split_channels_keep_their_axes(stack, tmp_path):
    parts = stack_to_images(Image(stack, metadata={"axes": "CZYX"}), 0)
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "ZCYX"})
    npe2.PluginManager.instance().discover()
    parts += ViewerModel().open(tmp_path / "a.ome.tif", plugin="napari", channel_axis=1)
    assert [find_axes(part).letters for part in parts] == ["ZYX"] * 5


def test_each_result_takes_its_sources_place_until_it_is_removed(viewer):
    sources = list(viewer.layers)
    show_results(viewer, denoise_channels(sources, **QUICK))
    assert listed(viewer) == ["[DNA]", "DNA'", "[actin]", "actin'"]
    assert [r.blending for r in viewer.layers[1::2]] == [s.blending for s in sources]
    viewer.layers[3].contrast_limits = 5, 55
    show_results(viewer, denoise_layer(sources[1], strength=2, **QUICK))
    assert viewer.layers[3].contrast_limits == [5, 55]
    assert listed(viewer)[2:] == ["[actin]", "actin' \xd72", "[actin']"]
    del viewer.layers[3]
    assert listed(viewer)[2:] == ["[actin]", "actin'"]
    del viewer.layers[3]
    viewer.layers[1].visible = False  # that channel is switched off
    show_results(viewer, denoise_channels(sources, hot_pixels=True, **QUICK))
    assert [layer.visible for layer in viewer.layers] == [False, False, False, False, True]
    assert viewer.layers[1].name == "DNA denoised (ACVA) hot pixels removed fast"


def test_a_part_covers_the_composite_only_where_it_lies(viewer, stack):
    sources, region = list(viewer.layers), Shapes([[[4, 6], [27, 33]]], name="box")
    parts = denoise_channels(sources, frame=range(1, 3), region=region, **QUICK)
    show_results(viewer, parts)
    assert list(viewer.layers) == sources + parts
    assert all(layer.visible for layer in viewer.layers)
    assert [part.blending for part in parts] == ["translucent_no_depth", "additive"]
    assert parts[1].data_to_world((0, 0, 0)) == (1, 4, 6)
    expected = nl.denoise(stack[1], **QUICK)[1:, 4:28, 6:34]
    assert np.sqrt(np.mean((parts[1].data - expected) ** 2)) < 0.6

    del viewer.layers[2:]
    show_results(viewer, denoise_layer(sources[1], frame=0, **QUICK))  # it would be added to it
    assert [layer.visible for layer in viewer.layers] == [True, False, True]
    for wrong in (range(0, 4), range(2, 2), range(0, 3, 2)):
        with pytest.raises(ValueError, match="a range in steps of 1"):
            denoise_layer(sources[0], frame=wrong)
    with pytest.raises(ValueError, match="covers no pixel"):
        denoise_layer(sources[0], region=Shapes([[[50, 50], [60, 60]]]))


def test_long_names_end_in_what_differs(stack):
    viewer = ViewerModel()
    names = [f"2024-05-01 plate 7 {well}" for well in ("A1", "B2")]
    show_results(
        viewer, [denoise_layer(viewer.add_image(stack[0, 0], name=n), noise=6) for n in names]
    )
    assert [layer.name for layer in viewer.layers[1::2]] == [
        f"2024-05-01 plate 7 denoised (ACVA) {well}" for well in ("A1", "B2")
    ]


@pytest.mark.parametrize("touch", [None, "paint", "merge", "rename"])
def test_labels_replace_earlier_ones_unless_those_were_touched(viewer, touch):
    show_results(viewer, first := cluster_layer(viewer.layers[0], noise=6))
    if touch == "paint":
        first.paint((0, 3, 3), 99)
    elif touch == "merge":
        merge_clusters(first, [1, 2])
    elif touch == "rename":
        first.name = "mine"
    show_results(viewer, cluster_layer(viewer.layers[1], noise=6))
    show_results(viewer, cluster_layer(viewer.layers[0], noise=6))
    assert (first in viewer.layers, len(viewer.layers)) == (bool(touch), 4 + bool(touch))


def test_a_wipe_is_a_view_of_the_left_part(stack):
    levels = [stack[0], stack[0, :, ::2, ::2]]
    (cover,) = wipe_layers(Image(levels, multiscale=True, blending="additive"), share=0.25)
    assert [level.shape[-1] for level in cover.data] == [10, 5]
    assert np.shares_memory(cover.data[0], stack)
    assert cover.blending == "translucent_no_depth"


def test_the_thumbnail_of_a_colour_result_is_not_white(stack):
    source = Image(np.moveaxis(stack[0], 0, -1).astype(np.uint8), rgb=True)
    result = denoise_layer(source, **QUICK)
    result.refresh()
    assert result.thumbnail[4:-4, :, :3].mean() == pytest.approx(source.data.mean(), rel=0.2)
