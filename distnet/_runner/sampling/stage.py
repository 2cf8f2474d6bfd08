"""The sampling stage: evaluate the model at the points that the store lacks.

A *stream* is a net or a list of points, and its `Gaps` are the points without a good value. Those are *due* if they
are to be run now: the untried ones, and the failed ones too if more have failed than the user allows.

This is the driver's side. It cuts the due points into *blocks*, sized by the model's measured speed (its `Pace`), and
hands them to the executor. Each task (see `blocks`) stores its own values and returns a `Report`. From the reports
the driver learns the model's speed and outputs, and decides whether the model fails too often to go on.

Three helpers can change the course. A *noise probe* may swap the last few points for repeats. A *loop* then chooses
further points for a goal. A *review* pauses the work if stored results prove to be wrong.

The first results are an exception. Until the store knows the outputs there is no array to write to, so those results
come back in the reports and the driver stores them.
"""

import bisect
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._errors import StoreError
from ..._models.answer import answer_of
from ..._models.callers import Calling
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..._store.design import CHOSEN, REPEATED, Design
from ..._store.raw_results import Address, add_raw
from ..._store.reasons import Failure, record_failures, settle_failures
from ..._store.run import RunStore
from ..bundles import bundled
from ..executors import Demand, Handler, Task, Work
from ..progress import Progress
from .backlog import Backlog
from .batches import batch_note
from .blocks import Destination, Report, SamplingBlock, sample_block
from .failures import failure_error, failures_by_holes
from .pace import Pace
from .probing import Probing
from .refill import Refill
from .review import Review, refuse_too_many_steps
from .shipping import Parcel, Problem
from .survey import Gaps, gaps_without_existing

if TYPE_CHECKING:
    from ..loop import Loop
    from ..noise_probe import NoiseProbe

_ROUNDS = 4  # of an adaptive design, at the least; more points at once would leave too few rounds to learn from
_LEAST_AT_ONCE = 16  # points of an adaptive design that may run at once, however small the budget is
_SINGLE_FIRST = 4  # points that go singly at first, so that a fast model sees the same batches on any scheduler
_PATIENCE = 64  # failures in a row after which the model counts as broken
_TOLERANT_PATIENCE = 4 * _PATIENCE  # the same, if the user allows failures
_COSTLY_SECONDS = 60  # in the model, after which one that has only ever failed is given up sooner
_COSTLY_DIVISOR = 8  # by which the patience is then divided
_START_SECONDS = 2.0  # that a worker takes to start, at the least

# Ascending numbers of points within one stream.
Numbers = range | np.ndarray


class WaitingError(StoreError):
    """An outside simulator still owes results."""


def _due_points(gaps: list[Gaps], retry: bool, sizes: Mapping[int, int] | None = None) -> Iterator[tuple[int, Numbers]]:
    """Yield each stream with its points that are to be run, of those below any smaller size in `sizes`."""
    for stream_gaps in gaps:
        # Listing every point of a large net would keep the driver from its workers.
        is_untouched = stream_gaps.owed and stream_gaps.untried == stream_gaps.size
        numbers: Numbers = range(stream_gaps.size) if is_untouched else stream_gaps.due(retry)
        size = (sizes or {}).get(stream_gaps.stream, stream_gaps.size)
        yield stream_gaps.stream, numbers[: bisect.bisect_left(numbers, size)]


def _count_failed(gaps: list[Gaps]) -> int:
    return sum(stream_gaps.failed for stream_gaps in gaps)


def _failed_points(gaps: list[Gaps]) -> dict[int, np.ndarray]:
    """Return the numbers of the points that failed, for each stream that has any."""
    return {
        stream_gaps.stream: stream_gaps.points(untried=False, failed=True) for stream_gaps in gaps if stream_gaps.failed
    }


class Sampling:
    """The state of the sampling stage during one run of the driver.

    Parameters
    ----------
    store : RunStore
        Where the values and the reasons for failures are kept.
    inputs : Inputs
        The model's inputs.
    design : Design
        The points that should have a value in the end.
    allowed_share : float
        The share of the design's points that may fail.
    model : Model or None
        The model, or None if an outside simulator gives the results.
    calling : Calling
        How the model may be called.
    progress : Progress
        Counts the finished points, and holds the executor.
    loop : Loop or None
        Chooses further points, if the design is adaptive.
    batch : int or None
        The user's limit on the number of tasks that run at once.
    """

    def __init__(
        self,
        store: RunStore,
        inputs: Inputs,
        design: Design,
        allowed_share: float,
        model: Model | None,
        calling: Calling,
        progress: Progress,
        loop: "Loop | None",
        batch: int | None,
    ) -> None:
        self._store = store
        self._inputs = inputs
        self._design = design
        self._calling = calling
        self._progress = progress
        self._executor = progress.executor
        self._loop = loop
        limits = [limit for limit in (batch, calling.most_at_once) if limit]
        self._most_at_once = min(limits, default=None)
        self._allowed_failures = int(allowed_share * design.evaluations)
        self._patience = _PATIENCE if allowed_share == 0 else _TOLERANT_PATIENCE

        self._total = Report()  # the sum of all reports so far
        self._review = Review(store, inputs, model)
        self._unstored: dict[Address, Result | None] = {}  # results that wait for the outputs to be known
        self._suspect_streams: set[int] = set()  # which may have gaps, and are surveyed again at the end
        self._began = time.monotonic()
        self._raised_in_a_row = 0
        self._is_first_attempt = False  # whether all of the design was still due when `run` began
        self._points_to_run = 0  # when `run` began
        self._probing: Probing | None = None
        self._on_outputs: Callable[[Outputs], None] = lambda _: None

    def retries(self, gaps: list[Gaps]) -> bool:
        """Tell whether the points that failed earlier are to be run again.

        Failures within the allowed share stay as they are, so that a repeated run repeats nothing.
        """
        return _count_failed(gaps) > self._allowed_failures

    def wait_for_results(self, gaps: list[Gaps], probe: "NoiseProbe | None") -> dict[int, np.ndarray]:
        """Check that an outside simulator has delivered enough results. This replaces `run` if there is no model.

        Parameters
        ----------
        gaps : list of Gaps
            What each stream lacks.
        probe : NoiseProbe or None
            Judges any repeated runs that were ingested.

        Returns
        -------
        dict of int to ndarray
            The numbers of the points that failed, by stream.

        Raises
        ------
        WaitingError
            If results are still owed, or too many have failed.
        """
        untried = sum(stream_gaps.count_due(retry=False) for stream_gaps in gaps)
        failed = _count_failed(gaps)
        loop = self._loop
        if loop:
            # A goal can do without a few results that never come.
            has_enough = loop.has_goal and (
                loop.is_met or (not loop.remaining_budget and untried <= self._design.budget // _ROUNDS)
            )
            untried = 0 if has_enough else untried + loop.remaining_budget
        self._progress.restart("sample", self._design.evaluations - untried, self._design.evaluations)
        self._settle_reasons(gaps)

        if untried or self.retries(gaps):
            also = f", and {failed:,} failed" if self.retries(gaps) else ""
            message = (
                f"There is no model, and {untried:,} of {self._design.evaluations:,} points have no result yet{also}. "
                "`distnet points` lists them, and `distnet ingest` takes their results."
            )
            if loop and untried:
                message += " For an answer from the runs so far, lower the budget."
            raise WaitingError(message)
        if probe:
            probe.next_repeats()
        return _failed_points(gaps)

    def run(
        self,
        parcel: Problem | Parcel,
        gaps: list[Gaps],
        pace: Pace,
        on_outputs: Callable[[Outputs], None],
        probe: "NoiseProbe | None",
    ) -> dict[int, np.ndarray]:
        """Evaluate the model at the missing points, and then at those that an adaptive design chooses.

        Parameters
        ----------
        parcel : Problem or Parcel
            The model and its inputs, in the form in which tasks receive them.
        gaps : list of Gaps
            What each stream lacks.
        pace : Pace
            The model's measured speed, which is updated as results come.
        on_outputs : callable
            Called with the outputs when they become known, and again if stored values are revised.
        probe : NoiseProbe or None
            May replace the design's last points by repeats, to measure noise.

        Returns
        -------
        dict of int to ndarray
            The numbers of the points that failed, by stream. More than the allowed number raise an error instead.
        """
        retry = self.retries(gaps)
        total = self._design.evaluations
        due = sum(stream_gaps.count_due(retry) for stream_gaps in gaps)
        remaining = due + (self._loop.remaining_budget if self._loop else 0)
        self._progress.restart("sample", max(0, total - remaining), total)
        if remaining == 0:
            if probe:  # an earlier driver may have stopped before its verdict
                probe.next_repeats()
            self._settle_reasons(gaps)
            return _failed_points(gaps)

        self._on_outputs = on_outputs
        self._suspect_streams = {stream_gaps.stream for stream_gaps in gaps if stream_gaps.failed or stream_gaps.masked}
        self._is_first_attempt = remaining == total - self._design.existing
        self._points_to_run = remaining
        if retry:  # retried points may well all fail again
            self._patience += _count_failed(gaps)

        if probe:
            self._run_with_probe(probe, parcel, gaps, retry, pace)
        else:
            self._drain(self._work(parcel, _due_points(gaps, retry), retry, due, pace), pace)
        if self._loop:
            self._run_chosen_points(self._loop, parcel, pace)
        self._run_review(last=True)
        return self._account_for_failures(total)

    def _run_chosen_points(self, loop: "Loop", parcel: Problem | Parcel, pace: Pace) -> None:
        """Run the points that an adaptive design chooses, until it chooses no more."""
        loop.reload()
        in_rounds = loop.batch or not loop.has_goal or self._is_serial
        slots = None if in_rounds else self._points_at_once
        make_task = partial(self._chosen_task, parcel, pace, loop)
        while not self._total.gave_up:
            refill = Refill(loop, make_task, slots)
            if refill.is_empty:
                break
            self._drain(refill, pace)

    def _account_for_failures(self, total: int) -> dict[int, np.ndarray]:
        """Return the failed points by stream, or raise if too many of the `total` points have failed."""
        gaps = self._final_gaps()
        reasons = self._settle_reasons(gaps)
        if self._store.outputs:
            failed = _failed_points(gaps)
        else:  # no run has succeeded, so the store has no array in which to mark the failures
            failed = {}
            for stream, number in self._unstored:
                failed[stream] = np.append(failed.get(stream, np.empty(0, int)), number)

        if self._total.gave_up or sum(map(len, failed.values())) > self._allowed_failures:
            summary = "points, and was not tried further" if self._total.gave_up else f"of {total:,} points"
            if self._allowed_failures:
                summary += f", more than the {self._allowed_failures:,} that allow_failures admits"
            cause = self._total.complaint or (reasons[0].reason if reasons else "")
            raise failure_error(self._store, self._inputs, failed, reasons, summary, cause) from self._total.cause
        return failed

    def _final_gaps(self) -> list[Gaps]:
        """Survey the streams that may still have gaps."""
        if not self._store.outputs:
            return []
        # Which cells are masked depends on every run.
        needs_all_streams = self._suspect_streams and self._store.outputs.maskable
        streams = None if needs_all_streams else self._suspect_streams
        return gaps_without_existing(self._store, self._design, self._progress, streams)

    def _run_with_probe(
        self, probe: "NoiseProbe", parcel: Problem | Parcel, gaps: list[Gaps], retry: bool, pace: Pace
    ) -> None:
        """Run the design without its held points, and then whatever the probe puts in their place."""
        sizes = dict(self._design.without_last(probe.held).nets())

        def repeat(number: int) -> tuple[Task, Handler]:
            point = self._store.points(self._inputs, REPEATED, np.array([number]))
            return self._listed_task(parcel, pace, REPEATED, number, point)

        def released() -> Work:
            points = [(stream, range(sizes[stream], size)) for stream, size in probe.design.nets()]
            return self._work(parcel, iter(points), retry, probe.held, pace)

        main = self._work(parcel, _due_points(gaps, retry, sizes), retry, self._points_to_run - probe.held, pace)
        self._probing = Probing(probe, gaps, retry, main, repeat, released)
        self._drain(self._probing, pace)
        while not self._total.gave_up and self._probing.resume():
            self._drain(self._probing, pace)
        self._design = probe.design

    def _drain(self, work: Work, pace: Pace) -> None:
        """Run all of `work`, with a pause whenever the stored runs are due for a review."""
        self._backlog = Backlog(work, self._inputs)
        while True:
            self._backlog.paused = False
            self._executor.stream("sample", self._backlog, self._most_at_once, partial(self._demand, pace))
            if not self._backlog.paused:
                return
            self._run_review(last=False)

    def _run_review(self, last: bool) -> None:
        """Let the review revise the stored runs, and pass on any change. No task may be running."""
        values_changed = self._review.revise(last=last)
        if values_changed and self._store.outputs:
            self._suspect_streams = {stream for stream, _ in self._store.with_lists(self._design).streams()}
            self._on_outputs(self._store.outputs)
            if self._loop:
                self._loop.reload()
        if not last and self._review.is_split and self._review.odd_count > self._allowed_failures:
            self._total.gave_up = True

    @property
    def _is_serial(self) -> bool:
        """Whether only one call of the model can run at a time."""
        if self._most_at_once == 1:
            return True
        return not self._calling.on_cluster and (self._most_at_once or self._executor.slots) == 1

    def _points_at_once(self) -> int:
        """Return how many chosen points an adaptive design should keep running."""
        limit = max(_LEAST_AT_ONCE, self._design.budget // _ROUNDS)
        slots = self._most_at_once or max(self._executor.slots, self._executor.reach(limit))
        return min(limit, slots)

    def _chosen_task(
        self, parcel: Problem | Parcel, pace: Pace, loop: "Loop", number: int
    ) -> tuple[Task, Handler] | None:
        """Return the task of a chosen point, or None if the model has been given up."""
        if self._total.gave_up:
            return None
        return self._listed_task(parcel, pace, CHOSEN, number, loop.point(number))

    def _listed_task(
        self, parcel: Problem | Parcel, pace: Pace, stream: int, number: int, point: np.ndarray
    ) -> tuple[Task, Handler]:
        """Return the task of a point that has just been added to a list."""
        self._prepare_journal(stream, number, number)
        block = SamplingBlock(
            stream=stream,
            numbers=range(number, number + 1),
            outputs=self._store.outputs,
            singly=True,
            patience=self._patience,
            retry=False,
            timing=pace.timing,
            hold_folders=not self._review.confirmed,
            points=point,
        )
        return self._block_task(parcel, block, pace)

    @property
    def design(self) -> Design:
        """The design as it has been run, with any repeats."""
        return self._design

    @property
    def had_batches(self) -> bool:
        """Whether the model was called with several points at once, so that `batch_note` has a point to check."""
        return self._total.member is not None

    def batch_note(self, parcel: Problem | Parcel, pace: Pace) -> str | None:
        """Return a warning if a point's value depends on the other points of its batch. This may call the model."""
        member = self._total.member
        if not member:
            return None
        return batch_note(self._store, parcel, member, self._executor, pace.quickest_call, self._total.seconds)

    def _settle_reasons(self, gaps: list[Gaps]) -> list[Failure]:
        """Bring the stored reasons for failures in line with the stored values, and return them."""
        gaps_by_stream = {stream_gaps.stream: stream_gaps for stream_gaps in gaps}

        def good_points(stream: int) -> np.ndarray | None:
            return gaps_by_stream[stream].good if stream in gaps_by_stream else None

        with_holes: list[Failure] = []
        for stream_gaps in gaps:
            with_holes += failures_by_holes(self._store, self._inputs, stream_gaps)
        if with_holes:
            record_failures(self._store.location, "0", with_holes)
        return settle_failures(self._store.location, good_points)

    def _useful_slots(self, pace: Pace) -> int:
        """Return how many slots the remaining points can keep busy for long enough to be worth starting."""
        untried = self._points_to_run - self._total.tried
        seconds = pace.seconds_for(untried)
        if not self._total.tried:  # the first calls take at least as long as they have so far
            seconds = max(seconds, untried * (time.monotonic() - self._began - _START_SECONDS))
        return min(untried, int(seconds / _START_SECONDS))

    def _demand(self, pace: Pace) -> Demand:
        """Tell a cluster what the remaining points ask of it."""
        chunk = self._store.samples.chunk
        slots = self._executor.slots
        useful_slots = self._useful_slots(pace)
        growing = bool(self._store.outputs) and pace.growing(chunk, self._points_to_run, slots)
        return Demand(useful_slots, growing)

    def _work(
        self, parcel: Problem | Parcel, due: Iterator[tuple[int, Numbers]], retry: bool, remaining: int, pace: Pace
    ) -> Work:
        """Yield the tasks of the `due` points, which come by stream and are `remaining` in all.

        Each block is sized only when the executor asks for it, so it benefits from all the reports until then.
        """
        singles_left = _SINGLE_FIRST if self._is_first_attempt and not self._total.tried else 0
        bundle = []
        for stream, numbers in due:
            sent = 0
            while sent < len(numbers) and not self._total.gave_up:
                available_slots = max(self._executor.slots, self._executor.reach(self._useful_slots(pace)))
                slots = self._most_at_once or available_slots
                alone = singles_left > 0 or not self._store.outputs or stream in (CHOSEN, REPEATED)
                wanted_size = 1 if alone else pace.block_size(remaining, slots)
                block_numbers = self._next_numbers(numbers, sent, wanted_size)
                size = len(block_numbers)
                sent += size
                remaining -= size
                singles_left -= 1

                block = self._prepare_block(stream, block_numbers, retry, pace)
                bundle.append(self._block_task(parcel, block, pace))
                # A block cannot outgrow a chunk, so whole chunks of a fast model share a task.
                fills_chunk = size == self._store.samples.chunk
                if not fills_chunk or len(bundle) >= min(remaining, pace.blocks_a_task(size, remaining, slots)):
                    yield bundled(bundle)
                    bundle = []

    def _prepare_block(self, stream: int, numbers: Numbers, retry: bool, pace: Pace) -> SamplingBlock:
        """Make the store ready for these points, and describe their block."""
        first = int(numbers[0])
        last = int(numbers[-1])
        self._prepare_journal(stream, first, last)
        is_contiguous = last - first + 1 == len(numbers)
        batch_would_likely_raise = self._total.raised * len(numbers) > self._total.tried
        return SamplingBlock(
            stream=stream,
            numbers=range(first, last + 1) if is_contiguous else numbers,
            outputs=self._store.outputs,
            singly=batch_would_likely_raise,
            patience=self._patience,
            retry=retry,
            timing=pace.timing,
            largest_batch=self._largest_batch,
            hold_folders=not self._review.confirmed,
        )

    @property
    def _largest_batch(self) -> int:
        """The size of the largest batch of which a point is kept for `batch_note`."""
        return self._total.member.batch if self._total.member else 1

    def _block_task(self, parcel: Problem | Parcel, block: SamplingBlock, pace: Pace) -> tuple[Task, Handler]:
        """Return the task that evaluates a block, and the handler of its report."""

        def receive(report: Report) -> None:
            self._receive(block.stream, pace, report)
            if report.tried:
                self._backlog.made_progress()
            out_of_time = report.out_of_time
            if self._loop and block.stream == CHOSEN and not out_of_time:
                self._loop.came_back(int(block.numbers[0]))
            is_cut_short = out_of_time or report.gave_up or self._executor.stop.is_set()
            if self._probing and not is_cut_short:
                self._probing.came_back(block.stream, block.numbers)
            if out_of_time:  # the worker retires, so another one must finish the block
                pace.observe_call(out_of_time.seconds if out_of_time.cut_off is not None else 0.0)
                again = self._block_task(parcel, block._replace(timing=pace.timing), pace)
                self._backlog.take_back(again, out_of_time, self._executor.slots)

        return partial(sample_block, self._store, parcel, block), receive

    def _next_numbers(self, numbers: Numbers, sent: int, size: int) -> Numbers:
        """Return up to `size` of the `numbers` that follow the first `sent`, all within one chunk of the store.

        The block ends at a multiple of `size`, counted from the chunk's first due point.
        """
        chunk = self._store.samples.chunk  # settled only once the outputs are known
        chunk_start = int(numbers[sent]) // chunk * chunk
        first = bisect.bisect_left(numbers, chunk_start)
        stop = bisect.bisect_left(numbers, chunk_start + chunk)
        return numbers[sent:stop][: size - (sent - first) % size]

    def _prepare_journal(self, stream: int, first: int, last: int) -> None:
        """Create the journal that the points `first` to `last` go to, if their piece is smaller than a chunk."""
        size = self._store.samples.piece_for(stream, first, last + 1).size
        if self._store.outputs and size < self._store.samples.chunk:
            self._store.samples.prepare_journal(size)

    def _receive(self, stream: int, pace: Pace, report: Report) -> None:
        """Take in the report of a task, and store any results that came with it."""
        store = self._store
        pace.observe(report.tried - report.raised, report.seconds - report.failing_seconds)
        pace.observe_call(report.longest_single)
        self._add_to_total(report)
        if report.failed or report.gappy:
            self._suspect_streams.add(stream)

        self._unstored |= {(stream, number): result for number, result in report.unstored.items()}
        declares_outputs = bool(report.outputs and not store.outputs)
        if report.outputs and declares_outputs:
            store.declare_outputs(report.outputs)
        while store.outputs and self._unstored:
            address, unstored = self._unstored.popitem()
            self._store_result(address, unstored, store.outputs, report)

        self._review.count(stream, report)
        self._backlog.paused |= self._review.is_due  # no task may write while the rows change
        self._progress.advance("sample", report.tried, task_seconds=report.seconds)
        if declares_outputs and store.outputs:
            for result in filter(None, report.unstored.values()):
                refuse_too_many_steps(result, self._design.evaluations)
            self._on_outputs(store.outputs)

    def _add_to_total(self, report: Report) -> None:
        """Add a report to the sum of all reports, and give the model up if it seems broken."""
        total = self._total
        total.tried += report.tried
        total.failed += report.failed
        total.raised += report.raised
        total.seconds += report.seconds
        total.unreadable += report.unreadable
        if report.member and report.member.batch > self._largest_batch:
            total.member = report.member
        if not total.complaint:
            total.complaint = report.complaint
            total.cause = report.cause

        if report.raised == report.tried:
            self._raised_in_a_row += report.raised
        else:
            self._raised_in_a_row = 0
        if report.gave_up or self._has_never_worked() or self._raised_in_a_row >= self._patience:
            total.gave_up = True

    def _has_never_worked(self) -> bool:
        """Tell whether every point of a first attempt has failed, and enough were tried to stop."""
        total = self._total
        patience = self._patience
        if total.seconds > _COSTLY_SECONDS:
            patience //= _COSTLY_DIVISOR
        all_failed = total.failed == total.tried and total.tried >= patience
        all_unreadable = total.unreadable == total.tried and total.tried > max(self._allowed_failures, _SINGLE_FIRST)
        return self._is_first_attempt and (all_failed or all_unreadable)

    def _store_result(self, address: Address, result: Result | None, outputs: Outputs, report: Report) -> None:
        """Store a result whose task did not know the outputs. One that does not fit them is added to `report`."""
        stream, number = address
        answer = answer_of([result or ""], outputs)
        add_raw(self._store.location, {address: result} if answer.raw else {})
        if result and answer.reasons:
            report.odd.add(number)
            report.failed += 1
            self._suspect_streams.add(stream)
        self._prepare_journal(stream, number, number)
        destination = Destination(self._store, stream, number, number)
        destination.add(np.array([number]), answer.values)
        destination.flush()
