"""Areas and intensities of labels or shapes, as a table and as a CSV file."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from napari.layers import Image, Labels, Shapes
from numpy.typing import NDArray

from napari_nlpca._parallel.progress import Progress
from napari_nlpca._stacks.arrays import as_image, fetch
from napari_nlpca._text import write_atomically

from ._axes import check_image_layer, find_axes
from ._geometry import Box, box_on, pixels, whole
from ._header import calibration
from ._regions import Outlines
from ._roles import sources_of

if TYPE_CHECKING:
    from pandas import DataFrame

_AXIS_NAMES = {"T": "time point", "Z": "plane", "C": "channel", "S": "channel"}
# What a spreadsheet takes for the start of a formula.
_FORMULA = tuple("=+-@\t\r\n\N{FULLWIDTH EQUALS SIGN}")


def measure_layer(
    regions: Labels | Shapes,
    images: Image | Iterable[Image] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> DataFrame:
    """The size of each label, and the intensities under it.

    Parameters
    ----------
    regions : napari.layers.Labels or napari.layers.Shapes
        Labels must lie on the images pixel for pixel, and are measured over all planes of a
        volume. All shapes together count as label 1, in every frame.
    images : Image layer or list of them, optional
        By default, the original images that the labels were made from.
    out : path, optional
        A new CSV file for the table. Text is quoted, and gets an apostrophe if a spreadsheet would
        run it as a formula.
    progress : callable, optional
        As for `napari_nlpca.denoise`.

    Returns
    -------
    pandas.DataFrame
        A row for each image, time point, channel and label. ``size`` is the area or volume in
        ``unit``. ``mean``, ``std``, ``min``, ``max`` and ``sum`` leave out NaN and infinite pixels.
    """
    if not isinstance(regions, Labels | Shapes):
        raise TypeError(f"regions must be a Labels or Shapes layer; got {type(regions).__name__}.")
    regions = getattr(regions, "__wrapped__", regions)
    if images is None and not (images := sources_of(regions)):
        raise ValueError(f"Give the images to measure: '{regions.name}' was made from none.")
    several = isinstance(images, Iterable) and not hasattr(images, "shape")
    checked = map(check_image_layer, images if several else [images])
    surveys = [Survey.of(regions, image) for image in checked]
    if out is not None and os.path.lexists(out):
        raise FileExistsError(f"{out} exists already. Choose another name.")
    table = tabulate(surveys, progress)
    if out is not None:
        write_csv(table, Path(out))
    return table


@dataclasses.dataclass(frozen=True)
class Survey:
    """Regions on one image. It touches no layer, so any thread may measure it."""

    name: str
    image: Any
    axes: str
    #: The part of the image to measure, and the axes along which a label is one thing.
    box: Box
    spatial: str
    #: The labels at a key into that part.
    labels: Callable[[tuple[Any, ...]], NDArray[Any]]
    pixel_size: float
    unit: str

    @classmethod
    def of(cls, regions: Labels | Shapes, image: Image, axes: str | None = None) -> Self:
        """Note where `regions` lie on `image` now."""
        array = as_image(pixels(image), f"The layer '{image.name}'")
        stated = regions.metadata.get("axes") if isinstance(regions, Labels) else None
        axes = axes or find_axes(image).letters
        if isinstance(stated, str) and len(stated) == regions.ndim == image.ndim:
            axes = stated + axes[image.ndim :]  # as the user corrected them for the run
        if isinstance(regions, Shapes):
            outlines = Outlines.of(regions, image, axes)
            box, spatial = outlines.within(whole(array.shape)), "YX"

            def labels(key: tuple[Any, ...]) -> NDArray[Any]:
                return outlines.mask

        else:
            box, spatial, data = box_on(regions, image), "ZYX", pixels(regions)
            own = slice(image.ndim - regions.ndim, image.ndim)

            def labels(key: tuple[Any, ...]) -> NDArray[Any]:
                return np.asarray(fetch(data, key[own]))

        lengths = dict(zip(axes, array.shape, strict=True))
        spatial = "".join(
            a for a in spatial if a in "YX" or (axes.count(a) == 1 and lengths[a] > 1)
        )
        steps = dict(zip(axes, zip(*calibration(image, axes), strict=True), strict=True))
        size = _pixel_size([steps[letter] for letter in spatial])
        return cls(image.name, array, axes, box, spatial, labels, *size)

    def in_frame(self, frame: Box) -> Self:
        """The same regions in just the frame and the channels of a box."""
        spans = zip(self.axes, self.box, frame, strict=True)
        return dataclasses.replace(self, box=tuple(own if a in "YX" else s for a, own, s in spans))

    def places(self) -> list[tuple[int | None, ...]]:
        """The index of each frame or volume, with None along the axes that it spans."""
        spans = zip(self.axes, self.box, strict=True)
        each = ([None] if a in self.spatial else range(s.start, s.stop) for a, s in spans)
        return list(itertools.product(*each))

    def measure(self, place: Sequence[int | None]) -> dict[str, Any]:
        """The table's columns for one of `places`."""
        import pandas as pd

        planes = [place]
        if "Z" in self.spatial:  # a volume may not fit in memory
            z = self.axes.index("Z")
            depths = range(self.box[z].start, self.box[z].stop)
            planes = [(*place[:z], depth, *place[z + 1 :]) for depth in depths]
        parts = pd.concat(map(self._moments, planes))
        groups = parts.groupby(level=0)
        counts, finite, total = (groups[name].sum() for name in ("size", "count", "sum"))
        mean = total / finite
        offsets = parts["mean"] - mean.reindex(parts.index)
        squares = (parts["count"] * (parts["variance"] + offsets**2)).groupby(level=0).sum()
        where = {
            _AXIS_NAMES.get(letter, f"axis {axis}"): index
            for axis, (letter, index) in enumerate(zip(self.axes, place, strict=True))
            if index is not None
        }
        sizes = {"pixels": counts, "size": counts * self.pixel_size, "unit": self.unit}
        figures = {"mean": mean, "std": (squares / finite) ** 0.5}
        figures |= {"min": groups["min"].min(), "max": groups["max"].max(), "sum": total}
        return {"image": self.name, **where, "label": counts.index, **sizes, **figures}

    def _moments(self, plane: Sequence[int | None]) -> DataFrame:
        """A row for each label in one plane."""
        import pandas as pd

        pairs = list(zip(plane, self.box, strict=True))
        values = np.asarray(fetch(self.image, tuple(s if i is None else i for i, s in pairs)))
        labels = self.labels(tuple(slice(None) if i is None else i - s.start for i, s in pairs))
        inside = labels != 0
        values = values[inside].astype(np.float64)
        values[~np.isfinite(values)] = np.nan
        groups = pd.Series(values).groupby(labels[inside].astype(np.int64))
        moments = groups.agg(["size", "count", "sum", "mean", "min", "max"])
        return moments.assign(variance=groups.var(ddof=0))


def tabulate(surveys: Sequence[Survey], progress: Progress | None = None) -> DataFrame:
    """The table of `measure_layer`."""
    import pandas as pd

    if not surveys:
        raise ValueError("There is no image to measure: the list of images is empty.")
    parts = [(survey, place) for survey in surveys for place in survey.places()]

    def tables() -> Iterator[DataFrame]:
        for done, (survey, place) in enumerate(parts):
            if progress is not None:
                progress(done, len(parts))
            yield pd.DataFrame(survey.measure(place))

    return pd.concat(tables(), ignore_index=True)


def write_csv(table: DataFrame, path: Path) -> None:
    """Write `table` so that a spreadsheet shows its text as text, in any alphabet."""

    def inert(cell: object) -> object:
        if isinstance(cell, float):
            return float(f"{cell:.12g}")
        formula = isinstance(cell, str) and (cell[:1] in _FORMULA or cell.lstrip()[:1] in _FORMULA)
        return f"'{cell}" if formula else cell

    text = io.StringIO(newline="")
    table.map(inert).to_csv(text, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n")
    write_atomically(path, text.getvalue().encode("utf-8-sig"))  # else Excel misreads µ


def _pixel_size(steps: Sequence[tuple[float, str | None]]) -> tuple[float, str]:
    """A pixel's area or volume in the unit of X, or 1 pixel unless every step is a length."""
    import pint

    if all(unit for _, unit in steps):
        registry = pint.get_application_registry()
        lengths = [registry.Quantity(abs(size), unit) for size, unit in steps]
        if all(length.check("[length]") for length in lengths):
            unit = lengths[-1].units
            size = math.prod(length.m_as(unit) for length in lengths)
            symbol = f"{unit ** len(steps):~P}"  # Which mu it has depends on Pint's version.
            return float(size), symbol.replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}")
    return 1.0, "pixel"
