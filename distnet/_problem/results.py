"""Turning the results of runs, which may differ in shape, into rows of one layout.

A *layout* (`Outputs`) is the names and shapes of the outputs, and a *cell* is one number in a row. Each run casts a
*vote* for its own layout, and `majority` gives the one that most agree on. `rows_in` then puts each result into it,
or says why it is *odd* and has no place there.

A curve's *steps* are the positions at which it was sampled. If those differ from run to run, the curve is kept
elsewhere, and its row holds only a *summary*: the two ends of its axis, and 14 values between them. Its *span* is
the ends that most runs share.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .curve import Curve, OddResultError, rising
from .outputs import Axis, Outputs, OwnAxis, Shape

# Ends of curves that differ by this share of the axis are the same, since files round and sums of steps drift.
SAME_END = 1e-5
# The cells that stand for a curve in a row: the two ends of its axis, and then values between them.
_SUMMARY_CELLS = 16
# Where a summary samples each of its intervals. It is no round share, where a jump is likely and round-off would
# choose its side.
_SUMMARY_OFFSET = 0.618034


def is_curve(shape: Shape) -> bool:
    """Tell whether an array has a single axis, which is labelled with numbers."""
    return len(shape) == 1 and shape[0].labels is not None and shape[0].labels.dtype.kind in "iuf"


def _steps(outputs: Outputs, name: str) -> np.ndarray:
    """Return the positions of a curve's values along its axis."""
    return np.asarray(outputs.arrays[name][0].labels, float)


class Result(NamedTuple):
    """What one run returned, in a layout of its own."""

    outputs: Outputs  # its ``curves`` are those that came as a `Curve`
    values: np.ndarray  # (cells,)

    def part(self, name: str) -> np.ndarray:
        """Return the cells of one output."""
        return self.values[self.outputs.cells[name]]

    def curve(self, name: str) -> Curve:
        """Return one output as a curve on a rising axis."""
        return rising(Curve(_steps(self.outputs, name), self.part(name)), name)


def _reaches(steps: np.ndarray, end: float | str | None, sign: int) -> bool:
    """Tell whether the steps reach a lower (`sign` -1) or an upper (+1) end. One that is no number is always reached.

    One step may overshoot. More would rather mean an axis in another unit.
    """
    if not isinstance(end, float):
        return True
    overshoots = sign * (steps - end)
    slack = SAME_END * np.ptp(steps)
    return bool(overshoots.max() >= -slack and len(np.unique(overshoots[overshoots > slack])) <= 1)


def _covers(steps: np.ndarray, span: OwnAxis) -> bool:
    """Tell whether the steps reach both ends of a span."""
    return _reaches(steps, span.start, sign=-1) and _reaches(steps, span.end, sign=1)


def _summary(result: Result, name: str, span: OwnAxis) -> np.ndarray:
    """Return the cells that stand for a curve in a row. They are enough to recognise the model."""
    if not is_curve(result.outputs.arrays.get(name, ())):
        raise OddResultError(f"it returned {result.outputs.only(name).in_words()} without an axis, unlike other runs")
    axis, values = result.curve(name)
    if not np.isfinite(values).all():
        raise OddResultError(f"{name} is NaN or infinite at {span.axis} = {axis[np.argmin(np.isfinite(values))]:.6g}")
    _require_span(result, name, span)
    count = _SUMMARY_CELLS - 2
    positions = axis[0] + np.ptp(axis) * (np.arange(count) + _SUMMARY_OFFSET) / count
    return np.concatenate([axis[[0, -1]], np.interp(positions, axis, values)])


def _require_span(result: Result, name: str, span: OwnAxis) -> None:
    """Raise `OddResultError` unless a curve starts and ends where those of most runs do."""
    steps = _steps(result.outputs, name)
    if _covers(steps, span):
        return
    ends = {"from": span.start, "to": span.end}
    usual = " ".join(f"{word} {end:.6g}" for word, end in ends.items() if end is not None)
    raise OddResultError(
        f"{name} runs from {span.axis} = {steps.min():.6g} to {steps.max():.6g}, and that of most runs {usual}. If "
        "that is right, give it as a distnet.Curve, or set a Command's axis"
    )


def _cells(result: Result, name: str, layout: Outputs) -> np.ndarray:
    """Return the cells that one output of a result has in a layout."""
    values = result.part(name)
    returned = result.outputs.only(name)
    expected = layout.only(name)
    if not np.isfinite(values).any():
        return np.full(expected.width, np.nan)
    if name in layout.curves:
        return _summary(result, name, layout.curves[name])
    difference = expected.difference(returned)
    if not difference:
        return values

    # A curve may still have the expected steps, in another order.
    if is_curve(returned.arrays.get(name, ())) and is_curve(expected.arrays.get(name, ())):
        [axis] = expected.arrays[name]
        steps = _steps(returned, name)
        grid = _steps(expected, name)
        _require_span(result, name, OwnAxis(axis.name or "its axis", float(grid.min()), float(grid.max())))
        if len(steps) == len(grid):
            grid_ranks = np.argsort(np.argsort(grid))
            order = np.argsort(steps)[grid_ranks]
            if axis.has_labels_of(Axis(len(steps), labels=steps[order])):
                return values[order]
    raise OddResultError(f"it returned {difference}")


def row_in(layout: Outputs, result: Result) -> np.ndarray:
    """Return a result's ``(cells,)`` row in a layout, or raise `OddResultError` if it has no place there."""
    if set(result.outputs.names) != set(layout.names):
        raise OddResultError(f"it returned {layout.difference(result.outputs)}")
    return np.concatenate([_cells(result, name, layout) for name in layout.names])


def rows_in(layout: Outputs, results: Sequence[Result | None]) -> tuple[np.ndarray, dict[int, str]]:
    """Return the ``(runs, cells)`` rows of some results, and the reason for each odd one by its position.

    The row of a missing or an odd result is NaN.
    """
    rows = np.full((len(results), layout.width), np.nan)
    reasons = {}
    for place, result in enumerate(results):
        try:
            rows[place] = np.nan if result is None else row_in(layout, result)
        except OddResultError as error:
            reasons[place] = str(error)
    return rows, reasons


# Layouts, each with the number of runs that returned it.
Votes = Sequence[tuple[Outputs, int]]


def _largest(votes: Votes, keys: Iterable[Hashable]) -> Votes:
    """Return the votes that share the most common key, given a key for each. A tie goes to the first."""
    groups = defaultdict(list)
    for vote, key in zip(votes, keys, strict=True):
        groups[key].append(vote)
    return max(groups.values(), key=_count)


def _count(votes: Votes) -> int:
    """Return the number of runs behind some votes."""
    return sum(count for _, count in votes)


def _commonest_shape(votes: Votes, name: str) -> Shape:
    """Return the shape of one output whose labels most runs share exactly."""

    def labels_of(outputs: Outputs) -> tuple[bytes, ...]:
        return tuple(b"" if axis.labels is None else axis.labels.tobytes() for axis in outputs.arrays.get(name, ()))

    winner, _ = _largest(votes, (labels_of(outputs) for outputs, _ in votes))[0]
    return winner.arrays.get(name, ())


def _is_within(steps: np.ndarray, grid: np.ndarray) -> bool:
    """Tell whether each step is a point of a rising grid, to a hundredth of the spacing."""
    places = np.interp(steps, grid, np.arange(len(grid)), left=-0.5, right=-0.5)
    is_on_grid = np.abs(places - np.round(places)) <= 0.01
    # A step just outside the grid has no place in it, but may still be one of its ends.
    is_first = np.abs(steps - grid[0]) <= (grid[1] - grid[0]) / 100
    is_last = np.abs(steps - grid[-1]) <= (grid[-1] - grid[-2]) / 100
    return bool(np.all(is_on_grid | is_first | is_last))


def _usual_ends(votes: Votes, name: str) -> list[float | None]:
    """Return where more than half of the runs start a curve, and where they end it, or None for no such place."""
    axes = [_steps(outputs, name) for outputs, _ in votes]
    counts = [count for _, count in votes]
    ends = np.array([(steps.min(), steps.max()) for steps in axes])
    # A place that more than half of the runs share is also their median.
    medians = np.array([np.quantile(column, 0.5, weights=counts, method="inverted_cdf") for column in ends.T])
    length = np.ptp(medians)
    shares = np.average(np.abs(ends - medians) <= SAME_END * length, axis=0, weights=counts)
    return [float(end) if share > 0.5 and length else None for end, share in zip(medians, shares, strict=True)]


def _form(votes: Votes, name: str) -> Shape | OwnAxis:
    """Decide whether an output has one shape in all runs, or is a curve on each run's own axis.

    The axis is the run's own if the user says so, or if the steps differ by more than some missing ones.
    """
    shape = _commonest_shape(votes, name)
    if not is_curve(shape):
        return shape
    stated_axes = Counter(outputs.curves[name].axis for outputs, _ in votes if name in outputs.curves)
    if stated_axes:
        [(axis_name, _)] = stated_axes.most_common(1)
        return OwnAxis(axis_name)
    if all(shape[0].has_labels_of(outputs.arrays[name][0]) for outputs, _ in votes):
        return shape

    span = OwnAxis(shape[0].name or "axis", *_usual_ends(votes, name))
    if span.start is None or span.end is None:
        return span
    complete = [(outputs, count) for outputs, count in votes if _covers(_steps(outputs, name), span)]
    if not complete:
        return span

    # There is one grid if most runs have it, and the other complete runs only lack some of its steps.
    shape = _commonest_shape(complete, name)
    grid = np.unique(np.asarray(shape[0].labels, float))
    runs_on_grid = sum(count for outputs, count in complete if shape[0].has_labels_of(outputs.arrays[name][0]))
    if 2 * runs_on_grid > _count(votes) and all(_is_within(_steps(outputs, name), grid) for outputs, _ in complete):
        return shape
    return span


def _structure(outputs: Outputs) -> Hashable:
    """Return a key that is equal for layouts with the same names and sizes. Curves may differ in length."""
    return frozenset(
        (name, "curve" if is_curve(outputs.arrays.get(name, ())) else outputs.sizes(name)) for name in outputs.names
    )


def majority(votes: Votes) -> Outputs:
    """Return the layout that most runs agree on."""
    if len(votes) == 1:
        [(only_layout, _)] = votes
        if not only_layout.curves:
            return only_layout

    votes = _largest(votes, (_structure(outputs) for outputs, _ in votes))
    first_layout, _ = votes[0]
    arrays: dict[str, Shape] = {}
    curves = {}
    for name in first_layout.names:
        form = _form(votes, name)
        if isinstance(form, OwnAxis):
            curves[name] = form
            arrays[name] = (Axis(_SUMMARY_CELLS),)
        elif form:
            arrays[name] = form
    return Outputs(list(first_layout.names), arrays, curves=curves)


def votes_of(results: Iterable[Result | None]) -> list[tuple[Outputs, int]]:
    """Give one vote to each result that has all its outputs. One that is all NaN says nothing of its shape."""
    return [
        (result.outputs, 1)
        for result in results
        if result is not None and all(np.isfinite(result.part(name)).any() for name in result.outputs.names)
    ]
