"""Adaptive and fit from few runs. Errors are true ones, over the model's standard deviation."""

import csv
import functools
import itertools
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import dask
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

import distnet
from distnet import Adaptive
from pipelines import models
from scripts.benchmarks import tail_problems
from scripts.benchmarks.common import FIGURES, REPORTING, Case, best_time, header, peak_megabytes, row, run_parts, short
from scripts.benchmarks.peers import gaussian_process

BUDGETS, SEEDS, FLOOR = (32, 64, 256, 1024), (1, 2, 3), 1e-6
# At BUDGETS, the least error that a Matérn process, a learned weighted prior or the sparse search is known to reach.
TARGETS = {
    "Borehole": (0.0068, 0.0028, 0.00021, 9.6e-06),
    "Piston": (0.12, 0.055, 0.016, 0.0027),
    "WingWeight": (0.047, 0.0021, 0.00017, 1.1e-05),
    "OTLCircuit": (0.02, 0.0029, 0.00024, 8.9e-06),
    "Friedman10D": (0.085, 0.0063, 1.7e-05, 6.4e-13),
    "Franke1": (0.08, 0.028, 0.00051, 2.4e-05),
    "Ishigami": (0.6, 0.23, 1.1e-15, 5.6e-16),
    "Welch20D": (0.77, 0.036, 7.6e-16, 4e-16),
    "RobotArm": (0.98, 0.95, 0.59, 0.23),
    "Dette8D": (0.055, 0.015, 0.00092, 7.9e-05),
    "Flood": (0.1, 0.03, 0.0044, 0.0019),
    "DampedOscillator": (0.46, 0.37, 0.14, 0.093),
}
OTHERS = ("Sulfur", "Piston20D", "McLainS1", "CantileverBeam2D", "Ackley/4", "SobolGStar/6", "kink", "jump", "ridge")


class Result(NamedTuple):
    error: float
    seconds: float
    microseconds: float  # to predict a point
    claimed: float = np.nan
    held: bool = False  # by the interval


def _prepare():
    os.environ["DISTNET_THREADS"] = "1"
    warnings.simplefilter("ignore")
    dask.config.set(scheduler="synchronous")
    threadpool_limits(1)


def pool_of(workers=None):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare)


def over(measure, *axes):
    """An array with these axes, and then that of the measure's figures."""
    with pool_of() as pool:
        found = list(pool.map(measure, *zip(*itertools.product(*axes), strict=True)))
    return np.reshape(found, (*map(len, axes), -1))


@functools.cache
def _case(name):
    return Case(name, 1 << 14)


def _measure(name, budget, seed, how):
    case, start = _case(name), time.process_time()
    if how == "process":
        predict = gaussian_process(case.model, case.to_physical, case.dim, budget, seed)
    elif how == "random":
        points = case.to_physical(np.random.default_rng(seed).random((budget, case.dim)))
        predict = distnet.fit(points, case.model(points), case.inputs, seed=seed, progress=False)
    else:
        predict = distnet.approximate(case.model, case.inputs, Adaptive(budget, effort=how), seed=seed, progress=False)
    seconds, points = time.process_time() - start, case.points
    error = float(np.sqrt(np.mean((predict(points) - case.values) ** 2)) / case.values.std())
    result = Result(error, seconds, best_time(lambda: predict(points), 1, time.process_time) / len(points) * 1e6)
    if how == "process":
        return result
    low, high = np.array(predict.error_interval) * predict.error_over_std / (predict.error or 1)
    return result._replace(claimed=predict.error_over_std, held=bool(low <= error <= high))


_DONE = {}
_PROCESS_RESULTS = FIGURES / "process.csv"  # the peer takes half an hour; delete the file to run it again


def _recall_process():
    if _PROCESS_RESULTS.exists():
        with _PROCESS_RESULTS.open(newline="") as file:
            for name, budget, seed, *figures in list(csv.reader(file))[1:]:
                _DONE[name, int(budget), int(seed), "process"] = Result(*map(float, figures))
    else:
        _PROCESS_RESULTS.write_text("model,runs,seed,error,fit_seconds,predict_microseconds\n")


def _record(run, result):
    _DONE[run] = result
    if run[-1] == "process":
        with _PROCESS_RESULTS.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*run[:-1], *(f"{each:.3g}" for each in result[:3])])


def measure(names, budgets, seeds=SEEDS, how="full"):
    """A Result of ``(names, budgets, seeds)`` arrays. Errors have the floor."""
    runs = list(itertools.product(names, budgets, seeds, [how]))
    if new := [run for run in runs if run not in _DONE]:
        with pool_of() as pool:
            for run, result in zip(new, pool.map(_measure, *zip(*new, strict=True)), strict=True):
                _record(run, result)
    result = Result(*np.array([_DONE[run] for run in runs]).T.reshape(-1, len(names), len(budgets), len(seeds)))
    return result._replace(error=np.maximum(result.error, FLOOR))


def _errors(*arguments, **options):
    return np.median(measure(*arguments, **options).error, axis=2)


def _ratio_row(label, ratios):
    row(label, *(f"{ratio:.2f}" for ratio in stats.gmean(ratios, axis=0)))


def _honesty(found):
    """Whether each claim is within a factor of 2, and whether its interval holds."""
    near = np.abs(np.log2(np.maximum(found.claimed, FLOOR) / found.error)) <= 1
    return near, (found.held > 0) | (np.maximum(found.claimed, found.error) <= FLOOR)


def accuracy():
    errors = _errors(TARGETS, BUDGETS)
    ratios = errors / np.maximum(list(TARGETS.values()), FLOOR)
    header("error, and over its target", *BUDGETS)
    for name, own, shares in zip(TARGETS, errors, ratios, strict=True):
        row(name, *(f"{short(error)} ({share:.2f})" for error, share in zip(own, shares, strict=True)))
    _ratio_row("geometric mean over the targets (at most 1.25)", ratios)


def reporting():
    """On the models that nothing was tuned on."""
    columns = [measure(REPORTING, [budget], SEEDS if budget <= 1024 else SEEDS[:1]) for budget in (*BUDGETS, 16384)]
    header("reporting set", "inputs", *BUDGETS, 16384)
    for n, name in enumerate(REPORTING):
        row(name, _case(name).dim, *(short(np.median(each.error[n])) for each in columns))
    near, held = zip(*map(_honesty, columns), strict=True)
    row("`error_over_std` within a factor of 2", "", *(f"{each.mean():.0%}" for each in near))
    row("`error_interval` holds the true error", "", *(f"{each.mean():.0%}" for each in held))


def against_process():
    names = [*TARGETS, "kink", "jump", "ridge"]
    _recall_process()

    def medians(how):
        last = measure(names, BUDGETS[-1:], SEEDS[:1], how)  # one seed, since the peer's fit takes minutes
        parts = np.median(measure(names, BUDGETS[:-1], how=how), axis=3), np.median(last, axis=3)
        return Result(*np.concatenate(parts, axis=2))

    ours, theirs = medians("full"), medians("process")
    header("distnet / scikit-learn", *BUDGETS)
    for name, left, right in zip(names, ours.error, theirs.error, strict=True):
        pairs = zip(left, right, strict=True)
        row(name, *(f"{short(a)} / " + (f"**{short(b)}**" if b < a else short(b)) for a, b in pairs))
    _ratio_row("times less error, geometric mean", theirs.error / ours.error)
    for label, field in (("fit, seconds", 1), ("prediction, microseconds a point", 2)):
        pairs = zip(np.median(ours[field], axis=0), np.median(theirs[field], axis=0), strict=True)
        row(f"{label}, median", *(f"{a:.2g} / {b:.3g}" for a, b in pairs))


def doubling():
    budgets, names = [16 << shift for shift in range(10)], [*TARGETS, "f2 noisy"]
    header("error by budget", *budgets, "largest rise")
    for name in names:
        [errors] = _errors([name], budgets)
        row(name, *map(short, errors), f"{np.max(errors[1:] / errors[:-1]):.2f}")


def error_figure():
    budgets = (32, 64, 256)
    for names in (list(TARGETS), OTHERS):
        found = measure(names, budgets, range(1, 11))
        ratios = np.maximum(found.claimed, FLOOR) / found.error
        near, held = _honesty(found)
        header("of 10 runs: within 2x, inside the interval; claimed over true", *budgets)
        for name, *own in zip(names, near.sum(axis=2), held.sum(axis=2), np.median(ratios, axis=2), strict=True):
            row(name, *(f"{a}, {b}; {c:.2f}" for a, b, c in zip(*own, strict=True)))
        row("all", *(f"{a:.0%}, {b:.0%}" for a, b in zip(near.mean(axis=(0, 2)), held.mean(axis=(0, 2)), strict=True)))


def _tail_figures(name, law, budget, seed):
    """Return the true error, the claimed one, whether its interval holds, and the CPU seconds of the fit."""
    model, dim = (tail_problems.REPORTED | tail_problems.TUNING)[name]
    start = time.process_time()
    surrogate = distnet.approximate(model, [tail_problems.LAWS[law]] * dim, Adaptive(budget), seed=seed, progress=False)
    seconds = time.process_time() - start
    points, weights = tail_problems.weighted_points(tail_problems.LAWS[law], dim)
    values = model(points)
    error = np.sqrt(weights @ (surrogate(points) - values) ** 2 / (weights @ (values - weights @ values) ** 2))
    low, high = np.array(surrogate.error_interval) * surrogate.error_over_std / surrogate.error
    return error, surrogate.error_over_std, low <= error <= high, seconds


def _tail_row(label, figures):
    errors, claims, held, seconds = figures.T
    shares = np.mean([claims < errors / 2, claims > 2 * errors, held], axis=1)
    row(label, len(errors), *(f"{share:.1%}" for share in shares), short(stats.gmean(errors)), f"{seconds.mean():.2f}")


def tails():
    """Normal, lognormal and Student inputs, on models that nothing was tuned on."""
    seeds = {64: SEEDS, 256: SEEDS[:2], 1024: SEEDS[:1]}
    laws = list(tail_problems.LAWS)
    header("", "fits", "claim under half (at most 5%)", "over twice", "interval holds", "error", "CPU seconds")
    by_budget = []
    for budget in seeds:
        figures = over(_tail_figures, list(tail_problems.REPORTED), laws, [budget], seeds[budget])
        by_budget.append(figures.swapaxes(0, 1).reshape(len(laws), -1, 4))
        _tail_row(f"{budget:,} runs", np.vstack(by_budget[-1]))
    by_law = np.concatenate(by_budget, axis=1)
    for law, figures in zip(laws, by_law, strict=True):
        _tail_row(law, figures)
    _tail_row("all", np.vstack(by_law))


_GOALS = ("Probability", "Minimum", "Calibration")
_GOAL_BUDGET = 64


def _claim_after_goal(name, kind, seed):
    """Return the error figure over the true error, after a goal has chosen the runs."""
    case = _case(name)
    if kind == "Probability":
        goal = distnet.Probability(above=float(np.quantile(case.values, 0.99)))
    elif kind == "Calibration":
        goal = distnet.Calibration(float(case.values[seed]), noise=0.05 * float(case.values.std()))
    else:
        goal = distnet.Minimum()
    surrogate = distnet.approximate(case.model, case.inputs, Adaptive(_GOAL_BUDGET, goal=goal), seed=seed)
    error = np.sqrt(np.mean((surrogate(case.points) - case.values) ** 2)) / case.values.std()
    return max(surrogate.error_over_std, FLOOR) / max(error, FLOOR)


def after_goals():
    """The error figure after each goal, on the reporting models without the slow SolarCell."""
    names = [name for name in REPORTING if name != "SolarCell"]
    ratios = over(_claim_after_goal, names, _GOALS, SEEDS[:2])[..., 0]
    header("after a goal", "studies", "within 2x (at least 80%)", "least claimed over true (at least 0.2)", "most")
    for label, of_goal in [*zip(_GOALS, ratios.swapaxes(0, 1), strict=True), ("all", ratios)]:
        is_near = np.abs(np.log2(of_goal)) <= 1
        row(label, of_goal.size, f"{is_near.mean():.0%}", float(of_goal.min()), float(of_goal.max()))


def random_points():
    ratios = _errors(TARGETS, BUDGETS, how="random") / _errors(TARGETS, BUDGETS)
    header("fit on random points, over distnet's own", *BUDGETS)
    for name, own in zip(TARGETS, ratios, strict=True):
        row(name, *(f"{ratio:.2f}" for ratio in own))
    _ratio_row("geometric mean (at most 1.5)", ratios)


def _ignition_error(seed):
    inputs = [stats.lognorm(np.log(2) / 2)] * 325
    points = inputs[0].rvs((1024, 325), random_state=99)
    surrogate = distnet.approximate(models.ignition_delay, inputs, Adaptive(256), seed=seed, progress=False)
    values = models.ignition_delay(points)
    return float(np.sqrt(np.mean((surrogate(points) - values) ** 2)) / values.std()), surrogate.error_over_std


def ignition():
    header("methane ignition, 325 inputs, 256 runs: seed", "error (at most 0.12)", "claimed")
    with pool_of() as pool:
        for seed, figures in zip(SEEDS, pool.map(_ignition_error, SEEDS), strict=True):
            row(seed, *figures)


def _cost(name, budget, how):
    _measure("wing", 64, 1, how)  # loads the kernels
    quick, full = (_measure(name, budget, 1, each) for each in ("quick", how))
    return short(full.error), f"{full.seconds:.1f}", f"{full.seconds / quick.seconds:.1f}", f"{peak_megabytes():.0f}"


def cost():
    header("on one thread", "runs", "error", "CPU seconds", "over the search alone", "peak MB (under 1,000)")
    runs = [("wing", budget, "full") for budget in (64, 256, 1024, 4096, 8192, 16384, 65536)]
    for name, budget, how in [*runs, ("f2 shuffled", 1024, "full"), ("wing", 1_000_000, "random")]:
        with pool_of(1) as pool:
            row(name + ", by fit" * (how == "random"), f"{budget:,}", *pool.submit(_cost, name, budget, how).result())


if __name__ == "__main__":
    run_parts(
        [
            reporting,
            accuracy,
            error_figure,
            tails,
            after_goals,
            random_points,
            ignition,
            cost,
            against_process,
            doubling,
        ],
        __doc__,
    )
