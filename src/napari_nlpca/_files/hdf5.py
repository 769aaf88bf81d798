"""HDF5: the data set that is named, that NeXus or DataExchange marks, or each that is an image."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from napari_nlpca._files.errors import FileError, NoImageError, check_block, check_stored
from napari_nlpca._files.hdf5_metadata import described, texts
from napari_nlpca._files.lazy import FileArray, Key, selected
from napari_nlpca._files.source import Source

_SMALLEST_SIDE = 8  # chosen: narrower arrays that nothing marks as images are mostly tables
_LISTED = 5


def open_hdf5(path: Path, inner: str = "/") -> list[Source]:
    """The images at the path `inner`, which is a data set or a group."""
    with _file(path) as file:
        if (node := file.get(inner)) is None:
            held = _listed(_plain_images(file)) or "no images"
            raise FileError(path, f"has no data set {inner}. It holds {held}.")
        if isinstance(node, h5py.Dataset):
            return [_image(path, inner, node)]
        plain = _plain_images(node)
        chosen = dict(_marked(path, node, inner.rstrip("/"))) or plain
        if not chosen:
            raise NoImageError(
                path, f"holds no image in {inner}. To name a data set, write {path.name}:/its/path."
            )
        first, *others = (_image(path, name, data) for name, data in chosen.items())
        if rest := {name: data for name, data in plain.items() if data not in chosen.values()}:
            first = first.noting(
                f"It also holds {_listed(rest)}, left out. To read one, write "
                f"{path.name}:{next(iter(rest))}."
            )
        elif others:
            first = first.noting(
                f"Each of its {len(chosen)} data sets is an image. To read only one, write "
                f"{path.name}:{next(iter(chosen))}."
            )
        return [first, *others]


def _file(path: Path) -> h5py.File:
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers the filters of X-ray detectors
    return h5py.File(path, "r", locking="best-effort")


def _listed(found: dict[str, Any]) -> str:
    return ", ".join([*found][:_LISTED]) + ", ..." * (len(found) > _LISTED)


def _is_array(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and node.ndim > 1 and node.dtype.kind in "uif"


def _plain_images(group: h5py.Group) -> dict[str, h5py.Dataset]:
    found = {}

    def visit(_: str, node: Any) -> None:
        if _is_array(node) and sorted(node.shape)[-2] >= _SMALLEST_SIDE:
            found[node.name] = node

    group.visititems(visit)
    return found


def _marked(path: Path, group: h5py.Group, name: str) -> Iterator[tuple[str, h5py.Dataset]]:
    """DataExchange's projections, and the signals of NeXus: each entry's default, else all."""
    kind = texts(group.attrs.get("NX_class"))
    if kind == ["NXdata"] or name.rpartition("/")[2].startswith("exchange"):
        older = [key for key in group if texts(getattr(group.get(key), "attrs", {}).get("signal"))]
        parts = [key for key in group if key.startswith("data_0")]  # an Eiger's files
        signals = texts(group.attrs.get("signal")) or older[:1] or ["data"]
        for key in [key for key in signals if key in set(group)] or parts:
            if (node := group.get(key)) is None:
                link = getattr(group.get(key, getlink=True), "filename", "another part")
                raise FileError(
                    path, f"is incomplete: {name}/{key} is in {link}, which is missing."
                )
            if _is_array(node):
                yield f"{name}/{key}", node
    elif not name or (kind in (["NXentry"], ["NXsubentry"]) and name.count("/") < 3):
        default = texts(group.attrs.get("default")) if name else []
        for keys in (default, list(group)):
            members = {key: group.get(key) for key in keys}
            found = [
                marked
                for key, member in members.items()
                if isinstance(member, h5py.Group)
                for marked in _marked(path, member, f"{name}/{key}")
            ]
            if found:
                yield from found
                return


def _image(path: Path, name: str, data: h5py.Dataset) -> Source:
    pixels = _DataSet(path, name, data)
    files, remarks = [path, Path(data.file.filename)], []
    if data.external:
        raise FileError(path, f"keeps {name} in raw files outside itself, which are not read.")
    # HDF5 gives a fill value for whatever was never written, or is in a file that is missing.
    if data.is_virtual:
        files += _virtual_files(path, data)
    elif data.chunks:
        chunk = math.prod(data.chunks) * data.dtype.itemsize
        check_block(path, chunk)
        written = data.id.get_num_chunks()
        check_stored(path, pixels.nbytes, written * chunk)
        chunks = math.prod(-(-n // side) for n, side in zip(data.shape, data.chunks, strict=True))
        if written < chunks:
            remarks.append(
                f"Only {written:,} of its {chunks:,} chunks were written; the rest are blank."
            )
        _check_filters(path, data)
    if not data.is_virtual and not data.id.get_storage_size():
        raise FileError(path, f"is incomplete: no pixel of {name} was ever written.")
    distinct = list({file.resolve(): file for file in reversed(files)}.values())[::-1]
    return described(Source(pixels, "", remarks=remarks, files=distinct), name, data)


def _virtual_files(path: Path, data: h5py.Dataset) -> list[Path]:
    files, mapped = [], 0
    for part in data.virtual_sources():
        own = Path(data.file.filename)
        places = [own.parent / part.file_name, own.with_name(Path(part.file_name).name or own.name)]
        if (
            file := own if part.file_name == "." else next(filter(Path.is_file, places), None)
        ) is None:
            raise FileError(path, f"is incomplete: {part.file_name} holds a part, and is missing.")
        with _file(file) as holder:
            _check_filters(path, holder[part.dset_name])
            mapped += holder[part.dset_name].nbytes
        files.append(file)
    check_stored(path, data.nbytes, mapped)
    return files


def _check_filters(path: Path, data: h5py.Dataset) -> None:
    stated = data.id.get_create_plist()
    for number in range(stated.get_nfilters()):
        if not h5py.h5z.filter_avail(code := stated.get_filter(number)[0]):
            raise FileError(
                path, f"is compressed with HDF5's filter {code}. For that: pip install hdf5plugin"
            )


class _DataSet(FileArray):
    def __init__(self, path: Path, name: str, data: h5py.Dataset) -> None:
        super().__init__(path, data.shape or (), data.dtype)
        self._name = name

    def _read(self, key: Key) -> NDArray[Any]:
        # h5py takes no steps backwards.
        indices = selected(key, self.shape)
        rising = [along if along.step > 0 else along[::-1] for along in indices]
        window = tuple(slice(a.start, a.stop, a.step) if a else slice(0, 0) for a in rising)
        with _file(self.path) as file:
            block = file[self._name][window].astype(self.dtype, copy=False)
        turned = (slice(None, None, 1 if along.step > 0 else -1) for along in indices)
        return block[*(t if isinstance(k, slice) else 0 for k, t in zip(key, turned, strict=True))]
