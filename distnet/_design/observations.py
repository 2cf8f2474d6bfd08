"""What a goal is told before it proposes points: the runs, the points that are out, and the budget that is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._answers.goal_answer import AnswerSoFar
from .._data.scaling import standard_deviation
from .._emulators.processes.known_runs import FAILING, LEARNED_RUNS, KnownRuns
from .._fitters.gp.likelihood import FocusedRuns
from .._problem.combinations import keys_of

# The probability of failing that a search for the best design keeps below.
_BARRIER = 0.4


@dataclass(eq=False, kw_only=True)
class Observations(KnownRuns):
    out_points: np.ndarray  # whose results have not come, in the user's units
    seen: set[bytes]  # the keys of those and of all runs
    others: np.ndarray  # by good run, the quantities that no emulator is made for. They may have gaps
    left: int  # of the budget
    history: Sequence[AnswerSoFar]  # how the goal's answer has moved

    def __post_init__(self) -> None:
        super().__post_init__()
        self.out = self.space.at_points(self.out_points)

    def add_out(self, points: np.ndarray) -> None:
        """Count these points, in the user's units, among those that are out."""
        self.out = np.vstack([self.out, self.space.at_points(points)])
        self.out_points = np.vstack([self.out_points, points])
        self.seen.update(keys_of(points - self.space.origins))

    def without(self, is_dropped: np.ndarray) -> "Observations":
        """Leave out some of the good runs. Their points still count as seen."""
        is_kept = np.ones(len(self.failed), bool)
        is_kept[~self.failed] = ~is_dropped
        return replace(
            self,
            tried_points=self.tried_points[is_kept],
            failed=self.failed[is_kept],
            quantities=self.quantities[~is_dropped],
            others=self.others[~is_dropped],
            cache={},
        )

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        """Return the mean of the `others` over these points, from processes on the nearest runs."""
        variables = self.space.at_points(points)
        offsets = (self.variables - variables.mean(axis=0)) / (self.variables.std(axis=0) + 1e-100)
        rows = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:LEARNED_RUNS]
        centres = np.sum(self.others[rows] / len(rows), axis=0)
        spreads = standard_deviation(self.others[rows]) + 1e-300
        standardized = np.nan_to_num((self.others[rows] - centres) / spreads)
        runs = FocusedRuns(self.variables[rows], standardized, np.zeros(len(rows)))
        processes = list(map(runs.process, self.learner.focused(runs, np.full(len(centres), 1 / len(centres)))))
        means = np.array([process.mean(variables).mean(axis=0) for process in processes])
        errors = [np.sum((process.leave_one_out.predictions - standardized) ** 2, axis=0) for process in processes]
        return np.asarray(centres + spreads * means[np.argmin(errors, axis=0), np.arange(len(centres))])

    @property
    def barrier(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function of points in the user's units that is above 0 where runs are likely to fail. None if none has."""
        if not self.failed.any():
            return None
        return lambda points: self.failing(self.space.at_points(points)) - _BARRIER

    def feasibility(self, variables: np.ndarray) -> np.ndarray:
        """Return a factor on an acquisition function, which keeps well away from where runs fail."""
        return np.maximum(1 - self.failing(variables) / FAILING, 1e-3) ** 3

    def unseen(self, points: np.ndarray) -> np.ndarray:
        """Tell which of these points, in the user's units, are the first at a place that was never asked for."""
        first_rows: dict[bytes, int] = {}
        for row, key in enumerate(keys_of(points - self.space.origins)):
            if key not in self.seen:
                first_rows.setdefault(key, row)
        return np.isin(np.arange(len(points)), list(first_rows.values()))

    def shortlist(
        self, scores: np.ndarray, importance: np.ndarray, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw up to `most` new points by their importance, without replacement, by the Gumbel top-k trick.

        Return their rows, and the probability that each had of being drawn.
        """
        keys = np.log(importance + 1e-300) + rng.gumbel(size=len(importance))
        order = np.argsort(-keys)[: None if self.space.is_discrete else most]
        drawn = order[self.unseen(self.space.points(scores[order]))][:most]
        threshold = np.exp(keys[drawn].min(initial=np.inf))
        return drawn, -np.expm1(-(importance[drawn] + 1e-300) / threshold)
