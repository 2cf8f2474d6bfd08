"""Subset simulation, which carries a sample level by level into a tail (Au and Beck 2001).

A level is a sample of independent normal scores, and each point has a height. The highest points lie above a
threshold. Markov chains start from them and never fall below it, so their states are a sample of the next, rarer
level. A step is the preconditioned Crank-Nicolson move ``sqrt(1 - s^2) x + s z``, for a stride ``s`` and normal noise
``z``. It keeps the normal law in any number of inputs, so only the threshold ever rejects it (Papaioannou et al. 2015).
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# From (points, inputs) scores to one number a point. The event that is sought is where it is above 0.
Height = Callable[[np.ndarray], np.ndarray]

# The probability of the deepest level. Anything rarer counts as negligible.
LEAST_MASS = 1e-11
# The states of one chain. One point in so many starts a chain, so that all levels have the same size.
CHAIN_LENGTH = 8
# The first stride, in standard deviations.
_FIRST_STRIDE = 0.6
# The share of accepted steps toward which the stride is adapted.
_WANTED_ACCEPTANCE = 0.4


class Level(NamedTuple):
    """A sample of the points whose height is above the `floor`, which have the probability `mass`."""

    scores: np.ndarray
    heights: np.ndarray
    floor: float = -math.inf
    mass: float = 1.0

    @property
    def next_floor(self) -> float:
        """The height that one point in `CHAIN_LENGTH` exceeds, or the one just below a plateau at the top."""
        floor = np.sort(self.heights)[-len(self.heights) // CHAIN_LENGTH - 1]
        if floor == self.heights.max():
            floor = self.heights[self.heights < floor].max(initial=-math.inf)
        return float(floor)

    @property
    def has_reached_the_event(self) -> bool:
        """Whether so many points lie within the event that no further level is needed."""
        return bool(np.mean(self.heights > 0) >= 1 / CHAIN_LENGTH)

    @property
    def is_negligible(self) -> bool:
        """Whether the event is rarer even than `LEAST_MASS`."""
        return self.mass < LEAST_MASS and not self.has_reached_the_event

    @property
    def highest(self) -> np.ndarray:
        """The scores of the points within the event, or if there are none, of those that come nearest."""
        is_inside = self.heights > 0
        return self.scores[is_inside if is_inside.any() else self.heights >= self.next_floor]


def levels(height: Height, scores: np.ndarray, rng: np.random.Generator) -> Iterator[Level]:
    """Yield ever rarer levels, from these scores of the inputs' own distribution, down to a plateau or `LEAST_MASS`."""
    level = Level(scores, height(scores))
    stride = _FIRST_STRIDE
    while True:
        yield level
        floor = level.next_floor
        above = np.flatnonzero(level.heights > floor)
        if level.mass < LEAST_MASS or len(above) in (0, len(scores)):
            return
        starts = np.resize(rng.permutation(above), len(scores) // CHAIN_LENGTH)
        states = level.scores[starts]
        heights = level.heights[starts]
        all_states = []
        all_heights = []
        for _ in range(CHAIN_LENGTH):
            proposals = math.sqrt(1 - stride**2) * states + stride * rng.standard_normal(states.shape)
            proposed_heights = height(proposals)
            is_accepted = proposed_heights > floor
            states = np.where(is_accepted[:, None], proposals, states)
            heights = np.where(is_accepted, proposed_heights, heights)
            all_states.append(states)
            all_heights.append(heights)
            stride = min(1.0, stride * math.exp(float(is_accepted.mean()) - _WANTED_ACCEPTANCE))
        mass = level.mass * len(above) / len(scores)
        level = Level(np.concatenate(all_states), np.concatenate(all_heights), floor, mass)


def last_level(height: Height, scores: np.ndarray, rng: np.random.Generator) -> Level:
    """Return the level that reaches the event, or else the deepest one."""
    for level in levels(height, scores, rng):
        if level.has_reached_the_event:
            break
    return level


def level_at(height: Height, scores: np.ndarray, probability: float, rng: np.random.Generator) -> float:
    """Return the height that is reached with this probability."""
    for level in levels(height, scores, rng):
        if probability >= level.mass / CHAIN_LENGTH:
            break
    return float(np.quantile(level.heights, max(0.0, 1 - probability / level.mass), method="lower"))


def subset_sample(height: Height, scores: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return scores of the whole distribution and their weights. Most lie in the level that reaches the event."""
    visited = []
    for level in levels(height, scores, rng):
        visited.append(level)
        if level.has_reached_the_event:
            break

    # Each level stands for what the next one leaves behind. That is a set of scores with its probability.
    parts = []
    for level, deeper in itertools.pairwise(visited):
        left_behind = level.scores[level.heights <= deeper.floor][: len(scores) // CHAIN_LENGTH]
        parts.append((left_behind, level.mass - deeper.mass))
    parts.append((visited[-1].scores, visited[-1].mass))
    weights = [np.full(len(part), mass / len(part)) for part, mass in parts]
    return np.concatenate([part for part, _ in parts]), np.concatenate(weights)
