"""One round of stepwise selection, in which present and proposed terms compete on equal footing for a place.

A term's *score* is the size of the coefficient that it would get if it alone were refitted, in standard errors::

    score = |coefficient + inflation * correlation with the residual| / (error / sqrt(points))

A proposed term has the coefficient 0, and the *inflation* undoes the shrinking of the residual by the fit. A term
gets a place if its score reaches a threshold, which is lower where its simpler *neighbours* are large (`admission`).
Its *margin* is the ratio of the two. The result is a *draft*: terms with first coefficients and ridge penalties.
"""

import math

import numpy as np

from ..._kernels.term_table import Neighbours, first_occurrences
from ..._kernels.terms import Terms, concatenate
from .admission import SHORTLIST, plausibility, thresholds
from .space import Draft, Measured, Space

_CACHED_TERMS = 1 << 13  # whose features are held at one time, which bounds the memory
_FIRST_GUESS = 0.7  # a new term's coefficient over its correlation; damped, since new terms overlap


def _predicted_scores(space: Space, neighbours: Neighbours, terms: Terms, scores: np.ndarray) -> np.ndarray:
    """Predict each term's score, up to a constant, from the sizes of its neighbours and its number of inputs."""

    def features_of(batch: Terms) -> np.ndarray:
        variants = np.array([*space.simpler_values(batch.values), np.zeros_like(batch.values)])
        sizes = neighbours.sizes(batch, variants)  # the mean and the least of each kind, in turns
        has_all_of_kind = sizes[1::2] > 0
        return np.vstack([sizes, has_all_of_kind, batch.lengths == 1, batch.lengths])

    if terms.size <= _CACHED_TERMS:
        features = features_of(terms)
        predict = plausibility(lambda rows: features[:, rows], scores)
        return predict(features)
    predict = plausibility(lambda rows: features_of(terms.take(rows)), scores)
    batches = (terms.stretch(start, start + _CACHED_TERMS) for start in range(0, terms.size, _CACHED_TERMS))
    return np.concatenate([predict(features_of(batch)) for batch in batches])


def _margins(space: Space, neighbours: Neighbours, terms: Terms, scores: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Return each term's score over its threshold. A term on trial, which has a prior, gets at least 1."""
    margins = 1.0 * (priors > 0)
    is_shortlisted = scores >= SHORTLIST
    shortlist = terms if is_shortlisted.all() else terms.take(np.flatnonzero(is_shortlisted))
    shortlist_scores = scores[is_shortlisted]
    predicted = _predicted_scores(space, neighbours, shortlist, shortlist_scores)
    ratios = shortlist_scores / thresholds(shortlist_scores, predicted)
    margins[is_shortlisted] = np.maximum(margins[is_shortlisted], ratios)
    return margins


def _admitted(margins: np.ndarray, most: int) -> np.ndarray:
    """List in order the rows with a margin of at least 1, or the `most` of them with the largest margins."""
    rows = np.flatnonzero(margins >= 1)
    if len(rows) > most:
        rows = np.sort(rows[np.argsort(-margins[rows], kind="stable")[:most]])
    return rows


def revise(space: Space, fit: Measured, widely: bool) -> Draft:
    """Admit and drop terms, and return a draft whose coefficients have yet to be solved for.

    `fit` is what the space measured last. With `widely`, terms far from the present ones are considered too.
    """
    draft = fit.draft
    present_count = draft.terms.size
    standard_error = fit.error / math.sqrt(fit.count)

    # A free coefficient is what a term would get if it alone were refitted without a penalty. That is comparable
    # inside and outside the series.
    present_free = draft.coefficients + fit.inflation * fit.correlations
    present_scores = np.abs(present_free) / standard_error
    proposals = space.propose(fit, present_scores, SHORTLIST * standard_error / fit.inflation, widely)

    terms = concatenate([draft.terms, proposals.terms])
    free = np.concatenate([present_free, fit.inflation * proposals.correlations])
    noise = np.concatenate([np.ones(present_count), proposals.noise])
    priors = np.concatenate([np.zeros(present_count), proposals.priors])
    scores = np.abs(free) / standard_error / noise
    scores[np.abs(free) < fit.floor / 2] = 0
    scores[0] = np.inf  # The constant always stays.

    is_distinct = first_occurrences(terms) == np.arange(terms.size)
    rows = np.flatnonzero(is_distinct & ((scores >= SHORTLIST) | (priors > 0)))
    terms = terms.take(rows)
    neighbours = Neighbours(draft.terms, np.log(np.clip(present_scores, 1, 1e3)))
    margins = _margins(space, neighbours, terms, scores[rows], priors[rows])

    # Growth is gradual, because a large residual lends false scores to terms that it aliases.
    most_terms = min(max(1, space.most_terms()), 2 * present_count + 16 + fit.count // 64)
    admitted = _admitted(margins, most_terms)
    rows = rows[admitted]
    coefficients = np.concatenate([draft.coefficients, proposals.correlations * _FIRST_GUESS])[rows]
    # A ridge of 1 / z^2 shrinks doubtful terms as a prior of their own size would, and keeps the fit stable.
    penalties = space.ridge / np.maximum(np.abs(free[rows]) / standard_error, priors[rows] + 1e-3) ** 2
    penalties[0] = 0
    return Draft(terms.take(admitted), coefficients, penalties)
