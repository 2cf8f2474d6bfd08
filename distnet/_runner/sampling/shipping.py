"""Getting the model and its inputs to where they are called, and checking that they arrive.

A sampling task needs a `Problem`: the model, ready to be called, with its inputs. In the driver's process it gets one
directly, from `keep_here`. For a cluster, `ship` pickles one into a `Parcel`, and first makes sure that the workers
can open that and can see the store.
"""

import asyncio
import contextlib
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cloudpickle
import dask.system

from ..._errors import DistnetError, ModelError, warn
from ..._models.answer import Answer
from ..._models.callers import Call, Caller, Calling, InChildren, InProcess, load_refusal
from ..._models.child import LoadError
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._store.location import Location
from ..._store.root import read_root
from ..clusters.executor import Cluster
from ..clusters.versions import version_notes, versions
from ..executors import ClusterError, Executor
from .cores import room_for
from .hosts import Host, WorkerHost
from .pace import Timing
from .slow_calls import in_progress

if TYPE_CHECKING:
    from distributed import Worker

# A pickled problem of up to so many bytes travels with each task. A larger one is sent once to each worker.
_INLINE_BYTES = 1 << 16
# The seconds after which a worker ends a child process that has had no call.
_IDLE_SECONDS = 5.0
# The most problems that a worker keeps unpickled, since a driver that dies cannot tell it to forget one.
_KEPT_PARCELS = 3
# A batch times out after the limit for one point, and so many times its expected duration on top.
_BATCH_PATIENCE = 10

_unpacked: dict[str, "Problem"] = {}  # in this process, by the parcel's key, with the oldest first
_lock = threading.Lock()  # held while a parcel is unpickled, so that a worker's threads do it only once


class _CallStyle(NamedTuple):
    """How the model is called. A task needs to know this without loading it."""

    takes_batches: bool
    takes_seed: bool


class _Contents(NamedTuple):
    """What a parcel's payload unpickles to."""

    pickled_model: bytes | None  # it stays pickled, since only a child process may need it
    inputs: Inputs
    call_style: _CallStyle
    calling: Calling


class Problem(NamedTuple):
    """A model that is ready to be called in this process, with its inputs."""

    key: str  # tells this study from others in the same process
    caller: Caller | None  # None if there is no model
    inputs: Inputs
    takes_batches: bool
    takes_seed: bool
    limit: float  # seconds for one point
    host: Host
    longest: dict[int, float]  # seconds that calls took in this process, by their number of points
    cores: int = 1  # that a call must wait for

    def unpack(self) -> "Problem":
        """Return this problem, so that a task can treat it like a `Parcel`."""
        return self

    def call(self, call: Call, timing: Timing) -> Answer:
        """Call the model, as soon as the host has the cores for it."""
        if self.cores <= 1:
            return self._call(call, timing)
        with room_for(self.cores, self.key, self.host.check_stop):
            return self._call(call, timing)

    def _call(self, call: Call, timing: Timing) -> Answer:
        assert self.caller is not None
        expected = timing.expected(call.count)
        # A block may have been queued before the driver heard of any call, so this process's own timings count too.
        self.host.admit(call, max(expected, self.longest.get(call.count, 0.0)))
        # A batch gets no more than it can be expected to need. If it times out, its points are tried one by one.
        call.limit = min(self.limit + _BATCH_PATIENCE * expected, self.limit * call.count)
        with in_progress(self.key, call):
            answer = self.caller.call(call)
        self.longest[call.count] = max(call.seconds, self.longest.get(call.count, 0.0))
        return answer


class Parcel:
    """A pickled problem. It is unpickled inside the task, once a process, so that a failure can be explained."""

    def __init__(self, payload: bytes) -> None:
        self.key = uuid.uuid4().hex  # not a hash: the same bytes may name a file that has changed
        self._payload: bytes | None = payload

    def without_payload(self) -> "Parcel":
        """Return a parcel with the same key, which takes its payload from the worker that `setup` has left it with."""
        light = Parcel(b"")
        light.key = self.key
        light._payload = None
        return light

    def setup(self, worker: "Worker") -> None:
        """Leave the payload with a worker. Dask calls this on each worker that is present or joins later."""
        worker.distnet_parcels = {**getattr(worker, "distnet_parcels", {}), self.key: self._payload}

    def teardown(self, worker: "Worker") -> None:
        """Take the payload from a worker again, when the plugin is removed."""
        worker.distnet_parcels.pop(self.key, None)

    def _load(self) -> Problem:
        """Unpickle the problem, and load its model here or in a child process."""
        from distributed import get_worker

        contents: _Contents = pickle.loads(self._payload or get_worker().distnet_parcels[self.key])
        calling = contents.calling
        caller: Caller | None = None
        if contents.pickled_model and calling.wants_children:
            threads = calling.threads(1) if calling.cores else None
            caller = InChildren(contents.pickled_model, calling, threads, _IDLE_SECONDS)
            caller.load()
        elif contents.pickled_model:
            caller = InProcess(pickle.loads(contents.pickled_model), calling.thread_safe)
        return Problem(
            self.key,
            caller,
            contents.inputs,
            *contents.call_style,
            limit=calling.limit,
            host=Host(threading.Event()),
            longest={},
            cores=calling.cores or 1,
        )

    def open(self) -> Problem:
        """Return the problem, which is loaded on first use in each process. Raise `ClusterError` if that fails."""
        with _lock:
            if self.key not in _unpacked:
                try:
                    _unpacked[self.key] = self._load()
                except Exception as error:
                    cause = error if isinstance(error, LoadError) else f"{type(error).__name__}: {error}"
                    raise ClusterError(
                        f"A worker cannot load the model ({cause}). Install the model and what it needs on the "
                        "workers. A Python file that a job file names is shipped to them."
                    ) from None
                for old in list(_unpacked)[:-_KEPT_PARCELS]:
                    del _unpacked[old]
            return _unpacked[self.key]

    def unpack(self) -> Problem:
        """Return the problem for the task that is running in this thread of a worker."""
        return self.open()._replace(host=WorkerHost())


def _forget(key: str) -> None:
    """Drop a parcel's problem from this process, and end any child processes that it has."""
    problem = _unpacked.pop(key, None)
    if problem and problem.caller:
        problem.caller.close()


def _inspect(parcel: Parcel, location: Location, digest: list[str]) -> str | dict[str, str]:
    """On a worker, return what keeps it from working, or else the versions of its libraries."""
    try:
        parcel.open()
    except DistnetError as error:
        return str(error)
    try:
        if (read_root(location) or {}).get("nets_sha256") == digest:
            return versions()
        cause = "it is not there"
    except DistnetError as error:
        cause = str(error)
    return (
        f"A worker cannot see the store {location}: {cause}. Pass a store on a file system that all workers "
        "share, or an s3:// URL."
    )


async def _off_the_loop(action: Callable[[], object]) -> object:
    """Run an action in a thread of a worker, since a worker whose event loop is busy counts as dead."""
    return await asyncio.to_thread(action)


def _by_value(model: Model) -> bytes:
    """Pickle with the model's own module included, for processes that cannot import it."""
    function = getattr(model.function, "func", model.function)  # the function within a `partial`
    module = sys.modules.get(getattr(function, "__module__", ""))
    file = getattr(module, "__file__", None)
    if module is None or not file or "site-packages" in Path(file).parts:  # it is none of the user's own files
        return cloudpickle.dumps(model)  # type: ignore[no-any-return]
    registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(model)  # type: ignore[no-any-return]
    finally:
        if not registered:
            cloudpickle.unregister_pickle_by_value(module)


def _complaints(executor: Cluster, parcel: Parcel, location: Location, digest: list[str]) -> list[str]:
    """Ask some workers what keeps them from working. If nothing does, warn of any versions that differ."""
    check = partial(_inspect, parcel, location, digest)
    answers: list[str | dict[str, str] | Exception] = []
    try:
        # A task waits for a first worker, and makes an adaptive cluster start one.
        executor.batch("inspect", [(check, answers.append)])
        workers = executor.some_workers()
        answers += executor.client.run(_off_the_loop, check, workers=workers, on_error="return").values()
    except ImportError as error:
        answers.append(error)
    complaints = [
        f"A worker cannot load distnet ({answer}). Install it there."
        for answer in answers
        if isinstance(answer, ImportError)
    ]
    complaints += [answer for answer in answers if isinstance(answer, str)]
    if not complaints:
        warn(version_notes([answer for answer in answers if isinstance(answer, dict)]))
    return complaints


def _pickled(value: object) -> bytes:
    """Pickle a model, or something that holds one, or raise a `ModelError` that says how to make that possible."""
    try:
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]
    except Exception as error:
        raise ModelError(
            f"The model cannot be pickled for other processes ({error}). Create locks, files, solvers and connections "
            "inside it, or at the top of a module that it is imported from."
        ) from None


def _children(model: Model, calling: Calling, host: Host) -> Caller:
    """Load the model in a child process. If that cannot import it, try again with the model's module included."""
    threads = calling.threads(dask.system.CPU_COUNT)
    caller = InChildren(_pickled(model), calling, threads, idle_seconds=None)
    try:
        caller.load(host.check_stop)
    except LoadError as error:
        try:
            caller = InChildren(_by_value(model), calling, threads, idle_seconds=None)
            caller.load(host.check_stop)
        except Exception:
            raise load_refusal(error) from None
    return caller


def _call_style(model: Model | None) -> _CallStyle:
    if not model:
        return _CallStyle(takes_batches=False, takes_seed=False)
    return _CallStyle(model.takes_batches, model.arguments.takes_seed)


def keep_here(
    executor: Executor, model: Model | None, calling: Calling, inputs: Inputs, cleanup: contextlib.ExitStack
) -> Problem:
    """Return the problem for sampling tasks in this process. `cleanup` will end any child processes that it starts."""
    host = Host(executor.stop)
    caller = None
    if model is not None:
        caller = _children(model, calling, host) if calling.wants_children else InProcess(model, calling.thread_safe)
        cleanup.callback(caller.close)
    return Problem(uuid.uuid4().hex, caller, inputs, *_call_style(model), limit=calling.limit, host=host, longest={})


def _send_to_each_worker(executor: Cluster, parcel: Parcel, cleanup: contextlib.ExitStack) -> None:
    """Leave a parcel's payload with each present and future worker, through a plugin that `cleanup` removes."""
    from distributed import WorkerPlugin

    class Carrier(WorkerPlugin):
        name = f"distnet-{parcel.key}"
        setup = staticmethod(parcel.setup)
        teardown = staticmethod(parcel.teardown)

    def withdraw() -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            executor.client.unregister_worker_plugin(Carrier.name)

    executor.client.register_plugin(Carrier())
    cleanup.callback(withdraw)


def ship(
    executor: Cluster,
    model: Model | None,
    calling: Calling,
    inputs: Inputs,
    store: tuple[Location, list[str]],
    cleanup: contextlib.ExitStack,
) -> Parcel:
    """Return the parcel for sampling tasks on a cluster, or raise `ClusterError` if a worker could not do its job.

    `store` is the store's location, and the digest of its nets by which a worker can know it.
    """
    location, digest = store

    def pack(pickle_model: Callable[[Model], bytes]) -> bytes:
        pickled_model = pickle_model(model) if model else None
        return _pickled(_Contents(pickled_model, inputs, _call_style(model), calling))

    payload = pack(_pickled)
    parcel = Parcel(payload)
    complaints = _complaints(executor, parcel, location, digest)
    if complaints:  # The workers may only lack the model's module, so try again with that included.
        try:
            payload = pack(_by_value)
        except Exception:
            raise ClusterError(complaints[0]) from None
        parcel = Parcel(payload)
        if _complaints(executor, parcel, location, digest):
            raise ClusterError(complaints[0] + " Nothing was evaluated.")

    cleanup.callback(executor.ask_workers, _off_the_loop, partial(_forget, parcel.key))
    tidy = model.tidy_elsewhere() if model else None
    if tidy:
        cleanup.callback(executor.ask_workers, _off_the_loop, tidy)
    if len(payload) <= _INLINE_BYTES:
        return parcel
    _send_to_each_worker(executor, parcel, cleanup)
    return parcel.without_payload()
