"""The last steps from a fit's coefficients to those of its series."""

import numpy as np

from .._data.scaling import Scaling
from .._kernels.term_order import sort_order
from .._kernels.terms import Terms


def pruned(terms: Terms, coefficients: np.ndarray, lost: float) -> tuple[Terms, np.ndarray]:
    """Sort a series by falling size, with the constant first, and drop the smallest terms up to a norm of `lost`."""
    order = sort_order(terms, -np.where(terms.varying, np.abs(coefficients), np.inf))
    squares_from_smallest = np.cumsum(coefficients[order[:0:-1]] ** 2)
    order = order[: 1 + np.count_nonzero(squares_from_smallest > lost**2)]
    return terms.take(order), coefficients[order]


def unscaled(terms: Terms, scaled: np.ndarray, scaling: Scaling) -> tuple[Terms, np.ndarray]:
    """Convert a series whose first term is the constant to the user's unit, and sort it by falling size."""
    coefficients = scaled * scaling.scale
    coefficients[0] += scaling.offset
    order = sort_order(terms, -np.abs(coefficients))
    return terms.take(order), coefficients[order]
