"""A level that a few more candidates reach than are wanted, read off the spectra.

A candidate falls in a random cell of each net, so the chance that its median reaches a level follows
from each net's share of cells at that level. True coefficients only add to the count. The level is a
guess: screening counts the survivors, and asks for a lower one if they are too few.
"""

import functools
import math

import numpy as np

from .._store.run import RunStore
from .._store.table import spectra

_SAMPLED_CELLS = 4096


def _majority_chance(shares: np.ndarray) -> float:
    votes = functools.reduce(np.convolve, np.column_stack([1 - shares, shares]))
    return float(votes[len(shares) // 2 + 1 :].sum())


def guess_level(store: RunStore, replicates: int, output: int, size: int, wanted: float) -> tuple[float, bool]:
    """The level, and whether so many candidates tie at it that they must not all be listed."""
    cells = spectra(store).read_complete((slice(replicates), output, slice(_SAMPLED_CELLS)))
    sample = np.sort(np.abs(cells), axis=1)

    def reaching(level: float) -> float:
        below = np.array([row.searchsorted(level) for row in sample])
        return size * _majority_chance(1 - below / sample.shape[1])

    levels = np.sort(np.append(sample, 0.0))
    low, high = 0, len(levels)
    while wanted < size and high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if reaching(levels[middle]) >= wanted else (low, middle)
    level = float(levels[low])
    return level, reaching(level) > max(8 * wanted, math.sqrt(wanted * size))
