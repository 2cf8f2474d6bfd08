"""The time of one point, of exported C, of a fit, of a report, and of every public call and command.

Ratios are against commit 30b4389, on one thread.
"""

import ctypes
import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import distnet
from scripts.benchmarks import released
from scripts.benchmarks.common import header, in_turns, row, run_parts, short, with_spread
from scripts.benchmarks.every_call import measure
from scripts.benchmarks.released import MODELS, both_versions, least_seconds, points_of

_CASES = [("borehole", 64), ("borehole", 256), ("wing", 256), ("river", 256), ("hinges", 256), ("curve", 128)]
_LOOP = """#include "model.h"
void loop(const double *x, double *y, int n) {
    for (int i = 0; i < n; i++) model(x + i * model_INPUTS, y + i * model_OUTPUTS);
}"""
warnings.simplefilter("ignore")


def _fitted(name, budget):
    return distnet.approximate(*MODELS[name], distnet.Adaptive(budget), seed=1)


def points():
    """Both versions load the release's own surrogate."""
    header("model, runs", "predict, us", "against the release", "gradient, us", "against the release")
    with both_versions() as (old, new, folder):
        for name, budget in _CASES:
            old(released.fit, name, budget, 1, path := str(folder / "surrogate"))
            found = np.array([[run(released.one_point, name, path) for run in (old, new)] for _ in range(3)])
            times, ratios = np.median(found[:, 1], axis=0) * 1e6, found[:, 0] / found[:, 1]
            row(f"{name}, {budget}", times[0], with_spread(ratios[:, 0]), times[1], with_spread(ratios[:, 1]))


def _c_against_batch(surrogate, x, folder):
    terms = surrogate.export(folder / "model.c").terms
    (folder / "loop.c").write_text(_LOOP)
    subprocess.run(["gcc", "-O2", "-shared", "-fPIC", "model.c", "loop.c", "-lm"], cwd=folder, check=True)
    loop, y = ctypes.CDLL(str(folder / "a.out")).loop, np.empty_like(surrogate(x))
    arguments = ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(y.ctypes.data), len(x)
    found = in_turns(lambda: least_seconds(lambda: loop(*arguments), 1), lambda: least_seconds(lambda: surrogate(x), 1))
    np.testing.assert_allclose(y, surrogate(x), atol=1e-9 * y.std())
    return terms, *np.median(found, axis=0) * 1e6 / len(x), with_spread(found[:, 0] / found[:, 1])


def exported():
    os.environ["DISTNET_THREADS"] = "1"
    header("model, runs", "terms", "C with -O2, us", "a point in a batch, us", "ratio")
    for name, budget in _CASES:
        with tempfile.TemporaryDirectory() as folder:
            row(f"{name}, {budget}", *_c_against_batch(_fitted(name, budget), points_of(name, 1 << 14), Path(folder)))


def peers():
    """The Gaussian processes' hyperparameters do not matter to the time of a prediction."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from smt.surrogate_models import KRG

    header("one point: model, runs", "distnet, us", "scikit-learn", "SMT")
    for name, budget in _CASES[:3]:
        runs, x = (surrogate := _fitted(name, budget)).runs, points_of(name, 1)
        process = GaussianProcessRegressor(kernels.Matern(runs.x.std(axis=0), nu=2.5), optimizer=None).fit(
            runs.x, runs.y
        )
        (kriging := KRG(print_global=False, n_start=1)).set_training_values(runs.x, runs.y)
        kriging.train()
        calls = (surrogate.predict, process.predict, kriging.predict_values)
        found = in_turns(*(lambda own=own, x=x: least_seconds(lambda: own(x), 100) for own in calls))
        row(f"{name}, {budget}", np.median(found[:, 0]) * 1e6, *(with_spread(own / found[:, 0]) for own in found.T[1:]))


def fits():
    header("whole fit: model, runs", "release, s", "today, s", "ratio", "release's error", "today's")
    cases = [(name, budget) for budget in (64, 256, 1024) for name in ("borehole", "wing", "kink")]
    with both_versions() as (old, new, _):
        for run in (old, new):
            run(released.fill_cache)
        for name, budget in [*cases, ("wing", 16384), ("arm", 16384), ("river", 16384), ("hymod", 256)]:
            pairs = 3 if budget == 64 else 1
            found = np.array([[run(released.fit, name, budget) for run in (old, new)] for _ in range(pairs)])
            seconds, errors = np.median(found, axis=0).T
            row(f"{name}, {budget}", *seconds, with_spread(found[:, 0, 0] / found[:, 1, 0]), *map(short, errors))


def report():
    with both_versions() as (old, new, folder):
        old(released.fit, "50 outputs", 64, 1, path := str(folder / "surrogate"))
        found = in_turns(lambda: old(released.report, path), lambda: new(released.report, path), rounds=2)
    print(f"a report of 50 outputs: {np.median(found[:, 1]):.1f} s, {with_spread(found[:, 0] / found[:, 1])}")


def every_call():
    with tempfile.TemporaryDirectory() as folder:
        measure(folder)


if __name__ == "__main__":
    run_parts([points, exported, peers, fits, report, every_call], __doc__)
