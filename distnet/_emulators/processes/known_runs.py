"""The runs of a study as emulators see them, with what has been learned from them and where runs fail."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._fitters.gp.process import GaussianProcess, PosteriorMean
from ..._problem.combinations import has_every_combination
from ..._problem.inputs import Inputs
from ..._problem.widening import within_reach
from ..._series.space import ScoreSpace
from .learner import Learner
from .near_level import evenly

Value = TypeVar("Value")

# The most runs that hyperparameters are learned from while a study goes on, and for its answer.
LEARNED_RUNS = 160
_FINAL_RUNS = 320
# Hyperparameters are first learned from so many runs, and again whenever the runs have grown by a factor.
# That factor is larger from so many runs on.
_FIRST_COUNT = 8
_GROWTH = 1.18
_LATER_GROWTH = 1.5
_LATER = 128
# The most runs in the process for failures, and the fewest of each kind if there are so many.
_MOST_LABELS = 1024
_FEWEST_LABELS = 8
# The probability of failing from which a place counts as one where runs fail.
FAILING = 0.5


def _learned_count(runs: int, growth: float | None = None) -> int:
    """Return from how many of the first runs hyperparameters are learned. It seldom changes as runs are added."""
    count = min(runs, 2 * _FIRST_COUNT if growth else _FIRST_COUNT)
    while True:
        more = math.ceil(count * (growth or (_GROWTH if count < _LATER else _LATER_GROWTH)))
        if not count < more <= runs:
            return count
        count = more


@dataclass(eq=False, kw_only=True)
class KnownRuns:
    """Runs in the order of the record. Points are in the user's units, and variables are those of the `space`."""

    inputs: Inputs
    space: ScoreSpace
    learner: Learner
    tried_points: np.ndarray  # of all runs
    failed: np.ndarray  # which of those
    quantities: np.ndarray  # by good run, the numbers that emulators are made for
    final: bool = True  # whether they are for an answer, and not only for choosing the next runs
    cache: dict[str, tuple[int, Any]] = field(default_factory=dict)  # what was learned, which may outlive these runs
    kept: Sequence[dict[str, Any]] = ()  # the JSON of the emulators that a fit of these runs has kept
    to_keep: list[dict[str, Any]] = field(default_factory=list)  # the same for those that are learned for an answer

    @staticmethod
    def of(inputs: Inputs, points: np.ndarray, quantities: np.ndarray, failed: np.ndarray) -> "KnownRuns":
        """Take all runs of a finished study, but for those that lie outside the support of an unbounded input.

        A run also counts as failed if one of its quantities is not finite.
        """
        failed = failed | ~np.isfinite(quantities).all(axis=1)
        usable = within_reach(inputs, points)
        space = ScoreSpace(inputs, points[usable])
        return KnownRuns(
            inputs=inputs,
            space=space,
            learner=Learner(space.families, {}),
            tried_points=points[usable],
            failed=failed[usable],
            quantities=quantities[usable & ~failed],
        )

    def __post_init__(self) -> None:
        self.tried = self.space.at_points(self.tried_points)
        self.variables = self.tried[~self.failed]
        self.points = self.tried_points[~self.failed]
        self.failed_points = self.tried_points[self.failed]

    @functools.cached_property
    def has_every_combination(self) -> bool:
        """Whether the inputs are discrete, and each of their combinations has been tried."""
        return has_every_combination(self.inputs, self.tried_points)

    @property
    def most_learned(self) -> int:
        return _FINAL_RUNS if self.final else LEARNED_RUNS

    def _cached(self, name: str, count: int, learn: Callable[[], Value]) -> Value:
        key = f"{name} at the end" if self.final else name
        if key not in self.cache or self.cache[key][0] != count:
            self.cache[key] = count, learn()
        return self.cache[key][1]  # type: ignore[no-any-return]

    def learned(
        self,
        name: str,
        learn: Callable[[np.ndarray, np.ndarray], Value],
        afresh: bool = False,
        growth: float | None = None,
    ) -> Value:
        """Call `learn` with the variables and the quantities of the first runs, unless that has been done before.

        It gets all runs if they are `final`, or if asked `afresh`. Otherwise it gets more whenever they have grown.
        """
        count = len(self.variables) if afresh or self.final else _learned_count(len(self.variables), growth)
        return self._cached(name, count, lambda: learn(self.variables[:count], self.quantities[:count]))

    def _labels(self, count: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return about `most` of the first `count` runs, with 1 for a failed run and 0 for a good one."""
        kinds = (np.flatnonzero(self.failed[:count] == has_failed) for has_failed in (True, False))
        rows = np.concatenate(
            [kind[evenly(len(kind), max(_FEWEST_LABELS, most * len(kind) // count))] for kind in kinds]
        )
        return self.tried[rows], self.failed[rows].astype(float)

    @functools.cached_property
    def _failures(self) -> PosteriorMean:
        """A regression on those labels. Failures at random end up in its noise."""
        until_both_kinds = 1 + max(int(np.argmax(self.failed)), int(np.argmin(self.failed)))
        count = max(_learned_count(len(self.failed)), until_both_kinds)
        learned = self._cached("failures", count, lambda: self.learner.matern(*self._labels(count, LEARNED_RUNS)))
        return GaussianProcess(learned, *self._labels(len(self.failed), _MOST_LABELS)).mean

    def failing(self, variables: np.ndarray) -> np.ndarray:
        """Return the probability that a run fails at each point."""
        return np.clip(self._failures(variables), 0, 1) if self.failed.any() else np.zeros(len(variables))
