import errno
import os
import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from distributed import LocalCluster
from numpy.testing import assert_array_equal

import napari_nlpca as nl
from napari_nlpca._batch import cluster as joining
from napari_nlpca._batch.resume import Journal
from napari_nlpca._files import open_image
from napari_nlpca._files.draft import Pixels
from napari_nlpca._stacks import blocks


def options(folder):
    return dict(
        threads_per_worker=1,
        host="127.0.0.1",
        # The scheduler's page of status would listen on port 8787, even without a dashboard.
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        local_directory=folder,
        silence_logs=60,
    )


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two worker processes on the loopback interface, in another folder than the command."""
    with (
        pytest.MonkeyPatch.context() as patch,
        LocalCluster(
            n_workers=2, processes=True, **options(tmp_path_factory.mktemp("dask"))
        ) as cluster,
    ):
        patch.setattr(joining, "_TASK_PIXELS", 1)
        for pid in (os.getpid(), *(nanny.pid for nanny in cluster.workers.values())):
            sockets = psutil.Process(pid).net_connections()
            assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        yield cluster


def test_workers_make_the_same_files_as_threads(nlpca, noisy, cluster, monkeypatch):
    noisy("a.tif", "TCYX", (3, 2, 48, 48))
    for t in range(3):
        noisy(f"frames/t{t}.tif", "YX", (40, 48), seed=t)
    command = "denoise a.tif frames --neighbors 1 --preset fast -o"
    nlpca(f"{command} here")
    monkeypatch.setattr("napari_nlpca._stacks.plan.Plan.run", None)  # only workers can run now
    nlpca(f"{command} there --scheduler {cluster.scheduler_address}")
    for name in ("a.ome.tif", "frames.ome.tif"):
        assert Path("there", name).read_bytes() == Path("here", name).read_bytes()


def test_a_joint_run_that_is_stopped_here_ends_there_with_the_same_bits(
    nlpca, noisy, threaded, monkeypatch
):
    monkeypatch.setitem(blocks._LONGEST, "T", 32)
    stack = noisy(shape=(192, 16, 16))
    command = "denoise in.tif -o out.zarr --joint T --noise 10 --preset fast"
    mark = Journal.mark

    def until_within_the_second_block(journal, unit):
        mark(journal, unit)
        if unit == 45:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "mark", until_within_the_second_block)
        nlpca(command, status=130)
    Path("out.zarr.unfinished/image/0/c/30/0/0").unlink()  # where two blocks fade into each other
    assert "45 of 192" in nlpca(f"{command} --scheduler {threaded.scheduler_address}").err
    assert tasks_done(threaded) == [2]
    expected = nl.denoise(stack, joint="T", noise=10, preset="fast")
    assert_array_equal(open_image("out.zarr").data, expected)


def test_a_stack_that_is_spread_is_warned_of_once(nlpca, noisy, cluster):
    noisy(shape=(3, 64, 64))
    command = "denoise in.tif --noise 2 --preset fast -o"
    here = nlpca(f"{command} here.tif").err
    assert here.count("warning: in.tif: ") == 1
    assert here in nlpca(f"{command} there.tif --scheduler {cluster.scheduler_address}").err


def test_single_frames_spread_over_the_workers_whole(nlpca, noisy, cluster, monkeypatch):
    for number in range(6):
        noisy(f"cells/cell{number}.tif", "YX", (64, 64), seed=number)
    tifffile.imwrite("cells/cell4.tif", 5 * tifffile.imread("cells/cell4.tif"))
    command = "denoise cells --separate --noise 10 --preset fast -o"
    here = nlpca(f"{command} here").err.splitlines()
    monkeypatch.setattr("napari_nlpca._stacks.plan.Plan.of", None)  # not even the estimate is here
    before = tasks_done(cluster)
    there = nlpca(f"{command} there --scheduler {cluster.scheduler_address}").err.splitlines()
    assert all(tasks_done(cluster) > before)
    assert sorted(there) == sorted(here)
    assert {line.split(": ")[1] for line in there if "warning" in line} == {"cells/cell4.tif"}
    assert content("there") == content("here")


def content(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def tasks_done(cluster):
    with cluster.get_client() as client:
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    return np.array([counts[address] for address in sorted(counts)])


@pytest.fixture
def threaded(monkeypatch, tmp_path):
    """A cluster of one thread in this process, whose tasks a test can reach into."""
    monkeypatch.setattr(joining, "_RETRY_SECONDS", (0, 0.01))
    monkeypatch.setattr(joining, "_TASK_PIXELS", 1)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **options(tmp_path)) as cluster:
        yield cluster


@pytest.mark.parametrize("inputs", ["a.tif", "a.tif b.tif c.tif"])
@pytest.mark.parametrize("failures", [2, 99])
def test_a_passing_error_is_tried_again(nlpca, noisy, threaded, monkeypatch, inputs, failures):
    stacks = [noisy(name, shape=(2, 8, 8)) for name in inputs.split()]
    store, tries = Pixels.__setitem__, []

    def flaky(pixels, key, values):
        if pixels.path.name == "a.ome.tif" and key[0] == 1:
            tries.append(key)
            if len(tries) <= failures:
                raise OSError(errno.ESTALE, "Stale file handle")
        store(pixels, key, values)

    monkeypatch.setattr(Pixels, "__setitem__", flaky)
    command = f"denoise {inputs} -o out --noise 1 --strength 0"
    said = nlpca(f"{command} --scheduler {threaded.scheduler_address}", status=failures > 2).err
    assert len(tries) == 3
    assert ("error: a.tif: Stale file handle" in said) == (failures > 2)
    assert len(list(Path("out").glob("*.tif"))) == len(stacks) - (failures > 2)


def test_an_adaptive_cluster_sees_enough_quick_frames_to_grow(nlpca, noisy, threaded, monkeypatch):
    noisy(shape=(400, 8, 8))
    wanted = []

    def quick(*_, **__):
        time.sleep(0.05)
        wanted.append(threaded.scheduler.adaptive_target())

    def until_fortieth(_, unit):
        if len(wanted) >= 40:
            raise KeyboardInterrupt

    monkeypatch.setattr("napari_nlpca._stacks.plan.Plan.run", quick)
    monkeypatch.setattr(Journal, "mark", until_fortieth)
    nlpca(f"denoise in.tif -o out --noise 1 --scheduler {threaded.scheduler_address}", status=130)
    assert max(wanted[9:]) >= 3  # 18 s of work or more, and dask asks for a thread for each 5 s


@pytest.mark.parametrize(("share", "at_once"), [(0.1, 2), (0.5, 1), (2, 1)])
def test_a_workers_threads_keep_within_its_memory(
    nlpca, noisy, monkeypatch, tmp_path, share, at_once
):
    noisy(shape=(4, 8, 8))
    running, most = [], []

    def slow(plan, image, pixels, *, numbers, **_):
        running.append(1)
        time.sleep(0.1)
        most.append(len(running))
        running.pop()
        pixels[numbers[0]] = 0

    monkeypatch.setattr("napari_nlpca._stacks.plan.Plan.run", slow)
    monkeypatch.setattr("napari_nlpca._batch.worker.thread_bytes", lambda _: int(share * 6e9))
    two = options(tmp_path) | dict(threads_per_worker=2, memory_limit=6e9)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **two) as cluster:
        nlpca(
            f"denoise in.tif -o out --noise 1 --strength 0 --scheduler {cluster.scheduler_address}"
        )
    assert max(most) == at_once


def test_a_worker_killed_mid_run_changes_nothing(nlpca, noisy, cluster):
    noisy(shape=(60, 64, 64))
    command = "denoise in.tif --noise 10 --preset fast -o"
    nlpca(f"{command} here.zarr")
    journal, over, left = Journal(Path("there.zarr.unfinished")), threading.Event(), []

    def kill():
        while journal.finished().sum() < 4 and not over.is_set():
            time.sleep(0.002)
        left.append((~journal.finished()).sum())
        pid = cluster.workers[0].pid
        assert pid != os.getpid()
        psutil.Process(pid).kill()

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        nlpca(f"{command} there.zarr --scheduler {cluster.scheduler_address}")
    finally:
        over.set()
        killer.join()
    assert left[0] > 0
    assert_array_equal(open_image("there.zarr").data, open_image("here.zarr").data)


def test_a_workers_failure_is_reported_for_its_file(nlpca, noisy, cluster, monkeypatch):
    noisy()
    monkeypatch.setattr(joining, "__version__", "0.0")
    command = f"denoise in.tif -o out.tif --noise 10 --scheduler {cluster.scheduler_address}"
    assert "same version everywhere" in nlpca(command, status=1).err
    assert not list(Path().glob("out*"))


def test_a_scheduler_that_is_not_there(nlpca, noisy, monkeypatch):
    noisy()
    monkeypatch.setattr(joining, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        command = f"denoise in.tif -o out.tif --scheduler 127.0.0.1:{ours.getsockname()[1]}"
        assert "Cannot reach a dask scheduler" in nlpca(command, status=1).err
        assert "Cannot reach" in nlpca(command.replace("127", "foo://127"), status=1).err
        assert "certificates" in nlpca(command.replace("127", "tls://127"), status=1).err
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "pip install distributed" in nlpca(command, status=1).err
