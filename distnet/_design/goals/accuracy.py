"""The goal of a surrogate that is good everywhere: runs fill the gaps that others leave."""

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

_MOST_CELLS, _COMPONENTS = 64, 3
_SHORTER, _TRUST, _MOST_UNEQUAL, _LOG_NOISE = 1.0, 0.5, 3.0, -14.0  # for the logs of the inverse lengths
_CANDIDATES, _HELD_RUNS, _LARGEST_BATCH = 1024, 1024, 128


@public
@dataclass(frozen=True)
class Accuracy(Goal):
    """Choose the runs that make the surrogate best everywhere, a few at a time, by what the earlier ones show."""


def _components(quantities: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The leading ones of the ``first`` runs, in which each cell counts alike."""
    units = np.abs(first).max(axis=0) + 1e-300
    centres, spreads = (first / units).mean(axis=0), (first / units).std(axis=0) + 1e-9
    _, sizes, directions = np.linalg.svd((first / units - centres) / spreads, full_matrices=False)
    return np.asarray((quantities / units - centres) / spreads @ directions[sizes >= 0.3 * sizes[0]][:_COMPONENTS].T)


def _tempered(matern: Hyperparameters) -> Hyperparameters:
    """What few runs suggest may be far off, so a process with short and more equal lengths has a say too."""
    lengths = matern.parameters[:-1]
    own = matern.covariance.start() + _SHORTER + _TRUST * np.maximum(lengths - lengths.max(), -_MOST_UNEQUAL)
    return matern._replace(parameters=np.append(own, _LOG_NOISE))


def _farthest(known: np.ndarray, candidates: np.ndarray, feasibility: np.ndarray, count: int) -> list[int]:
    from scipy.spatial import KDTree

    spreads, taken = candidates.std(axis=0) + 1e-100, list[int]()
    gaps = KDTree(known / spreads).query(candidates / spreads)[0]
    for _ in range(min(count, len(candidates))):
        taken.append(int(np.argmax(gaps * feasibility)))
        gaps = np.minimum(gaps, np.linalg.norm((candidates - candidates[taken[-1]]) / spreads, axis=1))
    return taken


class _GapSearch(GoalSearch):
    def __init__(self, goal: Accuracy, inputs: Inputs, outputs: Outputs) -> None:
        each = max(1, _MOST_CELLS // len(outputs.names))
        self._cells = np.concatenate([own.start + evenly(own.stop - own.start, each) for own in outputs.cells.values()])

    def quantities(self, values: np.ndarray, results: Sequence[Result | None]) -> np.ndarray:
        return np.where(np.isfinite(own := values[:, self._cells]), own, 0)

    def _beliefs(
        self, observed: Observations, candidates: np.ndarray, weights: np.ndarray
    ) -> list[tuple[Belief, np.ndarray]]:
        """Return two beliefs for each leading component, with weights that make them all count alike."""

        def learn(known: np.ndarray, quantities: np.ndarray) -> tuple[np.ndarray, list[list[Hyperparameters]]]:
            rows, learner = evenly(len(known), observed.most_learned), observed.learner
            columns = _components(quantities[rows], quantities[rows]).T
            return quantities[rows], [
                [learner.matern(known[rows], own), learner.weighted(known[rows], own)] for own in columns
            ]

        first, learned = observed.learned("components", learn)
        variables = np.vstack([observed.out, candidates])
        weighted = []
        for members, values in zip(learned, _components(observed.quantities, first).T, strict=True):
            processes = [GaussianProcess(member, observed.variables, values) for member in members]
            mixture = ProcessMixture.by_cross_validation(Transform(), processes, values, np.ones(len(values)))
            observed.note_scatter(0, mixture, values)
            wary = GaussianProcess(_tempered(members[0]), observed.variables, values)
            for covariance, noise in (
                (mixture.covariance(variables), mixture.noise_variance),
                (wary.covariance(variables), 0.0),
            ):
                mean_variance = weights @ np.abs(covariance.diagonal()[len(observed.out) :]) + 1e-300
                weighted.append((Belief(covariance, noise), weights / mean_variance))
        return weighted

    def propose(self, observed: Observations, count: int, rng: np.random.Generator) -> Proposal:
        space, out = observed.space, observed.out
        is_held = len(observed.tried) + len(out) + count <= _HELD_RUNS and count <= _LARGEST_BATCH
        scores = normal_net(space.dim, _CANDIDATES if is_held else max(_CANDIDATES, 4 * count), rng)
        is_new = observed.unseen(points := space.points(scores))
        if not len(points := points[is_new]):
            return Proposal(points)
        feasibility = observed.feasibility(variables := space.at_scores(scores[is_new]))
        if not is_held:
            return Proposal(points[_farthest(np.vstack([observed.tried, out]), variables, feasibility, count)])
        weighted = self._beliefs(observed, variables, feasibility)
        return Proposal(points[by_variance_reduction(weighted, len(out), count, feasibility)])


nets_serve.register(Accuracy, lambda _: True)
search_for.register(Accuracy, _GapSearch)
