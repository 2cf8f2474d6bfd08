"""Fitting points that distnet did not choose."""

import numpy as np

from .._answers.accuracy import ValidationPredictions
from .._data.folds import Rows, dense_rows
from .._data.sample import ArraySample, Workspace
from .._design.method import Fitted
from .._fitters.piecewise.refinement import fit_learned
from .._fitters.sparse.race import fit_sparse
from .._problem.inputs import Inputs
from .._series.brackets import in_brackets
from .fitting import fit_mix

_CROSS_VALIDATED = 20_000  # rows; among more, a few can be spared for the error figure
_MOST_HELD_OUT = 1 << 14


def _keys(points: np.ndarray, seed: int) -> np.ndarray:
    keys = np.full(len(points), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
    for column in points.T:
        keys = (keys ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
        keys ^= keys >> np.uint64(32)
    return keys


def shuffled(points: np.ndarray, seed: int) -> np.ndarray:
    return np.argsort(_keys(points, seed), kind="stable")


def merge_repeats(points: np.ndarray, values: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point once, with its mean value and one of its rows, in an order that only the points and the seed decide.

    A repeat left in the data would predict its twin perfectly, and flatter the error.
    """
    keys = _keys(points, seed)
    order = np.lexsort((values, keys))
    starts = np.flatnonzero(np.append(True, keys[order][1:] != keys[order][:-1]))
    counts, ordered = np.diff(np.append(starts, len(keys))), values[order]
    shifts = np.add.reduceat(ordered - np.repeat(ordered[starts], counts), starts) / counts
    return points[order[starts]], ordered[starts] + shifts, order[starts]


def fit_table(
    inputs: Inputs,
    points: np.ndarray,
    values: np.ndarray,
    most_degrees: np.ndarray,
    space: Workspace,
    seed: int,
    beside: float = 0.0,
    learn: bool = True,
) -> Fitted:
    """For the results of `merge_repeats`. The fit comes with its validation."""
    count = len(values)
    if count <= _CROSS_VALIDATED:
        rows = Rows(points, values, np.ones(count), np.arange(count))
        sample, dense = ArraySample(inputs, points, values, most_degrees), dense_rows(count, inputs.dim) > 0
        return fit_mix(sample, rows, space, "polynomial", seed, dense=dense, learn=learn, beside=beside)
    kept = count - min(count // 16, _MOST_HELD_OUT)
    fitted = (fit_learned if learn else fit_sparse)(
        ArraySample(inputs, points[:kept], values[:kept], most_degrees), space
    )
    predicted, outside = fitted.series.values(inputs, points[kept:]), ~in_brackets(fitted.series, inputs, points[kept:])
    return fitted._replace(
        validation=ValidationPredictions(values[kept:], predicted, 1.0 * outside, places=np.arange(kept, count))
    )
