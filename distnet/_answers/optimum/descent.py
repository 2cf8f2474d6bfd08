"""A local search in the continuous inputs of a design, by SLSQP (Kraft 1988) on central differences.

A design is a point of the unit box. Its figures are the cost, followed by a margin for each constraint.

A step of SLSQP costs the cube of the number of inputs. Where a *dense* model, which depends on all of many inputs, has
many free ones, L-BFGS-B minimises an augmented Lagrangian instead (Nocedal and Wright 2006, section 17.4)::

    cost + sum_i max(multiplier_i + penalty margin_i, 0)^2 / (2 penalty)

Each ``max(...)`` is a constraint's *pressure*, and becomes its multiplier in the next round.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .box import DesignBox

# From (n, dim) to (n, 1 + constraints): the cost, and margins that must be at most 0. All are of about unit size.
Figures = Callable[[np.ndarray], np.ndarray]
Region = tuple[np.ndarray, np.ndarray]  # its lowest and its highest corner
# From a point to a loss and its gradient.
Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

# These constants were chosen by trial, unless a comment derives them.

# The step of a central difference, as a share of the region's width.
_STEP = 1e-4
# The search aims so far inside each constraint, so that round-off does not put it outside.
_INSIDE = 1e-10
# A smaller move, as a share of the region's width, ends a search.
_STILL = 1e-8
# A coordinate so near to an end of the region lies on it.
_ON_THE_EDGE = 1e-9
# The Newton steps that bring a point back within the constraints.
_NEWTON_STEPS = 3
# The evaluations that are kept for those.
_CALLS_AFTER_SOLVING = 8
# The most free inputs of a dense model for SLSQP.
_MOST_FOR_SLSQP = 64
# With more, the multipliers are revised so many times.
_LAGRANGIAN_ROUNDS = 4
# The penalty in the first round.
_FIRST_PENALTY = 0.1
# It grows by this factor in each.
_PENALTY_GROWTH = 3.0


def region_around(centre: np.ndarray, radius: float | np.ndarray) -> Region:
    """Return the part of the unit box that is within this distance of a design in each coordinate."""
    return np.maximum(centre - radius, 0), np.minimum(centre + radius, 1)


def violations(figures: np.ndarray) -> np.ndarray:
    """Return by how much the constraints are violated, in all."""
    return np.asarray(np.maximum(figures[..., 1:], 0).sum(axis=-1))


def ranked(figures: np.ndarray) -> np.ndarray:
    """Return the order of the designs from the best on: the feasible by cost, and then the others by violation."""
    return np.lexsort((figures[:, 0], violations(figures)))


def best_of(function: Figures, points: list[np.ndarray] | np.ndarray) -> np.ndarray:
    """Return the cheapest feasible design among these, or else the one that violates the constraints least."""
    return np.asarray(points[ranked(function(np.array(points)))[0]])


class _SpentError(Exception):
    """The evaluations of a search are used up. This is the only way to end SLSQP from within."""


class _Linearisation(NamedTuple):
    values: np.ndarray  # by figure
    slopes: np.ndarray  # (figures, free inputs)


class _LocalProblem:
    """The figures as a function of the free inputs, with the region as their unit box, and the point reached so far.

    Evaluations are counted, since round-off keeps SLSQP going.
    """

    def __init__(self, function: Figures, box: DesignBox, start: np.ndarray, region: Region) -> None:
        low, high = region
        self._function = function
        self._start = start
        self._free = np.flatnonzero(box.is_continuous & (high > low))
        self._low = low[self._free]
        self._width = (high - low)[self._free]
        self._known: dict[bytes, _Linearisation] = {}
        self._calls_left = 1
        self.dim = len(self._free)
        self.is_large = box.is_dense and self.dim > _MOST_FOR_SLSQP
        self.point = np.clip((start[self._free] - self._low) / self._width, 0, 1)

    def designs(self, points: np.ndarray) -> np.ndarray:
        """Return the whole designs at ``(n, free inputs)`` points of the region."""
        designs = np.tile(self._start, (len(points), 1))
        designs[:, self._free] = np.clip(self._low + self._width * points, 0, 1)
        return designs

    def at(self, point: np.ndarray) -> _Linearisation:
        """Return the figures and their slopes at a point. A new point uses up one evaluation."""
        key = point.tobytes()
        if key in self._known:
            return self._known[key]
        if not (self._calls_left and np.isfinite(point).all()):
            raise _SpentError
        self._calls_left -= 1
        dim = self.dim
        stencil = np.clip(point + _STEP * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)]), 0, 1)
        figures = self._function(self.designs(stencil))
        above = slice(1, 1 + dim)
        below = slice(1 + dim, None)
        steps = (stencil[above] - stencil[below]).diagonal()
        self._known[key] = _Linearisation(figures[0], (figures[above] - figures[below]).T / steps)
        return self._known[key]

    def _move_to(self, point: np.ndarray) -> None:
        has_moved = np.abs(point - self.point).max() > _STILL
        self.point = np.clip(point, 0, 1)
        if not has_moved:
            self._calls_left = 0

    def solve(self, loss: Loss, calls: int, constraints: list[dict[str, Any]]) -> None:
        """Move the `point` toward the least loss, under constraints in SciPy's form. A large problem has none."""
        self._calls_left = calls
        with warnings.catch_warnings(), np.errstate(all="ignore"), contextlib.suppress(_SpentError):
            warnings.filterwarnings("ignore", "Values in x were outside")
            optimize.minimize(
                loss,
                self.point,
                jac=True,
                method="L-BFGS-B" if self.is_large else "SLSQP",
                bounds=[(0, 1)] * self.dim,
                constraints=constraints,
                callback=self._move_to,
                options={"maxiter": calls, "ftol": 1e-13},
            )
        self._calls_left = _CALLS_AFTER_SOLVING

    def solve_by_multipliers(self, loss: Loss, calls: int, units: np.ndarray) -> None:
        """Move the `point` toward the least loss under the constraints, whose margins count in these `units`."""
        multipliers = np.zeros(len(units))
        penalty = _FIRST_PENALTY

        def pressures(point: np.ndarray) -> np.ndarray:
            return np.asarray(np.maximum(multipliers + penalty * self.at(point).values[1:] / units, 0))

        def lagrangian(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope = loss(point)
            pressure = pressures(point)
            return value + pressure @ pressure / (2 * penalty), slope + (pressure / units) @ self.at(point).slopes[1:]

        for _ in range(_LAGRANGIAN_ROUNDS):
            self.solve(lagrangian, max(calls // _LAGRANGIAN_ROUNDS, _LAGRANGIAN_ROUNDS), [])
            multipliers = pressures(self.point)
            penalty *= _PENALTY_GROWTH

    def restore_feasibility(self) -> None:
        """Take Newton steps on the active constraints, since SLSQP may stop just outside them."""
        for _ in range(_NEWTON_STEPS):
            values, slopes = self.at(self.point)
            margins = values[1:]
            excess = float(margins.max())
            if excess <= 0:
                return
            is_active = margins > -2 * excess
            may_move = (self.point > _ON_THE_EDGE) & (self.point < 1 - _ON_THE_EDGE)
            wanted_changes = -margins[is_active] - 0.1 * excess - _INSIDE
            step, *_ = np.linalg.lstsq(slopes[1:][is_active] * may_move, wanted_changes)
            self.point = np.clip(self.point + step, 0, 1)


def descend(function: Figures, box: DesignBox, start: np.ndarray, region: Region | None, calls: int) -> np.ndarray:
    """Improve a design within the region, by about so many `calls`. The result is never worse than the `start`."""
    problem = _LocalProblem(function, box, start, region or (np.zeros(box.dim), np.ones(box.dim)))
    if not problem.dim:
        return start
    # SLSQP does best where every gradient has about unit length.
    first = problem.at(problem.point)
    units = np.linalg.norm(first.slopes, axis=1) + 1e-9 * np.abs(first.values) + 1e-100

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = problem.at(point)
        return (values[0] - first.values[0]) / units[0] / 4, slopes[0] / units[0] / 4

    def squared_violation(point: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = problem.at(point)
        unit = np.linalg.norm(units[1:])
        excess = np.maximum(values[1:] + 1e-6, 0) / unit
        return float(excess @ excess), 2 * excess @ slopes[1:] / unit

    has_constraints = len(first.values) > 1
    constraints = {
        "type": "ineq",
        "fun": lambda point: -(problem.at(point).values[1:] + _INSIDE) / units[1:],
        "jac": lambda point: -problem.at(point).slopes[1:] / units[1:, None],
    }
    if has_constraints and problem.is_large:
        problem.solve_by_multipliers(cost, calls, units[1:])
    else:
        problem.solve(cost, calls, [constraints] if has_constraints else [])
    reached = [problem.point]
    if has_constraints:
        problem.restore_feasibility()
        reached.append(problem.point)
        if violations(problem.at(problem.point).values) > 0:
            problem.solve(squared_violation, calls // 2, [])
            reached.append(problem.point)

    points = np.array(reached)
    edges = points.round()
    points = np.where(np.abs(points - edges) < _ON_THE_EDGE, edges, points)
    return best_of(function, [start, *problem.designs(points)])
