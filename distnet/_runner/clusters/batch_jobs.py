"""One job of a batch system: how it is submitted, where its worker listens, and whether it has ended.

A *receipt* is the line in which the submit command gives the job's id, such as "Submitted batch job 42".
"""

import asyncio
import os
import re
import shlex
import subprocess
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from ..executors import ClusterError
from .batch_systems import BatchSystem, Submission
from .replacing import WorkersByName

if TYPE_CHECKING:
    from dask_jobqueue.core import Job

_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")
_LOG_TAIL_BYTES = 2000  # enough to hold a log's last line
# Runs on the job's node. Connecting a datagram socket sends nothing, and only picks the route.
_OWN_ADDRESS = (
    "import socket, sys; six = ':' in sys.argv[1]; "
    "s = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM); "
    "s.connect((sys.argv[1], 9)); print(('[%s]' if six else '%s') % s.getsockname()[0])"
)


def _plain_text(output: bytes) -> str:
    """Decode a command's output, without colours or padding. A site's banner may be in any encoding."""
    text = _COLOUR_CODE.sub("", output.decode(errors="replace"))
    return "\n".join(line.strip() for line in text.splitlines())


def printed_by(process: subprocess.CompletedProcess[bytes]) -> str:
    """Return what a command printed on either stream, as one line."""
    return " ".join(_plain_text(process.stdout + b"\n" + process.stderr).split())


async def _run(command: list[str], stdin: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    """Run a command without holding up the scheduler, which shares this event loop."""
    pipe = subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=pipe)
    stdout, stderr = await process.communicate(stdin)
    return subprocess.CompletedProcess(command, await process.wait(), stdout, stderr)


def _read_submission(system: BatchSystem, process: subprocess.CompletedProcess[bytes], script: str) -> Submission:
    """Find the job in what the submit command printed, or raise `ClusterError`.

    An id is never guessed, since a wrong one would have another of the user's jobs cancelled.
    """
    if process.returncode:
        raise ClusterError(
            f"{system.submit} refused its job ({printed_by(process)}). Check the [cluster] settings and your limits."
        )
    for pattern in system.receipts:
        for stream in (process.stdout, process.stderr):
            receipts = re.finditer(pattern, _plain_text(stream), re.MULTILINE)
            submissions = {system.submission(receipt, script) for receipt in receipts}
            if len(submissions) == 1:
                return submissions.pop()
    raise ClusterError(
        f"{system.submit} did not print one clear job id ({printed_by(process)}). If it queued a job, cancel that "
        "yourself. Remove any directive that silences it."
    )


def job_class(system: BatchSystem, base: "type[Job]", prologue_file: Path | None) -> type:
    """Extend dask-jobqueue's class of jobs, which takes the first number that it sees for a job's id.

    The worker listens only on the address by which it reaches the scheduler, and not on every interface.
    """
    from distributed import Status
    from distributed.comm import get_address_host

    class BoundJob(base):
        executable = "/bin/bash"
        submission: Submission | None = None
        refusal = ""  # why there is no submission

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

        async def _submit_job(self, path: str) -> Submission:
            script = self.job_script()
            command = shlex.split(self.submit_command)
            if system.script_on_stdin:
                process = await _run(command, script.encode())
            else:
                process = await _run([*command, path])
            try:
                self.submission = _read_submission(system, process, script)
            except ClusterError as error:
                self.refusal = str(error)
                self.status = Status.failed  # or closing the cluster would raise
                raise
            return self.submission

        def _job_id_from_submit_output(self, submission: Submission) -> str:
            return submission.job_id

        async def _close_job(self, _job_id: str | None, cancel_command: str) -> None:
            if self.submission:  # the command fails if the job has ended already, which is no fault
                await _run([*shlex.split(cancel_command), *self.submission.cancel_arguments])

    return BoundJob


def _alive(system: BatchSystem, listing_arguments: tuple[str, ...]) -> list[str]:
    """List the ids of the user's jobs that are queued or running."""
    # The user's own defaults for squeue could hide a job.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    words = [psutil.Process().username() if word == "USER" else word for word in system.listing.split()]
    process = subprocess.run(
        [*words, *listing_arguments], capture_output=True, timeout=60, env=environment, check=False
    )
    if b"No unfinished job" not in process.stderr:  # which some versions of LSF count as an error
        process.check_returncode()
    return re.findall(system.alive, _plain_text(process.stdout), re.MULTILINE)


def _pointer_to_log(logs: Path, job_id: str) -> str:
    """Name a job's log, and quote its last line."""
    log = next(logs.glob(f"{job_id}.*"), logs / f"{job_id}.log")
    tail = log.read_bytes()[-_LOG_TAIL_BYTES:] if log.is_file() else b""
    lines = tail.decode(errors="replace").strip().splitlines()
    return f"See its log, {log}, which ends with: {lines[-1]}" if lines else f"See its log, {log}."


def ended_jobs(system: BatchSystem, logs: Path, jobs: WorkersByName) -> dict[Hashable, str]:
    """Return the jobs that were refused or have ended, by name, each with where to look for the cause."""
    servers = {job.submission.listing_arguments for job in jobs.values() if job.submission}
    alive = {server: _alive(system, server) for server in servers}
    ended = {}
    for name, job in jobs.items():
        if job.submission is None:
            ended[name] = job.refusal
        elif job.job_id not in alive[job.submission.listing_arguments]:
            ended[name] = _pointer_to_log(logs, job.job_id)
    return ended
