"""A few series that the cells of a curve or field share."""

import functools
from collections.abc import Sequence

import numpy as np

from .._kernels.term_order import sort_order
from .._kernels.term_table import first_occurrences
from .._kernels.terms import concatenate, constant_term
from .._problem.inputs import Inputs
from .families import Families
from .learned import series_in
from .series import Series
from .walsh import WalshSeries

_BLOCK_CELLS = 1 << 14


class Bundle:
    """Cell ``c`` is ``offset[c] + sum_k loadings[k, c] * component_k``, and so an orthonormal series itself.

    The components have the terms of ``shared``, and the columns of ``matrix`` as coefficients. A masked cell's
    offset is NaN.
    """

    def __init__(self, shared: Series, matrix: np.ndarray, loadings: np.ndarray, offset: np.ndarray) -> None:
        self.shared, self.matrix, self.loadings, self.offset = shared, matrix, loadings, offset
        self.basis, self.terms, self.used = shared.basis, shared.terms, shared.used
        self.varying = np.flatnonzero(shared.terms.varying)

    @classmethod
    def of(cls, components: Sequence[Series], families: Families, loadings: np.ndarray, offset: np.ndarray) -> "Bundle":
        """The components are all in Walsh functions, or all in these families."""
        listed = concatenate([constant_term(), *(each.terms for each in components)])
        kept, rows = np.unique(first_occurrences(listed), return_inverse=True)
        matrix, terms, blank = np.zeros((len(kept), len(components))), listed.take(kept), np.zeros(len(kept))
        columns = np.repeat(np.arange(len(components)), [each.terms.size for each in components])
        matrix[rows[1:], columns] = np.concatenate([blank[:0], *(each.coefficients for each in components)])
        walsh = any(each.basis == "walsh" for each in components)
        shared = WalshSeries(terms, blank) if walsh else series_in(terms, blank, families)
        return cls(shared, matrix, loadings, offset)

    @functools.cached_property
    def components(self) -> list[Series]:
        return [self.shared.with_coefficients(own).subset(np.flatnonzero(own)) for own in self.matrix.T]

    @functools.cached_property
    def mean(self) -> np.ndarray:
        return self.offset + self.matrix[~self.terms.varying].sum(axis=0) @ self.loadings

    def norms(self, rows: np.ndarray) -> np.ndarray:
        """Each cell's root mean square in these terms."""
        return self.norms_of(self.matrix[rows])

    def norms_of(self, matrix: np.ndarray) -> np.ndarray:
        """The same for any ``(orthonormal functions, components)`` coefficients."""
        norms = 0 * self.offset
        if matrix.size:
            factor = np.linalg.qr(matrix, "r")
            for cells in (slice(at, at + _BLOCK_CELLS) for at in range(0, len(norms), _BLOCK_CELLS)):
                parts = factor @ self.loadings[:, cells]
                sizes = np.abs(parts).max(axis=0) + np.finfo(float).tiny  # squares must not overflow
                norms[cells] += sizes * np.linalg.norm(parts / sizes, axis=0)
        return norms

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        return self.norms(self.varying)

    @property
    def variance(self) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.deviation**2

    def _spread_out(self, parts: list[np.ndarray], count: int) -> np.ndarray:
        return np.reshape(parts, (len(parts), count)).T @ self.loadings

    def values(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        values = self._spread_out([each.values(inputs, points) for each in self.components], len(points))
        values += self.offset
        return values

    def without(self, inputs: np.ndarray) -> "Bundle":
        """Return the bundle of the terms that use none of these inputs."""
        rows = self.shared.rows_without(inputs)
        return Bundle(self.shared.subset(rows), self.matrix[rows], self.loadings, self.offset)

    def main_effect(self, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
        effects = [each.main_effect(inputs, j, values) for each in self.components]
        return self._spread_out(effects, len(values)) + 0 * self.offset

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        slopes = np.reshape(
            [each.gradient(inputs, points) for each in self.components], (len(self.loadings), *points.shape)
        )
        return self.loadings.T @ slopes.transpose(1, 0, 2) + 0 * self.offset[:, None]

    def cell(self, number: int) -> Series:
        coefficients = self.matrix @ self.loadings[:, number] + 0 * self.offset[number]
        coefficients[~self.terms.varying] += self.offset[number]
        return self.shared.with_coefficients(coefficients)


def tidied(series: Series) -> Series:
    """A cell's series like any other: by falling size, and without zeros."""
    order = sort_order(series.terms, -np.nan_to_num(np.abs(series.coefficients)))
    return series.subset(order[(series.coefficients[order] != 0) | (series.terms.lengths[order] == 0)])
