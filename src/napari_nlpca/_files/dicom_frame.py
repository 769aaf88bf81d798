"""One DICOM frame: what it shows, where it lies in the patient, and when it was taken."""

from __future__ import annotations

import dataclasses
import datetime
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from pydicom.multival import MultiValue
from pydicom.valuerep import DT

from napari_nlpca._files.units import finite

if TYPE_CHECKING:
    from napari_nlpca._files.dicom_file import DicomFile

_CONTENT = "FrameContentSequence"
_FRAME_TYPES = ("MRImageFrameTypeSequence", "CTImageFrameTypeSequence", "PETFrameTypeSequence")
_GE_COMPONENTS = ("MAGNITUDE", "PHASE", "REAL", "IMAGINARY")


@dataclasses.dataclass(frozen=True)
class Frame:
    """Frame number `index` of `file`. Lengths are in millimetres; what is unknown is empty or 0.

    Attributes
    ----------
    kind
        Words for its contrast, view and pixel size. Frames of unlike kinds are never one image.
    corner, cosines, depth
        Its first pixel, the directions of its rows and columns, and its place along its normal.
    line
        The direction of an OCT scan on the photograph of the eye.
    slab, time_point, indices, instance
        Its Stack ID, temporal position, Dimension Index Values and Instance Number.
    seconds
        When it was taken, from an arbitrary start.
    moment
        Sorts the frames at one place by time, going by the surest sign first.
    """

    file: DicomFile
    index: int
    slope: float
    intercept: float
    kind: tuple[str, ...]
    spacing: tuple[float, ...]
    corner: tuple[float, ...]
    cosines: tuple[float, ...]
    depth: float | None
    line: tuple[float, float]
    slab: str
    time_point: float
    indices: tuple[float, ...]
    instance: float
    seconds: float | None
    moment: tuple[Any, ...]

    @property
    def normal(self) -> NDArray[np.float64]:
        """The direction across the frame."""
        return np.cross(self.cosines[:3], self.cosines[3:])

    def read(self) -> NDArray[Any]:
        """The frame in the modality's units, such as Hounsfield's."""
        stored = self.file.read(self.index)
        if (self.slope, self.intercept) == (1, 0):
            return stored
        return stored * self.slope + self.intercept


def frame_of(file: DicomFile, index: int) -> Frame:
    """Gather a frame's attributes, from its functional groups or from the file's header."""

    def numbers(keyword: str, group: str = _CONTENT, count: int | None = None) -> tuple[float, ...]:
        found = [finite(value) for value in _values(file.find(keyword, group, index))]
        valid = tuple(number for number in found if number is not None)
        return valid if len(valid) == len(found) and count in (None, len(valid)) else ()

    def number(keyword: str, group: str = _CONTENT) -> float:
        return (*numbers(keyword, group), 0.0)[0]

    corner = numbers("ImagePositionPatient", "PlanePositionSequence", 3)
    cosines = numbers("ImageOrientationPatient", "PlaneOrientationSequence", 6)
    depth = finite(file.header.get("SliceLocation"))
    if corner and cosines:
        depth = float(np.cross(cosines[:3], cosines[3:]) @ corner)
    ends = numbers("ReferenceCoordinates", "OphthalmicFrameLocationSequence", 4) or (0,) * 4
    length = math.dist(ends[:2], ends[2:]) or 1

    spacing = numbers("PixelSpacing", "PixelMeasuresSequence", 2)
    spacing = spacing or numbers("ImagerPixelSpacing", "FramePixelDataPropertiesSequence", 2)
    echo = number("EffectiveEchoTime", "MREchoSequence") or number("EchoTime")
    kind = (
        *_contrast(file, index),
        f"TE {echo:.4g} ms" if echo else "",
        "{:.3g} x {:.3g} mm".format(*spacing) if spacing else "",
    )
    time_point = number("TemporalPositionIndex") or number("TemporalPositionIdentifier")
    indices, instance = numbers("DimensionIndexValues"), number("InstanceNumber")
    seconds = _seconds(file, index)
    # Instance numbers may start again in each volume, and trigger times in each heartbeat.
    trigger = number("NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence")
    moment = (
        *(time_point, indices, number("AcquisitionNumber"), seconds or 0, instance),
        *(trigger or number("TriggerTime"), number("FrameReferenceTime")),
        str(file.header.get("ContentTime") or ""),
    )
    scaled = not file.header.get("ModalityLUTSequence")
    return Frame(
        file,
        index,
        slope=scaled * number("RescaleSlope", "PixelValueTransformationSequence") or 1.0,
        intercept=scaled * number("RescaleIntercept", "PixelValueTransformationSequence"),
        kind=kind,
        spacing=spacing,
        corner=corner,
        cosines=cosines,
        depth=depth,
        line=((ends[2] - ends[0]) / length, (ends[3] - ends[1]) / length),
        slab=str(file.find("StackID", _CONTENT, index)),
        time_point=time_point,
        indices=indices,
        instance=instance,
        seconds=seconds,
        moment=moment,
    )


def _values(stated: Any) -> list[Any]:
    if isinstance(stated, MultiValue | list):
        return list(stated)
    return [] if stated is None else [stated]


def _contrast(file: DicomFile, index: int) -> list[str]:
    """Such as ORIGINAL, PRIMARY, M and MAGNITUDE. GE tells magnitude from phase only privately."""
    header = file.header
    types = (file.find("FrameType", group, index) for group in _FRAME_TYPES)
    words = [*_values(next(filter(None, types), header.get("ImageType")))]
    words += _values(file.find("ComplexImageComponent", _FRAME_TYPES[0], index))
    if (0x43, 0x102F) in header and header.get("Modality") == "MR":
        component = header[0x43, 0x102F].value
        words.append(_GE_COMPONENTS[component] if component in range(4) else "")
    words += [header.get(keyword) or "" for keyword in ("ViewPosition", "ImageLaterality")]
    shown = header.get("PhotometricInterpretation")
    return [*map(str, words), shown if shown in ("MONOCHROME1", "PALETTE COLOR") else ""]


def _seconds(file: DicomFile, index: int) -> float | None:
    header = file.header
    stated = file.find("FrameAcquisitionDateTime", _CONTENT, index)
    stated = stated or header.get("AcquisitionDateTime")
    if not stated and (clock := header.get("AcquisitionTime")):
        stated = f"{header.get('AcquisitionDate') or '20000101'}{clock}".replace(":", "")
    try:
        moment: datetime.datetime = DT(str(stated))
    except ValueError:
        return None
    return (moment - datetime.datetime(2000, 1, 1, tzinfo=moment.tzinfo)).total_seconds()
