"""What differs between the batch systems: how to ask for a job, and how to list those that are alive."""

import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._errors import DistnetError


class JobRequest(NamedTuple):
    """``cores`` and ``memory`` are of each node. With ``nodes``, each core is a slot for MPI."""

    cores: int
    nodes: int | None
    memory: int
    seconds: int  # or 0, for no limit
    queue: str | None
    account: str | None
    logs: Path
    directives: Sequence[str]

    @property
    def slots(self) -> int:
        return self.cores * (self.nodes or 1)

    @property
    def megabytes(self) -> int:
        return -(-self.memory >> 20)

    @property
    def walltime(self) -> str | None:
        return (
            f"{self.seconds // 3600:02}:{self.seconds // 60 % 60:02}:{self.seconds % 60:02}" if self.seconds else None
        )

    def log(self, name: str) -> str:
        if any(each in str(self.logs) for each in '"\\') or "$(" in str(self.logs):
            raise DistnetError(f"A job script cannot name {self.logs}. Choose another log_directory.")
        return f"{self.logs}/{name}"


def _slurm(job: JobRequest) -> dict[str, Any]:
    ranks = [f"--nodes={job.nodes}", f"--ntasks-per-node={job.cores}"] * bool(job.nodes)
    return {
        "job_cpu": 1 if job.nodes else job.cores,
        "walltime": job.walltime or "0",
        "queue": job.queue,
        "account": job.account,
        "job_directives_skip": ["#SBATCH -n 1"] * bool(job.nodes),
        "job_extra_directives": [f"--output={shlex.quote(str(job.logs / '%j.log'))}", *ranks, *job.directives],
    }


def _pbs(job: JobRequest) -> dict[str, Any]:
    ranks = f":mpiprocs={job.cores}" * bool(job.nodes)
    is_own = any(word in line for line in job.directives for word in ("select=", "nodes="))  # as Torque needs
    return {
        "resource_spec": f"select={job.nodes or 1}:ncpus={job.cores}{ranks}:mem={job.megabytes}mb",
        "walltime": job.walltime,
        "queue": job.queue,
        "account": job.account,
        "job_directives_skip": ["#PBS -l select="] * is_own,
        "job_extra_directives": ["-V", "-j oe", f'-o "{job.log("")}"', *job.directives],
    }


def _lsf(job: JobRequest) -> dict[str, Any]:
    minutes, span = -(-job.seconds // 60), [f'-R "span[ptile={job.cores}]"'] * bool(job.nodes)
    return {
        "ncpus": job.slots,
        "walltime": f"{minutes // 60:02}:{minutes % 60:02}" if minutes else None,
        "queue": job.queue,
        "project": job.account,
        "use_stdin": True,  # or bsub ignores the directives
        "job_directives_skip": ["span[hosts=1]"] * bool(job.nodes),
        "job_extra_directives": [f'-o "{job.log("%J.log")}"', *span, *job.directives],
    }


def _grid_engine(job: JobRequest) -> dict[str, Any]:
    """A site names its parallel environments, so one among the directives replaces the usual one."""
    is_own = any(line.split()[:1] == ["-pe"] for line in job.directives)
    slots = [f"-pe {'mpi' if (job.nodes or 1) > 1 else 'smp'} {job.slots}"] * (job.slots > 1 and not is_own)
    return {
        "resource_spec": f"mem_free={job.megabytes}M",
        "walltime": job.walltime,
        "queue": job.queue,
        "project": job.account,
        "job_extra_directives": ["-V", "-S /bin/bash", f'-o "{job.log("$JOB_ID.log")}"', *slots, *job.directives],
    }


def _htcondor(job: JobRequest) -> dict[str, Any]:
    if job.queue or (job.nodes or 1) > 1:
        raise DistnetError(
            "An HTCondor job has no queue and one node. Leave those out; a line of requirements among the directives "
            "chooses machines."
        )
    if wrong := [line for line in job.directives if "=" not in line]:
        raise DistnetError(f"A directive for HTCondor has the form 'name = value'; got {wrong[0]!r}.")
    own = {"RequestCpus": job.cores, "getenv": "true", "transfer_executable": "false", "should_transfer_files": "no"}
    own |= dict.fromkeys(["output", "error"], job.log("$(Cluster).$(Process).log"))
    own |= (
        {"periodic_remove": f"JobStatus == 2 && time() - EnteredCurrentStatus > {job.seconds}"} if job.seconds else {}
    )
    own |= {"accounting_group": job.account} if job.account else {}
    given = (line.partition("=") for line in job.directives)
    return {"disk": "100MB", "job_extra_directives": own | {name.strip(): value.strip() for name, _, value in given}}


class BatchSystem(NamedTuple):
    title: str
    cluster: str  # dask-jobqueue's class
    options: Callable[[JobRequest], dict[str, Any]]  # for that class
    submit: str
    listing: str  # a command, for the jobs of USER
    alive: str = r"^\s*(\d+)"  # finds their ids in its output
    trial: str = ""  # an option of ``submit`` that only checks
    has_script: bool = True  # or else a job is one line


SYSTEMS = {
    "slurm": BatchSystem(
        "SLURM",
        "SLURMCluster",
        _slurm,
        "sbatch",
        "squeue --noheader --all --format=%i --user USER",
        trial="--test-only",
    ),
    "pbs": BatchSystem("PBS", "PBSCluster", _pbs, "qsub", "qselect -s HQRTW -u USER"),
    "lsf": BatchSystem("LSF", "LSFCluster", _lsf, "bsub", "bjobs -noheader -o jobid -u USER"),
    "sge": BatchSystem(
        "Grid Engine", "SGECluster", _grid_engine, "qsub", "qstat -u USER", r"^\s*(\d+)(?:\s+\S+){3}\s+[^\sE]+\s"
    ),
    "htcondor": BatchSystem(
        "HTCondor",
        "HTCondorCluster",
        _htcondor,
        "condor_submit",
        "condor_q USER -constraint JobStatus<3 -af:j JobStatus",
        r"^(\d+\.\d+)",
        has_script=False,
    ),
}
