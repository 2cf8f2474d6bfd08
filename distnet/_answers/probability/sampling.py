"""Weighted samples of the inputs for questions about emulators, from the bulk to a far tail.

A sample is a list of independent batches, whose spread gives its sampling error. The bulk gets scrambled Sobol' nets.
A tail gets an importance sample, which is accurate and cheap where a few normal distributions can cover the tail.
Where they cannot, as on a shell in many inputs, it gets a subset simulation.

Points are independent standard normal *scores*. A tail is where a function of them, the *height*, is above 0. Subset
simulation searches for it through ever rarer *levels*. *Optimism* moves the emulators' predictions toward the tail, by
so many of their typical errors.
"""

import functools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._emulators.emulator import Batch, Emulator
from ..._emulators.processes.emulator import ProcessEmulator
from ..._emulators.series.emulator import SeriesEmulator
from ..._problem.copula import normal_net
from ..._series.space import FEW_INPUTS
from .importance import Mixture
from .subset_simulation import Height, last_level, level_at, subset_sample

# From a batch and an optimism, in typical errors, to a height for each point. A tail is where that is above 0.
TailHeight = Callable[[Batch, float], np.ndarray]

# The keys that keep apart the random numbers for the bulk, for the height at a probability, and for a tail.
_BULK_STREAM = 0
_HEIGHT_STREAM = 1
_TAIL_STREAM = 2

# These constants were chosen by trial, unless a comment derives them.

# The batches of a sample.
BATCHES = 8
# Student's 99.5% quantile for 7 degrees of freedom. Sampling is cheap, so it should seldom be why an interval misses.
_STUDENT = 3.5
# The most points of a batch.
_MOST_POINTS = 1 << 14
# The same for processes in many inputs, whose predictions are the dearest.
_MOST_DEAR_POINTS = 1 << 12
# The most scores or values of a batch, which bounds its memory where there are many inputs or cells.
_MOST_NUMBERS = 1 << 21
# The fewest points of a batch, however many numbers that makes.
_FEWEST_POINTS = 1 << 7
# The points of a level in a quick search for a tail.
QUICK_POINTS = 1024
# The fewest points of a level in any search.
_FEWEST_SEARCH_POINTS = 256
# An importance sample also covers where the tail would be if the model were so many typical errors nearer to it.
_OPTIMISM = 2.0
# It grows until its sampling error is this share of the probability.
SAMPLING_SHARE = 0.03
# It stops growing at so many batches, which bounds its time.
_MOST_BATCHES = 64
# It also stops at so many scores in all, which bounds its memory.
_MOST_SCORES = 1 << 24
# From this relative sampling error on, a subset simulation does better.
_POOR_SHARE = 0.18
# Unequal weights err in rare large steps, which a few batches may all miss. So this share is always allowed for.
_LEAST_SHARE = 0.003


def is_dense(emulator: Emulator) -> bool:
    """Tell whether an emulator depends on all of many inputs, as it does through directions."""
    if len(emulator.columns) <= FEW_INPUTS:
        return False
    if isinstance(emulator, SeriesEmulator):
        return emulator.output.series.basis == "directions"
    return isinstance(emulator, ProcessEmulator)


def sampling_margin(sample: Sequence[Batch], probabilities: np.ndarray) -> np.ndarray:
    """Return how far sampling may have moved the mean of ``(batches, ...)`` probabilities."""
    weights = sample[0].weights
    means = probabilities.mean(axis=0)
    if len(sample) == 1:  # which shows no spread, and is taken to be as good as it usually is
        return SAMPLING_SHARE * means
    margin = _STUDENT * probabilities.std(axis=0, ddof=1) / math.sqrt(len(sample))
    if np.ptp(weights):
        margin = np.hypot(margin, _LEAST_SHARE * means)
    # A net miscounts by about the fourth root of its points in a tail. Without any, this is the rule of three.
    points = len(sample) * len(weights)
    return np.hypot(margin, 3 * (1 + points * np.abs(means)) ** 0.25 * weights.min() / len(sample))


def plain_nets(dim: int, size: int, seed: int) -> list[np.ndarray]:
    """Return the ``(size, dim)`` scores of each batch of a sample from the inputs' own distribution."""
    rng = np.random.default_rng([seed, _BULK_STREAM])
    return [normal_net(dim, size, rng) for _ in range(BATCHES)]


class Sampler:
    """Draws samples for these emulators. Each depends on the seed, and on no earlier sample.

    A batch has up to `most_points`. A level of the search for a tail has up to `search_points`.
    An importance sample grows until its relative sampling error is within the `tolerance`.
    Several samplers may share `nets`, which is `plain_nets` with a cache.
    """

    def __init__(
        self,
        emulators: Sequence[Emulator],
        seed: int,
        *,
        most_points: int = _MOST_POINTS,
        search_points: int = _MOST_POINTS,
        tolerance: float = SAMPLING_SHARE,
        nets: Callable[[int, int, int], list[np.ndarray]] = plain_nets,
    ) -> None:
        columns = np.unique(np.concatenate([emulator.columns for emulator in emulators])).astype(int)
        self._columns = columns if len(columns) else np.zeros(1, int)
        self._dim = len(self._columns)
        cells = sum(len(emulator.scales) for emulator in emulators)
        dense = [emulator for emulator in emulators if is_dense(emulator)]
        if any(isinstance(emulator, ProcessEmulator) for emulator in dense):
            most_points = min(most_points, _MOST_DEAR_POINTS)
        room = int(np.clip(_MOST_NUMBERS // max(self._dim, cells), _FEWEST_POINTS, most_points))
        self._size = 1 << (room.bit_length() - 1)  # a Sobol' net is most even at a power of two
        self._search_points = min(max(self._size, _FEWEST_SEARCH_POINTS), search_points)
        self._tolerance = tolerance
        self._seed = seed
        self._around = Mixture.around_dense if dense else Mixture.around
        self._nets = nets

    def _generator(self, stream: int) -> np.random.Generator:
        """Return fresh random numbers for one kind of sample, which are the same at each call."""
        return np.random.default_rng([self._seed, stream])

    @functools.cached_property
    def glance(self) -> Batch:
        """A small batch from the inputs' own distribution, which tells whether an event is rare."""
        size = min(self._size, self._search_points, QUICK_POINTS)
        return Batch(self._columns, normal_net(self._dim, size, self._generator(_BULK_STREAM)))

    @functools.cached_property
    def plain(self) -> list[Batch]:
        """A sample from the inputs' own distribution."""
        weights = np.full(self._size, 1 / self._size)
        return [Batch(self._columns, scores, weights) for scores in self._nets(self._dim, self._size, self._seed)]

    def _at_scores(self, height: TailHeight, optimism: float = 0.0) -> Height:
        """Turn a height that takes a batch into one that takes ``(points, inputs)`` scores."""
        return lambda scores: height(Batch(self._columns, scores), optimism)

    def height_at(self, height: TailHeight, probability: float) -> float:
        """Return roughly the height that is reached with this probability."""
        rng = self._generator(_HEIGHT_STREAM)
        first_level = normal_net(self._dim, self._search_points, rng)
        return level_at(self._at_scores(height), first_level, probability, rng)

    def _mixture(self, height: TailHeight, rng: np.random.Generator) -> tuple[Mixture, bool]:
        """Return a mixture that covers the tail, and whether the search has shown that the tail is negligible."""
        likely = self._at_scores(height)
        optimistic = self._at_scores(height, _OPTIMISM)
        level = last_level(likely, normal_net(self._dim, self._search_points, rng), rng)
        quick_level = last_level(optimistic, normal_net(self._dim, min(self._search_points, QUICK_POINTS), rng), rng)
        parts = [self._around(level.highest, likely), self._around(quick_level.highest, optimistic)]
        return Mixture.mixed(parts), level.is_negligible

    def quick_tail(self, height: TailHeight, points: int) -> Batch:
        """Return one batch of an importance sample, of this size."""
        rng = self._generator(_TAIL_STREAM)
        mixture, _ = self._mixture(height, rng)
        return Batch(self._columns, *mixture.sample(points, rng))

    def tail(self, height: TailHeight) -> list[Batch]:
        """Return a sample with many points where the height is above 0."""
        rng = self._generator(_TAIL_STREAM)
        mixture, is_negligible = self._mixture(height, rng)

        def drawn(draw: Callable[[], tuple[np.ndarray, np.ndarray]], count: int) -> list[Batch]:
            return [Batch(self._columns, *draw()) for _ in range(count)]

        from_mixture = partial(mixture.sample, self._size, rng)
        sample = drawn(from_mixture, BATCHES)
        if is_negligible:
            return sample
        probabilities = np.array([batch.weights @ (height(batch, 0.0) > 0) for batch in sample])
        relative_error = float(sampling_margin(sample, probabilities)) / (probabilities.mean() or 1e-300)
        if relative_error > _POOR_SHARE or not probabilities.any():
            at_scores = self._at_scores(height)
            return drawn(lambda: subset_sample(at_scores, normal_net(self._dim, self._size, rng), rng), BATCHES)

        # The error falls with the square root of the number of batches.
        wanted_batches = math.ceil(BATCHES * (relative_error / self._tolerance) ** 2)
        affordable_batches = min(_MOST_BATCHES, _MOST_SCORES // sample[0].scores.size)
        return sample + drawn(from_mixture, min(wanted_batches, affordable_batches) - BATCHES)
