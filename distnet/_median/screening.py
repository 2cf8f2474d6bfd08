"""Finding the best members of the candidate set K without scoring them all.

This is step 2 of Algorithm 3.2 of Ye, Wang and Pan. A candidate's *score* is the median, over the nets, of the
absolute estimates of its Walsh coefficient. So it reaches a *level* exactly when most of those estimates do, and
each estimate is one cell of a net's transform.

1. Guess a level that a few more candidates reach than are to be kept.
2. Each net casts a *ballot*: one bit for each cell, which says whether it reaches the level.
3. Tasks go through parts of K, and list the *survivors*, which most nets vote for.
4. If those are too few, go back with a lower level. Otherwise score them.

`_kernels.screening` shows by an example how K is split into stems, tips and lanes for counting the votes.
"""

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
from .levels import LevelGuess, guess_level
from .scored import ListTask, Scored, join
from .scoring import SCORED_EACH, Scorer
from .selection import Best, TopTerms
from .transform import codes_of_digits, net_groups, read_spectra

CANDIDATES_EACH = 1 << 23  # in one task of screening, while the tasks are few
_EVEN_PARTS = 128  # tasks; beyond so many, they grow in size as well as in number
_MAX_PARTS = 20_000  # tasks, which bounds the load on the scheduler
_MARGIN = 1.15  # survivors aimed for, per term kept
_MARGIN_DEVIATIONS = 6  # further survivors aimed for, in standard deviations of a Poisson count
_RETRY_FACTOR = 3  # by which the aim rises after a vote with too few survivors
_SPARE_TIES = 256  # candidates scored beyond the ties that are needed at level 0, where nearly all tie


def count_parts(size: int) -> int:
    """Choose the number of tasks that screen `size` candidates.

    A small number is a power of two, which most machines share evenly. A large one grows as the root of the size.
    """
    parts = max(1, size / CANDIDATES_EACH)
    if parts < _EVEN_PARTS:
        return 2 ** round(math.log2(parts))
    return min(int(math.sqrt(_EVEN_PARTS * parts)), _MAX_PARTS)


def _cast_ballots(scorer: Scorer, nets: range, level: float, lanes: np.ndarray, slot: Slot) -> None:
    """Store each of these nets' ballot, followed by its ``(inputs, 64)`` addresses of single digits."""

    def compute() -> Record:
        record: list[np.ndarray] = []
        codes = codes_of_digits(scorer.store, scorer.replicates)
        lane_inputs, lane_digits = lanes.T
        for net, spectrum in zip(nets, read_spectra(scorer.store, nets, scorer.output), strict=True):
            cells = codes[:, :, net] & ((1 << SIGN_BIT) - 1)
            record += cast_ballot(spectrum, cells, cells[lane_inputs, lane_digits].tolist(), level)
        return record

    slot.ensure(compute)


def _inputs_with_ends(tips: SparseRows) -> np.ndarray:
    """Return, as ``(tips, 2)``, each tip's input and the next tip that has another input."""
    inputs = tips.inputs[:, 0]
    ends = np.append(np.flatnonzero(np.diff(inputs)) + 1, len(inputs))
    return np.column_stack([inputs, np.repeat(ends, np.diff(ends, prepend=0))])


class Election:
    """The ballots of all nets, ready to be counted for any part of K.

    They are all that screening reads: one bit for each cell of the spectra, which a worker reads once.
    """

    def __init__(self, rules: Rules, cast: Record) -> None:
        """Gather the arrays in `cast`, which are each net's ballot and addresses in turn."""
        ballots = cast[0::2]
        addresses = cast[1::2]
        self._nets = len(ballots)
        self._ballots = np.concatenate(ballots)
        self._starts = np.cumsum([0, *map(len, ballots[:-1])])
        padded_nets = -(-self._nets // 8) * 8
        self._addresses = np.zeros((*addresses[0].shape, padded_nets), np.uint32)
        self._addresses[:, :, : self._nets] = np.stack(addresses, axis=-1)

        shares = shares_of(rules)
        lanes = choose_lanes(rules)
        self._passes = [
            (claim_of(rules, shares, rule, lanes), Entries(shares, rule, lanes)) for rule in range(len(rules.alpha))
        ]

    def _among(self, claim: Claim, tips: SparseRows, all_stems: Iterator[Stems], words: np.ndarray) -> Iterator[Terms]:
        """Yield the survivors among the heads with these tips, for as many strips at a time as `words` holds."""
        tip_addresses = addresses_of(tips, self._addresses)
        tip_inputs = _inputs_with_ends(tips)
        buffer = np.empty((words.shape[1] // 2, 2), np.int32)
        for stems, ranges in all_stems:
            stem_addresses = addresses_of(stems, self._addresses)
            next_stem = 0
            while next_stem < len(ranges):
                next_stem, count = list_strips(stems.inputs, ranges, tip_inputs, next_stem, buffer)
                strips = buffer[:count]
                votes = count_votes(self._ballots, self._starts, stem_addresses, tip_addresses, strips, words)
                yield list_survivors(claim, stems, tips, strips, votes)

    def survivors(self, part: int, parts: int) -> Terms:
        """List the candidates that most nets vote for, in one of so many `parts` of K."""
        words = room_for_words(len(self._ballots) // self._nets, self._nets)
        survivors: list[Terms] = []
        for claim, entries in self._passes:
            for tips, stems in entries.part(part, parts):
                survivors += self._among(claim, tips, stems, words)
        return concatenate(survivors)


def _screen(scorer: Scorer, rules: Rules, ballots: Slots, parts: int, slot: Slot) -> int:
    """Store the survivors of the part of K that has the slot's number, and count them."""

    def load() -> Election:
        return Election(rules, [array for source in ballots.addresses for array in source.get()])

    def compute() -> Record:
        election = scorer.store.latest((ballots.scratch.name, ballots.kind), load)
        return election.survivors(slot.number, parts)

    return Terms(*slot.ensure(compute)).size


def _first_ties(scorer: Scorer, rules: Rules, level: float, count: int) -> Scored:
    """Find the first `count` candidates by index whose score is exactly `level`, or all that there are."""
    batch = min(count + _SPARE_TIES, SCORED_EACH) if level == 0 else SCORED_EACH
    ties = []
    for terms in in_index_order(rules, batch):
        scored = scorer.score(terms)
        rows = np.flatnonzero(scored.scores == level)[:count]
        ties.append(scored.take(rows))
        count -= len(rows)
        if count == 0:
            break
    return join(ties)


def _record_level(scorer: Scorer, size: int, wanted: float, slot: Slot) -> LevelGuess:
    """Guess a level and store it, so that a resumed run goes on with the same one."""

    def compute() -> Record:
        return [np.array(guess_level(scorer.store, scorer.replicates, scorer.output, size, wanted), float)]

    level, is_crowded = slot.ensure(compute)[0]
    return LevelGuess(float(level), bool(is_crowded))


def _hold_vote(selection: TopTerms, rules: Rules, size: int, level: float) -> tuple[Slots, list[int]]:
    """Run the stages "vote" and "screen". Return the stored lists of survivors, and their lengths."""
    scorer = selection.scorer
    tasks = selection.context.tasks
    lanes = choose_lanes(rules)
    groups = net_groups(scorer.replicates, selection.context.design.net_sizes[0])
    parts = count_parts(size)
    ballots = selection.slots(len(groups))
    survivors = selection.slots(parts)

    voters = zip(groups, ballots.addresses, strict=True)
    tasks.map("vote", [partial(_cast_ballots, scorer, nets, level, lanes, slot) for nets, slot in voters])
    counts = tasks.map(
        "screen", [partial(_screen, scorer, rules, ballots, parts, slot) for slot in survivors.addresses]
    )
    return survivors, counts


def select(selection: TopTerms, rules: Rules, size: int) -> Best:
    """Find exactly the best ``selection.keep`` members of K, which has about `size` members.

    The level affects only the time taken. If too few candidates reach it, the vote is held again at a lower one.
    """
    scorer = selection.scorer
    keep = selection.keep
    wanted = _MARGIN * keep + _MARGIN_DEVIATIONS * math.sqrt(keep)
    while True:
        [slot] = selection.slots(1).addresses
        [guess] = selection.context.tasks.map("vote", [partial(_record_level, scorer, size, wanted, slot)])
        # Where a crowd ties at the level, vote just above it, and take only as many ties as are needed.
        level = math.nextafter(guess.level, math.inf) if guess.is_crowded else guess.level
        survivors, counts = _hold_vote(selection, rules, size, level)
        missing = keep - sum(counts)
        if missing <= 0:
            return selection.best(selection.scored(survivors, counts))
        if guess.is_crowded:
            [ties] = selection.listed([ListTask(partial(_first_ties, scorer, rules, guess.level, missing))])
            if ties.size >= missing:
                return selection.best([*selection.scored(survivors, counts), ties])
        wanted *= _RETRY_FACTOR
