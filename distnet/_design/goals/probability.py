"""The goal of a probability: runs go where it is in doubt on which side of the limit the model lies."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ..._answers.event import Event, as_numbers, chance_title, check_combination, require_a_limit, require_order
from ..._answers.event_probability import event_probability, from_chances, sampler_for, without_emulators
from ..._answers.event_sampling import EventSample, EventSampler
from ..._answers.goal_answer import AnswerSoFar
from ..._answers.limit_states import LimitStates, StateEmulators
from ..._errors import ArgumentTypeError, real_number
from ..._moved import public
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..batch import Uncertainty, best_batch
from ..observations import Observations
from .goal import Goal, GoalSearch, Proposal, first_widening, search_for

# The size of the importance sample in a step, and the candidates that are drawn from it.
_SAMPLE_POINTS = 4096
_CANDIDATES = 384
# The variance that the first points' normal scores gain, so that they reach toward a rare event.
_WIDENING = 6.0
# The probability of being on the wrong side is logistic with this slope, so its tails are heavier than normal.
_LOGISTIC_SLOPE = 1.7
# Candidates are drawn by this power of their importance. It is below 1 so that they cover more of the doubt.
_TEMPERING = 0.7
# A study stops only after so many runs, and so many for each of up to so many inputs.
_LEAST_RUNS = 24
_RUNS_PER_INPUT = 5
_COUNTED_INPUTS = 12
# Its answer must have stayed steady since this share of its runs.
_STEADY_SHARE = 0.85


def _as_limit(name: str, given: Any) -> Any:
    if isinstance(given, Mapping):
        return {key: _as_limit(name, each) for key, each in given.items()}
    return None if given is None else own.item() if (own := as_numbers(name, given)).ndim == 0 else own


@public
@dataclass(frozen=True, eq=False)
class Probability(Goal):
    """Choose the runs that tell most of one chance. `Surrogate.answer` is its `Estimate`.

    Parameters
    ----------
    above, below : number, array or dict by output
        As in `Surrogate.probability`.
    output : str, optional
        The one that the limits are on, if the model has several.
    combine : {"any", "all"}, optional
        Of several outputs, or of the cells of a curve or field.
    precision : float, optional
        Stop before the budget ends, once half the range is at most this share of the chance, or of 1 minus it.
    """

    above: Any = None
    below: Any = None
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


class _ChanceSearch(GoalSearch):
    """Its quantities are the margins of the event's limit states."""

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
        self, observed: Observations, sampler: EventSampler, sample: EventSample, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the scores of the batch that most reduces the variance at the points whose side is in doubt."""
        z_by_state = sample.means / sample.deviations
        z_scores = self._states.combined(z_by_state)
        feasibility = observed.feasibility(sample.variables)
        misclassification = expit(-_LOGISTIC_SLOPE * np.minimum(np.abs(z_scores), 300))
        importance = sample.weights * misclassification * feasibility + 1e-300
        drawn, inclusion = observed.shortlist(sample.scores, importance**_TEMPERING, max(_CANDIDATES, 2 * count), rng)
        if not len(drawn):
            return sample.scores[:0]

        weights = importance[drawn] / importance[drawn].max() / inclusion
        variables = np.vstack([observed.out, sample.variables[drawn]])
        uncertainties = []
        for state, (emulator, *_) in enumerate(sampler.margins):
            decides = z_by_state[state, drawn] == z_scores[drawn]
            if decides.any():
                shares = np.pad(weights * decides / sample.deviations[state, drawn] ** 2, (len(observed.out), 0))
                uncertainties.append(Uncertainty(emulator.covariance(variables), emulator.noise_variance, shares))
        return sample.scores[drawn[best_batch(uncertainties, len(observed.out), count, feasibility[drawn])]]

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        emulators = StateEmulators(self._states, observed)
        if settled := without_emulators(emulators):
            return Proposal(observed.points[:0], AnswerSoFar(self._title, *settled))
        sampler = sampler_for(emulators, rng)
        sample = sampler.sample(max(_SAMPLE_POINTS, 8 * count))
        so_far = from_chances(emulators, sampler.side, sampler.chances(sample))._replace(notes=[])
        points = observed.space.points(self._choose(observed, sampler, sample, count, rng))
        return Proposal(points, AnswerSoFar(self._title, *so_far))

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        emulators = StateEmulators(self._states, observed)
        probability = event_probability(emulators, rng, self._precision)
        if self._precision and probability.half_width > self._precision:
            probability.notes.append(
                f"The runs ended before the precision of {self._precision:g} was met. A larger budget on the same "
                "store goes on from them."
            )
        details = {"limit_states": [state.record() for state in emulators.to_keep()], "precision": self._precision}
        return AnswerSoFar(self._title, *probability, details=details)

    def is_met(self, history: Sequence[AnswerSoFar], dim: int) -> bool:
        """A narrow interval may be a fluke, so the runs since it was nearly narrow enough must have borne it out."""
        last = history[-1]
        precision = self._precision or 0.0
        if last.half_width > precision or last.runs < max(_LEAST_RUNS, _RUNS_PER_INPUT * min(dim, _COUNTED_INPUTS)):
            return False
        earlier = [answer.runs for answer in history if answer.runs <= _STEADY_SHARE * last.runs]
        slack = precision * min(last.value, 1 - last.value)
        return bool(earlier) and all(
            answer.half_width <= 2 * precision and answer.low - slack <= last.value <= answer.high + slack
            for answer in history
            if answer.runs >= earlier[-1]
        )


first_widening.register(Probability, lambda _: _WIDENING)
search_for.register(Probability, _ChanceSearch)
