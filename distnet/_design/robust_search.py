"""Runs for a robust design: around the best one so far, where its mean and its chances are decided."""

import numpy as np

from .._answers.optimum.box import DesignBox
from .._answers.optimum.question import DesignQuestion
from .._answers.optimum.robust import Margins, RobustProblem, Tail
from .batch import Uncertainty, best_batch
from .observations import BARRIER, Observations
from .whole_emulators import WholeEmulators

_OPTIMISM, _POINTS, _TAIL_POINTS = 1.5, 48, 1024  # deviations; and candidates for each figure and design
_COST_TOLERANCE, _TAIL_TOLERANCE = 1e-3, 0.03  # of the cost's unit; and of the margin's spread within the tail


class RobustSearch:
    def __init__(
        self, question: DesignQuestion, box: DesignBox, observed: Observations, rng: np.random.Generator
    ) -> None:
        self._question, self._box, self._observed, self._rng = question, box, observed, rng
        self.whole = WholeEmulators(observed, True)
        self.problem = self._problem(self.whole.means)

    def _problem(self, margins: Margins) -> RobustProblem:
        observed = self._observed

        def failing(points: np.ndarray) -> np.ndarray:
            return observed.failing(observed.space.at_points(points)) - BARRIER

        return RobustProblem(
            self._question, self._box, margins, self._rng, barrier=failing if observed.failed.any() else None
        )

    def _hopeful(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        return self.whole.shifted(points, numbers, -_OPTIMISM)

    def _candidates(self, unit: np.ndarray, tails: dict[str, Tail]) -> list[tuple[list[int], np.ndarray, float]]:
        """The figures, the points at which they matter for this design, and the error that is tolerable there."""
        problem, rng, varying = self.problem, self._rng, self._question.varying
        plain = [n for name, own in problem.owners.items() if name not in tails for n in own]
        groups = [([0, *plain], problem.usual[rng.choice(len(problem.usual), _POINTS // 2)], _COST_TOLERANCE)]
        for name, tail in tails.items():
            spread = np.ptp(tail.margins[tail.on_the_level]) + 1e-9
            deviations = np.max([self.whole.deviations(tail.points, n) for n in problem.owners[name]], axis=0)
            worth = tail.weights / (1 + ((tail.margins - tail.quantile) / (deviations + spread / 2)) ** 4)
            rows = np.argsort(-np.log(worth + 1e-300) * 0.7 - rng.gumbel(size=len(worth)))[:_POINTS]
            groups.append(
                (
                    problem.owners[name],
                    tail.points[rows][:, varying],
                    _TAIL_TOLERANCE * spread + max(0, -tail.quantile) / 3,
                )
            )
        found = []
        for numbers, values, tolerance in groups:
            moves = rng.standard_normal((len(values), self._box.dim)) * 10 ** rng.uniform(-2.5, -1, (len(values), 1))
            points = self._box.points(self._box.snapped(unit + moves))
            points[:, varying] = values
            found.append((numbers, points, tolerance))
        return found

    def propose(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Also the best design so far."""
        observed, (unit, tails) = self._observed, self.problem.solve(2, 2, _TAIL_POINTS)
        other = self._problem(self._hopeful).rough_solution([tails], 2)
        groups = self._candidates(unit, tails)
        if np.abs(other - unit).max() > 0.02:
            groups += self._candidates(other, self.problem.tails(other, _TAIL_POINTS))
        points = np.vstack([observed.out_points, *(each for _, each, _ in groups)])
        out, owners = (
            len(observed.out),
            np.repeat(np.arange(-1, len(groups)), [len(observed.out), *(len(each[1]) for each in groups)]),
        )
        is_kept = (owners < 0) | observed.unseen(points)
        points, owners, uncertainties = points[is_kept], owners[is_kept], []
        feasibility = observed.feasibility(observed.space.at_points(points))
        for n in range(len(self.whole.units)):
            covariance, weights = self.whole.covariance(points, n), np.zeros(len(points))
            for rows, tolerance in ((owners == k, own) for k, (numbers, _, own) in enumerate(groups) if n in numbers):
                weights[rows] = feasibility[rows] / (
                    np.abs(covariance.diagonal()[rows]).sum() + rows.sum() * tolerance**2
                )
            uncertainties.append(Uncertainty(covariance, self.whole.noise(n), weights))
        return points[out:][best_batch(uncertainties, out, count, feasibility[out:])], unit
