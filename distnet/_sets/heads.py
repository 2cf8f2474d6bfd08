"""Listing the candidate set K in the form that the screening kernels take: as stems, each with a range of tips.

An *entry* of a Walsh index is one input with its nonzero value. Four binary digits of the index, the *lane digits*,
are set aside, since the kernels try all 16 of their settings at once. What is left is a *head*. Its heaviest entry
is its *tip*, and the others are its *stem*. With the lowest two digits of two inputs set aside, the index (13, 6)
has the head (12, 4), the tip (12, 0) and the stem (0, 4). A *strip* is a stem with 16 consecutive tips.

Screening makes one pass for each of the rules that define K (see `index_sets`). Under one rule, an index is a set of
entries whose weights add up to no more than a limit, the *allowance*. All entries are numbered by ascending weight.
Since the tip is the heaviest, stems are few, and each has a long range of tips.

The work is dealt out to the tasks (`parts`) in rotation, which needs no count of K. The *light* entries are the
first ones, and include all that a stem can have. Light tips are listed in every part, and their stems dealt; heavy
tips are dealt, and their few stems listed in every part.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.screening.ballots import LANE_DIGITS, LANES
from .._kernels.screening.rules import Rules
from .._kernels.screening.strips import STRIP, SparseRows, list_values
from .._kernels.screening.survivors import Claim
from .patterns import leading_digits

_SLACK = 1e-7  # far more than the rounding of a sum of weights
_LEAST_LIGHT = 1 << 10  # entries that count as light in any case, so that ranges of tips fill their strips
_TIPS_EACH = 1 << 14  # heavy tips that are listed at a time, which bounds the memory
_STEMS_EACH = 1 << 14  # stems that are listed at a time, for the same reason


def choose_lanes(rules: Rules) -> np.ndarray:
    """Choose the lane digits, as four rows of (input, digit). They are the cheapest, which most members can vary."""
    digits_taken = np.zeros(len(rules.cost), np.int64)
    lanes = []
    for _ in range(LANE_DIGITS):
        j = np.argmin(digits_taken + rules.cost)
        lanes.append((j, digits_taken[j]))
        digits_taken[j] += 1
    return np.array(lanes, np.int32)


def shares_of(rules: Rules) -> Rules:
    """Return the rules that divide K among the passes: an index belongs to the first of them that it meets.

    Each is slightly wider than the original, so that rounding loses no member. It lacks the support sizes at which
    another rule holds all its members.
    """
    allowance = rules.allowance.copy()
    covered_by_earlier = allowance[1:] <= np.maximum.accumulate(rules.allowance)[:-1]
    allowance[1:][covered_by_earlier] = -np.inf
    if rules.alpha[:2].tolist() == [0, 1] and np.all(rules.lam[:2] == 1):
        # A second digit lies below the first, so rule 1 weighs an entry less than twice as much as rule 0.
        covered = 2 * rules.allowance[0] - np.arange(allowance.shape[1]) <= allowance[1] + _SLACK
        allowance[0, 1:][covered[1:]] = -np.inf
    return rules._replace(allowance=allowance + _SLACK * (rules.alpha + rules.lam)[:, None])


def claim_of(rules: Rules, shares: Rules, rule: int, lanes: np.ndarray) -> Claim:
    """Describe what one rule's pass may list, with a lower bound on the weight that each lane adds to a head.

    An input that the lane has and the head lacks adds its cost, and at least the weight of its top digit.
    """
    alpha = rules.alpha[rule]
    lam = rules.lam[rule]
    inputs, digits = lanes.T
    digit_weights = (alpha + lam) * rules.cost[inputs] + (digits + 1) * (1 if alpha else lam)
    bits = (np.arange(LANES)[:, None] >> np.arange(LANE_DIGITS)) & 1
    is_new = (1 - bits)[:, None] & bits  # (lane digits at the head's inputs, lane, digit)
    added = np.where(is_new, digit_weights, 0)
    by_input = [added[..., inputs == j].max(axis=2) for j in set(inputs)]
    return Claim(rules, shares, rule, lanes, np.sum(by_input, axis=0))


class Stems(NamedTuple):
    """Some stems, each with its range in a list of tips."""

    rows: SparseRows  # with the allowance subtracted from their weights
    ranges: np.ndarray  # (stems, 2): the first of a stem's tips, and their end


class _GrowingStems(NamedTuple):
    """Stems of one length. They grow by ever earlier entries, so that each set of entries arises once."""

    rows: SparseRows
    first_tip: np.ndarray  # the first tip that comes after all of a stem's entries
    earliest: np.ndarray  # the number of a stem's earliest entry


class _Shells(NamedTuple):
    """A list of shells. A shell is all the values of one input that have one weight."""

    weights: np.ndarray  # with the input's cost
    inputs: np.ndarray
    first_ranks: np.ndarray  # of their values, as `list_values` counts them
    sizes: np.ndarray


def _take(rows: SparseRows, numbers: np.ndarray) -> SparseRows:
    return SparseRows(*(array.take(numbers, axis=0) for array in rows))


class Entries:
    """The entries that a head may have under one rule, numbered by ascending weight, and held as shells."""

    def __init__(self, shares: Rules, rule: int, lanes: np.ndarray) -> None:
        alpha = int(shares.alpha[rule])
        lam = float(shares.lam[rule])
        # Lanes may add entries, so a head of some length gets the largest allowance of that length or more.
        allowance = np.maximum.accumulate(shares.allowance[rule, ::-1])[::-1] + _SLACK * (alpha + lam)
        self._allowance = np.append(allowance, [-np.inf] * 2)
        self._floors = np.bincount(lanes[:, 0], minlength=len(shares.cost))  # each input's number of lane digits
        costs = (alpha + lam) * shares.cost

        # Inputs with equally many lane digits share their patterns. The ranks run on through all these tables.
        shell_lists = []
        leading = []
        pattern_ranks = []
        rank_count = 0
        for floor in np.unique(self._floors).tolist():
            inputs = np.flatnonzero(self._floors == floor)
            limit = max(0.0, allowance[1] - costs[inputs].min())
            patterns = leading_digits(alpha, lam, limit, floor, shares.digits)
            ranks = rank_count + np.append(0, np.cumsum(1 << patterns.free))
            shell_lists.append(_affordable_shells(inputs, costs, patterns.weights, ranks, allowance[1]))
            leading.append(patterns.values)
            pattern_ranks.append(ranks[:-1])
            rank_count = ranks[-1]
        self._leading = np.concatenate(leading)
        self._pattern_ranks = np.append(np.concatenate(pattern_ranks), [rank_count, rank_count])

        shells = _Shells(*map(np.concatenate, zip(*shell_lists, strict=True)))
        order = np.argsort(shells.weights, kind="stable")
        self._weights = shells.weights[order]
        self._inputs = shells.inputs[order].astype(np.int32)
        self._first_ranks = shells.first_ranks[order]
        self._starts = np.append(0, np.cumsum(shells.sizes[order]))  # the number of each shell's first entry
        self._count = int(self._starts[-1])

        # The tip is the heaviest, so every entry of a stem weighs at most half of the allowance.
        self._stem_entries = int(self._count_up_to(self._allowance[2] / 2))
        light_count = max(self._stem_entries, min(_LEAST_LIGHT, self._count))
        self._light = self._listed(np.arange(light_count))

    def _count_up_to(self, weight: np.ndarray | float) -> np.ndarray:
        """Count the entries that weigh at most `weight`."""
        return self._starts[self._weights.searchsorted(weight, "right")]

    def _listed(self, numbers: np.ndarray) -> SparseRows:
        """List the entries with these ascending numbers, one in each row."""
        per_shell = np.diff(numbers.searchsorted(self._starts))
        ranks = np.repeat(self._first_ranks - self._starts[:-1], per_shell) + numbers
        inputs = np.repeat(self._inputs, per_shell)
        floors = np.repeat(self._floors[self._inputs], per_shell)
        values = np.empty(len(numbers), np.int64)
        list_values(ranks, floors, self._pattern_ranks, self._leading, values)
        return SparseRows(inputs[:, None], values[:, None], np.repeat(self._weights, per_shell))

    def _grown(
        self, stems: _GrowingStems, parents: np.ndarray, entries: np.ndarray, first_tip: np.ndarray
    ) -> _GrowingStems:
        """Make the stems that add the light entry ``entries[i]`` to the stem ``parents[i]``."""
        before = _take(stems.rows, parents)
        added = _take(self._light, entries)
        inputs = np.hstack([before.inputs, added.inputs])
        values = np.hstack([before.values, added.values])
        return _GrowingStems(SparseRows(inputs, values, before.weights + added.weights), first_tip, entries)

    def _stems(self, stems: _GrowingStems, tip_weights: np.ndarray, number: int = 0, parts: int = 1) -> Iterator[Stems]:
        """Yield part `number` of these stems and of their children, and all that grow from those children."""
        length = stems.rows.inputs.shape[1]
        dealt = slice(number, None, parts)
        first_tip = stems.first_tip[dealt]
        if len(first_tip):
            rows = SparseRows(
                np.ascontiguousarray(stems.rows.inputs[dealt]),
                np.ascontiguousarray(stems.rows.values[dealt]),
                stems.rows.weights[dealt] - self._allowance[length + 1],
            )
            tips_end = tip_weights.searchsorted(-rows.weights, "right")
            yield Stems(rows, np.column_stack([first_tip, tips_end]))

        # A child adds an earlier entry, which must leave enough weight for the lightest tip.
        spare_weight = self._allowance[length + 2] - stems.rows.weights - tip_weights[stems.first_tip]
        children = np.minimum(self._count_up_to(spare_weight), stems.earliest)
        ends = np.cumsum(children)
        light_inputs = self._light.inputs[:, 0]
        for first in range(number, int(ends[-1]), parts * _STEMS_EACH):
            numbers = np.arange(first, min(first + parts * _STEMS_EACH, ends[-1]), parts)
            parents = ends.searchsorted(numbers, "right")
            entries = numbers - (ends - children)[parents]
            for column in stems.rows.inputs.T:
                is_new_input = column[parents] != light_inputs[entries]
                parents = parents[is_new_input]
                entries = entries[is_new_input]
            if len(parents):
                yield from self._stems(self._grown(stems, parents, entries, stems.first_tip[parents]), tip_weights)

    def part(self, number: int, parts: int) -> Iterator[tuple[SparseRows, Iterator[Stems]]]:
        """Yield lists of tips, each with its stems, for one of so many `parts`. Over all, every head comes once."""
        light_count = len(self._light.weights)
        empty_stem = SparseRows(np.zeros((1, 0), np.int32), np.zeros((1, 0), np.int64), np.zeros(1))
        root = _GrowingStems(empty_stem, np.zeros(1, np.int64), np.full(1, light_count, np.int64))

        # The zero head, and the heads that are just one light entry.
        if number == 0:
            unbounded = empty_stem._replace(weights=np.full(1, -np.inf))  # so that no lane is ruled out by weight
            zero_tip = SparseRows(np.zeros((1, 1), np.int32), np.zeros((1, 1), np.int64), np.zeros(1))
            yield zero_tip, iter([Stems(unbounded, np.array([[0, 1]]))])
            yield self._light, iter([Stems(unbounded, np.array([[0, light_count]]))])

        # The longer heads with a light tip. Their stems begin with their last entry.
        last_entries = np.arange(min(light_count - 1, self._stem_entries))
        if len(last_entries):
            stems = self._grown(root, np.zeros_like(last_entries), last_entries, last_entries + 1)
            yield self._light, self._stems(stems, self._light.weights, number, parts)

        # The heads with a heavy tip. These tips are dealt in whole strips.
        for first in range(light_count + number * STRIP, self._count, parts * _TIPS_EACH):
            strips = np.arange(first, min(first + parts * _TIPS_EACH, self._count), parts * STRIP)
            numbers = (strips[:, None] + np.arange(STRIP)).ravel()
            tips = self._listed(numbers[numbers < self._count])
            yield tips, self._stems(root, tips.weights)


def _affordable_shells(
    inputs: np.ndarray, costs: np.ndarray, pattern_weights: np.ndarray, pattern_ranks: np.ndarray, allowance: float
) -> _Shells:
    """List the shells of these inputs that fit the `allowance`. `pattern_ranks` ends with the end of the last."""
    firsts = np.flatnonzero(np.diff(pattern_weights, prepend=-1))  # each shell's first pattern
    first_ranks = pattern_ranks[firsts]
    sizes = np.diff(first_ranks, append=pattern_ranks[-1])
    weights = costs[inputs, None] + pattern_weights[firsts]
    rows, shells = np.nonzero(weights <= allowance)
    return _Shells(weights[rows, shells], inputs[rows], first_ranks[shells], sizes[shells])
