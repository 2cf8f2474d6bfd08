"""Turn the selected series of a scalar output into an `Output` that knows its error.

The *validation* holds predictions of runs that the fit has not seen. Either those runs were held out, or the
predictions come from the folds of a cross-validation. With root mean squares in the output's unit, the error is::

    e = correction * rms(actual - predicted)        the `correction` leads from those predictions to the final series
    m = e, less the noise of a noisy model          which leaves the error of its mean (`noise_split.py`)
    b^2 = m^2 + bracket^2                           `_bracket_error`
    E^2 = max(b, away)^2 + (g sigma)^2              `_with_untested_error`

Last, ``E`` is raised to what ``b`` becomes with the error beyond the outermost runs, if that is more (`tails.py`).

- A jump's *bracket* is the gap between the nearest runs on its two sides, anywhere in which it may lie.
- ``away`` is `Reach.error`: the error over all inputs, as Gaussian processes extrapolate it from the runs.
- ``g sigma`` is for regions without a run, which `Coverage` lists. There, intervals gain a half-width, the
  *allowance*. ``g`` is the small part of it that also counts as error, and ``sigma`` is the standard deviation.

`ErrorFigures` holds ``E`` relative to ``sigma`` and to the output's norm. The same residuals, as `Tests`, train the
*error map*, which gives the error at each point.

`moments` is always a series whose coefficients give the mean and the variance. That is the fitted one, or a *stand-in*
where its terms are not orthonormal. An `Output` holds any series as an array of cells, so the scalar is ``cell(0)``.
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
from .._emulators.series.coverage import Coverage, OverallAllowance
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

# The error of a noisy model's mean may be so many times smaller or larger than its estimate. Chosen by trial.
_DOUBT_UNDER_NOISE = 1.8
# The standard error of the logarithm of a held-out error with learned functions. What those leave of the error lies
# mostly past the outermost points, where few runs test it. Chosen by trial.
_LEARNED_STANDARD_ERROR = 0.2
# Held-out points are predicted in batches of about so many coordinates, which take 8 MB.
_BATCH_COORDINATES = 1 << 20
# A fit whose error exceeds so many standard deviations has diverged, and is left out of the history.
_DIVERGED = 1e6


class Selected(NamedTuple):
    """The fit that was chosen for one scalar, with the evidence for it."""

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
    first_run = dataset.starts[-2]  # the held-out runs are the last part, and the last start is the total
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

    # The last change is a series, such as the difference between the fits to all runs and to half of them. It is large
    # where the error is, and its exact mean square is known. If the held-out runs miss its peaks and underrate that by
    # some factor, they are taken to underrate the mean squared error by the same.
    underrated_by = 1.0
    if last_change and len(good):
        underrated_by = missed_factor(stand_in_series(last_change, inputs) or last_change, changes, weights)
    least_correction = fitted.least_correction(root_mean_square(actual[good] - predicted, weights))
    correction = max(math.sqrt(underrated_by), least_correction)
    runs = first_run + good
    return ValidationPredictions(
        actual[good], predicted, weights, runs, correction, hidden_freedom=fitted.hidden_freedom
    )


def jump_gap(series: Series, dataset: Dataset, selected: Selected) -> float:
    """Return how far off a Walsh series may have placed a step, as a probability of the input. Other series get 0.

    Along one input, ``n`` runs lie ``1 / n`` apart on average, and twice that is allowed. The method `Median`, which
    has no `selection`, gets 0 too. Its terms are too many for a step to be placed by single runs.
    """
    return 2 / sum(dataset.sizes) if series.basis == "walsh" and selected.selection else 0.0


def _error_figures(
    fitted: Fitted, moments: Series, validation: ValidationPredictions, is_held_out: bool
) -> ErrorFigures:
    """Return the error at the validation runs, with its interval."""
    if not is_held_out:
        return assess_cross_validated(moments, validation)
    standard_error = _LEARNED_STANDARD_ERROR if fitted.series.basis == "learned" else 0.0
    return assess(
        moments,
        validation.actual,
        validation.predicted,
        validation.weights,
        missed=validation.correction**2,
        fitted_residual=fitted.residual,
        standard_error=standard_error,
    )


def _bracket_error(series: Series, dataset: Dataset, validation: ValidationPredictions) -> float:
    """Return the root mean square error that comes from not knowing where between two runs a jump lies.

    A cross-validated Walsh series may match the runs of one net by coincidence, so its steps count as such jumps.
    """
    if isinstance(series, WalshSeries) and not validation.is_held_out:
        return excess(step_deviation(series, dataset.inputs, sum(dataset.sizes)), validation.error)
    return bracket_deviation(series)


def _noise_split(output: Output, dataset: Dataset, validation: ValidationPredictions) -> NoiseSplit:
    """Split the validation's error into the scalar's noise, if it has any, and the error of its mean."""
    errors = np.array([validation.error])
    if not (may_be_noisy(dataset) and validation.weights.any()):
        return NoiseSplit(noise=None, errors=errors)
    error_of_mean = error_of_the_mean(output.series.cell(0), validation, dataset)
    return split_noise(output.series, dataset, errors, np.array([error_of_mean]), validation)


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
    if split.noise and not split.lacks_fit:
        # No repeats show a lack of fit. So the residuals are nearly all noise, and do not show where the mean errs.
        # The errors that such noise leaves in a fit are simulated in their place.
        return tests._replace(errors=split.errors * errors_left_by(split.noise, tests, validation)), 0.0
    return tests, noise_free_share


def _with_untested_error(
    accuracy: ErrorFigures,
    output: Output,
    dataset: Dataset,
    reach: Reach | None,
    deviation: float,
    allowance: OverallAllowance,
) -> ErrorFigures:
    """Add the errors that no run has tested: between clusters of runs, in regions without one, and in the tails.

    `deviation` is the output's standard deviation, ``sigma``. The `allowance` and all errors here are in units of it.
    """
    away_from_runs = excess(reach.error / deviation, accuracy.error_over_std) if reach else 0.0
    with_tails = error_with_tails(output.series.cell(0), dataset, accuracy.error_over_std * deviation) / deviation
    untested = math.hypot(away_from_runs, allowance.counted)
    accuracy = with_extrapolation(accuracy, untested, output.moments.cell(0).mean / deviation, allowance.widening)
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
    noise_free_deviation = accuracy.deviation  # of a noisy model's mean over the inputs; NaN without noise
    deviation = noise_free_deviation if split.noise else output.deviations.item()
    bracket_error = _bracket_error(series, dataset, validation)
    accuracy = with_brackets(accuracy, bracket_error, moments)

    # The error at each point.
    tests, noise_free_share = _noise_free_tests(series, dataset, validation, split)
    reach = reach_of(series, selected.processes, dataset, output.coverage, validation, tests, noise_free_share)
    error_map = map_errors(dataset.inputs, reach.tests if reach else tests, total_indices, deviation)
    if error_map and reach:
        error_map = with_processes(error_map, (reach.local,), reach.tests, unit=1.0)  # the output's own
    if error_map:
        error_map = replace(error_map, cusps=cusps_near(series, dataset, validation, tests))

    # The error over all the inputs.
    allowance = output.coverage.overall(dataset.inputs)
    near_runs = accuracy.error_over_std
    if deviation > ROUND_OFF * abs(moments.mean):
        if not dataset.is_on_nets and not validation.is_held_out:
            near_runs = math.hypot(root_mean_square(tests.errors[:, 0], tests.weights), bracket_error) / deviation
        accuracy = _with_untested_error(accuracy, output, dataset, reach, deviation, allowance)
    extrapolation = Extrapolation.of(
        near_runs, accuracy.error_over_std, dataset.independent_runs, allowance.mean, allowance.root_mean_square
    )
    accuracy = replace(accuracy, extrapolation=extrapolation, deviation=noise_free_deviation)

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
    """Return the output of a scalar, with the errors that its validation shows."""
    inputs = dataset.inputs
    series = selected.fitted.series.without(inputs.fixed)
    fitted = selected.fitted._replace(series=series)
    stand_in = stand_in_series(series, inputs)
    moments = stand_in or series.condensed
    validation = selected.validation or on_held_out(fitted, dataset)
    # The error map learns from the first runs only. So each cluster gives its first, then its second, and so on.
    validation = validation.take(in_turns(dataset.groups_at(validation.runs)))
    bundle = OneCell(series.condensed)  # which has the same indices, without reading a huge series from its store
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
