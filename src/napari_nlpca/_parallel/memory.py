"""How much memory this process may take, which in a container or a cluster's job is not all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Bytes that this process can still take without swapping or being killed."""
    import psutil

    used = psutil.Process().memory_info().rss
    left = [limit - used for limit in (*_group_limits(), *_slurm_limits())]
    return max(int(min([psutil.virtual_memory().available, *left])), 0)


def _group_limits() -> Iterator[int]:
    """The limits of this process's control groups on Linux (version 2 or 1), and those above.

    A container sees its own group as the root. A job of SLURM, PBS or systemd is further down.
    """
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in lines:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, file = (
            (_GROUPS / "memory", "memory.limit_in_bytes")
            if controllers
            else (_GROUPS, "memory.max")
        )
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            try:
                yield int((root / level / file).read_text())
            except (OSError, ValueError):  # no such group here, or "max"
                continue


def _slurm_limits() -> Iterator[int]:
    """What SLURM has granted, which some clusters enforce by polling and not with groups."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    if mebibytes := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        yield mebibytes * 2**20
