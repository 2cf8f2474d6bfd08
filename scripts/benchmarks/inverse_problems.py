"""Calibration problems on the unit cube, with normal noise. Nothing may be tuned on those in `REPORTED`."""

from typing import Any, NamedTuple

import numpy as np

import distnet
from distnet._answers.calibration.sampler import Effort, Population
from distnet._problem.copula import unit_of

_TIMES = np.linspace(0.2, 8, 30)


class InverseProblem(NamedTuple):
    function: Any  # of one column for each input
    bounds: list
    hidden: list
    noise: float

    @property
    def dim(self):
        return len(self.bounds)

    def model(self, unit):
        low, high = np.transpose(self.bounds)
        return self.function(*(low + (high - low) * unit).T[:, :, None])

    def data(self, hidden=None, seed=5):
        [clean] = self.model(np.array([self.hidden if hidden is None else hidden]))
        return clean + self.noise * np.random.default_rng(seed).standard_normal(len(clean))

    def goal(self):
        return distnet.Calibration(self.data(), self.noise)


class ExactTarget:
    """The likelihood of the model itself, which counts its runs."""

    def __init__(self, problem):
        self._problem, self._data, self.runs = problem, problem.data(), 0
        self.dim, self.bounded = problem.dim, np.ones(problem.dim, bool)

    def at_units(self, unit):
        self.runs += len(unit)
        return -np.sum((self._problem.model(unit) - self._data) ** 2, axis=1) / 2 / self._problem.noise**2

    def __call__(self, scores):
        return self.at_units(unit_of(scores))

    def adapt(self, scores):
        return False


def true_samples(problem):
    (population := Population(ExactTarget(problem), Effort(4096, 5, 24, 0.1), np.random.default_rng(0))).temper()
    return unit_of(population.chains(1 << 16, 160).scores)


def miss(samples, truth):
    """In the true posterior's deviations: the worst of any input's 5%, 50% and 95% quantiles."""
    own, true = (np.quantile(each, [0.05, 0.5, 0.95], axis=0) for each in (samples, truth))
    return float(np.abs((own - true) / truth.std(axis=0)).max())


def _integrated(rates, state, step, steps, kept):
    """By the classical Runge-Kutta rule; one state at every ``kept``-th step."""
    state, found = np.array(np.broadcast_arrays(*state)), []
    for _ in range(steps):
        slopes = [np.array(rates(*state))]
        for share in (0.5, 0.5, 1):
            slopes.append(np.array(rates(*(state + share * step * slopes[-1]))))
        found.append(state := state + step * np.tensordot([1, 2, 2, 1], slopes, 1) / 6)
    return np.concatenate(found[kept - 1 :: kept], axis=-1)


def _ringdown(height, damping, frequency, drift, delay):
    return drift / (1 + delay / _TIMES) + height * np.cos(frequency * _TIMES) / np.exp(damping * _TIMES)


def _outbreak(contact, latency, recovery, seeded):
    def rates(healthy, exposed, ill):
        new = contact * healthy * ill
        return -new, new - exposed / latency, exposed / latency - ill / recovery

    return _integrated(rates, (1 - 10**seeded, 0, 10**seeded), 1.0, 120, 4)[2]


def _aquifer(*weights):
    middles = np.linspace(0, 1, 129)[1::2]
    resistance = np.exp(sum(own * np.cos(n * np.pi * middles) / n for n, own in enumerate(weights, 1)))
    divide = np.average(middles + 0 * resistance, axis=1, weights=resistance)[:, None]
    return np.cumsum((divide - middles) * resistance / 64, axis=1)[:, 3:63:4]


REPORTED = {
    "ringdown": InverseProblem(
        _ringdown, [(0.5, 4), (0.1, 1.5), (0.5, 2.5), (0, 3), (0.5, 6)], [0.43, 0.21, 0.4, 0.4, 0.27], 0.02
    ),
    "outbreak": InverseProblem(_outbreak, [(0.25, 0.9), (2, 7), (3, 10), (-4, -2)], [0.35, 0.45, 0.5, 0.55], 0.002),
    "product": InverseProblem(
        lambda a, b, level: -level * np.expm1(-a * b * _TIMES), [(0.2, 2), (0.2, 2), (0.5, 3)], [0.3, 0.25, 0.6], 0.01
    ),
    "aquifer": InverseProblem(
        _aquifer, [(-1.5, 1.5)] * 12, [0.7, 0.3, 0.6, 0.2, 0.8, 0.5, 0.35, 0.65, 0.4, 0.55, 0.3, 0.6], 0.001
    ),
}


def _predators(growth, capture, gain, death, prey):
    def rates(hares, lynxes):
        return hares * (growth - capture * lynxes), lynxes * (gain * hares - death)

    return np.hstack(_integrated(rates, (prey, 1), 0.125, 64, 4))


def _dose(uptake, clearance, volume):
    """The two rates can trade places, so there are two modes."""
    gap = uptake - clearance + 1e-12
    return uptake / volume / gap * (np.exp(-clearance * _TIMES) - np.exp(-uptake * _TIMES))


def _two_peaks(first, second, width, height, slope, level):
    peaks = np.exp(-(((_TIMES - first) / width) ** 2)) + height / (1 + (_TIMES - second) ** 2)
    return peaks + level + slope * _TIMES


def _resonance(frequency, damping, gain, feedthrough):
    ratio = _TIMES / 4 / frequency
    return np.abs(gain / (1 - ratio**2 + 2j * damping * ratio) + feedthrough)


def _beam(*moduli):
    """The deflection of a cantilever of eight parts."""
    places = (np.arange(32) + 0.5) / 32
    curvatures = (1 - places) / np.repeat(np.hstack(moduli), 4, axis=1)
    return np.cumsum(np.cumsum(curvatures, axis=1), axis=1)[:, 1::2] / 32**2


def _filter(resistance, load, capacitance, source):
    """Only the divider's ratio times the source, and one time constant, show. So the posterior is a thin sheet."""
    constant = capacitance * resistance * load / (resistance + load)
    return source * load / (resistance + load) / np.hypot(1, _TIMES * constant)


def _ring(east, north, depth):
    """The data tell a source's distance, and not its bearing."""
    return depth / (np.hypot(east, north) ** 2 + (depth + _TIMES / 4) ** 2)


def _yielding(modulus, limit, hardening, exponent):
    """It has a kink."""
    strain = _TIMES / 4
    return np.minimum(modulus * strain, limit + hardening * np.maximum(strain - limit / modulus, 0) ** exponent)


TUNING = {
    "predators": InverseProblem(_predators, [(0.6, 1.4)] * 4 + [(0.5, 2.5)], [0.6, 0.3, 0.45, 0.7, 0.8], 0.03),
    "dose": InverseProblem(_dose, [(0.1, 2), (0.1, 2), (0.3, 3)], [0.6, 0.2, 0.55], 0.003),
    "two peaks": InverseProblem(
        _two_peaks, [(1, 4), (4, 7), (0.5, 1.5), (0.3, 2), (-0.1, 0.1), (0, 1)], [0.7, 0.3, 0.4, 0.6, 0.2, 0.5], 0.01
    ),
    "resonance": InverseProblem(
        _resonance, [(0.6, 1.6), (0.05, 0.5), (0.5, 2), (-0.5, 0.5)], [0.4, 0.2, 0.3, 0.7], 0.03
    ),
    "beam": InverseProblem(_beam, [(0.4, 2)] * 8, [0.3, 0.7, 0.2, 0.5, 0.8, 0.4, 0.6, 0.3], 0.0002),
    "filter": InverseProblem(_filter, [(0.3, 3), (0.3, 3), (0.2, 2), (1, 3)], [0.3, 0.5, 0.4, 0.5], 0.003),
    "ring": InverseProblem(_ring, [(-2, 2), (-2, 2), (0.5, 2)], [0.7, 0.3, 0.4], 0.001),
    "yielding": InverseProblem(_yielding, [(1, 4), (0.5, 2), (0, 1), (0.7, 1.3)], [0.3, 0.6, 0.45, 0.4], 0.01),
}
