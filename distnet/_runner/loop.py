"""The loop's view of a store: what has come back, what is out, and the points that go out next."""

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
from .._selection.focusing import Focus
from .._store.design import CHOSEN, EXISTING, Design
from .._store.raw_results import read_raw
from .._store.run import RunStore
from .study import Study

_STATE_GROUP = "choice"
_LARGEST_STEP, _ROUNDS_BY_HAND = 128, 8


class Loop:
    """For the driver only. ``show`` hears of the answer as it moves."""

    def __init__(
        self, store: RunStore, study: Study, design: Design, show: Callable[[AnswerSoFar], None] = lambda _: None
    ) -> None:
        self._store, self._inputs, self._design, self._show = store, study.inputs, design, show
        self.has_goal, self.batch = study.method.goal is not None, study.method.batch
        self._coords = study.coords
        self._goal, state = study.method.goal or Accuracy(), None
        with contextlib.suppress(DamagedError):  # it only saves time, and tells how the answer moved
            state = store.location.attributes(_STATE_GROUP)
        existing = store.points(self._inputs, EXISTING, np.arange(store.extent.existing))
        self._chooser = Chooser(self._goal, self._inputs, existing, store.seed, state or {}, noisy=store.noise.noisy)
        self._back: set[int] = set()
        self.reload()

    def _summaries(self, values: np.ndarray, results: list) -> np.ndarray:  # type: ignore[type-arg]
        """By run, its filled cells and then the goal's quantities."""
        assert self._search and self._outputs
        return np.column_stack([filled_cells(values, self._outputs), self._search.quantities(values, results)])

    def reload(self) -> None:
        store = self._store
        self._outputs: Outputs | None = store.outputs
        self._search: GoalSearch | None = None
        if store.outputs:
            self._search = search_for(self._goal, self._inputs, store.outputs.with_coords(self._coords or store.coords))
        record, rows = StoreRecord(store, self._inputs, store.extent, store.outputs), list[np.ndarray]()
        for block in record.blocks():
            results = [record.raw.get(row) for row in range(len(record))[block]]
            rows += list(self._summaries(record.values(block), results))
        others = int(np.sum(record.addresses[:, 0] != CHOSEN))
        self._other_points, self._other_rows = record.points(slice(others)), rows[:others]
        self._points = store.points(self._inputs, CHOSEN, np.arange(store.extent.chosen))
        self._rows = dict(zip(record.addresses[others:, 1].tolist(), rows[others:], strict=True))
        self._back |= self._rows.keys()

    def came_back(self, number: int) -> None:
        """As a block of one point."""
        self._back.add(number)

    @property
    def out(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self._points)), [*self._back]).astype(int)

    @property
    def done(self) -> int:
        return len(self._other_rows) + len(self._back)

    @property
    def left(self) -> int:
        """Of the budget, to be chosen."""
        return max(0, self._design.budget - len(self._other_rows) - len(self._points))

    def point(self, number: int) -> np.ndarray:
        return self._points[[number]]

    def _tried(self) -> Tried:
        store, back = self._store, sorted(self._back)
        if store.outputs is not self._outputs:
            self.reload()
            back = sorted(self._back)
        if store.outputs and (new := [number for number in back if number not in self._rows]):
            samples, raw = store.samples, read_raw(store.location) if store.outputs.curves else {}
            pieces = (samples.piece_for(CHOSEN, number, number + 1) for number in new)
            values = np.vstack([samples.read(each, main=each.size == samples.chunk) for each in pieces])
            self._rows |= zip(new, self._summaries(values, [raw.get((CHOSEN, number)) for number in new]), strict=True)
        rows = [*self._other_rows, *(self._rows.get(number, np.zeros(1)) for number in back)]
        table = np.array(rows) if rows else np.empty((0, 1))
        modelled = table[:, 1:][:, : self._search.modelled if self._search else None]
        failed = (table[:, 0] < table[:, 0].max(initial=1)) | ~np.isfinite(modelled).all(axis=1)
        points = np.vstack([self._other_points, self._points[back]])
        return Tried(points, table[:, 1:], failed, self._points[self.out], len(self._points))

    def _save_state(self) -> None:
        self._store.location.put_attributes(_STATE_GROUP, self._chooser.state())
        if self._search and (history := self._chooser.history(self._search)):
            self._show(history[-1])

    def choose(self, count: int) -> np.ndarray:
        """The numbers of up to so many new points, which are in the store by then."""
        if (count := min(count, self.left)) <= 0:
            return np.empty(0, int)
        tried = self._tried()
        points = self._chooser.next_points(self._search, tried, count, self.left)
        self._save_state()
        self._points = np.vstack([self._points, points])
        return self._store.append(CHOSEN, points) if len(points) else np.empty(0, int)

    @property
    def step(self) -> int:
        """How many points to choose together. More runs make choosing slower, and one of them tells less."""
        if self.batch or not self.has_goal:
            return self.batch or self.left
        search = self._search or GoalSearch
        return int(np.clip(len(self._points) // search.step_share, search.least_step, _LARGEST_STEP))

    def hand_out(self) -> np.ndarray:
        """The points that are out, and enough new ones for a batch, where the user makes the runs.

        A point that a whole batch has overtaken may never come back, so it gives up its place until the end.
        """
        share = max(2, (self.left + len(self._points)) // _ROUNDS_BY_HAND)
        first = FIRST_POINTS - self.done
        size = self.batch or (max(first, min(share, _LARGEST_STEP)) if self.has_goal else self._design.budget)
        waiting = (out := self.out)[out + (self.batch or max(size, FIRST_POINTS)) > max(self._back, default=-1)]
        new = self.choose(size - len(waiting))
        if self.is_met:
            return new[:0]
        return np.concatenate([waiting, new, np.setdiff1d(out, waiting)[: 0 if self.left else None]])[: self.batch]

    @property
    def is_met(self) -> bool:
        return bool(self._search and self._chooser.is_met(self._search, self._tried()))

    @property
    def notes(self) -> list[str]:
        """What the user should know of how the runs were chosen."""
        notes = self._chooser.notes()
        if len(self.out):
            notes.append(f"{len(self.out):,} chosen points have no result. The store takes them in whenever they come.")
        elif self.left and not self.is_met:
            is_complete = has_every_combination(self._inputs, np.vstack([self._other_points, self._points]))
            notes.append(
                f"Every combination of the inputs has been run{'' if is_complete else ', but for very rare ones'}."
            )
        return notes

    def answer(self) -> GoalAnswer | None:
        self.reload()  # the journal has been merged since
        tried = self._tried()
        found = self._chooser.answer(self._search, tried) if self._search else None
        self._save_state()
        return found

    def focus(self, answer: GoalAnswer, dataset: Dataset) -> Focus:
        """Say where the goal with this answer lives, for the fit to this dataset."""
        return Focus.of(answer, np.vstack([self._other_points, self._points]), dataset)
