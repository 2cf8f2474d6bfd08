"""One run's result as it came, its row in a layout of outputs, and the layout that most results agree on."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .curve import Curve, OddResultError, rising
from .outputs import Axis, Outputs, OwnAxis, Shape

SAME_END = 1e-5  # of the axis; files round, and sums of steps drift
_SUMMARY_CELLS = 16


def is_curve(shape: Shape) -> bool:
    return len(shape) == 1 and shape[0].labels is not None and shape[0].labels.dtype.kind in "iuf"


def _steps(outputs: Outputs, name: str) -> np.ndarray:
    return np.asarray(outputs.arrays[name][0].labels, float)


class Result(NamedTuple):
    outputs: Outputs  # its ``curves`` are those that came as a `Curve`
    values: np.ndarray  # (cells,)

    def part(self, name: str) -> np.ndarray:
        return self.values[self.outputs.cells[name]]

    def curve(self, name: str) -> Curve:
        return rising(Curve(_steps(self.outputs, name), self.part(name)), name)


def _reaches(steps: np.ndarray, end: Any, sign: int) -> bool:
    """Any end that is a number, going up or down. More than one step beyond would rather be an axis in another unit."""
    if not isinstance(end, float):
        return True
    beyond, slack = sign * (steps - end), SAME_END * np.ptp(steps)
    return bool(beyond.max() >= -slack and len(np.unique(beyond[beyond > slack])) <= 1)


def _covers(steps: np.ndarray, span: OwnAxis) -> bool:
    return _reaches(steps, span.start, -1) and _reaches(steps, span.end, 1)


def _summary(result: Result, name: str, span: OwnAxis) -> np.ndarray:
    """What stands for a curve in a row: its ends, and some values between. That is enough to recognise the model."""
    if not is_curve(result.outputs.arrays.get(name, ())):
        raise OddResultError(f"it returned {result.outputs.only(name).in_words()} without an axis, unlike other runs")
    axis, values = result.curve(name)
    if not np.isfinite(values).all():
        raise OddResultError(f"{name} is NaN or infinite at {span.axis} = {axis[np.argmin(np.isfinite(values))]:.6g}")
    _require_span(result, name, span)
    # Not at round shares, where a jump is likely and round-off would choose its side.
    at = axis[0] + np.ptp(axis) * (np.arange(_SUMMARY_CELLS - 2) + 0.618034) / (_SUMMARY_CELLS - 2)
    return np.concatenate([axis[[0, -1]], np.interp(at, axis, values)])


def _require_span(result: Result, name: str, span: OwnAxis) -> None:
    if not _covers(steps := _steps(result.outputs, name), span):
        usual = " ".join(
            f"{word} {end:.6g}" for word, end in zip(("from", "to"), span[1:], strict=True) if end is not None
        )
        raise OddResultError(
            f"{name} runs from {span.axis} = {steps.min():.6g} to {steps.max():.6g}, and that of most runs {usual}. If "
            "that is right, give it as a distnet.Curve, or set a Command's axis"
        )


def _cells(result: Result, name: str, layout: Outputs) -> np.ndarray:
    part, own, wanted = result.part(name), result.outputs.only(name), layout.only(name)
    if not np.isfinite(part).any():
        return np.full(wanted.width, np.nan)
    if name in layout.curves:
        return _summary(result, name, layout.curves[name])
    if not (difference := wanted.difference(own)):
        return part
    if is_curve(own.arrays.get(name, ())) and is_curve(shape := wanted.arrays.get(name, ())):
        steps, usual = _steps(own, name), _steps(wanted, name)
        _require_span(result, name, OwnAxis(shape[0].name or "its axis", float(usual.min()), float(usual.max())))
        order = np.argsort(steps)[np.argsort(np.argsort(usual))] if len(steps) == len(usual) else None
        if order is not None and shape[0].has_labels_of(Axis(len(steps), labels=steps[order])):
            return part[order]
    raise OddResultError(f"it returned {difference}")


def row_in(layout: Outputs, result: Result) -> np.ndarray:
    """Raises `OddResultError` if it has no place there."""
    if set(result.outputs.names) != set(layout.names):
        raise OddResultError(f"it returned {layout.difference(result.outputs)}")
    return np.concatenate([_cells(result, name, layout) for name in layout.names])


def rows_in(layout: Outputs, results: Sequence[Result | None]) -> tuple[np.ndarray, dict[int, str]]:
    """With NaN for a run without a result or with an odd one; and by place, what is odd."""
    rows, reasons = np.full((len(results), layout.width), np.nan), {}
    for place, result in enumerate(results):
        try:
            rows[place] = np.nan if result is None else row_in(layout, result)
        except OddResultError as error:
            reasons[place] = str(error)
    return rows, reasons


Votes = Sequence[tuple[Outputs, int]]


def _largest(votes: Votes, keys: Iterable[Any]) -> Votes:
    """The votes that share the most common key. A tie goes to the first."""
    groups = defaultdict(list)
    for vote, key in zip(votes, keys, strict=True):
        groups[key].append(vote)
    return max(groups.values(), key=_count)


def _count(votes: Votes) -> int:
    return sum(count for _, count in votes)


def _labels(shape: Shape) -> tuple[bytes, ...]:
    return tuple(b"" if axis.labels is None else axis.labels.tobytes() for axis in shape)


def _is_within(steps: np.ndarray, grid: np.ndarray) -> bool:
    """Each step is one of the rising grid's, to a hundredth of the spacing."""
    places = np.interp(steps, grid, np.arange(len(grid)), left=-0.5, right=-0.5)
    ends = np.abs(steps - grid[0]) <= (grid[1] - grid[0]) / 100, np.abs(steps - grid[-1]) <= (grid[-1] - grid[-2]) / 100
    return bool(np.all((np.abs(places - np.round(places)) <= 0.01) | ends[0] | ends[1]))


def _usual_ends(votes: Votes, name: str) -> list[float | None]:
    """Where more than half of the runs start, and where they end. Such a place is also the median."""
    steps, counts = [_steps(outputs, name) for outputs, _ in votes], [count for _, count in votes]
    ends = np.array([(own.min(), own.max()) for own in steps])
    usual = np.array([np.quantile(each, 0.5, weights=counts, method="inverted_cdf") for each in ends.T])
    shares = np.average(np.abs(ends - usual) <= SAME_END * np.ptp(usual), axis=0, weights=counts)
    return [float(end) if share > 0.5 and np.ptp(usual) else None for end, share in zip(usual, shares, strict=True)]


def _form(votes: Votes, name: str) -> Shape | OwnAxis:
    """Steps are the runs' own if the user says so, or if they differ by more than some missing ones."""
    usual = _largest(votes, (_labels(outputs.arrays.get(name, ())) for outputs, _ in votes))
    shape = usual[0][0].arrays.get(name, ())
    if not is_curve(shape):
        return shape
    axis = shape[0].name or "axis"
    if stated := Counter(outputs.curves[name].axis for outputs, _ in votes if name in outputs.curves):
        return OwnAxis(stated.most_common(1)[0][0])
    if all(shape[0].has_labels_of(outputs.arrays[name][0]) for outputs, _ in votes):
        return shape
    span = OwnAxis(axis, *_usual_ends(votes, name))
    if None in span or not (whole := [vote for vote in votes if _covers(_steps(vote[0], name), span)]):
        return span
    shape = _largest(whole, (_labels(outputs.arrays[name]) for outputs, _ in whole))[0][0].arrays[name]
    grid = np.unique(np.asarray(shape[0].labels, float))
    alike = [vote for vote in whole if shape[0].has_labels_of(vote[0].arrays[name][0])]
    if 2 * _count(alike) > _count(votes) and all(_is_within(_steps(outputs, name), grid) for outputs, _ in whole):
        return shape
    return span


def majority(votes: Votes) -> Outputs:
    """The layout for results that have these outputs, so many times each."""

    def kind(outputs: Outputs) -> frozenset[Any]:
        return frozenset(
            (name, is_curve(outputs.arrays.get(name, ())) or outputs.sizes(name)) for name in outputs.names
        )

    if len(votes) == 1 and not votes[0][0].curves:
        return votes[0][0]
    votes = _largest(votes, (kind(outputs) for outputs, _ in votes))
    forms: Mapping[str, Shape | OwnAxis] = {name: _form(votes, name) for name in votes[0][0].names}
    curves = {name: form for name, form in forms.items() if isinstance(form, OwnAxis)}
    arrays = {
        name: (Axis(_SUMMARY_CELLS),) if isinstance(form, OwnAxis) else form for name, form in forms.items() if form
    }
    return Outputs(list(forms), arrays, curves=curves)


def votes_of(results: Iterable[Result | None]) -> list[tuple[Outputs, int]]:
    """A run that lacks an output says nothing of that output's shape."""
    whole = (each for each in results if each and all(np.isfinite(each.part(n)).any() for n in each.outputs.names))
    return [(each.outputs, 1) for each in whole]
