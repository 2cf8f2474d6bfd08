"""The search that both bases share: fit, look at neighbours, admit and drop, and again."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..._kernels.term_order import sort_order
from ..._kernels.term_table import first_occurrences, neighbour_sizes
from ..._kernels.terms import Terms, concatenate, constant_term
from ..._series.series import Series
from .admission import SHORTLIST, plausibility, thresholds
from .training import Training

# A round that lowers the squared error by a smaller share ends the level.
_GAIN_AT_LAST, _GAIN_ON_THE_WAY, _GAIN_WHEN_FULL = 0.04, 0.4, 0.6
_ROUNDS = 60
_CHEAP_POINTS = 2048
_SOLVER_STEPS = 50
_WILD_RATIO = 20  # of the error on new points to that on fitted ones
_WILD_WORK = 1e9  # terms times points times steps, in one solve


class Proposals(NamedTuple):
    terms: Terms
    noise: np.ndarray  # the standard error of each correlation, relative to that of white noise
    correlations: np.ndarray  # with the residual
    hunches: np.ndarray  # the score of a term that goes in on trial, whatever its correlation; else 0


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """BLAS would round differently for each number of threads."""
    return float(np.sum(first * second))


class Search(ABC):
    """A least-squares series on growing prefixes of the nets. Term 0 is the constant."""

    _ridge = 1.0
    best_rate: ClassVar[float]  # halvings of the error that one doubling of the data can hope for
    errs_in_spikes: ClassVar[bool] = False

    def __init__(self, training: Training) -> None:
        self.training = training
        self.terms, self.coefficients = constant_term(), np.zeros(1)
        self._change = self.terms, self.coefficients
        self.level, self.count = -1, 0
        self.held_out_errors: list[float] = []  # of each level's series, on the points that the next level adds
        self.fitted_errors: list[float] = []  # of each level's series, estimated from its own residual
        self._mean_square, self._wild = 0.0, False
        self._correlations, self._penalties = np.zeros(1), np.zeros(1)
        self._enter_level()

    @abstractmethod
    def _use_data(self, sizes: tuple[int, ...]) -> None: ...

    @abstractmethod
    def _use_terms(self) -> None: ...

    @abstractmethod
    def _residual(self) -> tuple[float, np.ndarray]:
        """The residual's mean square, and its mean product with each term."""

    @abstractmethod
    def _gram_times(self, direction: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _propose(self, scores: np.ndarray, least: float, widely: bool) -> tuple[Proposals, np.ndarray]:
        """Other terms whose correlation is at least ``least``, and the relative noise of the present ones."""

    @abstractmethod
    def _simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        """For one-input indices, those of their neighbours that tend to have larger coefficients."""

    @abstractmethod
    def _series(self, terms: Terms, coefficients: np.ndarray) -> Series: ...

    def _preconditioner(self) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
        """Roughly the Gram matrix's inverse, and the share of the squared residual that may be left ungained."""
        return lambda slope: slope, 3e-3 if self._on_last_level else 2e-2

    def _most_terms(self) -> int:
        return self.count // 2

    @property
    def finished(self) -> bool:
        return len(self.fitted_errors) == len(self.training.levels)

    @property
    def on_cheap_level(self) -> bool:
        """Few points cost little to search well, and judge a basis poorly."""
        return not self.finished and self.count <= _CHEAP_POINTS

    @property
    def _on_last_level(self) -> bool:
        return self.level == len(self.training.levels) - 1

    def _enter_level(self) -> None:
        self.level += 1
        sizes = self.training.levels[self.level]
        seen, seen_squares = self.count, self.count * self._mean_square
        self.count = self.training.count(sizes)
        self._use_data(sizes)
        self._use_terms()
        self._mean_square, self._correlations = self._residual()
        self._penalties = self._penalties * seen / self.count
        if seen:
            new_squares = max(0.0, self.count * self._mean_square - seen_squares)
            self.held_out_errors.append(max(math.sqrt(new_squares / max(1, self.count - seen)), self._floor))

    @property
    def _floor(self) -> float:
        return 2 * self.training.scaling.rounding

    @property
    def _inflation(self) -> float:
        """The fit hides this factor of both the residual and the correlations."""
        return 1 / max(0.1, 1 - float(np.sum(1 / (1 + self._penalties))) / self.count)

    @property
    def _error(self) -> float:
        return max(math.sqrt(self._mean_square) * self._inflation, self._floor)

    def advance(self) -> None:
        """Fit the present level, and test the result on the next one's points."""
        last, earlier = self._on_last_level, (self.terms, self.coefficients)
        self._wild = bool(self.held_out_errors) and self.held_out_errors[-1] > _WILD_RATIO * self.fitted_errors[-1]
        if self._wild:
            self._drop_below(0.3 * self.held_out_errors[-1])
        full = self.terms.size >= self._most_terms()
        if not (full and last):
            self._solve()
        widely, least = True, self._error
        # A full series can only trade terms, which the last level does better.
        for _ in range(0 if full and not last else _ROUNDS):
            self.training.context.tasks.step("fit")
            self._revise(widely)
            self._solve()
            full = self.terms.size >= self._most_terms()
            enough = _GAIN_WHEN_FULL if full else _GAIN_AT_LAST if last else _GAIN_ON_THE_WAY
            settled, least = self._error**2 > least**2 * (1 - enough), min(least, self._error)
            if settled and (widely or full or not (last or self.on_cheap_level)):
                break
            widely = settled
        self.fitted_errors.append(self._error)
        self._change = self._minus(*earlier)
        if self.held_out_errors:
            # Held-out points miss a series that goes wild in the tails; its distance from a better one does not.
            distance = math.sqrt(dot(self._change[1], self._change[1]))
            self.held_out_errors[-1] = max(self.held_out_errors[-1], distance / 2)
        if not last:
            self._enter_level()

    def _drop_below(self, size: float) -> None:
        """A series that fits its own points far better than new ones has a spike between them, mostly in a corner.

        Its small terms only keep the spike narrow. With them gone, the new points pull it flat.
        """
        kept = np.append(0, 1 + np.flatnonzero(np.abs(self.coefficients[1:]) > size))
        self.terms = self.terms.take(kept)
        self.coefficients, self._penalties = self.coefficients[kept], self._penalties[kept]
        self._use_terms()
        self._mean_square, self._correlations = self._residual()

    def _minus(self, terms: Terms, coefficients: np.ndarray) -> tuple[Terms, np.ndarray]:
        both = concatenate([self.terms, terms])
        firsts = first_occurrences(both)
        rows = np.flatnonzero(firsts == np.arange(both.size))
        return both.take(rows), np.bincount(firsts, np.concatenate([self.coefficients, -coefficients]))[rows]

    def _solve(self) -> None:
        """Conjugate gradients on the normal equations, until little is left to gain against the noise."""
        precondition, tolerance = self._preconditioner()
        slope = self._correlations - self._penalties * self.coefficients
        direction = precondition(slope)
        size, remaining = dot(slope, direction), self._mean_square
        self.coefficients = self.coefficients.copy()
        steps = _SOLVER_STEPS
        if self._wild:  # a spike hardly shows in the residual, so only a close solve removes it
            tolerance, steps = 1e-6, int(np.clip(_WILD_WORK / (self.terms.size * self.count), 12, 150))
        for _ in range(steps):
            if size <= (self._floor / 100) ** 2:
                break
            image = self._gram_times(direction) + self._penalties * direction
            curvature = dot(direction, image)
            if not curvature > 0:
                break
            step = size / curvature
            self.coefficients += step * direction
            slope, remaining = slope - step * image, remaining - step * size
            descent = precondition(slope)
            previous, size = size, dot(slope, descent)
            direction = descent + size / previous * direction
            # The recurrence for the remainder loses its digits; the next round starts afresh.
            if size < tolerance * max(remaining, 1e-10 * self._mean_square):
                break
        self._mean_square, self._correlations = self._residual()

    def _revise(self, widely: bool) -> None:
        inflation, present = self._inflation, self.terms.size
        standard_error = self._error / math.sqrt(self.count)
        # Each term's coefficient if it alone were fitted freely: comparable inside and outside the series.
        own = self.coefficients + inflation * self._correlations
        proposals, noise = self._propose(np.abs(own) / standard_error, SHORTLIST * standard_error / inflation, widely)
        terms = concatenate([self.terms, proposals.terms])
        free = np.concatenate([own, inflation * proposals.correlations])
        scores = np.abs(free) / standard_error / np.concatenate([noise, proposals.noise])
        scores[np.abs(free) < self._floor / 2] = 0
        sizes = np.log(np.clip(np.abs(own) / standard_error, 1, 1e3))
        hunches = np.concatenate([np.zeros(present), proposals.hunches])
        scores[0] = np.inf
        rows = np.flatnonzero(
            (first_occurrences(terms) == np.arange(terms.size)) & ((scores >= SHORTLIST) | (hunches > 0))
        )
        terms, scores, hunches = terms.take(rows), scores[rows], hunches[rows]
        variants = np.array([*self._simpler_values(terms.values), np.zeros_like(terms.values)])
        near = neighbour_sizes(terms, variants, self.terms, sizes)
        features = np.vstack([near, near[1::2] > 0, terms.lengths == 1, terms.lengths])
        margins, listed = 1.0 * (hunches > 0), scores >= SHORTLIST
        bars = thresholds(scores[listed], plausibility(features[:, listed], scores[listed]))
        margins[listed] = np.maximum(margins[listed], scores[listed] / bars)
        # Growth is gradual, because a large residual lends false scores to terms that it aliases.
        room = min(max(1, self._most_terms()), 2 * present + 16 + self.count // 64)
        kept = np.flatnonzero(margins >= 1)
        kept = np.sort(kept[np.argsort(-margins[kept], kind="stable")[:room]])
        self.terms = terms.take(kept)
        self.coefficients = np.concatenate([self.coefficients, proposals.correlations * 0.7])[rows[kept]]
        # A ridge of 1 / z^2 shrinks doubtful terms as a prior of their own size would, and keeps the fit stable.
        self._penalties = self._ridge / np.maximum(np.abs(free[rows[kept]]) / standard_error, hunches[kept] + 1e-3) ** 2
        self._penalties[0] = 0
        self._use_terms()
        self._mean_square, self._correlations = self._residual()

    @property
    def residual(self) -> float:
        return math.sqrt(self._mean_square) * self.training.scaling.scale

    def last_change(self) -> Series:
        """This level's series minus that of the level before, in the search's own unit."""
        return self._series(*self._change)

    def series(self) -> Series:
        scaling = self.training.scaling
        coefficients = self.coefficients * scaling.scale
        coefficients[0] += scaling.offset
        order = sort_order(self.terms, -np.abs(coefficients))
        return self._series(self.terms.take(order), coefficients[order])
