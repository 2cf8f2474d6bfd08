import os
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

import distnet
from distnet._runner.clusters.slurm import Slurm
from pipelines.models import f2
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
    sockets = [each for process in (own, own.parent()) for each in process.net_connections() if each.status == "LISTEN"]
    Path(folder, f"{own.pid}.listens").write_text(" ".join(each.laddr.ip for each in sockets))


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


@pytest.mark.xdist_group("slurm")
@pytest.mark.parametrize("size", ["jobs = 2", "max_jobs = 2"])
def test_slurm__job_survives_a_cancelled_worker(size, slurm, tmp_path):
    def command(*words):
        return subprocess.run(
            words, env={**os.environ, **slurm}, check=True, capture_output=True, text=True
        ).stdout.split()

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


@pytest.mark.xdist_group("slurm")
def test_slurm__workers_listen_only_where_they_reach_the_scheduler(slurm, tmp_path):
    (tmp_path / "slow.py").write_text(
        "from tests.runner.test_slurm import f2, record_listeners\n"
        f"def model(x):\n    record_listeners({str(tmp_path)!r})\n    return f2(x)"
    )
    (tmp_path / "run.toml").write_text(JOB.format(extra="jobs = 1"))
    finish(python("-m", "distnet", "run", tmp_path / "run.toml", env=slurm))
    addresses = [address for path in tmp_path.glob("*.listens") for address in path.read_text().split()]
    assert len(addresses) >= 3  # the worker, its status page and its nanny
    assert set(addresses) == {"127.0.0.1"}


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
        Slurm(**{"memory": "1GB", "jobs": 1, **settings})
