"""Random simulators on the unit cube. Each takes ``(n, inputs)`` points and a generator, and makes one run at each.

The noise model was tuned on the `TUNING` ones, and the docs report the others.
"""

import numpy as np


def growing_noise(x, rng):
    """The noise is normal. Its size follows the one input that the mean ignores."""
    mean = np.sin(5 * x[:, 0]) + x[:, 2]
    return rng.normal(mean, 0.02 + 0.8 * x[:, 1] ** 2)


def asset(x, rng):
    """The lognormal price of an asset after a year."""
    volatility = 0.1 + 0.3 * x[:, 1]
    return rng.lognormal(x[:, 0] / 10 - volatility**2 / 2, volatility)


def queue(x, rng):
    """The mean waiting time of the first 200 customers of one server, by Lindley's recursion."""
    size = 200, len(x)
    shape = (0.3 + 1.2 * x[:, 1]) ** -2
    services = rng.gamma(shape, (0.3 + 0.6 * x[:, 0]) / shape, size)
    gaps = x[:, 2] / 2 + rng.exponential(1 - x[:, 2] / 2, size)
    backlog = np.cumsum(services - gaps, axis=0)
    waits = backlog - np.minimum(np.minimum.accumulate(backlog), 0)
    return waits.mean(axis=0)


def outbreak(x, rng):
    """The number of people, of 500, who catch a disease in a Reed-Frost epidemic. It dies out early, or takes off."""
    susceptible_at_first = np.floor(500 * (1 - 0.4 * x[:, 1])).astype(int)
    susceptible = susceptible_at_first
    infectious = 1 + np.floor(4 * x[:, 2])
    for _ in range(60):
        infectious = rng.binomial(susceptible, -np.expm1(-(1.2 + 1.8 * x[:, 0]) * infectious / 500))
        susceptible = susceptible - infectious
    return (susceptible_at_first - susceptible).astype(float)


def even_noise(x, rng):
    """The noise is the same everywhere, and two inputs are idle."""
    return rng.normal(np.exp(x[:, 0] * x[:, 1]) + 2 * x[:, 2] ** 2 - x[:, 3], 0.2)


def _step(x, rng):
    return 2.0 * (x[:, 0] > 0.6) + x[:, 1] + 0.1 * rng.standard_t(3, len(x))


def _counts(x, rng):
    return rng.poisson(np.exp(3 * x[:, 0] - 1 + np.sin(3 * x[:, 1]))).astype(float)


def _lifetime(x, rng):
    return np.exp(2 * x[:, 0] - x[:, 1] * x[:, 2]) * rng.weibull(1 + 3 * x[:, 3])


def _two_modes(x, rng):
    return rng.normal(x[:, 1] + 2 * (rng.random(len(x)) < 0.1 + 0.8 * x[:, 0]), 0.2)


def _lost_sales(x, rng):
    return np.maximum(rng.gamma(4, (1 + x[:, 0]) / 4) - 2 * x[:, 1], 0)


def _outliers(x, rng):
    return rng.normal(np.sin(3 * x[:, 0]) * x[:, 1], 0.05) + (rng.random(len(x)) < 0.05) * rng.exponential(1, len(x))


def _peak(x, rng):
    return np.exp(-8 * np.sum((x[:, :2] - 0.5) ** 2, axis=1)) * rng.normal(1, 0.15, len(x)) + 0.3 * x[:, 2]


# By name, the model and its number of inputs.
REPORTED = {
    "growing noise": (growing_noise, 3),
    "asset": (asset, 2),
    "queue": (queue, 3),
    "outbreak": (outbreak, 3),
    "even noise": (even_noise, 6),
}
TUNING = {
    "step": (_step, 2),
    "counts": (_counts, 3),
    "lifetime": (_lifetime, 4),
    "two modes": (_two_modes, 2),
    "lost sales": (_lost_sales, 3),
    "outliers": (_outliers, 3),
    "peak": (_peak, 4),
}
