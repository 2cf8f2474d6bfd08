"""Workers as SLURM jobs."""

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
from typing import Any

import dask
from dask.utils import parse_bytes

from ..._errors import DistnetError, flag, import_extra
from ..executors import ClusterError
from .kinds import ALLOCATOR, LOOPBACK, SETTINGS, ClusterSpec, check_memory
from .replacing import replacing

_ROLES = ("client", "scheduler", "worker")
# Runs on the job's node. Connecting a datagram socket sends nothing, and only picks the route.
_OWN_ADDRESS = (
    "import socket, sys; six = ':' in sys.argv[1]; "
    "s = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM); "
    "s.connect((sys.argv[1], 9)); print(('[%s]' if six else '%s') % s.getsockname()[0])"
)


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
    tls: bool = True

    def __post_init__(self) -> None:
        self._check_counts("cores", "jobs", "min_jobs", "max_jobs")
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

    def _scheduler_options(self) -> dict[str, Any]:
        """Left to itself, the scheduler listens on every interface, and names the one of the default route."""
        from distributed.utils import get_ip

        options: dict[str, Any] = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
        if self.host and not _is_wildcard(self.host):
            return options | {"host": self.host}
        configured = dask.config.get("jobqueue.slurm.interface", None)
        if self.host or not (self.interface or configured):
            port = re.search(r"(?<=\d):\d+$", self.host or "")
            return options | {"host": get_ip() + (port[0] if port else "")}
        return options

    def _cluster(self, jobqueue: Any, logs: Path, keys: Path | None, call_cores: int) -> Any:
        from distributed import Security

        # Workers retire before SLURM kills them, and not all at once.
        seconds = _walltime_seconds(self.walltime)
        margin = min(120, seconds // 8)
        arguments = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
        arguments += ["--lifetime", f"{seconds - 2 * margin}s", "--lifetime-stagger", f"{margin}s"] if seconds else []
        security = None
        if keys:
            cert, key = str(keys / "cert.pem"), str(keys / "key.pem")
            own = {f"tls_{role}_{kind}": path for role in _ROLES for kind, path in (("cert", cert), ("key", key))}
            security = Security(require_encryption=True, tls_ca_file=cert, **own)
            arguments += map(shlex.quote, ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key])
        variables = {"DASK_" + name.upper().replace(".", "__"): value for name, value in SETTINGS.items()}
        variables |= ALLOCATOR
        return jobqueue.SLURMCluster(
            cores=self.cores // call_cores,  # the worker's threads
            job_cpu=self.cores,
            processes=1,
            memory=self.memory,
            walltime=str(self.walltime),
            queue=self.queue,
            account=self.account,
            interface=self.interface,
            security=security,
            job_cls=_bound_job(jobqueue.slurm.SLURMJob),
            job_name="distnet",
            python=shlex.quote(self.python),
            job_extra_directives=[f"--output={shlex.quote(str(logs / '%j.log'))}", *self.directives],
            job_script_prologue=[*(f"export {name}='{value}'" for name, value in variables.items()), *self.prologue],
            worker_extra_args=arguments,
            scheduler_options=self._scheduler_options(),
        )

    @contextlib.contextmanager
    def start(self, folder: Path, call_cores: int = 1) -> Iterator[Any]:
        from distributed import Client

        if call_cores > self.cores:
            raise DistnetError(
                f"A call takes {call_cores} cores, and a job has {self.cores}. Raise cores in [cluster]."
            )
        jobqueue = import_extra("dask_jobqueue", "slurm")
        if shutil.which("sbatch") is None:
            raise ClusterError(
                "sbatch is not on the PATH. Run this job on a SLURM login node, or choose another cluster."
            )
        logs = folder / self.log_directory
        logs.mkdir(parents=True, exist_ok=True)
        with (
            dask.config.set(SETTINGS),
            _throwaway_keys(logs) if self.tls else contextlib.nullcontext() as keys,
            self._cluster(jobqueue, logs, keys, call_cores) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            _try_submitting(cluster.job_script())
            # Tasks may be short, so ask for a worker for nearly each one waiting.
            fewest, most = self.jobs or self.min_jobs or 0, self.jobs or self.max_jobs
            cluster.adapt(minimum=fewest, maximum=most, interval="1s", wait_count=60, target_duration="100ms")
            with replacing(client, partial(_ended_jobs, logs)):
                yield client


def _is_wildcard(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(re.sub(r"^([\d.]+):\d+$", r"\1", host)).is_unspecified
    return False


@contextlib.contextmanager
def _throwaway_keys(shared: Path) -> Iterator[Path]:
    """A folder that the workers see, and only this user can read."""
    from distributed import Security

    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".keys-", dir=shared) as folder:
        for name, text in (("cert.pem", made.tls_client_cert), ("key.pem", made.tls_client_key)):
            with open(os.open(Path(folder, name), os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(text)
        yield Path(folder)


def _ended_jobs(logs: Path, jobs: dict[Any, Any]) -> dict[Any, str]:
    # The user's own defaults for squeue could hide a job.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    words = ["squeue", "--noheader", "--all", "--format=%i", f"--user={os.getuid()}"]
    queued = subprocess.run(words, capture_output=True, text=True, check=True, timeout=60, env=environment).stdout

    def advice(job: Any) -> str:
        if job.job_id is None:
            return "sbatch refused its job. Check the [cluster] settings and your limits."
        log = logs / f"{job.job_id}.log"
        lines = log.read_bytes()[-2000:].decode(errors="replace").strip().splitlines() if log.is_file() else []
        return f"See its log, {log}" + (f", which ends with: {lines[-1]}" if lines else ".")

    return {name: advice(job) for name, job in jobs.items() if job.job_id not in queued.split()}


def _bound_job(base: Any) -> type:
    """Jobs whose worker listens only on the address by which it reaches the scheduler, and not on every interface."""
    from distributed.comm import get_address_host

    def start(job: Any, scheduler: str, **options: Any) -> None:
        options["security"] = None  # dask-jobqueue would write the keys' paths unquoted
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
