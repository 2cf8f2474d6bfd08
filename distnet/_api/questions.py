"""The work behind `Surrogate.quantile`, `Surrogate.probability` and `Surrogate.interval`.

This module checks the arguments, puts the question to each output's emulator, and gathers the answers in the shapes
that users get. The estimators themselves are in `_answers.probability`.

A *cell* is one element of an output. One call may hold several *questions*, such as an array of limits. An answer
has one of three sources:

- The Gaussian processes of a `Probability` goal, if the question is about what they emulate.
- For the zeros and ones of a yes-or-no output, the share of yeses. Such an output's series has a `link`.
- Otherwise, a sample of the series.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._answers.estimate import Estimate
from .._answers.fit import Fit
from .._answers.probability.chances import event_probability
from .._answers.probability.events import Condition, EmulatedEvent
from .._answers.probability.from_series import UNMEASURED, SeriesAnswers, combined_notes
from .._answers.probability.limits import (
    Event,
    as_numbers,
    chance_title,
    check_combination,
    limits_by_output,
    misfit,
    require_a_limit,
    require_order,
)
from .._answers.probability.of_yes_or_no import limits_on_probability, outcome_probability, outcome_quantile
from .._answers.probability.sampling import Sampler, plain_nets
from .._emulators.emulator import Interval
from .._emulators.series.intervals import point_interval
from .._emulators.series.output import Output
from .._errors import DistnetError, listing, real_number
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .goal_emulators import GoalEmulators
from .runs import KeptRuns
from .user_types import LimitLike

# The smallest tail probability for which a quantile may be asked.
LEAST_CHANCE = 1e-10
# After a goal, an answer from the series gets a note if that errs by this share of the standard deviation.
_ROUGH = 0.05
_OFF_THE_GOAL = (
    "The runs were chosen for another question, and this answer comes from the series, which is rough. For a "
    "chance, run the same study again with it as the goal. On the same store, the runs so far count toward it."
)


def _is_of_a_run(of: str) -> bool:
    """Check the user's ``of`` argument, and tell whether the question is about a single run with its noise."""
    if not (isinstance(of, str) and of in ("run", "mean")):
        raise DistnetError(
            f'of must be "run", for a new run with its noise, or "mean", for the mean of many; got {of!r}.'
        )
    return of == "run"


def _about_noise(outputs: list[Output], of: str) -> str:
    """Return the end of a title that says how noise counts, or nothing for outputs without noise."""
    if not any(output.noise for output in outputs):
        return ""
    return ", for a new run" if of == "run" else ", for the mean of many runs"


def _goal_notes(fit: Fit, outputs: list[Output]) -> list[str]:
    """Return the note that is due if a goal's fit has answered with the series of these outputs."""
    is_rough = any(output.accuracy.error_over_std > _ROUGH for output in outputs)
    return [_OFF_THE_GOAL] if is_rough and fit.answer else []


class _Questions:
    """Puts the same question to each output of a fit. A goal's emulators answer where they can, or else the series."""

    def __init__(self, inputs: Inputs, fit: Fit, of: str, runs: KeptRuns) -> None:
        self._inputs = inputs
        self._fit = fit
        self._of = of
        self._series = fit.emulators(inputs, of_a_run=_is_of_a_run(of))
        self.goal = GoalEmulators.of(inputs, fit, runs, _is_of_a_run(of))
        self._notes: list[str] = []
        self._nets = functools.lru_cache(maxsize=1)(plain_nets)  # outputs with as many inputs have the same sample

    def _series_answers(self, number: int) -> SeriesAnswers:
        emulator = self._series[number]
        return SeriesAnswers(emulator, Sampler([emulator], self._fit.seed, nets=self._nets))

    def _from_goal(self, estimate: Estimate) -> Interval:
        """Keep the notes of an answer from the goal's emulators, and return it as an interval for one cell."""
        self._notes += estimate.notes
        return Interval(*np.array([[estimate.value], [estimate.low], [estimate.high]]))

    def _note_series(self, series: SeriesAnswers, output: Output) -> None:
        """Keep the notes that are due if an output's series has given any of the answers."""
        if series.has_answered:
            self._notes += series.notes(output.name in self._fit.layout.arrays) + _goal_notes(self._fit, [output])

    def _is_about_outcomes(self, output: Output) -> bool:
        """Tell whether the question is about the zeros and ones of a yes-or-no output, not its probability."""
        link = output.series.link
        return link is not None and (self._of == "run" or not link.is_random)

    def quantiles(self, number: int, shares: list[float], among_many: bool) -> list[Interval]:
        """Return these quantiles of the output with this index. `among_many` samples more sparingly, to save time."""
        output = self._fit.outputs[number]
        if self._is_about_outcomes(output):
            return [outcome_quantile(self._series[number].mean(), share) for share in shares]
        series = self._series_answers(number)
        answers = []
        for share in shares:
            emulated = self.goal.quantile(output.name, share) if self.goal else None
            answers.append(self._from_goal(emulated) if emulated else series.quantile(share, among_many))
        self._note_series(series, output)
        return answers

    def probabilities(self, number: int, limits: np.ndarray) -> list[Interval]:
        """Return one output's probabilities of a value between these ``(2, questions, cells)`` limits."""
        output = self._fit.outputs[number]
        series = self._series_answers(number)
        answers = []
        for above, below in zip(*limits, strict=True):
            emulated = None
            # A goal's classifier gives the probability of a run's answer, and none for the mean of many.
            if self.goal and len(above) == 1 and (self._is_about_outcomes(output) or not output.series.link):
                emulated = self.goal.probability({output.name: above[0]}, {output.name: below[0]})
            if emulated:
                answers.append(self._from_goal(emulated))
            elif self._is_about_outcomes(output):
                answers.append(outcome_probability(self._series[number].mean(), above, below))
            else:
                answers.append(series.probability(above, below))
        self._note_series(series, output)
        return answers

    def estimate(self, answers: list[list[Interval]], shape: tuple[int, ...], title: str) -> Estimate:
        """Gather answers that are by output, and then by question. The questions have this `shape`."""

        def arranged(part: int) -> Any:
            """Shape one field of the intervals: 0 is the value, 1 the low end and 2 the high end."""
            by_output = [np.array(by_question)[:, part].reshape(*shape, -1) for by_question in answers]
            return self._fit.arranged(by_output, len(shape), np.asarray if shape else float)

        title += _about_noise(list(self._fit.outputs), self._of)
        return Estimate(arranged(0), arranged(1), arranged(2), tuple(dict.fromkeys(self._notes)), title)

    def combined(self, above: "LimitLike | None", below: "LimitLike | None", combine: str, title: str) -> Estimate:
        """Return the probability that any or all of the cells with a limit pass it."""
        event = Event.of(self._fit.layout, above, below, combine)
        series = dict(zip(self._fit.layout.names, self._series, strict=True))
        outputs = [series[limit.name].output for limit in event.limits]
        title += _about_noise(outputs, self._of)
        if self.goal and (emulated := self.goal.probability(above, below, combine)):
            return replace(emulated, _title=title)
        conditions = []
        for name, cells, lows, highs in event.limits:
            if self._is_about_outcomes(series[name].output):
                lows, highs = limits_on_probability(lows, highs)
            conditions.append(Condition(series[name], cells, lows, highs))
        on_series = EmulatedEvent([[condition] for condition in conditions], event.every)
        answer = event_probability(on_series, Sampler(on_series.emulators, self._fit.seed))
        notes = combined_notes(answer, self._fit.runs.good) + _goal_notes(self._fit, outputs)
        return Estimate(answer.value.item(), answer.low.item(), answer.high.item(), tuple(notes), title)


def quantile(
    inputs: Inputs, fit: Fit, q: ArrayLike, of: str = "run", *, among_many: bool = False, runs: KeptRuns = None
) -> Estimate:
    """Answer `Surrogate.quantile`. Given the `runs`, it asks a goal's emulators where it can.

    `among_many` says that many outputs are being asked, as for a report, so that each is sampled more sparingly.
    """
    levels = _checked_levels(q)
    shares = levels.ravel().tolist()
    questions = _Questions(inputs, fit, of, runs)
    answers = [questions.quantiles(number, shares, among_many) for number in range(len(fit.outputs))]
    return questions.estimate(answers, levels.shape, _quantile_title(shares))


def quantiles_apart(inputs: Inputs, fit: Fit, shares: Sequence[float], of: str, runs: KeptRuns) -> list[Estimate]:
    """Return the `quantile` at each of these shares, all from one sample. Each has the notes of all."""
    _checked_levels(shares)
    questions = _Questions(inputs, fit, of, runs)
    answers = [questions.quantiles(number, list(shares), among_many=False) for number in range(len(fit.outputs))]
    return [
        questions.estimate([[by_share[number]] for by_share in answers], (), _quantile_title([share]))
        for number, share in enumerate(shares)
    ]


def _quantile_title(shares: list[float]) -> str:
    return f"Quantile at {listing(f'{share:.10g}' for share in shares)}"


def _checked_levels(q: ArrayLike) -> np.ndarray:
    """Return the user's levels of quantiles as an array, and refuse any that lie too near to 0 or 1."""
    levels = as_numbers("q", q)
    wrong = levels[np.minimum(levels, 1 - levels) < 0.999 * LEAST_CHANCE]  # the factor allows for rounding in 1 - q
    if wrong.size:
        raise DistnetError(
            f"q must be a share from {LEAST_CHANCE:g} to 1 - {LEAST_CHANCE:g}, as 0.95 is for the 95th percentile; "
            f"got {wrong[0]:g}."
        )
    return levels


def _limits_by_cell(
    layout: Outputs, above: "LimitLike | None", below: "LimitLike | None"
) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Return the shape of the questions, and for each output its ``(2, questions, cells)`` limits."""
    lows = limits_by_output(layout, "above", above, -np.inf)
    highs = limits_by_output(layout, "below", below, np.inf)
    outputs = list(zip(lows, highs, map(layout.sizes, layout.names), strict=True))
    try:
        question_shapes = []
        for low, high, sizes in outputs:
            whole = np.broadcast_shapes(low.shape, high.shape, sizes)
            question_shapes.append(whole[: len(whole) - len(sizes)])
        shape = np.broadcast_shapes(*question_shapes)
        limits = [
            np.reshape([np.broadcast_to(end, shape + sizes) for end in ends], (2, -1, int(np.prod(sizes))))
            for *ends, sizes in outputs
        ]
    except ValueError:
        raise misfit(layout) from None
    is_by_output = isinstance(above, Mapping) or isinstance(below, Mapping)
    for name, (low, high) in zip(layout.names, limits, strict=True):
        if is_by_output and np.all((low == -np.inf) & (high == np.inf)):
            raise DistnetError(f"There is no limit for {name!r}. Give one, or choose an output, as in surrogate[name].")
        require_order(low, high)
    return shape, limits


def probability(
    inputs: Inputs,
    fit: Fit,
    above: "LimitLike | None",
    below: "LimitLike | None",
    of: str = "run",
    combine: str | None = None,
    runs: KeptRuns = None,
) -> Estimate:
    """Answer `Surrogate.probability`. Given the `runs`, it asks a goal's emulators where it can."""
    require_a_limit(above, below)
    check_combination(combine)
    title = chance_title(above, below, combine)
    questions = _Questions(inputs, fit, of, runs)
    if combine and fit.layout.width > 1:
        return questions.combined(above, below, combine, title)
    shape, limits = _limits_by_cell(fit.layout, above, below)
    answers = [questions.probabilities(number, output_limits) for number, output_limits in enumerate(limits)]
    return questions.estimate(answers, shape, title)


def interval(
    inputs: Inputs, fit: Fit, points: np.ndarray, level: float, of: str
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each output's low and high ends, by point and cell."""
    level = real_number("level", level, 0, 1, "()")
    noisy = _is_of_a_run(of)
    for output in fit.outputs:
        if output.error_map is not None or np.isnan(output.series.mean).all():  # a masked cell needs no map
            continue
        if np.isnan(output.accuracy.error):
            raise DistnetError(UNMEASURED)
        raise DistnetError(
            "This surrogate is from a store of format 1, which does not say where its errors lie. Run the "
            "same call or job again on the run's store, and use or save that result. It needs no new evaluations."
        )
    return [point_interval(output, inputs, points, level, noisy) for output in fit.outputs]
