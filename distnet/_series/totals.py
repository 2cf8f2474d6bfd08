"""A quick measure of which inputs matter."""

import numpy as np

from .._kernels.terms import Terms


def rough_totals(terms: Terms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """Total indices, as if the inputs were independent. ``coefficients`` may have a column for each component."""
    varying = np.abs(coefficients).reshape(terms.size, -1) * terms.varying[:, None]
    squares = np.sum((varying / (varying.max(initial=0) or 1.0)) ** 2, axis=1)
    return np.bincount(terms.inputs, np.repeat(squares, terms.lengths), dim) / (squares.sum() or 1.0)
