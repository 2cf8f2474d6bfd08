"""The sampling task: evaluate a block of points, and store every value and the reason for every failure."""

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
from .batches import BatchedPoint, member_of
from .hosts import AbandonedError, OutOfTimeError
from .pace import Timing
from .shipping import Parcel, Problem

_COORDINATES_PER_CALL = 1 << 18
_SLOW_CALL_SECONDS, _FLUSH_SECONDS = 0.02, 5.0
_NAMED_FAILURES, _HELD_FOLDERS = 64, 16  # of a block


class SamplingBlock(NamedTuple):
    stream: int
    numbers: range | np.ndarray  # ascending, within one chunk
    # As known when the block was made. A task that looked later might write to an array not yet prepared.
    outputs: Outputs | None
    singly: bool  # one point a call, because batches tend to raise
    patience: int  # exceptions in a row after which the model counts as broken
    retry: bool  # whether points that failed in an earlier run are among these
    timing: Timing
    largest_batch: int = 1  # that the driver has a member of
    hold_folders: bool = False
    points: np.ndarray | None = None  # listed ones, which a worker's view of the store may not show yet


@dataclass
class Report:
    tried: int = 0
    failed: int = 0
    gappy: int = 0  # with gaps that a mask may explain
    raised: int = 0
    unreadable: int = 0  # of those, calls that ended well but gave no result
    odd: set[int] = field(default_factory=set)  # the points whose results do not fit the outputs
    traces: dict[int, Trace] = field(default_factory=dict)  # by point
    seconds: float = 0.0  # in the model
    failing_seconds: float = 0.0  # of those, in calls that raised or timed out
    longest_single: float = 0.0  # of the calls of one point that gave a value
    member: BatchedPoint | None = None  # of the largest batch
    complaint: str = ""  # the first exception
    cause: BaseException | None = None
    gave_up: bool = False
    out_of_time: OutOfTimeError | None = None  # the worker retires, and the rest of the block is for another
    # Until the store knows the outputs, results return to the driver, by point. None has failed.
    outputs: Outputs | None = None
    unstored: dict[int, Result | None] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cause": None}  # the user's exception may not unpickle


class Destination:
    """The stored object that a block's values go to."""

    def __init__(self, store: RunStore, stream: int, first: int, last: int) -> None:
        self._samples = samples = store.samples
        self._piece = samples.piece_for(stream, first, last + 1)
        self._main = self._piece.size == samples.chunk
        self._values = samples.read(self._piece, main=self._main)
        self._blank, self._changed = bool(np.isnan(self._values).all()), False

    def lacks(self, numbers: np.ndarray, retry: bool) -> np.ndarray:
        """A task whose worker died after the write is run again, and must not evaluate again."""
        if self._blank:
            return numbers
        known = self._values[numbers - self._piece.start]
        return numbers[(~np.isfinite(known) if retry else np.isnan(known)).any(axis=1)]

    def add(self, numbers: np.ndarray, values: np.ndarray | None, *, finite: bool = False) -> None:
        """Each point is added once."""
        first, last = int(numbers[0]) - self._piece.start, int(numbers[-1]) - self._piece.start
        rows = slice(first, last + 1) if last - first + 1 == len(numbers) else numbers - self._piece.start
        if self._blank and finite:
            self._values[rows], self._changed = values, True
            return
        known = self._values[rows]
        new = np.full_like(known, FAILED) if values is None else np.where(np.isfinite(values), values, FAILED)
        merge_values(known, new)
        self._values[rows], self._changed = known, True

    def flush(self) -> None:
        if self._changed:
            self._samples.write(self._piece, self._values, main=self._main)
            self._changed = False


class _Evaluation:
    def __init__(self, store: RunStore, problem: Problem, block: SamplingBlock) -> None:
        self._store, self._problem, self._block = store, problem, block
        self.report, numbers = Report(outputs=block.outputs), block.numbers
        numbers = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
        ends = int(numbers[0]), int(numbers[-1])
        self._name = "_".join(map(str, (block.stream + 1, *ends)))
        self._destination = Destination(store, block.stream, *ends) if block.outputs else None
        self._numbers = self._destination.lacks(numbers, block.retry) if self._destination else numbers
        self._seeds = store.seeds.at(block.stream, self._numbers) if problem.takes_seed else None
        self._failures: list[Failure] = []
        self._raw: dict[Address, Result | None] = {}
        self._raised_in_a_row, self._flushed, self._flush_seconds = 0, time.monotonic(), 0.0

    def run(self) -> None:
        problem, report, block = self._problem, self.report, self._block
        batch = 1 << max(8, (_COORDINATES_PER_CALL // problem.inputs.dim).bit_length() - 1)
        singly, points, points_from = block.singly or not problem.takes_batches, np.empty((0, 0)), 0
        while report.tried < len(self._numbers) and not (report.gave_up or problem.host.stopping):
            if report.tried >= points_from + len(points):
                points_from = report.tried
                points = self._points(self._numbers[points_from:][:batch])
            given = points[report.tried - points_from :][: 1 if singly else batch]
            # With as many points as outputs, nothing would tell a tuple of columns from one of rows.
            square = report.outputs and len(given) == len(report.outputs.names) > 1
            seed = None if self._seeds is None else int(self._seeds[report.tried])
            call = Call(given[:-1] if square else given, report.outputs, seed)
            call.hold_folder = block.hold_folders and report.tried < _HELD_FOLDERS
            try:
                answer = problem.call(call, block.timing)
            except PointError as error:
                if not report.complaint:
                    report.complaint = error.reason
                    report.cause = error.__cause__ or (RuntimeError(error.details) if error.details else None)
                if call.count > 1:
                    # One at a time finds the culprits with each point repeated once; halving repeats more.
                    singly, points = True, points[:0]  # the model may have overwritten them
                    continue
                report.unreadable += error.odd
                self._take(call, None, {0: error.reason})
            else:
                report.outputs = answer.outputs
                self._keep_raw(answer)
                self._take(call, answer.values, answer.reasons)

    def _keep_raw(self, answer: Answer) -> None:
        report, numbers = self.report, self._numbers[self.report.tried :]
        report.traces |= {int(numbers[0]): answer.trace} if any(answer.trace) else {}
        if self._destination is None:
            report.unstored[int(numbers[0])] = answer.raw[0]
        else:
            report.odd |= {int(numbers[place]) for place in answer.raw.keys() & answer.reasons}
            self._raw |= {(self._block.stream, int(numbers[place])): each for place, each in answer.raw.items()}

    def _points(self, numbers: np.ndarray) -> np.ndarray:
        if (given := self._block.points) is not None:
            return given[np.searchsorted(self._block.numbers, numbers)]
        return self._store.points(self._problem.inputs, self._block.stream, numbers)

    def _take(self, call: Call, values: np.ndarray | None, reasons: dict[int, str]) -> None:
        report, seconds = self.report, call.seconds
        own = self._numbers[report.tried :][: call.count]
        self._raised_in_a_row = self._raised_in_a_row + 1 if values is None else 0
        report.gave_up = self._raised_in_a_row >= self._block.patience
        report.raised += values is None
        report.seconds += seconds
        report.failing_seconds += seconds * (values is None)
        report.tried += len(own)
        if values is not None and call.count == 1:
            report.longest_single = max(report.longest_single, seconds)
        elif values is not None and call.count > (report.member.batch if report.member else self._block.largest_batch):
            report.member = member_of(self._block.stream, own, values)
        finite = values is not None and bool(np.isfinite(values).all())
        if values is None or report.outputs is None:
            self._note_failures(own, [reasons[0]])
        elif not finite:
            failed, gappy = lacking(values, report.outputs)
            report.gappy += int(gappy.sum())
            self._note_failures(own[failed], [reasons.get(n, NOT_FINITE) for n in np.flatnonzero(failed).tolist()])
        if self._destination is None:
            report.unstored.setdefault(int(own[0]), None)
        else:
            self._destination.add(own, values, finite=finite)
        slow = seconds > max(_SLOW_CALL_SECONDS, 2 * self._flush_seconds)
        if slow or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def _note_failures(self, numbers: np.ndarray, reasons: list[str]) -> None:
        named = numbers[: max(0, _NAMED_FAILURES - self.report.failed)]
        places = [*map(self._problem.inputs.point_in_words, self._points(named))] if len(named) else []
        if self._seeds is not None:
            seeds = self._seeds[np.searchsorted(self._numbers, named)]
            places = [f"{place}, seed={seed}" for place, seed in zip(places, seeds.tolist(), strict=True)]
        places += [""] * (len(numbers) - len(named))
        stream = self._block.stream
        self._failures += [Failure(stream, *each) for each in zip(numbers.tolist(), reasons, places, strict=True)]
        self.report.failed += len(numbers)

    def flush(self) -> None:
        if self._store.location.temporary and self._problem.host.stopping:
            return
        started = time.monotonic()
        add_raw(self._store.location, self._raw)  # first, since a row can be made from it
        self._raw = {}
        if self._destination:
            self._destination.flush()
        self._flushed = time.monotonic()
        self._flush_seconds = min(self._flushed - started, self._flush_seconds or np.inf)
        if self._failures:
            record_failures(self._store.location, self._name, self._failures)
            self._failures = []


def sample_block(store: RunStore, parcel: Problem | Parcel, block: SamplingBlock) -> Report:
    evaluation = _Evaluation(store, parcel.unpack(), block)
    try:
        with contextlib.suppress(AbandonedError):
            evaluation.run()
    except OutOfTimeError as error:
        evaluation.report.out_of_time = error.with_traceback(None)
    finally:
        evaluation.flush()
    return evaluation.report
