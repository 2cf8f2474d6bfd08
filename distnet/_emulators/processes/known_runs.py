"""The runs of a study as emulators see them, with what has been learned from them and where runs fail."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._fitters.classifier.classifier import Classifier, Labels
from ..._problem.combinations import has_every_combination
from ..._problem.inputs import Inputs
from ..._problem.widening import within_reach
from ..._series.space import ScoreSpace
from .learner import Learner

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

    def classifier(self, name: str, labels: Labels) -> Classifier:
        """Return the classifier of these labels, of which there are both kinds, in the order of the record.

        Its parameters are remembered under the `name`, and learned again whenever the labels have grown.
        """
        is_yes = labels.is_yes
        until_both_kinds = 1 + max(int(np.argmax(is_yes)), int(np.argmin(is_yes)))
        count = len(is_yes) if self.final else max(_learned_count(len(is_yes)), until_both_kinds)
        first = labels.take(np.arange(count))
        learned_from = first.take(first.balanced_rows(self.most_learned))
        covariance, parameters = self._cached(name, count, lambda: self.learner.log_odds(learned_from))
        return Classifier(covariance, parameters, labels)

    @functools.cached_property
    def _failures(self) -> Classifier:
        return self.classifier("failures", Labels.of(self.tried, self.failed))

    def failing(self, variables: np.ndarray) -> np.ndarray:
        """Return the probability that a run fails at each point."""
        return self._failures.probability(variables) if self.failed.any() else np.zeros(len(variables))
