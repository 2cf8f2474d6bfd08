"""The interface of an executor, which runs tasks, and the one that runs them on local threads.

Each task comes with a handler, which gets its result in the driver's process. The executor for a Dask cluster is in
`clusters`.

A *slot* is room for one running task. Work comes as a *batch*, which is known in advance, or as a *stream*, which is
drawn task by task as slots free up.
"""

import contextlib
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.local
import dask.system
import dask.threaded

from .._errors import DistnetError
from .memory import usable_memory

Task = Callable[[], Any]
Handler = Callable[[Any], None]
Job = Callable[[threading.Event], None]  # its argument is set once another job has failed
Work = Iterator[tuple[Task, Handler]]

GRACE_SECONDS = 3  # for running tasks to store their values after an interrupt
SERIAL = ("sync", "synchronous", "single-threaded")  # Dask's names for its scheduler without threads


class ClusterError(DistnetError, RuntimeError):
    """A cluster cannot start, or its workers cannot do the study's work."""


class Demand(NamedTuple):
    """What the rest of a stream asks of a cluster."""

    useful_slots: int = 0  # that it could keep busy
    growing: bool = False  # its tasks are too short to be worth a wide launch, and will be longer once these end


class Executor(ABC):
    """Runs tasks, and hands each result to its handler. Setting `stop` cancels the work."""

    def __init__(self, stop: threading.Event) -> None:
        self.stop = stop

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once."""

    @property
    def known_slots(self) -> int:
        """`slots` as last seen, for other threads."""
        return self.slots

    def reach(self, wanted: int) -> int:
        """Return how many of the `wanted` slots it could grow to, or 0 if it does not grow."""
        return 0

    @abstractmethod
    def memory_per_slot(self) -> int:
        """Return the bytes of memory that one task may use."""

    @abstractmethod
    def stream(self, name: str, work: Work, most: int | None, demand: Callable[[], Demand] = Demand) -> None:
        """Run calls of a model, drawing tasks from `work` as slots free up. Drawing and handling never overlap.

        No more than `most` run at once. A handler may add to `work`, even after it has run dry.
        """

    @abstractmethod
    def ask_workers(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call `question` in each process that runs tasks, and return the prompt answers. Any thread may ask."""

    @abstractmethod
    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        """Run tasks that are all known in advance."""

    def light_batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        """Run tasks that hold the GIL most of the time, and so gain nothing from threads."""
        self.batch(name, work)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError("The run was cancelled.")


class Threads(Executor):
    """Runs tasks on threads of this process. Unless `count` is given, Dask's settings decide how many."""

    def __init__(self, stop: threading.Event, count: int | None = None) -> None:
        super().__init__(stop)
        self._serial = dask.config.get("scheduler", None) in SERIAL
        self._count = 1 if self._serial else count or dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        self._lock = threading.Lock()

    @property
    def slots(self) -> int:
        return int(self._count)

    @property
    def cores(self) -> int:
        return int(dask.system.CPU_COUNT)

    def memory_per_slot(self) -> int:
        return usable_memory() // self.slots

    def ask_workers(self, question: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [question(*arguments)]

    def _run(self, jobs: list[Job], launch: Callable[[list[Task]], Any]) -> None:
        """Run jobs through `launch`, and raise the first error of any.

        After a failure or a stop, no job starts. Those that are running get a grace period, as they hold model runs.
        """
        failed = threading.Event()
        running: set[Job] = set()
        errors: list[BaseException] = []

        def guarded(job: Job) -> None:
            running.add(job)
            try:
                if not (failed.is_set() or self.stop.is_set()):
                    job(failed)
            except BaseException as error:
                errors.append(error)
                failed.set()
            finally:
                running.discard(job)

        try:
            launch([partial(guarded, job) for job in jobs])
        except KeyboardInterrupt:
            self.stop.set()
            raise
        finally:
            deadline = time.monotonic() + GRACE_SECONDS
            while running and time.monotonic() < deadline:
                time.sleep(0.01)
        if errors:
            raise errors[0]
        self.check_stop()

    def _as_graph(self, name: str, tasks: list[Task]) -> None:
        graph = {(name, number): (task,) for number, task in enumerate(tasks)}
        get = dask.local.get_sync if self._serial else partial(dask.threaded.get, num_workers=self._count)
        get(graph, list(graph))

    def _on_daemons(self, tasks: list[Task]) -> None:
        """Run each task on a daemon thread. At exit Python waits for a pool's threads, and a model may hang in one."""
        ended: queue.SimpleQueue[None] = queue.SimpleQueue()
        for task in tasks:
            threading.Thread(target=lambda task=task: ended.put(task()), daemon=True, name="distnet-model").start()
        left = len(tasks)
        while left and not self.stop.is_set():
            with contextlib.suppress(queue.Empty):
                ended.get(timeout=0.1)
                left -= 1

    def _perform(self, task: Task, handler: Handler, _: threading.Event) -> None:
        result = task()
        with self._lock:
            handler(result)

    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        self._run([partial(self._perform, *item) for item in work], partial(self._as_graph, name))

    def light_batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        for task, handler in work:
            self.check_stop()
            handler(task())

    def stream(self, name: str, work: Work, most: int | None, demand: Callable[[], Demand] = Demand) -> None:
        def drain(failed: threading.Event) -> None:
            while not (failed.is_set() or self.stop.is_set()):
                with self._lock:
                    item = next(work, None)
                if item is None:
                    return
                self._perform(*item, failed)

        # `partial` makes the jobs distinct objects, so that the set of running jobs holds each of them.
        jobs: list[Job] = [partial(drain) for _ in range(most or self.slots)]
        launch = partial(self._as_graph, name) if self._serial and len(jobs) == 1 else self._on_daemons
        self._run(jobs, launch)
