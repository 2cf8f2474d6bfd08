"""The CPU time and the memory of every public call and command, for the `every_call` part of `use`.

Each is measured once, on one thread, in a process of its own that has the libraries imported and nothing else done.
So no call gains from what another has cached. The time of a call leaves out the loading of its surrogate, and that of a
command includes it. Memory is the peak of the whole process.
"""

import contextlib
import functools
import importlib
import io
import multiprocessing
import os
import pickle
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np

import distnet
from distnet._cli.main import main
from scripts.benchmarks.common import header, peak_megabytes, row

_IMPORTED = ("scipy.stats", "matplotlib.pyplot", "distnet._selection.fitting", "distnet._api.running", "distnet.plots")


def plant(x, outputs=12):
    """Each output has a kink, a product and a wave of a few inputs, and a weak effect of all that no fit matches."""
    dim = x.shape[1]
    columns = {}
    for number in range(outputs):
        a, b, c, d, e = x[:, (3 * number + 7 * np.arange(5)) % dim].T
        weights = np.cos(number + np.arange(dim)) / np.sqrt(dim)
        background = 0.2 / (1 + 4 * (x**2 @ weights) ** 2)
        columns[f"y{number}"] = np.exp(a * b) + np.sin(3 * c + a) / (1 + d) + 0.1 * np.abs(e - b) + background
    return columns


@dataclass(frozen=True)
class Size:
    inputs: int
    runs: int
    outputs: int


SIZES = {"small": Size(6, 64, 2), "large": Size(40, 2000, 12)}


class Study:
    """What the calls work on. Each part is made on first use, and the current folder is empty and their own."""

    def __init__(self, size, store):
        self.size = size
        self.store = str(store)
        self.method = distnet.Adaptive(size.runs)
        self.model = functools.partial(plant, outputs=size.outputs)
        self.first_output = functools.partial(plant, outputs=1)
        self.names = [f"x{j + 1}" for j in range(size.inputs)]
        self.x = np.random.default_rng(0).random((size.runs, size.inputs))
        self.y = self.first_output(self.x)["y0"]
        self.data = {name: float(values[0]) for name, values in self.model(self.x[:1]).items()}

    def run(self, model, method, store):
        return distnet.approximate(model, self.size.inputs, method, seed=1, store=store, thread_safe=True)

    @functools.cached_property
    def surrogate(self):
        return distnet.load(self.store)

    @functools.cached_property
    def first(self):
        return self.surrogate["y0"]

    @functools.cached_property
    def posterior(self):
        return self.first.calibrate({"y0": self.data["y0"]}, 0.01, seed=1)

    @functools.cached_property
    def optimum(self):
        return self.first.minimize(over=self.names[:2], seed=1)

    @functools.cached_property
    def needed(self):
        return distnet.points(self.size.inputs, self.method, store="outside.zarr", seed=1)

    @functools.cached_property
    def copy(self):
        return shutil.copytree(self.store, "copy.zarr")

    @functools.cached_property
    def files(self):
        """Write the job file and the tables that the commands read."""
        job = f'inputs = {self.size.inputs}\nseed = 1\nstore = "outside.zarr"\n[method]\nkind = "adaptive"\n'
        Path("job.toml").write_text(f"{job}budget = {self.size.runs}\n")
        tables = {
            "points": (self.names, self.x),
            "runs": ([*self.names, "y"], np.column_stack([self.x, self.y])),
            "results": (["id", "y"], np.column_stack([self.needed.ids, self.first_output(self.needed.x)["y0"]])),
            "data": (self.data, [list(self.data.values())]),
        }
        for name, (columns, rows) in tables.items():
            np.savetxt(f"{name}.csv", rows, "%s", ",", header=",".join(columns), comments="")


def _command(line):
    """Return the entry of `CALLS` for a command line, in which STORE stands for the study's store."""

    def call(study):
        assert main([study.store if word == "STORE" else word for word in line.split()]) == 0

    return "files", call


def _plot(name):
    return "first", lambda study: getattr(distnet.plots, name)(study.first)


def _ingest(study):
    results = {"id": study.needed.ids, "y": study.first_output(study.needed.x)["y0"]}
    distnet.ingest(study.size.inputs, study.method, results, store="outside.zarr")


# By name, the part of a `Study` that is made before the clock starts, and the call.
CALLS = {
    "approximate": ("size", lambda s: s.run(s.model, s.method, s.store)),
    "approximate, finished": ("copy", lambda s: s.run(s.model, s.method, s.copy)),
    "approximate, one more run": ("copy", lambda s: s.run(s.model, distnet.Adaptive(s.size.runs + 1), s.copy)),
    "fit, one output": ("size", lambda s: distnet.fit(s.x, s.y, s.size.inputs, seed=1)),
    "Regressor.fit, one output": ("size", lambda s: distnet.Regressor().fit(s.x, s.y)),
    "plan": ("size", lambda s: distnet.plan(s.size.inputs, s.method)),
    "points": ("size", lambda s: s.needed),
    "ingest": ("needed", _ingest),
    "status": ("size", lambda s: distnet.status(s.store)),
    "runs": ("size", lambda s: distnet.runs(s.store).x),
    "load": ("size", lambda s: s.surrogate),
    "save": ("surrogate", lambda s: s.surrogate.save("saved.zarr")),
    "pickle and back": ("surrogate", lambda s: pickle.loads(pickle.dumps(s.surrogate))),
    "repr": ("surrogate", lambda s: repr(s.surrogate)),
    "predict, as many points as runs": ("surrogate", lambda s: s.surrogate(s.x)),
    "gradient, the same": ("surrogate", lambda s: s.surrogate.gradient(s.x)),
    "interval, the same": ("surrogate", lambda s: s.surrogate.interval(s.x)),
    "sample, one output": ("first", lambda s: s.first.sample(s.x, seed=1)),
    "to_xarray": ("surrogate", lambda s: s.surrogate.to_xarray()),
    "mean_interval, breaks": ("surrogate", lambda s: (s.surrogate.mean_interval, s.surrogate.breaks)),
    "sobol": ("surrogate", lambda s: s.surrogate.sobol()),
    "shapley": ("surrogate", lambda s: s.surrogate.shapley()),
    "main_effect": ("surrogate", lambda s: s.surrogate.main_effect(0)),
    "quantile": ("surrogate", lambda s: s.surrogate.quantile(0.95)),
    "probability": ("surrogate", lambda s: s.surrogate.probability(above=2.5)),
    "probability, combined and rare": ("surrogate", lambda s: s.surrogate.probability(above=3.6, combine="any")),
    "given": ("surrogate", lambda s: s.surrogate.given({"x1": 0.5})),
    "minimize": ("surrogate", lambda s: s.surrogate.minimize("y0", seed=1)),
    "minimize a mean": ("first", lambda s: s.optimum),
    "calibrate": ("surrogate", lambda s: s.surrogate.calibrate(s.data, 0.01, seed=1)),
    "export as C": ("surrogate", lambda s: s.surrogate.export("model.c")),
    "report, one output": ("first", lambda s: distnet.report(s.first, "report.html")),
    **{f"plots.{name}": _plot(name) for name in ("predicted_vs_actual", "sobol", "main_effects", "runs")},
    "plots.slices of a mean": ("optimum", lambda s: distnet.plots.slices(s.first, optimum=s.optimum)),
    "plots.corner": ("posterior", lambda s: distnet.plots.corner(s.posterior)),
    "distnet plan": _command("plan job.toml"),
    "distnet points": _command("points job.toml -o needed.csv"),
    "distnet ingest": _command("ingest job.toml results.csv"),
    "distnet fit, one output": _command("fit runs.csv --outputs y --store table.zarr"),
    "distnet status": _command("status STORE"),
    "distnet runs": _command("runs STORE -o all.csv"),
    "distnet predict": _command("predict STORE points.csv -o predicted.csv"),
    "distnet show": _command("show STORE"),
    "distnet calibrate": _command("calibrate STORE data.csv --noise 0.01 --seed 1"),
    "distnet minimize": _command("minimize STORE y0"),
    "distnet export": _command("export STORE -o model.py"),
    "distnet report": _command("report STORE -o report.html"),
}


def _measured(name, size, store):
    """Make one call in this process, and return its seconds of CPU time and the peak of megabytes."""
    part, call = CALLS[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        dask.config.set(num_workers=1),
    ):
        os.environ |= {"DISTNET_THREADS": "1", "XDG_CACHE_HOME": folder}
        study = Study(size, store)
        getattr(study, part)
        start = time.process_time()
        call(study)
        return time.process_time() - start, peak_megabytes()


def measure(folder, names=tuple(CALLS), sizes=SIZES):
    """Print a table of the calls with these names. The first of `CALLS` leaves in the `folder` what the others need."""
    for module in _IMPORTED:
        importlib.import_module(module)
    header("call", *(f"{label}: {unit}" for label in sizes for unit in ("s", "MB")))
    for name in names:
        cells = []
        for label, size in sizes.items():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                seconds, megabytes = pool.apply(_measured, (name, size, Path(folder, f"{label}.zarr")))
            cells += [f"{seconds:.2f}", f"{megabytes:.0f}"]
        row(name, *cells)
