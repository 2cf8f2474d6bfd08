"""Where to cut an input's range into pieces, by binary segmentation.

Each segment is split at its best place, if that lowers the cost by more than the price of a cut. After each round of
splits, every edge is reviewed, and moved or removed if that is better.

A `Line` is a regression on one input, ``target = sum_r g_r(input) * factor_r``, with its points in order. Each
summand is a *direction*. A *segment* is a polynomial fit of the ``g_r`` to one piece, and an *edge* is where two
meet. Its *cost* is its sum of squared residuals plus a *price* for each coefficient. An *anchor* is a singular end,
for which a piece has polynomials in a root of the distance. The prices were chosen by trial.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..._kernels.polynomial.piecewise import prefix_costs
from ..._series.pieces import DEGREE
from .edges import edge_between, meeting_of
from .measure import PLAIN
from .segment import Line, Segment, best_segment

MOST_PIECES = 32  # of one input, which bounds the time
_ROUNDS = 6  # of splits, at most; each may double the pieces
_BINS = 64  # of equal counts, into which a scan gathers the points
_NEAR = np.unique(np.round(1.25 ** np.arange(48)).astype(int))  # distances in points, from a place of interest
# Two prices of a coefficient, in variances of the noise. At the low one, a polynomial may bend around a misplaced
# kink, so a cut is sought at the high one too.
_PRICES = (2.5, 16.0)
_RESCANS = 4  # at most, each with fine bins around the best cut so far
_RESOLVED = 6  # points; within this distance of a scan's focus, every place has been tried
_LIKELY_BEND = 2.0  # standard errors of a change of slope, from which the two sides' crossing means something


def _cut_price(line: Line, segment: Segment) -> float:
    """Return what a cut must gain. Noise alone gains about twice the logarithm of the number of places."""
    return (8 + 2 * math.log(len(line.target))) * float(line.noises(segment.rows).max())


class _Scan:
    """The approximate cost of every cut through neighbouring segments, with each side fitted afresh.

    For speed, each direction is fitted alone, and the points are gathered in bins, which are fine only near the ends
    and near a focus. A cut is given as the line's first row above it.
    """

    def __init__(self, line: Line, segments: list[Segment]) -> None:
        first = segments[0]
        last = segments[-1]
        rows = slice(first.rows.start, last.rows.stop)
        self._start = rows.start
        self._variable = line.variable[rows]
        self._noises = line.noises(rows)
        self._fewest_points = line.fewest_points

        factors = line.factors[:, rows]
        fitted = np.hstack([segment.values(line.variable[segment.rows]) for segment in segments])
        residual = np.concatenate([segment.residual for segment in segments])
        self._weights = factors**2
        self._targets = factors * (residual + factors * fitted)  # each direction's partial residual, times its factor
        self._degrees = np.minimum(np.max([segment.degrees for segment in segments], axis=0) + 2, DEGREE)

        # Each side of a cut keeps only an anchor at its outer end.
        self._lower_anchor = first.span.anchor if first.span.anchor.side == 1 else PLAIN
        self._upper_anchor = last.span.anchor if last.span.anchor.side == -1 else PLAIN
        self._tables = {
            anchor: line.measure.span(first.low, last.high, anchor).table(self._variable, int(self._degrees.max()))
            for anchor in {self._lower_anchor, self._upper_anchor}
        }

    def _bin_bounds(self, focus: int | None) -> np.ndarray:
        """Return the ascending bounds of the bins, counted from the scan's first point."""
        count = len(self._variable)
        distances = _NEAR[count // 12 > _NEAR]
        bounds = [np.linspace(0, count, _BINS + 1).astype(int), distances[::2], count - distances[::2]]
        if focus is not None:
            bounds.append(focus - self._start + np.concatenate([-distances, [0], distances]))
        return np.unique(np.clip(np.concatenate(bounds), 0, count))

    def _costs(self, bounds: np.ndarray, prices: np.ndarray) -> np.ndarray:
        """Return the cost of a cut at each bound, given each direction's price of a coefficient."""
        starts = bounds[:-1]
        costs = np.zeros(len(bounds))
        for weights, targets, degree, price in zip(self._weights, self._targets, self._degrees, prices, strict=True):
            root_weights = np.sqrt(np.add.reduceat(weights, starts)) + 1e-150
            binned_targets = np.add.reduceat(targets, starts)
            systems = {}  # by anchor: a row of weighted least squares for each bin, with the target last
            for anchor, table in self._tables.items():
                columns = np.add.reduceat(table[: degree + 1] * weights, starts, axis=1)
                systems[anchor] = np.ascontiguousarray((np.vstack([columns, binned_targets]) / root_weights).T)
            costs += prefix_costs(systems[self._lower_anchor], price)
            costs += prefix_costs(systems[self._upper_anchor][::-1].copy(), price)[::-1]
        return costs

    def best(self, focus: int | None, price: float = _PRICES[0]) -> tuple[int, float]:
        """Return the best cut, and its gain over a cut at the row `focus`, or without one over no cut."""
        count = len(self._variable)
        bounds = self._bin_bounds(focus)
        costs = self._costs(bounds, price * self._noises)
        inner = np.clip(bounds, 1, count - 1)
        parts_distinct_values = self._variable[inner] > self._variable[inner - 1]
        is_allowed = parts_distinct_values & (np.minimum(bounds, count - bounds) >= self._fewest_points)
        if not is_allowed.any():
            return self._start, 0.0
        present_cost = min(costs[0], costs[-1]) if focus is None else costs[bounds.searchsorted(focus - self._start)]
        place = np.argmin(np.where(is_allowed, costs, np.inf))
        return self._start + int(bounds[place]), float(present_cost - costs[place])

    def _sharpened(self, row: int, price: float) -> int:
        """Move a cut to the best place, by scans that focus on it."""
        for _ in range(_RESCANS):
            better_row, gain = self.best(row, price)
            if not gain > 0:
                break
            distance = abs(better_row - row)
            row = better_row
            if distance <= _RESOLVED:
                break
        return row

    def candidates(self, row: int) -> list[int]:
        """List the distinct cuts to which a cut at this row moves, at each of the prices."""
        return sorted({self._sharpened(row, price) for price in _PRICES})


def _halves(line: Line, segments: list[Segment], row: int) -> list[Segment]:
    """Refit the range of these segments as two, of which the upper starts at this row."""
    below = line.variable[row - 1]
    above = line.variable[row]
    edge = edge_between(float(below / 2 + above / 2), below, above)
    return [best_segment(line, segments[0].low, edge), best_segment(line, edge, segments[-1].high)]


def _cost(segments: list[Segment]) -> float:
    return sum(segment.cost for segment in segments)


def _is_worth_a_cut(line: Line, whole: Segment, pair: list[Segment]) -> bool:
    """Tell whether a pair of segments beats one, even without the two points that gain most.

    A gain at one or two points is that of outliers, which have their cause in another input.
    """
    gains = whole.residual**2 - np.concatenate([segment.residual for segment in pair]) ** 2
    outliers_gain = np.sum(np.partition(gains, -2)[-2:])
    return bool(whole.cost - _cost(pair) - outliers_gain > _cut_price(line, whole))


def _split(line: Line, segment: Segment) -> list[Segment]:
    """Return a segment's two best parts, or the segment itself if no cut pays."""
    scan = _Scan(line, [segment])
    rough_row, gain = scan.best(focus=None)
    if gain < _cut_price(line, segment) / 2:
        return [segment]
    halves = min((_halves(line, [segment], row) for row in scan.candidates(rough_row)), key=_cost)
    return halves if _is_worth_a_cut(line, segment, halves) else [segment]


def _reviewed(line: Line, pair: list[Segment]) -> list[Segment]:
    """Return two neighbours with their edge moved, or merged into one, if that is better."""
    present_row = pair[1].rows.start
    rows = _Scan(line, pair).candidates(present_row)
    alternatives = [_halves(line, pair, row) for row in rows if row != present_row]
    pair = min([pair, *alternatives], key=_cost)
    whole = best_segment(line, pair[0].low, pair[1].high)
    return pair if _is_worth_a_cut(line, whole, pair) else [whole]


def _at_crossing(line: Line, pair: list[Segment]) -> list[Segment]:
    """Move a kink to where its two sides cross, if the points allow it. Residuals locate it far more roughly."""
    below, above = pair
    meeting = meeting_of(line, below, above)
    row = int(np.searchsorted(line.variable, meeting.crossing))
    has_room = below.rows.start + line.fewest_points <= row <= above.rows.stop - line.fewest_points
    if meeting.bend < _LIKELY_BEND or row == above.rows.start or not has_room:
        return pair
    moved = _halves(line, pair, row)
    return moved if _cost(moved) < _cost(pair) + _cut_price(line, below) else pair


def _at_each_edge(
    action: Callable[[Line, list[Segment]], list[Segment]], line: Line, segments: list[Segment]
) -> list[Segment]:
    """Replace each pair of neighbours, from the lowest on, by the one or two segments that the action returns."""
    revised = segments[:1]
    for segment in segments[1:]:
        revised[-1:] = action(line, [revised[-1], segment])
    return revised


def _segments_between(line: Line, edges: np.ndarray) -> list[Segment]:
    """Fit the pieces between these edges, skipping any edge that would leave a piece too few points."""
    bounds = [-np.inf]
    for edge in edges.tolist():
        counts = np.diff(np.searchsorted(line.variable, [bounds[-1], edge, np.inf]))
        if counts.min() >= line.fewest_points:
            bounds.append(edge)
    return [best_segment(line, low, high) for low, high in pairwise([*bounds, np.inf])]


def cut_up(line: Line, edges: np.ndarray) -> list[Segment]:
    """Divide a line into fitted segments, starting from the `edges` that an earlier sweep found."""
    segments = _at_each_edge(_reviewed, line, _segments_between(line, edges))
    tried: set[tuple[float, float]] = set()
    for _ in range(_ROUNDS):
        grown: list[Segment] = []
        for number, segment in enumerate(segments):
            is_full = len(grown) + len(segments) - number >= MOST_PIECES
            ends = (segment.low, segment.high)
            grown += [segment] if is_full or ends in tried else _split(line, segment)
            tried.add(ends)
        if len(grown) == len(segments):
            break
        segments = _at_each_edge(_reviewed, line, grown) if len(grown) > 2 else grown
    return _at_each_edge(_at_crossing, line, segments)
