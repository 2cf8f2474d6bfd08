"""From a member's errors in the folds to the error that its final fit can expect.

The folds mislead both ways. They have fewer points, and a point left out of a well-spread set lies in a hole.
On the other hand, few of their points lie in the corners and tails, where the error is largest.
"""

import math

import numpy as np

from .._fitters.gp.fitter import Tested

_TINY = 1e-250
_POINTS_AN_INPUT = 1.5
_USUAL_RANGE = 2.0  # of the folds' errors about their mean


def _typical(values: list[float]) -> float:
    return math.exp(np.mean(np.log(np.array(values) + _TINY)))


def process_factor(residuals: np.ndarray, folds: list[Tested]) -> float:
    """A process knows where it is unsure, though not by how much. Two corrections are blended, with powers that are
    empirical: its variance at fresh points over that at the folds' points; and the same with each residual taken
    relative to its own variance."""
    variances = np.concatenate([fold.variances for fold in folds]) + _TINY
    square, fresh = float(np.mean(residuals**2)) + _TINY, _typical([fold.fresh_variance for fold in folds])
    ratio = float(np.clip(fresh / variances.mean(), 0.01, 300))
    with np.errstate(over="ignore"):
        standardized = float(np.clip(np.mean(residuals**2 / variances) * fresh / square, ratio / 10, ratio * 10))
    chosen = 1.05 + 6 / len(residuals)  # the members that count are those that were lucky in the folds
    return chosen * math.sqrt(ratio**0.5 * standardized**0.7)


def _trust(points: int, inputs: int) -> float:
    """Learning from all points makes a member surer. With few points an input, most of that is overfitting."""
    return points**2 / (points**2 + (_POINTS_AN_INPUT * inputs) ** 2)


def progress_factor(folds: list[Tested], fresh_variance: float, points: int, inputs: int) -> float:
    progress = float(np.clip(fresh_variance / _typical([fold.fresh_variance for fold in folds]), 0.01, 4))
    return math.sqrt(max(progress, progress ** _trust(points, inputs)))


def search_factor(
    residuals: np.ndarray, folds: list[tuple[np.ndarray, float]], final_error: float, points: int, inputs: int
) -> float:
    """The search's own error figure flatters, but about equally in the folds and at the end.

    Each fold has its predictions and that figure. One that missed what the final search found counts for little.
    """
    own_errors = np.array([error for _, error in folds]) + _TINY
    usual = _typical(own_errors.tolist())
    factors = np.minimum(1.5, (final_error + _TINY) / np.maximum(usual, own_errors / _USUAL_RANGE))
    factors = np.clip(factors ** _trust(points, inputs), factors, 2 * factors)
    scaled = residuals * np.repeat(factors, [len(predicted) for predicted, _ in folds])
    return math.sqrt((float(np.sum(scaled**2)) + _TINY) / (float(np.sum(residuals**2)) + _TINY))
