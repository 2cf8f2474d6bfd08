"""The heads of K, as stems that are each joined with a range of tips.

An *entry* is one input with its value. Under one rule, an index is a set of entries whose weights add up to no more
than an allowance. With all entries sorted by weight, a head's *tip* is its last entry and its *stem* the rest. Since
the tip is the heaviest, stems are few, and each has a long range of tips.

The work is dealt out like cards, which needs no count. Light tips are listed in every part, and their stems dealt;
heavy tips are dealt, and their few stems listed in every part.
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
_LEAST_LIGHT, _TIPS_EACH, _STEMS_EACH = 1 << 10, 1 << 14, 1 << 14


def choose_lanes(rules: Rules) -> np.ndarray:
    """SparseRows of (input, digit): the cheapest digits, which most members can vary."""
    floors, lanes = np.zeros(len(rules.cost), np.int64), []
    for _ in range(LANE_DIGITS):
        j = np.argmin(floors + rules.cost)
        lanes.append((j, floors[j]))
        floors[j] += 1
    return np.array(lanes, np.int32)


def shares_of(rules: Rules) -> Rules:
    """Slightly wider rules, each without the support sizes at which another holds all its members."""
    allowance = rules.allowance.copy()
    allowance[1:][allowance[1:] <= np.maximum.accumulate(rules.allowance)[:-1]] = -np.inf
    if rules.alpha[:2].tolist() == [0, 1] and np.all(rules.lam[:2] == 1):
        # A second digit lies below the first, so rule 1 weighs an entry less than twice as much as rule 0.
        covered = 2 * rules.allowance[0] - np.arange(allowance.shape[1]) <= allowance[1] + _SLACK
        allowance[0, 1:][covered[1:]] = -np.inf
    return rules._replace(allowance=allowance + _SLACK * (rules.alpha + rules.lam)[:, None])


def claim_of(rules: Rules, shares: Rules, rule: int, lanes: np.ndarray) -> Claim:
    """An input that a lane adds to a head costs its place, and weighs at least its top digit."""
    alpha, lam, (inputs, digits) = rules.alpha[rule], rules.lam[rule], lanes.T
    bits = np.arange(LANES)[:, None] >> np.arange(LANE_DIGITS) & 1
    weights = (alpha + lam) * rules.cost[inputs] + (digits + 1) * (1 if alpha else lam)
    added = np.where((1 - bits)[:, None] & bits, weights, 0)
    return Claim(rules, shares, rule, lanes, np.sum([added[..., inputs == j].max(axis=2) for j in set(inputs)], axis=0))


class Stems(NamedTuple):
    rows: SparseRows  # whose weights are less the allowance
    ranges: np.ndarray  # (stems, 2): the first of a stem's tips, and their end


class _Twigs(NamedTuple):
    """Stems that grow by ever earlier entries."""

    rows: SparseRows
    first_tip: np.ndarray
    earliest: np.ndarray  # entry


class Entries:
    """Those of one rule, without the lanes' digits. They are held as *shells*: one input's values of one weight."""

    def __init__(self, shares: Rules, rule: int, lanes: np.ndarray) -> None:
        alpha, lam = int(shares.alpha[rule]), float(shares.lam[rule])
        # By a head's number of entries. Its lanes may have more.
        allowance = np.maximum.accumulate(shares.allowance[rule, ::-1])[::-1] + _SLACK * (alpha + lam)
        self._allowance = np.append(allowance, [-np.inf] * 2)
        self._floors, costs = np.bincount(lanes[:, 0], minlength=len(shares.cost)), (alpha + lam) * shares.cost
        shells, patterns, before = [], [], 0
        for floor in np.unique(self._floors).tolist():
            inputs = np.flatnonzero(self._floors == floor)
            limit = max(0.0, allowance[1] - costs[inputs].min())
            leading, weight, free = leading_digits(alpha, lam, limit, floor, shares.digits)
            ranks = before + np.append(0, np.cumsum(1 << free))
            firsts = np.flatnonzero(np.diff(weight, prepend=-1))
            j, shell = np.nonzero(costs[inputs, None] + weight[firsts] <= allowance[1])
            sizes = np.diff(ranks[firsts], append=ranks[-1])
            shells.append((costs[inputs[j]] + weight[firsts[shell]], inputs[j], ranks[firsts[shell]], sizes[shell]))
            patterns.append((leading, ranks[:-1]))
            before = ranks[-1]
        self._leading, self._pattern_ranks = map(np.concatenate, zip(*patterns, strict=True))
        self._pattern_ranks = np.append(self._pattern_ranks, [before, before])
        weights, inputs, ranks, sizes = map(np.concatenate, zip(*shells, strict=True))
        order = np.argsort(weights, kind="stable")
        self._weights, self._inputs, self._ranks = weights[order], inputs[order].astype(np.int32), ranks[order]
        self._starts = np.append(0, np.cumsum(sizes[order]))
        # Every entry of a stem weighs at most half of the allowance.
        light = max(int(self._count_up_to(self._allowance[2] / 2)), min(_LEAST_LIGHT, int(self._starts[-1])))
        self._light = self._listed(np.arange(light))

    def _count_up_to(self, weight: np.ndarray | float) -> np.ndarray:
        return self._starts[self._weights.searchsorted(weight, "right")]

    def _listed(self, numbers: np.ndarray) -> SparseRows:
        """Of ascending ``numbers``."""
        counts = np.diff(numbers.searchsorted(self._starts))
        ranks, inputs = np.repeat(self._ranks - self._starts[:-1], counts) + numbers, np.repeat(self._inputs, counts)
        floors, values = np.repeat(self._floors[self._inputs], counts), np.empty(len(numbers), np.int64)
        list_values(ranks, floors, self._pattern_ranks, self._leading, values)
        return SparseRows(inputs[:, None], values[:, None], np.repeat(self._weights, counts))

    def _grown(self, twigs: _Twigs, parents: np.ndarray, entries: np.ndarray, first_tip: np.ndarray) -> _Twigs:
        before, added = (
            SparseRows(*(own.take(rows, axis=0) for own in each))
            for each, rows in ((twigs.rows, parents), (self._light, entries))
        )
        inputs, values = np.hstack([before.inputs, added.inputs]), np.hstack([before.values, added.values])
        return _Twigs(SparseRows(inputs, values, before.weights + added.weights), first_tip, entries)

    def _stems(self, twigs: _Twigs, tip_weights: np.ndarray, number: int = 0, parts: int = 1) -> Iterator[Stems]:
        """One part of these twigs and of their children, and all that grow from those, a bounded number at a time."""
        size, light = twigs.rows.inputs.shape[1], self._light.inputs[:, 0]
        inputs, values, weights, first_tip = (each[number::parts] for each in (*twigs.rows, twigs.first_tip))
        if len(first_tip):
            rows = SparseRows(
                np.ascontiguousarray(inputs), np.ascontiguousarray(values), weights - self._allowance[size + 1]
            )
            yield Stems(rows, np.column_stack([first_tip, tip_weights.searchsorted(-rows.weights, "right")]))
        room = self._allowance[size + 2] - twigs.rows.weights - tip_weights[twigs.first_tip]
        children = np.minimum(self._count_up_to(room), twigs.earliest)
        ends = np.cumsum(children)
        for first in range(number, int(ends[-1]), parts * _STEMS_EACH):
            numbers = np.arange(first, min(first + parts * _STEMS_EACH, ends[-1]), parts)
            parents = ends.searchsorted(numbers, "right")
            entries = numbers - (ends - children)[parents]
            for column in twigs.rows.inputs.T:
                apart = column[parents] != light[entries]
                parents, entries = parents[apart], entries[apart]
            if len(parents):
                yield from self._stems(self._grown(twigs, parents, entries, twigs.first_tip[parents]), tip_weights)

    def part(self, number: int, parts: int) -> Iterator[tuple[SparseRows, Iterator[Stems]]]:
        """Lists of tips, each with its stems. Over all parts, every head comes once."""
        light, zero = len(self._light.weights), np.zeros(1, np.int64)
        nothing = SparseRows(np.zeros((1, 0), np.int32), np.zeros((1, 0), np.int64), np.zeros(1))
        root, alone = _Twigs(nothing, zero, zero + light), nothing._replace(weights=np.full(1, -np.inf))
        if number == 0:
            yield (
                SparseRows(np.zeros((1, 1), np.int32), zero[:, None], np.zeros(1)),
                iter([Stems(alone, np.array([[0, 1]]))]),
            )
            yield self._light, iter([Stems(alone, np.array([[0, light]]))])
        lasts = np.arange(min(light - 1, int(self._count_up_to(self._allowance[2] / 2))))
        if len(lasts):
            twigs = self._grown(root, 0 * lasts, lasts, lasts + 1)
            yield self._light, self._stems(twigs, self._light.weights, number, parts)
        total = int(self._starts[-1])
        for first in range(light + number * STRIP, total, parts * _TIPS_EACH):
            strips = np.arange(first, min(first + parts * _TIPS_EACH, total), parts * STRIP)
            numbers = (strips[:, None] + np.arange(STRIP)).ravel()
            tips = self._listed(numbers[numbers < total])
            yield tips, self._stems(root, tips.weights)
