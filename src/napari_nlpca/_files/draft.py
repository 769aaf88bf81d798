"""A result while it is being made.

Until it is whole, the result ``NAME`` lives in the folder ``NAME.unfinished``, as a Zarr array with
one chunk for each frame or tile. Threads and machines can then write their chunks independently,
and no half-written file ever has the result's name: it takes that name in one rename, at the end.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from napari_nlpca._files.catalogue import DRAFT_SUFFIX, kind_of, open_image
from napari_nlpca._files.errors import FileError, in_bytes, writing
from napari_nlpca._files.lazy import FileArray, Key, full_key, selected
from napari_nlpca._files.lock import LOCK, OWNER, lock
from napari_nlpca._files.target import Target
from napari_nlpca._files.units import valid_steps
from napari_nlpca._stacks.tiles import tile_shape

_IMAGE = "image"
_FRAME_AXES = "YX"
_DELETING_THREADS = 8
_TICK = 0.05  # Seconds between reports while a result is completed.


class Pixels(FileArray):
    """The Zarr array at `folder`, read and written with the axes of the target's own array."""

    def __init__(self, target: Target, folder: Path) -> None:
        import zarr

        super().__init__(target.path, target.shape, target.dtype)
        opened: Any = zarr.open_array(folder, mode="r+")  # Array.with_config needs zarr 3.1.6.
        config: Any = {"write_empty_chunks": True}
        self.stored = zarr.Array(zarr.AsyncArray(opened.metadata, opened.store_path, config))
        self._target = target
        self._folder = folder
        self._lock = threading.Lock()  # two writes to parts of one chunk would lose one of them

    def __setitem__(self, key: Any, values: ArrayLike) -> None:
        key = full_key(key, self.shape)
        lengths = [len(along) for along in selected(key, self.shape)]
        kept = [n for n, part in zip(lengths, key, strict=True) if isinstance(part, slice)]
        block = np.broadcast_to(np.asarray(values, self.dtype), kept).reshape(lengths)
        with self._lock, writing(self.path):
            for window, frame in self._frames(key, block):
                self.stored[window] = frame
            for chunk in self._chunks(key):  # on the disk, before any journal says so
                with chunk.open("r+b") as file:
                    os.fsync(file.fileno())

    def has(self, key: Any) -> bool:
        """Whether the chunks of `key` are there. Zarr would read an absent one as zeros."""
        return all(
            c.is_file() and c.stat().st_size for c in self._chunks(full_key(key, self.shape))
        )

    def is_intact(self, key: Any) -> bool:
        """Whether they agree with their checksums too."""
        try:
            return self.has(key) and self[key] is not None
        except FileError:
            return False

    def _chunks(self, key: Key) -> Iterator[Path]:
        """The files that hold what `key` selects."""
        axes, indices = self._target.axes, selected(key, self.shape)
        outer = [axis for axis, letter in enumerate(axes) if letter not in _FRAME_AXES]
        down, across = (
            range(min(span[0], span[-1]) // side, max(span[0], span[-1]) // side + 1)
            if span
            else ()
            for letter, side in zip(_FRAME_AXES, self.stored.chunks[-2:], strict=True)
            for span in [indices[axes.index(letter)]]
        )
        for *at, row, column in itertools.product(*(indices[a] for a in outer), down, across):
            stored = self._target.stored_index(dict(zip(outer, at, strict=True)))
            yield self._folder.joinpath("c", *map(str, (*stored, row, column)))

    def _read(self, key: Key) -> NDArray[Any]:
        block = np.empty([len(along) for along in selected(key, self.shape)], self.dtype)
        for window, frame in self._frames(key, block):
            frame[...] = self.stored[window]
        return block[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]

    def _frames(self, key: Key, block: NDArray[Any]) -> list[tuple[Key, NDArray[Any]]]:
        """Each frame of `block`, which `key` selects, as a view, and where it is stored."""
        inner = [self._target.axes.index(letter) for letter in _FRAME_AXES]
        outer = [axis for axis in range(self.ndim) if axis not in inner]
        indices = selected(key, self.shape)
        window = [slice(indices[a].start, indices[a].stop, indices[a].step) for a in inner]
        frames = block.transpose(*outer, *inner)
        positions = itertools.product(*(indices[axis] for axis in outer))
        return [
            ((*self._target.stored_index(dict(zip(outer, at, strict=True))), *window), frames[i])
            for at, i in zip(positions, np.ndindex(frames.shape[:-2]), strict=True)
        ]


def draft_folder(path: Path) -> Path:
    """Where the result `path` lives until it is whole."""
    return path.with_name(path.name + DRAFT_SUFFIX)


def draft_pixels(target: Target) -> Pixels:
    """The pixels of a draft that another process holds, for a worker to write to."""
    return Pixels(target, draft_folder(target.path) / _IMAGE / "0")


class Draft:
    """The folder in which `target` is made, locked against other runs until it is released."""

    pixels: Pixels

    def __init__(self, target: Target) -> None:
        self.target = target
        self.folder = draft_folder(target.path)
        with writing(target.path):
            self.folder.mkdir(parents=True, exist_ok=True)
            held = {member.name for member in self.folder.iterdir()}
            if self.folder.is_symlink() or (held and not held & {LOCK, OWNER, _IMAGE}):
                raise FileError(self.folder, "is in the way, and is not ours. Move it elsewhere.")
            self._lock: Any = lock(self.folder, target.path)

    def begin(self, tile: Sequence[int] | None = None) -> None:
        """Start with no pixels, dropping whatever an earlier run left. A chunk is one `tile`."""
        with writing(self.target.path):
            self._empty()
            self.check_room()
            self._create(self.folder / _IMAGE / "0", tile)
        self.pixels = draft_pixels(self.target)

    def _create(self, store: Any, tile: Sequence[int] | None) -> Any:
        import zarr
        from zarr.codecs import Crc32cCodec, ZstdCodec

        target = self.target
        is_zarr = target.format == "ome-zarr"
        return zarr.create_array(
            store,
            shape=target.stored_shape,
            dtype=target.dtype,
            chunks=(*[1] * len(target.groups), *(tile or tile_shape(target.frame_shape))),
            compressors=ZstdCodec(level=1, checksum=True) if is_zarr else Crc32cCodec(),
            dimension_names=list(target.stored_axes.lower()),
            zarr_format=3,
        )

    def check_room(self) -> None:
        """Refuse a result that the disk cannot hold."""
        target = self.target
        # Any other format is copied from the draft at the end, so for a while there are two.
        needed = target.nbytes * (1 if target.format == "ome-zarr" else 2)
        free = shutil.disk_usage(self.folder).free
        if needed > free:
            raise FileError(
                target.path,
                f"needs {in_bytes(needed)} of disk for the shape {target.shape}, but only "
                f"{in_bytes(free)} are free. Make room, or choose another disk.",
            )

    def resume(self, tile: Sequence[int] | None = None) -> bool:
        """Take up the pixels that an earlier run left, if there are any of the right kind."""
        try:
            self.pixels = draft_pixels(self.target)
        except Exception:  # zarr raises all sorts of things for a damaged array
            return False
        return bool(self.pixels.stored.metadata == self._create({}, tile).metadata)

    def finish(
        self,
        record: Mapping[str, Any] | None,
        *,
        overwrite: bool = False,
        tick: Callable[[], object] = lambda: None,
        meanwhile: Callable[[], object] = lambda: None,
    ) -> Pixels | None:
        """Give the result its metadata and its name. A Zarr result's pixels are returned.

        `meanwhile` is called while a copy waits for the disk, and may still read the pixels.
        """
        target, stopped = self.target, threading.Event()

        def go_on() -> None:
            if stopped.is_set():
                raise CancelledError

        def complete() -> Path:
            with writing(target.path):
                is_zarr = target.format == "ome-zarr"
                return self._as_zarr(record) if is_zarr else self._as_copy(record, go_on)

        with ThreadPoolExecutor(1, "nlpca-copy") as pool:
            try:
                completed = pool.submit(complete)
                meanwhile()
                while not wait([completed], _TICK).done:
                    tick()
            finally:
                stopped.set()
        whole = completed.result()
        with writing(target.path):
            check_free(target.path, overwrite=overwrite)
            if os.path.lexists(target.path) and (whole.is_dir() or target.path.is_dir()):
                shutil.rmtree(self.folder / "replaced", ignore_errors=True)
                target.path.rename(self.folder / "replaced")  # only a file can replace a file
            whole.replace(target.path)
        self.discard()
        return Pixels(target, target.path / "0") if target.format == "ome-zarr" else None

    def release(self) -> None:
        """Leave the folder for a later run."""
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def discard(self) -> None:
        """Remove the folder."""
        if self._lock is None:  # by now it may be another run's
            return
        with contextlib.suppress(OSError):
            self._empty()
        self.release()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _empty(self) -> None:
        # Files first: they say which pixels are there, and must not outlive them.
        for member in sorted(self.folder.iterdir(), key=Path.is_dir):
            if member.name not in (LOCK, OWNER):
                _remove(member)

    def _as_zarr(self, record: Mapping[str, Any] | None) -> Path:
        from napari_nlpca._files.ome_zarr import write_group

        target, image = self.target, self.folder / _IMAGE
        for stray in image.rglob("*.partial"):  # chunks that zarr was writing when it was killed
            stray.unlink()
        write_group(image, target, self._range, record)
        return image

    def _as_copy(self, record: Mapping[str, Any] | None, tick: Callable[[], object]) -> Path:
        copy, target = self.folder / "copy", self.target
        _remove(copy)
        try:
            if target.format == "dicom":
                from napari_nlpca._files.dicom_writer import write_dicom

                write_dicom(copy, target, self.pixels, record, tick)
            elif target.format == "mrc":
                from napari_nlpca._files.mrc_writer import write_mrc

                write_mrc(copy, target, self.pixels, record, tick)
            else:
                from napari_nlpca._files.tiff_writer import write_tiff

                write_tiff(copy, target, self.pixels.stored, record, tick)
        except BaseException:
            _remove(copy)
            raise
        return copy

    def _range(self, channel: int) -> tuple[float, float]:
        """The lowest and highest value in the middle chunk of a channel."""
        stored = self.pixels.stored
        grid = zip(self.target.stored_axes, stored.cdata_shape, strict=True)
        chunk = np.asarray(stored.blocks[tuple(channel if a == "C" else n // 2 for a, n in grid)])
        finite = chunk[np.isfinite(chunk)]
        return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 1.0)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        # Deleting a chunk waits for the disk or the server, so threads do it several times sooner.
        with ThreadPoolExecutor(_DELETING_THREADS) as pool:
            for frames in path.glob("0/c/*"):
                pool.submit(shutil.rmtree, frames, ignore_errors=True)
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_our_series(folder: Path) -> bool:
    """Whether `folder` holds a DICOM result of ours, and nothing else."""
    try:
        source = open_image(folder)
    except FileError:
        return False
    held = {member for member in folder.iterdir() if member.name != ".DS_Store"}
    return bool(source.dicom_frames and source.record and held == set(source.files))


def check_free(path: Path, *, overwrite: bool) -> None:
    """Refuse to write over anything unasked, and over a folder that is not one image at all."""
    if not os.path.lexists(path):
        return
    if not path.is_file() and kind_of(path) != "zarr" and not _is_our_series(path):
        raise FileError(path, "exists, and is no image file or Zarr store. Choose another name.")
    if not overwrite:
        raise FileError(path, "exists already. Choose another name, or remove it.")


def create_zarr(
    path: str | os.PathLike[str],
    shape: Sequence[int],
    dtype: DTypeLike,
    axes: str,
    *,
    scale: Sequence[float] | None = None,
    units: Sequence[object] | None = None,
    channel_names: Sequence[str] = (),
) -> Draft:
    """Begin an OME-Zarr store: assign to its ``pixels``, then ``finish`` or ``discard`` it."""
    sizes = [1.0] * len(axes) if scale is None else scale
    names = [None] * len(axes) if units is None else units
    stated = zip(axes, sizes, names, strict=True)
    steps = valid_steps(**{a: (size, unit) for a, size, unit in stated if a in "TZYX"})
    target = Target(
        Path(path), "ome-zarr", tuple(shape), np.dtype(dtype), axes, steps, tuple(channel_names)
    )
    check_free(target.path, overwrite=False)
    draft = Draft(target)
    try:
        draft.begin()
    except BaseException:
        draft.discard()
        raise
    return draft
