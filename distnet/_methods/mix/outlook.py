"""From a member's errors in the folds to the error that its final fit can expect.

The folds mislead both ways. They have fewer points, and a point left out of a well-spread set lies in a hole.
On the other hand, few of their points lie in the corners and tails, where the error is largest.
"""

import math

import numpy as np

from ..dense.members import Tested

_TINY = 1e-250


def _typical(values: list[float]) -> float:
    return math.exp(np.mean(np.log(np.array(values) + _TINY)))


def process_factor(residuals: np.ndarray, folds: list[Tested], fresh_variance: float | None = None) -> float:
    """A process knows where it is unsure, though not by how much. Three estimates are blended: the residuals as they
    are; those times the ratio of its variance at fresh points to that at the folds' points; and its variance at fresh
    points times the residuals' ratio to their own variances."""
    variances = np.concatenate([fold.variances for fold in folds]) + _TINY
    square, fresh = float(np.mean(residuals**2)) + _TINY, _typical([fold.fresh_variance for fold in folds])
    ratio = float(np.clip(fresh / variances.mean(), 0.1, 10))
    with np.errstate(over="ignore"):
        standardized = float(np.clip(np.mean(residuals**2 / variances) * fresh / square, ratio / 10, ratio * 10))
    progress = 1.0 if fresh_variance is None else float(np.clip(fresh_variance / fresh, 0.01, 4))
    chosen = 1.05 + 6 / len(residuals)  # the members that count are those that were lucky in the folds
    return chosen * math.sqrt(ratio**0.25 * standardized**0.5 * progress)


def search_factor(own_errors: list[float], final_error: float) -> float:
    """The search's own error figure flatters, but about equally in the folds and at the end."""
    return min(1.5, (final_error + _TINY) / _typical(own_errors))
