"""The supports ``u`` that a set of rules admits, found by growing them with pruning."""

from collections.abc import Iterator

import numpy as np

from .._errors import DistnetError
from .._kernels.screening.rules import Rules

MAX_SUPPORTS = 10_000_000


class TooManySupportsError(DistnetError):
    def __init__(self, at_least: int) -> None:
        super().__init__(
            f"The candidate set has at least {at_least:,} indices, on more than {MAX_SUPPORTS:,} subsets of "
            "the inputs, which is the limit. Raise tau or lower m."
        )
        self.at_least = at_least


def thresholds(rules: Rules, size: int, costs: np.ndarray) -> np.ndarray:
    """The paper's ``T``, as ``(supports, rules)``."""
    return rules.allowance[:, size] - np.outer(costs, rules.alpha + rules.lam)


def largest_cost(rules: Rules, size: int) -> float:
    """The most that a support of this size may cost and still hold an index."""
    lightest = size * np.where(rules.alpha > 0, 1.0, rules.lam)
    return float(np.max((rules.allowance[:, size] - lightest) / (rules.alpha + rules.lam)))


def supports_by_size(rules: Rules) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each size from 0 up: the supports, ``(n, size)`` with ascending rows, and their costs."""
    order = np.argsort(rules.cost, kind="stable").astype(np.int32)
    sorted_costs = rules.cost[order]
    places, costs, found = np.zeros((1, 0), np.int32), np.zeros(1), 1
    if largest_cost(rules, 0) < 0:
        return
    yield places, costs
    for size in range(1, rules.allowance.shape[1]):
        first = places[:, -1] + 1 if size > 1 else np.zeros(1, np.int32)
        stop = np.searchsorted(sorted_costs, largest_cost(rules, size) - costs, side="right")
        children = np.maximum(stop - first, 0)
        total = int(children.sum())
        found += total
        if found > MAX_SUPPORTS:
            raise TooManySupportsError(found)
        if total == 0:
            return
        added = np.arange(total) - np.repeat(np.cumsum(children) - children - first, children)
        places = np.column_stack([np.repeat(places, children, axis=0), added.astype(np.int32)])
        costs = np.repeat(costs, children) + sorted_costs[added]
        yield np.sort(order[places], axis=1), costs


def useful_rules(limits: np.ndarray) -> np.ndarray:
    """A later rule weighs more digits, so it adds indices only if its threshold beats every earlier one."""
    whole = np.floor(limits)
    useful = limits >= 0
    useful[:, 1:] &= whole[:, 1:] > np.maximum.accumulate(whole, axis=1)[:, :-1]
    return useful
