"""Importance sampling of a rare event, in independent normal scores.

Subset simulation finds the event's parts (Au and Beck 2001). Normal laws around them then give a sample whose error
falls much faster than that of the chains, since it can be a scrambled Sobol' net.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._problem.copula import scores_of
from .level_chains import CHAIN_LENGTH, LevelChains, next_threshold
from .subset_simulation import LEAST_MASS, STUDENT

Height = Callable[[np.ndarray], np.ndarray]  # of (n, dim) scores; the event is where it is above 0
_CENTRES = 12  # the most normal laws around one event
_LEAST_STARTS = 16  # points within the event, for each of them
_FEW_INPUTS, _STEP = 12, 0.5  # also the points at which slopes are taken, by such a step
_LEAST_MARGIN = 0.003
_PLAIN_SHARE = 0.125  # of a sample, which bounds its weights


def sampling_margin(chances: np.ndarray) -> np.ndarray:
    """Of the mean of ``(batches, ...)`` chances. Nets err in rare large steps, which a few batches may all miss."""
    return np.hypot(
        STUDENT * chances.std(axis=0, ddof=1) / math.sqrt(len(chances)), _LEAST_MARGIN * chances.mean(axis=0)
    )


def normal_net(dim: int, count: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    return scores_of(qmc.Sobol(dim, rng=rng).random_base2(max(1, count - 1).bit_length())[:count])


def points_in(height: Height, dim: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Points that follow the inputs' law within the event. If it is not found, those that came nearest."""
    chains = LevelChains(height, lambda heights: heights, rng)
    scores = normal_net(dim, size, rng)
    heights = height(scores)
    mass = 1.0
    while True:
        threshold = min(0.0, next_threshold(heights))
        is_above = heights > threshold
        if not is_above.any():  # a plateau
            return scores[heights == threshold]
        mass *= float(is_above.mean())
        if threshold == 0 or mass < LEAST_MASS:
            return scores[is_above]
        scores, heights = chains.next_level(scores, heights, threshold)


def _directions(height: Height, points: np.ndarray) -> np.ndarray:
    """Orthonormal rows: those in which the height changes, at some of the points."""
    some, steps = points[:: -(-len(points) // _FEW_INPUTS)], np.eye(points.shape[1] + 1, points.shape[1]) * _STEP
    slopes = np.nan_to_num([(own := height(each + steps))[:-1] - own[-1] for each in some], posinf=0, neginf=0)
    _, sizes, rows = np.linalg.svd(slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300), False)
    return np.asarray(rows[sizes >= 0.2 * sizes[0]])


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.asarray(np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1))


class Mixture(NamedTuple):
    """A mixture of normal laws of unit variance."""

    centres: np.ndarray
    shares: np.ndarray

    @classmethod
    def around(cls, points: np.ndarray, directions: np.ndarray | None) -> "Mixture":
        """By k-means from the farthest points, so that a small part of the event gets a centre too.

        Among many inputs, the scatter of a centre would ruin the weights. So it keeps to the ``directions``, and
        beside those to what stands out.
        """
        whole, points = points, points if directions is None else points @ directions.T
        chosen, gaps = [0], np.full(len(points), np.inf)
        while len(chosen) < min(_CENTRES, len(points) // _LEAST_STARTS):
            gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
            chosen.append(int(np.argmax(gaps)))
        centres = points[chosen]
        for _ in range(5):
            members = (owners := _nearest(points, centres)) == np.unique(owners)[:, None]
            centres = members @ points / (counts := members.sum(axis=1))[:, None]
        if directions is not None:
            rest = members @ whole / counts[:, None] - (centres := centres @ directions)
            scatter = 4 * math.log(whole.shape[1]) / np.maximum(counts / CHAIN_LENGTH, 1)
            centres += rest * (rest**2 > scatter[:, None])
        return cls(centres, (counts / len(points) + 1 / len(counts)) / 2)

    @classmethod
    def mixed(cls, parts: list["Mixture"]) -> "Mixture":
        """In equal shares, beside the inputs' own law."""
        centres = np.vstack([np.zeros_like(parts[0].centres[:1]), *(each.centres for each in parts)])
        shares = np.concatenate([each.shares for each in parts]) * (1 - _PLAIN_SHARE) / len(parts)
        return cls(centres, np.append(_PLAIN_SHARE, shares))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Scores, and weights whose sum within any event is its chance. Each centre gets a stretch of one net."""
        from scipy.special import logsumexp

        counts = np.diff(np.round(np.cumsum(self.shares) * count), prepend=0).astype(int)
        scores = normal_net(self.centres.shape[1], count, rng) + np.repeat(self.centres, counts, axis=0)
        logs = scores @ self.centres.T - np.sum(self.centres**2, axis=1) / 2
        return scores, np.exp(-logsumexp(logs, axis=1, b=counts))


def mixture_for(heights: Sequence[Height], dim: int, size: int, rng: np.random.Generator) -> Mixture:
    """One that covers each of these events. A level of the search for each has this ``size``."""
    found = [points_in(each, dim, size, rng) for each in heights]
    directions = [_directions(*each) if dim > _FEW_INPUTS else None for each in zip(heights, found, strict=True)]
    return Mixture.mixed([*map(Mixture.around, found, directions)])
