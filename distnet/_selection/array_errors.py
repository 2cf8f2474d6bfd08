"""Extend the error of a curve or field from its validation runs to all the inputs, and to each point.

Validation only shows the error near the runs. Each principal component is therefore examined like a number, for what
it may err between clusters of runs (`extrapolation.py`) and beyond the outermost ones (`tails.py`). The loadings then
carry those errors to the cells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._emulators.series.accuracy import Extrapolation, extrapolated_factors
from .._emulators.series.error_map import Tests, map_errors, with_processes
from .._emulators.series.output import Assessment, Output, pooled_ratio
from .extrapolation import Reach, excess, reach_of, tests_of
from .tails import error_with_tails

# The components with the largest errors, whose Gaussian processes shape the error by point. Each slows an interval.
_LOCAL_COMPONENTS = 3
# The cells' errors are rescaled only by a factor below this, since the error in the folds may be all round-off.
_MOST_RAISED = 10
# The standard deviation of the logarithm of an error that no run has tested.
_EXTRAPOLATED_SPREAD = 0.55


class ComponentData(NamedTuple):
    """The runs of one principal component."""

    validation: ValidationPredictions
    dataset: Dataset  # whose one output is the component's score


def _reaches(output: Output, components: list[ComponentData], runs: np.ndarray) -> dict[int, Reach]:
    """Return how each component errs away from the runs, by its number.

    On nets this serves only the error by point, which needs just the components that err most.
    """
    assert output.coverage
    worst_first = np.argsort([-component.validation.error for component in components], kind="stable").tolist()
    if components and components[0].dataset.is_on_nets:
        worst_first = worst_first[:_LOCAL_COMPONENTS]
    reaches = {}
    for k in worst_first:
        validation, dataset = components[k]
        series = output.series.components[k]
        _, _, positions = np.intersect1d(runs, validation.runs, return_indices=True)
        validation = validation.take(positions)
        tests = tests_of(series, validation, dataset)
        if reach := reach_of(series, output.processes[k], dataset, output.coverage, validation, tests):
            reaches[k] = reach._replace(local=replace(reach.local, component=k))
    return reaches


def _untested_errors(
    output: Output, components: list[ComponentData], reaches: dict[int, Reach], fold_errors: np.ndarray
) -> np.ndarray:
    """Return what each component errs beyond its error in the folds: away from the runs, or in the inputs' tails."""
    untested = np.zeros(len(components))
    for k, (series, component) in enumerate(zip(output.series.components, components, strict=True)):
        away_from_runs = excess(reaches[k].error, fold_errors[k]) if k in reaches else 0.0
        in_tails = excess(error_with_tails(series, component.dataset, fold_errors[k]), fold_errors[k])
        untested[k] = max(away_from_runs, in_tails)
    return untested


def _with_untested(output: Output, untested: np.ndarray, allowance: float) -> Assessment:
    """Add an untested error to each cell. The ``allowance``, over the standard deviation, widens the interval."""
    if not np.any(untested > 0):
        return output.assessment
    evidence = output.evidence.with_added(untested, _EXTRAPOLATED_SPREAD)
    evidence = evidence._replace(tested_errors=output.evidence.errors)
    untested_share = evidence.pooled(untested, evidence.errors) ** 2
    relative_allowance = allowance / evidence.pooled(evidence.errors, evidence.deviations)
    factors = extrapolated_factors(*output.accuracy.factors, untested_share, relative_allowance)
    return Assessment.of_evidence(evidence, output.moments, factors)


def _with_sizes(tests: Tests, reaches: list[Reach], fold_error: float) -> Tests:
    """Return the tests that these components' processes know, with the sizes of error that the processes expect."""
    sizes = np.hypot.reduce(np.array([reach.tests.sizes for reach in reaches]), axis=0)
    is_uneven = any(reach.tests.uneven for reach in reaches)
    tests = tests.take(reaches[0].rows)._replace(sizes=sizes, uneven=is_uneven)
    # The components' own tests have set the sizes. The cells' errors in the folds have the same discount.
    factor = root_mean_square(sizes, tests.weights) / (fold_error or np.inf)
    return tests._replace(errors=tests.errors * factor) if 0 < factor < _MOST_RAISED else tests


def with_local_errors(
    output: Output,
    dataset: Dataset,
    components: list[ComponentData],
    runs: np.ndarray,
    tests: Tests,
    total_indices: np.ndarray,
) -> Output:
    """Go from the errors at the validation runs to those over the inputs, and to those at each point.

    The `tests` are of these `runs`, in units of each cell's error in the folds. `total_indices` are the inputs' total
    Sobol' indices, which choose the features of the error map.
    """
    assert output.coverage
    reaches = _reaches(output, components, runs)
    fold_errors = np.array([component.validation.error for component in components])
    untested = _untested_errors(output, components, reaches, fold_errors)
    allowance_mean, allowance_size, in_empty_regions = output.coverage.overall(dataset.inputs)
    untested_by_cell = np.hypot(output.series.norms_of(np.diag(untested)), in_empty_regions * output.deviations)
    widened = _with_untested(output, untested_by_cell, allowance_size if in_empty_regions > 0 else 0.0)

    near_runs = output.accuracy.error_over_std
    if not dataset.is_on_nets and fold_errors.any():
        corrections = [max(1.0, component.validation.correction) for component in components]
        near_runs *= pooled_ratio(fold_errors / corrections, fold_errors)
    extrapolation = Extrapolation.of(
        near_runs, widened.overall.error_over_std, dataset.independent_runs, allowance_mean, allowance_size
    )
    assessment = Assessment.of_evidence(widened.evidence, output.moments, widened.overall.factors, extrapolation)

    errors = np.hypot(fold_errors, untested)
    leading = sorted(reaches, key=lambda k: -errors[k])[:_LOCAL_COMPONENTS]
    if leading:
        tests = _with_sizes(tests, [reaches[k] for k in leading], float(np.hypot.reduce(fold_errors[leading])))
    deviation_in_errors = 1 / max(output.accuracy.error_over_std, 1e-17)
    error_map = map_errors(dataset.inputs, tests, total_indices, deviation_in_errors)
    if error_map and leading:
        # The extra error of the leading components, over their whole error, stands for that of each cell.
        unit = float(np.hypot.reduce(errors[leading])) or np.inf
        error_map = with_processes(error_map, tuple(reaches[k].local for k in leading), tests, unit)
    return replace(output, assessment=assessment, error_map=error_map)
