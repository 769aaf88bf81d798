"""MetaMorph and MetaXpress: MetaSeries TIFFs, with XML in each page, and the older STK files."""

from __future__ import annotations

from xml.etree import ElementTree

from tifffile import TiffFile

from napari_nlpca._files.acquisition import Acquisition, valid_date, valid_light, valid_times
from napari_nlpca._files.source import Stated
from napari_nlpca._files.units import even_step, finite, valid_origin, valid_steps


def from_metaseries(tiff: TiffFile) -> Stated:
    """Read each page's place and time. tifffile would give only the first page's."""
    descriptions = (page.aspage().description for page in tiff.pages)
    planes = [
        {prop.get("id"): prop.get("value") for prop in ElementTree.fromstring(text).iter()}
        for text in descriptions
        if text.startswith("<MetaData>")
    ]
    first = planes[0]
    steps = {}
    if first.get("spatial-calibration-state") == "on":
        unit = first.get("spatial-calibration-units")
        steps = valid_steps(
            **{a: (first.get(f"spatial-calibration-{a.lower()}"), unit) for a in "YX"}
        )
    places = [
        valid_origin(
            Z=(plane.get("z-position"), "µm"),
            Y=(plane.get("stage-position-y"), "µm"),
            X=(plane.get("stage-position-x"), "µm"),
        )
        for plane in planes
    ]
    steps |= even_step("Z", [place.get("Z") for place in places])
    dates = [*filter(None, (valid_date(plane.get("acquisition-time-local")) for plane in planes))]
    times = valid_times((date - dates[0]).total_seconds() for date in dates)
    taken = Acquisition(
        position=first.get("stage-label") or "",
        lights=[valid_light(emission=first.get("wavelength"))],
        origin=places[0],
        date=dates[0] if dates else None,
        times=() if "Z" in steps else times,
    )
    name = first.get("_IllumSetting_") or first.get("image-name") or ""
    return Stated(steps, [name], acquisition=taken)


def from_stk(tiff: TiffFile) -> Stated:
    """Read the UIC tags. Their times are milliseconds since midnight."""
    stated = tiff.stk_metadata or {}
    unit = stated.get("CalibrationUnits")
    steps = {}
    if stated.get("SpatialCalibration"):
        steps = valid_steps(**{a: (stated.get(f"{a}Calibration"), unit) for a in "YX"})
    if stated.get("NumberPlanes", 1) > 1:
        steps |= valid_steps(Z=(abs(finite(stated.get("ZDistance", [0])[0]) or 0), "µm"))
    stamps = [int(stamp) for stamp in stated.get("TimeCreated", [])]
    times = valid_times((stamp - stamps[0]) / 1000 % 86_400 for stamp in stamps)
    return Stated(steps, acquisition=Acquisition(times=() if "Z" in steps else times))
