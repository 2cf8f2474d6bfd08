"""The sampling task: evaluate a block of points, and store every value and the reason for every failure.

This is the worker's side of `stage`. A task may be run twice, if its worker dies, so it skips the points that are
stored already. It writes after every slow call and when it ends for any reason, so that a crash loses little work.

A *block* is some points of one *stream* (a net, or a list of points) that lie in one chunk of the store. A point is
*due* if it is to be run now. Its result is *odd* if it does not have the names and shapes of the store's outputs.
Such a result, or a curve on an axis of its own, is also stored *raw*, as it came.
"""

import contextlib
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._models.answer import Answer, Trace
from ..._models.callers import Call
from ..._models.model import NOT_FINITE, PointError
from ..._problem.outputs import Outputs, lacking
from ..._problem.results import Result
from ..._store.raw_results import Address, add_raw
from ..._store.reasons import Failure, record_failures
from ..._store.run import RunStore
from ..._store.samples import FAILED, merge_values
from .batches import BatchedPoint, pick_point
from .hosts import AbandonedError, OutOfTimeError
from .pace import Timing
from .shipping import Parcel, Problem

_COORDINATES_PER_CALL = 1 << 18  # points times inputs, which bounds the memory of a batch
_LEAST_BATCH_EXPONENT = 8  # a batch may hold 2**8 points, however many inputs there are
_SLOW_CALL_SECONDS = 0.02  # a longer call is worth a write of its own, unless writing is slow too
_FLUSH_SECONDS = 5.0  # after which the values of fast calls are written
_NAMED_FAILURES = 64  # failures of a block that are recorded with their inputs in words
_HELD_FOLDERS = 16  # first runs of a block whose working folders can be kept for the driver's review


class SamplingBlock(NamedTuple):
    """The points that one task evaluates, and how it should call the model."""

    stream: int
    numbers: range | np.ndarray  # ascending, within one chunk
    # As known when the block was made. A task that looked later might write to an array not yet prepared.
    outputs: Outputs | None
    singly: bool  # one point a call, because batches tend to raise
    patience: int  # exceptions in a row after which the model counts as broken
    retry: bool  # whether points that failed in an earlier run are among these
    timing: Timing
    largest_batch: int = 1  # only a larger batch than this is sampled for `Report.member`
    hold_folders: bool = False  # keep the runs' working folders, since the driver may yet reject their results
    points: np.ndarray | None = None  # (points, inputs) of a list, which a worker's view of the store may not show yet


@dataclass
class Report:
    """What a task tells the driver about its block. Counts are of points."""

    tried: int = 0
    failed: int = 0
    gappy: int = 0  # with some missing cells, which may be masked in all runs and then are no failure
    raised: int = 0  # whose call raised or timed out
    unreadable: int = 0  # of those, calls that ended well but gave no result
    odd: set[int] = field(default_factory=set)  # the points whose results do not fit the outputs
    traces: dict[int, Trace] = field(default_factory=dict)  # by point
    seconds: float = 0.0  # spent in the model
    failing_seconds: float = 0.0  # of those, in calls that raised or timed out
    longest_single: float = 0.0  # seconds of the longest call of one point that gave a value
    member: BatchedPoint | None = None  # a point of the largest batch, to be run again alone as a check
    complaint: str = ""  # the message of the first exception
    cause: BaseException | None = None  # that exception, unless the report has been pickled
    gave_up: bool = False
    out_of_time: OutOfTimeError | None = None  # the worker retires, and the rest of the block is for another
    outputs: Outputs | None = None
    # Until the store knows the outputs, results return to the driver, by point. None marks a failure.
    unstored: dict[int, Result | None] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cause": None}  # the user's exception may not unpickle


class Destination:
    """A copy in memory of the stored piece that a block's values go to.

    In it, NaN marks a cell that has not been tried, and `FAILED` one whose run failed.

    Parameters
    ----------
    store : RunStore
        A store whose outputs are known.
    stream : int
        The stream of the points.
    first, last : int
        The numbers of the block's first and last points, which lie in one chunk.
    """

    def __init__(self, store: RunStore, stream: int, first: int, last: int) -> None:
        self._samples = store.samples
        self._piece = self._samples.piece_for(stream, first, last + 1)
        self._is_whole_chunk = self._piece.size == self._samples.chunk  # a smaller piece goes to a journal
        self._values = self._samples.read(self._piece, main=self._is_whole_chunk)
        self._was_blank = bool(np.isnan(self._values).all())
        self._changed = False

    def lacks(self, numbers: np.ndarray, retry: bool) -> np.ndarray:
        """Return those of the points that are untried, and with `retry` also those that failed.

        A task whose worker died after the write is run again, and must not evaluate again.
        """
        if self._was_blank:
            return numbers
        stored = self._values[numbers - self._piece.start]
        is_missing = ~np.isfinite(stored) if retry else np.isnan(stored)
        return numbers[is_missing.any(axis=1)]

    def add(self, numbers: np.ndarray, values: np.ndarray | None, *, finite: bool = False) -> None:
        """Put values into the copy, to be written by `flush`. Each point may be added once.

        Parameters
        ----------
        numbers : ndarray of shape (points,)
            The points' numbers, ascending.
        values : ndarray of shape (points, cells), or None
            Their values, or None if the call failed.
        finite : bool
            Whether all values are known to be finite, which spares a pass over them.
        """
        first = int(numbers[0]) - self._piece.start
        last = int(numbers[-1]) - self._piece.start
        is_contiguous = last - first + 1 == len(numbers)
        rows = slice(first, last + 1) if is_contiguous else numbers - self._piece.start
        if self._was_blank and finite:
            self._values[rows] = values
        else:
            merged = self._values[rows]
            new = np.full_like(merged, FAILED) if values is None else np.where(np.isfinite(values), values, FAILED)
            merge_values(merged, new)
            self._values[rows] = merged
        self._changed = True

    def flush(self) -> None:
        """Write the piece to the store, if anything has been added since the last write."""
        if self._changed:
            self._samples.write(self._piece, self._values, main=self._is_whole_chunk)
            self._changed = False


def _batch_size(dim: int) -> int:
    """Return the most points that one call gets, which is a power of two."""
    exponent = (_COORDINATES_PER_CALL // dim).bit_length() - 1
    return 1 << max(_LEAST_BATCH_EXPONENT, exponent)


class _Evaluation:
    """The work on one block. `report.tried` is also the place of the next point among those that are due."""

    def __init__(self, store: RunStore, problem: Problem, block: SamplingBlock) -> None:
        self._store = store
        self._problem = problem
        self._block = block
        self.report = Report(outputs=block.outputs)

        numbers = block.numbers
        if isinstance(numbers, range):
            numbers = np.arange(numbers.start, numbers.stop)
        first = int(numbers[0])
        last = int(numbers[-1])
        self._name = f"{block.stream + 1}_{first}_{last}"  # under which the block's failures are recorded
        self._destination = Destination(store, block.stream, first, last) if block.outputs else None
        self._due = self._destination.lacks(numbers, block.retry) if self._destination else numbers
        self._seeds = store.seeds.at(block.stream, self._due) if problem.takes_seed else None

        self._unwritten_failures: list[Failure] = []
        self._unwritten_raw: dict[Address, Result | None] = {}
        self._raised_in_a_row = 0
        self._flushed_at = time.monotonic()
        self._quickest_flush = 0.0  # seconds, or 0 before the first

    def run(self) -> None:
        """Call the model until every due point is tried, the model is given up, or the host stops."""
        problem = self._problem
        report = self.report
        batch_size = _batch_size(problem.inputs.dim)
        singly = self._block.singly or not problem.takes_batches
        # Coordinates are made a batch at a time, even for calls of one point.
        points = np.empty((0, 0))
        points_start = 0
        while report.tried < len(self._due) and not (report.gave_up or problem.host.stopping):
            if report.tried >= points_start + len(points):
                points_start = report.tried
                points = self._points(self._due[points_start:][:batch_size])
            untried_points = points[report.tried - points_start :]
            call = self._next_call(untried_points[: 1 if singly else batch_size])
            try:
                answer = problem.call(call, self._block.timing)
            except PointError as error:
                if not report.complaint:
                    report.complaint = error.reason
                    report.cause = error.__cause__ or (RuntimeError(error.details) if error.details else None)
                if call.count > 1:
                    # One at a time finds the culprits with each point repeated once; halving repeats more.
                    singly = True
                    points = points[:0]  # made anew, since the model may have overwritten them
                    continue
                report.unreadable += error.odd
                self._record(call, values=None, reasons={0: error.reason})
            else:
                report.outputs = answer.outputs
                self._keep_raw(answer)
                self._record(call, answer.values, answer.reasons)

    def _next_call(self, points: np.ndarray) -> Call:
        """Return the call for the next ``(points, inputs)``, which may leave the last of them out."""
        report = self.report
        # Never send as many points as there are outputs: a tuple of the outputs would look like one of the points.
        if report.outputs and len(points) == len(report.outputs.names) > 1:
            points = points[:-1]
        seed = None if self._seeds is None else int(self._seeds[report.tried])
        call = Call(points, report.outputs, seed)
        call.hold_folder = self._block.hold_folders and report.tried < _HELD_FOLDERS
        return call

    def _keep_raw(self, answer: Answer) -> None:
        """Keep the results that are needed in their original form: for the driver, or for the store."""
        report = self.report
        numbers = self._due[report.tried :]
        if any(answer.trace):
            report.traces[int(numbers[0])] = answer.trace
        if self._destination is None:
            report.unstored[int(numbers[0])] = answer.raw[0]
            return
        report.odd |= {int(numbers[place]) for place in answer.raw.keys() & answer.reasons}
        for place, result in answer.raw.items():
            self._unwritten_raw[self._block.stream, int(numbers[place])] = result

    def _points(self, numbers: np.ndarray) -> np.ndarray:
        """Return the coordinates of these points, as ``(points, inputs)``."""
        if self._block.points is not None:
            return self._block.points[np.searchsorted(self._block.numbers, numbers)]
        return self._store.points(self._problem.inputs, self._block.stream, numbers)

    def _record(self, call: Call, values: np.ndarray | None, reasons: dict[int, str]) -> None:
        """Take in a call's ``(points, cells)`` values, or None if it raised. `reasons` are by place in the call."""
        report = self.report
        numbers = self._due[report.tried :][: call.count]
        self._count_call(call, numbers, values)

        finite = values is not None and bool(np.isfinite(values).all())
        if values is None or report.outputs is None:
            self._note_failures(numbers, [reasons[0]])
        elif not finite:
            failed, gappy = lacking(values, report.outputs)
            report.gappy += int(gappy.sum())
            failure_reasons = [reasons.get(place, NOT_FINITE) for place in np.flatnonzero(failed).tolist()]
            self._note_failures(numbers[failed], failure_reasons)

        if self._destination is None:
            report.unstored.setdefault(int(numbers[0]), None)
        else:
            self._destination.add(numbers, values, finite=finite)
        was_slow = call.seconds > max(_SLOW_CALL_SECONDS, 2 * self._quickest_flush)
        if was_slow or time.monotonic() - self._flushed_at > _FLUSH_SECONDS:
            self.flush()

    def _count_call(self, call: Call, numbers: np.ndarray, values: np.ndarray | None) -> None:
        """Add a call to the report's counts and timings."""
        report = self.report
        report.seconds += call.seconds
        report.tried += len(numbers)
        if values is None:
            self._raised_in_a_row += 1
            report.raised += 1
            report.failing_seconds += call.seconds
        else:
            self._raised_in_a_row = 0
            largest_batch = report.member.batch if report.member else self._block.largest_batch
            if call.count == 1:
                report.longest_single = max(report.longest_single, call.seconds)
            elif call.count > largest_batch:
                report.member = pick_point(self._block.stream, numbers, values)
        report.gave_up = self._raised_in_a_row >= self._block.patience

    def _note_failures(self, numbers: np.ndarray, reasons: list[str]) -> None:
        """Keep a reason for each failed point. The block's first failures also get their inputs in words."""
        named = numbers[: max(0, _NAMED_FAILURES - self.report.failed)]
        places = []
        if len(named):
            places = [self._problem.inputs.point_in_words(point) for point in self._points(named)]
        if self._seeds is not None:
            seeds = self._seeds[np.searchsorted(self._due, named)]
            places = [f"{place}, seed={seed}" for place, seed in zip(places, seeds.tolist(), strict=True)]
        places += [""] * (len(numbers) - len(named))
        self._unwritten_failures += [
            Failure(self._block.stream, number, reason, place)
            for number, reason, place in zip(numbers.tolist(), reasons, places, strict=True)
        ]
        self.report.failed += len(numbers)

    def flush(self) -> None:
        """Write the raw results, then the values, and then the reasons for failures."""
        if self._store.location.temporary and self._problem.host.stopping:
            return
        started = time.monotonic()
        add_raw(self._store.location, self._unwritten_raw)  # first, since a row can be made from it
        self._unwritten_raw = {}
        if self._destination:
            self._destination.flush()
        self._flushed_at = time.monotonic()
        self._quickest_flush = min(self._flushed_at - started, self._quickest_flush or np.inf)
        if self._unwritten_failures:
            record_failures(self._store.location, self._name, self._unwritten_failures)
            self._unwritten_failures = []


def sample_block(store: RunStore, parcel: Problem | Parcel, block: SamplingBlock) -> Report:
    """Evaluate the model at a block's points, and store what it gives, even if the task is cut short.

    Parameters
    ----------
    store : RunStore
        Where the values go.
    parcel : Problem or Parcel
        The model and its inputs.
    block : SamplingBlock
        The points, and how to call the model.

    Returns
    -------
    Report
        Counts and timings, and any results that could not be stored yet.
    """
    evaluation = _Evaluation(store, parcel.unpack(), block)
    try:
        with contextlib.suppress(AbandonedError):
            evaluation.run()
    except OutOfTimeError as error:
        evaluation.report.out_of_time = error.with_traceback(None)
    finally:
        evaluation.flush()
    return evaluation.report
