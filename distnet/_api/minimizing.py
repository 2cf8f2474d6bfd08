"""The work behind `Surrogate.minimize`.

An optimum can be sought on the fitted series or, after a `Minimum` goal, on the Gaussian processes that the goal
learned from its runs. This module poses the problem for both, and chooses between their answers. The search itself is
in `_answers.optimum`. There, a `Figure` is one of the numbers that judge a design, shifted and scaled: the cost, or
the *margin* by which one constraint is violated.

The *chosen* inputs are the design variables. Any others are *varying*, and stay random. The problem is then one of
robust optimisation: the cost is a mean over them, and a constraint holds for a mean or with a given probability.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._answers.conditioned import at_values
from .._answers.fit import Fit
from .._answers.optimum.best_design import DesignEmulators, Figure, best_design, margins_of
from .._answers.optimum.box import DesignBox
from .._answers.optimum.feasibility import BestDesign
from .._answers.optimum.question import Bound, DesignQuestion, OutputValues, cells_by_name, values_by_name
from .._answers.optimum.result import Optimum, optimum_at, title_of_optimum
from .._answers.optimum.robust import Margins
from .._answers.probability.sampling import is_dense
from .._data.record import Record
from .._design.chooser import Chooser, Tried
from .._design.goals.goal import search_for
from .._design.goals.minimum import MOST_BOUNDS, Minimum
from .._emulators.emulator import Emulator
from .._emulators.series.intervals import local_errors
from .._errors import flag, listing, whole_number
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._series.reframed import ReframedSeries
from .._series.ridge import RidgeSeries
from .._series.series import ROUND_OFF, Series
from .goal_emulators import goal_runs, kept_emulators, stated_noise
from .indexing import part_of
from .runs import KeptRuns

# These constants were chosen by trial, unless a comment derives them.

# An optimum is unsure if half of its interval is over this share of the output's standard deviation.
_UNSURE = 0.1
# The round-off in an exact series, as a share of the output's standard deviation.
_SERIES_ROUND_OFF = 1e-12
# Round-off never excuses more than this share of a limit that is not 0.
_MOST_EXCUSED_SHARE = 1e-9
# A series in directions, which are weighted sums of the inputs, is trusted up to so many standard deviations of one
# beyond where the outermost run is expected.
_TRUSTED_BEYOND = 1.5
_WITH_THE_GOAL = "Choose runs for it, with goal=distnet.Minimum(...). On the same store, the runs so far count."


def _farthest_direction(series: Series, inputs: Inputs, points: np.ndarray) -> float:
    """Return how many standard deviations out a series' directions lie, at most, on average over these points."""
    if isinstance(series, ReframedSeries):  # it wraps a series that was fitted for other input distributions
        framed = np.column_stack([series.framed(j, values) for j, values in enumerate(points.T)])
        return _farthest_direction(series.inner, series.frame, framed)
    if not isinstance(series, RidgeSeries):
        return 0.0
    sums = series.directions.take(series.profile.used).at_points(inputs, points)
    return float(np.abs(sums.mean(axis=1)).max(initial=0))


class _SeriesDesign:
    """A design question on a fit's series. Its figures are in units of their outputs' standard deviations."""

    def __init__(self, inputs: Inputs, fit: Fit, question: DesignQuestion) -> None:
        self._inputs = inputs
        self._fit = fit
        self._series = {}  # by name, a list of emulators: only one, unless the name stands for several outputs
        self._deviations = {}
        for name in (question.output, *question.ranges):
            # Outputs with the default names y1, y2, ... are together called "y".
            is_whole_fit = fit.layout.names == [name] or (fit.layout.is_plain and name == "y")
            part = fit if is_whole_fit else part_of(fit, name)
            self._series[name] = part.emulators(inputs, of_a_run=True)  # single runs, with any noise
            self._deviations[name] = float(max(emulator.scales.max() for emulator in self._series[name])) or 1.0
        noisy = [name for name, emulators in self._series.items() if any(emulator.noise for emulator in emulators)]
        self._question = question.with_noise(noisy)
        [self._cost] = self._series[question.output]

    def _round_off(self, bound: Bound) -> float:
        """Return how far beyond a limit round-off may put a value that lies on it, as whole numbers often do."""
        size = _SERIES_ROUND_OFF * self._deviations[bound.name] + 2 * ROUND_OFF * abs(bound.limit)
        return min(size, _MOST_EXCUSED_SHARE * abs(bound.limit)) if bound.limit else size

    def _figures(self, series: Mapping[str, Sequence[Emulator]]) -> list[Figure]:
        """Return the cost and the margins on these emulators, which are by output."""
        name = self._question.output
        mean_cost = float(self._cost.output.moments.mean[0])
        figures = [Figure(series[name], side=self._question.sign, origin=mean_cost, scale=self._deviations[name])]
        for bound in self._question.bounds:
            limit = bound.value_at(self._round_off(bound) / 2)
            figures.append(
                Figure(series[bound.name], side=bound.side, origin=limit, scale=self._deviations[bound.name])
            )
        return figures

    def _exact_means(self) -> Margins | None:
        """Return the figures of the outputs' means, if the terms are orthonormal.

        Each term with a varying input then has the mean 0, and can be left out.
        """
        means: dict[str, list[Emulator]] = {name: [] for name in self._series}
        for name, emulators in self._series.items():
            for emulator in emulators:
                output = emulator.output
                # An output has a `stand_in`, a second series for its moments, only if its terms are not orthonormal.
                if self._inputs.copula or output.stand_in or output.series.basis == "directions":
                    return None
                averaged = replace(output, series=output.series.without(self._question.varying))
                means[name].append(replace(emulator, output=averaged))
        return margins_of(self._figures(means), self._question, self._inputs.dim)

    def _outputs_at(self, points: np.ndarray, _: dict[int, float]) -> OutputValues:
        """Return all outputs, or their means. One that only round-off puts beyond a limit is put on it."""
        question = self._question
        layout = self._fit.layout
        if len(question.varying):
            _inputs, conditioned = at_values(self._inputs, self._fit, self._inputs.by_name(question.chosen, points[0]))
            row = np.concatenate([output.moments.mean for output in conditioned.outputs])
        else:
            row = np.concatenate([output.series.values(self._inputs, points)[0] for output in self._fit.outputs])
        for bound in question.bounds:
            excess = bound.side * (row[bound.cells] - bound.limit)
            row[bound.cells][(excess > 0) & (excess <= self._round_off(bound))] = bound.limit
        return values_by_name(layout, {name: row[cells] for name, cells in cells_by_name(layout).items()})

    def _error_notes(self, design: BestDesign) -> list[str]:
        """Say so if the cost at this design is too unsure for the optimum to be trusted."""
        share = design.cost_errors.mean() / self._deviations[self._question.output]
        if np.isnan(share):
            return ["The surrogate's error is not known by point, so this optimum has no range."]
        # The error that there would be with runs nearby, and what comes on top for the lack of them.
        usual, extra = local_errors(self._cost.output, self._inputs, design.points)
        is_far_from_runs = np.median(extra - usual) > 0
        if share > _UNSURE or (is_far_from_runs and share > _UNSURE / 10):
            return [
                "The surrogate is unsure at this optimum, and a search favours the places where it errs toward the "
                f"better. The true one may lie elsewhere. {_WITH_THE_GOAL}"
            ]
        return []

    def _outputs_past_the_runs(self, design: BestDesign) -> list[str]:
        """Name the outputs for which this design takes a direction far beyond the runs.

        Hundreds of inputs can each stay in its range while their weighted sum lies dozens of standard deviations out.
        The series levels off there, which says nothing of the model.
        """
        reach = -ndtri(0.5 / self._fit.runs.good) + _TRUSTED_BEYOND
        return [
            name
            for name, emulators in self._series.items()
            if any(
                _farthest_direction(emulator.output.series.shared, self._inputs, design.points) > reach
                for emulator in emulators
            )
        ]

    def optimum(self, rng: np.random.Generator) -> Optimum:
        """Search the series for the best design."""
        question = self._question
        has_dense_series = any(is_dense(emulator) for emulators in self._series.values() for emulator in emulators)
        # An input whose distribution was guessed from a table is searched only within the range of its rows.
        box = DesignBox(self._inputs, question.chosen, self._fit.row_ranges, is_dense=has_dense_series)
        figures = self._figures(self._series)
        units = np.array([figure.scale for figure in figures])
        exact_means = self._exact_means() if len(question.varying) else None
        with one_thread():
            design = best_design(question, box, DesignEmulators(figures, units, self._outputs_at, exact_means), rng)
        notes = self._error_notes(design)
        if names := self._outputs_past_the_runs(design):
            design = design._replace(cost_errors=np.full(2, np.inf))
            notes = [
                f"At this design, a weighted sum of the inputs behind {listing(map(repr, names))} lies far beyond all "
                f"runs. The surrogate only guesses there, so the range has no end. {_WITH_THE_GOAL}"
            ]
        optimum = optimum_at(question, box, design, _WITH_THE_GOAL, notes)
        return replace(optimum, outputs={name: optimum.outputs[name] for name in self._fit.layout.known_names})


def _from_runs(inputs: Inputs, fit: Fit, record: Record, goal: Minimum, seed: int) -> Optimum | None:
    """Return the answer that this goal would give if these were its runs, on the emulators that the fit has kept."""
    search = search_for(goal, inputs, record.outputs)
    points = record.points()
    quantities = search.quantities(record.values(), record.results())
    figures = quantities[:, : search.modelled]  # the later columns are outputs that the answer only shows
    failed = record.failed | ~np.isfinite(figures).all(axis=1)

    # A chooser that starts with the stored hyperparameters answers without learning them again.
    chooser = Chooser(goal, inputs, points, seed, state={"kept": kept_emulators(fit)}, noisy=stated_noise(fit))
    answer = chooser.answer(search, Tried(points, quantities, failed, pending_points=points[:0], chosen=0))
    return answer.history[-1].result() if answer else None  # the history ends with the latest answer


def _has_objective(optimum: Optimum, inputs: Inputs, question: DesignQuestion) -> bool:
    """Tell whether an optimum is of this question's output, direction and inputs, whatever its constraints were."""
    return title_of_optimum(optimum) == question.title and list(optimum.x) == [inputs.names[j] for j in question.chosen]


def minimize(inputs: Inputs, fit: Fit, runs: KeptRuns, arguments: dict[str, Any], seed: int | None) -> Optimum:
    """Answer `Surrogate.minimize`, whose other `arguments` are those of a `Minimum`.

    The first of these cases that applies gives the answer:

    1. No goal had this objective, or its runs cannot answer. The series is searched.
    2. The answer from the goal's runs has an interval, so it comes from their emulators. Or it is the goal's own
       optimum. It is returned, since the runs were chosen for it.
    3. That answer is merely the best run under other constraints, and no runs were chosen near it. So the series is
       searched too. Its design wins if the run is infeasible, or if it is feasible itself and even the worse end of
       its interval beats the run.
    """
    flag("maximize", arguments["maximize"])
    question = DesignQuestion(inputs, fit.layout, **arguments)
    seed = fit.seed if seed is None else whole_number("seed", seed, 0)
    record = goal_runs(fit, runs, "optimum")
    goal_optimum = fit.answer.history[-1].result() if record and fit.answer else None
    is_like_the_goal = goal_optimum and _has_objective(goal_optimum, inputs, question)
    from_runs = None
    if record and is_like_the_goal and len(question.bounds) <= MOST_BOUNDS:
        from_runs = _from_runs(inputs, fit, record, replace(Minimum(**arguments), output=question.output), seed)
    if from_runs and goal_optimum and (from_runs.low < from_runs.high or from_runs.x == goal_optimum.x):
        return from_runs

    from_series = _SeriesDesign(inputs, fit, question).optimum(np.random.default_rng(seed))
    if from_runs and from_runs.feasible:
        worst_on_series = max(question.sign * from_series.low, question.sign * from_series.high)
        if not (from_series.feasible and worst_on_series < question.sign * from_runs.value):
            return from_runs
    return from_series
