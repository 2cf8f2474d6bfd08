"""The sampling stage: evaluate what the store lacks, in blocks sized to the model."""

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
from .survey import Gaps, own_gaps

if TYPE_CHECKING:
    from ..loop import Loop
    from ..noise_probe import NoiseProbe

_LEAST_AT_ONCE, _ROUNDS = 16, 4  # more points at once leave too few rounds to learn from
_PROBES = 4  # always evaluated singly, so that a fast model sees the same batches on any scheduler
_PATIENCE = 64
_COSTLY_SECONDS, _COSTLY_SHARE = 60, 8  # a model that has only failed for so long gets that share of the patience
_START_SECONDS = 2.0  # of a worker, at the least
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


class Sampling:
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
        self._loop, self._most = loop, min(filter(None, [batch, calling.most_at_once]), default=None)
        self._store, self._inputs, self._design = store, inputs, design
        self._executor, self._progress, self._calling = progress.executor, progress, calling
        self._allowed = int(allowed_share * design.evaluations)
        self._patience = _PATIENCE if allowed_share == 0 else 4 * _PATIENCE
        self._total, self._review = Report(), Review(store, inputs, model)
        self._unstored: dict[Address, Result | None] = {}
        self._touched: set[int] = set()
        self._began = time.monotonic()
        self._raised_in_a_row, self._fresh, self._remaining = 0, False, 0
        self._probing: Probing | None = None
        self._on_outputs: Callable[[Outputs], None] = lambda _: None

    def retries(self, gaps: list[Gaps]) -> bool:
        """Failures within the allowance stay as they are, so that a repeated run repeats nothing."""
        return sum(each.failed for each in gaps) > self._allowed

    def wait_for_results(self, gaps: list[Gaps], probe: "NoiseProbe | None") -> dict[int, np.ndarray]:
        """Without a model, return the failed points if nothing else is owed. A `probe` judges any ingested repeats."""
        untried, failed = sum(each.count_due(False) for each in gaps), sum(each.failed for each in gaps)
        if loop := self._loop:  # a goal can do without a few results that never come
            spared = loop.has_goal and (loop.is_met or (not loop.left and untried <= self._design.budget // _ROUNDS))
            untried = 0 if spared else untried + loop.left
        self._progress.restart("sample", self._design.evaluations - untried, self._design.evaluations)
        self._settle_reasons(gaps)
        if untried or self.retries(gaps):
            also = f", and {failed:,} failed" if self.retries(gaps) else ""
            raise WaitingError(
                f"There is no model, and {untried:,} of {self._design.evaluations:,} points have no result yet{also}. "
                "`distnet points` lists them, and `distnet ingest` takes their results."
                + " For an answer from the runs so far, lower the budget."
                * bool(loop and untried)
            )
        if probe:
            probe.next_repeats()
        return self._failed(gaps)

    def run(
        self,
        parcel: Problem | Parcel,
        gaps: list[Gaps],
        pace: Pace,
        on_outputs: Callable[[Outputs], None],
        probe: "NoiseProbe | None",
    ) -> dict[int, np.ndarray]:
        """Evaluate the gaps, and return the points that failed, by stream. A `probe` may swap some for repeats."""
        retry, total = self.retries(gaps), self._design.evaluations
        due, loop = sum(each.count_due(retry) for each in gaps), self._loop
        remaining = due + (loop.left if loop else 0)
        self._progress.restart("sample", max(0, total - remaining), total)
        if remaining == 0:
            if probe:  # an earlier driver may have stopped before its verdict
                probe.next_repeats()
            self._settle_reasons(gaps)
            return self._failed(gaps)
        self._on_outputs, self._touched = on_outputs, {each.stream for each in gaps if each.failed or each.masked}
        self._fresh, self._remaining = remaining == total - self._design.existing, remaining
        self._patience += retry * sum(each.failed for each in gaps)  # retried points may well all fail again
        if probe:
            self._run_with_probe(probe, parcel, gaps, retry, pace)
        else:
            self._drain(self._work(parcel, _due_points(gaps, retry), retry, due, pace), pace)
        if loop:
            loop.reload()
            slots = None if loop.batch or not loop.has_goal or self._is_serial else self._points_at_once
            item = partial(self._chosen, parcel, pace, loop)
            while not self._total.gave_up and not (refill := Refill(loop, item, slots)).is_empty:
                self._drain(refill, pace)
        self._hold(last=True)
        # Which cells are masked depends on every run.
        only = None if self._touched and self._store.outputs and self._store.outputs.maskable else self._touched
        gaps = own_gaps(self._store, self._design, self._progress, only) if self._store.outputs else []
        reasons = self._settle_reasons(gaps)
        if self._store.outputs:
            failed = self._failed(gaps)
        else:
            failed = {}
            for stream, number in self._unstored:
                failed[stream] = np.append(failed.get(stream, np.empty(0, int)), number)
        if self._total.gave_up or sum(map(len, failed.values())) > self._allowed:
            summary = f"of {total:,} points" if not self._total.gave_up else "points, and was not tried further"
            summary += f", more than the {self._allowed:,} that allow_failures admits" if self._allowed else ""
            cause = self._total.complaint or (reasons[0].reason if reasons else "")
            raise failure_error(self._store, self._inputs, failed, reasons, summary, cause) from self._total.cause
        return failed

    def _run_with_probe(
        self, probe: "NoiseProbe", parcel: Problem | Parcel, gaps: list[Gaps], retry: bool, pace: Pace
    ) -> None:
        """Run the design without its held points, and then whatever the probe puts in their place."""
        sizes = dict(self._design.without_last(probe.held).nets())

        def repeat(number: int) -> tuple[Task, Handler]:
            point = self._store.points(self._inputs, REPEATED, np.array([number]))
            return self._listed(parcel, pace, REPEATED, number, point)

        def released() -> Work:
            points = [(stream, range(sizes[stream], size)) for stream, size in probe.design.nets()]
            return self._work(parcel, iter(points), retry, probe.held, pace)

        main = self._work(parcel, _due_points(gaps, retry, sizes), retry, self._remaining - probe.held, pace)
        self._probing = Probing(probe, gaps, retry, main, repeat, released)
        self._drain(self._probing, pace)
        while not self._total.gave_up and self._probing.resume():
            self._drain(self._probing, pace)
        self._design = probe.design

    def _drain(self, work: Work, pace: Pace) -> None:
        self._backlog = Backlog(work, self._inputs)
        while True:
            self._backlog.paused = False
            self._executor.stream("sample", self._backlog, self._most, partial(self._demand, pace))
            if not self._backlog.paused:
                return
            self._hold(last=False)

    def _hold(self, last: bool) -> None:
        if self._review.hold(last) and self._store.outputs:
            self._touched = {stream for stream, _ in self._store.with_lists(self._design).streams()}
            self._on_outputs(self._store.outputs)
            if self._loop:
                self._loop.reload()
        self._total.gave_up |= not last and self._review.is_split and self._review.odd > self._allowed

    @property
    def _is_serial(self) -> bool:
        return self._most == 1 or (not self._calling.on_cluster and (self._most or self._executor.slots) == 1)

    def _points_at_once(self) -> int:
        most = max(_LEAST_AT_ONCE, self._design.budget // _ROUNDS)
        return min(most, self._most or max(self._executor.slots, self._executor.reach(most)))

    def _chosen(self, parcel: Problem | Parcel, pace: Pace, loop: "Loop", number: int) -> tuple[Task, Handler] | None:
        if self._total.gave_up:
            return None
        return self._listed(parcel, pace, CHOSEN, number, loop.point(number))

    def _listed(
        self, parcel: Problem | Parcel, pace: Pace, stream: int, number: int, point: np.ndarray
    ) -> tuple[Task, Handler]:
        """Return the task of a point that has just been added to a list."""
        self._prepare(stream, number, number)
        block = SamplingBlock(
            stream, range(number, number + 1), self._store.outputs, True, self._patience, False, pace.timing
        )
        return self._item(parcel, block._replace(hold_folders=not self._review.confirmed, points=point), pace)

    @property
    def design(self) -> Design:
        """The design as it has been run, with any repeats."""
        return self._design

    @property
    def had_batches(self) -> bool:
        return self._total.member is not None

    def batch_note(self, parcel: Problem | Parcel, pace: Pace) -> str | None:
        member, costs = self._total.member, (pace.quickest_call, self._total.seconds)
        return batch_note(self._store, parcel, member, self._executor, costs) if member else None

    def _settle_reasons(self, gaps: list[Gaps]) -> list[Failure]:
        by_stream = {each.stream: each for each in gaps}
        if holed := [failure for each in gaps for failure in failures_by_holes(self._store, self._inputs, each)]:
            record_failures(self._store.location, "0", holed)
        return settle_failures(self._store.location, lambda own: by_stream[own].good if own in by_stream else None)

    def _useful_slots(self, pace: Pace) -> int:
        """How many the remaining points can keep busy for long enough to be worth starting."""
        left, seconds = self._remaining - self._total.tried, pace.seconds_for(self._remaining - self._total.tried)
        if not self._total.tried:  # the first calls take at least as long as they have so far
            seconds = max(seconds, left * (time.monotonic() - self._began - _START_SECONDS))
        return min(left, int(seconds / _START_SECONDS))

    def _demand(self, pace: Pace) -> Demand:
        sizes = self._store.samples.chunk, self._remaining, self._executor.slots
        return Demand(self._useful_slots(pace), bool(self._store.outputs) and pace.growing(*sizes))

    @staticmethod
    def _failed(gaps: list[Gaps]) -> dict[int, np.ndarray]:
        return {each.stream: each.points(untried=False, failed=True) for each in gaps if each.failed}

    def _work(
        self, parcel: Problem | Parcel, due: Iterator[tuple[int, Numbers]], retry: bool, remaining: int, pace: Pace
    ) -> Work:
        """Yield the tasks of the `due` points, which come by stream and are `remaining` in all."""
        probes = _PROBES if self._fresh and not self._total.tried else 0
        bundle = []
        for stream, numbers in due:
            done = 0
            while done < len(numbers) and not self._total.gave_up:
                slots = max(self._executor.slots, self._executor.reach(self._useful_slots(pace)))
                slots = self._most or slots
                alone = probes > 0 or not self._store.outputs or stream in (CHOSEN, REPEATED)
                own = self._next_block(numbers, done, 1 if alone else pace.block_size(remaining, slots))
                done, remaining, probes = done + len(own), remaining - len(own), probes - 1
                first, last = int(own[0]), int(own[-1])
                self._prepare(stream, first, last)
                # A batch that would likely raise goes one point at a time.
                singly = self._total.raised * len(own) > self._total.tried
                points = range(first, last + 1) if last - first + 1 == len(own) else own
                block = SamplingBlock(stream, points, self._store.outputs, singly, self._patience, retry, pace.timing)
                block = block._replace(largest_batch=self._total.member.batch) if self._total.member else block
                bundle.append(self._item(parcel, block._replace(hold_folders=not self._review.confirmed), pace))
                whole = len(own) == self._store.samples.chunk
                if not whole or len(bundle) >= min(remaining, pace.blocks_a_task(len(own), remaining, slots)):
                    yield bundled(bundle)
                    bundle = []

    def _item(self, parcel: Problem | Parcel, block: SamplingBlock, pace: Pace) -> tuple[Task, Handler]:
        def receive(report: Report) -> None:
            self._receive(block.stream, pace, report)
            if report.tried:
                self._backlog.made_progress()
            if self._loop and block.stream == CHOSEN and not report.out_of_time:
                self._loop.came_back(int(block.numbers[0]))
            is_cut_short = report.out_of_time or report.gave_up or self._executor.stop.is_set()
            if self._probing and not is_cut_short:
                self._probing.came_back(block.stream, block.numbers)
            if why := report.out_of_time:
                pace.observe_call(why.seconds if why.cut_off is not None else 0.0)
                again = self._item(parcel, block._replace(timing=pace.timing), pace)
                self._backlog.take_back(again, why, self._executor.slots)

        return partial(sample_block, self._store, parcel, block), receive

    def _next_block(self, numbers: Numbers, done: int, size: int) -> Numbers:
        """It stays within a chunk, whose size is settled only once the outputs are known."""
        chunk = self._store.samples.chunk
        start = int(numbers[done]) // chunk * chunk
        first, stop = (bisect.bisect_left(numbers, edge) for edge in (start, start + chunk))
        return numbers[done:stop][: size - (done - first) % size]

    def _prepare(self, stream: int, first: int, last: int) -> None:
        size = self._store.samples.piece_for(stream, first, last + 1).size
        if self._store.outputs and size < self._store.samples.chunk:
            self._store.samples.prepare_journal(size)

    def _receive(self, stream: int, pace: Pace, report: Report) -> None:
        total, store = self._total, self._store
        pace.observe(report.tried - report.raised, report.seconds - report.failing_seconds)
        total.tried, total.failed = total.tried + report.tried, total.failed + report.failed
        pace.observe_call(report.longest_single)
        total.raised, total.seconds = total.raised + report.raised, total.seconds + report.seconds
        total.unreadable += report.unreadable
        if report.member and report.member.batch > (total.member.batch if total.member else 1):
            total.member = report.member
        if not total.complaint:
            total.complaint, total.cause = report.complaint, report.cause
        self._raised_in_a_row = self._raised_in_a_row + report.raised if report.raised == report.tried else 0
        patience = self._patience // (_COSTLY_SHARE if total.seconds > _COSTLY_SECONDS else 1)
        hopeless = self._fresh and total.failed == total.tried >= patience
        hopeless |= self._fresh and total.unreadable == total.tried > max(self._allowed, _PROBES)
        total.gave_up |= report.gave_up or hopeless or self._raised_in_a_row >= self._patience
        if report.failed or report.gappy:
            self._touched.add(stream)
        self._unstored |= {(stream, number): result for number, result in report.unstored.items()}
        declared = bool(report.outputs and not store.outputs)
        if report.outputs and declared:
            store.declare_outputs(report.outputs)
        while store.outputs and self._unstored:
            self._put(*self._unstored.popitem(), store.outputs, report)
        self._review.count(stream, report)
        self._backlog.paused |= self._review.is_due  # no task may write while the rows change
        self._progress.advance("sample", report.tried, task_seconds=report.seconds)
        if declared and store.outputs:
            for result in filter(None, report.unstored.values()):
                refuse_too_many_steps(result, self._design.evaluations)
            self._on_outputs(store.outputs)

    def _put(self, address: Address, result: Result | None, outputs: Outputs, report: Report) -> None:
        """A result whose task did not know the outputs."""
        (stream, number), answer = address, answer_of([result or ""], outputs)
        add_raw(self._store.location, dict.fromkeys([address] * len(answer.raw), result))
        if result and answer.reasons:
            report.odd.add(number)
            report.failed += 1
            self._touched.add(stream)
        self._prepare(stream, number, number)
        destination = Destination(self._store, stream, number, number)
        destination.add(np.array([number]), answer.values)
        destination.flush()
