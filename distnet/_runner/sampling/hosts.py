"""The process in which a sampling task runs, and what it allows a call: the driver's own, or a cluster's worker."""

import asyncio
import contextlib
import math
import os
import threading
import time
from typing import Any

import numpy as np
import psutil

from ..._models.callers import Call
from .. import executors

_SAFETY = 1.2  # times the longest call so far
_JITTER_SECONDS = 2.0  # by which a busy machine may delay any call


class AbandonedError(Exception):
    """The run has stopped."""


class OutOfTimeError(Exception):
    """The worker's life ends before a call would, or cuts it off."""

    def __init__(self, seconds: float, lifetime: float, cut_off: np.ndarray | None) -> None:
        super().__init__(seconds, lifetime, cut_off)
        self.seconds, self.lifetime, self.cut_off = seconds, lifetime, cut_off  # the last is the call's point


class Host:
    """The driver's process."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop, self._stopped_at = stop, math.inf

    @property
    def stopping(self) -> bool:
        return self._stop.is_set()

    def admit(self, call: Call, expected_seconds: float) -> None:
        """Raises if the call should not start."""
        call.check = self.check_stop

    def check_stop(self) -> None:
        if self.stopping:
            self._stopped_at = min(self._stopped_at, time.monotonic())
            if time.monotonic() - self._stopped_at > executors.GRACE_SECONDS / 1.5:
                raise AbandonedError


class WorkerHost(Host):
    """A worker, as one of its tasks sees it. Dask cannot interrupt a task, so the task looks after itself."""

    def __init__(self) -> None:
        from distributed import get_worker

        super().__init__(threading.Event())
        self._worker = worker = get_worker()
        self._key, self._lifetime = worker.get_current_task(), worker.lifetime or math.inf
        self._end = math.inf
        if worker.lifetime:
            worker.distnet_birth = getattr(worker, "distnet_birth", None) or _birth(worker)
            # In time to send the report, since a task that its worker's end cuts off starts again elsewhere.
            self._end = worker.distnet_birth + self._lifetime - min(5.0, self._lifetime / 10)

    @property
    def stopping(self) -> bool:
        task = self._worker.state.tasks.get(self._key)
        return task is None or task.state == "cancelled" or self._worker.status.name in ("closing", "closed")

    def admit(self, call: Call, expected_seconds: float) -> None:
        left = self._end - time.time()
        margin = max((_SAFETY - 1) * expected_seconds, min(_JITTER_SECONDS, self._lifetime / 10))
        # Nobody has more time than a new worker, so that one tries without a margin.
        if left < expected_seconds + margin * getattr(self._worker, "distnet_has_called", False):
            self._retire()
            raise OutOfTimeError(expected_seconds, self._lifetime, None)
        self._worker.distnet_has_called = True
        call.watched = left < math.inf

        def check() -> None:
            self.check_stop()
            if time.time() > self._end:
                self._retire()
                raise OutOfTimeError(call.seconds, self._lifetime, call.first)

        call.check = check

    def _retire(self) -> None:
        self._worker.loop.add_callback(_retire_when_idle, self._worker)
        time.sleep(0.05)  # so that it takes no further task


def _birth(worker: Any) -> float:
    """Dask keeps no record of when a worker's lifetime began, but leaves traces just before.

    Each can only move later: the monitor forgets, and another worker that starts touches the lock.
    """
    traces = list(worker.monitor.quantities["time"])
    for path in (worker.local_directory, f"{worker.local_directory}.dirlock"):
        with contextlib.suppress(OSError):
            traces.append(os.path.getmtime(path))
    return float(max(min(traces, default=0.0), psutil.Process().create_time()))


async def _retire_when_idle(worker: Any) -> None:
    """So that it is replaced now, and does not idle to the end of its life."""
    from distributed import Status

    if worker.status != Status.running:
        return
    worker.status = Status.closing_gracefully
    while worker.state.executing:
        await asyncio.sleep(0.1)
    await asyncio.sleep(1)  # the driver fetches the last reports
    await worker.scheduler.retire_workers(workers=[worker.address], close_workers=False, remove=True)
    await worker.close(nanny=not worker.lifetime_restart, reason="distnet-no-time-for-a-call")
