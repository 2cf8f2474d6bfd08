"""Inputs that also hold the runs which lie outside their ranges."""

import numpy as np

from .inputs import Inputs
from .marginals import Bounds, Distribution, Marginal


def within_reach(inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Which points `widened` can hold. An input without one of its ends has no range to widen."""
    return ~(inputs.outside(points) & np.isinf(inputs.high - inputs.low)).any(axis=1)


def _covering(marginal: Marginal, values: np.ndarray) -> Marginal:
    low, high = float(values.min(initial=marginal.low)), float(values.max(initial=marginal.high))
    if marginal.description.get("scipy") in ("loguniform", "reciprocal") and low > 0:
        from scipy import stats

        return Distribution(stats.loguniform(low, high))
    return Bounds(low, high)


def widened(inputs: Inputs, points: np.ndarray) -> Inputs:
    """The same object if no point lies outside. Otherwise they serve as coordinates, and their law means nothing."""
    if not (outside := inputs.outside(points).any(axis=0)).any():
        return inputs
    columns = zip(inputs.marginals, points.T, np.ravel(outside), strict=True)
    return Inputs(inputs.names, [_covering(own, values) if wider else own for own, values, wider in columns])
