"""Terms, made ready for the polynomial kernels."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .._kernels.polynomial.polynomial_sum import Layout, lay_out
from .._kernels.terms import Terms
from .families import Family
from .pieces import Pieces


class Basis(NamedTuple):
    used: np.ndarray
    layout: Layout
    learned: dict[int, tuple[Pieces, int]]  # by input, its functions and how many of them are in use

    @property
    def stamp(self) -> tuple[bytes, tuple[tuple[bytes, int], ...]]:
        """Equal for those whose `rows` are."""
        return self.used.tobytes(), tuple((pieces.stamp, count) for pieces, count in self.learned.values())

    def rows(self, variables: np.ndarray) -> np.ndarray:
        """What the kernels take, from a row for each input in use."""
        if not self.learned:
            return variables
        pairs: Iterable[tuple[int, np.ndarray]] = zip(self.used.tolist(), variables, strict=True)
        return np.vstack([self._functions(j, row) if j in self.learned else row for j, row in pairs])

    def _functions(self, j: int, variable: np.ndarray) -> np.ndarray:
        pieces, count = self.learned[j]
        return pieces.values(variable, slice(count))


def basis_of(terms: Terms, families: Mapping[int, Family], used: np.ndarray | None = None) -> Basis:
    used = terms.used if used is None else used
    own = {j: families[j] for j in used.tolist()}
    learned = {
        j: (family.pieces, int(terms.values[terms.inputs == j].max(initial=0)))
        for j, family in own.items()
        if family.pieces is not None
    }
    given = np.searchsorted(used, list(learned)).tolist()
    return Basis(used, lay_out(terms, used, [family.recurrence for family in own.values()], given), learned)
