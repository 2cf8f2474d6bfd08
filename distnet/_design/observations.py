"""What a goal is told before it proposes points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .._data.scaling import standard_deviation
from .._fitters.gp.emulator import Learner
from .._fitters.gp.process import GaussianProcess, PosteriorMean
from .._fitters.gp.separable import JointRuns, SeparableProcess
from .._series.space import ScoreSpace

Value = TypeVar("Value")
_LEARNED_RUNS, _FINAL_RUNS = 160, 320  # the most that hyperparameters are learned from
_FIRST_COUNT, _GROWTH, _LATER_GROWTH, _LATER = 8, 1.18, 1.5, 128
_MOST_LABELS = 1024
FAILING = 0.5  # the chance of failing from which a place counts as one where runs fail
BARRIER = 0.4  # and that which a search for the best design keeps below


def learned_count(runs: int, growth: float | None = None) -> int:
    """Hyperparameters are learned from so many of the first runs, which is seldom another number."""
    count = min(runs, 2 * _FIRST_COUNT if growth else _FIRST_COUNT)
    while (
        more := math.ceil(count * (growth or (_GROWTH if count < _LATER else _LATER_GROWTH)))
    ) <= runs and more > count:
        count = more
    return count


def evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def keys_of(rows: np.ndarray) -> list[bytes]:
    """The same for rows that differ only as by a passage through text."""
    shares, powers = np.frexp(np.where(np.isfinite(rows), rows, 0))
    rounded = np.where(np.isfinite(rows), np.ldexp(np.round(shares * 2.0**32), powers - 32) + 0.0, np.inf)
    return [each.tobytes() for each in rounded]


@dataclass(eq=False)
class Observations:
    """Points are in the variables of the ``space``, and runs in the order of the record."""

    space: ScoreSpace
    variables: np.ndarray  # of the good runs
    quantities: np.ndarray  # likewise
    tried: np.ndarray  # all runs
    failed: np.ndarray  # which of those
    out: np.ndarray  # points whose results have not come
    seen: set[bytes]  # the keys of all of these, in the user's units
    learner: Learner
    cache: dict[str, tuple[int, Any]]  # which outlives this
    points: np.ndarray  # the good runs again, in the user's units, as the next two are
    failed_points: np.ndarray
    out_points: np.ndarray
    others: np.ndarray  # by good run, the quantities that no process models. They may have gaps
    left: int  # of the budget
    final: bool
    has_every_combination: bool  # the inputs are discrete, and each of their combinations has been tried

    @property
    def most_learned(self) -> int:
        return _FINAL_RUNS if self.final else _LEARNED_RUNS

    def add_out(self, points: np.ndarray) -> None:
        """In the user's units."""
        self.out = np.vstack([self.out, self.space.at_points(points)])
        self.out_points = np.vstack([self.out_points, points])
        self.seen.update(keys_of(points - self.space.origins))

    def _cached(self, name: str, count: int, learn: Callable[[], Value]) -> Value:
        if self.cache.get(name := name + " at the end" * self.final, (0,))[0] != count:
            self.cache[name] = count, learn()
        return self.cache[name][1]  # type: ignore[no-any-return]

    def learned(
        self,
        name: str,
        learn: Callable[[np.ndarray, np.ndarray], Value],
        afresh: bool = False,
        growth: float | None = None,
    ) -> Value:
        """``learn`` takes the variables and the quantities of the first runs, or if ``afresh`` of all."""
        count = len(self.variables) if afresh or self.final else learned_count(len(self.variables), growth)
        return self._cached(name, count, lambda: learn(self.variables[:count], self.quantities[:count]))

    def mean_at(self, points: np.ndarray) -> np.ndarray:
        """Return the mean of the `others` over these points, from processes on the nearest runs."""
        offsets = self.variables - self.space.at_points(points).mean(axis=0)
        distances = np.linalg.norm(offsets / (self.variables.std(axis=0) + 1e-100), axis=1)
        rows = np.argsort(distances, kind="stable")[:_LEARNED_RUNS]
        centres = np.sum(self.others[rows] / len(rows), axis=0)
        spreads = standard_deviation(self.others[rows]) + 1e-300
        standardized = np.nan_to_num((self.others[rows] - centres) / spreads)
        training = JointRuns(self.variables[rows], standardized, np.zeros(len(rows)))
        processes = [
            SeparableProcess(*each, training)
            for each in self.learner.jointly(training, np.full(len(centres), 1 / len(centres)))
        ]
        means = np.array([each.mean(self.space.at_points(points)).mean(axis=0) for each in processes])
        best = np.argmin([np.sum(each.left_out**2, axis=0) for each in processes], axis=0)
        return np.asarray(centres + spreads * means[best, np.arange(len(best))])

    @functools.cached_property
    def _failures(self) -> PosteriorMean:
        """A regression on the labels. Failures at random end up in its noise."""

        def labelled(count: int, most: int) -> tuple[np.ndarray, np.ndarray]:
            kinds = (np.flatnonzero(self.failed[:count] == kind) for kind in (True, False))
            rows = np.concatenate([own[evenly(len(own), max(8, most * len(own) // count))] for own in kinds])
            return self.tried[rows], self.failed[rows] * 1.0

        both = 1 + max(int(np.argmax(self.failed)), int(np.argmin(self.failed)))
        count = max(learned_count(len(self.failed)), both)
        found = self._cached("failures", count, lambda: self.learner.matern(*labelled(count, _LEARNED_RUNS)))
        return GaussianProcess(found, *labelled(len(self.failed), _MOST_LABELS)).mean

    def failing(self, variables: np.ndarray) -> np.ndarray:
        """The chance that a run there fails."""
        return np.clip(self._failures(variables), 0, 1) if self.failed.any() else np.zeros(len(variables))

    def feasibility(self, variables: np.ndarray) -> np.ndarray:
        """A factor on a candidate's worth, which keeps well away from where runs fail."""
        return np.maximum(1 - self.failing(variables) / FAILING, 1e-3) ** 3

    def unseen(self, points: np.ndarray) -> np.ndarray:
        """Which are the first at a place that has never been asked for. They are in the user's units."""
        firsts = {
            key: n for n, key in reversed([*enumerate(keys_of(points - self.space.origins))]) if key not in self.seen
        }
        return np.isin(np.arange(len(points)), [*firsts.values()])

    def shortlist(
        self, scores: np.ndarray, worth: np.ndarray, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """New points, drawn by their ``worth``; and the chance that each had of it."""
        keys = np.log(worth + 1e-300) + rng.gumbel(size=len(worth))
        order = np.argsort(-keys)[: None if self.space.is_discrete else most]
        drawn = order[self.unseen(self.space.points(scores[order]))][:most]
        return drawn, -np.expm1(-(worth[drawn] + 1e-300) / np.exp(keys[drawn].min(initial=np.inf)))
