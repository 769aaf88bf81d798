"""The one guess about an array's axes that every layer has to share."""

from collections.abc import Sequence


def frame_axes(shape: Sequence[int]) -> str:
    """The last axes of a bare array: one of length 3 or 4 is colour, as in napari."""
    return "YXS" if len(shape) > 2 and shape[-1] in (3, 4) else "YX"
