"""Widening the ranges of inputs so that they also hold existing runs which lie outside them.

A Gaussian process can then learn from those runs too. For example, a run at 1.2 widens the range (0, 1) to (0, 1.2).
"""

import numpy as np

from .inputs import Inputs
from .marginals import Bounds, Distribution, Marginal


def within_reach(inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Return the mask of the ``(n, inputs)`` points that `widened` can hold. An unbounded input cannot be widened."""
    return ~(inputs.outside(points) & np.isinf(inputs.high - inputs.low)).any(axis=1)


def _covering(marginal: Marginal, values: np.ndarray) -> Marginal:
    """Return a uniform marginal over the old range and the values. A log-uniform one keeps its scale if it can."""
    low = float(values.min(initial=marginal.low))
    high = float(values.max(initial=marginal.high))
    if marginal.description.get("scipy") in ("loguniform", "reciprocal") and low > 0:
        from scipy import stats

        return Distribution(stats.loguniform(low, high))
    return Bounds(low, high)


def widened(inputs: Inputs, points: np.ndarray) -> Inputs:
    """Return inputs whose ranges hold all the points, which are the same object if no point lies outside.

    Widened inputs only serve as coordinates. Their distribution means nothing.
    """
    is_exceeded = inputs.outside(points).any(axis=0)
    if not is_exceeded.any():
        return inputs
    marginals = list(inputs.marginals)
    for j in np.flatnonzero(is_exceeded):
        marginals[j] = _covering(marginals[j], points[:, j])
    return Inputs(inputs.names, marginals)
