"""Cutting the Gray order of a set of rules into stretches of similar work, and walking them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.screening.gray import CURSOR_HEAD, NOT_STARTED, RANK, TUPLE_RANK, Patterns, Units, count_ranks, walk
from .._kernels.screening.rules import Rules, mark_members, next_members
from .._kernels.terms import Terms, compress, concatenate, constant_term
from .supports import supports_by_size, thresholds, useful_rules

_BUFFER_RANKS = 1 << 14


class Partition(NamedTuple):
    """``ranks`` consecutive ranks, from rank ``start`` of the first unit on."""

    units: Units
    start: int
    ranks: int

    def _cursor(self) -> np.ndarray:
        cursor = np.zeros(CURSOR_HEAD + self.units.members.shape[1], np.int64)
        cursor[RANK], cursor[TUPLE_RANK] = self.start, NOT_STARTED
        return cursor

    def size(self, rules: Rules, patterns: Patterns) -> int:
        nowhere = np.empty((0, 0), np.int64), np.empty(0, np.int64)
        return walk(rules, patterns, self.units, self._cursor(), self.ranks, *nowhere)

    def batches(self, rules: Rules, patterns: Patterns) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The indices as (values at their unit's members, units), in buffers that are reused."""
        room = min(self.ranks, _BUFFER_RANKS)
        values, units = np.empty((room, self.units.members.shape[1]), np.int64), np.empty(room, np.int64)
        cursor = self._cursor()
        for done in range(0, self.ranks, room):
            listed = walk(rules, patterns, self.units, cursor, min(room, self.ranks - done), values, units)
            yield values[:listed], units[:listed]

    def terms(self, rules: Rules, patterns: Patterns) -> Terms:
        members = self.units.members
        return concatenate([compress(values, members[units]) for values, units in self.batches(rules, patterns)])


def cut(rules: Rules, patterns: Patterns, ranks_each: int, most: int) -> list[Partition]:
    """At most ``most`` equal partitions of about ``ranks_each`` ranks: large supports are split and small
    ones bundled."""
    blocks = []
    for members, costs in supports_by_size(rules):
        supports, rule = np.nonzero(useful_rules(thresholds(rules, members.shape[1], costs)))
        units = Units(members[supports], np.ascontiguousarray(rule))
        ranks = np.empty(len(rule), np.int64)
        count_ranks(rules, patterns, units, ranks)
        if members.shape[1] == 0:
            ranks[1:] = 0  # every rule holds the zero index
        if ranks.any():
            blocks.append((units.members[ranks > 0], units.rule[ranks > 0], ranks[ranks > 0]))
    width = max(1, blocks[-1][0].shape[1])
    members = np.vstack([np.pad(b[0], ((0, 0), (0, width - b[0].shape[1])), constant_values=-1) for b in blocks])
    rule, ranks = (np.concatenate([block[column] for block in blocks]) for column in (1, 2))
    stops = np.cumsum(ranks)
    total = int(stops[-1])
    count = min(most, -(-total // ranks_each))
    partitions = []
    for number in range(count):
        start, stop = total * number // count, total * (number + 1) // count
        first, last = np.searchsorted(stops, [start, stop - 1], side="right")
        own = members[first : last + 1]
        own = np.ascontiguousarray(own[:, : max(1, int((own[-1] >= 0).sum()))])
        offset = start - int(stops[first] - ranks[first])
        partitions.append(Partition(Units(own, rule[first : last + 1]), offset, stop - start))
    return partitions


def members_among(rules: Rules, terms: Terms) -> np.ndarray:
    inside = np.empty(terms.size, np.bool_)
    mark_members(rules, terms, inside)
    return inside


def in_index_order(rules: Rules, batch: int) -> Iterator[Terms]:
    """The members of a nonempty set in lexicographic order, the order that breaks ties."""
    width = rules.allowance.shape[1] + 1
    inputs, values = np.zeros(width, np.int32), np.zeros(width, np.int64)
    lead = [constant_term()]
    listed = batch
    while listed == batch:
        out_inputs, out_values = np.zeros((batch, width), np.int32), np.zeros((batch, width), np.int64)
        listed = next_members(rules, inputs, values, out_inputs, out_values)
        yield concatenate([*lead, compress(out_values[:listed], out_inputs[:listed])])
        lead = []
