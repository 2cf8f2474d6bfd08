"""The interface between a sparse search and its basis, and the state that the search's parts pass to one another.

A *term* is a product of one basis function for each of a few inputs, and its *score* is its coefficient in standard
errors. A *level* is the prefix of the runs that is being fitted. A *bounded score* is ``z / sqrt(z^2 + c^2)`` of an
input's normal score ``z``.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ..._data.scaling import Scaling
from ..._kernels.terms import Terms
from ..._series.series import Series

Operator = Callable[[np.ndarray], np.ndarray]  # a linear map from one vector of shape (terms,) to another

_LEAST_FREE_SHARE = 0.1  # of the points, taken to be left to the residual; it keeps a saturated fit's error finite


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the inner product without BLAS, which would round differently for each number of threads."""
    return float((first * second).sum())


class Draft(NamedTuple):
    """A series under construction, in scaled units. Term 0 is the constant."""

    terms: Terms
    coefficients: np.ndarray  # (terms,)
    penalties: np.ndarray  # (terms,): the ridge penalty of each, added to a Gram matrix whose diagonal is about 1

    def take(self, rows: np.ndarray) -> "Draft":
        """Return the draft with only the terms in these rows."""
        return Draft(self.terms.take(rows), self.coefficients[rows], self.penalties[rows])


@dataclass(frozen=True)
class Measured:
    """A draft, and how well it fits ``count`` points."""

    draft: Draft
    count: int
    mean_square: float  # of the residual
    correlations: np.ndarray  # (terms,): the residual's mean product with each term
    floor: float  # the smallest error that round-off lets one tell
    basis_freedom: float = 0.0  # degrees of freedom that went into learning the basis

    @functools.cached_property
    def inflation(self) -> float:
        """The factor by which fitting has shrunk both the residual and the correlations.

        It is ``1 / (1 - degrees of freedom / points)``, as in generalised cross-validation.
        """
        freedom = float(np.sum(1 / (1 + self.draft.penalties))) + self.basis_freedom
        return 1 / max(_LEAST_FREE_SHARE, 1 - freedom / self.count)

    @property
    def error(self) -> float:
        """The root mean square error on new points, as estimated from the residual."""
        return max(math.sqrt(self.mean_square) * self.inflation, self.floor)

    def error_since(self, before: "Measured") -> float:
        """Return the root mean square error on the points added since the same draft was measured `before`."""
        squares = max(0.0, self.count * self.mean_square - before.count * before.mean_square)
        return max(math.sqrt(squares / max(1, self.count - before.count)), self.floor)


class Trail(NamedTuple):
    """The first levels of a search on all runs. A fold usually hides only later runs, and so can reuse them."""

    bounded: tuple[int, ...]  # the inputs that have polynomials in their bounded score
    scaling: Scaling  # of the coefficients
    levels: tuple[Measured, ...]  # the series with which each of the first levels ended


class Proposals(NamedTuple):
    """Terms that might join a draft. Each array has shape ``(terms,)``."""

    terms: Terms
    noise: np.ndarray  # the standard error of each correlation, relative to that of white noise
    correlations: np.ndarray  # with the residual
    priors: np.ndarray  # the predicted score of a term that goes in on trial, whatever its correlation; else 0


class Space(ABC):
    """An orthonormal basis on one level of the data.

    A space has state: `gram_times`, `propose` and `preconditioner` refer to the terms last given to `measure`.
    """

    ridge = 1.0  # a term with the score z gets the penalty ridge / z^2
    bounded: tuple[int, ...] = ()  # the inputs that have polynomials in their bounded score
    best_rate: ClassVar[float]  # halvings of the error that one doubling of the data can hope for
    errs_in_spikes: ClassVar[bool] = False  # the error is concentrated in small regions
    count: int  # good points in the level

    @abstractmethod
    def use_level(self, level: int) -> None:
        """Work from now on with the points of this one of `Training.levels`."""

    @abstractmethod
    def measure(self, terms: Terms, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean square of this series' residual, and the residual's mean product with each term."""

    @abstractmethod
    def gram_times(self, direction: np.ndarray) -> np.ndarray:
        """Multiply a vector by the terms' Gram matrix ``A.T @ A / count``, where ``A`` is ``(points, terms)``."""

    @abstractmethod
    def propose(self, fit: Measured, scores: np.ndarray, least: float, widely: bool) -> Proposals:
        """Find further terms whose correlation with the residual is at least `least` in size.

        They are sought among the neighbours of the present terms, which have these `scores`. With `widely`, simple
        terms are probed everywhere else too.
        """

    @abstractmethod
    def simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        """For one-input indices, list those of their neighbours that tend to have larger coefficients."""

    @abstractmethod
    def series(self, terms: Terms, coefficients: np.ndarray) -> Series:
        """Make a series in this basis, which can be evaluated anywhere."""

    def preconditioner(self, draft: Draft) -> Operator | None:
        """Return an approximate inverse of the Gram matrix, or None if that is close to the identity."""
        return None

    def cut_off(self, draft: Draft) -> float:
        """Return the norm of the terms that have the highest degrees allowed for an input with a tail."""
        return 0.0

    def most_terms(self) -> int:
        """Return the number of terms that a series may have on the present level."""
        return self.count // 2

    def is_capped(self, draft: Draft) -> bool:
        """Tell whether a cap that is there to save time keeps this draft smaller than the points would allow."""
        return False
