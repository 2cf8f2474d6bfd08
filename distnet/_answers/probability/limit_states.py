"""An event as a few smooth functions of the inputs, its limit states, and an emulator for each.

The margin of a limit state is above 0 where its limit is passed.

For example, the event ``2 < y < 5`` has the two states ``y - 2`` and ``5 - y``. They form one *group*, which is passed
if all its states are. The event needs any of its groups, or all. Splitting a range keeps each state smooth, which
``min(y - 2, 5 - y)`` is not. A `state` is the index of one, and a *cell* is one element of an output.

A state that tells only on which side a run lies, as a yes-or-no output does, gets a classifier.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._data.scaling import Scaling
from ..._emulators.emulator import Emulator
from ..._emulators.processes.emulator import ProcessEmulator
from ..._emulators.processes.known_runs import KnownRuns
from ..._emulators.processes.mixture import ProcessMixture
from ..._emulators.processes.near_level import compression
from ..._emulators.processes.quantities import FIRST_RUNS, Quantity
from ..._errors import DistnetError
from ..._fitters.classifier.classifier import Labels
from ..._fitters.gp.transform import Transform
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from .events import Condition, EmulatedEvent
from .limits import Event, Limit

# These constants were chosen by trial, unless a comment derives them.

# Up to so many outputs get emulators of their own. More share them, in groups that are as small as they can be.
_MOST_GROUPS = 32
# The most runs that an emulator is conditioned on.
_HELD_RUNS = 1024
# A compression is straight up to this share of a margin's median size at the first runs.
_SOFTNESS = 0.2
# A floor or a ceiling counts as lying on the limit within this share of the margins' range.
_NEAR_THE_LIMIT = 0.02


class LimitStates:
    """The limit states of an event on the outputs of this `layout`.

    A scalar has a limit state for each of its limits. An array has one, which is its worst cell.
    """

    def __init__(self, event: Event, layout: Outputs) -> None:
        self._event = event
        self._layout = layout
        for limit in event.limits:
            if limit.name in layout.curves and not _is_uniform(limit, layout):
                raise DistnetError(f"Each run of {limit.name!r} has steps of its own, so its limit must be one number.")
        self._states: list[list[Limit]] = []
        self._groups: list[list[int]] = []  # the states that must all be passed for one group of outputs to be
        for numbers in np.array_split(np.arange(len(event.limits)), min(len(event.limits), _MOST_GROUPS)):
            limits = [event.limits[number] for number in numbers]
            states = [[side] for side in _sides(limits[0])] if len(limits) == 1 else [limits]
            self._groups.append(list(range(len(self._states), len(self._states) + len(states))))
            self._states += states

    def __len__(self) -> int:
        return len(self._states)

    def _limit_margins(self, limit: Limit, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """Return each run's margin for one limit. A curve on its own axis is judged at the run's own steps."""
        if limit.name not in self._layout.curves:
            cells = values[:, self._layout.cells[limit.name].start + limit.cells]
            cells = np.where(np.isfinite(cells), cells, np.nan)
            return self._event.combined(limit.margins(cells, cells), 1)
        level = limit._replace(above=limit.above[0], below=limit.below[0])
        margins = np.full(len(results), np.nan)
        for run, result in enumerate(results):
            if result and limit.name in result.outputs.names:
                steps = np.asarray(result.part(limit.name))
                margins[run] = self._event.combined(level.margins(steps, steps))
        return margins

    def margins(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """Return the ``(runs, states)`` margins of ``(runs, cells)`` values. `results` has the runs' own curves."""
        by_state = [[self._limit_margins(limit, values, results) for limit in state] for state in self._states]
        return np.column_stack([self._event.combined(margins) for margins in by_state])

    def margin_of_zero(self, state: int) -> float:
        """Return the margin that a value of 0 has, if that is one number for all of the state's cells, or else 0."""
        limits = self._states[state]
        margins = {margin for limit in limits for margin in (*-limit.above, *limit.below) if np.isfinite(margin)}
        is_one_sided = all(np.isinf(limit.above).all() or np.isinf(limit.below).all() for limit in limits)
        return float(margins.pop()) if len(margins) == 1 and is_one_sided else 0.0

    def combined(self, margins: np.ndarray) -> np.ndarray:
        """Turn ``(states, points)`` margins into one number for each point, which is above 0 within the event."""
        return self._event.combined([margins[states].min(axis=0) for states in self._groups])

    def emulator(self, runs: KnownRuns, state: int, *, of_a_run: bool = True) -> ProcessEmulator:
        """Return the emulator of one state's margin, which is a quantity of the runs, with any noise `of_a_run`."""
        values = runs.quantities[:, state]
        if is_classified(runs, state):
            return ProcessEmulator(_log_odds_of_passing(runs, f"side {state}", values > 0), runs)
        transforms_for = partial(_margin_transforms, self.margin_of_zero(state))
        quantity = Quantity(
            number=state,
            name=f"state {state}",
            values=values,
            level_of=lambda _: 0.0,
            transforms_for=transforms_for,
            held_runs=_HELD_RUNS,
        )
        mixture, _, noise = quantity.emulated(runs)

        # The two limits of one range share their noise, which moves their margins in opposite directions.
        [group] = [number for number, states in enumerate(self._groups) if state in states]
        noise_column = runs.inputs.dim + group if of_a_run else None
        noise_sign = 1 if state == self._groups[group][0] else -1
        return ProcessEmulator(mixture, runs, noise, noise_column, noise_sign)

    def emulated(self, emulators: Sequence[Emulator]) -> EmulatedEvent:
        """Return the event on emulators of the states' margins."""
        groups = [[Condition.of(emulators[state], above=0.0) for state in states] for states in self._groups]
        return EmulatedEvent(groups, self._event.every)


def _is_uniform(limit: Limit, layout: Outputs) -> bool:
    """Tell whether a limit holds for all cells of its output, and is the same for each."""
    covers_all_cells = len(limit.cells) == layout.sizes(limit.name)[0]
    return covers_all_cells and len(set(zip(limit.above, limit.below, strict=True))) == 1


def _sides(limit: Limit) -> list[Limit]:
    """Split a range of one scalar into its two limits, each of which has a smooth margin."""
    if len(limit.cells) > 1 or not np.isfinite([limit.above, limit.below]).all():
        return [limit]
    return [limit._replace(below=np.array([np.inf])), limit._replace(above=np.array([-np.inf]))]


def tells_sides_only(margins: np.ndarray) -> bool:
    """Tell whether the model gives a yes or a no, or rests on its limit, as ``max(0, x)`` does on 0."""
    if not 0 < np.sum(margins > 0) < len(margins):
        return False
    ends = np.array([margins.min(), margins.max()])
    plateaus = [0.0, *ends[np.abs(ends) < _NEAR_THE_LIMIT * np.ptp(ends)]]
    return len(np.unique(margins)) == 2 or any(np.sum(margins == plateau) > 1 for plateau in plateaus)


def _log_odds_of_passing(runs: KnownRuns, name: str, is_passed: np.ndarray) -> ProcessMixture:
    """Return the log-odds that a run passes its limit, which stand in for a margin that tells only a side."""
    process = runs.classifier(name, Labels.of(runs.variables, is_passed)).as_process(_HELD_RUNS)
    return ProcessMixture(Transform(), [process], weights=np.ones(1), inflations=np.ones(1))


def _margin_transforms(margin_of_zero: float, margins: np.ndarray) -> list[Transform]:
    """List the transforms that compete for a margin. All have the same value and slope at the limit."""
    unit = float(np.median(np.abs(margins[:FIRST_RUNS]))) or float(np.abs(margins).max()) or 1.0
    transforms = [Transform(Scaling(0.0, unit)), compression(0.0, unit, _SOFTNESS * unit)]
    if margin_of_zero:  # the logarithm of the output itself
        scaling = Scaling(margin_of_zero, abs(margin_of_zero))
        transforms.append(Transform(scaling, "log", -np.sign(margin_of_zero), deviation=-unit / margin_of_zero))
    return transforms


def is_classified(runs: KnownRuns, state: int) -> bool:
    """Tell whether a state gets a classifier. Noise with a floor at the limit does not, since its sizes tell more."""
    margins = runs.quantities[:, state]
    return tells_sides_only(margins) and (not runs.is_noisy(state) or len(np.unique(margins)) == 2)
