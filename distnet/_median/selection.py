"""Reducing scored candidates to the best, in their order.

A tree of merges cuts long lists down. If many terms are kept, they are then dealt into bands of scores, and a task
sorts each band, so that the driver holds none of them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.terms import Terms, offsets_of
from .._store.scratch import Slot, Slots
from .context import Context
from .scored import Scored, Scoring, join
from .scoring import SCORED_EACH, Scorer

MOST_IN_DRIVER = 1 << 18  # kept terms
_FAN_IN, _SPARE = 8, 4
_MOST_BANDS, _SAMPLED_SCORES = 64, 128
_KINDS_PER_OUTPUT = 1024


class ScoredList(NamedTuple):
    """A stored list of scored candidates."""

    slot: Slot
    size: int
    some_scores: np.ndarray


Best = Scored | list[Slot]  # many stay in their bands


def count_bands(keep: int) -> int:
    return min(_MOST_BANDS, 4 * keep // MOST_IN_DRIVER) if keep > MOST_IN_DRIVER else 0


def _keep(slot: Slot, scoring: Scoring) -> tuple[int, np.ndarray]:
    terms, scores, _ = Scored.from_record(slot.ensure(lambda: scoring.compute().record()))
    for slots in scoring.spent:
        slots.discard()
    return terms.size, scores[:: terms.size // _SAMPLED_SCORES + 1].copy()


def _merged(sources: Sequence[Slot], keep: int) -> Scored:
    best: list[Scored] = []
    for source in sources:
        best.append(Scored.read([source]))
        if source is sources[-1] or sum(part.terms.size for part in best) > 2 * keep:
            best = [join(best).best(keep)]
    return best[0]


def _deal(source: Slot, edges: np.ndarray, hands: Slots) -> np.ndarray:
    scored = Scored.read([source])
    bands = edges.searchsorted(-scored.scores).astype(np.uint8)
    sizes = np.bincount(bands, minlength=len(edges) + 1)
    for hand, rows in zip(hands.each, np.split(np.argsort(bands, kind="stable"), np.cumsum(sizes)[:-1]), strict=True):
        hand.put(scored.take(rows).record())
    return sizes


def _sorting(hands: Slots, keep: int) -> Scoring:
    return Scoring(partial(_sorted, hands, keep), [hands])


def _sorted(hands: Slots, keep: int) -> Scored:
    return _merged(hands.each, keep)


class TopTerms:
    """The driver's side of choosing one output's best ``keep`` candidates."""

    def __init__(self, context: Context, output: int, keep: int) -> None:
        self.context, self.keep = context, keep
        self.scorer = Scorer(context.store, context.design.replicates, output)
        self._kind = output * _KINDS_PER_OUTPUT

    def slots(self, count: int) -> Slots:
        """New addresses. A resumed run asks in the same order, and so finds its records again."""
        self._kind += 1
        return Slots(self.context.scratch, self._kind, range(count))

    def listed(self, leaves: Sequence[Scoring], stage: str = "score") -> list[ScoredList]:
        slots = self.slots(len(leaves)).each
        found = self.context.tasks.map(stage, [partial(_keep, *pair) for pair in zip(slots, leaves, strict=True)])
        return [ScoredList(slot, *own) for slot, own in zip(slots, found, strict=True)]

    def scored(self, sources: Slots, counts: list[int]) -> list[ScoredList]:
        """Of the lists of terms in ``sources``, which hold ``counts`` terms."""
        return self.listed(self.scorer.scorings(sources, counts, self.context.tasks, self.slots))

    def _in_bands(self, lists: list[ScoredList], count: int) -> list[ScoredList]:
        scores = -np.concatenate([each.some_scores for each in lists])
        weights = np.concatenate([np.full_like(own, size) / max(1, len(own)) for _, size, own in lists])
        order = np.argsort(scores, kind="stable")
        ranks = np.cumsum(weights[order]).searchsorted(np.arange(1, count + 1) * (1.02 * self.keep / count))
        edges = np.unique(scores[order[np.minimum(ranks, len(order) - 1)]])
        hands, bands = self.slots(len(lists) * (len(edges) + 1)), len(edges) + 1
        deals = [partial(_deal, own.slot, edges, row) for own, row in zip(lists, hands.rows(len(lists)), strict=True)]
        before = offsets_of(np.sum(self.context.tasks.map("merge", deals), axis=0)).tolist()
        wanted = [band for band in range(bands) if before[band] < min(self.keep, before[band + 1])]
        sorts = [_sorting(hands.part(band, None, bands), self.keep - before[band]) for band in wanted]
        return self.listed(sorts, "merge")

    def best(self, lists: list[ScoredList]) -> Best:
        while len(lists) > _FAN_IN and sum(each.size for each in lists) > _SPARE * self.keep:
            groups = [[each.slot for each in lists[at : at + _FAN_IN]] for at in range(0, len(lists), _FAN_IN)]
            lists = self.listed([Scoring(partial(_merged, group, self.keep)) for group in groups], "merge")
        if bands := count_bands(self.keep):
            return [each.slot for each in self._in_bands(lists, bands)]
        best = _merged([each.slot for each in lists], self.keep)
        self.context.tasks.step("merge")
        return best

    def among(self, terms: Terms) -> Best:
        parts = np.array_split(np.arange(terms.size), terms.size // SCORED_EACH + 1)
        slots = self.slots(len(parts))
        for slot, rows in zip(slots.each, parts, strict=True):
            slot.ensure(partial(terms.take, rows))
        return self.best(self.scored(slots, [len(rows) for rows in parts]))
