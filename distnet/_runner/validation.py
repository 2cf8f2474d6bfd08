"""Trying a fitted series on the held-out points."""

import math
from functools import partial

import numpy as np

from .._answers.accuracy import ValidationPredictions, assess, assess_cross_validated, missed_factor
from .._answers.anova import stand_in
from .._answers.fit import Output
from .._answers.judging import with_errors
from .._design.method import Context, Fitted
from .._series.brackets import in_brackets
from .._store.design import HELD_OUT

_LEARNED_STANDARD_ERROR = 0.2  # what learned functions leave of the error lies mostly past the outermost points


def _held_out(context: Context, fitted: Fitted, output: int) -> tuple[ValidationPredictions, float]:
    """Predictions start from the user's units, as the user's will. Also the factor by which they miss the error."""
    store, inputs, (series, _, change, *_) = context.store, context.inputs, fitted
    actual = store.samples.values(HELD_OUT, context.design.held_out, output)
    good = np.flatnonzero(np.isfinite(actual))
    parts = []
    for numbers in np.array_split(good, len(good) * inputs.dim // (1 << 20) + 1):
        unit = store.unit_points(HELD_OUT, numbers)
        weights, points = store.lean.weights(unit), inputs.to_physical(unit)
        weights = weights * ~in_brackets(series, inputs, points)
        predicted = series.values(inputs, points) if fitted.held_out is None else fitted.held_out[numbers]
        parts.append([weights, predicted, *([] if change is None else [change.values(inputs, points)])])
    weights, predicted, *changes = np.hstack(parts)
    missed = (
        missed_factor(stand_in(change, inputs) or change, changes[0], weights)
        if change is not None and len(good)
        else 1.0
    )
    return ValidationPredictions(
        actual[good], predicted, weights, math.sqrt(missed), places=-1 - good, by_series=True
    ), missed


def trial_of(context: Context, fitted: Fitted, output: int) -> ValidationPredictions:
    return fitted.validation or _held_out(context, fitted, output)[0]


def points_at(context: Context, places: np.ndarray) -> np.ndarray:
    """In the user's units. Places count through the nets, and down from -1 through the held-out points."""
    starts, unit = np.cumsum((0, *context.design.net_sizes)), np.empty((len(places), context.inputs.dim))
    streams = np.where(places < 0, HELD_OUT, np.searchsorted(starts, places, "right") - 1)
    numbers = np.where(places < 0, -1 - places, places - starts[streams])
    for stream in np.unique(streams).tolist():
        unit[streams == stream] = context.store.unit_points(stream, numbers[streams == stream])
    return context.inputs.to_physical(unit)


def validate(context: Context, fitted: Fitted, column: int, name: str) -> Output:
    moments = stand_in(fitted.series, context.inputs)
    if validation := fitted.validation:
        accuracy = assess_cross_validated(moments or fitted.series, validation)
    else:
        validation, missed = _held_out(context, fitted, column)
        standard_error = _LEARNED_STANDARD_ERROR * (fitted.series.basis == "learned")
        accuracy = assess(moments or fitted.series, *validation[:3], missed, fitted.residual, standard_error)
    output = Output(name, fitted.series, accuracy, stand_in=moments)
    return with_errors(output, context.inputs, validation, partial(points_at, context), fitted.history, fitted.totals)


def with_error_map(context: Context, output: Output, column: int) -> Output:
    """For a series that a format-1 store holds without one."""
    validation = _held_out(context, Fitted(output.series), column)[0]
    return with_errors(output, context.inputs, validation, partial(points_at, context))
