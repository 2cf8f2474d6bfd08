"""Questions to the runs that a goal has chosen. A series forgets a small or far place, and their emulators do not."""

from typing import Any

import numpy as np

from .._answers.emulated_quantile import rough_upper_quantile, upper_quantile
from .._answers.estimate import Estimate
from .._answers.event import Event
from .._answers.event_probability import event_probability, without_emulators
from .._answers.fit import Fit
from .._answers.goal_answer import answer_generator
from .._answers.limit_states import KeptState, LimitStates, StateEmulators, tells_sides_only
from .._data.record import Record
from .._emulators.processes.known_runs import KnownRuns
from .._errors import DistnetError, StoreError
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .runs import KeptRuns, record_of

# An output with fewer distinct values than this share of its runs has steps or a plateau.
_LEAST_DISTINCT_SHARE = 0.9


def goal_runs(fit: Fit, runs: KeptRuns, kind: str) -> Record | None:
    """Return a fit's runs if they were chosen for this kind of answer, and are at hand."""
    if not (runs and fit.answer and fit.answer.history[-1].kind == kind):
        return None
    try:
        return record_of(runs())
    except StoreError:  # the store that it was loaded from is gone
        return None


class GoalEmulators:
    """The emulators that a `Probability` goal has left, with its runs.

    A question that has nothing to do with the quantities that they emulate gets None, and is left to the series.
    """

    def __init__(self, inputs: Inputs, record: Record, details: dict[str, Any], seed: int) -> None:
        self._inputs = inputs
        self._record = record
        self._kept = [KeptState.restore(state) for state in details.get("limit_states", ())]
        self._precision = details.get("precision")
        self._seed = seed

    @classmethod
    def of(cls, inputs: Inputs, fit: Fit, runs: KeptRuns, of_a_run: bool) -> "GoalEmulators | None":
        """They describe the model's mean. So where repeats have measured noise, they do not speak `of_a_run`."""
        record = goal_runs(fit, runs, "probability")
        if not (record and fit.answer) or (of_a_run and any(output.noise for output in fit.outputs)):
            return None
        return cls(inputs, record, fit.answer.history[-1].details or {}, fit.seed)

    def _emulators(self, above: Any, below: Any, combine: str | None = None) -> StateEmulators | None:
        """A store of format 3 has kept none, so there they are learned for any event."""
        record = self._record
        try:
            states = LimitStates(Event.of(record.outputs, above, below, combine), record.outputs)
        except DistnetError:  # limits by cell on curves whose runs have steps of their own, or none that is finite
            return None
        margins = states.margins(record.values(), record.results())
        runs = KnownRuns.of(self._inputs, record.points(), margins, record.failed)
        emulators = StateEmulators(states, runs, self._kept)
        return emulators if emulators.has_kept_state or not self._kept else None

    def probability(self, above: Any, below: Any, combine: str | None = None) -> Estimate | None:
        if (emulators := self._emulators(above, below, combine)) is None:
            return None
        with one_thread():
            value, low, high, _, notes = event_probability(emulators, answer_generator(self._seed), self._precision)
        return Estimate(value, low, high, tuple(notes))

    def _beyond(self, name: str, side: int, limit: float) -> StateEmulators | None:
        """Return the emulator of a number's margin beyond a limit, if it tells distances and not only sides."""
        emulators = self._emulators({name: limit}, None) if side > 0 else self._emulators(None, {name: limit})
        if emulators is None or without_emulators(emulators) or tells_sides_only(emulators.runs.quantities[:, 0]):
            return None
        return emulators

    def quantile(self, name: str, share: float) -> Estimate | None:
        """Return a number's quantile. One with steps or plateaus is left to the series, which can place those."""
        record = self._record
        if name not in record.outputs.names or name in record.outputs.arrays:
            return None
        values = record.values()[~record.failed, record.outputs.cells[name].start]
        if len(np.unique(values)) < len(values) * _LEAST_DISTINCT_SHARE:
            return None
        side = 1 if share > 0.5 else -1
        tail = min(share, 1 - share)
        rng = answer_generator(self._seed)
        limit = float(np.median(values))
        with one_thread():
            if not (emulators := self._beyond(name, side, limit)):
                return None
            limit += side * rough_upper_quantile(emulators, tail, rng)
            if not (emulators := self._beyond(name, side, limit)):
                return None
            margins = upper_quantile(emulators, tail, rng)
        value, *ends = (limit + side * margin for margin in margins)
        notes = []
        if not np.any(side * (values - value) > 0):
            notes.append(
                f"This tail of {name!r} lies beyond the data: none of the {len(values):,} runs is in it. The answer "
                "holds only if the model does nothing new there. Check it with a few runs in that region."
            )
        return Estimate(value, min(ends), max(ends), tuple(notes))
