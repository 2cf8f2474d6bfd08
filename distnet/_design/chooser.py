"""Choose the next points for a goal. They depend on the runs and the seed alone, so that a study can stop and go on.

A study starts with space-filling points, which are a Sobol' sequence unless the inputs are many. From then on, the
goal's `GoalSearch` proposes points by its acquisition function, and reports its answer so far.

A *step* is one such proposal of a batch. An answer that comes with a proposal is *quick*. A *careful* one, from
`Chooser.answer`, learns from all runs and takes larger samples. *Widened* points have normal scores with a variance
above 1, so that they reach toward a rare event.

The runs cost far more than choosing them does. So a numerical failure here never stops a study: it goes on with
space-filling points, and a note says so.
"""

import contextlib
import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._answers.goal_answer import AnswerSoFar, GoalAnswer, answer_generator
from .._answers.optimum.box import DesignBox
from .._emulators.processes.learner import Learner
from .._errors import DistnetError, listing
from .._kernels.one_thread import one_thread
from .._kernels.walsh.nets import points_between
from .._kernels.walsh.spread import spread_net
from .._problem.combinations import keys_of
from .._problem.copula import scores_of, unit_of
from .._problem.inputs import Inputs
from .._problem.widening import within_reach
from .._series.space import ScoreSpace
from .goals.goal import Goal, GoalSearch, confined, first_widening, nets_serve
from .observations import Observations

# These constants were chosen by trial, unless a comment derives them.

# The space-filling points that a study starts with.
FIRST_POINTS = 16
# The good runs that an emulator needs.
_FEWEST_RUNS = 8
# The points of the Sobol' sequence that are looked at beyond twice those wanted, since some may have been run.
_SPARE_POINTS = 8
# The same where all inputs are discrete, so that most may have been run.
_SPARE_DISCRETE_POINTS = 4096
# The keys that set the random numbers of the space-filling points and of the proposals apart from a seed's other uses.
_SPACE_FILLING_STREAM = (3, 0)
_PROPOSAL_STREAM = (3, 1)
# No widened point has a larger normal score. Further out, a model is likely to break.
_FARTHEST_SCORE = 5.5
# Among many inputs, each point's extra variance is multiplied by a random number from this range. With one variance
# for all, they would lie on a thin shell, far outside the one that holds the inputs' distribution.
_WIDENING_SHARES = (-0.5, 1.0)
# Among many inputs, a study starts with so many space-filling points for each input.
_FIRST_POINTS_PER_INPUT = 0.5
# They take at most this share of the budget.
_FIRST_SHARE = 1 / 3
# From so many inputs on, batches have their full, larger size. With fewer inputs, that shrinks in proportion.
_INPUTS_FOR_LONG_STEPS = 100
# Such a batch has one point for every so many that were chosen before.
_LONG_STEP_SHARE = 5
# It has at least so many points.
_LEAST_LONG_STEP = 8
# The stored state keeps the answers to so many of the latest questions, so that it stays small.
_KEPT_QUESTIONS = 8
# It keeps so many of the latest sets of hyperparameters, which spare a resumed study from learning them again.
_KEPT_HYPERPARAMETERS = 64
# The errors in a goal's numerical work that a study survives.
_SURVIVED: tuple[type[Exception], ...] = (Exception,)


class Tried(NamedTuple):
    """The runs that have come back, and the chosen points that are still pending."""

    points: np.ndarray  # (runs, inputs), in the user's units
    quantities: np.ndarray  # (runs, quantities), as the `GoalSearch` makes them
    failed: np.ndarray  # (runs,), boolean
    pending_points: np.ndarray  # (pending, inputs): the points whose results have not come back
    chosen: int  # how many of the runs and pending points a chooser gave; the others existed before


class Chooser:
    """Chooses a goal's points, and keeps how its answer has moved.

    `state` is the JSON that an earlier chooser left, or empty. The `existing` points may lie outside the inputs.
    Under "kept", the state may list the hyperparameters that a finished fit has stored. An answer then uses those, and
    need not learn. `noisy` says whether runs at one point differ, if that is known.
    """

    def __init__(
        self,
        goal: Goal,
        inputs: Inputs,
        existing: np.ndarray,
        seed: int,
        state: dict[str, Any],
        *,
        noisy: bool | None = None,
    ) -> None:
        self._noisy = noisy
        self._goal = goal
        self._inputs = inputs
        self._seed = seed
        self._earlier_hyperparameters = state.get("hyperparameters", {})
        self._kept = state.get("kept", ())
        self._space = ScoreSpace(inputs, existing[within_reach(inputs, existing)])
        # Whether the first points and the batches are adapted to many inputs. For `Accuracy` they never are.
        self._has_many_inputs = self._space.has_many_inputs and not nets_serve(goal)
        self._learner = Learner(self._space, self._earlier_hyperparameters)
        self._cache: dict[str, tuple[int, object]] = {}  # what was learned in earlier steps; see `KnownRuns.cache`
        self._answers: dict[str, list[AnswerSoFar]] = {}  # the history of each question
        for record in state.get("answers", ()):
            if answer := GoalAnswer.restore(record):
                self._answers[answer.question] = answer.history
        # By the number of points chosen until then, the kind of error for which choosing failed.
        self._failed_choices: dict[str, str] = dict(state.get("failed_choices", {}))
        # The same for the latest answer, by the digest of its runs.
        self._failed_answers: dict[str, str] = {}

    def state(self) -> dict[str, Any]:
        """Return the JSON from which a later chooser goes on."""
        answers = [GoalAnswer(question, history).record() for question, history in self._answers.items() if history]
        hyperparameters = list((self._learner.memo or self._earlier_hyperparameters).items())
        return {
            "answers": answers[-_KEPT_QUESTIONS:],
            "hyperparameters": dict(hyperparameters[-_KEPT_HYPERPARAMETERS:]),
            "failed_choices": self._failed_choices,
        }

    def history(self, search: GoalSearch) -> list[AnswerSoFar]:
        """Return the answers so far to this search's question, the oldest first. The list is the chooser's own."""
        return self._answers.setdefault(search.question, [])

    def step(self, search: GoalSearch | None, chosen: int) -> int:
        """Return the size of the next batch, once so many points have been `chosen`.

        Among many inputs one run tells little, so batches are larger.
        """
        usual = search or GoalSearch  # the class has the defaults
        step = max(chosen // usual.step_share, usual.least_step)
        if not self._has_many_inputs:
            return step
        share = min(1.0, self._space.dim / _INPUTS_FOR_LONG_STEPS)
        return max(step, int(share * max(chosen / _LONG_STEP_SHARE, _LEAST_LONG_STEP)))

    def notes(self) -> list[str]:
        """Say where choosing or answering has failed."""
        notes = []
        if self._failed_choices:
            errors = listing(sorted(set(self._failed_choices.values())))
            notes.append(
                f"Choosing runs for the goal failed in {len(self._failed_choices):,} of its steps ({errors}), which "
                "took space-filling points instead. Every run counts, but the answer may be less precise."
            )
        for error in self._failed_answers.values():
            notes.append(
                f"The goal's answer could not be worked out from these runs ({error}). They are all kept, and the "
                "surrogate is fitted to them. Ask it the same question, or go on with a larger budget."
            )
        return notes

    @staticmethod
    @contextlib.contextmanager
    def _surviving(failures: dict[str, str], key: str) -> Iterator[None]:
        """Run a goal's numerical work, and record a failure under this key in place of raising it.

        A `DistnetError` is something for the user to mend, and so it passes.
        """
        try:
            with one_thread():
                yield
        except DistnetError:
            raise
        except _SURVIVED as error:
            failures[key] = type(error).__name__  # its text might hold anything, and this is stored

    def _observed(
        self, search: GoalSearch | None, tried: Tried, remaining_budget: int, final: bool = False
    ) -> Observations:
        """Gather what the goal may know. Runs that lie too far outside the inputs are left out."""
        usable = within_reach(self._inputs, tried.points)
        failed = tried.failed[usable]
        quantities = tried.quantities[usable][~failed]
        modelled = search.modelled if search and search.modelled else quantities.shape[1]
        return Observations(
            inputs=self._inputs,
            space=self._space,
            learner=self._learner,
            tried_points=tried.points[usable],
            failed=failed,
            quantities=quantities[:, :modelled],
            noisy=self._noisy,
            final=final,
            cache=self._cache,
            kept=self._kept,
            pending_points=tried.pending_points,
            seen=set(keys_of(np.vstack([tried.points, tried.pending_points]) - self._space.origins)),
            others=quantities[:, modelled:],
            remaining_budget=remaining_budget,
            history=self.history(search) if search else (),
        )

    def _first_scores(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal scores of the space-filling points with these indices, and their shares of the widening.

        Among many inputs the points are random, since a short Sobol' sequence has pairs of inputs that nearly coincide.
        """
        dim = self._space.dim
        if not self._has_many_inputs:
            net = spread_net(self._seed, _SPACE_FILLING_STREAM, dim)
            return scores_of(points_between(net, start, stop)), np.ones(1)
        generators = [
            np.random.default_rng([self._seed, *_SPACE_FILLING_STREAM, number]) for number in range(start, stop)
        ]
        shares = np.array([rng.uniform(*_WIDENING_SHARES, 1) for rng in generators])
        return np.array([rng.standard_normal(dim) for rng in generators]), shares

    def _first_count(self, budget: int) -> int:
        """Return how many runs are spread evenly, before any is chosen by the goal."""
        if not self._has_many_inputs:
            return FIRST_POINTS
        return max(FIRST_POINTS, int(min(_FIRST_POINTS_PER_INPUT * self._space.dim, _FIRST_SHARE * budget)))

    def _space_filling(self, observed: Observations, first: int, count: int) -> np.ndarray:
        """Return up to `count` new space-filling points, from the index `first` of their sequence on."""
        if not count:
            return np.empty((0, self._inputs.dim))
        space = self._space
        spare = _SPARE_DISCRETE_POINTS if space.is_discrete else _SPARE_POINTS
        scores, shares = self._first_scores(first, first + 2 * count + spare)
        widened = scores
        extra_variance = first_widening(self._goal) / math.sqrt(space.dim)
        if extra_variance:  # so that the first points reach toward a rare event
            widened = _FARTHEST_SCORE * np.tanh(scores * np.sqrt(1 + shares * extra_variance) / _FARTHEST_SCORE)
        points = space.points(widened)
        if space.is_discrete:  # rare levels come last, from points that take each level equally often
            points = np.vstack([points, DesignBox(self._inputs, space.columns).points(unit_of(scores))])
        points = confined(self._goal, self._inputs, points)
        return points[observed.unseen(points)][:count]

    def _record(self, search: GoalSearch, so_far: AnswerSoFar | None, tried: Tried, digest: str = "") -> None:
        """Add an answer to the history. Only the newest one keeps its details."""
        if so_far is None:
            return
        json.dumps(so_far, allow_nan=False)  # raises for an answer that is not finite, which no store would take
        runs = len(tried.points)
        history = self.history(search)
        history[:] = [earlier._replace(details=None) for earlier in history if earlier.runs < runs]
        history.append(so_far._replace(runs=runs, digest=digest))

    def _digest(self, search: GoalSearch, tried: Tried) -> str:
        """Return a digest of all that a careful answer depends on."""
        arrays = tried.points, tried.quantities[~tried.failed], tried.failed
        contents = f"{search.settings}{self._noisy}".encode() + b"".join(array.tobytes() for array in arrays)
        return hashlib.sha256(contents).hexdigest()[:16]

    def answer(self, search: GoalSearch, tried: Tried) -> GoalAnswer | None:
        """Return the goal's answer from these runs. It is None if the goal has none, or if the runs give none."""
        history = self.history(search)
        digest = self._digest(search, tried)

        def is_answered() -> bool:
            return bool(history) and history[-1].digest == digest

        self._failed_answers.clear()
        if not is_answered():
            observed = self._observed(search, tried, remaining_budget=0, final=True)
            fewest_runs = 1 if observed.has_every_combination else _FEWEST_RUNS
            if len(observed.variables) < fewest_runs:
                return None
            with self._surviving(self._failed_answers, digest):
                so_far = search.answer(observed, answer_generator(self._seed))
                self._record(search, so_far, tried, digest)
        return GoalAnswer(search.question, history) if is_answered() else None

    def is_met(self, search: GoalSearch, tried: Tried) -> bool:
        """Tell whether the goal needs no more runs. The careful answer must bear out what the quick ones suggest."""
        history = self.history(search)
        if not (history and search.is_met(history, self._space.dim)):
            return False
        return bool(self.answer(search, tried)) and search.is_met(history, self._space.dim)

    def _proposed(self, search: GoalSearch, observed: Observations, tried: Tried, count: int) -> np.ndarray:
        """Return the goal's new points, which are none if choosing fails."""
        with self._surviving(self._failed_choices, str(tried.chosen)):
            rng = np.random.default_rng([self._seed, *_PROPOSAL_STREAM, tried.chosen])
            points, so_far = search.propose(observed, count, rng)
            self._record(search, so_far, tried)
            if self._inputs.outside(points).any():
                raise FloatingPointError("A proposed point is not a possible one.")
            is_late = observed.remaining_budget <= max(count, len(tried.points))
            repeat = observed.run_to_repeat(search.noise_that_matters, is_late)
            return np.vstack([repeat, points[observed.unseen(points)]])[:count]
        return np.empty((0, self._inputs.dim))

    def next_points(self, search: GoalSearch | None, tried: Tried, count: int, remaining_budget: int) -> np.ndarray:
        """Return up to `count` points of the `remaining_budget`: none once the goal is met, or no point is new.

        Until the outputs are known there is no `search`.
        """
        if search and self.is_met(search, tried):
            return tried.pending_points[:0]
        observed = self._observed(search, tried, remaining_budget)
        if observed.has_every_combination:
            return tried.pending_points[:0]
        if search is None or len(observed.variables) < _FEWEST_RUNS:
            return self._space_filling(observed, tried.chosen, count)

        # A goal may want some space-filling points even beside existing runs, for up to a quarter of its budget.
        budget = len(tried.points) + len(tried.pending_points) + remaining_budget
        lacking_runs = self._first_count(budget) - len(observed.variables) - len(tried.pending_points)
        lacking_beside_existing = min(search.least_spread, (tried.chosen + remaining_budget) // 4) - tried.chosen
        space_filling_count = min(max(lacking_runs, lacking_beside_existing, 0), count)
        first = self._space_filling(observed, tried.chosen, space_filling_count)
        if len(first) == count:
            return first
        observed.add_pending(first)
        proposed = self._proposed(search, observed, tried, count - len(first))
        if self.is_met(search, tried):
            return tried.pending_points[:0]
        observed.add_pending(proposed)
        rest = self._space_filling(observed, tried.chosen, count - len(first) - len(proposed))
        return np.vstack([first, proposed, rest])
