"""The probability of an event under emulators of its margins, by importance sampling.

The value is the probability under the emulators' means. Its interval counts the points whose side is in doubt, first
as outside the event and then as inside it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from .._emulators.processes.known_runs import FAILING
from .._series.space import ScoreSpace
from .importance import mixture_for, normal_net, sampling_margin
from .limit_states import EmulatedMargin
from .subset_simulation import LEAST_MASS

# The size of a level of the subset simulation that finds the event. A careful sampler takes twice that.
_LEVEL_POINTS = 512
# The sample also covers where the event would be if the margins were so many standard deviations nearer to it.
_OPTIMISM = 2.0
# A point's side is in doubt within so many standard deviations, or more where the runs are few.
_DOUBT = 1.5
# The runs per input at which the square of that has doubled.
_UNSURE_RUNS = 3


class EventSample(NamedTuple):
    """An importance sample. The latent margins' means and standard deviations are ``(states, points)``."""

    scores: np.ndarray
    weights: np.ndarray
    variables: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    is_unknown: np.ndarray  # since runs fail there


class Chances(NamedTuple):
    """Probabilities of the rarer side of an event."""

    value: float
    least: float  # these two leave out where runs fail
    most: float
    unknown: float  # of the places where runs fail
    of_a_run: float  # with its noise
    sampling_error: float  # how far the sampling may have moved the value

    @classmethod
    def pooled(cls, samples: Sequence["Chances"]) -> "Chances":
        """Average those of independent samples, whose scatter gives the sampling error."""
        table = np.array(samples)
        return cls(*table.mean(axis=0).tolist())._replace(sampling_error=float(sampling_margin(table)[0]))

    @property
    def bounds(self) -> tuple[float, float]:
        """The 95% interval, which holds the probability for the model's mean and that for a run."""
        low = min(self.least, self.value, self.of_a_run) - self.sampling_error
        high = max(self.most, self.of_a_run) + self.sampling_error + self.unknown + LEAST_MASS
        return low, max(high, self.value)


class EventSampler:
    """Samples an event or its opposite, whichever is rarer. `side` is 1 for the event, and -1 for its opposite.

    `combined` turns ``(states, points)`` margins into a number that is above 0 within the event. `failing` gives the
    probability that a run fails, and `runs_per_input` says how far the emulators' own doubt can be trusted.
    """

    def __init__(
        self,
        margins: Sequence[EmulatedMargin],
        combined: Callable[[np.ndarray], np.ndarray],
        space: ScoreSpace,
        failing: Callable[[np.ndarray], np.ndarray],
        runs_per_input: float,
        rng: np.random.Generator,
        careful: bool = True,
    ) -> None:
        self.margins = margins
        self._combined = combined
        self._space = space
        self._failing = failing
        self._runs_per_input = runs_per_input
        self._rng = rng
        self.side = 1
        if np.mean(self._height(normal_net(space.dim, _LEVEL_POINTS, rng), 0) > 0) > 0.5:
            self.side = -1
        heights = [partial(self._height, optimism=optimism) for optimism in (0, _OPTIMISM)]
        self._mixture = mixture_for(heights, space.dim, 2 * _LEVEL_POINTS if careful else _LEVEL_POINTS, rng)

    def _latent(self, variables: np.ndarray, quickly: bool) -> np.ndarray:
        return np.swapaxes([margin.latent(variables, quickly=quickly) for margin in self.margins], 0, 1)

    def _height(self, scores: np.ndarray, optimism: float) -> np.ndarray:
        means, deviations = self._latent(self._space.at_scores(scores), quickly=True)
        return self.side * self._combined(means + self.side * optimism * deviations)

    def sample(self, count: int) -> EventSample:
        scores, weights = self._mixture.sample(count, self._rng)
        variables = self._space.at_scores(scores)
        means, deviations = self._latent(variables, quickly=False)
        return EventSample(scores, weights, variables, means, deviations, self._failing(variables) > FAILING)

    def chances(self, sample: EventSample) -> Chances:
        doubt = _DOUBT * math.sqrt(1 + _UNSURE_RUNS / self._runs_per_input)
        z_scores = self.side * self._combined(sample.means / sample.deviations)
        # Few runs may have missed a whole part of the event, where the emulator is sure. Student's tails allow for it.
        tails = 2 * stdtr(max(1, self._runs_per_input / 2), -np.abs(z_scores))
        noises = np.sqrt([[margin.emulator.noise_variance + 1e-30] for margin in self.margins])
        known_weights = sample.weights * ~sample.is_unknown
        return Chances(
            value=float(sample.weights @ (z_scores > 0)),
            least=float(known_weights @ (z_scores > doubt)),
            most=float(known_weights @ np.where(z_scores > -doubt, 1, tails)),
            unknown=float(sample.weights @ sample.is_unknown),
            of_a_run=float(sample.weights @ ndtr(self.side * self._combined(sample.means / noises))),
            sampling_error=2 * math.sqrt(sample.weights**2 @ (z_scores > 0)),
        )
