"""From a series and its validation predictions to an output that knows its errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._data.folds import ValidationPredictions
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .accuracy import with_brackets
from .error_map import MOST_RUNS, Tests, map_errors
from .fit import Output, deviation_of

PointsAt = Callable[[np.ndarray], np.ndarray]  # from runs to points in the user's units


def mapped_runs(inputs: Inputs) -> slice:
    return slice(min(MOST_RUNS, (1 << 22) // inputs.dim))


def rough_totals(terms: Terms, coefficients: np.ndarray, dim: int) -> np.ndarray:
    """Total indices, as if the inputs were independent. ``coefficients`` may have a column for each component."""
    varying = np.abs(coefficients).reshape(terms.size, -1) * terms.varying[:, None]
    squares = np.sum((varying / (varying.max(initial=0) or 1.0)) ** 2, axis=1)
    return np.bincount(terms.inputs, np.repeat(squares, terms.lengths), dim) / (squares.sum() or 1.0)


def with_errors(
    output: Output,
    inputs: Inputs,
    validation: ValidationPredictions,
    points_at: PointsAt,
    history: Sequence[tuple[int, float]] = (),
    totals: np.ndarray | None = None,
) -> Output:
    """``history`` has the root mean square errors of fits to fewer runs."""
    rows, series = mapped_runs(inputs), output.series
    if not len(validation.actual):
        return output
    points, actual = points_at(validation.runs[rows]), validation.actual[rows]
    predicted = series.values(inputs, points) if validation.standard_error else validation.predicted[rows]
    errors = np.abs(actual - validation.predicted[rows])
    errors = errors * (validation.weights[rows] > 0)
    if validation.standard_error:
        # Folds stand in for the series. What it lost in distillation lies mostly in the tails; the rest shows here.
        # A factor above 1 stands for those tails too.
        factor = min(1.0, validation.correction * (1 - validation.distance_share) ** 0.5)
        errors = np.maximum(errors * factor, np.abs(actual - predicted))
    tests, deviation = Tests(points, predicted, errors[:, None], validation.weights[rows]), deviation_of(output)
    totals = rough_totals(series.terms, series.coefficients, inputs.dim) if totals is None else totals
    found = map_errors(inputs, tests, totals, deviation)
    earlier = tuple((runs, error / deviation) for runs, error in history if 0 < error < 1e6 * deviation)
    accuracy = with_brackets(output.accuracy, series, output.moments)
    return replace(output, accuracy=accuracy, error_map=found, history=earlier)
