"""Large runs on single-threaded worker processes of 2 GB each, and their replay on up to 1,000 workers."""

import contextlib
import os
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster

import distnet
from distnet._runner.clusters.kinds import LOOPBACK, LocalProcesses
from pipelines.models import f2
from scripts.benchmarks.common import header, in_turns, peak_megabytes, row, run_parts, with_spread
from scripts.benchmarks.loopback import many_workers
from scripts.benchmarks.replay import Recording, replay

STAGES = ("sample", "verify", "transform", "vote", "screen", "score", "merge", "validate", "store", "driver")
COLUMNS = ("run", "candidates", "time", "driver", "worker", "most on disk", "most files", "files left", "error")


def run(dim, m, client, store, lazy=True):
    method, limits = distnet.Median(m, distnet.UniversalSet(1)), distnet.Limits(candidates=1e11)
    options = {"seed": 7, "limits": limits, "progress": False, "thread_safe": True}
    return distnet.submit(f2, dim, method, client=client, store=store, **options).result(lazy=lazy)


def timed(dim, m, client):
    with tempfile.TemporaryDirectory() as store:
        start = time.perf_counter()
        run(dim, m, client, store, lazy=False)
        return time.perf_counter() - start


@contextlib.contextmanager
def warm_workers(count):
    with LocalProcesses(workers=count, memory="2GB").start(Path.cwd()) as client:
        for _ in range(2 * count):  # loads the kernels on every worker
            timed(16, 15, client)
        yield client


@contextlib.contextmanager
def default_workers(count):
    """Warm workers of one thread each, with Dask's own settings, as on a cluster that a user brings."""
    addresses = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0", "worker_dashboard_address": f"{LOOPBACK}:0"}
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, **addresses)
    with cluster, Client(cluster, set_as_default=False) as client:
        for _ in range(2 * count):
            timed(16, 15, client)
        yield client


def _cpu_seconds(dim, m, client):
    """Of a run: in this process, which also hosts any scheduler, and in its children."""

    def used():
        children = psutil.Process().children(recursive=True)
        return np.array([time.process_time(), sum(sum(child.cpu_times()[:2]) for child in children)])

    before = used()
    timed(dim, m, client)
    return used() - before


def overhead():
    """CPU time on a default cluster of one worker, over that in one process. Neither runs beside the other."""

    def alone():
        with dask.config.set(num_workers=1):
            return _cpu_seconds(16, 19, None)

    def on_cluster():
        with default_workers(1) as client:
            return _cpu_seconds(16, 19, client)

    timed(16, 15, None)
    seconds = in_turns(alone, on_cluster, rounds=3)
    totals = seconds.sum(axis=2)
    medians = np.median(totals[:, 0]), *np.median(seconds[:, 1], axis=0)
    header("s=16, m=19", "one process", "driver and scheduler", "worker", "ratio", "must be below")
    row("", *(f"{median:.1f} s" for median in medians), with_spread(totals[:, 1] / totals[:, 0]), "1.25x")


def _on_disk(store):
    sizes = []
    for folder, _, names in os.walk(store):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                sizes.append(os.stat(f"{folder}/{name}").st_size)
    return sum(sizes), len(sizes)


def recorded(dim, m):
    """A run on two workers, with what `distnet run` prints. Prints its row."""
    with warm_workers(2) as client, tempfile.TemporaryDirectory() as store:
        pids = sorted(client.run(os.getpid).values())
        peaks, done = np.zeros(5), threading.Event()

        def watch():
            while not done.wait(0.5):
                np.maximum(peaks[3:], _on_disk(store), out=peaks[3:])

        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        watcher, start = threading.Thread(target=watch), time.perf_counter()
        watcher.start()
        try:
            with Recording().running() as recording:
                surrogate = run(dim, m, client, store)
                repr(surrogate), repr(surrogate.sobol())
        finally:
            seconds = time.perf_counter() - start
            done.set()
            watcher.join()
        assert pids == sorted(client.run(os.getpid).values()), "a worker was restarted"
        peaks[:3], recording.points = [peak_megabytes(pid) for pid in ("self", *pids)], surrogate.evaluations
        memory = f"{peaks[0]:,.0f} MB", f"{peaks[1:3].max():,.0f} MB", f"{peaks[3] / 1e9:.1f} GB"
        files = f"{peaks[4]:,.0f}", f"{_on_disk(store)[1]:,}"
    size = distnet.UniversalSet(1).size(dim, m)
    row(f"s={dim}, m={m}", f"{size:,}", f"{seconds:.1f} s", *memory, *files, f"{surrogate.error:.1e}")
    return recording


def pairs():
    with default_workers(1) as one, default_workers(2) as two:
        times = in_turns(partial(timed, 16, 19, one), partial(timed, 16, 19, two), rounds=5)
    header("s=16, m=19", "one worker", "two", "ratio", "must reach")
    row("", *(f"{each:.1f} s" for each in np.median(times, axis=0)), with_spread(times[:, 0] / times[:, 1]), "1.8x")


def large():
    header(*COLUMNS)
    for dim, m in ((1000, 16), (16, 18), (16, 20), (16, 22)):
        recorded(dim, m)


def project(recording, m, worker_counts):
    header("workers", *STAGES, "all", "times one worker")
    alone = {"sample": recording.sampling_seconds, "driver": recording.driver_seconds}
    for batch in recording.batches:
        alone[batch.name] = alone.get(batch.name, 0) + sum(task.seconds for task in batch.tasks)
    row(1, *(f"{alone.get(name, 0):.1f}" for name in STAGES), f"{recording.one_worker_seconds:.1f}", "")
    for workers in worker_counts:
        with many_workers(workers) as client:
            timed(16, 12, client)
            rounds = [replay(recording, client, partial(run, 16, m)) for _ in range(3)]
        totals = np.array([each.total() for each in rounds])
        cells = (f"{np.median([each[name] for each in rounds]):.1f}" for name in STAGES)
        row(f"{workers:,}", *cells, f"{np.median(totals):.1f}", with_spread(recording.one_worker_seconds / totals))


def projection():
    """It takes about half an hour, and 25 GB of disk."""
    header(*COLUMNS)
    project(recording := recorded(16, 24), 24, (100, 300, 1000))
    print("\nWith each task's CPU time in place of its wall time:")
    project(recording.in_cpu_time(), 24, (1000,))


def _slow(point):
    time.sleep(1)
    return point.sum()


def busy():
    def share(client):
        method = distnet.Adaptive(1024, effort="quick")
        job = distnet.submit(_slow, 8, method, seed=1, client=client, vectorized=False, thread_safe=True)
        job.result()
        stage = job.status().stages["sample"]
        return 100 * stage.task_seconds / (64 * stage.seconds)

    with many_workers(64) as client:
        first, *later = (share(client) for _ in range(6))
    header("1,024 points at 1 s on 64 workers", "share of the sampling stage in the model", "must reach")
    row("new workers", f"{first:.0f}%", "")
    row("warm workers", with_spread(later, "%"), "90%")


if __name__ == "__main__":
    run_parts([overhead, pairs, large, busy, projection], __doc__)
