import asyncio
import functools
import os
import re
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

import distnet
from distnet._runner.clusters.batch import BATCH_KINDS
from distnet._runner.clusters.batch_jobs import ended_jobs
from distnet._runner.clusters.batch_systems import SYSTEMS
from pipelines.models import f2
from tests.runner.jobs import job_of
from tests.runner.test_clusters import assert_refuses_strangers
from tests.support import ROOT, Counted, assert_identical, finish, python, wait_until

JOB = """
model = "slow.py:model"
inputs = 4
seed = 1
method = {{ kind = "median", m = 8, replicates = 7 }}
[cluster]
kind = "slurm"
memory = "1GB"
walltime = "00:10:00"
host = "127.0.0.1"
log_directory = "logs with $paces"
{extra}
"""


def record_listeners(folder):
    """Write down where this worker and its nanny listen."""
    own = psutil.Process()
    processes = [own, *own.parents()[:3]]  # the model's child, its keeper, the worker and the nanny
    sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    Path(folder, f"{own.pid}.listens").write_text(" ".join(each.laddr.ip for each in sockets))


def ask(slurm, *words):
    return subprocess.run(words, env={**os.environ, **slurm}, check=True, capture_output=True, text=True).stdout.split()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged"])) or os.geteuid() != 0:
        if os.environ.get("DISTNET_REQUIRE_TOOLS"):
            pytest.fail("SLURM is required here, but is absent")
        pytest.skip("SLURM is not installed, or this is not root; see scripts/slurm")
    folder = tmp_path_factory.mktemp("slurm")
    try:
        subprocess.run([ROOT / "scripts" / "slurm", "start", folder], check=True)
        yield {"SLURM_CONF": str(folder / "slurm.conf")}
    finally:
        subprocess.run([ROOT / "scripts" / "slurm", "stop", folder], check=True)


@pytest.mark.system
@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize("size", ["jobs = 2", "max_jobs = 2"])
def test_slurm__job_survives_a_cancelled_worker(size, slurm, tmp_path):
    command = functools.partial(ask, slurm)
    model = Counted(f2, tmp_path / "calls")
    (tmp_path / "slow.py").write_text(
        "from tests.support import Counted\nfrom pipelines.models import f2\n"
        f"model = Counted(f2, {str(model.log)!r}, 0.008, hold_after=300)"
    )
    (tmp_path / "run.toml").write_text(JOB.format(extra=size))
    process = python("-m", "distnet", "run", tmp_path / "run.toml", env=slurm)
    try:
        wait_until(
            lambda: process.poll() is not None or (model.held and len(command("squeue", "-h", "-tR", "-o%i")) == 2)
        )
        assert model.calls < 2816
        command("scancel", *command("squeue", "-h", "-tR", "-o%i")[:1])
    finally:
        model.release()
        finish(process)
    expected = distnet.approximate(f2, 4, distnet.Median(8, replicates=7), seed=1)
    assert_identical(distnet.load(tmp_path / "run.zarr"), expected)
    assert model.calls <= expected.evaluations + 128
    assert list((tmp_path / "logs with $paces").glob("*.log"))
    wait_until(lambda: not command("squeue", "-h", "-o%i"))


@pytest.mark.system
@pytest.mark.xdist_group("slurm")
def test_slurm__lets_no_stranger_in_and_asks_at_once_for_what_it_can_use(slurm, tmp_path):
    model = Counted(f2, tmp_path / "calls", hold_after=0)
    (tmp_path / "slow.py").write_text(
        "from tests.runner.test_slurm import *\n"
        f"def model(x):\n    record_listeners({str(tmp_path)!r})\n"
        f"    return Counted(f2, {str(model.log)!r}, hold_after=0)(x)"
    )
    (tmp_path / "run.toml").write_text(JOB.format(extra="max_jobs = 20"))
    process, logs = python("-m", "distnet", "run", tmp_path / "run.toml", env=slurm), tmp_path / "logs with $paces"
    try:
        wait_until(lambda: process.poll() is not None or (model.held and len(ask(slurm, "squeue", "-h", "-o%i")) == 20))
        [keys] = logs.glob(".keys-*")
        assert {path.stat().st_mode & 0o77 for path in (keys, *keys.iterdir())} == {0}
        listening = [each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"]
        assert {each.ip for each in listening} == {"127.0.0.1"}
        assert_refuses_strangers(re.search(r"Registered to: +(tls://\S+)", min(logs.glob("*.log")).read_text())[1])
    finally:
        model.release()
        finish(process)
    addresses = [address for path in tmp_path.glob("*.listens") for address in path.read_text().split()]
    assert len(addresses) >= 3  # the worker, its status page and its nanny
    assert set(addresses) == {"127.0.0.1"}
    assert not keys.exists()


@pytest.mark.system
@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize("failures", [1, 9])
def test_slurm__job_that_never_connects_is_replaced_a_few_times(failures, slurm, tmp_path):
    (tmp_path / "slow.py").write_text("from pipelines.models import f2 as model")
    line = (
        f"echo >> {tmp_path}/starts; [ $(wc -l < {tmp_path}/starts) -gt {failures} ] || {{ echo no module; exit 1; }}"
    )
    (tmp_path / "run.toml").write_text(JOB.format(extra=f"jobs = 1\ntls = false\nprologue = ['{line}']"))
    err = finish(python("-m", "distnet", "run", tmp_path / "run.toml", env=slurm), 2 * (failures > 1))[1]
    assert bool(re.search(r"before it connected. See its log, .*\d\.log, which ends with: no module", err)) == (
        failures > 1
    )
    assert (tmp_path / "starts").read_text().count("\n") in ((3, 4) if failures > 1 else (2,))


@pytest.mark.system
@pytest.mark.xdist_group("slurm")
def test_slurm__banner_neither_cancels_another_job_nor_leaves_one_queued(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm["SLURM_CONF"])
    [bystander] = ask(slurm, "sbatch", "--parsable", "--hold", "--wrap", "true")
    wrapper = tmp_path / "sbatch"
    wrapper.write_text(
        f'#!/bin/sh\necho Welcome to Stampede{bystander}\n{shutil.which("sbatch")} "$@"\necho 9 days left'
    )
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    async def submit_and_cancel():
        job = job_of("slurm", tmp_path, directives=["--hold"])
        await job.start()
        assert sorted(ask(slurm, "squeue", "-h", "-o%i")) == sorted([bystander, job.job_id])
        assert ended_jobs(SYSTEMS["slurm"], tmp_path, {"w": job}) == {}
        await job.close()

    try:
        asyncio.run(submit_and_cancel())
        assert ask(slurm, "squeue", "-h", "-o%i") == [bystander]
    finally:
        ask(slurm, "scancel", bystander)


@pytest.mark.parametrize("host", [None, "0.0.0.0"])
def test_slurm__scheduler_takes_one_address_by_default(host, monkeypatch):
    monkeypatch.setattr("distributed.utils.get_ip", lambda: "127.0.0.1")
    assert BATCH_KINDS["slurm"]("1GB", jobs=1, host=host)._scheduler_options()["host"] == "127.0.0.1"


@pytest.mark.system
@pytest.mark.xdist_group("slurm")
def test_slurm__refused_submission_is_reported(slurm, tmp_path):
    (tmp_path / "slow.py").write_text("model = abs")
    (tmp_path / "run.toml").write_text(JOB.format(extra='jobs = 1\nqueue = "absent"'))
    err = finish(python("-m", "distnet", "run", tmp_path / "run.toml", env=slurm), 2)[1]
    assert "invalid partition" in err.lower()
    assert "Traceback" not in err


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"queue": "a\nrm x"}, "queue may hold"),
        ({"walltime": "1h"}, "HH:MM:SS"),
        ({"max_jobs": 3}, "either jobs"),
        ({"memory": 4}, "unit"),
    ],
)
def test_slurm__bad_settings(settings, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        BATCH_KINDS["slurm"](**{"memory": "1GB", "jobs": 1, **settings})
