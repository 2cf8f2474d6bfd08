"""Series in which some inputs have functions that were learned from the data."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from .._kernels.terms import Terms, offsets_of
from .families import Family, learned_family
from .pieces import DEGREE, Pieces
from .polynomial import PolynomialSeries


class LearnedSeries(PolynomialSeries):
    """``learned`` has a row (input, pieces) for each such input, and the other new arrays their parts in turn.

    A row of ``pieces`` has the anchor, and then the edge above the piece and its `Pieces.breaks`, or zeros.
    """

    basis = "learned"

    def __init__(
        self,
        terms: Terms,
        coefficients: np.ndarray,
        families: np.ndarray,
        recurrence: np.ndarray,
        learned: np.ndarray,
        pieces: np.ndarray,
        piece_recurrences: np.ndarray,
        piece_coefficients: np.ndarray,
    ) -> None:
        super().__init__(terms, coefficients, families, recurrence)
        self._arrays |= {"learned": learned, "pieces": pieces, "piece_recurrences": piece_recurrences}
        self._arrays["piece_coefficients"], taken = piece_coefficients, 0
        for (j, count), start in zip(learned.tolist(), offsets_of(learned[:, 1]), strict=False):
            own, functions = slice(start, start + count), len(self.families[j].recurrence)
            table = piece_coefficients[taken : taken + functions * count].reshape(functions, count, -1)
            rows, taken = pieces[own], taken + functions * count
            parts = rows[:-1, 2], rows[:, :2], piece_recurrences[own], table, rows[:-1, 3:]
            self.families[j] = learned_family(self.families[j].variable, Pieces(*map(np.array, parts)))

    def _derivative(self, j: int) -> Self:
        if (pieces := self.families[j].pieces) is None:
            return super()._derivative(j)
        part = self.subset(self.terms.owners[self.terms.inputs == j])
        part.families = self.families | {j: self.families[j]._replace(pieces=pieces.slopes)}
        return part


def series_in(terms: Terms, coefficients: np.ndarray, families: Mapping[int, Family]) -> PolynomialSeries:
    """A learned series if any of the families in use is learned."""
    plain = PolynomialSeries.of(terms, coefficients, families)
    own = {
        j: pieces.first(len(family.recurrence))
        for j, family in plain.families.items()
        if (pieces := families[j].pieces) is not None
    }
    if not own:
        return plain
    edges = [np.pad(np.column_stack([each.edges, each.breaks]), ((0, 1), (0, 0))) for each in own.values()]
    return LearnedSeries(
        terms,
        coefficients,
        **plain.extra_arrays(),
        learned=np.array([(j, len(each.anchors)) for j, each in own.items()], np.int64),
        pieces=np.hstack([np.vstack([each.anchors for each in own.values()]), np.vstack(edges)]),
        piece_recurrences=np.vstack([each.recurrences for each in own.values()]),
        piece_coefficients=np.vstack([each.coefficients.reshape(-1, DEGREE + 1) for each in own.values()]),
    )
