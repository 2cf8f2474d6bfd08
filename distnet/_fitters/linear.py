"""Ridge regression on a table's own columns. With much noise or few rows, little else can be told."""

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

_PENALTIES = np.logspace(-6, 2, 33)  # for each row
_WORTH_TRYING = 0.03  # the first candidate's estimate, over the deviation


class Ridge(NamedTuple):
    centres: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, values: np.ndarray, scales: np.ndarray) -> "Ridge":
        """With the penalty that is best as each row is left out. ``values`` is ``(rows, outputs)``."""
        centres, mean, count = features.mean(axis=0), values.mean(axis=0), len(values)
        with one_thread():
            left, sizes, right = np.linalg.svd((features - centres) / scales, full_matrices=False)
            projected = left.T @ (values - mean)

            def error(penalty: float) -> float:
                kept = sizes**2 / (sizes**2 + penalty)
                misses = values - mean - left @ (kept[:, None] * projected)
                return float(np.sum((misses / np.maximum(1 - 1 / count - left**2 @ kept, 1e-12)[:, None]) ** 2))

            penalty = min(count * _PENALTIES, key=error)
            return cls(centres, right.T @ ((sizes / (sizes**2 + penalty))[:, None] * projected) / scales[:, None], mean)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self.mean + np.einsum("ij,jk->ik", features - self.centres, self.slopes))


def features_of(inputs: Inputs, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs, and after them a switch for each word; and their scales. Inputs of words are 0."""
    numbers = points * ~np.isin(np.arange(inputs.dim), list(inputs.worded))
    switches = [np.eye(len(levels.words))[levels.place(points[:, j])] for j, levels in inputs.worded.items()]
    features, sizes = np.hstack([numbers, *switches]), np.abs(numbers).max(axis=0) + 1e-300
    deviations = (numbers / sizes).std(axis=0)
    scales = np.where(deviations > 1e-12, deviations * sizes, np.inf)
    return features, np.append(scales, np.ones(features.shape[1] - inputs.dim))


def _predict(ridge: Ridge, regression: Regression, variables: np.ndarray) -> np.ndarray:
    inputs, families, scaling = regression.dataset.inputs, Families(regression.dataset.inputs), regression.scaling
    points = np.column_stack([value_at(families[j], inputs.marginals[j], own) for j, own in enumerate(variables.T)])
    return scaling.undo(ridge(features_of(inputs, points)[0])[:, 0])


class LinearCandidate(Candidate):
    name = "ridge regression"

    def __init__(self, regression: Regression, estimate: float | None) -> None:
        self._regression, self.estimate, limits = regression, estimate, regression.dataset.most_degrees
        self._features, self._scales = features_of(regression.dataset.inputs, regression.rows.points)
        if limits is not None:
            self._scales[np.flatnonzero(limits == 0)] = np.inf

    def _fitted(self, without: np.ndarray) -> Ridge:
        values = self._regression.scaling.apply(self._regression.rows.values)[:, None]
        return Ridge.of(np.delete(self._features, without, 0), np.delete(values, without, 0), self._scales)

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        scaling, scaled = self._regression.scaling, self._fitted(fold.places)(self._features[fold.places])
        return FoldPredictions(scaling.undo(scaled[:, 0]))

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        return Predictor(functools.partial(_predict, self._fitted(np.empty(0, int)), self._regression))


def ridge_regression(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    if regression.dataset.is_on_nets or not regression.compares:
        return []
    estimate, scaling = earlier[0].estimate or 0.0, regression.scaling
    rough = estimate / scaling.scale > _WORTH_TRYING * scaling.apply(regression.rows.values).std()
    return [LinearCandidate(regression, estimate)] * bool(rough)
