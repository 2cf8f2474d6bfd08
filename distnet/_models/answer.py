"""From what one call returned to rows of values, such that an odd result fails its own point and no other.

A result is *odd* if it is no set of numbers, or if its outputs differ from those of the other runs. A batch is first
read as a whole, by `returns.Reading`. If that fails, it is split into its points, and each is read alone.

An `Answer` is what one call gave: a row of numbers (*cells*) for each point, in one *layout* of named outputs. A
`Result` is what one point gave, in whatever layout it came. It is passed on *raw* where its row does not hold it
whole: if it is odd, or has a curve on an axis of its own.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._problem.curve import Curve, OddResultError
from .._problem.outputs import Labelled, Outputs
from .._problem.results import Result, majority, rows_in, votes_of
from .returns import Naming, Reading


class Trace(NamedTuple):
    """What a program's run did with its folder. Later runs may show from this that its result was an old file."""

    folder: str = ""  # the folder's key, while it is retained because the run may yet count as failed
    rewritten: frozenset[str] = frozenset()  # the files that the folder started with, and that the run wrote to
    copies_read: frozenset[str] = frozenset()  # those that it left alone, and that its result depends on


class Answer(NamedTuple):
    """The results of one call. The keys of its dicts are the points' positions in the call."""

    outputs: Outputs
    values: np.ndarray  # (points, cells)
    raw: dict[int, Result]  # the results that their rows do not hold whole
    reasons: dict[int, str]  # why the odd results are of no use
    trace: Trace = Trace()


def answer_of(results: Sequence[Result | str], layout: Outputs | None) -> Answer:
    """Put single points' results into rows with the outputs of `layout`, or else with those of the majority.

    A text in place of a result is the reason for which that point has none.
    """
    failures = {position: result for position, result in enumerate(results) if isinstance(result, str)}
    usable = [None if isinstance(result, str) else result for result in results]
    if layout is None:
        votes = votes_of(usable)
        if not votes:
            raise OddResultError(next(iter(failures.values()), "it returned NaN or infinity"))
        layout = majority(votes)
    values, misfits = rows_in(layout, usable)
    raw = {
        position: result
        for position, result in enumerate(usable)
        if result is not None and (layout.curves or position in misfits)
    }
    return Answer(layout, values, raw, misfits | failures)


def _has_rows(values: Any) -> bool:
    """Tell whether the first entry of a sequence is itself a sequence."""
    with contextlib.suppress(TypeError, LookupError, StopIteration):
        return np.ndim(next(iter(values))) > 0
    return False


def _curves_by_point(batch: Curve, count: int) -> list[Any] | None:
    """Split a `Curve` with a row of values for each point. Its axis is shared, or has a row for each point too."""
    if not _has_rows(batch.values):
        return [batch] if count == 1 else None
    axes = batch.axis if _has_rows(batch.axis) else [batch.axis] * count
    if len(axes) == len(batch.values) == count:
        return list(map(Curve, axes, batch.values))
    return None


def by_point(returned: Any, count: int) -> list[Any] | None:
    """Split a batch's result into what a model of one point would have returned. None means that it cannot be."""
    if isinstance(returned, Curve):
        return _curves_by_point(returned, count)
    if isinstance(returned, Labelled):
        return None
    named = returned._asdict() if hasattr(returned, "_asdict") else returned
    if hasattr(named, "columns") or isinstance(named, Mapping):
        columns: list[Any] = [by_point(named[key], count) for key in named]
        if None in columns:
            return None
        return [dict(zip(named, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(returned, tuple) and len(returned) != count:  # an entry for each output
        columns = [by_point(output, count) for output in returned]
        return None if None in columns else list(zip(*columns, strict=True))
    is_sequence = isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) > 0
    return list(returned) if is_sequence and len(returned) == count else None


def holds_curves(returned: Any) -> bool:
    """Tell whether there is a `Curve` anywhere in a result."""
    if isinstance(returned, Curve):
        return True
    if hasattr(returned, "columns") or isinstance(returned, Mapping):
        return any(holds_curves(returned[key]) for key in returned)
    if isinstance(returned, list | tuple) or (getattr(returned, "dtype", None) == np.object_ and returned.ndim == 1):
        return any(holds_curves(entry) for entry in returned if type(entry) is not float)
    return False


def result_of(returned: Any, naming: Naming, known: Outputs | None) -> Result | str:
    """Read what one point returned, or return the reason for which it is no result."""
    try:
        if returned is None:
            raise OddResultError("it returned None")
        outputs, values = _read(returned, count=1, vectorized=False, naming=naming, known=known)
    except OddResultError as error:
        return str(error)
    return Result(outputs, values[0])


def _agrees(outputs: Outputs, known: Outputs) -> bool:
    return outputs is known or not known.difference(outputs)


def _read(
    returned: Any, count: int, vectorized: bool, naming: Naming, known: Outputs | None
) -> tuple[Outputs, np.ndarray]:
    """Return the outputs and their ``(points, cells)`` values.

    What differs from the `known` outputs is read as if it came first, since the known ones may be the odd ones.
    """
    if known:
        with contextlib.suppress(OddResultError):
            outputs, values = Reading(count, vectorized, naming, known).read(returned)
            if _agrees(outputs, known):
                return outputs, values
    return Reading(count, vectorized, naming, known=None, first=not known).read(returned)


def read_answer(returned: Any, count: int, vectorized: bool, naming: Naming, known: Outputs | None) -> Answer:
    """Read what a call of `count` points returned. Raises `OddResultError` if the call as a whole is of no use.

    Without `known` outputs, the call has one point, and its result is also given raw.
    """
    results: list[Result | str]
    try:
        if vectorized and holds_curves(returned):  # these are always read point by point, below
            raise OddResultError("it returned curves, but not one for each point. Give a list, or set vectorized=False")
        outputs, values = _read(returned, count, vectorized, naming, known)
        if known and not known.curves and _agrees(outputs, known):
            return Answer(known, values, raw={}, reasons={})
        results = [Result(outputs, row) for row in values]
    except OddResultError:
        entries = by_point(returned, count) if vectorized else None
        if not entries:
            raise
        results = [result_of(entry, naming, known) for entry in entries]

    usable = [result for result in results if isinstance(result, Result)]
    if not usable and (count == 1 or not known):
        raise OddResultError(results[0])
    if known:
        return answer_of(results, known)
    answer = answer_of(results, majority([(usable[0].outputs, 1)]))
    if 0 in answer.reasons:
        raise OddResultError(answer.reasons[0])
    return answer._replace(raw={0: usable[0]})
