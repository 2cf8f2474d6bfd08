"""The best design on a surrogate's series."""

from functools import partial
from typing import Any

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.conditioned import at_values
from .._answers.estimate import Estimate
from .._answers.fit import Fit, deviations_of
from .._answers.intervals import local_errors, mean_interval, point_interval
from .._answers.optimum.box import DesignBox
from .._answers.optimum.question import DesignQuestion
from .._answers.optimum.result import Optimum, infeasible_note, named, with_chance_notes
from .._answers.optimum.robust import RobustProblem
from .._answers.optimum.solver import search
from .._errors import flag, listing, whole_number
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from . import questions
from .indexing import part_of

_EFFORT, _ROBUST_EFFORT, _ROUNDS, _TAIL_POINTS = 8, 4, 12, 1 << 14
_UNSURE, _NEGLIGIBLE = 0.1, 1e-4  # half a range, over the output's deviation
_SLACK = 1e-7  # of a margin, likewise
_WITH_THE_GOAL = "Choose runs for it, with goal=distnet.Minimum(...). On the same store, the runs so far count."


class _SeriesFigures:
    """The cost and the margins, in units of their outputs' deviations."""

    def __init__(self, inputs: Inputs, fit: Fit, question: DesignQuestion) -> None:
        self._inputs, self._question, names = inputs, question, [question.output, *question.ranges]
        is_whole = {name: fit.layout.is_plain and name == "y" for name in names}
        self.parts = {
            name: fit if is_whole[name] or fit.layout.names == [name] else part_of(fit, name) for name in names
        }
        self.units = {
            name: float(np.nanmax(np.concatenate([*map(deviations_of, own.outputs)]))) or 1.0
            for name, own in self.parts.items()
        }
        [self.cost] = self.parts[question.output].outputs
        self._centre = float(np.ravel(self.cost.moments.mean)[0])

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.ravel(self._question.sign * (values - self._centre) / self.units[self._question.output])

    def __call__(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        bounds = self._question.bounds
        values = {
            name: np.column_stack([each.series.values(self._inputs, points) for each in self.parts[name].outputs])
            for name in {bounds[n - 1].name if n else self._question.output for n in numbers}
        }
        return np.column_stack(
            [
                bounds[n - 1].margins(values[name := bounds[n - 1].name]) / self.units[name]
                if n
                else self._scaled(values[self._question.output])
                for n in numbers
            ]
        )

    def exact_mean(self) -> Any:
        """Among orthonormal terms, those with a varying input have the mean 0."""
        if self._inputs.copula or self.cost.stand_in or isinstance(self.cost, ArrayOutput):
            return None
        series = self.cost.series.without(self._question.varying)
        return lambda points: self._scaled(series.values(self._inputs, points))


def _as_figure(values: Any, shape: tuple[int, ...]) -> Any:
    return np.reshape(values, shape) if shape else float(np.ravel(values)[0])


def _unsure(
    inputs: Inputs, figures: _SeriesFigures, question: DesignQuestion, point: np.ndarray, width: float
) -> list[str]:
    usual, extra = local_errors(figures.cost, inputs, point[None])
    share = width / figures.units[question.output]
    if np.isnan(share):
        return ["The surrogate's error is not known by point, so this optimum has no range."]
    note = (
        "The surrogate is unsure at this optimum, and a search favours the places where it errs toward the better. "
        f"The true one may lie elsewhere. {_WITH_THE_GOAL}"
    )
    return [note] * bool(share > _UNSURE or (extra[0] > usual[0] and share > _UNSURE / 10))


def _interval(inputs: Inputs, fit: Fit, point: np.ndarray) -> np.ndarray:
    """``(2, cells)``"""
    ends = [np.reshape(point_interval(each, inputs, point[None], 0.95, False), (2, -1)) for each in fit.outputs]
    return np.hstack([own if each.error_map else np.nan * own for each, own in zip(fit.outputs, ends, strict=True)])


def _at_a_point(
    inputs: Inputs, fit: Fit, figures: _SeriesFigures, question: DesignQuestion, point: np.ndarray
) -> dict[str, Any]:
    outputs = {
        each.name: _as_figure(each.series.values(inputs, point[None]), fit.layout.sizes(each.name))
        for each in fit.outputs
    }
    (low, high), risky = _interval(inputs, figures.parts[question.output], point)[:, 0].tolist(), []
    for bound in question.bounds:
        most = bound.margins(_interval(inputs, figures.parts[bound.name], point)).max()
        risky += [repr(bound.name)] * bool(most > _NEGLIGIBLE * figures.units[bound.name])
    note = f"Within the surrogate's error, the model may pass the limit of {listing(risky)} here. Check it with a run."
    return {"low": low, "high": high, "outputs": outputs, "chances": {}, "notes": [note] * bool(risky)}


def _leaving(inputs: Inputs, fit: Fit, low: float, high: float) -> Estimate:
    above, below = (own if np.isfinite(own) else None for own in (low, high))
    within = questions.probability(inputs, fit, above, below, "run", "all")
    value, least, most = (1 - float(np.ravel(each)[0]) for each in (within.value, within.high, within.low))
    return Estimate(value, least, most, within.notes, "Chance of leaving the range")


def _under_variation(
    inputs: Inputs, fit: Fit, figures: _SeriesFigures, question: DesignQuestion, point: np.ndarray
) -> dict[str, Any]:
    at_the_design = partial(at_values, inputs, values=named(inputs, question.chosen, point))
    outputs = {
        each.name: _as_figure(each.moments.mean, fit.layout.sizes(each.name)) for each in at_the_design(fit)[1].outputs
    }
    varying, cost = at_the_design(figures.parts[question.output])
    low, high = np.ravel(mean_interval(cost.outputs[0], varying, cost.runs)).tolist()
    chances = {name: _leaving(*at_the_design(figures.parts[name]), *own) for name, own in question.ranges.items()}
    return {
        "low": low,
        "high": high,
        "outputs": outputs,
        "chances": chances,
        "notes": with_chance_notes(question, chances, _WITH_THE_GOAL),
    }


def minimize(
    inputs: Inputs, fit: Fit, output: Any, over: Any, subject_to: Any, chance: Any, maximize: Any, seed: Any
) -> Optimum:
    question = DesignQuestion(inputs, fit.layout, output, over, subject_to, chance, flag("maximize", maximize))
    if fit.answer and fit.answer.question == question.key() and fit.answer.history[-1].details:
        return fit.answer.history[-1].result()  # type: ignore[no-any-return]
    rng, box = (
        np.random.default_rng(fit.seed if seed is None else whole_number("seed", seed, 0)),
        DesignBox(inputs, question.chosen),
    )
    figures, every = _SeriesFigures(inputs, fit, question), [*range(1 + len(question.bounds))]
    with one_thread():
        if len(question.varying):
            problem = RobustProblem(question, box, figures, rng, figures.exact_mean())
            unit, tails = problem.solve(_ROBUST_EFFORT, _ROUNDS, _TAIL_POINTS)
            passed = problem.passed(unit, tails)
        else:
            unit = search(lambda own: figures(box.points(own), every), box, rng, _EFFORT)
            margins = figures(box.points(unit[None]), every)[0, 1:]
            passed = [each.name for each, own in zip(question.bounds, margins, strict=True) if own > _SLACK]
    [point] = box.points(unit[None])
    found = (_under_variation if len(question.varying) else _at_a_point)(inputs, fit, figures, question, point)
    if fit.layout.columns:
        found["outputs"] = dict(zip(fit.layout.known_names, found["outputs"]["y"].tolist(), strict=True))
    notes = [infeasible_note(passed)] if passed else found["notes"]
    notes += (
        _unsure(inputs, figures, question, point, (found["high"] - found["low"]) / 2) + box.notes(unit) + question.notes
    )
    found["notes"] = tuple(notes)
    x, value = named(inputs, question.chosen, point), float(np.ravel(found["outputs"][question.output])[0])
    return Optimum(x, value, feasible=not passed, _title=question.title, _output=question.output, **found)
