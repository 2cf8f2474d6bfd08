"""Interpolation of a run's curve between its steps, with an estimate of the error.

The *steps* are the positions at which the run sampled its curve, and a *jump* is two steps at the same position.

The method is linear, monotone cubic (PCHIP) or a cubic spline, and may be applied on top of a shape that all runs
share. It is chosen by cross-validation: every second step is left out, and predicted from the others.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._problem.curve import Curve
from .shared_shape import MOST_STEPS, SharedShape

_KINDS = (None, PchipInterpolator, CubicSpline)  # None stands for linear interpolation.
# A curve with more pieces between jumps is interpolated linearly, since each piece would need a cubic of its own.
_MOST_PIECES = 32
# Fewer runs tell too little of a shape that they share.
_FEWEST_TO_SHARE = 8
# A shared shape is tried only if the error without it exceeds this share of the standard deviation between runs.
_WORTH_SHARING = 2e-3
# It is kept only if it brings the error below this share of that without it.
_SHARED_ERROR_RATIO = 0.8
# The factors by which halving the spacing h divides the root mean square error: at a jump (h^1/2), and at best with
# a shared shape (chosen by trial), for lines (h^2) and for cubics (h^4).
_GAIN_AT_A_JUMP = 1.4
_SHARED_GAIN = 2.0
_LINEAR_GAIN = 4.0
_CUBIC_GAIN = 16.0
# The measured factor is divided by this, because thinning misses a kink that lies beside a step which it keeps.
_CAUTION = 1.5


class _Scheme(NamedTuple):
    """One way to interpolate."""

    kind: type | None  # one of `_KINDS`
    shares_shape: bool


def _pieces(curve: Curve) -> list[slice]:
    """Split a curve's steps at its jumps. A jump is two steps at the same position."""
    after_jumps = np.flatnonzero(np.diff(curve.axis) == 0) + 1
    edges = [0, *after_jumps.tolist(), len(curve.axis)]
    return list(map(slice, edges[:-1], edges[1:]))


class Interpolant:
    """A function through the steps of a curve whose axis rises. At a jump it has the later value.

    With a `shape`, only the curve's departure from that shape is interpolated.
    """

    def __init__(self, curve: Curve, kind: type | None, shape: SharedShape | None = None) -> None:
        self.curve = curve
        self._trend = shape.through(curve) if shape and len(curve.axis) <= MOST_STEPS else np.zeros_like
        self._rest = Curve(curve.axis, curve.values - self._trend(curve.axis))
        self._cubics = []
        pieces = _pieces(curve)
        if kind and len(pieces) <= _MOST_PIECES:
            for piece in pieces:
                if piece.stop - piece.start > 2:
                    self._cubics.append(kind(curve.axis[piece], self._rest.values[piece]))

    def __call__(self, at: np.ndarray) -> np.ndarray:
        values: np.ndarray = np.interp(at, *self._rest)
        for cubic in self._cubics:
            inside = (at > cubic.x[0]) & (at < cubic.x[-1])
            values[inside] = cubic(at[inside])
        return values + self._trend(at)


def zone_means(at: np.ndarray, squares: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average `squares`, given at the positions `at`, between each two `edges` by the trapezoid rule."""
    sums = np.append(0, np.cumsum(np.diff(at) * (squares[1:] + squares[:-1]) / 2))
    return np.maximum(np.diff(np.interp(edges, at, sums)), 0) / np.diff(edges)


def _thinning_errors(curves: Sequence[Curve], scheme: _Scheme, every: int) -> list[np.ndarray]:
    """Interpolate each curve through every so many of its steps, and return the squared errors at all its steps."""
    masks = []
    thinned_curves = []
    for curve in curves:
        is_kept = np.zeros(len(curve.axis), bool)
        for piece in _pieces(curve):
            is_kept[piece.start : piece.stop : every] = True
            is_kept[piece.stop - 1] = True
        masks.append(is_kept)
        thinned_curves.append(Curve(curve.axis[is_kept], curve.values[is_kept]))

    shape = SharedShape(thinned_curves) if scheme.shares_shape else None
    squares = []
    for curve, thinned, is_kept in zip(curves, thinned_curves, masks, strict=True):
        errors = Interpolant(thinned, scheme.kind, shape)(curve.axis) - curve.values
        squares.append(np.where(is_kept, 0, errors) ** 2)
    return squares


class Interpolation:
    """The scheme that best restores every second step of some curves, on axes from 0 to 1.

    `deviation` is the standard deviation between the runs. A call gives the `Interpolant` of any such curve.
    """

    def __init__(self, curves: Sequence[Curve], deviation: float) -> None:
        self._curves = curves
        self._shape: SharedShape | None = None
        plain_schemes = [_Scheme(kind, shares_shape=False) for kind in _KINDS]
        squares = {scheme: _thinning_errors(curves, scheme, 2) for scheme in plain_schemes}
        best = min(squares, key=lambda scheme: self._error(squares[scheme]))
        plain_error = self._error(squares[best])

        may_share = all(len(curve.axis) <= MOST_STEPS and len(_pieces(curve)) == 1 for curve in curves)
        if may_share and len(curves) >= _FEWEST_TO_SHARE and plain_error > _WORTH_SHARING * deviation > 0:
            with contextlib.suppress(np.linalg.LinAlgError):
                shared = best._replace(shares_shape=True)
                squares[shared] = _thinning_errors(curves, shared, 2)
                if self._error(squares[shared]) < _SHARED_ERROR_RATIO * plain_error:
                    self._shape = SharedShape(curves)
                    best = shared
        self._kind = best.kind
        gain = self._gain(best, self._error(squares[best]))
        self._squares = [curve_squares / gain**2 for curve_squares in squares[best]]

    def _gain(self, scheme: _Scheme, halved_error: float) -> float:
        """Estimate how many times smaller the error is with all steps than with every second one.

        This is Richardson extrapolation: the same ratio is measured between every fourth step and every second.
        """
        quartered_error = self._error(_thinning_errors(self._curves, scheme, 4))
        gain = quartered_error / (halved_error or 1) / _CAUTION
        most = _CUBIC_GAIN if scheme.kind else _LINEAR_GAIN
        if scheme.shares_shape:
            most = _SHARED_GAIN
        return float(np.clip(gain, _GAIN_AT_A_JUMP, most))

    def _error(self, squares: list[np.ndarray]) -> float:
        """Return the root mean square error over the axis and the curves, given each step's squared error."""
        pairs = zip(squares, self._curves, strict=True)
        integrals = [np.trapezoid(curve_squares, curve.axis) for curve_squares, curve in pairs]
        return float(np.sqrt(np.mean(integrals)))

    def __call__(self, curve: Curve) -> Interpolant:
        return Interpolant(curve, self._kind, self._shape)

    def squares(self, edges: np.ndarray) -> np.ndarray:
        """Return the expected mean squared error of interpolation between each two edges."""
        pairs = zip(self._curves, self._squares, strict=True)
        squares = np.mean([zone_means(curve.axis, curve_squares, edges) for curve, curve_squares in pairs], axis=0)
        if self._shape:
            at = np.union1d(edges, np.linspace(0, 1, 257))
            squares = squares + zone_means(at, self._shape.variances(at), edges)
        return np.asarray(squares)


def chord_squares(curve: Interpolant, grid: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return, between each two edges, the mean squared error of straight lines through the curve's values on a grid.

    The error is measured at the curve's own steps, and in the middle of each interval of the grid.
    """
    steps, values = curve.curve
    probes = np.concatenate([grid, (grid[1:] + grid[:-1]) / 2])
    probed_values = curve(probes)
    at = np.concatenate([steps, probes])
    errors = np.concatenate([values, probed_values]) - np.interp(at, grid, probed_values[: len(grid)])
    order = np.argsort(at, kind="stable")
    return zone_means(at[order], errors[order] ** 2, edges)
