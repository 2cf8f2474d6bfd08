"""Telling the user about slow calls: one that takes far longer than the others, or many that could run in parallel.

Each process lists the calls that it is running. A thread in the driver asks all processes for their lists now and
then.

A call is slow once it outlasts the *patience*, which is some multiple of what the other calls took.
"""

import contextlib
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import dask.system
import numpy as np

from ..._errors import DistnetWarning
from ..._models.callers import HAS_CHILDREN, Call, Calling
from ..._models.watchdog import Watchdog
from ..._problem.inputs import Inputs
from ..progress import Progress
from .pace import Pace

# The most calls that one run warns of, so that a model that often hangs does not flood the screen.
_MOST_NOTES = 5
# The seconds of remaining calls from which it pays to suggest more processes.
_SLOW_SECONDS = 4
# The seconds between the monitor's rounds.
_ROUND_SECONDS = 0.25
# The most seconds between two questions to the workers of a small cluster.
_LONGEST_PAUSE = 30
# A cluster is asked one second later for every so many slots, since each worker must answer.
_SLOTS_PER_SECOND = 50
# The most coordinates of a point that the watchdog is told, since it hears of every call.
_WATCHDOG_COORDINATES = 16

_calls: dict[Call, str] = {}  # those that run in this process, each with its study's key
_monitors: dict[str, "SlowCallMonitor"] = {}  # by the study's key; only the driver's process has any


class RunningCall(NamedTuple):
    """What a worker tells the driver of a call that has not ended."""

    first: np.ndarray  # its first point
    points: int
    seconds: float  # so far


@contextlib.contextmanager
def in_progress(key: str, call: Call) -> Iterator[None]:
    """List a call of the study `key` as running, for the duration of the block."""
    if monitor := _monitors.get(key):
        call.on_start = monitor.hear_of
    _calls[call] = key
    try:
        yield
    finally:
        del _calls[call]


def _running_calls(key: str) -> list[RunningCall]:
    """Return the calls of the study `key` that run in this process."""
    return [
        RunningCall(call.first, call.count, call.seconds)
        for call, study_key in _calls.copy().items()
        if study_key == key
    ]


class SlowCallMonitor:
    """A context manager that watches the calls of the study `key` from a thread.

    A model that runs in the driver's process can freeze that thread by holding the GIL, and so gets a watchdog too.
    """

    def __init__(self, key: str, inputs: Inputs, pace: Pace, calling: Calling, progress: Progress) -> None:
        self._key = key
        self._inputs = inputs
        self._pace = pace
        self._progress = progress
        self._executor = progress.executor
        self._watchdog = None if calling.on_cluster or calling.wants_children else Watchdog(inputs.names)
        self._possible_workers = dask.system.CPU_COUNT // (calling.cores or 1)
        is_serial_by_default = calling.most_at_once == 1 and calling.workers is None
        self._may_hint = HAS_CHILDREN and is_serial_by_default and self._possible_workers > 1
        self._warned_points: set[bytes] = set()
        self._done = threading.Event()

    def __enter__(self) -> "SlowCallMonitor":
        _monitors[self._key] = self
        threading.Thread(target=self._watch, daemon=True, name="distnet-monitor").start()
        return self

    def __exit__(self, *_: object) -> None:
        del _monitors[self._key]
        self._done.set()
        self._progress.remark("")
        if self._watchdog:
            self._watchdog.close()

    def hear_of(self, call: Call) -> None:
        """Tell the watchdog, if there is one, that a call is starting in this process."""
        if self._watchdog:
            point = call.first[:_WATCHDOG_COORDINATES].tolist()
            self._watchdog.note_call(point, self._pace.timing.patience(call.count))

    def _watch(self) -> None:
        """Look for slow calls until the block ends, about five times within the patience for one point."""
        last_look = time.monotonic()
        while not self._done.wait(_ROUND_SECONDS):
            if self._watchdog:
                self._watchdog.pulse()
            self._suggest_workers()
            timing = self._pace.timing
            pause = min(timing.patience(1) / 5, _LONGEST_PAUSE) + self._executor.known_slots / _SLOTS_PER_SECOND
            if time.monotonic() - last_look <= pause:
                continue
            for calls_of_worker in self._executor.ask_workers(_running_calls, self._key):
                for call in calls_of_worker:
                    if call.seconds > timing.patience(call.points):
                        self._warn_of(call)
            last_look = time.monotonic()

    def _suggest_workers(self) -> None:
        """Say once that ``workers=`` would help, if a slow model runs one call at a time."""
        stage = self._progress.status().stages.get("sample")
        if not (self._may_hint and stage) or self._progress.hinted:
            return
        seconds_left = self._pace.seconds_for(stage.total - stage.done)
        # The longest task may have paid for a start-up, so the others must bear the estimate out.
        other_seconds = stage.task_seconds - stage.longest_task_seconds
        if seconds_left > _SLOW_SECONDS and other_seconds > _SLOW_SECONDS / 50:
            self._progress.hinted = True
            print(
                f"distnet: about {seconds_left:,.0f} s of calls remain, one at a time. "
                f"workers={self._possible_workers} would run them in that many processes.",
                file=sys.stderr,
            )

    def _note_on(self, call: RunningCall) -> str:
        """Say where a slow call is, how it compares with the others, and what to do if it hangs."""
        where = self._inputs.point_in_words(call.first)
        if call.points > 1:
            where += f" and {call.points - 1:,} more points"
        usual_seconds = self._pace.timing.expected(call.points)
        others = f"the others took at most {usual_seconds:.2g} s" if usual_seconds else "none has ended yet"
        remedy = (
            "start it again with timeout=SECONDS, which fails such a point" if HAS_CHILDREN else "make the model raise"
        )
        return (
            f"The call at {where} has taken {call.seconds:.0f} s so far, while {others}. If it hangs, stop the run and "
            f"{remedy}."
        )

    def _warn_of(self, call: RunningCall) -> None:
        """Warn of a slow call, unless that has been done for it or for too many others."""
        point = call.first.tobytes()
        if point in self._warned_points or len(self._warned_points) >= _MOST_NOTES or self._done.is_set():
            return
        self._warned_points.add(point)
        note = self._note_on(call)
        self._progress.remark(note)
        try:
            warnings.warn(note, DistnetWarning, stacklevel=1)
        except DistnetWarning:  # warnings are errors, and this thread has nobody to raise one to
            print(f"distnet: {note}", file=sys.stderr)
