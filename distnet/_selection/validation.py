"""From the selected series to an output that knows its error, by held-out runs or by cross-validation."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._answers.accuracy import (
    ErrorFigures,
    Extrapolation,
    assess,
    assess_cross_validated,
    missed_factor,
    with_brackets,
    with_extrapolation,
)
from .._answers.anova import stand_in
from .._answers.coverage import Coverage
from .._answers.error_map import map_errors, with_processes
from .._answers.fit import Output, deviation_of
from .._answers.noise import Noise, without_noise
from .._answers.selection import Selection
from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._data.run_groups import in_turns
from .._fitters.candidate import Fitted, Processes
from .._series.brackets import bracket_deviation, in_brackets, step_deviation
from .._series.series import ROUND_OFF, Series
from .._series.totals import rough_totals
from .._series.walsh import WalshSeries
from .extrapolation import excess, reach_of, tests_of
from .tails import error_with_tails, raised_for_tails

_LEARNED_STANDARD_ERROR = 0.2  # what learned functions leave of the error lies mostly past the outermost points


class Selected(NamedTuple):
    fitted: Fitted
    validation: ValidationPredictions | None = None  # None where runs are held out
    selection: Selection | None = None
    processes: Processes | None = None


def on_held_out(fitted: Fitted, dataset: Dataset) -> ValidationPredictions:
    """Predictions start from the user's units, as the user's will."""
    inputs, series, change, first = dataset.inputs, fitted.series, fitted.last_change, dataset.starts[-2]
    assert dataset.held_out
    actual = dataset.held_out.values(0, dataset.held_out.size)[:, 0]
    good, parts = np.flatnonzero(np.isfinite(actual)), []
    for numbers in np.array_split(good, len(good) * inputs.dim // (1 << 20) + 1):
        points = dataset.points(first + numbers)
        weights = ~in_brackets(series, inputs, points)
        predicted = series.values(inputs, points) if fitted.held_out is None else fitted.held_out[numbers]
        parts.append([weights, predicted, *([] if change is None else [change.values(inputs, points)])])
    weights, predicted, *changes = np.hstack(parts)
    weights = weights * dataset.test_weights(first + good)
    missed = missed_factor(stand_in(change, inputs) or change, changes[0], weights) if change and len(good) else 1.0
    least = fitted.least_correction(root_mean_square(actual[good] - predicted, weights))
    return ValidationPredictions(actual[good], predicted, weights, first + good, max(math.sqrt(missed), least))


def jump_gap(series: Series, dataset: Dataset, selected: Selected) -> float:
    """`Median` selects nothing, and its terms are too many for a step to be placed by single runs."""
    return 2 / sum(dataset.sizes) if series.basis == "walsh" and selected.selection else 0.0


def _assessed(fitted: Fitted, moments: Series, validation: ValidationPredictions, held_out: bool) -> ErrorFigures:
    if not held_out:
        return assess_cross_validated(moments, validation)
    spread = _LEARNED_STANDARD_ERROR if fitted.series.basis == "learned" else 0.0
    return assess(moments, *validation[:3], validation.correction**2, fitted.residual, spread)


def _bracket(series: Series, dataset: Dataset, validation: ValidationPredictions) -> float:
    """The error between the runs next to a jump. A Walsh series may match those of one net by coincidence."""
    if isinstance(series, WalshSeries) and validation.standard_error:
        return excess(step_deviation(series, dataset.inputs, sum(dataset.sizes)), validation.error)
    return bracket_deviation(series)


def _with_errors(
    output: Output, selected: Selected, dataset: Dataset, validation: ValidationPredictions, totals: np.ndarray
) -> Output:
    """From the error in the tests to that over the inputs, and at each point."""
    assert output.coverage
    series, moments, deviation = output.series, output.moments, deviation_of(output)
    [quiet], accuracy = without_noise(dataset.repeats, validation.error).tolist(), output.accuracy
    accuracy = replace(accuracy, error=accuracy.error * quiet, error_over_std=accuracy.error_over_std * quiet)
    accuracy = with_brackets(accuracy, bracket := _bracket(series, dataset, validation), moments)
    tests = tests_of(series, validation, dataset)
    tests = tests._replace(errors=tests.errors * quiet)
    reach = reach_of(series, selected.processes, dataset, output.coverage, validation, tests)
    error_map = map_errors(dataset.inputs, reach.tests if reach else tests, totals, deviation)
    error_map = with_processes(error_map, (reach.local,), reach.tests, 1.0) if error_map and reach else error_map

    (shift, turn, counted), near = output.coverage.overall(dataset.inputs), accuracy.error_over_std
    if deviation > ROUND_OFF * abs(moments.mean):
        if not dataset.is_on_nets and validation.standard_error:
            near = math.hypot(root_mean_square(tests.errors[:, 0], tests.weights), bracket) / deviation
        added = math.hypot(excess(reach.error / deviation, accuracy.error_over_std) if reach else 0.0, counted)
        with_tails = error_with_tails(series, dataset, accuracy.error_over_std * deviation) / deviation
        accuracy = with_extrapolation(accuracy, added, moments.mean / deviation, turn * (counted > 0))
        accuracy = raised_for_tails(accuracy, with_tails)
    extrapolation = Extrapolation.of(near, accuracy.error_over_std, dataset.independent_runs, shift, turn)
    return replace(
        output,
        accuracy=replace(accuracy, extrapolation=extrapolation),
        error_map=error_map,
        history=tuple((runs, own / deviation) for runs, own in selected.fitted.history if 0 < own < 1e6 * deviation),
        processes=(selected.processes or (reach and reach.local.processes),),
    )


def validated(name: str, selected: Selected, dataset: Dataset) -> Output:
    inputs = dataset.inputs
    fitted = selected.fitted._replace(series=selected.fitted.series.without(inputs.fixed))
    series, moments = fitted.series, stand_in(fitted.series, inputs)
    validation = selected.validation or on_held_out(fitted, dataset)
    validation = validation.take(in_turns(dataset.groups_at(validation.runs)))  # only the first ones are mapped
    accuracy = _assessed(fitted, moments or series.condensed, validation, selected.validation is None)
    totals = rough_totals(series.condensed.terms, series.condensed.coefficients, inputs.dim)
    coverage = Coverage.of(dataset, totals, (moments or series).deviation, jump_gap(series, dataset, selected))
    selections = (selected.selection,) if selected.selection else ()
    noise = dataset.repeats and Noise.of(dataset.repeats)
    output = Output(name, series, accuracy, None, (), moments, selections, (selected.processes,), coverage, noise)
    return _with_errors(output, selected, dataset, validation, totals) if len(validation.actual) else output
