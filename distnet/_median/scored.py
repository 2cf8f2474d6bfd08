"""Candidates with their medians."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.screening.medians import column_medians
from .._kernels.term_order import sort_order
from .._kernels.terms import Terms, concatenate
from .._store.scratch import Record, Slot, Slots


class Scored(NamedTuple):
    terms: Terms
    scores: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, terms: Terms, estimates: np.ndarray) -> "Scored":
        return cls(terms, column_medians(estimates, absolute=True), column_medians(estimates, absolute=False))

    @classmethod
    def from_record(cls, record: Record) -> "Scored":
        return cls(Terms(*record[:3]), *record[3:])

    @classmethod
    def read(cls, slots: Sequence[Slot]) -> "Scored":
        return join([cls.from_record(slot.get()) for slot in slots])

    def record(self) -> Record:
        return [*self.terms, self.scores, self.coefficients]

    def take(self, rows: np.ndarray) -> "Scored":
        return Scored(self.terms.take(rows), self.scores[rows], self.coefficients[rows])

    def best(self, count: int) -> "Scored":
        """By falling score, and ties by index, so that nothing depends on how the work was cut."""
        return self.take(sort_order(self.terms, -self.scores)[:count])


def join(parts: Sequence[Scored]) -> Scored:
    terms, scores, coefficients = zip(*parts, strict=True)
    return Scored(concatenate(terms), np.concatenate(scores), np.concatenate(coefficients))


class Scoring(NamedTuple):
    compute: Callable[[], Scored]
    spent: Sequence[Slots] = ()  # what nothing needs once the result is stored
