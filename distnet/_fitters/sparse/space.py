"""What a search needs of a basis, and the state that its parts pass to one another."""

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

Operator = Callable[[np.ndarray], np.ndarray]


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """BLAS would round differently for each number of threads."""
    return float((first * second).sum())


class Draft(NamedTuple):
    """A series under a ridge. Term 0 is the constant."""

    terms: Terms
    coefficients: np.ndarray
    penalties: np.ndarray

    def take(self, rows: np.ndarray) -> "Draft":
        return Draft(self.terms.take(rows), self.coefficients[rows], self.penalties[rows])


@dataclass(frozen=True)
class Measured:
    """A draft, and how it fits ``count`` points."""

    draft: Draft
    count: int
    mean_square: float  # of the residual
    correlations: np.ndarray  # the residual's mean product with each term
    floor: float  # of any error
    learned: float = 0.0  # degrees of freedom that went into the basis

    @functools.cached_property
    def inflation(self) -> float:
        """The fit hides this factor of both the residual and the correlations."""
        return 1 / max(0.1, 1 - (float(np.sum(1 / (1 + self.draft.penalties))) + self.learned) / self.count)

    @property
    def error(self) -> float:
        return max(math.sqrt(self.mean_square) * self.inflation, self.floor)

    def error_since(self, before: "Measured") -> float:
        """On the points that were added since the same draft was measured."""
        squares = max(0.0, self.count * self.mean_square - before.count * before.mean_square)
        return max(math.sqrt(squares / max(1, self.count - before.count)), self.floor)


class Trail(NamedTuple):
    """How a search of all runs began. A fold hides only later runs as a rule, and need not repeat that work."""

    bounded: tuple[int, ...]  # as `Space.bounded`
    scaling: Scaling  # of the coefficients
    levels: tuple[Measured, ...]  # the series with which each of the first levels ended


class Proposals(NamedTuple):
    terms: Terms
    noise: np.ndarray  # the standard error of each correlation, relative to that of white noise
    correlations: np.ndarray  # with the residual
    priors: np.ndarray  # the predicted score of a term that goes in on trial, whatever its correlation; else 0


class Space(ABC):
    """A basis on one level of the data. It works with the terms that it measured last."""

    ridge = 1.0
    bounded: tuple[int, ...] = ()  # the inputs that have polynomials in their bounded score
    best_rate: ClassVar[float]  # halvings of the error that one doubling of the data can hope for
    errs_in_spikes: ClassVar[bool] = False
    count: int  # good points in the level

    @abstractmethod
    def use_level(self, level: int) -> None: ...

    @abstractmethod
    def measure(self, terms: Terms, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The residual's mean square, and its mean product with each term."""

    @abstractmethod
    def gram_times(self, direction: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def propose(self, fit: Measured, scores: np.ndarray, least: float, widely: bool) -> Proposals:
        """Other terms whose correlation is at least ``least``."""

    @abstractmethod
    def simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        """For one-input indices, those of their neighbours that tend to have larger coefficients."""

    @abstractmethod
    def series(self, terms: Terms, coefficients: np.ndarray) -> Series: ...

    def preconditioner(self, draft: Draft) -> Operator | None:
        """Roughly the Gram matrix's inverse, where that is far from the identity."""
        return None

    def cut_off(self, draft: Draft) -> float:
        """The norm of the terms that have the highest degrees allowed in a tail."""
        return 0.0

    def most_terms(self) -> int:
        return self.count // 2
