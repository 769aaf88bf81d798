import errno
import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from napari_nlpca._files import FileError, create_zarr, lock, open_image

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def begin(request, monkeypatch, tmp_path):
    """Begins a result on a file system without locks."""

    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    return lambda: create_zarr(tmp_path / "a.zarr", (4, 5), "f4", "YX")


@pytest.fixture
def owner(tmp_path):
    (tmp_path / "a.zarr.unfinished").mkdir()
    return tmp_path / "a.zarr.unfinished" / "owner"


def test_one_run_at_a_time_writes(begin, tmp_path):
    draft = begin()
    with pytest.raises(FileError, match=f"by process {os.getpid()} on "):
        begin()
    draft.pixels[...] = 7
    draft.finish(None)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]
    assert np.all(open_image(tmp_path / "a.zarr").data[...] == 7)


def test_a_dead_run_of_this_machine_blocks_nothing(begin, owner):
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as other:
        owner.write_text(json.dumps(lock._process(other.pid)))
        with pytest.raises(FileError, match="is being written"):
            begin()
        other.kill()
    begin().discard()


@pytest.mark.parametrize("text", ['{"host": "node7", "pid": 1, "begun": 0}', "", "[\0"])
def test_another_machines_run_counts_as_dead_once_it_is_silent(begin, owner, text):
    owner.write_text(text)
    with pytest.raises(FileError, match=r"try again in 2 minutes, or delete .*owner"):
        begin()
    os.utime(owner, (time.time() - 130,) * 2)
    begin().discard()


def test_a_living_run_keeps_its_claim_fresh(begin, owner, monkeypatch):
    monkeypatch.setattr(lock, "_TOUCH_SECONDS", 0.005)
    draft, deadline = begin(), time.monotonic() + 20
    os.utime(owner, (0, 0))
    while owner.stat().st_mtime == 0:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    draft.discard()
