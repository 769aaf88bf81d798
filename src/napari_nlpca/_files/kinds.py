"""The formats that can be read: how each is known, and which function opens it.

A file is known by its first bytes, since scanners often give theirs no extension. A reader takes a
path and gives a `Source` for each image. It is imported when its format turns up: together the
libraries take seconds.
"""

from __future__ import annotations

import importlib.util
import os
import pkgutil
import re
from pathlib import Path
from typing import NamedTuple

from napari_nlpca._files.errors import FileError, reading
from napari_nlpca._files.source import Source


class Kind(NamedTuple):
    """A format. Its `signature` matches a file's start; its `library` is in the extra `formats`."""

    title: str
    reader: str
    suffixes: str
    signature: bytes | None
    library: str | None = None


# Extensions come off a name in this order, so that ``a.czi.tif`` is not named as ``a.czi`` is.
KINDS = {
    "czi": Kind("CZI", "czi:open_czi", ".czi", rb"ZISRAWFILE", "czifile"),
    "nd2": Kind("ND2", "nd2:open_nd2", ".nd2", rb"\xda\xce\xbe\x0a", "nd2"),
    "lif": Kind("LIF", "lif:open_lif", ".lif", rb"p\0\0\0.{4}\*.{4}<\0L\0M\0S\0", "liffile"),
    "hdf5": Kind(
        "HDF5", "hdf5:open_hdf5", ".h5 .hdf5 .hdf .nxs .nx", rb"\x89HDF\r\n\x1a\n", "h5py"
    ),
    "nifti": Kind(
        "NIfTI", "nifti:open_nifti", ".nii.gz .nii", rb".{344}n[+i]1\0|.{4}n[+i]2\0\r\n", "nibabel"
    ),
    "deltavision": Kind(
        "DeltaVision",
        "deltavision:open_deltavision",
        ".dv .r3d",
        rb"(?!.{208}MAP |.{128}DICM|II[*+]|MM\0|\x89PNG|\xff\xd8)"
        rb".{12}(?:[\0-\7]\0\0\0.{80}\xa0\xc0|\0\0\0[\0-\7].{80}\xc0\xa0)",
        "mrc",
    ),
    # The preamble of DICOM is free, and may hold a TIFF header.
    "tiff": Kind(
        "TIFF",
        "tiff:open_tiff",
        ".tif .tiff .btf .tf2 .tf8 .lsm .stk",
        rb"(?!.{128}DICM)(?:II[*+]\0|MM\0[*+])",
    ),
    # Without a preamble, DICOM begins with an element of group 2 or 8, and soon names a UID.
    "dicom": Kind(
        "DICOM",
        "dicom:open_dicom",
        ".dcm .dicom .ima",
        rb".{128}DICM|(?:[\x02\x08]\0.\0|\0\x08\0.).{4,900}1\.2\.840\.10008\.",
    ),
    "mrc": Kind(
        "MRC",
        "arrays:open_mrc",
        ".mrc.gz .mrcs.gz .map.gz .rec.gz .mrc .mrcs .map .rec .st .ali",
        rb".{208}MAP ",
    ),
    "npy": Kind("NumPy's .npy", "arrays:open_npy", ".npy", rb"\x93NUMPY"),
    "picture": Kind(
        "PNG, JPEG",
        "arrays:open_picture",
        ".png .jpg .jpeg .bmp .gif",
        rb"\x89PNG|\xff\xd8\xff|GIF8",
    ),
    "zarr": Kind("OME-Zarr", "ome_zarr:open_zarr", ".zarr", None),
}
SUFFIXES = {key: tuple(kind.suffixes.split()) for key, kind in KINDS.items()}
# Images that cannot be read. In a folder they are reported, where other clutter is passed over.
FOREIGN_SUFFIXES = (
    *(".oib", ".oif", ".oir", ".vsi", ".ims", ".zvi", ".dm3", ".dm4"),
    *(".e2e", ".fda", ".nrrd", ".mha"),
)
_START_BYTES = 1024


def kind_of(path: Path) -> str | None:
    """The format of `path`, as a key of `KINDS`, or None."""
    if path.is_dir():
        marked = any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
        return "zarr" if marked else None
    # A pipe or a device would never end. A broken link goes by its name, and is then reported.
    if not path.is_file() and (path.exists() or not path.is_symlink()):
        return None
    try:
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except OSError:
        start = b""  # the reader that its name calls for will say why
    name = path.name.lower()
    for key, kind in KINDS.items():
        if kind.signature and re.match(kind.signature, start, re.DOTALL):
            # Imaris keeps its pyramids and padded planes in HDF5; they are no plain data sets.
            return None if key == "hdf5" and name.endswith(FOREIGN_SUFFIXES) else key
    return next((k for k, known in SUFFIXES.items() if name.endswith(known) and k != "zarr"), None)


def bare_name(path: Path) -> str:
    """The name of `path` without the extensions of image formats."""
    name = Path(os.path.abspath(path)).name  # noqa: PTH100  (a link keeps its own name)
    for suffix in (*(suffix for known in SUFFIXES.values() for suffix in known), ".ome"):
        if name.lower().endswith(suffix) and len(name) > len(suffix):
            name = name[: -len(suffix)]
    return name


def is_installed(kind: str) -> bool:
    """Whether the library that reads the format `kind` is there."""
    library = KINDS[kind].library
    return library is None or importlib.util.find_spec(library) is not None


def open_file(path: Path, *inner: str) -> list[Source]:
    """The images in one file or store. `inner` is a path within an HDF5 file."""
    with reading(path):
        if not path.stat().st_size and path.is_file():
            raise FileError(path, "is empty.")
        if (key := kind_of(path)) is None:
            if path.is_file():
                path.open("rb").close()  # if it cannot be read at all, say that instead
            titles = ", ".join(kind.title for kind in KINDS.values())
            raise FileError(path, f"is in no format that can be read. Those are {titles}.")
        if not is_installed(key):
            raise FileError(
                path,
                f"is a {KINDS[key].title} file, which needs the extra 'formats'. Install it with: "
                'pip install "napari-nlpca[formats]"',
            )
        return pkgutil.resolve_name(f"{__package__}.{KINDS[key].reader}")(path, *inner)
