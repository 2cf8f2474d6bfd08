"""The acquisition function for a minimum: expected improvement, times the probability that the constraints hold.

A "figure" is the cost, which has the number 0, or the margin of a constraint, which must be at most 0.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import erfcx, log_ndtr

from .._answers.optimum.descent import violations

# No variance counts as smaller than this share of the largest one, which is about what round-off leaves of it.
_LEAST_VARIANCE_SHARE = 1e-10


def log_improvement(gains: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return the logarithm of the expected improvement, sigma (z Phi(z) + phi(z)) with z = gain / sigma.

    It keeps its slope where the improvement itself underflows (Ament et al. 2023).
    """
    z = np.clip(gains / deviations, -1e4, 1e8)
    negative = np.minimum(z, 0)
    positive = np.maximum(z, 0)
    below = -(negative**2) / 2 + np.log(1 / np.sqrt(2 * np.pi) + negative * erfcx(-negative / np.sqrt(2)) / 2)
    above = np.log(positive * np.exp(log_ndtr(positive)) + np.exp(-(positive**2) / 2) / np.sqrt(2 * np.pi))
    return np.log(deviations) + np.where(z < 0, below, above)


class CandidateBelief:
    """A joint normal belief about the figures at some candidate points.

    `means` is ``(candidates, figures)``. `covariances` has a matrix for the cost, and for each margin that is in doubt.
    `best` is the least feasible cost so far, or infinity. `noise` is the variance of the cost in one run.
    """

    def __init__(
        self, means: np.ndarray, covariances: Mapping[int, np.ndarray], best: float, noise: float = 0.0
    ) -> None:
        self._means = means
        self._best = best
        self._noise = noise
        self._covariances = {figure: matrix.copy() for figure, matrix in covariances.items()}
        self._floors = {
            figure: _LEAST_VARIANCE_SHARE * np.abs(matrix.diagonal()).max() + 1e-300
            for figure, matrix in covariances.items()
        }

    def _deviations(self, figure: int) -> np.ndarray:
        return np.sqrt(np.maximum(self._covariances[figure].diagonal(), self._floors[figure]))

    def log_acquisition(self) -> np.ndarray:
        """Until a feasible run is known, only the probability of being feasible counts."""
        logs = np.zeros(len(self._means))
        for figure in self._covariances.keys() - {0}:
            logs += log_ndtr(-self._means[:, figure] / self._deviations(figure))
        if np.isfinite(self._best):
            logs += log_improvement(self._best - self._means[:, 0], self._deviations(0))
        return logs

    def assume_mean_at(self, index: int) -> None:
        """Condition the belief on a run at this candidate that gives just what is expected of it."""
        if violations(self._means[index]) <= 0:
            self._best = min(self._best, self._means[index, 0])
        for figure, matrix in self._covariances.items():
            noise = self._noise if figure == 0 else 0.0
            deviations = np.sqrt(np.maximum(matrix.diagonal(), 0) + self._floors[figure] + noise)
            # Round-off may break the bound that a covariance must keep.
            column = np.clip(matrix[index] / deviations[index], -deviations, deviations)
            matrix -= np.outer(column, column)


def greedy_batch(belief: CandidateBelief, pending: int, size: int, log_weights: np.ndarray) -> list[int]:
    """Choose up to `size` candidates. The first `pending` ones are running already, and are not chosen again.

    This is the "kriging believer" heuristic. After each choice, the belief is conditioned on its own mean at that
    point, which keeps the next choice away from it. `log_weights` are added to the acquisition function.
    """
    for index in range(pending):
        belief.assume_mean_at(index)

    free = list(range(pending, len(log_weights)))
    chosen: list[int] = []
    while free and len(chosen) < size:
        acquisition = belief.log_acquisition() + log_weights
        chosen.append(free.pop(int(np.argmax(acquisition[free]))))
        belief.assume_mean_at(chosen[-1])
    return chosen
