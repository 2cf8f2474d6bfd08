"""Corrections of the cross-validation error, to the error that the fit to all runs can expect.

The folds mislead both ways. They have fewer points, and a point left out of a well-spread set lies in a hole.
On the other hand, few of their points lie in the corners and tails, where the error is largest.

Each function returns a factor for the root mean square residual of the folds. *Fresh* points are drawn from the
inputs' distribution, and have no runs. The formulas and their constants are heuristics that were chosen by trial.
"""

import math
from collections.abc import Sequence

import numpy as np

from .candidate import FoldPredictions

_TINY = 1e-250  # keeps a divisor, or the argument of a logarithm, above 0
# At so many points for each input, half of a fit's apparent progress is believed. With fewer, it is mostly overfitting.
_POINTS_AN_INPUT = 1.5
# A fold with more than so many times the folds' typical error is taken to have missed something.
_USUAL_RANGE = 2.0
_MOST_GROWTH = 1.5  # the largest factor by which a final search's own error may raise that of a fold


def _geometric_mean(values: Sequence[float]) -> float:
    return math.exp(np.mean(np.log(np.array(values) + _TINY)))


def process_correction(residuals: np.ndarray, variances: np.ndarray, fresh_variances: Sequence[float]) -> float:
    """Return the factor from a Gaussian process's error at the folds' points to its error over all inputs.

    A process knows where it is unsure, though not by how much. Two ratios of variances are blended, with empirical
    powers: its variance at fresh points over that at the folds' points, and the same with each residual taken
    relative to its own variance.

    `residuals` and the predicted `variances` have shape ``(runs,)``. `fresh_variances` has each fold's mean.
    """
    variances = variances + _TINY
    mean_square = float(np.mean(residuals**2)) + _TINY
    fresh_variance = _geometric_mean(fresh_variances)
    ratio = float(np.clip(fresh_variance / variances.mean(), 0.01, 300))
    with np.errstate(over="ignore"):
        standardized_ratio = np.mean(residuals**2 / variances) * fresh_variance / mean_square
        standardized_ratio = float(np.clip(standardized_ratio, ratio / 10, ratio * 10))
    selection_bias = 1.05 + 6 / len(residuals)  # the candidates that count are those that were lucky in the folds
    return selection_bias * math.sqrt(ratio**0.5 * standardized_ratio**0.7)


def _trust(points: int, inputs: int) -> float:
    """Return the share, from 0 to 1, of a fit's apparent progress from the folds to all points that is believed."""
    return points**2 / (points**2 + (_POINTS_AN_INPUT * inputs) ** 2)


def least_correction(groups: int, inputs: int) -> float:
    """Return a lower bound for any correction, where the runs fall into so many groups of alike ones.

    A fit takes each run of a group for new evidence, so that it grows sure of what a few groups cannot show.
    """
    return math.sqrt(1 - _trust(groups, inputs))


def progress_correction(fold_variances: Sequence[float], variance: float, points: int, inputs: int) -> float:
    """Return the factor by which a Gaussian process's error changes as it learns its hyperparameters from all runs.

    It compares the mean variance at fresh points under each fold's hyperparameters with that under the final ones.
    A rise counts in full, and a fall as far as it is trusted.
    """
    progress = float(np.clip(variance / _geometric_mean(fold_variances), 0.01, 4))
    return math.sqrt(max(progress, progress ** _trust(points, inputs)))


def search_correction(
    residuals: np.ndarray, folds: Sequence[FoldPredictions], final_error: float, points: int, inputs: int
) -> float:
    """Return the factor from a sparse search's error in the folds to the error of its fit to all runs.

    The search's estimate of its own error flatters, but about equally in the folds, which have it as their `details`,
    and in `final_error`. So their ratio scales each fold's residuals. A fold that missed what the final search found
    counts for little.
    """
    fold_errors = [fold.details for fold in folds]
    reference_errors = np.maximum(_geometric_mean(fold_errors), np.array(fold_errors) / _USUAL_RANGE)
    factors = np.minimum(_MOST_GROWTH, (final_error + _TINY) / reference_errors)
    factors = np.clip(factors ** _trust(points, inputs), factors, 2 * factors)
    scaled = residuals * np.repeat(factors, [len(fold.values) for fold in folds])
    return math.sqrt((float(np.sum(scaled**2)) + _TINY) / (float(np.sum(residuals**2)) + _TINY))
