"""Noticing a call that takes far longer than the others."""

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

_MOST_NOTES = 5
_SLOW_SECONDS = 4
_calls: dict[Call, str] = {}  # those of this process, each with its run's key
_monitors: dict[str, "SlowCallMonitor"] = {}


class RunningCall(NamedTuple):
    first: np.ndarray
    points: int
    seconds: float


@contextlib.contextmanager
def in_progress(key: str, call: Call) -> Iterator[None]:
    if monitor := _monitors.get(key):
        call.on_start = monitor.hear_of
    _calls[call] = key
    try:
        yield
    finally:
        del _calls[call]


def _running_calls(key: str) -> list[RunningCall]:
    return [
        RunningCall(call.first, call.count, call.seconds)
        for call, study_key in _calls.copy().items()
        if study_key == key
    ]


class SlowCallMonitor:
    """Watches from a thread, inside ``with``. A model in the driver can freeze that, and so gets a watchdog too."""

    def __init__(self, key: str, inputs: Inputs, pace: Pace, calling: Calling, progress: Progress) -> None:
        self._key, self._inputs, self._pace, self._progress = key, inputs, pace, progress
        self._executor = progress.executor
        self._watchdog = None if calling.on_cluster or calling.wants_children else Watchdog(inputs.names)
        self._room = dask.system.CPU_COUNT // (calling.cores or 1)
        self._may_hint = HAS_CHILDREN and calling.most_at_once == 1 and calling.workers is None and self._room > 1
        self._named: set[bytes] = set()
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
        if self._watchdog:
            self._watchdog.note_call(call.first[:16].tolist(), self._pace.timing.patience(call.count))

    def _watch(self) -> None:
        looked = time.monotonic()
        while not self._done.wait(0.25):
            if self._watchdog:
                self._watchdog.pulse()
            self._hint()
            timing = self._pace.timing
            if time.monotonic() - looked > min(timing.patience(1) / 5, 30) + self._executor.known_slots / 50:
                for running in self._executor.ask_workers(_running_calls, self._key):
                    for call in running:
                        if call.seconds > timing.patience(call.points):
                            self._name(call)
                looked = time.monotonic()

    def _hint(self) -> None:
        stage = self._progress.status().stages.get("sample")
        if self._may_hint and stage and not self._progress.hinted:
            seconds = self._pace.seconds_for(stage.total - stage.done)
            # The longest call may have paid for a start-up.
            if seconds > _SLOW_SECONDS and stage.task_seconds - stage.longest_task_seconds > _SLOW_SECONDS / 50:
                self._progress.hinted = True
                print(
                    f"distnet: about {seconds:,.0f} s of calls remain, one at a time. workers={self._room} "
                    "would run them in that many processes.",
                    file=sys.stderr,
                )

    def _name(self, call: RunningCall) -> None:
        if call.first.tobytes() in self._named or len(self._named) >= _MOST_NOTES or self._done.is_set():
            return
        self._named.add(call.first.tobytes())
        where = self._inputs.point_in_words(call.first) + f" and {call.points - 1:,} more points" * (call.points > 1)
        usual = self._pace.timing.expected(call.points)
        others = f"the others took at most {usual:.2g} s" if usual else "none has ended yet"
        remedy = (
            "start it again with timeout=SECONDS, which fails such a point" if HAS_CHILDREN else "make the model raise"
        )
        note = (
            f"The call at {where} has taken {call.seconds:.0f} s so far, while {others}. If it hangs, stop the run and "
        )
        note += f"{remedy}."
        self._progress.remark(note)
        try:
            warnings.warn(note, DistnetWarning, stacklevel=1)
        except DistnetWarning:  # warnings are errors, and this thread has nobody to raise one to
            print(f"distnet: {note}", file=sys.stderr)
