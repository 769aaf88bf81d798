"""Write the result of DICOM input as a new, derived series (DICOM PS3.3, C.7.6.1.1.2 and C.12.4).

Each file of the source gives one file, with all of its attributes: the patient's, the study's, the
geometry, the rescaling, and the private ones. Only what identifies the series and the image, and
what describes the old pixels, changes. The record of how a result was made is the JSON object
``{"napari-nlpca": RECORD}`` in a private element.
"""

from __future__ import annotations

import collections
import copy
import os
import struct
import uuid
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset

from napari_nlpca import __version__
from napari_nlpca._files.dicom_file import DicomFile
from napari_nlpca._files.dicom_frame import Frame
from napari_nlpca._files.errors import FileError, reading
from napari_nlpca._files.lazy import FileArray
from napari_nlpca._files.source import DICOM_RECORD, RECORD_KEY, record_to_text
from napari_nlpca._files.target import Target

_MAX_PIXEL_BYTES = 2**32 - 2  # the length of an element has 32 bits
_SERIES_NUMBER_SHIFT = 1000
_SMOOTHING = ("113087", "DCM", "Smoothing")  # PS3.16, CID 7203
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)
_FLOATS = {"f4": (0x0008, b"OF"), "f8": (0x0009, b"OD")}  # their element in group 7FE0, its type
_WORD_BYTES = {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}
_OUTDATED = (
    *("SmallestImagePixelValue", "LargestImagePixelValue", "IconImageSequence"),
    *("SmallestPixelValueInSeries", "LargestPixelValueInSeries", "MACParametersSequence"),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("InstanceCreationDate", "InstanceCreationTime", "InstanceCreatorUID"),
    *("ConcatenationUID", "ConcatenationFrameOffsetNumber", "SOPInstanceUIDOfConcatenationSource"),
    *("InConcatenationNumber", "InConcatenationTotalNumber"),
)


def check_dicom(target: Target) -> None:
    """Refuse a source whose kind of file cannot hold the result."""
    path = target.template[0][0]
    header = DicomFile(path).header
    frames = max(collections.Counter(file for file, _ in target.template).values())
    samples = header.Rows * header.Columns * header.get("SamplesPerPixel", 1)
    if header.PhotometricInterpretation == "PALETTE COLOR" or header.get("ModalityLUTSequence"):
        cause = "its values come from a look-up table, which lacks those of the result"
    elif header.BitsAllocated % 8:
        cause = "it has less than a byte for each pixel"
    elif frames * samples * header.BitsAllocated // 8 > _MAX_PIXEL_BYTES:
        cause = "uncompressed, it would pass the 4 GB that a file can hold"
    else:
        return
    raise FileError(path, f"cannot be written as DICOM: {cause}. Choose another format.")


def write_dicom(
    path: Path,
    target: Target,
    pixels: FileArray,
    record: Mapping[str, Any] | None,
    tick: Callable[[], object],
) -> None:
    """Write `pixels` to the file `path`; to a folder, if the source has several files."""
    outer = target.shape[: target.axes.index("Y")]
    files: dict[Path, dict[int, tuple[int, ...]]] = collections.defaultdict(dict)
    for (source, frame), key in zip(target.template, np.ndindex(*outer), strict=True):
        files[source][frame] = key
    if len(files) > 1:
        path.mkdir()
    for number, (source, keys) in enumerate(files.items(), 1):
        original, frames = DicomFile(source), sorted(keys)
        slices = original.slices()
        with reading(source):
            header = _derived(original.header, frames, record, number)
            dtype = slices[0].file.read(frames[0]).dtype.newbyteorder("<")
        count = len(frames) * pixels.size // len(target.template)
        with (path / f"{number:06}.dcm" if len(files) > 1 else path).open("wb") as file:
            header.save_as(file, enforce_file_format=True)
            length = count * dtype.itemsize
            element, kind = _FLOATS.get(
                dtype.str[1:], (0x0010, b"OW" if dtype.itemsize > 1 else b"OB")
            )
            file.write(struct.pack("<HH2sxxL", 0x7FE0, element, kind, length + length % 2))
            for frame in frames:
                file.write(_stored(pixels[keys[frame]], slices[frame], header, dtype).data)
                tick()
            file.write(bytes(length % 2))
            file.flush()
            os.fsync(file.fileno())


def _stored(values: NDArray[Any], plane: Frame, header: Dataset, dtype: np.dtype[Any]) -> Any:
    """`values` with the source's rescaling undone, in its bits, and with its padding as it was."""
    stored = (values.astype(np.float64) - plane.intercept) / plane.slope
    if dtype.kind != "f":
        span = 2 ** int(header.BitsStored)
        low = -span // 2 if dtype.kind == "i" else 0
        stored = np.clip(np.rint(stored), low, low + span - 1)
    if isinstance(padding := header.get("PixelPaddingValue"), int):
        ends = np.array([padding, header.get("PixelPaddingRangeLimit", padding)]).astype(dtype)
        before = plane.file.read(plane.index)
        # Neither may padding be smoothed, nor a measured pixel turn into padding.
        either = [(ends.min() <= each) & (each <= ends.max()) for each in (before, stored)]
        stored = np.where(either[0] | either[1], before, stored)
    return np.ascontiguousarray(stored, dtype)


def _derived(
    source: Dataset, frames: Sequence[int], record: Mapping[str, Any] | None, number: int
) -> Dataset:
    """The attributes of the image that is derived from these `frames` of `source`."""
    header, text = _uncompressed(source), record_to_text(record or {})
    for keyword in _OUTDATED:
        header.pop(keyword, None)
    if len(frames) < int(source.get("NumberOfFrames") or 1):
        header.NumberOfFrames = len(frames)
        if groups := header.get("PerFrameFunctionalGroupsSequence"):
            header.PerFrameFunctionalGroupsSequence = [groups[frame] for frame in frames]

    # The identifiers follow from the record, so that equal runs give equal files (PS3.5, B.2).
    series = uuid.uuid5(uuid.NAMESPACE_OID, f"{source.get('SeriesInstanceUID')} {text}")
    header.SeriesInstanceUID = f"2.25.{series.int}"
    header.SOPInstanceUID = f"2.25.{uuid.uuid5(series, str(number)).int}"
    header.SeriesNumber = (int(source.get("SeriesNumber") or 0) + _SERIES_NUMBER_SHIFT) % 2**31
    header.SeriesDescription = f"{str(source.get('SeriesDescription') or '')[:55]} denoised".strip()

    # An enhanced image stays PRIMARY, and states the type of each frame too (PS3.3, C.8.16.1).
    enhanced = (
        "SharedFunctionalGroupsSequence" in header or "PerFrameFunctionalGroupsSequence" in header
    )
    stated = source.get("ImageType") or []
    header.ImageType = ["DERIVED", "PRIMARY" if enhanced else "SECONDARY", *_values(stated)[2:]]
    for element in header.iterall():
        if element.keyword == "FrameType" and element.value:
            element.value = ["DERIVED", *_values(element.value)[1:]]
    method = f", {record['method']} {record['preset']}" if record else ""
    header.DerivationDescription = f"Denoised with {RECORD_KEY} {__version__}{method}"
    code, parent = Dataset(), Dataset()
    code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = _SMOOTHING
    header.DerivationCodeSequence = [*(header.get("DerivationCodeSequence") or []), code]
    if source.get("SOPInstanceUID"):
        parent.ReferencedSOPClassUID = header.SOPClassUID
        parent.ReferencedSOPInstanceUID = source.SOPInstanceUID
        header.SourceImageSequence = [parent]
    group, creator, offset = DICOM_RECORD
    header.private_block(group, creator, create=True).add_new(offset, "UT", text)
    return header


def _uncompressed(source: Dataset) -> Dataset:
    """The attributes of `source`, for plain little-endian pixels as they are read."""
    header = Dataset()
    for element in source:
        if element.tag.element and element.tag.group != 0x7FE0:  # groups' lengths would be wrong
            header.add(copy.deepcopy(element))
    if source.original_encoding[1] is False:
        for element in header.iterall():
            if element.VR in _WORD_BYTES and element.value:
                words = np.frombuffer(element.value, f"u{_WORD_BYTES[element.VR]}")
                element.value = words.byteswap().tobytes()
    meta = source.file_meta
    header.file_meta = FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    kind = source.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID")
    header.SOPClassUID = kind or uid.SecondaryCaptureImageStorage
    if meta.get("TransferSyntaxUID") in _LOSSY:
        header.LossyImageCompression = "01"
    if header.get("SamplesPerPixel", 1) == 3:
        header.PhotometricInterpretation, header.PlanarConfiguration = "RGB", 0
    return header


def _values(value: Any) -> list[str]:
    return [value] if isinstance(value, str) else list(value)
