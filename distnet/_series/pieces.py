"""Functions of one input that are polynomials between breaks."""

import functools
import hashlib
from dataclasses import dataclass, replace

import numpy as np

from .._kernels.one_point import NEAREST
from .._kernels.polynomial.piecewise import piecewise_values

DEGREE = 20  # of a piece
SEAM, KINK, JUMP = 0, 1, 2  # a seam only joins two pieces of a smooth function


def local_variable(variable: np.ndarray, end: float, side: float) -> np.ndarray:
    return np.sqrt(np.sqrt(np.maximum(side * (variable - end), 0))) if side else variable


def derivative_matrix(recurrence: np.ndarray) -> np.ndarray:
    """Row ``n`` holds the coefficients of ``dp_n/dt`` in ``p_0, p_1, ...``."""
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
    """A piece at a steep end has that end as its anchor, and polynomials in the fourth root of the distance to it."""

    edges: np.ndarray  # (pieces - 1,) in the family's variable
    anchors: np.ndarray  # (pieces, 2): the end, and 1 if the piece lies above it, -1 if below, 0 without one
    recurrences: np.ndarray  # (pieces, DEGREE, 2), orthonormal for the input's distribution within the piece
    coefficients: np.ndarray  # (functions, pieces, DEGREE + 1)
    # For each edge: its kind, the nearest points on both sides, the chance between those, and how large a break the
    # points bear out, over the output's deviation.
    breaks: np.ndarray

    @functools.cached_property
    def stamp(self) -> bytes:
        return hashlib.sha256(self.edges.tobytes() + self.anchors.tobytes() + self.coefficients.tobytes()).digest()

    def first(self, count: int) -> "Pieces":
        return replace(self, coefficients=self.coefficients[:count])

    def values(self, variable: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """``(functions, points)``."""
        own = self.coefficients[rows]
        own = np.ascontiguousarray(own[:, :, : 1 + np.flatnonzero(own.any(axis=(0, 1))).max(initial=0)])
        return piecewise_values(self.edges, self.anchors, self.recurrences, own, np.ascontiguousarray(variable))

    @functools.cached_property
    def slopes(self) -> "Pieces":
        """The derivatives by the variable. At an edge, those to its right."""
        matrices = np.array([derivative_matrix(each) for each in self.recurrences])
        coefficients = np.einsum("fpn,pnm->fpm", self.coefficients, matrices)
        return _Slopes(self.edges, self.anchors, self.recurrences, coefficients, self.breaks)


class _Slopes(Pieces):
    """The coefficients are those of the derivatives by each piece's own variable."""

    def values(self, variable: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        ends, sides = self.anchors[np.searchsorted(self.edges, variable, "right")].T
        distances = np.maximum(sides * (variable - ends), NEAREST * np.maximum(1, np.abs(ends)))
        inside = np.where(sides != 0, ends + sides * distances, variable)
        return super().values(inside, rows) * np.where(sides != 0, sides * distances**-0.75 / 4, 1)
