"""From the selected series to an output that knows its error, by held-out runs or by cross-validation."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._data.run_groups import in_turns
from .._emulators.series.accuracy import (
    ErrorFigures,
    Extrapolation,
    assess,
    assess_cross_validated,
    missed_factor,
    with_brackets,
    with_extrapolation,
)
from .._emulators.series.anova import stand_in_series
from .._emulators.series.coverage import Coverage
from .._emulators.series.error_map import map_errors, with_processes
from .._emulators.series.output import Assessment, Output
from .._emulators.series.selection import Selection
from .._fitters.candidate import Fitted, Processes
from .._series.brackets import bracket_deviation, in_brackets, step_deviation
from .._series.bundle import OneCell
from .._series.series import ROUND_OFF, Series
from .._series.walsh import WalshSeries
from .extrapolation import cusps_near, excess, reach_of, tests_of
from .noise_split import NoiseSplit, error_of_the_mean, errors_left_by, may_be_noisy, split_noise
from .tails import error_with_tails, raised_for_tails

# The error of a noisy model's mean may be so many times smaller or larger than its estimate.
_DOUBT_UNDER_NOISE = 1.8
_LEARNED_STANDARD_ERROR = 0.2  # what learned functions leave of the error lies mostly past the outermost points


class Selected(NamedTuple):
    fitted: Fitted
    validation: ValidationPredictions | None = None  # None where runs are held out
    selection: Selection | None = None
    processes: Processes | None = None
    is_yes_or_no: bool = False  # the fit is to be read as the probability of a 1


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
    missed = (
        missed_factor(stand_in_series(change, inputs) or change, changes[0], weights) if change and len(good) else 1.0
    )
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


def _noise_split(output: Output, dataset: Dataset, validation: ValidationPredictions) -> NoiseSplit:
    """Split the validation's error into the number's noise, if it has any, and the error of its mean."""
    errors = np.array([validation.error])
    if not (may_be_noisy(dataset) and validation.weights.any()):
        return NoiseSplit(None, errors)
    mean_error = error_of_the_mean(output.series.cell(0), validation, dataset)
    return split_noise(output.series, dataset, errors, np.array([mean_error]), validation)


def _of_the_mean(accuracy: ErrorFigures, error: float, moments: Series) -> ErrorFigures:
    """Return the figures for this error of a noisy model's mean, relative to that mean and not to the runs."""
    deviation = math.hypot(moments.deviation, error)
    low, high = accuracy.factors
    return replace(
        accuracy,
        error=error / (math.hypot(moments.mean, deviation) or 1.0),
        error_over_std=error / (deviation or 1.0),
        low_factor=min(low, 1 / _DOUBT_UNDER_NOISE),
        high_factor=max(high, _DOUBT_UNDER_NOISE),
        deviation=deviation,
    )


def _with_errors(
    output: Output, selected: Selected, dataset: Dataset, validation: ValidationPredictions, totals: np.ndarray
) -> Output:
    """Go from the error at the validation runs to the error over the inputs, and to that at each point."""
    assert output.coverage
    series = output.series.cell(0)
    moments = output.moments.cell(0)
    split = _noise_split(output, dataset, validation)
    noise_free = split.errors.item() / validation.error if validation.error else 1.0
    accuracy = _of_the_mean(output.accuracy, split.errors.item(), moments) if split.noise else output.accuracy
    mean_deviation = accuracy.deviation
    deviation = mean_deviation if split.noise else output.deviations.item()
    bracket = _bracket(series, dataset, validation)
    accuracy = with_brackets(accuracy, bracket, moments)

    tests = tests_of(series, validation, dataset)
    tests = tests._replace(errors=noise_free * tests.errors)
    if split.noise and not split.lacks_fit:
        tests = tests._replace(errors=split.errors * errors_left_by(split.noise, tests, validation))
        noise_free = 0.0  # the folds' own errors have no further say
    reach = reach_of(series, selected.processes, dataset, output.coverage, validation, tests, noise_free)
    error_map = map_errors(dataset.inputs, reach.tests if reach else tests, totals, deviation)
    if error_map and reach:
        error_map = with_processes(error_map, (reach.local,), reach.tests, 1.0)
    if error_map:
        error_map = replace(error_map, cusps=cusps_near(series, dataset, validation, tests))

    shift, turn, in_regions = output.coverage.overall(dataset.inputs)
    near_runs = accuracy.error_over_std
    if deviation > ROUND_OFF * abs(moments.mean):
        if not dataset.is_on_nets and validation.standard_error:
            near_runs = math.hypot(root_mean_square(tests.errors[:, 0], tests.weights), bracket) / deviation
        untested = excess(reach.error / deviation, accuracy.error_over_std) if reach else 0.0
        with_tails = error_with_tails(series, dataset, accuracy.error_over_std * deviation) / deviation
        allowance = turn if in_regions > 0 else 0.0
        accuracy = with_extrapolation(accuracy, math.hypot(untested, in_regions), moments.mean / deviation, allowance)
        accuracy = raised_for_tails(accuracy, with_tails)
    extrapolation = Extrapolation.of(near_runs, accuracy.error_over_std, dataset.independent_runs, shift, turn)
    history = () if split.noise else selected.fitted.history  # whose errors would include the noise
    return replace(
        output,
        assessment=Assessment.of_figures(
            replace(accuracy, extrapolation=extrapolation, deviation=mean_deviation), output.moments
        ),
        error_map=error_map,
        noise=split.noise,
        history=tuple((runs, error / deviation) for runs, error in history if 0 < error < 1e6 * deviation),
        processes=(selected.processes or (reach.local.processes if reach else None),),
    )


def validated(name: str, selected: Selected, dataset: Dataset) -> Output:
    """Return the output of a number, with the errors that its validation shows."""
    inputs = dataset.inputs
    series = selected.fitted.series.without(inputs.fixed)
    fitted = selected.fitted._replace(series=series)
    stand_in = stand_in_series(series, inputs)
    moments = stand_in or series.condensed
    validation = selected.validation or on_held_out(fitted, dataset)
    validation = validation.take(in_turns(dataset.groups_at(validation.runs)))  # only the first ones are mapped
    bundle = OneCell(series.condensed)
    totals = bundle.rough_totals(inputs.dim)
    accuracy = _assessed(fitted, moments, validation, selected.validation is None)
    gap = jump_gap(series, dataset, selected)
    output = Output.of_number(
        name,
        series,
        accuracy,
        stand_in,
        selections=(selected.selection,) if selected.selection else (),
        processes=(selected.processes,),
        coverage=Coverage.of(dataset, bundle, totals, moments.deviation, gap, accuracy.error_over_std),
    )
    return _with_errors(output, selected, dataset, validation, totals) if len(validation.actual) else output
