"""Proposals that follow modes and curved ridges: Crank-Nicolson steps about a mixture of Student's t distributions.

A step leaves the mixture invariant, so it is accepted as far as the target resembles the mixture (Grumitt, Karamanis
and Seljak 2024). The components come from splitting the particles recursively.

Points are given as *scores*, which are standard normal under the prior. The mixture lies in other *coordinates*: some
scores are replaced by their probabilities, and a `Straightening` then takes the bend out of a ridge.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._problem.copula import scores_of
from .straightening import Straightening

# Unless a comment derives it, each number below was chosen by trial.

# The mixture covers so many leading scores. The others take steps about their prior.
MOST_SHAPED = 48
# The components have so many degrees of freedom, and one more for each dimension.
_LEAST_FREEDOM = 4
# The weight of an extra component that spans all particles, and so covers the gaps between the others.
_WHOLE_SHARE = 0.03
# A component is fitted to at least so many points,
_LEAST_POINTS = 16
# and so many more for each dimension.
_POINTS_PER_SCORE = 6
# The width of a uniform distribution whose standard deviation is 1.
_WIDTH = math.sqrt(12)
# The data inform a coordinate if its conditional standard deviation is below this. The prior's is 1.
_INFORMED = 0.6
# An axis is bimodal if a cut explains more than this share of its variance. For a normal distribution it is 0.64.
_TWO_HUMPED = 0.75


class _Cluster(NamedTuple):
    """A normal distribution fitted to `size` points, with its standard deviations along its principal axes."""

    size: int
    centre: np.ndarray
    axes: np.ndarray
    deviations: np.ndarray

    @property
    def cost(self) -> float:
        """The negative log likelihood, with a penalty on the parameters that allows for near-duplicate particles."""
        dim = len(self.centre)
        return float(self.size * (np.log(self.deviations).sum() - math.log(self.size)) + 1.5 * dim * (dim + 3))


def _cluster(points: np.ndarray, least: float) -> _Cluster:
    """Fit a cluster whose standard deviations are at least `least`."""
    centre = points.mean(axis=0)
    offsets = points - centre
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(points))
    floor = max(least**2, 1e-15 * variances[-1], 1e-28)
    return _Cluster(len(points), centre, axes, np.sqrt(np.maximum(variances, floor)))


def _cut(points: np.ndarray, whole: _Cluster, fewest: int) -> np.ndarray:
    """Return a mask that splits the points across their longest axis, or across another that is bimodal."""
    count = len(points)
    along = np.hstack([(points - whole.centre) @ whole.axes[:, ::-1], points - whole.centre])
    ordered = np.sort(along, axis=0)
    sizes = np.arange(fewest, count - fewest + 1)
    between = np.cumsum(ordered, axis=0)[sizes - 1] ** 2 / (sizes * (count - sizes))[:, None]
    shares = between.max(axis=0) / (along.var(axis=0) + 1e-300)
    axis = int(np.argmax(shares)) if shares.max() > _TWO_HUMPED else 0
    return np.asarray(along[:, axis] < ordered[sizes[np.argmax(between[:, axis])], axis])


def _clusters(points: np.ndarray, least: float, depth: int) -> list[_Cluster]:
    """Split the points into clusters, by a binary tree of at most this depth.

    A ring gains nothing from its first cut, so the tree is grown whole and then pruned.
    """
    whole = _cluster(points, least)
    fewest = _LEAST_POINTS + _POINTS_PER_SCORE * points.shape[1]
    if not depth or len(points) < 2 * fewest:
        return [whole]
    is_left = _cut(points, whole, fewest)
    if min(np.sum(is_left), np.sum(~is_left)) < fewest // 2:
        return [whole]
    parts = []
    for side in (is_left, ~is_left):
        parts += _clusters(points[side], whole.deviations[0] / 300, depth - 1)
    return parts if sum(part.cost for part in parts) < whole.cost else [whole]


class Placed(NamedTuple):
    """Points with the mixture's log density at each."""

    scores: np.ndarray
    by_component: np.ndarray  # (points, components): the probability that a point belongs to each
    log_density: np.ndarray


class MixtureProposal:
    """A mixture that is fitted to particles' `scores`, and the steps about it.

    A ridge that is straight in `bounded` inputs curls up in their normal scores. So where the data inform those inputs,
    the mixture lies in their prior probabilities.
    """

    def __init__(self, scores: np.ndarray, bounded: np.ndarray, depth: int) -> None:
        self._dim = min(scores.shape[1], MOST_SHAPED)
        self._as_probability = np.flatnonzero(bounded[:MOST_SHAPED])
        # A first pass, with no axis straightened, finds the coordinates that the data inform.
        self._straightening = Straightening(scores, self._as_probability[:0])
        whole = _cluster(self._coordinates(scores), least=0)
        alone = np.sum((whole.axes / whole.deviations) ** 2, axis=1) ** -0.5  # the deviations, given the others
        self._as_probability = self._as_probability[alone[self._as_probability] < _INFORMED]
        self._straightening = Straightening(self._coordinates(scores), np.flatnonzero(alone < _INFORMED))
        shaped = self._coordinates(scores)
        parts = _clusters(shaped, least=0, depth=depth)
        if len(parts) > 1:  # for what lies between them
            parts.append(_cluster(shaped, least=0)._replace(size=math.ceil(_WHOLE_SHARE * len(shaped))))
        counts, self._centres, axes, deviations = map(np.array, zip(*parts, strict=True))
        self._freedom = _LEAST_FREEDOM + self._dim
        self._factors = axes * deviations[:, None]
        self._inverses = axes / deviations[:, None]
        self._logs = np.log(counts) - np.log(deviations).sum(axis=1)
        self._whitening = self._inverses.transpose(1, 2, 0).reshape(self._dim, -1)
        self._whitened_centres = np.einsum("ki,kij->jk", self._centres, self._inverses).ravel()

    def _coordinates(self, scores: np.ndarray) -> np.ndarray:
        """Map scores to the coordinates in which the mixture lies."""
        coordinates = scores[:, : self._dim].copy()
        coordinates[:, self._as_probability] = _WIDTH * ndtr(coordinates[:, self._as_probability])
        return self._straightening.apply(coordinates)

    def place(self, scores: np.ndarray) -> Placed:
        """Evaluate the mixture at these scores. Its log density is over the scores, up to a constant."""
        whitened = self._whitening.T @ self._coordinates(scores).T - self._whitened_centres[:, None]
        squares = np.square(whitened, out=whitened).reshape(self._dim, -1, len(scores)).sum(axis=0)
        logs = self._logs[:, None] - (self._freedom + self._dim) / 2 * np.log1p(squares / self._freedom)
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        total = shares.sum(axis=0)
        rest = (np.sum(scores[:, self._dim :] ** 2, axis=1) + np.sum(scores[:, self._as_probability] ** 2, axis=1)) / 2
        return Placed(scores, (shares / total).T, top + np.log(total) - rest)

    def step(self, start: Placed, sizes: np.ndarray, rng: np.random.Generator) -> tuple[Placed, np.ndarray]:
        """Propose a move for each point, and return the moves with a mask of those that stay within bounds.

        In a component's whitened coordinates, a step is ``sqrt(1 - size**2) * x + size * draw``. A size of 1 gives an
        independent draw, from any component.
        """
        count = len(sizes)
        dim = self._dim
        is_independent = sizes >= 1
        weights = np.exp(self._logs + np.linalg.slogdet(self._factors)[1])
        probabilities = np.where(is_independent[:, None], weights / weights.sum(), start.by_component)
        component = np.sum(np.cumsum(probabilities, axis=1)[:, :-1] < rng.random((count, 1)), axis=1)
        offsets = self._coordinates(start.scores) - self._centres[component]
        whitened = np.einsum("ni,nij->nj", offsets, self._inverses[component])
        squares = np.where(is_independent, 0, np.sum(whitened**2, axis=1))
        spreads = np.sqrt((self._freedom + squares) / rng.chisquare(self._freedom + dim * ~is_independent))
        draws = rng.standard_normal(start.scores.shape) * sizes[:, None]
        kept = np.sqrt(1 - sizes[:, None] ** 2)
        scores = kept * start.scores + draws
        whitened = kept * whitened + spreads[:, None] * draws[:, :dim]
        moved = self._centres[component] + np.einsum("nij,nj->ni", self._factors[component], whitened)
        scores[:, :dim] = self._straightening.apply(moved, -1)
        unit = scores[:, self._as_probability] / _WIDTH
        outside = np.any((unit <= 0) | (unit >= 1), axis=1)
        scores[:, self._as_probability] = scores_of(unit)
        scores[outside] = start.scores[outside]
        return self.place(scores), ~outside
