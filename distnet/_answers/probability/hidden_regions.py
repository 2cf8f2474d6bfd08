"""How large a failure region could be that no run has touched.

No method can rule such a region out. The measure here is the most probable half-space, in independent normal scores,
that holds no run. At the distance beta from the origin, its probability is Phi(-beta).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from ..._emulators.processes.known_runs import KnownRuns
from ..._problem.copula import scores_of

# These constants were chosen by trial, unless a comment derives them.

# The number of random directions that are tried.
_DIRECTIONS = 2048
# The number of the best of them that are then improved.
_IMPROVED = 32
# The sizes of the steps that improve a direction. Each is also the softness of the maximum that it lowers.
_STEPS = np.geomspace(0.3, 0.01, 40)
# No score counts as larger than this. A run on a bound has an infinite one.
_FARTHEST_SCORE = 6.0


class HalfSpace(NamedTuple):
    """The scores z with ``z @ direction > distance``."""

    direction: np.ndarray
    distance: float

    @property
    def probability(self) -> float:
        """The probability of the half-space under independent normal scores."""
        return float(ndtr(-self.distance))


def independent_scores(runs: KnownRuns, points: np.ndarray) -> np.ndarray:
    """Return the scores from which the runs' space makes these points."""
    columns = runs.space.columns
    unit = runs.inputs.to_unit(runs.inputs.decoupled(points).T[columns], columns)
    return np.clip(scores_of(unit.T), -_FARTHEST_SCORE, _FARTHEST_SCORE)


def largest_empty_half_space(scores: np.ndarray, rng: np.random.Generator) -> HalfSpace:
    """Find the direction in which these ``(runs, inputs)`` scores reach least far, by descent from many starts."""

    def normalized(directions: np.ndarray) -> np.ndarray:
        return directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)

    def reaches(directions: np.ndarray) -> np.ndarray:
        return np.asarray((directions @ scores.T).max(axis=1))

    starts = normalized(rng.standard_normal((_DIRECTIONS, scores.shape[1])))
    starts = starts[np.argsort(reaches(starts))[:_IMPROVED]]
    directions = starts
    for step in _STEPS:
        gradients = softmax(directions @ scores.T / step, axis=1) @ scores
        tangents = gradients - np.sum(gradients * directions, axis=1, keepdims=True) * directions
        directions = normalized(directions - step * normalized(tangents))
    directions = np.vstack([starts, directions])
    best = directions[np.argmin(reaches(directions))]
    return HalfSpace(best, float(np.max(scores @ best)))
