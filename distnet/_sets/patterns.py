"""The patterns of leading digits that one input's value may have.

The weight ``mu_{alpha, lambda}`` reads only a value's first ``alpha + 1`` binary ones. These are its *pattern*, and
all digits below them are *free*. The patterns of equal weight make a *shell*. `_kernels.screening.gray` has an example.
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

    Values stay below ``2^digits``. Their `floor` lowest digits stay zero, and do not count as free.
    """
    values = np.zeros(1, np.int64)
    weights = np.zeros(1)
    lowest = np.array([digits + 1])  # the position of each pattern's last one, counted from 1
    by_depth = []
    for depth in range(alpha + 1):  # give each pattern one more one, at every position that it can afford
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

    # Within a shell the paper puts (R) first and (R - 1, 1) last, which bounds the change between steps.
    ones = np.bitwise_count(patterns.values)
    goes_last = (ones == 2) & (patterns.values & 1 == 1)
    place = np.where(ones == 1, 0, np.where(goes_last, 2, 1))
    order = np.lexsort((place, patterns.weights))
    return LeadingDigits(*(column[order] for column in patterns))


def build_patterns(rules: Rules) -> Patterns:
    """Tabulate every rule's shells and patterns for the Gray walk, as far as the cheapest input can afford them."""
    shell_range = np.zeros((len(rules.alpha), 2), np.int64)
    by_rule = []
    shell_weights = []
    shell_starts = []
    shell_count = 0
    pattern_count = 0
    for rule, (alpha, lam) in enumerate(zip(rules.alpha.tolist(), rules.lam.tolist(), strict=True)):
        limit = max(0.0, rules.allowance[rule, 1] - (alpha + lam) * rules.cost.min())
        patterns = leading_digits(alpha, lam, limit, 0, rules.digits)
        weights, starts = np.unique(patterns.weights, return_index=True)
        by_rule.append(patterns)
        shell_weights.append(weights)
        shell_starts.append(starts + pattern_count)
        shell_range[rule] = shell_count, shell_count + len(weights)
        shell_count += len(weights)
        pattern_count += len(patterns.values)

    patterns = _join(by_rule)
    shell_patterns = np.append(np.concatenate(shell_starts), pattern_count)
    shell_ranks = np.concatenate([[0], np.cumsum(1 << patterns.free)])[shell_patterns]
    return Patterns(
        shell_range, np.concatenate(shell_weights), shell_ranks, shell_patterns, patterns.values, patterns.free
    )
