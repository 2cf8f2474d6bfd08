"""The candidates' errors in the folds, found only as far as they are asked for."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.folds import LIGHT_ROWS, LIGHT_SEARCH_ROWS, Rows, ValidationPredictions, root_mean_square
from .._data.scaling import Scaling
from .._data.tasks import Tasks
from .._fitters.candidate import Candidate, FoldPredictions, is_well_tested
from .._fitters.correction import least_correction

_STANDARD_ERROR = 0.25  # of a correction's logarithm, up to 256 runs


class Score(NamedTuple):
    """Of one candidate, in the folds that it has seen. Residuals and errors are scaled."""

    candidate: Candidate
    folds: list[FoldPredictions]
    residuals: np.ndarray
    weights: np.ndarray
    floor: float
    least_correction: float

    @property
    def error(self) -> float:
        return max(root_mean_square(self.residuals, self.weights), self.floor)

    @property
    def correction(self) -> float:
        return max(self.candidate.correction(self.residuals, self.folds), self.least_correction)

    @property
    def corrected_error(self) -> float:
        return root_mean_square(self.residuals, self.weights) * self.correction

    @property
    def lifted(self) -> np.ndarray:
        """The residuals, with as much added to each as brings them up to the floor."""
        return np.hypot(self.residuals, math.sqrt(self.error**2 - root_mean_square(self.residuals, self.weights) ** 2))


class CrossValidation:
    def __init__(self, rows: Rows, folds: list[np.ndarray], scaling: Scaling, tasks: Tasks) -> None:
        self.rows, self.folds, self.scaling, self.tasks = rows, folds, scaling, tasks
        self.deviation = float(scaling.apply(rows.values).std())
        self.groups = len(np.unique(rows.groups))
        self.is_grouped = self.groups < len(rows.groups)
        self.least_correction = least_correction(self.groups, rows.points.shape[1]) if self.is_grouped else 0.0
        self.scores: dict[str, Score] = {}  # by name

    def score(self, candidates: Sequence[Candidate], stop: int | None = None) -> list[Score]:
        """On the first ``stop`` folds, or on all."""
        folds, scaling = self.folds[:stop], self.scaling
        found = {each: list(self.scores[each.name].folds) if each.name in self.scores else [] for each in candidates}
        pairs = [(each, fold) for each in candidates for fold in folds[len(found[each]) :]]
        jobs = [partial(each.predict_fold, self.rows.take(fold)) for each, fold in pairs]
        light = len(self.rows.runs) <= (LIGHT_SEARCH_ROWS if all(each.fitted for each in candidates) else LIGHT_ROWS)
        for (each, _), result in zip(pairs, self.tasks.map("folds", jobs, light=light), strict=True):
            found[each].append(result)
        tested = self.rows.take(np.concatenate(folds))
        for each, own in found.items():
            with np.errstate(all="ignore"):
                residuals = scaling.apply(tested.values) - scaling.apply(np.concatenate([one.values for one in own]))
            residuals = np.clip(np.nan_to_num(residuals, nan=1e50), -1e50, 1e50)  # squares must not overflow
            floor = max(each.floor, *(one.floor for one in own)) / scaling.scale
            least = 0.0 if each.fitted and is_well_tested(each.fitted, self.groups) else self.least_correction
            self.scores[each.name] = Score(each, own, residuals, tested.weights, floor, least)
        return [self.scores[each.name] for each in candidates]

    def predictions(self, residuals: np.ndarray, error: float) -> ValidationPredictions:
        """From the residuals of all folds, for a series that is expected to have this scaled ``error``."""
        tested = self.rows.take(np.concatenate(self.folds))
        correction = (error + 1e-100) / (root_mean_square(residuals, tested.weights) + 1e-100)
        standard_error = _STANDARD_ERROR * min(1.0, math.sqrt(256 / self.groups))
        predicted = tested.values - residuals * self.scaling.scale
        return ValidationPredictions(tested.values, predicted, tested.weights, tested.runs, correction, standard_error)
