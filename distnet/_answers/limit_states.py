"""An event as a few smooth functions of the inputs, its limit states, and an emulator for each.

The margin of a limit state is above 0 where its limit is passed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._data.scaling import Scaling
from .._emulators.emulator import Emulator
from .._emulators.processes.known_runs import KnownRuns
from .._emulators.processes.near_level import LearnedMixture, compression, nearest_first
from .._errors import DistnetError
from .._fitters.gp.transform import Transform
from .._packing import packed, unpacked
from .._problem.outputs import Outputs
from .._problem.results import Result
from .event import Event, Limit

# Up to so many outputs get emulators of their own. More share them, in groups that are as small as they can be.
_MOST_GROUPS = 32
# The most runs that an emulator is conditioned on.
_HELD_RUNS = 1024
# The first runs, which are spread evenly. They give a margin's unit, and they identify it among the kept emulators.
_FIRST_RUNS = 16
# A compression is straight up to this share of that unit.
_SOFTNESS = 0.2
# Two margins are of one quantity if they differ by a constant, up to this share of their range at the first runs.
_MATCH = 1e-3
# A floor or a ceiling counts as lying on the limit within this share of the margins' range.
_NEAR_THE_LIMIT = 0.02


class LimitStates:
    """A number has a limit state for each of its limits. An array has one, which is its worst cell."""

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


def _is_uniform(limit: Limit, layout: Outputs) -> bool:
    return len(limit.cells) == layout.sizes(limit.name)[0] and len({*zip(limit.above, limit.below, strict=True)}) == 1


def _sides(limit: Limit) -> list[Limit]:
    """Split a range of one number into its two limits, each of which has a smooth margin."""
    if len(limit.cells) > 1 or not np.isfinite([limit.above, limit.below]).all():
        return [limit]
    return [limit._replace(below=np.array([np.inf])), limit._replace(above=np.array([-np.inf]))]


def tells_sides_only(margins: np.ndarray) -> bool:
    """Tell whether the model gives a yes or a no, or rests on its limit, as a damage of 0 does."""
    if not 0 < np.sum(margins > 0) < len(margins):
        return False
    ends = np.array([margins.min(), margins.max()])
    plateaus = [0.0, *ends[np.abs(ends) < _NEAR_THE_LIMIT * np.ptp(ends)]]
    return len(np.unique(margins)) == 2 or any(np.sum(margins == plateau) > 1 for plateau in plateaus)


def _signed_distances(variables: np.ndarray, is_passed: np.ndarray) -> np.ndarray:
    """Return each run's distance to the nearest run on the other side, which stands in for a margin that it lacks."""
    places = variables / (variables.std(axis=0) + 1e-100)
    distances = np.empty(len(places))
    for sign, side in ((1, is_passed), (-1, ~is_passed)):
        distances[side] = sign * KDTree(places[~side]).query(places[side])[0]
    return distances


class EmulatedMargin(NamedTuple):
    """A limit state's margin as ``sign * (quantity - level)``, with an emulator of the quantity."""

    emulator: Emulator
    sign: int = 1
    level: float = 0.0

    def latent(self, variables: np.ndarray, *, quickly: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation of a normal variable that is above 0 where the margin is."""
        prediction = (self.emulator.simplified() if quickly else self.emulator).predict(variables)
        threshold = prediction.transform.forward(np.array(self.level))
        return self.sign * (prediction.latent_mean - threshold), prediction.latent_deviation

    def quantity_at(self, latent: float) -> float:
        """Return the quantity at which `latent` has this mean."""
        transform = self.emulator.transform
        return float(transform.backward(transform.forward(np.array(self.level)) + self.sign * latent))


class KeptState(NamedTuple):
    """What a fit keeps of a limit state's emulator. The runs are kept once, beside the fit."""

    first_margins: np.ndarray  # at the first good runs
    is_of_sides: bool  # the mixture is of signed distances
    mixture: dict[str, Any] | None  # None if the answer needed no emulator

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"first_margins": packed(self.first_margins)}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "KeptState":
        return cls(unpacked(record["first_margins"]), record["is_of_sides"], record["mixture"])


class _Match(NamedTuple):
    """The kept margin is ``sign * margin + level``."""

    kept: KeptState
    sign: int
    level: float


def _matches(kept_states: Sequence[KeptState], margins: np.ndarray) -> list[_Match]:
    """Find the kept states whose margin is this one but for its limit and its side, with the nearest limit first."""
    matches = []
    for kept in kept_states:
        if len(kept.first_margins) == len(first := margins[:_FIRST_RUNS]):
            for sign in (1, -1):
                differences = kept.first_margins - sign * first
                if np.ptp(differences) <= _MATCH * np.ptp(first):
                    matches.append(_Match(kept, sign, float(np.median(differences))))
    return sorted(matches, key=lambda match: abs(match.level))


class StateEmulators:
    """The emulators of some limit states, whose margins are the quantities of the `runs`.

    A state that differs from a `kept` one only in its limit or its side takes that one's emulator, so that a nearby
    question has a nearby answer. The others are learned from the runs.
    """

    def __init__(self, states: LimitStates, runs: KnownRuns, kept: Sequence[KeptState] = ()) -> None:
        self.states = states
        self.runs = runs
        self._matches = [_matches(kept, margins) for margins in runs.quantities.T]
        self._learned: dict[int, LearnedMixture] = {}

    @property
    def has_kept_state(self) -> bool:
        return any(self._matches)

    def _learn(self, state: int, values: np.ndarray, is_of_sides: bool) -> LearnedMixture:
        zero = 0.0 if is_of_sides else self.states.margin_of_zero(state)

        def learn(variables: np.ndarray, _: np.ndarray) -> LearnedMixture:
            known = values[: len(variables)]
            unit = float(np.median(np.abs(known[:_FIRST_RUNS]))) or float(np.abs(known).max()) or 1.0
            transforms = [Transform(Scaling(0.0, unit)), compression(0.0, unit, _SOFTNESS * unit)]
            # The logarithm of the output itself, with the same value and slope at the limit as the others.
            logarithm = Transform(Scaling(zero, abs(zero)), "log", -np.sign(zero), deviation=-unit / (zero or 1))
            if zero and logarithm.accepts(known):
                transforms.append(logarithm)
            rows = nearest_first(known, self.runs.most_learned)
            return LearnedMixture.learn(self.runs.learner, variables[rows], known[rows], transforms)

        learned = self.runs.learned(f"state {state} {is_of_sides}", learn, afresh=is_of_sides)
        if not learned.transform.accepts(values):
            learned = self.runs.learned(f"state {state} afresh", learn, afresh=True)
        self._learned[state] = learned
        return learned

    def _conditioned(self, learned: LearnedMixture, values: np.ndarray, level: float | None = None) -> Emulator:
        rows = nearest_first(values, _HELD_RUNS)
        return learned.conditioned(self.runs.variables[rows], values[rows], 0.0, level)

    def margin(self, state: int) -> EmulatedMargin:
        margins = self.runs.quantities[:, state]
        is_of_sides = tells_sides_only(margins)
        values = _signed_distances(self.runs.variables, margins > 0) if is_of_sides else margins
        for kept, sign, shift in self._matches[state]:
            if kept.mixture and kept.is_of_sides == is_of_sides:
                learned = LearnedMixture.restore(kept.mixture, self.runs.space)
                level = 0.0 if is_of_sides else shift
                if learned and learned.transform.accepts(np.append(sign * values + level, level)):
                    return EmulatedMargin(self._conditioned(learned, sign * values + level, level), sign, level)
        return EmulatedMargin(self._conditioned(self._learn(state, values, is_of_sides), values))

    def to_keep(self) -> list[KeptState]:
        """Describe each state, with the emulator that has been learned for it, if one has."""
        kept = []
        for state, margins in enumerate(self.runs.quantities.T):
            mixture = self._learned[state].record(self.runs.space) if state in self._learned else None
            kept.append(KeptState(margins[:_FIRST_RUNS], tells_sides_only(margins), mixture))
        return kept
