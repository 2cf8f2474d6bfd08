"""Where to cut an input's range into pieces."""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.polynomial.piecewise import prefix_costs
from ..._series.pieces import DEGREE
from .edges import meeting_of
from .measure import PLAIN
from .segment import Line, Segment, best_segment

MOST_PIECES = 32
_BINS = 64
_NEAR = np.unique(np.round(1.25 ** np.arange(48)).astype(int))  # distances in points, from a place of interest
# Of a coefficient, in variances of the noise. At the first alone, a polynomial may bend around a misplaced kink.
_PRICES = (2.5, 16.0)
_LIKELY_BEND = 2.0  # standard errors


def _cut_price(line: Line, segment: Segment) -> float:
    """Noise alone gains about twice the logarithm of the number of places."""
    return (8 + 2 * math.log(len(line.target))) * float(line.noises(segment.rows).max())


class _Scan:
    """The cost of every cut through neighbouring segments, with each side fitted afresh. Far points go in bins."""

    def __init__(self, line: Line, segments: list[Segment]) -> None:
        first, last = segments[0], segments[-1]
        self._start, rows = first.rows.start, slice(first.rows.start, last.rows.stop)
        self._variable, factors = line.variable[rows], line.factors[:, rows]
        self._noises = line.noises(rows)
        self._fewest = 2 + 2 * len(factors)
        fitted = np.hstack([each.values(line.variable[each.rows]) for each in segments])
        residual = np.concatenate([each.residual for each in segments])
        self._weights, self._targets = factors**2, factors * (residual + factors * fitted)
        self._degrees = np.minimum(np.max([each.degrees for each in segments], axis=0) + 2, DEGREE)
        anchors = [
            each.span.anchor if each.span.anchor[1] == side else PLAIN for each, side in ((first, 1), (last, -1))
        ]
        self._anchors, spans = anchors, {each: line.measure.span(first.low, last.high, each) for each in anchors}
        self._tables = {each: span.table(self._variable, int(self._degrees.max())) for each, span in spans.items()}

    def _costs(self, bounds: np.ndarray, prices: np.ndarray) -> np.ndarray:
        total = np.zeros(len(bounds))
        for weights, targets, degree, price in zip(self._weights, self._targets, self._degrees, prices, strict=True):
            roots, sums = np.sqrt(np.add.reduceat(weights, bounds[:-1])) + 1e-150, {}
            for anchor, table in self._tables.items():
                columns = np.add.reduceat(table[: degree + 1] * weights, bounds[:-1], axis=1)
                sums[anchor] = np.ascontiguousarray(
                    (np.vstack([columns, np.add.reduceat(targets, bounds[:-1])]) / roots).T
                )
            total += prefix_costs(sums[self._anchors[0]], price)
            total += prefix_costs(sums[self._anchors[1]][::-1].copy(), price)[::-1]
        return total

    def best(self, focus: int | None, price: float = _PRICES[0]) -> tuple[int, float]:
        """The first row of the upper side, and the gain over no cut, or over one at the row ``focus``."""
        count, near = len(self._variable), _NEAR[len(self._variable) // 12 > _NEAR]
        around = [] if focus is None else [focus - self._start + np.concatenate([-near, [0], near])]
        bounds = np.concatenate([np.linspace(0, count, _BINS + 1).astype(int), near[::2], count - near[::2], *around])
        bounds = np.unique(np.clip(bounds, 0, count))
        costs, inner = self._costs(bounds, price * self._noises), np.clip(bounds, 1, count - 1)
        distinct = self._variable[inner] > self._variable[inner - 1]
        allowed = distinct & (np.minimum(bounds, count - bounds) >= self._fewest)
        if not allowed.any():
            return self._start, 0.0
        present = min(costs[0], costs[-1]) if focus is None else costs[np.searchsorted(bounds, focus - self._start)]
        place = np.argmin(np.where(allowed, costs, np.inf))
        return self._start + int(bounds[place]), float(present - costs[place])

    def _sharpened(self, row: int, price: float) -> int:
        for _ in range(4):
            moved, gain = self.best(row, price)
            row, distance = (moved, abs(moved - row)) if gain > 0 else (row, 0)
            if distance <= 6:
                break
        return row

    def candidates(self, row: int) -> list[int]:
        return sorted({self._sharpened(row, price) for price in _PRICES})


def _halves(line: Line, segments: list[Segment], row: int) -> list[Segment]:
    edge = float(line.variable[row - 1] / 2 + line.variable[row] / 2)
    edge = edge if edge > line.variable[row - 1] else float(line.variable[row])
    return [best_segment(line, segments[0].low, edge), best_segment(line, edge, segments[-1].high)]


def _cost(segments: list[Segment]) -> float:
    return sum(each.cost for each in segments)


def _is_worth_a_cut(line: Line, whole: Segment, pair: list[Segment]) -> bool:
    """A gain at one or two points is that of outliers, which have their cause in another input."""
    gains = whole.residual**2 - np.concatenate([each.residual for each in pair]) ** 2
    return bool(whole.cost - _cost(pair) - np.sum(np.partition(gains, -2)[-2:]) > _cut_price(line, whole))


def _split(line: Line, segment: Segment) -> list[Segment]:
    scan = _Scan(line, [segment])
    row, gain = scan.best(None)
    if gain < _cut_price(line, segment) / 2:
        return [segment]
    halves = min((_halves(line, [segment], each) for each in scan.candidates(row)), key=_cost)
    return halves if _is_worth_a_cut(line, segment, halves) else [segment]


def _reviewed(line: Line, pair: list[Segment]) -> list[Segment]:
    """Two neighbours, with their edge moved or gone if that is better."""
    rows = (row for row in _Scan(line, pair).candidates(pair[1].rows.start) if row != pair[1].rows.start)
    pair = min([pair, *(_halves(line, pair, row) for row in rows)], key=_cost)
    whole = best_segment(line, pair[0].low, pair[1].high)
    return pair if _is_worth_a_cut(line, whole, pair) else [whole]


def _at_crossing(line: Line, pair: list[Segment]) -> list[Segment]:
    """Residuals locate a kink only roughly. Where the two sides cross is far more exact, if the points allow it."""
    meeting, fewest = meeting_of(line, *pair), 2 + 2 * len(line.factors)
    row = int(np.searchsorted(line.variable, meeting.crossing))
    has_room = pair[0].rows.start + fewest <= row <= pair[1].rows.stop - fewest
    if meeting.bend < _LIKELY_BEND or row == pair[1].rows.start or not has_room:
        return pair
    moved = _halves(line, pair, row)
    return moved if _cost(moved) < _cost(pair) + _cut_price(line, pair[0]) else pair


def _each_edge(action: Callable[..., list[Segment]], line: Line, segments: list[Segment]) -> list[Segment]:
    done = segments[:1]
    for segment in segments[1:]:
        done[-1:] = action(line, [done[-1], segment])
    return done


def cut_up(line: Line, edges: np.ndarray) -> list[Segment]:
    """Greedily, from the edges found before."""
    bounds, fewest = [-np.inf], 2 + 2 * len(line.factors)
    for edge in edges.tolist():
        below, above = np.diff(np.searchsorted(line.variable, [bounds[-1], edge, np.inf]))
        bounds += [edge] if min(below, above) >= fewest else []
    pairs = zip(bounds, [*bounds[1:], np.inf], strict=True)
    segments, settled = _each_edge(_reviewed, line, [best_segment(line, *pair) for pair in pairs]), set()
    for _ in range(6):
        grown: list[Segment] = []
        for number, segment in enumerate(segments):
            full = len(grown) + len(segments) - number >= MOST_PIECES
            grown += [segment] if full or segment[:2] in settled else _split(line, segment)
            settled.add(segment[:2])
        if len(grown) == len(segments):
            break
        segments = _each_edge(_reviewed, line, grown) if len(grown) > 2 else grown
    return _each_edge(_at_crossing, line, segments)
