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
from scipy import stats
from threadpoolctl import threadpool_limits

import distnet
from distnet._cli.job_file import read_job
from distnet._problem.given import as_inputs
from distnet._problem.inputs import Inputs
from distnet._runner.clusters.kinds import LocalProcesses
from pipelines import battery, models
from scripts.benchmarks.common import header, peak_megabytes, row, run_parts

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


def _battery(inputs, longest_step, seeds):
    """Against 200 fresh runs, at 1,000 even times each, by the solver's own interpolation."""
    shares, points = np.linspace(0, 1, 1000), inputs.to_physical(np.random.default_rng(99).random((200, 6)))
    truths = [
        (own.t[-1], own["Voltage [V]"](own.t[-1] * shares)) for own in (battery.solve(x, longest_step) for x in points)
    ]
    ends, volts = (np.array(each) for each in zip(*truths, strict=True))
    model, millivolts = (
        functools.partial(battery.discharge, longest_step=longest_step),
        1e3 * volts.var(0).mean() ** 0.5,
    )
    for seed in seeds:
        surrogate = distnet.approximate(model, inputs, distnet.Adaptive(128), vectorized=False, seed=seed)
        curves = [surrogate.curve(point) for point in points]
        own = np.array([each.axis[-1] for each in curves])
        found = [[np.interp(end * shares, *curve) for end, curve in zip(by, curves, strict=True)] for by in (ends, own)]
        errors, late = (
            1e3 * np.sqrt(np.mean((found - volts) ** 2, axis=(1, 2))),
            np.sqrt(np.mean((own / ends - 1) ** 2)),
        )
        yield seed, *errors.tolist(), surrogate["voltage"].aggregate_error * millivolts, f"{late:.2%}"


def own_axes():
    """Needs ``pybamm``. Where the cathode's diffusivity is low, it and not the anode ends some of the runs."""
    inputs = read_job(Path(battery.__file__).with_suffix(".toml")).study.inputs
    slow = as_inputs([stats.loguniform(2e-15, 8e-15)]).marginals
    wider = Inputs(inputs.names, [*inputs.marginals[:3], *slow, *inputs.marginals[4:]])
    columns = "seed", "mV in real time (at most 4)", "mV on the scaled axis", "claimed", "end time (at most 0.5%)"
    header("battery, 128 runs", *columns)
    for label, *case in [("the job", inputs, 20.0), ("steps without a limit", inputs, 0.0), ("wider", wider, 20.0)]:
        for figures in _battery(*case, (1, 2, 3, 7)):
            row(label, *figures)


if __name__ == "__main__":
    run_parts([rainfall, growth, million, own_axes], __doc__)
