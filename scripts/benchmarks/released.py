"""Measures that run on today's distnet and on an earlier commit, each in a process of its own on one thread.

They use only public names. As a program, this takes a measure's name and arguments as JSON, and prints its result.
"""

import contextlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

from pipelines import models, rough

ROOT, RELEASE = Path(__file__).parents[2], "30b4389"
_TIMES = np.linspace(0, 4, 200)
_FLOOD = [
    stats.gumbel_r(1013, 558),
    stats.truncnorm(-1.9, 9, 30, 8),
    stats.triang(0.5, 49, 2),
    stats.lognorm(0.01, 0, 55),
]


def _ringing(x):
    return np.exp(-x[:, :1] * _TIMES) * np.cos((2 + x[:, 1:2]) * _TIMES + x[:, 2:3]) + x[:, 3:].sum(axis=1)[:, None] / 9


def _arm(x):
    """The reach of a robot's arm of four links."""
    return np.abs(np.sum(x[:, :4] * np.exp(2j * np.pi * np.cumsum(x[:, 4:], axis=1)), axis=1))


def _many(x):
    return {f"gauge {n}": np.sin(x @ np.cos(n + np.arange(6.0)) * 2) + x[:, n % 6] for n in range(50)}


MODELS = {
    "borehole": (models.borehole, models.BOREHOLE_INPUTS),
    "wing": (models.wing, models.WING_INPUTS),
    "river": (lambda x: (np.abs(x[:, 0]) / x[:, 1] / 300 / np.sqrt(np.abs(x[:, 3] - x[:, 2]) / 5e3)) ** 0.6, _FLOOD),
    "hinges": rough.ROUGH["hinges"][:2],
    "kink": (models.kink, 8),
    "f2": (models.f2, 16),
    "ridge": (models.ridge, 8),
    "arm": (_arm, 8),
    "curve": (_ringing, 6),
    "hymod": (models.discharge, models.HYMOD_INPUTS),
    "50 outputs": (_many, 6),
}


def points_of(name, count):
    given = MODELS[name][1]
    laws = [(0, 1)] * given if isinstance(given, int) else given.values() if isinstance(given, dict) else given
    laws = [stats.uniform(each[0], each[1] - each[0]) if isinstance(each, tuple) else each for each in laws]
    return np.column_stack(
        [law.ppf(unit) for law, unit in zip(laws, np.random.default_rng(0).random((len(laws), count)), strict=True)]
    )


def least_seconds(action, number):
    action()
    return min(timeit.repeat(action, number=number, repeat=7)) / number


def fit(name, budget, seed=1, path=None):
    """Seconds of a warm run, and its true error over the deviation."""
    import distnet

    distnet.approximate(models.kink, 3, distnet.Adaptive(200))
    start, (model, inputs) = time.perf_counter(), MODELS[name]
    surrogate = distnet.approximate(model, inputs, distnet.Adaptive(budget), seed=seed)
    seconds, points = time.perf_counter() - start, points_of(name, 512 if name == "hymod" else 1 << 14)
    if path:
        Path(path).write_bytes(pickle.dumps(surrogate))
        return seconds, 0
    values = model(points)
    return seconds, float(np.sqrt(np.mean((surrogate(points) - values) ** 2) / values.var(axis=0).mean()))


def fill_cache():
    import distnet

    for name, budget in (("kink", 256), ("borehole", 256), ("kink", 16384), ("curve", 32)):
        distnet.approximate(*MODELS[name], distnet.Adaptive(budget), seed=1)


def one_point(name, path):
    surrogate, [x] = pickle.loads(Path(path).read_bytes()), points_of(name, 1)
    return [least_seconds(lambda own=own: own(x), 100) for own in (surrogate.predict, surrogate.gradient)]


def report(path):
    import distnet

    surrogate, start = pickle.loads(Path(path).read_bytes()), time.perf_counter()
    distnet.report(surrogate, f"{path}.html")
    return time.perf_counter() - start


@contextlib.contextmanager
def both_versions():
    """Two functions that run a measure: on the release, and today. The folder is for pickles."""

    def runner(tree):
        threads = dict.fromkeys(["DISTNET_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "DASK_NUM_WORKERS"], "1")
        environment = os.environ | threads | {"PYTHONPATH": os.pathsep.join([str(tree), str(ROOT)])}

        def run(measure, *arguments):
            command = [
                sys.executable,
                "-P",
                "-m",
                "scripts.benchmarks.released",
                json.dumps([measure.__name__, *arguments]),
            ]
            return json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])

        return run

    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "distnet"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield runner(folder), runner(ROOT), Path(folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    measure, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[measure](*arguments)))
