"""Where a model's calls run: in this process, or in child processes.

`Calling` holds the user's settings, and `Call` is one call. A `Caller` carries it out. `InProcess` has the least
overhead, while `InChildren` survives a crash of the model and can end a call that hangs.
"""

import contextlib
import math
import os
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import DistnetError, flag, real_number, warn, whole_number
from .._problem.outputs import Outputs
from .._reserve import reusing_memory
from .answer import Answer
from .child import Child, LoadError, Request
from .keeper import ENDING_SECONDS
from .model import Model, PointError, timed_out

# The upper limit of `workers` and of `cores`. A larger number is taken for a mistake.
MAX_WORKERS = 1024
# Child processes need fork and process groups.
HAS_CHILDREN = os.name == "posix"
# Seconds that idle children get to exit in good order before they are killed.
_EXIT_SECONDS = 2
# What Dask says to a model that asks for the worker or the client that it runs in.
_OUTSIDE_DASK = ("ValueError: No worker", "ValueError: No global client")
_TO_STAY_HERE = "To do without a child, set thread_safe=True, and give neither workers nor timeout."


@dataclass(frozen=True)
class Calling:
    """How the user wants the model to be called."""

    workers: int | None = None
    timeout: float | None = None
    thread_safe: bool = False
    cores: int | None = None  # that one call takes
    apart: bool = False  # use a child process even without workers or a timeout, unless it is thread-safe
    on_cluster: bool = False
    margin: float = 0.0  # seconds past the timeout, for a model that enforces that itself
    most_threads: int | None = None  # that call a thread-safe model at once
    has_ranks: bool = False  # a call's cores go to MPI processes, and not to threads

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number("workers", self.workers, 1, MAX_WORKERS))
        if self.timeout is not None:
            object.__setattr__(self, "timeout", real_number("timeout, in seconds,", self.timeout, 0, math.inf, "()"))
        if self.cores is not None:
            object.__setattr__(self, "cores", whole_number("cores", self.cores, 1, MAX_WORKERS))
        flag("thread_safe", self.thread_safe)
        if self.needs_children and not HAS_CHILDREN:
            raise DistnetError(
                "workers and timeout need Linux or macOS. On Windows, use WSL, or a local cluster for workers."
            )

    @property
    def limit(self) -> float:
        """The seconds after which a call is ended from outside. Without a timeout, that is infinity."""
        return (self.timeout or math.inf) + self.margin

    @property
    def needs_children(self) -> bool:
        """Whether the user has asked for something that only child processes can give."""
        return self.workers is not None or self.timeout is not None

    @property
    def wants_children(self) -> bool:
        """Whether the calls run in child processes, on request or by default."""
        by_default = (self.apart or self.on_cluster) and not self.thread_safe and HAS_CHILDREN
        return self.needs_children or by_default

    def within(self, cores: int) -> "Calling":
        """Return these settings with no more calls at once than so many cores have room for."""
        if not self.cores:
            return self
        room = max(1, cores // self.cores)
        if (self.most_at_once or cores) <= room:
            return self
        if not self.workers:
            return replace(self, most_threads=room)
        capacity = f"this machine's {cores} cores have room for {room} at once"
        warn([f"Each call takes {self.cores} cores, so {capacity}, and not for workers={self.workers}."])
        return replace(self, workers=room)

    def threads(self, cores: int) -> int | None:
        """Return the threads that one call's numerical libraries may use on so many cores, or None for no limit."""
        if self.cores:
            return 1 if self.has_ranks else self.cores
        if self.workers and self.workers > 1:
            return max(1, cores // self.workers)
        return None

    @property
    def most_at_once(self) -> int | None:
        """The most calls that may run at once, or None for as many as there are threads."""
        if self.workers:
            return self.workers
        return self.most_threads if self.thread_safe or self.on_cluster else 1


class Call:
    """One call of the model. ``check`` is called while it waits or runs, and raises to abandon it."""

    def __init__(self, points: np.ndarray, outputs: Outputs | None, seed: int | None = None) -> None:
        self.points = points
        self.outputs = outputs
        self.seed = seed  # of its one point, for a model that takes one
        self.check: Callable[[], None] = lambda: None
        self.first = points[0].copy()  # for messages, since the model may overwrite its points
        self.count = len(points)
        self.limit = math.inf  # seconds
        self.hold_folder = False  # retain a program's folder, since its result may yet turn out to have an odd shape
        self.watched = False  # keep calling ``check`` even during a call in this process, which needs a thread
        self.on_start: Callable[[Call], None] = lambda _: None
        self.started: float | None = None

    def start(self) -> None:
        """Note that the wait is over and the model is about to run."""
        self.started = time.perf_counter()
        self.on_start(self)

    @property
    def seconds(self) -> float:
        """How long the model has been running."""
        return 0.0 if self.started is None else time.perf_counter() - self.started


class Caller(ABC):
    """A place where calls of one model run. Several threads may use it at once."""

    @abstractmethod
    def call(self, call: Call) -> Answer:
        """Carry out a call and return its answer, or raise `PointError` if the model fails."""

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        """Free what is held between calls. Further calls are still possible."""


# A lock for each model that is in use, by the model's id, since two studies may share a model.
_turns: weakref.WeakValueDictionary[int, threading.Semaphore] = weakref.WeakValueDictionary()
_turns_lock = threading.Lock()


class InProcess(Caller):
    """Calls in this process, one at a time unless the model is thread-safe."""

    def __init__(self, model: Model, thread_safe: bool) -> None:
        self._model = model
        # The state that calls share is that of the function behind a partial, or of the object behind a method.
        function = getattr(model.function, "func", model.function)
        owner = getattr(function, "__self__", function)
        with _turns_lock:
            turn = _turns.setdefault(id(owner), threading.Semaphore())
        self._turn = None if thread_safe else turn

    def _in_turn(self, call: Call) -> Answer:
        """Wait until the model is free, and call it."""
        while self._turn and not self._turn.acquire(timeout=0.1):
            call.check()
        try:
            call.start()
            return self._model.evaluate(call.points, call.outputs, call.hold_folder, call.seed)
        finally:
            if self._turn:
                self._turn.release()

    def call(self, call: Call) -> Answer:
        if not call.watched:
            return self._in_turn(call)
        # The call gets a thread of its own, so that this one can go on checking, and can abandon it.
        outcome: futures.Future[Answer] = futures.Future()

        def work() -> None:
            try:
                with reusing_memory():  # this thread has a heap of its own
                    outcome.set_result(self._in_turn(call))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True, name="distnet-call").start()
        while not futures.wait([outcome], 0.05).done:
            call.check()
        return outcome.result()


class InChildren(Caller):
    """Calls in a pool of child processes, which grows until each concurrent call has one.

    `payload` is the pickled model. A child that has been idle for `idle_seconds` is ended.
    """

    def __init__(self, payload: bytes, calling: Calling, threads: int | None, idle_seconds: float | None) -> None:
        self._payload = payload
        self._calling = calling
        self._threads = threads
        self._idle_seconds = idle_seconds
        self._idle_since: dict[Child, float] = {}
        self._busy: set[Child] = set()
        self._lock = threading.Lock()
        self._is_reaping = False
        self._times_closed = 0  # tells a returning child that the pool was closed while it worked

    def load(self, check: Callable[[], None] = lambda: None) -> None:
        """Start the first child, and raise `LoadError` if the model does not load in it."""
        with self._child(check):
            pass

    def call(self, call: Call) -> Answer:
        try:
            return self._attempt(call)
        except LoadError as error:
            raise load_refusal(error) from None
        except PointError as error:
            if error.from_outside:  # A signal may have come from a batch queue, so the point gets one more try.
                return self._attempt(call)
            if error.reason.startswith(_OUTSIDE_DASK):
                advice = f"The model runs in a child process, which has no Dask worker or client. {_TO_STAY_HERE}"
                error.args = (f"{error.reason}. {advice}",)
            raise

    def close(self) -> None:
        with self._lock:
            idle = list(self._idle_since)
            self._idle_since = {}
            self._times_closed += 1
        _dismiss(idle)
        deadline = time.monotonic() + ENDING_SECONDS
        while self._busy and time.monotonic() < deadline:  # a program may need its folder while it cleans up
            time.sleep(0.02)

    def _attempt(self, call: Call) -> Answer:
        """Make the call once, and raise here what the model raised in the child."""
        with self._child(call.check) as child:
            call.start()
            request = Request(call.points, call.outputs, call.hold_folder, call.seed)
            answer = child.ask(request, partial(_check_with_limit, call))
            if isinstance(answer, PointError) and answer.spoils_process:
                child.kill()
        if isinstance(answer, BaseException):
            raise answer
        return answer

    @contextlib.contextmanager
    def _child(self, check: Callable[[], None]) -> Iterator[Child]:
        """Lend an idle child, or a new one if none is alive."""
        with self._lock:
            child = self._idle_since.popitem()[0] if self._idle_since else None
            times_closed = self._times_closed
        if child is not None and not child.alive:  # it died between calls, through no point's fault
            child.kill()
            child = None
        if child is None:
            child = Child(self._payload, self._threads, beside=self._calling.most_at_once != 1, check=check)
        self._busy.add(child)
        try:
            yield child
        finally:
            self._take_back(child, times_closed)

    def _take_back(self, child: Child, times_closed: int) -> None:
        """Keep a child for the next call, unless the pool has been closed since it was lent."""
        with self._lock:
            is_wanted = times_closed == self._times_closed
            if is_wanted:
                self._idle_since[child] = time.monotonic()
                if self._idle_seconds and not self._is_reaping:
                    self._is_reaping = True
                    threading.Thread(target=self._reap, daemon=True, name="distnet-reaper").start()
        if not is_wanted:
            child.kill()
        self._busy.discard(child)

    def _reap(self) -> None:
        """End children that stay idle, until none is left. One that was slow to start gets that much longer.

        A cluster's worker may outlive the driver, and then nobody tells it that the study is over.
        """
        has_idle = True
        while has_idle:
            time.sleep(0.5)
            with self._lock:
                cutoff = time.monotonic() - (self._idle_seconds or 0)
                stale = [child for child, since in self._idle_since.items() if since + child.start_seconds < cutoff]
                for child in stale:
                    del self._idle_since[child]
                has_idle = bool(self._idle_since)
                self._is_reaping = has_idle
            _dismiss(stale)


def load_refusal(error: Exception) -> LoadError:
    """Return the error for a model that does not load in a child, with the remedies."""
    return LoadError(
        f"The model does not load in a child process ({error}). Define it in a module that can be imported, and "
        f"create its files, locks and solvers inside it. {_TO_STAY_HERE}"
    )


def _check_with_limit(call: Call) -> None:
    """Raise if the call is to be abandoned, or has run out of time."""
    call.check()
    if call.seconds > call.limit:
        raise timed_out(call.limit)


def _dismiss(children: list[Child]) -> None:
    """Let idle children exit, and kill those that take too long."""
    for child in children:
        child.release()
    deadline = time.monotonic() + _EXIT_SECONDS
    for child in children:
        child.kill(max(0.0, deadline - time.monotonic()))
