"""How large products of orthonormal polynomials are when their inputs are correlated.

Two that peak in the same tail can have a mean square of millions. Mehler's formula gives it for each pair, and the
pairs' factors are multiplied, which errs on the large side.
"""

import functools

import numpy as np

from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .families import Families, variable_at_score

_HERMITE_TERMS, _HIGHEST_DEGREE = 64, 24
_SCORES = np.linspace(-8.25, 8.25, 661)


def _table(recurrence: np.ndarray, variable: np.ndarray) -> np.ndarray:
    rows, step = [0 * variable, 0 * variable + 1], 0.0
    for a, b in recurrence.tolist():
        rows, step = [*rows, ((variable - a) * rows[-1] - step * rows[-2]) / b], b
    return np.array(rows[1:])


@functools.cache
def _hermite_rule() -> np.ndarray:
    weights, degrees = np.exp(-(_SCORES**2) / 2), np.arange(1.0, _HERMITE_TERMS)
    return _table(np.column_stack([0 * degrees, np.sqrt(degrees)]), _SCORES) * weights / weights.sum()


class TermSizes:
    def __init__(self, inputs: Inputs, families: Families) -> None:
        assert inputs.copula is not None
        self._inputs, self._families, self._members = inputs, families, inputs.copula.members
        self._squares: dict[int, np.ndarray] = {}
        self._rows = {
            j: (number, row)
            for number, block in enumerate(inputs.copula.blocks)
            for j, row in zip(block.members.tolist(), block.factor, strict=True)
        }

    def _in_hermites(self, j: int) -> np.ndarray:
        """``(degrees, Hermite terms)``: the squares of an input's polynomials."""
        if j not in self._squares:
            family = self._families[j]
            variable = variable_at_score(family, self._inputs.marginals[j], _SCORES)
            squares = _table(family.recurrence[:_HIGHEST_DEGREE], variable) ** 2
            self._squares[j] = np.einsum("dz,mz->dm", squares, _hermite_rule())
        return self._squares[j]

    def _log_squares(self, i: int, j: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        (block, row), (other, column) = self._rows[i], self._rows[j]
        if block != other:
            return np.zeros(len(first))
        left, right = self._in_hermites(i), self._in_hermites(j)
        left = left[np.minimum(first, len(left) - 1)] * np.sum(row * column) ** np.arange(_HERMITE_TERMS)
        return np.log(np.maximum(np.sum(left * right[np.minimum(second, len(right) - 1)], axis=1), 1))

    def __call__(self, terms: Terms) -> np.ndarray:
        """Each term's root mean square, roughly, and at least 1."""
        tied, dim = np.flatnonzero(np.isin(terms.inputs, self._members)), self._inputs.dim
        owners, logs = terms.owners, np.zeros(terms.size)
        for gap in range(1, int(terms.lengths.max(initial=0))):
            a, b = tied[:-gap], tied[gap:]
            together = owners[a] == owners[b]
            a, b = a[together], b[together]
            keys = terms.inputs[a].astype(np.int64) * dim + terms.inputs[b]
            order = np.argsort(keys, kind="stable")
            pairs, starts = np.unique(keys[order], return_index=True)
            for pair, own in zip(pairs.tolist(), np.split(order, starts[1:]), strict=False):
                found = self._log_squares(pair // dim, pair % dim, terms.values[a[own]], terms.values[b[own]])
                logs[owners[a[own]]] += found
        return np.exp(np.minimum(logs, 200) / 2)
