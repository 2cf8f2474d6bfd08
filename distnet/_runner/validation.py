"""Trying a fitted series on the held-out points."""

import math

import numpy as np

from .._answers.accuracy import Accuracy, Trial, assess, assess_trial, missed_factor
from .._methods.method import Context, Fitted
from .._store.design import HELD_OUT


def _held_out(context: Context, fitted: Fitted, output: int) -> tuple[Trial, float]:
    """Predictions start from the user's units, as the user's will. Also the factor by which they miss the error."""
    store, inputs, (series, _, change, *_) = context.store, context.inputs, fitted
    actual = store.samples.values(HELD_OUT, context.design.held_out, output)
    good = np.flatnonzero(np.isfinite(actual))
    parts = []
    for numbers in np.array_split(good, len(good) * inputs.dim // (1 << 20) + 1):
        unit = store.unit_points(HELD_OUT, numbers)
        weights, points = store.lean.weights(unit), inputs.to_physical(unit)
        parts.append([weights, *(each.values(inputs, points) for each in (series, change) if each is not None)])
    weights, predicted, *changes = np.hstack(parts)
    missed = missed_factor(change, changes[0], weights) if change is not None and len(good) else 1.0
    return Trial(actual[good], predicted, weights, math.sqrt(missed), places=-1 - good), missed


def trial_of(context: Context, fitted: Fitted, output: int) -> Trial:
    return fitted.trial or _held_out(context, fitted, output)[0]


def validate(context: Context, fitted: Fitted, output: int) -> Accuracy:
    if fitted.trial is not None:
        return assess_trial(fitted.series, fitted.trial)
    trial, missed = _held_out(context, fitted, output)
    return assess(fitted.series, trial.actual, trial.predicted, trial.weights, missed, fitted.residual)
