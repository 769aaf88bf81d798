"""What users' scripts rely on. Names and arguments may be added here, never changed or removed."""

import inspect

import pytest

from napari_nlpca import layers

DENOISE = (
    "method='acva', *, noise=None, axes=None, preset='balanced', strength=1.0, neighbors=0, "
    "joint='', bayer=False, hot_pixels=False, dtype='float32'"
)
CLUSTER = "*, noise=None, axes=None, max_clusters=None, joint=''"
RUN = "out=None, workers=None, progress=None"

SIGNATURES = {
    layers.denoise_layer: f"(layer, {DENOISE}, frame=None, region=None, {RUN})",
    layers.cluster_layer: f"(layer, {CLUSTER}, frame=None, region=None, {RUN})",
    layers.denoise_channels: (
        f"(layers, method='acva', *, axes=None, frame=None, region=None, {RUN}, **settings)"
    ),
    layers.settings_of: "(results)",
    layers.show_results: "(viewer, results)",
    layers.wipe_layers: "(layers, *, share=0.5)",
    layers.merge_clusters: "(layer, labels)",
    layers.mask_layer: "(layer, labels, *, objects=False, progress=None)",
    layers.measure_layer: "(regions, images=None, *, out=None, progress=None)",
    layers.open_layers: "(path, *, image=None)",
    layers.save_layers: "(layers, path, *, overwrite=False, progress=None)",
}


def test_the_names():
    assert set(layers.__all__) == {function.__name__ for function in SIGNATURES}


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_the_signatures(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == SIGNATURES[function]
