"""Extend the error of a curve or field from its validation runs to all the inputs, and to each point.

A *cell* is one element of the output. Cell ``c`` is predicted as ``offset[c] + sum_k L[k, c] component_k(x)``, for the
loadings ``L`` of the principal components. Validation shows its error only near the runs. This module adds the
*untested* error, which it estimates for each component as for a scalar output. All errors are root mean squares::

    u[k]^2 = max(f[k], a[k], t[k])^2 - f[k]^2                   `_untested_errors`, in the component's unit
    U[c]^2 = sum_k (L[k, c] u[k])^2 + (g sigma[c])^2            `untested_by_cell`, in the cell's unit
    E[c]^2 = e[c]^2 + U[c]^2                                    `_with_untested`: the cell's final error

- ``f`` is a component's validation error, `fold_errors`, and ``e`` is a cell's, `output.evidence.errors`.
- ``a`` is the error over all inputs, as Gaussian processes extrapolate it from the runs: `Reach.error`.
- ``t`` is the error with that beyond the outermost runs: `error_with_tails`.
- ``g sigma`` is for regions without a run, and ``sigma`` is the cell's standard deviation. There, intervals gain a
  half-width, the *allowance*. ``g`` is the small part of it that also counts as error: `OverallAllowance.counted`.

The result is a new `Assessment`. That holds the errors by cell (`evidence`), and their pooled relative size with the
two `factors` that give its 95% interval (`overall`, which the output calls `accuracy`). Its `Extrapolation` records how
much of the error arises near the runs.

The *error map* then says how the error varies from point to point. It is learned from `Tests`, which are validation
runs with their errors. One map serves all cells, so it is in units of each cell's own error.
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
# The cells' errors are rescaled only by a factor below this. A larger one means that `fold_errors` are round-off.
_MOST_RAISED = 10
# The standard deviation of the logarithm of an untested error. It was chosen by trial, as were the two above.
_EXTRAPOLATED_SPREAD = 0.55


class ComponentData(NamedTuple):
    """The runs of one principal component."""

    validation: ValidationPredictions
    dataset: Dataset  # whose one output is the component's score


def _reaches(output: Output, components: list[ComponentData], runs: np.ndarray) -> dict[int, Reach]:
    """Return how each component errs away from the runs, by its index. One that needs no Gaussian process is left out.

    Runs on digital nets are evenly spread, so their `Reach.error` is 0 and only the error map needs the processes. They
    are then set up just for the components with the largest errors.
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
    """Return ``u``, by component: what it errs beyond its validation error, away from the runs or in the tails."""
    untested = np.zeros(len(components))
    for k, (series, component) in enumerate(zip(output.series.components, components, strict=True)):
        away_from_runs = excess(reaches[k].error, fold_errors[k]) if k in reaches else 0.0
        in_tails = excess(error_with_tails(series, component.dataset, fold_errors[k]), fold_errors[k])
        untested[k] = max(away_from_runs, in_tails)
    return untested


def _with_untested(output: Output, untested: np.ndarray, allowance: float) -> Assessment:
    """Add the `untested` error ``U`` to each cell's, and widen the 95% interval of the pooled error to suit.

    The `allowance` for regions without a run is in standard deviations of the output, and raises the interval's top.
    """
    if not np.any(untested > 0):
        return output.assessment
    evidence = output.evidence.with_added(untested, _EXTRAPOLATED_SPREAD)
    evidence = evidence._replace(tested_errors=output.evidence.errors)
    # `pooled(a, b)` is the ratio of two norms over the cells, |a| / |b|.
    untested_share = evidence.pooled(untested, evidence.errors) ** 2
    relative_allowance = allowance / evidence.pooled(evidence.errors, evidence.deviations)  # in units of the error
    factors = extrapolated_factors(*output.accuracy.factors, untested_share, relative_allowance)
    return Assessment.of_evidence(evidence, output.moments, factors)


def _with_sizes(tests: Tests, reaches: list[Reach], fold_error: float) -> Tests:
    """Keep the tests that the leading components' processes were calibrated on, and attach the expected error at each.

    Those expected `sizes` are root sums of squares over the components. `fold_error` is that of their validation
    errors, in the same unit.
    """
    sizes = np.hypot.reduce(np.array([reach.tests.sizes for reach in reaches]), axis=0)
    is_uneven = any(reach.tests.uneven for reach in reaches)
    tests = tests.take(reaches[0].rows)._replace(sizes=sizes, uneven=is_uneven)
    # The sizes describe the final series, which has more runs than a fold and so may err less than `fold_error`.
    # The cells' errors are taken to change by the same factor.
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

    # The error over all the inputs.
    fold_errors = np.array([component.validation.error for component in components])
    untested = _untested_errors(output, components, reaches, fold_errors)
    allowance = output.coverage.overall(dataset.inputs)
    through_loadings = output.series.norms_of(np.diag(untested))
    untested_by_cell = np.hypot(through_loadings, allowance.counted * output.deviations)
    widened = _with_untested(output, untested_by_cell, allowance.widening)

    # The error at points like the runs, over the standard deviation.
    near_runs = output.accuracy.error_over_std
    if not dataset.is_on_nets and fold_errors.any():
        # A validation's correction above 1 stands for errors in the tails, so it is taken out again.
        corrections = [max(1.0, component.validation.correction) for component in components]
        near_runs *= pooled_ratio(fold_errors / corrections, fold_errors)
    extrapolation = Extrapolation.of(
        near_runs, widened.overall.error_over_std, dataset.independent_runs, allowance.mean, allowance.root_mean_square
    )
    assessment = Assessment.of_evidence(widened.evidence, output.moments, widened.overall.factors, extrapolation)

    # The error at each point.
    component_errors = np.hypot(fold_errors, untested)
    leading = sorted(reaches, key=lambda k: -component_errors[k])[:_LOCAL_COMPONENTS]
    if leading:
        tests = _with_sizes(tests, [reaches[k] for k in leading], float(np.hypot.reduce(fold_errors[leading])))
    deviation_in_errors = 1 / max(output.accuracy.error_over_std, 1e-17)
    error_map = map_errors(dataset.inputs, tests, total_indices, deviation_in_errors)
    if error_map and leading:
        # The processes give errors in the components' unit. Dividing by those components' whole error makes them
        # relative, so that they apply to every cell.
        unit = float(np.hypot.reduce(component_errors[leading])) or np.inf
        error_map = with_processes(error_map, tuple(reaches[k].local for k in leading), tests, unit)
    return replace(output, assessment=assessment, error_map=error_map)
