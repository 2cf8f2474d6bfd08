"""A run's curve between its steps, and how far off that may be."""

import contextlib
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._problem.curve import Curve
from .shared_shape import MOST_STEPS, SharedShape

_KINDS = (None, PchipInterpolator, CubicSpline)  # the first is linear
_MOST_PIECES, _FEWEST_TO_SHARE = 32, 8
_WORTH_SHARING, _CLEARLY = 2e-3, 0.8  # of the deviation between runs; and of the error without
# By which halving the steps divides the error: at a jump, and on a smooth curve.
_LEAST_GAIN, _MOST_GAIN = 1.4, 16.0
_CAUTION = 1.5  # thinning misses a kink that lies beside a step which it keeps


def _pieces(curve: Curve) -> list[slice]:
    """Between jumps."""
    edges = [0, *(np.flatnonzero(np.diff(curve.axis) == 0) + 1).tolist(), len(curve.axis)]
    return list(map(slice, edges[:-1], edges[1:]))


class Interpolant:
    """Of a rising curve, or of what it adds to the ``shape`` of others. At a jump it has the later value."""

    def __init__(self, curve: Curve, kind: type | None, shape: SharedShape | None = None) -> None:
        self.curve, pieces = curve, _pieces(curve)
        self._trend = shape.through(curve) if shape and len(curve.axis) <= MOST_STEPS else np.zeros_like
        self._rest = Curve(curve.axis, curve.values - self._trend(curve.axis))
        long = [own for own in pieces if own.stop - own.start > 2] if len(pieces) <= _MOST_PIECES else []
        self._cubics = [kind(curve.axis[own], self._rest.values[own]) for own in long] if kind else []

    def __call__(self, at: np.ndarray) -> np.ndarray:
        values: np.ndarray = np.interp(at, *self._rest)
        for cubic in self._cubics:
            inside = (at > cubic.x[0]) & (at < cubic.x[-1])
            values[inside] = cubic(at[inside])
        return values + self._trend(at)


def zone_means(at: np.ndarray, squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Between each two edges, by the trapezoid rule."""
    sums = np.append(0, np.cumsum(np.diff(at) * (squares[1:] + squares[:-1]) / 2))
    return np.maximum(np.diff(np.interp(edges, at, sums)), 0) / np.diff(edges)


def _thinned(curves: Sequence[Curve], kind: type | None, shared: bool, every: int) -> list[np.ndarray]:
    """At each step of each curve, the squared error of one through every so many of its steps."""
    marks = [np.zeros(len(each.axis), bool) for each in curves]
    for curve, kept in zip(curves, marks, strict=True):
        for piece in _pieces(curve):
            kept[piece.start : piece.stop : every] = kept[piece.stop - 1] = True
    thin = [Curve(axis[kept], values[kept]) for (axis, values), kept in zip(curves, marks, strict=True)]
    shape = SharedShape(thin) if shared else None
    return [
        np.where(kept, 0, Interpolant(own, kind, shape)(axis) - values) ** 2
        for (axis, values), own, kept in zip(curves, thin, marks, strict=True)
    ]


class Interpolation:
    """The way that best restores every second step of these curves, whose ``deviation`` is that between runs."""

    def __init__(self, curves: Sequence[Curve], deviation: float) -> None:
        self._curves = curves
        self._shape: SharedShape | None = None
        tried = {(kind, False): _thinned(curves, kind, False, 2) for kind in _KINDS}
        best = min(tried, key=lambda way: self._error(tried[way]))
        least = self._error(tried[best])
        may_share = all(len(each.axis) <= MOST_STEPS and len(_pieces(each)) == 1 for each in curves)
        if may_share and len(curves) >= _FEWEST_TO_SHARE and least > _WORTH_SHARING * deviation > 0:
            with contextlib.suppress(np.linalg.LinAlgError):
                way = best[0], True
                tried[way] = _thinned(curves, *way, 2)
                if self._error(tried[way]) < _CLEARLY * least:
                    self._shape, best = SharedShape(curves), way
        # Richardson's extrapolation, from every fourth step and every second to all. A shared shape gains little.
        gain = self._error(_thinned(curves, *best, 4)) / (self._error(tried[best]) or 1) / _CAUTION
        self._kind, gain = (
            best[0],
            float(np.clip(gain, _LEAST_GAIN, 2 if self._shape else _MOST_GAIN if best[0] else 4)),
        )
        self._squares = [each / gain**2 for each in tried[best]]

    def _error(self, squares: list[np.ndarray]) -> float:
        return float(
            np.sqrt(np.mean([np.trapezoid(own, each.axis) for own, each in zip(squares, self._curves, strict=True)]))
        )

    def __call__(self, curve: Curve) -> Interpolant:
        return Interpolant(curve, self._kind, self._shape)

    def squares(self, edges: np.ndarray) -> np.ndarray:
        """Between each two edges, the mean squared error to expect."""
        pairs = zip(self._curves, self._squares, strict=True)
        squares = np.mean([zone_means(each.axis, own, edges) for each, own in pairs], axis=0)
        at = np.union1d(edges, np.linspace(0, 1, 257))
        return np.asarray(squares + (zone_means(at, self._shape.variances(at), edges) if self._shape else 0))


def chord_squares(curve: Interpolant, grid: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Between each two edges, the mean squared error of straight lines through the curve's values on the grid."""
    (steps, values), probes = curve.curve, np.concatenate([grid, (grid[1:] + grid[:-1]) / 2])
    at, true = np.concatenate([steps, probes]), np.concatenate([values, curve(probes)])
    order, on_grid = np.argsort(at, kind="stable"), true[len(steps) :][: len(grid)]
    return zone_means(at[order], (true - np.interp(at, grid, on_grid))[order] ** 2, edges)
