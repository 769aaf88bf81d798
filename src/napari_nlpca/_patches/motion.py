"""Block matching between two frames, and moving a frame's cells by what it finds."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .compiler import kernel
from .lanes import Floats


@kernel
def best_shifts(
    fixed: Floats, sliding: Floats, shifts: NDArray[np.intp], penalties: Floats, cell: int
) -> NDArray[np.intp]:
    """For each cell, the first shift with the least penalty times squared difference around it.

    The cells around count by (1, 2, 3, 2, 1) along each axis. Only even rows are compared: the
    frames are smooth enough for that to lose little.
    """
    height, width = fixed.shape
    rows, cols = (height + cell - 1) // cell, (width + cell - 1) // cell
    best = np.zeros((rows, cols), np.intp)
    least = np.full((rows, cols), np.inf, np.float32)
    columns = np.zeros(cols * cell, np.float32)
    cells = np.zeros(cols + 4, np.float32)
    costs = np.zeros((rows + 4, cols), np.float32)
    two, three = np.float32(2), np.float32(3)
    for shift in range(len(shifts)):
        down, across = shifts[shift]
        for row in range(rows):
            for x in range(width):
                columns[x] = 0
            for y in range(row * cell, min((row + 1) * cell, height), 2):
                ours, theirs = fixed[y], sliding[y + down, across:]
                for x in range(width):
                    difference = ours[x] - theirs[x]
                    columns[x] += difference * difference
            for col in range(cols):
                total = np.float32(0)
                for x in range(np.uintp(col * cell), np.uintp((col + 1) * cell)):
                    total += columns[x]
                cells[col + 2] = total
            for col in range(cols):
                outer, inner = cells[col] + cells[col + 4], cells[col + 1] + cells[col + 3]
                costs[row + 2, col] = outer + two * inner + three * cells[col + 2]
        for row in range(rows):
            for col in range(cols):
                outer = costs[row, col] + costs[row + 4, col]
                inner = costs[row + 1, col] + costs[row + 3, col]
                cost = penalties[shift] * (outer + two * inner + three * costs[row + 2, col])
                if cost < least[row, col]:
                    least[row, col] = cost
                    best[row, col] = shift
    return best


@kernel
def gather(frame: Floats, shifts: NDArray[np.intp], cell: int) -> Floats:
    """`frame` with each cell fetched from where `shifts` says; NaN where that is outside."""
    height, width = frame.shape
    moved = np.full((height, width), np.nan, np.float32)
    for y in range(height):
        for col in range(shifts.shape[1]):
            down, across = shifts[y // cell, col, 0], shifts[y // cell, col, 1]
            if 0 <= y + down < height:
                stop = min((col + 1) * cell, width, width - across)
                for x in range(max(col * cell, -across), stop):
                    moved[y, x] = frame[y + down, x + across]
    return moved
