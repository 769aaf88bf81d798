"""TIFF, BigTIFF, OME-TIFF (in one file or many), ImageJ hyperstacks and LSM.

tifffile is lenient: it fills missing planes with zeros, returns the first frame of a truncated
hyperstack, and only logs it. Here such a file is refused.
"""

from __future__ import annotations

import contextlib
import json
import logging
import math
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray
from tifffile import PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries, tiffcomment

from napari_nlpca._files import metamorph, ndtiff, ome_xml, scanimage, tiff_metadata
from napari_nlpca._files.errors import MAX_PLANES, FileError, truncated
from napari_nlpca._files.lazy import FileArray, PlaneArray, RawArray
from napari_nlpca._files.source import UNNAMED, Source, Stated, array_axes, distinct_axes
from napari_nlpca._files.tiff_pages import Page, PageReader, check_page, file_of

_SMALLEST_PAGE_BYTES = 50
_MANY_SERIES = 100


def open_tiff(path: Path) -> list[Source]:
    """The images in a TIFF file. One part of an OME-TIFF set gives the image that it is part of."""
    with _quiet_tifffile():
        with _tiff_file(path) as tiff:
            if not tiff.pages:
                raise FileError(path, "is truncated or damaged: it holds no page.")
            if not tiff.ome_metadata:
                return _images(path, tiff, None)
            ome = ome_xml.parse_ome(path, tiff.ome_metadata)
            if (part := ome.find("{*}BinaryOnly")) is None:
                master = path
                if not ome_xml.follow_renaming(path, ome, is_own=True):
                    return _images(path, tiff, ome)
            elif not (master := _master(path, part)).is_file():
                alone = f"Read alone: its metadata are in {master.name}, which is missing."
                return [source.noting(alone) for source in _images(path, tiff, None)]
        companion = master.suffix.lower() == ".ome"
        xml = master.read_text("utf-8-sig") if companion else str(tiffcomment(master))
        ome = ome_xml.parse_ome(master, xml)
        xml = ome_xml.follow_renaming(master, ome, is_own=not companion) or xml
        with _tiff_file(path if companion else master, omexml=xml) as tiff:
            sources = _images(path, tiff, ome)
    own = [source for source in sources if path.resolve() in source.files]
    return sources if part is None else own or sources


def _master(path: Path, part: Element) -> Path:
    """The file that has the metadata of the set to which `path` belongs."""
    master = path.parent / Path(part.get("MetadataFile", "")).name
    if master.is_file():
        return master
    found = ome_xml.files_with(path.parent, {part.get("UUID")})
    return path.with_name(*found.values()) if found and path.name not in found.values() else master


def _tiff_file(path: Path, omexml: str | None = None) -> TiffFile:
    # Micro-Manager's own index would merge its positions; its OME-XML keeps them apart.
    # ScanImage's pages are followed one by one for as long as their offsets can be trusted.
    flags: dict[str, Any] = {"is_scanimage": False} if path.stat().st_size < 2**31 else {}
    return TiffFile(path, omexml=omexml, is_mmstack=False, **flags)


@contextlib.contextmanager
def _quiet_tifffile() -> Iterator[None]:
    """Drop what tifffile logs on this thread: damage is checked here, and the rest is harmless."""
    thread = threading.get_ident()

    def elsewhere(_: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(elsewhere)


def _images(path: Path, tiff: TiffFile, ome: Element | None) -> list[Source]:
    check_page(tiff.pages.first)
    pages = _count_pages(path, tiff)
    if ome is None and tiff.is_imagej:
        _check_hyperstack(path, tiff)
    if not _chain_ends(tiff):
        raise FileError(
            path, f"is truncated: it breaks off after page {pages}. Copy or export it again."
        )
    if ome is None and tiff.is_ndtiff and path.with_name(ndtiff.INDEX).is_file():
        return ndtiff.open_ndtiff(path, tiff)
    if ome is None and (recording := scanimage.open_scanimage(path, tiff)):
        return [recording]
    if tiff.is_shaped:
        noted = _noted_pages(tiff.pages.first)
        _check_count(path, tiff, noted)
        # tifffile takes quadratic time over a file in which every page is a series of its own.
        if noted == 1 and pages > _MANY_SERIES and tiff.is_uniform:
            tiff.is_shaped = False  # type: ignore[attr-defined]
    plain = not (
        tiff.is_shaped or tiff.is_ome or tiff.is_imagej or tiff.is_scanimage or tiff.is_nih
    )
    if plain and tiff.is_uniform:
        # tifffile compares only four pages, and would decode all the rest as it does the first.
        tiff.is_uniform = len({page.aspage().hash for page in tiff.pages}) == 1

    every = tiff.series
    series = [s for s in every if not s.keyframe.is_reduced and not s.keyframe.is_mask] or every
    if not series:
        raise FileError(path, "is truncated or damaged: it holds no image.")
    described = [] if ome is None else ome_xml.ome_images(ome)
    if described and (len(described) != len(every) or every[0].kind != "ome"):
        raise FileError(path, "is damaged: its pages are not those that its OME-XML describes.")

    first = series[0]
    said = dict(zip(map(id, every), described, strict=False))
    stated = [said.get(id(s)) or _stated(tiff, s) for s in series]
    if (
        len(series) > 1
        and (not described or _say_the_same(stated))
        and (joined := _joined(path, series))
    ):
        parts = [(joined, stated[0])]
    else:
        parts = list(zip(series, stated, strict=True))
    if first.kind in ("generic", "uniform", "shaped"):
        parts = [part for whole in parts for part in _by_resolution(path, *whole)]
    sources = [_source(path, tiff, *part) for part in parts]
    if tiff.is_lsm:
        sources = [
            t for s in sources for p in s.split("P", "position") for t in p.split("M", "tile")
        ]
    used = sum(level.size // level.keyframe.size for s in every for level in s.levels)
    if first.kind in ("ome", "imagej") and used < pages:
        rest = f"Its metadata describe {used:,} of its {pages:,} pages; the rest were left out."
        return [source.noting(rest) for source in sources]
    return sources


def _count_pages(path: Path, tiff: TiffFile) -> int:
    """tifffile would follow a chain that loops after its 100th page for ever."""
    most = min(tiff.filehandle.size // _SMALLEST_PAGE_BYTES, MAX_PLANES)
    try:
        tiff.pages[most]
    except IndexError:
        return len(tiff.pages)
    raise FileError(path, f"is damaged: its chain of pages has not ended after {most:,}.")


def _chain_ends(tiff: TiffFile) -> bool:
    """Whether the last page that could be read says that it is the last."""
    if tiff.is_scanimage and not tiff.is_bigtiff:
        return True  # its offsets overflow at 2 GB, so tifffile works the pages out instead
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    return tiff.filehandle.read(tiff.tiff.offsetsize) == bytes(tiff.tiff.offsetsize)


def _noted_pages(page: TiffPage) -> int:
    """How many pages tifffile noted that it would write from `page` on; 0 if that is unknown."""
    try:
        stated = json.loads(page.shaped_description or "")
    except ValueError:
        return 0  # the oldest files have another notation
    shape = tuple(stated["shape"])
    # A picture that another program has cropped may keep the description of the original.
    if shape[-page.ndim :] != page.shape or stated.get("truncated"):
        return 0
    return math.prod(shape) // page.size


def _check_count(path: Path, tiff: TiffFile, pages: int) -> None:
    if len(tiff.pages) < pages:
        raise FileError(
            path,
            f"is truncated, or its header is damaged: it holds {len(tiff.pages):,} of its "
            f"{pages:,} pages. Copy or export it again.",
        )


def _check_hyperstack(path: Path, tiff: TiffFile) -> None:
    stated, page = tiff.imagej_metadata or {}, tiff.pages.first
    planes = math.prod(stated.get(key, 1) for key in ("frames", "slices", "channels"))
    pages = max(stated.get("images", 1), planes // page.samplesperpixel)
    end = page.dataoffsets[0] + pages * page.nbytes
    # ImageJ lists only the first page of a large stack, whose pixels then follow one another.
    if page.is_final and end > tiff.filehandle.size:
        raise truncated(path, end)
    if not page.is_final:
        _check_count(path, tiff, pages)


def _say_the_same(stated: Sequence[Stated]) -> bool:
    """Whether series could be parts of one image: alike in scale, channels, name and place."""
    facts = [
        (s.steps, s.names, taken.title, taken.lights, *map(taken.origin.get, "YX"))
        for s in stated
        for taken in [s.acquisition]
    ]
    return all(other == facts[0] for other in facts)


def _by_resolution(
    path: Path, series: TiffPageSeries, stated: Stated
) -> list[tuple[TiffPageSeries, Stated]]:
    """A run of plain pages, apart where their resolutions differ, which tifffile overlooks."""
    key = series.keyframe
    if series.axes != "I" + key.axes or series.is_truncated:
        return [(series, stated)]
    runs: dict[tuple[Any, ...], list[Page]] = {}
    for page in _pages(path, series):
        steps = tiff_metadata.from_resolution(page.aspage()).steps
        runs.setdefault(tuple(steps.items()), []).append(page)
    # Some programs give only the first page its resolution.
    if len(runs.keys() - {()}) < 2:
        return [(series, stated)]
    parts = []
    for stated_steps, pages in runs.items():
        outer = [len(pages)] * (len(pages) > 1)
        run = TiffPageSeries(pages, (*outer, *key.shape), key.dtype, "I" * len(outer) + key.axes)
        parts.append((run, Stated(dict(stated_steps))))
    return parts


def _joined(path: Path, series: Sequence[TiffPageSeries]) -> TiffPageSeries | None:
    """One stack, if the file was written a page or a few pages at a time."""
    first = series[0]
    key = first.keyframe
    if any((s.keyframe.shaped, s.dtype) != (key.shaped, first.dtype) for s in series):
        return None
    if any(s.is_truncated or (s.kind == "ome" and s.size != key.size) for s in series):
        return None
    pages = [page for s in series for page in _pages(path, s)]
    if first.kind == "generic":  # tifffile sorts such pages into series by how they are encoded
        pages.sort(key=lambda page: page.treeindex)
    if all(s.shape == first.shape for s in series) and len(first.shape) > key.ndim + 1:
        return TiffPageSeries(pages, (len(series), *first.shape), first.dtype, "I" + first.axes)
    if all(len(s.shape) <= key.ndim + 1 for s in series):
        return TiffPageSeries(pages, (len(pages), *key.shape), first.dtype, "I" + key.axes)
    return None


def _pages(path: Path, series: TiffPageSeries) -> list[Page]:
    """Every page of `series`, each checked."""
    pages = [page for page in series if page is not None]
    needed = series.size // series.keyframe.size
    if len(pages) < needed:
        raise FileError(
            path,
            f"is truncated or incomplete: only {len(pages):,} of its {needed:,} planes are there. "
            "If it was saved as several files, they must all be in its folder.",
        )
    for page in pages:
        check_page(page)
    return pages


def _stated(tiff: TiffFile, series: TiffPageSeries) -> Stated:
    if tiff.is_imagej:
        return tiff_metadata.from_imagej(tiff)
    if tiff.is_lsm:
        return tiff_metadata.from_lsm(tiff)
    if tiff.is_metaseries:
        return metamorph.from_metaseries(tiff)
    if tiff.is_stk:
        return metamorph.from_stk(tiff)
    box = tiff_metadata.from_bounding_box(series)
    return box or tiff_metadata.from_resolution(series.keyframe)


def _source(path: Path, tiff: TiffFile, series: TiffPageSeries, stated: Stated) -> Source:
    key = series.keyframe
    shape, axes = _shape_and_axes(series)
    remarks = []
    if "S" in axes and "C" not in axes and not _is_colour(tiff, key):
        axes = axes.replace("S", "C")
        if key.photometric == PHOTOMETRIC.RGB and key.shaped[0] > 1:
            remarks.append(f"Its {key.shaped[0]} separate colour planes were taken as channels.")
    if axes == "?YX" and "Z" in stated.steps and not tiff.is_imagej and not tiff.is_ome:
        axes = "ZYX"
    elif axes == "?YX" and len(stated.acquisition.times) == shape[0]:
        axes = "TYX"
    if key.photometric == PHOTOMETRIC.MINISWHITE:
        remarks.append("The file shows low values white; its values are kept as they are stored.")
    if "cf" in (imagej := tiff.imagej_metadata or {}):
        remarks.append(
            f"ImageJ shows its values through a calibration (in {imagej.get('vunit', 'no unit')}), "
            "which is neither applied nor copied. To keep it, convert the image to 32-bit first."
        )

    # Microscopes and ImageJ store intensities, and a palette only to display them.
    palette = None if tiff.is_imagej or tiff.is_lsm or tiff.is_ome else _picture_palette(key)
    data: FileArray
    if series.is_truncated or (series.kind == "imagej" and series.dataoffset is not None):
        if series.dataoffset is None:
            raise FileError(path, "is truncated: it holds fewer pages than its header describes.")
        data = RawArray(path, shape, series.dtype.newbyteorder(tiff.byteorder), series.dataoffset)
        files = [file_of(key)]
    else:
        pages = _pages(path, series)
        files = list(dict.fromkeys(map(file_of, pages)))
        if palette is not None:
            remarks.append("Its palette indices were replaced by the colours that they stand for.")
            shape, axes = (*shape, *palette.shape[1:]), axes + "S" * (palette.ndim - 1)
        samples = key.shaped[4] > 1 or (palette is not None and palette.ndim > 1)
        dtype = series.dtype if palette is None else palette.dtype
        data = PlaneArray(path, shape, dtype, PageReader(pages, palette), 2 + samples)
    inverted = key.photometric == PHOTOMETRIC.MINISWHITE
    stored = stated.steps, stated.names, remarks, files, stated.record
    return Source(data, axes, *stored, inverted, stated.acquisition)


def _shape_and_axes(series: TiffPageSeries) -> tuple[tuple[int, ...], str]:
    """The series' shape, arranged so that it ends with the shape of a plane, and its axes."""
    key = series.keyframe
    plane = key.shaped[2:] if key.shaped[4] > 1 else key.shaped[2:4]
    shape, axes = series.shape, series.axes
    while shape[-len(plane) :] != plane and len(shape) > 2 and shape[-1] == 1:
        shape, axes = shape[:-1], axes[:-1]
    if shape[-len(plane) :] != plane:
        planes = series.size // math.prod(plane)
        shape = (planes, *plane) if planes > 1 else plane
        axes = "YXS"[: len(plane)].rjust(len(shape), "I")
    if not {"Y", "X"} <= set(axes):
        return shape, array_axes(shape)
    # tifffile calls an axis I or Q when the file does not say what it is.
    named = "".join(a if "A" <= a <= "Z" and a not in "IQ" else UNNAMED for a in axes)
    return shape, distinct_axes(named)


def _is_colour(tiff: TiffFile, key: TiffPage) -> bool:
    """Whether a pixel's samples are red, green, blue and perhaps alpha, rather than channels."""
    if key.shaped[4] == 4 and (tiff.imagej_metadata or {}).get("channels") == 4:
        return False
    return key.shaped[4] in (3, 4) and key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)


def _picture_palette(key: TiffPage) -> NDArray[Any] | None:
    """The colour or grey of each index, unless the palette is a ramp that displays intensities."""
    if key.photometric != PHOTOMETRIC.PALETTE or key.colormap is None or key.bitspersample > 8:
        return None
    colours = key.colormap.T
    rises = np.diff(colours.astype(int), axis=0)
    if (rises >= 0).all() or (rises <= 0).all():
        return None
    colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
    return colours[:, 0] if (colours == colours[:, :1]).all() else colours
