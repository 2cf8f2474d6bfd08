"""The candidates that are series from the start: the sparse search in each basis."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._data.folds import Rows
from .._data.tasks import Workspace
from .._series.brackets import bracket_deviation, hides_brackets, in_brackets
from .candidate import Candidate, Fitted, FoldPredictions, Regression, is_well_tested
from .correction import search_correction
from .piecewise.refinement import refine
from .sparse.race import race
from .sparse.training import Training

_NAMES = {"polynomial": "sparse polynomials", "learned": "learned functions", "walsh": "Walsh functions"}
_LEAST_WITH_GROUPS = 0.8  # the search takes a twin's agreement for a test, so its own error says little


class SeriesCandidate(Candidate):
    def __init__(
        self, regression: Regression, scale: float, basis: str, fitted: Fitted | None, estimate: float | None
    ) -> None:
        self.name, self.stackable, self.fitted, self.estimate = _NAMES[basis], basis == "polynomial", fitted, estimate
        self._dataset, self._basis, self._negligible = regression.dataset, basis, regression.negligible
        self._scale, self.jump_error = scale, 0.0
        self._thorough = regression.thorough
        self._trail = fitted.trail if fitted else None
        self.extrapolates = bool(fitted and fitted.cut_off)
        # A search may go astray on all runs where those of the folds do not.
        self.floor = fitted.own_error if fitted and self.stackable else 0.0

    def _fit(self, training: Training) -> Fitted:
        searched, polynomials = race(training, self._basis.replace("learned", "polynomial"), trail=self._trail)
        learned = refine(training, polynomials, searched, self._negligible) if self._basis == "learned" else None
        return learned[0] if learned else searched

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        inputs = self._dataset.inputs
        other_runs = self._dataset.without(fold.runs, fold.groups)
        fitted = self._fit(Training(other_runs, Workspace(), thorough=self._thorough))
        with np.errstate(all="ignore"):
            predicted = fitted.series.values(inputs, fold.points)
        predicted = np.where(in_brackets(fitted.series, inputs, fold.points), fold.values, predicted)  # reckoned apart
        floor = self.jump_error if hides_brackets(fitted.series, sum(self._dataset.sizes)) else 0.0
        return FoldPredictions(predicted, fitted.own_error, floor)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted:
        self.fitted = self.fitted or self._fit(Training(self._dataset, workspace))
        return self.fitted

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        if self.fitted is None:
            return 1.0
        shape, groups = (sum(self._dataset.sizes), self._dataset.inputs.dim), self._dataset.group_count
        least = _LEAST_WITH_GROUPS if groups and not is_well_tested(self.fitted, groups) else 0.0
        least = max(least, self.fitted.least_correction(self._scale * float(np.sqrt(np.mean(residuals**2)))))
        return max(least, search_correction(residuals, folds, self.fitted.own_error, *shape))


def sparse_series(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Where there will be no folds, the bases race each other within the search."""
    basis = regression.basis
    training = Training(regression.dataset, workspace, thorough=regression.thorough)
    raced = "polynomial" if regression.compares or basis == "learned" else basis
    searched, polynomials = race(training, raced, boundable=regression.boundable)
    candidate = partial(SeriesCandidate, regression, training.scaling.scale)
    found, jump_error = [candidate(searched.series.basis, searched, searched.own_error)], 0.0
    learns = basis == "learned" or (basis == "auto" and regression.thorough)
    if learns and (learned := refine(training, polynomials, searched, regression.negligible)):
        found.append(candidate("learned", learned[0], learned[1] * searched.own_error))
        found[-1].floor = jump_error = bracket_deviation(learned[0].series) / 2
    if regression.compares and basis == "auto" and regression.dataset.nets is not None:
        # At a jump, Walsh functions may be exact where polynomials are far off.
        found.append(candidate("walsh", None, None if jump_error else searched.own_error))
        found[-1].jump_error = jump_error
    return list(found)
