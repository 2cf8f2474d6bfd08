"""The clusters that a job file can ask for. Each field is a key of its [cluster] table."""

import contextlib
import logging
import re
import shlex
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.system
import psutil
from dask.utils import parse_bytes

from ..._errors import DistnetError, import_extra, whole_number
from ..executors import ClusterError

_LOOPBACK = "127.0.0.1"
# Runs on the job's node. Connecting a datagram socket sends nothing, and only picks the route.
_OWN_ADDRESS = (
    "import socket, sys; six = ':' in sys.argv[1]; "
    "s = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM); "
    "s.connect((sys.argv[1], 9)); print(('[%s]' if six else '%s') % s.getsockname()[0])"
)


class ClusterSpec(ABC):
    @abstractmethod
    def start(self, folder: Path) -> contextlib.AbstractContextManager[Any]:
        """Gives the client, or None for threads. Paths are relative to ``folder``."""

    def task_memory(self) -> int | None:
        """Bytes for one task, if that is known before the cluster starts."""
        return None

    def _check_counts(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                setattr(self, name, whole_number(name, getattr(self, name), 0 if name == "min_jobs" else 1))


def _check_memory(memory: Any) -> None:
    with contextlib.suppress(ValueError):
        if isinstance(memory, str) and parse_bytes(memory) >= 1 << 26:
            return
    raise DistnetError(f"memory must be a size with a unit, such as '4GB'; got {memory!r}.")


@dataclass
class ThreadPool(ClusterSpec):
    workers: int | None = None

    def __post_init__(self) -> None:
        self._check_counts("workers")

    def task_memory(self) -> int:
        return int(psutil.virtual_memory().total) // (self.workers or dask.system.CPU_COUNT)

    @contextlib.contextmanager
    def start(self, folder: Path) -> Iterator[None]:
        with dask.config.set({"num_workers": self.workers} if self.workers else {}):
            yield None


@dataclass
class LocalProcesses(ClusterSpec):
    workers: int | None = None
    threads: int = 1
    memory: str | None = None

    def __post_init__(self) -> None:
        self._check_counts("workers", "threads")
        if self.memory is not None:
            _check_memory(self.memory)

    def task_memory(self) -> int:
        if self.memory is None:
            return ThreadPool(self.workers and self.workers * self.threads).task_memory()
        return int(parse_bytes(self.memory)) // self.threads

    @contextlib.contextmanager
    def start(self, folder: Path) -> Iterator[Any]:
        from distributed import Client, LocalCluster

        cluster = LocalCluster(
            n_workers=self.workers or max(1, dask.system.CPU_COUNT // self.threads),
            threads_per_worker=self.threads,
            memory_limit=self.memory or "auto",
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            silence_logs=logging.ERROR,
        )
        with cluster, Client(cluster, set_as_default=False) as client:
            yield client


@dataclass
class RunningScheduler(ClusterSpec):
    address: str

    @contextlib.contextmanager
    def start(self, folder: Path) -> Iterator[Any]:
        from distributed import Client

        try:
            client = Client(str(self.address), timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ClusterError(f"No Dask scheduler answers at {self.address} ({error}). Check the address.") from None
        with client:
            yield client


def _walltime_seconds(text: Any) -> int:
    found = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(text))
    if not found:
        raise DistnetError(f"walltime must be 'HH:MM:SS' or 'D-HH:MM:SS'; got {text!r}.")
    days, hours, minutes, seconds = (int(part or 0) for part in found.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@dataclass
class Slurm(ClusterSpec):
    """Each SLURM job is one worker, so that a job that ends is replaced on its own."""

    memory: str
    walltime: str = "01:00:00"
    cores: int = 1
    jobs: int | None = None
    min_jobs: int | None = None
    max_jobs: int | None = None
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    host: str | None = None
    python: str = sys.executable
    log_directory: str = "slurm-logs"
    directives: Sequence[str] = ()
    prologue: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_counts("cores", "jobs", "min_jobs", "max_jobs")
        _check_memory(self.memory)
        _walltime_seconds(self.walltime)
        adaptive = self.max_jobs is not None
        if adaptive == (self.jobs is not None) or (self.min_jobs or 0) > (self.max_jobs or 0):
            raise DistnetError(
                "Give either jobs, for a fixed size, or max_jobs and a smaller min_jobs, for an adaptive one."
            )
        # These end up in a batch script, where they must stay words.
        for name in ("queue", "account", "interface", "host"):
            value = getattr(self, name)
            if value is not None and not re.fullmatch(r"\w[\w.,:@+-]*", str(value)):
                raise DistnetError(f"{name} may hold letters, digits and . , : @ + - _ only; got {value!r}.")
        for name in ("directives", "prologue"):
            if not isinstance(getattr(self, name), list | tuple):
                raise DistnetError(f"{name} must be a list of lines.")
        for line in (self.python, self.log_directory, *self.directives, *self.prologue):
            if not isinstance(line, str) or re.search("[\r\n]", line):
                raise DistnetError(f"{line!r} must be one line of text.")

    def task_memory(self) -> int:
        return int(parse_bytes(self.memory)) // self.cores

    @contextlib.contextmanager
    def start(self, folder: Path) -> Iterator[Any]:
        from distributed import Client

        jobqueue = import_extra("dask_jobqueue", "slurm")
        if shutil.which("sbatch") is None:
            raise ClusterError(
                "sbatch is not on the PATH. Run this job on a SLURM login node, or choose another cluster."
            )
        logs = folder / self.log_directory
        logs.mkdir(parents=True, exist_ok=True)
        # Workers retire before SLURM kills them, and not all at once.
        seconds = _walltime_seconds(self.walltime)
        margin = min(120, seconds // 8)
        retirement = ["--lifetime", f"{seconds - 2 * margin}s", "--lifetime-stagger", f"{margin}s"] if seconds else []
        cluster = jobqueue.SLURMCluster(
            cores=self.cores,
            processes=1,
            memory=self.memory,
            walltime=str(self.walltime),
            queue=self.queue,
            account=self.account,
            interface=self.interface,
            job_cls=_bound_job(jobqueue.slurm.SLURMJob),
            job_name="distnet",
            python=shlex.quote(self.python),
            job_extra_directives=[f"--output={shlex.quote(str(logs / '%j.log'))}", *self.directives],
            job_script_prologue=list(self.prologue),
            worker_extra_args=["--no-dashboard", "--dashboard-address", f"{_LOOPBACK}:0", *retirement],
            scheduler_options={"dashboard_address": f"{_LOOPBACK}:0", **({"host": self.host} if self.host else {})},
        )
        with cluster, Client(cluster, set_as_default=False) as client:
            _try_submitting(cluster.job_script())
            # Adapting also replaces lost jobs. Tasks are short, so ask for a worker for nearly each one waiting.
            fewest, most = self.jobs or self.min_jobs or 0, self.jobs or self.max_jobs
            cluster.adapt(minimum=fewest, maximum=most, interval="1s", wait_count=60, target_duration="100ms")
            yield client


def _bound_job(base: Any) -> type:
    """Jobs whose worker listens only on the address by which it reaches the scheduler, and not on every interface."""
    from distributed.comm import get_address_host

    def start(job: Any, scheduler: str, **options: Any) -> None:
        if not options.get("interface"):  # an interface binds the worker already
            route = f"{options['python']} -c {shlex.quote(_OWN_ADDRESS)} {shlex.quote(get_address_host(scheduler))}"
            options["job_script_prologue"] = [*options["job_script_prologue"], f"distnet_host=$({route}) || exit 1"]
            options["worker_extra_args"] = [*options["worker_extra_args"], "--host", '"$distnet_host"']
        base.__init__(job, scheduler, **options)

    return type("BoundJob", (base,), {"__init__": start})


def _try_submitting(script: str) -> None:
    """Jobs are submitted in the background, where a wrong queue would mean waiting for ever."""
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise ClusterError(f"SLURM refuses the job: {' '.join(trial.stderr.split())}. Check the [cluster] settings.")


CLUSTERS: dict[str, type[ClusterSpec]] = {
    "threads": ThreadPool,
    "local": LocalProcesses,
    "scheduler": RunningScheduler,
    "slurm": Slurm,
}
