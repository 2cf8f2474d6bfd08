"""Shorten a series for export, by dropping its smallest terms until their error reaches a tolerance."""

import bisect
from typing import NamedTuple

import numpy as np

from .._emulators.series.output import Output
from .._problem.inputs import Inputs
from .._series.bundle import Bundle

_SAMPLING_MARGIN = 0.8  # the share of the tolerance that is used where the error is only estimated


class PrunedSeries(NamedTuple):
    """What is left of a series, and the error that the loss adds, as a share of the standard deviation."""

    series: Bundle
    added_error: float


def _cell_weights(output: Output, by_cell: bool) -> np.ndarray:
    """Return the ``(cells,)`` factors that turn errors into shares of a standard deviation.

    With ``by_cell`` that is each cell's own. Otherwise it is the standard deviation of all cells together.
    """
    deviations = output.moments.deviation
    if by_cell:
        return 1 / np.where(deviations > 0, deviations, np.inf)
    weights = np.where(np.isnan(deviations), 0, output.evidence.weights)
    return weights / (np.hypot.reduce(np.nan_to_num(deviations) * weights) or np.inf)


def pruned(inputs: Inputs, output: Output, tolerance: float, points: np.ndarray, *, by_cell: bool) -> PrunedSeries:
    """Return the series without its smallest coefficients, and the error that this adds.

    The error is the root mean square over the standard deviation: of all cells together, or ``by_cell`` of the worst.
    For orthonormal terms it follows exactly from the coefficients, by Parseval's identity. For correlated inputs, a
    yes-or-no output and after ``given``, it is estimated at the ``(n, inputs)`` points.
    """
    bundle = output.series
    weights = _cell_weights(output, by_cell)
    component_sizes = np.hypot.reduce(np.nan_to_num(bundle.loadings) * weights, axis=1)
    sizes = np.abs(bundle.matrix) * component_sizes  # (terms, components)
    droppable = np.flatnonzero((bundle.matrix != 0) & bundle.terms.varying[:, None])  # the constant term stays
    smallest_first = droppable[np.argsort(sizes.flat[droppable], kind="stable")]

    def mask_of_smallest(count: int) -> np.ndarray:
        mask = np.zeros(bundle.matrix.shape, bool)
        mask.flat[smallest_first[:count]] = True
        return mask

    def error_of_dropping(count: int) -> float:
        is_dropped = mask_of_smallest(count)
        if bundle.link:
            changes = bundle.keeping(~is_dropped).values(inputs, points) - bundle.values(inputs, points)
            return float(np.sqrt(np.mean(changes**2)) * weights[0])
        dropped = np.where(is_dropped, bundle.matrix, 0)
        if output.stand_in:  # the terms are not orthonormal, so scaled values take the place of the coefficients
            values = [component.values(inputs, points) for component in bundle.with_matrix(dropped).components]
            dropped = np.transpose(values) / np.sqrt(len(points))
        cell_errors = np.nan_to_num(bundle.norms_of(dropped)) * weights
        return float(cell_errors.max() if by_cell else np.hypot.reduce(cell_errors))

    allowed = tolerance * (_SAMPLING_MARGIN if output.stand_in else 1)
    count = bisect.bisect_right(range(1, len(smallest_first) + 1), allowed, key=error_of_dropping)
    return PrunedSeries(bundle.keeping(~mask_of_smallest(count)), error_of_dropping(count))
