"""Ridge regression on the inputs themselves, as a candidate fit. With much noise or few rows, nothing does better.

It minimises ``|y - mean - X b|^2 + penalty |b|^2`` for standardised features ``X``, with categories one-hot encoded.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.folds import Rows
from .._data.tasks import Workspace
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._series.families import Families, value_at
from .candidate import Candidate, FoldPredictions, Predictor, Regression

_PENALTIES = np.logspace(-6, 2, 33)  # the penalties that are tried, divided by the number of rows
# A line is tried only if the sparse search errs by more than this share of the standard deviation. Chosen by trial.
_WORTH_TRYING = 0.03


class Ridge(NamedTuple):
    """The linear function ``mean + (features - centres) @ slopes``."""

    centres: np.ndarray  # (features,)
    slopes: np.ndarray  # (features, outputs)
    mean: np.ndarray  # (outputs,)

    @classmethod
    def of(cls, features: np.ndarray, values: np.ndarray, scales: np.ndarray) -> "Ridge":
        """Fit ``(rows, outputs)`` values to ``(rows, features)``, with the penalty that leave-one-out finds best.

        The penalty applies to the features over their `scales`, so an infinite scale leaves a feature out. One singular
        value decomposition serves all penalties: a left-out residual is the usual one over 1 minus the leverage.
        """
        centres = features.mean(axis=0)
        mean = values.mean(axis=0)
        count = len(values)
        with one_thread():
            left, singular_values, right = np.linalg.svd((features - centres) / scales, full_matrices=False)
            projected = left.T @ (values - mean)

            def left_out_squares(penalty: float) -> float:
                shrinkage = singular_values**2 / (singular_values**2 + penalty)
                residuals = values - mean - left @ (shrinkage[:, None] * projected)
                one_minus_leverages = np.maximum(1 - 1 / count - left**2 @ shrinkage, 1e-12)
                return float(np.sum((residuals / one_minus_leverages[:, None]) ** 2))

            penalty = min(count * _PENALTIES, key=left_out_squares)
            gains = singular_values / (singular_values**2 + penalty)
            slopes = right.T @ (gains[:, None] * projected) / scales[:, None]
        return cls(centres, slopes, mean)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Predict ``(rows, outputs)`` from ``(rows, features)``."""
        return np.asarray(self.mean + np.einsum("ij,jk->ik", features - self.centres, self.slopes))


def features_of(inputs: Inputs, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(rows, features)`` of a regression, and each feature's scale.

    The inputs come first, with 0 for the categorical ones, whose one-hot columns follow. An input's scale is its
    standard deviation, or infinity if it is constant.
    """
    is_numeric = ~np.isin(np.arange(inputs.dim), list(inputs.categorical))
    numbers = points * is_numeric
    one_hot = [np.eye(len(levels.words))[levels.place(points[:, j])] for j, levels in inputs.categorical.items()]
    features = np.hstack([numbers, *one_hot])
    magnitudes = np.abs(numbers).max(axis=0) + 1e-300
    relative_deviations = (numbers / magnitudes).std(axis=0)
    scales = np.where(relative_deviations > 1e-12, relative_deviations * magnitudes, np.inf)
    return features, np.append(scales, np.ones(features.shape[1] - inputs.dim))


def _predict(ridge: Ridge, regression: Regression, variables: np.ndarray) -> np.ndarray:
    """Predict in the output's unit, at ``(n, inputs)`` *variables*: the arguments of each input's polynomials."""
    inputs = regression.dataset.inputs
    families = Families(inputs)
    columns = [value_at(families[j], inputs.marginals[j], variable) for j, variable in enumerate(variables.T)]
    features, _ = features_of(inputs, np.column_stack(columns))
    return regression.scaling.undo(ridge(features)[:, 0])


class LinearCandidate(Candidate):
    """A function that is linear in the inputs' own values."""

    name = "ridge regression"

    def __init__(self, regression: Regression, estimate: float | None) -> None:
        self.estimate = estimate
        self._regression = regression
        self._features, self._scales = features_of(regression.dataset.inputs, regression.rows.points)
        most_degrees = regression.dataset.most_degrees
        if most_degrees is not None:
            self._scales[np.flatnonzero(most_degrees == 0)] = np.inf

    def _fit(self, without: np.ndarray) -> Ridge:
        """Fit the scaled values of all rows but these."""
        values = self._regression.scaling.apply(self._regression.rows.values)[:, None]
        return Ridge.of(np.delete(self._features, without, 0), np.delete(values, without, 0), self._scales)

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        ridge = self._fit(without=fold.places)
        scaled = ridge(self._features[fold.places])
        return FoldPredictions(self._regression.scaling.undo(scaled[:, 0]))

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        ridge = self._fit(without=np.empty(0, int))
        return Predictor(functools.partial(_predict, ridge, self._regression))


def ridge_regression(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer a linear fit for a table of runs that the sparse search, the first of the `earlier`, fits only roughly.

    Without cross-validation (``regression.is_cross_validated``), nothing could choose it.
    """
    if regression.dataset.is_on_nets or not regression.is_cross_validated:
        return []
    estimate = earlier[0].estimate or 0.0
    scaling = regression.scaling
    is_rough = estimate / scaling.scale > _WORTH_TRYING * scaling.apply(regression.rows.values).std()
    return [LinearCandidate(regression, estimate)] if is_rough else []
