"""Candidate Walsh indices with their medians over the nets: steps 2 and 3 of Algorithm 3.2 of Ye, Wang and Pan."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.screening.medians import column_medians
from .._kernels.term_order import sort_order
from .._kernels.terms import Terms, concatenate
from .._store.scratch import Record, Slot, Slots


class Scored(NamedTuple):
    """A list of candidates. Their `scores` are the median absolute estimates, and `coefficients` the signed ones."""

    terms: Terms
    scores: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, terms: Terms, estimates: np.ndarray) -> "Scored":
        """Take the medians of ``(nets, terms)`` estimates."""
        return cls(terms, column_medians(estimates, absolute=True), column_medians(estimates, absolute=False))

    @classmethod
    def from_record(cls, record: Record) -> "Scored":
        """Rebuild the list from the arrays that `record` gave."""
        return cls(Terms(*record[:3]), *record[3:])

    @classmethod
    def read(cls, slots: Sequence[Slot]) -> "Scored":
        """Read stored lists, and join them."""
        return join([cls.from_record(slot.get()) for slot in slots])

    def record(self) -> Record:
        """Return the arrays to store: the three of the terms, the scores, and the coefficients."""
        return [*self.terms, self.scores, self.coefficients]

    def take(self, rows: np.ndarray) -> "Scored":
        return Scored(self.terms.take(rows), self.scores[rows], self.coefficients[rows])

    def best(self, count: int) -> "Scored":
        """Keep the first `count` by falling score. Ties go by index, so the cutting of the work has no effect."""
        return self.take(sort_order(self.terms, -self.scores)[:count])


def join(parts: Sequence[Scored]) -> Scored:
    """Join one or more lists, end to end."""
    terms, scores, coefficients = zip(*parts, strict=True)
    return Scored(concatenate(terms), np.concatenate(scores), np.concatenate(coefficients))


class ListTask(NamedTuple):
    """The work of one task that makes a list of scored candidates, by scoring them or by merging other lists."""

    compute: Callable[[], Scored]
    spent: Sequence[Slots] = ()  # records that nothing needs once the result is stored
