"""The settings file and the record of a result."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_nlpca as nl
from napari_nlpca._methods import METHODS
from napari_nlpca._methods.base import filled
from napari_nlpca._noise.model import to_dict
from napari_nlpca._stacks.plan import Plan
from napari_nlpca._stacks.record import read_record
from napari_nlpca._stacks.settings import Settings

STORED = Path(__file__).parents[1] / "stored"
HEADER = {"format": "napari-nlpca settings", "version": 1}
CAMERA = nl.NoiseModel.poisson_gaussian(2.0, read_noise=3.0, offset=100.0)
FULL = Settings(
    nl.Acva(step=32),
    preset="best",
    strength=0.8,
    noise=[4.5, CAMERA],
    axes="TCYX",
    neighbors=2,
    bayer=True,
    hot_pixels=True,
    dtype="same",
)


def load(folder, content):
    (folder / "settings.json").write_text(json.dumps(content))
    return Settings.load(folder / "settings.json")


def test_the_stored_settings_file_opens():
    assert Settings.load(STORED / "settings-v1.json") == FULL
    joint = Settings(**FULL.keywords() | {"neighbors": 0, "joint": "ct"})
    assert Settings.load(STORED / "settings-v2.json") == joint


def test_the_stored_record_opens():
    opened = read_record(json.loads((STORED / "record-v1.json").read_text()))
    assert (opened.method.name, opened.method.step, opened.preset) == ("acva", 32, "fast")
    assert (opened.axes, opened.neighbors, opened.noise) == ("TYX", 1, (CAMERA,))
    assert opened.joint == ""
    assert read_record(json.loads((STORED / "record-v2.json").read_text())).joint == "T"


@pytest.mark.parametrize("saved", [FULL, Settings(noise=CAMERA), *map(Settings, METHODS)])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_survive_saving_and_a_windows_editor(tmp_path, saved, encoding):
    path = tmp_path / "settings.json"
    saved.save(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert Settings.load(path) == saved


def test_case_does_not_matter_and_missing_keys_take_their_defaults(tmp_path):
    content = {**HEADER, "Method": "ACVA", "Hot-Pixels": True, "axes": "tzyx", "preset": "Fast"}
    assert load(tmp_path, content) == Settings(hot_pixels=True, axes="TZYX", preset="fast")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ([], "JSON object"),
        (to_dict(CAMERA), "'format' must be 'napari-nlpca settings'"),
        ({**HEADER, "version": "1"}, "whole number"),
        ({**HEADER, "version": 3, "novelty": 1}, "version 3, from a newer napari-nlpca"),
        ({**HEADER, "neighbours": 1}, "Did you mean 'neighbors'"),
        ({**HEADER, "parameters": {"stpe": 8}}, "Did you mean 'step'"),
        ({**HEADER, "parameters": {"step": -8}}, "step must be"),
        ({**HEADER, "joint": "Y"}, "from T, Z, C and S"),
        ({**HEADER, "joint": "ZZ"}, "at most once"),
        ({**HEADER, "joint": True}, "letters of the axes"),
        ({**HEADER, "joint": "T", "neighbors": 1}, "cannot be combined"),
        ({**HEADER, "bayer": True, "Bayer": False}, "twice"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"settings.json.*{cause}"):
        load(tmp_path, content)


KEYS = st.sampled_from([*FULL.to_dict(), "step", "kind", "gain"])
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_content_is_refused_in_words_or_loads_and_saves(tmp_path_factory, content):
    folder = tmp_path_factory.getbasetemp()
    try:
        loaded = load(folder, {**HEADER, **content})
    except ValueError as error:
        message = str(error)
    else:
        assert load(folder, {**HEADER, **loaded.to_dict()}) == loaded
        return
    assert message.startswith("Cannot use")


def test_a_record_repeats_the_result(scene, rng):
    image = rng.poisson(scene[:64, :64], (2, 64, 64))
    record = json.loads(json.dumps(Plan.of(image, Settings(preset="fast", neighbors=1)).record()))
    assert (record["package_version"], record["noise_estimated"]) == (nl.__version__, True)
    assert record["parameters"]["step"] == filled(nl.Acva(), "fast").step
    repeated = nl.denoise(image, **read_record(record).keywords())
    np.testing.assert_array_equal(repeated, nl.denoise(image, preset="fast", neighbors=1))
    with pytest.raises(ValueError, match="newer napari-nlpca"):
        read_record({**record, "version": 3})
