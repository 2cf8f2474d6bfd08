"""Between an input's few levels, a series follows the interpolant that best restores a level that is left out.

A polynomial through uneven levels may swing far between them. The series keeps its values at the levels, and so its
errors in the folds.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import interpolate, stats

from .._data.dataset import Dataset
from .._fitters.coefficients import pruned
from .._kernels.polynomial.piecewise import polynomial_table
from .._kernels.term_table import unfold
from .._kernels.terms import compress
from .._problem.assumed import is_geometric
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds, Distribution
from .._series.families import PROBABILITY, Families
from .._series.polynomial import PolynomialSeries
from .._series.series import Series

Function = Callable[[np.ndarray], np.ndarray]  # from an input's values to (values, functions)
_CLEARLY, _COPY_SHARE = 0.6, 0.02  # of the polynomial's error; and of the interpolant's, which its copy may add
_MOST_DEGREE, _MOST_TERMS, _LOOKED_AT = 128, 50_000, 4096


def _levels(dataset: Dataset, j: int) -> np.ndarray:
    return np.unique(dataset.points(dataset.some_good_runs(_LOOKED_AT))[:, j])


def _polynomial(at: np.ndarray, values: np.ndarray) -> Function:
    return interpolate.BarycentricInterpolator(at, values, rng=0)  # type: ignore[no-any-return]


def _ways(positive: bool) -> Iterator[Callable[[np.ndarray, np.ndarray], Function]]:
    def on(scale: Function, kind: Callable[..., Function], at: np.ndarray, values: np.ndarray) -> Function:
        own = kind(scale(at), values)
        return lambda x: own(scale(x))

    for scale in (np.asarray, np.log)[: 1 + positive]:
        for kind in (_polynomial, interpolate.CubicSpline, interpolate.PchipInterpolator):
            yield partial(on, scale, kind)


def _left_out_error(way: Callable[..., Function], at: np.ndarray, values: np.ndarray) -> float:
    inner = range(1, len(at) - 1)
    misses = [way(np.delete(at, n), np.delete(values, n, 0))(at[[n]]) - values[n] for n in inner]
    return float(np.sqrt(np.mean(np.sum(np.square(misses), axis=-1))))


def _legendre(inputs: Inputs, j: int, degree: int, values: np.ndarray) -> np.ndarray:
    return polynomial_table(Families(inputs)[j].recurrence[:degree], 2 * inputs.marginals[j].probability(values) - 1).T


def _copy(function: Function, inputs: Inputs, j: int, levels: np.ndarray, tolerance: float, most: int) -> np.ndarray:
    """``(degrees, functions)``: within the ``tolerance`` if so many degrees allow, and exact at the levels."""
    nodes, weights = np.polynomial.legendre.leggauss(2 * _MOST_DEGREE)
    at = inputs.marginals[j].quantile((nodes + 1) / 2)
    found = _legendre(inputs, j, most, at).T @ (weights[:, None] / 2 * function(at))
    tails = np.sqrt(np.cumsum(np.sum(found[::-1] ** 2, axis=1))[::-1])
    found = found[: max(2 * len(levels), int(np.sum(tails > tolerance)))]
    table = _legendre(inputs, j, len(found) - 1, levels)
    return np.asarray(found + np.linalg.lstsq(table, function(levels) - table @ found, 1e-9)[0])


def _smoothed(series: PolynomialSeries, fitted: Inputs, inputs: Inputs, j: int, levels: np.ndarray) -> PolynomialSeries:
    """The series is one of the ``fitted`` inputs, and becomes one of the ``inputs``."""
    rests, matrix = unfold(series.terms, series.coefficients, j)
    degree, moved = matrix.shape[1] - 1, fitted.marginals[j] is not inputs.marginals[j]
    most = min(_MOST_DEGREE, _MOST_TERMS // rests.size)
    if not moved and (degree < len(levels) - 1 or most < 2 * len(levels)):  # a level to spare has tested it
        return series
    means, unit = matrix[:, 0], float(np.abs(matrix[:, 1:]).max())
    directions, sizes, shapes = np.linalg.svd(matrix[:, 1:] / unit, full_matrices=False)

    def own(at: np.ndarray) -> np.ndarray:
        return np.asarray(_legendre(fitted, j, degree, at)[:, 1:] @ shapes.T * sizes)

    function: Function = own
    tolerance = 1e-7 * sizes[0]
    if degree >= len(levels) - 1:
        before = _left_out_error(_polynomial, fitted.marginals[j].probability(levels), own(levels))
        errors = {way: _left_out_error(way, levels, own(levels)) for way in _ways(inputs.low[j] > 0)}
        if errors[best := min(errors, key=errors.__getitem__)] < _CLEARLY * before:
            function, tolerance = best(levels, own(levels)), max(_COPY_SHARE * errors[best], 1e-12)
        elif not moved:
            return series
    matrix = unit * directions @ _copy(function, inputs, j, levels, tolerance, max(most, 2 * len(levels))).T
    matrix[:, 0] += means
    used = np.union1d(rests.used, [j])
    indices = np.repeat(rests.dense(inputs.dim)[:, used], matrix.shape[1], axis=0)
    indices[:, np.searchsorted(used, j)] = np.tile(np.arange(matrix.shape[1]), rests.size)
    terms, coefficients = pruned(compress(indices, np.broadcast_to(used, indices.shape)), matrix.ravel() / unit, 1e-13)
    return PolynomialSeries.of(terms, coefficients * unit, Families(inputs, series.bounded))


def on_logarithms(dataset: Dataset) -> Inputs | None:
    """Where a uniform input has levels that are spaced by a factor, its polynomials may not even reach them all."""
    inputs, limits, marginals = dataset.inputs, dataset.most_degrees, list(dataset.inputs.marginals)
    for j in np.flatnonzero((limits < _LOOKED_AT) & (inputs.low > 0)).tolist() if limits is not None else ():
        if isinstance(marginals[j], Bounds) and len(own := _levels(dataset, j)) > 3 and is_geometric(own):
            marginals[j] = Distribution(stats.loguniform(inputs.low[j], inputs.high[j]))
    return None if marginals == inputs.marginals or inputs.copula else Inputs(inputs.names, marginals)


def smoothed(series: Series, dataset: Dataset, fitted: Inputs) -> Series:
    """As a series of the dataset's inputs, from one of the ``fitted`` ones."""
    inputs = dataset.inputs
    if type(series) is not PolynomialSeries or inputs.copula:
        return series
    moved = [j for j in range(inputs.dim) if fitted.marginals[j] is not inputs.marginals[j]]
    for j in sorted({*moved, *dataset.coarse}.intersection(series.used.tolist())):
        if Families(inputs)[j].variable == PROBABILITY and len(levels := _levels(dataset, j)) > 3:
            series = _smoothed(series, fitted, inputs, j, levels)
    return series
