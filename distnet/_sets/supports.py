"""The supports that a candidate set of Walsh indices admits, found by growing them with pruning.

An index's *support* ``u`` is the inputs at which it is not zero, and the support's *cost* is the sum of their
``rules.cost``. Under each rule, the index's digit weight (see `index_sets`) may be at most the *threshold*::

    T = allowance[rule, |u|] - (alpha + lam) cost(u)

The lightest index on a support is 1 at each of its inputs. The support is admitted if that one meets some rule.
"""

from collections.abc import Iterator

import numpy as np

from .._errors import DistnetError
from .._kernels.screening.rules import Rules

MAX_SUPPORTS = 10_000_000  # in one set, since they are listed in memory


class TooManySupportsError(DistnetError):
    """A set has too many supports to be listed. `at_least` is a lower bound on its number of indices."""

    def __init__(self, at_least: int) -> None:
        super().__init__(
            f"The candidate set has at least {at_least:,} indices, on more than {MAX_SUPPORTS:,} subsets of "
            "the inputs, which is the limit. Raise tau or lower m."
        )
        self.at_least = at_least


def thresholds(rules: Rules, size: int, costs: np.ndarray) -> np.ndarray:
    """Return the thresholds ``T`` as ``(supports, rules)``, for supports of `size` inputs that have these `costs`."""
    return rules.allowance[:, size] - np.outer(costs, rules.alpha + rules.lam)


def largest_cost(rules: Rules, size: int) -> float:
    """Return the most that a support of this size may cost and still hold an index."""
    lightest = size * np.where(rules.alpha > 0, 1.0, rules.lam)
    return float(np.max((rules.allowance[:, size] - lightest) / (rules.alpha + rules.lam)))


def supports_by_size(rules: Rules) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each size from 0 up, the ``(supports, size)`` inputs in ascending rows, and the supports' costs.

    With the inputs sorted by cost, a support's children add one later input, up to the first that costs too much.
    """
    order = np.argsort(rules.cost, kind="stable").astype(np.int32)
    sorted_costs = rules.cost[order]
    if largest_cost(rules, 0) < 0:
        return
    places = np.zeros((1, 0), np.int32)  # of each support's inputs, in that order
    costs = np.zeros(1)
    yield places, costs

    count = 1
    for size in range(1, rules.allowance.shape[1]):
        first = places[:, -1] + 1 if size > 1 else np.zeros(1, np.int32)
        stop = np.searchsorted(sorted_costs, largest_cost(rules, size) - costs, side="right")
        children = np.maximum(stop - first, 0)
        total = int(children.sum())
        count += total
        if count > MAX_SUPPORTS:
            raise TooManySupportsError(count)
        if total == 0:
            return
        added = np.arange(total) - np.repeat(np.cumsum(children) - children - first, children)
        places = np.column_stack([np.repeat(places, children, axis=0), added.astype(np.int32)])
        costs = np.repeat(costs, children) + sorted_costs[added]
        yield np.sort(order[places], axis=1), costs


def useful_rules(limits: np.ndarray) -> np.ndarray:
    """Tell, from ``(supports, rules)`` thresholds, which rules may add indices on each support.

    A later rule weighs more digits, so it adds indices only if its threshold beats every earlier one.
    """
    whole = np.floor(limits)
    useful = limits >= 0
    useful[:, 1:] &= whole[:, 1:] > np.maximum.accumulate(whole, axis=1)[:, :-1]
    return useful
