"""Points that an optimiser has put outside the domain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import DistnetError
from .choice import Levels
from .marginals import Distribution, Marginal


def is_clipping(outside: Any) -> bool:
    if not (isinstance(outside, str) and outside in ("refuse", "clip")):
        raise DistnetError(f'outside must be "refuse" or "clip"; got {outside!r}.')
    return outside == "clip"


def nearest_values(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """That the input can take. NaN stays."""
    values = np.clip(values, marginal.low, marginal.high)
    if not marginal.discrete or getattr(marginal, "is_sample", False):
        return values
    if isinstance(marginal, Levels):
        return np.where(np.isnan(values), values, marginal.nodes[marginal.place(values)])
    assert isinstance(marginal, Distribution)
    shares = np.nan_to_num(marginal.source.cdf(values))
    below, above = (marginal.quantile(np.clip(shares + step, 1e-12, 1 - 1e-12)) for step in (-1e-12, 1e-12))
    return np.where(np.isnan(values), values, np.where(values - below <= above - values, below, above))


def clipped(marginals: Sequence[Marginal], points: np.ndarray) -> np.ndarray:
    return np.column_stack([*map(nearest_values, marginals, points.T)])
