"""One job of a batch system: where its worker listens, and whether it has ended."""

import os
import re
import shlex
import subprocess
from pathlib import Path
from typing import Any

import psutil

from .batch_systems import BatchSystem

# Runs on the job's node. Connecting a datagram socket sends nothing, and only picks the route.
_OWN_ADDRESS = (
    "import socket, sys; six = ':' in sys.argv[1]; "
    "s = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM); "
    "s.connect((sys.argv[1], 9)); print(('[%s]' if six else '%s') % s.getsockname()[0])"
)


def job_class(base: Any, prologue_file: Path | None) -> type:
    """Its worker listens only on the address by which it reaches the scheduler, and not on every interface."""
    from distributed import Status
    from distributed.comm import get_address_host

    class BoundJob(base):
        executable, refusal = "/bin/bash", ""
        where: tuple[str, ...] = ()  # options that name the cluster which took it

        def __init__(self, scheduler: str, **options: Any) -> None:
            options["security"] = None  # dask-jobqueue would write the keys' paths unquoted
            lines = options["job_script_prologue"]
            if not options.get("interface"):  # an interface binds the worker already
                route = f"{options['python']} -c {shlex.quote(_OWN_ADDRESS)} {shlex.quote(get_address_host(scheduler))}"
                lines = [*lines, f"distnet_host=$({route}) || exit 1"]
                options["worker_extra_args"] = [*options["worker_extra_args"], "--host", '"$distnet_host"']
            if prologue_file:
                if not prologue_file.exists() or prologue_file.read_text() != "\n".join(lines):
                    prologue_file.write_text("\n".join(lines))
                lines = [f". {shlex.quote(str(prologue_file))}"]
            super().__init__(scheduler, **options | {"job_script_prologue": lines})

        async def _submit_job(self, script: str) -> str:
            try:
                answer: str = await super()._submit_job(script)
            except RuntimeError as error:
                self.refusal = " ".join(str(error).partition("stdout:")[2].replace("stderr:", "").split())
                self.status = Status.failed  # or closing the cluster would raise
                raise
            if found := re.search(r"^Submitted batch job \d+ on cluster (\S+)", answer, re.MULTILINE):
                self.where = "-M", found[1]
                self.cancel_command = f"{base.cancel_command} {shlex.join(self.where)}"
            return answer

    return BoundJob


def _alive(system: BatchSystem, where: tuple[str, ...]) -> list[str]:
    # The user's own defaults for squeue could hide a job.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    words = [psutil.Process().username() if word == "USER" else word for word in system.listing.split()]
    done = subprocess.run([*words, *where], capture_output=True, text=True, timeout=60, env=environment, check=False)
    if "No unfinished job" not in done.stderr:  # which some versions of LSF count as an error
        done.check_returncode()
    return re.findall(system.alive, done.stdout, re.MULTILINE)


def ended_jobs(system: BatchSystem, logs: Path, jobs: dict[Any, Any]) -> dict[Any, str]:
    alive = {where: _alive(system, where) for where in {job.where for job in jobs.values() if job.job_id}}

    def advice(job: Any) -> str:
        if job.job_id is None:
            return f"{system.submit} refused its job ({job.refusal}). Check the [cluster] settings and your limits."
        log = next(logs.glob(f"{job.job_id}.*"), logs / f"{job.job_id}.log")
        lines = log.read_bytes()[-2000:].decode(errors="replace").strip().splitlines() if log.is_file() else []
        return f"See its log, {log}" + (f", which ends with: {lines[-1]}" if lines else ".")

    return {name: advice(job) for name, job in jobs.items() if job.job_id not in alive.get(job.where, ())}
