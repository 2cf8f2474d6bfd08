"""Models of many inputs that all matter a little. The search for directions was tuned on `TUNING`, and not on
`REPORTED`.
"""

import numpy as np
from scipy import stats

_NORMAL = stats.norm()


def _weights(count, seed):
    weights = np.random.default_rng(seed).normal(size=count)
    return weights / np.linalg.norm(weights)


def cantilever(scores):
    """The tip deflection over the root rotation of a beam whose log stiffness is a random field."""
    places = (np.arange(128) + 0.5) / 128
    orders = np.arange(1, scores.shape[1] + 1)
    compliance = np.exp((0.5 * scores / orders**0.6) @ np.sin(np.pi * np.outer(orders - 0.5, places)))
    return compliance @ (1 - places) ** 2 / np.sqrt(compliance[:, :64].sum(axis=1))


def spread_option(scores):
    """The payoff of a put on the ratio of a late mean price to an early one."""
    steps = scores.shape[1]
    prices = np.exp(np.cumsum(0.3 * scores / np.sqrt(steps), axis=1))
    return np.maximum(1.05 * prices[:, : steps // 3].mean(axis=1) - prices[:, steps // 2 :].mean(axis=1), 0)


def swaying_mast(scores):
    """The last energy of a softening oscillator in gusts, with one input for each time step."""
    angle = np.zeros(len(scores))
    speed = np.zeros(len(scores))
    for gust in scores.T:
        speed += 0.08 * (0.6 * gust - 0.1 * speed - 2 * np.sin(angle))
        angle += 0.08 * speed
    return speed**2 / 2 + 2 * (1 - np.cos(angle))


def misalignment(errors):
    """How far the end of an assembly is off its target, in a plane. The parts come in no order."""
    count = errors.shape[1]
    return np.hypot(errors @ _weights(count, 1) - 0.3, 0.7 * errors @ _weights(count, 2))


def overload(loads):
    """The damage from a sum of lognormal loads, which begins softly at a threshold."""
    shares = np.abs(_weights(loads.shape[1], 3))
    return np.logaddexp(0, 4 * (loads - np.exp(0.08)) @ shares)


def gearbox(wear):
    """The efficiency of many stages in series, each with a kink at its best setting."""
    losses = 0.6 / np.random.default_rng(4).permutation(np.arange(1, wear.shape[1] + 1)) ** 0.6
    return np.prod(1 - losses * np.abs(wear - 0.2), axis=1)


def three_waves(scores):
    """A wave along one dense direction, beside the product of two others and that of two inputs."""
    first, second, third = (scores @ _weights(scores.shape[1], seed) for seed in (5, 6, 7))
    return np.sin(1.5 * first) + 0.4 * second * third + 0.2 * scores[:, 3] * np.tanh(scores[:, 9])


def reservoir(rain):
    """The last outflow of a nonlinear reservoir, with one input for the rain of each day."""
    level = np.ones(len(rain))
    for day in rain.T:
        level += 0.05 * (day - level**2)
    return level**2


def oblique_kink(unit):
    return np.maximum(unit @ np.array([1.0, 0.8, -0.6, 0.5, 0.3, 0.2]), 1.0)


def oblique_jump(unit):
    along = unit @ np.array([1.0, -0.7, 0.5, 0.4])
    return (along > 0.7) + 0.5 * along


# By name: the model and its inputs.
TUNING = {
    "cantilever": (cantilever, [_NORMAL] * 60),
    "spread option": (spread_option, [_NORMAL] * 90),
    "swaying mast": (swaying_mast, [_NORMAL] * 150),
    "misalignment": (misalignment, [(-1, 1)] * 120),
    "overload": (overload, [stats.lognorm(0.4)] * 200),
    "gearbox": (gearbox, [(-1, 1)] * 40),
    "three waves": (three_waves, [_NORMAL] * 50),
    "reservoir": (reservoir, [stats.gamma(2, scale=0.5)] * 80),
    "oblique kink": (oblique_kink, [(0, 1)] * 6),
    "oblique jump": (oblique_jump, [(0, 1)] * 4),
}


def rod(scores):
    """The temperature at 0.3 of a heated rod with cold ends, whose log conductivity is a rough random field."""
    centres = (np.arange(256) + 0.5) / 256
    orders = np.arange(1, scores.shape[1] + 1)[:, None]
    modes = 0.7 * orders**-0.8 * np.cos(orders * (np.pi * centres + 1))
    resistances = np.exp(-scores @ modes)
    hottest = np.average(np.broadcast_to(centres, resistances.shape), axis=1, weights=resistances)
    gradients = resistances * (hottest[:, None] - centres)
    return gradients[:, :77].sum(axis=1) / 256


def asian_option(scores):
    """The payoff of a call on the mean price over a year, with one input for each time step."""
    steps = scores.shape[1]
    log_returns = 0.03 / steps + 0.2 * scores / np.sqrt(steps)
    mean_price = 100 * np.exp(log_returns.cumsum(axis=1)).mean(axis=1)
    return np.clip(mean_price - 100, 0, None)


def shaken_spring(scores):
    """The last amplitude of a Duffing oscillator, with one input for the force in each time step."""
    offset, velocity = np.zeros((2, len(scores)))
    for force in scores.T:
        restoring = offset + 0.1 * offset**3
        velocity += 0.1 * (force - 0.2 * velocity - restoring)
        offset += 0.1 * velocity
    return np.hypot(offset, velocity)


def resonance(scores):
    """The amplification of a shaft near resonance. Each segment has an input for its stiffness and one for its mass."""
    for_stiffness, for_mass = np.hsplit(scores, 2)
    segments = for_mass.shape[1]
    motion = np.sin(np.pi * (np.arange(segments) + 0.5) / (2 * segments)) ** 2
    strain = 1 - motion
    stiffness = strain.sum() / (np.exp(-0.2 * for_stiffness) @ strain)
    mass = np.exp(0.2 * for_mass) @ motion / motion.sum()
    return ((stiffness - 0.9 * mass) ** 2 + 0.05**2) ** -0.5


def fan(scores):
    """A smooth function of one sum with falling weights, plus a kink in one input that another scales."""
    total = scores @ (0.3 * np.arange(1, scores.shape[1] + 1) ** -0.7)
    return np.exp(total) / (1 + total**2) + 0.1 * scores[:, 4] * np.abs(scores[:, 1] - 0.3)


def separate_effects(scores):
    """A product of even effects, which no few straight directions describe."""
    sizes = np.arange(1, scores.shape[1] + 1) ** -1.5
    return np.exp(np.log1p(sizes * np.tanh(scores) ** 2).sum(axis=1))


REPORTED = {
    "rod": (rod, [_NORMAL] * 100),
    "Asian option": (asian_option, [_NORMAL] * 64),
    "shaken spring": (shaken_spring, [_NORMAL] * 100),
    "resonance": (resonance, [_NORMAL] * 200),
    "fan": (fan, [_NORMAL] * 300),
    "separate effects": (separate_effects, [_NORMAL] * 50),
}
