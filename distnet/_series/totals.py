"""A quick measure of which inputs matter."""

import numpy as np

from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms


def supports_of(terms: Terms) -> tuple[Terms, np.ndarray]:
    """The sets of inputs that the terms use, and each term's set."""
    plain = terms._replace(values=np.ones_like(terms.values))
    is_first = (firsts := first_occurrences(plain)) == np.arange(terms.size)
    return plain.take(np.flatnonzero(is_first)), (np.cumsum(is_first) - 1)[firsts]


def rough_totals(terms: Terms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """Total indices, as if the inputs were independent. ``coefficients`` may have a column for each component."""
    varying = np.abs(coefficients).reshape(terms.size, -1) * terms.varying[:, None]
    squares = np.sum((varying / (varying.max(initial=0) or 1.0)) ** 2, axis=1)
    return np.bincount(terms.inputs, np.repeat(squares, terms.lengths), dim) / (squares.sum() or 1.0)
