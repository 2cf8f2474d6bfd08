"""What differs between the batch systems: how to ask for a job, learn its id, and list those that are alive.

`SYSTEMS` has one entry for each of SLURM, PBS, LSF, Grid Engine and HTCondor. Each entry has a function that turns a
`JobRequest` into the options of dask-jobqueue's cluster class, and the commands and patterns that `batch_jobs` uses.

A *directive* is an option in a job script, and a *receipt* is the line in which the submit command gives a job's id.
"""

import math
import re
import shlex
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._errors import DistnetError


class JobRequest(NamedTuple):
    """What one job asks of a batch system.

    Parameters
    ----------
    cores : int
        The cores on each node.
    nodes : int or None
        The number of nodes. If it is given, each core is a slot for MPI.
    memory : int
        The bytes on each node.
    seconds : int
        The wall time, or 0 for no limit.
    queue, account : str or None
        Where the job waits, and who is charged. None leaves the site's default.
    logs : Path
        The folder for the job's log.
    directives : sequence of str
        The user's own directives, without a prefix such as ``#SBATCH``.
    """

    cores: int
    nodes: int | None
    memory: int
    seconds: int
    queue: str | None
    account: str | None
    logs: Path
    directives: Sequence[str]

    @property
    def slots(self) -> int:
        """The cores on all nodes together."""
        return self.cores * (self.nodes or 1)

    @property
    def megabytes(self) -> int:
        """The memory of a node in units of 2**20 bytes, rounded up."""
        return math.ceil(self.memory / 2**20)

    @property
    def walltime(self) -> str | None:
        """The wall time as ``HH:MM:SS``, or None if there is no limit."""
        if not self.seconds:
            return None
        minutes, seconds = divmod(self.seconds, 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours:02}:{minutes:02}:{seconds:02}"

    def log(self, name: str) -> str:
        """Return the path of the log called `name`, or raise if it cannot stand in double quotes in a job script."""
        if any(special in str(self.logs) for special in ('"', "\\", "$(")):
            raise DistnetError(f"A job script cannot name {self.logs}. Choose another log_directory.")
        return f"{self.logs}/{name}"

    def directive(self, pattern: str) -> re.Match[str] | None:
        """Find a regular expression in the user's own directives."""
        return re.search(pattern, "\n".join(self.directives), re.MULTILINE)


def _slurm(job: JobRequest) -> dict[str, Any]:
    """Ask for one task with all the cores, or with `nodes` for one task on each core."""
    log = shlex.quote(str(job.logs / "%j.log"))
    directives = [f"--output={log}"]
    skipped = []
    if job.nodes:
        directives += [f"--nodes={job.nodes}", f"--ntasks-per-node={job.cores}"]
        skipped.append("#SBATCH -n 1")
    return {
        "job_cpu": 1 if job.nodes else job.cores,
        "walltime": job.walltime or "0",
        "queue": job.queue,
        "account": job.account,
        "job_directives_skip": skipped,
        "job_extra_directives": [*directives, *job.directives],
    }


def _pbs(job: JobRequest) -> dict[str, Any]:
    """Ask for PBS Pro's chunks, unless a directive has its own, or has Torque's nodes."""
    ranks = f":mpiprocs={job.cores}" if job.nodes else ""
    skipped = []
    if job.directive("select=|nodes="):
        skipped.append("#PBS -l select=")
    if not job.seconds:  # dask-jobqueue would fill in its own 30 minutes
        skipped.append("#PBS -l walltime=")
    return {
        "resource_spec": f"select={job.nodes or 1}:ncpus={job.cores}{ranks}:mem={job.megabytes}mb",
        "walltime": job.walltime,
        "queue": job.queue,
        "account": job.account,
        "job_directives_skip": skipped,
        "job_extra_directives": ["-V", "-j oe", f'-o "{job.log("")}"', *job.directives],
    }


def _lsf_memory(job: JobRequest) -> list[str]:
    """Return the directives that limit a job's memory and reserve it, but for those that the user gives.

    Both name their unit, since a bare number has one that the site chooses. A site may also
    multiply a reservation by the number of tasks, which ``/host`` overrides.
    """
    directives = []
    if not job.directive(r"(?:^|\s)-M\s*\d"):
        directives.append(f"-M {job.megabytes}MB")
    if not job.directive(r"rusage\s*\[[^]]*\bmem\s*="):
        scope = "/host" if job.slots > 1 else ""
        directives.append(f'-R "rusage[mem={job.megabytes}MB{scope}]"')
    return directives


def _lsf(job: JobRequest) -> dict[str, Any]:
    """Ask for slots on one host, or for the same number on each of several."""
    hours, minutes = divmod(math.ceil(job.seconds / 60), 60)
    directives = [f'-o "{job.log("%J.log")}"', *_lsf_memory(job)]
    skipped = ["#BSUB -M "]
    if job.nodes:
        skipped.append("span[hosts=1]")
        directives.append(f'-R "span[ptile={job.cores}]"')
    if not job.seconds:
        skipped.append("#BSUB -W ")
    return {
        "ncpus": job.slots,
        "walltime": f"{hours:02}:{minutes:02}",
        "queue": job.queue,
        "project": job.account,
        "job_directives_skip": skipped,
        "job_extra_directives": [*directives, *job.directives],
    }


def _mem_free_counts_per_slot() -> bool:
    """Ask Grid Engine whether it multiplies a request for ``mem_free`` by the job's slots.

    It does where the resource is consumable with YES, as sge_complex(5) says. Without an answer
    that is assumed, since a job whose request is multiplied by mistake may never start.
    """
    try:
        resources = subprocess.run(["qconf", "-sc"], capture_output=True, timeout=60, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return True
    # The columns are name, shortcut, type, relation, requestable and consumable.
    return not re.search(rb"^mem_free(?:\s+\S+){4}\s+(?:NO|JOB|HOST)\s", resources, re.MULTILINE)


def _grid_engine(job: JobRequest) -> dict[str, Any]:
    """Ask for slots in the parallel environment ``smp``, or ``mpi`` on several nodes.

    A site names its own environments, so one among the user's directives replaces the usual one.
    """
    nodes = job.nodes or 1
    directives = ["-V", "-S /bin/bash", f'-o "{job.log("$JOB_ID.log")}"']
    environment = job.directive(r"(?:^|\s)-pe\s+\S+\s+-?(\d+)")
    slots = int(environment[1]) if environment else job.slots
    if slots > 1 and not environment:
        directives.append(f"-pe {'mpi' if nodes > 1 else 'smp'} {slots}")

    megabytes = job.megabytes
    if slots > nodes and _mem_free_counts_per_slot():
        megabytes = math.ceil(megabytes * nodes / slots)
    return {
        "resource_spec": f"mem_free={megabytes}M",
        "walltime": job.walltime,
        "queue": job.queue,
        "project": job.account,
        "job_directives_skip": [] if job.seconds else ["#$ -l h_rt="],
        "job_extra_directives": [*directives, *job.directives],
    }


def _htcondor(job: JobRequest) -> dict[str, Any]:
    """Ask for cores on one machine that shares the driver's files. The user's directives override ours."""
    if job.queue or (job.nodes or 1) > 1:
        raise DistnetError(
            "An HTCondor job has no queue and one node. Leave those out; a line of requirements among the directives "
            "chooses machines."
        )
    for line in job.directives:
        if "=" not in line:
            raise DistnetError(f"A directive for HTCondor has the form 'name = value'; got {line!r}.")

    log = job.log("$(Cluster).$(Process).log")
    directives = {
        "RequestCpus": job.cores,
        "getenv": "true",
        "transfer_executable": "false",
        "should_transfer_files": "no",
        "output": log,
        "error": log,
    }
    if job.seconds:  # this stands in for a wall time; status 2 means running
        directives["periodic_remove"] = f"JobStatus == 2 && time() - EnteredCurrentStatus > {job.seconds}"
    if job.account:
        directives["accounting_group"] = job.account
    for line in job.directives:
        name, _, value = line.partition("=")
        directives[name.strip()] = value.strip()
    return {"disk": "100MB", "job_extra_directives": directives}


class Submission(NamedTuple):
    """How to find a job that a batch system has accepted."""

    job_id: str  # as the listing of jobs gives it, and as the name of its log begins
    cancel_arguments: tuple[str, ...]
    listing_arguments: tuple[str, ...] = ()  # which name its cluster or server, unless that is the default one


def _local_submission(receipt: re.Match[str], _script: str) -> Submission:
    """Read a receipt whose id is all that is needed to list and cancel the job."""
    return Submission(receipt["id"], (receipt["id"],))


def _slurm_submission(receipt: re.Match[str], _script: str) -> Submission:
    """Read a receipt of sbatch. With ``-M``, sbatch chooses among clusters and names the one that took the job."""
    cluster = ("-M", receipt["cluster"]) if receipt["cluster"] else ()
    return Submission(receipt["id"], (*cluster, receipt["id"]), cluster)


def _pbs_submission(receipt: re.Match[str], script: str) -> Submission:
    """Read a receipt of PBS's qsub.

    A job for ``queue@server`` is listed only by that server, and qdel finds it by its whole id.
    """
    whole_id = receipt[0].strip()
    servers = re.findall(r"^#PBS\b.*\s-q\s*[^\s@]*@([\w.:-]+)", script, re.MULTILINE)
    if not servers:
        return Submission(receipt["id"], (whole_id,))
    if whole_id == receipt["id"]:  # Torque can be set to leave the server out
        whole_id += f"@{servers[-1]}"
    return Submission(receipt["id"], (whole_id,), ("-q", f"@{servers[-1]}"))


def _htcondor_submission(receipt: re.Match[str], _script: str) -> Submission:
    """Read a receipt of condor_submit. The job is the first and only process of its cluster."""
    job_id = f"{receipt['id']}.0"
    return Submission(job_id, (job_id,))


class BatchSystem(NamedTuple):
    """The commands of a batch system, and the form of their output.

    Sites wrap these commands and print banners and warnings around their output. So each
    pattern asks for a whole sentence or a whole line, and never for just a number.
    """

    title: str
    cluster: str  # dask-jobqueue's class
    options: Callable[[JobRequest], dict[str, Any]]  # for that class
    submit: str
    receipts: tuple[str, ...]  # patterns for the line in which ``submit`` gives the id, the surest first
    listing: str  # a command, for the jobs of USER
    alive: str  # a pattern that finds their ids in its output
    submission: Callable[[re.Match[str], str], Submission] = _local_submission  # from a receipt and the job script
    trial: str = ""  # an option of ``submit`` that only checks
    has_script: bool = True  # or else a job is one line
    script_on_stdin: bool = False  # or else its path is an argument


SYSTEMS = {
    "slurm": BatchSystem(
        title="SLURM",
        cluster="SLURMCluster",
        options=_slurm,
        submit="sbatch",
        receipts=(
            r"Submitted batch job (?P<id>\d+)(?: on cluster (?P<cluster>\S+))?$",
            r"^(?P<id>\d+)(?:;(?P<cluster>\S+))?$",  # with --parsable
        ),
        listing="squeue --noheader --all --format=%i --user USER",
        alive=r"^(\d+)(?:[_+]\S+)?$",
        submission=_slurm_submission,
        trial="--test-only",
    ),
    "pbs": BatchSystem(
        title="PBS",
        cluster="PBSCluster",
        options=_pbs,
        submit="qsub",
        receipts=(
            r"^(?P<id>\d+)(?:\[\])?\.[A-Za-z][\w.:@-]*$",
            r"^(?P<id>\d+)(?:\.\d[\w.:@-]*)?$",  # without a server, or with one whose name begins with a digit
        ),
        listing="qselect -s HQRTW -u USER",
        alive=r"^(\d+)(?:\[\d*\])?(?:\.\S+)?$",
        submission=_pbs_submission,
    ),
    "lsf": BatchSystem(
        title="LSF",
        cluster="LSFCluster",
        options=_lsf,
        submit="bsub",
        receipts=(r"Job <(?P<id>\d+)> is submitted",),
        listing="bjobs -noheader -o jobid -u USER",
        alive=r"^(\d+)$",
        script_on_stdin=True,  # or bsub ignores the directives
    ),
    "sge": BatchSystem(
        title="Grid Engine",
        cluster="SGECluster",
        options=_grid_engine,
        submit="qsub",
        receipts=(
            r"Your job(?:-array)? (?P<id>\d+)\S* \(.*\) has been submitted",
            r"^(?P<id>\d+)(?:\.\d+-\d+:\d+)?$",  # with -terse
        ),
        listing="qstat -u USER",
        alive=r"^(\d+) +[\d.]+ +\S+ +\S+ +[^\sE]+ ",  # id, priority, name, user, and a state other than an error
    ),
    "htcondor": BatchSystem(
        title="HTCondor",
        cluster="HTCondorCluster",
        options=_htcondor,
        submit="condor_submit",
        receipts=(r"job\(s\) submitted to cluster (?P<id>\d+)",),
        listing="condor_q USER -constraint JobStatus<3 -af:j JobStatus",
        alive=r"^(\d+\.\d+) +\d$",
        submission=_htcondor_submission,
        has_script=False,
    ),
}
