"""Distillation: any function becomes a series, if it is sampled freely and the sparse search fits that."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.folds import root_mean_square
from .._data.parts import ListedPart
from .._data.tasks import Tasks, Workspace
from .._fitters.candidate import Regression
from .._fitters.fresh import FreshPoints
from .._fitters.sparse.race import race
from .._fitters.sparse.training import Training
from .._kernels.term_order import sort_order
from .._kernels.term_table import summed
from .._kernels.terms import Terms, constant_term
from .._problem.marginals import Marginal
from .._series.families import Families, Family
from .._series.polynomial import PolynomialSeries

_MOST_POINTS, _MOST_COORDINATES, _MOST_WORK = 1 << 16, 1 << 23, 1 << 27
_CHECKS = 2048
_FIT_STREAM, _CHECK_STREAM = 1, 2


class _Examples(NamedTuple):
    variables: np.ndarray
    weights: np.ndarray
    values: np.ndarray

    def distance(self, series: PolynomialSeries) -> float:
        return root_mean_square(series.at_variables(self.variables) - self.values, self.weights)


class _VariablesPart(ListedPart):
    @staticmethod
    def to_variable(family: Family, marginal: Marginal, values: np.ndarray) -> np.ndarray:
        return values


def distil(
    function: Callable[[np.ndarray], np.ndarray], regression: Regression, tolerance: float, tasks: Tasks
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
    own = examples(known[:_CHECKS], np.ones(min(count, _CHECKS)))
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
        series = race(training, "polynomial", tolerance)[0].series
        assert isinstance(series, PolynomialSeries)
        distance = max(checks.distance(series), own.distance(series))
        if distance <= 1.3 * tolerance or size == most:
            return series, distance
        size *= 4 if distance < 4 * tolerance else 8


def scaled_sum(parts: Sequence[tuple[Terms, np.ndarray]], regression: Regression, lost: float) -> PolynomialSeries:
    """From scaled coefficients to a series in the user's unit, without small terms that add up to ``lost``."""
    scaling, inputs = regression.scaling, regression.dataset.inputs
    terms, coefficients = summed([(constant_term(), np.zeros(1)), *parts])
    order = sort_order(terms, -np.where(terms.varying, np.abs(coefficients), np.inf))
    if not inputs.copula:  # with one, a term's size is not that of its coefficient
        order = order[: 1 + np.count_nonzero(np.cumsum(coefficients[order[:0:-1]] ** 2) > lost**2)]
    terms, coefficients = terms.take(order), coefficients[order] * scaling.scale
    coefficients[0] += scaling.offset
    order = sort_order(terms, -np.abs(coefficients))
    return PolynomialSeries.of(terms.take(order), coefficients[order], Families(inputs))
