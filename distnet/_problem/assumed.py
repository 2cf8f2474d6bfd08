"""The distribution that a table's column seems to have."""

import math
from typing import Any

import numpy as np
from scipy import stats

from .choice import FEW_LEVELS
from .derived import SmoothedSample

_LOOKED_AT = 4096  # rows
_FALSE_ALARMS = 0.02  # the chance that a table of uniform draws has a column that passes for something else
_GOOD_FIT = 0.9  # times one over the root of the rows: about Lilliefors' 5%


def is_geometric(levels: np.ndarray) -> bool:
    """Rising levels that are spaced by a factor, far more evenly than by a step."""
    if len(levels) < 3 or not levels[0] > 0 or levels[-1] < 4 * levels[0]:
        return False
    uneven, uneven_logs = (np.std(each) / np.mean(each) for each in (np.diff(levels), np.diff(np.log(levels))))
    return bool(uneven > 0.3 and uneven_logs < uneven / 2)


def _mismatch(ordered: np.ndarray, cdf: Any) -> float:
    """Kolmogorov's distance, at the middle of each step."""
    middles = (np.searchsorted(ordered, ordered) + np.searchsorted(ordered, ordered, "right")) / 2
    return float(np.abs(cdf(ordered) - middles / len(ordered)).max())


def _is_designed(counts: np.ndarray) -> bool:
    """Levels that somebody chose: few, or each run about as often."""
    if 2 * len(counts) >= counts.sum():
        return False
    return bool(len(counts) <= FEW_LEVELS or stats.chisquare(counts).pvalue > 1e-3)


def assume_input(column: np.ndarray, dim: int) -> Any:
    """Uniform over the column's range, unless it clearly is not. Then a common law that fits, or else its own."""
    low, high = float(column.min()), float(column.max())
    if low == high:
        slack = 1e-9 * (abs(low) or 1.0)
        return low - slack, high + slack
    ordered = np.sort(column[:: len(column) // _LOOKED_AT + 1])
    levels, counts = np.unique(ordered, return_counts=True)
    if _is_designed(counts):
        if is_geometric(levels):
            return stats.loguniform(low, high)
        if len(levels) <= 2 * FEW_LEVELS:
            return low, high
        ordered = levels
    uniform, count = _mismatch(ordered, lambda x: (x - low) / (high - low)), len(ordered)
    if uniform**2 * 2 * count < math.log(2 * dim / _FALSE_ALARMS):
        return low, high
    laws = [stats.norm(float(column.mean()), float(column.std()))]
    if low > 0:
        logs = np.log(column)
        laws += [stats.loguniform(low, high), stats.lognorm(float(logs.std()), scale=math.exp(logs.mean()))]
    ends = np.array([low, high])
    laws = [each for each in laws if each.dist.name == "loguniform" or np.abs(each.cdf(ends) - 0.5).max() < 0.5 - 1e-9]
    # The log-uniform law has no parameter from the bulk of the rows, and so fits them less closely.
    gaps = {each: _mismatch(ordered, each.cdf) / (1.6 if each.dist.name == "loguniform" else 1) for each in laws}
    fitting = [each for each in laws if gaps[each] < max(_GOOD_FIT / math.sqrt(count), 0.02)]
    # A lognormal of little skew is a normal, and the simpler law comes first.
    best = min(fitting, key=lambda each: gaps[each] * (1 + (each.dist.name == "lognorm")), default=None)
    return best or SmoothedSample.of(ordered, low, high)
