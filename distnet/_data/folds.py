"""A dataset as a table, its folds, and predictions of runs that a fit has not seen."""

import math
from typing import NamedTuple

import numpy as np

from .dataset import MOST_CROSS_VALIDATED, Dataset

TASK_ROWS = 3400  # past which a matrix of all pairs is too large for a task, and the driver takes one at a time
_COMPARED_ROWS, _COMPARED_COORDINATES = 7500, 1 << 22
_TESTED = 512  # points; more would add little to what the folds tell


class Rows(NamedTuple):
    """Good runs of one output, in an order whose every prefix is spread like the whole."""

    points: np.ndarray  # in the user's units
    values: np.ndarray
    weights: np.ndarray  # the inputs' density over that of the points
    runs: np.ndarray  # their numbers in the dataset
    places: np.ndarray  # in the table of all rows

    @classmethod
    def of(cls, dataset: Dataset) -> "Rows":
        """The parts take turns."""
        sizes, first_net = dataset.sizes, dataset.first_net
        turns = [np.arange(size) for size in sizes]
        if dataset.held_out is None and first_net and first_net.store.extent.spread:
            turns[0] -= sizes[0]  # the Sobol' net is the best start, until enough others even out its coincidences
        elif dataset.held_out and sum(sizes) <= compared_rows(sum(sizes), dataset.inputs.dim):
            # Folds come from the end. A fit can learn a net's coincidences, so only whole nets test it fairly.
            for n in np.flatnonzero(sum(sizes) - np.cumsum(sizes) < _TESTED):
                turns[n] += dataset.starts[n]
        runs = np.argsort(np.concatenate(turns), kind="stable")
        values = dataset.read(runs)[:, 0]
        runs, values = runs[np.isfinite(values)], values[np.isfinite(values)]
        return cls(dataset.points(runs), values, dataset.weights(runs), runs, np.arange(len(runs)))

    def take(self, places: np.ndarray | slice) -> "Rows":
        return Rows(*(column[places] for column in self))


def folds_of(count: int, parts: int | None = None) -> list[np.ndarray]:
    """From the end, so that what is left of a well-spread sequence is well spread too."""
    parts = parts or (6 if count <= 48 else 4)  # six are worth up to 5 times at 32 runs
    if count >= 3 * _TESTED or count // parts >= _TESTED:
        return [np.arange(count - _TESTED, count)]
    return np.array_split(np.arange(count), parts)[::-1][: -(-_TESTED // (count // parts + 1))]


def compared_rows(runs: int, dim: int) -> int:
    """On how many of the runs fitters can be compared: none, where that would be too few to be of use."""
    count = min(runs, _COMPARED_ROWS, _COMPARED_COORDINATES // dim)
    return count if runs <= min(MOST_CROSS_VALIDATED, 3 * count) else 0


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(np.average(values**2, weights=weights))


class ValidationPredictions(NamedTuple):
    """Predictions of runs by fits that had not seen them, which stand in for the final series."""

    actual: np.ndarray
    predicted: np.ndarray
    weights: np.ndarray
    runs: np.ndarray
    correction: float = 1.0  # from their error to that of the series
    standard_error: float = 0.0  # of that factor's logarithm; 0 where the predictions are the series' own
    distance_share: float = 0.0  # of the squared error, which comes from distilling those fits into a series

    @property
    def error(self) -> float:
        """Of the series; 0 if there are no runs."""
        return self.correction * root_mean_square(self.actual - self.predicted, self.weights) if len(self.runs) else 0.0
