"""Choose the runs for a design under uncertainty, in which some inputs are chosen and the others vary at random.

Each step solves the design problem on the emulators, and once more on optimistic ones for a rival design. Near both
designs it draws groups of candidates: one for the means over the varying inputs, and one for each probability
constraint, in the tail that decides it. The acquisition function is the reduction of the variance in those groups.

A design is given as `unit`, its place in the unit cube of the `DesignBox`. A "scenario" is one draw of the varying
inputs. A "figure" is the cost, which has the number 0, or the margin of a constraint, which must be at most 0.

A constraint that may fail with the probability ``p`` holds if the upper ``p``-quantile of its margin is at most 0. Its
`Tail` is an importance sample of scenarios around that quantile.
"""

from typing import NamedTuple

import numpy as np

from .._answers.optimum.box import DesignBox
from .._answers.optimum.question import DesignQuestion
from .._answers.optimum.robust import Margins, RobustProblem, Scenarios, Tail, Tails
from .batch import Belief, by_variance_reduction
from .observations import Observations
from .whole_emulators import WholeEmulators

# These constants were chosen by trial, unless a comment derives them.

# A rival design is sought on emulators that are moved toward the better by so many standard deviations.
_OPTIMISM = 1.5
# It gets candidates of its own if it lies this far from the best design, in the unit box.
_RIVAL_DISTANCE = 0.02
# The number of candidates for each tail at each design. The means get half as many, twice.
_CANDIDATES = 48
# The size of a tail's importance sample.
_TAIL_POINTS = 1024
# The error of a mean that is not worth a run, in its figure's units.
_MEAN_TOLERANCE = 1e-3
# The error of a margin that is not worth a run, as a share of its tail's spread.
_TAIL_TOLERANCE = 0.03
# A candidate's design is moved by a normal step, whose size in the unit cube lies between these powers of 10.
_MOVE_EXPONENTS = (-2.5, -1)
# Candidates are drawn by this power of their importance. It is below 1 so that they cover more of the tail.
_TEMPERING = 0.7


class _Group(NamedTuple):
    """Candidates at which the error of some figures matters."""

    figures: list[int]  # their indices
    points: np.ndarray  # (candidates, inputs), in the user's units
    weights: np.ndarray  # of the points, with the sum 1
    tolerance: float  # the error that is not worth a run


class RobustSearch:
    """Chooses the batch that most reduces the emulators' variance where it matters to the best design."""

    def __init__(
        self, question: DesignQuestion, box: DesignBox, observed: Observations, rng: np.random.Generator
    ) -> None:
        self._question = question
        self._box = box
        self._observed = observed
        self._rng = rng
        # The figures of probability constraints. They are about single runs, so their noise counts.
        self._of_runs = [number for name in question.allowed_chances for number in question.figures_of(name)]
        self.whole = WholeEmulators(observed, thorough=True)
        self.problem = self._problem(self._figures)

    def _problem(self, margins: Margins) -> RobustProblem:
        """Pose the design problem on these predictions. A scenario has one more normal score if it needs noise."""
        noise_scores = 1 if any(map(self._observed.is_noisy, self._of_runs)) else 0
        return RobustProblem(
            self._question, self._box, margins, self._rng, barrier=self._observed.barrier, noise_scores=noise_scores
        )

    def _with_noise(self, points: np.ndarray, numbers: list[int], means: np.ndarray) -> np.ndarray:
        """Add their noise to the figures that have an allowed probability."""
        for column, number in enumerate(numbers):
            if number in self._of_runs:
                emulator = self.whole.of_runs(number, self._question.bounds[number - 1].side)
                means[:, column] = emulator.with_noise(points, means[:, column])
        return means

    def _figures(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Predict the ``(points, figures)``."""
        return self._with_noise(points, numbers, self.whole.means(points, numbers))

    def _optimistic_figures(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        """Return lower confidence bounds on the ``(points, figures)``."""
        return self._with_noise(points, numbers, self.whole.shifted(points, numbers, -_OPTIMISM))

    def _group(self, unit: np.ndarray, figures: list[int], scenarios: Scenarios, tolerance: float) -> _Group:
        """Join each scenario with a design near this one, so that the runs also tell of the slopes."""
        count = len(scenarios.values)
        directions = self._rng.standard_normal((count, self._box.dim))
        moves = directions * 10 ** self._rng.uniform(*_MOVE_EXPONENTS, (count, 1))
        points = self._box.points(self._box.snapped(unit + moves))
        points[:, self._question.varying] = scenarios.values[:, : len(self._question.varying)]
        return _Group(figures, points, scenarios.weights / scenarios.weights.sum(), tolerance)

    def _group_for_means(self, unit: np.ndarray) -> _Group:
        """Draw the candidates for the figures that count by their mean.

        Half of the scenarios reach the tails and the rare levels, which may hold much of a mean.
        """
        count = _CANDIDATES // 2
        usual = self.problem.usual.values[self._rng.choice(len(self.problem.usual.values), count)]
        wide = self.problem.wide_sample(count)
        scenarios = Scenarios(np.vstack([usual, wide.values]), np.append(np.full(count, 1 / count), wide.weights))
        return self._group(unit, [0, *self._question.figures_on_the_mean], scenarios, _MEAN_TOLERANCE)

    def _group_for_tail(self, unit: np.ndarray, name: str, tail: Tail) -> _Group:
        """Draw the candidates for one probability constraint.

        Their scenarios are likely ones that may lie on either side of the quantile which decides the constraint.
        """
        figures = self._question.figures_of(name)
        deviations = np.max([self.whole.deviations(tail.points, figure) for figure in figures], axis=0)
        distances = (tail.sample.margins - tail.quantile) / (deviations + tail.spread / 2)
        importance = tail.sample.weights / (1 + distances**4)
        # Weighted sampling without replacement, by the Gumbel top-k trick.
        keys = _TEMPERING * np.log(importance + 1e-300) + self._rng.gumbel(size=len(importance))
        rows = np.argsort(-keys)[:_CANDIDATES]
        scenarios = Scenarios(tail.points[rows][:, self._question.varying], np.ones(len(rows)))
        slack = max(0.0, -tail.quantile)  # a constraint that holds with room to spare needs less precision
        return self._group(unit, figures, scenarios, _TAIL_TOLERANCE * tail.spread + slack / 3)

    def _groups(self, unit: np.ndarray, tails: Tails) -> list[_Group]:
        """Draw all the candidates near one design."""
        groups = [self._group_for_means(unit)]
        for name, tail in tails.items():
            groups.append(self._group_for_tail(unit, name, tail))
        return groups

    def _best_batch(self, groups: list[_Group], count: int) -> np.ndarray:
        """Choose up to `count` of the groups' points, by the reduction of the variance.

        Each group's variance is taken relative to its own, so all count alike until one falls below its tolerance.
        """
        observed = self._observed
        candidates = np.vstack([group.points for group in groups])
        is_new = observed.unseen(candidates)
        if not is_new.any():
            return candidates[:0]
        pending = len(observed.pending_variables)
        points = np.vstack([observed.pending_points, candidates[is_new]])
        group_numbers = np.repeat(np.arange(len(groups)), [len(group.points) for group in groups])[is_new]
        feasibility = observed.feasibility(observed.space.at_points(candidates[is_new]))
        shares = np.concatenate([group.weights for group in groups])[is_new]

        weighted = []
        for figure in range(len(self.whole.units)):
            covariance = self.whole.covariance(points, figure)
            variances = np.abs(covariance.diagonal()[pending:])
            weights = np.zeros(len(shares))
            for number, group in enumerate(groups):
                if figure in group.figures:
                    rows = group_numbers == number
                    group_variance = shares[rows] @ (variances[rows] + group.tolerance**2)
                    weights[rows] = feasibility[rows] * shares[rows] / group_variance
            noise = self.whole.emulator(figure).noise_variance
            weighted.append((Belief(covariance, noise), weights))
        return np.asarray(candidates[is_new][by_variance_reduction(weighted, pending, count, feasibility)])

    def propose(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to `count` points to run, and the best design so far."""
        unit, tails = self.problem.solve(effort=2, rounds=2, count=_TAIL_POINTS)
        rival = self._problem(self._optimistic_figures).rough_solution([tails], effort=2)
        groups = self._groups(unit, tails)
        if np.abs(rival - unit).max() > _RIVAL_DISTANCE:
            groups += self._groups(rival, self.problem.tails(rival, _TAIL_POINTS))
        return self._best_batch(groups, count), unit
