"""Models with a rare failure, on which the choice of runs is tuned. Each fails below 0 unless it says otherwise."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import distnet
from pipelines import models


class RareEvent(NamedTuple):
    model: Any
    inputs: Any
    question: dict = {"below": 0.0}  # noqa: RUF012


def lognormal(mean, variation):
    return stats.lognorm(np.sqrt(np.log1p(variation**2)), scale=mean / np.sqrt(1 + variation**2))


def _normals(count):
    return [stats.norm()] * count


def two_parabolas(x):
    return 5 - x[:, 1] - 0.5 * (x[:, 0] - 0.1) ** 2


def three_regions(x):
    a, b = x.T
    return np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b)


def wave(x):
    a, b = 1.5 + x[:, 0], 2.5 + x[:, 1]
    return 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20


def short_column(x):
    force, moment, strength, width, depth = x.T
    return 1 - 4 * moment / (width * depth**2 * strength) - (force / (width * depth * strength)) ** 2


def absorber(x):
    """A machine's amplitude, with a tuned mass on it."""
    m1, m2, k1, k2, damping, frequency, force, allowed = x.T
    link = k2 + 2j * damping * np.sqrt(k2 * m2) * frequency
    own, other = k1 + 0.1j * frequency + link - m1 * frequency**2, link - m2 * frequency**2
    return allowed - force * np.abs(other / (own * other - link**2))


def resonance(x):
    mass, stiffness, damping, frequency, force, allowed = x.T
    ratio = frequency / np.sqrt(stiffness / mass)
    return allowed - force / stiffness / np.hypot(1 - ratio**2, 2 * damping * ratio)


def three_modes(x):
    a, b, c, d, load, wind = x.T
    return np.minimum.reduce([a + 2 * b - 2.1 * load, b + c + d - load - 1.15 * wind, a + d * c - 1.1 * wind])


def fatigue(x):
    """Cycles to spare, which span many decades."""
    strength, load, area, exponent, wanted = x.T
    return 1e6 * (strength * area / load) ** exponent - wanted


def step(x):
    return 3.6 - x[:, 0] - 0.3 * x[:, 1] ** 2 - 0.8 * (x[:, 2] > 0.5)


def _decaying(x):
    weights = 1 / np.arange(1, x.shape[1] + 1)
    return 3.3 - x @ weights / np.linalg.norm(weights) - 0.1 * x[:, 0] * x[:, 1]


_COLUMN = [stats.norm(500, 100), stats.norm(2000, 400), lognormal(5, 0.1), (8, 9), (24, 26)]
_ABSORBER = [(1, 0.1), (0.1, 0.1), (1, 0.2), (0.083, 0.2), (0.15, 0.4), (1, 0.05), (1, 0.1), (8, 0.1)]
_RESONANCE = [(1, 0.1), (1, 0.15), (0.1, 0.3), (0.7, 0.08), (1, 0.15), (8, 0.1)]
TUNING = {
    "two parabolas": RareEvent(two_parabolas, _normals(2)),
    "three regions": RareEvent(three_regions, _normals(2)),
    "wave": RareEvent(wave, _normals(2)),
    "step": RareEvent(step, _normals(3)),
    "ishigami": RareEvent(models.ishigami, models.ISHIGAMI_INPUTS, {"above": 14.0}),
    "short column": RareEvent(short_column, distnet.Correlated(_COLUMN, {("x1", "x2"): 0.5})),
    "three modes": RareEvent(three_modes, [lognormal(1, 0.1)] * 4 + [lognormal(1, 0.12), stats.gumbel_r(0.9, 0.1)]),
    "fatigue": RareEvent(fatigue, [lognormal(2, 0.15), lognormal(1, 0.25), (0.9, 1.1), (4, 6), lognormal(5e5, 0.3)]),
    "resonance": RareEvent(resonance, [lognormal(*each) for each in _RESONANCE]),
    "absorber": RareEvent(absorber, [lognormal(*each) for each in _ABSORBER]),
    "borehole": RareEvent(models.borehole, models.BOREHOLE_INPUTS, {"above": 230.0}),
    "wing": RareEvent(models.wing, models.WING_INPUTS, {"above": 420.0}),
    "30 inputs": RareEvent(_decaying, _normals(30)),
}

# Models of uqtestfuns, with their chances from 8 million Sobol' points or more. Nothing may be tuned on these.
PUBLIC = {
    "FourBranch": 0.004458,
    "GaytonHat": 2.873e-05,
    "CantileverBeam2D": 0.009514,
    "ConvexFailDomain": 0.004207,
    "HyperSphere": 0.03356,
    "RSCircularPipeCrack": 0.0342,
    "RSSpeedReducerShaft": 0.0007747,
    "UndampedOscillator": 0.02861,
    "RSDampedOscillator": 0.004772,
}
