"""Smooth a series between the levels of an input that was run at only a few values, such as 1, 2, 5 and 10.

A polynomial through uneven levels may swing far between them, and no validation run shows that. So for each such input:

1. The series is written as a few functions of that input, times series in the others.
2. Splines and polynomials, in the input or its logarithm, compete to restore each inner level from the others.
3. If one is clearly better than the fitted polynomial, its *copy* in Legendre polynomials of a high degree replaces it.

The series keeps its values at the levels, and so its errors in cross-validation.
"""

from collections.abc import Callable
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
Interpolator = Callable[[np.ndarray, np.ndarray], Function]  # from levels, and (levels, functions) values there

# Unless a comment derives it, each number below was chosen by trial.

# An interpolant replaces the polynomial if it has less than this share of its error.
_CLEAR_MARGIN = 0.6
# The share of the interpolant's error that its copy in polynomials may add.
_COPY_SHARE = 0.02
# Limits on that copy: its degree in the input, and the terms of the whole series.
_MOST_DEGREE = 128
_MOST_TERMS = 50_000
# The runs among which an input's levels are sought.
_MOST_RUNS = 4096
# With fewer levels, leaving an inner one out tells nothing.
_FEWEST_LEVELS = 4


def _levels(dataset: Dataset, j: int) -> np.ndarray:
    return np.unique(dataset.points(dataset.some_good_runs(_MOST_RUNS))[:, j])


def _polynomial(levels: np.ndarray, values: np.ndarray) -> Function:
    return interpolate.BarycentricInterpolator(levels, values, rng=0)  # type: ignore[no-any-return]


def _in_logarithm(interpolator: Interpolator, levels: np.ndarray, values: np.ndarray) -> Function:
    interpolant = interpolator(np.log(levels), values)
    return lambda x: interpolant(np.log(x))


def _interpolators(is_positive: bool) -> list[Interpolator]:
    """Return a polynomial, a cubic spline and a monotone cubic. A positive input has each in its logarithm too."""
    plain: list[Interpolator] = [_polynomial, interpolate.CubicSpline, interpolate.PchipInterpolator]
    if not is_positive:
        return plain
    return [*plain, *(partial(_in_logarithm, interpolator) for interpolator in plain)]


def _left_out_error(interpolator: Interpolator, levels: np.ndarray, values: np.ndarray) -> float:
    """Return the root mean square error at the inner levels, each interpolated from the others."""
    misses = []
    for left_out in range(1, len(levels) - 1):
        interpolant = interpolator(np.delete(levels, left_out), np.delete(values, left_out, 0))
        misses.append(interpolant(levels[[left_out]]) - values[left_out])
    return float(np.sqrt(np.mean(np.sum(np.square(misses), axis=-1))))


def _legendre(inputs: Inputs, j: int, degree: int, values: np.ndarray) -> np.ndarray:
    """Return the ``(values, degree + 1)`` Legendre polynomials in the distribution function of input `j`."""
    return polynomial_table(Families(inputs)[j].recurrence[:degree], 2 * inputs.marginals[j].probability(values) - 1).T


def _legendre_copy(
    function: Function, inputs: Inputs, j: int, levels: np.ndarray, tolerance: float, most_degree: int
) -> np.ndarray:
    """Return ``(degrees, functions)`` coefficients that are exact at the levels.

    Gauss-Legendre quadrature finds them. They are cut off at the `tolerance`, if the `most_degree` reaches that.
    """
    nodes, weights = np.polynomial.legendre.leggauss(2 * _MOST_DEGREE)
    at_nodes = inputs.marginals[j].quantile((nodes + 1) / 2)
    coefficients = _legendre(inputs, j, most_degree, at_nodes).T @ (weights[:, None] / 2 * function(at_nodes))
    truncation_errors = np.sqrt(np.cumsum(np.sum(coefficients[::-1] ** 2, axis=1))[::-1])
    coefficients = coefficients[: max(2 * len(levels), int(np.sum(truncation_errors > tolerance)))]
    table = _legendre(inputs, j, len(coefficients) - 1, levels)
    least_change, *_ = np.linalg.lstsq(table, function(levels) - table @ coefficients, 1e-9)
    return np.asarray(coefficients + least_change)


def _smoothed_along(
    series: PolynomialSeries, fitted_inputs: Inputs, inputs: Inputs, j: int, levels: np.ndarray
) -> PolynomialSeries:
    """Smooth the series between the levels of input `j`, and turn it from the `fitted_inputs` to the `inputs`."""
    other_factors, matrix = unfold(series.terms, series.coefficients, j)
    degree = matrix.shape[1] - 1
    has_other_marginal = fitted_inputs.marginals[j] is not inputs.marginals[j]
    is_tested = degree < len(levels) - 1  # there are more levels than the polynomial needs
    most_degree = min(_MOST_DEGREE, _MOST_TERMS // other_factors.size)
    if not has_other_marginal and (is_tested or most_degree < 2 * len(levels)):
        return series

    # A singular value decomposition leaves a few functions of this input, on which all terms depend.
    means = matrix[:, 0]
    unit = float(np.abs(matrix[:, 1:]).max())
    directions, singular_values, shapes = np.linalg.svd(matrix[:, 1:] / unit, full_matrices=False)

    def as_fitted(x: np.ndarray) -> np.ndarray:
        return np.asarray(_legendre(fitted_inputs, j, degree, x)[:, 1:] @ shapes.T * singular_values)

    function: Function = as_fitted
    tolerance = 1e-7 * singular_values[0]
    if not is_tested:
        values = as_fitted(levels)
        fitted_error = _left_out_error(_polynomial, fitted_inputs.marginals[j].probability(levels), values)
        errors = {rival: _left_out_error(rival, levels, values) for rival in _interpolators(inputs.low[j] > 0)}
        best = min(errors, key=errors.__getitem__)
        if errors[best] < _CLEAR_MARGIN * fitted_error:
            function = best(levels, values)
            tolerance = max(_COPY_SHARE * errors[best], 1e-12)
        elif not has_other_marginal:
            return series

    copy = _legendre_copy(function, inputs, j, levels, tolerance, max(most_degree, 2 * len(levels)))
    matrix = unit * directions @ copy.T
    matrix[:, 0] += means
    used = np.union1d(other_factors.used, [j])
    indices = np.repeat(other_factors.dense(inputs.dim)[:, used], matrix.shape[1], axis=0)
    indices[:, np.searchsorted(used, j)] = np.tile(np.arange(matrix.shape[1]), other_factors.size)
    terms, coefficients = pruned(compress(indices, np.broadcast_to(used, indices.shape)), matrix.ravel() / unit, 1e-13)
    return PolynomialSeries.of(terms, coefficients * unit, Families(inputs, series.bounded))


def on_logarithms(dataset: Dataset) -> Inputs | None:
    """Return the inputs with a log-uniform law for each range whose levels are spaced by a factor, if there is any.

    Polynomials in such an input itself may not even reach all of its levels.
    """
    inputs = dataset.inputs
    if dataset.most_degrees is None or inputs.copula:
        return None
    marginals = list(inputs.marginals)
    for j in np.flatnonzero((dataset.most_degrees < _MOST_RUNS) & (inputs.low > 0)).tolist():
        if not isinstance(marginals[j], Bounds):
            continue
        levels = _levels(dataset, j)
        if len(levels) >= _FEWEST_LEVELS and is_geometric(levels):
            marginals[j] = Distribution(stats.loguniform(inputs.low[j], inputs.high[j]))
    return None if marginals == inputs.marginals else Inputs(inputs.names, marginals)


def smoothed(series: Series, dataset: Dataset, fitted_inputs: Inputs) -> Series:
    """Smooth a series of the `fitted_inputs` along each input with few levels. It becomes one of the dataset's."""
    inputs = dataset.inputs
    if type(series) is not PolynomialSeries or inputs.copula:
        return series
    changed = [j for j in range(inputs.dim) if fitted_inputs.marginals[j] is not inputs.marginals[j]]
    for j in sorted({*changed, *dataset.coarse}.intersection(series.used.tolist())):
        if Families(inputs)[j].variable != PROBABILITY:
            continue
        levels = _levels(dataset, j)
        if len(levels) >= _FEWEST_LEVELS:
            series = _smoothed_along(series, fitted_inputs, inputs, j, levels)
    return series
