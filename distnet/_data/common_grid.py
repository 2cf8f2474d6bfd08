"""Resampling of curves that each have their own axis, such as a solver's time steps, onto a common grid.

Each curve's axis is scaled to run from 0 to 1. The grid starts uniform, and is bisected adaptively where straight
lines between its points miss the curves. A start or an end that differs between runs becomes an output of its own.

A curve's *steps* are the positions at which its run sampled it. A *cell* is one value of an output, here one point
of the grid. Before resampling, a run's row holds only a *summary* of each such curve: a few numbers that show
whether it failed. `Interpolation` says what a curve does between its steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.one_thread import one_thread
from .._problem.curve import Curve
from .._problem.outputs import MAX_CELLS, Axis, Outputs, OwnAxis, Resampling, Shape
from .._problem.results import SAME_END, Result
from .interpolation import Interpolation, chord_squares

# The points of the first, uniform grid, and the most after refinement. Each is a cell that must be fitted.
_FEWEST_CELLS = 33
_MOST_CELLS = 513
# The most resampled values of all runs together, which take 512 MiB.
_MOST_VALUES = 1 << 26
# The error that refinement aims for, as a share of the standard deviation between runs.
_TOLERANCE = 1e-4
# The narrowest interval, as a share of the shortest step of a run. Bisection would close in on a jump for ever.
_FINEST = 1 / 4096
# The most rounds of bisection. Each halves a third of the intervals that are too coarse.
_ROUNDS = 64
# To bound the time, only so many runs guide the refinement, and so many measure its error.
_GUIDING_RUNS = 128
_MEASURED_RUNS = 512
# Either sample has fewer runs if it would otherwise hold more than this many steps.
_SAMPLE_STEPS = 1 << 19
# If at least this share of the runs reach the same last end, the others may have broken off.
_USUAL_END_SHARE = 0.2


class Gridded(NamedTuple):
    """The runs' outputs once every curve is an array on a grid, with the resampling error of each curve."""

    outputs: Outputs
    values: np.ndarray  # (runs, cells)
    resampling: dict[str, Resampling]
    notes: list[str]


def _sample(curves: Sequence[Curve], most: int) -> Sequence[Curve]:
    """Choose up to `most` of the curves, in a way that does not depend on their order."""
    longest = max(len(curve.axis) for curve in curves)
    count = min(most, max(4, _SAMPLE_STEPS // longest))
    ordered = sorted(curves, key=lambda curve: (curve.values.mean(), curve.axis.sum()))
    return ordered[:: math.ceil(len(curves) / count)]


class _ScaledCurves:
    """One output's curves, each on an axis from 0 to 1 and in a unit that keeps squares from overflowing."""

    def __init__(self, curves: Sequence[Curve], ends: np.ndarray) -> None:
        self._unit = max(np.abs(curve.values).max() for curve in curves) or 1.0
        self._curves = [
            Curve((curve.axis - start) / (end - start), curve.values / self._unit)
            for curve, (start, end) in zip(curves, ends, strict=True)
        ]
        self.guides = _sample(self._curves, _GUIDING_RUNS)
        coarse_grid = np.linspace(0, 1, _FEWEST_CELLS)
        coarse_values = [np.interp(coarse_grid, curve.axis, curve.values) for curve in self.guides]
        variance = float(np.var(coarse_values, axis=0).mean())
        self._interpolation = Interpolation(self.guides, math.sqrt(variance))
        self._squared_tolerance = max(_TOLERANCE**2 * variance, 1e-28)
        self._guide_interpolants = [self._interpolation(curve) for curve in self.guides]

    def excess(self, grid: np.ndarray) -> np.ndarray:
        """Return each interval's mean squared error, as a multiple of the tolerated one.

        It is 0 where that error is under a hundredth of what the runs' own steps leave, since refining cannot help.
        """
        squares = np.mean([chord_squares(guide, grid, grid) for guide in self._guide_interpolants], axis=0)
        return np.where(squares > self._interpolation.squares(grid) / 100, squares / self._squared_tolerance, 0)

    def values_on(self, grid: np.ndarray) -> np.ndarray:
        """Return the ``(runs, grid)`` values of the curves, in the user's unit."""
        return np.array([self._interpolation(curve)(grid) for curve in self._curves]) * self._unit

    def resampling_on(self, grid: np.ndarray) -> Resampling:
        """Measure the relative width of the zone around each grid point, and the error of resampling in it."""
        edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]])
        interpolants = map(self._interpolation, _sample(self._curves, _MEASURED_RUNS))
        grid_squares = np.mean([chord_squares(interpolant, grid, edges) for interpolant in interpolants], axis=0)
        squares = grid_squares + self._interpolation.squares(edges)
        return Resampling(np.diff(edges) * len(grid), np.sqrt(squares) * self._unit)


def _refined_grid(outputs: Sequence[_ScaledCurves], most_points: int) -> np.ndarray:
    """Build a grid from 0 to 1 for these outputs, by halving the worst intervals round after round.

    An interval counts by its width plus its share of the runs' steps, so that no decade of a logarithmic axis is lost.
    """
    grid = np.linspace(0, 1, _FEWEST_CELLS)
    axes = [curve.axis for output in outputs for curve in output.guides]
    shortest_step = min(np.diff(np.unique(axis)).min() for axis in axes)
    finest = max(1e-14, _FINEST * shortest_step)
    all_steps = np.sort(np.concatenate(axes))
    for _ in range(_ROUNDS):
        excess = np.max([output.excess(grid) for output in outputs], axis=0)
        widths = np.diff(grid)
        too_coarse = np.flatnonzero((excess > 1) & (widths > finest))
        count = min(math.ceil(len(too_coarse) / 3), most_points - len(grid))
        if not count:
            break
        step_shares = np.diff(np.searchsorted(all_steps, grid)) / len(all_steps)
        priorities = excess * (widths + step_shares)
        worst = too_coarse[np.argsort(-priorities[too_coarse], kind="stable")[:count]]
        grid = np.union1d(grid, grid[worst] + widths[worst] / 2)
    return grid


def _ends(curves: Sequence[Curve], span: OwnAxis) -> np.ndarray:
    """Return where each curve starts and ends, as ``(runs, 2)``. A column is constant if the runs nearly agree."""
    ends = np.array([curve.axis[[0, -1]] for curve in curves])
    for side, stated in enumerate(span[1:]):
        if stated is not None:
            ends[:, side] = stated
    agree = np.ptp(ends, axis=0) <= SAME_END * np.ptp(ends, axis=1).min()
    return np.where(agree, np.quantile(ends, 0.5, axis=0, method="lower"), ends)


def _early_end_notes(name: str, axis: str, ends: np.ndarray) -> list[str]:
    """Return a note if many runs reach one end and the others stop sooner, as when a solver gives up."""
    last_end = ends[:, 1].max()
    complete_share = np.mean(ends[:, 1] >= last_end - SAME_END * np.ptp(ends))
    if not _USUAL_END_SHARE <= complete_share < 1:
        return []
    return [
        f"{complete_share:.0%} of the runs take {name} to {axis} = {last_end:.6g}, and the others stop sooner. Their "
        "ends are fitted as results. If those runs broke off, make them fail."
    ]


class _Regridding:
    """The outputs of some runs, in which the constructor replaces each curve's summary by its values on a grid."""

    def __init__(self, layout: Outputs, rows: np.ndarray, results: Sequence[Result | None]) -> None:
        self._layout = layout
        self._run_count = len(rows)
        self.values = {name: rows[:, cells] for name, cells in layout.cells.items()}
        self.arrays: dict[str, Shape] = dict(layout.arrays)
        self.spans: dict[str, OwnAxis] = {}
        self.resampling: dict[str, Resampling] = {}
        self.notes: list[str] = []
        self._axis_names = {axis.name for shape in layout.arrays.values() for axis in shape}
        self._good_runs: dict[str, np.ndarray] = {}
        self._curves: dict[str, list[Curve]] = {}
        self._ends: dict[str, np.ndarray] = {}

        # Outputs share a grid if they have the same axis, the same good runs and the same ends.
        sharing: dict[tuple[str, bytes, bytes], list[str]] = {}
        for name, span in layout.curves.items():
            good_runs = np.flatnonzero(np.isfinite(self.values[name]).all(axis=1))
            good_results = list(filter(None, (results[run] for run in good_runs.tolist())))
            curves = [result.curve(name) for result in good_results]
            ends = _ends(curves, span)
            self._good_runs[name] = good_runs
            self._curves[name] = curves
            self._ends[name] = ends
            sharing.setdefault((span.axis, good_runs.tobytes(), ends.tobytes()), []).append(name)
            if not any(name in result.outputs.curves for result in good_results):
                self.notes += _early_end_notes(name, span.axis, ends)
        for names in sharing.values():
            self._put_on_one_grid(names)

    def _set_output(self, name: str, good_runs: np.ndarray, values: np.ndarray) -> None:
        """Give an output these ``(good runs, cells)`` values, and mark its other runs as failed."""
        self.values[name] = np.full((self._run_count, values.shape[1]), np.inf)
        self.values[name][good_runs] = values

    def _add_end(self, name: str, good_runs: np.ndarray, positions: np.ndarray) -> float | str:
        """Return an end's position if all runs share it. Otherwise make it an output, and return that one's name."""
        if not np.ptp(positions):
            return float(positions[0])
        while name in self.values:
            name += "_"
        self._set_output(name, good_runs, positions[:, None])
        return name

    def _add_axis(self, output: str) -> tuple[OwnAxis, str]:
        """Add the ends of an output's axis. Return its span, and a name for its grid that no other axis has."""
        axis = self._layout.curves[output].axis
        is_taken = axis in self._axis_names or f"scaled_{axis}" in self._axis_names
        label = f"{output}_{axis}" if is_taken else axis
        prefix = output if axis == "axis" else label
        good_runs = self._good_runs[output]
        start = self._add_end(f"{prefix}_start", good_runs, self._ends[output][:, 0])
        end = self._add_end(f"{prefix}_end", good_runs, self._ends[output][:, 1])
        span = OwnAxis(axis, start, end)
        if span.is_scaled:
            label = f"scaled_{label}"
        self._axis_names.add(label)
        return span, label

    def _put_on_one_grid(self, names: list[str]) -> None:
        """Resample these outputs on one grid. If all their runs have the same rising steps, those are the grid."""
        first = names[0]
        good_runs = self._good_runs[first]
        ends = self._ends[first]
        span, label = self._add_axis(first)

        coordinates = self._curves[first][0].axis
        same_steps = all(np.array_equal(curve.axis, coordinates) for name in names for curve in self._curves[name])
        if same_steps and np.all(np.diff(coordinates) > 0):
            for name in names:
                self._set_output(name, good_runs, np.array([curve.values for curve in self._curves[name]]))
        else:
            outputs = [_ScaledCurves(self._curves[name], ends) for name in names]
            room = min(MAX_CELLS, _MOST_VALUES // self._run_count) // len(self._layout.curves)
            grid = _refined_grid(outputs, int(np.clip(room, _FEWEST_CELLS, _MOST_CELLS)))
            for name, output in zip(names, outputs, strict=True):
                self._set_output(name, good_runs, output.values_on(grid))
                self.resampling[name] = output.resampling_on(grid)
            coordinates = grid if span.is_scaled else ends[0, 0] * (1 - grid) + ends[0, 1] * grid
        for name in names:
            self.arrays[name] = (Axis(len(coordinates), label, coordinates),)
            self.spans[name] = span


def on_common_grids(layout: Outputs, rows: np.ndarray, results: Sequence[Result | None]) -> Gridded:
    """Turn each curve among the runs' `results` into an array on a grid.

    `rows` holds the same runs as ``(runs, cells)`` values in the `layout`, and shows which of them have failed. Each
    curve needs at least one good run.
    """
    with one_thread():
        regridded = _Regridding(layout, rows, results)
    outputs = Outputs(list(regridded.values), regridded.arrays, curves=regridded.spans)
    return Gridded(outputs, np.hstack(list(regridded.values.values())), regridded.resampling, regridded.notes[:1])
