"""Dropping the smallest terms, up to an error."""

import bisect

import numpy as np

from .._emulators.series.output import Output
from .._problem.inputs import Inputs
from .._series.bundle import Bundle

_SAMPLING_MARGIN = 0.8  # the share of the tolerance that is used where the error is only estimated


def _cell_weights(output: Output, by_cell: bool) -> np.ndarray:
    """Return the factors that make the cells' errors relative: each to its own deviation, or all to that of all."""
    deviations = output.moments.deviation
    if by_cell:
        return 1 / np.where(deviations > 0, deviations, np.inf)
    weights = np.where(np.isnan(deviations), 0, output.evidence.weights)
    return weights / (np.hypot.reduce(np.nan_to_num(deviations) * weights) or np.inf)


def pruned(
    inputs: Inputs, output: Output, tolerance: float, points: np.ndarray, *, by_cell: bool
) -> tuple[Bundle, float]:
    """Return the series without its smallest coefficients, and the error that this adds.

    That is the root mean square over the standard deviation: of all cells together, or ``by_cell`` of the worst. It is
    exact for orthonormal terms. For correlated inputs, a yes-or-no output and after ``given``, it is taken at the
    points.
    """
    bundle = output.series
    weights = _cell_weights(output, by_cell)
    sizes = np.abs(bundle.matrix) * np.hypot.reduce(np.nan_to_num(bundle.loadings) * weights, axis=1)
    entries = np.flatnonzero((bundle.matrix != 0) & bundle.terms.varying[:, None])
    entries = entries[np.argsort(sizes.flat[entries], kind="stable")]

    def smallest(count: int) -> np.ndarray:
        mask = np.zeros(bundle.matrix.shape, bool)
        mask.flat[entries[:count]] = True
        return mask

    def error(count: int) -> float:
        if bundle.link:
            changes = bundle.keeping(~smallest(count)).values(inputs, points) - bundle.values(inputs, points)
            return float(np.sqrt(np.mean(changes**2)) * weights[0])
        dropped = np.where(smallest(count), bundle.matrix, 0)
        if output.stand_in:
            values = [component.values(inputs, points) for component in bundle.with_matrix(dropped).components]
            dropped = np.transpose(values) / np.sqrt(len(points))
        shares = np.nan_to_num(bundle.norms_of(dropped)) * weights
        return float(shares.max() if by_cell else np.hypot.reduce(shares))

    allowed = tolerance * (_SAMPLING_MARGIN if output.stand_in else 1)
    count = bisect.bisect_right(range(1, len(entries) + 1), allowed, key=error)
    return bundle.keeping(~smallest(count)), error(count)
