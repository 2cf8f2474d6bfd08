"""A local search in the continuous inputs of a design, by SLSQP on differences."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .box import DesignBox

# From (n, dim) to (n, 1 + constraints): the cost, and margins that must be at most 0. All are of about unit size.
Figures = Callable[[np.ndarray], np.ndarray]
Region = tuple[np.ndarray, np.ndarray]  # its lowest and its highest corner
_STEP, _INSIDE, _STILL = 1e-4, 1e-10, 1e-8  # of a difference; the margin aimed at; and a move that ends a search


def region_around(centre: np.ndarray, radius: float | np.ndarray) -> Region:
    """Return the part of the unit box that is within this distance of a design in each coordinate."""
    return np.maximum(centre - radius, 0), np.minimum(centre + radius, 1)


def violations(figures: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(figures[..., 1:], 0).sum(axis=-1))


def ranked(figures: np.ndarray) -> np.ndarray:
    """The best first: the feasible by cost, and then the others by violation."""
    return np.lexsort((figures[:, 0], violations(figures)))


def best_of(function: Figures, points: list[np.ndarray] | np.ndarray) -> np.ndarray:
    return np.asarray(points[ranked(function(np.array(points)))[0]])


class _SpentError(Exception):
    pass


class _Differences:
    """The function and its slopes, on a region as a unit box. Calls are counted, as round-off keeps SLSQP going."""

    def __init__(self, function: Figures, box: DesignBox, start: np.ndarray, region: Region) -> None:
        self._function, self._start, (low, high) = function, start, region
        self._free = np.flatnonzero(box.is_continuous & (high > low))
        self._low, self._width, self.dim = low[self._free], (high - low)[self._free], len(self._free)
        self.first, self.left = np.clip((start[self._free] - self._low) / self._width, 0, 1), 1
        self._seen = dict[bytes, tuple[np.ndarray, np.ndarray]]()
        self.last = self.first

    def placed(self, own: np.ndarray) -> np.ndarray:
        points = np.tile(self._start, (len(own), 1))
        points[:, self._free] = np.clip(self._low + self._width * own, 0, 1)
        return points

    def __call__(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (key := own.tobytes()) not in self._seen:
            if not (self.left and np.isfinite(own).all()):
                raise _SpentError
            self.left, dim = self.left - 1, self.dim
            near = np.clip(own + _STEP * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]), 0, 1)
            found, steps = self._function(self.placed(near)), (near[1 : 1 + dim] - near[1 + dim :]).diagonal()
            self._seen[key] = found[0], (found[1 : 1 + dim] - found[1 + dim :]).T / steps
        return self._seen[key]

    def solve(self, loss: Callable[[np.ndarray], tuple[float, np.ndarray]], calls: int, limits: list[Any]) -> None:
        """From `last`, which it moves."""

        def moved(own: np.ndarray) -> None:
            gap, self.last = np.abs(own - self.last).max(), np.clip(own, 0, 1)
            self.left *= bool(gap > _STILL)

        self.left, options = calls, {"maxiter": calls, "ftol": 1e-13}
        with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(_SpentError):
            warnings.filterwarnings("ignore", "Values in x were outside")
            bounds = [(0, 1)] * self.dim
            optimize.minimize(
                loss,
                self.last,
                jac=True,
                method="SLSQP",
                bounds=bounds,
                constraints=limits,
                callback=moved,
                options=options,
            )
        self.left = 8

    def bring_in(self) -> None:
        """SLSQP may stop a hair outside. Newton's steps on the passed limits mend that."""
        for _ in range(3):
            values, slopes = self(self.last)
            if (excess := float(values[1:].max())) <= 0:
                return
            near, inner = values[1:] > -2 * excess, (self.last > 1e-9) & (self.last < 1 - 1e-9)
            step = np.linalg.lstsq(slopes[1:][near] * inner, -values[1:][near] - 0.1 * excess - _INSIDE)[0]
            self.last = np.clip(self.last + step, 0, 1)


def descend(function: Figures, box: DesignBox, start: np.ndarray, region: Region | None, calls: int) -> np.ndarray:
    """It never ends worse than it starts."""
    own = _Differences(function, box, start, region or (np.zeros(box.dim), np.ones(box.dim)))
    if not own.dim:
        return start
    level, slopes = own(own.first)
    units = np.linalg.norm(slopes, axis=1) + 1e-9 * np.abs(level) + 1e-100

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        return (own(point)[0][0] - level[0]) / units[0] / 4, own(point)[1][0] / units[0] / 4

    def violation(point: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.maximum(own(point)[0][1:] + 1e-6, 0) / (size := np.linalg.norm(units[1:]))
        return float(excess @ excess), 2 * excess @ own(point)[1][1:] / size

    limits = {
        "type": "ineq",
        "fun": lambda point: -(own(point)[0][1:] + _INSIDE) / units[1:],
        "jac": lambda point: -own(point)[1][1:] / units[1:, None],
    }
    own.solve(cost, calls, [limits] * (len(level) > 1))
    ends = [own.last]
    if len(level) > 1:
        own.bring_in()
        ends.append(own.last)
        if violations(own(own.last)[0]) > 0:
            own.solve(violation, calls // 2, [])
            ends.append(own.last)
    table = np.array(ends)
    return best_of(function, [start, *own.placed(np.where(np.abs(table - table.round()) < 1e-9, table.round(), table))])
