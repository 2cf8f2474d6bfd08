"""Where a model's calls run: in this process, or in children."""

import contextlib
import math
import os
import pickle
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import DistnetError, flag, real_number, warn, whole_number
from .._problem.outputs import Outputs
from .answer import Answer
from .child import Child, LoadError
from .keeper import ENDING_SECONDS
from .model import Model, PointError, timed_out

MAX_WORKERS = 1024
HAS_CHILDREN = os.name == "posix"
# What Dask says to a model that asks for the worker or the client that it runs in.
_OUTSIDE_DASK = ("ValueError: No worker", "ValueError: No global client")


@dataclass(frozen=True)
class Calling:
    """How the user wants the model to be called."""

    workers: int | None = None
    timeout: float | None = None
    thread_safe: bool = False
    cores: int | None = None  # that one call takes
    apart: bool = False  # in a child if that works, though nothing above demands it
    on_cluster: bool = False
    margin: float = 0.0  # seconds past the timeout, for a model that enforces that itself
    most_threads: int | None = None  # that call a thread-safe model at once
    has_ranks: bool = False  # its cores go to processes, and not to threads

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
        return (self.timeout or math.inf) + self.margin

    @property
    def needs_children(self) -> bool:
        return self.workers is not None or self.timeout is not None

    @property
    def wants_children(self) -> bool:
        return self.needs_children or ((self.apart or self.on_cluster) and not self.thread_safe and HAS_CHILDREN)

    def within(self, cores: int) -> "Calling":
        """With no more calls at once than so many cores have room for."""
        room = max(1, cores // (self.cores or 1))
        if not self.cores or (self.most_at_once or cores) <= room:
            return self
        if self.workers:
            have = f"this machine's {cores} cores have room for {room} at once"
            warn([f"Each call takes {self.cores} cores, so {have}, and not for workers={self.workers}."])
        return replace(self, workers=room) if self.workers else replace(self, most_threads=room)

    def threads(self, cores: int) -> int | None:
        """For the numerical libraries of one call, among so many cores."""
        if self.cores:
            return 1 if self.has_ranks else self.cores
        return max(1, cores // self.workers) if (self.workers or 1) > 1 and self.workers else None

    @property
    def most_at_once(self) -> int | None:
        """None for as many calls as there are threads."""
        return self.workers or (self.most_threads if self.thread_safe or self.on_cluster else 1)


class Call:
    """One call of the model. ``check`` is called while it waits or runs, and raises to abandon it."""

    def __init__(self, points: np.ndarray, outputs: Outputs | None, seed: int | None = None) -> None:
        self.points = points
        self.outputs = outputs
        self.seed = seed  # of its one point, for a model that takes one
        self.check: Callable[[], None] = lambda: None
        self.first, self.count = points[0].copy(), len(points)  # the model may overwrite them
        self.limit = math.inf  # seconds
        self.hold_folder = False  # of a program, since the known outputs may be the odd ones
        self.watched = False  # whether ``check`` matters even for a call that cannot be ended
        self.on_start: Callable[[Call], None] = lambda _: None
        self.started: float | None = None

    def start(self) -> None:
        self.started = time.perf_counter()
        self.on_start(self)

    @property
    def seconds(self) -> float:
        return 0.0 if self.started is None else time.perf_counter() - self.started


class Caller(ABC):
    @abstractmethod
    def call(self, call: Call) -> Answer:
        """Raises `PointError` where the model fails."""

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        """Further calls are still possible."""


_turns: weakref.WeakValueDictionary[int, threading.Semaphore] = weakref.WeakValueDictionary()
_turns_lock = threading.Lock()


class InProcess(Caller):
    def __init__(self, model: Model, thread_safe: bool) -> None:
        self._model = model
        function = getattr(model.function, "func", model.function)
        with _turns_lock:  # two runs may share a model
            turn = _turns.setdefault(id(getattr(function, "__self__", function)), threading.Semaphore())
        self._turn = None if thread_safe else turn

    def _in_turn(self, call: Call) -> Answer:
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
        outcome: futures.Future[Answer] = futures.Future()

        def work() -> None:
            try:
                outcome.set_result(self._in_turn(call))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True, name="distnet-call").start()
        while not futures.wait([outcome], 0.05).done:
            call.check()
        return outcome.result()


class InChildren(Caller):
    """Each call at a time gets a child. One that has been idle for ``idle_seconds`` ends."""

    def __init__(self, payload: bytes, calling: Calling, threads: int | None, idle_seconds: float | None) -> None:
        self._payload, self._calling, self._threads, self._idle_seconds = payload, calling, threads, idle_seconds
        self._idle: dict[Child, float] = {}  # since when
        self._busy: set[Child] = set()
        self._lock, self._reaping, self._closed = threading.Lock(), False, 0
        self._instead: InProcess | None = None

    def _stay_here(self) -> InProcess:
        """Released programs may have models that work only in the process that distnet first gave them."""
        with self._lock:
            self._instead = self._instead or InProcess(pickle.loads(self._payload), thread_safe=False)
            return self._instead

    def load(self, check: Callable[[], None] = lambda: None) -> None:
        """Raises if the model does not load."""
        try:
            with self._child(check):
                pass
        except LoadError:
            if self._calling.needs_children:
                raise
            self._stay_here()

    @contextlib.contextmanager
    def _child(self, check: Callable[[], None]) -> Iterator[Child]:
        with self._lock:
            child, closed = self._idle.popitem()[0] if self._idle else None, self._closed
        if child is not None and not child.alive:  # it died between calls, through no point's fault
            child.kill()
            child = None
        child = child or Child(self._payload, self._threads, self._calling.most_at_once != 1, check)
        self._busy.add(child)
        try:
            yield child
        finally:
            with self._lock:
                if wanted := closed == self._closed:
                    self._idle[child] = time.monotonic()
                if wanted and self._idle_seconds and not self._reaping:
                    self._reaping = True
                    threading.Thread(target=self._reap, daemon=True, name="distnet-reaper").start()
            if not wanted:
                child.kill()
            self._busy.discard(child)

    def _reap(self) -> None:
        """A cluster's worker may outlive the driver, and nobody may tell it that the run is over."""
        while True:
            time.sleep(0.5)
            with self._lock:
                now = time.monotonic() - (self._idle_seconds or 0)
                stale = [child for child, since in self._idle.items() if since + child.start_seconds < now]
                for child in stale:
                    del self._idle[child]
                self._reaping = go_on = bool(self._idle)
            _dismiss(stale)
            if not go_on:
                return

    def _attempt(self, call: Call) -> Answer:
        with self._child(call.check) as child:
            call.start()
            request = call.points, call.outputs, call.hold_folder, call.seed
            answer: Any = child.ask(request, partial(_within_limit, call))
            if isinstance(answer, PointError) and answer.spoils_process:
                child.kill()
        if isinstance(answer, BaseException):
            raise answer
        return answer  # type: ignore[no-any-return]

    def call(self, call: Call) -> Answer:
        if self._instead:
            return self._instead.call(call)
        try:
            return self._attempt(call)
        except LoadError as error:
            if self._calling.needs_children:
                raise load_refusal(error) from None
        except PointError as error:
            if error.from_outside:  # such as a queue that ends its job; a second time, the point is to blame
                return self._attempt(call)
            if self._calling.needs_children or not error.reason.startswith(_OUTSIDE_DASK):
                raise
        return self._stay_here().call(call)

    def close(self) -> None:
        with self._lock:
            idle, self._idle, self._closed = list(self._idle), {}, self._closed + 1
        _dismiss(idle)
        deadline = time.monotonic() + ENDING_SECONDS
        while self._busy and time.monotonic() < deadline:  # a program may need its folder while it cleans up
            time.sleep(0.02)


def load_refusal(error: Exception) -> LoadError:
    return LoadError(
        f"The model does not load in a child process ({error}). Define it in a module that can be imported, and "
        "create its files, locks and solvers inside it."
    )


def _within_limit(call: Call) -> None:
    call.check()
    if call.seconds > call.limit:
        raise timed_out(call.limit)


def _dismiss(children: list[Child]) -> None:
    for child in children:
        child.release()
    deadline = time.monotonic() + 2
    for child in children:
        child.kill(max(0.0, deadline - time.monotonic()))
