"""Workers as jobs of a batch system, such as SLURM."""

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
from typing import Any, ClassVar

import dask
from dask.utils import parse_bytes

from ..._errors import DistnetError, flag, import_extra
from ..executors import ClusterError
from .batch_jobs import ended_jobs, job_class, printed_by
from .batch_systems import SYSTEMS, BatchSystem, JobRequest
from .kinds import ALLOCATOR, LOOPBACK, SETTINGS, ClusterSpec, check_memory, hosting_a_scheduler
from .replacing import replacing

_ROLES = ("client", "scheduler", "worker")


def _walltime_seconds(text: Any) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(text))
    if not match:
        raise DistnetError(f"walltime must be 'HH:MM:SS' or 'D-HH:MM:SS'; got {text!r}.")
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


@dataclass
class BatchCluster(ClusterSpec):
    """Each job is one worker, so that a job that ends is replaced on its own."""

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
        # These end up in a batch script, where they must stay words.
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

    def _scheduler_options(self) -> dict[str, Any]:
        """Left to itself, the scheduler listens on every interface, and names the one of the default route."""
        from distributed.utils import get_ip

        options: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        if self.host and not _is_wildcard(self.host):
            return options | {"host": self.host}
        configured = dask.config.get(f"jobqueue.{self.kind}.interface", None)
        if self.host or not (self.interface or configured):
            port = re.search(r"(?<=\d):\d+$", self.host or "")
            return options | {"host": get_ip() + (port[0] if port else "")}
        return options

    def _cluster(self, jobqueue: Any, logs: Path, private: Path, call_cores: int) -> Any:
        from distributed import Security

        # Workers retire before the batch system kills them, and not all at once.
        seconds = _walltime_seconds(self.walltime)
        margin = min(120, seconds // 8)
        arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        arguments += ["--lifetime", f"{seconds - 2 * margin}s", "--lifetime-stagger", f"{margin}s"] if seconds else []
        security = None
        if self.tls:
            cert, key = _throwaway_keys(private)
            paths = {f"tls_{role}_{kind}": path for role in _ROLES for kind, path in (("cert", cert), ("key", key))}
            security = Security(require_encryption=True, tls_ca_file=cert, **paths)
            arguments += map(shlex.quote, ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key])
        variables = {"DASK_" + name.upper().replace(".", "__"): value for name, value in SETTINGS.items()}
        variables |= ALLOCATOR
        system, memory = SYSTEMS[self.kind], int(parse_bytes(self.memory))
        request = JobRequest(self.cores, self.nodes, memory, seconds, self.queue, self.account, logs, self.directives)
        cluster = getattr(jobqueue, system.cluster)
        return cluster(
            cores=1 if self.nodes else self.cores // call_cores,  # the worker's threads
            processes=1,
            memory=self.memory,
            interface=self.interface,
            security=security,
            job_cls=job_class(system, cluster.job_cls, None if system.has_script else private / "prologue.sh"),
            job_name="distnet",
            python=shlex.quote(self.python),
            job_script_prologue=[*(f"export {name}='{value}'" for name, value in variables.items()), *self.prologue],
            worker_extra_args=arguments,
            scheduler_options=self._scheduler_options(),
            **system.options(request),
        )

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator[Any]:
        from distributed import Client

        if call_cores > (most := self.cores * (self.nodes or 1)):
            raise DistnetError(
                f"A call takes {call_cores} cores, and a job has {most}. Raise cores or nodes in [cluster]."
            )
        jobqueue, system = import_extra("dask_jobqueue", "slurm"), SYSTEMS[self.kind]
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
            # Tasks may be short, so ask for a worker for nearly each one waiting.
            fewest, most = self.jobs or self.min_jobs or 0, self.jobs or self.max_jobs or 1
            cluster.adapt(minimum=fewest, maximum=most, interval="1s", wait_count=60, target_duration="100ms")
            with replacing(client, partial(ended_jobs, system, logs)):
                yield client


def _is_wildcard(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(re.sub(r"^([\d.]+):\d+$", r"\1", host)).is_unspecified
    return False


def _throwaway_keys(folder: Path) -> tuple[str, str]:
    from distributed import Security

    made, paths = Security.temporary(), (str(folder / "cert.pem"), str(folder / "key.pem"))
    for path, text in zip(paths, (made.tls_client_cert, made.tls_client_key), strict=True):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
            file.write(text)
    return paths


def _try_submitting(system: BatchSystem, script: str) -> None:
    """Jobs are submitted in the background, where a refusal takes some seconds to show."""
    trial = subprocess.run([system.submit, system.trial], input=script.encode(), capture_output=True)
    if trial.returncode:
        raise ClusterError(f"{system.title} refuses the job: {printed_by(trial)}. Check the [cluster] settings.")


BATCH_KINDS: dict[str, type[BatchCluster]] = {kind: type(kind, (BatchCluster,), {"kind": kind}) for kind in SYSTEMS}
