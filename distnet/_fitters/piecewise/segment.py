"""Least squares on one piece of an input: ``target = sum_r g_r(variable) * factor_r``, with polynomials ``g_r``.

Degrees are chosen by a criterion like Mallows' Cp. A fit's *cost* is its sum of squared residuals, plus a *price*
for
each coefficient that grows with the noise it picks up and with the variance it adds to predictions on the piece.

Each summand ``r`` is a *direction*. Its factor is a known function of the other inputs, and the *variable* is the
argument of this input's functions. A piece at an end may have an *anchor*: a singularity, such as that of a square
root. Its polynomials are then in the fourth root of the distance to it. The prices were chosen by trial.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._series.pieces import DEGREE
from ..ridge import ridged_factor
from .measure import Anchor, Measure, Span

_PRICE = 1.5  # of a coefficient, in variances of the noise, besides the variance that it adds to predictions
_ANCHOR_PRICE = 20.0  # in variances of the noise, so that noise alone does not make an end look singular
_SHIFT_PRICE = 10.0  # in the same unit, for an anchor whose place beyond the end was sought
_LONG = 9  # degrees; an anchor in the right place needs fewer, so from here on a better place is sought


class Line(NamedTuple):
    """A regression along one input, with the points in its order. The factors are orthonormal in the other inputs."""

    measure: Measure
    variable: np.ndarray  # (points,), ascending
    factors: np.ndarray  # (directions, points)
    target: np.ndarray  # (points,)
    residual: np.ndarray  # (points,), of the present series
    noise: float  # the variance of that residual
    deviation: float  # the series' standard deviation
    density: float  # points per unit of probability
    segments: dict[tuple[float, float], "Segment"]  # those fitted, by their ends; the search returns to many

    @property
    def fewest_points(self) -> int:
        """The number of points that a segment must have."""
        return 2 + 2 * len(self.factors)

    def noises(self, rows: slice) -> np.ndarray:
        """Return each direction's noise variance in these rows. Residuals tend to be large where the factors are."""
        squares = self.factors[:, rows] ** 2
        return np.maximum(squares @ self.residual[rows] ** 2 / (squares.sum(axis=1) + 1e-300), self.noise)


class Segment(NamedTuple):
    """The fit to the points of a line with ``low <= variable < high``."""

    low: float
    high: float
    rows: slice  # of the line
    span: Span
    coefficients: np.ndarray  # (directions, DEGREE + 1)
    degrees: np.ndarray  # (directions,)
    residual: np.ndarray  # (points,)
    cost: float
    columns: np.ndarray  # the flat places of the coefficients in use
    whitener: np.ndarray  # the inverse of their Gram matrix's Cholesky factor

    @property
    def degree(self) -> int:
        """The highest degree of any direction."""
        return int(self.degrees.max())

    def values(self, variable: np.ndarray) -> np.ndarray:
        """Evaluate the polynomials, as ``(directions, points)``."""
        return np.asarray(self.coefficients[:, : self.degree + 1] @ self.span.table(variable, self.degree))

    def variances(self, functional: np.ndarray) -> np.ndarray:
        """Return the variance of ``coefficients @ functional`` in each direction, for noise of variance 1."""
        directions, degrees = np.divmod(self.columns, DEGREE + 1)
        by_direction = functional[degrees] * (directions == np.arange(len(self.degrees))[:, None])
        return np.asarray(np.sum((by_direction @ self.whitener.T) ** 2, axis=1))


class _NestedFits(NamedTuple):
    """The fits to the first one, two, three and so on of some columns, which one Cholesky factor gives."""

    columns: np.ndarray
    whitener: np.ndarray  # the inverse of that factor
    prices: np.ndarray  # of each fit's coefficients together
    costs: np.ndarray  # of each fit, up to a constant: its price, plus what the later columns would gain


class _Regression:
    """The normal equations of one piece. Column ``degree * directions + r`` belongs to direction ``r``."""

    def __init__(self, line: Line, rows: slice, span: Span, highest_degree: int) -> None:
        factors = line.factors[:, rows]
        self._direction_count, point_count = factors.shape
        self.design = (span.table(line.variable[rows], highest_degree)[:, None] * factors).reshape(-1, point_count)
        self.degrees, self.directions = np.divmod(np.arange(len(self.design)), self._direction_count)
        self.moments = self.design @ line.target[rows]
        self._gram = self.design @ self.design.T
        # The middle of a sandwich estimate, which allows for noise that differs from point to point.
        weighted = self.design * (line.residual[rows] / math.sqrt(line.noise))
        self._scatter = weighted @ weighted.T
        self._noise = line.noise
        self._expected_points = line.density * span.mass

    def _nested_fits(self, columns: np.ndarray) -> _NestedFits:
        factor = ridged_factor(self._gram.take(columns, 0).take(columns, 1))
        whitener = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        scatter = self._scatter.take(columns, 0).take(columns, 1)
        relative_noises = np.maximum(np.vecdot(whitener @ scatter, whitener), 1)
        prediction_variances = self._expected_points * np.vecdot(whitener, whitener)
        prices = self._noise * (relative_noises * (_PRICE + prediction_variances)).cumsum()
        projections = whitener @ self.moments[columns]
        costs = prices.copy()
        costs[-2::-1] += (projections[:0:-1] ** 2).cumsum()
        return _NestedFits(columns, whitener, prices, costs)

    def choose_degrees(self) -> tuple[np.ndarray, _NestedFits]:
        """Return each direction's degree, and nested fits in which the columns up to those degrees come first.

        The best common degree is the start. Then each direction in turn, from the last, gets its own.
        """
        count = self._direction_count
        fits = self._nested_fits(np.arange(len(self.design)))
        chosen = np.full(count, fits.costs[count - 1 :: count].argmin())
        if count > 1:
            for direction in reversed(range(count)):
                is_held = (self.degrees <= chosen[self.directions]) & (self.directions != direction)
                held = is_held.nonzero()[0]
                fits = self._nested_fits(np.concatenate([held, np.arange(direction, len(self.design), count)]))
                chosen[direction] = fits.costs[len(held) :].argmin()
        return chosen, fits


def fit_segment(line: Line, low: float, high: float, anchor: Anchor) -> Segment:
    """Fit one piece, where each direction gets the degree with the least error to be expected on new points."""
    rows = slice(*np.searchsorted(line.variable, [low, high]).tolist())
    span = line.measure.span(low, high, anchor)
    direction_count, point_count = line.factors[:, rows].shape
    highest_degree = max(0, min(DEGREE, point_count // (2 * direction_count) - 1))  # two points for each coefficient
    regression = _Regression(line, rows, span, highest_degree)
    degrees, fits = regression.choose_degrees()

    used_count = int(degrees.sum()) + direction_count
    columns = fits.columns[:used_count]
    whitener = fits.whitener[:used_count, :used_count]
    solution = np.zeros(len(regression.design))
    solution[columns] = whitener.T @ (whitener @ regression.moments[columns])
    residual = line.target[rows] - solution @ regression.design
    coefficients = np.zeros((direction_count, DEGREE + 1))
    coefficients[regression.directions, regression.degrees] = solution

    cost = float(residual @ residual + fits.prices[used_count - 1])
    if anchor.side != 0 and anchor.end in line.measure.ends:
        cost += _ANCHOR_PRICE * line.noise
    places = regression.directions[columns] * (DEGREE + 1) + regression.degrees[columns]
    return Segment(low, high, rows, span, coefficients, degrees, residual, cost, places, whitener)


def _cheapest(segments: Iterable[Segment]) -> Segment:
    return min(segments, key=lambda segment: segment.cost)


def _past_the_end(line: Line, anchored: Segment) -> Segment:
    """Refit a segment that is anchored at an end, for a singularity that lies a little outside the range.

    Its distance, which is ``2**power`` widths of the segment, is found by a pattern search in the power.
    """
    end, side = anchored.span.anchor
    width = float(np.ptp(line.variable[anchored.rows]))
    best_power = -8.0
    step = 3.0
    tried: dict[float, Segment] = {}
    for _ in range(3):
        for power in {best_power - step, best_power, best_power + step} - set(tried):
            anchor = Anchor(end - side * width * 2**power, side)
            tried[power] = fit_segment(line, anchored.low, anchored.high, anchor)
        best_power = min(sorted(tried), key=lambda power: tried[power].cost)
        step /= 2
    return tried[best_power]


def best_segment(line: Line, low: float, high: float) -> Segment:
    """Fit one piece with whichever anchor costs least, or none. The line remembers the result."""
    if (low, high) not in line.segments:
        line.segments[low, high] = _best_segment(line, low, high)
    return line.segments[low, high]


def _best_segment(line: Line, low: float, high: float) -> Segment:
    plain, *anchors = line.measure.anchors(low, high)
    best = fit_segment(line, low, high, plain)
    # Only where plain polynomials need a high degree can an end be steep.
    if not anchors or best.degree < min(4, math.isqrt(len(best.residual)) // 3):
        return best
    anchored = _cheapest(fit_segment(line, low, high, anchor) for anchor in anchors)
    best = _cheapest([best, anchored])
    if anchored.span.anchor.end in line.measure.ends and best.degree >= _LONG:
        shifted = _past_the_end(line, anchored)
        return _cheapest([best, shifted._replace(cost=shifted.cost + _SHIFT_PRICE * line.noise)])
    return best
