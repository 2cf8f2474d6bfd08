"""Finding the candidates whose score reaches a level, by the exact vote over partitions of K."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._kernels.screening.ballots import cast_ballot
from .._kernels.screening.rules import Rules
from .._kernels.screening.strips import SparseRows, addresses_of, list_strips
from .._kernels.screening.survivors import Claim, list_survivors
from .._kernels.screening.vote import count_votes, room_for_words
from .._kernels.terms import Terms, concatenate
from .._kernels.walsh.nets import SIGN_BIT
from .._sets.heads import Entries, Stems, choose_lanes, claim_of, shares_of
from .._sets.partitions import in_index_order
from .._store.scratch import Record, Slot, Slots
from .levels import guess_level
from .scored import Scored, Scoring, join
from .scoring import SCORED_EACH, Scorer
from .selection import Best, TopTerms
from .transform import codes_of_digits, net_groups, read_spectra

CANDIDATES_EACH = 1 << 23
_EVEN_PARTS, _MAX_PARTS = 128, 20_000
_MARGIN = 1.15  # survivors aimed for, per term kept


def count_parts(size: int) -> int:
    """A few tasks are a power of two, which most machines share evenly. Many grow as fast as their number."""
    parts = max(1, size / CANDIDATES_EACH)
    return 2 ** round(math.log2(parts)) if parts < _EVEN_PARTS else min(int(math.sqrt(_EVEN_PARTS * parts)), _MAX_PARTS)


def _cast(scorer: Scorer, nets: range, level: float, lanes: np.ndarray, slot: Slot) -> None:
    def compute() -> Record:
        record: list[np.ndarray] = []
        codes = codes_of_digits(scorer.store, scorer.replicates)
        for net, spectrum in zip(nets, read_spectra(scorer.store, nets, scorer.output), strict=True):
            cells = codes[:, :, net] & ((1 << SIGN_BIT) - 1)
            record += cast_ballot(spectrum, cells, cells[*lanes.T].tolist(), level)
        return record

    slot.ensure(compute)


class Election:
    """All that screening reads. It is a sixty-fourth of the spectra, and a worker reads it once."""

    def __init__(self, rules: Rules, cast: Record) -> None:
        """``cast`` has each net's ballot and addresses in turn."""
        ballots = cast[0::2]
        shares, lanes, self._nets = shares_of(rules), choose_lanes(rules), len(ballots)
        self._passes = [(claim_of(rules, shares, n, lanes), Entries(shares, n, lanes)) for n in range(len(rules.alpha))]
        self._addresses = np.zeros((*cast[1].shape, -(-self._nets // 8) * 8), np.uint32)
        self._addresses[:, :, : self._nets] = np.stack(cast[1::2], axis=-1)
        self._ballots, self._starts = np.concatenate(ballots), np.cumsum([0, *map(len, ballots[:-1])])

    def _among(self, claim: Claim, tips: SparseRows, all_stems: Iterator[Stems], words: np.ndarray) -> Iterator[Terms]:
        tip_addresses, inputs = addresses_of(tips, self._addresses), tips.inputs[:, 0]
        changes = np.append(np.flatnonzero(np.diff(inputs)) + 1, len(inputs))
        runs = np.column_stack([inputs, np.repeat(changes, np.diff(changes, prepend=0))])
        room = np.empty((words.shape[1] // 2, 2), np.int32)
        for stems, ranges in all_stems:
            addresses, done = addresses_of(stems, self._addresses), 0
            while done < len(ranges):
                done, count = list_strips(stems.inputs, ranges, runs, done, room)
                strips = room[:count]
                votes = count_votes(self._ballots, self._starts, addresses, tip_addresses, strips, words)
                yield list_survivors(claim, stems, tips, strips, votes)

    def survivors(self, part: int, parts: int) -> Terms:
        found, words = list[Terms](), room_for_words(len(self._ballots) // self._nets, self._nets)
        for claim, entries in self._passes:
            for tips, stems in entries.part(part, parts):
                found += self._among(claim, tips, stems, words)
        return concatenate(found)


def _screen(scorer: Scorer, rules: Rules, ballots: Slots, parts: int, slot: Slot) -> int:
    def load() -> Election:
        return Election(rules, [part for each in ballots.each for part in each.get()])

    def compute() -> Record:
        return scorer.store.latest((ballots.scratch.name, ballots.kind), load).survivors(slot.number, parts)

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


def select(selection: TopTerms, rules: Rules, size: int) -> Best:
    """Exactly the best ``selection.keep`` members of K."""
    scorer, tasks, keep = selection.scorer, selection.context.tasks, selection.keep
    lanes, parts = choose_lanes(rules), count_parts(size)
    groups = net_groups(scorer.replicates, selection.context.design.net_sizes[0])
    wanted = _MARGIN * keep + 6 * math.sqrt(keep)
    while True:
        [(level, crowded)] = tasks.map("vote", [partial(_record_level, scorer, size, wanted, *selection.slots(1).each)])
        bar = math.nextafter(level, math.inf) if crowded else level
        ballots, slots = selection.slots(len(groups)), selection.slots(parts)
        casts = [
            partial(_cast, scorer, nets, bar, lanes, slot) for nets, slot in zip(groups, ballots.each, strict=True)
        ]
        tasks.map("vote", casts)
        counts = tasks.map("screen", [partial(_screen, scorer, rules, ballots, parts, slot) for slot in slots.each])
        if sum(counts) >= keep:
            return selection.best(selection.scored(slots, counts))
        if crowded:
            [ties] = selection.listed([Scoring(partial(_first_ties, scorer, rules, level, keep - sum(counts)))])
            if ties.size + sum(counts) >= keep:
                return selection.best([*selection.scored(slots, counts), ties])
        wanted *= 3
