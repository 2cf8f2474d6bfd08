"""The one rule that chooses among the candidates for a scalar. It knows no fitter by name.

A *candidate* is one way to fit, such as a sparse polynomial or a Gaussian process. Its `estimate` is a first guess of
its error, from its residuals. `select` takes the first case that applies:

1. The candidate with the least estimate wins if it is alone, if it matches the runs to round-off, or if
   cross-validation is too costly.
2. Otherwise the candidates *race* through the folds of a cross-validation, and those that lose clearly drop out early.
   The `stackable` ones, which polynomials can follow, then share a weighted sum (`stacking.py`). Any other candidate
   must beat that sum outright.

The sum is later *copied* into one series. If that loses too much, `reconsidered` prefers a candidate that is a series.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._data.folds import TASK_ROWS, root_mean_square
from .._emulators.series.selection import Selection
from .._errors import listing
from .._fitters.candidate import Candidate, is_well_tested
from .._series.series import ROUND_OFF
from .cross_validation import CrossValidation, Score
from .stacking import stack

# Unless a comment derives it, each number below was chosen by trial.

# An error below this share of the values' standard deviation is round-off.
_EXACT = 1e-10
# With many runs, no candidate makes up for an estimate of so many times the best one.
_FAR_BEHIND = 20
# A candidate leaves the race at so many times the least error, once many points are tested.
_OUTCLASSED = 2.5
# The same on the first rows alone, which say far less about the folds.
_EARLY_LEAD = 10
# A candidate is clearly better if its error is below this share of the other's.
_CLEAR_MARGIN = 0.7
# It is also better if its mean gain in squared error is so many standard errors.
_SIGNIFICANT_GAIN = 3
# A table of existing runs counts as noisy if the least error is above this share of the standard deviation.
_NOISY_ERROR = 0.1
# In a noisy table, a candidate has a share only up to so many times the least error.
_NOISY_LEAD = 1.3
# A sum is of no use if its copy as a series loses so many times the error of a candidate that is a series already.
_POOR_COPY = 2


def _estimate(candidate: Candidate) -> float:
    return math.inf if candidate.estimate is None else candidate.estimate


def _is_exact(candidate: Candidate, validation: CrossValidation) -> bool:
    """Tell whether the candidate matches the runs to round-off, and not merely by having a term for each."""
    if not validation.deviation:
        return True
    scaling = validation.scaling
    round_off = _EXACT * validation.deviation + 25 * ROUND_OFF * abs(scaling.origin)
    residual_error = candidate.fitted.own_error if candidate.fitted else math.inf
    if max(residual_error, candidate.floor) / scaling.scale > round_off:
        return False
    if not validation.is_grouped or (candidate.fitted and is_well_tested(candidate.fitted, validation.groups)):
        return True
    # In a sweep, one term for each group of runs matches them all. Only a fold can tell that from the model's form.
    [score] = validation.score([candidate], fold_count=1)
    return score.error <= round_off


def _promising(candidates: list[Candidate], groups: np.ndarray) -> list[Candidate]:
    """Drop the candidates that the first rows rule out. Where folds are slow, only a fit's best variant goes on."""
    early_errors = {}
    for candidate in candidates:
        error = candidate.early_error(groups)
        if error is not None:
            early_errors[candidate] = error

    def is_behind(candidate: Candidate, rival: Candidate) -> bool:
        must_lead = len(groups) > TASK_ROWS and candidate.variant_of == rival.variant_of
        return early_errors[candidate] > early_errors[rival] * (1 if must_lead else _EARLY_LEAD)

    losers = {candidate for candidate in early_errors if any(is_behind(candidate, rival) for rival in early_errors)}
    return [candidate for candidate in candidates if candidate not in losers]


def _cautious_error(score: Score) -> float:
    """Return the error that rivals must come near. One that may fail in a tail must not oust them by its folds."""
    return score.error * (max(1, score.correction) if score.candidate.extrapolates else 1)


def _race(candidates: Sequence[Candidate], validation: CrossValidation, minor: bool) -> list[Score]:
    """Score the candidates on a quarter, a half and all of the folds, and drop the clear losers after each round."""
    fold_counts = {math.ceil(len(validation.folds) / divisor) for divisor in (4, 2, 1)}
    for fold_count in sorted(fold_counts):
        scores = validation.score(candidates, fold_count)
        if minor:
            largest_error = min(score.error for score in scores)
        else:
            slack_for_few_points = 1 + 10 / len(scores[0].residuals)
            largest_error = min(map(_cautious_error, scores)) * _OUTCLASSED * slack_for_few_points
        candidates = [score.candidate for score in scores if score.error <= largest_error]
    return [validation.scores[candidate.name] for candidate in candidates]


def _beats(residuals: np.ndarray, leading_residuals: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether residuals are clearly smaller than the leader's, or a little smaller at many points.

    The second is a paired t-test, which finds a jump under noise.
    """
    if root_mean_square(residuals, weights) < _CLEAR_MARGIN * root_mean_square(leading_residuals, weights):
        return True
    gains = weights * (leading_residuals**2 - residuals**2)
    return bool(gains.mean() * math.sqrt(len(gains)) > _SIGNIFICANT_GAIN * gains.std())


def _allowed_lag(candidate: Candidate) -> float:
    """Return how many times the least error a candidate may have in a noisy table, and still get a share.

    The sparse search is unsteady there, and its folds say little of its last fit. So it must lead.
    """
    return 1.0 if candidate.fitted and candidate.stackable else _NOISY_LEAD


def _only(candidate: Candidate, reason: str) -> Selection:
    return Selection(weights={candidate.name: 1.0}, errors={}, reason=f"The fit uses {candidate.name}, {reason}.")


def _weights(scores: Sequence[Score], is_noisy: bool) -> dict[str, float]:
    """Stack the candidates that allow it, and let each other one challenge the leader in turn."""
    weights, leading_residuals = stack([score for score in scores if score.candidate.stackable], is_noisy)
    for score in scores:
        if score.candidate.stackable:
            continue
        if not weights or _beats(score.floored_residuals, leading_residuals, score.weights):
            weights = {score.candidate.name: 1.0}
            leading_residuals = score.floored_residuals
    return weights


def _in_words(weights: dict[str, float]) -> str:
    names = sorted(weights, key=lambda name: -weights[name])
    if len(names) == 1:
        return names[0]
    return "a weighted sum: " + listing(f"{name} ({weights[name]:.0%})" for name in names)


def select(
    candidates: Sequence[Candidate], validation: CrossValidation | None, minor: bool = False, table: bool = False
) -> Selection:
    """Give the candidates their weights, and say why.

    Without a `validation`, their own estimates decide. A `minor` part of a larger whole goes to the winner of the
    first round. In a noisy `table`, the folds count without corrections, and only candidates near the lead get a share.
    """
    favourite = min(candidates, key=_estimate)
    if len(candidates) == 1:
        return _only(favourite, "the only candidate")
    if validation and _is_exact(favourite, validation):
        return _only(favourite, "since that matches the runs to round-off")
    entrants = list(candidates)
    if validation and len(validation.folds) == 1:
        largest = _FAR_BEHIND * _estimate(favourite)
        entrants = [entrant for entrant in entrants if entrant.estimate is None or entrant.estimate <= largest]
    if validation is None or len(entrants) == 1:
        return _only(favourite, "whose residual promised the least error")

    scores = _race(_promising(entrants, validation.rows.groups), validation, minor)
    least_error = min(score.error for score in scores)
    is_noisy = table and least_error > _NOISY_ERROR * validation.deviation
    if is_noisy:
        scores = [score for score in scores if score.error <= least_error * _allowed_lag(score.candidate)]
    weights = _weights(scores, is_noisy)
    errors = {name: score.error / (validation.deviation or 1) for name, score in validation.scores.items()}
    return Selection(weights, errors, f"Cross-validation of {len(entrants)} candidates chose {_in_words(weights)}.")


def reconsidered(selection: Selection, distance: float, validation: CrossValidation) -> Selection:
    """Prefer a candidate that is a series already, if the chosen sum has lost too much in becoming one.

    `distance` is that loss, as a scaled root mean square.
    """
    errors = {
        name: max(score.corrected_error, score.floor)
        for name, score in validation.scores.items()
        if score.candidate.fitted
    }
    if not errors:
        return selection
    best = min(errors, key=errors.__getitem__)
    if distance <= _POOR_COPY * errors[best]:
        return selection
    reason = f"The fit uses {best}, which errs less than the choice of cross-validation would as a series."
    return selection._replace(weights={best: 1.0}, reason=reason)
