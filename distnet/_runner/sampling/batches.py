"""A check that a point's value does not depend on the other points of its batch.

A vectorized model has that fault if it takes a mean or a norm without an ``axis``. To find it, sampling keeps one
point of a batch, and the model is later called at that point alone.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._models.callers import Call
from ..._models.model import PointError
from ..._store.run import RunStore
from ..executors import Executor
from .hosts import AbandonedError, OutOfTimeError
from .pace import Timing
from .shipping import Parcel, Problem

# A difference counts from this share of half the range of the batch's values on. A solver that takes one step size for
# a whole batch differs by less.
_NOTICEABLE = 1e-3
# It must also exceed this share of the value, which allows for single precision.
_VALUE_SHARE = 1e-6
# It must exceed this share of the point's largest cell too, since a cell may hold nothing but round-off.
_ROUND_OFF_SHARE = 1e-12
# A model is noisy if two calls at one point differ by this share of the tolerance.
_NOISE_SHARE = 1e-6
# The most points of a batch that are looked at, which keeps the check cheap.
_MOST_POINTS = 256
# The most cells that are compared, for the same reason.
_MOST_CELLS = 4096
# The check is made only if nobody would notice its cost: if a call takes at most so many seconds,
_FREE_SECONDS = 0.01
# or at most this share of the time that all calls have taken.
_FREE_SHARE = 0.005


class BatchedPoint(NamedTuple):
    """A point that was run in a batch, with some of the values that it had there."""

    stream: int  # the net or list of points that it belongs to
    number: int  # its index there
    batch: int  # the number of points in the batch
    cells: np.ndarray  # the positions of the cells that are compared
    values: np.ndarray  # in those cells
    tolerance: np.ndarray  # by how much each may differ when the point is run alone


def pick_point(stream: int, numbers: np.ndarray, values: np.ndarray) -> BatchedPoint | None:
    """Pick the point to check from a batch with ``(points, cells)`` values, or None if it has too few good ones.

    The pick has a middling value, since the first point, or an extreme one, may have the same value alone.
    """
    head = values[:_MOST_POINTS]
    stride = values.shape[1] // _MOST_CELLS + 1
    cells = np.flatnonzero(np.isfinite(head).any(axis=0))[::stride]
    sample = head[:, cells]
    good_rows = np.flatnonzero(np.isfinite(sample).all(axis=1))
    if len(good_rows) < 2 or not len(cells):
        return None

    later_rows = good_rows[1:]
    rows_by_value = later_rows[np.argsort(sample[later_rows, 0])]
    row = rows_by_value[len(later_rows) // 2]

    half_spread = np.ptp(sample[good_rows] / 2, axis=0)  # halved first, so that it cannot overflow
    tolerance = _NOTICEABLE * half_spread + _VALUE_SHARE * np.abs(sample[row])
    tolerance += _ROUND_OFF_SHARE * np.abs(sample[row]).max()
    return BatchedPoint(stream, int(numbers[row]), len(numbers), cells, sample[row].copy(), tolerance)


def _compare(store: RunStore, parcel: Problem | Parcel, member: BatchedPoint) -> str | None:
    """Run the `member` alone, as a task, and return a warning if its value is not the one that it had in its batch."""
    problem = parcel.unpack()  # the model and its inputs, which travel to a cluster in packed form
    point = store.points(problem.inputs, member.stream, np.array([member.number]))

    def alone() -> np.ndarray:
        return problem.call(Call(point.copy(), store.outputs), Timing()).values[0, member.cells]

    try:
        first = alone()
        gaps = np.abs(first - member.values)
        if np.all(gaps <= member.tolerance):
            return None
        is_noisy = np.any(np.abs(alone() - first) > _NOISE_SHARE * member.tolerance)
        if is_noisy:
            return None
    except (PointError, AbandonedError, OutOfTimeError):
        return None
    cell = int(np.argmin(gaps <= member.tolerance))  # the first that differs
    return (
        f"A value of the model depends on its batch: at {problem.inputs.point_in_words(point[0])} it is "
        f"{first[cell]:.6g} alone, and {member.values[cell]:.6g} among {member.batch:,} points. So this "
        "surrogate is wrong. Look for a sum, mean or norm without axis=1, or set vectorized=False. Use a new store."
    )


def batch_note(
    store: RunStore,
    parcel: Problem | Parcel,
    member: BatchedPoint,
    executor: Executor,
    call_seconds: float,
    total_seconds: float,
) -> str | None:
    """Return a warning if the model's values depend on their batch, and otherwise None.

    The check takes one call of the model, or two if the first differs. It is skipped unless the `call_seconds` of
    one call are negligible, in themselves or beside the `total_seconds` of all calls so far.
    """
    notes: list[str | None] = [None]
    if call_seconds <= max(_FREE_SECONDS, _FREE_SHARE * total_seconds):
        task = partial(_compare, store, parcel, member)
        executor.stream("check", iter([(task, notes.append)]), most=1)
    return notes[-1]
