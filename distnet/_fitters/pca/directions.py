"""Principal components by the method of snapshots: from the runs' products with each other, summed over strips."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.tasks import Tasks
from ..._kernels.one_thread import one_thread
from ..._series.series import ROUND_OFF
from .strips import LEADING_RUNS, Strip

MOST_COMPONENTS = 64
_MOST_LOADINGS, _MOST_SCORES = 40_000_000, 1 << 26
_NOISE = 1e-14  # of the largest eigenvalue
_BATCH_VALUES = 1 << 22


class Frame(NamedTuple):
    """Of a strip. The components describe ``(values - offset) / scales``."""

    offset: np.ndarray  # NaN under a mask
    scales: np.ndarray
    loadings: np.ndarray  # (components, cells)

    def batches(self, strip: Strip, runs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = max(1, _BATCH_VALUES // len(self.offset))
        for rows in (slice(start, start + step) for start in range(0, len(runs), step)):
            values = strip(runs[rows])
            values -= self.offset
            values /= self.scales
            values[:, np.isnan(self.offset)] = 0
            yield rows, values


def _centred(strip: Strip, leading: int, per_cell: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leading runs, with the offset and scales that make them of unit size. A cell that never varies is 0."""
    block = strip(np.arange(leading))
    masked = ~np.isfinite(block[0])
    block[:, masked] = 0
    first = block[0].copy()
    block -= first
    shift = block.mean(axis=0)
    block -= shift
    sizes = np.maximum(block.max(axis=0), -block.min(axis=0))
    still = sizes <= ROUND_OFF * np.abs(first)
    block[:, still], sizes[still] = 0, 0
    scales = np.where(still, np.abs(first), sizes) if per_cell else np.full(len(sizes), sizes.max())
    block /= np.where(scales > 0, scales, 1)
    if per_cell:
        spreads = np.where(still, 1, block.std(axis=0))
        block, scales = block / spreads, np.where(scales > 0, scales * spreads, 1)
    return block, np.where(masked, np.nan, first + shift), scales


def _products(strip: Strip, leading: int, per_cell: bool) -> tuple[np.ndarray, float, int]:
    block, _, scales = _centred(strip, leading, per_cell)
    with one_thread():
        return block @ block.T, 1.0 if per_cell else float(scales[0]), len(scales)


class Directions(NamedTuple):
    """It is light enough to hand to tasks, which work out the loadings of their own strip."""

    vectors: np.ndarray  # (leading runs, components), orthonormal
    lengths: np.ndarray  # the singular values
    total: float  # variance, of all cells
    cells: int
    unit: float
    per_cell: bool  # each cell has its own scale, and ``unit`` is 1

    @property
    def variances(self) -> np.ndarray:
        return self.lengths**2 / len(self.vectors)

    @property
    def save_little(self) -> bool:
        """There would be nearly as many components as cells."""
        return bool(self.variances[: self.cells // 2].sum() < 0.99 * self.total)

    def only(self, kept: list[int]) -> "Directions":
        return self._replace(vectors=self.vectors[:, kept], lengths=self.lengths[kept])

    def frame(self, strip: Strip) -> Frame:
        block, offset, scales = _centred(strip, len(self.vectors), self.per_cell)
        with one_thread():
            loadings = (self.vectors / self.lengths).T @ block
        if self.per_cell:
            return Frame(offset, scales, loadings)
        return Frame(offset, np.full(len(offset), self.unit), loadings * (scales[0] / self.unit))


def find_directions(strips: list[Strip], runs: int, per_cell: bool, tasks: Tasks) -> Directions:
    leading = min(runs, LEADING_RUNS)
    parts = tasks.map("decompose", [partial(_products, strip, leading, per_cell) for strip in strips])
    unit, cells = max(scale for _, scale, _ in parts) or 1.0, sum(count for *_, count in parts)
    products = sum(own * (scale / unit) ** 2 for own, scale, _ in parts)
    with one_thread():
        values, vectors = np.linalg.eigh(products)
    most = min(MOST_COMPONENTS, _MOST_LOADINGS // cells, max(8, _MOST_SCORES // runs))
    kept = np.flatnonzero(values > _NOISE * values[-1])[::-1][:most]
    total = float(np.trace(products)) / leading
    return Directions(vectors[:, kept], np.sqrt(values[kept]), total, cells, unit, per_cell)


def _project(strip: Strip, directions: Directions, runs: int) -> np.ndarray:
    frame = directions.frame(strip)
    with one_thread():
        return np.vstack([values @ frame.loadings.T for _, values in frame.batches(strip, np.arange(runs))])


def scores_of(strips: list[Strip], directions: Directions, runs: int, tasks: Tasks) -> np.ndarray:
    """``(runs, components)``"""
    if runs == len(directions.vectors):
        return directions.vectors * directions.lengths
    return np.asarray(sum(tasks.map("decompose", [partial(_project, each, directions, runs) for each in strips])))
