"""Tasks reuse their memory under Dask's setting of the allocator, and leave none behind."""

import gc
import os
import platform
import subprocess
import sys
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from distnet._models import child
from distnet._models.callers import Call
from distnet._runner.sampling.hosts import WorkerHost

PROGRAM = """
import resource, threading
import numpy as np, psutil
from distnet import _reserve
from distnet._runner.clusters.executor import _Call

def faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(20):
        np.ones(1 << 18) + np.ones(1 << 18)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

def large_task():
    arrays = [np.ones(1 << 18) for _ in range(20)]
    lasting.append(np.ones(10_000))  # this one may lie above the others

def work():
    print(faults())
    resident = psutil.Process().memory_info().rss
    _reserve._LIFE_SECONDS = 0.2
    with _reserve.reusing_memory():  # or a busy machine might let the reserve expire between the tasks
        _reserve._RENEWAL_SECONDS = 1e9
        _Call(large_task)()
        print(_Call(faults)()[0])
    for timer in threading.enumerate():
        if isinstance(timer, threading.Timer):
            timer.join()
    del timer
    print(psutil.Process().memory_info().rss - resident)

lasting = []
thread = threading.Thread(target=work)
thread.start()
thread.join()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries get no reserve")
def test_tasks__reuse_their_memory_and_return_it_afterwards():
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MALLOC_")}
    environment["MALLOC_TRIM_THRESHOLD_"] = "65536"
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
    plain_faults, task_faults, bytes_left = map(int, printed.split())
    assert task_faults < max(plain_faults / 20, 100)
    assert bytes_left < 8e6  # of 40 MB


def test_call_on_a_worker__frees_its_points_without_a_collection():
    host = WorkerHost.__new__(WorkerHost)
    vars(host).update(_worker=SimpleNamespace(), _deadline=np.inf, _lifetime=np.inf)
    call = Call(np.zeros((4, 2)), None)
    points = weakref.ref(call.points)
    gc.disable()
    try:
        host.admit(call, 0.0)
        del call
        assert points() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(("value", "inherited"), [("65536", None), ("1000000", "1000000")])
def test_child__inherits_the_users_trimming_but_not_dasks(value, inherited, monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", value)
    assert child._environment(None, beside=False).get("MALLOC_TRIM_THRESHOLD_") == inherited
