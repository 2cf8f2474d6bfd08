"""Keeping the candidates with the highest scores, in order.

A candidate is a Walsh index, and its *score* is the median, over the nets, of the absolute estimates of its
coefficient. The best are the set ``H_N`` in step 2 of Algorithm 3.2 of Ye, Wang and Pan.

1. Tasks score the candidates, and each stores a list of them.
2. While the lists are many and long, a tree of merges cuts them down.
3. If few terms are kept, the driver merges the rest. Otherwise a sample sort deals them into *bands*, which are
   ranges of scores. A task sorts each band, so that the driver holds none of them.

`Scored` is a list in memory, a `ListTask` is the work that makes one, and a `StoredList` points to the result in the
store. A `Slot` is the address of one stored record, and `Slots` are several.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.terms import Terms, offsets_of
from .._store.scratch import Slot, Slots
from .context import Context
from .scored import ListTask, Scored, join
from .scoring import SCORED_EACH, Scorer

MOST_IN_DRIVER = 1 << 18  # kept terms; more than that stay in bands
_FAN_IN = 8  # lists that one task merges
_SPARE = 4  # listed terms per kept one, above which a round of merges pays
_MOST_BANDS = 64  # since each list writes a record for each band
_SAMPLED_SCORES = 128  # of each list, from which the driver places the bands' edges
_BAND_MARGIN = 1.02  # the bands aim at slightly more than the kept terms, since their edges are estimates
# A record's address is a "kind" and a number. Each call of `TopTerms.slots` takes the next kind, out of so many for
# each output. A vote takes a few, and each new vote triples its aim, so they cannot run out.
_KINDS_PER_OUTPUT = 1024


class StoredList(NamedTuple):
    """A stored list of scored candidates."""

    slot: Slot
    size: int
    some_scores: np.ndarray  # evenly spaced through the list


# The kept terms in order: in memory if they are few, and otherwise in stored bands.
Best = Scored | list[Slot]


def count_bands(keep: int) -> int:
    """Choose the number of bands for `keep` terms, or 0 if the driver can hold them."""
    if keep <= MOST_IN_DRIVER:
        return 0
    return min(_MOST_BANDS, 4 * keep // MOST_IN_DRIVER)


def _store_list(slot: Slot, list_task: ListTask) -> tuple[int, np.ndarray]:
    """Store a task's list unless it is there, and delete its inputs. Return its size, and a sample of its scores."""
    terms, scores, _ = Scored.from_record(slot.ensure(lambda: list_task.compute().record()))
    for slots in list_task.spent:
        slots.discard()
    return terms.size, scores[:: terms.size // _SAMPLED_SCORES + 1].copy()


def _merged(sources: Sequence[Slot], keep: int) -> Scored:
    """Return the best `keep` of stored lists, in order. What is held is cut down whenever it exceeds twice that."""
    held: list[Scored] = []
    for source in sources:
        held.append(Scored.read([source]))
        if source is sources[-1] or sum(part.terms.size for part in held) > 2 * keep:
            held = [join(held).best(keep)]
    return held[0]


def _band_edges(lists: list[StoredList], keep: int, count: int) -> np.ndarray:
    """Estimate the edges of up to `count` even bands of the best `keep` terms, as ascending negated scores."""
    negated = -np.concatenate([listed.some_scores for listed in lists])
    # A sampled score stands for an equal share of its list.
    weights = np.concatenate([np.full_like(sample, size) / max(1, len(sample)) for _, size, sample in lists])
    order = np.argsort(negated, kind="stable")
    ranks = np.arange(1, count + 1) * (_BAND_MARGIN * keep / count)
    places = np.cumsum(weights[order]).searchsorted(ranks)
    return np.unique(negated[order[np.minimum(places, len(order) - 1)]])


def _deal(source: Slot, edges: np.ndarray, pieces: Slots) -> np.ndarray:
    """Split a stored list into one piece for each band, and return the pieces' sizes."""
    scored = Scored.read([source])
    bands = edges.searchsorted(-scored.scores).astype(np.uint8)
    sizes = np.bincount(bands, minlength=len(edges) + 1)
    rows_by_band = np.split(np.argsort(bands, kind="stable"), np.cumsum(sizes)[:-1])
    for piece, rows in zip(pieces.addresses, rows_by_band, strict=True):
        piece.put(scored.take(rows).record())
    return sizes


def _sorted_band(pieces: Slots, keep: int) -> Scored:
    return _merged(pieces.addresses, keep)


class TopTerms:
    """The driver's side of choosing one output's best `keep` candidates."""

    def __init__(self, context: Context, output: int, keep: int) -> None:
        self.context = context
        self.keep = keep
        self.scorer = Scorer(context.store, context.design.replicates, output)
        self._last_kind = output * _KINDS_PER_OUTPUT

    def slots(self, count: int) -> Slots:
        """Make `count` new addresses. A resumed run asks in the same order, and so finds its records again."""
        self._last_kind += 1
        return Slots(self.context.scratch, self._last_kind, range(count))

    def listed(self, list_tasks: Sequence[ListTask], stage: str = "score") -> list[StoredList]:
        """Run the tasks on the workers, and store the list that each makes."""
        return self._store_lists(list_tasks, self.slots(len(list_tasks)).addresses, stage)

    def _store_lists(self, list_tasks: Sequence[ListTask], slots: list[Slot], stage: str) -> list[StoredList]:
        tasks = [partial(_store_list, slot, work) for slot, work in zip(slots, list_tasks, strict=True)]
        summaries = self.context.tasks.map(stage, tasks)
        return [StoredList(slot, size, sample) for slot, (size, sample) in zip(slots, summaries, strict=True)]

    def scored(self, sources: Slots, counts: list[int]) -> list[StoredList]:
        """Score the lists of terms in `sources`, which hold `counts` terms."""
        tasks = self.context.tasks
        waves = self.scorer.waves(sources, counts, tasks.slots, self.slots)
        slots = self.slots(sum(len(wave.list_tasks) for wave in waves))
        lists: list[StoredList] = []
        for first_rounds, list_tasks in waves:
            for round_tasks in first_rounds:
                tasks.map("score", round_tasks)
            lists += self._store_lists(
                list_tasks, slots.part(len(lists), len(lists) + len(list_tasks)).addresses, "score"
            )
        return lists

    def _in_bands(self, lists: list[StoredList], count: int) -> list[StoredList]:
        """Sort the kept terms into about `count` bands, best first. This is a sample sort."""
        edges = _band_edges(lists, self.keep, count)
        bands = len(edges) + 1
        pieces = self.slots(len(lists) * bands)  # a row for each list, and a column for each band
        rows = zip(lists, pieces.rows(len(lists)), strict=True)
        sizes = self.context.tasks.map("merge", [partial(_deal, listed.slot, edges, row) for listed, row in rows])

        starts = offsets_of(np.sum(sizes, axis=0)).tolist()
        sorts = []
        for band in range(bands):
            if starts[band] < min(self.keep, starts[band + 1]):  # it has some kept terms
                column = pieces.part(band, step=bands)
                sorts.append(ListTask(partial(_sorted_band, column, self.keep - starts[band]), spent=[column]))
        return self.listed(sorts, "merge")

    def best(self, lists: list[StoredList]) -> Best:
        """Reduce scored lists to the kept terms, in order."""
        while len(lists) > _FAN_IN and sum(listed.size for listed in lists) > _SPARE * self.keep:
            slots = [listed.slot for listed in lists]
            groups = [slots[first : first + _FAN_IN] for first in range(0, len(slots), _FAN_IN)]
            lists = self.listed([ListTask(partial(_merged, group, self.keep)) for group in groups], "merge")
        bands = count_bands(self.keep)
        if bands:
            return [band.slot for band in self._in_bands(lists, bands)]
        best = _merged([listed.slot for listed in lists], self.keep)
        self.context.tasks.step("merge")  # counts as progress
        return best

    def among(self, terms: Terms) -> Best:
        """Choose the best of an explicit list of candidates, by scoring them all."""
        parts = np.array_split(np.arange(terms.size), terms.size // SCORED_EACH + 1)
        slots = self.slots(len(parts))
        for slot, rows in zip(slots.addresses, parts, strict=True):
            slot.ensure(partial(terms.take, rows))
        return self.best(self.scored(slots, [len(rows) for rows in parts]))
