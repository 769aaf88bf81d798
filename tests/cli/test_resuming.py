import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from napari_nlpca._batch.resume import Journal
from napari_nlpca._files import open_image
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


@pytest.mark.parametrize("lost", ["run.json", "finished", "image/0/zarr.json"])
def test_a_damaged_draft_is_not_trusted(nlpca, interrupted, lost):
    Path("out.zarr.unfinished", lost).write_text("1")
    assert "Continuing" not in nlpca(COMMAND).err
    nlpca(COMMAND.replace("out.zarr", "unbroken.zarr"))
    assert content("out.zarr") == content("unbroken.zarr")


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
