"""Questions to the emulators that a `Probability` goal has left. A series forgets a far tail, and those do not."""

from typing import Any

import numpy as np

from .._answers.event import Event
from .._answers.event_probability import EventProbability, event_probability
from .._answers.fit import Fit
from .._answers.goal_answer import answer_generator
from .._answers.limit_states import KeptState, LimitStates, StateEmulators
from .._data.record import Record
from .._emulators.known_runs import KnownRuns
from .._errors import DistnetError, StoreError
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .runs import KeptRuns, record_of


class GoalEmulators:
    """A fit's runs, with the emulators of the limit states for which they were chosen."""

    def __init__(self, inputs: Inputs, record: Record, details: dict[str, Any], seed: int) -> None:
        self._inputs = inputs
        self._record = record
        self._kept = [KeptState.restore(state) for state in details.get("limit_states", ())]
        self._precision = details.get("precision")
        self._seed = seed

    @classmethod
    def of(cls, inputs: Inputs, fit: Fit, runs: KeptRuns) -> "GoalEmulators | None":
        """Return None unless the fit's goal was a probability, and its runs are at hand."""
        if not (runs and fit.answer and fit.answer.history[-1].kind == "probability"):
            return None
        try:
            record = record_of(runs())
        except StoreError:  # the store that it was loaded from is gone
            return None
        return cls(inputs, record, fit.answer.history[-1].details or {}, fit.seed)

    def _emulators(self, above: Any, below: Any, combine: str | None) -> StateEmulators | None:
        """Return None for an event that has nothing to do with the goal's."""
        record = self._record
        try:
            states = LimitStates(Event.of(record.outputs, above, below, combine), record.outputs)
        except DistnetError:  # limits by cell on curves whose runs have steps of their own, or none that is finite
            return None
        margins = states.margins(record.values(), [record.raw.get(row) for row in range(len(record))])
        failed = record.failed | ~np.isfinite(margins).all(axis=1)
        emulators = StateEmulators(states, KnownRuns.of(self._inputs, record.points(), margins, failed), self._kept)
        return emulators if emulators.has_kept_state or not self._kept else None

    def probability(self, above: Any, below: Any, combine: str | None = None) -> EventProbability | None:
        emulators = self._emulators(above, below, combine)
        if emulators is None:
            return None
        with one_thread():
            return event_probability(emulators, answer_generator(self._seed), self._precision)
