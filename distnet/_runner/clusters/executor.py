"""Running tasks on a client of Dask's distributed scheduler.

The driver keeps a bounded number of tasks with the scheduler, and submits more as results come back. Handlers run in
the driver's thread, one at a time. Meanwhile it watches for what Dask would wait on for ever: a cluster that gets no
workers, and workers that have all paused for lack of memory.

A *slot* is one thread of a worker. A *turn* is one round of submitting tasks and collecting results.
"""

import contextlib
import itertools
import math
import queue
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._errors import DistnetError, DistnetWarning
from ..._reserve import reusing_memory
from .. import executors
from ..bundles import in_bundles
from ..executors import ClusterError, Demand, Executor, Handler, Task, Work
from ..memory import usable_memory
from .versions import require_on_scheduler

if TYPE_CHECKING:
    from distributed import Client, Future

_LOST = "The connection to the cluster was lost. Run again to go on: what is stored is kept."
_ANSWER_SECONDS = 3  # for the workers to answer a question
_FETCH_SECONDS = 5  # for the result of a finished task to arrive
_RECOUNT_SECONDS = 2  # for which a count of the workers' threads is reused
_POLL_SECONDS = 0.05  # the longest wait for a result, between checks for a stop
_MOST_WAITING = 10_000  # tasks that are queued to make a cluster grow
_MOST_AT_ONCE = 256  # tasks that are submitted, or collected, in one turn
_MOST_DOUBLINGS = 8  # of the tasks submitted in a turn, which reach _MOST_AT_ONCE from any start
_FIRST_CALLS = 8  # tasks of a stream's first turn, whose results may change the later tasks
_GROWTH = 8  # queued tasks for each slot, on a cluster that does not say how far it can grow
_ASKED_WORKERS = 32  # that stand for all of a large cluster, besides one on each host

# A task's result and None, or None and its error.
Outcome = tuple[Any, BaseException | None]
# Why a cluster that distnet started can get no worker, by its client.
faults: "weakref.WeakKeyDictionary[Client, str]" = weakref.WeakKeyDictionary()


class _Call:
    """A task for a worker. Dask logs a failed task's arguments, so this hides them and returns its error."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self) -> Outcome:
        try:
            with reusing_memory():
                return self._task(), None
        except (DistnetError, KeyboardInterrupt) as error:
            return None, error

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # or Dask would pickle the task twice more

    def __repr__(self) -> str:
        return "distnet task"


def _perform(call: _Call) -> Outcome:
    return call()


class _SubmittedTask(NamedTuple):
    """A task whose result has not been handled yet."""

    task: Task
    handler: Handler
    deaths: int  # how often Dask has given it up because its workers died


def _take_finished(finished: "queue.SimpleQueue[Future]", seconds: float) -> "list[Future]":
    """Wait up to `seconds` for one future, and return it with those that are ready too."""
    futures = []
    with contextlib.suppress(queue.Empty):
        futures.append(finished.get(timeout=seconds))
        while len(futures) < _MOST_AT_ONCE:
            futures.append(finished.get_nowait())
    return futures


def _is_stuck(worker: dict[str, Any]) -> bool:
    """Tell whether a worker has paused, and runs no task whose end could free its memory."""
    return worker["status"] == "paused" and not worker["metrics"]["task_counts"].get("executing")


class Cluster(Executor):
    """An executor whose slots are the threads of a Dask cluster's workers.

    Parameters
    ----------
    stop : threading.Event
        Is set to ask the run to stop.
    client : distributed.Client
        A client whose scheduler can import distnet.
    """

    _DEATHS = 3  # times a task may exhaust Dask's own allowance of dying workers
    _PATIENCE_SECONDS = 120  # without any worker, before a warning
    _PAUSE_SECONDS = 20  # with every worker paused, before an error

    def __init__(self, stop: threading.Event, client: "Client") -> None:
        super().__init__(stop)
        self.client = client
        require_on_scheduler(client)
        self._slots = 0
        self._threads_per_worker = 1
        # These four are readings of time.monotonic().
        self._last_counted = -math.inf  # when the threads were counted
        self._last_staffed = time.monotonic()  # when there was a worker
        self._last_active = time.monotonic()  # when a task ended, or some worker was not stuck
        self._last_asked = self._last_active  # when the scheduler was asked about paused workers

    @property
    def slots(self) -> int:
        """The number of the workers' threads, or 1 while there are none. Reading it may ask the scheduler."""
        if time.monotonic() - self._last_counted > _RECOUNT_SECONDS:
            if self.client.status != "running":
                raise ClusterError(_LOST)
            threads = list(self.client.nthreads().values())
            self._slots = sum(threads)
            self._last_counted = time.monotonic()
            self._threads_per_worker = max(threads, default=self._threads_per_worker)
            if self._slots:
                self._last_staffed = self._last_counted
        return max(1, self._slots)

    @property
    def known_slots(self) -> int:
        """The number of threads at the last count, which may be 0."""
        return self._slots

    def _workers(self) -> dict[str, dict[str, Any]]:
        """Return the scheduler's record of each worker, by address."""
        return dict(self.client.scheduler_info(n_workers=-1)["workers"])  # some releases list 5 by default

    def some_workers(self) -> list[str]:
        """Return the addresses of all workers if they are few, or else of one on each host and some others.

        Jobs are alike, and asking all workers of a large cluster takes long.
        """
        workers = list(self.client.nthreads())
        one_by_host = {address.rpartition(":")[0]: address for address in workers}
        stride = len(workers) // _ASKED_WORKERS + 1
        return sorted({*one_by_host.values(), *workers[::stride]})

    def memory_per_slot(self) -> int:
        """Return the bytes that a task can count on, on any worker."""
        workers = self._workers().values()
        asked = self.some_workers()
        limits = [worker["memory_limit"] // worker["nthreads"] for worker in workers if worker["memory_limit"]]
        # Dask's own limit misses that of a job's control group.
        limits += self.ask_workers(lambda dask_worker: usable_memory() // dask_worker.state.nthreads, workers=asked)
        return int(min(limits, default=usable_memory()))

    def ask_workers(self, question: Callable[..., Any], *arguments: Any, workers: list[str] | None = None) -> list[Any]:
        """Call a function on the workers, beside their tasks.

        Parameters
        ----------
        question : callable
            The function. If it has a parameter ``dask_worker``, Dask passes the worker.
        *arguments
            Its arguments.
        workers : list of str, optional
            The addresses of the workers to ask. The default is all.

        Returns
        -------
        list
            The answers of the workers on which it did not raise. It is empty if the cluster does not answer in time.
        """
        with contextlib.suppress(Exception):  # a worker may be frozen, or the cluster gone
            if self.client.status == "running":
                answers = self.client.run(
                    question, *arguments, workers=workers, on_error="ignore", callback_timeout=_ANSWER_SECONDS
                )
                return list(answers.values())
        return []

    def reach(self, wanted: int) -> int:
        """Return how many of the `wanted` slots an adaptive cluster can grow to, or 0 if that is not known."""
        adaptive = getattr(self.client.cluster, "_adaptive", None)
        most_workers = getattr(adaptive, "maximum", 0)
        return int(min(wanted, most_workers * self._threads_per_worker, _MOST_WAITING))

    def _worth_queueing(self, wanted: int) -> int:
        """Return how many of the `wanted` tasks to queue so that the cluster grows, or 0 if it cannot.

        Gateway and Kubernetes scale elsewhere, and tell neither whether nor how far. They get room to grow.
        """
        from distributed import SpecCluster

        reach = self.reach(wanted)
        if reach:
            return reach
        may_grow = hasattr(self.client.cluster, "adapt") and not isinstance(self.client.cluster, SpecCluster)
        room = min(wanted, _GROWTH * max(self.slots, _FIRST_CALLS), _MOST_WAITING)
        return room if may_grow else 0

    def stream(self, name: str, work: Work, most: int | None, demand: Callable[[], Demand] = Demand) -> None:
        """Run tasks that are made on demand, so that earlier results can shape later tasks.

        Parameters
        ----------
        name : str
            The prefix of the tasks' keys.
        work : iterator of (task, handler)
            Each handler is called with its task's result.
        most : int or None
            A limit on the tasks that are submitted at any time.
        demand : callable
            Returns what the rest of the work asks of the cluster.
        """

        def backlog() -> int:
            # A backlog keeps workers fed, and an adaptive cluster asks for a worker for each task in it.
            useful_slots, growing = demand()
            wanted = most or max(2 * self.slots + 2, self._worth_queueing(useful_slots))
            return min(wanted, _FIRST_CALLS) if growing else wanted

        self._pump(name, work, backlog, first=_FIRST_CALLS)

    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        """Run tasks that are all known in advance, in bundles.

        Parameters
        ----------
        name : str
            The prefix of the tasks' keys.
        work : sequence of (task, handler)
            Each handler is called with its task's result.
        """

        def slots() -> int:
            return max(self.slots, self._worth_queueing(len(work)))

        self._pump(name, in_bundles(work, slots), lambda: 2 * slots(), first=_MOST_AT_ONCE)

    def _pump(self, name: str, work: Work, backlog: Callable[[], int], first: int) -> None:
        """Keep up to `backlog()` tasks submitted, and handle their results, until `work` has no more.

        The first turn submits at most `first` tasks, and that limit doubles with each turn. The slow start lets the
        first results change what the next tasks are.
        """
        from distributed import KilledWorker

        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()  # filled from a thread of the client
        pending: dict[Future, _SubmittedTask] = {}

        def launch(items: list[tuple[Task, Handler]], deaths: int = 0) -> None:
            if not items:
                return
            # One message for many tasks costs the scheduler far less than one for each.
            keys = [f"{name}-{uuid.uuid4().hex}" for _ in items]
            futures = self.client.map(_perform, [_Call(task) for task, _ in items], key=keys)
            for future, (task, handler) in zip(futures, items, strict=True):
                pending[future] = _SubmittedTask(task, handler, deaths)
                future.add_done_callback(finished.put)

        def collect(future: "Future", outcome: Outcome | None) -> None:
            task, handler, deaths = pending[future]
            self._last_active = time.monotonic()
            try:
                result, error = outcome or future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # the result died with its worker, and is being made again
                future.add_done_callback(finished.put)
                return
            except KilledWorker:
                del pending[future]
                if deaths + 1 < self._DEATHS:
                    launch([(task, handler)], deaths + 1)
                    return
                raise ClusterError(
                    "Workers keep dying on one task. The model may crash its process, or the workers may lack memory "
                    "or wall time. See their logs, then run again: what is stored is kept."
                ) from None
            except CancelledError:
                raise ClusterError(_LOST) from None
            del pending[future]
            future.release()  # while anything holds it, Dask runs the task again when its worker goes
            if error is not None:
                raise error
            handler(result)

        try:
            for turn in itertools.count():
                self.check_stop()
                self._notice_absence()
                self._notice_pause()

                turn_limit = min(first << min(turn, _MOST_DOUBLINGS), _MOST_AT_ONCE)
                room = max(0, min(backlog() - len(pending), turn_limit))
                items = list(itertools.islice(work, room))
                launch(items)
                if not pending:
                    return

                has_more_to_submit = len(items) == _MOST_AT_ONCE
                futures = _take_finished(finished, 0 if has_more_to_submit else _POLL_SECONDS)
                for future, outcome in zip(futures, self._outcomes(futures), strict=True):
                    collect(future, outcome)
        except BaseException:
            self._wind_down(pending)
            raise

    def _outcomes(self, futures: "list[Future]") -> Sequence[Outcome | None]:
        """Fetch the outcomes of several futures in one request.

        If that is not possible, return None for each. Each future is then asked alone, and tells what is wrong with it.
        """

        async def fetch() -> list[Outcome]:
            return await self.client.gather(futures, asynchronous=True)

        if len(futures) > 1 and all(future.status == "finished" for future in futures):
            with contextlib.suppress(Exception):
                return list(self.client.sync(fetch, callback_timeout=_FETCH_SECONDS))
        return [None] * len(futures)

    def _notice_pause(self) -> None:
        """Raise if every worker has been paused for too long.

        Dask pauses a worker whose memory is nearly full, and waits for ever if the model is what fills it.
        """
        if time.monotonic() - max(self._last_active, self._last_asked) < self._PAUSE_SECONDS / 2:
            return
        self._last_asked = time.monotonic()
        workers = self._workers().values()
        stuck = [worker for worker in workers if _is_stuck(worker)]
        if not workers or len(stuck) < len(workers):
            self._last_active = time.monotonic()
        elif time.monotonic() - self._last_active > self._PAUSE_SECONDS:
            used = stuck[0]["metrics"]["memory"] / 1e6
            limit = stuck[0]["memory_limit"] / 1e6
            raise ClusterError(
                f"Every worker has paused for lack of memory: one holds {used:,.0f} MB of its {limit:,.0f} MB. Give "
                "the workers more memory, or leave out thread_safe, so that the model runs in a process of its own. "
                "What is stored is kept."
            )

    def _notice_absence(self) -> None:
        """Raise if the cluster can get no worker, and warn if it has had none for long."""
        if fault := faults.get(self.client):
            raise ClusterError(fault)
        # `slots` is never 0. It is read because that brings `_last_staffed` up to date.
        if self.slots and time.monotonic() - self._last_staffed > self._PATIENCE_SECONDS:
            self._last_staffed = math.inf  # no further warning until a worker has come and gone
            message = (
                "Waiting for a worker. If none is queued, see the workers' logs: they may fail to start or to connect."
            )
            warnings.warn(message, DistnetWarning, stacklevel=1)

    def _running(self, pending: "dict[Future, _SubmittedTask]") -> set[str]:
        """Return the keys of the pending tasks that a worker is busy with, cancelled or not."""
        keys_by_worker = self.ask_workers(lambda dask_worker: list(dask_worker.active_keys))
        return {future.key for future in pending} & {key for keys in keys_by_worker for key in keys}

    def _wind_down(self, pending: "dict[Future, _SubmittedTask]") -> None:
        """Cancel what has not started, and give what runs a moment to store its values."""
        try:
            running = self._running(pending)
            self.client.cancel([future for future in pending if future.key not in running and not future.done()])
            deadline = time.monotonic() + executors.GRACE_SECONDS
            # A task that started in between counts as cancelled, yet still evaluates.
            while time.monotonic() < deadline:
                if not self._running(pending) and all(future.done() for future in pending):
                    break
                time.sleep(0.02)
            for future, submitted in pending.items():
                with contextlib.suppress(Exception):  # one lost result must not lose the others
                    if future.status == "finished":
                        result, error = future.result(timeout=1)
                        if error is None:
                            submitted.handler(result)
        except Exception:  # the cluster may be gone, and the first error matters more
            pass
        finally:
            for future in pending:
                future.release()
