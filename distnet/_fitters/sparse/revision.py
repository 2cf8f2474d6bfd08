"""One round of admitting and dropping terms."""

import math

import numpy as np

from ..._kernels.term_table import Neighbours, first_occurrences
from ..._kernels.terms import Terms, concatenate
from .admission import SHORTLIST, plausibility, thresholds
from .space import Draft, Measured, Space

_CACHED_TERMS = 1 << 13


def _plausible(space: Space, near: Neighbours, terms: Terms, scores: np.ndarray) -> np.ndarray:
    """What speaks for each term besides its own score. The features of many terms are never held together."""

    def features(some: Terms) -> np.ndarray:
        found = near.sizes(some, np.array([*space.simpler_values(some.values), np.zeros_like(some.values)]))
        return np.vstack([found, found[1::2] > 0, some.lengths == 1, some.lengths])

    if terms.size <= _CACHED_TERMS:
        held = features(terms)
        return plausibility(lambda rows: held[:, rows], scores)(held)
    predict = plausibility(lambda rows: features(terms.take(rows)), scores)
    firsts = range(0, terms.size, _CACHED_TERMS)
    return np.concatenate([predict(features(terms.stretch(first, first + _CACHED_TERMS))) for first in firsts])


def revise(space: Space, fit: Measured, widely: bool) -> Draft:
    draft, inflation, present = fit.draft, fit.inflation, fit.draft.terms.size
    standard_error = fit.error / math.sqrt(fit.count)
    # Each term's coefficient if it alone were fitted freely: comparable inside and outside the series.
    own = draft.coefficients + inflation * fit.correlations
    proposals = space.propose(fit, np.abs(own) / standard_error, SHORTLIST * standard_error / inflation, widely)
    terms = concatenate([draft.terms, proposals.terms])
    free = np.concatenate([own, inflation * proposals.correlations])
    scores = np.abs(free) / standard_error / np.concatenate([np.ones(present), proposals.noise])
    scores[np.abs(free) < fit.floor / 2] = 0
    sizes = np.log(np.clip(np.abs(own) / standard_error, 1, 1e3))
    priors = np.concatenate([np.zeros(present), proposals.priors])
    scores[0] = np.inf
    rows = np.flatnonzero((first_occurrences(terms) == np.arange(terms.size)) & ((scores >= SHORTLIST) | (priors > 0)))
    terms, scores, priors = terms.take(rows), scores[rows], priors[rows]
    margins, listed = 1.0 * (priors > 0), scores >= SHORTLIST
    judged = terms if listed.all() else terms.take(np.flatnonzero(listed))
    bars = thresholds(scores[listed], _plausible(space, Neighbours(draft.terms, sizes), judged, scores[listed]))
    margins[listed] = np.maximum(margins[listed], scores[listed] / bars)
    # Growth is gradual, because a large residual lends false scores to terms that it aliases.
    room = min(max(1, space.most_terms()), 2 * present + 16 + fit.count // 64)
    kept = np.flatnonzero(margins >= 1)
    if len(kept) > room:
        kept = np.sort(kept[np.argsort(-margins[kept], kind="stable")[:room]])
    coefficients = np.concatenate([draft.coefficients, proposals.correlations * 0.7])[rows[kept]]
    # A ridge of 1 / z^2 shrinks doubtful terms as a prior of their own size would, and keeps the fit stable.
    penalties = space.ridge / np.maximum(np.abs(free[rows[kept]]) / standard_error, priors[kept] + 1e-3) ** 2
    penalties[0] = 0
    return Draft(terms.take(kept), coefficients, penalties)
