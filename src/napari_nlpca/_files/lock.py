"""Keep two runs from making one result, on file systems with and without locks.

The operating system's lock ends with its process, so it is used wherever it works. Lustre, NFS
without its lock daemon and some FUSE mounts have none. There a run names itself in a file, and
touches that file for as long as it lives.
"""

from __future__ import annotations

import contextlib
import errno
import json
import os
import secrets
import socket
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

import filelock
import psutil

from napari_nlpca._files.errors import FileError

LOCK, OWNER = "lock", "owner"
_TOUCH_SECONDS = 5
#: After this long without a touch, a run is dead. NFS may show a time that is 60 s old.
_DEAD_SECONDS = 120
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL}


def lock(folder: Path, result: Path) -> filelock.BaseFileLock | Claim:
    """Take the lock in `folder`, or say that `result` is being written by another run."""
    if not _has_locks(folder):
        return Claim(folder / OWNER, result)
    held = filelock.FileLock(folder / LOCK, thread_local=False)
    try:
        held.acquire(blocking=False)
    except filelock.Timeout:
        raise FileError(result, "is being written by another run right now.") from None
    return held


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder.parent) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


class Claim:
    """The file `path`, which says that this process is at work. A dead run's is taken over."""

    def __init__(self, path: Path, result: Path) -> None:
        self._path = path
        self._text = json.dumps(_process(os.getpid()) | {"token": secrets.token_hex(8)})
        if not self._create():
            self._remove_dead(result)
            if not self._create():
                raise FileError(result, "is being written by another run right now.")
        self._released = threading.Event()
        threading.Thread(target=self._touch, name="nlpca-claim", daemon=True).start()

    def release(self) -> None:
        """Give it up, if it is still ours."""
        self._released.set()
        with contextlib.suppress(OSError):
            if self._path.read_bytes() == self._text.encode():
                self._path.unlink()

    def _create(self) -> bool:
        try:
            with self._path.open("x") as file:
                file.write(self._text)
        except FileExistsError:
            return False
        return True

    def _touch(self) -> None:
        while not self._released.wait(_TOUCH_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def _remove_dead(self, result: Path) -> None:
        with contextlib.suppress(FileNotFoundError):  # it has just ended
            text = self._path.read_bytes()
            owner = _parsed(text)
            with tempfile.TemporaryFile(dir=self._path.parent) as clock:  # the file server's own
                silence = os.fstat(clock.fileno()).st_mtime - self._path.stat().st_mtime
            if silence < _DEAD_SECONDS and not _has_ended(owner):
                raise FileError(
                    result,
                    f"is being written by process {owner.get('pid', '?')} on "
                    f"{owner.get('host', 'another machine')}. If that run is dead, try again in "
                    f"{_DEAD_SECONDS // 60} minutes, or delete {self._path}.",
                )
            if self._path.read_bytes() == text:
                self._path.unlink()


def _process(pid: int) -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": pid, "begun": psutil.Process(pid).create_time()}


def _parsed(text: bytes) -> dict[str, Any]:
    try:
        owner = json.loads(text)
    except (ValueError, RecursionError):  # perhaps it is being written at this moment
        return {}
    return owner if isinstance(owner, dict) else {}


def _has_ended(owner: dict[str, Any]) -> bool:
    """Whether `owner` was a process of this machine that is no more."""
    if owner.get("host") != socket.gethostname():
        return False
    try:
        process = psutil.Process(owner["pid"])
        reborn = abs(process.create_time() - owner["begun"]) > 2  # another, with the same number
        return bool(reborn or process.status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True
    except (psutil.Error, LookupError, TypeError, ValueError, OverflowError):
        return False
