"""Finding the candidates whose score reaches a level, by the exact vote over partitions of K."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._kernels.screening.gray import Patterns
from ..._kernels.screening.rules import Rules
from ..._kernels.screening.survivors import list_survivors
from ..._kernels.screening.vote import LANE_DIGITS, cast_ballot, count_votes
from ..._kernels.terms import Terms, compress, concatenate
from ..._kernels.walsh.nets import SIGN_BIT
from ..._sets.partitions import Partition, cut, in_index_order
from ..._sets.patterns import build_patterns
from ..._store.scratch import Record
from .levels import guess_level
from .selection import SCORED_EACH, Scored, Scorer, Selection, Slot, join
from .transform import codes_of_digits, net_groups, read_spectra

HEADS_EACH = 1 << 19
MAX_PARTITIONS = 20_000
_MARGIN = 1.3  # survivors aimed for, per term kept


def choose_floors(rules: Rules) -> np.ndarray:
    """How many low digits of each input become lanes: the cheapest digits, which most members can vary."""
    floors = np.zeros(len(rules.cost), np.int64)
    for _ in range(LANE_DIGITS):
        floors[np.argmin(floors + rules.cost)] += 1
    return floors


def _lane_digits(floors: np.ndarray) -> list[tuple[int, int]]:
    return [(j, digit) for j in np.flatnonzero(floors).tolist() for digit in range(floors[j])]


def _lane_terms(floors: np.ndarray) -> Terms:
    used = np.flatnonzero(floors)
    values = np.zeros((1 << LANE_DIGITS, len(used)), np.int64)
    for bit, (j, digit) in enumerate(_lane_digits(floors)):
        values[:, np.searchsorted(used, j)] |= (np.arange(len(values)) >> bit & 1) << digit
    return compress(values, np.broadcast_to(used, values.shape))


def _cast(scorer: Scorer, nets: range, level: float, floors: np.ndarray, slot: Slot) -> None:
    def compute() -> Record:
        record: list[np.ndarray] = []
        codes = codes_of_digits(scorer.store, scorer.replicates)
        for net, spectrum in zip(nets, read_spectra(scorer.store, nets, scorer.output), strict=True):
            cells = codes[:, :, net] & ((1 << SIGN_BIT) - 1)
            record += cast_ballot(spectrum, cells, [int(cells[lane]) for lane in _lane_digits(floors)], level)
        return record

    slot.ensure(compute)


class Election(NamedTuple):
    """All that screening reads. It is a sixty-fourth of the spectra, and a worker reads it once."""

    patterns: Patterns
    lanes: Terms
    ballots: np.ndarray
    starts: np.ndarray
    addresses: np.ndarray

    @classmethod
    def load(cls, rules: Rules, slots: list[Slot]) -> "Election":
        parts = [part for slot in slots for part in slot.get()]
        ballots, floors = parts[0::2], choose_floors(rules)
        addresses = np.zeros((*parts[1].shape, -(-len(ballots) // 8) * 8), np.uint32)
        addresses[:, :, : len(ballots)] = np.stack(parts[1::2], axis=-1)
        starts = np.cumsum([0] + [len(ballot) for ballot in ballots[:-1]])
        return cls(build_patterns(rules, floors), _lane_terms(floors), np.concatenate(ballots), starts, addresses)

    def survivors(self, rules: Rules, partition: Partition) -> Terms:
        members, found = partition.units.members, []
        for values, units in partition.batches(rules, self.patterns):
            votes = count_votes(self.ballots, self.starts, self.addresses, members, values, units)
            found.append(list_survivors(rules, self.lanes, members, values, units, votes))
        return concatenate(found)


def _screen(scorer: Scorer, rules: Rules, ballots: list[Slot], partition: Partition, slot: Slot) -> int:
    def compute() -> Record:
        key = (ballots[0].scratch.name, ballots[0].kind)
        return scorer.store.latest(key, partial(Election.load, rules, ballots)).survivors(rules, partition)

    return len(slot.ensure(compute)[0]) - 1


def _first_ties(scorer: Scorer, rules: Rules, level: float, count: int) -> Scored:
    """The ``count`` first candidates by index whose score is exactly ``level``, or all there are."""
    found = []
    for terms in in_index_order(rules, min(count + 256, SCORED_EACH) if level == 0 else SCORED_EACH):
        scored = scorer.score(terms)
        found.append(scored.take(np.flatnonzero(scored.scores == level)[:count]))
        count -= found[-1].terms.size
        if count == 0:
            break
    return join(found)


def _record_level(scorer: Scorer, size: int, wanted: float, slot: Slot) -> tuple[float, bool]:
    guess = partial(guess_level, scorer.store, scorer.replicates, scorer.output, size, wanted)
    level, crowded = slot.ensure(lambda: [np.array(guess(), float)])[0]
    return float(level), bool(crowded)


def select(selection: Selection, rules: Rules, size: int) -> Scored:
    """Exactly the best ``selection.keep`` members of K."""
    scorer, tasks, keep = selection.scorer, selection.context.tasks, selection.keep
    floors = choose_floors(rules)
    partitions = cut(rules, build_patterns(rules, floors), HEADS_EACH, MAX_PARTITIONS)
    groups = net_groups(scorer.replicates, selection.context.design.net_sizes[0])
    wanted = _MARGIN * keep + 6 * math.sqrt(keep)
    while True:
        [(level, crowded)] = tasks.map("vote", [partial(_record_level, scorer, size, wanted, *selection.slots(1))])
        bar = math.nextafter(level, math.inf) if crowded else level
        ballots, slots = selection.slots(len(groups)), selection.slots(len(partitions))
        casts = [partial(_cast, scorer, nets, bar, floors, slot) for nets, slot in zip(groups, ballots, strict=True)]
        tasks.map("vote", casts)
        screens = [partial(_screen, scorer, rules, ballots, *pair) for pair in zip(partitions, slots, strict=True)]
        counts = tasks.map("screen", screens)
        if sum(counts) >= keep:
            return selection.among_stored(slots, counts)
        if crowded:
            ties = selection.reduce([partial(_first_ties, scorer, rules, level, keep - sum(counts))])
            if ties.terms.size + sum(counts) >= keep:
                return join([selection.among_stored(slots, counts), ties])
        wanted *= 3
