"""Running tasks on Dask's threaded scheduler or on a distributed client."""

import math
import queue
import sys
import threading
import time
import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask
import dask.local
import dask.system
import dask.threaded
import psutil

from .._errors import ArgumentTypeError, DistnetError, DistnetWarning

Task = Callable[[], Any]
Handler = Callable[[Any], None]
Work = Iterator[tuple[Task, Handler]]

_GRACE_SECONDS = 3  # for running tasks to store their values after an interrupt
_LOST = "The connection to the cluster was lost. Run again to go on: what is stored is kept."
_SERIAL = ("sync", "synchronous", "single-threaded")


class ClusterError(DistnetError, RuntimeError):
    pass


class Executor(ABC):
    def __init__(self, stop: threading.Event) -> None:
        self.stop = stop

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def memory_per_slot(self) -> int: ...

    @abstractmethod
    def stream(self, name: str, work: Work) -> None:
        """Draw tasks from ``work`` as slots free up. Drawing and handling never overlap."""

    @abstractmethod
    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        """Run tasks that are all known in advance."""

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError("The run was cancelled.")


class Threads(Executor):
    def __init__(self, stop: threading.Event, count: int | None = None) -> None:
        super().__init__(stop)
        self._serial = dask.config.get("scheduler", None) in _SERIAL
        self._count = 1 if self._serial else count or dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        self._lock = threading.Lock()

    @property
    def slots(self) -> int:
        return int(self._count)

    def memory_per_slot(self) -> int:
        return int(psutil.virtual_memory().total) // self.slots

    def _run_graph(self, name: str, jobs: list[Callable[[threading.Event], None]]) -> None:
        """After a failure or a stop no job starts, and those that run may finish: they hold evaluations."""
        failed, running, errors = threading.Event(), set(), []

        def guarded(job: Callable[[threading.Event], None]) -> None:
            running.add(job)
            try:
                if not (failed.is_set() or self.stop.is_set()):
                    job(failed)
            except BaseException as error:
                errors.append(error)
                failed.set()
            finally:
                running.discard(job)

        graph = {(name, number): (partial(guarded, job),) for number, job in enumerate(jobs)}
        get = dask.local.get_sync if self._serial else partial(dask.threaded.get, num_workers=self._count)
        try:
            get(graph, list(graph))
        except KeyboardInterrupt:
            self.stop.set()
            deadline = time.monotonic() + _GRACE_SECONDS
            while running and time.monotonic() < deadline:
                time.sleep(0.01)
            raise
        if errors:
            raise errors[0]
        self.check_stop()

    def _perform(self, task: Task, handler: Handler, _: threading.Event) -> None:
        result = task()
        with self._lock:
            handler(result)

    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        self._run_graph(name, [partial(self._perform, *item) for item in work])

    def stream(self, name: str, work: Work) -> None:
        # A graph is fixed when it starts, so each of its tasks draws from the stream until that ends.
        def drain(failed: threading.Event) -> None:
            while not (failed.is_set() or self.stop.is_set()):
                with self._lock:
                    item = next(work, None)
                if item is None:
                    return
                self._perform(*item, failed)

        self._run_graph(name, [partial(drain) for _ in range(self.slots)])


class _Call:
    """A task for a worker. Dask logs a failed task's arguments, so this hides them and returns its error."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self) -> tuple[Any, BaseException | None]:
        try:
            return self._task(), None
        except (DistnetError, KeyboardInterrupt) as error:
            return None, error

    def __repr__(self) -> str:
        return "distnet task"


class Cluster(Executor):
    _DEATHS = 3  # times a task may exhaust Dask's own allowance of dying workers
    _PATIENCE_SECONDS = 120

    def __init__(self, stop: threading.Event, client: Any) -> None:
        super().__init__(stop)
        self.client = client
        self._slots, self._counted, self._last_staffed = 0, -math.inf, time.monotonic()

    @property
    def slots(self) -> int:
        if time.monotonic() - self._counted > 2:
            if self.client.status != "running":
                raise ClusterError(_LOST)
            self._slots, self._counted = sum(self.client.nthreads().values()), time.monotonic()
            self._last_staffed = self._counted if self._slots else self._last_staffed
        return max(1, self._slots)

    def memory_per_slot(self) -> int:
        workers = self.client.scheduler_info()["workers"].values()
        limits = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
        return int(min(limits, default=psutil.virtual_memory().total))

    def stream(self, name: str, work: Work) -> None:
        # A backlog keeps workers fed, and tells an adaptive cluster to grow.
        self._pump(name, work, lambda: 2 * self.slots + 2)

    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        self._pump(name, iter(work), lambda: 4 * self.slots + 64)

    def _pump(self, name: str, work: Work, backlog: Callable[[], int]) -> None:
        from distributed import KilledWorker

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: dict[Any, tuple[Task, Handler, int]] = {}

        def launch(task: Task, handler: Handler, deaths: int = 0) -> None:
            future = self.client.submit(_Call(task), key=f"{name}-{uuid.uuid4().hex}")
            pending[future] = task, handler, deaths
            future.add_done_callback(finished.put)

        def collect() -> None:
            try:
                future = finished.get(timeout=0.1)
            except queue.Empty:
                return
            task, handler, deaths = pending[future]
            try:
                result, error = future.result(timeout=5)
            except TimeoutError:  # the result died with its worker, and is being made again
                return future.add_done_callback(finished.put)
            except KilledWorker:
                del pending[future]
                if deaths + 1 < self._DEATHS:
                    return launch(task, handler, deaths + 1)
                raise ClusterError(
                    "Workers keep dying on one task. The model may crash its process, or the workers may lack memory "
                    "or wall time. See their logs, then run again: what is stored is kept."
                ) from None
            except CancelledError:
                raise ClusterError(_LOST) from None
            del pending[future]
            if error is not None:
                raise error
            handler(result)

        try:
            while True:
                self.check_stop()
                self._notice_absence()
                while len(pending) < backlog() and (item := next(work, None)):
                    launch(*item)
                if not pending:
                    return
                collect()
        except BaseException:
            self._wind_down(pending)
            raise

    def _notice_absence(self) -> None:
        if self.slots and time.monotonic() - self._last_staffed > self._PATIENCE_SECONDS:
            self._last_staffed = math.inf
            message = (
                "Waiting for a worker. If none is queued, see the workers' logs: they may fail to start or to connect."
            )
            warnings.warn(message, DistnetWarning, stacklevel=1)

    def _running(self, pending: dict[Any, Any]) -> set[str]:
        """The keys of the tasks that a worker is busy with, cancelled or not."""
        active = self.client.run(
            lambda dask_worker: list(dask_worker.active_keys), on_error="ignore", callback_timeout=_GRACE_SECONDS
        )
        return {future.key for future in pending} & {key for own in active.values() for key in own}

    def _wind_down(self, pending: dict[Any, Any]) -> None:
        """Cancel what has not started, and give what runs a moment to store its values."""
        try:
            running = self._running(pending)
            self.client.cancel([future for future in pending if future.key not in running and not future.done()])
            deadline = time.monotonic() + _GRACE_SECONDS
            # A task that started in between counts as cancelled, yet still evaluates.
            while time.monotonic() < deadline and (self._running(pending) or not all(each.done() for each in pending)):
                time.sleep(0.02)
            for future, (_, handler, _) in pending.items():
                if future.status == "finished" and (outcome := future.result(timeout=1))[1] is None:
                    handler(outcome[0])
        except Exception:  # the cluster may be gone, and the first error matters more
            pass
        finally:
            for future in pending:
                future.release()


def choose_executor(client: Any, stop: threading.Event) -> Executor:
    """The given client; else the active one, unless Dask is set to a local scheduler; else threads."""
    chosen = dask.config.get("scheduler", None)
    if client is None and "distributed" in sys.modules and chosen not in (*_SERIAL, "threads", "threading"):
        try:
            client = sys.modules["distributed"].Client.current()
        except ValueError:
            client = None
    if client is None:
        return Threads(stop)
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ArgumentTypeError(f"client must be a distributed.Client or None; got {client!r}.")
    if client.status != "running":
        raise ClusterError(f"The client is {client.status}. Pass one that is connected.")
    return Cluster(stop, client)
