"""The errors of a curve or field over the stated inputs, and by point, from those of its components."""

from dataclasses import replace

import numpy as np

from .._answers.accuracy import Extrapolation, extrapolated_factors
from .._answers.arrays import ArrayOutput, pooled_ratio
from .._answers.error_map import Tests, map_errors, with_processes
from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._series.totals import rough_totals
from .extrapolation import Reach, excess, reach_of, tests_of
from .tails import error_with_tails

_LOCAL_COMPONENTS = 3
_MOST_RAISED = 10  # times the error in the folds, which may be all round-off
_EXTRAPOLATED_SPREAD = 0.55  # of the logarithm of an error that no run has tested

Scores = list[tuple[ValidationPredictions, Dataset]]  # by component


def _reaches(output: ArrayOutput, scores: Scores, runs: np.ndarray) -> dict[int, Reach]:
    """On nets they serve only the error by point, which needs the components that err most."""
    assert output.coverage
    found, order = {}, np.argsort([-validation.error for validation, _ in scores], kind="stable").tolist()
    for k in order[: _LOCAL_COMPONENTS if scores and scores[0][1].is_on_nets else None]:
        (validation, column), series = scores[k], output.series.components[k]
        places = np.intersect1d(runs, validation.runs, return_indices=True)[2]
        own = validation.take(places)
        tests = tests_of(series, own, column)
        if reach := reach_of(series, output.processes[k], column, output.coverage, own, tests):
            found[k] = reach._replace(local=replace(reach.local, component=k))
    return found


def _with_added(output: ArrayOutput, added: np.ndarray, allowance: float) -> ArrayOutput:
    """The ``added`` errors are by cell, and the ``allowance`` is over the deviation."""
    if not np.any(added > 0):
        return output
    errors = np.hypot(output.evidence.errors, added)
    own = (added / np.maximum(errors, np.finfo(float).tiny)) ** 2
    spreads = np.sqrt((1 - own) * output.evidence.spreads**2 + own * _EXTRAPOLATED_SPREAD**2)
    beyond = allowance / output.pooled(errors, output.evidence.deviations)
    low, high = extrapolated_factors(*output.factors, output.pooled(added, errors) ** 2, beyond)
    evidence = output.evidence._replace(errors=errors, spreads=spreads)
    return replace(output, evidence=evidence, factors=(float(low), float(high)), tested_errors=output.evidence.errors)


def with_local_errors(
    output: ArrayOutput, dataset: Dataset, scores: Scores, runs: np.ndarray, tests: Tests
) -> ArrayOutput:
    """The ``tests`` are of these ``runs``, in units of each cell's error in the folds."""
    assert output.coverage
    inputs, bundle, reaches = dataset.inputs, output.series, _reaches(output, scores, runs)
    folds = np.array([validation.error for validation, _ in scores])
    near = np.array([validation.error / max(1.0, validation.correction) for validation, _ in scores])
    untested = np.array([excess(reaches[k].error, own) if k in reaches else 0.0 for k, own in enumerate(folds)])
    for k, (component, (_, column)) in enumerate(zip(bundle.components, scores, strict=True)):
        untested[k] = max(untested[k], excess(error_with_tails(component, column, folds[k]), folds[k]))
    shift, turn, counted = output.coverage.overall(inputs)
    added = np.hypot(bundle.norms_of(np.diag(untested)), counted * output.evidence.deviations)
    before, output = output.accuracy.error_over_std, _with_added(output, added, turn * (counted > 0))
    error, tested = output.accuracy.error_over_std, before * (pooled_ratio(near, folds) if folds.any() else 1.0)
    extrapolation = Extrapolation.of(
        before if dataset.is_on_nets else tested, error, dataset.independent_runs, shift, turn
    )

    leading = sorted(reaches, key=lambda k: -np.hypot(folds[k], untested[k]))[:_LOCAL_COMPONENTS]
    local, shares = tuple(reaches[k].local for k in leading), rough_totals(bundle.terms, bundle.matrix, inputs.dim)
    if leading:
        own = [reaches[k] for k in leading]
        sizes = np.hypot.reduce(np.array([each.tests.sizes for each in own]), axis=0)
        tests = tests.take(own[0].rows)._replace(sizes=sizes, uneven=any(each.tests.uneven for each in own))
        # The components' own tests have set the sizes. The cells' errors in the folds have the same discount.
        size = root_mean_square(sizes, tests.weights) / (float(np.hypot.reduce(folds[leading])) or np.inf)
        tests = tests._replace(errors=tests.errors * (size if 0 < size < _MOST_RAISED else 1.0))
    # The extra error of the leading components, over their whole error, stands for that of each cell.
    whole = float(np.hypot.reduce(np.hypot(folds, untested)[leading], initial=0)) or np.inf
    error_map = map_errors(inputs, tests, shares, 1 / max(before, 1e-17))
    error_map = with_processes(error_map, local, tests, whole) if error_map and local else error_map
    return replace(output, error_map=error_map, extrapolation=extrapolation)
