"""A Walsh series of so many terms that they stay where they are stored, until something asks for them.

Moments and Sobol' indices need only the sum of the squared coefficients for each *support*, which is a set of inputs.
The *condensed* series has one term for each support, and stays in memory. `held` is the whole series, once read.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._kernels.terms import Terms
from .totals import supports_of
from .walsh import WalshSeries


def by_support(terms: Terms, coefficients: np.ndarray) -> WalshSeries:
    """Condense a series to one term for each set of inputs, whose coefficient is the norm of that set's terms.

    The result has the same mean, variance and Sobol' indices, but is of no use for predictions.
    """
    supports, support_of_term = supports_of(terms)
    varying = np.where(terms.varying, coefficients, 0)
    unit = np.abs(varying).max(initial=0) or 1.0  # squares must not overflow
    norms = unit * np.sqrt(np.bincount(support_of_term, (varying / unit) ** 2, supports.size))
    return WalshSeries(supports, np.where(supports.varying, norms, coefficients[~terms.varying].sum()))


class DeferredSeries(WalshSeries):
    """A Walsh series that reads its terms on first use, and takes its moments from a `condensed` one.

    `arrays` holds the fields of `Terms` and the coefficients, as objects that have a length and that NumPy can read.
    """

    def __init__(self, arrays: Mapping[str, Any], condensed: WalshSeries) -> None:
        self.arrays = arrays
        self._condensed = condensed
        self.used = condensed.used
        self.mean = condensed.mean

    @property
    def condensed(self) -> WalshSeries:
        return self._condensed

    @functools.cached_property
    def held(self) -> WalshSeries:
        terms = Terms(*(np.asarray(self.arrays[name]) for name in Terms._fields))
        return WalshSeries(terms, np.asarray(self.arrays["coefficients"]))

    terms = property(lambda self: self.held.terms)  # type: ignore[assignment]
    coefficients = property(lambda self: self.held.coefficients)  # type: ignore[assignment]
    size = property(lambda self: len(self.arrays["coefficients"]))
    variance = property(lambda self: self.condensed.variance)
    deviation = property(lambda self: self.condensed.deviation)

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> WalshSeries:  # type: ignore[override]
        return WalshSeries(terms, coefficients)

    def with_coefficients(self, coefficients: np.ndarray) -> WalshSeries:  # type: ignore[override]
        return self.held.with_coefficients(coefficients)
