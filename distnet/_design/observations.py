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
# The most exact repeats that a goal spends on telling noise from roughness. One is enough unless values recur.
_MOST_REPEATS = 3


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
        """Leave out some of a noisy model's good runs. Their points still count as seen."""
        is_kept = np.ones(len(self.failed), bool)
        is_kept[~self.failed] = ~is_dropped
        return replace(
            self,
            tried_points=self.tried_points[is_kept],
            failed=self.failed[is_kept],
            quantities=self.quantities[~is_dropped],
            others=self.others[~is_dropped],
            cache={},
            noisy=True,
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
        """Tell which of these points, in the user's units, are the first at a place that was never asked for.

        Under noise, another run at a known place tells something new, so any place will do.
        """
        seen = set() if self.has_noise else self.seen
        first_rows: dict[bytes, int] = {}
        for row, key in enumerate(keys_of(points - self.space.origins)):
            if key not in seen:
                first_rows.setdefault(key, row)
        return np.isin(np.arange(len(points)), list(first_rows.values()))

    def run_to_repeat(self, noise_that_matters: float, is_late: bool) -> np.ndarray:
        """Return one point, or none, at which an exact repeat would tell noise from roughness.

        That is the latest run without a repeat. It is due if the processes take some of a quantity for noise. But they
        may also follow noise, so `is_late` in a study it is due unless they predict the runs well.
        """
        is_suspect = [
            scatter.nugget > noise_that_matters or (is_late and scatter.typical_miss > noise_that_matters)
            for number, scatter in self.scatters.items()
            if self.verdicts[number] is None
        ]
        tried_keys = keys_of(self.tried_points)
        is_on_its_way = not set(tried_keys).isdisjoint(keys_of(self.out_points))
        repeats = len(tried_keys) - len(set(tried_keys))
        if self.noisy is False or not any(is_suspect) or is_on_its_way or repeats >= _MOST_REPEATS:
            return self.points[:0]
        # A repeat tells little at the value that most runs have, as at a damage of 0.
        is_telling = np.any(self.quantities != np.median(self.quantities, axis=0), axis=1)
        is_telling &= ~self.inputs.outside(self.points).any(axis=1)
        is_telling[self.repeated_pairs] = False
        return np.asarray(self.points[is_telling][-1:])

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
