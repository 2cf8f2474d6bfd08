"""Series of products of orthonormal polynomials."""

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
from .series import Series

_BLOCK_POINTS = 2048


class PolynomialSeries(Series):
    """Index ``k`` holds a degree per input.

    ``families`` has a row (input, variable, degrees) for each input in use, and ``recurrence`` has
    their recurrences one after the other. Both are stored, so a surrogate outlives changes of policy.
    """

    basis = "polynomial"

    def __init__(self, terms: Terms, coefficients: np.ndarray, families: np.ndarray, recurrence: np.ndarray) -> None:
        super().__init__(terms, coefficients)
        self._arrays = {"families": families, "recurrence": recurrence}

    @functools.cached_property
    def families(self) -> dict[int, Family]:
        families, recurrence = self._arrays["families"], self._arrays["recurrence"]
        return {
            j: Family(variable, recurrence[start : start + degrees])
            for (j, variable, degrees), start in zip(families.tolist(), offsets_of(families[:, 2]), strict=False)
        }

    @property
    def bounded(self) -> tuple[int, ...]:
        """The inputs whose polynomials are in their bounded score."""
        return tuple(j for j, family in self.families.items() if family.variable == BOUNDED_SCORE)

    @classmethod
    def of(cls, terms: Terms, coefficients: np.ndarray, families: Mapping[int, Family]) -> "PolynomialSeries":
        used = terms.used.tolist()
        rows = [(j, families[j].variable, terms.values[terms.inputs == j].max()) for j in used]
        recurrence = np.vstack([np.zeros((0, 2)), *(families[j].recurrence[:degree] for j, _, degree in rows)])
        return cls(terms, coefficients, np.array(rows, np.int64).reshape(-1, 3), recurrence)

    def extra_arrays(self) -> dict[str, np.ndarray]:
        return self._arrays

    def _sum(self, basis: Basis, variables: np.ndarray) -> np.ndarray:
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
        basis = basis_of(terms, self.families)
        return basis_matrix(basis.layout, basis.rows(variables))

    def _from_scores(self, inputs: Inputs, used: np.ndarray, scores: np.ndarray) -> np.ndarray:
        pairs = zip(used.tolist(), scores, strict=True)
        return np.reshape(
            [variable_at_score(self.families[j], inputs.marginals[j], row) for j, row in pairs], scores.shape
        )

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        return self._sum(self._layout, self._from_scores(inputs, self.used, scores))

    def sums_at_scores(self, inputs: Inputs, scores: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """``(points, columns)``, for each column of coefficients. It is quicker than one by one."""
        blocks = np.array_split(
            self._from_scores(inputs, self.used, scores), scores.shape[1] // _BLOCK_POINTS + 1, axis=1
        )
        tables = (basis_matrix(self._layout.layout, self._layout.rows(np.ascontiguousarray(own))) for own in blocks)
        return np.vstack([table.T @ matrix for table in tables])

    def terms_at_scores(self, inputs: Inputs, terms: Terms, scores: np.ndarray) -> np.ndarray:
        """``(terms, points)``, for other terms in these families. ``scores`` has a row for each input that they use."""
        return self._matrix(terms, self._from_scores(inputs, terms.used, scores))

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        terms = compress(indices[:, None], np.full((len(indices), 1), j))
        return self._matrix(terms, variable_at(self.families[j], inputs.marginals[j], values)[None])

    def _derivative(self, j: int) -> Self:
        """The derivative by input ``j``'s variable, as a series in which an index may repeat."""
        entries = np.flatnonzero(self.terms.inputs == j)
        factors = derivative_matrix(self.families[j].recurrence)[self.terms.values[entries]]
        sources, degrees = np.nonzero(factors)
        rows = self.terms.owners[entries[sources]]
        terms = self.terms.take(rows)
        terms.values[terms.inputs == j] = degrees
        kept = terms.values > 0
        lengths = np.bincount(terms.owners[kept], minlength=terms.size)
        terms = Terms(offsets_of(lengths), terms.inputs[kept], terms.values[kept])
        return self.with_terms(terms, self.coefficients[rows] * factors[sources, degrees])

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        if not hasattr(self, "_derivatives"):
            self._derivatives = {j: self._derivative(j) for j in self.used.tolist()}
        gradient = np.zeros(points.shape)
        for j, derivative in self._derivatives.items():
            family, marginal, values = self.families[j], inputs.marginals[j], points[:, j]
            slope = variable_slope(family, marginal, values, variable_at(family, marginal, values))
            gradient[:, j] = derivative.values(inputs, points) * slope
        return gradient
