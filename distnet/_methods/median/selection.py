"""True medians of listed candidates, and the tree that reduces them to the best."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.screening.medians import column_medians
from ..._kernels.term_order import sort_order
from ..._kernels.terms import Terms, concatenate
from ..._store.run import RunStore
from ..._store.scratch import Record, Scratch
from ..method import Context
from .transform import estimate

SCORED_EACH = 1 << 16
_MAX_SCORING_TASKS = 32
_FAN_IN = 8
_KINDS_PER_OUTPUT = 1024


def scored_each(points: int) -> int:
    """Terms in a scoring task. Each reads every spectrum, so larger nets get larger tasks, not more of them."""
    return min(max(points // 4, SCORED_EACH), 1 << 19)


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


class Slot(NamedTuple):
    """The address of a scratch record."""

    scratch: Scratch
    kind: int
    number: int

    def get(self) -> Record:
        return self.scratch.get(self.kind, self.number)

    def ensure(self, compute: Callable[[], Record]) -> Record:
        return self.scratch.ensure(self.kind, self.number, compute)


class Scorer(NamedTuple):
    """What a task needs to score candidates."""

    store: RunStore
    replicates: int
    output: int
    keep: int

    def score(self, terms: Terms) -> Scored:
        return Scored.of(terms, estimate(self.store, self.replicates, self.output, terms))

    def best_of(self, sources: list[Slot]) -> Scored:
        """Scores in batches, so that memory does not grow with the number of survivors."""
        best: list[Scored] = []
        waiting: list[Terms] = []
        batch = 3 * scored_each(self.store.extent.net_sizes[0]) // 2
        for source in sources:
            waiting.append(Terms(*source.get()))
            if source is sources[-1] or sum(part.size for part in waiting) >= batch:
                terms, waiting = concatenate(waiting), []
                for rows in np.array_split(np.arange(terms.size), terms.size // batch + 1):
                    best.append(self.score(terms if len(rows) == terms.size else terms.take(rows)))
                    if sum(part.terms.size for part in best) > 2 * self.keep:
                        best = [join(best).best(self.keep)]
        return join(best)


def _merged(sources: list[Slot], keep: int) -> Scored:
    best: list[Scored] = []
    for source in sources:
        best.append(Scored.from_record(source.get()))
        if source is sources[-1] or sum(part.terms.size for part in best) > 2 * keep:
            best = [join(best).best(keep)]
    return best[0]


def _keep(slot: Slot, compute: Callable[[], Scored]) -> None:
    slot.ensure(lambda: compute().record())


class Selection:
    """The driver's side of choosing one output's best ``keep`` candidates."""

    def __init__(self, context: Context, output: int, keep: int) -> None:
        self.context, self.keep = context, keep
        self.scorer = Scorer(context.store, context.design.replicates, output, keep)
        self._kind = output * _KINDS_PER_OUTPUT

    def slots(self, count: int) -> list[Slot]:
        """New addresses. A resumed run asks in the same order, and so finds its records again."""
        self._kind += 1
        return [Slot(self.context.scratch, self._kind, number) for number in range(count)]

    def reduce(self, leaves: Sequence[Callable[[], Scored]]) -> Scored:
        stage = "score"
        while True:
            slots = self.slots(len(leaves))
            self.context.tasks.map(stage, [partial(_keep, *pair) for pair in zip(slots, leaves, strict=True)])
            if len(slots) <= _FAN_IN:
                self.context.tasks.step("merge")
                return _merged(slots, self.keep)
            groups = [slots[first : first + _FAN_IN] for first in range(0, len(slots), _FAN_IN)]
            stage, leaves = "merge", [partial(_merged, group, self.keep) for group in groups]

    def among_stored(self, sources: list[Slot], counts: list[int]) -> Scored:
        """The best of the lists of terms in ``sources``, which hold ``counts`` terms."""
        total = sum(counts)
        tasks = min(_MAX_SCORING_TASKS, total // scored_each(self.context.design.net_sizes[0]) + 1)
        owners = (np.cumsum(counts) - np.array(counts) / 2) * tasks // (total + 1)
        groups = [[sources[i] for i in np.flatnonzero(owners == owner)] for owner in np.unique(owners)]
        return self.reduce([partial(self.scorer.best_of, group) for group in groups])

    def among(self, terms: Terms) -> Scored:
        parts = np.array_split(np.arange(terms.size), terms.size // SCORED_EACH + 1)
        slots = self.slots(len(parts))
        for slot, rows in zip(slots, parts, strict=True):
            slot.ensure(partial(terms.take, rows))
        return self.among_stored(slots, [len(rows) for rows in parts])
