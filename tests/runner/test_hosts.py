"""Hosts that differ from the driver's: in files, memory, libraries and clocks."""

import gc
import os
import subprocess
import threading
import time
from functools import partial
from types import SimpleNamespace

import pytest

import distnet
from distnet._runner.clusters import versions
from distnet._runner.clusters.executor import Cluster
from distnet._runner.clusters.kinds import hosting_a_scheduler
from distnet._runner.memory import usable_memory
from distnet._store import lease, location
from distnet._store.location import Location
from pipelines.models import f2
from tests.support import finish, python

SMALL = distnet.Median(6, replicates=3)


@pytest.mark.system
def test_three_hosts__without_shared_files_lose_nothing():
    probe = ["env", "unshare", "--net", "--mount", "ip", "link", "add", "hub", "type", "bridge"]
    if subprocess.run(probe, capture_output=True).returncode:
        (pytest.fail if os.environ.get("DISTNET_REQUIRE_TOOLS") else pytest.skip)("namespaces are not allowed here")
    assert "Median: the same bits" in finish(python("-m", "scripts.benchmarks.three_hosts", 2))[0]


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step\n", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": "4096"}),
        ("0::/gone\n", {"memory.max": "4096"}),
        ("3:cpu:/a\n2:memory:/b\n", {"memory/a/memory.limit_in_bytes": "1", "memory/b/memory.limit_in_bytes": "4096"}),
    ],
)
def test_memory__is_that_of_the_control_group(groups, files, tmp_path):
    assert usable_memory(tmp_path) > 1 << 28
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{key}": own for key, own in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_memory(tmp_path) == 4096


@pytest.mark.system
def test_scheduler_without_distnet__is_named_before_any_run(client, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda *_: None)  # the scheduler lives in this process
    with pytest.raises(distnet.DistnetError, match="scheduler cannot import distnet"):
        distnet.approximate(pytest.fail, 2, SMALL, client=client)


@pytest.mark.system
def test_workers_with_other_versions__get_a_warning(client, monkeypatch):
    monkeypatch.setattr(distnet, "__version__", "0.0")
    with pytest.warns(distnet.DistnetWarning, match=r"other versions .*: distnet [\d.]+, not 0\.0\."):
        distnet.approximate(f2, 2, SMALL, client=client, seed=1)
    assert versions.version_notes([versions.versions()]) == []


def test_many_workers__are_sampled_on_every_host():
    crowded = [f"tls://10.0.0.1:{port}" for port in range(1000)]
    everyone = [*crowded[:7], "tls://10.0.0.2:1", *crowded[7:], "tls://[fd00::3]:1"]
    some = Cluster(threading.Event(), SimpleNamespace(nthreads=lambda: everyone)).some_workers()
    assert len(some) < 40
    assert set(everyone) - set(crowded) < set(some)
    assert Cluster(threading.Event(), SimpleNamespace(nthreads=lambda: crowded[:9])).some_workers() == crowded[:9]


@pytest.mark.parametrize(("own", "raised"), [(700, 20_000), (0, 0), (10**6, 10**6)])
def test_hosting_a_scheduler__collects_garbage_less_often_meanwhile(own, raised, request):
    request.addfinalizer(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(own)
    with hosting_a_scheduler():
        assert gc.get_threshold()[0] == raised
    assert gc.get_threshold()[0] == own


def test_cluster_that_scales_elsewhere__gets_tasks_to_grow_for():
    def executor(cluster):
        return Cluster(threading.Event(), SimpleNamespace(cluster=cluster, status="running", nthreads=lambda: {"a": 1}))

    gateway = executor(SimpleNamespace(adapt=None))
    assert (gateway._worth_queueing(1000), gateway.reach(1000), executor(None)._worth_queueing(1000)) == (64, 0, 0)


@pytest.mark.parametrize("skews", [(-3600, 0), (0, 3600)])
def test_live_driver_on_a_host_with_another_clock__keeps_its_claim(skews, store, monkeypatch):
    def host(name, skew):
        clock = SimpleNamespace(time=lambda: time.time() + skew, sleep=lambda _: None, monotonic=time.monotonic)
        for module in (lease, location):
            monkeypatch.setattr(module, "time", clock)
        monkeypatch.setattr(lease, "socket", SimpleNamespace(gethostname=lambda: name))
        return lease.Lease(Location(store), lambda: {"state": "running"})

    monkeypatch.setattr(lease.Lease, "_lock_folder", lambda _: None)  # as on a file system without locks
    monkeypatch.setattr(lease.Lease, "_beat", lambda _: None)
    with host("first", skews[0]), pytest.raises(distnet.StoreError, match="Another run"), host("second", skews[1]):
        pass
