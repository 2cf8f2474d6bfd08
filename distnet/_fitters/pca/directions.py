"""Principal component analysis by the method of snapshots.

Let ``Y`` be the centred ``(runs, cells)`` values. The eigenvectors ``U`` and eigenvalues ``s^2`` of the small matrix
``Y @ Y.T`` give the *scores* ``U * s`` and the *loadings* ``(U / s).T @ Y``. That matrix is a sum over strips of cells,
so no process ever holds all of ``Y``.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.tasks import Tasks
from ..._kernels.one_thread import one_thread
from ..._series.series import ROUND_OFF
from .strips import LEADING_RUNS, Strip

MOST_COMPONENTS = 64  # each costs a fit
_MOST_LOADINGS = 40_000_000  # components times cells, which bounds the size of the result
_MOST_SCORES = 1 << 26  # components times runs, which the driver holds
_NOISE = 1e-14  # of the largest eigenvalue; smaller ones are round-off
_BATCH_VALUES = 1 << 22  # runs times cells that are read at once
_EXPLAINED = 0.99  # of the variance, which half as many components as cells must reach to be of use


class Frame(NamedTuple):
    """The principal components within one strip. They describe ``(values - offset) / scales``."""

    offset: np.ndarray  # (cells,), and NaN for a masked cell
    scales: np.ndarray  # (cells,)
    loadings: np.ndarray  # (components, cells)

    def batches(self, strip: Strip, runs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield slices of `runs`, each with its standardised ``(runs, cells)`` values. Masked cells are 0."""
        step = max(1, _BATCH_VALUES // len(self.offset))
        for start in range(0, len(runs), step):
            rows = slice(start, start + step)
            values = strip(runs[rows])
            values -= self.offset
            values /= self.scales
            values[:, np.isnan(self.offset)] = 0
            yield rows, values


class _Standardized(NamedTuple):
    """A strip's leading runs, less their mean and at about unit size."""

    values: np.ndarray  # (runs, cells), and 0 for a cell that is masked or never varies
    offset: np.ndarray  # (cells,), and NaN for a masked cell
    scales: np.ndarray  # (cells,)


def _standardized(strip: Strip, leading: int, per_cell: bool) -> _Standardized:
    """Read the `leading` runs, and scale each cell by its standard deviation, or else all by their largest value."""
    values = strip(np.arange(leading))
    is_masked = ~np.isfinite(values[0])
    values[:, is_masked] = 0
    # Subtracting the first run first keeps the digits of a small variation about a large mean.
    first_run = values[0].copy()
    values -= first_run
    shift = values.mean(axis=0)
    values -= shift
    offset = np.where(is_masked, np.nan, first_run + shift)

    amplitudes = np.maximum(values.max(axis=0), -values.min(axis=0))
    is_constant = amplitudes <= ROUND_OFF * np.abs(first_run)
    values[:, is_constant] = 0
    amplitudes[is_constant] = 0
    if per_cell:
        scales = np.where(is_constant, np.abs(first_run), amplitudes)
    else:
        scales = np.full(len(amplitudes), amplitudes.max())
    values /= np.where(scales > 0, scales, 1)
    if per_cell:  # Only now is it safe to square the values.
        deviations = np.where(is_constant, 1, values.std(axis=0))
        values = values / deviations
        scales = np.where(scales > 0, scales * deviations, 1)
    return _Standardized(values, offset, scales)


class _StripProducts(NamedTuple):
    """One strip's share of the runs' products with each other."""

    gram: np.ndarray  # (leading runs, leading runs)
    scale: float  # by which the values were divided, or 1 if each cell has its own
    cells: int


def _products(strip: Strip, leading: int, per_cell: bool) -> _StripProducts:
    values, _, scales = _standardized(strip, leading, per_cell)
    with one_thread():
        return _StripProducts(values @ values.T, 1.0 if per_cell else float(scales[0]), len(scales))


class PrincipalComponents(NamedTuple):
    """The principal components without their loadings. It is light enough to hand to tasks, which work those out."""

    vectors: np.ndarray  # (leading runs, components), orthonormal
    lengths: np.ndarray  # (components,): the singular values, falling
    total: float  # the variance, summed over all cells
    cells: int
    unit: float  # by which all values are divided
    per_cell: bool  # each cell has its own scale, and ``unit`` is 1

    @property
    def variances(self) -> np.ndarray:
        """The variance of each component's score."""
        return self.lengths**2 / len(self.vectors)

    @property
    def save_little(self) -> bool:
        """Whether it would take nearly as many components as there are cells."""
        return bool(self.variances[: self.cells // 2].sum() < _EXPLAINED * self.total)

    def only(self, kept: list[int]) -> "PrincipalComponents":
        """Return the components with these indices."""
        return self._replace(vectors=self.vectors[:, kept], lengths=self.lengths[kept])

    def frame(self, strip: Strip) -> Frame:
        """Read a strip's leading runs, and work out its loadings."""
        values, offset, scales = _standardized(strip, len(self.vectors), self.per_cell)
        with one_thread():
            loadings = (self.vectors / self.lengths).T @ values
        if self.per_cell:
            return Frame(offset, scales, loadings)
        return Frame(offset, np.full(len(offset), self.unit), loadings * (scales[0] / self.unit))


def find_directions(strips: list[Strip], runs: int, per_cell: bool, tasks: Tasks) -> PrincipalComponents:
    """Find the principal components of the leading runs, with a task for each strip."""
    leading = min(runs, LEADING_RUNS)
    parts = tasks.map("decompose", [partial(_products, strip, leading, per_cell) for strip in strips])
    unit = max(part.scale for part in parts) or 1.0
    cells = sum(part.cells for part in parts)
    gram = sum(part.gram * (part.scale / unit) ** 2 for part in parts)
    with one_thread():
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
    most_components = min(MOST_COMPONENTS, _MOST_LOADINGS // cells, max(8, _MOST_SCORES // runs))
    kept = np.flatnonzero(eigenvalues > _NOISE * eigenvalues[-1])[::-1][:most_components]
    total = float(np.trace(gram)) / leading
    return PrincipalComponents(eigenvectors[:, kept], np.sqrt(eigenvalues[kept]), total, cells, unit, per_cell)


def _project(strip: Strip, directions: PrincipalComponents, runs: int) -> np.ndarray:
    """Return one strip's share of the ``(runs, components)`` scores."""
    frame = directions.frame(strip)
    with one_thread():
        return np.vstack([values @ frame.loadings.T for _, values in frame.batches(strip, np.arange(runs))])


def scores_of(strips: list[Strip], directions: PrincipalComponents, runs: int, tasks: Tasks) -> np.ndarray:
    """Return the scores of all good runs, as ``(runs, components)``. Only runs past the leading ones need tasks."""
    if runs == len(directions.vectors):
        return directions.vectors * directions.lengths
    shares = tasks.map("decompose", [partial(_project, strip, directions, runs) for strip in strips])
    return np.asarray(sum(shares))
