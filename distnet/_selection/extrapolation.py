"""Extrapolate a series' error from its validation runs to all the stated inputs, by Gaussian processes.

Cross-validation measures the error at points like the runs. If the runs are clustered, or leave regions empty, most
points are further from a run than the tested ones, and the error there is larger. So `reach_of`

1. conditions Gaussian processes on the runs, with the hyperparameters that the fit found, or with new ones;
2. scales their standard deviations to the series' errors at the `Tests`, which are the first validation runs;
3. averages the resulting squared error over *fresh* points: a weighted sample of the inputs, without runs.

The result is a `Reach`. The `Coverage` lists the clusters and the regions without a run, and so tells whether the runs
are *uneven*. The *discount* takes a fold's errors to those of the final fit, which has more runs.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions, root_mean_square
from .._data.parts import ListedPart
from .._data.regions import FAILED, standard_at
from .._data.run_groups import in_turns
from .._emulators.series.coverage import Coverage
from .._emulators.series.error_map import Tests, mapped_runs
from .._emulators.series.process_error import EXACT, POWER, ProcessError, Tested, calibrated
from .._emulators.series.tips import cusps_of
from .._fitters.candidate import Fitted, Processes, Regression, is_well_tested
from .._series.brackets import learned_inputs
from .._series.families import Families, value_at
from .._series.series import ROUND_OFF, Series

# Unless a comment derives it, each number below was chosen by trial.

# The most runs that a process holds with ease, and the most coordinates in them.
_MOST_RUNS = 1024
_MOST_COORDINATES = 1 << 20
# The fresh points over which its error is averaged, and the number of their random stream.
_FRESH_POINTS = 1024
_FRESH_STREAM = 3
# Runs count as uneven if that error is so many times the tested one. Among even runs, heavy tails seldom give that.
_FAR_BEYOND = 5.0
# Factors on that error. Callers take the larger of it and the folds' error. Among even runs the folds are right, so
# it is shrunk there until it is seldom the larger.
_SHARE_IF_UNEVEN = 0.97
_SHARE_IF_EVEN = 0.7


class Reach(NamedTuple):
    """How a series errs away from its runs."""

    local: ProcessError  # gives the size of the error at any point
    rows: np.ndarray  # the positions, among all tests, of those on which the processes are conditioned
    tests: Tests  # just those, with the error that the processes expect at each
    error: float  # root mean square over the inputs, in the series' unit; 0 on nets, where the folds measure it


def excess(total: float, part: float) -> float:
    """Return ``sqrt(total^2 - part^2)``, or 0 if the `part` is the larger."""
    return total * math.sqrt(1 - (part / total) ** 2) if total > part else 0.0


def _discount(validation: ValidationPredictions) -> float:
    """Return the factor, at most 1, from the errors in the folds to those of the final fit at the same runs.

    What a series lost in distillation lies mostly in the tails, and so does what a correction above 1 stands for.
    """
    if validation.is_held_out:  # held-out runs test the final fit itself
        return 1.0
    correction = validation.correction * (1 - validation.distance_share) ** 0.5
    return min(1.0, max(correction, 1e-100))


def tests_of(series: Series, validation: ValidationPredictions, dataset: Dataset) -> Tests:
    """Return the series' errors at some runs that it, or the folds that stand in for it, have not seen."""
    actual, predicted, weights, runs = (array[mapped_runs(dataset.inputs)] for array in validation[:4])
    points = dataset.points(runs)
    errors = np.abs(actual - predicted) * (weights > 0)
    if not validation.is_held_out:
        predicted = series.values(dataset.inputs, points)
        errors = np.maximum(errors * _discount(validation), np.abs(actual - predicted))
    return Tests(points, predicted, errors[:, None], weights, dataset.groups_at(runs))


def _errors_in_folds(validation: ValidationPredictions, tests: Tests) -> np.ndarray:
    """Give the errors at the ``tests``, which are the first runs of the ``validation``, without a discount."""
    return np.abs(validation.actual - validation.predicted)[: len(tests.weights)] * (tests.weights > 0)


def cusps_near(series: Series, dataset: Dataset, validation: ValidationPredictions, tests: Tests) -> np.ndarray | None:
    """Find the cusps that the ``tests`` hint at, as `cusps_of` gives them.

    The folds' errors count in full here. More runs improve a series far less at a cusp than elsewhere.
    """
    errors = np.maximum(_errors_in_folds(validation, tests), tests.errors[:, 0])
    return cusps_of(series, dataset.inputs, tests.points, errors)


def _is_uneven(dataset: Dataset, coverage: Coverage) -> bool:
    """Tell whether the runs are clustered, leave a region empty, or have only a few levels of a continuous input."""
    return not dataset.is_on_nets and bool(coverage.groups or coverage.regions or coverage.coarse)


def _has_spare_levels(series: Series, dataset: Dataset) -> bool:
    """Tell whether each input of few levels has two more than the series' degree needs, so that they test it.

    Symmetry may pass one such test by chance.
    """
    if dataset.most_degrees is None:
        return True
    terms = series.terms
    for j in dataset.coarse:
        degree = terms.values[terms.inputs == j].max(initial=0)
        if series.basis != "polynomial" or degree + 2 > dataset.most_degrees[j]:
            return False
    return True


def _is_exact(series: Series, dataset: Dataset, tests: Tests) -> bool:
    """Tell whether the series has found the model's own form, so that it holds away from the runs too.

    The place of a kink is not found to round-off, so with one, a close match with few terms counts as well.
    """
    if np.abs(tests.errors).max() <= EXACT * series.deviation:
        return True
    fitted = Fitted(series, own_error=root_mean_square(tests.errors[:, 0], tests.weights))
    has_kink = any(pieces.is_kink.any() for _, _, pieces in learned_inputs(series))
    return has_kink and not dataset.is_on_nets and is_well_tested(fitted, dataset.independent_runs)


def _known_runs(dataset: Dataset, tested: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose the runs that a process knows: some `tested` ones, and then others.

    Return the places of the first kind among the `tested` runs, and the indices of all that are chosen.
    """
    most = max(128, min(_MOST_RUNS, _MOST_COORDINATES // dataset.inputs.dim))
    others = np.setdiff1d(np.arange(sum(dataset.sizes)), tested, assume_unique=True)
    rows = np.arange(len(tested))
    if len(others) + len(tested) > most:
        rows = np.sort(in_turns(dataset.groups_at(tested))[: max(most // 3, most - len(others))])
        others = others[in_turns(dataset.groups_at(others))[: most - len(rows)]]
    return rows, np.append(tested[rows], others[np.isfinite(dataset.read(others)[:, 0])])


def _learned(dataset: Dataset, points: np.ndarray, values: np.ndarray) -> Processes | None:
    """Learn Gaussian processes on these runs, for a fit that has tried none."""
    from .._fitters.gp.fitter import learned_processes  # it loads much of SciPy

    part = ListedPart(points[::-1], values[::-1, None], np.arange(len(values)))  # the untested runs are best spread
    return learned_processes(Regression(replace(dataset, parts=(part,), held_out=None, groups=None)))


def _over_the_inputs(local: ProcessError, dataset: Dataset, coverage: Coverage) -> float:
    """Return the root mean square of the error over the inputs, leaving out where the model has no value."""
    from .._fitters.fresh import FreshPoints

    inputs = dataset.inputs
    families = Families(inputs)
    variables, weights = FreshPoints(dataset).points(_FRESH_STREAM, 0, _FRESH_POINTS)
    points = np.column_stack([value_at(families[j], inputs.marginals[j], variables[:, j]) for j in range(inputs.dim)])
    for region in coverage.of_kind(FAILED):
        weights = weights * (1 - region.lacking * (region.depths(standard_at(inputs, region.columns, points)) > 0))
    return root_mean_square(np.add(*local.sizes(points)), weights)


def _tests_of_a_copy(tests: Tests, validation: ValidationPredictions, noise_free: float, uneven: bool) -> Tests:
    """Take back part of the folds' discount, for a series that is a copy of its leading process.

    A process's folds are discounted as far as new points lie nearer the runs than left-out ones do. The sizes by point
    fall for the same reason, by the `POWER` of that discount, so only the rest of it applies to their scale. Among
    uneven runs, new points need not lie nearer, and none of it applies.
    """
    discount = 1.0 if uneven else _discount(validation) ** (1 - POWER)
    errors = discount * noise_free * _errors_in_folds(validation, tests)
    return tests._replace(errors=np.maximum(tests.errors, errors[:, None]))


def reach_of(
    series: Series,
    processes: Processes | None,
    dataset: Dataset,
    coverage: Coverage,
    validation: ValidationPredictions,
    tests: Tests,
    noise_free: float = 1.0,
) -> Reach | None:
    """Find how the series errs away from its runs, or return None where that needs no process.

    The ``tests`` are of the first runs of the ``validation``. The factor ``noise_free`` has taken the noise out of
    their errors.
    """
    if len(tests.errors) < 2 or not tests.weights.any() or not np.isfinite(tests.errors).all():
        return None
    if (dataset.is_on_nets and dataset.held_out) or not (processes or _is_uneven(dataset, coverage)):
        return None
    if _is_exact(series, dataset, tests) and _has_spare_levels(series, dataset):
        return None  # a process would only show its own error
    from .._fitters.gp.records import suits  # it loads SciPy's linalg

    rows, runs = _known_runs(dataset, validation.runs[: len(tests.errors)])
    points = dataset.points(runs)
    values = dataset.read(runs)[:, 0]
    processes = processes or _learned(dataset, points, values)
    if processes is None:
        return None
    records = tuple(record for record in processes.records if suits(record, values))
    if not records:
        return None

    uneven = _is_uneven(dataset, coverage)
    is_copy = any(record.settings["weight"] for record in records) and len(runs) >= len(processes.values)
    if is_copy:
        tests = _tests_of_a_copy(tests, validation, noise_free, uneven)
    tests = tests.take(rows)
    tested = Tested(tests.errors[:, 0], tests.weights, dataset.groups_at(runs), coverage.coarse, is_copy)
    local, sizes = calibrated(dataset.inputs, series, Processes(points, values, records), tested)
    if root_mean_square(tested.errors, tested.weights) <= ROUND_OFF * np.abs(values).max():
        tests = tests._replace(errors=sizes[:, None])  # round-off has no pattern to learn

    error = 0.0 if dataset.is_on_nets else _over_the_inputs(local, dataset, coverage)
    uneven = uneven or error > _FAR_BEYOND * root_mean_square(sizes, tested.weights)
    share = _SHARE_IF_UNEVEN if uneven else _SHARE_IF_EVEN
    return Reach(local, rows, tests._replace(sizes=sizes, uneven=uneven), share * error)
