"""How far a run is: for `Job.status`, for the store, and for progress bars."""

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

_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")  # a program's output may hold some for a terminal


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
    """``state`` is running, finished, failed, cancelled, interrupted, or waiting (for outside results)."""

    state: str
    stages: dict[str, Stage]
    message: str = ""
    failures: tuple[tuple[str, str], ...] = ()  # from a store: each failed point in words, and its reason
    answer: str = ""  # of the goal, from the runs so far

    def __repr__(self) -> str:
        lines = [f"state: {self.state}"]
        for name, stage in self.stages.items():
            lines.append(f"  {name:<10} {stage.done:>12,} of {stage.total:<12,} {stage.seconds:9.1f} s")
        lines += [_CONTROL_CODES.sub("", each) for each in (self.answer, self.message) if each]
        lines += [f"failed points: {len(self.failures):,}", *failure_lines(self.failures, 20)] * bool(self.failures)
        return "\n".join(lines)


def failure_lines(failures: Sequence[tuple[str, str]], most: int) -> list[str]:
    """Each kind of reason gets a line before any gets a second."""
    seen: Counter[str] = Counter()

    def repeats(failure: tuple[str, str]) -> int:
        kind = re.sub(r"[\d.]{3,}", "", failure[1].partition("\n")[0][:60])
        seen[kind] += 1
        return seen[kind]

    chosen = sorted((each for each in failures if each[0]), key=repeats)[:most]
    lines = [f"  {where}: {reason}".replace("\n", "\n    ") for where, reason in chosen]
    lines = [_CONTROL_CODES.sub("", line) for line in lines]
    return lines + [f"  and {len(failures) - len(chosen):,} more"] * (len(failures) > len(chosen))


def _interactive() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def _timed(task: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return task(), time.perf_counter() - start


class Progress:
    def __init__(self, executor: Executor, show: bool | None) -> None:
        self.executor = executor
        self._show = _interactive() if show is None else show
        self._lock = threading.RLock()
        self._stages: dict[str, Stage] = {}
        self._state, self._message, self._answer = "running", "", ""
        self._bar: Any = None
        self.hinted = False  # whether the user has been told how to go faster
        self._current, self._clock = "", time.perf_counter()

    def status(self) -> Status:
        with self._lock:
            return Status(self._state, dict(self._stages), self._message, answer=self._answer)

    def snapshot(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self.status()).items() if key != "failures"}

    def _change(self, name: str, **changes: Any) -> None:
        """The time since the last change goes to the stage that changes now."""
        with self._lock:
            now, stage = time.perf_counter(), self._stages.get(name, Stage())
            stage = self._stages[name] = replace(stage, seconds=stage.seconds + now - self._clock, **changes)
            self._clock = now
            if self._show:
                self._draw(name, stage)

    def _draw(self, name: str, stage: Stage) -> None:
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about missing notebook widgets; the text bar works
                from tqdm.auto import tqdm
            self._bar = tqdm(leave=False, unit="")
        if name != self._current:
            self._current = name
            self._bar.set_description(name, refresh=False)
            self._bar.reset(stage.total)
        self._bar.total = stage.total
        self._bar.update(stage.done - self._bar.n)

    def restart(self, name: str, done: int, total: int) -> None:
        self._change(name, done=done, total=total)

    def advance(self, name: str, done: int = 0, total: int = 0, task_seconds: float = 0.0) -> None:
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
        with self._lock:
            self._message = message if self._state == "running" else self._message

    def finish(self, state: str, message: str = "") -> None:
        with self._lock:
            self._state, self._message, self._show = state, message, False
            if self._bar is not None:
                self._bar.close()

    def step(self, stage: str) -> None:
        self.executor.check_stop()
        self.advance(stage, 1, 1)

    def map(self, stage: str, tasks: Sequence[Callable[[], Any]], *, light: bool = False) -> list[Any]:
        results: list[Any] = [None] * len(tasks)

        def receive(number: int, outcome: tuple[Any, float]) -> None:
            results[number] = outcome[0]
            self.advance(stage, 1, task_seconds=outcome[1])

        self.advance(stage, total=len(tasks))
        work = [(partial(_timed, task), partial(receive, n)) for n, task in enumerate(tasks)]
        (self.executor.light_batch if light else self.executor.batch)(stage, work)
        return results
