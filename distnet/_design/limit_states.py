"""An event as a few smooth numbers, each of which is above 0 where its limit is passed, and their emulators."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._answers.event import Event, Limit
from .._errors import DistnetError
from .._fitters.gp.emulator import Emulator, log_evidence
from .._fitters.gp.process import Hyperparameters
from .._problem.outputs import Outputs
from .._problem.results import Result
from .observations import Observations, evenly

_MOST_APART = 8  # numbers that get an emulator each
_HELD_RUNS = 1024
_SOFT_SHARE, _PLAIN_ODDS = 0.2, 5.0  # of the first runs' median margin; the log odds that a compression must beat


class LimitStates:
    """A number has one for each of its limits. An array has one, its worst cell, and so have many numbers together."""

    def __init__(self, event: Event, layout: Outputs) -> None:
        self._event, self._layout, self._parts, self._owners = event, layout, list[list[Limit]](), list[int]()
        for own in (each for each in event.limits if each.name in layout.curves):
            if len(own.cells) < layout.sizes(own.name)[0] or len({*zip(own.above, own.below, strict=True)}) > 1:
                raise DistnetError(f"Each run of {own.name!r} has steps of its own, so its limit must be one number.")
        for number, own in enumerate(event.limits if len(event.limits) <= _MOST_APART else ()):
            sides = [own._replace(below=own.below + np.inf), own._replace(above=own.above - np.inf)]
            is_range = len(own.cells) == 1 and np.isfinite([own.above, own.below]).all()
            self._parts += [[each] for each in (sides if is_range else [own])]
            self._owners += [number] * (1 + bool(is_range))
        self._parts, self._owners = self._parts or [event.limits], self._owners or [0]

    def __len__(self) -> int:
        return len(self._parts)

    def _margins(self, limit: Limit, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        if limit.name not in self._layout.curves:
            own = values[:, self._layout.cells[limit.name].start + limit.cells]
            own = np.where(np.isfinite(own), own, np.nan)
            return self._event.combined(limit.margins(own, own), 1)
        level = limit._replace(above=limit.above[0], below=limit.below[0])
        curves = (each.part(limit.name) if each and limit.name in each.outputs.names else [np.nan] for each in results)
        return np.array([self._event.combined(level.margins(own, own)) for own in map(np.asarray, curves)])

    def margins(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        """``(runs, states)``"""
        found = [self._event.combined([self._margins(each, values, results) for each in own]) for own in self._parts]
        return np.column_stack(found)

    def zero_of(self, state: int) -> float:
        """The margin of a value of 0, if that is one number; else 0."""
        ends = {end for own in self._parts[state] for end in (*-own.above, *own.below) if np.isfinite(end)}
        is_one_sided = all(np.isinf(own.above).all() or np.isinf(own.below).all() for own in self._parts[state])
        return float(ends.pop()) if len(ends) == 1 and is_one_sided else 0.0

    def combined(self, margins: np.ndarray) -> np.ndarray:
        """From ``(states, points)`` to a number that is above 0 within the event."""
        owners = np.array(self._owners)
        return self._event.combined([margins[owners == each].min(axis=0) for each in np.unique(owners)])


class Warp(NamedTuple):
    """A rising map of a margin that keeps its 0, so that a process need not describe far values as they are."""

    unit: float
    zero: float = 0.0  # the logarithm of the value, whose 0 is at this margin
    soft: float = 0.0  # or the inverse hyperbolic sine, which is straight up to this size

    def holds(self, margins: np.ndarray) -> bool:
        return not self.zero or bool(np.all(margins / self.zero < 1))

    def __call__(self, margins: np.ndarray) -> np.ndarray:
        if self.zero:
            return -self.zero / self.unit * np.log1p(-margins / self.zero)
        return self.soft / self.unit * np.arcsinh(margins / self.soft) if self.soft else margins / self.unit

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        """Of one without a ``zero``."""
        return (
            self.soft * np.sinh(np.clip(warped * self.unit / self.soft, -30, 30)) if self.soft else warped * self.unit
        )

    def log_odds(self, margins: np.ndarray) -> float:
        """That it adds to a process's evidence."""
        if self.zero:
            return -float(np.log1p(-margins / self.zero).sum())
        return -float(np.log(np.hypot(1, margins / self.soft)).sum()) - _PLAIN_ODDS if self.soft else 0.0


def nearest_first(margins: np.ndarray, most: int) -> np.ndarray:
    """Of too many runs, those nearest to the limit and an even choice of all."""
    if len(margins) <= most:
        return np.arange(len(margins))
    return np.union1d(np.argsort(np.abs(margins), kind="stable")[: most // 2], evenly(len(margins), most // 2))


def _learned(
    observed: Observations, variables: np.ndarray, margins: np.ndarray, zero: float
) -> tuple[Warp, list[Hyperparameters]]:
    unit = float(np.median(np.abs(margins[:16]))) or float(np.abs(margins).max()) or 1.0
    warps = [Warp(unit), Warp(unit, soft=_SOFT_SHARE * unit), *[Warp(unit, zero)] * bool(zero)]
    warps, rows = [each for each in warps if each.holds(margins)], nearest_first(margins, observed.most_learned)
    variables, margins, learner = variables[rows], margins[rows], observed.learner
    found = {warp: learner.matern(variables, warp(margins)) for warp in warps}
    warp = max(found, key=lambda each: log_evidence(found[each], variables, each(margins)) + each.log_odds(margins))
    plain, values = found[warp], warp(margins)
    return warp, [plain, learner.weighted(variables, values), *learner.oblique(plain, variables, values)]


def tells_sides_only(margins: np.ndarray) -> bool:
    """The model rests on its limit, as a damage of 0 does, or gives a yes or a no."""
    return bool((np.sum(margins == 0) > 1 or len(np.unique(margins)) == 2) and 0 < np.sum(margins > 0) < len(margins))


def _signed_distances(variables: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """To the nearest run on the other side. Guessing how deep a resting run lies gave ranges that were too narrow."""
    places, found = variables / (variables.std(axis=0) + 1e-100), np.empty(len(passed))
    for side, own in ((1, passed), (-1, ~passed)):
        found[own] = side * KDTree(places[~own]).query(places[own])[0]
    return found


def emulator_of(observed: Observations, state: int, zero: float) -> Emulator:
    """Of the warped margin. Runs near the limit judge it."""
    margins = observed.quantities[:, state]
    if is_coarse := tells_sides_only(margins):
        margins, zero = _signed_distances(observed.variables, margins > 0), 0.0

    def learn(variables: np.ndarray, quantities: np.ndarray) -> tuple[Warp, list[Hyperparameters]]:
        return _learned(observed, variables, margins[: len(variables)], zero)

    warp, members = observed.learned(f"state {state} {is_coarse}", learn, afresh=is_coarse)
    if not warp.holds(margins):
        warp, members = observed.learned(f"state {state} afresh", learn, afresh=True)
    rows = nearest_first(margins, _HELD_RUNS)
    ranks = np.argsort(np.argsort(np.abs(margins[rows]), kind="stable")) / len(rows)
    return Emulator(members, observed.variables[rows], warp(margins[rows]), np.exp(-2 * ranks))
