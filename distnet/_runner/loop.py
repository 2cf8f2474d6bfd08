"""The loop of a study whose points are chosen one batch after another, as for a goal.

It tracks which chosen points have a result and which are *pending*, asks the `Chooser` for more, and stores those
before they are run. A goal sees each run only through a few *quantities*, such as a cost and the margin to a limit.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from .._answers.goal_answer import AnswerSoFar, GoalAnswer
from .._data.dataset import Dataset
from .._data.record import StoreRecord, filled_cells
from .._design.chooser import FIRST_POINTS, Chooser, Tried
from .._design.goals.accuracy import Accuracy
from .._design.goals.goal import GoalSearch, search_for
from .._errors import DamagedError
from .._problem.combinations import has_every_combination
from .._problem.outputs import Outputs
from .._problem.results import Result
from .._selection.focusing import Focus
from .._store.design import CHOSEN, EXISTING, Design
from .._store.raw_results import read_raw
from .._store.run import RunStore
from .study import Study

# The group of the store that holds the chooser's state.
_STATE_GROUP = "choice"
# The most points that are chosen together, unless the user states a batch.
_LARGEST_STEP = 128
# The rounds in which a budget is handed out, where the user makes the runs.
_ROUNDS_BY_HAND = 8


class Loop:
    """Keeps track of a study whose points are chosen. For the driver only.

    Chosen points are numbered in the order of their choice. All other runs, on nets or existing, are there from the
    start. A run's summary is its count of filled cells, followed by the goal's quantities.
    `show` is told the answer whenever it moves.
    """

    def __init__(
        self, store: RunStore, study: Study, design: Design, show: Callable[[AnswerSoFar], None] = lambda _: None
    ) -> None:
        self._store = store
        self._inputs = study.inputs
        self._coords = study.coords
        self._design = design
        self._show = show
        self._goal = study.method.goal or Accuracy()
        self.has_goal = study.method.goal is not None
        self.batch = study.method.batch

        state = None
        with contextlib.suppress(DamagedError):  # The state only holds caches and the answer's history.
            state = store.location.attributes(_STATE_GROUP)
        existing = store.points(self._inputs, EXISTING, np.arange(store.extent.existing))
        self._chooser = Chooser(self._goal, self._inputs, existing, store.seed, state or {}, noisy=store.noise.noisy)
        self._finished: set[int] = set()
        self.reload()

    def _summaries(self, values: np.ndarray, results: list[Result | None]) -> np.ndarray:
        assert self._search and self._outputs
        return np.column_stack([filled_cells(values, self._outputs), self._search.quantities(values, results)])

    def reload(self) -> None:
        """Read all runs from the store again."""
        store = self._store
        self._outputs: Outputs | None = store.outputs
        self._search: GoalSearch | None = None
        if store.outputs:
            self._search = search_for(self._goal, self._inputs, store.outputs.with_coords(self._coords or store.coords))
        record = StoreRecord(store, self._inputs, store.extent, store.outputs)
        summaries: list[np.ndarray] = []
        for block in record.blocks():
            results = [record.raw.get(row) for row in range(len(record))[block]]
            summaries += list(self._summaries(record.values(block), results))

        streams, numbers = record.addresses.T
        others = int(np.sum(streams != CHOSEN))  # which come first in a record
        self._other_points = record.points(slice(others))
        self._other_summaries = summaries[:others]
        self._chosen_points = store.points(self._inputs, CHOSEN, np.arange(store.extent.chosen))
        self._chosen_summaries = dict(zip(numbers[others:].tolist(), summaries[others:], strict=True))
        self._finished |= self._chosen_summaries.keys()

    def came_back(self, number: int) -> None:
        """Note that this chosen point's run is in the store, as a block of its own."""
        self._finished.add(number)

    @property
    def pending(self) -> np.ndarray:
        """The numbers of the chosen points that have no result yet."""
        return np.setdiff1d(np.arange(len(self._chosen_points)), [*self._finished]).astype(int)

    @property
    def done(self) -> int:
        """How many runs of any origin have come back."""
        return len(self._other_summaries) + len(self._finished)

    @property
    def remaining_budget(self) -> int:
        """How many points of the budget are still to be chosen."""
        return max(0, self._design.budget - len(self._other_summaries) - len(self._chosen_points))

    def point(self, number: int) -> np.ndarray:
        """Return a chosen point, with the shape ``(1, inputs)``."""
        return self._chosen_points[[number]]

    def _read_new_runs(self) -> None:
        store = self._store
        if store.outputs is not self._outputs:
            self.reload()
        new = sorted(self._finished - self._chosen_summaries.keys())
        if not (store.outputs and new):
            return
        samples = store.samples
        raw = read_raw(store.location) if store.outputs.curves else {}
        pieces = [samples.piece_for(CHOSEN, number, number + 1) for number in new]
        values = np.vstack([samples.read(piece, main=piece.size == samples.chunk) for piece in pieces])
        summaries = self._summaries(values, [raw.get((CHOSEN, number)) for number in new])
        self._chosen_summaries |= zip(new, summaries, strict=True)

    def _tried(self) -> Tried:
        """Return the runs so far. One counts as failed if it lacks cells that others have, or a modelled quantity."""
        self._read_new_runs()
        finished = sorted(self._finished)
        without_outputs = np.zeros(1)  # all runs so far have failed
        summaries = [
            *self._other_summaries,
            *(self._chosen_summaries.get(number, without_outputs) for number in finished),
        ]
        table = np.array(summaries) if summaries else np.empty((0, 1))
        filled = table[:, 0]  # how many of each run's values are finite
        quantities = table[:, 1:]
        modelled = quantities[:, : self._search.modelled if self._search else None]
        failed = (filled < filled.max(initial=1)) | ~np.isfinite(modelled).all(axis=1)
        points = np.vstack([self._other_points, self._chosen_points[finished]])
        pending_points = self._chosen_points[self.pending]
        chosen_count = len(self._chosen_points)
        return Tried(points, quantities, failed, pending_points, chosen_count)

    def _save_state(self) -> None:
        self._store.location.put_attributes(_STATE_GROUP, self._chooser.state())
        if self._search and (history := self._chooser.history(self._search)):
            self._show(history[-1])

    def choose(self, count: int) -> np.ndarray:
        """Choose up to `count` new points, store them, and return their numbers."""
        count = min(count, self.remaining_budget)
        if count <= 0:
            return np.empty(0, int)
        tried = self._tried()
        points = self._chooser.next_points(self._search, tried, count, self.remaining_budget)
        self._save_state()
        self._chosen_points = np.vstack([self._chosen_points, points])
        return self._store.append(CHOSEN, points) if len(points) else np.empty(0, int)

    @property
    def step(self) -> int:
        """How many points to choose together. It grows with the runs, as choosing slows and each run adds less."""
        if self.batch or not self.has_goal:
            return self.batch or self.remaining_budget
        return min(self._chooser.step(self._search, len(self._chosen_points)), _LARGEST_STEP)

    def _batch_by_hand(self) -> int:
        if self.batch or not self.has_goal:
            return self.batch or self._design.budget
        per_round = max(2, (self.remaining_budget + len(self._chosen_points)) // _ROUNDS_BY_HAND)
        return max(FIRST_POINTS - self.done, min(per_round, _LARGEST_STEP))

    def hand_out(self) -> np.ndarray:
        """Return the pending points, and enough new ones for a batch, where the user makes the runs.

        A point is *overtaken* if one that was chosen a whole batch later has a result. It may never come back, so
        it stops counting toward the batch, and is handed out again only when the budget is used up.
        """
        size = self._batch_by_hand()
        pending = self.pending
        is_overtaken = pending + (self.batch or max(size, FIRST_POINTS)) <= max(self._finished, default=-1)
        waiting = pending[~is_overtaken]
        new = self.choose(size - len(waiting))
        if self.is_met:
            return new[:0]
        numbers = [waiting, new] if self.remaining_budget else [waiting, new, pending[is_overtaken]]
        return np.concatenate(numbers)[: self.batch]

    @property
    def is_met(self) -> bool:
        return bool(self._search and self._chooser.is_met(self._search, self._tried()))

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the runs were chosen."""
        notes = self._chooser.notes()
        if len(self.pending):
            notes.append(
                f"{len(self.pending):,} chosen points have no result. The store takes them in whenever they come."
            )
        elif self.remaining_budget and not self.is_met:
            is_complete = has_every_combination(self._inputs, np.vstack([self._other_points, self._chosen_points]))
            notes.append(
                f"Every combination of the inputs has been run{'' if is_complete else ', but for very rare ones'}."
            )
        return notes

    def answer(self) -> GoalAnswer | None:
        self.reload()  # the journal has been merged since
        tried = self._tried()
        answer = self._chooser.answer(self._search, tried) if self._search else None
        self._save_state()
        return answer

    def focus(self, answer: GoalAnswer, dataset: Dataset) -> Focus:
        """Return the *focus*: the runs and the optimum near the goal's answer, which the fitted series must match."""
        return Focus.of(answer, np.vstack([self._other_points, self._chosen_points]), dataset)
