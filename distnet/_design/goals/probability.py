"""The goal of a chance: runs go where it is in doubt on which side of the limit the model lies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr, stdtr

from ..._answers.event import Event, as_numbers, chance_title, check_combination, require_a_limit, require_order
from ..._answers.goal_answer import AnswerSoFar
from ..._answers.importance import Mixture, mixture_for, normal_net, sampling_margin
from ..._answers.subset_simulation import BATCHES, LEAST_MASS
from ..._errors import ArgumentTypeError, real_number
from ..._moved import public
from ..._problem.combinations import covered_probability, has_every_combination
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..batch import Uncertainty, best_batch
from ..limit_states import LimitStates, emulator_of, tells_sides_only
from ..observations import FAILING, Observations, keys_of
from .goal import Goal, GoalSearch, Proposal, first_widening, search_for

_LEVEL_POINTS, _POOL_POINTS, _CANDIDATES = 512, 4096, 384
_FINAL_POINTS, _MOST_BATCHES, _SAMPLING = 1 << 14, 64, 0.03  # of a batch; and the share of the value
_WIDENING = 6.0
_OPTIMISM = 2.0  # deviations by which the model may be nearer to the event than its mean
_WIDTH, _UNSURE_RUNS = 1.5, 3  # of the range, in deviations; and runs per input at which its square has doubled
_TAIL, _TEMPERING = 1.7, 0.7  # of a logistic law, which has heavier tails than a normal one
_LEAST_RUNS, _RUNS_PER_INPUT, _STEADY_SHARE = 24, 5, 0.85  # before a stop; and of the runs, since which it was in reach
_NO_PRECISION = 1e3
_ONE_SIDED = {1: "None of the {:,} runs has met this event", -1: "Each of the {:,} runs has met this event"}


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


class _Pool(NamedTuple):
    """An importance sample. The emulators' figures are ``(states, points)``."""

    scores: np.ndarray
    weights: np.ndarray
    variables: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    unknown: np.ndarray  # since runs fail there


class _Chances(NamedTuple):
    value: float
    least: float  # these two leave out where runs fail
    most: float
    unknown: float
    noisy: float  # for single runs
    sampling: float  # how far that may have moved the value


class _Assessment:
    """Of the event or of its opposite, whichever is rarer."""

    def __init__(self, states: LimitStates, observed: Observations, rng: np.random.Generator) -> None:
        self._states, self._observed, self._rng, dim = states, observed, rng, observed.space.dim
        self._emulators = [emulator_of(observed, n, states.zero_of(n)) for n in range(len(states))]
        self.side = 1
        self.side = -1 if np.mean(self._height(normal_net(dim, _LEVEL_POINTS, rng), 0) > 0) > 0.5 else 1
        heights = [partial(self._height, optimism=optimism) for optimism in (0, _OPTIMISM)]
        self._mixture: Mixture = mixture_for(heights, dim, _LEVEL_POINTS * (1 + observed.final), rng)

    def _moments(self, variables: np.ndarray, rough: bool) -> np.ndarray:
        return np.swapaxes([each.moments(variables, rough=rough) for each in self._emulators], 0, 1)

    def _height(self, scores: np.ndarray, optimism: float) -> np.ndarray:
        means, deviations = self._moments(self._observed.space.at_scores(scores), True)
        return self.side * self._states.combined(means + self.side * optimism * deviations)

    def pool(self, count: int) -> _Pool:
        scores, weights = self._mixture.sample(count, self._rng)
        variables = self._observed.space.at_scores(scores)
        means, deviations = self._moments(variables, False)
        return _Pool(scores, weights, variables, means, deviations, self._observed.failing(variables) > FAILING)

    def chances(self, pool: _Pool) -> _Chances:
        runs_per_input = len(self._observed.variables) / self._observed.space.dim
        width, known = _WIDTH * math.sqrt(1 + _UNSURE_RUNS / runs_per_input), ~pool.unknown
        z_scores = self.side * self._states.combined(pool.means / pool.deviations)
        # Few runs may have missed a whole part of the event, where the process is sure. Student's tails allow for it.
        perhaps = np.where(z_scores > -width, 1, 2 * stdtr(max(1, runs_per_input / 2), -np.abs(z_scores)))
        noises = np.sqrt([[each.noise + 1e-30] for each in self._emulators])
        noisy = ndtr(self.side * self._states.combined(pool.means / noises))
        cases = [z_scores > 0, (z_scores > width) & known, perhaps * known, pool.unknown, noisy]
        return _Chances(*(np.array(cases) @ pool.weights).tolist(), 2 * math.sqrt(pool.weights**2 @ cases[0]))  # type: ignore[call-arg]

    def choose(self, pool: _Pool, count: int) -> np.ndarray:
        observed, by_state = self._observed, pool.means / pool.deviations
        z_scores, feasibility = self._states.combined(by_state), observed.feasibility(pool.variables)
        worth = pool.weights * expit(-_TAIL * np.minimum(np.abs(z_scores), 300)) * feasibility + 1e-300
        drawn, chances = observed.shortlist(pool.scores, worth**_TEMPERING, max(_CANDIDATES, 2 * count), self._rng)
        if not len(drawn):
            return pool.scores[:0]
        weights, out = worth[drawn] / worth[drawn].max() / chances, observed.out
        variables, uncertainties = np.vstack([out, pool.variables[drawn]]), []
        for emulator, own, deviations in zip(self._emulators, by_state, pool.deviations, strict=True):
            if (decides := own[drawn] == z_scores[drawn]).any():
                shares = np.append(np.zeros(len(out)), weights * decides / deviations[drawn] ** 2)
                uncertainties.append(Uncertainty(emulator.covariance(variables), emulator.noise, shares))
        return pool.scores[drawn[best_batch(uncertainties, len(out), count, feasibility[drawn])]]


class _ChanceSearch(GoalSearch):
    least_spread = 8

    def __init__(self, goal: Probability, inputs: Inputs, outputs: Outputs) -> None:
        self._inputs = inputs
        event = Event.of(outputs, goal.above, goal.below, goal.combine, goal.output)
        self._precision, self._states, self.question = goal.precision, LimitStates(event, outputs), event.key(outputs)
        self.settings = repr((goal.precision, goal.output, goal.combine))
        self._title = chance_title(goal.above, goal.below, goal.combine, goal.output)

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        return self._states.margins(values, results)

    def _so_far(self, observed: Observations, side: int, chances: _Chances) -> AnswerSoFar:
        value, least, most, unknown, noisy, sampling = chances
        low, high = max(0.0, min(least, value, noisy) - sampling), max(most, noisy) + sampling + LEAST_MASS
        hits = int(np.sum(side * self._states.combined(observed.quantities.T) > 0))
        notes, half_width = (
            [],
            ((most - least) / 2 + sampling * observed.final) / max(value, LEAST_MASS) if hits else _NO_PRECISION,
        )
        if not hits:
            notes.append(
                f"{_ONE_SIDED[side].format(len(observed.variables))}, so the chance rests on extrapolation. Check the "
                "limits and their units, or raise the budget."
            )
        if unknown > 0.01 * value:
            notes.append(
                f"Runs fail on about {100 * unknown:.2g}% of the inputs, which the range counts as unknown. The value "
                "assumes that the model goes on smoothly there."
            )
        if any(map(tells_sides_only, observed.quantities.T)):
            notes.append(
                "Many runs tell only on which side of the limit they lie. If the model gave how far from it they are, "
                "the same budget would give a much narrower range."
            )
        elif noisy > 1.05 * value + sampling and hits:
            notes.append(
                "The runs scatter, so the model is noisy or rough. The value is for its mean. For single runs the "
                f"chance is about {noisy if side > 0 else 1 - noisy:.3g}, which the range holds too."
            )
        ends = np.clip([value, low, max(high + unknown, value)], 0, 1)
        value, low, high = (ends if side > 0 else 1 - ends[[0, 2, 1]]).tolist()
        return AnswerSoFar(self._title, value, low, high, half_width, notes)

    def _on_a_plateau(self, observed: Observations) -> AnswerSoFar | None:
        """All runs lie on one side, and those nearest to the limit are equal. So nothing hints where it is passed."""
        margins = self._states.combined(observed.quantities.T)
        side, runs = -1 if margins.min() > 0 else 1, len(margins)
        if (side > 0 and margins.max() > 0) or np.sum(side * margins == np.max(side * margins)) < max(3, runs / 4):
            return None
        note = f"{_ONE_SIDED[side].format(runs)}, and the model is flat there. Check the limits, or raise the budget."
        value, low, high = (0.0, 0.0, 3 / runs) if side > 0 else (1.0, 1 - 3 / runs, 1.0)
        return AnswerSoFar(self._title, value, low, high, _NO_PRECISION, [note])

    def _by_enumeration(self, observed: Observations) -> AnswerSoFar | None:
        """Add up the combinations that meet the event, once all have been tried and no repeats disagree."""
        if not observed.has_every_combination:
            return None
        is_hit = self._states.combined(observed.quantities.T) > 0
        hits, misses = observed.points[is_hit], observed.points[~is_hit]
        if set(keys_of(hits)) & set(keys_of(misses)):
            return None
        chance = covered_probability(self._inputs, hits)
        if has_every_combination(self._inputs, observed.points):
            note = "This chance is the sum over all combinations of the inputs. It is exact, unless the model is noisy."
            return AnswerSoFar(self._title, chance, chance, chance, 0.0, [note])
        unknown = 1 - covered_probability(self._inputs, observed.points)
        note = f"Runs fail on {100 * unknown:.2g}% of the inputs, which the range counts as unknown."
        return AnswerSoFar(self._title, chance / (1 - unknown), chance, chance + unknown, 0.0, [note])

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        if so_far := self._on_a_plateau(observed):
            return Proposal(observed.space.points(np.empty((0, observed.space.dim))), so_far)
        assessment = _Assessment(self._states, observed, rng)
        pool = assessment.pool(max(_POOL_POINTS, 8 * count))
        so_far = self._so_far(observed, assessment.side, assessment.chances(pool))
        return Proposal(observed.space.points(assessment.choose(pool, count)), so_far._replace(notes=[]))

    def answer(self, observed: Observations, rng: np.random.Generator) -> AnswerSoFar:
        if so_far := self._by_enumeration(observed) or self._on_a_plateau(observed):
            return so_far
        assessment = _Assessment(self._states, observed, rng)
        found = list[_Chances]()
        while True:  # sampling must not be what stands in the way of the precision
            found += [assessment.chances(assessment.pool(_FINAL_POINTS)) for _ in range(len(found) or BATCHES)]
            mean, sampling = _Chances(*np.mean(found, axis=0).tolist()), float(sampling_margin(np.array(found))[0])
            if sampling <= mean.value * min(_SAMPLING, (self._precision or 1) / 3) or len(found) >= _MOST_BATCHES:
                break
        so_far = self._so_far(observed, assessment.side, mean._replace(sampling=sampling))
        if self._precision and so_far.half_width > self._precision:
            so_far.notes.append(
                f"The runs ended before the precision of {self._precision:g} was met. A larger budget on the same "
                "store goes on from them."
            )
        return so_far

    def is_met(self, history: Sequence[AnswerSoFar], dim: int) -> bool:
        """A narrow range may be a fluke, so the runs since it was nearly met must have borne it out."""
        last, precision = history[-1], self._precision or 0.0
        earlier = [each for each in history if each.runs <= _STEADY_SHARE * last.runs][-1:]
        if last.half_width > precision or last.runs < max(_LEAST_RUNS, _RUNS_PER_INPUT * min(dim, 12)) or not earlier:
            return False
        since = [each for each in history if each.runs >= earlier[0].runs]
        slack = precision * min(last.value, 1 - last.value)
        return all(
            each.half_width <= 2 * precision and each.low - slack <= last.value <= each.high + slack for each in since
        )


first_widening.register(Probability, lambda _: _WIDENING)
search_for.register(Probability, _ChanceSearch)
