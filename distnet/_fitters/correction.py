"""Corrections of the cross-validation error, to the error that the fit to all runs can expect.

The folds mislead both ways. They have fewer points, and a point left out of a well-spread set lies in a hole.
On the other hand, few of their points lie in the corners and tails, where the error is largest.
"""

import math
from collections.abc import Sequence

import numpy as np

from .candidate import FoldPredictions

_TINY = 1e-250
_POINTS_AN_INPUT = 1.5  # without it, 40 runs of 60 inputs claim 0.6 of their error, and not 0.85
_USUAL_RANGE = 2.0  # of the folds' errors about their mean; without it, 1.5% of the intervals miss


def _typical(values: Sequence[float]) -> float:
    return math.exp(np.mean(np.log(np.array(values) + _TINY)))


def process_correction(residuals: np.ndarray, variances: np.ndarray, fresh_variances: Sequence[float]) -> float:
    """A process knows where it is unsure, though not by how much. Two corrections are blended, with powers that are
    empirical: its variance at fresh points over that at the folds' points; and the same with each residual taken
    relative to its own variance."""
    variances, square, fresh = variances + _TINY, float(np.mean(residuals**2)) + _TINY, _typical(fresh_variances)
    ratio = float(np.clip(fresh / variances.mean(), 0.01, 300))
    with np.errstate(over="ignore"):
        standardized = float(np.clip(np.mean(residuals**2 / variances) * fresh / square, ratio / 10, ratio * 10))
    chosen = 1.05 + 6 / len(residuals)  # the candidates that count are those that were lucky in the folds
    return chosen * math.sqrt(ratio**0.5 * standardized**0.7)


def _trust(points: int, inputs: int) -> float:
    """Learning from all points makes a fit surer. With few points an input, most of that is overfitting."""
    return points**2 / (points**2 + (_POINTS_AN_INPUT * inputs) ** 2)


def least_correction(groups: int, inputs: int) -> float:
    """A fit takes each run of a group for new evidence, so that it grows sure of what a few groups cannot show."""
    return math.sqrt(1 - _trust(groups, inputs))


def progress_correction(fold_variances: Sequence[float], variance: float, points: int, inputs: int) -> float:
    """From a process's variance at fresh points, with the hyperparameters of each fold and with the final ones."""
    progress = float(np.clip(variance / _typical(fold_variances), 0.01, 4))
    return math.sqrt(max(progress, progress ** _trust(points, inputs)))


def search_correction(
    residuals: np.ndarray, folds: Sequence[FoldPredictions], final_error: float, points: int, inputs: int
) -> float:
    """The search's own error figure flatters, but about equally in the folds and at the end.

    A fold that missed what the final search found counts for little.
    """
    own_errors = [fold.details for fold in folds]
    usual = np.maximum(_typical(own_errors), np.array(own_errors) / _USUAL_RANGE)
    factors = np.minimum(1.5, (final_error + _TINY) / usual)
    factors = np.clip(factors ** _trust(points, inputs), factors, 2 * factors)
    scaled = residuals * np.repeat(factors, [len(fold.values) for fold in folds])
    return math.sqrt((float(np.sum(scaled**2)) + _TINY) / (float(np.sum(residuals**2)) + _TINY))
