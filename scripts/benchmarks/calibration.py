"""Calibration, against the true posteriors and against peers."""

import functools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import distnet
from distnet import Adaptive
from distnet._answers.calibration.sampler import Effort, sample
from distnet._problem.copula import unit_of
from pipelines import models
from scripts.benchmarks.common import header, row, run_parts
from scripts.benchmarks.few_runs import over, pool_of
from scripts.benchmarks.inverse_problems import REPORTED, TUNING, ExactTarget, miss, true_samples
from scripts.benchmarks.peers import ensemble_chain, variational_monte_carlo

SEEDS, PROBLEMS, PIPELINES = range(1, 6), REPORTED | TUNING, Path(__file__).parents[2] / "pipelines"
_TIMES = {"time": np.linspace(0, 1, 200)}
warnings.simplefilter("ignore", distnet.DistnetWarning)


@functools.cache
def _truth(name):
    return true_samples(PROBLEMS[name])


def _with_goal(name, budget, seed):
    """The miss, and whether a note doubts the answer. That does not depend on the fit's effort."""
    method = Adaptive(budget, goal=PROBLEMS[name].goal(), effort="quick", basis="polynomial")
    answer = distnet.approximate(PROBLEMS[name].model, PROBLEMS[name].dim, method, seed=seed).answer
    return miss(answer.samples, _truth(name)), any("error" in each or "converged" in each for each in answer.notes)


def _goals(names, budgets):
    found = over(_with_goal, names, budgets, SEEDS)
    header("median miss (worst)", *budgets)
    for name, own in zip(names, found[..., 0], strict=True):
        row(name, *(f"{np.median(each):.2f} ({each.max():.2f})" for each in own))
    wrong = found[found[..., 0] > 0.5]
    print(f"{len(wrong)} miss by over 0.5, and {int(wrong[:, 1].sum())} of those have a note")


def goal():
    _goals(list(REPORTED), (64, 128, 192))


def tuning():
    _goals(list(TUNING), (32, 64, 128))


def _held(name, seed):
    """For 20 truths from the prior: the share of intervals that hold them, and the seconds."""
    problem, rng, held = PROBLEMS[name], np.random.default_rng(100 + seed), []
    surrogate, start = distnet.approximate(problem.model, problem.dim, Adaptive(64), seed=seed), time.perf_counter()
    for truth in rng.random((20, problem.dim)):
        low, high = surrogate.calibrate(problem.data(truth, rng), problem.noise).interval(0.9).T
        held.append((low < truth) & (truth < high))
    return np.mean(held), (time.perf_counter() - start) / 20


def coverage():
    header("64 fixed runs, 100 truths", "90% intervals that hold", "seconds")
    for name, (share, seconds) in zip(REPORTED, over(_held, list(REPORTED), SEEDS).mean(axis=1), strict=True):
        row(name, f"{share:.0%}", f"{seconds:.1f}")


def _long_curve(x):
    times, (first, second, width, height, slope, level) = _TIMES["time"], x.T[:, :, None]
    peak = np.exp(-(((times - 0.2 - 0.3 * first) / (0.1 + 0.1 * width)) ** 2))
    return peak + (0.5 + height) * np.sin((4 + 3 * second) * times) + slope * times + level


def _seconds(name):
    if name in REPORTED:
        problem, start = REPORTED[name], time.perf_counter()
        distnet.approximate(problem.model, problem.dim, Adaptive(192, goal=problem.goal()), seed=1)
        return time.perf_counter() - start
    surrogate, rng = (
        distnet.approximate(_long_curve, 6, Adaptive(name), seed=1, coords=_TIMES),
        np.random.default_rng(0),
    )
    data, start = _long_curve(rng.random((3, 6))) + 0.01 * rng.standard_normal((3, 200)), time.perf_counter()
    for each in data:
        surrogate.calibrate(each, 0.01)
    return (time.perf_counter() - start) / 3


def speed():
    """On one thread."""
    with pool_of(1) as pool:
        _, *found = pool.map(_seconds, (32, 64, 256, *REPORTED))
    print("calibrate, 6 inputs and 200 cells: {:.1f} s from 64 runs, {:.1f} s from 256".format(*found))
    print("192 runs with the fit: " + ", ".join(map("{} {:.0f} s".format, REPORTED, found[2:])))


def _peer(name, seed):
    start, (samples, runs) = time.perf_counter(), variational_monte_carlo(PROBLEMS[name], seed)
    return time.perf_counter() - start, runs, miss(samples, _truth(name))


def peers():
    header("PyVBMC, one seed", "miss", "runs", "seconds")
    for name, (seconds, runs, own) in zip(REPORTED, np.median(over(_peer, list(REPORTED), SEEDS[:1]), 1), strict=True):
        row(name, f"{own:.2f}", f"{runs:.0f}", f"{seconds:.0f}")


def _samplers(name, seed):
    """Both get the model itself, and as many runs."""
    target, rng = ExactTarget(problem := PROBLEMS[name]), np.random.default_rng(seed)
    own = unit_of(sample(target, Effort(1024, 4, 12, 0.3), rng, None, 8192, 120).scores)
    chain = ensemble_chain(target.at_units, rng.random((64, problem.dim)), target.runs // 64, seed)
    return miss(own, _truth(name)), miss(chain, _truth(name))


def samplers():
    header("miss on the model itself", "distnet's sampler", "emcee")
    for name, own in zip(PROBLEMS, np.median(over(_samplers, list(PROBLEMS), SEEDS[:1]), axis=1), strict=True):
        row(name, *(f"{each:.2f}" for each in own))


def catchment(steps=1200):
    """The job, against a chain on hymod itself. With the noise integrated out, its likelihood is Student's."""
    with tempfile.TemporaryDirectory() as store:
        subprocess.run(
            [sys.executable, "-m", "distnet", "run", PIPELINES / "catchment.toml", "--store", store], check=True
        )
        answer, runs = (surrogate := distnet.load(store)).answer, surrogate.evaluations
    data, (low, high) = (
        np.loadtxt(PIPELINES / "discharge.csv", delimiter=",", skiprows=3)[:, 1],
        np.transpose([*models.HYMOD_INPUTS.values()]),
    )
    calls, rng = [], np.random.default_rng(0)

    def log_density(unit):
        calls.append(len(unit))
        return -len(data) / 2 * np.log(np.sum((models.discharge(low + (high - low) * unit) - data) ** 2, axis=1))

    starts = rng.random((2000, 5))
    chain = ensemble_chain(log_density, starts[np.argsort(-log_density(starts))[:24]], steps, 0) * (high - low) + low
    header("5%, 50%, 95%", f"the job, {runs} runs", f"emcee, {sum(calls):,} runs")
    for j, name in enumerate(answer.names):
        row(
            name,
            *(
                ", ".join(f"{each:.4g}" for each in np.quantile(own[:, j], [0.05, 0.5, 0.95]))
                for own in (answer.samples, chain)
            ),
        )
    print(f"miss: {miss(answer.samples, chain):.2f}; between the chain's halves: {miss(*np.array_split(chain, 2)):.2f}")


if __name__ == "__main__":
    run_parts([goal, tuning, coverage, speed, peers, samplers, catchment], __doc__)
