"""Proposals that follow modes and curved ridges: Crank-Nicolson steps about a mixture of Student's laws.

A step keeps the mixture, so it is accepted as far as the target resembles that (Grumitt, Karamanis and Seljak 2024).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._problem.copula import scores_of
from .straightening import Straightening

MOST_SHAPED = 48  # leading scores; the others move about their prior
_LEAST_FREEDOM, _WHOLE_SHARE = 4, 0.03
_LEAST_POINTS, _POINTS_PER_SCORE = 16, 6  # of a component
_WIDTH, _INFORMED = math.sqrt(12), 0.6  # of a uniform law of deviation 1; and a deviation that data have cut
_TWO_HUMPED = 0.75  # the share of the variance that a cut explains, which is 0.64 for a normal law


class _Cluster(NamedTuple):
    size: int
    centre: np.ndarray
    axes: np.ndarray
    deviations: np.ndarray

    @property
    def cost(self) -> float:
        """Minus the log likelihood, and the price of the parameters for points that come in near twins."""
        dim = len(self.centre)
        return float(self.size * (np.log(self.deviations).sum() - math.log(self.size)) + 1.5 * dim * (dim + 3))


def _cluster(points: np.ndarray, least: float) -> _Cluster:
    offsets = points - (centre := points.mean(axis=0))
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(points))
    floor = max(least**2, 1e-15 * variances[-1], 1e-28)
    return _Cluster(len(points), centre, axes, np.sqrt(np.maximum(variances, floor)))


def _cut(points: np.ndarray, whole: _Cluster, fewest: int) -> np.ndarray:
    """Across the longest axis, unless two humps show along another."""
    along, count = np.hstack([(points - whole.centre) @ whole.axes[:, ::-1], points - whole.centre]), len(points)
    ordered, sizes = np.sort(along, axis=0), np.arange(fewest, count - fewest + 1)
    between = np.cumsum(ordered, axis=0)[sizes - 1] ** 2 / (sizes * (count - sizes))[:, None]
    shares = between.max(axis=0) / (along.var(axis=0) + 1e-300)
    axis = int(np.argmax(shares)) if shares.max() > _TWO_HUMPED else 0
    return np.asarray(along[:, axis] < ordered[sizes[np.argmax(between[:, axis])], axis])


def _clusters(points: np.ndarray, least: float, depth: int) -> list[_Cluster]:
    """A ring gains nothing from its first cut, so the tree is grown whole and then pruned."""
    whole, fewest = _cluster(points, least), _LEAST_POINTS + _POINTS_PER_SCORE * points.shape[1]
    if not depth or len(points) < 2 * fewest:
        return [whole]
    if min(np.sum(left := _cut(points, whole, fewest)), np.sum(~left)) < fewest // 2:
        return [whole]
    parts = [each for own in (left, ~left) for each in _clusters(points[own], whole.deviations[0] / 300, depth - 1)]
    return parts if sum(each.cost for each in parts) < whole.cost else [whole]


class Placed(NamedTuple):
    """Scores, as the mixture sees them."""

    scores: np.ndarray
    by_component: np.ndarray  # the chance of each
    log_density: np.ndarray


class MixtureProposal:
    """A ridge that is straight in ``bounded`` inputs curls up in their scores. So it is followed in probabilities."""

    def __init__(self, scores: np.ndarray, bounded: np.ndarray, depth: int) -> None:
        self._dim, self._flat = min(scores.shape[1], MOST_SHAPED), np.flatnonzero(bounded[:MOST_SHAPED])
        self._straightening = Straightening(scores, self._flat[:0])
        whole = _cluster(self._coordinates(scores), 0)
        alone = np.sum((whole.axes / whole.deviations) ** 2, axis=1) ** -0.5  # the deviations, given the others
        self._flat = self._flat[alone[self._flat] < _INFORMED]
        self._straightening = Straightening(self._coordinates(scores), np.flatnonzero(alone < _INFORMED))
        parts = _clusters(shaped := self._coordinates(scores), 0, depth)
        if len(parts) > 1:  # for what lies between them
            parts.append(_cluster(shaped, 0)._replace(size=math.ceil(_WHOLE_SHARE * len(shaped))))
        counts, self._centres, axes, deviations = map(np.array, zip(*parts, strict=True))
        self._freedom = _LEAST_FREEDOM + self._dim
        self._factors, self._inverses = axes * deviations[:, None], axes / deviations[:, None]
        self._logs = np.log(counts) - np.log(deviations).sum(axis=1)
        self._whitening = self._inverses.transpose(1, 2, 0).reshape(self._dim, -1)
        self._whitened_centres = np.einsum("ki,kij->jk", self._centres, self._inverses).ravel()

    def _coordinates(self, scores: np.ndarray) -> np.ndarray:
        own = scores[:, : self._dim].copy()
        own[:, self._flat] = _WIDTH * ndtr(own[:, self._flat])
        return self._straightening.apply(own)

    def place(self, scores: np.ndarray) -> Placed:
        whitened = self._whitening.T @ self._coordinates(scores).T - self._whitened_centres[:, None]
        squares = np.square(whitened, out=whitened).reshape(self._dim, -1, len(scores)).sum(axis=0)
        logs = self._logs[:, None] - (self._freedom + self._dim) / 2 * np.log1p(squares / self._freedom)
        total = (shares := np.exp(logs - (top := logs.max(axis=0)))).sum(axis=0)
        rest = (np.sum(scores[:, self._dim :] ** 2, axis=1) + np.sum(scores[:, self._flat] ** 2, axis=1)) / 2
        return Placed(scores, (shares / total).T, top + np.log(total) - rest)

    def step(self, start: Placed, sizes: np.ndarray, rng: np.random.Generator) -> tuple[Placed, np.ndarray]:
        """A size of 1 gives an independent draw, from any component. Also which steps have stayed within bounds."""
        count, dim, is_fresh = len(sizes), self._dim, sizes >= 1
        weights = np.exp(self._logs + np.linalg.slogdet(self._factors)[1])
        chances = np.where(is_fresh[:, None], weights / weights.sum(), start.by_component)
        own = np.sum(np.cumsum(chances, axis=1)[:, :-1] < rng.random((count, 1)), axis=1)
        whitened = np.einsum("ni,nij->nj", self._coordinates(start.scores) - self._centres[own], self._inverses[own])
        squares = np.where(is_fresh, 0, np.sum(whitened**2, axis=1))
        spreads = np.sqrt((self._freedom + squares) / rng.chisquare(self._freedom + dim * ~is_fresh))
        draws, kept = rng.standard_normal(start.scores.shape) * sizes[:, None], np.sqrt(1 - sizes[:, None] ** 2)
        scores, whitened = kept * start.scores + draws, kept * whitened + spreads[:, None] * draws[:, :dim]
        moved = self._centres[own] + np.einsum("nij,nj->ni", self._factors[own], whitened)
        scores[:, :dim] = self._straightening.apply(moved, -1)
        unit = scores[:, self._flat] / _WIDTH
        outside, scores[:, self._flat] = np.any((unit <= 0) | (unit >= 1), axis=1), scores_of(unit)
        scores[outside] = start.scores[outside]
        return self.place(scores), ~outside
