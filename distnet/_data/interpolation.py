"""A run's curve between its steps, and how far off that may be."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._problem.curve import Curve

KINDS = (None, PchipInterpolator, CubicSpline)  # the first is linear
_MOST_PIECES = 32
# By which halving the steps divides the error: at a jump, and on a smooth curve.
_LEAST_GAIN, _MOST_GAIN = 1.4, 16.0
_CAUTION = 1.5  # thinning misses a kink that lies beside a step which it keeps


def _pieces(curve: Curve) -> list[slice]:
    """Between jumps."""
    edges = [0, *(np.flatnonzero(np.diff(curve.axis) == 0) + 1).tolist(), len(curve.axis)]
    return list(map(slice, edges[:-1], edges[1:]))


class Interpolant:
    """Of a rising curve. At a jump it has the later value."""

    def __init__(self, curve: Curve, kind: type | None) -> None:
        self.curve, pieces = curve, _pieces(curve)
        long = [own for own in pieces if own.stop - own.start > 2] if len(pieces) <= _MOST_PIECES else []
        self._cubics = [kind(curve.axis[own], curve.values[own]) for own in long] if kind else []

    def __call__(self, at: np.ndarray) -> np.ndarray:
        values: np.ndarray = np.interp(at, *self.curve)
        for cubic in self._cubics:
            inside = (at > cubic.x[0]) & (at < cubic.x[-1])
            values[inside] = cubic(at[inside])
        return values


def zone_means(at: np.ndarray, squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Between each two edges, by the trapezoid rule."""
    sums = np.append(0, np.cumsum(np.diff(at) * (squares[1:] + squares[:-1]) / 2))
    return np.maximum(np.diff(np.interp(edges, at, sums)), 0) / np.diff(edges)


def thinning_squares(curve: Curve, kind: type | None, every: int) -> np.ndarray:
    """At each step, the squared error of a curve through every so many of them."""
    kept = np.zeros(len(curve.axis), bool)
    for piece in _pieces(curve):
        kept[piece.start : piece.stop : every] = kept[piece.stop - 1] = True
    between = Interpolant(Curve(curve.axis[kept], curve.values[kept]), kind)(curve.axis)
    return np.where(kept, 0, between - curve.values) ** 2


def best_kind(curves: Sequence[Curve]) -> tuple[type | None, float]:
    """And by how much its error at all steps is below that at every second one, by Richardson's extrapolation."""

    def error(kind: type | None, every: int) -> float:
        return float(np.sqrt(sum(np.trapezoid(thinning_squares(each, kind, every), each.axis) for each in curves)))

    errors = [error(kind, 2) for kind in KINDS]
    kind, least = KINDS[int(np.argmin(errors))], min(errors)
    return kind, float(np.clip(error(kind, 4) / (least or 1) / _CAUTION, _LEAST_GAIN, _MOST_GAIN if kind else 4))


def chord_squares(curve: Interpolant, grid: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Between each two edges, the mean squared error of straight lines through the curve's values on the grid."""
    (steps, values), probes = curve.curve, np.concatenate([grid, (grid[1:] + grid[:-1]) / 2])
    at, true = np.concatenate([steps, probes]), np.concatenate([values, curve(probes)])
    order, on_grid = np.argsort(at, kind="stable"), true[len(steps) :][: len(grid)]
    return zone_means(at[order], (true - np.interp(at, grid, on_grid))[order] ** 2, edges)
