"""What every orthonormal series can do, whatever its basis."""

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

ROUND_OFF = 4 * float(np.finfo(float).eps)  # relative to a constant, the deviation that computing it leaves
_BLOCK_POINTS = 2048
_WORK_PER_THREAD = 1 << 24  # terms times points


def _threads() -> int:
    if (chosen := os.environ.get("DISTNET_THREADS", "")).isdigit():
        return max(1, int(chosen))
    return usable_cores()


class Series(ABC):
    """``sum_k c_k phi_k``, where ``phi_k`` is a product of one-input functions and ``phi_0 = 1``."""

    basis: ClassVar[str]
    decoupled: ClassVar[bool] = False  # its coordinates are those from which a copula makes the inputs

    def __init__(self, terms: Terms, coefficients: np.ndarray) -> None:
        self.terms, self.coefficients = terms, coefficients
        self.used = terms.used
        self.mean = float(coefficients[~terms.varying].sum())

    @property
    def size(self) -> int:
        return self.terms.size

    @property
    def condensed(self) -> "Series":
        """One with the same mean, variance and shares, whose terms are at hand."""
        return self

    @property
    def held(self) -> "Series":
        """The same, without need of a store."""
        return self

    @property
    def variance(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.sum(self.coefficients[self.terms.varying] ** 2))

    @property
    def deviation(self) -> float:
        """Finite even where the variance overflows."""
        return float(np.hypot.reduce(self.coefficients[self.terms.varying], initial=0))

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> Self:
        """The same functions of each input."""
        other = copy.copy(self)
        Series.__init__(other, terms, coefficients)
        return other

    def subset(self, rows: np.ndarray) -> Self:
        return self.with_terms(self.terms.take(rows), self.coefficients[rows])

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        """The same terms."""
        other = copy.copy(self)
        other.coefficients, other.mean = coefficients, float(coefficients[~self.terms.varying].sum())
        return other

    def rows_without(self, inputs: np.ndarray) -> np.ndarray:
        """Return the numbers of the terms that use none of these inputs."""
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
        return {
            key: value for key, value in self.__dict__.items() if key not in ("_prepared", "_derivatives", "_layout")
        }

    def values(self, inputs: Inputs, points: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """At checked points in the user's units, whose ``columns`` are the used inputs (default: their own)."""
        evaluate, out = self._prepared, np.empty(len(points))
        if columns is None:
            columns, points = self.used, inputs.decoupled(points) if self.decoupled else points

        def fill(start: int) -> None:
            block = slice(start, start + _BLOCK_POINTS)
            out[block] = evaluate(inputs, np.ascontiguousarray(points[block].T[columns])) + self.mean

        starts = range(0, len(points), _BLOCK_POINTS)
        threads = min(len(starts), len(points) * (self.terms.size + 64) // _WORK_PER_THREAD)
        if threads > 1 and _threads() > 1:
            with ThreadPoolExecutor(min(threads, _threads())) as pool:
                list(pool.map(fill, starts))
        else:
            for start in starts:
                fill(start)
        return out

    def main_effect(self, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
        """``E[f | x_j] - E[f]``: the terms that use input ``j`` alone."""
        single = np.flatnonzero(self.terms.lengths == 1)
        part = self.subset(single[self.terms.inputs[self.terms.offsets[single]] == j])
        return part.values(inputs, values[:, None], np.zeros(len(part.used), np.int64))

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        raise NoGradientError(
            f"A {self.basis.title()} surrogate is piecewise constant, so it has no gradient. For a smooth one, use "
            'Adaptive(budget, basis="polynomial"); on the store of an Adaptive run that costs no new evaluations.'
        )

    def extra_arrays(self) -> dict[str, np.ndarray]:
        """What must be stored besides terms and coefficients: keyword arguments of the constructor."""
        return {}

    @abstractmethod
    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        """``scores`` has a row of normal scores for each input in use."""

    @abstractmethod
    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``(indices, values)``: the one-input functions of an input in use."""

    @abstractmethod
    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        """A function from physical values, one row for each of the inputs ``rows``, to the series' values."""


class NoGradientError(DistnetError, NotImplementedError):
    pass
