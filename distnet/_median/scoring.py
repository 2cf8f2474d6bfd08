"""True medians of listed candidates.

Where the nets are small, a task scores its stretch of the list by reading every spectrum. Otherwise the work is cut
twice: a task for each stretch finds the cells, a few for each net look them up, and one for each stretch takes the
medians. Each spectrum is then read only a few times.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.tasks import Tasks
from .._kernels.terms import Terms, concatenate, offsets_of
from .._kernels.walsh.nets import codes_by_net, look_up
from .._store.run import RunStore
from .._store.scratch import Record, Slot, Slots
from .scored import Scored, Scoring
from .transform import codes_of_digits, estimate, read_spectra

SCORED_EACH, LOOKED_UP_EACH = 1 << 16, 1 << 22
_EVEN_TASKS, _ESTIMATES_EACH = 128, 1 << 23
_CELLS_A_TERM = 6  # reading so many costs as much as passing a term's cell and estimate between tasks


def scored_each(total: int, replicates: int) -> int:
    return min(max(total // _EVEN_TASKS, SCORED_EACH), _ESTIMATES_EACH // replicates)


def goes_by_net(total: int, replicates: int, points: int) -> bool:
    each = scored_each(total, replicates)
    return total > 2 * each and points >= _CELLS_A_TERM * each


def look_ups_by_net(total: int, points: int) -> int:
    """Each reads the whole spectrum, which must cost little beside the rest."""
    return max(1, total // max(LOOKED_UP_EACH, points // 4))


class Stretch(NamedTuple):
    """Some consecutive rows of stored lists of terms."""

    sources: Slots
    rows: range

    def terms(self) -> Terms:
        terms = concatenate([Terms(*source.get()) for source in self.sources.each])
        return terms.stretch(self.rows.start, self.rows.stop)


def _stretches(sources: Slots, counts: list[int], each: int) -> list[Stretch]:
    edges = offsets_of(np.array(counts))
    total, stretches = int(edges[-1]), []
    number = -(-total // each)
    for start, stop in ((total * n // number, total * (n + 1) // number) for n in range(number)):
        first, last = (edges.searchsorted([start, stop - 1], "right") - 1).tolist()
        stretches.append(Stretch(sources.part(first, last + 1), range(start - edges[first], stop - edges[first])))
    return stretches


class Scorer(NamedTuple):
    """What a task needs to score candidates."""

    store: RunStore
    replicates: int
    output: int

    def score(self, terms: Terms) -> Scored:
        return Scored.of(terms, estimate(self.store, self.replicates, self.output, terms))

    def score_stretch(self, stretch: Stretch) -> Scored:
        return self.score(stretch.terms())

    def locate(self, stretch: Stretch, codes: Slots) -> None:
        found = codes_by_net(stretch.terms(), codes_of_digits(self.store, self.replicates), self.replicates)
        for slot, own in zip(codes.each, found, strict=True):
            slot.put([own])

    def look_up(self, net: int, codes: Slots, estimates: Slots) -> None:
        [cells] = read_spectra(self.store, range(net, net + 1), self.output)

        def compute(source: Slot) -> Record:
            [own] = source.get()
            look_up(cells, own, found := np.empty(len(own)))
            return [found]

        for source, slot in zip(codes.each, estimates.each, strict=True):
            slot.ensure(partial(compute, source))  # a task that is run again finds its codes gone
        codes.discard()

    def scorings(
        self, sources: Slots, counts: list[int], tasks: Tasks, new_slots: Callable[[int], Slots]
    ) -> list[Scoring]:
        """Tasks that score the lists in ``sources``, which hold ``counts`` terms."""
        nets, total = self.replicates, sum(counts)
        stretches = _stretches(sources, counts, scored_each(total, nets))
        if not goes_by_net(total, nets, self.store.extent.net_sizes[0]):
            return [Scoring(partial(self.score_stretch, stretch)) for stretch in stretches]
        codes, estimates = (new_slots(len(stretches) * nets) for _ in range(2))
        rows = list(zip(stretches, codes.rows(len(stretches)), estimates.rows(len(stretches)), strict=True))
        tasks.map("score", [partial(self.locate, stretch, own) for stretch, own, _ in rows])
        step = nets * min(len(stretches), look_ups_by_net(total, self.store.extent.net_sizes[0]))
        columns = [(n % nets, codes.part(n, None, step), estimates.part(n, None, step)) for n in range(step)]
        tasks.map("score", [partial(self.look_up, *column) for column in columns])
        return [Scoring(partial(_medians, stretch, own), [own]) for stretch, _, own in rows]


def _medians(stretch: Stretch, estimates: Slots) -> Scored:
    table = np.empty((len(estimates.numbers), len(stretch.rows)))
    for row, slot in zip(table, estimates.each, strict=True):
        [row[:]] = slot.get()
    return Scored.of(stretch.terms(), table)
