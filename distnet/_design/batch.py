"""The points that together cut a process's variance most, taken one by one (Cohn 1996)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_JITTER = 1e-9  # of a point's variance


class Doubt(NamedTuple):
    """Of one quantity, at the points that are still out and then at the candidates."""

    covariance: np.ndarray
    noise: float  # the variance of a run
    weights: np.ndarray  # of each point's variance


def best_batch(doubts: Sequence[Doubt], out: int, count: int, appeal: np.ndarray) -> list[int]:
    """Of the candidates. ``appeal`` is a factor on each one's gain. One run tells of all the quantities."""
    left = [each.covariance.copy() for each in doubts]
    noises = [each.noise + _JITTER * np.abs(each.covariance.diagonal()) + 1e-300 for each in doubts]
    free, taken = np.ones(len(appeal), bool), list[int]()
    for turn in range(out + min(count, len(appeal))):
        sizes = [np.maximum(own.diagonal(), 0) + noise for own, noise in zip(left, noises, strict=True)]
        place = turn
        if turn >= out:
            gains = sum(each.weights @ own**2 / size for each, own, size in zip(doubts, left, sizes, strict=True))
            taken.append(int(np.argmax(np.where(free, np.asarray(gains)[out:] * appeal, -1))))
            free[taken[-1]], place = False, out + taken[-1]
        for own, size in zip(left, sizes, strict=True):
            # Round-off may break the bound that a covariance must keep.
            column = np.clip(own[place] / np.sqrt(size[place]), -np.sqrt(size), np.sqrt(size))
            own -= np.outer(column, column)
    return taken
