"""The best design for a surrogate: on its series, or from the runs that a goal has chosen for it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._answers.conditioned import at_values
from .._answers.estimate import Estimate
from .._answers.fit import Fit
from .._answers.intervals import local_errors, mean_interval, point_interval
from .._answers.optimum.box import DesignBox
from .._answers.optimum.correction import CheckedDesign, cost_doubt, settled_design
from .._answers.optimum.feasibility import DesignEstimates
from .._answers.optimum.question import Bound, DesignQuestion, OutputValues, cells_by_name, values_by_name
from .._answers.optimum.result import Optimum, constraint_notes, named, title_of_optimum
from .._answers.optimum.robust import Margins, RobustProblem
from .._answers.optimum.solver import search
from .._data.record import Record
from .._design.chooser import Chooser, Tried
from .._design.goals.goal import search_for
from .._design.goals.minimum import MOST_BOUNDS, Minimum
from .._emulators.series.tips import rounded_off
from .._errors import flag, listing, whole_number
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.series import ROUND_OFF
from . import questions
from .goal_emulators import goal_runs
from .indexing import part_of
from .runs import KeptRuns

# The number of local searches where no input varies, and where some do.
_EFFORT = 8
_ROBUST_EFFORT = 4
# The most rounds of sampling and searching, and the size of each tail's sample in the later ones.
_ROUNDS = 12
_TAIL_POINTS = 1 << 14
# An optimum is unsure if half of its interval is over this share of the output's standard deviation.
_UNSURE = 0.1
# A possible violation is not worth a note below this share of the output's standard deviation, and of the limit.
_NEGLIGIBLE = 1e-4
# The round-off in an exact series, as a share of the output's standard deviation.
_SERIES_ROUND_OFF = 1e-12
# Round-off never excuses more than this share of a limit that is not 0.
_MOST_EXCUSED_SHARE = 1e-9
_WITH_THE_GOAL = "Choose runs for it, with goal=distnet.Minimum(...). On the same store, the runs so far count."


class _SeriesFigures:
    """The cost and the margins of a design question, in units of their outputs' standard deviations."""

    def __init__(self, inputs: Inputs, fit: Fit, question: DesignQuestion) -> None:
        self._inputs = inputs
        self._question = question
        self.parts: dict[str, Fit] = {}
        for name in (question.output, *question.ranges):
            is_whole_fit = fit.layout.names == [name] or (fit.layout.is_plain and name == "y")
            self.parts[name] = fit if is_whole_fit else part_of(fit, name)
        self.deviations = {
            name: float(np.nanmax(np.concatenate([output.deviations for output in part.outputs]))) or 1.0
            for name, part in self.parts.items()
        }
        self._owners = [question.output, *(bound.name for bound in question.bounds)]
        self.units = np.array([self.deviations[name] for name in self._owners])
        [self.cost] = self.parts[question.output].outputs
        self._mean_cost = float(self.cost.moments.mean[0])
        self._series = {name: [output.series for output in part.outputs] for name, part in self.parts.items()}

    def round_off(self, bound: Bound) -> float:
        """Return how far beyond a limit round-off may put a value that lies on it, as whole numbers often do."""
        size = _SERIES_ROUND_OFF * self.deviations[bound.name] + 2 * ROUND_OFF * abs(bound.limit)
        return min(size, _MOST_EXCUSED_SHARE * abs(bound.limit)) if bound.limit else size

    def _figures(self, series: Mapping[str, list[Bundle]], points: np.ndarray, numbers: list[int]) -> np.ndarray:
        values = {
            name: np.column_stack([one.values(self._inputs, points) for one in series[name]])
            for name in {self._owners[number] for number in numbers}
        }
        columns = []
        for number in numbers:
            if number == 0:
                columns.append(self._question.sign * (values[self._question.output][:, 0] - self._mean_cost))
            else:
                bound = self._question.bounds[number - 1]
                columns.append(bound.margins(values[bound.name]) - self.round_off(bound) / 2)
        return np.column_stack(columns) / self.units[numbers]

    def __call__(self, points: np.ndarray, numbers: list[int]) -> np.ndarray:
        return self._figures(self._series, points, numbers)

    def exact_means(self) -> Margins | None:
        """Return the figures of the outputs' means, if the terms are orthonormal.

        Each term with a varying input then has the mean 0, and can be left out.
        """
        if self._inputs.copula or any(output.stand_in for part in self.parts.values() for output in part.outputs):
            return None
        varying = self._question.varying
        means = {name: [one.without(varying) for one in series] for name, series in self._series.items()}
        return partial(self._figures, means)


def _chance_of_leaving(inputs: Inputs, fit: Fit, low: float, high: float) -> Estimate:
    """Estimate the probability that an output, or any cell of it, is outside this range."""
    title = "Chance of leaving the range"
    above = low if np.isfinite(low) else None
    below = high if np.isfinite(high) else None
    within = questions.probability(inputs, fit, above, below, "run", "all")
    value, least, most = (1 - np.ravel([within.value, within.high, within.low])).tolist()
    if above is not None and below is not None and fit.layout.width == 1:
        # Rare tails on both sides are sampled well only when each is asked for apart.
        sides = [questions.probability(inputs, fit, None, low), questions.probability(inputs, fit, high, None)]
        sums = np.minimum(sum(np.ravel([side.value, side.low, side.high]) for side in sides), 1)
        if sums[2] - sums[1] < most - least:
            value, least, most = sums.tolist()
    return Estimate(value, least, most, within.notes, title)


def _interval_at(inputs: Inputs, fit: Fit, point: np.ndarray) -> np.ndarray:
    """Return the ``(2, cells)`` ends of the 95% interval at one point. They are NaN if the error is unknown.

    A best design often lies at a tip that the series rounds off, so a number's interval reaches to that tip.
    """
    ends = []
    for output in fit.outputs:
        interval = np.reshape(point_interval(output, inputs, point[None], 0.95, False), (2, -1))
        if interval.shape[1] == 1:
            series = output.series.cell(0)
            error = output.accuracy.error_over_std * output.accuracy.extrapolation.near
            tip = series.values(inputs, point[None]) + rounded_off(series, error, inputs, point)
            interval = np.array([np.minimum(interval[0], tip), np.maximum(interval[1], tip)])
        ends.append(interval if output.error_map else np.nan * interval)
    return np.hstack(ends)


class _SeriesDesign:
    """The search for one question's best design, and the estimates at its result."""

    def __init__(self, inputs: Inputs, fit: Fit, question: DesignQuestion, rng: np.random.Generator) -> None:
        self._inputs = inputs
        self._fit = fit
        self._question = question
        self._rng = rng
        self._box = DesignBox(inputs, question.chosen, fit.row_ranges)
        self._figures = _SeriesFigures(inputs, fit, question)
        self._cells = cells_by_name(fit.layout)

    def _point(self, unit: np.ndarray) -> np.ndarray:
        return np.asarray(self._box.points(unit[None])[0])

    def _given_design(self, fit: Fit, unit: np.ndarray) -> tuple[Inputs, Fit]:
        return at_values(self._inputs, fit, named(self._inputs, self._question.chosen, self._point(unit)))

    def _by_name(self, cells_by_output: list[np.ndarray]) -> OutputValues:
        """Name and shape the outputs' values. One that only round-off puts beyond a limit is put on it."""
        row = np.concatenate([np.ravel(cells) for cells in cells_by_output])
        for bound in self._question.bounds:
            excess = bound.side * (row[bound.cells] - bound.limit)
            row[bound.cells][(excess > 0) & (excess <= self._figures.round_off(bound))] = bound.limit
        return values_by_name(self._fit.layout, {name: row[cells] for name, cells in self._cells.items()})

    def _plain_design(self) -> CheckedDesign:
        numbers = list(range(len(self._figures.units)))

        def figures(unit: np.ndarray) -> np.ndarray:
            return self._figures(self._box.points(unit), numbers)

        def check(unit: np.ndarray) -> CheckedDesign:
            values = [output.series.values(self._inputs, self._point(unit)[None]) for output in self._fit.outputs]
            return CheckedDesign(unit, DesignEstimates(self._by_name(values)), figures)

        start = search(figures, self._box, self._rng, _EFFORT)
        return settled_design(self._question, self._box, start, check, self._figures.units)

    def _chance(self, problem: RobustProblem, unit: np.ndarray, name: str) -> Estimate:
        """Estimate an output's probability of leaving its range at this design.

        The search's importance sample errs several times less than subset simulation, so it gives the value. But it
        knows nothing of a run's noise, and it must agree with the interval.
        """
        low, high = self._question.ranges[name]
        slacks = {bound.side: self._figures.round_off(bound) for bound in self._question.bounds if bound.name == name}
        part = self._figures.parts[name]
        estimate = _chance_of_leaving(*self._given_design(part, unit), low - slacks.get(-1, 0), high + slacks.get(1, 0))
        if any(output.noise for output in part.outputs):
            return estimate
        points, weights = problem.leaving(unit, name, _TAIL_POINTS)
        sampled = float(weights @ (self._figures(points, self._question.figures_of(name)).max(axis=1) > 0))
        return replace(estimate, value=sampled) if estimate.low <= sampled <= estimate.high else estimate

    def _robust_design(self) -> CheckedDesign:
        question = self._question
        problem = RobustProblem(question, self._box, self._figures, self._rng, self._figures.exact_means())

        def check(unit: np.ndarray) -> CheckedDesign:
            _, conditioned = self._given_design(self._fit, unit)
            means = self._by_name([output.moments.mean for output in conditioned.outputs])
            chances = {name: self._chance(problem, unit, name) for name in question.ranges}
            tails = problem.tails(unit, _TAIL_POINTS)
            return CheckedDesign(unit, DesignEstimates(means, chances), problem.figures([tails]), tails)

        start, _ = problem.solve(_ROBUST_EFFORT, _ROUNDS, _TAIL_POINTS)
        return settled_design(question, self._box, start, check, self._figures.units)

    def _interval(self, name: str, unit: np.ndarray) -> np.ndarray:
        """Return the ``(2, cells)`` ends of the 95% interval for an output at this design, or for its mean."""
        part = self._figures.parts[name]
        if not len(self._question.varying):
            return _interval_at(self._inputs, part, self._point(unit))
        varying_inputs, conditioned = self._given_design(part, unit)
        return np.hstack([mean_interval(output, varying_inputs, conditioned.runs) for output in conditioned.outputs])

    def _margin_intervals(self, unit: np.ndarray) -> list[np.ndarray]:
        """Return the ends of the interval for each margin of a value or a mean."""
        bounds = [self._question.bounds[number - 1] for number in self._question.figures_on_the_mean]
        return [bound.margins(self._interval(bound.name, unit)) for bound in bounds]

    def _risk_notes(self, margin_intervals: list[np.ndarray]) -> list[str]:
        """Name the outputs whose intervals reach beyond a limit on their value or their mean."""
        risky = []
        for number, ends in zip(self._question.figures_on_the_mean, margin_intervals, strict=True):
            bound = self._question.bounds[number - 1]
            worst = ends.max()
            if worst > _NEGLIGIBLE * min(self._figures.deviations[bound.name], abs(bound.limit) or np.inf):
                risky.append(repr(bound.name))
        if not risky:
            return []
        names = listing(dict.fromkeys(risky))
        remedy = _WITH_THE_GOAL if len(self._question.varying) else "Check it with a run."
        return [f"Within the surrogate's error, the model may violate the limit of {names} here. {remedy}"]

    def _error_notes(self, point: np.ndarray, half_width: float) -> list[str]:
        """Say so if the cost at this point is too unsure for the optimum to be trusted."""
        share = half_width / self._figures.units[0]
        if np.isnan(share):
            return ["The surrogate's error is not known by point, so this optimum has no range."]
        usual, extra = local_errors(self._figures.cost, self._inputs, point[None])
        is_far_from_runs = extra[0] > usual[0]
        if share > _UNSURE or (is_far_from_runs and share > _UNSURE / 10):
            return [
                "The surrogate is unsure at this optimum, and a search favours the places where it errs toward the "
                f"better. The true one may lie elsewhere. {_WITH_THE_GOAL}"
            ]
        return []

    def optimum(self) -> Optimum:
        question = self._question
        with one_thread():
            design = self._robust_design() if len(question.varying) else self._plain_design()
        estimates = design.estimates
        point = self._point(design.unit)
        is_feasible = not estimates.violated_outputs(question)
        value = float(np.ravel(estimates.values[question.output])[0])
        errors = np.abs(self._interval(question.output, design.unit)[:, 0] - value)[:: question.sign]
        margin_intervals = self._margin_intervals(design.unit)
        with one_thread():
            doubt = cost_doubt(question, self._box, design, self._figures.units, margin_intervals)
        low, high = question.interval(value, errors + doubt)

        notes = constraint_notes(question, estimates, _WITH_THE_GOAL)
        if is_feasible:
            notes += self._risk_notes(margin_intervals)
        notes += self._error_notes(point, (high - low) / 2) + self._box.notes(design.unit) + question.notes
        return Optimum(
            x=named(self._inputs, question.chosen, point),
            value=value,
            low=low,
            high=high,
            outputs={name: estimates.values[name] for name in self._fit.layout.known_names},
            feasible=is_feasible,
            chances=estimates.chances,
            notes=tuple(notes),
            _title=question.title,
            _output=question.output,
        )


def _from_runs(inputs: Inputs, record: Record, goal: Minimum, seed: int) -> Optimum | None:
    """Return the answer that this goal would give if these were its runs."""
    search = search_for(goal, inputs, record.outputs)
    points = record.points()
    quantities = search.quantities(record.values(), record.results())
    failed = record.failed | ~np.isfinite(quantities[:, : search.modelled]).all(axis=1)
    answer = Chooser(goal, inputs, points, seed, {}).answer(search, Tried(points, quantities, failed, points[:0], 0))
    return answer.history[-1].result() if answer else None


def _has_objective(optimum: Optimum, inputs: Inputs, question: DesignQuestion) -> bool:
    """Tell whether an optimum is of this question's output, direction and inputs, whatever its constraints were."""
    return title_of_optimum(optimum) == question.title and list(optimum.x) == [inputs.names[j] for j in question.chosen]


def minimize(inputs: Inputs, fit: Fit, runs: KeptRuns, arguments: dict[str, Any], seed: Any) -> Optimum:
    """Answer `Surrogate.minimize`, whose other `arguments` are those of a `Minimum`.

    After a goal with the same objective, its runs answer under any constraints. But where those give just the best of
    the runs, and another than the goal's, the series may surely know a better design between them.
    """
    flag("maximize", arguments["maximize"])
    question = DesignQuestion(inputs, fit.layout, **arguments)
    seed = fit.seed if seed is None else whole_number("seed", seed, 0)
    record = goal_runs(fit, runs, "optimum")
    goal_optimum = fit.answer.history[-1].result() if record and fit.answer else None
    from_runs = None
    if (
        record
        and goal_optimum
        and _has_objective(goal_optimum, inputs, question)
        and len(question.bounds) <= MOST_BOUNDS
    ):
        from_runs = _from_runs(inputs, record, replace(Minimum(**arguments), output=question.output), seed)
    if from_runs and goal_optimum and (from_runs.low < from_runs.high or from_runs.x == goal_optimum.x):
        return from_runs

    from_series = _SeriesDesign(inputs, fit, question, np.random.default_rng(seed)).optimum()
    if from_runs and from_runs.feasible:
        worst_on_series = max(question.sign * from_series.low, question.sign * from_series.high)
        if not (from_series.feasible and worst_on_series < question.sign * from_runs.value):
            return from_runs
    return from_series
