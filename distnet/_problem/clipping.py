"""Moving points that lie outside the domain, as an optimiser's may, to the nearest possible ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import DistnetError
from .choice import Levels
from .marginals import Distribution, Marginal

# A probability that is far below any step of a discrete cdf that matters, and above round-off.
_NUDGE = 1e-12


def is_clipping(outside: Any) -> bool:
    """Check the user's ``outside`` option, and tell whether it asks for clipping."""
    if not (isinstance(outside, str) and outside in ("refuse", "clip")):
        raise DistnetError(f'outside must be "refuse" or "clip"; got {outside!r}.')
    return outside == "clip"


def nearest_values(marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Return the nearest values that an input can take. NaN stays NaN."""
    values = np.clip(values, marginal.low, marginal.high)
    if not marginal.discrete or getattr(marginal, "is_sample", False):
        return values
    if isinstance(marginal, Levels):
        return np.where(np.isnan(values), values, marginal.nodes[marginal.place(values)])
    assert isinstance(marginal, Distribution)
    # The cdf is flat between two possible values, so the quantiles just below and above it are those values.
    shares = np.nan_to_num(marginal.source.cdf(values))
    below = marginal.quantile(np.clip(shares - _NUDGE, _NUDGE, 1 - _NUDGE))
    above = marginal.quantile(np.clip(shares + _NUDGE, _NUDGE, 1 - _NUDGE))
    nearest = np.where(values - below <= above - values, below, above)
    return np.where(np.isnan(values), values, nearest)


def clipped(marginals: Sequence[Marginal], points: np.ndarray) -> np.ndarray:
    """Return a copy of ``(n, inputs)`` points with each coordinate at its input's nearest possible value."""
    return np.column_stack([*map(nearest_values, marginals, points.T)])
