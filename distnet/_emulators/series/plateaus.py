"""Where a model rests on one value, as at a damage of 0, a smooth surrogate ripples around it.

Its quantiles and chances near that value are then off in a way that no scatter describes. The tested runs show it.
"""

import math

import numpy as np

_LEAST_SHARE, _LEAST_RUNS = 0.04, 3


def plateaus_near(actual: np.ndarray, q: float) -> list[float]:
    """The much repeated values that may well be the model's quantile."""
    values, counts = np.unique(actual, return_counts=True)
    tops, slack = np.cumsum(counts), 2 * math.sqrt(len(actual) * q * (1 - q)) + 1
    near = (tops - counts - slack <= q * len(actual)) & (q * len(actual) <= tops + slack)
    return list(values[near & (counts >= max(_LEAST_RUNS, _LEAST_SHARE * len(actual)))])


def miscounts(pairs: np.ndarray, above: float, below: float) -> list[float]:
    """The ends of the gap, if runs lie between the limits clearly more or less often than predicted."""
    actual, predicted = ((pairs > above) & (pairs < below)).T
    gap, noise = int(actual.sum()) - int(predicted.sum()), math.sqrt(np.sum(actual != predicted))
    return [(gap + side * 2.5 * noise) / len(pairs) for side in (-1, 1)] if abs(gap) > 2 * noise else []
