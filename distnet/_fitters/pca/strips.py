"""An array's values in all good runs, in strips of cells that each fit a task."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._data.dataset import Dataset

Strip = Callable[[np.ndarray], np.ndarray]  # from places among the good runs to a new (runs, cells) array
LEADING_RUNS = 1024  # from which the components are learned
_STRIP_VALUES = 1 << 25


def _read(dataset: Dataset, good: np.ndarray, places: np.ndarray) -> np.ndarray:
    return dataset.read(good[places])


def strips_of(dataset: Dataset, good: np.ndarray) -> list[Strip]:
    """None lies across two strips of the store."""
    width, net, most = dataset.outputs.width, dataset.first_net, _STRIP_VALUES // min(len(good), LEADING_RUNS)
    stored, first = (net.store.samples.strip, net.cells.start) if net else (width, 0)
    strips: list[Strip] = []
    for start, stop in itertools.pairwise([0, *range(stored - first % stored, width, stored), width]):
        ends = np.linspace(start, stop, -(-(stop - start) // most) + 1).astype(int).tolist()
        strips += [partial(_read, dataset.columns(slice(*pair)), good) for pair in itertools.pairwise(ends)]
    return strips
