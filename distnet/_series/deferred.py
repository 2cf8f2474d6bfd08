"""A Walsh series of so many terms that they stay where they are stored, until something asks for them."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._kernels.terms import Terms
from .totals import supports_of
from .walsh import WalshSeries


def by_support(terms: Terms, coefficients: np.ndarray) -> WalshSeries:
    """One term for each set of inputs. It has the mean, the variance and its shares, and is no use for predictions."""
    (supports, which), varying = supports_of(terms), np.where(terms.varying, coefficients, 0)
    unit = np.abs(varying).max(initial=0) or 1.0  # squares must not overflow
    sizes = unit * np.sqrt(np.bincount(which, (varying / unit) ** 2, supports.size))
    return WalshSeries(supports, np.where(supports.varying, sizes, coefficients[~terms.varying].sum()))


class DeferredSeries(WalshSeries):
    def __init__(self, arrays: Mapping[str, Any], condensed: WalshSeries) -> None:
        """``arrays`` has the terms' and the coefficients, as objects with a length that NumPy can read."""
        self.arrays, self._condensed = arrays, condensed
        self.used, self.mean = condensed.used, condensed.mean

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

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> Any:
        return WalshSeries(terms, coefficients)

    def with_coefficients(self, coefficients: np.ndarray) -> Any:
        return self.held.with_coefficients(coefficients)
