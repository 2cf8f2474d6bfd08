"""What a goal is told before it proposes points: the runs, the pending points, and the budget that is left.

A *pending* point has been chosen, but its result has not come back. A run is *good* if it has not failed. Its
*quantities* are the few numbers that the goal emulates, such as a cost or the margin to a limit. *Points* are in the
user's units, and *variables* are the same points in the coordinates that Gaussian processes take.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._answers.goal_answer import AnswerSoFar
from .._data.folds import evenly
from .._data.scaling import standard_deviation
from .._emulators.processes.known_runs import FAILING, LEARNED_RUNS, KnownRuns
from .._emulators.processes.many_inputs import are_witnesses
from .._fitters.gp.likelihood import FocusedRuns
from .._fitters.gp.process import GaussianProcess
from .._problem.combinations import keys_of

# These constants were chosen by trial, unless a comment derives them.

# The probability of failing that a search for the best design keeps below. It is a little under `FAILING`, from which
# a place counts as one where runs fail.
_BARRIER = 0.4
# The most exact repeats that a goal spends on telling noise from roughness. One is enough unless values recur.
_MOST_REPEATS = 3
# The least factor on an acquisition function where runs fail, before it is cubed. Above 0, it keeps candidates ranked.
_LEAST_FEASIBILITY = 1e-3


class Shortlist(NamedTuple):
    """A weighted sample of candidates."""

    rows: np.ndarray  # among the points that it was drawn from
    inclusion_probabilities: np.ndarray  # with which each of those was drawn


class _OthersFit(NamedTuple):
    """Processes for standardised quantities. Each array has an entry for each quantity."""

    processes: list[GaussianProcess]
    best_processes: np.ndarray  # the index of the process with the least leave-one-out error
    centres: np.ndarray  # the means that were subtracted
    spreads: np.ndarray  # the standard deviations that were divided by

    def mean_at(self, variables: np.ndarray) -> np.ndarray:
        means = np.array([process.mean(variables).mean(axis=0) for process in self.processes])
        return np.asarray(self.centres + self.spreads * means[self.best_processes, np.arange(len(self.centres))])


@dataclass(eq=False, kw_only=True)
class Observations(KnownRuns):
    """The known runs, with the state of the study that makes them.

    Besides the fields below, it has `pending_variables`, and these from `KnownRuns`:

    ================================ ==============================================================================
    `space`                          converts between points, variables and normal scores
    `tried_points`, `tried`          the points and the variables of all runs; `failed` marks the failed ones
    `points`, `variables`            the same for the good runs
    `quantities`                     ``(good runs, quantities)``
    `repeated_pairs`                 ``(pairs, 2)`` indices of good runs at the same point
    `verdicts`                       by quantity, whether its repeats differ, or None while that is open
    `scatters`                       by quantity, what its emulator leaves unexplained
    `noisy`, `has_noise`             what the study was told of noise, and that together with the verdicts
    ================================ ==============================================================================
    """

    pending_points: np.ndarray  # (pending, inputs), in the user's units
    seen: set[bytes]  # a key for each pending point and each run, from `_keys`
    others: np.ndarray  # (good runs, columns): further outputs, which only the answer shows. They may have NaN
    remaining_budget: int  # the runs that remain in the budget
    history: Sequence[AnswerSoFar]  # how the goal's answer has moved

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pending_variables = self.space.at_points(self.pending_points)

    def add_pending(self, points: np.ndarray) -> None:
        """Count these points, in the user's units, among the pending ones."""
        self.pending_variables = np.vstack([self.pending_variables, self.space.at_points(points)])
        self.pending_points = np.vstack([self.pending_points, points])
        self.seen.update(self._keys(points))

    def _keys(self, points: np.ndarray) -> list[bytes]:
        """Return keys that are equal for points that are equal but for rounding.

        An input whose range is narrow and far from 0 is first centred, or rounding would merge distinct values.
        """
        return keys_of(points - self.space.origins)

    def without_outliers(self, is_dropped: np.ndarray) -> "Observations":
        """Leave out some good runs of a model that is known to be noisy. Their points still count as seen.

        The result states that it is noisy, since the repeats that showed this may be among the dropped runs.
        """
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

    def _processes_on(self, rows: np.ndarray) -> _OthersFit:
        """Learn a few Gaussian processes for the `others`, on these runs."""
        values = self.others[rows]
        quantity_count = values.shape[1]
        centres = np.sum(values / len(rows), axis=0)  # dividing first keeps the sum from overflowing
        spreads = standard_deviation(values) + 1e-300
        standardized = np.nan_to_num((values - centres) / spreads)

        # With no remoteness, every run counts alike. `focused` is used since it learns for many outputs at once.
        runs = FocusedRuns(self.variables[rows], standardized, remoteness=np.zeros(len(rows)))
        equal_weights = np.full(quantity_count, 1 / quantity_count)
        processes = [runs.process(learned) for learned in self.learner.focused(runs, equal_weights)]
        # Among many inputs, only the runs that had no part in picking the directions give honest errors.
        judges = are_witnesses(runs.variables) if self.space.has_many_inputs else slice(None)
        misses = [(process.leave_one_out.predictions - standardized)[judges] for process in processes]
        errors = [np.sum(process_misses**2, axis=0) for process_misses in misses]
        return _OthersFit(processes, np.argmin(errors, axis=0), centres, spreads)

    @functools.cached_property
    def _processes_on_all(self) -> _OthersFit:
        return self._processes_on(evenly(len(self.variables), self.room_for(LEARNED_RUNS)))

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        """Return the mean of each of the `others` over these points, which are in the user's units.

        A few Gaussian processes are learned on the nearest runs. Each quantity takes the one with the least
        leave-one-out error. Among many inputs no run is near, so the same processes serve all points.
        """
        variables = self.space.at_points(points)
        if self.space.has_many_inputs:
            return self._processes_on_all.mean_at(variables)
        offsets = (self.variables - variables.mean(axis=0)) / (self.variables.std(axis=0) + 1e-100)
        nearest = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:LEARNED_RUNS]
        return self._processes_on(nearest).mean_at(variables)

    @property
    def barrier(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function of points in the user's units that is above 0 where runs are likely to fail. None if none has."""
        if not self.failed.any():
            return None
        return lambda points: self.failing(self.space.at_points(points)) - _BARRIER

    def feasibility(self, variables: np.ndarray) -> np.ndarray:
        """Return a factor on an acquisition function, which keeps well away from where runs fail."""
        return np.maximum(1 - self.failing(variables) / FAILING, _LEAST_FEASIBILITY) ** 3

    def unseen(self, points: np.ndarray) -> np.ndarray:
        """Tell which of these points, in the user's units, are the first at a place that was never asked for.

        Under noise, another run at a known place tells something new, so any place will do.
        """
        seen = set() if self.has_noise else self.seen
        first_rows: dict[bytes, int] = {}
        for row, key in enumerate(self._keys(points)):
            if key not in seen:
                first_rows.setdefault(key, row)
        return np.isin(np.arange(len(points)), list(first_rows.values()))

    def run_to_repeat(self, noise_that_matters: float, is_late: bool) -> np.ndarray:
        """Return one point, or none, at which an exact repeat would tell noise from roughness.

        The point is that of the latest run without a repeat. A repeat is due for a quantity with no verdict yet, if:

        - its nugget exceeds `noise_that_matters`, or
        - the study `is_late`, and its leave-one-out errors exceed that. The processes may then be interpolating
          noise, which a small nugget would hide.
        """
        is_suspect = [
            scatter.nugget > noise_that_matters or (is_late and scatter.typical_miss > noise_that_matters)
            for number, scatter in self.scatters.items()
            if self.verdicts[number] is None
        ]
        tried_keys = keys_of(self.tried_points)
        is_repeat_pending = not set(tried_keys).isdisjoint(keys_of(self.pending_points))
        repeats = len(tried_keys) - len(set(tried_keys))
        if self.noisy is False or not any(is_suspect) or is_repeat_pending or repeats >= _MOST_REPEATS:
            return self.points[:0]
        # A repeat tells little at the median, which may be a floor on which an output rests, with no noise there.
        is_informative = np.any(self.quantities != np.median(self.quantities, axis=0), axis=1)
        is_informative &= ~self.inputs.outside(self.points).any(axis=1)
        is_informative[self.repeated_pairs] = False
        return np.asarray(self.points[is_informative][-1:])

    def shortlist(self, scores: np.ndarray, importance: np.ndarray, most: int, rng: np.random.Generator) -> Shortlist:
        """Draw up to `most` new points by their importance, without replacement. `scores` are their normal scores.

        This is the Gumbel top-k trick: the points with the largest ``log(importance) + Gumbel noise`` are taken. Given
        the least of those keys, a point is drawn with the probability ``1 - exp(-importance / exp(key))``.
        """
        keys = np.log(importance + 1e-300) + rng.gumbel(size=len(importance))
        order = np.argsort(-keys)
        if not self.space.is_discrete:  # otherwise most of the first ones may have been run
            order = order[:most]
        drawn = order[self.unseen(self.space.points(scores[order]))][:most]
        threshold = np.exp(keys[drawn].min(initial=np.inf))
        return Shortlist(drawn, -np.expm1(-(importance[drawn] + 1e-300) / threshold))
