"""Dask clusters under real simulators, and who may connect."""

import contextlib
import multiprocessing
import os
import signal
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security, get_worker

import distnet
from distnet._runner.clusters import executor
from distnet._runner.clusters.kinds import RunningScheduler
from tests.support import Counted, assert_identical, finish, has_ended, local_cluster, python, quick, wait_until
from tests.unruly_models import plane, polite, rough

pytestmark = pytest.mark.system
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@contextlib.contextmanager
def users_cluster(**settings):
    settings = {"n_workers": 1, "threads_per_worker": 1, **LOOPBACK, **settings}
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def assert_refuses_strangers(address):
    other_keys = Security.temporary()
    for target, security in ((address, other_keys), (address.replace("tls://", "tcp://"), None)):
        with pytest.raises((OSError, RuntimeError)):
            Client(target, timeout=1, security=security, set_as_default=False)


def test_local_cluster__lets_no_stranger_in(client):
    for address in (client.scheduler.address, *client.nthreads()):
        assert address.startswith("tls://127.0.0.1:")
    assert_refuses_strangers(client.scheduler.address)
    processes = map(psutil.Process, [os.getpid(), *client.run(os.getpid).values()])
    sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_tls_scheduler__takes_certificates_from_the_job(client, write, tmp_path):
    write(client.security.tls_client_cert, "cert.pem"), write(client.security.tls_client_key, "key.pem")
    address = client.scheduler.address
    with RunningScheduler(address, "cert.pem", "cert.pem", "key.pem").start(tmp_path) as second:
        assert second.nthreads() == client.nthreads()
    for files, cause in (((), "set tls_ca_file"), (("absent.pem",), "no file"), (("key.pem",) * 3, "cannot be used")):
        with pytest.raises(distnet.DistnetError, match=cause), RunningScheduler(address, *files).start(tmp_path):
            pass


@pytest.mark.parametrize("thread_safe", [False, True])
def test_model__may_start_processes(thread_safe, client):
    def model(x):
        process = multiprocessing.get_context("spawn").Process(target=abs, args=(1,))
        process.start()
        process.join()
        return plane(x) + process.exitcode

    surrogate = distnet.approximate(
        model, 2, distnet.Median(2, replicates=1, validation=0), client=client, thread_safe=thread_safe
    )
    assert surrogate.mean < 2.5


def test_model_that_asks_for_its_worker__must_be_thread_safe(client):
    def model(x):
        return x[:, 0] + get_worker().state.nthreads

    with pytest.raises(distnet.ModelError, match=r"no Dask worker or client.*thread_safe=True"):
        distnet.approximate(model, 1, quick(16), client=client)
    surrogate = distnet.approximate(model, 1, quick(16), client=client, thread_safe=True)
    assert surrogate.mean == pytest.approx(1.5)


def test_threads_of_a_worker__each_get_a_child(tmp_path):
    def model(x):
        (tmp_path / str(os.getpid())).touch()
        while len(os.listdir(tmp_path)) < 2:
            time.sleep(0.01)
        return x[:, 0]

    with users_cluster(processes=False, threads_per_worker=2, protocol="tcp") as client:
        distnet.approximate(model, 1, quick(16), client=client)
        children = [int(name) for name in os.listdir(tmp_path)]
        assert os.getpid() not in children
        assert all(map(has_ended, children))


def test_killed_worker__is_replaced_however_slowly_and_changes_nothing(store, tmp_path):
    model, method = Counted(rough, tmp_path / "calls", hold_after=10), quick(32, allow_failures=0.2)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"}), local_cluster(1) as client:
        job = distnet.submit(model, 2, method, seed=1, store=store, client=client, vectorized=False, timeout=5)
        [worker] = client.run(os.getpid).values()
        wait_until(lambda: model.held)
        children = psutil.Process(worker).children(recursive=True)
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: all(has_ended(each.pid) for each in children))
        model.release()
        assert_identical(job.result(200), distnet.approximate(polite, 2, method, seed=1))
        assert model.calls <= 32 + 4
        [nanny] = client.cluster.workers.values()
        client.cluster.sync(nanny.close)  # as when it gives up restarting
        assert distnet.submit(plane, 2, quick(16), client=client).result(200).mean == pytest.approx(1.5)


KILLED_DRIVER = """
import functools, pathlib, sys, distnet, distributed
from tests.support import quick
from tests.unruly_models import *
client = distributed.Client(sys.argv[2])
distnet.approximate(functools.partial(start_a_daemon_and_hang, pathlib.Path(sys.argv[1])), 2, quick(16), client=client)
"""


def test_workers_children__do_not_outlive_the_driver(tmp_path):
    with users_cluster(processes=False, protocol="tcp") as client:
        process = python("-c", KILLED_DRIVER, tmp_path, client.scheduler.address)
        wait_until(lambda: process.poll() is not None or (tmp_path / "ids").exists())
        process.kill()
        finish(process, -signal.SIGKILL)
        wait_until(lambda: all(has_ended(int(each)) for each in (tmp_path / "ids").read_text().split()))


def test_full_worker__goes_on_with_a_child_or_stops_with_the_cause(monkeypatch):
    def hungry(x):
        vars(np).setdefault("ballast", np.ones(1_000_000_000 // 8))
        time.sleep(0.1)
        return plane(x)

    monkeypatch.setattr(executor.Cluster, "_PAUSE_SECONDS", 1)
    settings = {"distributed.worker.memory.pause": 0.8, "distributed.worker.memory.terminate": False}
    with dask.config.set(settings), users_cluster(memory_limit="1GB") as client:
        assert distnet.approximate(hungry, 2, quick(16), client=client).mean == pytest.approx(1.5)
        with pytest.raises(distnet.DistnetError, match="paused for lack of memory"):
            distnet.approximate(hungry, 2, quick(16), client=client, thread_safe=True, vectorized=False)


@pytest.mark.parametrize("thread_safe", [False, True])
def test_call_longer_than_a_lifetime__stops_the_run(thread_safe, tmp_path):
    def model(x):
        (tmp_path / str(time.time())).touch()
        time.sleep(600)

    with users_cluster(lifetime="10s", lifetime_restart=True) as client:
        with pytest.raises(distnet.DistnetError, match=r"does not fit the workers' wall time.*Raise the walltime"):
            distnet.approximate(model, 2, quick(16), client=client, thread_safe=thread_safe)
        assert 1 <= len(os.listdir(tmp_path)) <= 4


def test_worn_worker__starts_no_call_that_it_cannot_finish(tmp_path):
    def model(x):
        with (tmp_path / "starts").open("a") as file:
            print(os.getpid(), x[0], file=file)
        for lock in tmp_path.rglob("*.dirlock"):
            lock.touch()  # as every other worker does that starts in this folder
        time.sleep(1)
        return x[0]

    with users_cluster(lifetime="14s", lifetime_restart=True, local_directory=str(tmp_path)) as client:
        assert distnet.approximate(model, 1, quick(16), client=client, vectorized=False).mean == pytest.approx(0.5)
    processes, points = np.loadtxt(tmp_path / "starts").T
    assert len(points) == len(set(points)) == 16
    assert len(set(processes)) > 1


def test_finished_task__is_given_up_so_that_dask_never_repeats_it(client, monkeypatch):
    held, submit = [], client.map

    def remember(*arguments, **options):
        held.extend(futures := submit(*arguments, **options))
        return futures

    monkeypatch.setattr(client, "map", remember)
    distnet.approximate(plane, 2, quick(16), client=client)
    assert held and not {future.key for future in held} & set(client.futures)


def test_memory_limit__counts_every_worker(client, monkeypatch):
    def scheduler_info(n_workers=5):  # as in distributed 2025.9
        workers = [(n, {"memory_limit": 100 - n, "nthreads": 1}) for n in range(9)]
        return {"workers": dict(workers[: None if n_workers == -1 else n_workers])}

    monkeypatch.setattr(client, "scheduler_info", scheduler_info)
    assert executor.Cluster(None, client).memory_per_slot() == 92
