"""Running tasks on a distributed client."""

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
from typing import Any

from ..._errors import DistnetError, DistnetWarning
from .. import executors
from ..bundles import in_bundles
from ..executors import ClusterError, Demand, Executor, Handler, Task, Work
from ..memory import usable_memory
from .versions import require_on_scheduler

_LOST = "The connection to the cluster was lost. Run again to go on: what is stored is kept."
_ANSWER_SECONDS, _FETCH_SECONDS = 3, 5
_MOST_WAITING, _MOST_AT_ONCE, _FIRST_CALLS = 10_000, 256, 8
_GROWTH, _ASKED_WORKERS = 8, 32
Outcome = tuple[Any, BaseException | None]
# Why a cluster that distnet started can get no worker, by its client.
faults: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


class _Call:
    """A task for a worker. Dask logs a failed task's arguments, so this hides them and returns its error."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self) -> Outcome:
        try:
            return self._task(), None
        except (DistnetError, KeyboardInterrupt) as error:
            return None, error

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex  # or Dask would pickle the task twice more

    def __repr__(self) -> str:
        return "distnet task"


def _perform(call: _Call) -> Outcome:
    return call()


def _drained(waiting: queue.SimpleQueue[Any], seconds: float) -> list[Any]:
    found = []
    with contextlib.suppress(queue.Empty):
        found.append(waiting.get(timeout=seconds))
        while len(found) < _MOST_AT_ONCE:
            found.append(waiting.get_nowait())
    return found


class Cluster(Executor):
    _DEATHS = 3  # times a task may exhaust Dask's own allowance of dying workers
    _PATIENCE_SECONDS = 120
    _PAUSE_SECONDS = 20

    def __init__(self, stop: threading.Event, client: Any) -> None:
        super().__init__(stop)
        self.client = client
        require_on_scheduler(client)
        self._slots, self._counted, self._last_staffed = 0, -math.inf, time.monotonic()
        self._threads_each = 1
        self._last_active = self._last_asked = time.monotonic()

    @property
    def slots(self) -> int:
        if time.monotonic() - self._counted > 2:
            if self.client.status != "running":
                raise ClusterError(_LOST)
            threads = list(self.client.nthreads().values())
            self._slots, self._counted = sum(threads), time.monotonic()
            self._threads_each = max(threads, default=self._threads_each)
            self._last_staffed = self._counted if self._slots else self._last_staffed
        return max(1, self._slots)

    @property
    def known_slots(self) -> int:
        return self._slots

    def _workers(self) -> dict[str, dict[str, Any]]:
        return dict(self.client.scheduler_info(n_workers=-1)["workers"])  # some releases list 5 by default

    def some_workers(self) -> list[str]:
        """All of a few; of many, one on each host and some others. Jobs are alike, and asking all takes long."""
        workers = list(self.client.nthreads())
        by_host = {address.rpartition(":")[0]: address for address in workers}
        return sorted({*by_host.values(), *workers[:: len(workers) // _ASKED_WORKERS + 1]})

    def memory_per_slot(self) -> int:
        workers, some = self._workers(), self.some_workers()
        limits = [each["memory_limit"] // each["nthreads"] for each in workers.values() if each["memory_limit"]]
        # Dask's own limit misses that of a job's control group.
        limits += self.ask_workers(lambda dask_worker: usable_memory() // dask_worker.state.nthreads, workers=some)
        return int(min(limits, default=usable_memory()))

    def ask_workers(self, question: Callable[..., Any], *arguments: Any, workers: Any = None) -> list[Any]:
        with contextlib.suppress(Exception):  # a worker may be frozen, or the cluster gone
            if self.client.status == "running":
                answers = self.client.run(
                    question, *arguments, workers=workers, on_error="ignore", callback_timeout=_ANSWER_SECONDS
                )
                return list(answers.values())
        return []

    def reach(self, wanted: int) -> int:
        most = getattr(getattr(self.client.cluster, "_adaptive", None), "maximum", 0)
        return int(min(wanted, most * self._threads_each, _MOST_WAITING))

    def _worth_queueing(self, wanted: int) -> int:
        """Gateway and Kubernetes scale elsewhere, and tell neither whether nor how far. They get room to grow."""
        from distributed import SpecCluster

        may_grow = hasattr(self.client.cluster, "adapt") and not isinstance(self.client.cluster, SpecCluster)
        return self.reach(wanted) or may_grow * min(wanted, _GROWTH * max(self.slots, _FIRST_CALLS), _MOST_WAITING)

    def stream(self, name: str, work: Work, most: int | None, demand: Callable[[], Demand] = Demand) -> None:
        def backlog() -> int:
            """It keeps workers fed, and an adaptive cluster asks for a worker for each task in it."""
            useful, growing = demand()
            wanted = most or max(2 * self.slots + 2, self._worth_queueing(useful))
            return min(wanted, _FIRST_CALLS) if growing else wanted

        self._pump(name, work, backlog, first=_FIRST_CALLS)

    def batch(self, name: str, work: Sequence[tuple[Task, Handler]]) -> None:
        def slots() -> int:
            return max(self.slots, self._worth_queueing(len(work)))

        self._pump(name, in_bundles(work, slots), lambda: 2 * slots(), first=_MOST_AT_ONCE)

    def _pump(self, name: str, work: Work, backlog: Callable[[], int], first: int) -> None:
        """So many tasks go ``first``, and then ever more: the first results may change what the next tasks are."""
        from distributed import KilledWorker

        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending: dict[Any, tuple[Task, Handler, int]] = {}

        def launch(items: list[tuple[Task, Handler]], deaths: int = 0) -> None:
            # One message for many tasks costs the scheduler far less than one for each.
            keys = [f"{name}-{uuid.uuid4().hex}" for _ in items]
            futures = self.client.map(_perform, [_Call(task) for task, _ in items], key=keys) if items else []
            for future, item in zip(futures, items, strict=True):
                pending[future] = *item, deaths
                future.add_done_callback(finished.put)

        def collect(future: Any, outcome: Outcome | None) -> None:
            task, handler, deaths = pending[future]
            self._last_active = time.monotonic()
            try:
                result, error = outcome or future.result(timeout=_FETCH_SECONDS)
            except TimeoutError:  # the result died with its worker, and is being made again
                return future.add_done_callback(finished.put)
            except KilledWorker:
                del pending[future]
                if deaths + 1 < self._DEATHS:
                    return launch([(task, handler)], deaths + 1)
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
            for most in (min(first << min(turn, 8), _MOST_AT_ONCE) for turn in itertools.count()):
                self.check_stop()
                self._notice_absence()
                self._notice_pause()
                launch(items := list(itertools.islice(work, max(0, min(backlog() - len(pending), most)))))
                if not pending:
                    return
                futures = _drained(finished, 0 if len(items) == _MOST_AT_ONCE else 0.05)
                for pair in zip(futures, self._outcomes(futures), strict=True):
                    collect(*pair)
        except BaseException:
            self._wind_down(pending)
            raise

    def _outcomes(self, futures: list[Any]) -> Sequence[Outcome | None]:
        """All in one request. If that fails, none: each future then tells what is wrong with it."""

        async def fetch() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        if len(futures) > 1 and all(future.status == "finished" for future in futures):
            with contextlib.suppress(Exception):
                return list(self.client.sync(fetch, callback_timeout=_FETCH_SECONDS))
        return [None] * len(futures)

    def _notice_pause(self) -> None:
        """Dask pauses a worker whose memory is nearly full, and waits for ever if the model is what fills it."""
        if time.monotonic() - max(self._last_active, self._last_asked) < self._PAUSE_SECONDS / 2:
            return
        self._last_asked, workers = time.monotonic(), self._workers().values()
        stuck = [w for w in workers if w["status"] == "paused" and not w["metrics"]["task_counts"].get("executing")]
        if not workers or len(stuck) < len(workers):
            self._last_active = time.monotonic()
        elif time.monotonic() - self._last_active > self._PAUSE_SECONDS:
            used, limit = stuck[0]["metrics"]["memory"] / 1e6, stuck[0]["memory_limit"] / 1e6
            raise ClusterError(
                f"Every worker has paused for lack of memory: one holds {used:,.0f} MB of its {limit:,.0f} MB. Give "
                "the workers more memory, or leave out thread_safe, so that the model runs in a process of its own. "
                "What is stored is kept."
            )

    def _notice_absence(self) -> None:
        if fault := faults.get(self.client):
            raise ClusterError(fault)
        if self.slots and time.monotonic() - self._last_staffed > self._PATIENCE_SECONDS:
            self._last_staffed = math.inf
            message = (
                "Waiting for a worker. If none is queued, see the workers' logs: they may fail to start or to connect."
            )
            warnings.warn(message, DistnetWarning, stacklevel=1)

    def _running(self, pending: dict[Any, Any]) -> set[str]:
        """The keys of the tasks that a worker is busy with, cancelled or not."""
        active = self.ask_workers(lambda dask_worker: list(dask_worker.active_keys))
        return {future.key for future in pending} & {key for own in active for key in own}

    def _wind_down(self, pending: dict[Any, Any]) -> None:
        """Cancel what has not started, and give what runs a moment to store its values."""
        try:
            running = self._running(pending)
            self.client.cancel([future for future in pending if future.key not in running and not future.done()])
            deadline = time.monotonic() + executors.GRACE_SECONDS
            # A task that started in between counts as cancelled, yet still evaluates.
            while time.monotonic() < deadline and (self._running(pending) or not all(each.done() for each in pending)):
                time.sleep(0.02)
            for future, (_, handler, _) in pending.items():
                with contextlib.suppress(Exception):  # one lost result must not lose the others
                    if future.status == "finished" and (outcome := future.result(timeout=1))[1] is None:
                        handler(outcome[0])
        except Exception:  # the cluster may be gone, and the first error matters more
            pass
        finally:
            for future in pending:
                future.release()
