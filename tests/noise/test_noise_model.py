import contextlib
import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_nlpca._noise.model import NoiseModel, cropped, from_dict, is_structured, scaled, to_dict

STORED = Path(__file__).parents[1] / "stored" / "noise-model-v1.json"
rng = np.random.default_rng(0)
CAMERA = dataclasses.replace(
    NoiseModel.poisson_gaussian(1 / 3, np.pi, 100.1),
    offset_map=rng.normal(100, 2, (6, 8)),
    variance_map=rng.gamma(2, 5, (6, 8)),
    clip=(None, 4095),
    description='Zoë\'s "camera"\n',
)
MODELS = [
    NoiseModel.gaussian(1e-30),
    NoiseModel(kind="speckle", contrast=0.52, intercept=0.1, correlation=[[0.1, 1, 0.1]]),
    NoiseModel(kind="curve", curve=(np.sort(rng.random(9)), rng.random(9)), clip=(0, 1)),
    CAMERA,
    NoiseModel.load(STORED.with_stem("noise-model-v2")),
]


def test_variance_follows_the_physics():
    assert NoiseModel.gaussian(3).variance(-7) == 9
    camera = NoiseModel.poisson_gaussian(2, read_noise=3, offset=100)
    np.testing.assert_array_equal(camera.variance([0, 100, 150]), [0, 9, 109])
    assert NoiseModel(kind="speckle", contrast=0.5).variance(10) == 25
    curve = NoiseModel(kind="curve", curve=([0, 10], [1, 3]))
    np.testing.assert_array_equal(curve.variance([-5, 5, 20]), [1, 2, 3])


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)
def test_a_saved_model_loads_back_exactly(tmp_path, model):
    model.save(tmp_path / "model.json")
    loaded = NoiseModel.load(tmp_path / "model.json")
    assert loaded == model
    assert hash(loaded) == hash(model)
    assert to_dict(loaded) == to_dict(model)
    assert [other == model for other in MODELS].count(True) == 1


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.kind)
def test_scaling_multiplies_the_variance(model):
    levels = np.array([0.5, 120, 900])
    np.testing.assert_allclose(scaled(model, 0.25).variance(levels), model.variance(levels) / 4)


def test_one_pixel_of_a_map_tells_models_apart():
    changed = CAMERA.offset_map.copy()
    changed[2, 3] += 1
    other = dataclasses.replace(CAMERA, offset_map=changed)
    assert other != CAMERA
    assert to_dict(other, maps=False) != to_dict(CAMERA, maps=False)
    assert cropped(other, slice(3, 6), slice(8)) == cropped(CAMERA, slice(3, 6), slice(8))


def test_a_model_does_not_share_its_arrays():
    correlation = np.array([[0.5, 1, 0.5]])
    model = NoiseModel(kind="gaussian", intercept=1, correlation=correlation)
    correlation[0, 0] = 0
    assert model.correlation[0, 0] == 0.5
    assert not model.correlation.flags.writeable


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_stored_file_opens_even_after_a_windows_editor(tmp_path, encoding):
    path = tmp_path / "model.json"
    path.write_bytes(STORED.read_text().replace("\n", "\r\n").encode(encoding))
    model = NoiseModel.load(path)
    assert (model.gain, model.read_noise, model.offset, model.clip) == (2, 3, 100, (None, 4095))
    assert model.variance(150) == 109
    assert model.correlation.tolist() == [[0.25, 1, 0.25]]
    assert model.offset_map.tolist() == [[99, 100, 101], [100.5, 100, 99.5]]
    assert model.variance_map.tolist() == [[8, 9, 10], [7, 9, 11]]


def test_version_2_adds_structured_noise_and_adaptation():
    old, new = (NoiseModel.load(STORED.with_stem(f"noise-model-v{n}")) for n in (1, 2))
    assert (old.adaptive, is_structured(old), new.adaptive) == (False, False, True)
    assert new.row_noise.tolist() == [2, 2, 2, 2.5, 3]
    assert new.column_noise.tolist() == [0.5] * 5
    assert (new.ripples.tolist(), new.row_ripples.tolist()) == ([[-0.02, 0.14, 20]], [[0.3, 4]])
    part = cropped(new, slice(1, 3), slice(2, 3))
    assert (part.steady_rows.tolist(), part.steady_columns.tolist()) == ([6.5, -1], [3])
    assert "row_noise=<5>" in repr(new)


def test_a_typed_file_needs_only_the_datasheets_numbers():
    header = {"format": "napari-nlpca noise model", "version": 1}
    typed = {"Kind": "Poisson-Gaussian", "gain": 2, "read noise": 3, "offset": 100}
    assert from_dict(header | typed) == NoiseModel.poisson_gaussian(2, 3, 100)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 3, "colour": 1}, "version 3.*Upgrade"),
        ({"format": "napari-nlpca settings"}, "got 'napari-nlpca settings'"),
        ({"gian": 2}, "'gian'. Did you mean 'gain'"),
        ({"GAIN": 2}, "twice"),
        ({"kind": "poison-gaussian"}, "Did you mean 'poisson-gaussian'"),
        ({"gain": "2"}, "gain must be a number"),
        ({"gain": -2}, "gain must be.*positive"),
        ({"intercept": float("nan")}, "finite"),
        ({"read_noise": 5}, "intercept must be.*here -175; got -191"),
        ({"curve": [[1, 0], [1, 1]]}, "increase"),
        ({"correlation": [[1, 1]]}, "odd"),
        ({"correlation": [[4]]}, "1 in the centre"),
        ({"row_noise": [1, 2]}, "row_noise must be a standard deviation"),
        ({"column_noise": -1}, "not negative"),
        ({"steady_rows": [[1]]}, "steady_rows must be a list"),
        ({"ripples": [[0.1, 5]]}, "ripples must be.*Y and X"),
        ({"row_ripples": [[0.1, 0]]}, "positive amplitude"),
        ({"clip": [5, 1]}, "low below high"),
        ({"offset": None}, "offset and read_noise"),
        ({"offset_map": {"shape": [10**6, 10**6], "data": "AAAAAA=="}}, "does not fit"),
        ({"offset_map": {"shape": [1, 1], "data": "é"}}, "Base64"),
        ({"offset_map": {"shape": [1, 1], "data": "AAAAAA=="}}, "one shape"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, change, cause):
    path = tmp_path / "bad.json"
    path.write_text(json.dumps(json.loads(STORED.read_text()) | change))
    with pytest.raises(ValueError, match=rf"bad\.json.*{cause}"):
        NoiseModel.load(path)


@settings(derandomize=True, deadline=None, max_examples=120, database=None)
@given(
    key=st.sampled_from(sorted(to_dict(CAMERA))),
    value=st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
        lambda inner: (
            st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["shape", "data"]), inner)
        ),
        max_leaves=6,
    ),
)
def test_any_content_is_refused_cleanly_or_survives_a_round_trip(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "model.json"
    path.write_text(json.dumps(to_dict(CAMERA) | {key: value}))
    model = CAMERA
    with contextlib.suppress(ValueError):
        model = NoiseModel.load(path)
    assert from_dict(to_dict(model)) == model


@pytest.mark.parametrize("sigma", [-1, np.nan, np.inf, 1e200, "3", True, None])
def test_a_bad_sigma_is_named(sigma):
    with pytest.raises((TypeError, ValueError), match="sigma must be"):
        NoiseModel.gaussian(sigma)
