"""The runs of a study as emulators see them, with what has been learned from them and where runs fail.

A run is *good* if it has not failed. Its *quantities* are the few numbers for which emulators are made, and a `number`
is the index of one. *Variables* are points in the coordinates that Gaussian processes take, and a *place* is the index
of a variable.

Learning hyperparameters costs far more than conditioning on runs. So while a study goes on, they are learned from the
first ``n`` runs only, where ``n`` moves along a geometric sequence. The result is cached until ``n`` changes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..._data.noise_evidence import CellProfile
from ..._fitters.classifier.classifier import Classifier, Labels
from ..._problem.combinations import has_every_combination
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.widening import within_reach
from ..._series.space import ScoreSpace
from .learner import Learner
from .many_inputs import inputs_behind
from .mixture import ProcessMixture

Value = TypeVar("Value")

# These constants were chosen by trial, unless a comment derives them.

# The most runs that hyperparameters are learned from while a study goes on. The cost grows with their cube.
LEARNED_RUNS = 160
# The same for its answer, which is learned only once.
_FINAL_RUNS = 320
# Hyperparameters are first learned from so many runs.
_FIRST_COUNT = 8
# They are learned again whenever the runs have grown by this factor.
_GROWTH = 1.18
# From so many runs on, learning is dearer and changes less.
_LATER = 128
# The runs must then grow by this factor.
_LATER_GROWTH = 1.5
# Among many inputs it is dear from the start, and they must always grow by this one.
_GROWTH_AMONG_MANY = 1.4
# Among many inputs, a process may learn from and be conditioned on so many runs per input. A direction with a weight
# for each input needs more runs than there are inputs.
_RUNS_PER_INPUT = 2
# That limit is at least this many runs, which a few dozen inputs need for several directions.
_FEWEST_AMONG_MANY = 512
# The probability of failing from which a place counts as one where runs fail.
FAILING = 0.5
# Repeats that differ by less than this share of the standard deviation agree.
_SURELY_ROUND_OFF = 1e-6
# The layout in which one quantity's repeats are compared.
_ONE_NUMBER = Outputs(["y"])


class Scatter(NamedTuple):
    """What an emulator leaves unexplained of a quantity's latent values, which may be noise or roughness."""

    nugget: float  # the standard deviation that its processes take for noise
    typical_miss: float  # the median error at a run that is left out


def _learned_count(runs: int, growth: float | None = None) -> int:
    """Return from how many of the first runs hyperparameters are learned. It seldom changes as runs are added.

    It is the last term of a geometric sequence that does not exceed the `runs`. A `growth` replaces the usual factors.
    """
    count = min(runs, 2 * _FIRST_COUNT if growth else _FIRST_COUNT)
    while True:
        usual_growth = _GROWTH if count < _LATER else _LATER_GROWTH
        next_count = math.ceil(count * (growth or usual_growth))
        if not count < next_count <= runs:
            return count
        count = next_count


@dataclass(eq=False, kw_only=True)
class KnownRuns:
    """Runs in the order of the record. Points are in the user's units, and variables are those of the `space`."""

    inputs: Inputs
    space: ScoreSpace
    learner: Learner
    tried_points: np.ndarray  # (runs, inputs), with the failed runs
    failed: np.ndarray  # (runs,), boolean
    quantities: np.ndarray  # (good runs, quantities)
    noisy: bool | None = None  # whether runs at one point differ, if that is known from elsewhere
    final: bool = True  # whether they are for an answer, and not only for choosing the next runs
    # By name, a number of runs and what was learned from them. It may be handed on to the same study's later runs.
    cache: dict[str, tuple[int, object]] = field(default_factory=dict)
    kept: Sequence[dict[str, Any]] = ()  # the JSON of the emulators that a fit of these runs has kept
    to_keep: list[dict[str, Any]] = field(default_factory=list)  # the same for those that are learned for an answer

    @staticmethod
    def of(
        inputs: Inputs, points: np.ndarray, quantities: np.ndarray, failed: np.ndarray, noisy: bool | None = None
    ) -> "KnownRuns":
        """Take all runs of a finished study, but for those that lie outside the support of an unbounded input.

        A run also counts as failed if one of its quantities is not finite.
        """
        failed = failed | ~np.isfinite(quantities).all(axis=1)
        usable = within_reach(inputs, points)
        space = ScoreSpace(inputs, points[usable])
        return KnownRuns(
            inputs=inputs,
            space=space,
            learner=Learner(space, {}),
            tried_points=points[usable],
            failed=failed[usable],
            quantities=quantities[usable & ~failed],
            noisy=noisy,
        )

    def __post_init__(self) -> None:
        self.tried = self.space.at_points(self.tried_points)  # the variables of all runs
        self.variables = self.tried[~self.failed]  # of the good runs
        self.points = self.tried_points[~self.failed]  # likewise
        self.failed_points = self.tried_points[self.failed]
        self.scatters: dict[int, Scatter] = {}  # by quantity, once its emulator has been made

    @functools.cached_property
    def repeated_pairs(self) -> np.ndarray:
        """The ``(pairs, 2)`` indices of good runs at the same point: the first run there, and a later one."""
        _, first_runs, point_numbers = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        pairs = np.column_stack([first_runs[point_numbers.ravel()], np.arange(len(self.points))])
        return np.asarray(pairs[pairs[:, 0] != pairs[:, 1]])

    @functools.cached_property
    def verdicts(self) -> list[bool | None]:
        """By quantity, whether its repeats differ. It is None until one does, or enough have agreed."""
        if not len(self.repeated_pairs):
            return [None] * self.quantities.shape[1]
        verdicts = []
        for column in self.quantities.T[:, :, None]:
            profile = CellProfile(column, _ONE_NUMBER)
            first, again = column[self.repeated_pairs.T]
            verdict = profile.verdicts(first, again)["y"]
            # A goal cares about noise so small that the usual test may take it for round-off. That stays undecided.
            is_close_by_luck = not verdict and profile.differences(first, again).max() > _SURELY_ROUND_OFF
            verdicts.append(None if is_close_by_luck else verdict)
        return verdicts

    def is_noisy(self, number: int) -> bool:
        """Tell whether this quantity is known to have noise."""
        verdict = self.verdicts[number]
        if self.noisy is False:
            return False
        return bool(self.noisy if verdict is None else verdict)

    @property
    def has_noise(self) -> bool:
        """Whether the model is known to have noise: as stated, or else as any repeat has shown."""
        if self.noisy is False:
            return False
        return bool(self.noisy) or any(self.verdicts)

    def note_scatter(self, number: int, mixture: ProcessMixture, values: np.ndarray) -> None:
        """Remember how much of these values of a quantity its mixture leaves unexplained."""
        misses = mixture.transform.forward(mixture.left_out()) - mixture.transform.forward(values)
        self.scatters[number] = Scatter(math.sqrt(mixture.noise_variance), float(np.median(np.abs(misses))))

    @functools.cached_property
    def has_every_combination(self) -> bool:
        """Whether the inputs are discrete, and each combination has been tried. Noise leaves more to learn."""
        return has_every_combination(self.inputs, self.tried_points) and not self.has_noise

    @property
    def most_learned(self) -> int:
        """The most runs that hyperparameters are learned from."""
        return _FINAL_RUNS if self.final else LEARNED_RUNS

    def room_for(self, usual: int) -> int:
        """Return the most runs for a process: the `usual` limit, which is raised if the inputs are many."""
        if not self.space.has_many_inputs:
            return usual
        return max(usual, _FEWEST_AMONG_MANY, _RUNS_PER_INPUT * self.space.dim)

    def _cached(self, name: str, count: int, learn: Callable[[], Value]) -> Value:
        """Return what was learned under this name from `count` runs. If that is not at hand, call `learn`."""
        key = f"{name} at the end" if self.final else name
        if key in self.cache:
            learned_count, learned = self.cache[key]
            if learned_count == count:
                return cast(Value, learned)
        result = learn()
        self.cache[key] = count, result
        return result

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
        if self.space.has_many_inputs:
            growth = growth or _GROWTH_AMONG_MANY
        count = len(self.variables) if afresh or self.final else _learned_count(len(self.variables), growth)
        return self._cached(name, count, lambda: learn(self.variables[:count], self.quantities[:count]))

    def classifier(self, name: str, labels: Labels, places: Sequence[int] = ()) -> Classifier:
        """Return the classifier of these labels, of which there are both kinds, in the order of the record.

        Its parameters are remembered under the `name`, and learned again whenever the labels have grown. If
        there are `places`, the labels have only the variables at those.
        """
        is_yes = labels.is_yes
        until_both_kinds = 1 + max(int(np.argmax(is_yes)), int(np.argmin(is_yes)))
        count = len(is_yes) if self.final else max(_learned_count(len(is_yes)), until_both_kinds)
        first = labels.take(np.arange(count))
        learned_from = first.take(first.balanced_rows(self.most_learned))
        covariance, parameters = self._cached(name, count, lambda: self.learner.log_odds(learned_from, places))
        return Classifier(covariance, parameters, labels)

    @functools.cached_property
    def _behind_failures(self) -> list[int]:
        """Among many inputs, the places of those that surely affect failures. The rest would drown them out."""
        return inputs_behind(self.tried, self.failed) if self.space.has_many_inputs else []

    @functools.cached_property
    def _failures(self) -> Classifier:
        if places := self._behind_failures:
            return self.classifier(f"failures in {places}", Labels.of(self.tried[:, places], self.failed), places)
        return self.classifier("failures", Labels.of(self.tried, self.failed))

    def failing(self, variables: np.ndarray) -> np.ndarray:
        """Return the probability that a run fails at each point."""
        if not self.failed.any():
            return np.zeros(len(variables))
        return self._failures.probability(variables[:, self._behind_failures or slice(None)])
