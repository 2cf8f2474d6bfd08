"""Least squares on one piece of an input: ``target = sum_r g_r(variable) * factor_r``, with polynomials ``g_r``."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._series.pieces import DEGREE
from ..ridge import ridged_factor
from .measure import Anchor, Measure, Span

_PRICE = 1.5  # of a coefficient, in variances of the noise, besides the variance that it adds to predictions
_ANCHOR_PRICE, _SHIFT_PRICE = 20.0, 10.0
_LONG = 9  # degrees; an anchor in the right place needs fewer. Seeking it is worth up to 11 times


class Line(NamedTuple):
    """Points in the order of one input. The factors are orthonormal functions of the other inputs."""

    measure: Measure
    variable: np.ndarray
    factors: np.ndarray  # (directions, points)
    target: np.ndarray
    misses: np.ndarray  # the present series' residual
    noise: float  # its variance
    spread: float  # the series' deviation
    density: float  # points per unit of probability
    segments: dict[tuple[float, float], "Segment"]  # those fitted, by their ends; the search returns to many

    def noises(self, rows: slice) -> np.ndarray:
        """For each direction. Residuals tend to be large where the factors are."""
        squares = self.factors[:, rows] ** 2
        return np.maximum(squares @ self.misses[rows] ** 2 / (squares.sum(axis=1) + 1e-300), self.noise)


class Segment(NamedTuple):
    low: float
    high: float
    rows: slice
    span: Span
    coefficients: np.ndarray  # (directions, DEGREE + 1)
    degrees: np.ndarray
    residual: np.ndarray
    cost: float
    columns: np.ndarray  # of the coefficients in use, among all of them
    whitener: np.ndarray  # the inverse of their Gram matrix's Cholesky factor

    @property
    def degree(self) -> int:
        return int(self.degrees.max())

    def values(self, variable: np.ndarray) -> np.ndarray:
        return np.asarray(self.coefficients[:, : self.degree + 1] @ self.span.table(variable, self.degree))

    def variances(self, functional: np.ndarray) -> np.ndarray:
        """Of a linear function of each direction's coefficients, for noise of variance 1."""
        directions, degrees = np.divmod(self.columns, DEGREE + 1)
        own = functional[degrees] * (directions == np.arange(len(self.degrees))[:, None])
        return np.asarray(np.sum((own @ self.whitener.T) ** 2, axis=1))


def fit_segment(line: Line, low: float, high: float, anchor: Anchor, most: int = DEGREE) -> Segment:
    """Each direction gets the degree, up to ``most``, with the least error to be expected on new points."""
    rows = slice(*np.searchsorted(line.variable, [low, high]).tolist())
    span, factors, target = line.measure.span(low, high, anchor), line.factors[:, rows], line.target[rows]
    directions, count = factors.shape
    most = max(0, min(most, DEGREE, count // (2 * directions) - 1))
    design = (span.table(line.variable[rows], most)[:, None] * factors).reshape(-1, count)
    gram, moments = design @ design.T, design @ target
    weighted = design * (line.misses[rows] / math.sqrt(line.noise))
    scatter = weighted @ weighted.T
    degrees, owners = np.divmod(np.arange(len(design)), directions)

    def nested(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whitener, and for each number of leading columns their price, and that plus what the others gain."""
        whitener = lapack.dtrtri(ridged_factor(gram.take(columns, 0).take(columns, 1)), lower=1, overwrite_c=1)[0]
        noises = np.maximum(np.vecdot(whitener @ scatter.take(columns, 0).take(columns, 1), whitener), 1)
        prices = line.noise * (noises * (_PRICE + line.density * span.mass * np.vecdot(whitener, whitener))).cumsum()
        costs = prices.copy()
        costs[-2::-1] += ((whitener @ moments[columns])[:0:-1] ** 2).cumsum()
        return whitener, prices, costs

    whitener, prices, costs = nested(columns := np.arange(len(design)))
    chosen = np.full(directions, costs[directions - 1 :: directions].argmin())
    for direction in range(directions - 1, -1, -1) if directions > 1 else ():
        others = ((degrees <= chosen[owners]) & (owners != direction)).nonzero()[0]
        whitener, prices, costs = nested(
            columns := np.concatenate([others, np.arange(direction, len(design), directions)])
        )
        chosen[direction] = costs[len(others) :].argmin()
    kept, solution = int(chosen.sum()) + directions, np.zeros(len(design))  # they lead in the last order tried
    columns, whitener, prices = columns[:kept], whitener[:kept, :kept], prices[:kept]
    solution[columns] = whitener.T @ (whitener @ moments[columns])
    residual, coefficients = target - solution @ design, np.zeros((directions, DEGREE + 1))
    coefficients[owners, degrees] = solution
    at_an_end = anchor[1] != 0 and anchor[0] in line.measure.ends
    cost = float(residual @ residual + prices[-1]) + (_ANCHOR_PRICE * line.noise if at_an_end else 0)
    places = owners[columns] * (DEGREE + 1) + degrees[columns]
    return Segment(low, high, rows, span, coefficients, chosen, residual, cost, places, whitener)


def _cheapest(segments: Iterable[Segment]) -> Segment:
    return min(segments, key=lambda each: each.cost)


def _past_the_end(line: Line, near: Segment) -> Segment:
    """A singularity may lie a little outside the range. The distance is sought on a logarithmic scale."""
    end, side = near.span.anchor
    width = float(np.ptp(line.variable[near.rows]))
    step, power, tried = 3.0, -8.0, dict[float, Segment]()
    for _ in range(3):
        for each in {power - step, power, power + step} - set(tried):
            tried[each] = fit_segment(line, near.low, near.high, (end - side * width * 2**each, side))
        power, step = min(sorted(tried), key=lambda each: tried[each].cost), step / 2
    return tried[power]


def best_segment(line: Line, low: float, high: float) -> Segment:
    if (low, high) not in line.segments:
        line.segments[low, high] = _best_segment(line, low, high)
    return line.segments[low, high]


def _best_segment(line: Line, low: float, high: float) -> Segment:
    """Only where plain polynomials need a high degree can an end be steep."""
    plain, *others = line.measure.anchors(low, high)
    best = fit_segment(line, low, high, plain)
    if not others or best.degree < min(4, math.isqrt(len(best.residual)) // 3):
        return best
    anchored = _cheapest(fit_segment(line, low, high, anchor) for anchor in others)
    best = _cheapest([best, anchored])
    if anchored.span.anchor[0] in line.measure.ends and best.degree >= _LONG:
        shifted = _past_the_end(line, anchored)
        return _cheapest([best, shifted._replace(cost=shifted.cost + _SHIFT_PRICE * line.noise)])
    return best
