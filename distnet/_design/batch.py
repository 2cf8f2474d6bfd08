"""The one routine that chooses a batch of runs, and the acquisition function that most goals give it.

A *goal* is the question for which a study chooses its runs. It has a Gaussian process for each of a few *quantities*,
which are numbers that every run gives. A *candidate* is a point that might be run next.
"""

from collections.abc import Callable, Sequence

import numpy as np

# The share of a point's variance that a run there leaves, which keeps conditioning stable.
_JITTER = 1e-9


class Belief:
    """The ``(points, points)`` posterior covariance of one quantity, at the pending points and then the candidates.

    A pending point is one that is being run, and whose result has not come back. `noise` is the variance of one run.
    """

    def __init__(self, covariance: np.ndarray, noise: float) -> None:
        self.covariance = covariance.copy()
        self._noise = noise + _JITTER * np.abs(covariance.diagonal()) + 1e-300

    @property
    def run_variances(self) -> np.ndarray:
        """The variance of a run at each point: the posterior variance plus the noise."""
        return np.asarray(np.maximum(self.covariance.diagonal(), 0) + self._noise)

    def assume_run_at(self, index: int) -> None:
        """Condition the covariance on a run at point i, whatever its result: ``C -= C[:, i] C[i, :] / var(run i)``."""
        deviations = np.sqrt(self.run_variances)
        # Round-off may break the Cauchy-Schwarz bound, |C[i, j]| <= sqrt(C[i, i] C[j, j]).
        column = np.clip(self.covariance[index] / deviations[index], -deviations, deviations)
        self.covariance -= np.outer(column, column)


# From the points that are taken so far to a number for each point, which is largest at the best next one.
Acquisition = Callable[[list[int]], np.ndarray]


def choose_batch(beliefs: Sequence[Belief], acquisition: Acquisition, pending: int, size: int) -> list[int]:
    """Choose up to `size` points. The first `pending` ones are running already, and are not chosen again.

    This is the "kriging believer" heuristic. After each choice, the beliefs are conditioned on their own means at that
    point, which keeps the next choice away from it (Ginsbourger, Le Riche and Carraro 2010). A run gives every
    quantity, so all beliefs are conditioned. The result holds indices among all the points, pending ones included.
    """
    taken: list[int] = []
    is_free = np.ones(len(beliefs[0].covariance), bool)
    while is_free.any() and len(taken) < pending + size:
        index = len(taken)
        if index >= pending:
            index = int(np.flatnonzero(is_free)[np.argmax(acquisition(taken)[is_free])])
        taken.append(index)
        is_free[index] = False
        for belief in beliefs:
            belief.assume_run_at(index)
    return taken[pending:]


def by_variance_reduction(
    weighted: Sequence[tuple[Belief, np.ndarray]], pending: int, size: int, feasibility: np.ndarray
) -> list[int]:
    """Choose the candidates that most reduce a weighted sum of variances (Cohn 1996), and return their indices.

    A run at x lowers the variance at y by ``C(y, x)**2 / var(run at x)``. The acquisition function is the sum of that
    over all candidates y, which is also known as the integrated variance reduction. Each belief comes with the
    ``(candidates,)`` weights of that sum. `feasibility` is a factor on each candidate's acquisition. The indices count
    the candidates only, and not the `pending` points before them.
    """

    def acquisition(_: list[int]) -> np.ndarray:
        gains = sum(weights @ belief.covariance[pending:] ** 2 / belief.run_variances for belief, weights in weighted)
        return np.asarray(gains * np.pad(feasibility, (pending, 0)))

    beliefs = [belief for belief, _ in weighted]
    return [index - pending for index in choose_batch(beliefs, acquisition, pending, size)]
