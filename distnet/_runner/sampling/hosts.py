"""The process in which a sampling task runs: the driver's own, or a cluster's worker.

The host decides whether a call of the model may start, and when a running one must be given up. That happens when the
run stops, and on a batch system also when the worker's wall time is about to end.
"""

import asyncio
import contextlib
import math
import os
import threading
import time
import weakref
from typing import TYPE_CHECKING

import numpy as np
import psutil

from ..._models.callers import Call
from .. import executors

if TYPE_CHECKING:
    from distributed import Worker

# A call starts only if the worker has so many times its expected duration left.
_SAFETY = 1.2
# The seconds by which a busy machine may delay any call.
_JITTER_SECONDS = 2.0
# The seconds before its end at which a worker gives up a call, so that its report still gets out. A task that the
# worker's end cuts off would start again elsewhere.
_REPORT_SECONDS = 5.0


class AbandonedError(Exception):
    """The run has stopped."""


class OutOfTimeError(Exception):
    """The worker's life ends before a call would, or cuts it off."""

    def __init__(self, seconds: float, lifetime: float, cut_off: np.ndarray | None) -> None:
        super().__init__(seconds, lifetime, cut_off)
        self.seconds = seconds  # that the call has taken, or is expected to take if it never started
        self.lifetime = lifetime  # of the worker, in seconds
        self.cut_off = cut_off  # the first point of a call that had started, and otherwise None


class Host:
    """The driver's process, in which calls may go on until `stop` is set."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self._stopped_at = math.inf  # when the stop was first noticed, on the monotonic clock

    @property
    def stopping(self) -> bool:
        """Whether the run has been asked to stop."""
        return self._stop.is_set()

    def admit(self, call: Call, expected_seconds: float) -> None:
        """Give a call the check that ends it early. A worker raises here if the call should not start."""
        call.check = self.check_stop

    def check_stop(self) -> None:
        """Raise `AbandonedError` once the run has stopped and two thirds of the executor's grace period are over."""
        if self.stopping:
            self._stopped_at = min(self._stopped_at, time.monotonic())
            if time.monotonic() - self._stopped_at > executors.GRACE_SECONDS / 1.5:
                raise AbandonedError


class WorkerHost(Host):
    """A worker, as one of its tasks sees it. Dask cannot interrupt a task, so the task looks after itself."""

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__(threading.Event())
        worker = get_worker()
        self._worker = worker
        self._task_key = worker.get_current_task()
        self._lifetime = worker.lifetime or math.inf
        self._deadline = math.inf  # by which every call must have ended, as a Unix time
        if worker.lifetime:
            worker.distnet_birth = getattr(worker, "distnet_birth", None) or _birth(worker)
            self._deadline = worker.distnet_birth + self._lifetime - min(_REPORT_SECONDS, self._lifetime / 10)

    @property
    def stopping(self) -> bool:
        """Whether this task has been cancelled, or its worker is closing."""
        task = self._worker.state.tasks.get(self._task_key)
        return task is None or task.state == "cancelled" or self._worker.status.name in ("closing", "closed")

    def admit(self, call: Call, expected_seconds: float) -> None:
        """Let a call start, or retire the worker and raise `OutOfTimeError` if too little of its life is left."""
        seconds_left = self._deadline - time.time()
        margin = 0.0  # Nobody has more time than a new worker, so that one tries without a margin.
        if getattr(self._worker, "distnet_has_called", False):
            margin = max((_SAFETY - 1) * expected_seconds, min(_JITTER_SECONDS, self._lifetime / 10))
        if seconds_left < expected_seconds + margin:
            self._retire()
            raise OutOfTimeError(expected_seconds, self._lifetime, cut_off=None)
        self._worker.distnet_has_called = True
        call.watched = seconds_left < math.inf
        checked = weakref.proxy(call)  # in a cycle with its check, a call would hold its points until a collection

        def check() -> None:
            self.check_stop()
            if time.time() > self._deadline:
                self._retire()
                raise OutOfTimeError(checked.seconds, self._lifetime, checked.first)

        call.check = check

    def _retire(self) -> None:
        self._worker.loop.add_callback(_retire_when_idle, self._worker)
        time.sleep(0.05)  # so that it takes no further task


def _birth(worker: "Worker") -> float:
    """Estimate the Unix time at which a worker's lifetime began.

    Dask keeps no record of it, but leaves traces just before. The earliest trace counts, since each can only move
    later: the monitor forgets, and another worker that starts touches the lock.
    """
    traces = list(worker.monitor.quantities["time"])
    for path in (worker.local_directory, f"{worker.local_directory}.dirlock"):
        with contextlib.suppress(OSError):
            traces.append(os.path.getmtime(path))
    return float(max(min(traces, default=0.0), psutil.Process().create_time()))


async def _retire_when_idle(worker: "Worker") -> None:
    """Close a worker once its tasks have ended, so that it is replaced now and does not idle to the end of its life."""
    from distributed import Status

    if worker.status != Status.running:
        return
    worker.status = Status.closing_gracefully
    while worker.state.executing:
        await asyncio.sleep(0.1)
    await asyncio.sleep(1)  # the driver fetches the last reports
    await worker.scheduler.retire_workers(workers=[worker.address], close_workers=False, remove=True)
    await worker.close(nanny=not worker.lifetime_restart, reason="distnet-no-time-for-a-call")
