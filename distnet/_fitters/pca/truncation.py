"""How many components to fit, and which to keep, by how well they predict unseen runs.

Components are fitted in order of their variance, a few at a time, which is a *wave*. One is kept if its fit predicts
unseen runs better than 0 does. After each wave, a remaining component is expected to remove::

    gain = its variance * the share of the last wave's variance that was explained

It is wanted if that is over 2% of the present squared error. All are wanted if together they exceed a third of it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data.folds import ValidationPredictions
from .directions import PrincipalComponents

# These shares were chosen by trial.
_WORTH_ALONE = 0.02  # of the squared error, which a component must promise to remove to be fitted
_WORTH_TOGETHER = 1 / 3  # the same for all remaining components together, which are then all wanted
_UNTESTED = 1e-6  # of the variance, to be left out where no run tests the fits


class Wave(NamedTuple):
    """Components to fit side by side."""

    numbers: range
    basis: str | None  # None leaves it free. Walsh functions cannot join the others in one orthonormal series
    error: float  # of the components before these, together


def _beats_zero(validation: ValidationPredictions) -> bool:
    """Tell whether a fit predicts a score better than 0 does, which is what dropping the component predicts."""
    if len(validation.actual) == 0:
        return True
    squared_error = np.sum(validation.weights * (validation.actual - validation.predicted) ** 2)
    return bool(squared_error < np.sum(validation.weights * validation.actual**2))


def _count_worth_fitting(expected_gains: np.ndarray, squared_error: float) -> int:
    """Count the further components to fit, given how much of the squared error each may remove."""
    if expected_gains.sum() > _WORTH_TOGETHER * squared_error:
        return len(expected_gains)
    return int(np.count_nonzero(expected_gains > _WORTH_ALONE * squared_error))


def _next_basis(bases: set[str], after_first: bool) -> str:
    """Choose the basis of the next wave from those that have won so far.

    Learning functions or directions takes time, so it ends if the first two waves have had no use for either.
    """
    if "walsh" in bases:
        return "walsh"
    return "learned" if bases & {"learned", "directions"} or after_first else "polynomial"


def truncate(
    directions: PrincipalComponents, fit: Callable[[Wave], list[tuple[str, ValidationPredictions]]]
) -> list[int]:
    """Fit components in waves for as long as they pay, and return the indices of those to keep.

    For each component of a wave, `fit` gives the winning basis and its predictions of unseen runs.
    """
    variances = directions.variances
    kept = []
    bases: set[str] = set()
    basis = None
    fitted_count = 0
    squared_error = 0.0  # of the components fitted so far
    wanted_count = min(1, len(variances))
    while wanted_count:
        wave_size = min(wanted_count, max(3, fitted_count // 3))
        numbers = range(fitted_count, fitted_count + wave_size)
        results = fit(Wave(numbers, basis, math.sqrt(squared_error)))
        explained = 0.0  # variance, in this wave
        for number, (winning_basis, validation) in zip(numbers, results, strict=True):
            unexplained = variances[number]
            if _beats_zero(validation):
                unexplained = min(validation.error**2, unexplained)
                kept.append(number)
            squared_error = squared_error + unexplained
            explained = explained + variances[number] - unexplained
            bases.add(winning_basis)
        basis = _next_basis(bases, after_first=fitted_count == 0)
        fitted_count = numbers.stop

        # Later components are expected to be as predictable as this wave's. The first alone is no guide.
        explained_share = explained / float(variances[numbers].sum()) if fitted_count > 1 else 1.0
        expected_gains = variances[fitted_count:] * explained_share
        if len(validation.runs):
            unfitted_variance = directions.total - float(variances[:fitted_count].sum())
            wanted_count = _count_worth_fitting(expected_gains, squared_error + unfitted_variance)
        else:
            wanted_count = len(expected_gains) if expected_gains.sum() > _UNTESTED * directions.total else 0
    return kept
