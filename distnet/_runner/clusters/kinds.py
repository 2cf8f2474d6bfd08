"""The clusters that a job file can ask for: threads, local processes, and a scheduler that is already running.

Each kind is a dataclass, whose fields are the keys of the job file's [cluster] table. Batch systems are in `batch`.
"""

import contextlib
import gc
import logging
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask
import dask.system
from dask.utils import parse_bytes

from ..._errors import DistnetError, flag, whole_number
from ..executors import ClusterError
from ..memory import usable_memory
from .replacing import WorkersByName, replacing

if TYPE_CHECKING:
    from distributed import Client, Security

LOOPBACK = "127.0.0.1"
# Dask's settings for the clusters that distnet starts.
SETTINGS = {
    "distributed.worker.daemon": False,  # a model may start processes
    "distributed.worker.memory.pause": False,  # there is nothing to spill, so a paused worker stays paused
    # These only feed a dashboard.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # These pages ask nobody for a key.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
# The allocations between two collections of garbage, in a process that hosts a scheduler.
_ALLOCATIONS = 20_000
# The fewest bytes that a worker can be given. Less than this is most likely a size whose unit was left out.
_LEAST_MEMORY = 1 << 26
# The seconds within which a running scheduler must answer.
_CONNECT_SECONDS = 15


@contextlib.contextmanager
def hosting_a_scheduler(settings: Mapping[str, object] | None = None) -> Iterator[None]:
    """Within the block, apply `SETTINGS` and any further `settings` to Dask, and collect garbage less often.

    With Python's own threshold, a scheduler of many workers spends much of its time looking for garbage.
    """
    before = gc.get_threshold()
    if before[0]:  # a threshold of 0 means that the user has turned collection off
        gc.set_threshold(max(before[0], _ALLOCATIONS))
    try:
        with dask.config.set({**SETTINGS, **(settings or {})}):
            yield
    finally:
        gc.set_threshold(*before)


class ClusterSpec(ABC):
    """The checked settings of a cluster, from which it can be started."""

    @abstractmethod
    def start(self, folder: Path, call_cores: int = 1) -> "contextlib.AbstractContextManager[Client | None]":
        """Return a context manager that runs the cluster, and gives its client, or None for threads.

        Paths in the settings are relative to `folder`. `call_cores` is the number of cores that one call takes.
        """

    def task_memory(self) -> int | None:
        """Return the bytes that one task may use, if that is known before the cluster starts."""
        return None

    def _check_counts(self, *names: str) -> None:
        """Check that each of these fields is a whole number or None. Only ``min_jobs`` may be 0."""
        for name in names:
            count = getattr(self, name)
            if count is not None:
                least = 0 if name == "min_jobs" else 1
                setattr(self, name, whole_number(name, count, least))


def check_memory(memory: object) -> None:
    """Refuse anything but a size such as ``"4GB"`` that a worker could run in."""
    with contextlib.suppress(ValueError):
        if isinstance(memory, str) and parse_bytes(memory) >= _LEAST_MEMORY:
            return
    raise DistnetError(f"memory must be a size with a unit, such as '4GB'; got {memory!r}.")


@dataclass
class ThreadPool(ClusterSpec):
    """Threads in the driver's process.

    Attributes
    ----------
    workers : int, optional
        The number of threads. By default there is one for each core.
    """

    workers: int | None = None

    def __post_init__(self) -> None:
        self._check_counts("workers")

    def task_memory(self) -> int:
        return usable_memory() // (self.workers or dask.system.CPU_COUNT)

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator[None]:
        with dask.config.set({"num_workers": self.workers} if self.workers else {}):
            yield None


@dataclass
class LocalProcesses(ClusterSpec):
    """Worker processes on this machine, which listen on the loopback address only.

    Attributes
    ----------
    workers : int, optional
        The number of processes. By default there are as many as fill the cores.
    threads : int, default 1
        The number of tasks that each process runs at once.
    memory : str, optional
        The limit for each process, such as ``"4GB"``. By default they share the machine's memory.
    tls : bool, default True
        Whether connections need a key, which keeps other users of the machine out.
    """

    workers: int | None = None
    threads: int = 1
    memory: str | None = None
    tls: bool = True

    def __post_init__(self) -> None:
        self._check_counts("workers", "threads")
        flag("tls", self.tls)
        if self.memory is not None:
            check_memory(self.memory)

    def task_memory(self) -> int:
        if self.memory is None:
            tasks_at_once = self.workers * self.threads if self.workers else None
            return ThreadPool(tasks_at_once).task_memory()
        return int(parse_bytes(self.memory)) // self.threads

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator["Client"]:
        from distributed import Client, LocalCluster, Security

        # Each worker has a nanny process, which restarts it if it dies. So Dask need never time a silent worker out.
        patience = {"distributed.scheduler.worker-ttl": None, "distributed.deploy.lost-worker-timeout": "1000d"}
        with hosting_a_scheduler(patience):
            cluster = LocalCluster(
                n_workers=self.workers or max(1, dask.system.CPU_COUNT // (self.threads * call_cores)),
                threads_per_worker=self.threads,
                memory_limit=self.memory or "auto",
                host=LOOPBACK,
                security=Security.temporary() if self.tls else None,  # these keys stay in memory
                dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.ERROR,
            )
            with cluster, Client(cluster, set_as_default=False) as client, replacing(client, _closed_nannies):
                yield client


def _closed_nannies(nannies: WorkersByName) -> dict[Hashable, str]:
    """Return the local workers that have ended for good, each with advice on finding the cause."""
    advice = "Run again with cluster kind 'threads' to see why, or give the workers more memory."
    return {name: advice for name, nanny in nannies.items() if nanny.status.name in ("closed", "failed")}


@dataclass
class RunningScheduler(ClusterSpec):
    """A Dask scheduler that somebody else has started.

    Attributes
    ----------
    address : str
        Where it listens, such as ``"tls://head-node:8786"``.
    tls_ca_file, tls_cert, tls_key : str, optional
        The PEM files of the authority's certificate, the user's certificate and the user's key.
    """

    address: str
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None

    def _security(self, folder: Path) -> "Security | None":
        """Load the certificates for an encrypted address, or return None for a plain one."""
        from distributed import Security

        given = {"tls_ca_file": self.tls_ca_file, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
        paths = {key: str(folder / Path(str(path)).expanduser()) for key, path in given.items() if path is not None}
        if not str(self.address).startswith(("tls://", "wss://")):
            if paths:
                raise ClusterError(
                    f"Certificates are given, so the address must begin with tls://; got {self.address}."
                )
            return None
        if missing := [path for path in paths.values() if not Path(path).is_file()]:
            raise ClusterError(f"There is no file {missing[0]}. A certificate's path is relative to the job file.")
        security = Security(**paths)  # Dask's own settings fill in the rest
        try:
            if security.get_connection_args("client")["ssl_context"] is not None:
                return security
            cause = "none are given"
        except OSError as error:
            cause = f"those given cannot be used ({error})"
        raise ClusterError(
            f"{self.address} needs certificates, and {cause}. In [cluster], set tls_ca_file, tls_cert and tls_key to "
            "the PEM files of the authority's certificate, your certificate and your key."
        )

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator["Client"]:
        from distributed import Client

        security = self._security(folder)
        try:
            client = Client(str(self.address), timeout=_CONNECT_SECONDS, set_as_default=False, security=security)
        except (OSError, ValueError, RuntimeError) as error:
            advice = "the address, and that the scheduler takes these certificates" if security else "the address"
            raise ClusterError(f"No Dask scheduler answers at {self.address} ({error}). Check {advice}.") from None
        with client:
            yield client
