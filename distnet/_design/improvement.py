"""The acquisition function for a minimum: expected improvement, times the probability that the constraints hold.

A *figure* is one of the numbers that describe a design. Figure 0 is the cost. The others are the *margins* of the
constraints, such as ``stress - limit``, which must be at most 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from .._answers.optimum.descent import violations
from .batch import Belief, choose_batch

# No variance counts as smaller than this share of the largest one, which is about what round-off leaves of it.
_LEAST_VARIANCE_SHARE = 1e-10


def log_improvement(gains: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return the logarithm of the expected improvement, sigma (z Phi(z) + phi(z)) with z = gain / sigma.

    The gain is the best cost so far less the posterior mean, and sigma is the posterior standard deviation. The result
    keeps its slope where the improvement itself underflows (Ament et al. 2023).
    """
    z = np.clip(gains / deviations, -1e4, 1e8)
    negative = np.minimum(z, 0)
    positive = np.maximum(z, 0)
    below = -(negative**2) / 2 + np.log(1 / np.sqrt(2 * np.pi) + negative * erfcx(-negative / np.sqrt(2)) / 2)
    above = np.log(positive * np.exp(log_ndtr(positive)) + np.exp(-(positive**2) / 2) / np.sqrt(2 * np.pi))
    return np.log(deviations) + np.where(z < 0, below, above)


class Improvement(NamedTuple):
    """The constrained expected improvement at some candidates (Schonlau, Welch and Jones 1998)."""

    means: np.ndarray  # (candidates, figures): the posterior means
    best: float  # the least feasible cost so far, or infinity
    log_weights: np.ndarray  # (candidates,): added to the logarithm of the acquisition function

    def log_acquisition(self, deviations: Mapping[int, np.ndarray]) -> np.ndarray:
        """Return ``log EI + sum log P(margin <= 0)`` at each candidate.

        `deviations` has the posterior standard deviations of the cost and of each margin that is in doubt, by figure.
        Until a feasible run is known, only the probability of being feasible counts.
        """
        log_acquisition = self.log_weights.copy()
        for figure in deviations.keys() - {0}:
            log_acquisition += log_ndtr(-self.means[:, figure] / deviations[figure])
        if np.isfinite(self.best):
            log_acquisition += log_improvement(self.best - self.means[:, 0], deviations[0])
        return log_acquisition

    def batch(self, covariances: Mapping[int, np.ndarray], pending: int, size: int, noise: float = 0.0) -> list[int]:
        """Choose up to `size` candidates after the `pending` ones, and return their indices.

        `covariances` are the posterior ones by figure. `noise` is the variance of the cost in one run.
        """
        least_variances = {
            figure: _LEAST_VARIANCE_SHARE * np.abs(matrix.diagonal()).max() + 1e-300
            for figure, matrix in covariances.items()
        }
        beliefs = {
            figure: Belief(matrix, least_variances[figure] + (noise if figure == 0 else 0.0))
            for figure, matrix in covariances.items()
        }
        feasible_costs = np.where(violations(self.means) <= 0, self.means[:, 0], np.inf)

        def acquisition(taken: list[int]) -> np.ndarray:
            deviations = {
                figure: np.sqrt(np.maximum(belief.covariance.diagonal(), least_variances[figure]))
                for figure, belief in beliefs.items()
            }
            best = feasible_costs[taken].min(initial=self.best)  # as if each taken point gave its mean
            return self._replace(best=best).log_acquisition(deviations)

        return choose_batch(list(beliefs.values()), acquisition, pending, size)
