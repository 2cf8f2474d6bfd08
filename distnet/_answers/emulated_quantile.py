"""A quantile of a number under its emulator: the limit at which `event_probability` gives the wanted probability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .event_probability import sampler_for
from .event_sampling import Chances
from .importance import normal_net
from .limit_states import EmulatedMargin, StateEmulators
from .subset_simulation import BATCHES

# The size of each of the independent samples.
_SAMPLE_POINTS = 1 << 12
# The first sample's normal scores have this standard deviation.
_FIRST_WIDTH = 2.0
# The sample is placed anew, up to so many times, until its limit has the right probability within this factor.
_MOST_PLACEMENTS = 5
_PLACEMENT_FACTOR = 2.0
# An end of the interval is sought up to so many doublings away, from the median standard deviation on.
_MOST_DOUBLINGS = 60


class EmulatedQuantile(NamedTuple):
    value: float
    low: float
    high: float


def _upper_quantile(values: np.ndarray, weights: np.ndarray, probability: float) -> float:
    order = np.argsort(-values, kind="stable")
    return float(np.interp(probability, np.cumsum(weights[order]) - weights[order] / 2, values[order]))


def _crossing(excess: Callable[[float], float], start: float, step: float) -> float:
    """Find where a function that is above 0 at the start falls to 0, in the direction of the step."""
    if excess(start) <= 0:
        return start
    for _ in range(_MOST_DOUBLINGS):
        if excess(start + step) <= 0:
            return float(optimize.brentq(excess, start, start + step, xtol=abs(step) * 1e-3))
        start += step
        step *= 2
    return step * np.inf


class _Tail:
    """Importance samples of the upper tail of a margin. Levels are offsets of its latent value."""

    def __init__(self, emulators: StateEmulators, margin: EmulatedMargin, rng: np.random.Generator) -> None:
        self._sampler = sampler_for(emulators, rng, [margin])
        self._samples = [self._sampler.sample(_SAMPLE_POINTS) for _ in range(BATCHES)]
        self.latent = np.concatenate([sample.means[0] for sample in self._samples])
        self.weights = np.concatenate([sample.weights for sample in self._samples]) / BATCHES
        self.deviation = float(np.median([sample.deviations for sample in self._samples]))

    def bounds_above(self, level: float) -> tuple[float, float]:
        """Return the 95% interval for the probability of a latent value above this level."""
        shifted = [sample._replace(means=sample.means - level) for sample in self._samples]
        chances = [self._sampler.chances(sample) for sample in shifted]
        low, high = Chances.pooled(chances).bounds
        return (low, high) if self._sampler.side > 0 else (1 - high, 1 - low)


def rough_upper_quantile(emulators: StateEmulators, probability: float, rng: np.random.Generator) -> float:
    """Guess the margin of the one limit state that is exceeded with this probability, from one wide sample."""
    space = emulators.runs.space
    margin = emulators.margin(0)
    scores = _FIRST_WIDTH * normal_net(space.dim, _SAMPLE_POINTS, rng)
    weights = np.exp(np.sum(scores**2, axis=1) * (_FIRST_WIDTH**-2 - 1) / 2)
    latent, _ = margin.latent(space.at_scores(scores), quickly=True)
    level = _upper_quantile(latent, weights / weights.sum(), probability)
    return margin.sign * (margin.quantity_at(level) - margin.level)


def upper_quantile(emulators: StateEmulators, probability: float, rng: np.random.Generator) -> EmulatedQuantile:
    """Find the same with care. The probability is at most 1/2, and the state's own limit should be near the result."""
    original = emulators.margin(0)
    margin = original
    level = 0.0
    for _ in range(_MOST_PLACEMENTS):
        margin = margin._replace(level=margin.quantity_at(level))
        tail = _Tail(emulators, margin, rng)
        level = _upper_quantile(tail.latent, tail.weights, probability)
        if 1 / _PLACEMENT_FACTOR < tail.weights @ (tail.latent > 0) / probability < _PLACEMENT_FACTOR:
            break

    low = _crossing(lambda lower: probability - tail.bounds_above(lower)[0], level, -tail.deviation)
    high = _crossing(lambda higher: tail.bounds_above(higher)[1] - probability, level, tail.deviation)
    return EmulatedQuantile(*(original.sign * (margin.quantity_at(end) - original.level) for end in (level, low, high)))
