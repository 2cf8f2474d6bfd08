"""Jump brackets: a jump is known only to lie between two runs.

Test points seldom fall between those, so the error there is reckoned and not measured.
"""

from collections.abc import Iterator

import numpy as np

from .._kernels.term_table import unfold
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .families import Family, value_at
from .learned import LearnedSeries
from .pieces import JUMP, Pieces
from .series import Series

_COINCIDENCE = 64  # points in a Walsh series' finest cell


def learned_inputs(series: Series) -> Iterator[tuple[int, Family, Pieces]]:
    if isinstance(series, LearnedSeries):
        for j in series.used.tolist():
            if (pieces := series.families[j].pieces) is not None:
                yield j, series.families[j], pieces


def steps(pieces: Pieces) -> np.ndarray:
    """``(functions, edges)``."""
    return pieces.values(pieces.edges) - pieces.values(np.nextafter(pieces.edges, -np.inf))


def applied(terms: Terms, matrix: np.ndarray, j: int, table: np.ndarray) -> np.ndarray:
    """``(table's columns, terms in the other inputs, matrix's columns)``, with one input's functions set to numbers."""
    rows = terms.owners[terms.inputs == j]
    unfolded = unfold(terms.take(rows), matrix[rows], j)[1][:, 1:]
    return np.einsum("fe,rfc->erc", table[: unfolded.shape[1]], unfolded)


def bracket_rows(series: Series, matrix: np.ndarray) -> np.ndarray:
    """Coefficients of orthonormal functions that have the expected error, for each column of coefficients.

    An edge in the middle of its gap is, on average, a quarter of the gap from the jump.
    """
    rows = [np.zeros((0, matrix.shape[1]))]
    for j, _, pieces in learned_inputs(series):
        if (jumps := pieces.breaks[:, 0] == JUMP).any():
            rows += list(applied(series.terms, matrix, j, (steps(pieces) * np.sqrt(pieces.breaks[:, 3] / 4))[:, jumps]))
    return np.vstack(rows)


def bracket_deviation(series: Series) -> float:
    return float(np.hypot.reduce(bracket_rows(series, series.coefficients[:, None]).ravel(), initial=0))


def hides_brackets(series: Series, points: int) -> bool:
    """Of a Walsh series. Only where it steps at simple fractions alone is a perfect fit no coincidence."""
    return series.basis == "walsh" and _COINCIDENCE << int(series.terms.values.max(initial=0)).bit_length() > points


def gaps(series: Series, inputs: Inputs, points: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each jump: its input, the ends of its gap in the user's units, and which of the points lie between them."""
    for j, family, pieces in learned_inputs(series):
        for ends in pieces.breaks[pieces.breaks[:, 0] == JUMP, 1:3]:
            low, high = own = value_at(family, inputs.marginals[j], ends)
            yield j, own, (low < points[:, j]) & (points[:, j] < high)


def in_brackets(series: Series, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    return np.any([np.zeros(len(points), bool), *(inside for _, _, inside in gaps(series, inputs, points))], axis=0)
