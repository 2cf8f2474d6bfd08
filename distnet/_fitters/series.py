"""The candidates that are series from the start: the sparse search in each basis.

A *candidate* is one way to fit an output, which cross-validation compares with the others. The *sparse search* is a
stepwise regression that picks few terms of an orthonormal basis. The bases are polynomials, Walsh functions, and
*learned functions*: piecewise polynomials that are fitted to each input's kinks and jumps.

A search's *own error* is its estimate from its residual, without any test. A *bracket* is the gap between two runs
in which a jump lies. Its error is added separately, since no residual shows it.
"""

from collections.abc import Sequence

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
# The least correction of the folds' error where runs come in groups of near twins. The search counts each twin as new
# evidence, so its own error is too low. Chosen by trial.
_LEAST_WITH_GROUPS = 0.8


class SeriesCandidate(Candidate):
    """A sparse search in one basis.

    `fitted` is the series of all runs, or None if that is to be searched for only if the candidate wins. `scale` is
    that of the values. `jump_error` is the error due to jumps whose place between two points is not known.
    """

    def __init__(
        self,
        regression: Regression,
        scale: float,
        basis: str,
        fitted: Fitted | None,
        estimate: float | None,
        jump_error: float = 0.0,
    ) -> None:
        self.name = _NAMES[basis]
        self.stackable = basis == "polynomial"
        self.fitted = fitted
        self.estimate = estimate
        self.extrapolates = bool(fitted and fitted.cut_off)
        # The search on all runs may go wrong though the folds' searches did not, so its own error is a lower bound.
        self.floor = fitted.own_error if fitted and self.stackable else 0.0
        self._dataset = regression.dataset
        self._negligible = regression.negligible
        self._thorough = regression.thorough
        self._basis = basis
        self._scale = scale
        self._jump_error = jump_error
        self._trail = fitted.trail if fitted else None

    def _fit(self, training: Training) -> Fitted:
        """Search in this basis. Learned functions start from polynomials, and fall back on them."""
        learns = self._basis == "learned"
        searched, search = race(training, "polynomial" if learns else self._basis, trail=self._trail)
        refined = refine(training, search, searched, self._negligible) if learns else None
        return refined.fitted if refined else searched

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        inputs = self._dataset.inputs
        other_runs = self._dataset.without(fold.runs, fold.groups)
        fitted = self._fit(Training(other_runs, Workspace(), thorough=self._thorough))
        with np.errstate(all="ignore"):
            predicted = fitted.series.values(inputs, fold.points)
        # The error in the gap around a jump is accounted for separately, so runs there count as exact.
        predicted = np.where(in_brackets(fitted.series, inputs, fold.points), fold.values, predicted)
        floor = self._jump_error if hides_brackets(fitted.series, sum(self._dataset.sizes)) else 0.0
        return FoldPredictions(predicted, fitted.own_error, floor)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted:
        if self.fitted is None:
            self.fitted = self._fit(Training(self._dataset, workspace))
        return self.fitted

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        if self.fitted is None:
            return 1.0
        dataset = self._dataset
        groups = dataset.group_count
        for_groups = _LEAST_WITH_GROUPS if groups and not is_well_tested(self.fitted, groups) else 0.0
        for_tails = self.fitted.least_correction(self._scale * float(np.sqrt(np.mean(residuals**2))))
        usual = search_correction(residuals, folds, self.fitted.own_error, sum(dataset.sizes), dataset.inputs.dim)
        return max(for_groups, for_tails, usual)


def sparse_series(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer the sparse search's series, then one in learned functions if those gain, and then Walsh functions.

    Where there will be no folds, polynomials and Walsh functions race each other within the first search instead.
    """
    basis = regression.basis
    training = Training(regression.dataset, workspace, thorough=regression.thorough)
    scale = training.scaling.scale
    raced_basis = "polynomial" if regression.is_cross_validated or basis == "learned" else basis
    searched, search = race(training, raced_basis, boundable=regression.boundable)
    candidates: list[Candidate] = [
        SeriesCandidate(regression, scale, searched.series.basis, searched, searched.own_error)
    ]

    learns = basis == "learned" or (basis == "auto" and regression.thorough)
    refined = refine(training, search, searched, regression.negligible) if learns else None
    jump_error = 0.0
    if refined:
        jump_error = bracket_deviation(refined.fitted.series) / 2
        learned = SeriesCandidate(
            regression, scale, "learned", refined.fitted, refined.error_share * searched.own_error
        )
        learned.floor = jump_error
        candidates.append(learned)

    if regression.is_cross_validated and basis == "auto" and regression.dataset.nets is not None:
        # At a jump, Walsh functions may be exact where polynomials are far off.
        estimate = None if jump_error else searched.own_error
        candidates.append(
            SeriesCandidate(regression, scale, "walsh", fitted=None, estimate=estimate, jump_error=jump_error)
        )
    return candidates
