"""The check that points lie in a box."""

import numpy as np

from .jit import kernel


@kernel
def first_outside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
    """The flat position of the first coordinate that is NaN or outside its bounds; else their number."""
    count, dim = points.shape
    for row in range(count):
        outside = 0
        for j in range(dim):
            outside += not ((low[j] <= points[row, j]) & (points[row, j] <= high[j]))
        for j in range(dim if outside else 0):
            if not low[j] <= points[row, j] <= high[j]:
                return row * dim + j
    return count * dim
