"""How many components to fit, and which to keep, by how well they predict unseen runs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._answers.accuracy import ValidationPredictions
from ..._series.series import Series
from .directions import Directions

# Shares of the squared error that a component must promise: alone, or together with all that are left.
_WORTH_ALONE, _WORTH_TOGETHER = 0.02, 1 / 3
_UNTESTED = 1e-6  # of the variance, to be left out where no run tests the fits


class Component(NamedTuple):
    series: Series
    validation: ValidationPredictions  # whose places are runs
    history: tuple[tuple[int, float], ...] = ()

    @property
    def squared_error(self) -> float:
        validation = self.validation
        if not len(validation.actual):
            return 0.0
        return validation.factor**2 * float(
            np.average((validation.actual - validation.predicted) ** 2, weights=validation.weights)
        )

    @property
    def helps(self) -> bool:
        validation = self.validation
        misses, sizes = (
            np.sum(validation.weights * each**2)
            for each in (validation.actual - validation.predicted, validation.actual)
        )
        return not len(validation.actual) or bool(misses < sizes)


class Wave(NamedTuple):
    """Components to fit side by side."""

    numbers: range
    basis: str | None  # Walsh functions cannot join the others in one orthonormal series
    error: float  # of those before


def _worth_fitting(hopes: np.ndarray, squared_error: float) -> int:
    """How many of the further components, given what each may gain."""
    if hopes.sum() > _WORTH_TOGETHER * squared_error:
        return len(hopes)
    return int(np.count_nonzero(hopes > _WORTH_ALONE * squared_error))


def select(directions: Directions, fit: Callable[[Wave], list[Component]]) -> dict[int, Component]:
    variances, kept, bases = directions.variances, {}, set[str]()
    done, basis, missed, wanted = 0, None, 0.0, min(1, len(variances))
    while wanted:
        numbers = range(done, done + min(wanted, max(3, done // 3)))
        found, gained = fit(Wave(numbers, basis, math.sqrt(missed))), 0.0
        for number, component in zip(numbers, found, strict=True):
            error = min(component.squared_error, variances[number]) if component.helps else variances[number]
            missed, gained = missed + error, gained + variances[number] - error
            if component.helps:
                kept[number] = component
        # Learning takes time, so it ends where the leading components have had no use for it.
        bases |= {each.series.basis for each in found}
        basis = "walsh" if "walsh" in bases else "learned" if "learned" in bases or not done else "polynomial"
        done = numbers.stop
        left = directions.total - float(variances[:done].sum())
        hopes = variances[done:] * (gained / float(variances[numbers].sum()) if done > 1 else 1.0)
        if len(found[0].validation.actual):
            wanted = _worth_fitting(hopes, missed + left)
        else:
            wanted = len(hopes) * bool(hopes.sum() > _UNTESTED * directions.total)
    return kept
