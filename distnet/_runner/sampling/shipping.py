"""Getting the model and its inputs to where they are called, and checking that they arrive."""

import asyncio
import contextlib
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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

_INLINE_BYTES = 1 << 16
_IDLE_SECONDS = 5.0  # after which a worker ends a child
_KEPT_PARCELS = 3
_unpacked: dict[str, "Problem"] = {}
_lock = threading.Lock()


class Problem(NamedTuple):
    key: str
    caller: Caller | None
    inputs: Inputs
    takes_batches: bool
    takes_seed: bool
    limit: float  # seconds for one point
    host: Host
    longest: dict[int, float]  # seconds that calls took in this process, by their number of points
    cores: int = 1  # that a call must wait for

    def unpack(self) -> "Problem":
        return self

    def call(self, call: Call, timing: Timing) -> Answer:
        with room_for(self.cores, self.key, self.host.check_stop) if self.cores > 1 else contextlib.nullcontext():
            return self._call(call, timing)

    def _call(self, call: Call, timing: Timing) -> Answer:
        assert self.caller is not None
        expected = timing.expected(call.count)
        # A block may have been queued before the driver heard of any call.
        self.host.admit(call, max(expected, self.longest.get(call.count, 0.0)))
        # A batch gets no more than it can be expected to need. If it times out, its points are tried one by one.
        call.limit = min(self.limit + 10 * expected, self.limit * call.count)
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
        light = Parcel(b"")
        light.key, light._payload = self.key, None
        return light

    def setup(self, worker: Any) -> None:
        """As a worker plugin: a large model travels once to each worker, present or future."""
        worker.distnet_parcels = {**getattr(worker, "distnet_parcels", {}), self.key: self._payload}

    def teardown(self, worker: Any) -> None:
        worker.distnet_parcels.pop(self.key, None)

    def _load(self) -> Problem:
        from distributed import get_worker

        model, inputs, habits, calling = pickle.loads(self._payload or get_worker().distnet_parcels[self.key])
        takes_batches, takes_seed = habits
        caller: Caller | None = None
        if model and calling.wants_children:
            caller = InChildren(model, calling, calling.threads(1) if calling.cores else None, _IDLE_SECONDS)
            caller.load()
        elif model:
            caller = InProcess(pickle.loads(model), calling.thread_safe)
        host = Host(threading.Event())
        return Problem(self.key, caller, inputs, takes_batches, takes_seed, calling.limit, host, {}, calling.cores or 1)

    def open(self) -> Problem:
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
        """Within a task."""
        return self.open()._replace(host=WorkerHost())


def _forget(key: str) -> None:
    if (problem := _unpacked.pop(key, None)) and problem.caller:
        problem.caller.close()


def _inspect(parcel: Parcel, location: Location, digest: list[str]) -> str | dict[str, str]:
    """Runs on a worker. Says what keeps it from working, or else its versions."""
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


async def _off_the_loop(action: Any) -> Any:
    """A worker whose event loop is busy counts as dead."""
    return await asyncio.to_thread(action)


def _by_value(model: Model) -> bytes:
    """Pickle with the model's own module included, for processes that cannot import it."""
    module = sys.modules.get(getattr(getattr(model.function, "func", model.function), "__module__", ""))
    if module is None or "site-packages" in Path(getattr(module, "__file__", None) or "site-packages").parts:
        return cloudpickle.dumps(model)  # type: ignore[no-any-return]
    registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(model)  # type: ignore[no-any-return]
    finally:
        if not registered:
            cloudpickle.unregister_pickle_by_value(module)


def _complaints(executor: Cluster, parcel: Parcel, location: Location, digest: list[str]) -> list[str]:
    check = partial(_inspect, parcel, location, digest)
    answers: list[Any] = []
    try:
        # A task waits for a first worker, and makes an adaptive cluster start one.
        executor.batch("inspect", [(check, answers.append)])
        workers = executor.some_workers()
        answers += executor.client.run(_off_the_loop, check, workers=workers, on_error="return").values()
    except ImportError as error:
        answers.append(error)
    broken = [
        f"A worker cannot load distnet ({answer}). Install it there."
        for answer in answers
        if isinstance(answer, ImportError)
    ]
    if not (complaints := broken + [answer for answer in answers if isinstance(answer, str)]):
        warn(version_notes([answer for answer in answers if isinstance(answer, dict)]))
    return complaints


def _pickled(value: Any) -> bytes:
    try:
        return cloudpickle.dumps(value)  # type: ignore[no-any-return]
    except Exception as error:
        raise ModelError(
            f"The model cannot be pickled for other processes ({error}). Create locks, files, solvers and connections "
            "inside it, or at the top of a module that it is imported from."
        ) from None


def _children(model: Model, calling: Calling, host: Host) -> Caller:
    threads = calling.threads(dask.system.CPU_COUNT)
    caller = InChildren(_pickled(model), calling, threads, None)
    try:
        caller.load(host.check_stop)
    except LoadError as error:
        try:
            caller = InChildren(_by_value(model), calling, threads, None)
            caller.load(host.check_stop)
        except Exception:
            raise load_refusal(error) from None
    return caller


def _habits(model: Model | None) -> tuple[bool, bool]:
    """Return whether the model takes batches, and whether it takes a seed. A task needs both without loading it."""
    return (model.takes_batches, model.arguments.takes_seed) if model else (False, False)


def keep_here(
    executor: Executor, model: Model | None, calling: Calling, inputs: Inputs, cleanup: contextlib.ExitStack
) -> Problem:
    """What to hand to sampling tasks in this process."""
    host, caller = Host(executor.stop), None
    if model is not None:
        caller = _children(model, calling, host) if calling.wants_children else InProcess(model, calling.thread_safe)
        cleanup.callback(caller.close)
    return Problem(uuid.uuid4().hex, caller, inputs, *_habits(model), calling.limit, host, {})


def ship(
    executor: Cluster,
    model: Model | None,
    calling: Calling,
    inputs: Inputs,
    store: tuple[Location, list[str]],
    cleanup: contextlib.ExitStack,
) -> Parcel:
    """What to hand to sampling tasks on a cluster. Raises if a worker could not do its job.

    ``store`` is the location, and the digest by which to know it.
    """

    def pack(dump: Callable[[Model], bytes]) -> bytes:
        return _pickled((model and dump(model), inputs, _habits(model), calling))

    payload = pack(_pickled)
    if complaints := _complaints(executor, parcel := Parcel(payload), *store):
        try:
            payload = pack(_by_value)
        except Exception:
            raise ClusterError(complaints[0]) from None
        if _complaints(executor, parcel := Parcel(payload), *store):
            raise ClusterError(complaints[0] + " Nothing was evaluated.")
    cleanup.callback(executor.ask_workers, _off_the_loop, partial(_forget, parcel.key))
    if model and (tidy := model.tidy_elsewhere()):
        cleanup.callback(executor.ask_workers, _off_the_loop, tidy)
    if len(payload) <= _INLINE_BYTES:
        return parcel
    from distributed import WorkerPlugin

    class Carrier(WorkerPlugin):
        name = f"distnet-{parcel.key}"
        setup, teardown = staticmethod(parcel.setup), staticmethod(parcel.teardown)

    def withdraw() -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            executor.client.unregister_worker_plugin(Carrier.name)

    executor.client.register_plugin(Carrier())
    cleanup.callback(withdraw)
    return parcel.without_payload()
