"""Large runs on single-threaded worker processes of 2 GB each, and a projection to larger clusters."""

import os
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import distnet
from distnet._runner.clusters.kinds import LocalProcesses
from pipelines.models import f2
from scripts.common import header, row

SCHEDULER_SECONDS_A_TASK = 1e-3  # assumed, from Dask's documentation
STORE_BYTES_A_SECOND = 5e9  # assumed, for all workers together


def measure(dim, m, workers):
    method = distnet.Median(m, distnet.UniversalSet(1))
    with (
        LocalProcesses(workers=workers, memory="2GB").start(Path.cwd()) as client,
        tempfile.TemporaryDirectory() as store,
    ):
        for _ in range(2 * workers):  # loads the kernels on every worker
            distnet.approximate(
                f2,
                dim,
                distnet.Median(13, distnet.UniversalSet(1)),
                seed=7,
                client=client,
                progress=False,
                thread_safe=True,
            )
        pids = sorted(client.run(os.getpid).values())
        processes = [psutil.Process(pid) for pid in (os.getpid(), *pids)]
        peaks, read, done = {}, {}, threading.Event()
        start = time.perf_counter()
        job = distnet.submit(f2, dim, method, seed=7, client=client, store=store, thread_safe=True)

        def watch():
            before = sum(each.io_counters().read_chars for each in processes)
            while not done.wait(0.1):
                stages = job.status().stages
                stage = next(reversed(stages), "sample")
                now = sum(each.io_counters().read_chars for each in processes)
                read[stage], before = read.get(stage, 0) + now - before, now
                peaks[stage] = np.maximum(peaks.get(stage, 0), [each.memory_info().rss for each in processes])

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            error = job.result().error
        finally:
            seconds = time.perf_counter() - start
            done.set()
            watcher.join()
        stages, restarted = job.status().stages, pids != sorted(client.run(os.getpid).values())
    peak, screen = np.max(list(peaks.values()), axis=0) / 1e6, stages["screen"]
    row(
        f"s={dim}, m={m}",
        f"{method.candidates.size(dim, m):,}",
        workers,
        f"{seconds:.1f} s",
        f"{peak[0]:.0f} MB",
        f"{peak[1:].max():.0f} MB",
        f"{peaks['screen'][1:].max() / 1e6:.0f} MB",
        f"{screen.longest_task_seconds * screen.total / screen.task_seconds:.2f}",
        "yes" if restarted else "no",
        f"{error:.1e}",
    )
    return seconds, stages, read, distnet.plan(dim, method)


def projected(name, stage, read, plan, workers):
    """Rounds of tasks at their measured cost, or the time that the scheduler or the store needs, if longer."""
    if not stage.task_seconds:
        return stage.seconds
    tasks = -(-plan.evaluations // 2**18) if name == "sample" else stage.total
    work = stage.seconds * 2 if name == "sample" else stage.task_seconds
    rounds = -(-tasks // workers) * work / tasks
    return max(rounds, stage.longest_task_seconds, tasks * SCHEDULER_SECONDS_A_TASK, read / STORE_BYTES_A_SECOND)


def main():
    header(
        "run",
        "candidates",
        "workers",
        "time",
        "driver",
        "worker",
        "worker while screening",
        "longest screening task / mean",
        "restarted",
        "error",
    )
    runs = {
        (dim, m, workers): measure(dim, m, workers)
        for dim, m, workers in ((16, 18, 2), (16, 20, 1), (16, 20, 2), (1000, 16, 2))
    }
    print(f"\nTwo workers against one: {runs[16, 20, 1][0] / runs[16, 20, 2][0]:.2f}x")
    (_, stages, read, plan), wide = runs[16, 20, 2], runs[1000, 16, 2][1]
    header(
        "stage",
        "s=1000, m=16",
        "s=16, m=20",
        "tasks",
        "bytes read",
        "projected: 100 workers",
        "projected: 1,000 workers",
    )
    totals = np.zeros(4)
    for name, stage in stages.items():
        times = [
            wide[name].seconds,
            stage.seconds,
            *(projected(name, stage, read.get(name, 0), plan, n) for n in (100, 1000)),
        ]
        totals += times
        cells = [f"{each:.1f} s" for each in times]
        row(name, *cells[:2], "" if name == "sample" else stage.total, f"{read.get(name, 0) / 1e6:.0f} MB", *cells[2:])
    cells = [f"{each:.1f} s" for each in totals]
    row("all", *cells[:2], "", "", *cells[2:])


if __name__ == "__main__":
    main()
