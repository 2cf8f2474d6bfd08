"""Counting the Walsh indices in a candidate set, without listing them.

The sets are those of Ye, Wang and Pan, "Universal L2-approximation using median digital-net algorithms". A Walsh
index ``k`` has a whole number ``k_j`` for each input, and its *support* ``u`` is the inputs at which that is not 0.
Let ``c_1 > c_2 > ...`` be the positions of the set bits of ``k_j``, with 1 for the lowest bit and 0 for a bit that
is lacking. The index is in the set if it meets at least one *rule* ``r``, with ``alpha[r]`` and ``lam[r]``::

    sum_j (c_1 + ... + c_alpha + lam c_(alpha + 1))  <=  allowance[r, |u|] - (alpha + lam) sum_(j in u) cost[j]

The left side is the index's *weight*, and the right side is the support's *threshold*, or limit. So
``allowance[r, n]`` is the threshold for ``n`` inputs that cost nothing. For example, 13 is 1101 in binary, with the
positions 4, 3 and 1. It weighs 4 under ``alpha = 0, lam = 1``, and 4 + 3 under ``alpha = 1, lam = 1``.

A set has either one rule, or the rules ``alpha = 0, 1, 2, ...`` with ``lam = 1``. They are counted in two ways:

1. The *early* rules are the first two, or the only one, and hold most members. Take the last of them, and let ``a``
   be the sum of ``c_1 + ... + c_alpha`` over the inputs, and ``b`` that of ``c_(alpha + 1)``. Its weight is
   ``a + lam b``, and that of a rule before it is just ``a``. Both numbers add up over the inputs. So the table of one
   input's counts by ``(a, b)``, convolved ``n`` times, counts the indices on any support of ``n`` inputs.
2. The *late* rules need more than two such numbers, but add members on small supports only. Those are counted by
   stepping through their leading bits, in the Gray order of `_kernels.screening.gray`.

Counts are Python integers, since they may exceed 64 bits.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.screening.gray import Units, count_ranks
from .._kernels.screening.rules import Rules
from .partitions import Partition
from .patterns import build_patterns
from .supports import TooManySupportsError, largest_cost, supports_by_size, thresholds, useful_rules

_EARLY_RULES = 2  # as many as a table with two axes can decide
_FLOAT_SAFE = 2**500  # sums of products of counts below this cannot overflow a float
_FLOAT_EXACT = 2**53  # whole numbers below this are exact in a float


class SizeBounds(NamedTuple):
    """The least and the most members that a set may have."""

    low: int
    high: int


class _SupportClasses(NamedTuple):
    """The supports of one size, in classes whose supports hold equally many indices."""

    examples: np.ndarray  # (classes, size): one support of each class
    limits: np.ndarray  # (classes, rules): its thresholds
    multiplicities: list[int]  # how many supports each class has


def _support_classes(rules: Rules) -> Iterator[_SupportClasses]:
    """Yield the classes of each support size, from 0 up."""
    dim = len(rules.cost)
    if np.all(rules.cost == rules.cost[0]) and np.isfinite(rules.cost[0]):  # all supports of one size are alike
        for size in range(rules.allowance.shape[1]):
            cost = size * rules.cost[:1]
            if cost[0] <= largest_cost(rules, size):
                yield _SupportClasses(np.arange(size)[None], thresholds(rules, size, cost), [math.comb(dim, size)])
        return
    for members, costs in supports_by_size(rules):
        order = np.argsort(costs)
        limits = thresholds(rules, members.shape[1], costs[order])
        if np.all(rules.lam == 1):  # weights are whole, so only a threshold's whole part matters
            limits = np.maximum(np.floor(limits), -1)
        differs = np.any(limits[1:] != limits[:-1], axis=1)
        firsts = np.flatnonzero(np.append(True, differs))
        multiplicities = np.diff(np.append(firsts, len(order))).tolist()
        yield _SupportClasses(members[order[firsts]], limits[firsts], multiplicities)


def _one_input_counts(alpha: int, digits: int, shape: tuple[int, int]) -> np.ndarray:
    """Count the values ``0 < k < 2^digits`` of one input by the positions of their set bits.

    ``counts[a, b]`` is the number of values with ``c_1 + ... + c_alpha = a`` and ``c_(alpha + 1) = b``. The values
    are built from the top, one set bit at a time.
    """
    counts = np.zeros(shape, object)
    prefixes = np.zeros((shape[0], digits + 2), object)  # of `depth` set bits, by [sum, lowest position]
    prefixes[0, digits + 1] = 1
    for depth in range(alpha + 1):
        above = np.cumsum(prefixes[:, ::-1], axis=1)[:, ::-1]  # those that end at this position or above
        if depth > 0:
            counts[:, 0] += above[:, 0]  # the values that have no more set bits
        prefixes = np.zeros_like(prefixes)
        if depth == alpha:
            for position in range(1, min(digits + 1, shape[1])):
                counts[:, position] = above[:, position + 1] * 2 ** (position - 1)  # the digits below are free
        else:
            for position in range(1, min(digits + 1, shape[0])):
                prefixes[position:, position] = above[:-position, position + 1]
    return counts


def _convolve(counts: np.ndarray, factor: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Convolve two tables of Python integers, where `needed` is true. Floats are quicker, so they are tried first."""

    def product_in(dtype: np.dtype) -> np.ndarray:
        product = np.zeros(counts.shape, dtype)
        left = counts.astype(dtype)
        right = factor.astype(dtype)
        rows, columns = counts.shape
        for a, b in zip(*np.nonzero(factor * needed), strict=True):
            product[a:, b:] += right[a, b] * left[: rows - a, : columns - b]
        return np.where(needed, product, 0)

    if max(counts.max(), factor.max()) < _FLOAT_SAFE:
        floats = product_in(np.dtype(float))
        if floats.max() < _FLOAT_EXACT:
            return floats.astype(np.int64).astype(object)
    return product_in(np.dtype(object))


def _count_early_rules(rules: Rules) -> tuple[int, list[_SupportClasses]]:
    """Count the members of the early rules. Also return the classes of supports, for each size from 1 up."""
    early = min(_EARLY_RULES, len(rules.alpha))
    alpha = int(rules.alpha[early - 1])
    lam = float(rules.lam[early - 1])
    # No member but the zero index weighs more than the allowance for one input. That bounds the table.
    heaviest = max(0.0, float(rules.allowance[:early, 1].max()))
    shape = (int(heaviest) + 1, int(heaviest / alpha) + 1) if alpha else (1, int(heaviest / lam) + 1)
    one_input = _one_input_counts(alpha, rules.digits, shape)
    a, b = np.indices(shape)
    # Each early rule's weight, for every (a, b). Two rules have alpha = 0 and 1, so the first weighs just c_1.
    weights = [a + lam * b] if early == 1 else [a, a + lam * b]

    def meets_a_rule(limits: np.ndarray) -> np.ndarray:
        return np.any([weight <= limit for weight, limit in zip(weights, limits, strict=False)], axis=0)

    needed = meets_a_rule(rules.allowance.max(axis=1))
    counts = np.zeros(shape, object)  # of the indices on one support of the present size
    counts[0, 0] = 1
    total = 0
    by_size = []
    try:
        for classes in _support_classes(rules):
            if classes.examples.shape[1]:
                counts = _convolve(counts, one_input, needed)
                by_size.append(classes)
            for limits, multiplicity in zip(classes.limits, classes.multiplicities, strict=True):
                total += multiplicity * int(counts[meets_a_rule(limits)].sum())
    except TooManySupportsError as error:
        raise TooManySupportsError(max(total, error.at_least)) from None
    return total, by_size


def _most_in_late_rules(rules: Rules, by_size: list[_SupportClasses]) -> int:
    """Bound what the late rules add, by counting as if no two rules shared a member.

    There are late rules only where all weights are whole, so one input's counts go by its weight alone.
    """
    total = 0
    for rule in range(_EARLY_RULES, len(rules.alpha)):
        alpha = int(rules.alpha[rule])
        heaviest = max(0, int(rules.allowance[rule, 1]))
        table = _one_input_counts(alpha, rules.digits, (heaviest + 1, heaviest // alpha + 1))
        # The values of one weight lie on the anti-diagonal a + b = weight, which the reversed rows make a diagonal.
        one_input = np.array([np.trace(table[weight::-1]) for weight in range(heaviest + 1)], object)
        counts = np.ones(1, object)
        for _, limits, multiplicities in by_size:
            counts = np.convolve(counts, one_input)[: heaviest + 1]
            for row in np.flatnonzero(useful_rules(limits)[:, rule]).tolist():
                total += multiplicities[row] * int(counts[: int(limits[row, rule]) + 1].sum())
    return total


def _count_late_rules(rules: Rules, by_size: list[_SupportClasses]) -> int:
    """Count the members that only a late rule holds, on one support of each class.

    A *unit* is one support under one rule, and its *ranks* number all the indices that meet the rule there. A
    `Partition` of all those ranks then counts the ones that no earlier rule holds. `useful_rules` skips the rules
    whose threshold is too low to add any.
    """
    patterns = build_patterns(rules)
    total = 0
    for examples, limits, multiplicities in by_size:
        for row, late in zip(*np.nonzero(useful_rules(limits)[:, _EARLY_RULES:]), strict=True):
            units = Units(examples[row][None].astype(np.int32), np.array([late + _EARLY_RULES]))
            ranks = np.zeros(1, np.int64)
            count_ranks(rules, patterns, units, ranks)
            if ranks[0]:
                total += multiplicities[row] * Partition(units, start=0, ranks=int(ranks[0])).size(rules, patterns)
    return total


def bound_members(rules: Rules) -> SizeBounds:
    """Bound the number of members quickly, and without compiling a kernel."""
    early_members, by_size = _count_early_rules(rules)
    return SizeBounds(early_members, early_members + _most_in_late_rules(rules, by_size))


def count_members(rules: Rules, enough: float = math.inf) -> tuple[int, bool]:
    """Return the number of members, and whether it is exact. Past `enough` it may be a lower bound."""
    early_members, by_size = _count_early_rules(rules)
    if not any(useful_rules(classes.limits)[:, _EARLY_RULES:].any() for classes in by_size):
        return early_members, True
    if early_members > enough:
        return early_members, False
    return early_members + _count_late_rules(rules, by_size), True
