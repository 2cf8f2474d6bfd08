"""How many components to fit, and which to keep, by how well they predict unseen runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data.folds import ValidationPredictions
from .directions import Directions

# Shares of the squared error that a component must promise: alone, or together with all that are left.
_WORTH_ALONE, _WORTH_TOGETHER = 0.02, 1 / 3
_UNTESTED = 1e-6  # of the variance, to be left out where no run tests the fits


class Wave(NamedTuple):
    """Components to fit side by side."""

    numbers: range
    basis: str | None  # Walsh functions cannot join the others in one orthonormal series
    error: float  # of those before


def _helps(validation: ValidationPredictions) -> bool:
    actual, predicted, weights = validation[:3]
    return not len(actual) or bool(np.sum(weights * (actual - predicted) ** 2) < np.sum(weights * actual**2))


def _worth_fitting(hopes: np.ndarray, squared_error: float) -> int:
    """How many of the further components, given what each may gain."""
    if hopes.sum() > _WORTH_TOGETHER * squared_error:
        return len(hopes)
    return int(np.count_nonzero(hopes > _WORTH_ALONE * squared_error))


def truncate(directions: Directions, fit: Callable[[Wave], list[tuple[str, ValidationPredictions]]]) -> list[int]:
    """The components to keep. ``fit`` gives each one's basis and predictions."""
    variances, kept, bases = directions.variances, [], set[str]()
    done, basis, missed, wanted = 0, None, 0.0, min(1, len(variances))
    while wanted:
        numbers = range(done, done + min(wanted, max(3, done // 3)))
        found, gained = fit(Wave(numbers, basis, math.sqrt(missed))), 0.0
        for number, (own, validation) in zip(numbers, found, strict=True):
            error = variances[number]
            if _helps(validation):
                error = min(validation.error**2, error)
                kept.append(number)
            missed, gained, bases = missed + error, gained + variances[number] - error, bases | {own}
        # Learning takes time, so it ends where the leading components have had no use for it.
        basis = "walsh" if "walsh" in bases else "learned" if "learned" in bases or not done else "polynomial"
        done = numbers.stop
        left = directions.total - float(variances[:done].sum())
        hopes = variances[done:] * (gained / float(variances[numbers].sum()) if done > 1 else 1.0)
        if len(validation.runs):
            wanted = _worth_fitting(hopes, missed + left)
        else:
            wanted = len(hopes) if hopes.sum() > _UNTESTED * directions.total else 0
    return kept
