"""Scoring listed Walsh indices: taking the median, over the nets, of the estimates of each one's coefficient.

A net's estimate is one element (*cell*) of its *spectrum*, the Walsh-Hadamard transform of its values, with a sign.
An index's *code* in a net holds that cell and sign. `Slots` are the addresses of records that tasks pass on.

Where the nets are small, a task scores its *stretch* of the list by reading every spectrum. Otherwise the work goes
*by net*, in three rounds: a task for each stretch finds the cells, a few for each net look them up, and one for each
stretch takes the medians. Each spectrum is then read only a few times.

The estimates that pass between the last two rounds take more room than the spectra. So the stretches are divided into
*shares*, each with one task of look-ups for each net, and a *wave* takes only enough shares through the three rounds
to keep the workers busy. Its records are deleted before the next one starts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.terms import Terms, concatenate, offsets_of
from .._kernels.walsh.nets import codes_by_net, look_up
from .._store.run import RunStore
from .._store.scratch import Record, Slot, Slots
from .scored import ListTask, Scored
from .transform import codes_of_digits, estimate, read_spectra

SCORED_EACH = 1 << 16  # terms in a stretch, unless the list is long or the nets are many
LOOKED_UP_EACH = 1 << 18  # the fewest terms that justify a further task of look-ups for each net
_EVEN_TASKS = 128  # stretches; beyond so many, they grow longer instead
_ESTIMATES_EACH = 1 << 23  # the most estimates that one task holds, which is 64 MiB
_CELLS_A_TERM = 6  # reading so many costs as much as passing a term's cell and estimate between tasks
_LOOK_UPS_A_WORKER = 4  # tasks in a wave, so that little of it is spent waiting for the last ones

Task = Callable[[], None]


def stretch_length(total: int, replicates: int) -> int:
    """Choose the length of a stretch, for a list of `total` terms."""
    return min(max(total // _EVEN_TASKS, SCORED_EACH), _ESTIMATES_EACH // replicates)


def goes_by_net(total: int, replicates: int, points: int) -> bool:
    """Tell whether scoring by net is cheaper, for `total` terms and nets of so many `points`."""
    length = stretch_length(total, replicates)
    return total > 2 * length and points >= _CELLS_A_TERM * length


def look_ups_by_net(total: int, points: int) -> int:
    """Choose the number of tasks of look-ups for each net. Each reads the whole spectrum, so it must be worth that."""
    return max(1, total // max(LOOKED_UP_EACH, points // 4))


class Stretch(NamedTuple):
    """Some consecutive rows of stored lists of terms."""

    sources: Slots
    rows: range  # counted through the lists, end to end

    def terms(self) -> Terms:
        terms = concatenate([Terms(*source.get()) for source in self.sources.addresses])
        return terms.stretch(self.rows.start, self.rows.stop)


def _stretches(sources: Slots, counts: list[int], length: int) -> list[Stretch]:
    """Cut stored lists of `counts` terms into even stretches of at most `length`."""
    edges = offsets_of(np.array(counts))
    total = int(edges[-1])
    number = -(-total // length)
    stretches = []
    for n in range(number):
        start = total * n // number
        stop = total * (n + 1) // number
        first, last = (edges.searchsorted([start, stop - 1], "right") - 1).tolist()
        stretches.append(Stretch(sources.part(first, last + 1), range(start - edges[first], stop - edges[first])))
    return stretches


class ScoringWave(NamedTuple):
    """The tasks that score some consecutive stretches."""

    first_rounds: list[list[Task]]  # each of which must end before the next begins
    list_tasks: list[ListTask]  # the last round, with a task for each stretch


class Scorer(NamedTuple):
    """What a task needs to score candidates for one output."""

    store: RunStore
    replicates: int
    output: int

    @property
    def net_size(self) -> int:
        """The number of points in a net, which is also that of cells in its spectrum."""
        return self.store.extent.net_sizes[0]

    def score(self, terms: Terms) -> Scored:
        """Score terms by reading every spectrum."""
        return Scored.of(terms, estimate(self.store, self.replicates, self.output, terms))

    def score_stretch(self, stretch: Stretch) -> Scored:
        return self.score(stretch.terms())

    def locate(self, stretch: Stretch, codes: Slots) -> None:
        """Store the codes of a stretch, in one record for each net. This is the first round of scoring by net."""
        by_net = codes_by_net(stretch.terms(), codes_of_digits(self.store, self.replicates), self.replicates)
        for slot, net_codes in zip(codes.addresses, by_net, strict=True):
            slot.put([net_codes])

    def look_up(self, net: int, codes: Slots, estimates: Slots) -> None:
        """Replace one net's stored codes of some stretches by its estimates. This is the second round."""
        [spectrum] = read_spectra(self.store, range(net, net + 1), self.output)

        def compute(source: Slot) -> Record:
            [stretch_codes] = source.get()
            stretch_estimates = np.empty(len(stretch_codes))
            look_up(spectrum, stretch_codes, stretch_estimates)
            return [stretch_estimates]

        for source, slot in zip(codes.addresses, estimates.addresses, strict=True):
            slot.ensure(partial(compute, source))  # a task that is run again finds its codes gone
        codes.discard()

    def waves(
        self, sources: Slots, counts: list[int], workers: int, new_slots: Callable[[int], Slots]
    ) -> list[ScoringWave]:
        """Plan the scoring of the lists in `sources`, which hold `counts` terms, by so many `workers` at once.

        The records and their addresses do not depend on the workers, so a run can resume on another cluster.
        """
        nets = self.replicates
        total = sum(counts)
        stretches = _stretches(sources, counts, stretch_length(total, nets))
        if not goes_by_net(total, nets, self.net_size):
            return [ScoringWave([], [ListTask(partial(self.score_stretch, stretch)) for stretch in stretches])]

        # Both are tables of records, with a row for each stretch and a column for each net.
        codes = new_slots(len(stretches) * nets)
        estimates = new_slots(len(stretches) * nets)
        code_rows = codes.rows(len(stretches))
        estimate_rows = estimates.rows(len(stretches))

        def wave(shares: list[range]) -> ScoringWave:
            rows = range(shares[0].start, shares[-1].stop)
            locating: list[Task] = [partial(self.locate, stretches[row], code_rows[row]) for row in rows]
            look_ups: list[Task] = []
            for share in shares:
                for net in range(nets):
                    column = (share.start * nets + net, share.stop * nets, nets)
                    look_ups.append(partial(self.look_up, net, codes.part(*column), estimates.part(*column)))
            medians = [
                ListTask(partial(_medians, stretches[row], estimate_rows[row]), spent=[estimate_rows[row]])
                for row in rows
            ]
            return ScoringWave([locating, look_ups], medians)

        count = min(len(stretches), look_ups_by_net(total, self.net_size))
        all_shares = [range(len(stretches) * n // count, len(stretches) * (n + 1) // count) for n in range(count)]
        shares_each = math.ceil(_LOOK_UPS_A_WORKER * workers / nets)
        return [wave(all_shares[first : first + shares_each]) for first in range(0, count, shares_each)]


def _medians(stretch: Stretch, estimates: Slots) -> Scored:
    """Score a stretch from each net's stored estimates. This is the third round of scoring by net."""
    table = np.empty((len(estimates.numbers), len(stretch.rows)))
    for net, slot in enumerate(estimates.addresses):
        table[net] = slot.get()[0]
    return Scored.of(stretch.terms(), table)
