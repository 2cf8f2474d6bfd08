"""Curves and fields: the error, and how time, memory and the store grow with the cells."""

import functools
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import distnet
from distnet._problem.given import as_inputs
from distnet._runner.clusters.kinds import LocalProcesses
from pipelines import models
from scripts.common import header, peak_megabytes, row, run_parts

PLUME_INPUTS = {"east": (0.3, 0.7), "north": (0.3, 0.7), "width": (0.15, 0.3), "strength": (1, 2)}


def plume(sizes, x):
    """A bump that moves and spreads, so that no few components hold it exactly."""
    east, north = (
        np.exp(-(((np.linspace(0, 1, size) - x[:, [j]]) / x[:, [2]]) ** 2) / 2) for j, size in enumerate(sizes)
    )
    return (x[:, [3]] * east)[:, :, None] * north[:, None, :]


def _true_error(surrogate, model, inputs, count):
    points = as_inputs(inputs).to_physical(np.random.default_rng(99).random((count, len(inputs))))
    values = model(points)
    return float(np.sqrt(np.mean((surrogate(points) - values) ** 2) / values.var(axis=0).mean()))


def _timed(model, inputs, budget, seed, test_points):
    os.environ["DISTNET_THREADS"] = "1"
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)
    options = {"seed": seed, "progress": False, "thread_safe": True}
    distnet.approximate(functools.partial(plume, (4, 5)), PLUME_INPUTS, distnet.Adaptive(32), **options)  # the kernels
    in_model = []

    def clocked(x):
        start = time.process_time()
        values = model(x)
        in_model.append(time.process_time() - start)
        return values

    with tempfile.TemporaryDirectory() as store:
        start = time.process_time()
        surrogate = distnet.approximate(clocked, inputs, distnet.Adaptive(budget), store=store, **options)
        seconds, peak = time.process_time() - start - sum(in_model), peak_megabytes()
        kept = _store_figures(store, budget * surrogate.mean.size)
    return _true_error(surrogate, model, inputs, test_points), surrogate.aggregate_error, seconds, f"{peak:.0f}", *kept


def _store_figures(store, values):
    sizes = [path.stat().st_size for path in Path(store).rglob("*") if path.is_file()]
    return sum(sizes) / (8 * values), len(sizes)


def _alone(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, *arguments).result()


_COLUMNS = (
    "aggregate error",
    "claimed",
    "CPU seconds, without the model",
    "peak MB",
    "store over values (at most 4)",
    "files",
)


def rainfall():
    header("hymod, 1,461 days, 256 runs (error 0.11, 30 s): seed", *_COLUMNS)
    for seed in (1, 2, 3):
        row(seed, *_alone(models.discharge, models.HYMOD_INPUTS, 256, seed, 1024))


def growth():
    header("plume, 64 runs (30 s and 1,000 MB at 100 by 200): cells", *_COLUMNS)
    for sizes in ((40, 50), (100, 200), (400, 500)):
        row("{} by {}".format(*sizes), *_alone(functools.partial(plume, sizes), PLUME_INPUTS, 64, 1, 256))


def million():
    header("1,000,000 cells, 256 runs", "claimed", "seconds", "driver MB", "worker MB", "restarts", *_COLUMNS[-2:])
    model, method = functools.partial(plume, (1000, 1000)), distnet.Adaptive(256)
    with LocalProcesses(workers=2, memory="2GB").start(Path.cwd()) as client, tempfile.TemporaryDirectory() as store:
        before, start = set(client.run(os.getpid).values()), time.perf_counter()
        surrogate = distnet.approximate(model, PLUME_INPUTS, method, seed=1, store=store, client=client, progress=False)
        seconds, peaks = time.perf_counter() - start, (peak_megabytes(), max(client.run(peak_megabytes).values()))
        restarts = len(before - set(client.run(os.getpid).values()))
        figures = (f"{seconds:.0f}", *(f"{peak:.0f}" for peak in peaks), restarts, *_store_figures(store, 256e6))
    row("two workers of 2 GB", surrogate.aggregate_error, *figures)


if __name__ == "__main__":
    run_parts([rainfall, growth, million], __doc__)
