"""Models of many inputs that act through a few directions: errors, error figures, indices, and a neural network."""

import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats

import distnet
from scripts.benchmarks.common import header, row, run_parts, short
from scripts.benchmarks.few_runs import over
from scripts.benchmarks.ridge_problems import REPORTED

_TEST_POINTS = 1 << 14
# The pairs of points from which the true total index of an input is sampled, and the inputs that are checked.
_INDEX_PAIRS = 1 << 15
_CHECKED_INPUTS = 12
_WEIGHT_DECAYS = (1e-3, 3e-2, 1.0)


class Figures(NamedTuple):
    error: float  # over the standard deviation
    claimed: float
    cover: float  # of the 90% intervals
    indices_held: float  # the share of checked total indices whose interval holds the truth
    directions: int
    seconds: float  # of CPU


def _test_points(name):
    model, inputs = REPORTED[name]
    points = np.random.default_rng(0).standard_normal((_TEST_POINTS, len(inputs)))
    return points, model(points)


def _error(predicted, values):
    return np.sqrt(np.mean((predicted - values) ** 2)) / values.std()


def _indices_held(name, surrogate):
    """Check some total indices against Jansen's estimate on the model, allowing two of its standard errors."""
    model, inputs = REPORTED[name]
    rng = np.random.default_rng(1)
    points = rng.standard_normal((_INDEX_PAIRS, len(inputs)))
    values = model(points)
    intervals = surrogate.sobol().total_order_interval
    holds = []
    for j in np.unique(np.geomspace(1, len(inputs), _CHECKED_INPUTS).astype(int) - 1):
        moved = points.copy()
        moved[:, j] = rng.standard_normal(_INDEX_PAIRS)
        shares = (model(moved) - values) ** 2 / (2 * values.var())
        margin = 2 * shares.std() / np.sqrt(_INDEX_PAIRS)
        low, high = intervals[j]
        holds.append(low - margin <= shares.mean() <= high + margin)
    return np.mean(holds)


def _measure(name, budget, seed):
    model, inputs = REPORTED[name]
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distnet.DistnetWarning)
        surrogate = distnet.approximate(model, inputs, distnet.Adaptive(budget), seed=seed, progress=False)
    seconds = time.process_time() - start
    points, values = _test_points(name)
    low, high = surrogate.interval(points[:2048], 0.9)
    cover = np.mean((low <= values[:2048]) & (values[:2048] <= high))
    error = _error(surrogate(points), values)
    held = _indices_held(name, surrogate)
    return Figures(error, surrogate.error_over_std, cover, held, len(surrogate.directions), seconds)


def _table(budget, seeds):
    """Print each model's medians over the seeds, and then the figures of all fits together."""
    table = over(_measure, list(REPORTED), [budget], seeds)[:, 0]
    header(f"{budget:,} runs", "error", "claimed", "cover of 90%", "indices held", "directions", "CPU seconds")
    for name, by_seed in zip(REPORTED, table, strict=True):
        usual = Figures(*np.median(by_seed, axis=0))
        shares = [f"{share:.0%}" for share in (usual.cover, usual.indices_held)]
        row(name, short(usual.error), short(usual.claimed), *shares, int(usual.directions), f"{usual.seconds:.0f}")
    fits = Figures(*np.moveaxis(table, -1, 0))
    is_near = np.abs(np.log2(fits.claimed / fits.error)) <= 1
    mean_error = stats.gmean(np.median(fits.error, axis=1))
    shares = [f"{share.mean():.0%}" for share in (fits.cover, fits.indices_held)]
    row("all", short(mean_error), f"within 2x in {is_near.sum()} of {is_near.size}", *shares, "", "")


def small():
    _table(1024, (1, 2, 3))


def medium():
    _table(8192, (1,))


def large():
    _table(131_072, (1,))


def _network_error(name, budget):
    """Train two layers of 64 units on Sobol' points. The weight decay is chosen on the test points, which flatters."""
    from sklearn.neural_network import MLPRegressor

    model, inputs = REPORTED[name]
    points = stats.norm.ppf(stats.qmc.Sobol(len(inputs), rng=1).random(budget))
    values = model(points)
    test_points, test_values = _test_points(name)
    start = time.process_time()
    errors = []
    for decay in _WEIGHT_DECAYS:
        network = MLPRegressor(
            hidden_layer_sizes=(64, 64), alpha=decay, max_iter=400, tol=1e-5, n_iter_no_change=20, random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it may stop before it has converged
            network.fit(points.astype(np.float32), (values - values.mean()) / values.std())
        errors.append(_error(values.mean() + values.std() * network.predict(test_points), test_values))
    return min(errors), time.process_time() - start


def network():
    budgets = (1024, 8192)
    table = over(_network_error, list(REPORTED), budgets)
    header("a neural network: error; CPU seconds", *budgets)
    for name, by_budget in zip(REPORTED, table, strict=True):
        row(name, *(f"{short(error)}; {seconds:.0f}" for error, seconds in by_budget))
    row("geometric mean", *map(short, stats.gmean(table[..., 0])))


if __name__ == "__main__":
    run_parts([small, medium, large, network], __doc__)
