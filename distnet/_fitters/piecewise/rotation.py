"""Changing the functions of one input in a series."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.term_table import unfold
from ..._kernels.terms import Terms, combine
from ..._series.families import Family, from_usual
from ..._series.pieces import DEGREE, Pieces
from ..sparse.probes import singles
from .measure import Measure

_MOST_FUNCTIONS, _SPARE_FUNCTIONS, _SPARE_DEGREES = 28, 3, 4


def change_functions(
    terms: Terms, coefficients: np.ndarray, j: int, change: np.ndarray, least: float
) -> tuple[Terms, np.ndarray]:
    """``change`` is ``(old functions, new ones)``. Terms smaller than ``least`` go; the first keeps its place."""
    rests, matrix = unfold(terms, coefficients, j)
    matrix = matrix @ change[: matrix.shape[1]]
    kept = np.abs(matrix) > least
    kept[0, 0] = True
    rows, indices = np.nonzero(kept)
    return combine(rests.take(rows), singles(np.full(len(rows), j), indices), xor=False), matrix[kept]


def functions_at(family: Family, count: int, variable: np.ndarray) -> np.ndarray:
    """Evaluate the functions after the constant, as ``(count, points)``, at values of the input's usual variable."""
    if family.pieces is not None:
        return family.pieces.values(variable, slice(count))
    return polynomial_table(family.recurrence[:count], from_usual(family, variable))[1:]


class Room:
    """The polynomials on the pieces of ``like``, to a few degrees more than it has.

    A function is a vector in an orthonormal basis of them."""

    def __init__(self, measure: Measure, like: Pieces, other_edges: np.ndarray) -> None:
        degree = int(np.flatnonzero(like.coefficients.any(axis=(0, 1))).max(initial=0))
        self._size = min(DEGREE, degree + _SPARE_DEGREES) + 1
        self._like, bounds = like, [-np.inf, *like.edges.tolist(), np.inf]
        pairs = zip(pairwise(bounds), like.anchors.tolist(), strict=True)
        self._spans = [measure.span(*pair, tuple(anchor)) for pair, anchor in pairs]
        self.nodes, self.weights = measure.rule(np.union1d(bounds, other_edges))
        self._roots = np.sqrt([span.mass for span in self._spans])
        self._members = [np.flatnonzero((low <= self.nodes) & (self.nodes < high)) for low, high in pairwise(bounds)]
        self._projectors = [
            (span.table(self.nodes[own], self._size - 1) * self.weights[own] / root).T
            for span, own, root in zip(self._spans, self._members, self._roots, strict=True)
        ]
        self.constant = np.outer(self._roots, np.arange(self._size) == 0).ravel()

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """From ``(functions, nodes)``."""
        return np.hstack([values[:, own] @ each for own, each in zip(self._members, self._projectors, strict=True)])

    def plainest(self, polynomials: Family) -> np.ndarray:
        """Rows whose leading singular vectors are low degrees, over the whole range and on single pieces."""
        decay = 0.5 ** np.arange(float(self._size))
        whole = self.vectors(functions_at(polynomials, min(8, self._size - 1), self.nodes))
        return np.vstack([whole * decay[: len(whole), None], np.diag(np.outer(self._roots, 0.3 * decay).ravel())])

    def pieces(self, vectors: np.ndarray) -> Pieces:
        coefficients = vectors.reshape(len(vectors), len(self._spans), -1) / self._roots[:, None]
        coefficients = np.pad(coefficients, ((0, 0), (0, 0), (0, DEGREE + 1 - self._size)))
        return replace(self._like, recurrences=np.array([s.recurrence for s in self._spans]), coefficients=coefficients)


def rotate(
    room: Room, weighted: np.ndarray, polynomials: Family, least: float, limit: int = _MOST_FUNCTIONS
) -> np.ndarray:
    """Orthonormal vectors with a mean of zero: the principal ones of the rows ``weighted``, and a few to spare."""
    basis = room.constant[None]
    for rows, most in ((weighted, limit), (room.plainest(polynomials), _SPARE_FUNCTIONS)):
        _, sizes, axes = np.linalg.svd(rows - rows @ basis.T @ basis, full_matrices=False)
        count = np.count_nonzero(sizes > (least if rows is weighted else 0))
        basis = np.vstack([basis, axes[: min(count, most, basis.shape[1] - len(basis))]])
        basis = np.linalg.qr(basis.T)[0].T
    return np.asarray(basis[1:])
