"""What users' scripts rely on. Names and arguments may be added here, never changed or removed."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

import napari_nlpca as nl
from napari_nlpca import metrics

DENOISE = (
    "method='acva', *, noise=None, axes=None, preset='balanced', strength=1.0, neighbors=0, "
    "joint='', bayer=False, hot_pixels=False, dtype='float32'"
)
CLUSTER = "*, noise=None, axes=None, max_clusters=None, joint=''"
RUN = "out=None, workers=None, progress=None"

SIGNATURES = {
    nl.denoise: f"(image, {DENOISE}, {RUN})",
    nl.estimate_noise: "(image, *, kind='auto', axes=None, mask=None)",
    nl.calibrate_camera: "(flats, darks)",
    nl.check_residual: "(image, denoised, *, noise=None, axes=None, bayer=False)",
    nl.cluster_labels: f"(image, {CLUSTER}, {RUN})",
    nl.NoiseModel.gaussian: "(sigma)",
    nl.NoiseModel.poisson_gaussian: "(gain, read_noise=0.0, offset=0.0)",
    nl.NoiseModel.variance: "(self, level)",
    nl.NoiseModel.save: "(self, path)",
    nl.NoiseModel.load: "(path)",
    metrics.psnr: "(reference, image, *, data_range)",
    metrics.ssim: "(reference, image, *, data_range)",
    metrics.fsim: "(reference, image, *, data_range)",
}

METHODS = {
    "Acva": ("acva", "patch window step cluster_size iterations merge_threshold rank_margin"),
    "AcPt": (
        "acpt",
        "patch tile views cluster_size iterations merge_threshold rank_margin half_width",
    ),
    "LpgPca": ("lpg-pca", "patch step radius group residual_factor"),
    "LraSvd": ("lra-svd", "patch step radius group back_projection residual_factor"),
    "Bas": ("bas", "patch group step radius iterations feedback residual_factor pid_share"),
}


def test_the_names():
    names = {name for name in nl.__all__ if not hasattr(getattr(nl, name), "citation")}
    assert names == {
        "NoiseModel",
        "calibrate_camera",
        "check_residual",
        "cluster_labels",
        "denoise",
        "estimate_noise",
        "metrics",
    }
    assert set(dir(nl)) == {*nl.__all__, "__version__"} >= set(METHODS)
    assert set(metrics.__all__) == {"fsim", "psnr", "ssim"}
    assert not hasattr(nl, "Method")


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_the_signatures(function):
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    assert str(bare) == SIGNATURES[function]


@pytest.mark.parametrize("title", METHODS)
def test_the_methods_and_their_parameters(title):
    name, parameters = METHODS[title]
    method = getattr(nl, title)(**dict.fromkeys(parameters.split()))
    assert method.name == name
    assert method == getattr(nl, title)()


def test_a_script(tmp_path):
    rng = np.random.default_rng(0)
    clean = np.tile(np.repeat([30.0, 120.0, 60.0, 200.0], 24), (2, 96, 1))
    stack = (2 * rng.poisson(clean) + 100).astype(np.uint16)
    clean = 2 * clean + 100

    model = nl.estimate_noise(stack, kind="poisson-gaussian", axes="TYX")
    assert (model.kind, model.gain) == ("poisson-gaussian", pytest.approx(2, rel=0.1))
    assert model.variance(300) == pytest.approx(model.gain * 300 + model.intercept)
    assert model.description
    model.save(tmp_path / "noise.json")
    assert nl.NoiseModel.load(tmp_path / "noise.json") == model

    result = nl.denoise(stack, nl.Acva(step=32), noise=model, preset="fast", dtype="same")
    assert result.dtype == np.uint16
    before, after = (nl.metrics.psnr(clean, image, data_range=500) for image in (stack, result))
    assert after > before + 10
    check = nl.check_residual(stack, result, noise=model)
    assert (check.verdict, bool(check.advice)) == ("good", True)

    labels = nl.cluster_labels(stack, noise=model, max_clusters=4)
    assert (labels.shape, labels.dtype) == (stack.shape, np.int32)
    assert labels[0, 48, 12] < labels[0, 48, 84]


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        ("nl.__version__", "napari qtpy dask numba"),
        ("nl.denoise([[1, 2], [3, 4]], noise=0)", "napari qtpy dask"),
    ],
)
def test_nothing_heavy_is_imported_before_it_is_needed(script, absent):
    code = f"import sys, napari_nlpca as nl; {script}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(absent.split()) & set(loaded.stdout.split())
