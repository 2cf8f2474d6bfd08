"""Piecewise polynomials of one input, which is the form that learned functions take.

*Learned* functions are fitted to one input's kinks and jumps, and replace its usual polynomials. An *edge* is a place
where two pieces meet. For example, ``|t - 0.3|`` has two linear pieces, and one edge at 0.3 of the kind `KINK`.
"""

import functools
import hashlib
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.one_point import NEAREST
from .._kernels.polynomial.piecewise import piecewise_values

DEGREE = 20  # The highest degree within a piece. Stored arrays have this size.

# The kinds of edge between two pieces, by the numbers that stores know them by.
SEAM = 0  # The function is smooth there.
KINK = 1  # Its slope jumps.
JUMP = 2  # Its value jumps.


def local_variable(variable: np.ndarray, end: float, side: float) -> np.ndarray:
    """Return the variable of a piece's polynomials: the fourth root of the distance from its anchor, if any.

    The anchor is at `end`. `side` is 1 if the piece lies above it, -1 if below, and 0 if the piece has no anchor.
    """
    return np.sqrt(np.sqrt(np.maximum(side * (variable - end), 0))) if side else variable


def derivative_matrix(recurrence: np.ndarray) -> np.ndarray:
    """Return the matrix whose row ``n`` holds the coefficients of ``dp_n/dt`` in ``p_0, p_1, ...``.

    It follows from differentiating the recurrence: ``b_{n+1} p'_{n+1} = p_n + (t - a_n) p'_n - b_n p'_{n-1}``.
    """
    a, b = recurrence.T
    size = len(a) + 1
    rows = np.zeros((size, size))
    for n in range(size - 1):
        row = np.zeros(size)
        row[:-1] = (a - a[n]) * rows[n, :-1] + b * rows[n, 1:]
        row[1:] += b * rows[n, :-1]
        row[n] += 1
        rows[n + 1] = (row - (b[n - 1] * rows[n - 1] if n else 0)) / b[n]
    return np.tril(rows, -1)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Several functions of one input's variable, which are polynomials between the same edges.

    A piece at a steep end, such as that of a square root, has that end as its *anchor*. Its polynomials are then in
    the fourth root of the distance to the anchor.
    """

    edges: np.ndarray  # (pieces - 1,) in the family's variable
    anchors: np.ndarray  # (pieces, 2): the end, and 1 if the piece lies above it, -1 if below, 0 without one
    recurrences: np.ndarray  # (pieces, DEGREE, 2), orthonormal for the input's distribution within the piece
    coefficients: np.ndarray  # (functions, pieces, DEGREE + 1)
    # A row for each edge: its kind, the nearest points below and above it, the probability between those, and how
    # large a break the points support, over the output's standard deviation.
    breaks: np.ndarray

    @property
    def is_jump(self) -> np.ndarray:
        """For each edge, whether the functions may jump there."""
        return self.breaks[:, 0] == JUMP

    @property
    def is_kink(self) -> np.ndarray:
        """For each edge, whether the functions are continuous there but their slopes may jump."""
        return self.breaks[:, 0] == KINK

    @property
    def brackets(self) -> np.ndarray:
        """The variable at the nearest points below and above each edge, as ``(edges, 2)``."""
        return self.breaks[:, 1:3]

    @property
    def bracket_probabilities(self) -> np.ndarray:
        """For each edge, the input's probability between the nearest points on both sides."""
        return self.breaks[:, 3]

    @functools.cached_property
    def stamp(self) -> bytes:
        """A digest that identifies the functions, for use as the key of a cache."""
        return hashlib.sha256(self.edges.tobytes() + self.anchors.tobytes() + self.coefficients.tobytes()).digest()

    def first(self, count: int) -> "Pieces":
        """Return only the first `count` functions."""
        return replace(self, coefficients=self.coefficients[:count])

    def values(self, variable: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Evaluate the functions in `rows` at these values of the variable, as ``(functions, points)``."""
        coefficients = self.coefficients[rows]
        degree = np.flatnonzero(coefficients.any(axis=(0, 1))).max(initial=0)
        trimmed = np.ascontiguousarray(coefficients[:, :, : degree + 1])
        return piecewise_values(self.edges, self.anchors, self.recurrences, trimmed, np.ascontiguousarray(variable))

    @functools.cached_property
    def slopes(self) -> "Pieces":
        """The derivatives with respect to the variable. At an edge, they are those to its right."""
        matrices = np.array([derivative_matrix(recurrence) for recurrence in self.recurrences])
        coefficients = np.einsum("fpn,pnm->fpm", self.coefficients, matrices)
        return _Slopes(self.edges, self.anchors, self.recurrences, coefficients, self.breaks)


class _Slopes(Pieces):
    """Derivatives, whose coefficients are with respect to each piece's local variable.

    `values` applies the chain rule. It stays a small distance from an anchor, where the slope may be infinite.
    """

    def values(self, variable: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        ends, sides = self.anchors[np.searchsorted(self.edges, variable, "right")].T
        distances = np.maximum(sides * (variable - ends), NEAREST * np.maximum(1, np.abs(ends)))
        inside = np.where(sides != 0, ends + sides * distances, variable)
        return super().values(inside, rows) * np.where(sides != 0, sides * distances**-0.75 / 4, 1)
