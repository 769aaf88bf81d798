import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import napari_nlpca as nl
from napari_nlpca._batch.resume import Journal
from napari_nlpca._files import FileError, open_image
from napari_nlpca._files.draft import Draft, Pixels
from napari_nlpca._files.target import Target

STORED = Path(__file__).parents[1] / "stored" / "unfinished-run-v1"
COMMAND = "denoise in.tif -o out.zarr --preset fast --noise 10"


def content(path):
    path = Path(path)
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return {file.relative_to(path): file.read_bytes() for file in files}


@pytest.fixture
def interrupted(nlpca, noisy, monkeypatch):
    """A run of five frames, stopped by Ctrl-C when the third is stored but not yet marked."""
    noisy(shape=(5, 40, 48))
    mark = Journal.mark

    def until_third(journal, unit):
        if unit == 2:
            raise KeyboardInterrupt
        mark(journal, unit)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "mark", until_third)
        assert "the same command continues" in nlpca(COMMAND, status=130).err
    assert not Path("out.zarr").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("how", "suffix"), [("SIGKILL", ".zarr"), ("SIGINT", ".ome.tif")])
def test_a_killed_run_continues_to_the_same_bits(nlpca, noisy, how, suffix):
    noisy(shape=(40, 48, 48))
    command = "denoise in.tif --neighbors 1 --preset fast --workers 1 -o"
    nlpca(f"{command} unbroken{suffix}")
    journal = Journal(Path(f"out{suffix}.unfinished"))
    words = [sys.executable, "-m", "napari_nlpca", *command.split(), f"out{suffix}"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        while journal.finished().sum() < 3 and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(getattr(signal, how))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if how == "SIGINT" else -signal.SIGKILL)
    assert not Path(f"out{suffix}").exists()

    assert "Continuing" in nlpca(f"{command} out{suffix}").err
    assert content(f"out{suffix}") == content(f"unbroken{suffix}")
    assert not list(Path().glob("*.unfinished"))


def test_finished_frames_are_not_made_again(nlpca, interrupted, monkeypatch):
    stored, store = [], Pixels.__setitem__
    monkeypatch.setattr(
        Pixels, "__setitem__", lambda *call: (stored.append(call[1][0]), store(*call))
    )
    assert "2 of 5 frames or tiles were finished" in nlpca(COMMAND).err
    assert stored == [2, 3, 4]


@pytest.mark.parametrize("what", ["input has changed", "strength was 1.0, is 2.0"])
def test_a_change_is_said_and_the_run_starts_afresh(nlpca, noisy, interrupted, what):
    command = COMMAND
    if "input" in what:
        noisy(shape=(5, 40, 48), seed=1)
    else:
        command += " --strength 2"
    assert what in nlpca(command).err
    nlpca(command.replace("out.zarr", "unbroken.zarr"))
    assert content("out.zarr") == content("unbroken.zarr")


def test_a_journal_that_claims_too_much_is_not_believed(nlpca, interrupted):
    Path("out.zarr.unfinished/finished").write_text("11111")
    assert "3 of 5 frames or tiles were finished" in nlpca(COMMAND).err


@pytest.mark.parametrize("lost", ["run.json", "finished", "image/0/zarr.json"])
def test_a_damaged_draft_is_not_trusted(nlpca, interrupted, lost):
    Path("out.zarr.unfinished", lost).write_text("1")
    assert "Continuing" not in nlpca(COMMAND).err
    nlpca(COMMAND.replace("out.zarr", "unbroken.zarr"))
    assert content("out.zarr") == content("unbroken.zarr")


@pytest.mark.parametrize("out", ["out.zarr", "out.tif"])
def test_chunks_that_were_lost_or_damaged_are_made_again(nlpca, noisy, monkeypatch, out):
    stack = noisy(shape=(6, 40, 48))
    command = COMMAND.replace("out.zarr", out)
    with monkeypatch.context() as patch:
        patch.setattr(Draft, "finish", lambda *_, **__: signal.raise_signal(signal.SIGINT))
        nlpca(command, status=130)
    chunks = [Path(f"{out}.unfinished/image/0/c/{t}/0/0") for t in range(6)]
    chunks[0].unlink()
    chunks[1].write_bytes(b"")
    chunks[2].write_bytes(bytes(chunks[2].stat().st_size))
    chunks[3].write_bytes(chunks[3].read_bytes()[:-9])
    said = nlpca(command).err
    assert "2 of 6 frames or tiles were finished" in said
    assert "made again: 4" in said
    assert_array_equal(open_image(out).data, nl.denoise(stack, noise=10, preset="fast"))


def test_a_chunk_that_is_lost_during_the_run_is_made_again(nlpca, noisy, monkeypatch):
    stack, first = noisy(), Path("out.zarr.unfinished/image/0/c/0/0/0")
    monkeypatch.setattr(Journal, "mark", lambda _, unit: unit == 2 and first.unlink())
    assert "made again: 1" in nlpca(COMMAND).err
    assert_array_equal(open_image("out.zarr").data, nl.denoise(stack, noise=10, preset="fast"))


def test_a_chunk_is_on_the_disk_before_the_journal_says_so(nlpca, noisy, monkeypatch):
    noisy()
    synced, safe = set(), []
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino))

    def mark(_, unit):
        safe.append(Path(f"out.zarr.unfinished/image/0/c/{unit}/0/0").stat().st_ino in synced)

    monkeypatch.setattr(Journal, "mark", mark)
    nlpca(COMMAND)
    assert safe == [True] * 3


def test_frames_of_another_version_are_never_mixed_in(nlpca, interrupted):
    state = Path("out.zarr.unfinished/run.json")
    state.write_text(state.read_text().replace(f'"{nl.__version__}"', '"0.1.0"'))
    said = nlpca(COMMAND).err
    assert "afresh, because it was begun by version '0.1.0'" in said
    assert "Continuing" not in said


def test_a_finished_result_of_an_older_version_is_skipped(nlpca):
    np.save("ramp.npy", np.arange(100, 112, dtype="<u2").reshape(2, 2, 3))
    os.utime("ramp.npy", (1e9, 1e9))
    shutil.copy(STORED.with_name("result-v1.ome.tif"), "out.ome.tif")
    shutil.copy(STORED.with_name("noise-model-v1.json"), "noise.json")
    command = "denoise ramp.npy -o out.ome.tif --axes TYX --noise noise.json --strength 0"
    assert "by version 0.1.0" in nlpca(command).out
    assert "joint was '', is 'T'" in nlpca(f"{command} --joint T", status=1).err
    assert "Wrote" in nlpca(f"{command} --overwrite").out
    assert "Skipped" in nlpca(f"{command} --overwrite").out


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=4,
)


def places(node):
    """Each container within a JSON value, with each of its keys."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    return [place for key in keys for place in [(node, key), *places(node[key])]]


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.data())
def test_a_changed_journal_is_read_or_refused_and_never_vouches_for_another_run(tmp_path, data):
    text = (STORED / "run.json").read_text()
    state, true = json.loads(text), json.loads(text)
    holder, key = places(state)[data.draw(st.integers(0, len(places(state)) - 1))]
    holder[key] = data.draw(JSON)
    written = json.dumps(state).encode()
    cut = data.draw(st.none() | st.integers(0, len(written) - 1))
    if cut is not None:
        written = written[:cut] + data.draw(st.binary(max_size=2))
    (tmp_path / "run.json").write_bytes(written)
    (tmp_path / "finished").write_bytes(marks := data.draw(st.binary(max_size=4)))

    journal = Journal(tmp_path)
    assert list(journal.finished()) == [mark == ord("1") for mark in marks]
    if type(state["version"]) is int and state["version"] > 1 and cut is None:
        with pytest.raises(FileError, match="Upgrade"):
            journal.read()
    else:
        same = state == true and cut is None
        assert (journal.obstacle(true["record"], true["chunks"]) is None) == same


def test_a_newer_versions_run_is_left_alone(nlpca, interrupted):
    state = Path("out.zarr.unfinished/run.json")
    state.write_text(json.dumps(json.loads(state.read_text()) | {"version": 2}))
    before = content("out.zarr.unfinished/image")
    assert "Upgrade" in nlpca(COMMAND, status=1).err
    assert content("out.zarr.unfinished/image") == before


def test_an_input_that_changes_during_the_run_gives_no_result(nlpca, noisy, monkeypatch):
    noisy()
    monkeypatch.setattr(Journal, "mark", lambda _, unit: unit == 2 and noisy(seed=1))
    assert "changed while" in nlpca(COMMAND, status=1).err
    assert not list(Path().glob("out*"))


def test_the_stored_unfinished_run_of_version_1_opens(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "a.zarr.unfinished")
    journal = Journal(folder)
    record = journal.read()["record"]
    assert (record["method"], record["run"]["input"]) == ("acva", "ramp")
    assert journal.obstacle(record, (4, 5)) is None
    assert list(journal.finished()) == [True, False]

    ramp = np.arange(40, dtype=np.float32).reshape(2, 4, 5)
    draft = Draft(Target(tmp_path / "a.zarr", "ome-zarr", ramp.shape, ramp.dtype, "TYX"))
    assert draft.resume()
    draft.pixels[1] = ramp[1]
    draft.finish(record)
    assert_array_equal(open_image(tmp_path / "a.zarr").data, ramp)
