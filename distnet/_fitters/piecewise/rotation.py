"""Orthonormal functions for one input from fitted ones, and the change of basis that takes a series to them.

Backfitting gives piecewise polynomials that are neither orthogonal nor sorted. Here they become vectors in an
orthonormal basis of all piecewise polynomials, and a singular value decomposition gives their principal components.
Those are the input's new *family*, in which a term's "degree" k selects the k-th function. A term's *cofactor* is
its product over the other inputs.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.term_table import unfold
from ..._kernels.terms import Terms, combine
from ..._series.families import Family, from_usual
from ..._series.pieces import DEGREE, Pieces
from ..sparse.probes import singles
from .measure import Anchor, Measure

_MOST_FUNCTIONS = 28  # of one input, besides the spare ones; each costs time in every pass
_SPARE_FUNCTIONS = 3  # that no term uses yet, so that the search can find what the learned ones lack
_SPARE_DEGREES = 4  # beyond those of the fitted pieces, to leave room for such functions


def change_functions(
    terms: Terms, coefficients: np.ndarray, j: int, change: np.ndarray, least: float
) -> tuple[Terms, np.ndarray]:
    """Rewrite a series in new functions of input `j`, and return its terms and coefficients.

    Row ``i`` of `change` expands old function ``i`` in the new ones, with the constant first among both. Terms no
    larger than `least` are dropped, but the first keeps its place.
    """
    cofactors, matrix = unfold(terms, coefficients, j)
    matrix = matrix @ change[: matrix.shape[1]]
    is_kept = np.abs(matrix) > least
    is_kept[0, 0] = True
    rows, functions = np.nonzero(is_kept)
    new_terms = combine(cofactors.take(rows), singles(np.full(len(rows), j), functions), xor=False)
    return new_terms, matrix[is_kept]


def functions_at(family: Family, count: int, variable: np.ndarray) -> np.ndarray:
    """Evaluate the functions after the constant, as ``(count, points)``, at values of the input's usual variable."""
    if family.pieces is not None:
        return family.pieces.values(variable, slice(count))
    return polynomial_table(family.recurrence[:count], from_usual(family, variable))[1:]


class PiecewiseSpace:
    """The vector space of polynomials on the pieces of `template`, to a few degrees more than it has.

    A function is a vector of its coordinates in an orthonormal basis, piece after piece. So the dot product of two
    vectors is the mean product of their functions.

    Attributes
    ----------
    nodes, weights : (nodes,) arrays
        A quadrature rule, which also suits functions with breaks at the `other_edges`.
    constant : (coordinates,) array
        The vector of the function 1.
    """

    def __init__(self, measure: Measure, template: Pieces, other_edges: np.ndarray) -> None:
        self._template = template
        degree = int(np.flatnonzero(template.coefficients.any(axis=(0, 1))).max(initial=0))
        self._piece_size = min(DEGREE, degree + _SPARE_DEGREES) + 1  # coordinates for each piece
        bounds = [-np.inf, *template.edges.tolist(), np.inf]
        self._spans = [
            measure.span(low, high, Anchor(*anchor))
            for (low, high), anchor in zip(pairwise(bounds), template.anchors.tolist(), strict=True)
        ]
        self.nodes, self.weights = measure.rule(np.union1d(bounds, other_edges))
        self._root_masses = np.sqrt([span.mass for span in self._spans])
        self._node_rows = [np.flatnonzero((low <= self.nodes) & (self.nodes < high)) for low, high in pairwise(bounds)]
        self._projectors = [
            (span.table(self.nodes[rows], self._piece_size - 1) * self.weights[rows] / root_mass).T
            for span, rows, root_mass in zip(self._spans, self._node_rows, self._root_masses, strict=True)
        ]
        self.constant = np.outer(self._root_masses, np.arange(self._piece_size) == 0).ravel()

    def vectors(self, values: np.ndarray) -> np.ndarray:
        """Project functions onto the space, from values ``(functions, nodes)`` to ``(functions, coordinates)``."""
        pieces = zip(self._node_rows, self._projectors, strict=True)
        return np.hstack([values[:, rows] @ projector for rows, projector in pieces])

    def simple_vectors(self, polynomials: Family) -> np.ndarray:
        """Return rows whose leading singular vectors are low degrees, over the whole range and on single pieces."""
        decay = 0.5 ** np.arange(float(self._piece_size))
        on_whole_range = self.vectors(functions_at(polynomials, min(8, self._piece_size - 1), self.nodes))
        on_single_pieces = np.diag(np.outer(self._root_masses, 0.3 * decay).ravel())
        return np.vstack([on_whole_range * decay[: len(on_whole_range), None], on_single_pieces])

    def pieces(self, vectors: np.ndarray) -> Pieces:
        """Turn ``(functions, coordinates)`` into functions that can be evaluated."""
        coefficients = vectors.reshape(len(vectors), len(self._spans), -1) / self._root_masses[:, None]
        coefficients = np.pad(coefficients, ((0, 0), (0, 0), (0, DEGREE + 1 - self._piece_size)))
        recurrences = np.array([span.recurrence for span in self._spans])
        return replace(self._template, recurrences=recurrences, coefficients=coefficients)


def _extended(basis: np.ndarray, rows: np.ndarray, least: float, most: int) -> np.ndarray:
    """Add to an orthonormal basis up to `most` principal axes of what it leaves of the rows, if they exceed `least`."""
    _, singular_values, axes = np.linalg.svd(rows - rows @ basis.T @ basis, full_matrices=False)
    count = min(int(np.count_nonzero(singular_values > least)), most, basis.shape[1] - len(basis))
    basis = np.vstack([basis, axes[:count]])
    return np.linalg.qr(basis.T)[0].T


def principal_functions(
    space: PiecewiseSpace, weighted: np.ndarray, polynomials: Family, least: float, most: int = _MOST_FUNCTIONS
) -> np.ndarray:
    """Return the vectors of orthonormal functions with a mean of zero, as ``(functions, coordinates)``.

    First come the principal components of the rows of `weighted`, as far as their singular values exceed `least`.
    A few simple functions follow as spares.
    """
    basis = _extended(space.constant[None], weighted, least, most)
    basis = _extended(basis, space.simple_vectors(polynomials), 0, _SPARE_FUNCTIONS)
    return basis[1:]
