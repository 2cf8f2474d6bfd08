"""The tables of leading digits that the Gray walk runs over."""

import numpy as np

from .._kernels.screening.gray import Patterns
from .._kernels.screening.rules import Rules


def leading_digits(alpha: int, lam: float, limit: float, floor: int, digits: int) -> tuple[np.ndarray, ...]:
    """Every choice of up to ``alpha + 1`` leading digits above ``floor`` that weighs at most ``limit``."""
    leading, weight, lowest = np.zeros(1, np.int64), np.zeros(1), np.array([digits + 1])
    found = []
    for depth in range(alpha + 1):
        rate = lam if depth == alpha else 1.0
        highest = np.minimum(lowest - 1, np.floor((limit - weight) / rate + 1e-9)).astype(np.int64)
        children = np.maximum(highest - floor, 0)
        lowest = floor + 1 + np.arange(children.sum()) - np.repeat(np.cumsum(children) - children, children)
        leading = np.repeat(leading, children) | (1 << (lowest - 1))
        weight = np.repeat(weight, children) + rate * lowest
        found.append((leading, weight, (lowest - 1 - floor) * (depth == alpha)))
    leading, weight, free = (np.concatenate(column) for column in zip(*found, strict=True))
    # Within a shell the paper puts (R) first and (R - 1, 1) last, which bounds the change between steps.
    count = np.bitwise_count(leading)
    place = np.where(count == 1, 0, np.where((count == 2) & (leading & 1 == 1), 2, 1))
    order = np.lexsort((place, weight))
    return leading[order], weight[order], free[order]


def build_patterns(rules: Rules) -> Patterns:
    shell_range = np.zeros((len(rules.alpha), 2), np.int64)
    columns: list[tuple[np.ndarray, ...]] = []
    shells = patterns = 0
    for rule, (alpha, lam) in enumerate(zip(rules.alpha.tolist(), rules.lam.tolist(), strict=True)):
        limit = max(0.0, rules.allowance[rule, 1] - (alpha + lam) * rules.cost.min())
        leading, weight, free = leading_digits(alpha, lam, limit, 0, rules.digits)
        weights, firsts = np.unique(weight, return_index=True)
        columns.append((weights, firsts + patterns, leading, free))
        shell_range[rule] = shells, shells + len(weights)
        shells, patterns = shells + len(weights), patterns + len(leading)
    weights, firsts, leading, free = (np.concatenate(column) for column in zip(*columns, strict=True))
    shell_patterns = np.append(firsts, patterns)
    ranks = np.concatenate([[0], np.cumsum(1 << free)])[shell_patterns]
    return Patterns(shell_range, weights, ranks, shell_patterns, leading, free)
