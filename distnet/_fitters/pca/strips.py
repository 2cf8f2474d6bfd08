"""Reading a curve or field in strips, each small enough for one task.

A *cell* is one entry of the output array, and a *strip* is a range of cells in all good runs.
"""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._data.dataset import Dataset

Strip = Callable[[np.ndarray], np.ndarray]  # from places among the good runs to a new (runs, cells) array
LEADING_RUNS = 1024  # from which the components are learned, at a cost that grows with their cube
_STRIP_VALUES = 1 << 25  # cells times leading runs in a strip, which makes 256 MB


def _read(dataset: Dataset, good: np.ndarray, places: np.ndarray) -> np.ndarray:
    return dataset.read(good[places])


def strips_of(dataset: Dataset, good: np.ndarray) -> list[Strip]:
    """Divide the dataset's cells into strips of the `good` runs. None lies across two strips of the store."""
    width = dataset.outputs.width
    net = dataset.first_net
    stored_width = net.store.samples.strip if net else width
    first_cell = net.cells.start if net else 0
    stored_bounds = [0, *range(stored_width - first_cell % stored_width, width, stored_width), width]
    most_cells = _STRIP_VALUES // min(len(good), LEADING_RUNS)
    strips: list[Strip] = []
    for start, stop in itertools.pairwise(stored_bounds):
        count = -(-(stop - start) // most_cells)  # rounded up
        bounds = np.linspace(start, stop, count + 1).astype(int).tolist()
        strips += [partial(_read, dataset.columns(slice(low, high)), good) for low, high in itertools.pairwise(bounds)]
    return strips
