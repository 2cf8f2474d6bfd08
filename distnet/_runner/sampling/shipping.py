"""Getting the model and its inputs to the workers, and checking that they arrive."""

import contextlib
import pickle
import sys
import threading
import uuid
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from ..._errors import DistnetError
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._store.location import Location
from ..._store.root import read_root
from ..executors import Cluster, ClusterError, Executor

_INLINE_BYTES = 1 << 16
_unpacked: dict[str, Any] = {}
_lock = threading.Lock()


class Problem(NamedTuple):
    model: Model | None
    inputs: Inputs
    stop: threading.Event | None = None  # reaches tasks in the driver's own process only

    def unpack(self) -> "Problem":
        return self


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

    def unpack(self) -> Problem:
        with _lock:
            if self.key not in _unpacked:
                from distributed import get_worker

                try:
                    problem = pickle.loads(self._payload or get_worker().distnet_parcels[self.key])
                except Exception as error:
                    raise ClusterError(
                        f"A worker cannot load the model ({type(error).__name__}: {error}). Install the model's module "
                        "and its dependencies on the workers, or name its file in a job file, which ships it."
                    ) from None
                _unpacked.clear()
                _unpacked[self.key] = problem
            return _unpacked[self.key]  # type: ignore[no-any-return]


def _inspect(parcel: Parcel, location: Location, digest: list[str]) -> str | None:
    """Runs on a worker. Says what keeps it from working."""
    try:
        parcel.unpack()
    except DistnetError as error:
        return str(error)
    try:
        if (read_root(location) or {}).get("nets_sha256") == digest:
            return None
        cause = "it is not there"
    except DistnetError as error:
        cause = str(error)
    return (
        f"A worker cannot see the store {location}: {cause}. Pass a store on a file system that all workers "
        "share, or an s3:// URL."
    )


def _by_value(problem: Problem) -> bytes:
    """Pickle with the model's own module included, for workers that cannot import it."""
    function = problem.model.function if problem.model else None
    module = sys.modules.get(getattr(getattr(function, "func", function), "__module__", ""))
    if module is None or "site-packages" in Path(getattr(module, "__file__", None) or "site-packages").parts:
        return cloudpickle.dumps(problem)  # type: ignore[no-any-return]
    registered = module.__name__ in cloudpickle.list_registry_pickle_by_value()
    cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(problem)  # type: ignore[no-any-return]
    finally:
        if not registered:
            cloudpickle.unregister_pickle_by_value(module)


def _complaints(executor: Cluster, parcel: Parcel, location: Location, digest: list[str]) -> list[str]:
    check = partial(_inspect, parcel, location, digest)
    answers: list[Any] = []
    try:
        # A task waits for a first worker, and makes an adaptive cluster start one.
        executor.batch("inspect", [(check, answers.append)])
        answers += executor.client.run(check, on_error="return").values()
    except ImportError as error:
        answers.append(error)
    broken = [
        f"A worker cannot load distnet ({each}). Install it there." for each in answers if isinstance(each, ImportError)
    ]
    return broken + [answer for answer in answers if isinstance(answer, str)]


def ship(
    executor: Executor, problem: Problem, location: Location, digest: list[str], cleanup: contextlib.ExitStack
) -> Problem | Parcel:
    """What to hand to sampling tasks. Raises if a worker could not do its job."""
    if not isinstance(executor, Cluster):
        return problem._replace(stop=executor.stop)
    try:
        payload = cloudpickle.dumps(problem)
    except Exception as error:
        raise ClusterError(
            f"The model cannot be pickled for the workers ({error}). Create locks, files and connections inside it."
        ) from None
    if complaints := _complaints(executor, Parcel(payload), location, digest):
        try:
            payload = _by_value(problem)
        except Exception:
            raise ClusterError(complaints[0]) from None
        if _complaints(executor, Parcel(payload), location, digest):
            raise ClusterError(complaints[0] + " Nothing was evaluated.")
    parcel = Parcel(payload)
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
