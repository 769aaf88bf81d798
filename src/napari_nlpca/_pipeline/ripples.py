"""Take out the faint ripples that a filter makes of noise in smooth areas.

Overlapping patches are not independent, so now and then a component of pure noise stands above a
method's threshold, and comes back as a small patch of fine waves. A true texture is recovered only
if it is stronger than those, or wider, which tells them apart.
"""

from __future__ import annotations

import numpy as np

from napari_nlpca._patches.pixels import box_mean, gaussian_mean
from napari_nlpca._pipeline.whitening import Frame

# Fitted on ramps, gratings, fluorescence frames and photographs: the root mean square of fine
# detail, in sigmas, at which half of it is kept; the side of the square that it is taken over; and
# the width of the blur that fine detail is lost in.
_FAINT, _AROUND, _BLUR = 0.05, 41, 1.3


def without_ripples(filtered: Frame, weight: float) -> Frame:
    """A result whose noise had variance 1, less `weight` of its fine detail where that is faint."""
    if not weight or min(filtered.shape) < _AROUND:
        return filtered
    detail = filtered
    for _ in range(2):  # Twice, so that curvature is not taken for detail.
        detail = detail - gaussian_mean(detail, _BLUR, 4)
    power = box_mean(np.minimum(detail * detail, 1), _AROUND) / np.float32(_FAINT**2)
    return filtered - np.float32(weight) * detail / (1 + power * power * power)
