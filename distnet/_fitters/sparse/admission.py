"""Which terms are worth their noise?

A term's score ``z`` is its coefficient in standard errors. How large it must be depends on how many
like it are noise: few of those whose neighbours are all large, nearly all of those with none. So terms
are ranked by a prediction from their neighbours, and each class of that ranking gets the threshold
that minimises an unbiased estimate of the error.
"""

import math
from collections.abc import Callable

import numpy as np

SHORTLIST = 1.6  # smaller scores are not looked at
_STEP, _STEPS = 0.25, 22  # the grid of thresholds
_MAX_CLASSES = 24
_PRICE = 2.3  # of a degree of freedom: 2 for fixed terms, and more since these were chosen by the same data
_CLEAR = 8.0  # no neighbour is needed to believe this score


def plausibility(
    features_of: Callable[[np.ndarray], np.ndarray], scores: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A linear prediction of scores from ``(features, terms)``, fitted to some of the doubtful terms, by row."""
    doubtful = np.flatnonzero(scores < _CLEAR)
    sample = doubtful[:: len(doubtful) // 8192 + 1]
    known = np.asfortranarray(features_of(sample))
    if len(doubtful) < 20 * len(known):
        return lambda features: features[1] + features[0]
    centred = known - known.mean(axis=1, keepdims=True)
    gram = np.einsum("it,jt->ij", centred, centred) + np.eye(len(known))
    weights = np.linalg.solve(gram, np.einsum("it,t->i", centred, np.minimum(scores[sample], 5)))
    return lambda features: np.einsum("it,i->t", features, weights)


def _classes(plausible: np.ndarray, count: int) -> np.ndarray:
    """Classes grow down the ranking, where one is much like the next. Equals are ranked in their order."""
    ranks = np.empty(len(plausible))
    ranks[np.argsort(-plausible, kind="stable")] = np.arange(len(plausible))
    return (np.sqrt(ranks / len(plausible)) * count).astype(np.int64)


def thresholds(scores: np.ndarray, plausible: np.ndarray) -> np.ndarray:
    """For each term, the score from which its class is admitted."""
    count = min(_MAX_CLASSES, int(math.sqrt(len(scores) / 30)) + 1)
    classes = _classes(plausible, count)
    steps = np.clip((scores - SHORTLIST) / _STEP, 0, _STEPS).astype(np.int64)
    cells, shape = classes * (_STEPS + 1) + steps, (count, _STEPS + 1)
    numbers = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
    gains = np.bincount(cells, np.minimum(scores, _CLEAR) ** 2 - _PRICE, math.prod(shape)).reshape(shape)
    edges = SHORTLIST + _STEP * np.arange(_STEPS + 1)
    # Stein's estimate for a hard threshold charges for the density of scores at the threshold.
    below = np.column_stack([numbers[:, 0] * math.exp(SHORTLIST * _STEP), numbers[:, :-1]])
    near = (numbers + below) / 2
    charge = _PRICE * edges * (near + np.sqrt(near) / 2) / _STEP
    net_gains = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1] - charge
    return edges[np.argmax(net_gains, axis=1)][classes]
