"""The goal `Probability`, which spends a study's runs where it is in doubt on which side of a limit the model lies.

A "limit state" is a margin between an output and one of its limits, whose sign tells whether the event occurs. Each has
an emulator. A step draws an importance sample of the event's rarer side, and weighs each point by the probability that
the emulators misclassify it. The acquisition function is the reduction of the variance at those points.

A study with a `precision` may stop early. Before it does, it makes some "looks": runs in the directions that no run has
tried, which could reveal another failure region.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri

from ..._answers.goal_answer import AnswerSoFar
from ..._answers.probability.cells import TailAnswers
from ..._answers.probability.chances import probabilities_in, rarer_sides, tail_height
from ..._answers.probability.from_runs import probability_from_runs, with_notes, without_emulators
from ..._answers.probability.hidden_regions import independent_scores, largest_empty_half_space
from ..._answers.probability.limit_states import LimitStates
from ..._answers.probability.limits import (
    Event,
    as_numbers,
    chance_title,
    check_combination,
    require_a_limit,
    require_order,
)
from ..._answers.probability.sampling import Sampler
from ..._emulators.emulator import Batch
from ..._emulators.processes.emulator import ProcessEmulator
from ..._emulators.processes.quantities import keep
from ..._errors import ArgumentTypeError, real_number
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..batch import Belief, by_variance_reduction
from ..observations import Observations
from .goal import Goal, GoalSearch, Proposal, first_widening, search_for

# These constants were chosen by trial, unless a comment derives them.

# The points at each level of a step's search for the event.
_SEARCH_POINTS = 512
# The size of a step's importance sample.
_SAMPLE_POINTS = 4096
# The candidates that are drawn from that sample. The work grows with the square of their number.
_CANDIDATES = 384
# The variance that the first points' normal scores gain, so that they reach toward a rare event.
_WIDENING = 6.0
# The probability of being on the wrong side is logistic with this slope, so its tails are heavier than normal.
_LOGISTIC_SLOPE = 1.7
# Distances from a limit are cut at so many standard deviations, so that this probability does not underflow.
_LARGEST_Z_SCORE = 300
# Candidates are drawn by this power of their importance. It is below 1 so that they cover more of the doubt.
_TEMPERING = 0.7
# A study stops only after at least so many runs.
_LEAST_RUNS = 24
# It also needs so many runs for each input.
_RUNS_PER_INPUT = 5
# Inputs count toward that up to this number.
_COUNTED_INPUTS = 12
# Its answer must have stayed steady since this share of its runs.
_STEADY_SHARE = 0.85
# Before a study stops, it looks for another failure region with so many runs per input.
_LOOKS_PER_INPUT = 4
# The least and the greatest number of those looks.
_FEWEST_LOOKS = 8
_MOST_LOOKS = 24
# They lie between these distances from the origin, in normal scores. Further out, a model is likely to break.
_NEAREST_LOOK = 2.0
_FARTHEST_LOOK = 5.0
# A run is further out than the looks from this share of their distance on, which moves a little from step to step.
_REMOTE = 1.03
# Among many inputs, a look has normal scores of this standard deviation, which level off at the farthest look.
_WIDE_LOOK = 2.0
# A bound on a hidden region's probability says nothing from this size on.
_IDLE_BOUND = 0.1


# A limit for all outputs, an array that broadcasts against one prediction, or either of those by output.
_Limit: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None


def _as_limit(name: str, given: object) -> object:
    """Check the limit that the argument `name` gives. Return it as None, a float, an array or a dict of those."""
    if isinstance(given, Mapping):
        return {key: _as_limit(name, limit) for key, limit in given.items()}
    if given is None:
        return None
    limits = as_numbers(name, given)
    return limits.item() if limits.ndim == 0 else limits


@public
@dataclass(frozen=True, eq=False)
class Probability(Goal):
    """Choose the runs that tell most about one probability.

    Give it as the goal of `Adaptive`. `Surrogate.answer` is then the `Estimate` of that probability.

    Parameters
    ----------
    above, below : number, array or dict by output
        The limits of the event, as in `Surrogate.probability`. At least one is needed.
    output : str, optional
        The output that the limits are on, if the model has several.
    combine : {"any", "all"}, optional
        Whether the event needs any or all of several outputs, or of the cells of a curve or field.
    precision : float, optional
        Stop before the budget ends, once half the 95% interval is at most this share of the probability, or of 1 minus
        it if that is smaller.

    See Also
    --------
    Surrogate.probability : The same question, asked of a surrogate that already exists.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(20, goal=distnet.Probability(above=1.8), effort="quick")
    >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"load": (0, 1)}, method, seed=1)
    >>> round(surrogate.answer.value, 2)
    0.1
    """

    above: _Limit = None
    below: _Limit = None
    _: KW_ONLY
    output: str | None = None
    combine: str | None = None
    precision: float | None = None

    def __post_init__(self) -> None:
        require_a_limit(self.above, self.below)
        check_combination(self.combine)
        for name in ("above", "below"):
            object.__setattr__(self, name, _as_limit(name, getattr(self, name)))
        if isinstance(self.above, float) and isinstance(self.below, float):
            require_order(np.array(self.above), np.array(self.below))
        if not isinstance(self.output, str | None):
            raise ArgumentTypeError(f"output must be an output's name; got {self.output!r}.")
        if self.precision is not None:
            object.__setattr__(self, "precision", real_number("precision", self.precision, 0, 1, "()"))


def _with_sampling_error(answers: TailAnswers) -> TailAnswers:
    """Widen the interval from one batch by two standard errors. Among many inputs, few of its points may count."""
    margin = 2 * answers.tail / np.sqrt(np.maximum(answers.points, 1))
    return answers._replace(low=np.maximum(answers.low - margin, 0), high=np.minimum(answers.high + margin, 1))


class _ProbabilitySearch(GoalSearch):
    """The search for a `Probability`. The quantities that it models are the margins of the event's limit states."""

    least_spread = 8

    def __init__(self, goal: Probability, inputs: Inputs, outputs: Outputs) -> None:
        event = Event.of(outputs, goal.above, goal.below, goal.combine, goal.output)
        self._precision = goal.precision
        self._states = LimitStates(event, outputs)
        self._title = chance_title(goal.above, goal.below, goal.combine, goal.output)
        self.question = event.key(outputs)
        self.settings = repr((goal.precision, goal.output, goal.combine))

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        return self._states.margins(values, results)

    def _choose(
        self,
        observed: Observations,
        emulators: list[ProcessEmulator],
        batch: Batch,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Return the normal scores of the points that most reduce the variance where the side of the limit is in doubt.

        `batch` is an importance sample of the event. A z-score is a posterior mean over its standard deviation.
        """
        predictions = [batch.once(emulator.predict) for emulator in emulators]
        latents = [prediction.latent for prediction in predictions]
        z_by_state = np.array([latent.latent_mean / latent.latent_deviation for latent in latents])
        z_scores = self._states.combined(z_by_state)
        feasibility = observed.feasibility(predictions[0].variables)
        misclassification = expit(-_LOGISTIC_SLOPE * np.minimum(np.abs(z_scores), _LARGEST_Z_SCORE))
        importance = batch.weights * misclassification * feasibility + 1e-300
        scores = batch.scores_of(observed.space.columns)
        drawn, inclusion = observed.shortlist(scores, importance**_TEMPERING, max(_CANDIDATES, 2 * count), rng)
        if not len(drawn):
            return scores[:0]

        weights = importance[drawn] / importance[drawn].max() / inclusion  # which undoes the bias of the draw
        variables = np.vstack([observed.pending_variables, predictions[0].variables[drawn]])
        weighted = []
        for state, emulator in enumerate(emulators):
            # At each candidate, only the limit state that decides the event counts.
            decides = z_by_state[state, drawn] == z_scores[drawn]
            if decides.any():
                belief = Belief(emulator.mixture.covariance(variables), emulator.mixture.noise_variance)
                weighted.append((belief, weights * decides / latents[state].latent_deviation[drawn] ** 2))
        chosen = by_variance_reduction(weighted, len(observed.pending_variables), count, feasibility[drawn])
        return scores[drawn[chosen]]

    def _lacking_looks(self, history: Sequence[AnswerSoFar], dim: int) -> int:
        """Return how many more runs must look for another failure region before the study may stop.

        Such runs are made while the answer is precise enough. If it gets much worse again, the count begins anew.
        """
        precision = self._precision or 0.0
        looks_made = 0
        for earlier, later in itertools.pairwise(history):
            if later.half_width > 2 * precision:
                looks_made = 0
            elif earlier.half_width <= precision:
                looks_made += later.runs - earlier.runs
        return int(np.clip(_LOOKS_PER_INPUT * dim, _FEWEST_LOOKS, _MOST_LOOKS)) - looks_made

    def _look_further(
        self, observed: Observations, side: int, value: float, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return scores in the directions where no run has been, as far out as a region would matter to the answer.

        A run that has met the rarer `side` even further out leaves open where its region begins, and does not count.
        Among many inputs the directions are too many to try in turn, so each look is random and wide in all of them.
        """
        if observed.space.has_many_inputs:
            scores = _WIDE_LOOK * rng.standard_normal((count, observed.space.dim))
            return np.asarray(_FARTHEST_LOOK * np.tanh(scores / _FARTHEST_LOOK))
        negligible_probability = (self._precision or 1) * min(value, 1 - value)
        distance = np.clip(-ndtri(negligible_probability), _NEAREST_LOOK, _FARTHEST_LOOK)
        scores = independent_scores(observed, observed.points)
        is_hit = side * self._states.combined(observed.quantities.T) > 0
        is_remote = np.linalg.norm(scores, axis=1) > _REMOTE * distance
        others = independent_scores(observed, np.vstack([observed.failed_points, observed.pending_points]))
        scores = np.vstack([scores[~(is_hit & is_remote)], others])
        for _ in range(count):
            scores = np.vstack([scores, distance * largest_empty_half_space(scores, rng).direction])
        return scores[-count:]

    def _stop_notes(self, observed: Observations, half_width: float, rng: np.random.Generator) -> list[str]:
        """Say whether the precision was met, and how much could still be hidden if it was."""
        if not self._precision or observed.has_every_combination:
            return []
        if half_width > self._precision:
            return [
                f"The runs ended before the precision of {self._precision:g} was met. A larger budget on the same "
                "store goes on from them."
            ]
        hidden = largest_empty_half_space(independent_scores(observed, observed.points), rng).probability
        if observed.space.has_many_inputs and hidden >= _IDLE_BOUND:
            return [
                "The precision holds for the regions that the runs have touched. With "
                f"{observed.space.dim:,} inputs, {len(observed.points):,} runs cannot rule out another one."
            ]
        return [
            "The precision holds for the regions that the runs have touched. Another one, behind a flat boundary, "
            f"could still have a probability of up to {hidden:.1g}, and an enclosed one could have more."
        ]

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        """Propose points near the limit, or looks for another failure region once the answer is precise enough."""
        states = self._states
        if settled := without_emulators(states, observed):
            return Proposal(observed.points[:0], AnswerSoFar(self._title, *settled))
        emulators = [states.emulator(observed, state) for state in range(len(states))]
        event = states.emulated(emulators)
        sampler = Sampler(emulators, int(rng.integers(2**63)), search_points=_SEARCH_POINTS)
        sides = rarer_sides(event, sampler)
        batch = sampler.quick_tail(tail_height(event, sides[0]), max(_SAMPLE_POINTS, 8 * count))
        answers = probabilities_in(event, [batch], sides)
        if observed.space.has_many_inputs:
            answers = _with_sampling_error(answers)
        so_far = with_notes(states, observed, answers)._replace(notes=[])
        answer = AnswerSoFar(self._title, *so_far, runs=len(observed.tried))
        is_precise = self._precision is not None and so_far.half_width <= self._precision
        if is_precise and self._lacking_looks([*observed.history, answer], observed.space.dim) > 0:
            scores = self._look_further(observed, sides[0], so_far.value, count, rng)
        else:
            scores = self._choose(observed, emulators, batch, count, rng)
        return Proposal(observed.space.points(scores), answer)

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        """Estimate the probability with full care. The details keep the emulators for later questions."""
        probability = probability_from_runs(self._states, observed, rng, self._precision)
        probability.notes.extend(self._stop_notes(observed, probability.half_width, rng))
        for margins in observed.quantities.T:  # later questions go to the goal only for margins that it has stored
            keep(observed, margins)
        details = {"emulators": observed.to_keep, "precision": self._precision, "noisy": observed.noisy}
        is_noisy = any(map(observed.is_noisy, range(len(self._states))))
        title = f"{self._title}, for a new run" if is_noisy else self._title
        return AnswerSoFar(title, *probability, details=details)

    def is_met(self, history: Sequence[AnswerSoFar], dim: int) -> bool:
        """Tell whether the answer is precise enough, has been steady, and has survived the looks for other regions.

        A narrow interval may be a fluke, so the answers over the last part of the runs must agree with it.
        """
        last = history[-1]
        precision = self._precision or 0.0
        least_runs = max(_LEAST_RUNS, _RUNS_PER_INPUT * min(dim, _COUNTED_INPUTS))
        if last.half_width > precision or last.runs < least_runs or self._lacking_looks(history, dim) > 0:
            return False

        earlier_runs = [answer.runs for answer in history if answer.runs <= _STEADY_SHARE * last.runs]
        if not earlier_runs:
            return False
        recent = [answer for answer in history if answer.runs >= earlier_runs[-1]]
        slack = precision * min(last.value, 1 - last.value)
        return all(
            answer.half_width <= 2 * precision and answer.low - slack <= last.value <= answer.high + slack
            for answer in recent
        )


first_widening.register(Probability, lambda _: _WIDENING)
search_for.register(Probability, _ProbabilitySearch)
