"""The value of each term of a series at some points, which is the design matrix of a regression in those terms."""

import numpy as np

from .._kernels.polynomial.polynomial_sum import basis_matrix
from .._problem.inputs import Inputs
from .extension import Extension
from .families import variable_at
from .polynomial import PolynomialSeries
from .products import basis_of
from .ridge import RidgeSeries
from .series import Series


def term_values(series: Series, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Return the ``(points, terms)`` values of a series' terms, at points in the user's units."""
    if isinstance(series, RidgeSeries):
        extension = Extension(series, inputs)
        return term_values(series.extended, extension.inputs, extension.points(points))
    terms = series.terms
    if isinstance(series, PolynomialSeries):  # the same as below, and quicker
        basis = basis_of(terms, series.families)
        variables = [variable_at(series.families[j], inputs.marginals[j], points[:, j]) for j in basis.used.tolist()]
        return basis_matrix(basis.layout, basis.rows(np.reshape(variables, (-1, len(points))))).T
    coordinates = inputs.decoupled(points) if series.decoupled else points
    values = np.ones((terms.size, len(points)))
    owners = terms.owners
    for j in series.used.tolist():
        entries = terms.inputs == j
        values[owners[entries]] *= series.factors(inputs, j, terms.values[entries], coordinates[:, j])
    return values.T
