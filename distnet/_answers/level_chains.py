"""The Markov chains that carry a subset simulation from one level to the next (Au and Beck 2001).

A level is a sample of independent normal scores, and each point has a height. The highest points lie above a
threshold. Chains start from them and never fall below it, so their states are a sample of the next, rarer level.
A step is the preconditioned Crank-Nicolson move ``sqrt(1 - s^2) x + s z``, for a stride ``s`` and normal noise ``z``.
It keeps the normal law in any number of inputs, so only the threshold ever rejects it (Papaioannou et al. 2015).
"""

import math
from collections.abc import Callable

import numpy as np

# The states of one chain. One point in so many starts a chain, so that all levels have the same size.
CHAIN_LENGTH = 8
# The first stride, in standard deviations, and the share of accepted steps toward which it is adapted.
_FIRST_STRIDE = 0.6
_WANTED_ACCEPTANCE = 0.4


def next_threshold(heights: np.ndarray) -> float:
    """Return the height that one point in `CHAIN_LENGTH` exceeds, unless there are ties."""
    return float(np.sort(heights)[-len(heights) // CHAIN_LENGTH - 1])


class LevelChains:
    """The chains of one descent into a tail. Each level begins with the stride that the one before it ended with.

    `evaluate` maps ``(points, inputs)`` scores to values, with one entry or row a point. `height` maps those values to
    one number a point.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], np.ndarray],
        height: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._evaluate = evaluate
        self._height = height
        self._rng = rng
        self._stride = _FIRST_STRIDE

    def next_level(self, scores: np.ndarray, values: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores and values of as many points again, all above the threshold. Some must be there now."""
        above = np.flatnonzero(self._height(values) > threshold)
        starts = np.resize(self._rng.permutation(above), len(scores) // CHAIN_LENGTH)
        state_scores = scores[starts]
        state_values = values[starts]

        all_scores = []
        all_values = []
        for _ in range(CHAIN_LENGTH):
            noise = self._rng.standard_normal(state_scores.shape)
            proposed_scores = math.sqrt(1 - self._stride**2) * state_scores + self._stride * noise
            proposed_values = self._evaluate(proposed_scores)
            is_accepted = self._height(proposed_values) > threshold
            state_scores[is_accepted] = proposed_scores[is_accepted]
            state_values[is_accepted] = proposed_values[is_accepted]
            all_scores.append(state_scores.copy())
            all_values.append(state_values.copy())
            self._stride = min(1.0, self._stride * math.exp(float(is_accepted.mean()) - _WANTED_ACCEPTANCE))
        return np.concatenate(all_scores), np.concatenate(all_values)
