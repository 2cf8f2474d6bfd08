"""Goals with hundreds of inputs, whose true answers follow from a formula or from a cheap sample."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize, stats

_NORMAL = stats.norm()
_SAMPLE = 1 << 22


class RareEvent(NamedTuple):
    """The event that the model exceeds the limit."""

    model: Callable
    inputs: list
    limit: float
    probability: float
    budget: int


def _weights(count, seed):
    weights = np.random.default_rng(seed).normal(size=count)
    return weights / np.linalg.norm(weights)


def _by_sample(model, inputs, values, budget):
    """Put the limit where a large sample of the model's values has a probability of 1e-3 beyond it."""
    return RareEvent(model, inputs, float(np.quantile(values, 0.999)), 1e-3, budget)


def _scores(count):
    return np.random.default_rng(0).standard_normal((count, _SAMPLE))


def rp63():
    """Problem 63 of the TNO reliability challenge, with the sign turned."""
    probability, _ = integrate.quad(lambda square: stats.chi2.pdf(square, 99) * _NORMAL.sf(0.1 * square - 4.5), 0, 200)
    return RareEvent(
        lambda x: x[:, 0] + 4.5 - 0.1 * np.sum(x[:, 1:] ** 2, axis=1), [_NORMAL] * 100, 0, probability, 100
    )


def _loads(weights, budget):
    """A weighted sum of lognormal loads. Its tail is the saddlepoint formula of Lugannani and Rice (1980)."""
    load = stats.lognorm(0.3)
    scores = np.linspace(-7, 7, 561)
    parts = np.outer(weights, np.exp(0.3 * scores))
    masses = _NORMAL.pdf(scores) / _NORMAL.pdf(scores).sum()

    def limit_and_tail(tilt):
        tilted = masses * np.exp(tilt * parts)
        totals = tilted.sum(axis=1)
        means = np.sum(tilted * parts, axis=1) / totals
        variance = np.sum(np.sum(tilted * parts**2, axis=1) / totals - means**2)
        root = np.sqrt(2 * (tilt * means.sum() - np.log(totals).sum()))
        return means.sum(), _NORMAL.sf(root) + _NORMAL.pdf(root) * (1 / (tilt * np.sqrt(variance)) - 1 / root)

    deviation = load.std() * np.linalg.norm(weights)
    tilt = optimize.brentq(lambda tilt: limit_and_tail(tilt)[1] - 1e-3, 1 / deviation, 3.5 / deviation)
    return RareEvent(lambda x: x @ weights, [load] * len(weights), float(limit_and_tail(tilt)[0]), 1e-3, budget)


def equal_loads():
    return _loads(np.ones(500), 1000)


def unequal_loads(budget=1000):
    return _loads(np.random.default_rng(1).uniform(0.2, 1.8, 500), budget)


def too_few_runs():
    """The unequal loads, with fewer runs than weights."""
    return unequal_loads(200)


def bent_sum():
    """A steep function of a weighted sum of 200 inputs, whose weights have both signs."""
    weights = _weights(200, 2)

    def profile(along):
        return np.exp(0.6 * along) + 0.3 * np.sin(2 * along)

    return _by_sample(lambda x: profile(x @ weights), [_NORMAL] * 200, profile(_scores(1)[0]), 400)


def two_sums():
    """A parabola in two weighted sums of 60 inputs."""
    basis, _ = np.linalg.qr(np.column_stack([_weights(60, 3), _weights(60, 4)]))

    def profile(first, second):
        return first + 0.25 * second**2

    return _by_sample(lambda x: profile(*(x @ basis).T), [_NORMAL] * 60, profile(*_scores(2)), 300)


def few_of_many():
    """Five inputs that interact, among 1,000 of which the others add a little."""
    places = [17, 230, 555, 556, 941]

    def stress(load, gust, width, depth, flaw, others):
        return np.exp(0.2 * load) * (3 + 0.4 * gust) / (4 + 0.25 * width) + 0.04 * depth * (2 + flaw) + 0.01 * others

    others = _weights(1000, 5)
    others[places] = 0
    others /= np.linalg.norm(others)
    return _by_sample(lambda x: stress(*x[:, places].T, x @ others), [_NORMAL] * 1000, stress(*_scores(6)), 200)


def no_structure():
    """The products of 75 pairs of inputs, which no direction and no leading input explains."""
    first, second = np.random.default_rng(0).chisquare(75, (2, _SAMPLE))
    return _by_sample(lambda x: np.sum(x[:, ::2] * x[:, 1::2], axis=1), [_NORMAL] * 150, (first - second) / 2, 150)


_EVENTS = (rp63, equal_loads, unequal_loads, too_few_runs, bent_sum, two_sums, few_of_many, no_structure)
# By name, a function that makes the event.
RARE_EVENTS = {make.__name__.replace("_", " "): functools.cache(make) for make in _EVENTS}


class Design(NamedTuple):
    """A search for the least cost. `cost_at` gives the true cost at the values of the design variables."""

    model: Callable
    inputs: list | dict
    question: dict
    least: float
    cost_at: Callable
    budget: int


def _bowl(sums):
    return (sums[..., 0] - 1) ** 2 + 0.5 * (sums[..., 1] + 0.5) ** 2


def few_design_variables():
    """Two of 1,000 design variables matter."""

    def cost(x):
        return _bowl(2 * x[..., [40, 700]])

    return Design(cost, [(-1, 1)] * 1000, {}, 0.0, cost, 200)


def dense_design():
    """The least effort of 150 actuators, whose weighted sum must lift a load."""
    weights = _weights(150, 6)

    def effort(x):
        return np.sum(x**2, axis=-1)

    def model(x):
        return {"effort": effort(x), "lift": np.sinh(x @ weights / 2)}

    question = {"output": "effort", "subject_to": {"lift": (np.sinh(1.5), None)}}
    return Design(model, [(-1, 1)] * 150, question, 9.0, effort, 400)


def sizing():
    """The lightest member of two dimensions that carries the sum of 300 loads, but for a probability of 1e-3."""
    loads = {f"load {number}": stats.norm(1, 0.3) for number in range(300)}
    strength = 1 + _NORMAL.isf(1e-3) * 0.3 / np.sqrt(300)

    def model(x):
        return {"mass": x[:, 0] + 2 * x[:, 1], "overload": x[:, 2:].mean(axis=1) - x[:, 0] * x[:, 1]}

    question = {"output": "mass", "over": ["width", "depth"], "subject_to": {"overload": (None, 0)}, "chance": 1e-3}
    inputs = {"width": (1.2, 1.7), "depth": (0.6, 0.9), **loads}
    return Design(model, inputs, question, np.sqrt(8 * strength), lambda x: x[0] + 2 * x[1], 120)


DESIGNS = {make.__name__.replace("_", " "): make for make in (few_design_variables, dense_design, sizing)}


class Inversion(NamedTuple):
    """Measurements of rising functions of weighted sums of standard normal inputs."""

    weights: np.ndarray  # (inputs, measurements), orthonormal
    budget: int
    noise: float = 0.05

    def model(self, x):
        return self.response(x @ self.weights)

    @staticmethod
    def response(sums):
        return sums + 0.3 * np.tanh(sums)

    @property
    def data(self):
        return self.response(np.array([1.0, -1.5]))

    def posterior(self):
        """Return the mean and the standard deviation of each sum, by quadrature."""
        sums = np.linspace(-5, 5, 10001)[:, None]
        masses = _NORMAL.pdf(sums) * _NORMAL.pdf((self.response(sums) - self.data) / self.noise)
        masses /= masses.sum(axis=0)
        means = np.sum(masses * sums, axis=0)
        return means, np.sqrt(np.sum(masses * (sums - means) ** 2, axis=0))


def two_of_many():
    return Inversion(np.eye(1000)[:, [40, 700]], 120)


def two_dense_sums():
    return Inversion(np.linalg.qr(np.column_stack([_weights(120, 7), _weights(120, 8)]))[0], 250)


INVERSIONS = {make.__name__.replace("_", " "): make for make in (two_of_many, two_dense_sums)}
