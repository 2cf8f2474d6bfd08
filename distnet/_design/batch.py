"""The points that together cut a process's variance most, taken one by one (Cohn 1996)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_JITTER = 1e-9  # of a point's variance


class Uncertainty(NamedTuple):
    """Of one quantity, at the points that are still out and then at the candidates."""

    covariance: np.ndarray
    noise: float  # the variance of a run
    weights: np.ndarray  # of each point's variance


def best_batch(uncertainties: Sequence[Uncertainty], out: int, count: int, feasibility: np.ndarray) -> list[int]:
    """Of the candidates. ``feasibility`` is a factor on each one's gain. One run tells of all the quantities."""
    left = [each.covariance.copy() for each in uncertainties]
    noises = [each.noise + _JITTER * np.abs(each.covariance.diagonal()) + 1e-300 for each in uncertainties]
    free, taken = np.ones(len(feasibility), bool), list[int]()
    for turn in range(out + min(count, len(feasibility))):
        sizes = [np.maximum(own.diagonal(), 0) + noise for own, noise in zip(left, noises, strict=True)]
        place = turn
        if turn >= out:
            gains = sum(
                each.weights @ own**2 / size for each, own, size in zip(uncertainties, left, sizes, strict=True)
            )
            taken.append(int(np.argmax(np.where(free, np.asarray(gains)[out:] * feasibility, -1))))
            free[taken[-1]], place = False, out + taken[-1]
        for own, size in zip(left, sizes, strict=True):
            # Round-off may break the bound that a covariance must keep.
            column = np.clip(own[place] / np.sqrt(size[place]), -np.sqrt(size), np.sqrt(size))
            own -= np.outer(column, column)
    return taken
