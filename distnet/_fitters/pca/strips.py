"""An array's values in all good runs, in strips of cells that each fit a task."""

import itertools
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..._store.run import RunStore

Strip = Callable[[np.ndarray], np.ndarray]  # from runs to a new (runs, cells) array
LEADING_RUNS = 1024  # from which the components are learned
_STRIP_VALUES = 1 << 25


def _cut(edges: Iterable[int], runs: int) -> list[slice]:
    most = _STRIP_VALUES // min(runs, LEADING_RUNS)
    strips: list[slice] = []
    for start, stop in itertools.pairwise(edges):
        ends = np.linspace(start, stop, -(-(stop - start) // most) + 1).astype(int).tolist()
        strips += itertools.starmap(slice, itertools.pairwise(ends))
    return strips


def _take(values: np.ndarray, rows: np.ndarray, runs: np.ndarray) -> np.ndarray:
    return values[rows[runs]]


def strips_in_memory(values: np.ndarray, rows: np.ndarray) -> list[Strip]:
    return [partial(_take, values[:, cells], rows) for cells in _cut([0, values.shape[1]], len(rows))]


def read_cells(store: RunStore, points: np.ndarray, cells: slice, runs: np.ndarray) -> np.ndarray:
    """``points`` has each run's stream and number."""
    (streams, numbers), values = points[runs].T, np.empty((len(runs), cells.stop - cells.start))
    chunks = streams * (1 << 40) + numbers // store.samples.chunk
    order = np.argsort(chunks, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
        start, stop = int(numbers[rows].min()), int(numbers[rows].max()) + 1
        values[rows] = store.samples.values(int(streams[rows[0]]), stop, cells, start)[numbers[rows] - start]
    return values


def stored_strips(store: RunStore, points: np.ndarray, cells: slice) -> list[Strip]:
    stored = store.samples.strip
    edges = [cells.start, *range((cells.start // stored + 1) * stored, cells.stop, stored), cells.stop]
    return [partial(read_cells, store, points, each) for each in _cut(edges, len(points))]
