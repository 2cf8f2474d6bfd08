"""Curves on their own axes as arrays on a common grid, and their ends as outputs where those differ."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.one_thread import one_thread
from .._problem.curve import Curve
from .._problem.outputs import MAX_CELLS, Axis, Outputs, OwnAxis, Resampling, Shape
from .._problem.results import SAME_END, Result
from .interpolation import Interpolation, chord_squares

_FEWEST_CELLS, _MOST_CELLS, _MOST_VALUES = 33, 513, 1 << 26
_TOLERANCE = 1e-4  # of the deviation between runs
_FINEST = 1 / 4096  # of the shortest step, which closes in on a jump
_ROUNDS = 64
_SAMPLE_STEPS, _GUIDING_RUNS, _MEASURED_RUNS = 1 << 19, 128, 512


class Gridded(NamedTuple):
    outputs: Outputs
    values: np.ndarray  # (runs, cells)
    resampling: dict[str, Resampling]
    notes: list[str]


def _sample(curves: Sequence[Curve], most: int) -> Sequence[Curve]:
    """Whatever the order of the runs."""
    count = min(most, max(4, _SAMPLE_STEPS // max(len(each.axis) for each in curves)))
    return sorted(curves, key=lambda each: (each.values.mean(), each.axis.sum()))[:: math.ceil(len(curves) / count)]


class _Family:
    """One output's curves, each on an axis from 0 to 1 and in a unit that keeps squares in range."""

    def __init__(self, curves: Sequence[Curve], ends: np.ndarray) -> None:
        self._unit = max(np.abs(each.values).max() for each in curves) or 1.0
        pairs = zip(curves, ends, strict=True)
        self._curves = [Curve((axis - a) / (b - a), values / self._unit) for (axis, values), (a, b) in pairs]
        self.guides = _sample(self._curves, _GUIDING_RUNS)
        coarse = [np.interp(np.linspace(0, 1, _FEWEST_CELLS), *each) for each in self.guides]
        variance = float(np.var(coarse, axis=0).mean())
        self._between, self._enough = (
            Interpolation(self.guides, math.sqrt(variance)),
            max(_TOLERANCE**2 * variance, 1e-28),
        )
        self._guides = list(map(self._between, self.guides))

    def excess(self, grid: np.ndarray) -> np.ndarray:
        """Of each interval's squared error over what is worth having. The runs' own steps set a limit to that."""
        squares = np.mean([chord_squares(each, grid, grid) for each in self._guides], axis=0)
        return np.where(squares > self._between.squares(grid) / 100, squares / self._enough, 0)

    def on(self, grid: np.ndarray) -> tuple[np.ndarray, Resampling]:
        values = np.array([self._between(each)(grid) for each in self._curves])
        edges = np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]])
        measured = map(self._between, _sample(self._curves, _MEASURED_RUNS))
        squares = np.mean([chord_squares(each, grid, edges) for each in measured], axis=0) + self._between.squares(
            edges
        )
        return values * self._unit, Resampling(np.diff(edges) * len(grid), np.sqrt(squares) * self._unit)


def _refined(families: Sequence[_Family], most: int) -> np.ndarray:
    """Halve the worst intervals. One counts by its width and its share of the steps, so that no decade is left out."""
    grid, steps = np.linspace(0, 1, _FEWEST_CELLS), [each.axis for own in families for each in own.guides]
    finest = max(1e-14, _FINEST * min(np.diff(np.unique(each)).min() for each in steps))
    pooled = np.sort(np.concatenate(steps))
    for _ in range(_ROUNDS):
        excess, widths = np.max([each.excess(grid) for each in families], axis=0), np.diff(grid)
        wanting = np.flatnonzero((excess > 1) & (widths > finest))
        if not (count := min(math.ceil(len(wanting) / 3), most - len(grid))):
            break
        weights = excess * (widths + np.diff(np.searchsorted(pooled, grid)) / len(pooled))
        worst = wanting[np.argsort(-weights[wanting], kind="stable")[:count]]
        grid = np.union1d(grid, grid[worst] + widths[worst] / 2)
    return grid


def _ends(curves: Sequence[Curve], span: OwnAxis) -> np.ndarray:
    """``(runs, 2)``. A column is constant where the runs agree."""
    ends = np.array([each.axis[[0, -1]] for each in curves])
    for side, end in enumerate(span[1:]):
        ends[:, side] = ends[:, side] if end is None else end
    alike = np.ptp(ends, axis=0) <= SAME_END * np.ptp(ends, axis=1).min()
    return np.where(alike, np.quantile(ends, 0.5, axis=0, method="lower"), ends)


def _early_end_note(name: str, axis: str, ends: np.ndarray) -> list[str]:
    full = np.mean(ends[:, 1] >= ends[:, 1].max() - SAME_END * np.ptp(ends))
    note = (
        f"{full:.0%} of the runs take {name} to {axis} = {ends[:, 1].max():.6g}, and the others stop sooner. Their "
        "ends are fitted as results. If those runs broke off, make them fail."
    )
    return [note] * bool(0.2 <= full < 1)


class _Regridding:
    def __init__(self, layout: Outputs, rows: np.ndarray, results: Sequence[Result | None]) -> None:
        self._layout, self._count = layout, len(rows)
        self.parts = {name: rows[:, cells] for name, cells in layout.cells.items()}
        self.arrays: dict[str, Shape] = dict(layout.arrays)
        self.spans, self.resampling, self.notes = dict[str, OwnAxis](), dict[str, Resampling](), list[str]()
        self._axes = {axis.name for shape in layout.arrays.values() for axis in shape}
        self._good = {name: np.flatnonzero(np.isfinite(self.parts[name]).all(axis=1)) for name in layout.curves}
        self._curves, self._ends, groups = {}, {}, dict[tuple[object, ...], list[str]]()
        for name, span in layout.curves.items():
            own = [each for n in self._good[name].tolist() if (each := results[n])]
            self._curves[name] = [each.curve(name) for each in own]
            self._ends[name] = ends = _ends(self._curves[name], span)
            groups.setdefault((span.axis, self._good[name].tobytes(), ends.tobytes()), []).append(name)
            if not any(name in each.outputs.curves for each in own):
                self.notes += _early_end_note(name, span.axis, ends)
        for names in groups.values():
            self._add(names)

    def _put(self, name: str, good: np.ndarray, values: np.ndarray) -> None:
        self.parts[name] = np.full((self._count, values.shape[1]), np.inf)
        self.parts[name][good] = values

    def _end(self, name: str, good: np.ndarray, values: np.ndarray) -> float | str:
        if not np.ptp(values):
            return float(values[0])
        while name in self.parts:
            name += "_"
        self._put(name, good, values[:, None])
        return name

    def _add(self, names: list[str]) -> None:
        """Curves with one axis and the same ends share a grid."""
        first, good, ends = names[0], self._good[names[0]], self._ends[names[0]]
        axis = self._layout.curves[first].axis
        shared = axis in self._axes or f"scaled_{axis}" in self._axes
        stem = first if axis == "axis" else f"{first}_{axis}" if shared else axis
        span = OwnAxis(axis, self._end(f"{stem}_start", good, ends[:, 0]), self._end(f"{stem}_end", good, ends[:, 1]))
        label = "scaled_" * span.is_scaled + (f"{first}_{axis}" if shared else axis)
        self._axes.add(label)
        labels = self._curves[first][0].axis
        same = all(np.array_equal(each.axis, labels) for name in names for each in self._curves[name])
        if same and np.all(np.diff(labels) > 0):
            found = [np.array([each.values for each in self._curves[name]]) for name in names]
        else:
            families = [_Family(self._curves[name], ends) for name in names]
            room = min(MAX_CELLS, _MOST_VALUES // self._count) // len(self._layout.curves)
            grid = _refined(families, int(np.clip(room, _FEWEST_CELLS, _MOST_CELLS)))
            found, resampling = map(list, zip(*(each.on(grid) for each in families), strict=True))
            self.resampling |= dict(zip(names, resampling, strict=True))  # type: ignore[arg-type]
            labels = grid if span.is_scaled else ends[0, 0] * (1 - grid) + ends[0, 1] * grid
        for name, values in zip(names, found, strict=True):
            self._put(name, good, values)
            self.arrays[name], self.spans[name] = (Axis(len(labels), label, labels),), span


def on_common_grids(layout: Outputs, rows: np.ndarray, results: Sequence[Result | None]) -> Gridded:
    """The ``rows`` of the ``results`` in the ``layout`` tell which have failed. Each curve needs a run that has not."""
    with one_thread():
        own = _Regridding(layout, rows, results)
    outputs = Outputs(list(own.parts), own.arrays, curves=own.spans)
    return Gridded(outputs, np.hstack(list(own.parts.values())), own.resampling, own.notes[:1])
