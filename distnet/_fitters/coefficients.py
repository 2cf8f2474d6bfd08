"""The last steps from a fit's coefficients to those of its series."""

import numpy as np

from .._data.scaling import Scaling
from .._kernels.term_order import sort_order
from .._kernels.terms import Terms


def pruned(terms: Terms, coefficients: np.ndarray, lost: float) -> tuple[Terms, np.ndarray]:
    """The constant first, and without the smallest terms, whose norm is at most ``lost``."""
    order = sort_order(terms, -np.where(terms.varying, np.abs(coefficients), np.inf))
    order = order[: 1 + np.count_nonzero(np.cumsum(coefficients[order[:0:-1]] ** 2) > lost**2)]
    return terms.take(order), coefficients[order]


def unscaled(terms: Terms, scaled: np.ndarray, scaling: Scaling) -> tuple[Terms, np.ndarray]:
    """In the user's unit, by falling size. The first term is the constant."""
    coefficients = scaled * scaling.scale
    coefficients[0] += scaling.offset
    order = sort_order(terms, -np.abs(coefficients))
    return terms.take(order), coefficients[order]
