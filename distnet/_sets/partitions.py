"""Listing the Walsh indices of a candidate set: in parts of the Gray order, or in lexicographic order.

The *Gray order* is that of Section 4.3 of Ye, Wang and Pan, in which successive indices differ in few bits. It goes
through *units*. A unit is one support (the inputs at which an index is not zero, here its ``members``) under one of
the set's rules. A *rank* is a position in a unit. An index that meets several rules has a rank under each, but is
listed only under the first. `_kernels.screening.gray` does the listing.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.screening.gray import CURSOR_HEAD, NOT_STARTED, RANK, TUPLE_RANK, Patterns, Units, count_ranks, walk
from .._kernels.screening.rules import Rules, mark_members, next_members
from .._kernels.terms import Terms, compress, concatenate, constant_term
from .supports import supports_by_size, thresholds, useful_rules

_BUFFER_RANKS = 1 << 14  # walked in one call of the kernel, which bounds the buffers


class Partition(NamedTuple):
    """A stretch of the Gray order: `ranks` consecutive ranks, from rank `start` of the first unit on."""

    units: Units
    start: int
    ranks: int

    def _cursor(self) -> np.ndarray:
        cursor = np.zeros(CURSOR_HEAD + self.units.members.shape[1], np.int64)
        cursor[RANK] = self.start
        cursor[TUPLE_RANK] = NOT_STARTED
        return cursor

    def size(self, rules: Rules, patterns: Patterns) -> int:
        """Count the indices. They are fewer than the ranks where an earlier rule holds some."""
        nowhere = np.empty((0, 0), np.int64), np.empty(0, np.int64)
        return walk(rules, patterns, self.units, self._cursor(), self.ranks, *nowhere)

    def batches(self, rules: Rules, patterns: Patterns) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the indices as (values at their unit's members, units), in buffers that are reused."""
        room = min(self.ranks, _BUFFER_RANKS)
        values = np.empty((room, self.units.members.shape[1]), np.int64)
        units = np.empty(room, np.int64)
        cursor = self._cursor()
        for done in range(0, self.ranks, room):
            listed = walk(rules, patterns, self.units, cursor, min(room, self.ranks - done), values, units)
            yield values[:listed], units[:listed]

    def terms(self, rules: Rules, patterns: Patterns) -> Terms:
        """List the indices, in Gray order."""
        members = self.units.members
        return concatenate([compress(values, members[units]) for values, units in self.batches(rules, patterns)])


def _all_units(rules: Rules, patterns: Patterns) -> tuple[Units, np.ndarray]:
    """List the units that have any ranks, by ascending size of support, and return their numbers of ranks too."""
    by_size = []
    ranks_by_size = []
    for members, costs in supports_by_size(rules):
        supports, rule = np.nonzero(useful_rules(thresholds(rules, members.shape[1], costs)))
        units = Units(members[supports], np.ascontiguousarray(rule))
        ranks = np.empty(len(rule), np.int64)
        count_ranks(rules, patterns, units, ranks)
        if members.shape[1] == 0:
            ranks[1:] = 0  # every rule holds the zero index
        if ranks.any():
            by_size.append(Units(units.members[ranks > 0], units.rule[ranks > 0]))
            ranks_by_size.append(ranks[ranks > 0])

    width = max(1, by_size[-1].members.shape[1])
    padded = [np.pad(members, ((0, 0), (0, width - members.shape[1])), constant_values=-1) for members, _ in by_size]
    all_units = Units(np.vstack(padded), np.concatenate([units.rule for units in by_size]))
    return all_units, np.concatenate(ranks_by_size)


def cut(rules: Rules, patterns: Patterns, ranks_each: int, most: int) -> list[Partition]:
    """Cut the Gray order into at most `most` equal partitions, of about `ranks_each` ranks.

    Large units are split among partitions, and small ones share a partition.
    """
    units, ranks = _all_units(rules, patterns)
    stops = np.cumsum(ranks)
    total = int(stops[-1])
    count = min(most, -(-total // ranks_each))
    partitions = []
    for number in range(count):
        start = total * number // count
        stop = total * (number + 1) // count
        first, last = np.searchsorted(stops, [start, stop - 1], side="right")
        width = max(1, int((units.members[last] >= 0).sum()))  # the last support is the largest
        members = np.ascontiguousarray(units.members[first : last + 1, :width])
        offset = start - int(stops[first] - ranks[first])
        partitions.append(Partition(Units(members, units.rule[first : last + 1]), offset, stop - start))
    return partitions


def members_among(rules: Rules, terms: Terms) -> np.ndarray:
    """Return ``(terms,)`` booleans that say which terms belong to the set."""
    inside = np.empty(terms.size, np.bool_)
    mark_members(rules, terms, inside)
    return inside


def in_index_order(rules: Rules, batch: int) -> Iterator[Terms]:
    """Yield the members of a nonempty set, about `batch` at a time, in the lexicographic order that breaks ties."""
    width = rules.allowance.shape[1] + 1
    last_inputs = np.zeros(width, np.int32)
    last_values = np.zeros(width, np.int64)
    zero_index = [constant_term()]  # the kernel lists only what follows it
    listed = batch
    while listed == batch:
        inputs = np.zeros((batch, width), np.int32)
        values = np.zeros((batch, width), np.int64)
        listed = next_members(rules, last_inputs, last_values, inputs, values)
        yield concatenate([*zero_index, compress(values[:listed], inputs[:listed])])
        zero_index = []
