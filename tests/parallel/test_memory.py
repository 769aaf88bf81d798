import os

import psutil
import pytest

from napari_nlpca._parallel import memory

GB = 2**30


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """The limit that is found on a machine with 100 GB free and these files of control groups."""
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    free = psutil.virtual_memory()._replace(available=100 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: free)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def find(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return pytest.approx(memory.available_memory() + psutil.Process().memory_info().rss, 0.05)

    return find


@pytest.mark.parametrize(
    "files",
    [
        {"cgroup": "0::/slurm/job_1/step_0", "slurm/job_1/step_0/memory.max": "max"}
        | {"slurm/job_1/memory.max": 8 * GB, "slurm/memory.max": 50 * GB},
        {"cgroup": "3:cpu:/\n2:memory:/pbs/7", "memory/pbs/7/memory.limit_in_bytes": 8 * GB},
        {"cgroup": "0::/", "memory.max": 8 * GB},
        {"cgroup": "2:memory:/docker/abc", "memory/memory.limit_in_bytes": 8 * GB},
    ],
)
def test_the_limit_of_a_job_or_a_container_is_found(limit, files):
    assert limit(files) == 8 * GB


def test_what_slurm_grants_counts_without_groups(limit, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")  # which means all
    assert limit({}) == 100 * GB
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "2048")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert limit({}) == 8 * GB
