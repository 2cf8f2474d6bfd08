"""A sample as a table, which cross-validation can cut into folds."""

from typing import NamedTuple

import numpy as np

TASK_ROWS = 3400  # past which a dense matrix is too large for a task, and the driver takes one at a time
_MOST_POINTS = 20_000  # past which the search alone does about as well
_DENSE_ROWS, _DENSE_COORDINATES = 7500, 1 << 22
TESTED = 512  # points; more would add little to what the folds tell


class Rows(NamedTuple):
    """The good points, in an order whose every prefix is spread like the whole."""

    points: np.ndarray  # in the user's units
    values: np.ndarray
    weights: np.ndarray  # the inputs' density over that of the points
    places: np.ndarray  # of each point in the sample; negative for one that the sparse search does not see

    def take(self, rows: np.ndarray | slice) -> "Rows":
        return Rows(*(column[rows] for column in self))


def folds_of(count: int, parts: int | None = None) -> list[np.ndarray]:
    """From the end, so that what is left of a well-spread sequence is well spread too."""
    parts = parts or (6 if count <= 48 else 4)
    if count >= 3 * TESTED or count // parts >= TESTED:
        return [np.arange(count - TESTED, count)]
    return np.array_split(np.arange(count), parts)[::-1][: -(-TESTED // (count // parts + 1))]


def dense_rows(points: int, dim: int) -> int:
    """How many of the points the dense members can take: none, where that is too few to be of use."""
    count = min(points, _DENSE_ROWS, _DENSE_COORDINATES // dim)
    return count if points <= min(_MOST_POINTS, 3 * count) else 0
