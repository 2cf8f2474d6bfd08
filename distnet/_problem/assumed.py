"""Guessing the distribution of an input from its column, for a table of runs that comes without stated inputs.

The tests use the Kolmogorov distance, the largest difference between two distribution functions. A column is
*designed* if somebody chose its few levels, as in a grid. Thresholds without a stated source were chosen by trial.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from .choice import FEW_LEVELS
from .derived import SmoothedSample

# A column is thinned to at most so many rows before it is tested, which bounds the work.
_MOST_ROWS = 4096
# The probability that a table of uniform draws has a column that passes for something else.
_FALSE_ALARMS = 0.02
# A family fits if its Kolmogorov distance is below this over sqrt(rows), about the 5% point of Lilliefors' test.
_GOOD_FIT = 0.9
# A Kolmogorov distance below this is close enough, however many rows there are.
_CLOSE_ENOUGH = 0.02
# The log-uniform family may be this many times further off, since it takes no parameter from the bulk of the rows.
_LOG_UNIFORM_ALLOWANCE = 1.6
# A lognormal must fit this many times better than a rival, since one of little skew is the simpler normal.
_LOGNORMAL_PENALTY = 2


def is_geometric(levels: np.ndarray) -> bool:
    """Tell whether rising levels are spaced by a constant factor far more nearly than by a constant step."""
    if len(levels) < 3 or not levels[0] > 0 or levels[-1] < 4 * levels[0]:
        return False
    steps = np.diff(levels)
    log_steps = np.diff(np.log(levels))
    variation = np.std(steps) / np.mean(steps)
    log_variation = np.std(log_steps) / np.mean(log_steps)
    return bool(variation > 0.3 and log_variation < variation / 2)


def _kolmogorov_distance(ordered: np.ndarray, cdf: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the largest difference of a cdf from that of a sorted sample, taken at the middle of each step."""
    middles = (np.searchsorted(ordered, ordered) + np.searchsorted(ordered, ordered, "right")) / 2
    return float(np.abs(cdf(ordered) - middles / len(ordered)).max())


def _is_designed(counts: np.ndarray) -> bool:
    """Tell from the rows at each level whether somebody chose the levels: they are few, or run about equally often."""
    if 2 * len(counts) >= counts.sum():
        return False
    return bool(len(counts) <= FEW_LEVELS or stats.chisquare(counts).pvalue > 1e-3)


def _best_family(column: np.ndarray, ordered: np.ndarray, low: float, high: float) -> Any:
    """Return the normal, log-uniform or lognormal SciPy distribution that fits best, or None if none fits.

    The parameters come from the whole `column`, and the fit is judged on its sorted sample `ordered`.
    """
    candidates = [stats.norm(float(column.mean()), float(column.std()))]
    if low > 0:
        logs = np.log(column)
        candidates.append(stats.loguniform(low, high))
        candidates.append(stats.lognorm(float(logs.std()), scale=math.exp(logs.mean())))

    tolerance = max(_GOOD_FIT / math.sqrt(len(ordered)), _CLOSE_ENOUGH)
    distances = {}
    for candidate in candidates:
        family = candidate.dist.name
        distance = _kolmogorov_distance(ordered, candidate.cdf)
        if family == "loguniform":
            distance /= _LOG_UNIFORM_ALLOWANCE
        elif not np.abs(candidate.cdf(np.array([low, high])) - 0.5).max() < 0.5 - 1e-9:
            continue  # the least or the greatest row would be next to impossible
        if distance < tolerance:
            distances[candidate] = distance * _LOGNORMAL_PENALTY if family == "lognorm" else distance
    return min(distances, key=distances.__getitem__, default=None)


def assume_input(column: np.ndarray, dim: int) -> Any:
    """Guess the distribution of one of a table's `dim` columns, in a form that `as_marginal` takes.

    It is uniform over the column's range unless it clearly is not. Then it is a common family that fits, or else the
    column's own smoothed distribution.
    """
    low = float(column.min())
    high = float(column.max())
    if low == high:
        slack = 1e-9 * (abs(low) or 1.0)  # `Inputs.hairline` recognises this range
        return low - slack, high + slack

    ordered = np.sort(column[:: len(column) // _MOST_ROWS + 1])
    levels, counts = np.unique(ordered, return_counts=True)
    if _is_designed(counts):
        if is_geometric(levels):
            return stats.loguniform(low, high)
        if len(levels) <= 2 * FEW_LEVELS:
            return low, high
        ordered = levels

    # By the Dvoretzky-Kiefer-Wolfowitz inequality, n uniform draws pass a distance d with a probability of at most
    # 2 exp(-2 n d^2).
    distance = _kolmogorov_distance(ordered, lambda values: (values - low) / (high - low))
    if distance**2 * 2 * len(ordered) < math.log(2 * dim / _FALSE_ALARMS):
        return low, high
    return _best_family(column, ordered, low, high) or SmoothedSample.of(ordered, low, high)
