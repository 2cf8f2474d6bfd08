"""The one rule that chooses among candidates. It knows no fitter by name."""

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

_EXACT = 1e-10  # of the values' deviation
_FAR_BEHIND = 20  # times the best estimate; with many runs, no candidate makes up for that
_OUTCLASSED = 2.5  # times the least error, once many points are tested
_EARLY_LEAD = 10  # times the least early error; one that was 5 times behind has won the folds
_CLEAR_MARGIN = 0.7
_NOISY, _NOISY_LEAD = 0.1, 1.3  # the least error, over the deviation; and times that
_POOR_COPY = 2  # times a series' error: a sum that no series follows this closely is of no use


def _estimate(candidate: Candidate) -> float:
    return math.inf if candidate.estimate is None else candidate.estimate


def _is_exact(candidate: Candidate, validation: CrossValidation) -> bool:
    scaling, own_error = validation.scaling, candidate.fitted.own_error if candidate.fitted else math.inf
    floor = _EXACT * validation.deviation + 25 * ROUND_OFF * abs(scaling.origin)
    if not validation.deviation or max(own_error, candidate.floor) / scaling.scale > floor:
        return not validation.deviation
    if not validation.is_grouped or (candidate.fitted and is_well_tested(candidate.fitted, validation.groups)):
        return True
    return validation.score([candidate], 1)[0].error <= floor  # a term for each design matches a sweep


def _promising(candidates: list[Candidate], groups: np.ndarray) -> list[Candidate]:
    """Without those that the first rows rule out. Where a fold takes many seconds, only the best variants go on."""
    errors = {each: error for each in candidates if (error := each.early_error(groups)) is not None}

    def is_behind(each: Candidate, other: Candidate) -> bool:
        alike = len(groups) > TASK_ROWS and each.variant_of == other.variant_of
        return errors[each] > errors[other] * (1 if alike else _EARLY_LEAD)

    return [each for each in candidates if each not in errors or not any(is_behind(each, other) for other in errors)]


def _race(candidates: Sequence[Candidate], validation: CrossValidation, minor: bool) -> list[Score]:
    """In rounds of more and more folds, so that little is spent on those that lose clearly."""
    for stop in sorted({-(-len(validation.folds) // share) for share in (4, 2, 1)}):
        scores = validation.score(candidates, stop)
        # One that wins the folds and may fail in a tail must not oust the others; worth 3 times on Flood.
        sure = min(each.error * (max(1, each.correction) if each.candidate.extrapolates else 1) for each in scores)
        bar = min(each.error for each in scores) if minor else sure * _OUTCLASSED * (1 + 10 / len(scores[0].residuals))
        candidates = [each.candidate for each in scores if each.error <= bar]
    return [validation.scores[each.name] for each in candidates]


def _beats(own: np.ndarray, other: np.ndarray, weights: np.ndarray) -> bool:
    """Of two sets of residuals: clearly; or, as under noise, by little but at many points, which finds a noisy jump."""
    gains = weights * (other**2 - own**2)
    clear = root_mean_square(own, weights) < _CLEAR_MARGIN * root_mean_square(other, weights)
    return clear or bool(gains.mean() * math.sqrt(len(gains)) > 3 * gains.std())


def _lead_allowed(candidate: Candidate) -> float:
    """To another, in a noisy table. The sparse search is unsteady there, and its folds say little of its last fit."""
    return 1.0 if candidate.fitted and candidate.stackable else _NOISY_LEAD


def select(
    candidates: Sequence[Candidate], validation: CrossValidation | None, minor: bool = False, table: bool = False
) -> Selection:
    """The stackable candidates that survive the folds share one sum. Each other one, in turn, must beat the leader.

    Without folds, the estimates decide. A ``minor`` part of a whole goes to the winner of the first round.
    In a noisy ``table``, the folds count as they are, and only candidates near the lead have a share.
    """
    best = min(candidates, key=_estimate)
    if len(candidates) == 1:
        return Selection({best.name: 1.0}, {}, f"The fit uses {best.name}, the only candidate.")
    if validation and _is_exact(best, validation):
        return Selection({best.name: 1.0}, {}, f"The fit uses {best.name}, since that matches the runs to round-off.")
    left = list(candidates)
    if validation and len(validation.folds) == 1:
        left = [each for each in left if each.estimate is None or each.estimate <= _FAR_BEHIND * _estimate(best)]
    if validation is None or len(left) == 1:
        return Selection({best.name: 1.0}, {}, f"The fit uses {best.name}, whose residual promised the least error.")

    scores = _race(_promising(left, validation.rows.groups), validation, minor)
    least = min(each.error for each in scores)
    if noisy := table and least > _NOISY * validation.deviation:
        scores = [each for each in scores if each.error <= least * _lead_allowed(each.candidate)]
    weights, residuals = stack([each for each in scores if each.candidate.stackable], noisy)
    for score in (each for each in scores if not each.candidate.stackable):
        if not weights or _beats(score.lifted, residuals, score.weights):
            weights, residuals = {score.candidate.name: 1.0}, score.lifted
    errors = {name: score.error / (validation.deviation or 1) for name, score in validation.scores.items()}
    shares = listing(f"{name} ({weights[name]:.0%})" for name in sorted(weights, key=lambda name: -weights[name]))
    chosen = f"a weighted sum: {shares}" if len(weights) > 1 else next(iter(weights))
    return Selection(weights, errors, f"Cross-validation of {len(left)} candidates chose {chosen}.")


def reconsidered(selection: Selection, distance: float, validation: CrossValidation) -> Selection:
    """Once it is known how much the chosen sum loses in distillation."""
    scores = {name: each for name, each in validation.scores.items() if each.candidate.fitted}
    errors = {name: max(each.corrected_error, each.floor) for name, each in scores.items()}
    if not errors or distance <= _POOR_COPY * errors[best := min(errors, key=errors.__getitem__)]:
        return selection
    reason = f"The fit uses {best}, which errs less than the choice of cross-validation would as a series."
    return selection._replace(weights={best: 1.0}, reason=reason)
