"""Which inputs the terms of a series use, and a quick measure of how much each input matters."""

import numpy as np

from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms


def supports_of(terms: Terms) -> tuple[Terms, np.ndarray]:
    """Return the distinct sets of inputs in the terms, as terms of degree 1, and the index of each term's set."""
    supports = terms._replace(values=np.ones_like(terms.values))
    firsts = first_occurrences(supports)
    is_first = firsts == np.arange(terms.size)
    return supports.take(np.flatnonzero(is_first)), (np.cumsum(is_first) - 1)[firsts]


def rough_totals(terms: Terms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """Return the total Sobol' index of each of `dim` inputs, as if they were independent.

    That is the share of the squared coefficients in the terms that use the input. `coefficients` may have a column for
    each component.
    """
    varying = np.abs(coefficients).reshape(terms.size, -1) * terms.varying[:, None]
    squares = np.sum((varying / (varying.max(initial=0) or 1.0)) ** 2, axis=1)
    return np.bincount(terms.inputs, np.repeat(squares, terms.lengths), dim) / (squares.sum() or 1.0)
