"""Polynomial chaos expansions: series whose terms are products of orthonormal polynomials of single inputs.

`Terms` holds multi-indices in compressed sparse row form. Each *entry* has an input in `inputs` and its degree in
`values`, and `owners` gives its term.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Self

import numpy as np

from .._kernels.polynomial.polynomial_sum import basis_matrix, in_tiles, polynomial_sum
from .._kernels.terms import Terms, compress, offsets_of
from .._problem.inputs import Inputs
from .families import BOUNDED_SCORE, Family, from_usual, variable_at, variable_at_score, variable_slope
from .pieces import derivative_matrix
from .products import Basis, basis_of
from .scored_points import ScoredPoints
from .series import Series

_BLOCK_POINTS = 2048  # The points for which all terms are tabulated at a time, which bounds the memory.


class PolynomialSeries(Series):
    """A series whose terms each give a polynomial degree for each of their inputs.

    The array `families` has a row (input, kind of variable, highest degree) for each input in use, and `recurrence`
    has their recurrences one after the other. Both are stored, so a surrogate outlives changes to `family_for`.
    """

    basis = "polynomial"

    def __init__(self, terms: Terms, coefficients: np.ndarray, families: np.ndarray, recurrence: np.ndarray) -> None:
        super().__init__(terms, coefficients)
        self._arrays = {"families": families, "recurrence": recurrence}

    @functools.cached_property
    def families(self) -> dict[int, Family]:
        """The family of each input in use, up to its highest degree in the series."""
        families = {}
        start = 0
        for j, variable, degree in self._arrays["families"].tolist():
            families[j] = Family(variable, self._arrays["recurrence"][start : start + degree])
            start += degree
        return families

    @property
    def bounded(self) -> tuple[int, ...]:
        """The inputs whose polynomials are in their bounded score."""
        return tuple(j for j, family in self.families.items() if family.variable == BOUNDED_SCORE)

    @classmethod
    def of(cls, terms: Terms, coefficients: np.ndarray, families: Mapping[int, Family]) -> "PolynomialSeries":
        """Make a series, which keeps as much of each input's family as its terms need."""
        rows = []
        recurrences = [np.zeros((0, 2))]
        for j in terms.used.tolist():
            degree = terms.values[terms.inputs == j].max()
            rows.append((j, families[j].variable, degree))
            recurrences.append(families[j].recurrence[:degree])
        recurrence = np.vstack(recurrences)
        return cls(terms, coefficients, np.array(rows, np.int64).reshape(-1, 3), recurrence)

    def extra_arrays(self) -> dict[str, np.ndarray]:
        return self._arrays

    def _sum(self, basis: Basis, variables: np.ndarray) -> np.ndarray:
        """Evaluate the series at ``(inputs of the basis, points)`` variables."""
        return polynomial_sum(basis.layout, self.coefficients, basis.rows(in_tiles(variables)))[: variables.shape[1]]

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        basis = basis_of(self.terms, self.families, rows)

        def evaluate(inputs: Inputs, physical: np.ndarray) -> np.ndarray:
            variables = np.empty_like(physical)
            for row, j in enumerate(rows.tolist()):
                variables[row] = variable_at(self.families[j], inputs.marginals[j], physical[row])
            return self._sum(basis, variables)

        return evaluate

    @functools.cached_property
    def _layout(self) -> Basis:
        return basis_of(self.terms, self.families)

    def at_variables(self, variables: np.ndarray) -> np.ndarray:
        """Evaluate the series at ``(n, inputs)`` points that are given in the variables of the usual families."""
        rows = variables.T[self.used]
        for row, j in zip(rows, self.used.tolist(), strict=True):
            row[:] = from_usual(self.families[j], row)
        return self._sum(self._layout, rows)

    def _matrix(self, terms: Terms, variables: np.ndarray) -> np.ndarray:
        """Evaluate other `terms` at ``(their inputs, points)`` variables, as ``(terms, points)``."""
        basis = basis_of(terms, self.families)
        return basis_matrix(basis.layout, basis.rows(variables))

    def _from_scores(self, inputs: Inputs, used: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Convert ``(used, points)`` normal scores to the families' variables."""
        pairs = zip(used.tolist(), scores, strict=True)
        variables = [variable_at_score(self.families[j], inputs.marginals[j], row) for j, row in pairs]
        return np.reshape(variables, scores.shape)

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        return self._sum(self._layout, self._from_scores(inputs, self.used, scores))

    def at_scored(self, points: ScoredPoints) -> np.ndarray:
        variables = [points.variable(self.families[j], j) for j in self.used.tolist()]
        return self._sum(self._layout, np.reshape(variables, (len(variables), points.count)))

    def sums_at_scores(self, inputs: Inputs, scores: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Evaluate the terms with each column of coefficients in `matrix`, as ``(points, columns)``.

        This is quicker than a call of `at_scores` for each column.
        """
        basis = self._layout
        variables = self._from_scores(inputs, self.used, scores)
        sums = []
        for block in np.array_split(variables, scores.shape[1] // _BLOCK_POINTS + 1, axis=1):
            table = basis_matrix(basis.layout, basis.rows(np.ascontiguousarray(block)))
            sums.append(table.T @ matrix)
        return np.vstack(sums)

    def terms_at_scores(self, inputs: Inputs, terms: Terms, scores: np.ndarray) -> np.ndarray:
        """Evaluate other `terms` in these families at ``(their inputs, points)`` scores, as ``(terms, points)``."""
        return self._matrix(terms, self._from_scores(inputs, terms.used, scores))

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        terms = compress(indices[:, None], np.full((len(indices), 1), j))
        return self._matrix(terms, variable_at(self.families[j], inputs.marginals[j], values)[None])

    def _derivative(self, j: int) -> Self:
        """Return the derivative with respect to input `j`'s variable, as a series in which a term may repeat."""
        entries = np.flatnonzero(self.terms.inputs == j)
        factors = derivative_matrix(self.families[j].recurrence)[self.terms.values[entries]]
        sources, degrees = np.nonzero(factors)
        rows = self.terms.owners[entries[sources]]
        terms = self.terms.take(rows)
        terms.values[terms.inputs == j] = degrees
        kept = terms.values > 0  # A factor of degree 0 is 1, and is not listed.
        lengths = np.bincount(terms.owners[kept], minlength=terms.size)
        terms = Terms(offsets_of(lengths), terms.inputs[kept], terms.values[kept])
        return self.with_terms(terms, self.coefficients[rows] * factors[sources, degrees])

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        if not hasattr(self, "_derivatives"):
            self._derivatives = {j: self._derivative(j) for j in self.used.tolist()}
        gradient = np.zeros(points.shape)
        for j, derivative in self._derivatives.items():
            family = self.families[j]
            marginal = inputs.marginals[j]
            values = points[:, j]
            slope = variable_slope(family, marginal, values, variable_at(family, marginal, values))
            gradient[:, j] = derivative.values(inputs, points) * slope
        return gradient
