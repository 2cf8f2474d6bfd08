"""From what one call returned to rows of values. An odd result fails its own point and no other."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._problem.curve import Curve, OddResultError
from .._problem.outputs import Labelled, Outputs
from .._problem.results import Result, majority, rows_in, votes_of
from .returns import Naming, Reading


class Trace(NamedTuple):
    """Of a program's run, for what later runs may tell of it."""

    folder: str = ""  # while it may yet turn out to have failed, or not to have
    rewritten: frozenset[str] = frozenset()  # of the files that the folder started with
    copies_read: frozenset[str] = frozenset()  # of the others, those that served the result


class Answer(NamedTuple):
    outputs: Outputs
    values: np.ndarray  # (points, cells)
    raw: dict[int, Result]  # by place, the results that their rows do not hold whole
    reasons: dict[int, str]  # by place, for odd results
    trace: Trace = Trace()


def answer_of(results: Sequence[Result | str], layout: Outputs | None) -> Answer:
    """A text is the reason for which a point has no result. Without a ``layout``, the majority's serves."""
    read = [None if isinstance(each, str) else each for each in results]
    if layout is None and not (votes := votes_of(read)):
        raise OddResultError(next((each for each in results if isinstance(each, str)), "it returned NaN or infinity"))
    layout = layout or majority(votes)
    values, reasons = rows_in(layout, read)
    raw = {n: each for n, each in enumerate(results) if isinstance(each, Result) and (layout.curves or n in reasons)}
    return Answer(layout, values, raw, reasons | {n: each for n, each in enumerate(results) if isinstance(each, str)})


def _has_rows(values: Any) -> bool:
    with contextlib.suppress(TypeError, LookupError, StopIteration):
        return np.ndim(next(iter(values))) > 0
    return False


def by_point(returned: Any, count: int) -> list[Any] | None:
    """What a model of one point would have returned for each. None if there is no telling."""
    if isinstance(returned, Curve):
        if not _has_rows(returned.values):
            return [returned] if count == 1 else None
        axes = returned.axis if _has_rows(returned.axis) else [returned.axis] * count
        return [*map(Curve, axes, returned.values)] if len(axes) == len(returned.values) == count else None
    if isinstance(returned, Labelled):
        return None
    named = returned._asdict() if hasattr(returned, "_asdict") else returned
    if hasattr(named, "columns") or isinstance(named, Mapping):
        columns: list[Any] = [by_point(named[key], count) for key in named]
        return None if None in columns else [dict(zip(named, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(returned, tuple) and len(returned) != count:
        columns = [by_point(part, count) for part in returned]
        return None if None in columns else list(zip(*columns, strict=True))
    sized = isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) > 0
    return list(returned) if sized and len(returned) == count else None


def holds_curves(returned: Any) -> bool:
    if isinstance(returned, Curve):
        return True
    if hasattr(returned, "columns") or isinstance(returned, Mapping):
        return any(holds_curves(returned[key]) for key in returned)
    if isinstance(returned, list | tuple) or (getattr(returned, "dtype", None) == np.object_ and returned.ndim == 1):
        return any(holds_curves(each) for each in returned if type(each) is not float)
    return False


def result_of(returned: Any, naming: Naming, known: Outputs | None) -> Result | str:
    """Of one point; or why it is none."""
    try:
        if returned is None:
            raise OddResultError("it returned None")
        outputs, values = _read(returned, 1, False, naming, known)
    except OddResultError as error:
        return str(error)
    return Result(outputs, values[0])


def _read(
    returned: Any, count: int, vectorized: bool, naming: Naming, known: Outputs | None
) -> tuple[Outputs, np.ndarray]:
    """What differs from the ``known`` outputs is read as if it came first, since it may be those that are odd."""
    with contextlib.suppress(OddResultError):
        if known:
            found = Reading(count, vectorized, naming, known).read(returned)
            if found[0] is known or not known.difference(found[0]):
                return found
    return Reading(count, vectorized, naming, None, first=not known).read(returned)


def read_answer(returned: Any, count: int, vectorized: bool, naming: Naming, known: Outputs | None) -> Answer:
    """Raises `OddResultError` if no point has a result. Without ``known`` outputs, every result is also given raw."""
    results: list[Result | str]
    try:
        if vectorized and holds_curves(returned):
            raise OddResultError("it returned curves, but not one for each point. Give a list, or set vectorized=False")
        outputs, values = _read(returned, count, vectorized, naming, known)
        if known and not known.curves and (outputs is known or not known.difference(outputs)):
            return Answer(known, values, {}, {})
        results = [Result(outputs, row) for row in values]
    except OddResultError:
        if not (entries := by_point(returned, count) if vectorized else None):
            raise
        results = [result_of(each, naming, known) for each in entries]
    if not (read := [each for each in results if isinstance(each, Result)]) and (count == 1 or not known):
        raise OddResultError(results[0])
    answer = answer_of(results, known or majority([(read[0].outputs, 1)]))
    if known is None and 0 in answer.reasons:
        raise OddResultError(answer.reasons[0])
    return answer if known else answer._replace(raw={0: read[0]})
