"""The job scripts of all batch systems. Under scripts/gridengine or scripts/htcondor, also real jobs."""

import asyncio
import contextlib
import os
import shutil
import subprocess

import dask_jobqueue
import pytest

import distnet
from distnet._runner.clusters.batch_jobs import _alive, ended_jobs
from distnet._runner.clusters.batch_systems import SYSTEMS
from pipelines.models import f2
from tests.runner.jobs import job_of
from tests.runner.test_slurm import JOB
from tests.support import Counted, assert_identical, finish, python, wait_until

REAL = os.environ.get("DISTNET_BATCH", "")
real = pytest.mark.skipif(not REAL, reason="see scripts/gridengine and scripts/htcondor")


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["-p fast", "-A lab", "--cpus-per-task=4", "--mem=3G", "-t 26:00:30", "-n 1"]),
        ("pbs", ["-q fast", "-A lab", "-l select=1:ncpus=4:mem=3072mb", "-l walltime=26:00:30", "-V"]),
        ("lsf", ["-q fast", '-P "lab"', "-n 4", '-R "span[hosts=1]"', "-W 26:01"]),
        ("sge", ["-q fast", "-P lab", "-pe smp 4", "-l mem_free=3072M", "-l h_rt=26:00:30", "-S /bin/bash"]),
    ],
)
def test_job_script__asks_for_what_the_keys_say(kind, lines, program, tmp_path):
    program("qconf", "echo 'mem_free mf MEMORY <= YES NO 0 0'")
    script = job_of(kind, tmp_path, 2, cores=4, queue="fast", account="lab", directives=["-x y"]).job_script()
    directives = [line.split(None, 1)[1] for line in script.splitlines()[1:] if line.startswith("#")]
    assert {*lines, "-x y"} <= set(directives)
    assert any(f"{tmp_path}/my logs/" in line for line in directives)
    for part in ("--nthreads 2", "--lifetime 93390s", f"--tls-key {tmp_path}/key.pem", '--host "$distnet_host"'):
        assert part in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("kind", "present", "absent"),
    [
        ("slurm", ["--nodes=3", "--ntasks-per-node=4", "--cpus-per-task=1"], "-n 1"),
        ("pbs", ["select=3:ncpus=4:mpiprocs=4"], "select=1"),
        ("lsf", ["-n 12", "span[ptile=4]"], "hosts=1"),
        ("sge", ["-pe mpi 12"], "smp"),
    ],
)
def test_nodes__give_one_call_all_their_cores(kind, present, absent, program, tmp_path):
    program("qconf", "true")
    script = job_of(kind, tmp_path, 12, cores=4, nodes=3).job_script()
    assert [part for part in (*present, "--nthreads 1") if part not in script] == []
    assert absent not in script


def test_htcondor__has_its_prologue_in_a_file_and_refuses_what_it_lacks(tmp_path):
    script = job_of(
        "htcondor", tmp_path, cores=4, prologue=["a=$(date) # now"], directives=["getenv = false"]
    ).job_script()
    assert {"RequestCpus = 4", "getenv = false", "Executable = /bin/bash"} <= set(script.splitlines())
    assert "EnteredCurrentStatus > 93630" in script and "date" not in script
    assert "\na=$(date) # now\n" in (tmp_path / "prologue.sh").read_text()
    for settings in ({"queue": "fast"}, {"nodes": 2}, {"directives": ["-x"]}):
        with pytest.raises(distnet.DistnetError, match="HTCondor"):
            job_of("htcondor", tmp_path, tls=False, **settings)


@pytest.fixture
def program(tmp_path, monkeypatch):
    def install(name, text):
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return install


@pytest.mark.parametrize(
    ("kind", "text", "alive"),
    [
        ("pbs", "echo 12.server; echo 14.server", ["12", "14"]),
        ("htcondor", 'case "$*" in *-af:j) exit 1;; esac; echo 12.0 2', ["12.0"]),
        ("lsf", "echo 12", ["12"]),
        ("slurm", "echo 3 nodes are down; echo 12", ["12"]),
        ("pbs", "echo 3 nodes are down; echo 12.server@far", ["12"]),
        ("lsf", "echo 3 nodes are down; echo '12   '", ["12"]),
        ("sge", "echo 3 nodes of the main rack are down", []),
        ("lsf", "echo No unfinished job found >&2; exit 255", []),
        ("sge", "echo job-ID prior; echo ' 12 0.5 distnet me r 1/1'; echo ' 13 0.5 distnet me Eqw 1/1'", ["12"]),
    ],
)
def test_listing__gives_the_jobs_that_are_alive(kind, text, alive, program):
    program(SYSTEMS[kind].listing.split()[0], text)
    assert _alive(SYSTEMS[kind], ()) == alive


def submit_and_cancel(kind, folder, program, submit, listing, **settings):
    """Take one job through its life on stand-in commands. Return why it had ended, if so, and what was cancelled."""
    system = SYSTEMS[kind]
    cancelled = folder / "cancelled"
    cancelled.write_text("")
    program(system.submit, submit)
    program(system.listing.split()[0], listing)
    program(getattr(dask_jobqueue, system.cluster).job_cls.cancel_command, f'echo "$*" >> {cancelled}')

    async def life():
        job = job_of(kind, folder, **settings)
        with contextlib.suppress(distnet.DistnetError):
            await job.start()
        ended = ended_jobs(system, folder, {"w": job})
        await job.close()
        return ended.get("w")

    return asyncio.run(life()), cancelled.read_text().strip()


BANNER = r"printf 'Welcome to Stampede3 \251\n2026\n4.5GB\nYour job 5 was slow\n\033[0m'; echo 6 days left >&2"
LISTINGS = {
    "slurm": "echo 812",
    "pbs": "echo 812.head",
    "lsf": "echo 812",
    "sge": "echo '812 0.5 distnet me qw 1/1'",
    "htcondor": "echo 812.0 1",
}


@pytest.mark.parametrize(
    ("kind", "receipt", "cancelled"),
    [
        ("slurm", "echo Submitted batch job 812", "812"),
        ("pbs", "echo 812.head-1.example", "812.head-1.example"),
        ("lsf", "grep -q '^#BSUB' && echo 'Job <812> is submitted to default queue <q2>.'", "812"),
        ("lsf", "echo 'Job <812> is submitted to queue <q2>.' >&2", "812"),
        ("sge", """echo 'Your job 812 ("distnet") has been submitted'""", "812"),
        ("htcondor", "echo '1 job(s) submitted to cluster 812.'", "812.0"),
    ],
)
def test_job_id__is_found_between_banners(kind, receipt, cancelled, program, tmp_path):
    submit = f"{BANNER}; {receipt}; {BANNER}"
    assert submit_and_cancel(kind, tmp_path, program, submit, LISTINGS[kind]) == (None, cancelled)


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge"])
def test_bare_job_id__counts_only_if_it_is_the_one_bare_number(kind, program, tmp_path):
    submit = "echo Welcome to Stampede3; echo 812; echo 6 days left"
    assert submit_and_cancel(kind, tmp_path, program, submit, LISTINGS[kind]) == (None, "812")
    for unclear in ("echo Welcome to Stampede3", "echo 3; echo 812"):
        reason, cancelled = submit_and_cancel(kind, tmp_path, program, unclear, LISTINGS[kind])
        assert "did not print one clear job id" in reason
        assert cancelled == ""


@pytest.mark.parametrize("receipt", ["Submitted batch job 12 on cluster far", "12;far"])
def test_job_on_another_cluster__is_looked_for_and_cancelled_there(receipt, program, tmp_path):
    listing = 'case "$*" in *"-M far"*) echo CLUSTER: far; echo 12;; esac'
    outcome = submit_and_cancel("slurm", tmp_path, program, f"echo '{receipt}'", listing, directives=["-M near,far"])
    assert outcome == (None, "-M far 12")


@pytest.mark.parametrize(
    ("settings", "receipt", "cancelled"),
    [
        ({"queue": "work@far"}, "12.far.example", "12.far.example"),
        ({"queue": "@far"}, "12", "12@far"),
        ({"directives": ["-q work@far"]}, "12.far", "12.far"),
    ],
)
def test_job_on_another_pbs_server__is_looked_for_and_cancelled_there(settings, receipt, cancelled, program, tmp_path):
    listing = f'case "$*" in *"-q @far") echo {receipt};; esac'
    assert submit_and_cancel("pbs", tmp_path, program, f"echo {receipt}", listing, **settings) == (None, cancelled)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_refusal__keeps_its_reason(kind, program, tmp_path):
    submit = "echo Project 7 is closed.; echo No such queue. >&2; exit 255"
    reason, cancelled = submit_and_cancel(kind, tmp_path, program, submit, "true")
    assert "refused its job (Project 7 is closed. No such queue.)" in reason
    assert cancelled == ""


@pytest.mark.parametrize(
    ("settings", "lines"),
    [
        ({}, ["-M 3072MB", '-R "rusage[mem=3072MB]"']),
        ({"cores": 4, "nodes": 2}, ["-M 3072MB", '-R "rusage[mem=3072MB/host]"']),
        ({"directives": ["-M 9", "-R rusage[tmp=1:mem=8]"]}, ["-M 9", "-R rusage[tmp=1:mem=8]"]),
    ],
)
def test_lsf__reserves_the_memory_that_it_limits(settings, lines, tmp_path):
    header = job_of("lsf", tmp_path, **settings).job_header.replace("#BSUB ", "").splitlines()
    assert [line for line in header if line.startswith("-M") or "rusage" in line] == lines


@pytest.mark.parametrize(
    ("consumable", "settings", "megabytes"),
    [
        ("YES", {"cores": 4}, 768),
        ("YES", {"cores": 4, "nodes": 3}, 768),
        ("YES", {"directives": ["-pe shared 8"]}, 384),
        ("YES", {}, 3072),
        ("JOB", {"cores": 4}, 3072),
        ("NO", {"cores": 4}, 3072),
        (None, {"cores": 4}, 768),
    ],
)
def test_grid_engine__shares_the_memory_where_it_counts_per_slot(consumable, settings, megabytes, program, tmp_path):
    program("qconf", f"echo 'mem_free  mf  MEMORY  <=  YES  {consumable}  0  0'" if consumable else "exit 1")
    assert f"#$ -l mem_free={megabytes}M\n" in job_of("sge", tmp_path, **settings).job_script()


@pytest.mark.parametrize(("kind", "limit"), [("pbs", "walltime="), ("lsf", "#BSUB -W"), ("sge", "h_rt=")])
def test_wall_time_of_zero__asks_for_no_limit(kind, limit, tmp_path):
    assert limit in job_of(kind, tmp_path).job_script()
    script = job_of(kind, tmp_path, walltime="00:00:00").job_script()
    assert limit not in script
    assert "--lifetime" not in script


def job_file(folder, extra):
    (folder / "run.toml").write_text(JOB.format(extra=extra).replace('"slurm"', f'"{REAL}"').replace("$p", "p"))
    return folder / "run.toml"


@pytest.mark.system
@real
@pytest.mark.xdist_group("batch")
@pytest.mark.parametrize("size", ["jobs = 2\ncores = 2", "max_jobs = 2"])
def test_real_job__survives_a_cancelled_worker(size, tmp_path):
    model, system = Counted(f2, tmp_path / "calls"), SYSTEMS[REAL]
    (tmp_path / "slow.py").write_text(
        "from tests.support import Counted\nfrom pipelines.models import f2\n"
        f"model = Counted(f2, {str(model.log)!r}, 0.008, hold_after=300)"
    )
    process = python("-m", "distnet", "run", job_file(tmp_path, size))
    try:
        wait_until(lambda: process.poll() is not None or (model.held and len(_alive(system, ())) == 2))
        cancel, first = getattr(dask_jobqueue, system.cluster).job_cls.cancel_command, _alive(system, ())
        subprocess.run([cancel, *first], check=True)
        wait_until(lambda: process.poll() is not None or set(_alive(system, ())) - set(first))
    finally:
        model.release()
        finish(process)
    assert_identical(
        distnet.load(tmp_path / "run.zarr"), distnet.approximate(f2, 4, distnet.Median(8, replicates=7), seed=1)
    )
    assert any(
        "Registered to: " in log.read_text() and "tls://" in log.read_text() for log in tmp_path.glob("logs*/*.log")
    )
    wait_until(lambda: not _alive(system, ()))


@pytest.mark.system
@real
@pytest.mark.xdist_group("batch")
def test_real_job__that_fails_or_is_refused_is_reported(tmp_path):
    (tmp_path / "slow.py").write_text("model = abs")
    job = job_file(tmp_path, "jobs = 1\nprologue = ['echo no module; exit 1']")
    assert "which ends with: no module" in finish(python("-m", "distnet", "run", job), 2)[1]
    wrong = "directives = ['universe = absent']" if REAL == "htcondor" else "queue = 'absent'"
    err = finish(python("-m", "distnet", "run", job_file(tmp_path, f"jobs = 1\n{wrong}")), 2)[1]
    assert "refused its job (" in err and "absent" in err


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("condor_submit"), reason="conda-forge's htcondor-utils has it")
def test_condor_submit__reads_the_job_as_it_is_meant(tmp_path):
    (tmp_path / "my logs").mkdir()
    (tmp_path / "job").write_text(job_of("htcondor", tmp_path, cores=4, account="lab", python="/bin/echo").job_script())
    environment = {"PATH": os.environ["PATH"], "CONDOR_CONFIG": "/dev/null"}
    words = ["condor_submit", "-dry-run", "-", "job"]
    lines = subprocess.check_output(words, cwd=tmp_path, env=environment, text=True).splitlines()
    found = dict(line.split("=", 1) for line in lines if "=" in line)
    assert (found["RequestCpus"], found["Out"], found["AcctGroup"]) == ("4", f'"{tmp_path}/my logs/1.0.log"', '"lab"')
    assert (
        "--host" in found["Arguments"] and "$distnet_host" in found["Arguments"] and "93630" in found["PeriodicRemove"]
    )
