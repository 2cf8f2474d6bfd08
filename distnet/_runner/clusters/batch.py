"""A cluster whose workers are jobs of a batch system, such as SLURM.

The scheduler runs in the driver's process, and dask-jobqueue submits the jobs. What differs between the systems is in
`batch_systems`, and the life of one job is in `batch_jobs`.
"""

import contextlib
import ipaddress
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import dask
from dask.utils import parse_bytes

from ..._errors import DistnetError, flag, import_extra
from ..executors import ClusterError
from .batch_jobs import ended_jobs, job_class, printed_by
from .batch_systems import SYSTEMS, BatchSystem, JobRequest
from .kinds import LOOPBACK, SETTINGS, ClusterSpec, check_memory, hosting_a_scheduler
from .replacing import replacing

if TYPE_CHECKING:
    from dask_jobqueue import JobQueueCluster
    from distributed import Client, Security

# The most seconds by which workers stagger their retirement, and by which the last one precedes its wall time.
_LONGEST_MARGIN = 120


class _KeyFiles(NamedTuple):
    """The paths of a self-signed certificate and its key, which the driver and all workers share."""

    cert: str
    key: str

    def security(self) -> "Security":
        """Return the settings with which the client and the scheduler use them."""
        from distributed import Security

        paths = {}
        for role in ("client", "scheduler", "worker"):
            paths[f"tls_{role}_cert"] = self.cert
            paths[f"tls_{role}_key"] = self.key
        return Security(require_encryption=True, tls_ca_file=self.cert, **paths)

    def worker_arguments(self) -> list[str]:
        """Return the options with which a worker uses them, quoted for a shell."""
        words = ["--tls-ca-file", self.cert, "--tls-cert", self.cert, "--tls-key", self.key]
        return [shlex.quote(word) for word in words]


def _walltime_seconds(text: str) -> int:
    """Convert a wall time such as ``"1-12:00:00"`` to seconds."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(text))
    if not match:
        raise DistnetError(f"walltime must be 'HH:MM:SS' or 'D-HH:MM:SS'; got {text!r}.")
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@dataclass
class BatchCluster(ClusterSpec):
    """Workers as jobs of a batch system. Each job is one worker, so that a job that ends is replaced on its own.

    Attributes
    ----------
    memory, walltime, cores : str, str, int
        What each job asks for, as in ``"4GB"``, ``"01:00:00"`` and 1.
    jobs, min_jobs, max_jobs : int, optional
        Either a fixed number of jobs, or the range within which their number follows the work.
    queue, account : str, optional
        Where the jobs are submitted, and who is charged.
    interface, host : str, optional
        The network interface of the scheduler and the workers, or the address of the scheduler.
    python : str
        The interpreter on the nodes. By default it is the driver's.
    log_directory : str
        The folder for the jobs' logs, relative to the job file.
    directives, prologue : sequence of str
        Further options for the batch system, and shell lines that run before the worker starts.
    tls : bool, default True
        Whether connections need a key, which is made for this run alone.
    nodes : int, optional
        The number of nodes of each job, for a model that spans them. A worker then runs one call at a time.
    """

    kind: ClassVar[str]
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
    log_directory: str = ""
    directives: Sequence[str] = ()
    prologue: Sequence[str] = ()
    tls: bool = True
    nodes: int | None = None

    def __post_init__(self) -> None:
        self._check_counts("cores", "nodes", "jobs", "min_jobs", "max_jobs")
        check_memory(self.memory)
        flag("tls", self.tls)
        _walltime_seconds(self.walltime)
        adaptive = self.max_jobs is not None
        if adaptive == (self.jobs is not None) or (self.min_jobs or 0) > (self.max_jobs or 0):
            raise DistnetError(
                "Give either jobs, for a fixed size, or max_jobs and a smaller min_jobs, for an adaptive one."
            )
        self._check_script_text()

    def _check_script_text(self) -> None:
        """Check the settings that end up in a batch script, where a word must stay a word and a line a line."""
        for name in ("queue", "account", "interface", "host"):
            value = getattr(self, name)
            if value is not None and not re.fullmatch(r"[\w@][\w.,:@+-]*", str(value)):
                raise DistnetError(f"{name} may hold letters, digits and . , : @ + - _ only; got {value!r}.")
        for name in ("directives", "prologue"):
            if not isinstance(getattr(self, name), list | tuple):
                raise DistnetError(f"{name} must be a list of lines.")
        for line in (self.python, self.log_directory, *self.directives, *self.prologue):
            if not isinstance(line, str) or re.search("[\r\n]", line):
                raise DistnetError(f"{line!r} must be one line of text.")

    def task_memory(self) -> int:
        return int(parse_bytes(self.memory)) // (1 if self.nodes else self.cores)

    def _scheduler_options(self) -> dict[str, object]:
        """Return the scheduler's options, which bind it to one address.

        Left to itself, it listens on every interface, and names the one of the default route.
        """
        from distributed.utils import get_ip

        options: dict[str, object] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        if self.host and not _is_wildcard(self.host):
            return options | {"host": self.host}
        configured_interface = dask.config.get(f"jobqueue.{self.kind}.interface", None)
        if self.host or not (self.interface or configured_interface):
            port = re.search(r"(?<=\d):\d+$", self.host or "")
            return options | {"host": get_ip() + (port[0] if port else "")}
        return options  # the interface binds it

    def _prologue_lines(self) -> list[str]:
        """Return the shell lines before a worker starts: distnet's settings as variables, and then the user's lines."""
        variables = {"DASK_" + name.upper().replace(".", "__"): value for name, value in SETTINGS.items()}
        exports = [f"export {name}='{value}'" for name, value in variables.items()]
        return [*exports, *self.prologue]

    def _cluster(self, jobqueue: ModuleType, logs: Path, private: Path, call_cores: int) -> "JobQueueCluster":
        """Start the scheduler, with no job yet. `private` is a folder for files that only this user may read."""
        seconds = _walltime_seconds(self.walltime)
        worker_arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        if seconds:  # Workers retire before the batch system kills them, and not all at once.
            margin = min(_LONGEST_MARGIN, seconds // 8)
            worker_arguments += ["--lifetime", f"{seconds - 2 * margin}s", "--lifetime-stagger", f"{margin}s"]
        security = None
        if self.tls:
            keys = _throwaway_keys(private)
            security = keys.security()
            worker_arguments += keys.worker_arguments()

        system = SYSTEMS[self.kind]
        memory = int(parse_bytes(self.memory))
        request = JobRequest(self.cores, self.nodes, memory, seconds, self.queue, self.account, logs, self.directives)
        prologue_file = None if system.has_script else private / "prologue.sh"
        cluster_class = getattr(jobqueue, system.cluster)
        return cluster_class(
            cores=1 if self.nodes else self.cores // call_cores,  # the worker's threads
            processes=1,
            memory=self.memory,
            interface=self.interface,
            security=security,
            job_cls=job_class(system, cluster_class.job_cls, prologue_file),
            job_name="distnet",
            python=shlex.quote(self.python),
            job_script_prologue=self._prologue_lines(),
            worker_extra_args=worker_arguments,
            scheduler_options=self._scheduler_options(),
            **system.options(request),
        )

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator["Client"]:
        from distributed import Client

        job_cores = self.cores * (self.nodes or 1)
        if call_cores > job_cores:
            raise DistnetError(
                f"A call takes {call_cores} cores, and a job has {job_cores}. Raise cores or nodes in [cluster]."
            )
        jobqueue = import_extra("dask_jobqueue", "slurm")
        system = SYSTEMS[self.kind]
        if shutil.which(system.submit) is None:
            raise ClusterError(
                f"{system.submit} is not on the PATH. Run this job on a {system.title} login node, or choose another "
                "cluster."
            )
        logs = folder / (self.log_directory or f"{self.kind}-logs")
        logs.mkdir(parents=True, exist_ok=True)
        with (
            hosting_a_scheduler(),
            # A folder that the workers see, and only this user can read.
            tempfile.TemporaryDirectory(prefix=".keys-", dir=logs) as private,
            self._cluster(jobqueue, logs, Path(private), call_cores) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            if system.trial:
                _try_submitting(system, cluster.job_script())
            fewest = self.jobs or self.min_jobs or 0
            most = self.jobs or self.max_jobs or 1
            # Tasks may be short, so ask for a worker for nearly each one waiting.
            cluster.adapt(minimum=fewest, maximum=most, interval="1s", wait_count=60, target_duration="100ms")
            with replacing(client, partial(ended_jobs, system, logs)):
                yield client


def _is_wildcard(host: str) -> bool:
    """Tell whether an address, with or without a port, stands for all interfaces, as ``0.0.0.0`` does."""
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(re.sub(r"^([\d.]+):\d+$", r"\1", host)).is_unspecified
    return False


def _throwaway_keys(folder: Path) -> _KeyFiles:
    """Write a new certificate and its key to files that only this user can read."""
    from distributed import Security

    made = Security.temporary()
    files = _KeyFiles(cert=str(folder / "cert.pem"), key=str(folder / "key.pem"))
    for path, text in ((files.cert, made.tls_client_cert), (files.key, made.tls_client_key)):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
            file.write(text)
    return files


def _try_submitting(system: BatchSystem, script: str) -> None:
    """Raise `ClusterError` at once if the batch system would refuse this script, which a dry run shows.

    The real jobs are submitted in the background, where a refusal takes some seconds to show.
    """
    trial = subprocess.run([system.submit, system.trial], input=script.encode(), capture_output=True)
    if trial.returncode:
        raise ClusterError(f"{system.title} refuses the job: {printed_by(trial)}. Check the [cluster] settings.")


# A subclass for each batch system, by the name that a job file gives as its kind.
BATCH_KINDS: dict[str, type[BatchCluster]] = {kind: type(kind, (BatchCluster,), {"kind": kind}) for kind in SYSTEMS}
