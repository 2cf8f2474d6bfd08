"""Telling the user about points at which the model failed.

A point's *address* is its *stream* (a net, or a list of points) and its index there. A *hole* is a cell of a curve
or field without a value. Holes that all runs share are a *mask*, and any other one fails its run.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from ..._errors import ModelError
from ..._models.model import NOT_FINITE
from ..._problem.inputs import Inputs
from ..._store.raw_results import Address
from ..._store.reasons import Failure
from ..._store.run import RunStore
from ..progress import failure_lines
from .survey import Gaps

_LISTED = 5  # failures that an error message lists
_NAMED = 64  # failures that are recorded with their inputs in words
_KEPT_COORDINATES = 1 << 22  # points times inputs, which bounds the memory of `ModelError.points`


def _failed_points(store: RunStore, inputs: Inputs, failed: dict[int, np.ndarray]) -> np.ndarray:
    """Return the ``(points, inputs)`` failed points, or as many as there is room for. `failed` is by stream."""
    room = _KEPT_COORDINATES // inputs.dim
    parts = [np.empty((0, inputs.dim))]
    for stream, numbers in failed.items():
        parts.append(store.points(inputs, stream, numbers[:room]))
        room -= len(parts[-1])
    return np.vstack(parts)


def named_failures(
    store: RunStore, inputs: Inputs, reasons: Mapping[Address, str], most: int = _NAMED
) -> list[Failure]:
    """Return a `Failure` for each address in `reasons`. The first `most` also get their inputs in words."""
    named = list(itertools.islice(reasons, max(0, most)))
    points = (store.points(inputs, stream, np.array([number]))[0] for stream, number in named)
    places = dict(zip(named, map(inputs.point_in_words, points), strict=True))
    return [Failure(*address, reason, places.get(address, "")) for address, reason in reasons.items()]


def failures_by_holes(store: RunStore, inputs: Inputs, gaps: Gaps) -> list[Failure]:
    """Return the failures of runs that lack cells which other runs fill.

    A sampling task cannot record these, since it cannot tell them from runs under a mask.
    """
    numbers = [] if gaps.holes is None else np.flatnonzero(gaps.holes > gaps.masked).tolist()
    reason = f"{NOT_FINITE} in cells that another run fills"
    return named_failures(store, inputs, {(gaps.stream, number): reason for number in numbers})


def failure_error(
    store: RunStore, inputs: Inputs, failed: dict[int, np.ndarray], reasons: list[Failure], summary: str, cause: str
) -> ModelError:
    """Return the error for the `failed` points, which come by stream. `summary` and `cause` make its headline."""
    points = _failed_points(store, inputs, failed)
    count = sum(len(numbers) for numbers in failed.values())
    failed_sets = {stream: set(numbers.tolist()) for stream, numbers in failed.items()}
    named = [
        (failure.where, failure.reason) for failure in reasons if failure.number in failed_sets.get(failure.stream, ())
    ]
    headline = (cause or NOT_FINITE).partition("\n")[0]
    lines = [f"The model failed at {count:,} {summary}: {headline}"]
    lines += failure_lines(named + [("", "")] * (count - len(named)), _LISTED)
    if store.location.temporary:
        lines.append("Mend the model. With a store, good values are kept and only the failed points are retried.")
    else:
        lines.append(
            f"Every good value is kept in {store.location}. Mend the model and run again to retry these points."
        )
    lines.append("Adaptive(budget, allow_failures=...) can fit around a share of failures.")
    error = ModelError("\n".join(lines))
    error.points = inputs.shown_points(points)
    return error
