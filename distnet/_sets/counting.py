"""The exact size of a set of rules, without listing it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.screening.gray import Units, count_ranks
from .._kernels.screening.rules import Rules
from .partitions import Partition
from .patterns import build_patterns
from .supports import TooManySupportsError, largest_cost, supports_by_size, thresholds, useful_rules

Classes = list[tuple[np.ndarray, np.ndarray, list[int]]]


def _support_classes(rules: Rules) -> Iterator[tuple[np.ndarray, np.ndarray, list[int]]]:
    """For each support size, the supports that hold equally many indices: (examples, thresholds, numbers)."""
    dim = len(rules.cost)
    if np.all(rules.cost == rules.cost[0]) and np.isfinite(rules.cost[0]):
        for size in range(rules.allowance.shape[1]):
            cost = size * rules.cost[:1]
            if cost[0] <= largest_cost(rules, size):
                yield np.arange(size)[None], thresholds(rules, size, cost), [math.comb(dim, size)]
        return
    for members, costs in supports_by_size(rules):
        order = np.argsort(costs)
        limits = thresholds(rules, members.shape[1], costs[order])
        if np.all(rules.lam == 1):
            limits = np.maximum(np.floor(limits), -1)
        firsts = np.flatnonzero(np.append(True, np.any(limits[1:] != limits[:-1], axis=1)))
        yield members[order[firsts]], limits[firsts], np.diff(np.append(firsts, len(order))).tolist()


def _one_input_counts(alpha: int, digits: int, shape: tuple[int, int]) -> np.ndarray:
    """``counts[a, b]``: how many ``k > 0`` have ``a`` as the sum of their first ``alpha`` digit positions, and
    ``b`` as the next position (0 if there is none)."""
    counts = np.zeros(shape, object)
    open_ended = np.zeros((shape[0], digits + 2), object)  # by sum so far and by last position
    open_ended[0, digits + 1] = 1
    for depth in range(alpha + 1):
        above = np.cumsum(open_ended[:, ::-1], axis=1)[:, ::-1]
        if depth > 0:
            counts[:, 0] += above[:, 0]
        open_ended = np.zeros_like(open_ended)
        for position in range(1, min(digits + 1, shape[1] if depth == alpha else shape[0])):
            if depth == alpha:
                counts[:, position] = above[:, position + 1] * 2 ** (position - 1)
            else:
                open_ended[position:, position] = above[:-position, position + 1]
    return counts


def _convolve(counts: np.ndarray, factor: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Of Python integers, where it is ``needed``. Floats are quicker, and exact while the sums are small."""

    def product_in(kind: np.dtype) -> np.ndarray:
        product, left, right = np.zeros(counts.shape, kind), counts.astype(kind), factor.astype(kind)
        rows, columns = counts.shape
        for a, b in zip(*np.nonzero(factor * needed), strict=True):
            product[a:, b:] += right[a, b] * left[: rows - a, : columns - b]
        return np.where(needed, product, 0)

    if max(counts.max(), factor.max()) < 2**500 and (floats := product_in(np.dtype(float))).max() < 2**53:
        return floats.astype(np.int64).astype(object)
    return product_in(np.dtype(object))


class SizeBounds(NamedTuple):
    low: int
    high: int


def _most_in_late_rules(rules: Rules, classes: Classes) -> int:
    """As if no two rules shared a member. There are late rules only where all weights are whole."""
    total = 0
    for rule in range(2, len(rules.alpha)):
        alpha, top = int(rules.alpha[rule]), max(0, int(rules.allowance[rule, 1]))
        table = _one_input_counts(alpha, rules.digits, (top + 1, top // alpha + 1))
        factor = np.array([np.trace(table[weight::-1]) for weight in range(top + 1)], object)
        counts = np.ones(1, object)
        for _, limits, numbers in classes:
            counts = np.convolve(counts, factor)[: top + 1]
            useful = np.flatnonzero(useful_rules(limits)[:, rule]).tolist()
            total += sum(numbers[each] * int(counts[: int(limits[each, rule]) + 1].sum()) for each in useful)
    return total


def _count_late_rules(rules: Rules, classes: Classes) -> int:
    """Rules past the second matter on a few inputs only, where a walk over their boxes is short."""
    patterns = build_patterns(rules)
    total = 0
    for examples, limits, numbers in classes:
        for example, late in zip(*np.nonzero(useful_rules(limits)[:, 2:]), strict=True):
            units = Units(examples[example][None].astype(np.int32), np.array([late + 2]))
            ranks = np.zeros(1, np.int64)
            count_ranks(rules, patterns, units, ranks)
            if ranks[0]:
                total += numbers[example] * Partition(units, 0, int(ranks[0])).size(rules, patterns)
    return total


def _count_early_rules(rules: Rules) -> tuple[int, Classes]:
    """The first two rules see an index through two integers that add up over its inputs, so their
    members are counted by convolving a table, in Python integers.
    """
    early = min(2, len(rules.alpha))
    alpha, lam = int(rules.alpha[early - 1]), float(rules.lam[early - 1])
    top = max(0.0, float(rules.allowance[:early, 1].max()))
    shape = (int(top) + 1, int(top / max(1, alpha)) + 1) if alpha else (1, int(top / lam) + 1)
    factor = _one_input_counts(alpha, rules.digits, shape)
    sums, nexts = np.indices(shape)
    weights = [sums, sums + lam * nexts][-early:]
    needed = np.any([weight <= own.max() for weight, own in zip(weights, rules.allowance, strict=False)], axis=0)
    counts = np.zeros(shape, object)
    counts[0, 0] = 1
    total, classes = 0, []
    try:
        for examples, limits, numbers in _support_classes(rules):
            if examples.shape[1]:
                counts = _convolve(counts, factor, needed)
                classes.append((examples, limits, numbers))
            for limit, number in zip(limits, numbers, strict=True):
                inside = np.any([weight <= bound for weight, bound in zip(weights, limit, strict=False)], axis=0)
                total += number * int(counts[inside].sum())
    except TooManySupportsError as error:
        raise TooManySupportsError(max(total, error.at_least)) from None
    return total, classes


def bound_members(rules: Rules) -> SizeBounds:
    """Quickly, and without compiling anything."""
    total, classes = _count_early_rules(rules)
    return SizeBounds(total, total + _most_in_late_rules(rules, classes))


def count_members(rules: Rules, enough: float = math.inf) -> tuple[int, bool]:
    """The number of members, and whether it is exact. Past ``enough`` a lower bound may be returned."""
    total, classes = _count_early_rules(rules)
    if not any(useful_rules(limits)[:, 2:].any() for _, limits, _ in classes):
        return total, True
    return (total, False) if total > enough else (total + _count_late_rules(rules, classes), True)
