"""A fitted curve or field, and the errors of its cells."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._fitters.candidate import History, Processes
from .._series.bundle import Bundle
from .._series.series import ROUND_OFF
from .accuracy import ErrorFigures, Extrapolation, factors_of
from .coverage import Coverage
from .error_map import ErrorSizes
from .noise import Noise
from .selection import Selection


class Evidence(NamedTuple):
    """What runs that the components' fits had not seen say. It is NaN where there are none."""

    errors: np.ndarray  # by cell, the root mean square, in its own unit
    deviations: np.ndarray  # by cell, the model's
    spreads: np.ndarray  # by cell, the deviation of the error's logarithm
    examples: np.ndarray  # (a few runs, actual and predicted, cells)
    scores: np.ndarray  # of some runs on the first component


class CellAccuracy(NamedTuple):
    error: np.ndarray
    error_over_std: np.ndarray
    low_factor: np.ndarray
    high_factor: np.ndarray
    extrapolation: Extrapolation = Extrapolation()


def pooled_ratio(errors: np.ndarray, sizes: np.ndarray) -> float:
    """Of the two root sums of squares, over the cells that are not masked."""
    if not (known := ~np.isnan(errors)).any():
        return math.nan
    return float(np.hypot.reduce(errors[known]) / (np.hypot.reduce(sizes[known]) or 1.0))


@dataclass(frozen=True)
class ArrayOutput:
    name: str
    series: Bundle
    evidence: Evidence
    factors: tuple[float, float]  # of the interval for all cells together
    error_map: ErrorSizes | None = None
    history: History = ()  # over the deviation
    stand_in: Bundle | None = None
    selections: tuple[Selection, ...] = ()  # by component
    processes: tuple[Processes | None, ...] = ()  # by component
    coverage: Coverage | None = None
    noise: Noise | None = None
    extremes: np.ndarray | None = None  # as in `Output`
    extrapolation: Extrapolation = Extrapolation()  # noqa: RUF009 - a tuple
    tested_errors: np.ndarray | None = None  # by cell, where the evidence has more than the tests showed
    widths: np.ndarray | None = None  # by cell, where they do not count alike

    @property
    def weights(self) -> np.ndarray | float:
        """Of the cells' deviations, in a figure for all."""
        return 1.0 if self.widths is None else np.sqrt(self.widths)

    def pooled(self, errors: np.ndarray, sizes: np.ndarray) -> float:
        return pooled_ratio(errors * self.weights, sizes * self.weights)

    @property
    def moments(self) -> Bundle:
        """The series whose coefficients give the mean, the variance and its shares."""
        return self.stand_in or self.series

    @functools.cached_property
    def error_units(self) -> np.ndarray:
        """``(2, cells)``: what the error map's usual and extra sizes are relative to."""
        errors = self.evidence.errors
        tested = errors if self.tested_errors is None else self.tested_errors
        return np.array([tested, errors if self.error_map and self.error_map.work else tested])

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        errors, deviations = self.evidence[:2]
        return np.where(np.maximum(errors, deviations) <= ROUND_OFF * np.abs(self.moments.mean), 0, errors)

    @functools.cached_property
    def accuracy(self) -> ErrorFigures:
        """Of all cells together."""
        deviations = self.evidence.deviations
        ratios = (self.pooled(self._errors, each) for each in (np.hypot(self.moments.mean, deviations), deviations))
        return ErrorFigures(next(ratios), next(ratios), *self.factors, np.empty((0, 2)), self.extrapolation)

    @functools.cached_property
    def by_cell(self) -> CellAccuracy:
        errors, deviations = self._errors, self.evidence.deviations
        with np.errstate(all="ignore"):
            error, over_std = (
                np.where(errors == 0, 0, errors / each)
                for each in (np.hypot(self.moments.mean, deviations), deviations)
            )
        return CellAccuracy(error, over_std, *factors_of(self.evidence.spreads), self.extrapolation)

    def accuracy_at(self, cell: int) -> ErrorFigures:
        error, over_std, low, high = (float(each[cell]) for each in self.by_cell[:4])
        return ErrorFigures(error, over_std, low, high, self.evidence.examples[:, :, cell], self.extrapolation)
