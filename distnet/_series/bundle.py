"""The series of all cells of an output, held as a few components that the cells share.

A cell is one number of an output, such as one time of a curve. The components are usually principal components. A
scalar output has a `OneCell`, so that the code above can treat every output alike.
"""

import functools
from collections.abc import Sequence

import numpy as np

from .._kernels.term_order import sort_order
from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms, concatenate, constant_term
from .._problem.inputs import Inputs
from .families import Families
from .learned import series_in
from .link import Link
from .ridge import RidgeSeries
from .series import Series
from .totals import rough_totals
from .walsh import WalshSeries

_BLOCK_CELLS = 1 << 14  # The cells whose norms are computed at a time, which bounds the memory.


class Bundle:
    """Cell ``c`` is ``offset[c] + sum_k loadings[k, c] * component_k``, and so an orthonormal series itself.

    The components have the terms of `shared`, and the columns of the ``(terms, components)`` `matrix` as coefficients.
    A masked cell's offset is NaN, and ``0 * offset`` carries that NaN into results that have no offset.

    Terms in directions are not orthonormal. With those, `mean`, `deviation`, `norms`, `main_effect` and `without`
    describe only the coefficients, and the output's stand-in has the moments.
    """

    link: Link | None = None  # only a `LinkedCell` has one

    def __init__(self, shared: Series, matrix: np.ndarray, loadings: np.ndarray, offset: np.ndarray) -> None:
        self.shared = shared
        self.matrix = matrix
        self.loadings = loadings
        self.offset = offset

    @classmethod
    def of(cls, components: Sequence[Series], families: Families, loadings: np.ndarray, offset: np.ndarray) -> "Bundle":
        """Bundle components on the union of their terms.

        They are all in Walsh functions, or all in these families. Any that have directions must have the same ones,
        and the families then include theirs.
        """
        listed = concatenate([constant_term(), *(component.terms for component in components)])
        distinct, rows = np.unique(first_occurrences(listed), return_inverse=True)
        terms = listed.take(distinct)
        matrix = np.zeros((len(distinct), len(components)))
        columns = np.repeat(np.arange(len(components)), [component.terms.size for component in components])
        coefficients = [component.coefficients for component in components]
        matrix[rows[1:], columns] = np.concatenate([np.zeros(0), *coefficients])

        zeros = np.zeros(len(distinct))
        shared: Series
        directions = [component.directions for component in components if isinstance(component, RidgeSeries)]
        if any(component.basis == "walsh" for component in components):
            assert not directions, "Walsh functions cannot share a series with directions"
            shared = WalshSeries(terms, zeros)
        elif directions:
            shared = RidgeSeries.of(series_in(terms, zeros, families), directions[0])
        else:
            shared = series_in(terms, zeros, families)
        return cls(shared, matrix, loadings, offset)

    @property
    def basis(self) -> str:
        return self.shared.basis

    @property
    def terms(self) -> Terms:
        return self.shared.terms

    @property
    def used(self) -> np.ndarray:
        return self.shared.used

    @property
    def varying(self) -> np.ndarray:
        """The indices of the terms that are not constant."""
        return np.flatnonzero(self.terms.varying)

    @property
    def condensed(self) -> "Bundle":
        """A bundle with the same means, variances and shares, whose terms are at hand."""
        return self

    @property
    def held(self) -> "Bundle":
        """The same bundle without need of a store."""
        return self

    @functools.cached_property
    def components(self) -> list[Series]:
        """Each component as a series, without the terms that it does not use."""
        return [self.shared.with_coefficients(column).subset(np.flatnonzero(column)) for column in self.matrix.T]

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The mean of each cell."""
        return self.offset + self.matrix[~self.terms.varying].sum(axis=0) @ self.loadings

    def pooled_matrix(self) -> np.ndarray:
        """Return a few columns of coefficients that have the norms of all cells together, up to one common factor."""
        loadings = np.nan_to_num(self.loadings)
        triangle = np.linalg.qr(loadings.T / (np.abs(loadings).max(initial=0) or 1), "r")
        return self.matrix @ np.transpose(triangle)

    def rough_totals(self, dim: int) -> np.ndarray:
        """Return a quick measure of how much each of the ``dim`` inputs matters to the components."""
        series = self.shared.inner
        if isinstance(series, RidgeSeries):
            return series.rough_totals(self.matrix)
        return rough_totals(self.terms, self.matrix, dim)

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """Return each cell's root mean square in the terms with these indices."""
        return self.norms_of(self.matrix[rows])

    def norms_of(self, matrix: np.ndarray) -> np.ndarray:
        """Return each cell's root mean square, given any ``(orthonormal functions, components)`` coefficients.

        The triangular factor of a QR decomposition has the same norms as the matrix, and far fewer rows.
        """
        norms = 0 * self.offset
        if matrix.size:
            factor = np.linalg.qr(matrix, "r")
            for start in range(0, len(norms), _BLOCK_CELLS):
                cells = slice(start, start + _BLOCK_CELLS)
                parts = factor @ self.loadings[:, cells]
                sizes = np.abs(parts).max(axis=0) + np.finfo(float).tiny  # squares must not overflow
                norms[cells] += sizes * np.linalg.norm(parts / sizes, axis=0)
        return norms

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        """The standard deviation of each cell."""
        return self.norms(self.varying)

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.deviation**2

    def _to_cells(self, parts: list[np.ndarray], count: int) -> np.ndarray:
        """Combine each component's values at `count` points into ``(points, cells)``, without the offset."""
        return np.reshape(parts, (len(parts), count)).T @ self.loadings

    def values(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the ``(n, cells)`` values at ``(n, inputs)`` points in the user's units."""
        values = self._to_cells([component.values(inputs, points) for component in self.components], len(points))
        values += self.offset
        return values

    def subset(self, rows: np.ndarray) -> "Bundle":
        """Return the bundle of these terms."""
        return Bundle(self.shared.subset(rows), self.matrix[rows], self.loadings, self.offset)

    def without(self, inputs: np.ndarray) -> "Bundle":
        """Return the bundle of the terms that use none of these inputs."""
        return self.subset(self.shared.rows_without(inputs))

    def main_effect(self, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
        """Return ``E[f | x_j] - E[f]`` at these values of input `j`, as ``(values, cells)``."""
        effects = [component.main_effect(inputs, j, values) for component in self.components]
        return self._to_cells(effects, len(values)) + 0 * self.offset

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the ``(n, cells, inputs)`` derivatives at ``(n, inputs)`` points."""
        gradients = [component.gradient(inputs, points) for component in self.components]
        slopes = np.reshape(gradients, (len(self.loadings), *points.shape))
        return self.loadings.T @ slopes.transpose(1, 0, 2) + 0 * self.offset[:, None]

    def cell(self, number: int) -> Series:
        """Return the series of one cell."""
        coefficients = self.matrix @ self.loadings[:, number] + 0 * self.offset[number]
        coefficients[~self.terms.varying] += self.offset[number]
        return self.shared.with_coefficients(coefficients)

    def with_matrix(self, matrix: np.ndarray) -> "Bundle":
        """Return the same bundle with other ``(terms, components)`` coefficients."""
        return Bundle(self.shared, matrix, self.loadings, self.offset)

    def keeping(self, is_kept: np.ndarray) -> "Bundle":
        """Return the bundle of these entries of the matrix. Components that become constant join the offset."""
        matrix = self.matrix * is_kept
        varies = matrix[self.varying].any(axis=0)
        offset = self.with_matrix(matrix * ~varies).mean
        return Bundle(self.shared, matrix[:, varies], self.loadings[varies], offset)

    def like(self, other: "Bundle") -> "Bundle":
        """Return another bundle of as many cells in the form that this one has."""
        return other


class OneCell(Bundle):
    """The bundle of a single series, which is its ``shared`` one.

    Values and moments come straight from that series. So they keep its bits, and a `DeferredSeries` reads its terms
    only when they are needed. The one component is the varying part at unit size, so that its squares cannot overflow.
    """

    def __init__(self, series: Series) -> None:
        self.shared = series
        self.offset = np.array([series.mean])
        self.mean = self.offset

    @property
    def _varying_coefficients(self) -> np.ndarray:
        return np.nan_to_num(self.shared.coefficients * self.terms.varying)

    @functools.cached_property
    def loadings(self) -> np.ndarray:  # type: ignore[override]
        return np.full((1, 1), np.abs(self._varying_coefficients).max(initial=0) or 1.0)

    @functools.cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self._varying_coefficients[:, None] / self.loadings

    @property
    def condensed(self) -> "OneCell":
        return OneCell(self.shared.condensed)

    @property
    def held(self) -> "OneCell":
        return OneCell(self.shared.held)

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        return np.array([self.shared.deviation])

    @property
    def variance(self) -> np.ndarray:
        return np.array([self.shared.variance])

    def pooled_matrix(self) -> np.ndarray:
        return self.shared.coefficients[:, None]

    def values(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return self.shared.values(inputs, points)[:, None]

    def without(self, inputs: np.ndarray) -> "OneCell":
        return OneCell(self.shared.without(inputs))

    def main_effect(self, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
        return self.shared.main_effect(inputs, j, values)[:, None]

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return self.shared.gradient(inputs, points)[:, None]

    def cell(self, number: int) -> Series:
        return self.shared

    def keeping(self, is_kept: np.ndarray) -> "OneCell":
        return OneCell(self.shared.with_coefficients(self.shared.coefficients * is_kept[:, 0]))

    def like(self, other: Bundle) -> "OneCell":
        return OneCell(tidied(other.cell(0)))


def tidied(series: Series) -> Series:
    """Sort a series' terms by falling size, and drop those that are zero, except for the constant."""
    order = sort_order(series.terms, -np.nan_to_num(np.abs(series.coefficients)))
    return series.subset(order[(series.coefficients[order] != 0) | (series.terms.lengths[order] == 0)])
