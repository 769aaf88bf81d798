"""One DICOM file: its attributes, where its frames lie in it, and their values."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydicom
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.encaps import parse_basic_offsets, parse_fragments
from pydicom.pixels.processing import apply_color_lut, apply_modality_lut
from pydicom.pixels.utils import as_pixel_options

from napari_nlpca._files.dicom_codecs import decoder_for
from napari_nlpca._files.dicom_frame import Frame, frame_of
from napari_nlpca._files.errors import FileError, check_block, check_shape, reading, truncated
from napari_nlpca._files.source import DICOM_RECORD, record_from_text

_PIXEL_TAGS = {8: "FloatPixelData", 9: "DoubleFloatPixelData", 16: "PixelData"}
_DEFLATED = uid.DeflatedExplicitVRLittleEndian
_SYNTAX_OF_ENCODING = {
    (True, True): uid.ImplicitVRLittleEndian,
    (False, True): uid.ExplicitVRLittleEndian,
    (False, False): uid.ExplicitVRBigEndian,
}


class DicomFile:
    """The header of the DICOM file at `path`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with reading(path), path.open("rb") as file:
            self.header = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            self._element = file.tell()
            meta = self.header.file_meta
            kind = meta.get("MediaStorageSOPClassUID") or self.header.get("SOPClassUID")
            # Reports and directories lie among the slices. A slice cut short is still a slice.
            self.is_image = "Rows" in self.header or not kind or "Image" in uid.UID(kind).name
            self.frames = int(self.header.get("NumberOfFrames") or 1)
        self._options: dict[str, Any] = {}
        self._pixels: bytes | int = 0  # the pixels of a deflated file, else their offset

    @property
    def is_enhanced(self) -> bool:
        """Whether each frame has attributes of its own."""
        return "PerFrameFunctionalGroupsSequence" in self.header

    @property
    def is_cine(self) -> bool:
        """Whether the file says that its frames follow one another in time."""
        vector = np.atleast_1d(self.header.get("FrameTimeVector") or [])
        return bool(self.header.get("FrameTime") or vector.astype(float).any())

    @property
    def record(self) -> dict[str, Any] | None:
        """How the image was made, if it is one of our results."""
        group, creator, offset = DICOM_RECORD
        try:
            return record_from_text(self.header.get_private_item(group, offset, creator).value)
        except KeyError:
            return None

    def find(self, keyword: str, group: str, frame: int = 0) -> Any:
        """An attribute of `frame`, which enhanced files keep in the functional `group`."""
        own = self.header.get("PerFrameFunctionalGroupsSequence") or []
        shared = self.header.get("SharedFunctionalGroupsSequence") or []
        for groups in (*(own[i] for i in [frame] if i < len(own)), *shared):
            for item in groups.get(group) or []:
                if item.get(keyword) is not None:
                    return item.get(keyword)
        return self.header.get(keyword)

    def check_header(self) -> None:
        """Refuse a file that ends before its pixels begin; pydicom reads what there is of it."""
        deflated = self.header.file_meta.get("TransferSyntaxUID") == _DEFLATED
        if "Rows" not in self.header or (
            not deflated and self._element >= self.path.stat().st_size
        ):
            raise FileError(
                self.path,
                "is truncated, or is no DICOM file: it ends before its pixels. Copy it again.",
            )

    def slices(self) -> list[Frame]:
        """The file's frames, once it is certain that they are all there."""
        with reading(self.path):
            self._locate_pixels()
            return [frame_of(self, index) for index in range(self.frames)]

    def read(self, index: int) -> NDArray[Any]:
        """The frame's values before rescaling."""
        with reading(self.path), self.path.open("rb") as file:
            source: bytes | BinaryIO = file
            if isinstance(self._pixels, bytes):
                source = self._pixels
            else:
                file.seek(self._pixels)
            decoder = decoder_for(self._options["transfer_syntax_uid"])
            frame, _ = decoder.as_array(source, index=index, **self._options)
            if self._options["photometric_interpretation"] == "PALETTE COLOR":
                return apply_color_lut(frame, self.header)
            if self.header.get("ModalityLUTSequence"):
                return apply_modality_lut(frame, self.header)
            return frame

    def _locate_pixels(self) -> None:
        header, path = self.header, self.path
        if not self.is_image:
            raise FileError(path, "is a DICOM file, but holds no image.")
        self.check_header()
        syntax = (
            header.file_meta.get("TransferSyntaxUID")
            or _SYNTAX_OF_ENCODING[
                bool(header.original_encoding[0]), bool(header.original_encoding[1])
            ]
        )
        try:
            decoder_for(syntax)
        except NotImplementedError:
            raise FileError(
                path, f"is stored as {syntax.name}, which cannot be read. Export it uncompressed."
            ) from None

        with path.open("rb") as file:
            if syntax.is_deflated:
                self._pixels = pydicom.dcmread(file).PixelData
                options, length = {"pixel_keyword": "PixelData"}, len(self._pixels)
            else:
                file.seek(self._element)
                options, length = self._read_element(file, syntax)
                self._pixels = file.tell()
                length = min(length, path.stat().st_size - self._pixels)
            self._options = as_pixel_options(header, transfer_syntax_uid=syntax, **options)
            bits = _bits_in_frame(header)
            if syntax.is_encapsulated:
                check_block(path, bits // 8)
                self._check_fragments(file)
            elif length < self.frames * bits // 8:
                raise truncated(path, self._element + self.frames * bits // 8)
        check_shape(path, (self.frames, header.Rows, header.Columns))

    def _read_element(self, file: BinaryIO, syntax: uid.UID) -> tuple[dict[str, str], int]:
        """Step over the tag, type and length of the pixel data (DICOM PS3.5, 7.1)."""
        order = "<" if syntax.is_little_endian else ">"
        _, element, kind = struct.unpack(f"{order}HH2s", file.read(6))
        # Some files leave the type out though their syntax promises it, and pydicom reads them.
        # No length is taken for a type, since these would be odd lengths.
        explicit = kind in (b"OB", b"OW", b"OF", b"OD", b"UN")
        file.seek(self._element + (8 if explicit else 4))
        (length,) = struct.unpack(f"{order}L", file.read(4))
        vr = kind.decode() if explicit else "OW"
        return {"pixel_keyword": _PIXEL_TAGS[element], "pixel_vr": vr}, length

    def _check_fragments(self, file: BinaryIO) -> None:
        parse_basic_offsets(file)
        count, offsets = parse_fragments(file)
        if count < self.frames:
            raise FileError(
                self.path,
                f"is truncated, or its header is damaged: it holds at most {count:,} of its "
                f"{self.frames:,} frames. Copy or export it again.",
            )
        file.seek(offsets[-1] + 4)
        end = offsets[-1] + 8 + int.from_bytes(file.read(4), "little")
        if end > self.path.stat().st_size:
            raise truncated(self.path, end)


def _bits_in_frame(header: Dataset) -> int:
    subsampled = header.PhotometricInterpretation == "YBR_FULL_422"
    samples = 2 if subsampled else header.get("SamplesPerPixel", 1)
    return header.Rows * header.Columns * samples * header.BitsAllocated
