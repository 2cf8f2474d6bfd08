"""The patterns of leading bits that one input's part of a Walsh index may have.

Let ``c_1 > c_2 > ...`` be the positions of a value's set bits, with 1 for the lowest bit and 0 for a bit that is
lacking. Ye, Wang and Pan ("Universal L2-approximation using median digital-net algorithms") give it the *weight*::

    mu = c_1 + ... + c_alpha + lam c_(alpha + 1)

So only the highest ``alpha + 1`` set bits count. These are the value's *pattern*, and all digits below them are
*free*. The patterns of equal weight make a *shell*. With ``alpha = lam = 1``, the shell of weight 5 has the patterns
10000 (5), 11x (3 + 2) and 1001 (4 + 1), where x is free. It thus holds the values 16, 6, 7 and 9.

A candidate set bounds the sum of the inputs' weights, so it can be listed pattern by pattern.
"""

from typing import NamedTuple

import numpy as np

from .._kernels.screening.gray import Patterns
from .._kernels.screening.rules import Rules

_ROUNDING = 1e-9  # keeps a position that lands exactly on the limit


class LeadingDigits(NamedTuple):
    """A list of patterns. Each array is ``(patterns,)``."""

    values: np.ndarray  # with their free digits zero
    weights: np.ndarray
    free: np.ndarray  # the number of free digits


def _join(parts: list[LeadingDigits]) -> LeadingDigits:
    return LeadingDigits(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def leading_digits(alpha: int, lam: float, limit: float, floor: int, digits: int) -> LeadingDigits:
    """List every pattern that weighs at most `limit`, by ascending weight.

    Values stay below ``2^digits``. Their `floor` lowest digits stay zero, and do not count as free. Screening
    (`heads`) needs that, since it varies those digits separately.
    """
    values = np.zeros(1, np.int64)
    weights = np.zeros(1)
    lowest = np.array([digits + 1])  # the position of each pattern's lowest set bit
    by_depth = []
    for depth in range(alpha + 1):  # give each pattern one more set bit, at every position that it can afford
        is_last = depth == alpha
        rate = lam if is_last else 1.0
        highest = np.minimum(lowest - 1, np.floor((limit - weights) / rate + _ROUNDING)).astype(np.int64)
        children = np.maximum(highest - floor, 0)
        lowest = floor + 1 + np.arange(children.sum()) - np.repeat(np.cumsum(children) - children, children)
        values = np.repeat(values, children) | (1 << (lowest - 1))
        weights = np.repeat(weights, children) + rate * lowest
        free = lowest - 1 - floor if is_last else np.zeros_like(lowest)
        by_depth.append(LeadingDigits(values, weights, free))
    patterns = _join(by_depth)

    # In the shell of weight R, the paper's Section 4.3 puts the single bit at position R first, and the bits at R - 1
    # and 1 last. The last value of a shell then differs in few bits from the first value of the next.
    ones = np.bitwise_count(patterns.values)
    goes_last = (ones == 2) & (patterns.values & 1 == 1)
    place = np.where(ones == 1, 0, np.where(goes_last, 2, 1))
    order = np.lexsort((place, patterns.weights))
    return LeadingDigits(*(column[order] for column in patterns))


def build_patterns(rules: Rules) -> Patterns:
    """Tabulate the shells and patterns of every rule, for the kernel that lists a set in the paper's Gray order.

    A rule is one choice of ``alpha`` and ``lam``, with a limit on the weight. That limit is largest for an index
    that uses only the input of least ``cost``, so the tables go that far.
    """
    shell_range = np.zeros((len(rules.alpha), 2), np.int64)
    by_rule = []
    shell_weights = []
    shell_starts = []
    shell_count = 0
    pattern_count = 0
    for rule, (alpha, lam) in enumerate(zip(rules.alpha.tolist(), rules.lam.tolist(), strict=True)):
        one_input_allowance = rules.allowance[rule, 1]
        limit = max(0.0, one_input_allowance - (alpha + lam) * rules.cost.min())
        patterns = leading_digits(alpha, lam, limit, floor=0, digits=rules.digits)
        weights, starts = np.unique(patterns.weights, return_index=True)
        by_rule.append(patterns)
        shell_weights.append(weights)
        shell_starts.append(starts + pattern_count)
        shell_range[rule] = shell_count, shell_count + len(weights)
        shell_count += len(weights)
        pattern_count += len(patterns.values)

    patterns = _join(by_rule)
    shell_patterns = np.append(np.concatenate(shell_starts), pattern_count)
    # For each shell, how many values come before it. A pattern stands for 2^free of them.
    shell_ranks = np.concatenate([[0], np.cumsum(1 << patterns.free)])[shell_patterns]
    return Patterns(
        shell_range, np.concatenate(shell_weights), shell_ranks, shell_patterns, patterns.values, patterns.free
    )
