"""Stacking: the weighted sum of candidates that has the least error in the folds (Breiman 1996)."""

from collections.abc import Sequence

import numpy as np

from .._data.folds import root_mean_square
from .._kernels.one_thread import one_thread
from .cross_validation import Score

_FAR_BEHIND = 2.0
_LIKE_THE_FOLDS = 4.0  # what a correction has above this lies in tails, where errors do not cancel as in the folds


def stacking_weights(residuals: np.ndarray) -> np.ndarray:
    """Weights that add up to 1, are not negative, and give ``(points, candidates)`` residuals the least squares."""
    from scipy.optimize import nnls  # slow to load

    sizes = np.sqrt(np.mean(residuals**2, axis=0))
    if sizes.min() == 0:
        return np.eye(len(sizes))[np.argmin(sizes)]
    # A small ridge keeps few points from choosing between candidates that are about as good.
    scaled, count = residuals / sizes, len(residuals)
    matrix = np.vstack([scaled, np.sqrt(2) * np.eye(len(sizes)), np.sqrt(count) * sizes.min() / sizes])
    with one_thread():
        weights = nnls(matrix, np.append(np.zeros(len(matrix) - 1), 1.0))[0] / sizes
    weights[weights < 0.02 * weights.sum()] = 0
    return weights / weights.sum()


def _noise_share(scores: Sequence[Score]) -> float:
    """Of the squared error: the least that any candidate sees."""
    shares = [[fold.noise_share for fold in score.folds if fold.noise_share is not None] for score in scores]
    return min((float(np.mean(own)) for own in shares if own), default=0.0)


def _correction(score: Score, scores: Sequence[Score]) -> float:
    """A series is blind to the tails. It is no safer there than a process that sees them, and that fits far better."""
    best = min(scores, key=lambda each: each.error)
    is_behind = score.candidate.fitted and best.candidate.extrapolates and score.error > _FAR_BEHIND * best.error
    return max(score.correction, best.correction) if is_behind else score.correction


def stack(scores: Sequence[Score], noisy: bool = False) -> tuple[dict[str, float], np.ndarray]:
    """The weights above 0, by name, and the sizes of the sum's residuals."""
    if not scores:
        return {}, np.empty(0)
    residuals = np.column_stack([each.residuals for each in scores])
    # Noise is the same for every candidate and every fit, and no correction may make one look better on it.
    corrections = np.array([_correction(each, scores) for each in scores]) ** (0 if noisy else 1 - _noise_share(scores))
    unseen, point_weights = np.maximum(corrections - _LIKE_THE_FOLDS, 0), scores[0].weights
    seen = residuals * (corrections - unseen) * np.sqrt(point_weights)[:, None]
    unseen *= [root_mean_square(each.residuals, point_weights) for each in scores]
    apart = np.diag(unseen * np.sqrt(point_weights.sum()))[unseen > 0]
    weights = stacking_weights(np.vstack([seen, apart]))
    named = {each.candidate.name: own for each, own in zip(scores, weights.tolist(), strict=True) if own}
    return named, np.hypot(np.sum(residuals * weights, axis=1), np.hypot.reduce(unseen * weights))
