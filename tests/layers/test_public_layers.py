"""What users' scripts rely on. Names and arguments may be added here, never changed or removed."""

import inspect

import pytest

from napari_nlpca import layers

DENOISE = (
    "method='acva', *, noise=None, axes=None, preset='balanced', strength=1.0, neighbors=0, "
    "bayer=False, hot_pixels=False, dtype='float32'"
)
CLUSTER = "*, noise=None, axes=None, max_clusters=None"
RUN = "out=None, workers=None, progress=None"

SIGNATURES = {
    layers.denoise_layer: f"(layer, {DENOISE}, frame=None, {RUN})",
    layers.cluster_layer: f"(layer, {CLUSTER}, frame=None, {RUN})",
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
