"""The errors of a curve or field over the stated inputs, and by point, from those of its components."""

from dataclasses import replace

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._emulators.series.accuracy import Extrapolation, extrapolated_factors
from .._emulators.series.error_map import Tests, map_errors, with_processes
from .._emulators.series.output import Assessment, Output, pooled_ratio
from .extrapolation import Reach, excess, reach_of, tests_of
from .tails import error_with_tails

_LOCAL_COMPONENTS = 3
_MOST_RAISED = 10  # times the error in the folds, which may be all round-off
_EXTRAPOLATED_SPREAD = 0.55  # of the logarithm of an error that no run has tested

Scores = list[tuple[ValidationPredictions, Dataset]]  # by component


def _reaches(output: Output, scores: Scores, runs: np.ndarray) -> dict[int, Reach]:
    """Return how each component errs away from the runs.

    On nets this serves only the error by point, which needs just the components that err most.
    """
    assert output.coverage
    order = np.argsort([-validation.error for validation, _ in scores], kind="stable").tolist()
    if scores and scores[0][1].is_on_nets:
        order = order[:_LOCAL_COMPONENTS]
    reaches = {}
    for k in order:
        validation, column = scores[k]
        series = output.series.components[k]
        validation = validation.take(np.intersect1d(runs, validation.runs, return_indices=True)[2])
        tests = tests_of(series, validation, column)
        if reach := reach_of(series, output.processes[k], column, output.coverage, validation, tests):
            reaches[k] = reach._replace(local=replace(reach.local, component=k))
    return reaches


def _with_untested(output: Output, untested: np.ndarray, allowance: float) -> Assessment:
    """Add an untested error to each cell. The ``allowance``, over the standard deviation, widens the interval."""
    if not np.any(untested > 0):
        return output.assessment
    evidence = output.evidence.with_added(untested, _EXTRAPOLATED_SPREAD)._replace(tested_errors=output.evidence.errors)
    share = evidence.pooled(untested, evidence.errors) ** 2
    beyond = allowance / evidence.pooled(evidence.errors, evidence.deviations)
    factors = extrapolated_factors(*output.accuracy.factors, share, beyond)
    return Assessment.of_evidence(evidence, output.moments, factors)


def _with_sizes(tests: Tests, reaches: list[Reach], fold_error: float) -> Tests:
    """Return the tests that these components' processes know, with the sizes of error that the processes expect."""
    sizes = np.hypot.reduce(np.array([reach.tests.sizes for reach in reaches]), axis=0)
    tests = tests.take(reaches[0].rows)._replace(sizes=sizes, uneven=any(reach.tests.uneven for reach in reaches))
    # The components' own tests have set the sizes. The cells' errors in the folds have the same discount.
    factor = root_mean_square(sizes, tests.weights) / (fold_error or np.inf)
    return tests._replace(errors=tests.errors * factor) if 0 < factor < _MOST_RAISED else tests


def with_local_errors(
    output: Output, dataset: Dataset, scores: Scores, runs: np.ndarray, tests: Tests, totals: np.ndarray
) -> Output:
    """Go from the errors at the validation runs to those over the inputs, and to those at each point.

    The ``tests`` are of these ``runs``, in units of each cell's error in the folds. ``totals`` are the inputs' indices.
    """
    assert output.coverage
    reaches = _reaches(output, scores, runs)
    folds = np.array([validation.error for validation, _ in scores])
    untested = np.array([excess(reaches[k].error, error) if k in reaches else 0.0 for k, error in enumerate(folds)])
    for k, (component, (_, column)) in enumerate(zip(output.series.components, scores, strict=True)):
        untested[k] = max(untested[k], excess(error_with_tails(component, column, folds[k]), folds[k]))
    shift, turn, in_regions = output.coverage.overall(dataset.inputs)
    added = np.hypot(output.series.norms_of(np.diag(untested)), in_regions * output.deviations)
    widened = _with_untested(output, added, turn if in_regions > 0 else 0.0)

    near_runs = output.accuracy.error_over_std
    if not dataset.is_on_nets and folds.any():
        near_runs *= pooled_ratio(folds / [max(1.0, validation.correction) for validation, _ in scores], folds)
    extrapolation = Extrapolation.of(near_runs, widened.overall.error_over_std, dataset.independent_runs, shift, turn)
    assessment = Assessment.of_evidence(widened.evidence, output.moments, widened.overall.factors, extrapolation)

    errors = np.hypot(folds, untested)
    leading = sorted(reaches, key=lambda k: -errors[k])[:_LOCAL_COMPONENTS]
    if leading:
        tests = _with_sizes(tests, [reaches[k] for k in leading], float(np.hypot.reduce(folds[leading])))
    error_map = map_errors(dataset.inputs, tests, totals, 1 / max(output.accuracy.error_over_std, 1e-17))
    if error_map and leading:
        # The extra error of the leading components, over their whole error, stands for that of each cell.
        unit = float(np.hypot.reduce(errors[leading])) or np.inf
        error_map = with_processes(error_map, tuple(reaches[k].local for k in leading), tests, unit)
    return replace(output, assessment=assessment, error_map=error_map)
