"""The next points for a goal. They depend on the runs and the seed alone, so that a study can stop and go on."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from .._answers.goal_answer import AnswerSoFar, GoalAnswer
from .._fitters.gp.emulator import Learner
from .._kernels.one_thread import one_thread
from .._kernels.walsh.nets import points_between
from .._kernels.walsh.spread import spread_net
from .._problem.copula import scores_of
from .._problem.inputs import Inputs
from .._problem.widening import within_reach
from .._series.space import ScoreSpace
from .goals.goal import GoalSearch
from .observations import Observations, keys_of

FIRST_POINTS, _FEWEST_RUNS = 16, 8
_SPARE_POINTS = 4096  # among which to look for new ones, where all inputs are discrete
_KEPT_QUESTIONS = 8
_FARTHEST_FIRST = 5.5  # normal score; further out, a model is likely to break


class Tried(NamedTuple):
    """Runs, and then chosen points whose results have not come."""

    points: np.ndarray
    quantities: np.ndarray  # as the `GoalSearch` makes them
    failed: np.ndarray
    out: np.ndarray
    chosen: int  # of all these


class Chooser:
    """``state`` is JSON from an earlier one, or empty. The ``existing`` points may lie outside the inputs."""

    def __init__(self, inputs: Inputs, existing: np.ndarray, seed: int, state: dict[str, Any]) -> None:
        self._inputs, self._seed, self._state = inputs, seed, state
        self._space = ScoreSpace(inputs, existing[within_reach(inputs, existing)])
        self._learner = Learner(self._space.families, state.get("hyperparameters", {}))
        self._cache: dict[str, tuple[int, Any]] = {}
        self._answers: dict[str, list[AnswerSoFar]] = {
            own.question: own.history for own in map(GoalAnswer.restore, state.get("answers", ())) if own
        }

    def state(self) -> dict[str, Any]:
        answers = [GoalAnswer(*each).record() for each in self._answers.items() if each[1]]
        memo = self._learner.memo or self._state.get("hyperparameters", {})
        return {"answers": answers[-_KEPT_QUESTIONS:], "hyperparameters": dict([*memo.items()][-64:])}

    def history(self, search: GoalSearch) -> list[AnswerSoFar]:
        return self._answers.setdefault(search.question, [])

    def _observed(self, search: GoalSearch | None, tried: Tried, left: int, final: bool = False) -> Observations:
        space, usable = self._space, within_reach(self._inputs, tried.points)
        variables, failed = space.at_points(tried.points[usable]), tried.failed[usable]
        seen, out = set(keys_of(np.vstack([tried.points, tried.out]))), space.at_points(tried.out)
        quantities, points = tried.quantities[usable][~failed], tried.points[usable]
        modelled = (search and search.modelled) or quantities.shape[1]
        known = variables[~failed], quantities[:, :modelled], variables, failed, out, seen, self._learner, self._cache
        return Observations(
            space, *known, points[~failed], points[failed], tried.out, quantities[:, modelled:], left, final
        )

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, 3, *key])

    def _spread(self, observed: Observations, first: int, count: int, widening: float) -> np.ndarray:
        """The next new points of a Sobol' sequence."""
        if not count:
            return np.empty((0, self._inputs.dim))
        dim, stop = self._space.dim, first + 2 * count + _SPARE_POINTS * self._space.is_discrete
        scores = scores_of(points_between(spread_net(self._seed, (3, 0), dim), first, stop))
        if widening:
            scores = _FARTHEST_FIRST * np.tanh(scores * math.sqrt(1 + widening / math.sqrt(dim)) / _FARTHEST_FIRST)
        points = self._space.points(scores)
        return points[observed.unseen(points)][:count]

    def _note(self, search: GoalSearch, so_far: AnswerSoFar | None, tried: Tried, digest: str = "") -> None:
        if so_far:
            history, runs = self.history(search), len(tried.points)
            history[:] = [each._replace(details=None) for each in history if each.runs < runs]
            history.append(so_far._replace(runs=runs, digest=digest))

    def answer(self, search: GoalSearch, tried: Tried) -> GoalAnswer | None:
        """None if the goal has none, or the runs are too few."""
        history = self.history(search)
        known = tried.points, tried.quantities[~tried.failed], tried.failed
        digest = hashlib.sha256(search.settings.encode() + b"".join(each.tobytes() for each in known)).hexdigest()[:16]
        if not (history and history[-1].digest == digest):
            if len((observed := self._observed(search, tried, 0, final=True)).variables) < _FEWEST_RUNS:
                return None
            with one_thread():
                self._note(search, search.answer(observed, self._rng(0)), tried, digest)
        return GoalAnswer(search.question, history) if history else None

    def is_met(self, search: GoalSearch, tried: Tried) -> bool:
        history = self.history(search)
        if not (history and search.is_met(history, self._space.dim)):
            return False
        return bool(self.answer(search, tried)) and search.is_met(history, self._space.dim)

    def next_points(
        self, search: GoalSearch | None, tried: Tried, count: int, left: int, widening: float
    ) -> np.ndarray:
        """Up to ``count`` of the ``left``. None once the goal is met, or no point is new.

        Until the outputs are known there is no ``search``.
        """
        if search and self.is_met(search, tried):
            return tried.out[:0]
        observed = self._observed(search, tried, left)
        lacking = FIRST_POINTS - len(observed.variables) - len(tried.out)
        if search:
            lacking = max(lacking, min(search.least_spread, (tried.chosen + left) // 4) - tried.chosen)
        can_propose = len(observed.variables) >= _FEWEST_RUNS
        points = self._spread(
            observed, tried.chosen, int(np.clip(lacking, 0, count)) if can_propose else count, widening
        )
        if search and can_propose and len(points) < count:
            observed.add_out(points)
            with one_thread():
                proposed, so_far = search.propose(observed, count - len(points), self._rng(1, tried.chosen))
            self._note(search, so_far, tried)
            if self.is_met(search, tried):
                return points[:0]
            observed.add_out(proposed := proposed[observed.unseen(proposed)])
            rest = self._spread(observed, tried.chosen, count - len(points) - len(proposed), widening)
            points = np.vstack([points, proposed, rest])
        return points
