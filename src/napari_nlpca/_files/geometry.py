"""Slices that lie anyhow in a patient or a scanner, for results that have only X, Y and Z."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = Sequence[float] | NDArray[Any]

_UPRIGHT_DEGREES = 0.5  # chosen: over what the rounding of positions gives, under any set tilt


def own_axes(point: Vector, *directions: Vector) -> dict[str, float]:
    """How far `point` lies along an image's rows, columns and slices."""
    return {
        letter: round(float(np.dot(point, direction) / length), 6)
        for letter, direction in zip("XYZ", directions, strict=True)
        if 0 < (length := np.linalg.norm(direction)) < math.inf
    }


def tilt_remarks(across: Vector, down: Vector, along: Vector) -> list[str]:
    """A remark if slices follow one another `along` another direction than their normal."""
    normal = np.cross(across, down)
    aside, ahead = np.linalg.norm(np.cross(normal, along)), abs(np.dot(normal, along))
    if not (degrees := math.degrees(math.atan2(aside, ahead))) > _UPRIGHT_DEGREES:
        return []
    return [
        f"Its slices are sheared by {degrees:.3g}°, as by a gantry tilt. They are not resampled, "
        "and only a DICOM result keeps the tilt."
    ]
