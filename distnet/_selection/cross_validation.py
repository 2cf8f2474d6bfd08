"""Cross-validation of candidates. A fold is predicted only when it is asked for, so that losers cost little.

A *candidate* is one way to fit, and its `Score` holds its residuals in the folds so far. Runs that are nearly alike
form a *group*, and are left out together. A fold's fit lacks some runs, so a *correction* leads to the error of the fit
to all::

    corrected_error = correction * weighted root mean square of the residuals
"""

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

# The standard error of a correction's logarithm, up to so many independent runs. It falls with more.
# Both were chosen by trial.
_STANDARD_ERROR = 0.25
_RUNS_AT_THAT_ERROR = 256
# A wild prediction's scaled residual is cut here, so that its square stays finite.
_LARGEST_RESIDUAL = 1e50


class Score(NamedTuple):
    """How one candidate has done in the folds that it has seen. Residuals and errors are in scaled units."""

    candidate: Candidate
    folds: list[FoldPredictions]
    residuals: np.ndarray  # by tested run
    weights: np.ndarray  # of those runs
    floor: float  # an error that it is known to have, whatever the folds show
    least_correction: float

    @property
    def error(self) -> float:
        return max(root_mean_square(self.residuals, self.weights), self.floor)

    @property
    def correction(self) -> float:
        """The factor from the error in the folds to that of the fit to all runs."""
        return max(self.candidate.correction(self.residuals, self.folds), self.least_correction)

    @property
    def corrected_error(self) -> float:
        return root_mean_square(self.residuals, self.weights) * self.correction

    @property
    def floored_residuals(self) -> np.ndarray:
        """The sizes of the residuals, with as much added to each square as brings their error up to the floor."""
        unseen_error = math.sqrt(self.error**2 - root_mean_square(self.residuals, self.weights) ** 2)
        return np.hypot(self.residuals, unseen_error)


class CrossValidation:
    """Scores candidates on `rows`, and remembers what each has predicted. A fold is an array of row numbers."""

    def __init__(self, rows: Rows, folds: list[np.ndarray], scaling: Scaling, tasks: Tasks) -> None:
        self.rows = rows
        self.folds = folds
        self.scaling = scaling
        self.tasks = tasks
        self.deviation = float(scaling.apply(rows.values).std())
        self.groups = len(np.unique(rows.groups))
        self.is_grouped = self.groups < len(rows.groups)
        self.least_correction = least_correction(self.groups, rows.points.shape[1]) if self.is_grouped else 0.0
        self.scores: dict[str, Score] = {}  # by the candidate's name

    def score(self, candidates: Sequence[Candidate], fold_count: int | None = None) -> list[Score]:
        """Score the candidates on the first `fold_count` folds, or on all."""
        folds = self.folds[:fold_count]
        predictions: dict[Candidate, list[FoldPredictions]] = {}
        owners = []
        jobs = []
        for candidate in candidates:
            earlier = self.scores.get(candidate.name)
            predictions[candidate] = list(earlier.folds) if earlier else []
            for fold in folds[len(predictions[candidate]) :]:
                owners.append(candidate)
                jobs.append(partial(candidate.predict_fold, self.rows.take(fold)))

        light_rows = LIGHT_SEARCH_ROWS if all(candidate.fitted for candidate in candidates) else LIGHT_ROWS
        results = self.tasks.map("folds", jobs, light=len(self.rows.runs) <= light_rows)
        for candidate, result in zip(owners, results, strict=True):
            predictions[candidate].append(result)

        tested = self.rows.take(np.concatenate(folds))
        for candidate in candidates:
            self.scores[candidate.name] = self._scored(candidate, predictions[candidate], tested)
        return [self.scores[candidate.name] for candidate in candidates]

    def _scored(self, candidate: Candidate, folds: list[FoldPredictions], tested: Rows) -> Score:
        predicted = np.concatenate([fold.values for fold in folds])
        with np.errstate(all="ignore"):
            residuals = self.scaling.apply(tested.values) - self.scaling.apply(predicted)
        residuals = np.clip(np.nan_to_num(residuals, nan=_LARGEST_RESIDUAL), -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        floor = max(candidate.floor, *(fold.floor for fold in folds)) / self.scaling.scale
        is_trusted = candidate.fitted and is_well_tested(candidate.fitted, self.groups)
        return Score(candidate, folds, residuals, tested.weights, floor, 0.0 if is_trusted else self.least_correction)

    def predictions(self, residuals: np.ndarray, error: float) -> ValidationPredictions:
        """Turn the residuals of all folds into the validation of a series that is expected to have this `error`.

        Both are in scaled units.
        """
        tested = self.rows.take(np.concatenate(self.folds))
        correction = (error + 1e-100) / (root_mean_square(residuals, tested.weights) + 1e-100)
        standard_error = _STANDARD_ERROR * min(1.0, math.sqrt(_RUNS_AT_THAT_ERROR / self.groups))
        predicted = tested.values - residuals * self.scaling.scale
        return ValidationPredictions(tested.values, predicted, tested.weights, tested.runs, correction, standard_error)
