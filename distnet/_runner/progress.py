"""Tracks how far a study has come, for `Job.status`, for the status in the store, and for the progress bar."""

import re
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from .executors import Executor

# A program's output may hold codes that would act on the user's terminal. Tabs and line feeds are kept.
_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# The most failed points that a printed status lists.
_SHOWN_FAILURES = 20
# Two reasons are of one kind if so many of their first characters agree, apart from numbers.
_KIND_LENGTH = 60


@dataclass(frozen=True)
class Stage:
    """``done`` and ``total`` count evaluations for sampling, and tasks or steps otherwise."""

    done: int = 0
    total: int = 0
    seconds: float = 0.0  # wall time
    task_seconds: float = 0.0  # of all tasks together
    longest_task_seconds: float = 0.0


@dataclass(frozen=True)
class Status:
    """How far a study is, as `status` and `Job.status` give it.

    Attributes
    ----------
    state : {"running", "finished", "failed", "cancelled", "interrupted", "waiting"}
        A study is waiting if it needs the results of an outside simulator.
    stages : dict by name
        Each stage has the counts ``done`` and ``total``, and the ``seconds`` that it has taken.
    message : str
        What more there is to say of the state, such as why the study failed.
    failures : tuple of (str, str)
        Each failed point in words, with its reason. Only the status of a store has them.
    answer : str
        The answer to the study's goal in words, from the runs so far.

    Examples
    --------
    >>> import distnet
    >>> _ = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0, store="study.zarr")
    >>> status = distnet.status("study.zarr")
    >>> status.state, status.stages["sample"].done
    ('finished', 32)
    """

    state: str
    stages: dict[str, Stage]
    message: str = ""
    failures: tuple[tuple[str, str], ...] = ()
    answer: str = ""

    def __repr__(self) -> str:
        lines = [f"state: {self.state}"]
        for name, stage in self.stages.items():
            lines.append(f"  {name:<10} {stage.done:>12,} of {stage.total:<12,} {stage.seconds:9.1f} s")
        lines += [_CONTROL_CODES.sub("", text) for text in (self.answer, self.message) if text]
        if self.failures:
            lines.append(f"failed points: {len(self.failures):,}")
            lines += failure_lines(self.failures, _SHOWN_FAILURES)
        return "\n".join(lines)


def failure_lines(failures: Sequence[tuple[str, str]], most: int) -> list[str]:
    """Format up to `most` of the ``(where, reason)`` pairs. Each kind of reason gets a line before any gets two."""
    seen: Counter[str] = Counter()

    def rank_within_kind(failure: tuple[str, str]) -> int:
        _, reason = failure
        first_line = reason.partition("\n")[0]
        kind = re.sub(r"[\d.]{3,}", "", first_line[:_KIND_LENGTH])
        seen[kind] += 1
        return seen[kind]

    located = [(where, reason) for where, reason in failures if where]
    shown = sorted(located, key=rank_within_kind)[:most]
    lines = [f"  {where}: {reason}".replace("\n", "\n    ") for where, reason in shown]
    lines = [_CONTROL_CODES.sub("", line) for line in lines]
    if len(failures) > len(shown):
        lines.append(f"  and {len(failures) - len(shown):,} more")
    return lines


def _interactive() -> bool:
    """Tell whether this process runs in a notebook or writes to a terminal."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def _timed(task: Callable[[], Any]) -> tuple[Any, float]:
    """Run a task, and return its result and the seconds that it took."""
    start = time.perf_counter()
    result = task()
    return result, time.perf_counter() - start


class Progress:
    """Counts the work of each stage, and runs tasks on the executor. Any thread may read or update the counts.

    If `show` is None, the bar is drawn only in a notebook or on a terminal.
    """

    def __init__(self, executor: Executor, show: bool | None) -> None:
        self.executor = executor
        self._show = _interactive() if show is None else show
        self._lock = threading.RLock()
        self._stages: dict[str, Stage] = {}
        self._state = "running"
        self._message = ""
        self._answer = ""
        self._bar: Any = None
        self.hinted = False  # whether the user has been told how to go faster
        self._drawn_stage = ""
        self._last_change = time.perf_counter()

    @property
    def slots(self) -> int:
        """How many tasks the executor can run at once, or could after growing."""
        return max(self.executor.slots, self.executor.reach(sys.maxsize))

    def status(self) -> Status:
        with self._lock:
            return Status(self._state, dict(self._stages), self._message, answer=self._answer)

    def snapshot(self) -> dict[str, Any]:
        """Return the status as JSON for the store, which keeps the failures elsewhere."""
        return {key: value for key, value in asdict(self.status()).items() if key != "failures"}

    def _change(self, name: str, **changes: Any) -> None:
        """Update the fields of a stage, and charge it with the time since the last change to any stage."""
        with self._lock:
            now = time.perf_counter()
            stage = self._stages.get(name, Stage())
            stage = replace(stage, seconds=stage.seconds + now - self._last_change, **changes)
            self._stages[name] = stage
            self._last_change = now
            if self._show:
                self._draw(name, stage)

    def _draw(self, name: str, stage: Stage) -> None:
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about missing notebook widgets; the text bar works
                from tqdm.auto import tqdm
            self._bar = tqdm(leave=False, unit="")
        if name != self._drawn_stage:
            self._drawn_stage = name
            self._bar.set_description(name, refresh=False)
            self._bar.reset(stage.total)
        self._bar.total = stage.total
        self._bar.update(stage.done - self._bar.n)

    def restart(self, name: str, done: int, total: int) -> None:
        """Set the counts of a stage."""
        self._change(name, done=done, total=total)

    def advance(self, name: str, done: int = 0, total: int = 0, task_seconds: float = 0.0) -> None:
        """Add to the counts of a stage."""
        with self._lock:
            stage = self._stages.get(name, Stage())
            self._change(
                name,
                done=stage.done + done,
                total=stage.total + total,
                task_seconds=stage.task_seconds + task_seconds,
                longest_task_seconds=max(stage.longest_task_seconds, task_seconds),
            )

    def show_answer(self, title: str, figures: str) -> None:
        with self._lock:
            self._answer = f"{title}: {figures}"
            if self._show and self._bar is not None:
                self._bar.set_postfix_str(figures)

    def remark(self, message: str) -> None:
        """Set the message of the status, unless the study has ended."""
        with self._lock:
            if self._state == "running":
                self._message = message

    def finish(self, state: str, message: str = "") -> None:
        """Set the final state, and close the bar."""
        with self._lock:
            self._state = state
            self._message = message
            self._show = False
            if self._bar is not None:
                self._bar.close()

    def step(self, stage: str) -> None:
        """Count one step of a stage whose length is unknown, or raise if the study has been told to stop."""
        self.executor.check_stop()
        self.advance(stage, done=1, total=1)

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]], *, light: bool = False) -> list[Any]:
        """Run tasks on the executor, count them under a stage, and return their results in the tasks' order."""
        results: list[Any] = [None] * len(tasks)

        def receive(number: int, outcome: tuple[Any, float]) -> None:
            result, seconds = outcome
            results[number] = result
            self.advance(stage, done=1, task_seconds=seconds)

        self.advance(stage, total=len(tasks))
        work = [(partial(_timed, task), partial(receive, number)) for number, task in enumerate(tasks)]
        run_batch = self.executor.light_batch if light else self.executor.batch
        run_batch(stage, work)
        return results
