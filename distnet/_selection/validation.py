"""Turn the selected series of one number into an output that knows its error.

The error starts as the root mean square residual at runs that the fit has not seen, which are held out or come from
cross-validation. It is then adjusted in this order:

1. A noisy model's noise is taken out, which leaves the error of its mean (`noise_split.py`).
2. The error in a jump's bracket is added. That is the gap between the nearest runs on both sides of the jump.
3. The error away from the runs is added (`extrapolation.py`), and that beyond the outermost ones (`tails.py`).

The same residuals train the error map, which gives the error at each point.
"""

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
from .._emulators.series.error_map import Tests, map_errors, with_processes
from .._emulators.series.output import Assessment, Output
from .._emulators.series.selection import Selection
from .._fitters.candidate import Fitted, Processes
from .._series.brackets import bracket_deviation, in_brackets, step_deviation
from .._series.bundle import OneCell
from .._series.series import ROUND_OFF, Series
from .._series.walsh import WalshSeries
from .extrapolation import Reach, cusps_near, excess, reach_of, tests_of
from .noise_split import NoiseSplit, error_of_the_mean, errors_left_by, may_be_noisy, split_noise
from .tails import error_with_tails, raised_for_tails

# The error of a noisy model's mean may be so many times smaller or larger than its estimate.
_DOUBT_UNDER_NOISE = 1.8
# The standard error of the logarithm of a held-out error with learned functions. What those leave of the error lies
# mostly past the outermost points, where few runs test it.
_LEARNED_STANDARD_ERROR = 0.2
# Held-out points are predicted in batches of about so many coordinates, which take 8 MB.
_BATCH_COORDINATES = 1 << 20
# A fit whose error exceeds so many standard deviations has diverged, and is left out of the history.
_DIVERGED = 1e6


class Selected(NamedTuple):
    """The fit that was chosen for one number, with the evidence for it."""

    fitted: Fitted
    validation: ValidationPredictions | None = None  # None where runs are held out
    selection: Selection | None = None  # which candidates won and why; None where nothing competed
    processes: Processes | None = None  # the Gaussian processes that were tried
    is_yes_or_no: bool = False  # the fit is to be read as the probability of a 1


def on_held_out(fitted: Fitted, dataset: Dataset) -> ValidationPredictions:
    """Predict the good held-out runs, from points in the user's units, as the user's own predictions will be.

    A run in a jump's bracket gets the weight 0, since that error is added separately.
    """
    assert dataset.held_out
    inputs = dataset.inputs
    series = fitted.series
    last_change = fitted.last_change
    first_run = dataset.starts[-2]
    actual = dataset.held_out.values(0, dataset.held_out.size)[:, 0]
    good = np.flatnonzero(np.isfinite(actual))

    weights, predicted, changes = np.empty((3, len(good)))
    for rows in np.array_split(np.arange(len(good)), len(good) * inputs.dim // _BATCH_COORDINATES + 1):
        points = dataset.points(first_run + good[rows])
        weights[rows] = ~in_brackets(series, inputs, points)
        predicted[rows] = series.values(inputs, points) if fitted.held_out is None else fitted.held_out[good[rows]]
        if last_change is not None:
            changes[rows] = last_change.values(inputs, points)
    weights = weights * dataset.test_weights(first_run + good)

    # The fit's last change peaks where its error does. If these runs underrate its known size, they underrate both.
    missed = 1.0
    if last_change and len(good):
        missed = missed_factor(stand_in_series(last_change, inputs) or last_change, changes, weights)
    least_correction = fitted.least_correction(root_mean_square(actual[good] - predicted, weights))
    correction = max(math.sqrt(missed), least_correction)
    runs = first_run + good
    return ValidationPredictions(
        actual[good], predicted, weights, runs, correction, hidden_freedom=fitted.hidden_freedom
    )


def jump_gap(series: Series, dataset: Dataset, selected: Selected) -> float:
    """Return the probability between neighbouring runs, within which a Walsh series places a step, or else 0.

    It is also 0 for `Median`, which selects nothing. Its terms are too many for a step to be placed by single runs.
    """
    return 2 / sum(dataset.sizes) if series.basis == "walsh" and selected.selection else 0.0


def _error_figures(
    fitted: Fitted, moments: Series, validation: ValidationPredictions, is_held_out: bool
) -> ErrorFigures:
    """Return the error at the validation runs, with its interval."""
    if not is_held_out:
        return assess_cross_validated(moments, validation)
    standard_error = _LEARNED_STANDARD_ERROR if fitted.series.basis == "learned" else 0.0
    missed = validation.correction**2
    return assess(
        moments, validation.actual, validation.predicted, validation.weights, missed, fitted.residual, standard_error
    )


def _bracket_error(series: Series, dataset: Dataset, validation: ValidationPredictions) -> float:
    """Return the root mean square error that comes from not knowing where between two runs a jump lies.

    A cross-validated Walsh series may match the runs of one net by coincidence, so its steps count as such jumps.
    """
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


def _noise_free_tests(
    series: Series, dataset: Dataset, validation: ValidationPredictions, split: NoiseSplit
) -> tuple[Tests, float]:
    """Return the errors of the mean at the validation runs, and the factor by which the folds' residuals count."""
    noise_free_share = split.errors.item() / validation.error if validation.error else 1.0
    tests = tests_of(series, validation, dataset)
    tests = tests._replace(errors=noise_free_share * tests.errors)
    if split.noise and not split.lacks_fit:  # the residuals are nearly all noise, and say nothing of the error
        return tests._replace(errors=split.errors * errors_left_by(split.noise, tests, validation)), 0.0
    return tests, noise_free_share


def _with_untested_error(
    accuracy: ErrorFigures,
    output: Output,
    dataset: Dataset,
    reach: Reach | None,
    deviation: float,
    in_empty_regions: float,
    allowance_size: float,
) -> ErrorFigures:
    """Add the errors that no run has tested: between clusters of runs, in regions without one, and in the tails.

    `deviation` is the output's standard deviation. In units of it, `allowance_size` is the root mean square of the
    allowance for regions without a run, and `in_empty_regions` is the part of that which counts as error.
    """
    away_from_runs = excess(reach.error / deviation, accuracy.error_over_std) if reach else 0.0
    with_tails = error_with_tails(output.series.cell(0), dataset, accuracy.error_over_std * deviation) / deviation
    untested = math.hypot(away_from_runs, in_empty_regions)
    allowance = allowance_size if in_empty_regions > 0 else 0.0
    accuracy = with_extrapolation(accuracy, untested, output.moments.cell(0).mean / deviation, allowance)
    return raised_for_tails(accuracy, with_tails)


def _with_errors(
    output: Output, selected: Selected, dataset: Dataset, validation: ValidationPredictions, total_indices: np.ndarray
) -> Output:
    """Go from the error at the validation runs to the error over the inputs, and to that at each point."""
    assert output.coverage
    series = output.series.cell(0)
    moments = output.moments.cell(0)

    # Noise and jumps.
    split = _noise_split(output, dataset, validation)
    accuracy = _of_the_mean(output.accuracy, split.errors.item(), moments) if split.noise else output.accuracy
    mean_deviation = accuracy.deviation
    deviation = mean_deviation if split.noise else output.deviations.item()
    bracket_error = _bracket_error(series, dataset, validation)
    accuracy = with_brackets(accuracy, bracket_error, moments)

    # The error at each point.
    tests, noise_free_share = _noise_free_tests(series, dataset, validation, split)
    reach = reach_of(series, selected.processes, dataset, output.coverage, validation, tests, noise_free_share)
    error_map = map_errors(dataset.inputs, reach.tests if reach else tests, total_indices, deviation)
    if error_map and reach:
        error_map = with_processes(error_map, (reach.local,), reach.tests, 1.0)
    if error_map:
        error_map = replace(error_map, cusps=cusps_near(series, dataset, validation, tests))

    # The error over all the inputs.
    allowance_mean, allowance_size, in_empty_regions = output.coverage.overall(dataset.inputs)
    near_runs = accuracy.error_over_std
    if deviation > ROUND_OFF * abs(moments.mean):
        if not dataset.is_on_nets and validation.standard_error:
            near_runs = math.hypot(root_mean_square(tests.errors[:, 0], tests.weights), bracket_error) / deviation
        accuracy = _with_untested_error(accuracy, output, dataset, reach, deviation, in_empty_regions, allowance_size)
    extrapolation = Extrapolation.of(
        near_runs, accuracy.error_over_std, dataset.independent_runs, allowance_mean, allowance_size
    )
    accuracy = replace(accuracy, extrapolation=extrapolation, deviation=mean_deviation)

    history = () if split.noise else selected.fitted.history  # its errors would include the noise
    processes = selected.processes
    if not processes:
        processes = reach.local.processes if reach else None
    return replace(
        output,
        assessment=Assessment.of_figures(accuracy, output.moments),
        error_map=error_map,
        noise=split.noise,
        history=tuple((runs, error / deviation) for runs, error in history if 0 < error < _DIVERGED * deviation),
        processes=(processes,),
    )


def validated(name: str, selected: Selected, dataset: Dataset) -> Output:
    """Return the output of a number, with the errors that its validation shows."""
    inputs = dataset.inputs
    series = selected.fitted.series.without(inputs.fixed)
    fitted = selected.fitted._replace(series=series)
    stand_in = stand_in_series(series, inputs)
    moments = stand_in or series.condensed
    validation = selected.validation or on_held_out(fitted, dataset)
    # The error map learns from the first runs only, so the groups of alike runs take turns.
    validation = validation.take(in_turns(dataset.groups_at(validation.runs)))
    bundle = OneCell(series.condensed)
    total_indices = bundle.rough_totals(inputs.dim)
    accuracy = _error_figures(fitted, moments, validation, is_held_out=selected.validation is None)
    gap = jump_gap(series, dataset, selected)
    output = Output.of_number(
        name,
        series,
        accuracy,
        stand_in,
        selections=(selected.selection,) if selected.selection else (),
        processes=(selected.processes,),
        coverage=Coverage.of(dataset, bundle, total_indices, moments.deviation, gap, accuracy.error_over_std),
    )
    return _with_errors(output, selected, dataset, validation, total_indices) if len(validation.actual) else output
