"""Probabilities and quantiles from the Gaussian processes that a goal has learned.

A goal concentrates its runs in a small or remote region, such as a tail. A series is fitted for the whole domain, and
is rough there. So later questions go to the goal's own emulators, conditioned on its runs, wherever those can answer.

A *limit state* is a function such as ``output - limit``, whose value, the *margin*, is above 0 where the limit is
passed. A fit *keeps* the hyperparameters of the goal's emulator for each. They also serve a margin that differs only in
its sign and by a constant, as it does for another limit on the same output.
"""

from typing import Any

import numpy as np

from .._answers.estimate import Estimate
from .._answers.fit import Fit
from .._answers.goal_answer import answer_generator
from .._answers.probability.from_runs import probability_from_runs, without_emulators
from .._answers.probability.limit_states import LimitStates, tells_sides_only
from .._answers.probability.limits import Event
from .._answers.probability.quantiles import cell_quantiles, rough_quantile
from .._answers.probability.sampling import QUICK_POINTS, Sampler
from .._data.record import Record
from .._emulators.emulator import Emulator
from .._emulators.processes.known_runs import KnownRuns
from .._emulators.processes.quantities import matches
from .._errors import DistnetError, StoreError
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .runs import KeptRuns, record_of
from .user_types import LimitLike

# The size of a batch in the sample for a quantile.
_QUANTILE_POINTS = 1 << 12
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


def _details(fit: Fit) -> dict[str, Any]:
    """Return the JSON that a fit's goal has stored with its latest answer, which may be empty."""
    if not fit.answer:
        return {}
    return fit.answer.history[-1].details or {}


def kept_emulators(fit: Fit) -> list[dict[str, Any]]:
    """Return the JSON of the emulators that a fit's goal has learned. A store of format 3 has kept none."""
    return list(_details(fit).get("emulators", ()))


def stated_noise(fit: Fit) -> bool | None:
    """Return what a fit's goal was told of whether the model is noisy."""
    return _details(fit).get("noisy")


class GoalEmulators:
    """The emulators that a `Probability` goal has left, with its runs.

    A question that has nothing to do with the quantities that they emulate gets None, and is left to the series.
    """

    def __init__(self, inputs: Inputs, fit: Fit, record: Record, of_a_run: bool) -> None:
        self._of_a_run = of_a_run
        self._noisy = stated_noise(fit)
        self._inputs = inputs
        self._record = record
        self._kept = kept_emulators(fit)
        self._precision = _details(fit).get("precision")
        self._seed = fit.seed

    @classmethod
    def of(cls, inputs: Inputs, fit: Fit, runs: KeptRuns, of_a_run: bool) -> "GoalEmulators | None":
        """Return those of a fit, or None if it had no such goal or its runs are gone.

        With `of_a_run`, questions are about a single run with its noise, and otherwise about the mean of many.
        """
        record = goal_runs(fit, runs, "probability")
        return cls(inputs, fit, record, of_a_run) if record else None

    def _states(
        self, above: "LimitLike | None", below: "LimitLike | None", combine: str | None = None
    ) -> tuple[LimitStates, KnownRuns] | None:
        """Return an event's limit states and their margins at the runs, or None if no kept emulator suits any.

        A fit that has kept no emulators accepts any event, and they are then learned.
        """
        record = self._record
        try:
            states = LimitStates(Event.of(record.outputs, above, below, combine), record.outputs)
        except DistnetError:  # limits by cell on curves whose runs have steps of their own, or none that is finite
            return None
        margins = states.margins(record.values(), record.results())
        runs = KnownRuns.of(self._inputs, record.points(), margins, record.failed, self._noisy)
        runs.kept = self._kept
        is_kept = any(matches(runs, state_margins) for state_margins in runs.quantities.T)
        return (states, runs) if is_kept or not self._kept else None

    def probability(
        self, above: "LimitLike | None", below: "LimitLike | None", combine: str | None = None
    ) -> Estimate | None:
        """Return the probability of an event, if it is about the quantities that the goal has emulated."""
        event = self._states(above, below, combine)
        if event is None:
            return None
        states, runs = event
        with one_thread():
            value, low, high, _, notes = probability_from_runs(
                states, runs, answer_generator(self._seed), self._precision, of_a_run=self._of_a_run
            )
        return Estimate(value, low, high, tuple(notes))

    def _excess(self, name: str, limit: float) -> tuple[Emulator, Sampler] | None:
        """Return the emulator of ``output - limit``, unless the runs tell only on which side of the limit they lie."""
        event = self._states({name: limit}, None)
        if event is None:
            return None
        states, runs = event
        if without_emulators(states, runs) or tells_sides_only(runs.quantities[:, 0]):
            return None
        emulator = states.emulator(runs, 0, of_a_run=self._of_a_run)
        return emulator, Sampler([emulator], self._seed, most_points=_QUANTILE_POINTS, search_points=QUICK_POINTS)

    def quantile(self, name: str, share: float) -> Estimate | None:
        """Return a scalar's quantile. One with steps or plateaus is left to the series, which can place those."""
        record = self._record
        if name not in record.outputs.names or name in record.outputs.arrays:
            return None
        values = record.values()[~record.failed, record.outputs.cells[name].start]
        if len(np.unique(values)) < len(values) * _LEAST_DISTINCT_SHARE:
            return None
        # Emulate the excess over the median to find the quantile roughly, and then the excess over that rough value.
        # The second emulator's variance reflects the errors near the quantile.
        limit = float(np.median(values))
        with one_thread():
            excess = self._excess(name, limit)
            if not excess:
                return None
            limit += rough_quantile(*excess, share)
            excess = self._excess(name, limit)
            if not excess:
                return None
            answers, _ = cell_quantiles(*excess, share)
        value, low, high = (limit + np.ravel([answers.value, answers.low, answers.high])).tolist()

        notes = []
        if not np.any(values > value if share > 0.5 else values < value):
            notes.append(
                f"This tail of {name!r} lies beyond the data: none of the {len(values):,} runs is in it. The answer "
                "holds only if the model does nothing new there. Check it with a few runs in that region."
            )
        if unknown := answers.unknown.item():
            notes.append(
                f"Runs fail on about {100 * unknown:.2g}% of the inputs. This quantile assumes that the model goes on "
                "smoothly there."
            )
        return Estimate(value, low, high, tuple(notes))
