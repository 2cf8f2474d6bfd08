"""How often the ranges of quantiles, chances, indices and predictions hold the model's true value."""

import functools
import itertools
import time
from typing import NamedTuple

import numpy as np
from scipy import stats

import distnet
from distnet import Adaptive
from pipelines import models
from scripts.benchmarks.common import REPORTING, Case, header, row, run_parts, short
from scripts.benchmarks.few_runs import TARGETS, over, pool_of

BUDGETS, SEEDS = (64, 256), range(1, 11)
LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
OTHERS = ("Sulfur", "Piston20D", "Ackley/4", "SobolGStar/6", "kink", "jump", "ridge")
KINDS = ("quantiles", "chances", "indices")
_ROUND_OFF, _TELLING_INDEX = 1e-9, 0.01

# Further smooth models of two inputs, since the usual sets have few that are not soon fitted exactly.
_SMOOTH_TUNING = ("Franke2", "Franke4", "Franke6", "McLainS1", "McLainS4", "CantileverBeam2D")
_SMOOTH_REPORTING = ("Franke3", "Franke5", "McLainS2", "McLainS5")
_PEAKED_TUNING = ("GenzProductPeak/4", "GenzGaussian/4", "GenzCornerPeak/6")
_ROUGH_TUNING = ("cusp", "rough sum", "nested", "interactions", "regimes", "f1, s=4")
_INTERVAL_SEEDS = {32: SEEDS[:4], 64: SEEDS[:4], 128: SEEDS[:4], 256: SEEDS[:4], 1024: SEEDS[:1]}  # by budget


class Truth(NamedTuple):
    quantiles: np.ndarray
    chances: np.ndarray  # of a value above each quantile
    indices: np.ndarray  # first-order, then total


def _picked_and_frozen(function, first, second):
    """Saltelli's and Jansen's estimates: the variance, then its first-order and total parts."""
    a, b = function(first), function(second)
    mixed = np.array([function(np.where(own, second, first)) for own in np.eye(first.shape[1], dtype=bool)])
    parts = np.mean((b - b.mean()) * (mixed - a), axis=1), np.mean((mixed - a) ** 2, axis=1) / 2
    return np.concatenate([[np.var([a, b])], *parts])


def truth_of(case):
    """From the model itself. A far better surrogate serves the indices as a control variate."""
    unit = stats.qmc.Sobol(2 * case.dim, rng=0).random_base2(16) + 2.0**-31
    halves = [case.to_physical(each.copy()) for each in np.hsplit(unit, 2)]
    fine = distnet.approximate(case.model, case.inputs, Adaptive(32768, effort="quick"), seed=0, progress=False)
    parts = fine.variance * np.concatenate([[1], fine.sobol().first_order, fine.sobol().total_order])
    parts += _picked_and_frozen(case.model, *halves) - _picked_and_frozen(fine, *halves)
    values = case.model(case.to_physical(stats.qmc.Sobol(case.dim, rng=1).random_base2(20) + 2.0**-31))
    quantiles = np.quantile(values, LEVELS)
    return Truth(quantiles, np.mean(values > quantiles[:, None], axis=1), np.clip(parts[1:] / parts[0], 0, 1))


def judge(surrogate, case, truth):
    """For each kind, the values, lows and highs less the truth. Then the share of points in 90% intervals."""
    quantiles, chances = surrogate.quantile(LEVELS), surrogate.probability(above=truth.quantiles)
    indices = surrogate.sobol()
    ends = np.vstack([indices.first_order_interval, indices.total_order_interval]).T
    found = [[each.value, each.low, each.high] for each in (quantiles, chances)]
    found.append([np.append(indices.first_order, indices.total_order), *ends])
    low, high = surrogate.interval(case.points, 0.9)
    covered = np.mean((low <= case.values) & (case.values <= high))
    return *(np.array(own) - true for own, true in zip(found, truth, strict=True)), covered


def summarize(results, truth):
    """Over seeds: by kind the share that holds and the width over the least that would do; then the coverage."""
    *kinds, covered = map(np.array, zip(*results, strict=True))
    figures = []
    for kind, own in zip(KINDS, kinds, strict=True):
        telling = truth.indices > _TELLING_INDEX if kind == "indices" else slice(None)
        value, low, high = own[..., telling].swapaxes(0, 1)
        needed = 2 * np.quantile(np.abs(value), 0.95, axis=0)
        figures += [np.mean((low <= _ROUND_OFF) & (high >= -_ROUND_OFF))]
        figures += [np.median((np.median(high - low, axis=0) + _ROUND_OFF) / (needed + _ROUND_OFF))]
    return [*figures, covered.mean()]


def _coverage_of(name):
    case = Case(name, 1 << 13)
    truth, fit = truth_of(case), functools.partial(distnet.approximate, case.model, case.inputs, progress=False)
    return [
        summarize([judge(fit(Adaptive(budget), seed=seed), case, truth) for seed in SEEDS], truth) for budget in BUDGETS
    ]


def _cells(figures):
    for own in figures:
        yield from (f"{held:.0%}, {width:.1f}x" for held, width in own[:-1].reshape(-1, 2))
        yield f"{own[-1]:.0%}"


def coverage():
    columns = [f"{budget}: {kind}" for budget, kind in itertools.product(BUDGETS, (*KINDS, "90% interval"))]
    for names in (list(TARGETS), OTHERS):
        header("held, and width over what is needed", *columns)
        with pool_of() as pool:
            figures = np.array(list(pool.map(_coverage_of, names)))
        for name, own in zip(names, figures, strict=True):
            row(name, *_cells(own))
        row("all: mean, median", *_cells(np.where(np.arange(7) % 2, np.median(figures, axis=0), figures.mean(axis=0))))


def _interval_cover(name, budget, seed):
    """Return the share of fresh points inside the 90% intervals, or NaN for a fit that is exact to round-off."""
    case = Case(name, 2048)
    surrogate = distnet.approximate(case.model, case.inputs, Adaptive(budget), seed=seed, progress=False)
    if np.sqrt(np.mean((surrogate(case.points) - case.values) ** 2)) < _ROUND_OFF * case.values.std():
        return np.nan
    low, high = surrogate.interval(case.points, 0.9)
    return np.mean((low <= case.values) & (case.values <= high))


def _print_intervals(label, names):
    """Print each model's mean cover over the seeds, by budget and over all budgets."""
    by_budget = [over(_interval_cover, names, [budget], seeds) for budget, seeds in _INTERVAL_SEEDS.items()]
    covers = np.ma.column_stack([np.ma.masked_invalid(cover).mean(axis=(1, 2, 3)) for cover in by_budget])
    covers = np.ma.column_stack([covers, covers.mean(axis=1)])
    header(f"inside `interval(x, 0.9)`, {label}", *_INTERVAL_SEEDS, "all")
    for name, cells in zip(names, covers.tolist(), strict=True):
        row(name, *("exact" if cover is None else f"{cover:.1%}" for cover in cells))
    on_target = np.sum((covers >= 0.85) & (covers <= 0.98), axis=0)
    row("85% to 98% (nine in ten)", *(f"{a} of {b}" for a, b in zip(on_target, covers.count(axis=0), strict=True)))


def intervals():
    """Measure only the cover of single predictions, on the tuning set."""
    _print_intervals("tuning set", [*TARGETS, *OTHERS, *_SMOOTH_TUNING, *_PEAKED_TUNING, *_ROUGH_TUNING])


def reporting_intervals():
    """Measure the same on models that nothing was tuned on, but for the slow SolarCell."""
    _print_intervals("reporting set", [name for name in (*REPORTING, *_SMOOTH_REPORTING) if name != "SolarCell"])


def piston():
    header("Piston at 256 runs: seed", "largest total index", "width of its interval (under 0.08)", "of its bounds")
    case = Case("Piston", 16)
    for seed in SEEDS[:3]:
        found = distnet.approximate(case.model, case.inputs, Adaptive(256), seed=seed, progress=False).sobol()
        j = found.total_order.argmax()
        row(seed, found.total_order[j], np.ptp(found.total_order_interval[j]), np.ptp(found.total_order_bounds[j]))


def _timed(question, **arguments):
    start = time.process_time()
    return question(**arguments), f"{time.process_time() - start:.1f}"


def rare_events():
    header("exact fit", "true chance", "found over true (within 15%)", "low", "high", "CPU seconds (5)")
    cases = {
        "sum of 2 normals": (lambda x: x.sum(axis=1), [stats.norm()] * 2, stats.norm(0, 2**0.5).isf),
        "sum of 100 normals": (lambda x: x.sum(axis=1), [stats.norm()] * 100, stats.norm(0, 10).isf),
        "sum of 10 squares": (lambda x: np.sum(x**2, axis=1), [stats.norm()] * 10, stats.chi2(10).isf),
        "sum of 5 uniforms": (lambda x: x.sum(axis=1), 5, lambda chance: 5 - (120 * chance) ** 0.2),
    }
    for name, (model, inputs, limit) in cases.items():
        surrogate = distnet.approximate(model, inputs, Adaptive(2048, effort="quick"), seed=1, progress=False)
        for chance in (1e-6, 1e-7):
            found, seconds = _timed(surrogate.probability, above=limit(chance))
            row(name, short(chance), found.value / chance, found.low / chance, found.high / chance, seconds)


def shapley():
    header("linear model of correlated normals: inputs", "largest error (0.01)", "CPU seconds (30)")
    for dim in (3, 20, 100):
        rng = np.random.default_rng(dim)
        slopes, matrix = rng.normal(size=dim), np.corrcoef(rng.normal(size=(dim, 2 * dim)))
        truth = np.zeros(dim)
        for order in rng.permuted(np.tile(np.arange(dim), (20_000, 1)), axis=1):
            truth[order] += (slopes[order] @ np.linalg.cholesky(matrix[np.ix_(order, order)])) ** 2
        inputs, method = distnet.Correlated([stats.norm()] * dim, matrix), Adaptive(1024, effort="quick")
        surrogate = distnet.approximate(lambda x, b=slopes: x @ b, inputs, method, seed=1, progress=False)
        found, seconds = _timed(surrogate.shapley)
        row(dim, short(np.abs(found.effects - truth / truth.sum()).max()), seconds)


def against_peers():
    import openturns
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    header(
        "256 runs against the true model", "total indices, from SALib's", "quantiles, from OpenTURNS', in deviations"
    )
    for name in ("borehole", "wing"):
        case = Case(name, 16)
        surrogate = distnet.approximate(case.model, case.inputs, Adaptive(256), seed=1, progress=False)
        bounds = getattr(models, f"{name.upper()}_INPUTS")
        bounds = list(bounds.values() if isinstance(bounds, dict) else bounds)
        problem = {"num_vars": case.dim, "names": list(surrogate.input_names), "bounds": bounds}
        values = case.model(sample(problem, 1 << 15, calc_second_order=False, seed=1))
        totals = analyze(problem, values, calc_second_order=False, num_resamples=2, seed=1)["ST"]
        points = openturns.JointDistribution([openturns.Uniform(*each) for each in bounds]).getSample(4_000_000)
        values = openturns.Sample(case.model(np.array(points))[:, None])
        gaps = surrogate.quantile(LEVELS).value - np.ravel(values.computeQuantile(LEVELS))
        gaps = surrogate.sobol().total_order - totals, gaps / surrogate.variance**0.5
        row(name, *(short(np.abs(each).max()) for each in gaps))


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", distnet.DistnetWarning)
    run_parts([coverage, intervals, reporting_intervals, piston, rare_events, shapley, against_peers], __doc__)
