"""Which images a path holds, and which reader opens them.

A file is known by its first bytes, since scanners often give theirs no extension.
"""

from __future__ import annotations

import dataclasses
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from napari_nlpca._files import arrays, numbered
from napari_nlpca._files.errors import FileError, reading
from napari_nlpca._files.source import Source

DRAFT_SUFFIX = ".unfinished"
SUFFIXES = {
    "tiff": (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk"),
    "dicom": (".dcm", ".dicom", ".ima"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali"),
    "npy": (".npy",),
    "picture": (".png", ".jpg", ".jpeg", ".bmp", ".gif"),
    "zarr": (".zarr",),
}
# Images that cannot be read. In a folder they are reported, where other clutter is passed over.
FOREIGN_SUFFIXES = (
    *(".czi", ".nd2", ".lif", ".oib", ".oif", ".oir", ".vsi", ".ims", ".dv", ".zvi"),
    *(".dm3", ".dm4", ".e2e", ".fda", ".nii", ".nii.gz", ".nrrd", ".mha", ".mrc.gz", ".map.gz"),
)
# DICOM comes first: its preamble is free, and may hold a TIFF header.
_SIGNATURES = {
    "dicom": (128, (b"DICM",)),
    "tiff": (0, (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "npy": (0, (b"\x93NUMPY",)),
    "picture": (0, (b"\x89PNG", b"\xff\xd8\xff", b"GIF8")),
    "mrc": (208, (b"MAP ",)),
}


@dataclasses.dataclass(frozen=True)
class Entry:
    """Something that can be opened: a file, a store, or files in a folder that make one stack."""

    path: Path
    name: str
    members: tuple[Path, ...] = ()

    def open(self) -> list[Source]:
        """Its images. There are several in, say, a file of several stage positions."""
        if not self.members:
            return _open_file(self.path)
        with reading(self.path):
            if kind_of(self.members[0]) == "dicom":
                from napari_nlpca._files.dicom import open_dicom

                return [open_dicom(self.path, self.members)]
            return [numbered.open_numbered(self.path, self.members, _open_file)]


def open_image(path: str | os.PathLike[str], *, axes: str | None = None) -> Source:
    """Open the image in a file, a Zarr store, or a folder of slices or numbered frames.

    No pixel is read until ``data`` is indexed, but a truncated file is refused here. Of several
    images, the first is opened and a note says so. `axes` overrides the file's axes.
    """
    entries = find_entries(Path(path))
    first, *others = entries[0].open()
    if others or entries[1:]:
        remark = f"It holds more than one image; this is the first, in {entries[0].name}."
        first = dataclasses.replace(first, remarks=(*first.remarks, remark))
    return first.with_axes(axes)


def kind_of(path: Path) -> str | None:
    """The format of `path`, as a key of `SUFFIXES`, or None."""
    if path.is_dir():
        marked = any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
        return "zarr" if marked else None
    # A pipe or a device would never end. A broken link goes by its name, and is then reported.
    if not path.is_file() and (path.exists() or not path.is_symlink()):
        return None
    try:
        with path.open("rb") as file:
            start = file.read(212)
    except OSError:
        start = b""  # the reader that its name calls for will say why
    for kind, (offset, signatures) in _SIGNATURES.items():
        if start.startswith(signatures, offset):
            return kind
    suffix = path.suffix.lower()
    return next((k for k, known in SUFFIXES.items() if suffix in known and k != "zarr"), None)


def bare_name(path: Path) -> str:
    """The name of `path` without the extensions of image formats."""
    name = Path(os.path.abspath(path)).name  # noqa: PTH100  (a link keeps its own name)
    for suffix in (*(s for known in SUFFIXES.values() for s in known), ".ome"):
        if name.lower().endswith(suffix) and len(name) > len(suffix):
            name = name[: -len(suffix)]
    return name


def find_entries(path: Path, *, separate: bool = False) -> list[Entry]:
    """What there is to open at `path`: at least one entry.

    With `separate`, the files of a folder make no stacks.
    """
    with reading(path):
        path.stat()
        if path.name.endswith(DRAFT_SUFFIX):
            raise FileError(path, "is an unfinished result. Run its command again to finish it.")
        if not path.is_dir() or kind_of(path) == "zarr":
            return [Entry(path, bare_name(path))]
        listed = [p for p in path.iterdir() if not p.name.startswith(".")]
        entries = entries_among(path, listed, separate=separate) + _unconverted(listed)
    if not entries:
        raise FileError(path, "holds no image files. Folders inside it are not searched.")
    return entries


def entries_among(folder: Path, paths: Sequence[Path], *, separate: bool = False) -> list[Entry]:
    """Group the images among `paths`, which are in `folder`, into stacks and single files."""
    groups: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    kinds = {path: kind_of(path) for path in sorted(paths, key=numbered.natural_key)}
    slices = {_naming(path) for path, kind in kinds.items() if kind == "dicom"}
    for path, found in kinds.items():
        # A slice that was cut off before its signature is known only by its name.
        if kind := found or ("dicom" if _naming(path) in slices and _is_stub(path) else None):
            groups[(kind,) if kind == "dicom" else (kind, *numbered.pattern(path))].append(path)

    stacks: list[list[Path]] = []
    for (kind, *_), members in groups.items():
        if kind == "dicom":
            from napari_nlpca._files.dicom import group_series

            series = group_series(members)
            stacks += [[path] for stack in series for path in stack] if separate else series
        elif len(members) > 1 and not separate and _are_frames(members):
            stacks.append(members)
        else:
            stacks += [[member] for member in members]
    return [
        Entry(folder, bare_name(folder if len(stacks) == 1 else stack[0]), tuple(stack))
        if len(stack) > 1
        else Entry(stack[0], bare_name(stack[0]))
        for stack in stacks
    ]


def _naming(path: Path) -> tuple[str, ...]:
    """What the names of one series share. Their extensions may be numbers, as in a UID."""
    return *numbered.pattern(path), path.suffix.casefold().strip(".0123456789")


def _is_stub(path: Path) -> bool:
    """Whether `path` is a broken link, or a file too short to hold DICOM's signature."""
    return not path.exists() or (path.is_file() and path.stat().st_size < 132)


def _unconverted(paths: Sequence[Path]) -> list[Entry]:
    """The images among `paths` in formats that cannot be read, but for those with an export."""
    entries = []
    for path in sorted(paths, key=numbered.natural_key):
        suffix = next(filter(path.name.lower().endswith, FOREIGN_SUFFIXES), None)
        if suffix and not kind_of(path):
            name = path.name[: -len(suffix)]
            export = re.compile(re.escape(name) + "[^0-9A-Za-z]")
            if not any(export.match(other.name) and kind_of(other) for other in paths):
                entries.append(Entry(path, name))
    return entries


def _are_frames(paths: Sequence[Path]) -> bool:
    """Whether files with like names are frames of a stack, going by the first and the last.

    One damaged frame must not turn a time-lapse into a thousand separate images.
    """
    shapes = set()
    for path in (paths[0], paths[-1]):
        try:
            sources = _open_file(path)
        except FileError:
            continue
        if not numbered.is_one_frame(sources):
            return False
        shapes.add((sources[0].data.shape, sources[0].data.dtype))
    return len(shapes) == 1 and any(map(str.isdigit, paths[0].stem))


def _open_file(path: Path) -> list[Source]:
    with reading(path):
        if not path.stat().st_size and path.is_file():
            raise FileError(path, "is empty.")
        # Each library is imported when its format turns up: together they take a second.
        match kind_of(path):
            case "tiff":
                from napari_nlpca._files.tiff import open_tiff

                return open_tiff(path)
            case "dicom":
                from napari_nlpca._files.dicom import open_dicom

                return [open_dicom(path, [path])]
            case "zarr":
                from napari_nlpca._files.ome_zarr import open_zarr

                return open_zarr(path)
            case "mrc":
                return [arrays.open_mrc(path)]
            case "npy":
                return [arrays.open_npy(path)]
            case "picture":
                return [arrays.open_picture(path)]
        if path.is_file():
            path.open("rb").close()  # if it cannot be read at all, say that instead
        raise FileError(
            path,
            "is in no format that can be read. Convert it to TIFF, OME-Zarr, DICOM, MRC, PNG, JPEG "
            "or NumPy's .npy.",
        )
