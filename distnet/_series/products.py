"""The preparation of a series' terms for the polynomial kernels.

The kernels know only polynomials. So each learned function is evaluated first, and is passed to them as a variable.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._kernels.polynomial.polynomial_sum import Layout, lay_out
from .._kernels.terms import Terms
from .families import Family
from .pieces import Pieces


class Basis(NamedTuple):
    """Some terms, laid out for the kernels, with the inputs that they use."""

    used: np.ndarray
    layout: Layout
    learned: dict[int, tuple[Pieces, int]]  # by input, its functions and how many of them are in use

    @property
    def stamp(self) -> tuple[bytes, tuple[tuple[bytes, int], ...]]:
        """A key that is equal for two bases whose `rows` give the same result."""
        return self.used.tobytes(), tuple((pieces.stamp, count) for pieces, count in self.learned.values())

    def rows(self, variables: np.ndarray) -> np.ndarray:
        """Convert ``(used, points)`` variables to what the kernels take: a learned input gets a row per function."""
        if not self.learned:
            return variables
        pairs: Iterable[tuple[int, np.ndarray]] = zip(self.used.tolist(), variables, strict=True)
        return np.vstack([self._functions(j, row) if j in self.learned else row for j, row in pairs])

    def _functions(self, j: int, variable: np.ndarray) -> np.ndarray:
        pieces, count = self.learned[j]
        return pieces.values(variable, slice(count))


def basis_of(terms: Terms, families: Mapping[int, Family], used: np.ndarray | None = None) -> Basis:
    """Lay out terms for variables that have a row for each of the `used` inputs, by default those of the terms."""
    used = terms.used if used is None else used
    recurrences = []
    learned = {}
    for j in used.tolist():
        family = families[j]
        recurrences.append(family.recurrence)
        if family.pieces is not None:
            function_count = int(terms.values[terms.inputs == j].max(initial=0))
            learned[j] = (family.pieces, function_count)
    learned_rows = np.searchsorted(used, list(learned)).tolist()
    return Basis(used, lay_out(terms, used, recurrences, learned_rows), learned)
