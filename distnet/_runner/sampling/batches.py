"""Whether a point's value depends on the other points of its batch, as after a mean without an ``axis``."""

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

_NOTICEABLE = 1e-3  # of the values' spread; a solver with one step size for a batch differs by less
_MOST_CELLS = 4096
_FREE_SECONDS, _FREE_SHARE = 0.01, 0.005


class BatchedPoint(NamedTuple):
    """A point of a batch."""

    stream: int
    number: int
    batch: int
    cells: np.ndarray
    values: np.ndarray
    tolerance: np.ndarray


def member_of(stream: int, numbers: np.ndarray, values: np.ndarray) -> BatchedPoint | None:
    """The first point, or an extreme one, may have the same value alone."""
    cells = np.flatnonzero(np.isfinite(values[:256]).any(axis=0))[:: values.shape[1] // _MOST_CELLS + 1]
    sample = values[:256, cells]
    rows = np.flatnonzero(np.isfinite(sample).all(axis=1))
    if len(rows) < 2 or not len(cells):
        return None
    row = rows[1:][np.argsort(sample[rows[1:], 0])[(len(rows) - 1) // 2]]
    tolerance = _NOTICEABLE * np.ptp(sample[rows] / 2, axis=0) + 1e-6 * np.abs(sample[row])
    tolerance += 1e-12 * np.abs(sample[row]).max()  # a cell may hold nothing but round-off
    return BatchedPoint(stream, int(numbers[row]), len(numbers), cells, sample[row].copy(), tolerance)


def _compare(store: RunStore, parcel: Problem | Parcel, member: BatchedPoint) -> str | None:
    problem = parcel.unpack()
    point = store.points(problem.inputs, member.stream, np.array([member.number]))

    def alone() -> np.ndarray:
        return problem.call(Call(point.copy(), store.outputs), Timing()).values[0, member.cells]

    try:
        first = alone()
        gaps = np.abs(first - member.values)
        # A noisy model differs from itself too.
        if np.all(gaps <= member.tolerance) or np.any(np.abs(alone() - first) > 1e-6 * member.tolerance):
            return None
    except (PointError, AbandonedError, OutOfTimeError):
        return None
    output = int(np.argmin(gaps <= member.tolerance))
    return (
        f"A value of the model depends on its batch: at {problem.inputs.point_in_words(point[0])} it is "
        f"{first[output]:.6g} alone, and {member.values[output]:.6g} among {member.batch:,} points. So this "
        "surrogate is wrong. Look for a sum, mean or norm without axis=1, or set vectorized=False. Use a new store."
    )


def batch_note(
    store: RunStore, parcel: Problem | Parcel, member: BatchedPoint, executor: Executor, costs: tuple[float, float]
) -> str | None:
    """It takes one evaluation, or two on a suspicion. ``costs`` are the seconds of one, and of all so far."""
    notes: list[str | None] = [None]
    if costs[0] <= max(_FREE_SECONDS, _FREE_SHARE * costs[1]):
        executor.stream("check", iter([(partial(_compare, store, parcel, member), notes.append)]), 1)
    return notes[-1]
