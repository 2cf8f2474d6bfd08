"""The goal of a surrogate that is good everywhere: runs fill the gaps that others leave.

The acquisition is the reduction of the integrated posterior variance, for the outputs' leading principal components.
Where there are too many runs for that, each new point is the candidate that is farthest from all others.

Each component has two beliefs. One is a mixture of learned Gaussian processes. The other is a *wary* process, with
shorter and more equal lengths, which keeps runs spread along inputs that only seem idle so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._data.folds import evenly
from ..._emulators.processes.mixture import ProcessMixture
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.transform import Transform
from ..._moved import public
from ..._problem.copula import normal_net
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..batch import Belief, by_variance_reduction
from ..observations import Observations
from .goal import Goal, GoalSearch, Proposal, nets_serve, search_for

# These constants were chosen by trial, unless a comment derives them.

# The cells of all outputs that are looked at.
_MOST_CELLS = 64
# The most principal components that count.
_MOST_COMPONENTS = 3
# Each has at least this share of the first one's size.
_LEAST_COMPONENT_SHARE = 0.3
# The wary process adds this to the usual logarithms of the inverse lengths.
_SHORTER = 1.0
# It keeps this share of the learned differences between those logarithms, which few runs may get wrong.
_TRUST = 0.5
# A difference counts up to this size.
_MOST_UNEQUAL = 3.0
# The logarithm of its noise variance, which only keeps it stable.
_LOG_NOISE = -14.0
# The points among which a batch is chosen.
_CANDIDATES = 1024
# Beyond so many runs, processes are too slow.
_MOST_RUNS = 1024
# So they are beyond a batch of this size.
_LARGEST_BATCH = 128


@public
@dataclass(frozen=True)
class Accuracy(Goal):
    """Choose the runs that make the surrogate best everywhere, a few at a time, by what the earlier ones show.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(20, goal=distnet.Accuracy(), effort="quick")
    >>> distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, method, seed=1).evaluations
    20
    """


def _components(quantities: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Project quantities on the leading principal components of the `training` ones. Each cell counts alike."""
    units = np.abs(training).max(axis=0) + 1e-300
    training = training / units
    centres = training.mean(axis=0)
    spreads = training.std(axis=0) + 1e-9
    _, sizes, directions = np.linalg.svd((training - centres) / spreads, full_matrices=False)
    leading = directions[sizes >= _LEAST_COMPONENT_SHARE * sizes[0]][:_MOST_COMPONENTS]
    return np.asarray((quantities / units - centres) / spreads @ leading.T)


def _tempered(matern: Hyperparameters) -> Hyperparameters:
    """Return a wary process, with shorter and more equal lengths. What few runs suggest may be far off."""
    learned = matern.parameters[:-1]
    differences = np.maximum(learned - learned.max(), -_MOST_UNEQUAL)
    log_inverse_lengths = matern.covariance.start() + _SHORTER + _TRUST * differences
    return matern._replace(parameters=np.append(log_inverse_lengths, _LOG_NOISE))


def _farthest(known: np.ndarray, candidates: np.ndarray, feasibility: np.ndarray, count: int) -> list[int]:
    """Choose candidates by greedy maximin distance, from the `known` points and from each other."""
    from scipy.spatial import KDTree

    spreads = candidates.std(axis=0) + 1e-100
    gaps, _ = KDTree(known / spreads).query(candidates / spreads)
    chosen = []
    for _ in range(min(count, len(candidates))):
        best = int(np.argmax(gaps * feasibility))
        chosen.append(best)
        gaps = np.minimum(gaps, np.linalg.norm((candidates - candidates[best]) / spreads, axis=1))
    return chosen


class _GapSearch(GoalSearch):
    """The search for `Accuracy`. Its quantities are an even choice of the numbers that a run returns."""

    def __init__(self, goal: Accuracy, inputs: Inputs, outputs: Outputs) -> None:
        per_output = max(1, _MOST_CELLS // len(outputs.names))
        self._cells = np.concatenate(
            [cells.start + evenly(cells.stop - cells.start, per_output) for cells in outputs.cells.values()]
        )

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        sampled = values[:, self._cells]
        return np.where(np.isfinite(sampled), sampled, 0)

    def _beliefs(
        self, observed: Observations, candidates: np.ndarray, weights: np.ndarray
    ) -> list[tuple[Belief, np.ndarray]]:
        """Return two beliefs for each leading component, with weights that make them all count alike."""

        def learn(known: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, list[list[Hyperparameters]]]:
            rows = evenly(len(known), observed.most_learned)
            learner = observed.learner
            columns = _components(quantities[rows], quantities[rows]).T
            return quantities[rows], [
                [learner.matern(known[rows], column), learner.weighted(known[rows], column)] for column in columns
            ]

        training, learned = observed.learned("components", learn)
        variables = np.vstack([observed.pending_variables, candidates])
        weighted = []
        for members, values in zip(learned, _components(observed.quantities, training).T, strict=True):
            processes = [GaussianProcess(member, observed.variables, values) for member in members]
            mixture = ProcessMixture.by_cross_validation(Transform(), processes, values, np.ones(len(values)))
            observed.note_scatter(0, mixture, values)
            wary = GaussianProcess(_tempered(members[0]), observed.variables, values)
            for covariance, noise in (
                (mixture.covariance(variables), mixture.noise_variance),
                (wary.covariance(variables), 0.0),
            ):
                mean_variance = weights @ np.abs(covariance.diagonal()[len(observed.pending_variables) :]) + 1e-300
                weighted.append((Belief(covariance, noise), weights / mean_variance))
        return weighted

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        space = observed.space
        uses_processes = (
            len(observed.tried) + len(observed.pending_variables) + count <= _MOST_RUNS and count <= _LARGEST_BATCH
        )
        scores = normal_net(space.dim, _CANDIDATES if uses_processes else max(_CANDIDATES, 4 * count), rng)
        points = space.points(scores)
        is_new = observed.unseen(points)
        points = points[is_new]
        if not len(points):
            return Proposal(points)
        variables = space.at_scores(scores[is_new])
        feasibility = observed.feasibility(variables)
        if uses_processes:
            beliefs = self._beliefs(observed, variables, feasibility)
            chosen = by_variance_reduction(beliefs, len(observed.pending_variables), count, feasibility)
        else:
            chosen = _farthest(np.vstack([observed.tried, observed.pending_variables]), variables, feasibility, count)
        return Proposal(points[chosen])


nets_serve.register(Accuracy, lambda _: True)
search_for.register(Accuracy, _GapSearch)
