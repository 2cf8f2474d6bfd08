"""Distillation: turning a cheap function, such as the mean of a Gaussian process, into a polynomial series.

The function is evaluated at *fresh* points, which are weighted draws from the inputs' distribution and cost no runs.
The sparse search for polynomial terms fits those *examples*, and the resulting series is the function's *copy*. The
examples are multiplied until the copy is near enough at other points, the *checks*, or until no more are affordable::

    error of the copy = sqrt(error of the function^2 + distance between the two^2)

Points are given as *variables*, the arguments of the inputs' polynomials. A *scaled* value is in the unit of
`Regression.scaling`, in which the output has about the size 1.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.folds import ValidationPredictions, root_mean_square
from .._data.parts import ListedPart
from .._data.tasks import Tasks, Workspace
from .._fitters.candidate import Fitted, Predictor, Regression
from .._fitters.coefficients import pruned, unscaled
from .._fitters.fresh import FreshPoints
from .._fitters.sparse.race import race
from .._fitters.sparse.training import Training
from .._kernels.term_table import summed
from .._kernels.terms import constant_term
from .._problem.marginals import Marginal
from .._series.families import Families, Family, from_usual
from .._series.polynomial import PolynomialSeries
from .bounding import inputs_to_bound
from .cross_validation import CrossValidation
from .noise_split import may_be_noisy

# Unless a comment derives it, each number below was chosen by trial.

# Limits on the examples: their number, their coordinates, and their number times that of the runs.
_MOST_POINTS = 1 << 16
_MOST_COORDINATES = 1 << 23
_MOST_WORK = 1 << 27
# The fresh points, and the runs' own points, at which a copy is checked.
_CHECKS = 2048
# A copy is good enough at so many times the tolerance. Otherwise the examples grow by a factor.
_SLACK = 1.3
_GROWTH = 8
# Under noise, the error of a fit with so many degrees of freedom is far below that in its folds.
_FREEDOM_UNDER_NOISE = 30
# The numbers of the random streams for examples and for checks.
_FIT_STREAM = 1
_CHECK_STREAM = 2
# The shares of a sum's error that its copy may add, and that dropping its smallest terms may.
_DISTILLING_SHARE = 0.2
_PRUNING_SHARE = 0.05


class _Examples(NamedTuple):
    """Points with the values of the function that is to be copied."""

    variables: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def distance(self, series: PolynomialSeries) -> float:
        return root_mean_square(series.at_variables(self.variables) - self.values, self.weights)

    def with_inserted(self, others: "_Examples", places: np.ndarray | int) -> "_Examples":
        """Put the others in before the examples with these indices."""
        return _Examples(*(np.insert(old, places, new, axis=0) for old, new in zip(self, others, strict=True)))


class _VariablesPart(ListedPart):
    """Listed runs whose points are variables already, and not in the user's units."""

    @staticmethod
    def to_variable(family: Family, marginal: Marginal, values: np.ndarray) -> np.ndarray:
        return from_usual(family, values)


class Copy(NamedTuple):
    """A series that stands for a function."""

    series: PolynomialSeries
    distance: float  # root mean square, between the two
    is_capped: bool  # the cap on terms has kept it from getting as close as was wanted


def _most_examples(runs: int, dim: int) -> int:
    """Return the even number of fresh points that a function of so many runs can afford."""
    affordable = max(_MOST_WORK // runs, _MOST_POINTS // 2)  # with fewer, a larger budget would get a worse copy
    useful = runs * max(64, runs // 4)
    most = min(_MOST_POINTS, useful, _MOST_COORDINATES // dim, affordable)
    return max(512, most // 2 * 2)


def distil(
    function: Callable[[np.ndarray], np.ndarray],
    regression: Regression,
    tolerance: float,
    tasks: Tasks,
    bounded: tuple[int, ...] = (),
) -> Copy:
    """Copy a function of the variables into a series.

    It lies within the `tolerance` if enough examples are affordable. The runs' own points are among the examples,
    since they may lie where fresh points are rare. The `bounded` inputs get polynomials that level off in the tails.
    """

    def examples(variables: np.ndarray, weights: np.ndarray) -> _Examples:
        return _Examples(variables, weights, function(variables))

    dataset = regression.dataset
    runs = len(regression.variables)
    fresh = FreshPoints(dataset, regression.variables)
    most = _most_examples(runs, dataset.inputs.dim)
    run_weights = np.ones(runs) if dataset.is_on_nets else dataset.weights(regression.rows.runs)
    at_runs = examples(regression.variables[:_CHECKS], run_weights[:_CHECKS])
    checks = examples(*fresh.points(_CHECK_STREAM, 0, min(_CHECKS, most)))

    drawn = _Examples(*(array[:0] for array in at_runs))
    count = max(1024, 8 * runs)
    while True:
        count = min(count, most)
        drawn = drawn.with_inserted(examples(*fresh.points(_FIT_STREAM, len(drawn.values), count)), len(drawn.values))
        # The search starts on the first examples, so the runs are spread evenly among them all.
        places = np.linspace(0, count, len(at_runs.values), endpoint=False).astype(int)
        variables, weights, values = drawn.with_inserted(at_runs, places)
        part = _VariablesPart(variables, values[:, None], np.arange(len(values)), weights)
        training = Training(replace(dataset, parts=(part,), held_out=None, free=True), Workspace(tasks))
        fitted, _ = race(training, "polynomial", tolerance, bounded=bounded)
        series = fitted.series
        assert isinstance(series, PolynomialSeries)
        distance = max(checks.distance(series), at_runs.distance(series))
        is_close = distance <= _SLACK * tolerance
        if is_close or count == most:
            return Copy(series, distance, is_capped=fitted.is_capped and not is_close)
        count *= _GROWTH


class DistilledSum(NamedTuple):
    """The one series that replaces a weighted sum of candidates, with the validation of that sum."""

    fitted: Fitted
    predictions: ValidationPredictions
    distance: float  # scaled: what the sum has lost in becoming one series


def _polynomials(fitted: Fitted) -> PolynomialSeries:
    assert isinstance(fitted.series, PolynomialSeries), "no other series has a share in a sum"
    return fitted.series


def _as_one_series(
    trained: Mapping[str, Fitted | Predictor],
    weights: Mapping[str, float],
    regression: Regression,
    error: float,
    tasks: Tasks,
) -> Copy:
    """Return the weighted sum as a series that adds little to this scaled `error`."""
    scaling = regression.scaling
    inputs = regression.dataset.inputs
    functions = {name: fit.predict for name, fit in trained.items() if isinstance(fit, Predictor)}
    members = {name: _polynomials(fit) for name, fit in trained.items() if isinstance(fit, Fitted)}
    functions |= {name: member.at_variables for name, member in members.items()}

    def sum_of(names: Iterable[str], variables: np.ndarray) -> np.ndarray:
        shares = (weights[name] * scaling.apply(functions[name](variables)) for name in names)
        return sum(shares, np.zeros(len(variables)))

    tolerance = _DISTILLING_SHARE * error
    heaviest = members.get(max(weights, key=weights.__getitem__))
    bounded = heaviest.bounded if heaviest else inputs_to_bound(partial(sum_of, functions), regression, tolerance)
    # A series in the same polynomials as the sum is added exactly, and any other is sampled like a process.
    added = {
        name: member for name, member in members.items() if set(member.bounded) == set(bounded) & set(member.families)
    }
    sampled = [name for name in functions if name not in added]
    copy = distil(partial(sum_of, sampled), regression, tolerance, tasks, bounded)
    parts = [(constant_term(), np.zeros(1)), (copy.series.terms, copy.series.coefficients)]
    for name, member in added.items():
        scaled = member.coefficients / scaling.scale + scaling.origin * ~member.terms.varying
        parts.append((member.terms, weights[name] * scaled))
    # With a copula, a term's size is not that of its coefficient.
    terms, coefficients = pruned(*summed(parts), 0.0 if inputs.copula else _PRUNING_SHARE * error)
    series = PolynomialSeries.of(*unscaled(terms, coefficients, scaling), Families(inputs, bounded))
    return copy._replace(series=series)


def distilled_sum(
    trained: Mapping[str, Fitted | Predictor],
    weights: Mapping[str, float],
    regression: Regression,
    validation: CrossValidation,
    workspace: Workspace,
    error_near_rows: float = math.inf,
) -> DistilledSum:
    """Turn the weighted sum of trained candidates into one series, with the validation of that sum.

    The copy keeps the sum's error in the folds. It also keeps the scaled `error_near_rows`, if that is less.
    """
    leader = validation.scores[max(weights, key=weights.__getitem__)]
    residuals = np.column_stack([weights[name] * validation.scores[name].residuals for name in trained])
    corrections = []
    for name, fit in trained.items():
        correction = validation.scores[name].correction * (fit.correction if isinstance(fit, Predictor) else 1.0)
        corrections.append(max(correction, validation.least_correction))
    error = root_mean_square(np.sum(residuals * corrections, axis=1), leader.weights)

    error_to_keep = min(error, error_near_rows)
    if may_be_noisy(regression.dataset):
        error_to_keep *= min(1.0, math.sqrt(_FREEDOM_UNDER_NOISE / len(regression.all_rows.runs)))
    error_to_keep = math.hypot(error_to_keep, regression.negligible / regression.scaling.scale)
    series, distance, is_capped = _as_one_series(trained, weights, regression, error_to_keep, workspace.tasks)

    total_error = math.hypot(error, distance) + 1e-100
    predictions = validation.predictions(residuals.sum(axis=1), total_error)
    predictions = predictions._replace(distance_share=(distance / total_error) ** 2)
    is_capped |= any(isinstance(fit, Fitted) and fit.is_capped for fit in trained.values())
    fitted = Fitted(series, history=leader.candidate.history(leader.folds), is_capped=is_capped)
    return DistilledSum(fitted, predictions, distance)
