"""Dropping the smallest terms, up to an error."""

import bisect

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Output
from .._answers.response import as_bundle
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.series import Series

_SAMPLING_MARGIN = 0.8


def _without_idle_components(bundle: Bundle) -> Bundle:
    is_used = bundle.matrix[bundle.varying].any(axis=0)
    idle = _with_matrix(bundle, bundle.matrix * ~is_used)
    return Bundle(bundle.shared, bundle.matrix[:, is_used], bundle.loadings[is_used], idle.mean)


def _with_matrix(bundle: Bundle, matrix: np.ndarray) -> Bundle:
    return Bundle(bundle.shared, matrix, bundle.loadings, bundle.offset)


def pruned(
    inputs: Inputs, output: Output | ArrayOutput, tolerance: float, points: np.ndarray, *, by_cell: bool
) -> tuple[Series | Bundle, float]:
    """And the root mean square of what was dropped, over the standard deviation: of all cells, or of the worst.

    That is exact for orthonormal terms. For correlated inputs and after ``given``, it is taken at the points.
    """
    bundle, deviations = as_bundle(output.series), np.atleast_1d(output.moments.deviation)
    weights = 1 / np.where(deviations > 0, deviations, np.inf)
    if not by_cell:
        weights = np.where(np.isnan(deviations), 0, output.weights if isinstance(output, ArrayOutput) else 1.0)
        weights /= np.hypot.reduce(np.nan_to_num(deviations) * weights) or np.inf
    sizes = np.abs(bundle.matrix) * np.hypot.reduce(np.nan_to_num(bundle.loadings) * weights, axis=1)
    entries = np.flatnonzero((bundle.matrix != 0) & bundle.terms.varying[:, None])
    entries = entries[np.argsort(sizes.flat[entries], kind="stable")]

    def dropped(count: int) -> np.ndarray:
        matrix = np.zeros(bundle.matrix.shape)
        matrix.flat[entries[:count]] = bundle.matrix.flat[entries[:count]]
        return matrix

    def error(count: int) -> float:
        matrix = dropped(count)
        if output.stand_in:
            parts = [each.values(inputs, points) for each in _with_matrix(bundle, matrix).components]
            matrix = np.transpose(parts) / np.sqrt(len(points))
        shares = np.nan_to_num(bundle.norms_of(matrix)) * weights
        return float(shares.max() if by_cell else np.hypot.reduce(shares))

    allowed = tolerance * (_SAMPLING_MARGIN if output.stand_in else 1)
    count = bisect.bisect_right(range(1, len(entries) + 1), allowed, key=error)
    if isinstance(output.series, Bundle):
        return _without_idle_components(_with_matrix(bundle, bundle.matrix - dropped(count))), error(count)
    return output.series.with_coefficients(output.series.coefficients * (dropped(count)[:, 0] == 0)), error(count)
