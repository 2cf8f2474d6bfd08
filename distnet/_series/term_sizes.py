"""How large products of orthonormal polynomials are when their inputs are correlated.

Two factors that peak in the same tail can have a mean square of millions. For two normal scores with correlation
``r``, Mehler's formula gives ``E[f g] = sum_m f_m g_m r^m``, where ``f_m`` and ``g_m`` are Hermite coefficients. Here
``f`` and ``g`` are the squares of two factors. The results for all pairs of a term's factors are multiplied, which errs
on the large side.
"""

import functools

import numpy as np

from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .families import Families, variable_at_score

# The terms of Mehler's series that are summed.
_HERMITE_TERMS = 64
# A polynomial of a higher degree is treated like one of this degree.
_HIGHEST_DEGREE = 24
# The nodes of the trapezoidal rule that gives Hermite coefficients.
_SCORES = np.linspace(-8.25, 8.25, 661)
# The logarithm of a mean square is limited to this, so that nothing overflows.
_LARGEST_LOG = 200


def _table(recurrence: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Evaluate a family's polynomials from degree 0 on, as ``(degrees, points)``."""
    rows = [0 * variable, 0 * variable + 1]  # degrees -1 and 0
    previous_b = 0.0
    for a, b in recurrence.tolist():
        rows.append(((variable - a) * rows[-1] - previous_b * rows[-2]) / b)
        previous_b = b
    return np.array(rows[1:])


@functools.cache
def _hermite_rule() -> np.ndarray:
    """Return the matrix that takes a function's values at `_SCORES` to its Hermite coefficients."""
    weights = np.exp(-(_SCORES**2) / 2)
    degrees = np.arange(1.0, _HERMITE_TERMS)
    return _table(np.column_stack([0 * degrees, np.sqrt(degrees)]), _SCORES) * weights / weights.sum()


class TermSizes:
    """A function from terms to their approximate root mean squares, for inputs that have a copula."""

    def __init__(self, inputs: Inputs, families: Families) -> None:
        assert inputs.copula is not None
        self._inputs = inputs
        self._families = families
        self._members = inputs.copula.members
        self._squares: dict[int, np.ndarray] = {}
        # For each correlated input, the number of its block and its row of that block's Cholesky factor.
        self._rows = {
            j: (number, row)
            for number, block in enumerate(inputs.copula.blocks)
            for j, row in zip(block.members.tolist(), block.factor, strict=True)
        }

    def _in_hermites(self, j: int) -> np.ndarray:
        """Return the Hermite coefficients of the squares of input `j`'s polynomials, one row a degree."""
        if j not in self._squares:
            family = self._families[j]
            variable = variable_at_score(family, self._inputs.marginals[j], _SCORES)
            squares = _table(family.recurrence[:_HIGHEST_DEGREE], variable) ** 2
            self._squares[j] = np.einsum("dz,mz->dm", squares, _hermite_rule())
        return self._squares[j]

    def _log_squares(self, i: int, j: int, degrees_i: np.ndarray, degrees_j: np.ndarray) -> np.ndarray:
        """Return the logarithm of ``E[p(x_i)^2 q(x_j)^2]`` for each pair of degrees, but at least 0."""
        block_i, row_i = self._rows[i]
        block_j, row_j = self._rows[j]
        if block_i != block_j:
            return np.zeros(len(degrees_i))
        correlation = np.sum(row_i * row_j)
        table_i = self._in_hermites(i)
        table_j = self._in_hermites(j)
        squares_i = table_i[np.minimum(degrees_i, len(table_i) - 1)]
        squares_j = table_j[np.minimum(degrees_j, len(table_j) - 1)]
        mean_squares = np.sum(squares_i * correlation ** np.arange(_HERMITE_TERMS) * squares_j, axis=1)
        return np.log(np.maximum(mean_squares, 1))

    def __call__(self, terms: Terms) -> np.ndarray:
        """Estimate each term's root mean square. The estimate is at least 1."""
        dim = self._inputs.dim
        owners = terms.owners
        correlated = np.flatnonzero(np.isin(terms.inputs, self._members))  # entries, each one factor of a term
        log_squares = np.zeros(terms.size)
        # A term's entries are neighbours, so each pair of them lies some `gap` apart.
        for gap in range(1, int(terms.lengths.max(initial=0))):
            in_one_term = owners[correlated[:-gap]] == owners[correlated[gap:]]
            first = correlated[:-gap][in_one_term]
            second = correlated[gap:][in_one_term]
            # The pairs of factors in the same two inputs are worked out together.
            keys = terms.inputs[first].astype(np.int64) * dim + terms.inputs[second]
            order = np.argsort(keys, kind="stable")
            distinct_keys, starts = np.unique(keys[order], return_index=True)
            for key, pairs in zip(distinct_keys.tolist(), np.split(order, starts[1:]), strict=False):
                i, j = divmod(key, dim)
                logs = self._log_squares(i, j, terms.values[first[pairs]], terms.values[second[pairs]])
                log_squares[owners[first[pairs]]] += logs
        return np.exp(np.minimum(log_squares, _LARGEST_LOG) / 2)
