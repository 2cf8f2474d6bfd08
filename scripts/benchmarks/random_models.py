"""Random simulators: the distribution of a run, the interval of a noisy minimum, and designs under a chance."""

import warnings

import numpy as np
from scipy import stats

import distnet
from distnet import Adaptive, Minimum
from scripts.benchmarks.common import header, row, run_parts
from scripts.benchmarks.few_runs import over
from scripts.benchmarks.random_problems import REPORTED, TUNING, queue

warnings.simplefilter("ignore", distnet.DistnetWarning)
MODELS = REPORTED | TUNING
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
ALLOWED = 0.05


def _distribution(name, runs, seed):
    """Judge a fit to Sobol' points without repeats by 2,000 fresh runs at each of 128 points."""
    model, dim = MODELS[name]
    x = stats.qmc.Sobol(dim, rng=seed).random(512)[:runs]
    surrogate = distnet.fit(x, model(x, np.random.default_rng(seed)), dim, seed=seed, noisy=True)
    rng = np.random.default_rng(99)
    points = rng.random((128, dim))
    fresh = np.array([model(np.tile(point, (2000, 1)), rng) for point in points])

    outer, inner, middle = (surrogate.interval(points, level) for level in (0.9, 0.5, 1e-9))
    quantiles = np.column_stack([outer[0], inner[0], middle[0], inner[1], outer[1]])[:, None]
    below = np.mean(fresh[..., None] < quantiles, axis=1)
    up_to = np.mean(fresh[..., None] <= quantiles, axis=1)
    miss = np.sqrt(np.mean((np.clip(LEVELS, below, up_to) - LEVELS) ** 2))

    low, high = surrogate.interval(points)
    covers = np.mean((low[:, None] <= fresh) & (fresh <= high[:, None]), axis=1)[np.argsort(fresh.std(axis=1))]
    means = fresh.mean(axis=1)
    error = np.sqrt(np.mean((surrogate(points) - means) ** 2 - fresh.var(axis=1) / 2000)) / means.std()
    return miss, covers[:26].mean(), covers[-26:].mean(), surrogate.error_over_std / error


def _distributions(names):
    header("400 runs", "quantile miss", "95% interval: quietest fifth", "noisiest fifth", "error figure over the truth")
    figures = np.median(over(_distribution, list(names), [400], range(1, 6))[:, 0], axis=1)
    for name, (miss, quietest, noisiest, claim) in zip(names, figures, strict=True):
        row(name, f"{miss:.3f}", f"{quietest:.1%}", f"{noisiest:.1%}", f"{claim:.2f}")
    row("geometric mean", f"{stats.gmean(figures[:, 0]):.3f}", "", "", "")


def distributions():
    _distributions(REPORTED)


def tuning():
    _distributions(TUNING)


_COSTS = {
    "bowl": (lambda x: np.sum((x - [0.3, 0.6]) ** 2, axis=1), 2),
    "waves": (lambda x: np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + x[:, 2] ** 2, 3),
    "whole numbers": (lambda x: np.sum((x - 10) ** 2, axis=1), [stats.randint(1, 21)] * 3),
}


def _quick(budget, goal, batch):
    """The runs and the answer do not depend on the fit's effort."""
    return Adaptive(budget, goal=goal, batch=batch, effort="quick", basis="polynomial")


def _holds_the_mean(name, share, seed):
    cost, inputs = _COSTS[name]
    noise = share * distnet.approximate(cost, inputs, Adaptive(256, effort="quick"), seed=0).variance ** 0.5
    rng = np.random.default_rng(seed)
    optimum = distnet.approximate(
        lambda x: rng.normal(cost(x), noise), inputs, _quick(64, Minimum(), 4), seed=seed
    ).answer
    return optimum.low <= cost(np.array([[*optimum.x.values()]])).item() <= optimum.high


def minima():
    shares = [0.001, 0.01, 0.1, 1]
    header("intervals that hold the true mean, for noise of", *(f"{share:.1%}" for share in shares))
    held = over(_holds_the_mean, list(_COSTS), shares, range(1, 7))[..., 0]
    for name, by_share in (*zip(_COSTS, held.mean(axis=2), strict=True), ("all", held.mean(axis=(0, 2)))):
        row(name, *(f"{share:.0%}" for share in by_share))


def _stock(x, rng):
    return {"cost": x[:, 0], "risk": rng.gamma(4, 0.05 + 0.1 * x[:, 1]) - 2 * x[:, 0]}


def _throughput(x, rng):
    return {"cost": -x[:, 0] - 0.2 * x[:, 1], "risk": queue(np.column_stack([x, 0 * x[:, 0]]), rng) - 2}


def _strength(x, rng):
    return {
        "cost": x[:, 0] + x[:, 1],
        "risk": rng.normal(0.25 + 0.1 * x[:, 2], 0.05 + 0.1 * x[:, 0]) - x[:, 0] * x[:, 1],
    }


# By name: the model, its number of inputs, and how many of those are chosen.
_DESIGNS = {"stock": (_stock, 2, 1), "throughput": (_throughput, 2, 2), "strength": (_strength, 3, 2)}


def _true_chance(name, seed):
    model, dim, chosen = _DESIGNS[name]
    rng = np.random.default_rng(seed)
    goal = Minimum("cost", over=range(chosen), subject_to={"risk": (None, 0)}, chance=ALLOWED)
    optimum = distnet.approximate(lambda x: model(x, rng), dim, _quick(200, goal, 16), seed=seed).answer
    points = rng.random((20_000, dim))
    points[:, :chosen] = [*optimum.x.values()]
    chance = np.mean(model(points, rng)["risk"] > 0)
    return chance, optimum.chances["risk"].low <= chance <= optimum.chances["risk"].high


def chances():
    header("200 runs, chance=0.05", "true chances", "from 0.03 to 0.07", "intervals that hold")
    for name, studies in zip(_DESIGNS, over(_true_chance, list(_DESIGNS), range(1, 9)), strict=True):
        true, held = studies.T
        row(
            name,
            f"{true.min():.3f} to {true.max():.3f}",
            f"{np.mean(np.abs(true - ALLOWED) <= 0.02):.0%}",
            f"{held.mean():.0%}",
        )


if __name__ == "__main__":
    run_parts([distributions, tuning, minima, chances], __doc__)
