"""Guessing the *level* for screening: a score that about a given number of candidates reach.

A candidate's score is the median, over the nets, of the absolute value of one cell in each net's Walsh-Hadamard
transform. The cell is random, so with ``p_r`` the share of net ``r``'s cells that reach the level::

    expected survivors = candidates * P(most of the independent events with the probabilities p_r occur)

True coefficients only add to the count. The level is a guess: screening counts the survivors, and asks for a lower
one if they are too few.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._store.run import RunStore
from .._store.table import spectra

_SAMPLED_CELLS = 4096  # of each spectrum, from which its shares are estimated
_CROWD = 8  # times the wanted survivors: fewer than that are always cheap enough to list


class LevelGuess(NamedTuple):
    """A level for the vote."""

    level: float
    is_crowded: bool  # so many candidates tie at the level that they must not all be listed


def _majority_probability(shares: np.ndarray) -> float:
    """Return the probability that most nets vote yes, if net ``r`` does so independently with ``shares[r]``.

    The number of votes has a Poisson binomial distribution, the convolution of the nets' own.
    """
    distribution = functools.reduce(np.convolve, np.column_stack([1 - shares, shares]))
    return float(distribution[len(shares) // 2 + 1 :].sum())


def guess_level(store: RunStore, replicates: int, output: int, size: int, wanted: float) -> LevelGuess:
    """Find, by bisection, the highest level that `wanted` of `size` candidates are expected to reach."""
    cells = spectra(store).read_complete((slice(replicates), output, slice(_SAMPLED_CELLS)))
    sample = np.sort(np.abs(cells), axis=1)

    def expected_survivors(level: float) -> float:
        below = np.array([row.searchsorted(level) for row in sample])
        return size * _majority_probability(1 - below / sample.shape[1])

    levels = np.sort(np.append(sample, 0.0))
    low = 0
    high = len(levels)
    while wanted < size and high - low > 1:
        middle = (low + high) // 2
        if expected_survivors(levels[middle]) >= wanted:
            low = middle
        else:
            high = middle
    level = float(levels[low])
    return LevelGuess(level, expected_survivors(level) > max(_CROWD * wanted, math.sqrt(wanted * size)))
