"""The base class of orthonormal series, with all that does not depend on the basis.

Because the terms are orthonormal, the mean is the constant's coefficient, and the variance is the sum of the squares
of the others.
"""

import copy
import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, Self

import numpy as np

from .._errors import DistnetError
from .._kernels.cores import usable_cores
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .scored_points import ScoredPoints

# The standard deviation that round-off leaves in a computed constant, relative to that constant.
ROUND_OFF = 4 * float(np.finfo(float).eps)
# The points that are evaluated at a time. A block is also a thread's unit of work.
_BLOCK_POINTS = 2048
# The work, in terms times points, that makes another thread worth starting.
_WORK_PER_THREAD = 1 << 24
# What else a point costs, counted in terms.
_POINT_OVERHEAD = 64
# Attributes that are made on first use, and are not pickled or copied.
_CACHES = ("_prepared", "_derivatives", "_layout")


def _threads() -> int:
    """Return the most threads that an evaluation may use."""
    chosen = os.environ.get("DISTNET_THREADS", "")
    if chosen.isdigit():
        return max(1, int(chosen))
    return usable_cores()


class Series(ABC):
    """The function ``sum_k c_k phi_k``, where ``phi_k`` is a product of one-input functions and ``phi_0 = 1``.

    `terms` lists the factors of each ``phi_k``, and `used` the inputs that occur in any of them.
    """

    basis: ClassVar[str]
    decoupled: ClassVar[bool] = False  # its coordinates are those from which a copula makes the inputs

    def __init__(self, terms: Terms, coefficients: np.ndarray) -> None:
        self.terms = terms
        self.coefficients = coefficients
        self.used = terms.used
        self.mean = float(coefficients[~terms.varying].sum())

    @property
    def size(self) -> int:
        """The number of terms."""
        return self.terms.size

    @property
    def condensed(self) -> "Series":
        """A series with the same mean, variance and Sobol' indices, whose terms are in memory."""
        return self

    @property
    def held(self) -> "Series":
        """The same series, in a form that needs no store."""
        return self

    @property
    def inner(self) -> "Series":
        """The same terms as a series of the kind that was fitted. Only one under new conditions is not that itself."""
        return self

    @property
    def variance(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.sum(self.coefficients[self.terms.varying] ** 2))

    @property
    def deviation(self) -> float:
        """The standard deviation. It is finite even where the variance overflows."""
        return float(np.hypot.reduce(self.coefficients[self.terms.varying], initial=0))

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> Self:
        """Return a series of other terms, in the same functions of each input."""
        other = copy.copy(self)
        Series.__init__(other, terms, coefficients)
        return other

    def subset(self, rows: np.ndarray) -> Self:
        """Return the series of the terms with these indices."""
        return self.with_terms(self.terms.take(rows), self.coefficients[rows])

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        """Return a series of the same terms with other coefficients."""
        other = copy.copy(self)
        other.coefficients = coefficients
        other.mean = float(coefficients[~self.terms.varying].sum())
        return other

    def rows_without(self, inputs: np.ndarray) -> np.ndarray:
        """Return the indices of the terms that use none of these inputs."""
        using = self.terms.owners[np.isin(self.terms.inputs, inputs)]
        return np.setdiff1d(np.arange(self.terms.size), using)

    def without(self, inputs: np.ndarray) -> Self:
        """Return the series of the terms that use none of these inputs."""
        return self.subset(self.rows_without(inputs)) if np.isin(self.used, inputs).any() else self

    @functools.cached_property
    def _prepared(self) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        # The mean is added last, so that a large offset costs one rounding and not one a term.
        varying = self.subset(np.flatnonzero(self.terms.varying & (self.coefficients != 0)))
        return varying.evaluator(self.used)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _CACHES}

    def values(self, inputs: Inputs, points: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the series at ``(n, inputs)`` points in the user's units, which the caller has checked.

        If the points have other columns than all inputs, `columns` gives the column of each input in use.
        """
        evaluate = self._prepared
        out = np.empty(len(points))
        if columns is None:
            columns = self.used
            if self.decoupled:
                points = inputs.decoupled(points)

        def fill(start: int) -> None:
            block = slice(start, start + _BLOCK_POINTS)
            out[block] = evaluate(inputs, np.ascontiguousarray(points[block].T[columns])) + self.mean

        starts = range(0, len(points), _BLOCK_POINTS)
        work = len(points) * (self.terms.size + _POINT_OVERHEAD)
        threads = min(len(starts), work // _WORK_PER_THREAD)
        if threads > 1 and _threads() > 1:
            with ThreadPoolExecutor(min(threads, _threads())) as pool:
                list(pool.map(fill, starts))
        else:
            for start in starts:
                fill(start)
        return out

    def main_effect(self, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
        """Return ``E[f | x_j] - E[f]`` at these values of input `j`: the sum of the terms that use it alone."""
        single = np.flatnonzero(self.terms.lengths == 1)
        part = self.subset(single[self.terms.inputs[self.terms.offsets[single]] == j])
        return part.values(inputs, values[:, None], np.zeros(len(part.used), np.int64))

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the ``(n, inputs)`` derivatives at these points, in the user's units, if the series is smooth."""
        raise NoGradientError(
            f"A {self.basis.title()} surrogate is piecewise constant, so it has no gradient. For a smooth one, use "
            'Adaptive(budget, basis="polynomial"); on the store of an Adaptive run that costs no new evaluations.'
        )

    def extra_arrays(self) -> dict[str, np.ndarray]:
        """Return what must be stored besides terms and coefficients, as keyword arguments of the constructor."""
        return {}

    @abstractmethod
    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        """Evaluate the series at ``(used inputs, points)`` normal scores."""

    def at_scored(self, points: ScoredPoints) -> np.ndarray:
        """Return the same as `at_scores`, at points that other series may share."""
        return self.at_scores(points.inputs, points.scores_of(self.used))

    @abstractmethod
    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Evaluate the functions of input `j` that have these `indices`, as ``(indices, values)``."""

    @abstractmethod
    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        """Return a function that evaluates the series at ``(rows, points)`` values in the user's units.

        `rows` lists the inputs for which it will get values, in ascending order.
        """


class NoGradientError(DistnetError, NotImplementedError):
    """A gradient was asked of a series that is piecewise constant."""
