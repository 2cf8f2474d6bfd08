"""Series in which some inputs have functions that were learned from the data."""

from collections.abc import Mapping
from typing import Self

import numpy as np

from .._kernels.terms import Terms
from .families import Family, learned_family
from .pieces import DEGREE, Pieces
from .polynomial import PolynomialSeries


class LearnedSeries(PolynomialSeries):
    """A series in which some inputs have piecewise polynomials in place of their degrees.

    The constructor takes the stored arrays. `learned` has a row (input, number of pieces) for each such input. The
    last three arrays hold the `Pieces` of those inputs, one after the other. A row of `pieces` has a piece's anchor in
    two columns, then the edge above the piece, and then that edge's `Pieces.breaks`. A last piece has zeros for both.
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
        self._arrays |= {
            "learned": learned,
            "pieces": pieces,
            "piece_recurrences": piece_recurrences,
            "piece_coefficients": piece_coefficients,
        }
        first_piece = 0
        first_coefficient = 0
        for j, piece_count in learned.tolist():
            function_count = len(self.families[j].recurrence)
            piece_rows = slice(first_piece, first_piece + piece_count)
            coefficient_rows = slice(first_coefficient, first_coefficient + function_count * piece_count)
            table = pieces[piece_rows]
            functions = Pieces(
                edges=np.array(table[:-1, 2]),
                anchors=np.array(table[:, :2]),
                recurrences=np.array(piece_recurrences[piece_rows]),
                coefficients=np.array(piece_coefficients[coefficient_rows].reshape(function_count, piece_count, -1)),
                breaks=np.array(table[:-1, 3:]),
            )
            self.families[j] = learned_family(self.families[j].variable, functions)
            first_piece = piece_rows.stop
            first_coefficient = coefficient_rows.stop

    def _derivative(self, j: int) -> Self:
        pieces = self.families[j].pieces
        if pieces is None:
            return super()._derivative(j)
        part = self.subset(self.terms.owners[self.terms.inputs == j])
        part.families = self.families | {j: self.families[j]._replace(pieces=pieces.slopes)}
        return part


def _piece_table(pieces: Pieces) -> np.ndarray:
    """Return one input's rows of the stored array ``pieces``, which `LearnedSeries` describes."""
    edges = np.column_stack([pieces.edges, pieces.breaks])
    return np.hstack([pieces.anchors, np.pad(edges, ((0, 1), (0, 0)))])


def series_in(terms: Terms, coefficients: np.ndarray, families: Mapping[int, Family]) -> PolynomialSeries:
    """Make the series of these terms in these families. It is a `LearnedSeries` if any family in use is learned."""
    plain = PolynomialSeries.of(terms, coefficients, families)
    learned = {}
    for j, family in plain.families.items():
        pieces = families[j].pieces
        if pieces is not None:
            learned[j] = pieces.first(len(family.recurrence))
    if not learned:
        return plain
    return LearnedSeries(
        terms,
        coefficients,
        **plain.extra_arrays(),
        learned=np.array([(j, len(pieces.anchors)) for j, pieces in learned.items()], np.int64),
        pieces=np.vstack([_piece_table(pieces) for pieces in learned.values()]),
        piece_recurrences=np.vstack([pieces.recurrences for pieces in learned.values()]),
        piece_coefficients=np.vstack([pieces.coefficients.reshape(-1, DEGREE + 1) for pieces in learned.values()]),
    )
