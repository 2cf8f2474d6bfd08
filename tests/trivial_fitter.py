"""A fitter for the tests that need some fit, but do not judge the real ones.

It is ordinary least squares on all polynomials up to a total degree. That takes milliseconds and reproduces a
polynomial model to round-off, so a test of a runner or of an answer can still assert exact values.
"""

import contextlib
import itertools
from unittest import mock

import numpy as np

import distnet
from distnet._fitters.candidate import Candidate, Fitted, FoldPredictions
from distnet._kernels.terms import compress
from distnet._selection import fitting
from distnet._series.families import Families
from distnet._series.polynomial import PolynomialSeries

REAL_FITTERS = tuple(fitting.FITTERS)

# The highest total degree. It bounds the time for a model that is no polynomial.
MOST_DEGREE = 8
# The fewest runs for each term, so that the fits of the folds are well determined too.
RUNS_PER_TERM = 2
# A residual or a coefficient below this share of the largest value or coefficient is round-off.
ROUND_OFF = 1e-13


def terms_of_degree(degree, families, dim):
    """List the multi-indices with this total degree. A discrete input has fewer degrees than it has values."""
    indices = []
    for factors in itertools.combinations_with_replacement(range(dim), degree):
        index = np.bincount(np.array(factors, int), minlength=dim)
        if all(index[j] <= len(families[j].recurrence) for j in factors):
            indices.append(index)
    return indices


class LeastSquares(Candidate):
    """The polynomial of the lowest degree that matches the runs, or else of the highest that they determine."""

    name = "least squares"

    def __init__(self, regression):
        inputs = regression.dataset.inputs
        rows = regression.all_rows
        families = Families(inputs)

        def series(indices, coefficients):
            return PolynomialSeries.of(compress(np.array(indices)), coefficients, families)

        indices = []
        columns = []
        for degree in range(MOST_DEGREE + 1):
            added = terms_of_degree(degree, families, inputs.dim)
            if RUNS_PER_TERM * (len(indices) + len(added)) > len(rows.values):
                break
            indices += added
            columns += [series([index], np.ones(1)).values(inputs, rows.points) for index in added]
            matrix = np.column_stack(columns)
            coefficients = np.linalg.lstsq(matrix, rows.values)[0]
            residual = np.sqrt(np.mean((matrix @ coefficients - rows.values) ** 2))
            if residual <= ROUND_OFF * np.abs(rows.values).max():
                break

        is_kept = np.abs(coefficients) > ROUND_OFF * np.abs(coefficients).max()
        is_kept[0] = True  # the constant
        self.matrix = matrix
        self.values = rows.values
        self.estimate = residual
        self.fitted = Fitted(series(np.array(indices)[is_kept], coefficients[is_kept]), residual, own_error=residual)

    def predict_fold(self, fold):
        matrix = np.delete(self.matrix, fold.places, axis=0)
        values = np.delete(self.values, fold.places)
        return FoldPredictions(self.matrix[fold.places] @ np.linalg.lstsq(matrix, values)[0])

    def train(self, folds, workspace):
        return self.fitted


def least_squares(regression, workspace, earlier):
    return [LeastSquares(regression)]


@contextlib.contextmanager
def fitting_with(*fitters):
    """Pass these fitters to every `Adaptive` fit of this process, in place of the usual ones."""
    with mock.patch.object(fitting, "FITTERS", list(fitters)):
        yield


def exact_surrogate(polynomial, inputs, runs=32, **options):
    """Return a surrogate that equals a polynomial model to round-off, without any search."""
    with fitting_with(least_squares):
        return distnet.approximate(polynomial, inputs, distnet.Adaptive(runs, effort="quick"), seed=1, **options)
