"""Thresholds that decide which terms gain more than the noise that they add.

A term's score ``z`` is its coefficient in standard errors. How large it must be depends on how many like it are
noise: few of those whose neighbours are all large, nearly all of those with none. So terms are ranked by a
prediction
from their neighbours, and each class of that ranking gets the hard threshold that minimises Stein's unbiased risk
estimate (SURE), with a surcharge for having chosen the terms.

The threshold ``t`` of a class maximises::

    sum over z >= t of (z^2 - price)  -  price * t * (density of the scores at t)

A term's *neighbours* are the terms that are one step simpler, such as one degree lower in one input. The constants
were chosen by trial.
"""

import math
from collections.abc import Callable

import numpy as np

SHORTLIST = 1.6  # the lowest threshold, in standard errors; smaller scores are not looked at
_STEP = 0.25  # standard errors between the thresholds that are tried
_STEPS = 22  # of those above the lowest, so that the highest is 7.1
_MAX_CLASSES = 24  # each needs enough terms to estimate a threshold from
_PRICE = 2.3  # of a degree of freedom: 2 for fixed terms, and more since these were chosen by the same data
_CLEAR = 8.0  # standard errors; no neighbour is needed to believe this score
_MOST_SAMPLED = 8192  # terms to which the prediction is fitted, which bounds its cost
_TERMS_PER_FEATURE = 20  # with fewer, a regression would be noisier than a fixed rule
_SCORE_CAP = 5  # standard errors; it keeps a few large scores from steering the regression


def plausibility(
    features_of: Callable[[np.ndarray], np.ndarray], scores: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a linear prediction of the scores, and return it as a function of ``(features, terms)``.

    `features_of` gives those features for some rows of `scores`. Only doubtful terms are fitted. If they are few, the
    prediction is the sum of the first two features: the mean and the least size of the next simpler neighbours.
    """
    doubtful = np.flatnonzero(scores < _CLEAR)
    sample = doubtful[:: len(doubtful) // _MOST_SAMPLED + 1]
    sampled_features = np.asfortranarray(features_of(sample))
    feature_count = len(sampled_features)
    if len(doubtful) < _TERMS_PER_FEATURE * feature_count:
        return lambda features: features[1] + features[0]
    centred = sampled_features - sampled_features.mean(axis=1, keepdims=True)
    gram = np.einsum("it,jt->ij", centred, centred) + np.eye(feature_count)
    moments = np.einsum("it,t->i", centred, np.minimum(scores[sample], _SCORE_CAP))
    weights = np.linalg.solve(gram, moments)
    return lambda features: np.einsum("it,i->t", features, weights)


def _classes(plausible: np.ndarray, count: int) -> np.ndarray:
    """Put each term in one of `count` classes, from the most plausible on. Equals are ranked in their order.

    Classes grow down the ranking, where one term is much like the next.
    """
    ranks = np.empty(len(plausible))
    ranks[np.argsort(-plausible, kind="stable")] = np.arange(len(plausible))
    return (np.sqrt(ranks / len(plausible)) * count).astype(np.int64)


def thresholds(scores: np.ndarray, plausible: np.ndarray) -> np.ndarray:
    """Return for each term the score from which its class is admitted. All three have shape ``(terms,)``."""
    class_count = min(_MAX_CLASSES, int(math.sqrt(len(scores) / 30)) + 1)
    classes = _classes(plausible, class_count)

    # Histograms over (class, score): the number of terms, and what admitting them gains.
    bins = np.clip((scores - SHORTLIST) / _STEP, 0, _STEPS).astype(np.int64)
    cells = classes * (_STEPS + 1) + bins
    shape = (class_count, _STEPS + 1)
    counts = np.bincount(cells, minlength=math.prod(shape)).reshape(shape)
    gains = np.bincount(cells, np.minimum(scores, _CLEAR) ** 2 - _PRICE, math.prod(shape)).reshape(shape)

    # Stein's estimate for a hard threshold charges for the density of scores at the threshold. The count below the
    # lowest one is extrapolated as for normal noise.
    lower_edges = SHORTLIST + _STEP * np.arange(_STEPS + 1)
    counts_below = np.column_stack([counts[:, 0] * math.exp(SHORTLIST * _STEP), counts[:, :-1]])
    counts_at_edge = (counts + counts_below) / 2
    charges = _PRICE * lower_edges * (counts_at_edge + np.sqrt(counts_at_edge) / 2) / _STEP
    net_gains = np.cumsum(gains[:, ::-1], axis=1)[:, ::-1] - charges
    return lower_edges[np.argmax(net_gains, axis=1)][classes]
