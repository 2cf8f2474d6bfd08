"""From the selected series to an output that knows its error, by held-out runs or by cross-validation."""

import math
from typing import NamedTuple

import numpy as np

from .._answers.accuracy import assess, assess_cross_validated, missed_factor
from .._answers.anova import stand_in
from .._answers.fit import Output
from .._answers.judging import with_errors
from .._answers.selection import Selection
from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions
from .._fitters.candidate import Fitted, Processes
from .._series.brackets import in_brackets

_LEARNED_STANDARD_ERROR = 0.2  # what learned functions leave of the error lies mostly past the outermost points


class Selected(NamedTuple):
    fitted: Fitted
    validation: ValidationPredictions | None = None  # None where runs are held out
    selection: Selection | None = None
    processes: Processes | None = None


def on_held_out(fitted: Fitted, dataset: Dataset) -> ValidationPredictions:
    """Predictions start from the user's units, as the user's will."""
    inputs, series, change, first = dataset.inputs, fitted.series, fitted.last_change, dataset.starts[-2]
    assert dataset.held_out
    actual = dataset.held_out.values(0, dataset.held_out.size)[:, 0]
    good, parts = np.flatnonzero(np.isfinite(actual)), []
    for numbers in np.array_split(good, len(good) * inputs.dim // (1 << 20) + 1):
        points = dataset.points(first + numbers)
        weights = dataset.weights(first + numbers) * ~in_brackets(series, inputs, points)
        predicted = series.values(inputs, points) if fitted.held_out is None else fitted.held_out[numbers]
        parts.append([weights, predicted, *([] if change is None else [change.values(inputs, points)])])
    weights, predicted, *changes = np.hstack(parts)
    missed = missed_factor(stand_in(change, inputs) or change, changes[0], weights) if change and len(good) else 1.0
    return ValidationPredictions(actual[good], predicted, weights, first + good, math.sqrt(missed))


def validated(name: str, selected: Selected, dataset: Dataset) -> Output:
    inputs = dataset.inputs
    fitted = selected.fitted._replace(series=selected.fitted.series.without(inputs.fixed))
    series, moments = fitted.series, stand_in(fitted.series, inputs)
    if validation := selected.validation:
        accuracy = assess_cross_validated(moments or series, validation)
    else:
        validation = on_held_out(fitted, dataset)
        spread = _LEARNED_STANDARD_ERROR if series.basis == "learned" else 0.0
        accuracy = assess(moments or series, *validation[:3], validation.correction**2, fitted.residual, spread)
    selections = (selected.selection,) if selected.selection else ()
    output = Output(name, series, accuracy, None, (), moments, selections, (selected.processes,))
    return with_errors(output, inputs, validation, dataset.points, fitted.history, fitted.totals)
