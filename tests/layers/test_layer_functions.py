import subprocess
import sys

import dask.array as da
import npe2
import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Image, Labels

import napari_nlpca as nl
from napari_nlpca import layers
from napari_nlpca.layers import _run, cluster_layer, denoise_layer
from napari_nlpca.layers._axes import find_axes

GEOMETRY = {
    "scale": (2.5, 0.3, 0.2),
    "translate": (5, -4, 7),
    "rotate": 25,
    "shear": (0, 0, 0.2),
    "affine": [[1, 0, 0, 10], [0, 0.9, 0.3, 2], [0, -0.1, 1.2, 3], [0, 0, 0, 1]],
    "units": ("s", "um", "um"),
    "axis_labels": ("time", "row", "column"),
}


@pytest.fixture
def stack():
    photons = 30 + 60 * (np.arange(56) // 14 % 2) * np.ones((3, 48, 1))
    return np.random.default_rng(0).poisson(photons).astype(np.uint16)


def test_only_the_listed_names_are_public():
    assert [name for name in dir(layers) if name[0] != "_"] == sorted(layers.__all__)


def test_no_qt_is_needed():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['qtpy', 'PyQt6', 'PySide6']))\n"
        "import numpy, napari.layers, napari_nlpca.layers as ours\n"
        "layer = napari.layers.Image(numpy.random.default_rng(0).normal(size=(32, 32)), name='a')\n"
        "print(ours.denoise_layer(layer).name, ours.cluster_layer(layer).name, sep=';')"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert printed.stdout == "a denoised (ACVA);a clusters\n", printed.stderr


@pytest.mark.parametrize("make", [denoise_layer, cluster_layer])
@pytest.mark.parametrize("frame", [None, 2, -2])
def test_the_result_lies_exactly_on_its_source(stack, make, frame):
    source = Image(stack, **GEOMETRY)
    result = make(source, frame=frame)
    first = 0 if frame is None else frame % 3
    for t, y, x in [(0, 0, 0), (0, 47, 0), (0, 9, 55), (1, 5, 5)]:
        expected = source.data_to_world((t + first, y, x))
        np.testing.assert_allclose(result.data_to_world((t, y, x)), expected, atol=1e-9)
    assert (result.units, result.axis_labels) == (source.units, source.axis_labels)
    assert result.data.shape == (3 if frame is None else 1, 48, 56)


def test_the_pixels_and_the_record_are_the_librarys_and_the_source_is_unchanged(stack):
    source = Image(stack, name="cells", metadata={"mine": 1}, colormap="green", gamma=0.5)
    options = {"noise": 7.0, "strength": 1.2, "preset": "fast", "dtype": "same", "neighbors": 1}
    calls = []
    result = denoise_layer(source, nl.Acva(patch=6), **options, progress=lambda *c: calls.append(c))
    expected = nl.denoise(stack, nl.Acva(patch=6), **options)
    np.testing.assert_array_equal(result.data, expected, strict=True)
    record = result.metadata["napari-nlpca"]
    assert (record["method"], record["parameters"]["patch"]) == ("acva", 6)
    assert record["package_version"] == nl.__version__
    assert (result.colormap.name, result.gamma) == ("green", 0.5)
    assert (source.name, source.metadata) == ("cells", {"mine": 1})
    assert calls == sorted(calls)
    assert calls[-1][0] == calls[-1][1]


def test_clusters_have_a_features_table(stack):
    labels = cluster_layer(Image(stack), max_clusters=2)
    np.testing.assert_array_equal(labels.data, nl.cluster_labels(stack, max_clusters=2))
    assert labels.features["size"].tolist() == np.bincount(labels.data.ravel())[1:].tolist()
    assert labels.features["mean"].tolist() == pytest.approx([30, 90], rel=0.15)
    assert {"spread", "rank"} <= set(labels.features)
    assert labels.opacity < 0.5


def test_a_multiscale_or_lazy_layer_is_computed_at_full_resolution(stack):
    for source in (
        Image([stack, stack[:, ::2, ::2]], multiscale=True),
        Image(da.from_array(stack)),
    ):
        result = denoise_layer(source)
        assert isinstance(result.data, np.ndarray)
        np.testing.assert_array_equal(result.data, nl.denoise(stack))
        assert cluster_layer(source).data.shape == stack.shape


def test_a_huge_frame_gets_coarser_levels(stack, monkeypatch, tmp_path):
    monkeypatch.setattr(_run, "PYRAMID_ABOVE", 50)
    monkeypatch.setattr(_run, "_COARSEST", 20)
    result = denoise_layer(Image(stack), out=tmp_path / "out.zarr")
    assert [level.shape[-1] for level in result.data] == [56, 28, 14]
    np.testing.assert_array_equal(result.data[2], nl.denoise(stack)[:, ::4, ::4])


def test_only_an_rgb_layer_is_colour(stack):
    colour = np.moveaxis(stack, 0, -1).astype(np.uint8)
    result = denoise_layer(Image(colour, rgb=True))
    assert (result.rgb, result.contrast_limits) == (True, [0, 255])
    np.testing.assert_array_equal(result.data, nl.denoise(colour, axes="YXS"))
    assert cluster_layer(Image(colour, rgb=True)).data.shape == (48, 56)
    thin = denoise_layer(Image(colour[:4], rgb=False), noise=5)
    assert (thin.rgb, thin.metadata["axes"]) == (False, "TYX")


def test_labels_repeat_along_the_channel_slider(stack):
    two = np.stack([stack, stack * 3], axis=1)
    labels = cluster_layer(Image(two), axes="TCYX")
    for channel in (0, 1):
        np.testing.assert_array_equal(labels.data[:, channel], nl.cluster_labels(two, axes="TCYX"))
    assert denoise_layer(Image(two), axes="TCYX", frame=1).data.shape == (1, 2, 48, 56)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "QZYX"),
        ({"axis_labels": ("Channel", "z", "y", "x")}, "CZYX"),
        ({"axis_labels": ("time", "c", "-2", "-1")}, "TCYX"),
        ({"axis_labels": ("0", "1", "2", "3")}, "QZYX"),
        ({"axis_labels": ("well", "c", "y", "x")}, "QCYX"),
        ({"metadata": {"axes": "zcyx"}}, "ZCYX"),
        ({"metadata": {"axes": ["not", "letters"]}}, "QZYX"),
    ],
)
def test_axes_come_from_the_layer(options, expected):
    assert find_axes(Image(np.zeros((2, 3, 8, 8)), **options)).letters == expected


def test_axes_come_from_the_file_unless_the_layer_no_longer_matches_it(tmp_path):
    data = np.zeros((2, 5, 8, 8), np.uint8)
    tifffile.imwrite(tmp_path / "a.ome.tif", data, metadata={"axes": "CZYX"})
    npe2.PluginManager.instance().discover()
    (layer,) = ViewerModel().open(tmp_path / "a.ome.tif", plugin="napari")
    assert find_axes(layer) == ("CZYX", "as the file says")
    layer.data = data[:, :3]
    assert find_axes(layer) == ("QZYX", "which is a guess")


@pytest.mark.parametrize("make", [denoise_layer, cluster_layer])
def test_bad_arguments_are_refused_with_the_cause(stack, make, tmp_path):
    with pytest.raises(TypeError, match="got the Labels layer 'mask'"):
        make(Labels(stack, name="mask"))
    with pytest.raises(TypeError, match="got ndarray"):
        make(stack)
    with pytest.raises(ValueError, match=r"lengths are \(3,\); got \(3,\)"):
        make(Image(stack), frame=3)
    with pytest.raises(TypeError, match="frame must be a whole number"):
        make(Image(stack), frame=1.5)
    with pytest.raises(TypeError, match="path of a new Zarr store"):
        make(Image(stack), out=np.empty(stack.shape))
    with pytest.raises(ValueError, match="exists"):
        make(Image(stack), out=tmp_path)
    huge = Image(np.broadcast_to(stack[0], (2**28, 48, 56)), contrast_limits=(0, 1))
    with pytest.raises(MemoryError, match=r"out='name\.zarr'"):
        make(huge)
