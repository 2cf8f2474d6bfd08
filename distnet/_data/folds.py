"""Cross-validation: a dataset as a table of rows, its folds, and predictions of runs that a fit has not seen.

A *group* is runs so alike that one would give the other away, such as the runs of one sweep. A fold takes whole
groups, and without any, each run is its own. Only enough folds are used to test some hundreds of rows, so a large
dataset has just one.
"""

import math
from typing import NamedTuple

import numpy as np

from .dataset import MOST_CROSS_VALIDATED, Dataset
from .run_groups import LARGEST_TESTED, in_turns

# Beyond this many rows, a matrix of all pairs is too large for a task, so the driver makes one fit at a time.
TASK_ROWS = 3400
# Up to this many rows, any fit spends most of its time in Python, and gains nothing from threads.
LIGHT_ROWS = 200
# The same limit for a sparse search.
LIGHT_SEARCH_ROWS = 2048
# The most rows on which fitters are compared, and the most coordinates in them. These bound time and memory.
_COMPARED_ROWS = 7500
_COMPARED_COORDINATES = 1 << 22
# The folds aim to test this many rows, and at least this many groups. More would add little to what they tell.
_TESTED = 512
_TESTED_GROUPS = 64
# The largest share of the rows in one fold. A fit to fewer than the rest would say little of the fit to all.
_LARGEST_FOLD = 0.4
# Up to this many rows, there are six folds and not four, since each run that a fit lacks then costs much accuracy.
_FEW_ROWS = 48


class Rows(NamedTuple):
    """Good runs of one output, in an order whose every prefix is spread like the whole."""

    points: np.ndarray  # in the user's units
    values: np.ndarray
    weights: np.ndarray  # the inputs' density over that of the points
    runs: np.ndarray  # their numbers in the dataset
    places: np.ndarray  # in the table of all rows
    groups: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset, most: int | None = None) -> "Rows":
        """Read a dataset's good runs, or up to `most`. The parts take turns to give a row, and so do the groups."""
        sizes = dataset.sizes
        first_net = dataset.first_net
        turns = [np.arange(size) for size in sizes]
        if dataset.held_out is None and first_net and first_net.store.extent.spread:
            turns[0] -= sizes[0]  # Without held-out runs, the whole Sobol' net comes first, as the best spread.
        elif dataset.held_out and sum(sizes) <= compared_rows(sum(sizes), dataset.inputs.dim):
            # Some terms are aliased on one net, so a fit to part of a net looks too good on the rest of it. Folds are
            # taken from the end, so the last nets go there whole.
            for n in np.flatnonzero(sum(sizes) - np.cumsum(sizes) < _TESTED):
                turns[n] += dataset.starts[n]
        runs = np.argsort(np.concatenate(turns), kind="stable")
        runs = runs[in_turns(dataset.groups_at(runs))][:most]
        values = dataset.read(runs)[:, 0]
        is_good = np.isfinite(values)
        runs = runs[is_good]
        values = values[is_good]
        weights = dataset.test_weights(runs)
        groups = dataset.groups_at(runs)
        return cls(dataset.points(runs), values, weights, runs, np.arange(len(runs)), groups)

    def take(self, places: np.ndarray | slice) -> "Rows":
        """Return the rows at these positions."""
        return Rows(*(column[places] for column in self))


def _split_large(fold: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """Halve a fold's list of groups until no piece holds too many of the rows. ``sizes`` has every group's rows."""
    if len(fold) == 1 or sizes[fold].sum() <= _LARGEST_FOLD * sizes.sum():
        return [fold]
    earlier, later = np.array_split(fold, 2)
    return _split_large(later, sizes) + _split_large(earlier, sizes)


def folds_of(groups: np.ndarray, parts: int | None = None) -> list[np.ndarray]:
    """Choose the rows of each fold, given each row's group.

    A fold takes whole groups, and takes them from the end, so that what is left of a well-spread sequence is well
    spread too. Folds have equally many groups, unless that would leave a fit too few rows.
    """
    row_count = len(groups)
    _, first_rows, group_of_row, sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
    testable = np.argsort(first_rows)
    testable = testable[sizes[testable] <= LARGEST_TESTED * row_count]

    if parts is None:
        parts = 6 if row_count <= _FEW_ROWS else 4
    parts = min(parts, len(testable))
    if 2 * sizes[testable].sum() < row_count:
        parts -= 1  # Each fit has most of the rows anyway.

    wanted_groups = max(_TESTED_GROUPS, round(_TESTED * len(testable) / row_count))
    if len(testable) >= 3 * wanted_groups:
        folds = [testable[-wanted_groups:]]
    else:
        fold_count = math.ceil(wanted_groups / (len(testable) // parts + 1))
        folds = np.array_split(testable, parts)[::-1][:fold_count]
    return [np.flatnonzero(np.isin(group_of_row, piece)) for fold in folds for piece in _split_large(fold, sizes)]


def evenly(count: int, most: int) -> np.ndarray:
    """Return up to `most` numbers below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def compared_rows(runs: int, dim: int) -> int:
    """Return on how many of the runs fitters can be compared, or 0 if that would be too few to be of use."""
    count = min(runs, _COMPARED_ROWS, _COMPARED_COORDINATES // dim)
    return count if runs <= min(MOST_CROSS_VALIDATED, 3 * count) else 0


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> float:
    """Return ``sqrt(sum(w v^2) / sum(w))``. The values are scaled by a power of 2, so that no square overflows."""
    _, exponent = math.frexp(float(np.abs(values).max(initial=0)))
    unit = math.ldexp(1, exponent - 1)
    return unit * math.sqrt(np.sum((values / unit) ** 2 * weights) / (weights.sum() or 1))


class ValidationPredictions(NamedTuple):
    """Predictions of runs by fits that had not seen them, from which the final series' error is estimated::

        error = correction * weighted root mean square of (actual - predicted)

    They come either from the final series at held-out runs, or from the fits of the folds. Those had fewer runs, and
    may have been other functions, to which a series is then fitted (*distilled*). The `correction` allows for both.
    """

    actual: np.ndarray
    predicted: np.ndarray
    weights: np.ndarray
    runs: np.ndarray
    correction: float = 1.0  # from their error to that of the series
    standard_error: float = 0.0  # of that factor's logarithm; 0 where the predictions are the series' own
    distance_share: float = 0.0  # the share of the squared error that distillation adds
    hidden_freedom: float = 0.0  # the effective number of the series' parameters that are no coefficients

    @property
    def is_held_out(self) -> bool:
        """Whether the final series itself made the predictions, at held-out runs. Otherwise they are the folds'."""
        return self.standard_error == 0

    def take(self, places: np.ndarray) -> "ValidationPredictions":
        """Return the predictions at these positions, with the same correction."""
        return self._replace(
            actual=self.actual[places],
            predicted=self.predicted[places],
            weights=self.weights[places],
            runs=self.runs[places],
        )

    @property
    def error(self) -> float:
        """The estimated root mean square error of the final series, or 0 if there are no runs."""
        return self.correction * root_mean_square(self.actual - self.predicted, self.weights) if len(self.runs) else 0.0
