"""Distillation: any function becomes a series, if it is sampled freely and the sparse search fits that."""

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

_MOST_POINTS, _MOST_COORDINATES, _MOST_WORK = 1 << 16, 1 << 23, 1 << 27
_CHECKS = 2048
# Under noise, the error of a fit with so many degrees of freedom is far below that in its folds.
_FREEDOM_UNDER_NOISE = 30
_FIT_STREAM, _CHECK_STREAM = 1, 2
_DISTILLING_SHARE, _PRUNING_SHARE = 0.2, 0.05  # of the sum's error


class _Examples(NamedTuple):
    variables: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def distance(self, series: PolynomialSeries) -> float:
        return root_mean_square(series.at_variables(self.variables) - self.values, self.weights)


class _VariablesPart(ListedPart):
    @staticmethod
    def to_variable(family: Family, marginal: Marginal, values: np.ndarray) -> np.ndarray:
        return from_usual(family, values)


def distil(
    function: Callable[[np.ndarray], np.ndarray],
    regression: Regression,
    tolerance: float,
    tasks: Tasks,
    bounded: tuple[int, ...] = (),
) -> tuple[PolynomialSeries, float]:
    """A series, within ``tolerance`` of a function of the variables if that is affordable, and their distance.

    The runs' own points are among the examples, since they may lie where fresh points are rare.
    """

    def examples(variables: np.ndarray, weights: np.ndarray) -> _Examples:
        return _Examples(variables, weights, function(variables))

    dataset, known = regression.dataset, regression.variables
    count, fresh = len(known), FreshPoints(dataset, known)
    affordable = max(_MOST_WORK // count, _MOST_POINTS // 2)  # with fewer, a larger budget would get a worse copy
    most = min(_MOST_POINTS, count * max(64, count // 4), _MOST_COORDINATES // dataset.inputs.dim, affordable)
    most, size = max(512, most // 2 * 2), max(1024, 8 * count)
    shares = np.ones(count) if dataset.is_on_nets else dataset.weights(regression.rows.runs)
    own = examples(known[:_CHECKS], shares[:_CHECKS])
    checks = examples(*fresh.points(_CHECK_STREAM, 0, min(_CHECKS, most)))
    drawn = _Examples(*(part[:0] for part in own))
    while True:
        size = min(size, most)
        new = examples(*fresh.points(_FIT_STREAM, len(drawn.values), size))
        drawn = _Examples(*map(np.concatenate, zip(drawn, new, strict=True)))
        places = np.linspace(0, size, len(own.values), endpoint=False).astype(int)
        variables, weights, values = (np.insert(a, places, b, axis=0) for a, b in zip(drawn, own, strict=True))
        part = _VariablesPart(variables, values[:, None], np.arange(len(values)), weights)
        training = Training(replace(dataset, parts=(part,), held_out=None, free=True), Workspace(tasks))
        series = race(training, "polynomial", tolerance, bounded=bounded)[0].series
        assert isinstance(series, PolynomialSeries)
        distance = max(checks.distance(series), own.distance(series))
        if distance <= 1.3 * tolerance or size == most:
            return series, distance
        size *= 8


def _polynomials(fitted: Fitted) -> PolynomialSeries:
    assert isinstance(fitted.series, PolynomialSeries), "no other series has a share in a sum"
    return fitted.series


def distilled_sum(
    trained: Mapping[str, Fitted | Predictor],
    weights: Mapping[str, float],
    regression: Regression,
    validation: CrossValidation,
    workspace: Workspace,
    near: float = math.inf,
) -> tuple[Fitted, ValidationPredictions, float]:
    """The weighted sum as one series, its validation predictions, and what it has lost in becoming one, scaled.

    ``near`` is its error at points like the rows, where that must be kept too.
    """
    scaling, inputs, scores = regression.scaling, regression.dataset.inputs, [validation.scores[n] for n in trained]
    residuals = np.column_stack([weights[name] * validation.scores[name].residuals for name in trained])
    corrections = [each.correction * getattr(trained[each.candidate.name], "correction", 1.0) for each in scores]
    corrections = np.maximum(corrections, validation.least_correction).tolist()
    error = root_mean_square(np.sum(residuals * corrections, axis=1), scores[0].weights)
    error_of_the_mean = min(error, near)
    if may_be_noisy(regression.dataset):
        error_of_the_mean *= min(1.0, math.sqrt(_FREEDOM_UNDER_NOISE / len(regression.all_rows.runs)))
    unit = math.hypot(error_of_the_mean, regression.negligible / scaling.scale)

    functions = {name: fit.predict for name, fit in trained.items() if isinstance(fit, Predictor)}
    members = {name: _polynomials(fit) for name, fit in trained.items() if isinstance(fit, Fitted)}
    functions |= {name: member.at_variables for name, member in members.items()}

    def sum_of(names: Iterable[str], variables: np.ndarray) -> np.ndarray:
        parts = (weights[name] * scaling.apply(functions[name](variables)) for name in names)
        return sum(parts, np.zeros(len(variables)))

    tolerance = _DISTILLING_SHARE * unit
    if heaviest := members.get(max(weights, key=weights.__getitem__)):
        bounded = heaviest.bounded
    else:
        bounded = inputs_to_bound(partial(sum_of, functions), regression, tolerance)
    # A series in the same polynomials as the sum is added exactly, and any other is sampled like a process.
    added = {
        name: member for name, member in members.items() if set(member.bounded) == set(bounded) & set(member.families)
    }
    sampled = [name for name in functions if name not in added]
    series, distance = distil(partial(sum_of, sampled), regression, tolerance, workspace.tasks, bounded)
    parts = [(constant_term(), np.zeros(1)), (series.terms, series.coefficients)]
    for name, member in added.items():
        scaled = member.coefficients / scaling.scale + scaling.origin * ~member.terms.varying
        parts.append((member.terms, weights[name] * scaled))
    # With a copula, a term's size is not that of its coefficient.
    terms, coefficients = pruned(*summed(parts), 0.0 if inputs.copula else _PRUNING_SHARE * unit)
    series = PolynomialSeries.of(*unscaled(terms, coefficients, scaling), Families(inputs, bounded))
    leader, error = validation.scores[max(weights, key=weights.__getitem__)], math.hypot(error, distance) + 1e-100
    predictions = validation.predictions(residuals.sum(axis=1), error)._replace(distance_share=(distance / error) ** 2)
    return Fitted(series, history=leader.candidate.history(leader.folds)), predictions, distance
