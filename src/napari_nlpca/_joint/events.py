"""Put back what one frame alone holds, such as a flash, and a joint estimate has therefore lost."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from napari_nlpca._joint.work import Floats, binned

# Derived: noise passes the first in one box of 500,000, and the second in one of 10^9.
_SIGNIFICANT = (4.75, 6.0)
_SCALES = 4


def lost_events(removed: Floats) -> Floats | None:
    """The part of what was `removed` from a frame that white noise of variance 1 cannot explain.

    Boxes of 2 to 16 pixels are tested, each half a side from the next. Around those that stand
    out, the residual is returned at that scale, as far as its local power exceeds the noise's.
    """
    lost = None
    level = removed
    for scale in range(_SCALES):
        if min(level.shape) < 2:
            break
        pairs = level[:-1] + level[1:]
        score = np.abs(pairs[:, :-1] + pairs[:, 1:])
        if score.max() > 2 * _SIGNIFICANT[0]:
            found = _returned(
                removed if lost is None else removed - lost, score / np.float32(2), scale
            )
            lost = found if lost is None else lost + found
            level = removed - lost
            for _ in range(scale):
                level = binned(level)
        level = binned(level)
    return lost


def _returned(residual: Floats, score: Floats, scale: int) -> Floats:
    low, high = _SIGNIFICANT
    found = np.zeros_like(residual)
    regions, _ = ndimage.label(ndimage.maximum_filter(score > low, 5))
    side = 2**scale
    for number, (rows, cols) in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[rows, cols] == number
        weight = min((float(score[rows, cols][inside].max()) - low) / (high - low), 1.0)
        cells = ndimage.maximum_filter(np.pad(inside, ((0, 1), (0, 1))), 2)
        mask = np.kron(cells, np.ones((side, side), np.float32))
        at = np.s_[
            rows.start * side : (rows.stop + 1) * side, cols.start * side : (cols.stop + 1) * side
        ]
        part = residual[at]
        # A box mean of white noise has the variance 1 / width**2.
        width = max(side - 1, 1)
        smooth = ndimage.uniform_filter(part, width)
        power = ndimage.uniform_filter(np.square(smooth), 2 * side + 1) * width**2
        gain = 1 - 1 / np.maximum(np.square(power / 1.5), 1)
        found[at] += weight * mask * gain * smooth
    return found
