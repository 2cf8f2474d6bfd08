"""The check that points lie in a box."""

import numpy as np

from .jit import kernel


@kernel
def _first_outside(points: np.ndarray, low: np.ndarray, high: np.ndarray) -> int:
    """Check each row without a branch, so that it vectorizes, and search only a row that fails."""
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
    """Return the flat position of the first coordinate that is NaN or out of bounds, or ``points.size`` if none is.

    `points` is ``(points, inputs)``, and the bounds are ``(inputs,)``.
    """
    by_column = not points.flags.c_contiguous  # as a DataFrame's are
    if by_column and np.all((low <= points.min(axis=0)) & (points.max(axis=0) <= high)):
        return points.size
    return _first_outside(points, low, high)
