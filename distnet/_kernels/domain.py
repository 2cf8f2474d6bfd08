"""The check that points lie in a box."""

import numpy as np

from .jit import kernel


@kernel
def _first_outside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
    count, dim = points.shape
    for row in range(count):
        outside = 0
        for j in range(dim):
            outside += not ((low[j] <= points[row, j]) & (points[row, j] <= high[j]))
        for j in range(dim if outside else 0):
            if not low[j] <= points[row, j] <= high[j]:
                return row * dim + j
    return count * dim


def first_outside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
    """The flat position of the first coordinate that is NaN or outside its bounds; else their number."""
    by_column = not points.flags.c_contiguous  # as a DataFrame's are
    if by_column and np.all((low <= points.min(axis=0)) & (points.max(axis=0) <= high)):
        return points.size
    return _first_outside(points, low, high)
