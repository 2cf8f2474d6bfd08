"""Chosen and existing runs, against the truth and against the fixed design."""

import functools
import tempfile
import time
import warnings

import dask
import numpy as np
from scipy import stats

import distnet
from distnet import Accuracy, Adaptive, Calibration, Minimum, Probability
from distnet._problem.given import as_inputs
from distnet._runner.loop import Loop
from scripts.benchmarks.common import REPORTING, Case, header, row, run_parts
from scripts.benchmarks.few_runs import FLOOR, over, pool_of
from scripts.benchmarks.many_input_goals import DESIGNS, INVERSIONS, RARE_EVENTS
from scripts.benchmarks.peers import first_order_reliability, kriging_with_importance_sampling
from scripts.benchmarks.rare_events import PUBLIC, TUNING, RareEvent

SEEDS = range(1, 6)
_MANY_INPUT_SEEDS = (1, 2)
_OTHER_SHARES = (0.001, 0.05, 0.5, 0.95, 0.999)


@functools.cache
def _case(name):
    return Case(name, 1 << 14)


def _problem(name):
    return TUNING.get(name) or RareEvent(_case(name).model, _case(name).inputs)


@functools.cache
def _truth(name):
    if name in PUBLIC:
        return PUBLIC[name]
    model, inputs, question = TUNING[name]
    net = stats.qmc.Sobol((inputs := as_inputs(inputs)).dim, rng=0)
    values = np.concatenate([model(inputs.to_physical(net.random(1 << 19).clip(1e-12))) for _ in range(8)])
    return np.mean((values > question.get("above", -np.inf)) & (values < question.get("below", np.inf)))


def _chance(name, budget, seed, precision=None):
    """The miss, whether the range holds, its half-width, and the runs."""
    model, inputs, question = _problem(name)
    method = Adaptive(budget, goal=Probability(**question, precision=precision), effort="quick", basis="polynomial")
    surrogate = distnet.approximate(model, inputs, method, seed=seed)
    value, low, high = (getattr(surrogate.answer, each) / _truth(name) for each in ("value", "low", "high"))
    holds = low <= 1.01 and high >= 0.99  # a truth is good to 1%
    return abs(value - 1), holds, (high - low) / 2, surrogate.evaluations


def _chances(names, budgets):
    found = over(_chance, names, budgets, SEEDS)
    header("median miss (half the range)", *budgets)
    for name, own in zip(names, np.median(found, axis=2), strict=True):
        row(name, *(f"{miss:.1%} ({width:.0%})" for miss, _, width, _ in own))
    row("ranges that hold the truth", *(f"{each:.0%}" for each in found[..., 1].mean(axis=(0, 2))))


def chances():
    _chances(list(PUBLIC), (32, 40, 64, 128, 256))


def tuning():
    _chances(list(TUNING), (32, 64, 128))


def precision():
    names = [*PUBLIC, *TUNING]
    found = over(_chance, names, [256], SEEDS, [0.1])[:, 0, :, 0]
    header("precision=0.1, budget 256", "median runs", "most runs", "worst miss")
    for name, own in zip(names, found, strict=True):
        row(name, f"{np.median(own[:, 3]):.0f}", f"{own[:, 3].max():.0f}", f"{own[:, 0].max():.1%}")
    for label, own in (("public", found[: len(PUBLIC)]), ("tuning", found[len(PUBLIC) :])):
        stopped = own[own[..., 3] < 256]
        print(
            f"{label}: {len(stopped)} of {own[..., 0].size} stop early, {np.mean(stopped[:, 0] <= 0.1):.0%} within 10%"
        )


def _at_other_limits(name, seed):
    """By share: the miss and the half-width of a quantile, over the standard deviation, and whether it holds."""
    model, inputs, question = _problem(name)
    surrogate = distnet.approximate(model, inputs, Adaptive(48, goal=Probability(**question), batch=4), seed=seed)
    inputs = as_inputs(inputs)
    values = model(inputs.to_physical(stats.qmc.Sobol(inputs.dim, rng=0).random(1 << 20).clip(1e-12)))
    truths = np.quantile(values, _OTHER_SHARES)
    estimate = surrogate.quantile(_OTHER_SHARES)
    holds = (estimate.low <= truths) & (truths <= estimate.high)
    return np.abs(estimate.value - truths) / values.std(), (estimate.high - estimate.low) / 2 / values.std(), holds


def other_limits():
    """Quantiles after a goal of 48 runs, whose limit is in the lower tail."""
    figures = over(_at_other_limits, list(PUBLIC), SEEDS).reshape(-1, 3, len(_OTHER_SHARES))
    header("quantile at", *_OTHER_SHARES)
    row("median miss", *np.median(figures[:, 0], axis=0).tolist())
    row("median half-width", *np.median(figures[:, 1], axis=0).tolist())
    row("intervals that hold", *(f"{share:.0%}" for share in figures[:, 2].mean(axis=0)))


def _peer(name, seed):
    case = _case(name)

    def model(unit):
        return case.model(case.to_physical(np.clip(unit, 1e-12, 1 - 1e-12)))

    chances = [kriging_with_importance_sampling(model, case.dim, 64, seed, width) for width in (1, 2)]
    chance, calls = first_order_reliability(model, case.dim)
    fixed = distnet.approximate(case.model, case.inputs, Adaptive(64), seed=seed).probability(below=0).value
    return *np.abs(np.array([fixed, *chances, chance]) / PUBLIC[name] - 1), calls


def peers():
    header("median miss at 64 runs", "distnet, fixed", "kriging", "kriging, twice as wide", "FORM", "its runs")
    for name, own in zip(PUBLIC, np.median(over(_peer, list(PUBLIC), SEEDS), axis=1), strict=True):
        row(name, *(f"{each:.1%}" for each in own[:-1]), f"{own[-1]:.0f}")


def _error(name, method, seed, existing=None):
    case = _case(name)
    surrogate = distnet.approximate(case.model, case.inputs, method, seed=seed, existing=existing)
    return max(FLOOR, np.sqrt(np.mean((surrogate(case.points) - case.values) ** 2)) / case.values.std())


def _ratios(label, columns, ratios):
    header(label, *columns)
    for name, own in zip(REPORTING, ratios, strict=True):
        row(name, *(f"{each:.2f}" for each in own))
    row("geometric mean", *(f"{each:.2f}" for each in stats.gmean(ratios)))


def accuracy():
    found = np.median(over(_error, REPORTING, [Adaptive(64, goal=Accuracy()), Adaptive(64)], SEEDS), axis=2)
    _ratios("error at 64 runs", ["Accuracy over the fixed design"], found[:, 0] / found[:, 1])


def _after_half(name, seed):
    """The old runs keep to the lower half of the first input."""
    case = _case(name)
    x = case.to_physical(stats.qmc.Sobol(case.dim, rng=seed).random(64)[:40] * np.append(0.5, np.ones(case.dim - 1)))
    return _error(name, Adaptive(80), seed, (x, case.model(x))), *(_error(name, Adaptive(n), seed) for n in (80, 40))


def existing():
    found = np.median(over(_after_half, REPORTING, SEEDS), axis=1)
    _ratios("error of 40 old and 40 new runs", ["over 80 fresh", "over 40 fresh"], found[:, :1] / found[:, 1:])


def _timed(budget):
    model, inputs, question = TUNING["wing"]
    seconds, choose = [], Loop.choose

    def timed(loop, count):
        start, numbers = time.perf_counter(), choose(loop, count)
        seconds.extend([(loop.done, time.perf_counter() - start)] * bool(len(numbers)))
        return numbers

    Loop.choose, start = timed, time.perf_counter()
    try:
        distnet.approximate(model, inputs, Adaptive(budget, goal=Probability(**question)), seed=1)
    finally:
        Loop.choose = choose
    return time.perf_counter() - start, seconds


def speed():
    """On one thread, with 10 inputs."""
    with pool_of(1) as pool:
        _, (whole, _), (_, steps) = pool.map(_timed, (24, 64, 280))
    print(f"64 runs, with the fit: {whole:.1f} s")
    print("a batch: " + ", ".join(f"{seconds:.2f} s at {runs}" for runs, seconds in steps if runs > 150))


def workers(count=16, budget=128):
    """Calls sleep 5 to 50 s. A thread stands for each worker."""
    model, inputs, question = TUNING["wing"]
    rng, calls = np.random.default_rng(0), []

    def sleepy(x):
        start = time.perf_counter()
        time.sleep(rng.uniform(5, 50))
        calls.append((start, time.perf_counter()))
        return model(x)

    with dask.config.set(num_workers=count), tempfile.TemporaryDirectory() as store:
        method = Adaptive(budget, goal=Probability(**question))
        distnet.approximate(sleepy, inputs, method, seed=1, thread_safe=True, store=store)
    starts, ends = np.array(calls).T
    for label, end in (("the last call starts", starts.max()), ("it ends", ends.max())):
        print(f"busy until {label}: {np.sum(np.minimum(ends, end) - starts) / count / (end - starts.min()):.1%}")


def _answer_and_seconds(problem, inputs, goal, seed):
    """A goal's answer, and the CPU time of its study with a quick fit."""
    start = time.process_time()
    method = Adaptive(problem.budget, goal=goal, effort="quick", basis="polynomial")
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        answer = distnet.approximate(problem.model, inputs, method, seed=seed, progress=False).answer
    return answer, time.process_time() - start


def _chance_among_many(name, seed):
    """The estimate and its interval's ends, over the truth, and the seconds."""
    event = RARE_EVENTS[name]()
    answer, seconds = _answer_and_seconds(event, event.inputs, Probability(above=event.limit), seed)
    return *np.array([answer.value, answer.low, answer.high]) / event.probability, seconds


def many_inputs():
    """Probabilities with 60 to 1,000 inputs."""
    header("event", "inputs", "runs", "worst miss", "median interval, over the truth", "intervals that hold", "seconds")
    with pool_of(1) as pool:
        for name, make in RARE_EVENTS.items():
            results = pool.map(functools.partial(_chance_among_many, name), _MANY_INPUT_SEEDS)
            values, lows, highs, seconds = np.array(list(results)).T
            holding = np.sum((lows <= 1.01) & (highs >= 0.99))  # a truth is good to 1%
            row(
                name,
                len(make().inputs),
                make().budget,
                f"{np.abs(values - 1).max():.0%}",
                f"{np.median(lows):.2f} to {np.median(highs):.2f}",
                f"{holding} of {len(values)}",
                f"{np.median(seconds):.0f}",
            )


def many_unknowns():
    """Designs and posteriors with 120 to 1,000 inputs, from one seed."""
    header("design", "inputs", "runs", "least cost", "true cost of the answer", "its interval", "seconds")
    for name, make in DESIGNS.items():
        problem = make()
        optimum, seconds = _answer_and_seconds(problem, problem.inputs, Minimum(**problem.question), 1)
        cost = problem.cost_at(np.array(list(optimum.x.values())))
        interval = f"{optimum.low:.6g} to {optimum.high:.6g}"
        row(
            name, len(problem.inputs), problem.budget, f"{problem.least:.6g}", f"{cost:.6g}", interval, f"{seconds:.0f}"
        )

    header(
        "posterior", "inputs", "runs", "miss of the means, in deviations", "deviations over the true ones", "seconds"
    )
    for name, make in INVERSIONS.items():
        problem = make()
        inputs = [stats.norm()] * len(problem.weights)
        posterior, seconds = _answer_and_seconds(problem, inputs, Calibration(problem.data, problem.noise), 1)
        sums = posterior.samples @ problem.weights
        means, deviations = problem.posterior()
        miss = np.max(np.abs(sums.mean(axis=0) - means) / deviations)
        ratios = " and ".join(f"{ratio:.2f}" for ratio in sums.std(axis=0) / deviations)
        row(name, len(inputs), problem.budget, f"{miss:.2f}", ratios, f"{seconds:.0f}")


if __name__ == "__main__":
    parts = [chances, tuning, precision, other_limits, peers, accuracy, existing, speed, workers]
    run_parts([*parts, many_inputs, many_unknowns], __doc__)
