"""The candidate that is a least-squares fit to the best subset of a dictionary.

The dictionary is polynomials of low degree, and the best subset is the one with the least description length.

The sparse search tests each term alone, against a residual that holds all the other missing terms. On n runs, a term
with the share s of the variance then scores about sqrt(n s), however exact the runs are. So on 16 runs the two terms
of ``a + b`` barely stand out, and the six of a longer sum never do. Judged together, they are beyond doubt.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.folds import Rows
from ..._data.tasks import Workspace
from ..._kernels.one_thread import one_thread
from ..._series.families import Families
from ..._series.polynomial import PolynomialSeries
from ..candidate import Candidate, Fitted, FoldPredictions, Regression
from ..coefficients import pruned, unscaled
from .beam import Subset, best_subset
from .dictionary import MOST_PRODUCTS, Dictionary

# These limits were chosen by trial.
_MOST_RUNS = 128  # among more, the terms of a sparse model stand out one by one
_ROUND_OFF = 1e3  # an error within so many times round-off counts as exact
_LEAD = 100.0  # the subset must err so many times less than the search; a smaller lead may be luck
_DECISIVE = 7.0  # nats by which a subset must shorten the description; odds of about 1,000 to 1 against chance
_MISSED = 1e3  # a fold with so many times the final fit's error has plainly missed the subset


class _SubsetFit(NamedTuple):
    fitted: Fitted
    is_decisive: bool  # chance cannot explain how well it fits


def _has_repeats(columns: np.ndarray) -> bool:
    """Tell whether any column holds some value twice."""
    return bool(np.any(np.diff(np.sort(columns, axis=0), axis=0) == 0))


def _is_decisive(subset: Subset, points: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether chance cannot explain how well the subset fits.

    Numbers on a few levels, such as flags and counts, can match exactly by coincidence. So where numbers repeat,
    a residual counts as no smaller than that of rounding the values to their smallest step.
    """
    if len(subset.atoms) == 0:
        return False
    if _has_repeats(np.column_stack([points, values])):
        rounding = np.diff(np.unique(values)).min() ** 2 / 12 / values.var()
        subset = subset._replace(unexplained=max(subset.unexplained, rounding))
    return subset.length(len(np.unique(points, axis=0))) < -_DECISIVE


def _fit_subset(regression: Regression, rows: Rows) -> _SubsetFit:
    """Choose the best subset on these rows, fit it by least squares, and write it as an orthonormal series."""
    dataset = regression.dataset
    scaling = regression.scaling
    values = scaling.apply(rows.values)
    with one_thread():
        dictionary = Dictionary(dataset, rows.points)
        subset = best_subset(dictionary.values, dictionary.tiers, values)
        columns = np.vstack([np.ones(len(values)), dictionary.values[subset.atoms]]).T
        norms = np.linalg.norm(columns, axis=0)
        weights = np.linalg.lstsq(columns / norms, values)[0] / norms
        residual = math.sqrt(np.mean((values - columns @ weights) ** 2))

    terms, coefficients = pruned(*dictionary.expanded(subset.atoms, weights[1:], weights[0]), scaling.floor)
    series = PolynomialSeries.of(*unscaled(terms, coefficients, scaling), Families(dataset.inputs))
    error = max(residual / (1 - len(weights) / len(values)), scaling.floor)  # as generalised cross-validation has it
    fitted = Fitted(series, residual * scaling.scale, own_error=error * scaling.scale)
    return _SubsetFit(fitted, _is_decisive(subset, rows.points, values))


class SubsetCandidate(Candidate):
    """A best subset that is fitted already. Each fold chooses its own subset afresh."""

    name = "best-subset polynomials"
    fitted: Fitted

    def __init__(self, regression: Regression, fitted: Fitted, estimate: float) -> None:
        self._regression = regression
        self.fitted = fitted
        self.estimate = estimate
        self.floor = fitted.own_error

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        rows = self._regression.all_rows
        other_rows = rows.take(np.setdiff1d(rows.places, fold.places))
        fitted = _fit_subset(self._regression, other_rows).fitted
        return FoldPredictions(fitted.series.values(self._regression.dataset.inputs, fold.points), fitted.own_error)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted:
        return self.fitted

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        """Discount only the folds whose runs were too few to reveal an almost exact subset.

        Smaller gains of the final fit over those of the folds are mostly the luck of choosing among many subsets.
        """
        ratios = self.fitted.own_error / np.array([fold.details for fold in folds])
        factors = np.where(_MISSED * ratios < 1, ratios, 1.0)
        discounted = residuals * np.repeat(factors, [len(fold.values) for fold in folds])
        return float(np.linalg.norm(discounted) / np.linalg.norm(residuals)) if residuals.any() else 1.0


def subset_regression(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer the best subset if the runs are few, and it fits them far better than the first candidate's search.

    On discrete inputs, Walsh functions or products of several inputs can match the runs by coincidence. An exact
    subset is then put ahead of them, if it has lower degrees.
    """
    dataset = regression.dataset
    searched = earlier[0].fitted
    if searched is None or regression.basis == "walsh":
        return []
    if sum(dataset.sizes) > _MOST_RUNS or dataset.inputs.dim >= MOST_PRODUCTS:
        return []
    round_off = _ROUND_OFF * regression.scaling.floor * regression.scaling.scale
    terms = searched.series.terms
    is_exact = searched.own_error <= round_off and searched.series.basis == "polynomial"
    if is_exact and (terms.lengths.max(initial=0) < 2 or not _has_repeats(regression.all_rows.points)):
        return []

    fitted, is_decisive = _fit_subset(regression, regression.all_rows)
    far_ahead = searched.own_error / _LEAD
    is_believed = fitted.series.terms.values.sum() < terms.values.sum() if is_exact else is_decisive
    if not is_believed or fitted.own_error > max(far_ahead, round_off):
        return []
    estimate = min(fitted.own_error, far_ahead)
    return [SubsetCandidate(regression, fitted._replace(history=searched.history), estimate)]
