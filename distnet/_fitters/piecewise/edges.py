"""What lies between two pieces: a jump, a kink or a mere seam, and where."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._series.pieces import JUMP, KINK, SEAM, Pieces
from .segment import Line, Segment

_CLEAR = 10.0  # standard errors
_NEIGHBOURS, _LONG = 24, 4  # points, and degrees
_POINTS_EACH = 5
_LEEWAY = 3  # points by which a crossing may lie outside the gap


class Meeting(NamedTuple):
    """Two neighbours at the middle of the gap between their points. Each array has a number for each direction."""

    gap: np.ndarray
    values: np.ndarray  # the upper one's minus the lower one's
    slopes: np.ndarray
    value_errors: np.ndarray
    slope_errors: np.ndarray

    @property
    def crossing(self) -> float:
        return float(self.gap.mean() - self.values @ self.slopes / (self.slopes @ self.slopes + 1e-300))

    @property
    def bend(self) -> float:
        """In standard errors."""
        return float(np.max(np.abs(self.slopes) / self.slope_errors))


def meeting_of(line: Line, below: Segment, above: Segment) -> Meeting:
    gap = line.variable[above.rows.start - 1 : above.rows.start + 1]
    step = 1e-4 * min(np.ptp(line.variable[each.rows]) for each in (below, above)) + 1e-100
    differences, variances, cut_off = np.zeros((3, 2, len(line.factors)))
    for sign, segment in ((-1, below), (1, above)):
        table = segment.span.table(gap.mean() + step * np.array([-1.0, 0, 1]))
        for order, functional in enumerate([table[:, 1], (table[:, 2] - table[:, 0]) / (2 * step)]):
            differences[order] += sign * segment.coefficients @ functional
            variances[order] += segment.variances(functional)
            # A long series is cut off, and then errs at its end by a part of its last term, which is no kink.
            last = segment.coefficients[np.arange(len(line.factors)), segment.degrees] * functional[segment.degrees]
            cut_off[order] += (last * (segment.degrees >= _LONG) / 3) ** 2
    near = np.append(below.residual[-_NEIGHBOURS:], above.residual[:_NEIGHBOURS])
    noises = np.maximum(line.noises(slice(below.rows.start, above.rows.stop)), np.mean(near**2))
    return Meeting(gap, *differences, *(np.sqrt(variances * noises + cut_off) + 1e-300))


def _is_pinned(line: Line, segment: Segment) -> np.ndarray:
    """For each direction, whether far more points count than it has coefficients. A peaked factor leaves few."""
    squares = line.factors[:, segment.rows] ** 2
    return np.asarray(squares.sum(axis=1) ** 2 > _POINTS_EACH * (segment.degrees + 1) * np.sum(squares**2, axis=1))


def _examine(line: Line, below: Segment, above: Segment) -> tuple[float, list[float]]:
    """The edge, and its row of `Pieces.breaks`."""
    meeting, row = meeting_of(line, below, above), above.rows.start
    gap, middle = meeting.gap, float(meeting.gap.mean())
    nearest = float(np.clip(meeting.crossing, line.variable[row - _LEEWAY], line.variable[row + _LEEWAY - 1]))
    left = meeting.values + (nearest - middle) * meeting.slopes
    # A step that is less than the change of slope makes over the gap cannot be told from a kink.
    steps = np.max(np.abs(left) / meeting.value_errors) > _CLEAR
    jumps = steps and np.linalg.norm(left) > np.linalg.norm(meeting.slopes) * np.ptp(gap)
    kind = JUMP if jumps else KINK if meeting.bend > _CLEAR else SEAM
    edge = nearest if kind == KINK else middle if middle > gap[0] else gap[1]
    width = min(np.ptp(line.variable[each.rows]) for each in (below, above))
    sizes, errors = (left, meeting.value_errors) if jumps else (meeting.slopes * width, meeting.slope_errors * width)
    clear = (np.abs(sizes) > _CLEAR * errors) & _is_pinned(line, below) & _is_pinned(line, above)
    firm = float(np.linalg.norm(sizes[clear])) / line.spread
    return edge, [kind, *gap, float(np.diff(line.measure.chance_below(gap))[0]), firm]


def joined(line: Line, segments: list[Segment]) -> Pieces:
    """One function for each direction."""
    found = [_examine(line, *pair) for pair in pairwise(segments)]
    edges = np.array([edge for edge, _ in found], float)
    if np.any(np.diff(edges) <= 0):  # two kinks have passed each other
        edges = np.array([each.low for each in segments[1:]])
    return Pieces(
        edges,
        np.array([each.span.anchor for each in segments]),
        np.array([each.span.recurrence for each in segments]),
        np.stack([each.coefficients for each in segments], axis=1),
        np.reshape([row for _, row in found], (-1, 5)),
    )
