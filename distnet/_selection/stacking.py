"""Stacking: the weighted sum of candidates that has the least error in the folds (Breiman 1996).

For the residuals ``r[:, k]`` of candidate ``k`` in cross-validation, the weights solve::

    minimize |sum_k w[k] c[k] r[:, k]|^2,  subject to  w >= 0  and  sum_k w[k] = 1

The *correction* ``c[k]`` takes a candidate's error in the folds to that of its fit to all runs. A small ridge penalty
is added. A `Score` holds one candidate's residuals and its correction.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.folds import root_mean_square
from .._kernels.one_thread import one_thread
from .cross_validation import Score

# Unless a comment derives it, each number below was chosen by trial.

# A series lags behind a process if it has so many times its error in the folds.
_FAR_BEHIND = 2.0
# What a correction has above this factor lies in tails, where errors do not cancel as they do in the folds.
_LIKE_THE_FOLDS = 4.0
# A candidate with a smaller weight is not worth training.
_LEAST_WEIGHT = 0.02


class Stacked(NamedTuple):
    """The weights of a stack, and the size of its residuals."""

    weights: dict[str, float]  # those above 0, by the candidate's name
    residual_sizes: np.ndarray  # of the sum, by tested run


def stacking_weights(residuals: np.ndarray) -> np.ndarray:
    """Return the weights that give the sum of ``(points, candidates)`` residuals the least squares.

    They add up to 1, and none is negative. Non-negative least squares finds them up to a factor, if one more row
    asks for a sum of 1.
    """
    from scipy.optimize import nnls  # slow to load

    points, candidates = residuals.shape
    errors = np.sqrt(np.mean(residuals**2, axis=0))
    if errors.min() == 0:
        return np.eye(candidates)[np.argmin(errors)]
    # A small ridge keeps few points from choosing between candidates that are about as good.
    ridge = np.sqrt(2) * np.eye(candidates)
    sum_row = np.sqrt(points) * errors.min() / errors
    matrix = np.vstack([residuals / errors, ridge, sum_row])
    targets = np.append(np.zeros(points + candidates), 1.0)
    with one_thread():
        solution, _ = nnls(matrix, targets)
    weights = solution / errors
    weights[weights < _LEAST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()


def _noise_share(scores: Sequence[Score]) -> float:
    """Return the least share of its squared error that any candidate takes for noise."""
    mean_shares = []
    for score in scores:
        shares = [fold.noise_share for fold in score.folds if fold.noise_share is not None]
        if shares:
            mean_shares.append(float(np.mean(shares)))
    return min(mean_shares, default=0.0)


def _correction(score: Score, best: Score) -> float:
    """Return the factor from a candidate's error in the folds to that of its final fit.

    A series cannot see its error in the tails. It is no safer there than a process that does, and that fits far better.
    """
    is_behind = score.candidate.fitted and best.candidate.extrapolates and score.error > _FAR_BEHIND * best.error
    return max(score.correction, best.correction) if is_behind else score.correction


def stack(scores: Sequence[Score], is_noisy: bool = False) -> Stacked:
    """Weigh the candidates by their residuals in the folds, each corrected to the size that its final fit will have."""
    if not scores:
        return Stacked({}, np.empty(0))
    residuals = np.column_stack([score.residuals for score in scores])
    point_weights = scores[0].weights
    best = min(scores, key=lambda score: score.error)
    # Noise is the same for every candidate and every fit, and no correction may make one look better on it.
    correctable_share = 0 if is_noisy else 1 - _noise_share(scores)
    corrections = np.array([_correction(score, best) for score in scores]) ** correctable_share

    tail_corrections = np.maximum(corrections - _LIKE_THE_FOLDS, 0)
    fold_rows = residuals * (corrections - tail_corrections) * np.sqrt(point_weights)[:, None]
    # Each error in the tails gets a row of its own, so that no other candidate's can cancel it.
    tail_errors = tail_corrections * [root_mean_square(score.residuals, point_weights) for score in scores]
    tail_rows = np.diag(tail_errors * np.sqrt(point_weights.sum()))[tail_errors > 0]
    weights = stacking_weights(np.vstack([fold_rows, tail_rows]))

    by_name = {score.candidate.name: weight for score, weight in zip(scores, weights.tolist(), strict=True) if weight}
    return Stacked(by_name, np.hypot(np.sum(residuals * weights, axis=1), np.hypot.reduce(tail_errors * weights)))
