"""Listing a candidate set of Walsh indices in the three-level Gray order of Ye, Wang and Pan (Section 4.3).

A *support* is the inputs at which an index is not zero. A *rule* bounds the sum of the inputs' *weights*, and a
value's weight adds up the positions of its leading set bits (`rules`). Successive indices differ in few bits.

A *unit* is one support ``u`` under one rule. Its indices are ordered on three levels:

1. by the tuple of *shells*. A shell is all the values of one input that have the same weight ``R_j``;
2. by the tuple of *patterns*, which is called a *box*. A pattern is the leading digits ``w_j`` of a value;
3. by the free digits ``v_j`` below the leading ones, in Gray code.

With ``alpha = lambda = 1``, the shell of weight 5 has the patterns 10000, 11x and 1001 in binary, where x is free.

A position in this order is a *rank*. Indices that an earlier rule holds too use up ranks but are not listed, so a
union lists each index once. In the helpers, `support` is ``|u|``, and member ``i`` of the support is at ``shell[i]``
and ``pattern[i]``, within the range of shells ``span[i]``.
"""

from typing import NamedTuple

import numpy as np

from ..jit import allocating_kernel, helper
from .rules import Rules, digit_weight, threshold


class Patterns(NamedTuple):
    """The shells and patterns of one input, for all rules end to end."""

    shell_range: np.ndarray  # (rules, 2): the shells of one rule, by ascending weight
    shell_weight: np.ndarray  # (shells,)
    shell_ranks: np.ndarray  # (shells + 1,) running number of one-input indices
    shell_patterns: np.ndarray  # (shells + 1,) running number of patterns
    leading: np.ndarray  # (patterns,) the index with its free digits zero
    free: np.ndarray  # (patterns,) the number of free digits


class Units(NamedTuple):
    """A list of supports, each under one rule."""

    members: np.ndarray  # (units, width) int32, ascending, padded with -1
    rule: np.ndarray  # (units,) int64


# A cursor is these three numbers and then the present tuple of shells.
UNIT = 0  # the present unit
RANK = 1  # the next rank within that unit
TUPLE_RANK = 2  # the rank at which the present tuple of shells begins, or NOT_STARTED
CURSOR_HEAD = 3
NOT_STARTED = -1


@helper
def _open_unit(rules: Rules, patterns: Patterns, units: Units, unit: int, span: np.ndarray) -> tuple[int, float]:
    """Fill in each member's range of shells, and return the support's size and cost."""
    support = 0
    cost = 0.0
    while support < units.members.shape[1] and units.members[unit, support] >= 0:
        j = units.members[unit, support]
        cost += rules.cost[j]
        span[support, 0] = patterns.shell_range[units.rule[unit], 0]
        span[support, 1] = patterns.shell_range[units.rule[unit], 1]
        support += 1
    return support, cost


@helper
def _fits(weights: np.ndarray, span: np.ndarray, shell: np.ndarray, support: int, limit: float) -> bool:
    """Tell whether a tuple of shells exists, and weighs at most `limit`."""
    weight = 0.0
    for i in range(support):
        if shell[i] == span[i, 1]:
            return False
        weight += weights[shell[i]]
    return weight <= limit


@helper
def _next_tuple(weights: np.ndarray, span: np.ndarray, shell: np.ndarray, support: int, limit: float) -> bool:
    """Move `shell` on to the next tuple that fits, like an odometer. Return False after the last."""
    for i in range(support - 1, -1, -1):
        shell[i] += 1
        if _fits(weights, span, shell, support, limit):
            return True
        shell[i] = span[i, 0]
    return False


@helper
def _tuple_ranks(shell_ranks: np.ndarray, shell: np.ndarray, support: int) -> int:
    """Count the indices in a tuple of shells."""
    ranks = 1
    for i in range(support):
        ranks *= shell_ranks[shell[i] + 1] - shell_ranks[shell[i]]
    return ranks


@helper
def _next_box(shell_patterns: np.ndarray, shell: np.ndarray, pattern: np.ndarray, support: int) -> bool:
    """Move `pattern` on to the next box in this tuple of shells. Return False after the last."""
    for i in range(support - 1, -1, -1):
        pattern[i] += 1
        if pattern[i] < shell_patterns[shell[i] + 1]:
            return True
        pattern[i] = shell_patterns[shell[i]]
    return False


@helper
def _held_earlier(rules: Rules, leading: np.ndarray, pattern: np.ndarray, rule: int, support: int, cost: float) -> bool:
    """Tell whether an earlier rule holds this box. Such rules read fewer digits, so the leading ones decide."""
    for earlier in range(rule):
        weight = 0.0
        for i in range(support):
            weight += digit_weight(leading[pattern[i]], rules.alpha[earlier], rules.lam[earlier])
        if weight <= threshold(rules, earlier, support, cost):
            return True
    return False


@allocating_kernel
def count_ranks(rules: Rules, patterns: Patterns, units: Units, out: np.ndarray) -> None:
    """``out[unit]`` becomes the unit's number of ranks."""
    width = units.members.shape[1]
    span = np.empty((width, 2), np.int64)
    shell = np.empty(width, np.int64)
    for unit in range(len(out)):
        support, cost = _open_unit(rules, patterns, units, unit, span)
        limit = threshold(rules, units.rule[unit], support, cost)
        for i in range(support):
            shell[i] = span[i, 0]
        ranks = 0
        more = _fits(patterns.shell_weight, span, shell, support, limit)
        while more:
            ranks += _tuple_ranks(patterns.shell_ranks, shell, support)
            more = _next_tuple(patterns.shell_weight, span, shell, support, limit)
        out[unit] = ranks


@allocating_kernel
def walk(
    rules: Rules,
    patterns: Patterns,
    units: Units,
    cursor: np.ndarray,
    ranks: int,
    out_values: np.ndarray,
    out_units: np.ndarray,
) -> int:
    """Move the cursor on by ``ranks`` ranks, list the indices passed, and return their number.

    Row ``i`` of ``out_values`` holds the values at the members of unit ``out_units[i]``. With empty
    outputs the indices are only counted. Every unit must have at least one rank.
    """
    width = units.members.shape[1]
    span = np.empty((width, 2), np.int64)
    pattern = np.empty(width, np.int64)
    shell = cursor[CURSOR_HEAD:]
    listed = 0
    while cursor[UNIT] < len(units.rule):
        unit = cursor[UNIT]
        rule = units.rule[unit]
        support, cost = _open_unit(rules, patterns, units, unit, span)
        limit = threshold(rules, rule, support, cost)
        if cursor[TUPLE_RANK] == NOT_STARTED:
            cursor[TUPLE_RANK] = 0
            for i in range(support):
                shell[i] = span[i, 0]
        rank = cursor[RANK]
        more_tuples = True
        while more_tuples:
            box_stop = cursor[TUPLE_RANK]
            tuple_stop = box_stop + _tuple_ranks(patterns.shell_ranks, shell, support)
            for i in range(support):
                pattern[i] = patterns.shell_patterns[shell[i]]
            more_boxes = rank < tuple_stop
            while more_boxes:
                free = 0
                for i in range(support):
                    free += patterns.free[pattern[i]]
                box_start = box_stop
                box_stop = box_start + (1 << free)
                step = min(box_stop - rank, ranks)
                if step > 0:
                    if not _held_earlier(rules, patterns.leading, pattern, rule, support, cost):
                        for row in range(step if len(out_units) else 0):
                            counter = rank - box_start + row
                            for i in range(support - 1, -1, -1):
                                digits = counter & ((1 << patterns.free[pattern[i]]) - 1)
                                counter >>= patterns.free[pattern[i]]
                                gray_code = digits ^ (digits >> 1)
                                out_values[listed + row, i] = patterns.leading[pattern[i]] | gray_code
                            for i in range(support, width):
                                out_values[listed + row, i] = 0
                            out_units[listed + row] = unit
                        listed += step
                    rank += step
                    ranks -= step
                    if ranks == 0:
                        cursor[RANK] = rank
                        return listed
                more_boxes = _next_box(patterns.shell_patterns, shell, pattern, support)
            cursor[TUPLE_RANK] = tuple_stop
            more_tuples = _next_tuple(patterns.shell_weight, span, shell, support, limit)
        cursor[UNIT] = unit + 1
        cursor[RANK] = 0
        cursor[TUPLE_RANK] = NOT_STARTED
    return listed
