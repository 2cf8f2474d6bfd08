"""What lies between two fitted segments, and exactly where.

An edge is a *jump* if the values on its two sides differ, a *kink* if only the slopes do, and otherwise a *seam*,
which
merely joins two pieces of a smooth function.

A *segment* is a polynomial fit on one piece of an input's range, for each *direction* ``r`` of the regression
``sum_r g_r(input) * factor_r``. An edge's *break* is the record of its kind and size. The *gap* is the range between
the two points nearest to it. The thresholds were chosen by trial.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._series.pieces import JUMP, KINK, SEAM, Pieces
from .segment import Line, Segment

_CLEAR = 10.0  # standard errors, from which a difference counts; many, since the edge was placed to suit the data
_NEIGHBOURS = 24  # points on each side, whose residuals give the noise at an edge
_LONG = 4  # degrees, from which a polynomial is taken for a truncated series
_POINTS_EACH = 5  # effective points for each coefficient, with which a fit can be trusted at its ends
_LEEWAY = 3  # points by which a crossing may lie outside the gap
_TINY = 1e-300  # keeps a divisor above 0


class BreakRow(NamedTuple):
    """One row of `Pieces.breaks`."""

    kind: int  # SEAM, KINK or JUMP
    point_below: float  # the variable of the nearest point on that side
    point_above: float
    probability: float  # between those two
    size: float  # as far as the points bear it out, over the series' standard deviation


# Columns of `Pieces.breaks`.
KIND = BreakRow._fields.index("kind")
SIZE = BreakRow._fields.index("size")


class Meeting(NamedTuple):
    """Two neighbouring segments, compared at the middle of the gap between their points."""

    gap: np.ndarray  # (2,): the variable at the lower one's last point and the upper one's first
    values: np.ndarray  # (directions,): the upper one's minus the lower one's
    slopes: np.ndarray  # the same for the derivatives
    value_errors: np.ndarray  # the standard errors of those differences
    slope_errors: np.ndarray

    @property
    def crossing(self) -> float:
        """The variable at which the two sides' tangents come closest, by least squares over the directions."""
        return float(self.gap.mean() - self.values @ self.slopes / (self.slopes @ self.slopes + _TINY))

    @property
    def bend(self) -> float:
        """The largest change of slope, in standard errors."""
        return float(np.max(np.abs(self.slopes) / self.slope_errors))


def _narrower_width(line: Line, below: Segment, above: Segment) -> float:
    """Return the smaller of the ranges that the points of two segments cover."""
    return min(np.ptp(line.variable[below.rows]), np.ptp(line.variable[above.rows]))


def meeting_of(line: Line, below: Segment, above: Segment) -> Meeting:
    """Compare the values and slopes of two neighbours. Slopes come from central differences."""
    gap = line.variable[above.rows.start - 1 : above.rows.start + 1]
    step = 1e-4 * _narrower_width(line, below, above) + 1e-100
    directions = np.arange(len(line.factors))
    # Row 0 is for the values, and row 1 for the slopes.
    differences = np.zeros((2, len(directions)))
    variances = np.zeros_like(differences)
    squared_truncations = np.zeros_like(differences)
    for sign, segment in ((-1, below), (1, above)):
        table = segment.span.table(gap.mean() + step * np.array([-1.0, 0, 1]))
        functionals = [table[:, 1], (table[:, 2] - table[:, 0]) / (2 * step)]
        for order, functional in enumerate(functionals):
            differences[order] += sign * segment.coefficients @ functional
            variances[order] += segment.variances(functional)
            # A long series is cut off, and then errs at its end by a part of its last term, which is no kink.
            last_terms = segment.coefficients[directions, segment.degrees] * functional[segment.degrees]
            squared_truncations[order] += (last_terms * (segment.degrees >= _LONG) / 3) ** 2
    nearby_residuals = np.append(below.residual[-_NEIGHBOURS:], above.residual[:_NEIGHBOURS])
    noises = np.maximum(line.noises(slice(below.rows.start, above.rows.stop)), np.mean(nearby_residuals**2))
    errors = np.sqrt(variances * noises + squared_truncations) + _TINY
    return Meeting(gap, differences[0], differences[1], errors[0], errors[1])


def _is_pinned(line: Line, segment: Segment) -> np.ndarray:
    """Tell for each direction whether its effective sample size far exceeds its number of coefficients.

    That size is ``sum(w)^2 / sum(w^2)``, with the squared factor as ``w``. A peaked factor leaves it small.
    """
    squares = line.factors[:, segment.rows] ** 2
    return np.asarray(squares.sum(axis=1) ** 2 > _POINTS_EACH * (segment.degrees + 1) * np.sum(squares**2, axis=1))


def _examine(line: Line, below: Segment, above: Segment) -> tuple[float, BreakRow]:
    """Locate and classify the edge between two neighbours."""
    meeting = meeting_of(line, below, above)
    gap = meeting.gap
    middle = float(gap.mean())
    row = above.rows.start
    crossing = float(np.clip(meeting.crossing, line.variable[row - _LEEWAY], line.variable[row + _LEEWAY - 1]))
    steps = meeting.values + (crossing - middle) * meeting.slopes  # what is left of the difference there
    has_step = np.max(np.abs(steps) / meeting.value_errors) > _CLEAR
    # A step that is less than the change of slope makes over the gap cannot be told from a kink.
    if has_step and np.linalg.norm(steps) > np.linalg.norm(meeting.slopes) * np.ptp(gap):
        kind = JUMP
        sizes = steps
        errors = meeting.value_errors
    else:
        kind = KINK if meeting.bend > _CLEAR else SEAM
        width = _narrower_width(line, below, above)
        sizes = meeting.slopes * width
        errors = meeting.slope_errors * width
    is_clear = (np.abs(sizes) > _CLEAR * errors) & _is_pinned(line, below) & _is_pinned(line, above)
    size = float(np.linalg.norm(sizes[is_clear])) / line.deviation
    probability = float(np.diff(line.measure.cdf(gap))[0])
    edge = crossing if kind == KINK else edge_between(middle, gap[0], gap[1])
    return edge, BreakRow(kind, gap[0], gap[1], probability, size)


def edge_between(middle: float, below: float, above: float) -> float:
    """Return an edge that parts two points: their `middle`, unless rounding has put that on the lower one."""
    return middle if middle > below else float(above)


def joined(line: Line, segments: list[Segment]) -> Pieces:
    """Join consecutive segments into one piecewise function for each direction."""
    examined = [_examine(line, below, above) for below, above in pairwise(segments)]
    edges = np.array([edge for edge, _ in examined], float)
    if np.any(np.diff(edges) <= 0):  # two kinks have passed each other
        edges = np.array([segment.low for segment in segments[1:]])
    return Pieces(
        edges,
        np.array([segment.span.anchor for segment in segments]),
        np.array([segment.span.recurrence for segment in segments]),
        np.stack([segment.coefficients for segment in segments], axis=1),
        np.reshape([row for _, row in examined], (-1, len(BreakRow._fields))),
    )
