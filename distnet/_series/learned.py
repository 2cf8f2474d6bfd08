"""Series in which some inputs have functions that were learned from the data, to follow a kink or a jump.

Such an input has a few piecewise polynomials (`Pieces`), which are orthonormal for its distribution as its usual
polynomials are. Where a term has the "degree" ``k`` in that input, it takes the k-th of those functions.

An *edge* is a place where two pieces meet. Its row of `breaks` says whether the functions are smooth, kink or jump
there, and between which runs. A piece at a steep end, such as that of a square root, has that end as its *anchor*, and
is a polynomial in the fourth root of the distance from it.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np

from .._kernels.terms import Terms
from .families import Family, learned_family
from .pieces import DEGREE, Pieces
from .polynomial import PolynomialSeries


class LearnedSeries(PolynomialSeries):
    """A polynomial series in which some inputs have learned piecewise polynomials in place of the usual ones.

    The constructor takes the stored arrays. From the first four, `PolynomialSeries` makes `self.families`, a dict of
    each input's `Family`. `learned` has a row (input, number of pieces) for each input with learned functions. The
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
            function_count = len(self.families[j].recurrence)  # a learned family has one dummy row for each function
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
        """Return the derivative by input `j`'s variable: the terms that use it, with its functions' slopes for them."""
        pieces = self.families[j].pieces
        if pieces is None:
            return super()._derivative(j)
        part = self.subset(self.terms.owners[self.terms.inputs == j])  # `owners` has the term of each factor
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
